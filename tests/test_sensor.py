"""The sensor model: its estimate from simulated data, and what each task does with it."""

import json
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage, signal

import invprob as ip
from invprob.sensor.blurred import after_blur
from invprob.sensor.borders import padding
from invprob.sensor.defects import clipping_levels, has_mosaic, mend_hot_pixels
from invprob.sensor.estimate import sharp_noise
from invprob.sensor.grain import measured_grain
from invprob.sensor.light import SRGB
from invprob.sensor.model import Counts, Sensor, profile_radii
from invprob.sensor.simulate import Camera, Detector, demosaiced, jpeg_step, through_jpeg
from tests.support import randn, tensor

CUP = tensor(skimage.data.coffee()[40:232, 150:342]).float()
CAT = tensor(skimage.data.chelsea()[40:232, 100:292]).float()
SEEING = ip.kernels.moffat(3.5, 3).numpy()
QUICK = {"beta": 1e-3, "iterations": 30}


def rng():
    return torch.Generator().manual_seed(0)


def gain(x, y, truth):
    return float(ip.psnr(x, truth) - ip.psnr(y, truth))


def star_field(sky=500, side=96):
    stars = np.zeros((side, side))
    stars[12::24, 12::24] = 30_000
    return stars, signal.fftconvolve(stars, SEEING, "same").clip(0) + sky


def counted(light):
    return np.random.default_rng(0).poisson(light).astype(float)


def test_the_srgb_curve_serves_arrays_and_tensors_alike():
    values = np.linspace(0, 1, 256)
    expected = skimage.color.rgb2xyz(np.stack([values] * 3, -1))[:, 1]
    for kind in (np.asarray, torch.tensor):
        np.testing.assert_allclose(SRGB.to_linear(kind(values)), expected, atol=1e-6)
        np.testing.assert_allclose(SRGB.to_stored(kind(expected)), values, atol=1e-5)


@pytest.mark.parametrize("read_noise", [0, 3])
def test_a_detectors_variance_is_its_photons_plus_its_read_noise(read_noise):
    values = Detector(4, read_noise, 100).record(torch.full((300, 300), 50.0), rng())
    assert float(values.mean()) == pytest.approx(100 + 50 / 4, abs=0.03)
    assert float(values.var()) == pytest.approx((50 + read_noise**2) / 16, rel=0.02)


def test_a_camera_with_no_noise_gives_the_picture_back():
    ramp = (
        torch.linspace(0.1, 0.8, 64).expand(1, 3, 64, 64)
        * torch.tensor([1, 0.8, 0.5])[:, None, None]
    )
    assert (demosaiced(ramp) - ramp)[..., 2:-2, 2:-2].abs().max() < 1e-5
    assert ip.psnr(Camera(has_mosaic=False, chroma_width=0).develop(SRGB.to_linear(CAT)), CAT) > 60


@pytest.mark.parametrize("quality", [10, 50, 90])
def test_the_quantiser_step_is_that_of_the_codec(quality, tmp_path):
    Image.new("L", (8, 8)).save(tmp_path / "a.jpg", quality=quality)
    assert 255 * jpeg_step(quality) == pytest.approx(
        Image.open(tmp_path / "a.jpg").quantization[0][8], abs=0.5
    )


@pytest.mark.parametrize("mean", [0.7, 3, 40])
def test_anscombes_inverse_is_unbiased(mean):
    counts, photons = Counts(2.0, 10.0, 0.0, 10.0, 0.0), torch.full((400_000,), float(mean))
    even = counts.stabilised(Detector(2, 0, 10).record(photons, rng()))
    assert float(counts.unstabilised(even.mean())) == pytest.approx(10 + mean / 2, abs=0.02)
    assert mean < 3 or float(even.std()) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("electrons", [150, 1500])
@pytest.mark.parametrize("quality", [None, 92])
def test_a_cameras_grain_is_measured_and_removed(electrons, quality):
    camera, light = Camera(electrons, quality=quality, luma_smoothing=0.5), SRGB.to_linear(CUP)
    truth, noisy = camera.develop(light), camera.develop(light, rng())
    y = camera.stored(noisy)
    assert sharp_noise(y)[0].level == pytest.approx(measured_grain(noisy - truth, y).level, rel=0.3)
    assert gain(ip.denoise(y).x, y, truth) > (4 if electrons == 150 else 2)


def test_a_raw_pictures_noise_is_removed_in_the_shadows_and_the_lights():
    camera, light = Camera(300, contrast=None), SRGB.to_linear(CUP)
    truth, y = camera.develop(light), camera.photograph(light, rng())
    assert gain(*(SRGB.to_stored(p) for p in (ip.denoise(y).x, y, truth))) > 5


