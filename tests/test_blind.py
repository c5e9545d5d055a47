"""Kernels are compared with those that made the pictures, which SciPy blurs."""

import io

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data

import invprob as ip
from benchmarks.captured import captures, score
from invprob.blind import KernelEstimate, cartoon, find_kernel, shapes
from invprob.blind.paths import cepstra_of, fitted_path
from invprob.blind.photograph import Photograph

CAMERA = data.camera()[40:296, 130:386] / 300


def hook(length):
    """A shake with no symmetry, so that a mirrored estimate does not pass."""
    t = np.linspace(0, 1, 4000)
    path = np.stack([t, 0.7 * np.sin(4 * t**2)]) * length
    path -= path.mean(1, keepdims=True)
    edges = np.arange(-np.ceil(abs(path).max()) - 2.5, np.ceil(abs(path).max()) + 3)
    kernel = ndimage.gaussian_filter(np.histogram2d(*path, [edges, edges])[0], 0.5)
    return kernel / kernel.sum()


def shot(scene, kernel=None, gamma=1.0):
    scene = np.atleast_3d(scene)
    if kernel is not None:
        scene = signal.fftconvolve(scene**gamma, kernel[..., None], "valid").clip(0) ** (1 / gamma)
    return (scene + np.random.default_rng(0).normal(0, 1 / 255, scene.shape)).clip(0, 1)


def batch(picture):
    return torch.from_numpy(np.atleast_3d(picture)).permute(2, 0, 1)[None].float()


def likeness(found, kernel):
    """The cosine at the best shift, after a smoothing that forgives half a pixel."""
    assert found.verdict == "blurred", found.reason
    a, b = (ndimage.gaussian_filter(np.pad(k, 3), 0.7) for k in (found.kernel.numpy(), kernel))
    return signal.correlate(a, b).max() / np.linalg.norm(a) / np.linalg.norm(b)


def test_a_shake_is_found_in_the_promised_form():
    kernel = hook(13)
    found = find_kernel(batch(shot(CAMERA, kernel)).double())
    assert likeness(found, kernel) > 0.93 > likeness(found, kernel[::-1, ::-1])
    k = found.kernel
    assert (k.dtype, k.shape[0] % 2, k.shape[1] % 2, found.reason) == (torch.float64, 1, 1, "")
    assert k.min() >= 0
    assert float(k.sum()) == pytest.approx(1, abs=1e-12)
    assert ndimage.center_of_mass(k.numpy()) == pytest.approx(np.array(k.shape) // 2, abs=0.5)
    assert 0 < found.error < 0.33


def test_defocus():
    kernel = ip.kernels.disk(4).numpy()
    assert likeness(find_kernel(batch(shot(CAMERA[:180, :180], kernel))), kernel) > 0.95


def test_a_shake_of_a_hundred_pixels_in_a_colour_jpeg():
    scene = np.array(Image.fromarray(data.astronaut()).resize((1024, 1024))) / 280
    kernel, file = hook(100), io.BytesIO()
    Image.fromarray(np.uint8(255 * shot(scene, kernel, 2.2))).save(file, "JPEG", quality=90)
    found = find_kernel(batch(np.array(Image.open(file)) / 255))
    # The kernel also takes up the softness of the enlarged scene.
    assert likeness(found, kernel) > max(0.68, likeness(found, kernel[::-1, ::-1]) + 0.05)


def test_text():
    page = Image.new("L", (280, 220), 225)
    lines = "The quick brown fox\njumps over the lazy\ndog, while 12 zebras\nvex a grumpy judge\n"
    ImageDraw.Draw(page).text((12, 12), lines + "by the quay.", 30, ImageFont.load_default(28))
    kernel = hook(13)
    assert likeness(find_kernel(batch(shot(np.array(page) / 255, kernel))), kernel) > 0.9


def test_a_poster_under_a_shake_that_is_longer_than_its_letters():
    page, rng = Image.new("L", (360, 360), 225), np.random.default_rng(0)
    for left, top, size in rng.integers((-40, -10, 12), (330, 350, 30), (90, 3)).tolist():
        word = "".join(rng.choice(list("abdeghklmnorstw"), 7))
        ImageDraw.Draw(page).text((left, top), word, 30, ImageFont.load_default(size))
    kernel = hook(26)
    assert likeness(find_kernel(batch(shot(np.array(page) / 255, kernel))), kernel) > 0.85


def test_a_path_is_fitted_to_texture_with_no_edges():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(0.5, 0.3, (260, 260)), 0.6)
    kernel = hook(15)
    y = batch(shot(texture, kernel))
    path = fitted_path(cepstra_of(Photograph(y)))
    turns = (KernelEstimate(k, "blurred", "", 0) for k in (path, path.flip(0, 1)))
    assert max(likeness(found, kernel) for found in turns) > 0.9


