"""A picture with named axes, and all else that its file carried."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from invprob.io.formats import Metadata

Array: TypeAlias = NDArray[Any]


@dataclass(frozen=True)
class Levels:
    """What a file says about its values, beyond their type.

    `white` is the largest value where that is less than the type's, and `blank` marks a missing
    pixel as NaN does. Floats that were stored as integers are `zero` plus a multiple of `step`.
    """

    white: float | None = None
    blank: float | None = None
    step: float | None = None
    zero: float = 0.0
    is_white_at_zero: bool = False
    is_linear: bool = False
    is_from_sensor: bool = False


@dataclass(frozen=True)
class Grid:
    """A new sampling, as (rows, columns): `factors` times finer, the old pixel 0 at `first_at`."""

    factors: tuple[float, float] = (1.0, 1.0)
    first_at: tuple[float, float] = (0.0, 0.0)

    @staticmethod
    def over_same_field(old: tuple[int, int], new: tuple[int, int]) -> "Grid":
        rows, columns = new[0] / old[0], new[1] / old[1]
        return Grid((rows, columns), ((rows - 1) / 2, (columns - 1) / 2))


@dataclass(frozen=True, eq=False)
class Picture:
    """What `read` returns, and `write` takes as `like`.

    Attributes:
        data: The values, in the file's own units.
        axes: A letter for each dimension of `data`. It ends in YX, or in YXS where a pixel has
            several samples, such as red, green and blue. Before them may come T (time), Z (depth),
            C (channel), E (wavelength), I or Q (pages with no name), or another of tifffile's.
        spacing: The distance between samples, for each axis that the file calibrates.
        units: The unit of each spacing: "um" for lengths, "s" for times, "arcsec" for angles, or
            else the file's own word.
        alpha: The opacity, shaped like `data` without S; or None.
        name: The name of the FITS extension or TIFF series.
        optics: For each channel, whichever of a microscope's "na", emitted "wavelength" in
            nanometres and immersion's "index" the file gives.

    The other attributes are for `write`, and may change between releases.
    """

    data: Array
    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    alpha: Array | None = field(default=None, repr=False)
    name: str = ""
    optics: tuple[Mapping[str, float], ...] = field(default=(), kw_only=True)
    levels: Levels = field(default=Levels(), repr=False)
    metadata: Mapping[Metadata, Any] = field(default_factory=dict, repr=False)
    # How the file laid its values out. Only the module of that format understands it.
    layout: Any = field(default=None, repr=False)
    # What the file held that no format can be given back.
    left_behind: tuple[str, ...] = field(default=(), repr=False)
    # Every series or extension of the file, each with a `name`, and this one's place among them.
    parts: tuple[Any, ...] = field(default=(), repr=False)
    index: int = field(default=0, repr=False)
    # How `data` is sampled, compared with the file that the metadata came from.
    grid: Grid = field(default=Grid(), repr=False)

    @property
    def header(self) -> Any:
        """The astropy header of a FITS image; otherwise None."""
        return self.metadata.get(Metadata.FITS_HEADER)

    @property
    def sides(self) -> tuple[int, int]:
        """Height and width."""
        return self.data.shape[self.axes.index("Y")], self.data.shape[self.axes.index("X")]

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """The dimensions before Y."""
        return tuple(self.data.shape[: self.axes.index("Y")])

    @property
    def colours(self) -> int:
        """The samples of a pixel, without alpha."""
        return int(self.data.shape[-1]) if self.axes.endswith("S") else 1

    @property
    def white(self) -> float:
        """The value that a viewer would show as white."""
        return self.levels.white or full_scale(self.data.dtype)

    @property
    def opaque(self) -> float:
        """The `alpha` of a pixel that hides what lies behind it."""
        return self.levels.white or full_scale(
            (self.data if self.alpha is None else self.alpha).dtype
        )

    def planes(self) -> Array:
        """`data` as (planes, H, W, samples)."""
        return self.data.reshape(-1, *self.sides, self.colours)

    def with_alpha(self) -> Array:
        """`data`, with any alpha as one more sample."""
        if self.alpha is None:
            return self.data
        alpha = self.alpha
        if alpha.dtype != self.data.dtype:
            alpha = rescaled(alpha, self.opaque, self.data.dtype)
        return np.concatenate([self.data.reshape(*alpha.shape, -1), alpha[..., None]], -1)

    def missing(self) -> NDArray[np.bool_] | None:
        """True where a value is NaN, infinite or the file's blank; None if none is."""
        if self.data.dtype.kind != "f" and self.levels.blank is None:
            return None
        missing = ~np.isfinite(self.data)
        if self.levels.blank is not None:
            missing |= self.data == self.levels.blank
        return missing if missing.any() else None

    def masked(self) -> Array:
        """`data`, as a masked array if any value is missing."""
        missing = self.missing()
        return self.data if missing is None else np.ma.array(self.data, mask=missing)

    def black_at_zero(self) -> "Picture":
        """The picture as a viewer shows it, if its file stores white as zero."""
        if not self.levels.is_white_at_zero:
            return self
        data = (self.white - self.data).astype(self.data.dtype)
        return replace(self, data=data, levels=replace(self.levels, is_white_at_zero=False))


def depth_axis(picture: Picture) -> int | None:
    """Z; or else the last axis that the file does not name."""
    named = picture.axes.find("Z")
    found = named if named >= 0 else max(map(picture.axes.rfind, "QI"))
    return found if found >= 0 else None


def full_scale(dtype: DTypeLike) -> float:
    kind: Any = np.dtype(dtype)
    return float(np.iinfo(kind).max) if kind.kind in "iu" else 1.0


def rescaled(values: Array, white: float, dtype: DTypeLike) -> Array:
    """`values` in another type, with `white` at its full scale."""
    scaled = values * (full_scale(dtype) / white)
    if np.dtype(dtype).kind != "f":
        scaled = np.rint(np.nan_to_num(scaled).clip(0, full_scale(dtype)))
    return np.asarray(scaled, dtype)


def from_samples(samples: Array, stack: str = "", **fields: Any) -> Picture:
    """From (*stack, H, W, samples) in grey or RGB, where a second or fourth sample is alpha."""
    count = samples.shape[-1]
    alpha = samples[..., -1] if count in (2, 4) else None
    data, axes = (samples[..., 0], "YX") if count < 3 else (samples[..., :3], "YXS")
    return Picture(data, stack + axes, alpha=alpha, **fields)


def guessed_axes(shape: tuple[int, ...]) -> str:
    """For a bare array: (H, W), (H, W, C) with up to four channels, or a stack of either."""
    is_stack_of_bands = len(shape) == 4 and shape[3] < min(*shape[1:3], 65)
    plane = "YXS" if len(shape) > 2 and (shape[-1] <= 4 or is_stack_of_bands) else "YX"
    return plane.rjust(len(shape), "Q")
