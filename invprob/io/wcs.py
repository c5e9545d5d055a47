"""World coordinates in FITS headers: naming the axes, and following a change of sampling.

The cards are scaled where they stand, and astropy's WCS then checks that the sky has not moved.
`WCS.slice` and `to_header` would rewrite CD as PC, change units and drop what they do not know.
"""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS
from astropy.wcs.utils import proj_plane_pixel_scales

from invprob.io import units
from invprob.io.fits_hdus import Unit, encoded
from invprob.io.formats import Metadata
from invprob.io.picture import Grid, Picture

_AXES = {
    "FREQ|ENER|WAVN|VRAD|WAVE|VOPT|ZOPT|AWAV|VELO|FELO|BETA|LAMBDA": "E",
    "TIME|UTC|TAI|TT$|TDB|MJD|T$": "T",
    "STOKES|C$": "C",
    "Z$": "Z",
}
_OF_A_SYSTEM = re.compile(r"(?:(?:CTYPE|CRPIX|CRVAL|CDELT)[12]|(?:CD|PC)\d+_[12])([A-Z]?)")
# For each kind of distortion table: the card that announces it, and the one that numbers it.
_TABLES = {"WCSDVARR": ("CPDIS", "DP"), "D2IMARR": ("D2IMDIS", "D2IM")}


def axes_of(header: Any, count: int) -> str:
    kinds = [str(_value(header, f"CTYPE{axis}", "")).upper() for axis in range(count, 2, -1)]
    named = (next((a for mark, a in _AXES.items() if re.match(mark, kind)), "Q") for kind in kinds)
    return "".join(named) + "YX"


def calibration_of(header: Any, axes: str) -> dict[str, Any]:
    steps = {
        letter: (_value(header, f"CDELT{axis}", None), str(_value(header, f"CUNIT{axis}", "")))
        for axis, letter in enumerate(reversed(axes), 1)
        if letter != "Q"
    }
    with suppress(Exception):  # A picture is no less readable for coordinates that are not.
        sky = WCS(_without_distortion(header), naxis=2)
        if sky.has_celestial:
            steps |= zip("XY", ((s, "deg") for s in proj_plane_pixel_scales(sky)), strict=True)
    return units.calibration(steps)


def _without_distortion(header: Any) -> Any:
    marks = r"[AB]P?_|CPDIS|CPERR|DP\d|D2IM|AXISCORR"
    return fits.Header([card for card in header.cards if not re.match(marks, card.keyword)])


def _value(header: Any, keyword: str, default: Any) -> Any:
    with suppress(fits.VerifyError):
        return header.get(keyword, default)
    return default


def new_header(picture: Picture, axes: str) -> Any:
    """For a picture from another format: its axes' names and spacing."""
    header = fits.Header()
    for axis, letter in enumerate(reversed(axes), 1):
        if letter in "ZTC":
            header[f"CTYPE{axis}"] = letter
        if letter in picture.spacing:
            header[f"CDELT{axis}"] = picture.spacing[letter]
            header[f"CUNIT{axis}"] = picture.units[letter].encode("ascii", "replace").decode()
    return header


def regridded(parts: Sequence[Picture | Unit]) -> tuple[list[Picture | Unit], list[str]]:
    """`parts` with coordinates that suit each picture's grid, and what could not be made to."""
    result, lost = list(parts), []
    for index, part in enumerate(parts):
        if isinstance(part, Picture) and part.header is not None and part.grid != Grid():
            header = _rescaled(part.header, part.grid)
            _rescale_tables(header, part, result)
            result[index] = replace(part, metadata={Metadata.FITS_HEADER: header})
            if _has_moved(part, header, result):
                lost.append("exact world coordinates (their distortion cannot be rescaled)")
    return result, lost


def _lines(grid: Grid) -> dict[int, tuple[float, float]]:
    """For FITS axes 1 and 2, which count from 1: new pixel = factor × old pixel + shift."""
    pairs = zip((2, 1), grid.factors, grid.first_at, strict=True)
    return {axis: (factor, first + 1 - factor) for axis, factor, first in pairs}


