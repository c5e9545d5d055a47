"""`deconvolve`, as a function and as a command, and what `deblur` does with photon counts."""

import json

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from scipy import ndimage, signal

import invprob as ip
from benchmarks import photon_scenes as scenes

PSF = scenes.gaussian_psf((1.8, 1.8))
SPOTS = scenes.observe(scenes.spots, PSF, (80, 80), 500, seed=1)
# Skips the search, for tests of something else.
QUICK = {"beta": 0.01, "iterations": 25}


def normal(deviation, shape=(80, 80)):
    return np.random.default_rng(0).normal(0, deviation, shape)


@pytest.mark.parametrize(
    ("make", "psf", "shape", "peak"),
    [
        (scenes.threads, PSF, (80, 80), 30),
        (scenes.stars, ip.kernels.moffat(3.5, 3).numpy(), (80, 80), 1000),
        (scenes.tissue, scenes.gaussian_psf((1.5, 1, 1)), (12, 24, 24), 1000),
        (scenes.spots, scenes.gaussian_psf((2.0,)), (1000,), 1000),
    ],
)
def test_it_matches_richardson_lucy_stopped_by_the_truth(make, psf, shape, peak):
    scene = scenes.observe(make, psf, shape, peak, seed=1)
    x = ip.deconvolve(scene.counts, psf).x
    assert scene.psnr(x) > scenes.best_richardson_lucy(scene)[0] - 0.6
    assert x.dtype == np.float32
    assert x.min() >= 0
    assert x.sum() == pytest.approx(scene.counts.sum(), rel=0.02)


@pytest.mark.parametrize("sky", [0, 30, 1000, 20_000])
@pytest.mark.parametrize("is_subtracted", [False, True])
def test_each_star_keeps_its_flux(sky, is_subtracted):
    psf, stars = ip.kernels.moffat(3.5, 3).numpy(), np.zeros((96, 96))
    stars[16::32, 16::32] = np.geomspace(5e3, 1e5, 9).reshape(3, 3) * max(sky / 1000, 1) ** 0.5
    light = signal.fftconvolve(stars, psf, "same").clip(0) + sky
    y = np.random.default_rng(0).poisson(light) - float(sky * is_subtracted)
    is_sky = ~ndimage.binary_dilation(stars > 0, iterations=12)

    def fluxes(image):
        above = image - image[is_sky].mean()
        return [above[i - 10 : i + 11, j - 10 : j + 11].sum() for i, j in np.argwhere(stars)]

    x = ip.deconvolve(y, psf).x
    true = stars[stars > 0]
    photon_noise = np.sqrt(true + 21**2 * sky)
    np.testing.assert_array_less(np.abs(fluxes(x) - true), 0.01 * true + 2.5 * photon_noise)
    assert is_subtracted or x.sum() == pytest.approx(y.sum(), rel=0.005)


def test_strength_multiplies_the_chosen_beta_and_smooths():
    counts = SPOTS.counts[:40, :40]
    automatic, stronger = (ip.deconvolve(counts, PSF, strength=factor) for factor in (1, 8))
    assert stronger.beta == pytest.approx(8 * automatic.beta)
    assert ndimage.laplace(stronger.x).std() < 0.8 * ndimage.laplace(automatic.x).std()


def test_the_camera_is_measured_and_a_given_background_is_removed():
    scene = scenes.observe(scenes.spots, PSF, (200, 200), 2000, seed=1)
    stored = np.round((scene.counts + normal(3, (200, 200))) / 0.5 + 100).astype(np.uint16)
    found = ip.deconvolve(stored, PSF, **QUICK)
    assert (found.gain, found.read_noise) == pytest.approx((0.5, 3), rel=0.15)
    assert found.offset == pytest.approx(100, abs=1)
    assert found.x.mean() == pytest.approx(stored.mean(), rel=0.01)
    removed = ip.deconvolve(stored, PSF, 0.5, 3, 100, **QUICK).x
    assert scene.psnr(removed / 2) > scene.psnr(scene.counts) + 8