def test_grain_that_is_the_same_in_every_channel():
    toned = CAT.mean(1, keepdim=True) * torch.tensor([1, 0.9, 0.7]).view(3, 1, 1)
    y = toned + 12 / 255 * randn(192, 192).float()
    assert sharp_noise(y)[0].chroma < 0.2
    assert gain(ip.denoise(y).x, y, toned) > 4.5


def test_blocks_and_ringing_are_removed_wherever_the_grid_lies():
    y = through_jpeg(CUP, 20)
    for top in (0, 3):
        part, truth = y[..., top:, top:], CUP[..., top:, top:]
        assert gain(ip.denoise(part).x, part, truth) > 0.8


@pytest.mark.parametrize("sigma", [10, 25])
@pytest.mark.parametrize("channels", [1, 3])
def test_white_noise_is_taken_for_white(sigma, channels):
    (noise,) = sharp_noise(CUP[:, :channels] + sigma / 255 * randn(1, channels, 192, 192).float())
    assert (noise.growth, noise.counts) == ((), ())
    assert 255 * noise.level == pytest.approx(sigma, rel=0.1)


@pytest.mark.parametrize("camera", [Camera(1000, has_mosaic=False), None])
def test_upscale_allows_for_grain_and_for_jpeg(camera):
    small = torch.nn.functional.interpolate(CUP, (96, 96), mode="bicubic", antialias=True)
    y = camera.photograph(SRGB.to_linear(small), rng()) if camera else through_jpeg(small, 60)
    assert gain(ip.upscale(y, 2).x, ip.upscale(y, 2, noise=0).x, CUP) > 0.2


def test_coarse_grain_is_found_beside_strong_edges():
    kernel, width, level = ip.kernels.motion(15, 30), 0.9, 6 / 255
    scene = np.full((256, 256), 0.5)
    scene[:, :100] = np.kron(np.random.default_rng(0).random((64, 25)) > 0.5, np.ones((4, 4)))
    grain = ndimage.gaussian_filter(level * randn(256, 256).numpy(), width)
    y = torch.from_numpy(ndimage.convolve(scene, kernel.numpy()) + grain)[None, None]
    [(noise, _)] = after_blur(y, None, [Sensor(grain=level)], kernel[None, None], [0.0])
    found = noise.level * np.interp(0.15, profile_radii(), np.sqrt(noise.profile))
    assert 1 < found / (level * np.exp(-2 * (np.pi * width * 0.15) ** 2)) < 1.4


def test_a_clean_photograph_is_hardly_changed():
    assert ip.psnr(ip.denoise(CAT).x, CAT) > 37


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_photon_noise_is_removed_better_than_by_any_one_level(unit):
    light = 60 * SRGB.to_linear(CUP[:, 1:2])
    y, truth = unit * Detector(0.5, 1, 20).record(light, rng()), unit * (20 + 2 * light)
    errors = [
        (ip.denoise(y, level, peak=140 * unit).x - truth).std() for level in (0.04, 0.06, 0.08)
    ]
    found = ip.denoise(y).x
    assert (found - truth).std() < 0.97 * min(errors)
    assert float(found.mean()) == pytest.approx(float(truth.mean()), rel=0.005)


def test_denoise_removes_hot_pixels_and_keeps_thin_lines():
    truth = 0.5 * CAT
    truth[..., 100, :] = 0.95
    y = truth + 4 / 255 * randn(1, 3, 192, 192).float()
    hot = y.where(torch.rand(y.shape, generator=rng()) > 1e-3, 1)
    hot[..., 98:103, :] = y[..., 98:103, :]
    assert gain(ip.denoise(hot).x, ip.denoise(y).x, truth) > -0.3
    assert ip.denoise(hot).x[..., 100, :].min() > 0.85


def test_denoise_keeps_a_narrow_star():
    star = ndimage.gaussian_filter(signal.unit_impulse((64, 64), "mid"), 0.6)
    y = counted(100 + 5000 * star)
    assert ip.denoise(y).x.max() == pytest.approx(y.max(), rel=0.05)


@pytest.mark.parametrize("shape", [(400,), (40, 40), (5, 40, 40)])
def test_hot_pixels_are_found_along_any_number_of_axes(shape):
    point = signal.unit_impulse([9] * len(shape), "mid")
    psf = torch.tensor(ndimage.gaussian_filter(point, 1))
    star = ndimage.gaussian_filter(signal.unit_impulse(shape, "mid"), 1)
    y, place = torch.tensor(counted(20 + 5000 * star / star.max()))[None, None], (3,) * len(shape)
    y[0, 0][place] = 400
    found = mend_hot_pixels(y, psf, torch.zeros(1), is_photons=True)
    assert found[0, 0].nonzero().tolist() == [list(place)]
    assert y[0, 0][place] < 40


