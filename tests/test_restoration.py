import io

import numpy as np
import pytest
import torch
from PIL import Image
from skimage.restoration import inpaint_biharmonic

import invprob as ip
from tests.support import BOUNDARIES, convolve, degraded, noisy, photo, psnr, tensor

KERNEL = ip.kernels.motion(7, 30).numpy()
SHARP = photo(96)
BLURRED = degraded(SHARP, KERNEL)


@pytest.mark.parametrize("fidelity", ["bp", "ls"])
@pytest.mark.parametrize("prior", ["tv", "bm3d", "bm3d-fast", "tikhonov"])
def test_every_prior_deblurs_and_reports_what_it_used(prior, fidelity):
    result = ip.deblur(BLURRED, KERNEL, prior=prior, fidelity=fidelity)
    assert psnr(result.x, SHARP) > psnr(BLURRED, SHARP) + 3
    assert result.noise == pytest.approx(2 / 255, rel=0.12)
    again = ip.deblur(BLURRED, KERNEL, result.noise, prior, fidelity, result.beta, eps=result.eps)
    assert psnr(again.x.clip(1, 254) + 1e-3, result.x.clip(1, 254)) > 55


@pytest.mark.parametrize(
    "restore",
    [
        lambda **given: ip.deblur(BLURRED[:40, :40], KERNEL, **given),
        lambda **given: ip.deblur(BLURRED / 255, KERNEL, boundary="circular", **given),
        lambda **given: ip.deblur(
            np.where(SHARP > 250, 40, BLURRED / 255), KERNEL, peak=40, **given
        ),
        lambda **given: ip.upscale(SHARP[:20, :20], 2, **given),
        lambda **given: ip.inpaint(SHARP[:24, :24], np.eye(24) == 0, **given),
    ],
)
def test_the_reported_settings_give_the_same_result_and_the_same_prior(restore):
    first = restore()
    again = restore(noise=first.noise, beta=first.beta, eps=first.eps)
    assert first.prior == again.prior == "learned"
    assert psnr(again.x, first.x, np.ptp(first.x).item()) > 70


@pytest.mark.parametrize("prior", ["learned", "tv"])
def test_strength_is_a_factor_on_the_automatic_beta(prior):
    results = [ip.deblur(BLURRED, KERNEL, prior=prior, strength=s) for s in (0.25, 1, 4)]
    assert [r.beta / results[1].beta for r in results] == pytest.approx([0.25, 1, 4])
    crisp, plain, smooth = (np.abs(np.diff(r.x.astype(float))).mean() for r in results)
    assert crisp > plain > smooth


@pytest.mark.parametrize("given", [{"strength": 0}, {"strength": 2, "beta": 1e-4}])
def test_a_bad_strength_is_refused(given):
    with pytest.raises(ip.InputError, match="strength"):
        ip.deblur(BLURRED, KERNEL, **given)


def test_a_beta_on_the_papers_scale_is_questioned():
    (note,) = ip.deblur(BLURRED, KERNEL, beta=20).notes
    assert "did you mean 20/255² = 0.00031?" in note
    assert ip.deblur(BLURRED, KERNEL, beta=20 / 255**2).notes == ()


def test_a_kernel_that_does_not_fit_is_questioned():
    right, mirrored = ip.kernels.motion(13, 35), ip.kernels.motion(13, -35)
    y = degraded(photo(200), right)
    assert ip.deblur(y, right, prior="tv").notes == ()
    assert "sign of its angle" in ip.deblur(y, mirrored, prior="tv").notes[0]
    assert "does not fit" in ip.deblur(photo(200), ip.kernels.disk(5), prior="tv").notes[0]


def test_allowing_for_a_wrong_kernel_is_gentler_and_better():
    wrong = ip.kernels.motion(9, 40)
    plain, gentle = (ip.deblur(BLURRED, wrong, kernel_error=error).x for error in (0, 0.4))
    assert psnr(gentle, SHARP) > psnr(plain, SHARP) + 0.5


@pytest.mark.parametrize("kind", [np.asarray, lambda x: torch.from_numpy(x)[None, None]])
def test_a_picture_that_is_left_alone_keeps_every_digit(kind):
    given = kind(photo(128) * np.pi + 1e-9)
    assert (ip.deblur(given).x == given).all()


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_even_lopsided_kernels_cause_no_shift(boundary):
    kernel = np.random.default_rng(0).random((4, 6))
    y = convolve(
        SHARP / 255, kernel / kernel.sum(), "replicate" if boundary == "valid" else boundary
    )
    assert psnr(ip.deblur(y, kernel, 0.001, boundary=boundary).x, SHARP / 255, 1) > 35


