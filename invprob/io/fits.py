"""FITS files, through astropy. Every unit but the restored one is carried byte for byte."""

import gzip
import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from invprob.io import wcs
from invprob.io.checks import Wanted
from invprob.io.fits_hdus import Unit, encoded, split_units
from invprob.io.formats import Metadata
from invprob.io.picture import Array, Levels, Picture
from invprob.support.errors import InputError

_OF_STORED_VALUES = ("BSCALE", "BZERO", "BLANK", "ZBLANK", "CHECKSUM", "DATASUM")
# The usual names of extensions with variances, deviations or weights.
_ERRORS = re.compile(
    r"(?i)(I?VAR(IANCE|_\w+)?|ERR(OR)?S?|UNCERT\w*|SIGMA|STAT|RMS|WHT|WEIGHTS?)(,|$)"
)
_INTEGERS: dict[int, Any] = {8: np.uint8, 16: np.int16, 32: np.int32, 64: np.int64}


@dataclass(frozen=True)
class _Layout:
    """`stays_compressed` is for a compressed unit in a file whose name does not say so."""

    bits: int
    blank: int | None
    stays_compressed: bool


@contextmanager
def _quietly() -> Iterator[None]:
    """Astropy remarks on every card that bends the standard, and we carry those as they are."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        yield


def read(path: Path, wanted: Wanted) -> list[Picture]:
    with _quietly():
        units = tuple(split_units(path, wanted))
        names = {index: unit.name for index, unit in enumerate(units) if unit.is_picture}
        if not names:
            raise InputError("holds only tables or headers; give a FITS file with an image")
        # A camera of several chips has an extension of one name for each.
        first = min(names, key=lambda index: (units[index].shape[-2] == 1, index))
        name = units[first].header.get("EXTNAME")
        chips = [i for i in names if name and units[i].header.get("EXTNAME") == name]
        is_named_compressed = path.suffix.lower() == ".fz"
        return [
            replace(_picture(units[index], wanted, is_named_compressed), parts=units, index=index)
            for index in wanted.pick(names, chips or [first])
        ]


def _picture(unit: Unit, wanted: Wanted, is_named_compressed: bool) -> Picture:
    wanted.check_size(math.prod(unit.shape[:-2]), *unit.shape[-2:])
    with unit.opened() as opened:
        # Reading the data takes the scaling out of the header.
        header = opened.header.copy()
        data = opened.data
        data = data.astype(data.dtype.newbyteorder("=")).reshape(unit.shape)
    bits, blank = header["BITPIX"], header.get("BLANK")
    levels = Levels(is_linear=True)
    if bits > 0 and data.dtype.kind == "f":
        levels = replace(levels, step=header.get("BSCALE", 1), zero=header.get("BZERO", 0))
    axes = wcs.axes_of(header, data.ndim)
    blank = blank if isinstance(blank, int) else None
    return Picture(
        data,
        axes,
        name=unit.name,
        levels=levels,
        metadata={Metadata.FITS_HEADER: header},
        layout=_Layout(bits, blank, unit.is_compressed and not is_named_compressed),
        **wcs.calibration_of(header, axes),
    )


def write(file: BinaryIO, parts: Sequence[Picture | Unit], path: Path) -> list[str]:
    suffix = path.suffix.lower()
    with _quietly():
        parts, stale = _without_stale_errors(parts)
        parts, lost = wcs.regridded(parts)
        # Without a name and a time, the same picture gives the same bytes.
        packing = gzip.GzipFile("", "wb", 6, file, 0) if suffix == ".gz" else None
        with packing or nullcontext(file) as stream:
            for index, part in enumerate(parts):
                if isinstance(part, Unit):
                    stream.write(part.content)
                else:
                    stream.write(_encoded(part, index == 0, len(parts) > 1, suffix == ".fz"))
    return lost + stale


def _without_stale_errors(
    parts: Sequence[Picture | Unit],
) -> tuple[list[Picture | Unit], list[str]]:
    """An image of the input's noise does not describe a result, so its values become unknown."""
    pictures, result, lost = [p for p in parts if isinstance(p, Picture)], list(parts), []
    errors = [k for k, p in enumerate(parts) if isinstance(p, Unit) and _ERRORS.match(p.name)]
    for picture in pictures if errors else ():
        stored: Any = picture.parts[picture.index]
        if np.array_equal(_picture(stored, Wanted(), False).data, picture.data, equal_nan=True):
            continue
        for index in errors:
            unit: Any = parts[index]
            versions = unit.header.get("EXTVER"), stored.header.get("EXTVER")
            if unit.shape == stored.shape and (None in versions or len(set(versions)) == 1):
                unknown = np.full(picture.data.shape, np.nan, np.float32)
                names = {
                    key: unit.header[key] for key in ("EXTNAME", "EXTVER") if key in unit.header
                }
                blank = fits.ImageHDU(unknown, fits.Header(names))
                blank.header.add_history(
                    "Blanked by invprob: it described the data before restoring."
                )
                result[index] = Unit(blank.header, encoded(blank, False))
                lost.append(f"values of {unit.name} (they do not describe the result)")
    return result, lost


