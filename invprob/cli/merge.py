"""invprob merge"""

import json
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from invprob.cli import helping, options
from invprob.cli.terminal import progress_bar, show_warning
from invprob.io import formats
from invprob.support.errors import InputError


@helping.command("merge", "burst/ -o clean.jpg", "clip.mp4 -o large.png --scale 2")
@click.argument("inputs", nargs=-1, required=True, type=options.PATH)
@options.output("The picture to write.")
@click.option(
    "--scale",
    type=options.POSITIVE,
    default=1.0,
    help="How many times wider and taller the result is than a frame. Default: 1.",
)
@click.option(
    "--reference",
    type=options.Whole(0),
    help="The frame, counted from 0, whose view the result has. Default: the sharpest.",
)
@options.strength
@options.no_position
@options.overwrite
@options.device
@options.as_json
def command(
    inputs: tuple[Path, ...],
    output: Path,
    no_position: bool,
    overwrite: bool,
    device: str,
    as_json: bool,
    **flags: Any,
) -> None:
    """Merge a burst or a video into one better picture.

    INPUTS are pictures of one scene, a folder of them, a stack or a video. The frames are lined up,
    and whatever moved is taken from the reference frame alone.
    """
    from invprob.cli.jobs import check_apart
    from invprob.cli.tasks import peak_of
    from invprob.io.bursts import frames_in
    from invprob.io.colour import light_of
    from invprob.io.images import check_writable, write_pictures
    from invprob.io.picture import Grid
    from invprob.io.position import without_position
    from invprob.io.resampling import at_file_precision, resampled, with_flux_kept
    from invprob.restoration.merging import merge
    from invprob.support.devices import choose_device
    from invprob.support.files import check_creatable

    paths, start = (
        [file for path in inputs for file in _files_at(path, output)],
        time.perf_counter(),
    )
    options.check_new(output, overwrite)
    check_apart([output], paths)
    check_creatable(output)
    if not (pair := next(frames_in(paths), None)):
        raise InputError(f"{inputs[0]}: has no frames; give pictures or a video")
    first = pair[1]
    sides = round(flags["scale"] * first.sides[0]), round(flags["scale"] * first.sides[1])
    check_writable(output, first, sides)

    class Frames:
        def __iter__(self) -> Iterator[Any]:
            for name, frame in frames_in(paths):
                if frame.sides != first.sides:
                    found, wanted = (f"{w}×{h}" for h, w in (frame.sides, first.sides))
                    raise InputError(
                        f"{name}: is {found}, and the first frame {wanted}; leave it out"
                    )
                yield frame.masked()

    flags |= {"light": light_of(first), "device": choose_device(device)}
    with progress_bar(output.name) as update:
        result = merge(Frames(), **flags, peak=(peak := peak_of(first)), progress=update)
    name, own = next(pair for k, pair in enumerate(frames_in(paths)) if k == result.reference)
    picture = resampled(
        own, at_file_precision(own, result.x), Grid.over_same_field(own.sides, sides)
    )
    picture = without_position(picture) if no_position else picture
    is_fits = formats.output_format(output) is formats.FITS
    write_pictures(output, [with_flux_kept(picture) if is_fits else picture], peak)
    seconds = round(time.perf_counter() - start, 2)
    facts: dict[str, Any] = {"output": str(output), "reference": name, "frame": result.reference}
    facts |= {"notes": result.notes, "seconds": seconds}
    line = f"{output}: {sides[1]}×{sides[0]}, with the view of {name}, {seconds} s"
    click.echo(json.dumps(facts) if as_json else line)
    for note in result.notes:
        show_warning(note)


def _files_at(path: Path, output: Path) -> list[Path]:
    """A folder's pictures, without an earlier result."""
    if not path.is_dir():
        return [path]
    files = (file for file in sorted(path.iterdir()) if not file.name.startswith("."))
    return [
        f
        for f in files
        if formats.suffix_of(f) in formats.SUFFIXES and f.resolve() != output.resolve()
    ]