def test_unknown_borders_do_not_ring():
    y, x = BLURRED[8:-8, 8:-8], SHARP[8:-8, 8:-8]
    frame = np.pad(np.zeros((68, 68), bool), 6, constant_values=True)
    assert psnr(ip.deblur(y, KERNEL).x[frame], x[frame]) > psnr(y[frame], x[frame]) + 2


@pytest.mark.parametrize("sigma", [0.5, 7.65])
@pytest.mark.parametrize("colour", [False, True])
def test_the_chosen_beta_is_near_the_best(sigma, colour):
    x = tensor(photo(110, colour))
    y = noisy(ip.Blur(KERNEL, x.shape[2:], "reflect")(x), sigma)
    chosen = ip.deblur(y, KERNEL, prior="tv")
    grid = ip.deblur(
        y.repeat(4, 1, 1, 1),
        KERNEL,
        chosen.noise,
        "tv",
        beta=chosen.beta * np.array([0.3, 0.6, 1.6, 3]),
    )
    assert ip.psnr(chosen.x, x) > ip.psnr(grid.x, x).max() - 0.3


def jpeg(image, quality):
    Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.array(Image.open(file))


GAUSSIAN = ip.kernels.gaussian(1.6).numpy()
SOFT = degraded(SHARP, GAUSSIAN, 1)
FLAWS = {
    "jpeg 75": (jpeg(SOFT, 75), GAUSSIAN, SHARP),
    "jpeg 90, turned": (np.rot90(jpeg(SOFT[:93], 90), 2), GAUSSIAN, np.rot90(SHARP[:93], 2)),
    "colour jpeg 90": (jpeg(degraded(photo(96, True), GAUSSIAN), 90), GAUSSIAN, photo(96, True)),
    "rounding": (degraded(SHARP, GAUSSIAN, 0), GAUSSIAN, SHARP),
    "clipping": (degraded(1.6 * SHARP, GAUSSIAN, 1), GAUSSIAN, (1.6 * SHARP).clip(0, 255)),
    "too wide": (SOFT, ip.kernels.gaussian(1.84), SHARP),
    "too narrow": (SOFT, ip.kernels.gaussian(1.36), SHARP),
}


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_wrong_model_still_helps(flaw):
    y, kernel, x = FLAWS[flaw]
    assert psnr(ip.deblur(y, kernel).x, x) > psnr(y, x) + 1


@pytest.mark.parametrize(
    ("dtype", "gain", "black"),
    [
        (">u2", 257, 0),
        ("u2", 16, 0),
        ("i8", 1, 0),
        ("f8", 1, 0),
        (">f4", 1 / 255, 0),
        ("f4", 30, -900),
        ("f8", 1e-12, 0),
        ("f8", 1, 1e9),
    ],
)
def test_any_units_give_the_same_picture(dtype, gain, black):
    image = (gain * BLURRED[::-1].astype(float) + black).astype(dtype)[::-1]
    image.flags.writeable = False
    found = ip.deblur(image, KERNEL).x
    assert found.dtype == image.dtype
    assert psnr(((found - black) / gain).clip(0, 255), ip.deblur(BLURRED, KERNEL).x) > 48


def test_tensors_keep_their_kind_and_items_are_independent():
    y = torch.cat([tensor(BLURRED), noisy(tensor(BLURRED), 10, seed=1)]).double()
    before, result = y.clone(), ip.deblur(y, KERNEL)
    assert torch.equal(y, before)
    assert (result.x[1:] - ip.deblur(y[1:], KERNEL).x).abs().max() < 1e-5
    assert (255 * result.noise).tolist() == pytest.approx([2, 10.2], rel=0.12)


