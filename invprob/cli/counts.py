"""What `invprob deconvolve` does with each stack or plane, and what it says about it."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from invprob.blind.psf.estimate import measure_psf
from invprob.cli.restoring import restore_files
from invprob.cli.tasks import FileTask, Piece
from invprob.io import formats
from invprob.io.detectors import from_header
from invprob.io.fitting import holds_floats
from invprob.io.folders import is_zarr, list_images
from invprob.io.kernels import kernel_file
from invprob.io.masks import read_detector_mask
from invprob.io.picture import Array, Picture, depth_axis
from invprob.io.psfs import Sampling, load_psfs
from invprob.operators.field import KernelField
from invprob.restoration.deconvolution import Deconvolution, as_counts, deconvolve
from invprob.sensor.calibration import refutes_gain
from invprob.sensor.survey import Survey
from invprob.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS = ("gain", "offset", "read_noise", "beta", "iterations")
_CHANNEL_AXES = "CSE"
_MOST_CHANNELS_DRAWN = 4


def deconvolve_files(
    psfs: tuple[str, ...],
    spacing: tuple[float, ...] | None,
    psf_spacing: tuple[float, ...] | None,
    mask: Path | None,
    **flags: Any,
) -> int:
    """Returns the exit status."""
    flags["suffix"] = _float_suffix(flags["inputs"], flags["output"], flags["suffix"])
    # None stands for a PSF that is measured in the data.
    sources = [
        source
        for spec in psfs
        for source in ([None] if spec.lower() == "auto" else load_psfs(spec, psf_spacing))
    ]
    known, mask_notes = read_detector_mask(mask) if mask else (None, [])

    def restore(piece: Piece, peak: float, **settings: Any) -> Deconvolution:
        source = sources[_channel(piece, len(sources))]
        sampling = _sampling(piece.picture, piece.places[0].get("C", 0)).overruled(spacing)
        psf, notes = source.for_data(sampling) if source else _measured(piece.values, known)
        axes = (psf.centre if isinstance(psf, KernelField) else psf).ndim
        if source and axes > piece.values.ndim:
            raise InputError(
                f"has no depth (its axes are {piece.picture.axes}), and the PSF {source.name} is a "
                "stack; give the PSF's plane of focus"
            )
        header = {n: v for n, v in from_header(piece.picture).items() if settings[n] is None}
        if "gain" in header and _is_stale(piece.values, axes, header["gain"]):
            notes.append(
                f"the header's gain of {header['gain']:g} does not fit the noise, as after the "
                "values are rescaled, so the detector was measured; --gain overrules that"
            )
            header = {}
        if header:
            told = ", ".join(f"{name.replace('_', ' ')} {v:g}" for name, v in header.items())
            notes.append(f"the header gives {told}")
        settings.update(header)
        result = deconvolve(piece.values, psf, mask=known, **settings)
        return replace(result, notes=(*notes, *mask_notes, *result.notes))

    helpers = (*(file for spec in psfs for file in kernel_file(spec)), *([mask] if mask else []))
    task = FileTask(
        "deconvolve",
        restore,
        helpers,
        spacing=spacing,
        takes_stacks=True,
        keeps_type=False,
        gather=_gather,
        describe=_describe,
        draw=partial(_draw, spacing=spacing),
    )
    return restore_files(task, **flags)


def _measured(values: Array, known: Array | None) -> tuple[Tensor | KernelField, list[str]]:
    found = measure_psf(values, "auto", known)
    widths = " to ".join(dict.fromkeys(f"{width:.2f}" for width in found.fwhm))
    note = f"the PSF was measured on {found.spots} stars or beads, with a FWHM of {widths} pixels"
    return found.psf, [note + ", across the frame" * isinstance(found.psf, KernelField)]


def _is_stale(values: Array, axes: int, gain: float) -> bool:
    first = values[(0,) * (values.ndim - axes)]
    y, known = as_counts(np.ma.getdata(first), ~np.ma.getmaskarray(first), 0)
    return refutes_gain(Survey(y[0, 0], None if known is None else known[0, 0]), gain)


def _float_suffix(inputs: tuple[Path, ...], output: Path, suffix: str | None) -> str | None:
    """The format for a folder of results. Whole numbers would clip peaks and lose faint counts."""
    named = Path(f"result{suffix}") if suffix and not output.suffix else output
    if formats.suffix_of(named) in formats.WRITTEN and not named.is_dir():
        if not holds_floats(named):
            raise InputError(
                f"{suffix or output}: would clip the peaks and round faint counts away; "
                "use .tif, .fits or .npy"
            )
        return suffix
    files = (
        file
        for given in inputs
        for file in (list_images(given) if given.is_dir() and not is_zarr(given) else [given])
    )
    results = (Path(f"result{formats.written_suffix(file)}") for file in files)
    return suffix or (None if all(map(holds_floats, results)) else ".tif")


def _sampling(picture: Picture, channel: int = 0) -> Sampling:
    depth = depth_axis(picture)
    is_stack = depth is not None and picture.data.shape[depth] > 1
    optics = picture.optics[min(channel, len(picture.optics) - 1)] if picture.optics else {}
    return Sampling("ZYX" if is_stack else "YX", picture.spacing, picture.units, optics)


def _channel(piece: Piece, psfs: int) -> int:
    if psfs == 1:
        return 0
    axis = next((axis for axis in _CHANNEL_AXES if axis in piece.places[0]), None)
    channels = 1 if axis is None else piece.picture.data.shape[piece.picture.axes.index(axis)]
    if axis is None or channels != psfs:
        found = f"{channels} channel" + "s" * (channels > 1)
        raise InputError(f"has {found}, and there are {psfs} PSFs; give one, or one for each")
    return piece.places[0][axis]


def _gather(results: list[Deconvolution]) -> dict[str, Any]:
    """A number becomes a list where the file had several stacks or planes."""
    facts = {n: [v for r in results for v in np.ravel(getattr(r, n)).tolist()] for n in _NUMBERS}
    return {name: values[0] if len(values) == 1 else values for name, values in facts.items()}


def _describe(facts: dict[str, Any]) -> str:
    def span(name: str, digits: int = 3) -> str:
        ends = (float(f"{end(facts[name]):.{digits}g}") for end in (np.min, np.max))
        return " to ".join(dict.fromkeys(f"{end:g}" for end in ends))

    return (
        f"{facts['output']}: gain {span('gain', 4)}, offset {span('offset', 4)}, "
        f"read noise {span('read_noise')}, beta {span('beta', 2)}, "
        f"{span('iterations', 6)} iterations, {facts['seconds']:.2f} s"
    )


def _draw(before: Picture, after: Picture, spacing: tuple[float, ...] | None) -> "Figure":
    """The first time point of the first few channels."""
    from invprob.cli.projections import projections

    axes, depth = before.axes, depth_axis(before)
    channel = next((axes.index(axis) for axis in _CHANNEL_AXES if axis in axes), None)
    count = 1 if channel is None else min(before.data.shape[channel], _MOST_CHANNELS_DRAWN)
    first = [slice(None) if a in "YX" or i == depth else 0 for i, a in enumerate(axes)]
    places = [tuple(c if i == channel else at for i, at in enumerate(first)) for c in range(count)]
    sampling = _sampling(before).overruled(spacing)
    is_to_scale = sampling.units.get("Z", "") == sampling.units.get("X")
    tallness = sampling.spacing["Z"] / sampling.spacing["X"] if is_to_scale else 1.0
    pairs = [(before.data[place], after.data[place]) for place in places]
    return projections(pairs, tallness, is_bottom_up=before.header is not None)
