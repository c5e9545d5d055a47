"""What the page asks for, and the command line that does it."""

from pathlib import PurePath
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from invprob.io.fitting import holds_floats
from invprob.io.formats import without_suffix, written_suffix
from invprob.support.shell import quoted

_Pixels = Annotated[float, Field(ge=-1e6, le=1e6)]
_DONE = {
    "deblur": "deblurred",
    "denoise": "denoised",
    "upscale": "upscaled",
    "inpaint": "inpainted",
    "deconvolve": "deconvolved",
}


class Stroke(BaseModel):
    """A line of the brush through `points`, which are (x, y) on the picture as it is shown."""

    radius: float = Field(gt=0, le=1e5)
    points: list[tuple[_Pixels, _Pixels]] = Field(min_length=1)


class Order(BaseModel):
    """One press of a button.

    Attributes:
        psf: A PSF by name. It has no slash or tilde, so it cannot name a file of this computer.
        spacing: As `--spacing` takes it.
        preview_at: The (x, y) around which a large picture is previewed; None for all of it.
    """

    model_config = ConfigDict(extra="forbid")

    task: Literal["deblur", "denoise", "upscale", "inpaint", "deconvolve"]
    strength: float = 1
    scale: float = Field(1, ge=1, le=500)
    strokes: list[Stroke] = []
    psf: str = Field("", pattern=r"^((gaussian|moffat|widefield):[a-z0-9=,.+-]*)?$")
    spacing: str = ""
    preview_at: tuple[_Pixels, _Pixels] | None = None


class Command:
    """The command line for an order, and the names of the files that it reads and writes."""

    def __init__(self, order: Order, picture: str, psf_file: str | None = None) -> None:
        self.order, self.picture, self.psf_file = order, picture, psf_file
        name = PurePath(picture)
        needs_floats = order.task == "deconvolve" and not holds_floats(name)
        stem, suffix = without_suffix(name), ".tif" if needs_floats else written_suffix(name)
        if stem.lower().endswith(".ome"):
            stem, suffix = stem[:-4], ".ome" + suffix
        self.result = f"{stem}-{_DONE[order.task]}{suffix}"
        self.kernel, self.mask = f"{stem}-kernel.png", f"{stem}-mask.png"

    @property
    def arguments(self) -> list[str]:
        order = self.order
        flags = {
            "deblur": {"--save-kernel": _as_path(self.kernel)},
            "denoise": {},
            "upscale": {"--scale": f"{order.scale:g}"},
            "inpaint": {"--mask": _as_path(self.mask)},
            "deconvolve": {
                "--psf": _as_path(self.psf_file) if self.psf_file else order.psf,
                "--spacing": order.spacing,
            },
        }[order.task]
        if order.strength != 1:
            flags["--strength"] = f"{order.strength:g}"
        given = [word for flag, value in flags.items() if value for word in (flag, value)]
        return [order.task, _as_path(self.picture), "-o", _as_path(self.result), *given]

    def __str__(self) -> str:
        return " ".join(["invprob", *map(quoted, self.arguments)])


def _as_path(name: str) -> str:
    """So that it is taken neither for a flag nor for a home folder."""
    return f"./{name}" if name.startswith(("-", "~")) else name