def test_sky_subtracted_floats_in_any_unit():
    y = SPOTS.counts + normal(10)
    x, small = (ip.deconvolve(y * unit, PSF, **QUICK).x / unit for unit in (1, 1e-12))
    assert x.min() >= 0
    assert SPOTS.psnr(x) > SPOTS.psnr(y) + 4
    np.testing.assert_allclose(small, x, atol=1e-3 * x.max())


def test_noise_that_was_smoothed_by_alignment_is_not_taken_for_detail():
    y, truth = (ndimage.shift(a, 0.4, float, 1, "nearest") for a in (SPOTS.counts, SPOTS.truth))
    x = ip.deconvolve(y, PSF).x
    assert np.std(x - truth) < np.std(y - truth) / 2


def test_values_that_are_not_light_are_left_out():
    clean = SPOTS.counts + 100 + normal(2)
    y, known = clean.copy(), np.ones((80, 80), bool)
    y[30, 20:26], y[50, 50], y[:, :6] = 9000, np.nan, 0
    y[60:62, 60:62], known[60:62, 60:62] = -500, False
    got, expected = ip.deconvolve(y, PSF, mask=known, **QUICK), ip.deconvolve(clean, PSF, **QUICK)
    assert np.std((got.x - expected.x)[:, 10:]) < 0.1 * np.std(expected.x)
    assert not got.x[:, :6].any()
    assert ["padding" in got.notes[0], "cosmic" in got.notes[1]] == [True, True]


def test_clipped_peaks_come_back():
    y = (3 * SPOTS.counts).clip(0, 255).astype(np.uint8)
    assert SPOTS.psnr(ip.deconvolve(y, PSF, **QUICK).x / 3) > SPOTS.psnr(SPOTS.counts) + 6


def test_blocks_leave_no_seams_and_report_progress():
    scene, reports = scenes.observe(scenes.tissue, PSF, (100, 90), 300, seed=1), []
    whole = ip.deconvolve(scene.counts, PSF, beta=0.1).x
    options = {"beta": 0.1, "tile": 50, "progress": lambda done, of: reports.append(done / of)}
    assert np.abs(ip.deconvolve(scene.counts, PSF, **options).x - whole).max() < 0.03 * whole.max()
    assert reports == sorted(reports)
    assert reports[-1] == 1


def test_a_batch_of_tensors_with_a_psf_for_each_channel():
    y = torch.tensor(SPOTS.counts.astype(float)).expand(2, 2, 80, 80)
    psfs = [PSF, ip.kernels.gaussian(1)]
    got = ip.deconvolve(y, psfs, **QUICK)
    assert got.gain.shape == (2, 2)
    for channel, psf in enumerate(psfs):
        assert torch.equal(got.x[1, channel], ip.deconvolve(y[0, 0], psf, **QUICK).x)


def test_a_psf_larger_than_the_data_and_a_blank_frame():
    y = SPOTS.counts[:30, :30]
    wide, exact = (ip.deconvolve(y, psf, **QUICK).x for psf in (np.pad(PSF, 60), PSF))
    np.testing.assert_allclose(wide, exact, atol=1e-3 * exact.max())
    np.testing.assert_allclose(ip.deconvolve(np.full((20, 20), 7), PSF, **QUICK).x, 7)


@pytest.mark.parametrize(
    ("words", "arguments"),
    [
        ("plane of focus", {"psf": np.ones((3, 3, 3))}),
        ("holds no light", {"psf": 0 * PSF}),
        ("one channel for each", {"psf": [PSF, PSF]}),
        ("channels first", {"data": np.ones((20, 20, 3))}),
        ("all NaN", {"data": np.full((20, 20), np.nan)}),
        ("must match", {"mask": np.ones((3, 3))}),
        ("gain must be", {"gain": 0}),
        ("too small", {"tile": 10}),
    ],
)
def test_refusals(words, arguments):
    with pytest.raises(ip.InputError, match=words):
        ip.deconvolve(**({"data": SPOTS.counts, "psf": PSF} | arguments))


