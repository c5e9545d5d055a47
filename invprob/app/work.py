"""The page's jobs. Each runs in the worker, in a folder of its own."""

import itertools
import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import invprob as ip
from invprob.app import previews
from invprob.app.brush import mask_of
from invprob.app.commands import Caller, Execute, run_command
from invprob.app.orders import Command
from invprob.app.previews import Blurs, Crop
from invprob.app.sources import frames_of, opened
from invprob.app.steps import export
from invprob.app.trails import kernel_at
from invprob.app.views import described, is_bottom_up, save_kernels, save_view
from invprob.app.worker import Report, Status
from invprob.io.fields import read_field
from invprob.io.kernels import write_kernel
from invprob.io.picture import Picture
from invprob.support.errors import InputError
from invprob.support.time_left import TimeLeft

# Views lie apart from the files that carry the user's names.
_BEFORE, _AFTER = "../before.png", "../after.png"
_KERNELS, _FIELD = "../kernels.png", "../kernels.npz"


def open_picture(name: str, report: Report) -> Status:
    report(Status("running", "Opening the picture"))
    picture, facts = opened(Path(name))
    save_view(picture, _BEFORE, picture)
    return Status("done", facts={"name": name} | facts, files={"before": _BEFORE})


def open_example(name: str, report: Report) -> Status:
    from invprob.experiments.demo import shaken_photograph

    ip.write(name, shaken_photograph())
    return open_picture(name, report)


def combine(execute: Execute, command: Command, source: Path, report: Report) -> Status:
    """Make one picture of frames, or slices of a scan. Either is kept without loss."""
    (shutil.copytree if source.is_dir() else shutil.copyfile)(source, command.picture)
    is_merge, time_left = command.order.task == "merge", TimeLeft()
    if is_merge:
        first = opened(source)[0]
        is_plain = first.data.dtype.kind == "u" and first.colours in (1, 3)
        command = replace(command, suffix=".png" if is_plain else ".tif")

    def progress(done: int, total: int) -> None:
        report(Status("running", "Restoring", done / total, time_left=time_left(done, total)))

    report(Status("running", "Lining up the frames" if is_merge else "Measuring"))
    told = run_command(execute, command.arguments(command.result), Caller(progress, {}))
    result, line = ip.read(command.result), command.line(command.result)
    save_view(result, _AFTER, result)
    facts = described(result) | {name: told[name] for name in ("notes", "centre") if name in told}
    facts |= {"name": command.result, "command": line, "commandAsStep": line, "isChanged": True}
    files = {"after": _AFTER, "result": command.result, "step": command.result}
    if is_merge:
        reference = next(itertools.islice(frames_of(source), told["frame"], None))
        save_view(reference, files.setdefault("before", _BEFORE), reference)
    (shutil.rmtree if source.is_dir() else Path.unlink)(Path(command.picture))
    return Status("done", facts=facts, files=files)


def restore(execute: Execute, command: Command, source: Path, report: Report) -> Status:
    """Run the command on a copy of `source`; or on a crop, if a preview is wanted and worth it."""
    picture = ip.read(source)
    if is_bottom_up(picture):
        command = replace(command, order=command.order.upside_down(picture.sides[0]))
    if click := command.order.trail:
        write_kernel(Path(command.trail), kernel_at(picture, click.x, click.y, click.slack))
    restoring = _Restoring(execute, command, source, picture, report)
    # A crop may fail where the picture would not, as when all its pixels are missing.
    with suppress(InputError):
        if preview := restoring.preview():
            return preview
    return restoring.whole()


