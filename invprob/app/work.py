"""The page's jobs. Each runs in the worker, in a folder of its own."""

import shutil
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import invprob as ip
from invprob.app import previews
from invprob.app.brush import mask_of
from invprob.app.commands import Execute, run_command
from invprob.app.orders import Command
from invprob.app.previews import Crop
from invprob.app.views import caption, is_bottom_up, save_view
from invprob.app.worker import Report, Status
from invprob.io.picture import Picture
from invprob.support.errors import InputError

# Views lie apart from the files that carry the user's names.
_BEFORE, _AFTER = "../before.png", "../after.png"


def open_picture(name: str, report: Report) -> Status:
    report(Status("running", "Opening the picture"))
    picture = ip.read(name)
    save_view(picture, _BEFORE, picture)
    height, width = picture.sides
    facts = {"name": name, "width": width, "height": height, "caption": caption(picture)}
    return Status("done", facts=facts, files={"before": _BEFORE})


def open_example(name: str, report: Report) -> Status:
    from invprob.experiments.demo import shaken_photograph

    ip.write(name, shaken_photograph())
    return open_picture(name, report)


def restore(execute: Execute, command: Command, source: Path, report: Report) -> Status:
    """Run the command on a copy of `source`; or on a crop, if a preview is wanted and worth it."""
    restoring = _Restoring(execute, command, source, ip.read(source), report)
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
        if command.order.task == "deblur":
            self.report(Status("running", "Finding the blur"))
        shutil.copyfile(self.source, command.picture)
        facts, files = self._run(command, [], None)
        files["result"] = command.result
        if command.order.task == "inpaint":
            files["mask"] = command.mask
        return Status("done", facts=facts, files=files)

    def preview(self) -> Status | None:
        order, picture, height = self.command.order, self.picture, self.picture.sides[0]
        if order.preview_at is None:
            return None
        x, y = order.preview_at
        crop = previews.crop_around(
            picture, x, height - y if is_bottom_up(picture) else y, order.scale
        )
        if crop is None:
            return None
        flags = []
        if order.task == "deblur":
            self.report(Status("running", "Finding the blur"))
            # With no blur to undo, the whole picture is quick, and the command says why.
            if not (flags := previews.kernel_flags(self.source)):
                return None
        name = previews.write_crop(crop.of(picture), self.command.picture)
        facts, files = self._run(Command(order, name, self.command.psf_file), flags, crop)
        save_view(crop.of(picture), _BEFORE, picture)
        shown = (
            replace(crop, top=height - crop.top - crop.height) if is_bottom_up(picture) else crop
        )
        return Status(
            "done", facts=facts | {"crop": asdict(shown)}, files=files | {"before": _BEFORE}
        )

    def _run(
        self, command: Command, flags: list[str], crop: Crop | None
    ) -> tuple[dict[str, Any], dict[str, str]]:
        """What the page shows of the result: its facts, and its files by their roles."""
        task, picture = command.order.task, self.picture
        if task == "inpaint":
            mask = mask_of(command.order.strokes, picture.sides)
            mask = mask[::-1] if is_bottom_up(picture) else mask
            ip.write(command.mask, mask[crop.window] if crop else mask)

        def progress(done: int, total: int) -> None:
            self.report(
                Status("running", "Restoring a part" if crop else "Restoring", done / total)
            )

        told = run_command(self.execute, [*command.arguments, *flags], progress)
        Path(command.picture).unlink()
        self.report(Status("running", "Preparing the view", 1))
        result = ip.read(command.result)
        save_view(result, _AFTER, picture, same_scale=task != "deconvolve")
        has_kernel = task == "deblur" and bool(np.any(told["iterations"]))
        facts = {
            "command": str(self.command),
            "notes": told["notes"],
            "height": result.sides[0],
            "width": result.sides[1],
            "isChanged": has_kernel or task != "deblur",
        }
        return facts, {"after": _AFTER} | ({"kernel": command.kernel} if has_kernel else {})
