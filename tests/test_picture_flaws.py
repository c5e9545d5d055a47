"""Photographs, star fields and their files, with the flaws that they really have."""

import imagecodecs
import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from astropy.io import fits
from PIL import Image, ImageCms, ImageDraw, ImageFont
from scipy import ndimage

import invprob as ip
from invprob.io.formats import Metadata
from invprob.sensor.banding import remove_banding
from invprob.sensor.borders import padding
from invprob.sensor.light import SRGB
from tests.support import photo, psnr
from tests.test_estimate_psf import moffat

ROCKET = 0.2 * 255 + 0.6 * skimage.data.rocket()[180:372, 220:412]
TAPS = np.ogrid[-10:11, -10:11]


def noisy(x, sigma):
    return (
        (x + np.random.default_rng(0).normal(0, sigma, x.shape)).round().clip(0, 255).astype("u1")
    )


@pytest.mark.parametrize(("widths", "value"), [((50, 0), 255), ((24, 24), 90), ((0, 30), 0)])
def test_a_blank_area_does_not_hide_the_noise(widths, value):
    y = np.pad(noisy(ROCKET, 10), [widths, widths, (0, 0)], constant_values=value)
    x = ip.denoise(y).x[widths[0] :, widths[0] :][:192, :192]
    assert psnr(x, ROCKET) > psnr(noisy(ROCKET, 10), ROCKET) + 6


@pytest.mark.parametrize("shape", [(192, 1, 1), (1, 192, 3)])
def test_banding_goes_with_the_noise(shape):
    offsets = np.random.default_rng(1).normal(0, 4, shape)
    error = ip.denoise(noisy(ROCKET + offsets, 8)).x - ROCKET
    left = error.mean(shape.index(1), keepdims=True)
    assert left.var() < offsets.var() / 2


@pytest.mark.parametrize("period", [3, 8, 31])
def test_blinds_are_no_banding(period):
    slats = 6 * (np.arange(192) % period < period / 2)[:, None]
    y = torch.tensor(noisy(ROCKET[..., 1] + slats, 5))[None, None].float()
    remove_banding(after := y.clone())
    assert torch.equal(after, y)


def test_a_toned_scan_is_cleaned_like_a_grey_one():
    grey, tone = ROCKET[..., 1:2], np.array([0.8, 0.9, 1])
    y = np.rint(noisy(grey, 11) * tone).astype("u1")
    assert psnr(ip.denoise(y).x, grey * tone) > psnr(y, grey * tone) + 5


def test_light_print_on_black_keeps_its_dots():
    page = Image.new("L", (200, 120))
    for top in range(0, 120, 15):
        ImageDraw.Draw(page).text(
            (2, top), "mini: i.e. jiffy; " * 3, 235, ImageFont.load_default(11)
        )
    assert np.abs(ip.denoise(y := np.array(page)).x - y.astype(int)).max() <= 4


@pytest.mark.parametrize("share", [0.3, 0.6, 0.9])
def test_the_noise_is_found_between_scattered_gaps(share):
    rng, kernel = np.random.default_rng(0), ip.kernels.gaussian(1.5).numpy()
    y = ndimage.convolve(ROCKET[..., 0] / 255, kernel) + rng.normal(0, 0.02, (192, 192))
    mask = rng.random(y.shape) < share
    assert ip.deblur(y * mask, kernel, mask=mask, prior="tv").noise == pytest.approx(0.02, rel=0.2)


def test_a_blown_window_has_no_dark_outline():
    light, kernel = SRGB.to_linear(torch.tensor(ROCKET[:96, :96] / 255)).numpy(), ip.kernels.disk(4)
    light[24:70, 30:60] = 5
    blurred = ndimage.convolve(light, kernel.numpy()[..., None])
    y, x = (255 * SRGB.to_stored(torch.tensor(each)).numpy() for each in (blurred, light))
    beside = ndimage.binary_dilation(light[..., 0] > 1, iterations=6) & (light[..., 0] < 1)
    assert np.mean(ip.deblur(noisy(y, 1), kernel, light="srgb").x[beside] < x[beside] - 40) < 0.03


@pytest.mark.parametrize("call", [ip.denoise, lambda y: ip.upscale(y, 2)])
def test_a_fourth_band_does_not_change_the_colours(call):
    y = noisy(np.dstack([ROCKET, ROCKET[::-1, :, 0]])[:64, :64], 8)
    assert np.array_equal(call(y).x[..., :3], call(y[..., :3]).x)


