"""The PSFs that `invprob deconvolve` is given: files of any dimension, and optics by name."""

import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from torch import Tensor

from invprob.io.fields import read_field
from invprob.io.formats import SUFFIXES, suffix_of
from invprob.io.images import read
from invprob.io.kernels import kernel_file, load_kernel
from invprob.operators.field import KernelField
from invprob.operators.measured import as_light, respaced
from invprob.operators.optics import widefield
from invprob.support.checks import as_real
from invprob.support.errors import InputError, naming

_WIDEFIELD, _OPTICS = "widefield:na=1.4,wavelength=520,index=1.515", ("na", "wavelength", "index")
# Spacings that differ by less than this share are the same.
_SAME = 0.02
# Beyond this ratio, a spacing is likelier to be wrong, such as a printer's 72 dots an inch.
_PLAUSIBLE = 20


@dataclass(frozen=True)
class Sampling:
    """The axes of a plane or stack, "YX" or "ZYX", and what is known of their spacing."""

    axes: str
    spacing: Mapping[str, float] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    optics: Mapping[str, float] = field(default_factory=dict)

    def overruled(self, micrometres: tuple[float, ...] | None) -> "Sampling":
        """With the caller's (z, y, x) or (y, x) in place of the file's."""
        given = dict(zip("XYZ", reversed(micrometres or ()), strict=False))
        units = {**self.units, **dict.fromkeys(given, "um")}
        return Sampling(self.axes, {**self.spacing, **given}, units, self.optics)


@dataclass(frozen=True)
class Stored:
    """A PSF that is an array already."""

    name: str
    values: Tensor
    sampling: Sampling

    def for_data(self, data: Sampling) -> tuple[Tensor, list[str]]:
        """The PSF at the data's spacing, and a sentence for each change."""
        with naming(f"PSF {self.name}"):
            psf, notes = as_light(self.values)
        own = self.sampling
        shared = [a for a in own.axes if a in own.spacing and own.units.get(a) == data.units.get(a)]
        ratios = {a: data.spacing[a] / own.spacing[a] for a in shared if a in data.spacing}
        if all(abs(ratio - 1) < _SAME for ratio in ratios.values()):
            return psf, notes
        before, after = ("×".join(f"{s.spacing[a]:.4g}" for a in ratios) for s in (own, data))
        found = f"the PSF is sampled at {before}, and the data at {after} {own.units.get('X', '')}"
        if max(abs(math.log(ratio)) for ratio in ratios.values()) > math.log(_PLAUSIBLE):
            remedy = "one must be wrong, so it is used as it is; see --spacing and --psf-spacing"
            return psf, [*notes, f"{found}; {remedy}"]
        psf = respaced(psf, [ratios.get(axis, 1.0) for axis in own.axes])
        return psf, [*notes, f"{found}, so it was resampled"]


@dataclass(frozen=True)
class Widefield:
    """A PSF that is computed for each file's spacing, and with its optics where none are given."""

    name: str
    optics: Mapping[str, float]

    def for_data(self, data: Sampling) -> tuple[Tensor, list[str]]:
        if lacking := [axis for axis in data.axes if data.units.get(axis) != "um"]:
            example = "0.3,0.1,0.1" if "Z" in data.axes else "0.1,0.1"
            raise InputError(
                f"does not give its spacing along {', '.join(lacking)}, which widefield needs; "
                f"give it in micrometres, like --spacing {example}"
            )
        optics, steps = {**data.optics, **self.optics}, [data.spacing[axis] for axis in data.axes]
        if lacking := [name for name in _OPTICS if name not in optics]:
            raise InputError(
                f"does not give its {' or '.join(lacking)}; write it like {_WIDEFIELD}"
            )
        with naming(f"PSF {self.name}"):
            psf = widefield(
                na=optics["na"],
                wavelength=optics["wavelength"],
                index=optics["index"],
                spacing=steps,
            )
        told = ", ".join(f"{name} {optics[name]:g}" for name in _OPTICS if name not in self.optics)
        return psf, [f"the file gives {told}"] * bool(told)


@dataclass(frozen=True)
class StoredField:
    """Its file gives no spacing, so it is taken to have the data's."""

    name: str
    field: KernelField

    def for_data(self, data: Sampling) -> tuple[KernelField, list[str]]:
        return self.field, []


def load_psfs(
    spec: str, spacing: tuple[float, ...] | None = None
) -> list[Stored | StoredField | Widefield]:
    """One PSF, or one for each channel of a file. `spacing` overrules the file's."""
    name, _, arguments = spec.partition(":")
    files = kernel_file(spec)
    if not files and name.lower() == "widefield":
        with naming(f"PSF {spec}"):
            return [Widefield(spec, _optics(arguments))]
    if files and spec.endswith(files[0].name) and (varying := read_field(files[0])):
        if spacing is not None:
            raise InputError(f"PSF {spec}: a field is not resampled; leave out --psf-spacing")
        return [StoredField(spec, varying)]
    if not files or suffix_of(files[0]) not in SUFFIXES:
        with warnings.catch_warnings():
            # `as_light` centres it, and says so.
            warnings.filterwarnings("ignore", ".*off the centre")
            return [Stored(spec, load_kernel(spec), Sampling("YX").overruled(spacing))]
    return list(_from_picture(spec, files[0], spacing))


def _from_picture(spec: str, path: Path, spacing: tuple[float, ...] | None) -> list[Stored]:
    part = None if spec.endswith(path.name) else spec.rpartition(":")[2]
    picture = read(path, part).black_at_zero()
    stack = picture.axes[: picture.axes.index("Y")]
    values = (
        picture.planes().mean(-1, dtype=np.float64).reshape(*picture.stack_shape, *picture.sides)
    )
    channels = np.moveaxis(values, stack.index("C"), 0) if "C" in stack else values[None]
    depths = [side for side in channels.shape[1:-2] if side > 1]
    with naming(f"PSF {spec}"):
        if len(depths) > 1:
            raise InputError(f"has the axes {picture.axes}; give a plane or a stack a channel")
        sampling = Sampling("ZYX" if depths else "YX", picture.spacing, picture.units)
        arrays = [as_real(one.reshape(*depths, *picture.sides), "it") for one in channels]
    return [Stored(spec, array, sampling.overruled(spacing)) for array in arrays]


def _optics(arguments: str) -> dict[str, float]:
    """Any of the three numbers, by name or in their order."""
    found = {}
    with suppress(ValueError, IndexError):
        for position, argument in enumerate(arguments.split(",") if arguments else ()):
            name, _, value = argument.rpartition("=")
            found[name.strip().lower() or _OPTICS[position]] = float(value)
        if found.keys() <= set(_OPTICS):
            return found
    raise InputError(f"cannot read its numbers; write it like {_WIDEFIELD}")