def _rescaled(original: Any, grid: Grid) -> Any:
    header, lines = original.copy(), _lines(grid)

    def change(keyword: str, factor: float, shift: float = 0, default: float | None = None) -> None:
        with suppress(TypeError, ValueError):
            header[keyword] = float(_value(header, keyword, default)) * factor + shift

    for key in {found[1] for keyword in header if (found := _OF_A_SYSTEM.fullmatch(keyword))}:
        cards = [re.fullmatch(rf"(CD|PC)0*(\d+?)(?:_|00)(\d+){key}", k) for k in original]
        matrix = {c[0]: (c[1], int(c[2]), int(c[3])) for c in cards if c}
        scales_pc = _needs_pc(original, matrix, grid)
        has_only_cd = {kind for kind, *_ in matrix.values()} == {"CD"}
        for axis, (factor, shift) in lines.items():
            change(f"CRPIX{axis}{key}", factor, shift, default=0)
            for keyword, (kind, _, column) in matrix.items():
                if column == axis and (kind == "CD" or scales_pc):
                    change(keyword, 1 / factor)
            if not scales_pc:
                change(f"CDELT{axis}{key}", 1 / factor, default=None if has_only_cd else 1)
            elif ("PC", axis, axis) not in matrix.values():
                header[f"PC{axis}_{axis}{key}"] = 1 / factor
    for keyword in original:
        if sip := re.fullmatch(r"([AB])P?_(?:(\d+)_(\d+)|DMAX)", keyword):
            powers = lines[1][0] ** int(sip[2] or 0) * lines[2][0] ** int(sip[3] or 0)
            change(keyword, lines[1 if sip[1] == "A" else 2][0] / powers)
    for axis, (factor, shift) in lines.items():
        # IRAF's physical coordinates.
        if f"LTV{axis}" in header or f"LTM{axis}_{axis}" in header:
            change(f"LTV{axis}", factor, shift, default=0)
            for other in (1, 2):
                change(f"LTM{axis}_{other}", factor, default=1 if other == axis else None)
        # The plate solutions of the Digitized Sky Survey.
        if "PLTRAH" in header:
            change(f"{'XY'[axis - 1]}PIXELSZ", 1 / factor)
            change(f"CNPIX{axis}", factor, (1 - factor) / 2 - shift)
    return header


def _needs_pc(header: Any, matrix: dict[str, tuple[str, int, int]], grid: Grid) -> bool:
    """CDELT scales rows of PC, and pixels are its columns. Mostly the two come to the same."""
    pc = {(i, j): _value(header, k, 0) for k, (kind, i, j) in matrix.items() if kind == "PC"}
    factors = {axis: factor for axis, (factor, _) in _lines(grid).items()}
    mixes = any(value and factors.get(i, 1) != factors.get(j, 1) for (i, j), value in pc.items())
    return mixes or (bool(pc) and "CQDIS1" in header)


def _table_numbers(header: Any) -> list[tuple[str, int, int]]:
    """Each distortion table that a header refers to: its name, its axis and its EXTVER."""
    if "AXISCORR" in header:
        header = {**header, f"D2IMDIS{header['AXISCORR']}": "lookup"}
    return [
        (name, axis, int(header.get(f"{numbering}{axis}.EXTVER", 1)))
        for name, (announcing, numbering) in _TABLES.items()
        for axis in (1, 2)
        if str(header.get(f"{announcing}{axis}")).lower() == "lookup"
    ]


def _rescale_tables(header: Any, picture: Picture, parts: list[Picture | Unit]) -> None:
    """Change the tables in `parts`. One that an unchanged image also uses is copied instead."""
    lines = _lines(picture.grid)
    in_use = {
        (name, number)
        for part in parts
        if isinstance(part, Unit)
        for name, _, number in _table_numbers(part.header)
    }
    for name, axis, number in _table_numbers(header):
        tables = {
            unit.header.get("EXTVER", 1): index
            for index, unit in enumerate(picture.parts)
            if unit.header.get("EXTNAME") == name
        }
        if number not in tables:
            continue
        with picture.parts[tables[number]].opened() as old:
            table = fits.ImageHDU(old.data * np.float32(lines[axis][0]), old.header)
        for along, (factor, shift) in lines.items():
            if along <= table.data.ndim:
                cards = table.header
                cards[f"CRVAL{along}"] = cards.get(f"CRVAL{along}", 0) * factor + shift
                cards[f"CDELT{along}"] = cards.get(f"CDELT{along}", 1) * factor
        place = tables[number]
        if (name, number) in in_use and "AXISCORR" not in header:
            place = len(parts)
            table.header["EXTVER"] = header[f"{_TABLES[name][1]}{axis}.EXTVER"] = place + 1
        parts[place : place + 1] = [Unit(table.header, encoded(table, is_first=False))]


def _has_moved(picture: Picture, header: Any, parts: Sequence[Picture | Unit]) -> bool:
    """Whether astropy puts some point a twentieth of a pixel from where it was on the sky."""
    factors, first_at = np.array(picture.grid.factors[::-1]), picture.grid.first_at[::-1]
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.4, 0.6]]) * picture.sides[::-1] / factors
    try:
        old, new = _system(picture.header, picture.parts), _system(header, parts)
        before, beside = old.all_pix2world(corners, 0), old.all_pix2world(corners + 0.05, 0)
        after = new.all_pix2world(corners * factors + first_at, 0)
    except Exception:  # Coordinates that astropy cannot read, it cannot check.
        return False
    has_coordinates = any(map(_OF_A_SYSTEM.fullmatch, header)) or "PLTRAH" in header
    error, allowed = (np.linalg.norm(points - before, axis=1) for points in (after, beside))
    return has_coordinates and bool((error > allowed).any())


def _system(header: Any, parts: Sequence[Picture | Unit]) -> Any:
    tables = (p.content for p in parts if isinstance(p, Unit) and p.name.split(",")[0] in _TABLES)
    content = fits.PrimaryHDU().header.tostring().encode() + b"".join(tables)
    # Given SIP cards that CTYPE does not announce, astropy prints a page of advice.
    has_distortion = _table_numbers(header) or "SIP" in str(header.get("CTYPE1"))
    with fits.open(io.BytesIO(content)) as opened:
        return WCS(header if has_distortion else _without_distortion(header), opened, naxis=2)