@pytest.mark.parametrize("scale", [2, 3, 4])
@pytest.mark.parametrize("prior", ["tv", "bm3d"])
def test_upscale_beats_bicubic_and_is_not_shifted(scale, prior):
    small = Image.fromarray(SHARP).resize((96 // scale,) * 2, Image.Resampling.BICUBIC)
    found = ip.upscale(np.array(small), scale, prior=prior).x
    assert psnr(found, SHARP) > psnr(small.resize((96, 96), Image.Resampling.BICUBIC), SHARP) + 0.5
    slopes = np.stack([slope.ravel() for slope in np.gradient(SHARP.astype(float))], 1)
    assert np.abs(np.linalg.lstsq(slopes, (found - SHARP.astype(float)).ravel())[0]).max() < 0.1


@pytest.mark.parametrize("fidelity", ["bp", "ls"])
def test_inpaint_beats_biharmonic_and_keeps_known_pixels(fidelity):
    known = np.random.default_rng(0).random(SHARP.shape) < 0.3
    found = ip.inpaint(np.where(known, SHARP / 255, np.nan), known, fidelity=fidelity).x
    assert np.allclose(found[known], SHARP[known] / 255, atol=1e-6)
    assert psnr(found, SHARP / 255, 1) > psnr(
        inpaint_biharmonic(SHARP / 255, ~known), SHARP / 255, 1
    )


@pytest.mark.parametrize("sigma", [0, 15])
def test_restore_with_any_operator(sigma):
    x, A = tensor(photo(48)), ip.CompressedSensing((48, 48), 0.5)
    y = noisy(A(x), sigma)
    sweep = ip.fista(ip.BackProjection(A, y), ip.TV(), torch.logspace(-5, -2, 7), iterations=200)
    best = ip.psnr(sweep.x, x).max()
    assert ip.psnr(ip.restore(y, A, sigma / 255).x, x) > best - 0.5
    assert ip.psnr(ip.restore(y, A).x, x) > best - 3


@pytest.mark.parametrize(
    "restore",
    [
        lambda x, **tile: ip.deblur(degraded(x, KERNEL), KERNEL, prior="tv", **tile),
        lambda x, **tile: ip.upscale(
            np.array(Image.fromarray(x).resize((88, 88))), 2, prior="tv", **tile
        ),
        lambda x, **tile: ip.inpaint(
            x, np.random.default_rng(0).random(x.shape) < 0.5, prior="tv", **tile
        ),
    ],
)
def test_tiles_leave_no_seams(restore):
    whole, tiled = (restore(photo(176), tile=tile).x for tile in (0, 128))
    assert psnr(tiled, photo(176)) == pytest.approx(psnr(whole, photo(176)), abs=0.05)
    assert np.abs(tiled - whole.astype(float)).mean(0).max() < 0.5


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (9, 9, 3), (20, 17, 1)])
def test_tiny_and_flat_images(shape):
    flat, mask = np.full(shape, 77, np.uint8), np.eye(*shape[:2])
    assert (ip.deblur(flat, np.ones((1, min(3, shape[1])))).x == 77).all()
    assert (ip.upscale(flat, 3).x == np.full((3 * shape[0], 3 * shape[1], *shape[2:]), 77)).all()
    assert (ip.inpaint(flat, mask).x == 77).all()


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: ip.deblur(BLURRED, KERNEL, noise=2), "2/255"),
        (lambda: ip.deblur(BLURRED * np.nan, KERNEL), "NaN"),
        (lambda: ip.deblur(np.zeros((3, 50, 50)), KERNEL), "channels last"),
        (lambda: ip.deblur(torch.zeros(50, 50), KERNEL), r"\(B, C, H, W\)"),
        (lambda: ip.deblur(BLURRED[:4], KERNEL), "larger than the image"),
        (lambda: ip.deblur(BLURRED, [[1, -1]]), "sums to zero"),
        (lambda: ip.deblur(BLURRED, KERNEL, prior="tvv"), "one of tv"),
        (lambda: ip.inpaint(BLURRED, np.ones((5, 5))), "mask is 5×5"),
        (lambda: ip.upscale(BLURRED, 1.5, KERNEL), "whole number"),
        (lambda: ip.upscale(BLURRED, 1), "above 1"),
        (lambda: ip.deblur(BLURRED, KERNEL, light="gamma"), "srgb"),
        (lambda: ip.deblur(BLURRED, KERNEL, kernel_size=9), "kernel_size"),
        (lambda: ip.deblur(BLURRED, np.ones((2, 3, 3))), "does not suit"),
        (lambda: ip.deblur(BLURRED, KERNEL, iterations=10**9), "iterations"),
        (lambda: ip.inpaint(BLURRED[:9], np.ones((96, 9))), "transpose"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ip.InputError, match=cause):
        call()


def test_no_global_state_changes():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), torch.get_num_threads()
    ip.deblur(BLURRED, KERNEL)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()
    assert before[2] == torch.get_num_threads()
