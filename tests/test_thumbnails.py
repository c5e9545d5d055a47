"""No result holds a copy of the old pixels, and the metadata around each copy survive."""

import base64
import hashlib
import io
import re
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, IptcImagePlugin, PngImagePlugin

import invprob as ip
from tests.support import photo

pytestmark = pytest.mark.filterwarnings("ignore:.*spacing")
PICTURE = Image.fromarray(photo(32, colour=True))
EXTENSION = b"http://ns.adobe.com/xmp/extension/\0"


def encoded(kind="JPEG", side=24):
    Image.fromarray(photo(side, colour=True)).save(file := io.BytesIO(), kind, quality=100)
    return file.getvalue()


SMALL, STRIP = encoded(), photo(8, colour=True).tobytes()


def directory(entries, then):
    rows = b"".join(struct.pack("<HHII", *entry) for entry in entries)
    return struct.pack("<H", len(entries)) + rows + struct.pack("<I", then)


def exif_with(thumbnail, codes, orientation=1):
    """An artist, a maker's note that holds a preview, and the thumbnail."""
    note = b"MAKER\0" + b"\2" + SMALL[1:] + b"lens 50mm"
    first = [(274, 3, 1, orientation), (315, 2, 4, int.from_bytes(b"Ann\0", "little"))]
    first = directory([*first, (34665, 4, 1, 50)], 68)
    inner = directory([(37500, 7, len(note), 98)], 0)
    second = directory([(codes[0], 4, 1, 98 + len(note)), (codes[1], 4, 1, len(thumbnail))], 0)
    return b"Exif\0\0II*\0\x08\0\0\0" + first + inner + second + note + thumbnail


def resource(code, value):
    return b"8BIM" + struct.pack(">HHI", code, 0, len(value)) + value + bytes(len(value) % 2)


RESOURCES = resource(1036, bytes(28) + SMALL) + resource(1028, b"\x1c\x02\x78\0\x07caption")
XMP = (
    b"<x:xmpmeta><dc:title>Kept</dc:title><xmp:Thumbnails><xmpGImg:image>%b</xmpGImg:image>"
    b"</xmp:Thumbnails></x:xmpmeta>" % base64.encodebytes(SMALL).replace(b"\n", b"&#xA;")
)


def segment(number, content):
    return struct.pack(">BBH", 0xFF, 0xE0 + number, len(content) + 2) + content


def rewritten(tmp_path, source, target, **metadata):
    if metadata:
        PICTURE.save(tmp_path / source, **metadata)
    picture = ip.read(tmp_path / source)
    ip.write(tmp_path / target, picture.data // 2, like=picture)
    return (tmp_path / target).read_bytes()


@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.tif", "b.webp", "b.avif", "b.heic"])
@pytest.mark.parametrize(("thumbnail", "codes"), [(SMALL, (513, 514)), (STRIP, (273, 279))])
@pytest.mark.parametrize("orientation", [1, 6])
def test_exif_and_xmp_lose_only_their_pictures(tmp_path, target, thumbnail, codes, orientation):
    exif = exif_with(thumbnail, codes, orientation)
    result = rewritten(tmp_path, "a.jpg", target, exif=exif, xmp=XMP)
    for copy in (SMALL[-80:], STRIP, base64.b64encode(SMALL)[:60]):
        assert copy not in result
    for kept in (b"Ann\0", b"MAKER\0", b"lens 50mm", b"<dc:title>Kept</dc:title></x:xmpmeta>"):
        assert kept in result


def test_photoshop_keeps_its_caption(tmp_path):
    halves = RESOURCES[:300], RESOURCES[300:]
    extra = b"".join(segment(13, b"Photoshop 3.0\0" + half) for half in halves)
    assert SMALL[-80:] not in rewritten(tmp_path, "a.jpg", "b.jpg", extra=extra)
    assert IptcImagePlugin.getiptcinfo(Image.open(tmp_path / "b.jpg")) == {(2, 120): b"caption"}
    tags = [(34377, 1, len(RESOURCES), RESOURCES, True)]
    tifffile.imwrite(tmp_path / "a.tif", np.array(PICTURE), extratags=tags)
    assert SMALL[-80:] not in rewritten(tmp_path, "a.tif", "b.tif")
    assert set(Image.open(tmp_path / "b.tif").get_photoshop_blocks()) == {1028}


def test_extended_xmp_loses_its_depth_map_and_stays_valid(tmp_path):
    pictures = [base64.b64encode(encoded(kind, 170)) for kind in ("JPEG", "PNG")]
    packet = b'<rdf:Description GImage:Data="%b" GDepth:Data="%b" a:b="c"/>' % tuple(pictures)
    digest = hashlib.md5(packet).hexdigest().upper().encode()
    extra = b"".join(
        segment(1, EXTENSION + digest + struct.pack(">II", len(packet), at) + packet[at:][:60000])
        for at in reversed(range(0, len(packet), 60000))
    )
    xmp = b'<rdf:Description xmpNote:HasExtendedXMP="%b"/>' % digest
    with pytest.warns(UserWarning, match="second picture or depth map"):
        rewritten(tmp_path, "a.jpg", "b.jpg", extra=extra, xmp=xmp)
    result, left = Image.open(tmp_path / "b.jpg"), b'<rdf:Description a:b="c"/>'
    digest = hashlib.md5(left).hexdigest().upper().encode()
    found = [content for _, content in result.applist if content.startswith(EXTENSION)]
    assert found == [EXTENSION + digest + struct.pack(">II", len(left), 0) + left]
    assert digest in result.info["xmp"]


def test_a_makers_segment_is_kept_unless_it_holds_pixels(tmp_path):
    extra = segment(4, SMALL) + segment(5, b"settings") + 2 * segment(3, bytes(range(250)) * 200)
    with pytest.warns(UserWarning, match="APP4.*APP3"):
        rewritten(tmp_path, "a.jpg", "b.jpg", extra=extra)
    assert Image.open(tmp_path / "b.jpg").applist[1:] == [("APP5", b"settings")]


def test_png_text_loses_its_pictures(tmp_path):
    info, exif = PngImagePlugin.PngInfo(), exif_with(SMALL, (513, 514))
    for kind, value in (("8bim", RESOURCES), ("APP1", exif)):
        info.add_text(f"Raw profile type {kind}", f"\n{kind}\n{len(value)}\n{value.hex()}\n", True)
    info.add_itxt(
        "source", f'é <a href="data:image/jpeg;base64,{base64.b64encode(SMALL).decode()}">'
    )
    rewritten(tmp_path, "a.png", "b.png", pnginfo=info)
    text = Image.open(tmp_path / "b.png").text
    assert text["source"] == 'é <a href="data:image/jpeg;base64,">'
    for kind, kept in (("8bim", b"caption"), ("APP1", b"lens 50mm")):
        value = bytes.fromhex("".join(text[f"Raw profile type {kind}"].split("\n")[3:]))
        assert kept in value
        assert SMALL[-80:] not in value


def test_inpaint_leaves_no_thumbnail(cli):
    PICTURE.save("a.jpg", exif=exif_with(SMALL, (513, 514)))
    Image.fromarray(np.eye(32) == 0).save("mask.png")
    cli("inpaint a.jpg --mask mask.png --prior tv -o b.jpg")
    assert len(re.findall(b"\xd8\xff", Path("b.jpg").read_bytes())) == 1
