"""What real photographs bring: a camera's noise, linear light, and pixels that no blur explains."""

import io
import warnings

import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch
from PIL import Image

import invprob as ip
from invprob.restoration import resolution
from invprob.restoration.highlights import has_bright_lights
from invprob.restoration.methods import rules, splitting
from tests.support import convolve, degraded, photo, psnr, randn, tensor

DISK, SHAKE = ip.kernels.disk(3).numpy(), ip.kernels.motion(11, 30).numpy()
SCENE = 0.8 * skimage.data.camera()[60:200, 170:310] / 255


def photographed(kernel, noise=2, grain=0, gamma=1, scene=SCENE):
    """With noise smoothed over `grain` pixels; and the truth in its frame."""
    y = convolve(scene**gamma, kernel, "valid") ** (1 / gamma)
    e = scipy.ndimage.gaussian_filter(randn(*y.shape).numpy(), grain)
    top, left = (side // 2 for side in kernel.shape)
    return y + noise / 255 * e / e.std(), scene[top : top + len(y), left : left + y.shape[1]]


def as_jpeg(values, quality):
    Image.fromarray((255 * values).round().clip(0, 255).astype(np.uint8)).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    return np.array(Image.open(file))


BLURRED, TRUTH = photographed(DISK)


@pytest.fixture(scope="module")
def undamaged():
    return ip.deblur(BLURRED, DISK).x


@pytest.mark.parametrize("kernel", [ip.kernels.gaussian(1.5).numpy(), SHAKE])
def test_smoothed_noise_does_as_well_as_the_best_white_level(kernel):
    y, x = photographed(kernel, 4, grain=0.7)
    A, given = ip.Blur(kernel, SCENE.shape, "valid"), torch.from_numpy(y)[None, None]
    start = torch.from_numpy(np.pad(y, [(side // 2,) * 2 for side in kernel.shape], "edge"))
    white = ip.BackProjection(A, given, 0.3)
    sweep = ip.fista(white, ip.TV(), torch.logspace(-4.5, -3, 6), start[None, None], 30).x
    frame = sweep[:, 0, len(kernel) // 2 :, kernel.shape[1] // 2 :][:, : len(y), : y.shape[1]]
    assert psnr(ip.deblur(y, kernel).x, x, 1) > max(psnr(z, x, 1) for z in frame) - 0.3


@pytest.mark.parametrize(("gamma", "light"), [(1, "stored"), (2.2, "srgb")])
def test_the_light_is_found_from_the_data(gamma, light):
    y, x = photographed(SHAKE, 1, gamma=gamma)
    found, other = ip.deblur(y, SHAKE), ip.deblur(y, SHAKE, light=2.2 if gamma == 1 else "stored")
    assert found.light == light
    assert psnr(found.x, x, 1) > psnr(other.x, x, 1) + 1


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_stuck_pixels_do_not_ring(value, undamaged):
    y, stuck = BLURRED.copy(), tuple(np.random.default_rng(1).integers(1, len(BLURRED) - 1, (2, 8)))
    y[stuck] = value
    assert psnr(ip.deblur(y, DISK).x, TRUTH, 1) > psnr(undamaged, TRUTH, 1) - 0.1


def test_a_star_is_not_taken_for_a_stuck_pixel():
    sky, kernel = np.full((48, 48), 0.1), ip.kernels.gaussian(0.5).numpy()
    sky[20, 30] = 0.9
    assert ip.deblur(photographed(kernel, 0.5, scene=sky)[0], kernel).x.max() > 0.6


@pytest.mark.parametrize("colour", [0.0, 1.0])
@pytest.mark.parametrize("bars", [((30, 20), (0, 0)), ((0, 0), (9, 0)), ((3, 3), (5, 5))])
def test_bars_are_left_out_and_kept(bars, colour, undamaged):
    found = ip.deblur(np.pad(BLURRED, bars, constant_values=colour), DISK).x
    assert np.allclose(found, np.pad(undamaged, bars, constant_values=colour), atol=1e-4)


def test_bars_in_a_jpeg():
    barred = as_jpeg(np.pad(BLURRED, ((29, 29), (0, 0))), 92)
    found, cropped = ip.deblur(barred, DISK).x[29:-29], ip.deblur(barred[29:-29], DISK).x
    assert psnr(found, 255 * TRUTH) > psnr(cropped, 255 * TRUTH) - 0.2


@pytest.mark.parametrize("way", ["nan", "mask", "masked array"])
def test_missing_pixels_are_left_out(way, undamaged):
    gone = np.zeros(BLURRED.shape, bool)
    gone[40:42, 20:110] = gone[90:96, 60:66] = True
    spoiled = np.where(gone, np.nan if way == "nan" else 7.0, BLURRED)
    image = np.ma.masked_array(spoiled, gone) if way == "masked array" else spoiled
    found = ip.deblur(image, DISK, mask=~gone if way == "mask" else None).x
    assert psnr(found, TRUTH, 1) > psnr(undamaged, TRUTH, 1) - 0.4


def test_a_mask_that_is_the_wrong_way_round_is_named():
    scratch = np.zeros(TRUTH.shape, bool)
    scratch[40:44] = True
    with pytest.raises(ip.InputError, match="invert"):
        ip.inpaint(np.where(scratch, np.nan, TRUTH), scratch)
    for image in (np.where(scratch, 1, TRUTH), TRUTH):
        with pytest.warns(UserWarning, match="invert"):
            ip.inpaint(image, scratch, prior="tv", iterations=1)


@pytest.mark.parametrize("mode", ["P", "1", "CMYK", "YCbCr", "HSV", "LA", "RGBA", "PA"])
def test_a_pillow_image_means_what_its_mode_says(mode):
    image = Image.fromarray(photo(24, colour=True)).convert(mode)
    plain = np.array(image.convert("L" if mode in ("1", "LA") else "RGB"))
    found, expected = (ip.deblur(each, np.ones((2, 2)), 0.01).x for each in (image, plain))
    if mode.endswith("A"):
        expected = np.dstack([expected, np.full((24, 24), 255)])
    assert np.array_equal(found, expected)


@pytest.mark.parametrize("shape", [(-1,), (1, -1), (-1, 1)])
def test_a_signal_keeps_its_shape(shape):
    x, kernel = np.repeat(np.random.default_rng(2).uniform(0.1, 0.9, 16), 16), np.hanning(11)
    y = scipy.ndimage.convolve1d(x, kernel / kernel.sum()) + randn(256).numpy() / 255
    found = ip.deblur(y.reshape(shape), kernel).x
    assert found.shape == y.reshape(shape).shape
    assert psnr(found.ravel(), x, 1) > psnr(y, x, 1) + 3


@pytest.mark.parametrize("leading", [(1, 3), (3, 1)])
def test_a_kernel_for_each_channel_or_item(leading):
    x = photo(64, colour=True).transpose(2, 0, 1) / 255
    kernels = np.stack([ip.kernels.gaussian(sigma, 13) for sigma in (0.8, 1.4, 2.2)])
    y = np.stack(list(map(convolve, x, kernels))) + randn(3, 64, 64).numpy() * 2 / 255
    batch = torch.tensor(y).view(*leading, 64, 64)
    together = ip.deblur(batch, kernels.reshape(*leading, 13, 13), prior="tv")
    for found, plane, kernel, truth in zip(together.x.view(x.shape), y, kernels, x, strict=True):
        assert psnr(found, truth, 1) > psnr(ip.deblur(plane, kernel, prior="tv").x, truth, 1) - 0.5


@pytest.mark.parametrize("tile", [0, 96])
@pytest.mark.parametrize("small", [(96, 96), (63, 63)])
def test_any_scale_beats_bicubic(small, tile):
    x = photo(144 if small == (96, 96) else 150)
    y = Image.fromarray(x).resize(small, Image.Resampling.BICUBIC)
    found = ip.upscale(y, len(x) / small[0], prior="tv", tile=tile).x
    assert psnr(found, x) > psnr(y.resize(x.shape, Image.Resampling.BICUBIC), x) + 0.7


@pytest.mark.parametrize("name", ["rocket", "jpeg"])
def test_a_reduced_jpegs_detail_is_not_noise(name):
    x = np.array(Image.fromarray(skimage.data.rocket()).convert("L"))[8:200, 96:288]
    x = x if name == "rocket" else as_jpeg(skimage.data.camera()[60:252, 160:352] / 255, 60)
    y = Image.fromarray(x).resize((96, 96), Image.Resampling.BICUBIC)
    found = ip.upscale(y, 2, prior="tv").x
    assert psnr(found, x) > psnr(y.resize(x.shape, Image.Resampling.BICUBIC), x)


@pytest.mark.parametrize("prior", ["learned", "bm3d", "tv"])
@pytest.mark.parametrize("grain", [0, 0.7])
def test_denoise_finds_the_noise(prior, grain):
    y, x = photographed(np.ones((1, 1)), 15, grain)
    assert psnr(ip.denoise(y, prior=prior).x, x, 1) > psnr(y, x, 1) + (1.5 if grain else 5)


def test_a_shaken_photograph_needs_no_kernel():
    sharp = skimage.data.astronaut()[:300, 80:380, 1]
    shaken = degraded(sharp, SHAKE, 1)
    found = ip.deblur(shaken)
    assert psnr(found.x, sharp) > psnr(shaken, sharp) + 3
    assert torch.equal(found.kernel, ip.estimate_kernel(shaken))


@pytest.mark.parametrize(("gamma", "light"), [(1, "stored"), (2.2, "srgb")])
def test_the_light_of_a_star_field_is_found(data, gamma, light):
    stars = skimage.data.hubble_deep_field()[200:526, 300:626].mean(-1) / 255
    kernel = np.load(data / "kernels" / "levin4.npy")
    y, _ = photographed(kernel, 2.55, gamma=gamma, scene=stars)
    assert ip.deblur(y, kernel, prior="tv").light == light


def test_a_kernel_for_each_channel_does_as_well_as_separate_calls():
    x = skimage.data.astronaut()[60:156, 170:266].transpose(2, 0, 1) / 255
    kernels = np.stack([ip.kernels.gaussian(sigma, 13) for sigma in (0.8, 1.4, 2.2)])
    pairs = [photographed(kernel, scene=plane) for kernel, plane in zip(kernels, x, strict=True)]
    together = ip.deblur(torch.from_numpy(np.stack([y for y, _ in pairs]))[None], kernels).x
    for found, kernel, (y, truth) in zip(together[0].numpy(), kernels, pairs, strict=True):
        assert psnr(found, truth, 1) > psnr(ip.deblur(y, kernel).x, truth, 1) - 0.5


def test_the_trail_of_a_clipped_lamp_becomes_a_point():
    night = 0.2 * SCENE
    night[40:42, 50:52] = night[100:102, 90:92] = 60
    y, x = photographed(SHAKE, 0.5, scene=night)
    found = ip.deblur(y.clip(0, 1), SHAKE).x
    assert found[x > 1].min() > 0.99
    away = scipy.ndimage.maximum_filter(x, 5) < 1
    assert y[away].max() > 1
    assert found[away].max() < 0.3


def test_lights_that_were_not_clipped_keep_their_brightness():
    night = 0.2 * SCENE
    night[40:46, 50:56] = 5
    y, _ = photographed(SHAKE, 0.5, scene=night)
    assert ip.deblur(y, SHAKE).x.max() > 4


def test_large_lamps_do_not_ring_under_a_wrong_kernel():
    night = 0.2 * SCENE
    night[60:80, 40:90] = 12
    y, x = photographed(SHAKE, 0.5, scene=night)
    found = ip.deblur(y.clip(0, 1), ip.kernels.motion(11, 36), kernel_error=0.1).x
    assert psnr(found, x.clip(0, 1)) > psnr(y.clip(0, 1), x.clip(0, 1)) + 3
    assert found[scipy.ndimage.maximum_filter(y, 3) < 0.2].max() < 0.3
    beside = (scipy.ndimage.maximum_filter(x, 17) > 1) & (x < 1)
    assert np.mean(found[beside] < x[beside] - 0.1) < 0.02


def test_a_lit_sign_becomes_legible_whatever_the_kernels_error():
    night = 0.2 * SCENE
    night[50:90, 30:110] = 1.6 * (np.arange(80) % 20 < 9)
    y, x = (picture.clip(0, 1) for picture in photographed(SHAKE, 0.5, scene=night))
    for error in (0, 0.05):
        assert psnr(ip.deblur(y, SHAKE, kernel_error=error).x, x) > psnr(y, x) + 8


def test_dense_trails_do_not_wipe_out_the_dim_part_of_a_scene(monkeypatch):
    night = np.hstack([0.15 * SCENE, 0.02 + 0 * SCENE])
    night[tuple(np.random.default_rng(0).integers((0, 180), (140, 280), (120, 2)).T)] = 8
    y, x = photographed(SHAKE, 0.5, scene=night)

    def in_dim_part():
        found = ip.deblur(y.clip(0, 1), ip.kernels.motion(11, 34), kernel_error=0.3).x
        return psnr(found[:, :120], x[:, :120], 1)

    locally = in_dim_part()
    monkeypatch.setattr(splitting, "mean_levels", lambda batch: [(None, 0.0)])
    assert locally > max(in_dim_part(), psnr(y[:, :120], x[:, :120], 1)) + 1


@pytest.mark.parametrize(("brightness", "is_bright"), [(1.3, False), (30, True)])
def test_only_bright_lights_get_the_slower_fit(brightness, is_bright):
    night = 0.2 * SCENE
    night[60:75, 40:55] = brightness
    y = torch.from_numpy(photographed(SHAKE, 0.5, scene=night)[0].clip(0, 1))[None, None]
    A = ip.Blur(SHAKE, y.shape[2:], "reflect")
    assert (y == 1).any()
    assert has_bright_lights(A, y, y, torch.ones_like(y, dtype=torch.bool), y == 1) == is_bright


def test_the_borders_settle_under_a_wide_kernel():
    kernel = scipy.ndimage.gaussian_filter(np.pad(ip.kernels.motion(75, 40).numpy(), 1), 0.5)
    y, x = photographed(kernel, 1, scene=0.9 * skimage.data.camera()[60:360, 100:400] / 255)
    usual, settled = (
        ip.deblur(y, kernel, 1 / 255, "tv", light="stored", **more).x
        for more in ({}, {"iterations": 150})
    )
    rim = np.pad(np.zeros(np.subtract(y.shape, 50), bool), 25, constant_values=True)
    assert psnr(usual[rim], x[rim]) > psnr(settled[rim], x[rim]) - 0.75


def test_photon_counts_are_left_for_deconvolve():
    spots = np.zeros((128, 128))
    spots[tuple(np.random.default_rng(0).integers(8, 120, (2, 40)))] = 8000
    counts = np.random.default_rng(1).poisson(scipy.ndimage.gaussian_filter(spots, 2.2))
    found = ip.deblur(counts.astype(np.uint16))
    assert np.array_equal(found.x, counts)
    assert "deconvolve" in found.notes[0]


def test_a_sharp_photograph_comes_back_as_it_was():
    found = ip.deblur(sharp := skimage.data.astronaut()[:256, 100:356])
    assert np.array_equal(found.x, sharp)
    assert "sharp" in found.notes[0]


@pytest.mark.filterwarnings("ignore::invprob.ConvergenceWarning")
def test_restore_names_a_wrong_adjoint_once():
    class Shift(ip.LinearOperator):
        def forward(self, x):
            return x + x.roll(1, -1) / 2

        adjoint = forward

    A, x = Shift((16, 16), (16, 16)), tensor(photo(16))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(2):
            ip.restore(A(x), A, 0.01, iterations=1)
    assert sum("adjoint" in str(warning.message) for warning in said) == 1
    with pytest.raises(ip.InputError, match=r"adjoint.*diverged"):
        ip.restore(A(x), A, 0.01, lambda z, sigma: z / 0, beta=1e-4, iterations=1)


def test_restore_keeps_the_phase():
    x = tensor(photo(32)) * (1j * torch.linspace(0, 2, 32)).exp()
    A = ip.SubsampledFourier(randn(32, 32).index_fill(0, torch.tensor([0, 1, 31]), 1) > 0)
    assert ip.psnr(ip.restore(A(x), A, 0.0).x, x) > ip.psnr(A.pinv(A(x)), x) + 3


@pytest.mark.parametrize(("softness", "grain"), [(2, 0.7), (0, 0)])
def test_a_picture_is_restored_at_the_resolution_that_it_holds(softness, grain, monkeypatch):
    monkeypatch.setattr(resolution, "_LEAST_SIDE", 64)
    scene = scipy.ndimage.gaussian_filter(skimage.data.camera()[40:300, 130:390] / 300, softness)
    kernel = ip.kernels.motion(25, 30).numpy()
    y, x = photographed(kernel, 2, grain, scene=scene)
    found, full = ip.deblur(y, kernel), ip.deblur(y, kernel, tile=0)
    assert any("smaller" in note for note in found.notes) == (softness > 0)
    assert psnr(found.x, x, 1) > psnr(full.x, x, 1) - 0.2
    assert torch.equal(found.kernel, full.kernel)


@pytest.mark.parametrize("factor", [1.4, 2, 3.4])
@pytest.mark.parametrize("shape", [(9, 15), (10, 12)])
def test_a_reduced_kernel_blurs_a_reduced_picture_alike(factor, shape):
    kernel, x = np.random.default_rng(0).random(shape), scipy.ndimage.gaussian_filter(SCENE, 4)
    kernel[: len(kernel) // 2] = 0

    def small(image):
        side = round(len(image) / factor)
        return resolution.resized(torch.tensor(image)[None, None], (side, side))[0, 0].numpy()

    reduced = resolution.reduced_kernel(torch.tensor(kernel), factor).numpy()
    found = scipy.ndimage.convolve(small(x), reduced / reduced.sum())
    expected = small(scipy.ndimage.convolve(x, kernel / kernel.sum()))
    assert np.abs(found - expected)[8:-8, 8:-8].max() < 2e-3


@pytest.mark.parametrize(
    ("prior", "iterations", "cost"),
    [("learned", None, 0.4), ("learned", 5, 0.2), ("tv", None, 0.3)],
)
def test_the_quicker_rules_for_a_large_picture_cost_little(prior, iterations, cost, monkeypatch):
    y, x = photographed(SHAKE)
    usual = ip.deblur(y, SHAKE, prior=prior)
    monkeypatch.setattr(rules, "_LARGE", 0)
    quick = ip.deblur(y, SHAKE, prior=prior, iterations=iterations)
    assert not np.array_equal(quick.x, usual.x)
    assert psnr(quick.x, x, 1) > psnr(usual.x, x, 1) - cost


def test_a_large_plain_picture_never_needs_the_full_network(monkeypatch):
    y, x = photographed(SHAKE, scene=np.linspace(0.4, 0.6, 140) + 0 * SCENE)
    monkeypatch.setattr(rules, "_LARGE", 0)
    prior = ip.Learned()
    for weight in prior.parameters():
        weight.data.fill_(torch.nan)
    assert psnr(ip.deblur(y, SHAKE, prior=prior).x, x, 1) > psnr(y, x, 1) + 6
