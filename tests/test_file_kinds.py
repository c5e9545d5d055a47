"""What cameras, phones, microscopes and telescopes write, through the commands."""

import io
import struct
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import ExifTags, Image, ImageCms, ImageSequence, IptcImagePlugin, PngImagePlugin

import invprob as ip
from invprob.cli.restoring import restore_files
from invprob.cli.tasks import FileTask
from tests.support import photo, psnr

GREY, RGB = photo(32)[:24], photo(32, colour=True)[:24]
QUICK = "--prior tv --noise 2/255 --beta 20/255^2 --iterations 3"
BLUR = f"--kernel disk:1 {QUICK}"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(cli):
    pass


def restored(values):
    settings = {"prior": "tv", "noise": 2 / 255, "beta": 20 / 255**2, "iterations": 3}
    return ip.deblur(values, ip.kernels.disk(1), **settings).x


def png(header, *chunks):
    stream = io.BytesIO()
    for chunk in ((b"IHDR", struct.pack(">IIBB3x", *header)), *chunks, (b"IEND", b"")):
        PngImagePlugin.putchunk(stream, *chunk)
    return b"\x89PNG\r\n\x1a\n" + stream.getvalue()


def dng(path, light, orientation=1):
    """A 12-bit RGGB sensor with sRGB's primaries, behind a preview."""
    rows, columns = np.indices(light.shape[:2])
    mosaic = np.rint(256 + (4095 - 256) * light[rows, columns, rows % 2 + columns % 2])
    from_xyz = (32406, -15372, -4986, -9689, 18758, 415, 557, -2040, 10570)
    camera = [
        (50706, "B", 4, (1, 4, 0, 0)),
        (271, "s", 0, "Maker"),
        (272, "s", 0, "Model"),
        (274, "H", 1, orientation),
        (50721, "2i", 9, [n for value in from_xyz for n in (value, 10000)]),
        (50728, "2I", 3, (1, 1) * 3),
        (50778, "H", 1, 21),
    ]
    sensor = [(33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    sensor += [(50714, "H", 1, 256), (50717, "H", 1, 4095)]
    with tifffile.TiffWriter(path) as file:
        file.write(RGB[:8, :8], photometric="rgb", subfiletype=1, subifds=1, extratags=camera)
        file.write(mosaic.astype(np.uint16), photometric="cfa", extratags=sensor)


def test_raw_is_restored_in_linear_light_as_a_deep_tiff(cli):
    light = np.linspace(0.05, 0.8, 64)[None, :, None] * np.ones((48, 1, 1)) * (1, 0.5, 0.25)
    Path("card").mkdir()
    dng("card/a.DNG", light, orientation=6)
    dng("card/b.tif", light)
    cli(f"deblur card -o out {BLUR}")
    assert psnr(tifffile.imread("out/a.tif") / 65535, np.rot90(light, -1), 1) > 45
    assert psnr(tifffile.imread("out/b.tif") / 65535, light, 1) > 45
    with Image.open("out/a.tif") as result:
        assert (result.getexif()[ExifTags.Base.Make], result.size) == ("Maker", (48, 64))
        profile, screen = io.BytesIO(result.info["icc_profile"]), ImageCms.createProfile("sRGB")
    half = Image.new("RGB", (1, 1), (128, 64, 0))
    shown = ImageCms.profileToProfile(half, profile, screen).getpixel((0, 0))
    assert shown == pytest.approx((188, 137, 0), abs=1)
    Path("card/b.tif").rename("card/b.dng")
    Image.fromarray(RGB).save("card/b.jpg")
    cli(f"deblur card -o out --format jpg {BLUR}")
    assert psnr(Image.open("out/b-dng.jpg"), 255 * (1.055 * light ** (1 / 2.4) - 0.055)) > 40


def raf(path, preview):
    """Fujifilm's layout: a table of offsets, a JPEG preview, a list of sizes, and the mosaic."""
    sizes = struct.pack(">I8H", 2, 0x100, 4, 64, 64, 0x121, 4, 64, 64)
    mosaic, at = np.full((64, 64), 2000, ">u2").tobytes(), 108 + len(preview)
    offsets = struct.pack(">6I", 108, len(preview), at, len(sizes), at + len(sizes), len(mosaic))
    Path(path).write_bytes(
        b"FUJIFILMCCD-RAW ".ljust(84, b"\0") + offsets + preview + sizes + mosaic
    )


def test_raw_that_is_no_tiff_keeps_its_previews_exif_or_warns(cli):
    (exif := Image.Exif()).update({271: "FUJIFILM", 272: "X-A1", 315: "An artist"})
    jpeg = io.BytesIO()
    Image.fromarray(RGB).save(jpeg, "JPEG", exif=exif)
    # A camera writes no JFIF segment before its EXIF.
    raf("a.raf", jpeg.getvalue()[:2] + jpeg.getvalue()[20:])
    assert "EXIF beyond its preview's" in cli("denoise a.raf -o a.tif --prior tv").err
    assert Image.open("a.tif").getexif()[315] == "An artist"
    # LibRaw knows this camera's files, which have no header, by their size.
    Path("b.raw").write_bytes(bytes(range(256)) * 3072)
    picture = ip.read("b.raw")
    with pytest.warns(UserWarning, match="without the input's EXIF$"):
        ip.write("b.tif", picture.data, like=picture)


@pytest.mark.parametrize("bits", [8, 10])
def test_heic_is_turned_once_and_keeps_its_depth(cli, bits):
    smooth = np.asarray(Image.fromarray(RGB[:3, :4]).resize((64, 48)))
    values, mode = (smooth, "RGB") if bits == 8 else (smooth.astype("<u2") * 257, "RGB;16")
    (exif := Image.Exif()).update({0x112: 6, 0x110: "Phone"})
    options = {"exif": exif.tobytes(), "xmp": b"<rights/>", "quality": 95}
    pillow_heif.encode(mode, (64, 48), values.tobytes(), "a.heic", **options)
    cli(f"deblur a.heic -o b.heic {BLUR}")
    result = pillow_heif.open_heif("b.heic")
    assert (result.info["bit_depth"], result.info["xmp"]) == (bits, b"<rights/>")
    assert psnr(np.asarray(result), np.rot90(smooth, -1)) > 35
    assert dict(result.to_pillow().getexif()) == {0x112: 1, 0x110: "Phone"}
    assert ip.read("a.heic").data.dtype == values.dtype


def test_deep_avif():
    values = RGB.astype(np.uint16) * 4 + 1
    Path("a.avif").write_bytes(imagecodecs.avif_encode(values, 100, bitspersample=10, speed=10))
    assert np.abs(ip.read("a.avif").data / 65535 - values / 1023).max() < 1e-4


@pytest.mark.parametrize("suffix", ["gif", "png", "webp"])
def test_every_frame_of_an_animation(cli, suffix):
    first, *rest = (Image.fromarray(frame) for frame in (GREY, ~GREY, GREY // 2))
    options = {"duration": [40, 80, 120], "loop": 3, "lossless": True}
    first.save(f"a.{suffix}", save_all=True, append_images=rest, **options)
    cli(f"deblur a.{suffix} -o b.{suffix} {BLUR}")
    with Image.open(f"b.{suffix}") as result:
        frames = [(f.convert("L"), f.info["duration"]) for f in ImageSequence.Iterator(result)]
        assert (result.info["loop"], [duration for _, duration in frames]) == (3, [40, 80, 120])
    assert psnr(frames[1][0], restored(~GREY)) > 40


@pytest.mark.parametrize(
    ("depth", "kind", "row", "key", "palette"),
    [
        (2, 0, bytes([0b00_10_11_10]), b"\0\2", ()),
        (8, 0, bytes([1, 7, 9, 7]), b"\0\7", ()),
        (16, 0, struct.pack(">4H", 7, 263, 256, 263), b"\1\7", ()),
        (8, 2, bytes([1, 2, 4, 1, 2, 3, 0, 2, 3, 1, 2, 3]), b"\0\1\0\2\0\3", ()),
        (16, 2, struct.pack(">12H", *[1, 2, 3, 1, 2, 259] * 2), b"\0\1\0\2\1\3", ()),
        (8, 3, bytes([0, 1, 2, 1]), b"\xff\0", [(b"PLTE", bytes(range(9)))]),
    ],
    ids=["grey2", "grey8", "grey16", "rgb8", "rgb16", "palette"],
)
def test_png_transparency(depth, kind, row, key, palette):
    pixels = (b"IDAT", zlib.compress(b"\0" + row))
    Path("a.png").write_bytes(png((4, 1, depth, kind), *palette, (b"tRNS", key), pixels))
    picture = ip.read("a.png")
    ip.write("b.png", picture.data, like=picture)
    with Image.open("b.png") as result:
        assert np.asarray(result.convert("RGBA"))[0, :, 3].tolist() == [255, 0, 255, 0]


@pytest.mark.parametrize("frames", [1, 2])
def test_grey_of_two_bits_keeps_its_levels_and_its_transparent_value(frames):
    row, chunks = zlib.compress(b"\0" + bytes([0b00_01_10_11])), [(b"tRNS", b"\0\1")]
    first, second = ((b"fcTL", struct.pack(">5I2H2B", n, 4, 1, 0, 0, 1, 9, 0, 0)) for n in (0, 1))
    moving = [(b"acTL", struct.pack(">II", 2, 0)), first, (b"IDAT", row), second]
    chunks += [(b"IDAT", row)] if frames == 1 else [*moving, (b"fdAT", b"\0\0\0\2" + row)]
    Path("a.png").write_bytes(png((4, 1, 2, 0), *chunks))
    picture = ip.read("a.png")
    assert picture.planes()[:, 0, :, 0].tolist() == [[0, 85, 170, 255]] * frames
    assert picture.alpha.reshape(-1, 4).tolist() == [[255, 0, 255, 255]] * frames


def test_png_text_of_any_size_and_gamma(cli, monkeypatch):
    (info := PngImagePlugin.PngInfo()).add_text("History", "edited; " * 300_000, zip=True)
    info.add(b"gAMA", struct.pack(">I", 55555))
    Image.fromarray(GREY).save("a.png", pnginfo=info)
    cli(f"deblur a.png -o b.png {BLUR}")
    assert "PNG text" in cli(f"deblur a.png -o b.bmp {BLUR}").err
    monkeypatch.setattr(PngImagePlugin, "MAX_TEXT_CHUNK", 2**24)
    with Image.open("b.png") as result:
        assert (len(result.text["History"]), result.info["gamma"]) == (2_400_000, 0.55555)


def test_jpeg_segments(cli):
    iptc = b"Photoshop 3.0\0008BIM\4\4\0\0\0\0\0\x0a\x1c\2\x74\0\5CC BY"
    extra = b"\xff\xed" + struct.pack(">H", len(iptc) + 2) + iptc
    Image.fromarray(RGB).save("a.jpg", extra=extra, comment="Plate 7")
    cli(f"deblur a.jpg -o b.jpg {BLUR}")
    with Image.open("b.jpg") as result:
        assert IptcImagePlugin.getiptcinfo(result) == {(2, 116): b"CC BY"}
        assert result.info["comment"] == b"Plate 7"


def test_each_plane_of_an_ome_stack_keeps_its_tags(cli):
    stack = np.stack([GREY, ~GREY] * 2).reshape(2, 2, *GREY.shape)
    (xml := tifffile.OmeXml()).addimage("u1", stack.shape, (4, 1, 1, *GREY.shape, 1), axes="TCYX")
    with tifffile.TiffWriter("a.tif") as file:
        for index, plane in enumerate(stack.reshape(4, *GREY.shape)):
            options = {"description": None if index else xml.tostring(), "metadata": None}
            file.write(plane, extratags=[(65000, "s", 0, f"at {index} s")], **options)
    cli(f"deblur a.tif -o b.tif {BLUR}")
    with tifffile.TiffFile("b.tif") as file:
        assert [page.tags[65000].value for page in file.pages] == [f"at {n} s" for n in range(4)]
        assert np.array_equal(file.asarray()[1, 1], restored(~GREY))


def test_every_series_is_restored_and_a_preview_is_not(cli):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(RGB[::3, ::3], subfiletype=1, metadata=None)
        for index, page in enumerate((GREY, GREY[:12, :16], ~GREY)):
            file.write(page, metadata=None, description=f"page {index}")
    assert "preview" in cli(f"deblur a.tif -o b.tif {BLUR}").err
    with tifffile.TiffFile("b.tif") as file:
        assert [page.description for page in file.pages] == ["page 0", "page 1", "page 2"]
        assert np.array_equal(file.pages[1].asarray(), restored(GREY[:12, :16]))
        assert np.array_equal(file.pages[2].asarray(), restored(~GREY))
    assert "other parts" in cli(f"deblur a.tif -o b.png --part 2 {BLUR}").err
    assert np.array_equal(Image.open("b.png"), restored(~GREY))


def test_a_pyramid_is_rebuilt_from_the_result(cli):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(RGB, subifds=1, tile=(16, 16))
        file.write(0 * RGB[::2, ::2], subfiletype=1)
    cli(f"deblur a.tif -o b.tif {BLUR}")
    means = restored(RGB).reshape(12, 2, 16, 2, 3).mean((1, 3))
    assert np.abs(tifffile.imread("b.tif", level=1) - means).max() <= 0.5


@pytest.mark.parametrize("bits", [1, 2, 4, 7, 10, 12, 14, 20])
@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
def test_tiff_of_any_depth_looks_the_same(cli, bits, photometric):
    values = np.rint(GREY / 255 * (2**bits - 1)).astype(np.min_scalar_type(2**bits - 1))
    options = {"photometric": photometric, "bitspersample": bits}
    tifffile.imwrite("a.tif", values.astype(bool) if bits == 1 else values, **options)
    cli("degrade a.tif -o b.tif")
    cli("degrade a.tif -o b.png")
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].photometric.name.lower() == photometric
        found = file.asarray() / (2 ** file.pages[0].bitspersample - 1)
    assert np.abs(found - values / (2**bits - 1)).max() < 0.003
    shown = imagecodecs.imread("b.png") / (255 if bits < 8 else 65535)
    assert np.abs((shown if "black" in photometric else 1 - shown) - found).max() < 0.003


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("bits", [12, 24])
def test_packed_samples_in_either_byte_order(order, bits):
    """As libtiff stores them: 24 bits in the file's byte order, and 12 as a stream of bits."""
    values = (np.arange(8) * 0.113 * 2**bits).astype(int).tolist()
    data = int("".join(f"{value:0{bits}b}" for value in values), 2).to_bytes(bits)
    if (order, bits) == ("<", 24):
        data = b"".join(value.to_bytes(3, "little") for value in values)
    tags = {256: 8, 257: 1, 258: bits, 259: 1, 262: 1, 273: 8, 277: 1, 278: 1, 279: bits}
    start = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, 8 + bits)
    entries = [struct.pack(f"{order}HHIHxx", tag, 3, 1, value) for tag, value in tags.items()]
    Path("a.tif").write_bytes(
        b"".join([start, data, struct.pack(f"{order}H", len(tags)), *entries, bytes(4)])
    )
    picture = ip.read("a.tif")
    ip.write("b.tif", picture.data, like=picture)
    with tifffile.TiffFile("b.tif") as file:
        shares = file.asarray()[0] / (2 ** file.pages[0].bitspersample - 1)
    assert shares * (2**bits - 1) == pytest.approx(values, abs=0.01)


def test_imagej_tint_is_not_a_palette(cli):
    green = np.outer((0, 257, 0), np.arange(256)).astype(np.uint16)
    tifffile.imwrite("a.tif", GREY, imagej=True, colormap=green)
    cli(f"deblur a.tif -o b.tif {BLUR}")
    with tifffile.TiffFile("b.tif") as file:
        assert np.array_equal(file.pages[0].colormap, green)
        assert np.array_equal(file.asarray(), restored(GREY))


def test_map_coordinates_and_blank_pixels_follow_upscaling(cli):
    values = GREY.astype(np.int16)
    values[4:6, 7] = -9999
    tags = [(33550, "d", 3, (30, 30, 0)), (33922, "d", 6, (2, 1, 0, 500, 900, 0))]
    tifffile.imwrite("a.tif", values, extratags=[*tags, (42113, "s", 0, "-9999")])
    cli(f"upscale a.tif -o b.tif --scale 2 {QUICK}")
    with tifffile.TiffFile("b.tif") as file:
        found, tags = file.asarray(), file.pages[0].tags
        assert (tags[33550].value, tags[33922].value) == ((15, 15, 0), (4, 2, 0, 500, 900, 0))
    assert np.array_equal(found == -9999, np.kron(values == -9999, np.ones((2, 2))))
    assert found[found != -9999].min() > -60


def test_spacing_crosses_formats():
    stack = np.stack([GREY, ~GREY])
    metadata = {"axes": "ZYX", "unit": "nm", "spacing": 300}
    tifffile.imwrite("a.tif", stack, imagej=True, resolution=(0.01, 0.01), metadata=metadata)
    picture = ip.read("a.tif")
    for name in ("b.ome.tif", "b.fits"):
        with pytest.warns(UserWarning, match="ImageJ settings"):
            ip.write(name, stack.repeat(2, 1).repeat(2, 2), like=picture)
    pixels = tifffile.xml2dict(tifffile.tiffcomment("b.ome.tif"))["OME"]["Image"]["Pixels"]
    assert [pixels[f"PhysicalSize{axis}"] for axis in "XYZ"] == pytest.approx([0.05, 0.05, 0.3])
    with pytest.warns(UserWarning, match="FITS header"):
        ip.write("c.tif", stack, like=ip.read("b.fits"))
    with tifffile.TiffFile("c.tif") as file:
        assert file.pages[0].resolution == pytest.approx((10, 10))
        assert file.series[0].axes == "ZYX"
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"]) == ("um", 0.3)
    with pytest.raises(ip.InputError, match="only Y and X may differ"):
        ip.write("d.tif", stack[:, :10], like=picture)


def test_an_ome_set_is_restored_file_by_file(cli):
    xml = (
        '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}"><Image>'
        '<Pixels DimensionOrder="XYCZT" Type="uint8" SizeX="32" SizeY="24" SizeC="2" SizeZ="1" '
        'SizeT="1" PhysicalSizeX="0.5"><TiffData IFD="0"><UUID FileName="0.tif">urn:uuid:0</UUID>'
        '</TiffData><TiffData IFD="0" FirstC="1"><UUID FileName="1.tif">urn:uuid:1</UUID>'
        "</TiffData></Pixels></Image></OME>"
    )
    for index, plane in enumerate((GREY, ~GREY)):
        tifffile.imwrite(f"{index}.tif", plane, description=xml.format(index), metadata=None)
    picture = ip.read("1.tif")
    assert np.array_equal(picture.data, ~GREY)
    assert picture.spacing == {"X": 0.5}
    with pytest.warns(UserWarning, match="OME metadata"):
        ip.write("b.tif", picture.data, like=picture)
    assert np.array_equal(tifffile.imread("b.tif"), ~GREY)
    cli(f"upscale 0.tif 1.tif -o out --scale 2 {QUICK}")
    whole = tifffile.imread("out/0.tif")
    assert whole.shape == (2, 48, 64)
    assert psnr(whole[1, ::2, ::2], ~GREY) > 20
    assert 'PhysicalSizeX="0.25"' in tifffile.tiffcomment("out/1.tif")


def test_fits_extensions_are_picked_and_kept(cli):
    names = (("SCI", 1), ("VAR", 1), ("SCI", 2))
    units = [fits.ImageHDU(GREY // (i + 1), name=n, ver=v) for i, (n, v) in enumerate(names)]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto("a.fits")
    for part, changed in (
        ("", {1, 3}),
        ("--part var", {2}),
        ("--part SCI,2", {3}),
        ("--part 1", {1}),
    ):
        assert "and not" in cli(f"deblur a.fits -o b.fits --overwrite {part} {BLUR}").err
        for index in (1, 2, 3):
            expected = restored(GREY // index) if index in changed else GREY // index
            expected = expected * np.nan if index == 2 and 1 in changed else expected
            assert np.array_equal(fits.getdata("b.fits", index), expected, equal_nan=True)
    assert "2 (VAR,1)" in cli(f"deblur a.fits -o c.fits --part DQ {BLUR}", status=2).err


def test_blank_pixels_stay_blank_and_do_not_ring(cli):
    values = np.stack([GREY, GREY]).astype(np.int16) * 16
    clean = restored(values[0] * np.float32(1))
    values[0, 2, 2] = values[1] = -32768
    fits.writeto("a.fits", values, fits.Header({"BLANK": -32768}))
    cli(f"deblur a.fits -o b.fits {BLUR}")
    found = fits.getdata("b.fits", do_not_scale_image_data=True, ignore_blank=True)
    assert found.dtype == ">i2"
    assert np.array_equal(found == -32768, values == -32768)
    assert np.abs(found[0] - clean)[:6, :6][values[0, :6, :6] >= 0].max() < 0.01 * 4095


def test_a_task_can_take_whole_stacks(capsys):
    values = np.random.default_rng(0).integers(0, 99, (2, 4, 3, 6, 7), np.uint16)
    tifffile.imwrite("a.tif", values, imagej=True, metadata={"axes": "TZCYX"})

    def restore(piece, **_):
        summed = piece.values.cumsum(0, np.float32) + piece.places[0]["C"] / 2
        return ip.Restoration(summed, 0, 0, 0, 1, 1)

    task = FileTask(
        "sum",
        restore,
        takes_stacks=True,
        keeps_type=False,
        gather=lambda results: {"stacks": len(results)},
        describe=lambda facts: f"{facts['stacks']} stacks",
    )
    assert restore_files(task, (Path("a.tif"),), Path("b.tif"), device="cpu") == 0
    assert capsys.readouterr().out == "6 stacks\n"
    with tifffile.TiffFile("b.tif") as file:
        assert (file.series[0].axes, file.series[0].dtype) == ("TZCYX", np.float32)
        assert np.array_equal(file.asarray(), values.cumsum(1) + np.arange(3)[:, None, None] / 2)
