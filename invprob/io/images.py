"""Images of any supported format: known by their content, and written by their suffix."""

import dataclasses
import importlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import UnidentifiedImageError

from invprob._errors import InputError, naming
from invprob._files import atomic_file
from invprob.io import fits
from invprob.io.picture import Picture

_MODULES = {
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".bmp", ".webp"), "photos"),
    **dict.fromkeys((".tif", ".tiff"), "tiff"),
    **dict.fromkeys((".fits", ".fit", ".fts"), "fits"),
    ".npy": "npy",
}
_SIGNATURES = {b"II": "tiff", b"MM": "tiff", b"\x93NUMPY": "npy", b"SIMPLE": "fits"}
_LARGEST_SIDE = {".webp": 16383, ".jpg": 65500, ".jpeg": 65500}
SUFFIXES = tuple(_MODULES)


def list_images(folder: Path) -> list[Path]:
    """Every image below `folder` that is not hidden."""
    found = (path for path in folder.rglob("*") if path.suffix.lower() in SUFFIXES)
    return sorted(
        path
        for path in found
        if path.is_file() and not any(p.startswith(".") for p in path.relative_to(folder).parts)
    )


def read_image(path: Path, largest_side: int | None = None) -> Picture:
    with naming(path):
        if not path.is_file():
            raise InputError("is a folder; give a file" if path.is_dir() else "no such file")
        with path.open("rb") as file:
            start = file.read(8)
        name = next((m for mark, m in _SIGNATURES.items() if start.startswith(mark)), "photos")
        try:
            picture: Picture = importlib.import_module(f"invprob.io.{name}").read(
                path, largest_side
            )
        except (InputError, MemoryError):
            raise
        except UnidentifiedImageError:
            kinds = "PNG, JPEG, TIFF, BMP, WebP, NumPy or FITS"
            raise InputError(f"is {'not an image' if start else 'empty'}; give {kinds}") from None
        except Exception as error:  # Each codec has errors of its own.
            raise InputError(f"is truncated or damaged ({error}); copy it again") from None
    return picture


def read_mask(path: Path) -> NDArray[np.bool_]:
    """True where the picture is white; or, if it is all one colour, where it is opaque."""
    picture = read_image(path)
    levels = picture.pixels[0].mean(-1, dtype=np.float32)
    if picture.alpha is not None and np.ptp(levels) == 0:
        levels = picture.alpha[0, ..., 0]
    with naming(path):
        if len(picture.pixels) > 1:
            raise InputError("has several pages; give one mask")
        if not np.isfinite(levels).all() or not (white := levels.max()) > 0:
            raise InputError("has no white; a mask is white where a pixel is known")
        # Soft brushes and JPEG leave some grey.
        if np.mean((levels > white / 4) & (levels < 0.75 * white)) > 0.1:
            raise InputError("is largely grey; a mask is white where known and black elsewhere")
    return np.asarray(levels > white / 2)


def check_writable(path: Path, picture: Picture, scale: int = 1) -> None:
    """Refuse, before the work is done, what the format could not hold."""
    with naming(path):
        module = _MODULES.get(path.suffix.lower())
        if module is None:
            raise InputError(f"has an unknown format; end it in one of {' '.join(SUFFIXES)}")
        if module == "fits":
            fits.library()
        pages, *sides, channels = picture.pixels.shape
        if module == "photos" and (pages > 1 or channels not in (1, 3)):
            raise InputError(f"cannot hold {pages} pages of {channels} channels; use .tif")
        if scale * max(sides) > (limit := _LARGEST_SIDE.get(path.suffix.lower(), 2**31)):
            raise InputError(f"cannot hold a side above {limit}; use .png or .tif")


def write_image(path: Path, picture: Picture, peak: float) -> None:
    """`peak` is white, for a format that cannot hold the picture's own units."""
    check_writable(path, picture)
    suffix, alpha = path.suffix.lower(), picture.alpha
    if _MODULES[suffix] == "photos":
        held = picture.pixels.dtype.name
        dtype = np.dtype("uint16" if suffix == ".png" and held != "uint8" else "uint8")
        if alpha is not None and suffix not in (".png", ".webp"):
            warnings.warn(f"{path}: this format has no alpha; use .png to keep it", stacklevel=2)
            alpha = None
        if held != dtype.name:
            message = f"{path}: {held} is stored as {dtype}, with {peak:g} as white; .tif keeps it"
            warnings.warn(message, stacklevel=2)
            if alpha is not None:
                alpha = _convert(alpha, np.iinfo(held).max if "int" in held else 1, dtype)
        pixels = picture.pixels if held == dtype.name else _convert(picture.pixels, peak, dtype)
        picture = dataclasses.replace(picture, pixels=pixels.astype(dtype, copy=False), alpha=alpha)
    with naming(path), atomic_file(path) as file:
        importlib.import_module(f"invprob.io.{_MODULES[suffix]}").write(file, picture, suffix)


def _convert(values: NDArray[Any], white: float, dtype: np.dtype[Any]) -> NDArray[Any]:
    converted: NDArray[Any] = np.rint((values / white).clip(0, 1) * np.iinfo(dtype).max)
    return converted.astype(dtype)


def resampled(
    picture: Picture, pixels: NDArray[Any], factor: float, first_at: Sequence[float]
) -> Picture:
    """`picture` with new pixels, `factor` times finer; its old first pixel is at (row, column)."""
    alpha, extras = picture.alpha, dict(picture.extras)
    if alpha is not None and alpha.shape[1:3] != pixels.shape[1:3]:
        from scipy.ndimage import affine_transform

        steps, start = (1, 1 / factor, 1 / factor, 1), [-at / factor for at in first_at]
        shape = (*pixels.shape[:3], 1)
        alpha = affine_transform(alpha, steps, (0, *start, 0), shape, order=1, mode="nearest")
    if "fits" in extras:
        extras["fits"] = fits.rescaled(extras["fits"][0], factor, first_at), extras["fits"][1]
    dpi = picture.dpi and (factor * picture.dpi[0], factor * picture.dpi[1])
    return Picture(pixels, alpha, picture.profile, dpi, extras)
