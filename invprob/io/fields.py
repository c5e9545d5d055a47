"""Fields of kernels in files.

The format is NumPy's .npz, with the arrays `invprob_kernel_field`, which is the format's version,
and `kernels`, as `KernelField` takes them. A plain .npy file of those kernels serves as well.
"""

import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from invprob.io.checks import explaining
from invprob.io.formats import suffix_of
from invprob.operators.field import MOST_VALUES, KernelField, check_field_size
from invprob.operators.kernels import MAX_SIDE
from invprob.support.errors import InputError, naming
from invprob.support.files import atomic_file

SUFFIX = ".npz"
_MARK, _VERSION = "invprob_kernel_field", 1
# A last axis this short holds the colours of a picture.
_MOST_COLOURS = 4


def can_hold(path: Path, shape: Sequence[int]) -> bool:
    """Whether kernels of this shape, in a file of this name, can only be a field."""
    is_plain = len(shape) in (4, 5) and min(shape[:2]) > 1 and shape[-1] > _MOST_COLOURS
    return suffix_of(path) == SUFFIX or (suffix_of(path) == ".npy" and is_plain)


def read_field(path: Path) -> KernelField | None:
    """None if the file is of another kind, such as a single kernel."""
    with naming(path), explaining("a field of kernels"):
        if suffix_of(path) == SUFFIX:
            kernels = _from_archive(path)
        elif can_hold(path, shape := _shape_of_array(path)):
            check_field_size(shape)
            kernels = np.load(path, allow_pickle=False)
        else:
            return None
        if max(kernels.shape[2:], default=0) > MAX_SIDE:
            raise InputError(f"has kernels beyond the limit of {MAX_SIDE} a side; crop them")
        return KernelField(kernels)


def _shape_of_array(path: Path) -> tuple[int, ...]:
    """Empty if it is no sound .npy file, which the reader of pictures will explain."""
    try:
        return tuple(np.lib.format.open_memmap(path, "r").shape)
    except (OSError, ValueError):
        return ()


def _from_archive(path: Path) -> np.ndarray:
    remedy = "write one with --save-kernel, or save (rows, columns, h, w) with numpy.save"
    if not zipfile.is_zipfile(path):
        raise InputError(f"is not an .npz file, or is truncated; {remedy}")
    with np.load(path, allow_pickle=False) as archive:
        if not {_MARK, "kernels"} <= set(archive.files):
            raise InputError(f"is not a field of kernels; {remedy}")
        if sum(member.file_size for member in archive.zip.infolist()) > 8 * MOST_VALUES + 2**16:
            raise InputError(f"is beyond the limit of {MOST_VALUES:,} values; use a coarser grid")
        if (version := archive[_MARK].tolist()) != _VERSION:
            raise InputError(f"is a field of format {version}, not {_VERSION}; upgrade invprob")
        return np.asarray(archive["kernels"])


def write_field(
    path: Path, field: KernelField, before_replacing: Callable[[Path], None] | None = None
) -> None:
    kernels = field.kernels.detach().cpu().numpy()
    with atomic_file(path, before_replacing) as file:
        if suffix_of(path) == SUFFIX:
            np.savez_compressed(file, invprob_kernel_field=_VERSION, kernels=kernels)
        else:
            np.save(file, kernels)