@dataclass(frozen=True)
class _Restoring:
    execute: Execute
    command: Command
    source: Path
    picture: Picture
    report: Report

    def whole(self) -> Status:
        command = self.command
        shutil.copyfile(self.source, command.picture)
        facts, files = self._run(command, self._blurs, None)
        if command.step != command.result:
            paths = Path(command.step), command.original or self.source, Path(command.result)
            facts["notes"] += export(*paths, command.order.no_position)
        files |= {"result": command.result, "step": command.step}
        files |= {"mask": command.mask} if command.order.task == "inpaint" else {}
        files |= {"trail": command.trail} if command.order.trail else {}
        return Status("done", facts=facts, files=files)

    def preview(self) -> Status | None:
        order, picture, height = self.command.order, self.picture, self.picture.sides[0]
        if order.preview_at is None or order.region:
            return None
        crop = previews.crop_around(picture, *order.preview_at, order.scale)
        if crop is None:
            return None
        blurs: Blurs = {}
        if self._seeks_blur:
            self.report(Status("running", "Finding the blur"))
            # With no blur to undo, the whole picture is quick, and the command says why.
            if not (blurs := previews.blurs_within(crop, picture, self._blurs, order.force)):
                return None
        name = previews.write_crop(crop.of(picture), self.command.picture)
        facts, files = self._run(replace(self.command, picture=name, original=None), blurs, crop)
        save_view(crop.of(picture), _BEFORE, picture)
        shown = (
            replace(crop, top=height - crop.top - crop.height) if is_bottom_up(picture) else crop
        )
        return Status(
            "done", facts=facts | {"crop": asdict(shown)}, files=files | {"before": _BEFORE}
        )

    @property
    def _seeks_blur(self) -> bool:
        order = self.command.order
        return order.task == "deblur" and not (order.kernel or order.trail)

    @property
    def _blurs(self) -> Blurs:
        order = self.command.order
        if not self._seeks_blur:
            return {}
        return previews.blurs_found(self.source, order.force, str(order.region))

    def _run(
        self, command: Command, blurs: Blurs, crop: Crop | None
    ) -> tuple[dict[str, Any], dict[str, str]]:
        """What the page shows of the result: its facts, and its files by their roles."""
        task, picture, time_left = command.order.task, self.picture, TimeLeft()
        if task == "inpaint":
            mask = mask_of(command.order.strokes, picture.sides)
            if mask.all():
                raise InputError(
                    "The strokes lie outside the picture. Paint on the picture itself."
                )
            ip.write(command.mask, mask[crop.window] if crop else mask)

        def progress(done: int, total: int) -> None:
            message = "Restoring a part" if crop else "Restoring"
            self.report(Status("running", message, done / total, time_left=time_left(done, total)))

        is_searching = self._seeks_blur and not blurs
        self.report(Status("running", "Finding the blur" if is_searching else "Measuring"))
        flags = ["--save-kernel", _FIELD] * (task == "deblur")
        arguments = [*command.arguments(command.step), *flags]
        told = run_command(self.execute, arguments, Caller(progress, blurs))
        Path(command.picture).unlink()
        self.report(Status("running", "Preparing the view", 1))
        result = ip.read(command.step)
        save_view(result, _AFTER, picture, same_scale=task != "deconvolve")
        has_kernel = task == "deblur" and bool(np.any(told["iterations"]))
        # What only the step's own file lacks, the download takes from the original.
        unseen = (_FIELD,) if command.step == command.result else (_FIELD, command.step)
        facts = described(result) | {
            "name": self.command.result,
            "command": self.command.line(self.command.result),
            "commandAsStep": self.command.line(self.command.step),
            "notes": [note for note in told["notes"] if not note.startswith(unseen)],
            "isChanged": has_kernel or task != "deblur",
        }
        if not has_kernel:
            return facts, {"after": _AFTER}
        field = read_field(Path(_FIELD))
        assert field is not None
        kernels = field.kernels.numpy()
        write_kernel(Path(command.kernel), field.centre.numpy())
        save_kernels(kernels[::-1, :, ::-1] if is_bottom_up(picture) else kernels, _KERNELS)
        files = {"after": _AFTER, "kernel": command.kernel, "kernels": _KERNELS}
        return facts | {"kernels": kernels.shape}, files