def _encoded(picture: Picture, is_first: bool, has_others: bool, is_compressed: bool) -> bytes:
    layout = picture.layout if isinstance(picture.layout, _Layout) else _Layout(0, None, False)
    data, axes = picture.with_alpha(), picture.axes.removesuffix("S")
    if data.ndim > len(axes):
        data, axes = np.moveaxis(data, -1, -3), axes[:-2] + "SYX"
    if data.dtype.kind == "f" and data.dtype.itemsize not in (4, 8):
        data = data.astype(np.float32 if data.dtype.itemsize < 4 else np.float64)
    given = picture.header if picture.header is not None else wcs.new_header(picture, axes)
    data = data[0] if given.get("NAXIS") == 1 and len(data) == 1 else data
    header = given.copy(strip=True)
    for keyword in _OF_STORED_VALUES:
        header.remove(keyword, ignore_missing=True, remove_all=True)
    if (finite := np.isfinite(data)).any():
        # Some viewers scale by these, so they are only ever widened.
        for keyword, extreme in (("DATAMIN", np.min), ("DATAMAX", np.max)):
            if isinstance(header.get(keyword), int | float):
                header[keyword] = extreme([header[keyword], extreme(data[finite])]).item()
    data, scaling = _as_integers(data, picture.levels, layout) or (data, {})
    if is_compressed or layout.stays_compressed:
        # The defaults would round floats to a sixteenth of their noise.
        is_small_integer = data.dtype.kind in "iu" and data.dtype.itemsize < 8
        method = "RICE_1" if is_small_integer else "GZIP_2"
        if is_first or "SIMPLE" in given:
            # So that it is the primary image again when it is unpacked.
            header.insert(0, ("SIMPLE", True))
        unit = fits.CompImageHDU(data, header, compression_type=method, quantize_level=0)
    else:
        unit = (fits.PrimaryHDU if is_first else fits.ImageHDU)(data, header)
        if is_first and (has_others or given.get("EXTEND")):
            unit.header.set("EXTEND", True, after=f"NAXIS{data.ndim}")
    unit.header.update(scaling)
    return encoded(unit, is_first, checksum="CHECKSUM" in given or "DATASUM" in given)


def _as_integers(
    data: Array, levels: Levels, layout: _Layout
) -> tuple[Array, dict[str, Any]] | None:
    """The file's own integers and the cards that scale them, if they hold `data` exactly."""
    if not levels.step or data.dtype.kind != "f" or layout.bits not in _INTEGERS:
        return None
    known, limits = np.isfinite(data), np.iinfo(_INTEGERS[layout.bits])
    if layout.blank is None and not known.all():
        return None
    exact = (data[known].astype(np.float64) - levels.zero) / levels.step
    whole = np.rint(exact)
    precision = 2 * np.finfo(data.dtype).eps * (np.abs(exact) + abs(levels.zero / levels.step))
    is_held = (np.abs(exact - whole) <= precision) & (limits.min <= whole) & (whole <= limits.max)
    if not is_held.all() or (whole == layout.blank).any():
        return None
    stored = np.full(data.shape, 0 if known.all() else layout.blank, limits.dtype)
    stored[known] = whole
    cards = {"BSCALE": levels.step, "BZERO": levels.zero, "BLANK": layout.blank}
    defaults = {"BSCALE": 1, "BZERO": 0, "BLANK": None}
    return stored, {name: value for name, value in cards.items() if value != defaults[name]}
