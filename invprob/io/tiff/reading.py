"""Reading a TIFF's series as pictures."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.parsers.expat import ExpatError

import tifffile

from invprob.io import exif, units
from invprob.io.checks import Wanted, damaged
from invprob.io.formats import Metadata
from invprob.io.picture import Picture
from invprob.io.tiff import imagej, ome, tags
from invprob.io.tiff.samples import Samples, decoded
from invprob.io.tiff.series import PLAIN, Series, check_size, check_whole, find_series
from invprob.support.errors import InputError

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_CARRIED_KINDS = (*PLAIN, "shaped", "imagej", "ome")


@dataclass(frozen=True)
class Layout:
    """How a series was stored.

    `pages` has the tags of each page, or of the first only. `shaped` is tifffile's own JSON, for a
    file that had it. `samples` is None where the colours were converted. `member` is for one
    file of an OME set.
    """

    byteorder: Any = "<"
    is_big: bool = False
    samples: Samples | None = None
    pages: tuple[list[tags.Tag], ...] = ([],)
    shaped: dict[str, Any] | None = None
    resolution: tuple[float, float] | None = None
    resolution_unit: int | None = None
    tile: tuple[int, int] | None = None
    levels: tuple[tuple[int, int], ...] = ()
    member: ome.Member | None = None


def read(path: Path, wanted: Wanted) -> list[Picture]:
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise damaged("it has no pages")
        document = _ome_document(file)
    is_whole_ome = document is not None and not ome.is_one_of_a_set(document)
    if is_whole_ome:
        ome.check_size(document, wanted)
    # Left to itself, tifffile would gather the planes of a set from the neighbouring files.
    flags: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False}
    flags |= {} if is_whole_ome else {"is_ome": False}
    with tifffile.TiffFile(path, **flags) as file:
        if file.is_imagej and not file.is_ome:
            imagej.check_size(file, wanted)
        found, others = find_series(file)
        if not found:
            raise InputError("holds no pixels")
        check_size(found, wanted)
        pages = [page for series in found for page in series.full.pages]
        check_whole(file, filter(None, pages))
        if file.is_imagej and document is None:
            imagej.check_whole(file)
        if None in pages:
            warnings.warn(f"{path}: lacks {pages.count(None)} planes; they are black", stacklevel=2)
        described = ome.images(document) if document is not None else []
        is_ome = found[0].full.kind == "ome" and len(described) == len(found)
        if is_whole_ome and not is_ome:
            others.append("OME metadata (it does not match the file's pages)")
        described = described if is_ome else [described[0] if described else None] * len(found)
        pictures = [
            _picture(file, series, pixels, is_ome)
            for series, pixels in zip(found, described, strict=True)
        ]
        if document is not None and not is_whole_ome:
            member = ome.Member(path.name, file.pages.first.description)
            pictures = [replace(p, layout=replace(p.layout, member=member)) for p in pictures]
    pictures = [replace(p, left_behind=(*p.left_behind, *others)) for p in pictures]
    full = [index for index, series in enumerate(found) if not series.full.keyframe.is_reduced]
    return wanted.among(pictures, full)


def _ome_document(file: Any) -> Any:
    try:
        return ome.parsed(file.ome_metadata) if file.is_ome else None
    except ExpatError:
        return None


def _picture(file: Any, series: Series, ome_pixels: Any, is_ome: bool) -> Picture:
    page, kind = series.full.keyframe, series.full.kind
    is_imagej = kind == "imagej"
    picture, stored = decoded(series.full, is_measurement=is_imagej or is_ome)
    structure = {page.shaped_description, page.imagej_description}
    structure |= {page.description} if page.is_ome else set()
    carried = _carried_tags(series.full, structure)
    metadata, lost = tags.shared_metadata(page, frozenset(structure)), list(picture.left_behind)
    if kind not in _CARRIED_KINDS:
        # A maker's own tags point into the file, and would make the result pass for the original.
        carried = [[tag for tag in carried[0] if tag.code in exif.TEXT_TAGS]]
        lost.append(f"{kind.upper()} metadata")
    lost += ["Photoshop layers"] * (tags.PHOTOSHOP_LAYERS in page.tags)
    if stored is None and page.photometric != tifffile.PHOTOMETRIC.PALETTE and picture.left_behind:
        metadata.pop(Metadata.PROFILE, None)
    if is_ome and stored:
        metadata[Metadata.OME] = file.ome_metadata
    elif is_imagej and (stored or not picture.stack_shape):
        metadata[Metadata.IMAGEJ] = imagej.settings_of(page)
    conventions = {Metadata.OME: is_ome, Metadata.IMAGEJ: page.is_imagej}
    lost += [name for name, is_there in conventions.items() if is_there and name not in metadata]
    # Programs that measure ignore the orientation, and their coordinates are the stored ones.
    is_turned = not (is_ome or is_imagej or page.is_geotiff)
    orientation = page.tags.valueof(tags.ORIENTATION, 1) if is_turned else 1
    if is_turned:
        carried = [[tag for tag in one if tag.code != tags.ORIENTATION] for one in carried]
    shaped = _shaped(page, series.full) if kind not in (*PLAIN, "imagej", "ome") else None
    is_shared = {*exif.TEXT_TAGS, tags.ORIENTATION}
    own = {tag.code for one in carried for tag in one} - is_shared
    if own := own | (set(shaped or ()) - {"axes"}):
        metadata[Metadata.TIFF_TAGS] = sorted(map(str, own))
    resolution = page.resolution if min(page.resolution) > 0 and 282 in page.tags else None
    layout = Layout(
        file.byteorder,
        file.is_bigtiff,
        stored,
        tuple(carried),
        shaped,
        resolution and resolution[:: -1 if orientation in range(5, 9) else 1],
        int(page.resolutionunit) if page.resolutionunit in range(1, 6) else None,
        (page.tilelength, page.tilewidth) if page.is_tiled else None,
        tuple((w, h) if orientation in range(5, 9) else (h, w) for h, w in series.levels),
    )
    steps = {a: s for a, s in _steps(file, page, ome_pixels).items() if a in picture.axes}
    picture = replace(
        picture,
        name=series.full.name,
        optics=() if ome_pixels is None else ome.optics_of(ome_pixels),
        metadata=metadata,
        layout=layout,
        left_behind=tuple(lost),
        **units.calibration(steps),
    )
    return exif.upright(picture, orientation) if is_turned else picture


def _carried_tags(series: Any, structure: set[str]) -> list[list[tags.Tag]]:
    """For each page; or for the first only, if the pages are written in one go."""
    first = tags.carried(series.keyframe, structure)
    if series.is_truncated or series.kind == "imagej" or None in (pages := list(series.pages)):
        return [first]
    last = tags.carried(pages[-1].aspage(), structure)
    if series.kind in PLAIN or (series.kind == "ome" and last):
        return [tags.carried(page.aspage(), structure) for page in pages]
    return [[tags.Tag(*tag[:4], is_only_on_first_page=tag not in last) for tag in first]]


def _shaped(page: Any, series: Any) -> dict[str, Any]:
    """The JSON to write again: all that the file had but its shape, or else just the axes."""
    if series.kind != "shaped":
        return {"axes": series.axes}
    found = tifffile.tifffile.shaped_description_metadata(page.shaped_description)
    return {key: value for key, value in found.items() if key not in ("shape", "truncated")}


def _steps(file: Any, page: Any, ome_pixels: Any) -> dict[str, tuple[Any, str]]:
    """Each convention overrides the more general one before it."""
    steps = {}
    if "XResolution" in page.tags:
        steps = units.per_unit(page.resolution, _RESOLUTION_UNITS.get(page.resolutionunit, ""))
    if file.is_imagej:
        steps |= imagej.steps_of(file.imagej_metadata, page)
    if file.is_lsm:
        steps |= {axis: (file.lsm_metadata.get(f"VoxelSize{axis}"), "m") for axis in "XYZ"}
    return steps | (ome.steps_of(ome_pixels) if ome_pixels is not None else {})