def test_trails_that_are_clipped_all_along_are_not_taken_for_sharp():
    lights = np.zeros(CAMERA.shape)
    lights[tuple(np.random.default_rng(0).integers(20, 236, (2, 25)))] = 150
    scene = (0.05 * CAMERA**2.2 + ndimage.gaussian_filter(lights, 0.6)) ** (1 / 2.2)
    kernel = hook(22)
    assert likeness(find_kernel(batch(shot(scene, kernel, 2.2))), kernel) > 0.85


def test_night_scene_with_clipped_lights():
    lights = np.zeros(CAMERA.shape)
    lights[[40, 60, 130, 200, 215, 120], [50, 190, 120, 60, 200, 215]] = [8, 15, 30, 20, 60, 12]
    scene = (0.15 * CAMERA**2.2 + ndimage.gaussian_filter(lights, 0.6)) ** (1 / 2.2)
    kernel = hook(13)
    picture = shot(scene, kernel, 2.2)
    assert (picture == 1).sum() > 20
    assert likeness(find_kernel(batch(picture)), kernel) > 0.85


def test_unknown_pixels_have_no_say_and_the_size_is_a_bound():
    kernel = hook(7)
    y = batch(shot(CAMERA[:150, :150], kernel))
    known = torch.ones(y.shape[2:], dtype=torch.bool)
    known[90:120, 20:70] = False
    masked = find_kernel(y.where(known, 1.0), known, size=12)
    assert likeness(masked, kernel) > 0.9
    assert max(masked.kernel.shape) <= 11
    assert torch.equal(find_kernel(y.where(known, torch.nan), known, 12).kernel, masked.kernel)


def before_background(kernel):
    scene = data.camera()[:300, 100:420] / 255
    picture = signal.fftconvolve(np.pad(scene, 30, "reflect"), kernel, "same")[30:-30, 30:-30]
    picture[100:220, 100:220] = scene[100:220, 100:220]
    return picture


@pytest.mark.parametrize(
    ("picture", "verdict"),
    [
        (lambda: data.astronaut() / 255, "sharp"),
        (lambda: shot(before_background(ip.kernels.disk(6).numpy())), "sharp"),
        (lambda: np.zeros((1, 1)), "unclear"),
        (lambda: np.ones((64, 64, 3)), "unclear"),
        (lambda: shot(np.full((64, 64), 0.5)), "unclear"),
    ],
    ids=["sharp", "soft background", "one pixel", "white", "noise"],
)
def test_what_one_kernel_cannot_mend_is_left_alone(picture, verdict):
    found = find_kernel(batch(picture()))
    assert found.verdict == verdict
    assert "left as it is" in found.reason


def test_a_sharp_subject_before_a_panned_background_is_left_alone():
    picture = shot(before_background(ip.kernels.motion(21, 30).numpy()))
    assert find_kernel(batch(picture)).verdict != "blurred"


def test_force_overrules_the_verdict():
    picture = shot(before_background(ip.kernels.disk(2).numpy()))[..., 0]
    assert np.array_equal(ip.deblur(picture).x, picture)
    forced = ip.deblur(picture, force=True)
    assert np.diff(forced.x).std() > 1.05 * np.diff(picture).std()
    assert not any("left as it is" in note for note in forced.notes)


def test_bad_input_is_named():
    with pytest.raises(ip.InputError, match="all NaN"):
        ip.estimate_kernel(np.full((64, 64), np.nan))
    with pytest.raises(ip.InputError, match=r"mask is 3×3 and the image 256×256"):
        ip.deblur(CAMERA, mask=np.eye(3, dtype=bool))
    with pytest.raises(ip.InputError, match="size"):
        ip.estimate_kernel(CAMERA, size=0)


