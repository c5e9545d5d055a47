"""Which pages of a TIFF make up its pictures, and whether they are all there."""

import math
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tifffile
from tifffile import PHOTOMETRIC

from invprob.io.checks import Wanted, check_memory, truncated

# tifffile's kinds of series that are just pages, with no convention that binds them together.
PLAIN = ("generic", "uniform")
_SENSOR_DATA = (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW)
# Orientation, resolution, palette and profile: pages that differ in these are not one stack.
_OF_A_PICTURE = (274, 282, 283, 296, 320, 34675)


@dataclass(frozen=True)
class Series:
    """tifffile's series, and the (height, width) of each smaller level of its pyramid."""

    full: Any
    levels: tuple[tuple[int, int], ...] = ()


def all_pages(file: Any) -> Iterator[Any]:
    """The first pages, and those in their SubIFDs."""
    for _, page in zip(range(8), file.pages, strict=False):
        yield (page := page.aspage())
        # A picture is no less readable for a SubIFD that is not.
        with suppress(tifffile.TiffFileError, IndexError, struct.error):
            yield from (child.aspage() for child in page.pages or ())


def holds_sensor_data(path: Path) -> bool:
    """Whether this is a raw file in TIFF's clothes."""
    with tifffile.TiffFile(path) as file:
        pages = list(all_pages(file))
        is_only_preview = all(page.is_reduced for page in pages) and any(
            "Make" in page.tags and "ExifTag" in page.tags for page in pages
        )
        return is_only_preview or any(p.is_dng or p.photometric in _SENSOR_DATA for p in pages)


def find_series(file: Any) -> tuple[list[Series], list[str]]:
    """The pictures in the order of their pages, and the names of what else the file holds."""
    found: list[Series] = []
    for series in file.series:
        # tifffile takes any page of half the size for a level, though it may be another picture.
        smaller = series.levels[1:]
        levels = [s for s in smaller if series.kind not in PLAIN or s.keyframe.is_reduced]
        sides = tuple((s.keyframe.imagelength, s.keyframe.imagewidth) for s in levels)
        found.append(Series(series, sides))
        found += [Series(s) for s in smaller if not any(s is level for level in levels)]
    found = [series for series in found if series.full.size and series.full.shape]
    if found and found[0].full.kind == "ome":
        return found, []
    masks = [s for s in found if s.full.keyframe.is_mask]
    previews = [s for s in found if s.full.keyframe.is_reduced and s not in masks]
    pictures = [s for s in found if s not in masks and s not in previews]
    if not pictures:
        pictures, previews = previews, []
    others = [f"{s.full.name.lower() or 'preview'} picture" for s in previews]
    if pictures and pictures[0].full.kind in PLAIN:
        pictures = _in_page_order(pictures)
    return pictures, others + ["transparency mask"] * bool(masks)


def _in_page_order(pictures: list[Series]) -> list[Series]:
    """tifffile groups pages by their shape, wherever they lie and whatever their palettes."""
    groups = [[page.aspage() for page in series.full.pages] for series in pictures]
    places = [page.treeindex for pages in groups for page in pages]
    if places == sorted(places) and all(map(_are_alike, groups)):
        return pictures
    singles = [
        Series(tifffile.TiffPageSeries([page], kind="generic"), series.levels)
        for series, pages in zip(pictures, groups, strict=True)
        for page in pages
    ]
    return sorted(singles, key=lambda series: series.full.keyframe.treeindex)


def _are_alike(pages: list[Any]) -> bool:
    def facts(page: Any) -> list[Any]:
        values = (page.tags.valueof(code) for code in _OF_A_PICTURE)
        return [page.hash, *(v.tobytes() if hasattr(v, "tobytes") else v for v in values)]

    first = facts(pages[0])
    return all(facts(page) == first for page in pages[1:])


def check_size(pictures: list[Series], wanted: Wanted) -> None:
    total = 0
    for series in pictures:
        page = series.full.keyframe
        plane = (page.imagelength, page.imagewidth, page.samplesperpixel)
        count = math.prod(series.full.shape) // max(math.prod(plane), 1)
        wanted.check_size(max(count, 1), *plane)
        # A decoder makes room for a whole tile, however little of it lies inside the picture.
        if page.is_tiled:
            Wanted().check_size(page.tiledepth, page.tilelength, page.tilewidth, plane[2])
        total += math.prod(series.full.shape) * series.full.dtype.itemsize
    check_memory(2 * total, f"has {len(pictures)} pictures")


def check_whole(file: Any, pages: Iterable[Any]) -> None:
    """tifffile only logs that a file ends early, and returns the pages that it has."""
    size = file.filehandle.size
    for page in pages:
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        # Some writers overstate the bytes of uncompressed strips.
        is_plain = page.keyframe.is_contiguous and len(page.dataoffsets) == 1
        needed = page.dataoffsets[0] + page.keyframe.nbytes if is_plain else math.inf
        if min(max(ends, default=0), needed) > size:
            raise truncated()
    file.filehandle.seek(file.pages.next_page_offset)
    link = file.filehandle.read(file.tiff.offsetsize)
    if len(link) == file.tiff.offsetsize and struct.unpack(file.tiff.offsetformat, link)[0] >= size:
        raise truncated()
