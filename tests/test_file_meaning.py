"""Files of random axes, types, calibrations and tags keep their meaning through read and write.

The libraries that wrote each file also judge what comes back.
"""

import io

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import ExifTags, Image, ImageCms, ImageOps, PngImagePlugin

import invprob as ip

pytestmark = pytest.mark.filterwarnings("error:.*written without")
in_one_folder = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
SEEDS = st.integers(0, 2**32 - 1).map(np.random.default_rng)
WORDS = st.text("abc XYZ<&>'\"=é写µ", min_size=1, max_size=12).map(lambda text: f"a{text}z")
STEPS = st.floats(0.01, 50).map(lambda step: round(step, 3))
FACTORS = st.sampled_from([1, 1, 2, 3])
MICRONS = {"um": 1, "micron": 1, "µm": 1, "\\u00B5m": 1, "nm": 1e-3, "mm": 1e3, "inch": 25400}


def noise(rng, shape, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return (rng.standard_normal(shape) * 100).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def enlarged(values, axes, factor):
    return values.repeat(factor, axes.index("Y")).repeat(factor, axes.index("X"))


def through(source, factor=1):
    picture = ip.read(source)
    target = source.with_name(f"out-{source.name}")
    ip.write(target, enlarged(picture.data, picture.axes, factor), like=picture)
    return picture, target


def same_series(source, target, factor):
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(target) as after:
        for index, (old, new) in enumerate(zip(before.series, after.series, strict=True)):
            assert (new.kind, new.axes, new.name, new.dtype) == (
                (old.kind, old.axes, old.name, old.dtype)
            )
            expected = enlarged(old.asarray(), old.axes, 1 if index else factor)
            assert np.array_equal(new.asarray(), expected)
            for name in ("photometric", "extrasamples", "resolutionunit", "iccprofile"):
                assert getattr(new.keyframe, name) == getattr(old.keyframe, name)
            assert len(new.levels) == len(old.levels)


@st.composite
def stacks(draw, letters):
    """Axes and their lengths."""
    axes = "".join(draw(st.lists(st.sampled_from(letters), max_size=3, unique=True)))
    return axes + "YX", (*(draw(st.integers(2, 5)) for _ in axes), 18, 22)


@in_one_folder
@given(stacks("TZCEQ"), SEEDS, FACTORS, WORDS, STEPS, st.data())
def test_tifffile_series(tmp_path, stack, rng, factor, word, step, data):
    (axes, shape), choose = stack, lambda *options: data.draw(st.sampled_from(options))
    dtype = choose("u1", "i1", "u2", "i2", "u4", "i4", "f2", "f4", "f8")
    photometric, colours = choose(("minisblack", 1), ("miniswhite", 1), ("rgb", 3))
    extras = choose((), (), ("unassalpha",), ("unspecified",), ("unassalpha", "unspecified"))
    # Alpha on a finer grid is interpolated, and not repeated as these values are.
    factor = 1 if "unassalpha" in extras else factor
    options = {"photometric": photometric, "extrasamples": extras or None}
    if (count := colours + len(extras)) > 1:
        options["planarconfig"] = choose("contig", "separate")
        at = len(axes) - 2 * (options["planarconfig"] == "separate")
        axes, shape = axes[:at] + "S" + axes[at:], (*shape[:at], count, *shape[at:])
    tags = [(315, 2, 0, word.encode(), True), (318, 5, 2, (1, 3, 2, 7), True)]
    layout = {"bigtiff": choose(False, True), "byteorder": choose("<", ">")}
    with tifffile.TiffWriter(source := tmp_path / "a.tif", **layout) as file:
        file.write(
            noise(rng, shape, dtype),
            metadata={"axes": axes, "name": "first", "note": word},
            description=choose(None, word.encode()),
            resolution=(1 / step, 2 / step),
            resolutionunit=(unit := choose("inch", "centimeter")),
            compression=choose(None, "zlib", "lzw"),
            tile=choose(None, (16, 16)),
            iccprofile=choose(None, PROFILE),
            extratags=tags,
            **options,
        )
        if choose(False, True):
            file.write(noise(rng, (7, 9), "u2"), metadata={"name": "second"})
    picture, target = through(source, factor)
    assert picture.axes.replace("S", "") == axes.replace("S", "")
    assert picture.spacing["X"] == pytest.approx(step * (25400 if unit == "inch" else 1e4))
    same_series(source, target, factor)
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(target) as after:
        old, new = before.pages[0], after.pages[0]
        assert new.resolution == pytest.approx((factor / step, 2 * factor / step))
        assert (new.tags[315].value, new.tags[318].value) == (word, (1, 3, 2, 7))
        assert after.shaped_metadata[0]["note"] == word
        assert (new.description == word) == (old.description == word)


@in_one_folder
@given(stacks("TZC"), SEEDS, FACTORS, WORDS, STEPS, st.sampled_from(list(MICRONS)), st.data())
def test_imagej(tmp_path, stack, rng, factor, word, step, unit, data):
    axes, shape = "".join(sorted(stack[0], key="TZCYX".index)), stack[1]
    channels = dict(zip(axes, shape, strict=True)).get("C", 1)
    metadata = {"axes": axes, "unit": "?" * len(unit.encode()), "spacing": 3 * step, "Info": word}
    metadata |= {"finterval": 20, "tunit": "ms", "Ranges": tuple(rng.random(2 * channels))}
    metadata["LUTs"] = [noise(rng, (3, 256), "u1") for _ in range(channels)]
    tifffile.imwrite(
        stream := io.BytesIO(),
        noise(rng, shape, data.draw(st.sampled_from(["u1", "u2", "f4"]))),
        imagej=True,
        resolution=(1 / step, 1 / step),
        byteorder=data.draw(st.sampled_from("<>")),
        truncate=data.draw(st.booleans()),
        metadata=metadata,
    )
    # tifffile writes only ASCII, and other programs do not.
    content = stream.getvalue().replace(b"=" + metadata["unit"].encode(), b"=" + unit.encode(), 1)
    (source := tmp_path / "a.tif").write_bytes(content)
    picture, target = through(source, factor)
    microns = step * MICRONS[unit]
    expected = {"T": 0.02, "Z": 3 * microns, "Y": microns, "X": microns}
    assert picture.axes == axes
    assert picture.spacing == pytest.approx({a: s for a, s in expected.items() if a in axes})
    same_series(source, target, factor)
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(target) as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        assert after.pages[0].resolution == pytest.approx((factor / step,) * 2)
        assert after.series[0].dataoffset, "ImageJ reads only contiguous planes"


@in_one_folder
@given(st.lists(stacks("TZC"), min_size=1, max_size=2), SEEDS, FACTORS, WORDS, STEPS, st.data())
def test_ome(tmp_path, series, rng, factor, word, step, data):
    unit, levels = data.draw(st.sampled_from(["µm", "nm", "mm"])), data.draw(st.integers(0, 1))
    with tifffile.TiffWriter(source := tmp_path / "a.ome.tif") as file:
        for axes, shape in series:
            values = noise(rng, shape, data.draw(st.sampled_from(["u1", "i2", "u2", "f4", "f8"])))
            channels = dict(zip(axes, shape, strict=True)).get("C", 1)
            metadata = {"axes": axes, "Name": word, "Description": word}
            metadata["Channel"] = {"Name": [f"{word}{c}" for c in range(channels)]}
            metadata |= {f"PhysicalSize{a}": step for a in "XYZ"}
            metadata |= {f"PhysicalSize{a}Unit": unit for a in "XYZ"}
            file.write(values, photometric="minisblack", metadata=metadata, subifds=levels or None)
            if levels:
                file.write(values[..., ::2, ::2], photometric="minisblack", subfiletype=1)
    picture, target = through(source, factor)
    assert (picture.axes, picture.name) == (series[0][0], word)
    assert picture.spacing["Y"] == pytest.approx(step * MICRONS[unit])
    same_series(source, target, factor)
    before, after = (
        tifffile.xml2dict(tifffile.tiffcomment(path))["OME"] for path in (source, target)
    )
    first = before["Image"][0] if len(series) > 1 else before["Image"]
    for axis in "XY":
        first["Pixels"][f"Size{axis}"] *= factor
        first["Pixels"][f"PhysicalSize{axis}"] /= factor
    assert after["Image"] == before["Image"]


def sky_header(rng, matrix, has_sip):
    angle, (a, b) = rng.uniform(0, 6), rng.uniform(1e-4, 3e-4, 2)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    header = fits.Header({"CRVAL1": rng.uniform(5, 355), "CRVAL2": rng.uniform(-80, 80)})
    header.update(CTYPE1="RA---TAN" + "-SIP" * has_sip, CTYPE2="DEC--TAN" + "-SIP" * has_sip)
    if has_sip or rng.random() < 0.7:
        header.update(CRPIX1=rng.uniform(-9, 30), CRPIX2=rng.uniform(-9, 30))
    if matrix in ("PC and CDELT", "CROTA"):
        header.update(CDELT1=-a, CDELT2=b)
    if matrix == "CROTA":
        header["CROTA2"] = np.degrees(angle)
    else:
        for (i, j), value in np.ndenumerate(turn * (1 if "CDELT" in matrix else (-a, b))):
            header[f"{matrix[:2]}{i + 1}_{j + 1}"] = value
    for name in ("A", "B") * has_sip:
        header[f"{name}_ORDER"] = 3
        for i, j in ((2, 0), (1, 1), (0, 2), (2, 1), (0, 3)):
            header[f"{name}_{i}_{j}"] = rng.normal() * 20.0 ** -(i + j)
    return header


def assert_same_sky(before, after, factors):
    points = np.array([[0.0, 0], [21, 0], [7, 11], [21, 17]])
    moved = after.all_pix2world((points + 0.5) * factors - 0.5, 0)
    assert np.abs(moved - before.all_pix2world(points, 0)).max() < 1e-8


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@in_one_folder
@given(SEEDS, FACTORS, st.booleans(), st.data())
def test_fits(tmp_path, rng, factor, has_sip, data):
    def choose(*options):
        return data.draw(st.sampled_from(options))

    values = noise(
        rng, (*choose((), (3,), (1, 2)), 18, 22), choose("u1", "i2", "u2", "i4", "f4", "f8")
    )
    header = sky_header(rng, choose("CD", "PC", "PC and CDELT", "CROTA"), has_sip)
    header.update({"EXTNAME": "SCI", "HIERARCH ESO DET GAIN": 2.5, "OBJECT": "long " * 30 + "name"})
    header.add_history("flat-fielded")
    suffix = choose(".fits", ".fits.gz", ".fits.fz")
    is_primary = suffix != ".fits.fz" and choose(True, False)
    kind = fits.CompImageHDU if "fz" in suffix else fits.PrimaryHDU if is_primary else fits.ImageHDU
    if values.dtype.kind == "f":
        values[..., 3, 4] = np.nan
    image = kind(values, header)
    if values.dtype.kind == "i":
        image.header.update(
            choose({}, {"BLANK": int(values.flat[5])}, {"BSCALE": 0.25, "BZERO": 7})
        )
    table = fits.BinTableHDU(np.array([(1.5, "a")], [("FLUX", "f4"), ("NAME", "S3")]), name="CAT")
    units = [fits.PrimaryHDU()] * (not is_primary) + [
        image,
        fits.ImageHDU(values, name="MODEL"),
        table,
    ]
    fits.HDUList(units).writeto(source := tmp_path / f"a{suffix}", overwrite=True, checksum=True)
    _, target = through(source, factor)
    with fits.open(source) as before, fits.open(target) as after:
        assert [(type(u), u.name) for u in after] == [(type(u), u.name) for u in before]
        old, new = before["SCI"], after["SCI"]
        for key in ("BITPIX", "BSCALE", "BZERO", "BLANK", "ESO DET GAIN", "OBJECT", "HISTORY"):
            assert str(new.header.get(key)) == str(old.header.get(key))
        assert suffix == ".fits.fz" or new.verify_checksum() == 1
        assert_same_sky(WCS(old.header, naxis=2), WCS(new.header, naxis=2), factor)
        np.testing.assert_array_equal(new.data, old.data.repeat(factor, -1).repeat(factor, -2))
        assert all(fits.HDUDiff(before[name], after[name]).identical for name in ("MODEL", "CAT"))


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.parametrize("matrix", ["CD", "PC", "PC and CDELT", "CROTA"])
def test_fits_distortion_tables_and_unequal_factors(tmp_path, matrix):
    rng = np.random.default_rng(0)
    sky = WCS(sky_header(rng, matrix, has_sip=True))
    for name in ("cpdis1", "cpdis2", "det2im1", "det2im2"):
        table = rng.random((5, 5), np.float32)
        setattr(sky, name, DistortionLookupTable(table, (1, 1), (1, 1), (6, 5)))
    units = sky.to_fits(relax=True)
    units[0].data = np.zeros((18, 22))
    units.append(fits.ImageHDU(np.zeros((18, 22)), units[0].header, "OTHER"))
    units.writeto(tmp_path / "a.fits")
    ip.write(tmp_path / "b.fits", np.zeros((23, 29)), like=ip.read(tmp_path / "a.fits"))
    with fits.open(tmp_path / "a.fits") as before, fits.open(tmp_path / "b.fits") as after:
        old = WCS(before[0].header, before)
        assert_same_sky(old, WCS(after[0].header, after), (29 / 22, 23 / 18))
        assert_same_sky(old, WCS(after["OTHER"].header, after), 1)


@in_one_folder
@given(st.sampled_from(["png", "jpg", "webp", "avif", "tif"]), SEEDS, FACTORS, WORDS, st.data())
def test_photographs(tmp_path, suffix, rng, factor, word, data):
    mode = data.draw(st.sampled_from(["L", "RGB"] + ["RGBA"] * (suffix != "jpg")))
    image = Image.fromarray(noise(rng, (2, 2, 4), "u1")).resize((32, 24)).convert(mode)
    exif, orientation = Image.Exif(), data.draw(st.integers(1, 8))
    exif.update(
        {
            0x112: orientation,
            0x13B: word.encode(),
            ExifTags.IFD.Exif: {0x829A: 0.125, 0xA434: "Lens"},
        }
    )
    xmp = f'<x:xmpmeta xmlns:x="adobe:ns:meta/"><r>{word.encode().hex()}</r></x:xmpmeta>'.encode()
    (text := PngImagePlugin.PngInfo()).add_text("Title", word, zip=data.draw(st.booleans()))
    text.add_itxt("XML:com.adobe.xmp", xmp.decode(), zip=data.draw(st.booleans()))
    options = {"icc_profile": PROFILE, "xmp": xmp, "dpi": (300, 150), "pnginfo": text}
    exif.update({700: xmp} if suffix == "tif" else {})
    image.save(source := tmp_path / f"a.{suffix}", exif=exif.tobytes(), **options)
    _, target = through(source, factor)
    # Given a path, Pillow maps a grey TIFF into memory with its sides mixed up if it is turned.
    with Image.open(io.BytesIO(source.read_bytes())) as old, Image.open(target) as new:
        assert new.getexif().get(0x112, 1) == 1
        assert new.getexif()[0x13B] == old.getexif()[0x13B]
        assert new.getexif().get_ifd(ExifTags.IFD.Exif) == {0x829A: 0.125, 0xA434: "Lens"}
        assert (new.info["icc_profile"], new.info["xmp"]) == (PROFILE, xmp)
        assert new.info.get("Title") == old.info.get("Title")
        if "dpi" in old.info:
            dpi = (300 * factor, 150 * factor)[:: -1 if orientation > 4 else 1]
            assert new.info["dpi"] == pytest.approx(dpi, abs=0.1)
        shown = enlarged(np.asarray(ImageOps.exif_transpose(old).convert("RGBA")), "YX", factor)
        errors = np.abs(np.asarray(new.convert("RGBA"), float) - shown).mean((0, 1))
    assert errors[:3].max() <= (3 if suffix in ("jpg", "avif") else 0)
    # Alpha is interpolated.
    assert errors[3] <= (3 if suffix == "avif" or factor > 1 else 0)