@pytest.mark.parametrize("scaled", [lambda y: y / 65535, lambda y: y - 300, lambda y: y // 4 * 4])
def test_a_saturated_star_is_a_point_whatever_scaling_followed(scaled):
    stars, light = star_field()
    light += signal.fftconvolve(4e6 * signal.unit_impulse(stars.shape, (48, 48)), SEEING, "same")
    y = scaled(counted(light).clip(0, 65535))
    assert clipping_levels(torch.tensor(y)[None], None) == [y.max()]
    assert clipping_levels(torch.tensor(scaled(counted(light)))[None], None) == [None]
    star = ip.deconvolve(y, SEEING, **QUICK).x[42:55, 42:55]
    assert star[6, 6] == star.max()


def test_deblur_leaves_out_highlights_that_were_clipped_below_white():
    kernel, scene = ip.kernels.motion(9, 30), 1.3 * CUP[:, 1:2]
    y = ip.Blur(kernel, (192, 192), "reflect")(scene) + randn(192, 192).float() / 255
    errors = [
        (ip.deblur(y.clamp_max(1) * top, kernel, prior="tv").x / top - scene.clamp_max(1)).std()
        for top in (1, 235 / 255)
    ]
    assert errors[1] < 1.05 * errors[0]


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("coverage", [0, 0.7])
def test_the_rim_of_a_stacked_frame_is_found(turns, coverage):
    rows, columns = np.mgrid[:96, :96]
    covered = np.clip(columns + 0.05 * rows - 9, coverage, 1)
    found = padding(torch.tensor(np.rot90(counted(star_field()[1]) * covered, turns).copy()))
    found = np.rot90(found.numpy(), -turns)
    assert found[covered < 0.9].all()
    assert not found[:, 13:].any()


def test_vignetting_is_no_rim():
    falling = np.exp(-(np.hypot(*(np.mgrid[:96, :96] - 48)) ** 2) / 3000)
    assert padding(torch.tensor(counted(10 * star_field()[1] * falling))) is None


def mosaic(gains=(0.6, 1, 0.5)):
    light = ndimage.gaussian_filter(SRGB.to_linear(CUP)[0].numpy(), (0, 1.5, 1.5))[:, :96, :96]
    rows, columns = np.mgrid[:96, :96]
    return (
        8000 * (light * np.reshape(gains, (3, 1, 1)))[rows % 2 + columns % 2, rows, columns] + 500
    )


@pytest.mark.parametrize(
    "restore",
    [
        ip.denoise,
        lambda y: ip.deblur(y, ip.kernels.gaussian(1.5), prior="tv"),
        lambda y: ip.deconvolve(y, ip.kernels.gaussian(1.5), **QUICK),
    ],
)
def test_a_bayer_mosaic_keeps_its_colours(restore):
    y = counted(mosaic())
    found = restore(y)
    assert "Bayer" in found.notes[0]
    for i, j in np.ndindex(2, 2):
        assert found.x[i::2, j::2].mean() == pytest.approx(y[i::2, j::2].mean(), rel=0.01)


def test_only_a_mosaic_is_taken_for_one():
    stripes = counted(star_field()[1] + 40 * (np.arange(96) % 2))
    others = [stripes, counted(star_field()[1]), skimage.data.brick(), skimage.data.text()]
    assert not any(has_mosaic(torch.tensor(y)[None, None].float())[0] for y in others)
    assert has_mosaic(torch.tensor(counted(mosaic((0.3, 1, 3))))[None, None]) == [True]
    assert "demosaic" in ip.upscale(counted(mosaic()), 2, prior="tv").notes[0]


@pytest.mark.parametrize(("unit", "is_stale"), [(1, False), (1 / 16384, True), (64, True)])
def test_a_headers_gain_is_checked_against_the_noise(unit, is_stale, cli):
    fits = pytest.importorskip("astropy.io.fits")
    light = 100 + 2000 * ndimage.gaussian_filter(SRGB.to_linear(CUP)[0, 1].numpy(), 2)
    fits.writeto(Path("a.fits"), unit * counted(light) / 0.25, fits.Header({"EGAIN": 0.25}))
    line = "deconvolve a.fits -o b.fits --psf gaussian:2 --beta 0.1 --iterations 2 --json"
    facts = json.loads(cli(line).out)
    assert facts["gain"] == pytest.approx(0.25 / unit, rel=0.1 * is_stale)
    assert ("does not fit the noise" in facts["notes"][0]) == is_stale