def write_stack(name, values, axes, step=0.1):
    metadata = {"axes": axes, "unit": "um", "spacing": 0.3}
    tifffile.imwrite(name, values, imagej=True, resolution=(1 / step,) * 2, metadata=metadata)


def test_command_on_a_hyperstack(cli):
    y = np.random.default_rng(0).poisson(50, (6, 2, 16, 16)).astype(np.uint16)
    write_stack("cells.tif", y, "ZCYX", step=0.2)
    psfs = "--psf widefield:1.2,460,1.33 --psf widefield:na=1.2,index=1.33,wavelength=600"
    cli(f"deconvolve cells.tif -o out.tif {psfs} --beta 0.1 --iterations 5 --figure out.png")
    out = ip.read("out.tif")
    assert (out.axes, out.data.dtype) == ("ZCYX", np.float32)
    assert out.spacing == ip.read("cells.tif").spacing
    psf = ip.kernels.widefield(na=1.2, wavelength=0.6, index=1.33, spacing=(0.3, 0.2, 0.2))
    expected = ip.deconvolve(y[:, 1], psf, beta=0.1, iterations=5).x
    np.testing.assert_allclose(out.data[:, 1], expected, rtol=1e-3)
    assert ip.read("out.png").data.std() > 0


def test_command_resamples_a_psf(cli):
    write_stack("a.tif", SPOTS.counts, "YX")
    write_stack("psf.tif", scenes.gaussian_psf((3.6, 3.6)).astype(np.float32), "YX", step=0.05)
    assert "resampled" in cli("deconvolve a.tif -o out.tif --psf psf.tif --beta 0.01").err
    assert SPOTS.psnr(ip.read("out.tif").data) > SPOTS.psnr(SPOTS.counts) + 8


def test_command_reads_a_header_and_an_astronomers_mask(cli):
    fits = pytest.importorskip("astropy.io.fits")
    y, flags = (SPOTS.counts + normal(4)) / 2, np.zeros((80, 80), np.int16)
    y[5:15, 5:15], flags[5:15, 5:15] = 1e4, 4
    fits.writeto("sky.fits", y, fits.Header({"GAIN": 2.0, "RDNOISE": 4.0, "BIAS": 1000}))
    fits.writeto("flags.fits", flags)
    line = "deconvolve sky.fits -o out.fits --psf gaussian:1.8 --mask flags.fits --beta 0.01 --json"
    facts = json.loads(cli(line).out)
    assert (facts["gain"], facts["read_noise"]) == (2, 4)
    assert SPOTS.psnr(2 * fits.getdata("out.fits")) > SPOTS.psnr(SPOTS.counts) + 3


@pytest.mark.parametrize(
    ("words", "flags"),
    [
        ("would clip", "-o out.png --psf gaussian:1"),
        ("--spacing", "-o out.tif --psf widefield:1.2,500,1.33"),
        ("write it like", "-o out.tif --psf widefield:1.2 --spacing 0.1"),
        ("write it like", "-o out.tif --psf widefield:aperture=1.2"),
        ("1 channel,", "-o out.tif --psf gaussian:1 --psf moffat:3"),
    ],
)
def test_command_refusals(words, flags, cli):
    np.save("a.npy", SPOTS.counts)
    assert words in cli(f"deconvolve a.npy {flags}", status=2).err


def test_deblur_does_counts_no_harm_and_points_here():
    scene = scenes.observe(scenes.threads, PSF, (96, 96), 1000, seed=1)
    got = ip.deblur(scene.counts.astype(np.float32), np.fft.ifftshift(np.pad(PSF, 4)))
    assert scene.psnr(got.x) > scene.psnr(scene.counts) + 1
    assert got.x.min() >= 0
    assert ["FFT order" in got.notes[0], "deconvolve" in got.notes[1]] == [True, True]


def test_deblur_takes_a_night_scene_for_a_photograph():
    light = ndimage.gaussian_filter(skimage.data.hubble_deep_field()[:96, :96, 1] / 255, 1.8) ** 2.2
    developed = (np.random.default_rng(0).poisson(5000 * light) / 5000) ** (1 / 2.2)
    assert not ip.deblur(developed, PSF).notes