def stars(fwhm, sky=300, count=60):
    """At a gain of 2.5."""
    rng, (rows, columns) = np.random.default_rng(0), np.ogrid[:200, :200]
    found = zip(rng.uniform(10, 190, (count, 2)), 10 ** rng.uniform(3.7, 5.5, count), strict=True)
    light = sky + sum(flux * moffat(rows - i, columns - j, fwhm) for (i, j), flux in found)
    return rng.poisson(light) / 2.5


@pytest.mark.parametrize("fwhm", [2.3, 3.5])
def test_neither_narrow_stars_nor_cosmic_rays_are_noise(fwhm):
    y = stars(fwhm)
    for row, column in np.random.default_rng(1).integers(5, 185, (15, 2)):
        y[row, column : column + row % 9 + 1] += 2000
    found = ip.deconvolve(y, moffat(*TAPS, fwhm), beta=0.01, iterations=1)
    assert found.gain == pytest.approx(2.5, rel=0.25)


def test_the_psf_is_found_on_a_steep_sky():
    psf = ip.estimate_psf(stars(3, 300 + 20 * np.arange(200)[:, None], 25)).numpy()
    true = moffat(*(np.indices(psf.shape) - np.reshape(psf.shape, (2, 1, 1)) // 2), 3)
    assert np.abs(psf - true / true.sum()).sum() < 0.1


def test_an_over_subtracted_sky_keeps_its_level():
    x = ip.deconvolve(stars(3.5, count=8) - 170, moffat(*TAPS, 3.5), beta=0.01, iterations=30).x
    assert np.median(x) == pytest.approx(300 / 2.5 - 170, abs=3)


def test_a_specimen_that_fills_the_frame_has_no_rim():
    glow = 12_000 * np.exp(-(np.hypot(*(np.mgrid[:70, :70] - 35)) ** 2) / 2500)
    counts = 4.0 * np.random.default_rng(0).poisson(np.broadcast_to(glow / 4, (40, 70, 70)))
    assert padding(torch.tensor(counts)) is None


@pytest.mark.parametrize(
    ("unit", "ratio"), [("ADU", 1), ("e-/s", 1), ("MJy/sr", 4), ("Jy/beam", 4)]
)
def test_enlarging_keeps_what_the_unit_measures(cli, unit, ratio):
    science = fits.PrimaryHDU(y := photo(32).astype("i2"), fits.Header({"BUNIT": unit}))
    fits.HDUList([science, fits.ImageHDU(1.0 * y, name="ERR")]).writeto("a.fits")
    assert "values of ERR" in cli("upscale a.fits -o b.fits --scale 2 --prior tv").err
    assert fits.getdata("b.fits").sum() == pytest.approx(ratio * y.sum(), rel=0.01)
    assert np.isnan(errors := fits.getdata("b.fits", "ERR")).all()
    assert errors.shape == (64, 64)


@pytest.mark.parametrize("channels", [1, 3, 4])
def test_a_deep_avif_stays_deep(tmp_path, channels):
    ramp = (
        np.linspace(0, 1023, 64 * 48 * channels).astype("u2").reshape(channels, 48, 64).T.squeeze()
    )
    (tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(ramp.copy(), 100, bitspersample=10))
    picture = ip.read(tmp_path / "a.avif")
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    picture.metadata[Metadata.PROFILE] = profile
    ip.write(tmp_path / "b.avif", picture.data, like=picture)
    stored = imagecodecs.avif_decode((tmp_path / "b.avif").read_bytes())
    assert psnr(stored / 4095, ramp / 1023, 1) > 60
    assert Image.open(tmp_path / "b.avif").info["icc_profile"] == profile


def test_an_unknown_kind_of_extra_sample_is_written_back(tmp_path):
    values, path = np.dstack([photo(), photo().T]), tmp_path / "a.tif"
    tifffile.imwrite(path, values, photometric="minisblack", extrasamples=[0], metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tiff.pages[0].tags["ExtraSamples"].overwrite(999)
    ip.write(tmp_path / "b.tif", (picture := ip.read(path)).data, like=picture)
    assert np.array_equal(tifffile.imread(tmp_path / "b.tif"), values)


def test_series_of_one_shape_stay_apart(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for compression in ("zlib", None):
            tiff.write(photo(), compression=compression, metadata=None)
    ip.write(tmp_path / "b.tif", ~photo(), like=ip.read(tmp_path / "a.tif"))
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert [series.shape for series in tiff.series] == [(64, 64)] * 2


def test_a_field_past_its_limit_is_refused():
    with pytest.raises(ip.InputError, match="4,096 kernels"):
        ip.KernelField(np.broadcast_to(1.0, (900, 900, 31, 31)))
