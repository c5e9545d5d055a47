"""Files that are damaged, unsupported or too large are told apart, and refused early."""

import gzip
import io
import logging
import struct
import sys
import time
import warnings
import zlib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pillow_heif
import psutil
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, ImageFile, PngImagePlugin

import invprob as ip
from tests.support import photo
from tests.test_file_kinds import dng, png

RGB = photo(64, colour=True)
STACK = np.stack([RGB[..., 0]] * 6)
SOUND = {
    **dict.fromkeys(
        ("a.png", "a.jpg", "a.bmp", "a.webp", "a.gif", "a.avif", "a.ppm", "a.tif"),
        Image.fromarray(RGB).save,
    ),
    "a.heic": lambda p: pillow_heif.encode("RGB", (64, 64), RGB.tobytes(), p),
    "a.dng": lambda p: dng(p, RGB / 255),
    "a.npy": lambda p: np.save(p, RGB),
    "a.fits": lambda p: fits.writeto(p, STACK),
    "a.fits.gz": lambda p: fits.writeto(p, np.random.default_rng(0).random((40, 40))),
    "a.fits.fz": lambda p: fits.CompImageHDU(STACK).writeto(p),
    "pages.tif": lambda p: tifffile.imwrite(p, STACK, compression="zlib", metadata=None),
    "imagej.tif": lambda p: tifffile.imwrite(p, STACK, imagej=True, truncate=True),
    "shaped.tif": lambda p: tifffile.imwrite(p, STACK, truncate=True),
    "a.ome.tif": lambda p: tifffile.imwrite(p, STACK),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(cli):
    pass


def sound(name):
    SOUND[name](name)
    return Path(name).read_bytes()


@pytest.mark.parametrize("name", SOUND)
def test_truncated_files(name):
    whole = sound(name)
    for share in (0.3, 0.7):
        Path(name).write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(ip.InputError, match=f"{name}: is truncated"):
            ip.read(name)


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("a.jp2", Image.fromarray(RGB).save, "JPEG2000"),
        ("a.tga", Image.fromarray(RGB).save, "TGA"),
        ("a.pdf", Image.fromarray(RGB).save, "PDF"),
        ("a.npz", lambda p: np.savez(p, RGB), "archive"),
        ("b.npy", lambda p: np.save(p, {"image": RGB}), "Python objects"),
        ("b.tif", lambda p: tifffile.imwrite(p, RGB[..., 0] * 1j), "complex"),
        ("c.tif", lambda p: tifffile.imwrite(p, RGB * 1.0, photometric="icclab"), "ICCLAB"),
        ("b.fits", lambda p: fits.BinTableHDU(np.zeros(2, "f4,f4")).writeto(p), "only tables"),
        ("a.nef", lambda p: tifffile.imwrite(p, RGB), "LibRaw supports"),
        (
            "b.jpg",
            lambda p: Path(p).write_bytes(
                sound("a.jpg").replace(b"\xc0\0\x11\x08", b"\xc1\0\x11\x0c")
            ),
            "12-bit",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_sound_files_are_not_called_damaged(name, save, cause):
    save(name)
    with pytest.raises(ip.InputError, match=cause) as refusal:
        ip.read(name)
    assert "damaged" not in str(refusal.value)
    assert "truncated" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [
        ("a.heic", "pillow_heif", "heic"),
        ("a.dng", "rawpy", "raw"),
        ("a.fits", "astropy.io.fits", "fits"),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, name, module, extra):
    sound(name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ip.InputError, match=rf"{name}: .* pip install 'invprob\[{extra}\]'"):
        ip.read(name)


def replaced(name, old, new):
    content = sound(name)
    assert old in content
    return content.replace(old, new)


def with_tags(name, **values):
    sound(name)
    with tifffile.TiffFile(name, mode="r+") as file:
        page = file.pages[0].pages[0] if file.pages[0].subifds else file.pages[0]
        for tag, value in values.items():
            old = page.tags[tag].value
            page.tags[tag].overwrite(old.replace(*value) if isinstance(old, str) else value)
    return Path(name).read_bytes()


def huge_header():
    cards = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 60000, "NAXIS2": 60000}
    return fits.Header(cards).tostring().encode()


def huge_npy():
    header = {"descr": "u1", "fortran_order": False, "shape": (60000, 60000)}
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue()


SMALL_SIDES, HUGE_SIDES = struct.pack(">II", 64, 64), struct.pack(">II", 60000, 60000)
OVERSIZED = {
    "png": lambda: png((60000, 60000, 8, 0), (b"IDAT", zlib.compress(bytes(10**6)))),
    "jpeg": lambda: replaced("a.jpg", b"\x08\0@\0@", b"\x08\xea\x60\xea\x60"),
    "bmp": lambda: replaced("a.bmp", struct.pack("<II", 64, 64), struct.pack("<II", 60000, 60000)),
    "gif": lambda: replaced("a.gif", b"a@\0@\0", b"a\x60\xea\x60\xea"),
    "gif frame": lambda: replaced("a.gif", b",\0\0\0\0@\0@\0", b",\0\0\0\0\x60\xea\x60\xea"),
    "webp": lambda: replaced("a.webp", b"\x9d\1*@\0@\0", b"\x9d\1*\xff\x3f\xff\x3f"),
    "avif": lambda: replaced("a.avif", SMALL_SIDES, HUGE_SIDES),
    "heic": lambda: replaced("a.heic", SMALL_SIDES, HUGE_SIDES),
    "pnm": lambda: b"P5 60000 60000 255\n",
    "pfm": lambda: b"Pf 60000 60000 -1\n",
    "npy": huge_npy,
    "dng": lambda: with_tags("a.dng", ImageWidth=60000, ImageLength=60000),
    "tiff": lambda: with_tags("a.tif", ImageWidth=60000, ImageLength=60000),
    "shaped": lambda: with_tags("shaped.tif", ImageDescription=("[6,", "[600000000,")),
    "imagej": lambda: with_tags("imagej.tif", ImageDescription=("=6", "=600000000")),
    "ome": lambda: with_tags("a.ome.tif", ImageDescription=('"6"', '"600000000"')),
    "fits": huge_header,
    "fits.gz": lambda: gzip.compress(huge_header()) + gzip.compress(bytes(10**7)) * 360,
    "fits.fz": lambda: replaced(
        "a.fits.fz", b"ZNAXIS3 =" + b"6".rjust(21), b"ZNAXIS3 =" + b"600000000".rjust(21)
    ),
}


@contextmanager
def memory_cap(spare):
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + spare, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@pytest.mark.parametrize("kind", OVERSIZED)
def test_an_oversized_file_is_refused_from_its_header(kind):
    Path("huge").write_bytes(OVERSIZED[kind]())
    start = time.process_time()
    with memory_cap(2**28), pytest.raises(ip.InputError, match=r"beyond the limit|than is free"):
        ip.read("huge")
    assert time.process_time() - start < 2


def test_reading_changes_no_global_state(monkeypatch):
    def state():
        settings = (Image.MAX_IMAGE_PIXELS, ImageFile.LOAD_TRUNCATED_IMAGES, "HEIF" in Image.OPEN)
        log = logging.getLogger("tifffile")
        return settings, PngImagePlugin.MAX_TEXT_CHUNK, list(warnings.filters), log.level

    class Watched(type(Image)):
        def __setattr__(self, name, value):
            raise AssertionError(f"Image.{name} was set")

    for name in SOUND:
        sound(name)
        ip.read(name)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 3000)
    before = state()
    Image.__class__ = Watched
    try:
        assert all(ip.read(name).data.size for name in SOUND)
    finally:
        type(sys).__setattr__(Image, "__class__", type(sys))
    assert state() == before
