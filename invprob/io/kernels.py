"""Kernels by name, or in pictures, arrays, MATLAB files and text."""

import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
from torch import Tensor

from invprob.io import fields
from invprob.io.checks import Wanted
from invprob.io.formats import SUFFIXES, WRITTEN, suffix_of
from invprob.io.images import read_plane, write_pictures
from invprob.io.matlab import read_matrix
from invprob.io.picture import Array, Picture, rescaled
from invprob.io.tables import parse_table
from invprob.io.text import read_text
from invprob.operators import kernels
from invprob.operators.convolution import unit_kernel
from invprob.operators.field import KernelField
from invprob.support.errors import InputError, naming
from invprob.support.files import atomic_file, check_creatable, with_home

_WRITTEN = (".npz", ".npy", ".png", ".tif", ".tiff", ".fits", ".mat", ".csv", ".txt")
_LIMIT = Wanted(largest_side=kernels.MAX_SIDE)
_NAMED: dict[str, tuple[Callable[..., Tensor], tuple[type, ...], str]] = {
    "uniform": (kernels.uniform, (int,), "uniform:9"),
    "gaussian": (kernels.gaussian, (float, int), "gaussian:1.6"),
    "moffat": (kernels.moffat, (float, float, int), "moffat:3.5,2.5"),
    "disk": (kernels.disk, (float,), "disk:3.5"),
    "motion": (kernels.motion, (float, float), "motion:15,30"),
    "bicubic": (kernels.bicubic, (int,), "bicubic:3"),
}


def kernel_file(spec: str | None, folder: Path = Path()) -> tuple[Path, ...]:
    """The file that `spec` names, if it names one."""
    return tuple(path for path, _ in [_located(spec or "", folder)] if path.is_file())


def _located(spec: str, folder: Path) -> tuple[Path, str]:
    """The path, and the choice after its colon."""
    file, _, choice = spec.rpartition(":")
    whole, container = folder / with_home(spec), folder / with_home(file)
    if not whole.exists() and suffix_of(container) in (*SUFFIXES, ".mat"):
        return container, choice
    return whole, ""


def load_kernel(spec: str, folder: Path = Path()) -> Tensor:
    """`load_blur`, where only one kernel will do."""
    if isinstance(blur := load_blur(spec, folder), KernelField):
        raise InputError(f"kernel {spec}: is a field, which only deblur and deconvolve take")
    return blur


def load_blur(spec: str, folder: Path = Path()) -> Tensor | KernelField:
    """A name such as motion:15,30, a file, or FILE:N for one of several in it.

    A single kernel sums to 1.
    """
    name, _, arguments = spec.partition(":")
    path, choice = _located(spec, folder)
    if path.is_file() and not choice and (field := fields.read_field(path)):
        with naming(f"kernel {spec}"):
            return unit_kernel(field.kernels) if field.kernels.shape[:-2] == (1, 1) else field
    is_image = path.is_file() and suffix_of(path) in SUFFIXES
    if is_image:
        picture = read_plane(path, "kernel", Wanted(choice or None, kernels.MAX_SIDE))
    with naming(f"kernel {spec}"):
        if not path.is_file():
            return _named(name.lower(), arguments)
        if is_image:
            values = picture.planes()[0].mean(-1, dtype=np.float64)
        elif path.suffix.lower() == ".mat":
            values = read_matrix(path, choice, _LIMIT)
        else:
            values = np.array(parse_table(read_text(path, fallback="latin-1")))
            _LIMIT.check_size(1, *values.shape)
        return _centred(unit_kernel(values), spec)


def check_kernel_name(path: Path) -> None:
    with naming(path):
        if suffix_of(path) not in _WRITTEN:
            raise InputError(f"a kernel is saved as one of {' '.join(_WRITTEN)}")
        if suffix_of(path) in WRITTEN:
            WRITTEN[suffix_of(path)].codec()
    check_creatable(path)


def write_kernel(
    path: Path, blur: Array | KernelField, before_replacing: Callable[[Path], None] | None = None
) -> None:
    """In a form that `load_blur` reads back. A PNG has 16 bits, with the largest tap as white."""
    suffix = suffix_of(path)
    field = blur if isinstance(blur, KernelField) else KernelField(blur[None, None])
    if fields.can_hold(path, field.kernels.shape):
        fields.write_field(path, field, before_replacing)
        return
    if field is blur:
        remedy = f"{fields.SUFFIX} holds the whole field"
        warnings.warn(f"{path}: holds only the kernel at the centre; {remedy}", stacklevel=2)
    kernel = field.centre.numpy()
    if suffix == ".png":
        if kernel.min() < 0:
            warnings.warn(f"{path}: PNG cannot hold the negative taps; use .npy", stacklevel=2)
        kernel = rescaled(kernel, kernel.max(), np.uint16)
    if suffix in WRITTEN:
        write_pictures(path, [Picture(kernel, "YX")], None, before_replacing)
        return
    from scipy.io import savemat

    with atomic_file(path, before_replacing) as file:
        if suffix == ".mat":
            savemat(file, {"kernel": kernel})
        else:
            np.savetxt(file, kernel, "%.9e", "," if suffix == ".csv" else " ")


def _named(name: str, arguments: str) -> Tensor:
    if name not in _NAMED:
        examples = ", ".join(example for *_, example in _NAMED.values())
        raise InputError(f"no such file; give a file, or a name like {examples}")
    make, types, example = _NAMED[name]
    parts = arguments.split(",")
    try:
        numbers = [kind(part) for kind, part in zip(types[: len(parts)], parts, strict=True)]
    except ValueError:
        raise InputError(f"cannot read its numbers; write it like {example}") from None
    if abs(numbers[0]) > kernels.MAX_SIDE:
        raise InputError(f"is beyond the limit of {kernels.MAX_SIDE} pixels a side")
    return make(*numbers)


def _centred(kernel: Tensor, spec: str) -> Tensor:
    """A spot that lies wholly to one side of its canvas would only shift the picture."""
    rows, columns = (kernel.any(dim).nonzero().flatten().tolist() for dim in (1, 0))
    if (
        rows[0] <= len(kernel) // 2 <= rows[-1]
        and columns[0] <= kernel.shape[1] // 2 <= columns[-1]
    ):
        return kernel
    warnings.warn(f"kernel {spec}: it lies off the centre, so its margins were cut", stacklevel=2)
    return kernel[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
