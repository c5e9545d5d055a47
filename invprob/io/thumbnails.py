"""Removing the copies of a picture that lie in its metadata, and would show it as it was.

They are thumbnails, makers' previews, depth maps, and the original behind a phone's effect. The
layouts are those of EXIF 2.32, of Adobe's XMP Specification (part 3) and of Photoshop's resources.
"""

import hashlib
import re
import struct
from collections.abc import Iterator
from dataclasses import replace

from invprob.io import exif
from invprob.io.formats import Metadata
from invprob.io.picture import Picture

EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/\0"
_PHOTOSHOP = b"Photoshop 3.0\0"
_SEGMENT_BYTES = 65000
_PHOTOSHOP_THUMBNAILS = (1033, 1036)
# Minolta and Sony overwrite the first byte of their previews.
_JPEG_START = re.compile(rb".\xd8\xff[\xc0\xc4\xdb\xe0-\xef\xfe]", re.DOTALL)
# In base 64, how JPEG, PNG, GIF, WebP, TIFF and HEIC begin.
_ENCODED = rb"(?:/9j/|iVBORw0K|R0lGOD|UklGR|SUkq|TU0AK|AAAA[\w+/]{2}Z0eX)(?:[\w+/=\s]|&#\w+;){40,}"
_IN_XMP = re.compile(
    rb"""<(\w+:Thumbnails)>.*?</\1>|\s[\w:]+=(["'])%b\2|(?<=[>,])\s*%b""" % (_ENCODED, _ENCODED),
    re.DOTALL,
)


def without_thumbnails(picture: Picture) -> Picture:
    """The picture with no other picture in its EXIF, XMP or JPEG segments."""
    metadata, lost = dict(picture.metadata), picture.left_behind
    if Metadata.EXIF in metadata:
        metadata[Metadata.EXIF] = blanked(exif.without_thumbnail(metadata[Metadata.EXIF]))
    if Metadata.XMP in metadata:
        metadata[Metadata.XMP] = from_text(metadata[Metadata.XMP])
    segments: list[tuple[int, bytes]] = []
    for number, contents in metadata.get(Metadata.JPEG_SEGMENTS, {}).items():
        if number == 1:
            # Each piece follows the packet's MD5, its length and the piece's own offset.
            pieces = sorted(content[len(EXTENDED_XMP) + 36 :] for content in contents)
            packet = from_text(whole := b"".join(piece[4:] for piece in pieces))
            lost += ("second picture or depth map",) * (packet != whole)
            digest = hashlib.md5(packet, usedforsecurity=False).hexdigest().upper().encode()
            if Metadata.XMP in metadata:
                old = contents[0][len(EXTENDED_XMP) :][:32]
                metadata[Metadata.XMP] = metadata[Metadata.XMP].replace(old, digest)
            for at, piece in _split(packet):
                place = struct.pack(">II", len(packet), at)
                segments.append((1, EXTENDED_XMP + digest + place + piece))
        elif number == 13 and contents[0].startswith(_PHOTOSHOP):
            kept = from_resources(b"".join(each.removeprefix(_PHOTOSHOP) for each in contents))
            segments += [(13, _PHOTOSHOP + piece) for _, piece in _split(kept)]
        elif len(whole := b"".join(contents)) > _SEGMENT_BYTES or blanked(whole) != whole:
            # Only pixels, such as a thermal camera's, take so much room in a maker's own segments.
            lost += (f"preview or raw data in APP{number}",)
        else:
            segments += [(number, content) for content in contents]
    if Metadata.JPEG_SEGMENTS in metadata:
        metadata[Metadata.JPEG_SEGMENTS] = b"".join(
            struct.pack(">BBH", 0xFF, 0xE0 + number, len(content) + 2) + content
            for number, content in segments
        )
    return replace(picture, metadata=metadata, left_behind=lost)


def blanked(content: bytes) -> bytes:
    """With zeros in place of each JPEG within it, so that no offset changes."""
    result = bytearray(content)
    for start in _JPEG_START.finditer(content):
        at = start.start() + 2
        # A segment may hold a thumbnail's own end, so they are stepped over up to the scan.
        while (marker := content[at : at + 2]) > b"\xff" and marker != b"\xff\xda":
            at += 2 + int.from_bytes(content[at + 2 : at + 4])
        if marker == b"\xff\xda":
            end = content.find(b"\xff\xd9", at) + 2
            span = slice(start.start(), end if end > at else len(content))
            result[span] = bytes(span.stop - span.start)
    return bytes(result)


def from_text(text: bytes) -> bytes:
    """XMP or other text, without its pictures in base 64."""
    return _IN_XMP.sub(b"", text)


def from_resources(content: bytes) -> bytes:
    """Photoshop's resources without its thumbnail, or those in its copies of EXIF and XMP."""
    kept, at = b"", 0
    while at + 12 <= len(content):
        start = at + 12 + content[at + 6] // 2 * 2
        end = start + int.from_bytes(content[start - 4 : start])
        if int.from_bytes(content[at + 4 : at + 6]) not in _PHOTOSHOP_THUMBNAILS:
            value = blanked(from_text(content[start:end]))
            kept += content[at : start - 4] + len(value).to_bytes(4) + value + bytes(len(value) % 2)
        at = end + (end - start) % 2
    return kept


def _split(content: bytes) -> Iterator[tuple[int, bytes]]:
    return (
        (at, content[at : at + _SEGMENT_BYTES]) for at in range(0, len(content), _SEGMENT_BYTES)
    )