@pytest.mark.parametrize("length", [5, 25])
def test_the_fit_recovers_a_kernel_from_known_edges(length, monkeypatch):
    for penalty in ("_RIDGE", "_SPARSITY"):
        monkeypatch.setattr(cartoon, penalty, 0)
    kernel = hook(length)
    start = np.full(kernel.shape, 1 / kernel.size)
    power = abs(np.fft.fft2(np.random.default_rng(0).standard_normal((256, 256)))) ** 2
    lacking = np.fft.fft2(kernel - start, power.shape)
    descent = np.roll(np.fft.ifft2(power * lacking).real, -(len(kernel) // 2), (0, 1))
    planes = (torch.from_numpy(p).float() for p in (start, np.fft.ifft2(power).real, descent))
    assert cartoon.fit(*planes).numpy() == pytest.approx(kernel, abs=1e-3)


def test_corners_tell_more_than_stronger_stripes():
    y = (0.9 * (torch.arange(900) // 20 % 2)).repeat(1, 1, 400, 1)
    y[..., 200:, 600:] = torch.from_numpy(CAMERA[:200, :150] / 4).repeat(1, 2)
    assert Photograph(y).patches(1, 150, 1)[:, 0].quantile(0.9) < 0.25


def test_squares_are_spread_out_and_say_where_they_are():
    rows, columns = np.indices((300, 400))
    y = batch(rows / 600 + columns / 4000 + np.random.default_rng(0).normal(0.2, 0.02, rows.shape))
    squares, places = Photograph(y).squares(2, 40, 6)
    down, across = (250 * places + torch.tensor([150, 200])).T
    assert squares[:, 0].mean((1, 2)).numpy() == pytest.approx(
        down / 600 + across / 4000 + 0.2, abs=0.005
    )
    assert torch.pdist(250 * places).min() > 80


def test_a_batch_of_kernels_is_boxed_about_each_ones_own_middle():
    kernels = torch.zeros(2, 9, 11)
    kernels[0, 1, :5], kernels[1, 6:, 9] = 0.2, 1 / 3
    across, down = shapes.boxed(kernels, 3).numpy()
    assert across[3] == pytest.approx([0, 0.2, 0.2, 0.2, 0.2, 0.2, 0])
    assert down[:, 3] == pytest.approx([0, 0, 1 / 3, 1 / 3, 1 / 3, 0, 0])


def test_the_evidence_prefers_the_kernel_to_a_wider_one_a_part_and_its_turn():
    kernel = hook(15)
    part = kernel * (np.arange(len(kernel)) > len(kernel) // 2 - 2)[:, None]
    rivals = kernel, ndimage.gaussian_filter(kernel, 1.5), part, kernel[::-1, ::-1]
    rivals = [torch.from_numpy(k / k.sum()).float() for k in rivals]
    patches = Photograph(batch(shot(CAMERA, kernel))).patches(1, 200, 2)
    right, *wrong = cartoon.evidence(patches, False, rivals)
    assert right > max(0, *wrong)


def test_a_sharp_caption_does_not_hide_the_shake_and_stays_legible():
    kernel, layer = hook(13), Image.new("L", (256, 256))
    ImageDraw.Draw(layer).text((90, 200), "17 May 2009 08:41", 255, ImageFont.load_default(15))
    y = shot(CAMERA, kernel)[..., 0]
    letters = np.array(layer)[: len(y), : len(y)] / 255
    y += letters * (1 - y)
    result = ip.deblur(y)
    assert likeness(KernelEstimate(result.kernel, "blurred", "", 0), kernel) > 0.9
    assert np.corrcoef(*(a[200:220, 90:220].ravel() for a in (y, result.x)))[0, 1] > 0.87


@pytest.mark.parametrize("reduction", [1, 2**0.5, 2])
def test_a_large_pictures_regions_are_at_the_scale_that_was_asked_for(reduction):
    waves = (1 + torch.cos(2 * torch.pi * torch.arange(3001) / 40)) / 4
    y = torch.zeros(1, 1, 2901, 3001)
    y[..., -700:, -700:] = waves[:700] + waves[:700, None]
    pixels = Photograph(y).patches(reduction, 200, 1)[0, 0].numpy()
    assert pixels.shape == (200, 200)
    for line in (pixels.mean(0), pixels.mean(1)):
        spectrum = np.abs(np.fft.rfft((line - line.mean()) * np.hanning(200), 40_000))
        assert spectrum.argmax() == pytest.approx(1000 * reduction, rel=0.002)


@pytest.mark.usefixtures("data")
def test_a_photograph_that_was_shaken_for_real():
    case = captures(1)[0]
    assert score(ip.deblur(case.photograph).x, case.sharp) > 32.5
