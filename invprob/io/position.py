"""Where a photograph was taken, as its EXIF and XMP tell it."""

import re
from dataclasses import replace

from PIL.ExifTags import IFD

from invprob.io import exif
from invprob.io.formats import Metadata
from invprob.io.picture import Picture

_NAME = rb"[\w-]+:(?i:GPS\w*|Latitude|Longt?itude)"
_IN_XMP = re.compile(rb"""<(%b)\b.*?</\1>|\s%b\s*=\s*(["']).*?\2""" % (_NAME, _NAME), re.DOTALL)
# Programs keep copies of EXIF or XMP in these, some of them encoded.
_COPIES = Metadata.JPEG_SEGMENTS, Metadata.PNG_TEXT


def has_position(picture: Picture) -> bool:
    block, xmp = (picture.metadata.get(kind, b"") for kind in (Metadata.EXIF, Metadata.XMP))
    return exif.without(block, IFD.GPSInfo) != block or bool(_IN_XMP.search(xmp))


def without_position(picture: Picture) -> Picture:
    if not has_position(picture):
        return picture
    metadata = {kind: value for kind, value in picture.metadata.items() if kind not in _COPIES}
    if Metadata.EXIF in metadata:
        metadata[Metadata.EXIF] = exif.without(metadata[Metadata.EXIF], IFD.GPSInfo)
    if Metadata.XMP in metadata:
        metadata[Metadata.XMP] = _IN_XMP.sub(b"", metadata[Metadata.XMP])
    lost = tuple(str(kind) for kind in _COPIES if picture.metadata.get(kind))
    parts = tuple(without_position(p) if isinstance(p, Picture) else p for p in picture.parts)
    return replace(picture, metadata=metadata, parts=parts, left_behind=picture.left_behind + lost)
