"""What the page asks for, and the command line that does it."""

from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from invprob.app.uploads import shortened_stem
from invprob.io.fitting import holds_floats
from invprob.io.formats import LOSSY, Metadata, output_format, without_suffix, written_suffix
from invprob.support.shell import quoted

_Pixels = Annotated[float, Field(ge=-1e6, le=1e6)]
_Pixel = Annotated[int, Field(ge=0, le=10**6)]
_ERROR_OF_A_GUESS = "0.2"
_DONE = {
    "deblur": "deblurred",
    "denoise": "denoised",
    "upscale": "upscaled",
    "inpaint": "inpainted",
    "deconvolve": "deconvolved",
    "merge": "merged",
    "reconstruct": "slices",
}


class Stroke(BaseModel):
    """A line of the brush through `points`, which are (x, y) on the picture as it is shown."""

    radius: float = Field(gt=0, le=1e5)
    points: list[tuple[_Pixels, _Pixels]] = Field(min_length=1)


class Point(BaseModel):
    """A click, which may have missed what it was meant for by `slack` pixels."""

    x: _Pixel
    y: _Pixel
    slack: int = Field(3, ge=1, le=100)


class Box(BaseModel):
    left: _Pixel
    top: _Pixel
    width: int = Field(gt=0, le=10**6)
    height: int = Field(gt=0, le=10**6)


class Order(BaseModel):
    """One press of a button. Places and angles are those on the picture as it is shown.

    Attributes:
        after: The token of the job whose result is to be restored; by default, the upload is.
        kernel, psf: A blur by name. It has no slash or tilde, so it cannot name a file here.
        region: The part to deblur.
        trail: Where a light's trail shows the kernel.
        spacing, angles, centre, fbp, no_position: As the flags of those names take them.
        preview_at: The (x, y) around which a large picture is previewed; None for all of it.
    """

    model_config = ConfigDict(extra="forbid")

    task: Literal["deblur", "denoise", "upscale", "inpaint", "deconvolve", "merge", "reconstruct"]
    after: str = ""
    strength: float = 1
    force: bool = False
    kernel: str = Field("", pattern=r"^(motion:[0-9.]+,-?[0-9.]+|disk:[0-9.]+)?$")
    region: Box | None = None
    trail: Point | None = None
    scale: float = Field(1, ge=1, le=500)
    strokes: list[Stroke] = []
    psf: str = Field("", pattern=r"^(auto|(gaussian|moffat|widefield):[a-z0-9=,.+-]*)?$")
    spacing: str = ""
    angles: str = Field("", pattern=r"^[0-9.,: -]*$")
    centre: float | None = Field(None, ge=0, le=1e6)
    fbp: bool = False
    no_position: bool = False
    preview_at: tuple[_Pixels, _Pixels] | None = None

    def upside_down(self, height: int) -> "Order":
        """For a picture of this height that is shown with its first row at the bottom."""
        order, last = self.model_copy(deep=True), height - 1
        for stroke in order.strokes:
            stroke.points = [(x, last - y) for x, y in stroke.points]
        if order.preview_at:
            order.preview_at = order.preview_at[0], height - order.preview_at[1]
        if order.region:
            order.region.top = height - order.region.top - order.region.height
        if order.trail:
            order.trail.y = last - order.trail.y
        if order.kernel.startswith("motion"):
            order.kernel = order.kernel.replace(",", ",-").replace("--", "")
        return order


@dataclass(frozen=True)
class Command:
    """The command line for an order, and the names of the files that it reads and writes.

    `original` is the compressed file that `picture` was made from, by earlier steps. `suffix`
    overrules the format of the result.
    """

    order: Order
    picture: str
    psf_file: str | None = None
    original: Path | None = None
    suffix: str = ""

    @property
    def result(self) -> str:
        """The download, in the user's own format."""
        name = PurePath(self.original or self.picture)
        needs_floats = self.order.task == "deconvolve" and not holds_floats(name)
        suffix = (
            ".tif" if needs_floats or self.order.task == "reconstruct" else written_suffix(name)
        )
        suffix = self.suffix or suffix
        is_ome = without_suffix(name).lower().endswith(".ome") and not suffix.startswith(".ome")
        return self._named(_DONE[self.order.task], ".ome" * is_ome + suffix)

    @property
    def step(self) -> str:
        """The result without loss, from which a further step begins."""
        kind = output_format(PurePath(self.result))
        # Of the formats with no loss, only PNG keeps an animation's timing.
        suffix = ".png" if Metadata.TIMING in kind.holds else ".tif"
        return self._named(_DONE[self.order.task], suffix) if kind in LOSSY else self.result

    @property
    def kernel(self) -> str:
        return self._named("kernel", ".png")

    @property
    def trail(self) -> str:
        return self._named("trail", ".png")

    @property
    def mask(self) -> str:
        return self._named("mask", ".png")

    def arguments(self, output: str) -> list[str]:
        order, box = self.order, self.order.region
        kernel = _as_path(self.trail) if order.trail else order.kernel
        of_tasks: dict[str, dict[str, str | None]] = {
            "deblur": {
                "--kernel": kernel,
                "--kernel-error": kernel and _ERROR_OF_A_GUESS,
                "--region": f"{box.top},{box.left},{box.height},{box.width}" if box else None,
            },
            "denoise": {},
            "upscale": {"--scale": f"{order.scale:g}"},
            "merge": {"--scale": f"{order.scale:g}" * (order.scale != 1)},
            "reconstruct": {
                "--angles": order.angles.replace(" ", ""),
                "--centre": None if order.centre is None else f"{order.centre:g}",
            },
            "inpaint": {"--mask": _as_path(self.mask)},
            "deconvolve": {
                "--psf": _as_path(self.psf_file) if self.psf_file else order.psf,
                "--spacing": order.spacing,
            },
        }
        flags = of_tasks[order.task]
        if order.strength != 1:
            flags["--strength"] = f"{order.strength:g}"
        given = [word for flag, value in flags.items() if value for word in (flag, value)]
        given += ["--force"] * (order.force and order.task == "deblur")
        given += ["--fbp"] * order.fbp
        given += ["--no-position"] * (order.no_position and order.task != "reconstruct")
        return [order.task, _as_path(self.picture), "-o", _as_path(output), *given]

    def line(self, output: str) -> str:
        return " ".join(["invprob", *map(quoted, self.arguments(output))])

    def _named(self, word: str, suffix: str) -> str:
        stem = without_suffix(PurePath(self.picture))
        stem = stem[:-4] if stem.lower().endswith(".ome") else stem
        return f"{shortened_stem(stem)}-{word}{suffix}"


def _as_path(name: str) -> str:
    """So that it is taken neither for a flag nor for a home folder."""
    return f"./{name}" if name.startswith(("-", "~")) else name
