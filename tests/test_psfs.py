"""PSFs from formulas, and as people store them."""

import numpy as np
import pytest
import torch
from scipy import special

import invprob as ip
from invprob.operators.measured import as_blur, as_light, respaced

GAUSSIAN = ip.kernels.gaussian(2, 41).numpy()


def test_widefield_is_the_airy_pattern_in_focus():
    psf = ip.kernels.widefield(na=1.4, wavelength=0.52, index=1.515, spacing=(2, 0.04, 0.05))
    plane = psf[len(psf) // 2].numpy()
    down, across = (np.arange(side) - side // 2 for side in plane.shape)
    v = 2 * np.pi * 1.4 / 0.52 * np.hypot(0.04 * down[:, None], 0.05 * across) + 1e-12
    np.testing.assert_allclose(plane / plane.max(), (2 * special.j1(v) / v) ** 2, atol=5e-4)


def test_widefield_has_the_known_axial_profile():
    """Born and Wolf's sinc², which holds for a small aperture."""
    optics = {"na": 0.2, "wavelength": 500, "index": 1.33}
    psf = ip.kernels.widefield(**optics, spacing=(2, 0.5, 0.5), shape=(81, 5, 5))
    z = 2 * np.arange(-40, 41)
    expected = np.sinc(0.2**2 * z / (2 * 1.33 * 0.5)) ** 2
    np.testing.assert_allclose(psf[:, 2, 2] / psf.max(), expected, atol=6e-3)


def test_widefield_has_the_same_light_in_every_plane_however_coarse_the_pixels():
    optics = {"na": 0.8, "wavelength": 0.5, "index": 1.0}
    planes = ip.kernels.widefield(**optics, spacing=(0.5, 0.8, 0.8), shape=(7, 41, 41)).sum((1, 2))
    np.testing.assert_allclose(planes, 1 / 7, rtol=0.01)


def test_moffat_has_its_width():
    psf = ip.kernels.moffat(6, 3)
    middle = len(psf) // 2
    assert float(psf[middle, middle + 3] / psf.max()) == pytest.approx(0.5)
    assert float(psf.sum()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        (lambda k: np.random.default_rng(0).normal(100 + 4000 * k / k.max(), 2), "background"),
        (np.fft.ifftshift, "FFT order"),
        (lambda k: np.roll(k, (7, -3), (0, 1)), "off its centre"),
        (lambda k: np.fft.ifftshift(k + 0.01), "background.*FFT order"),
    ],
)
def test_stored_psfs_are_put_right(stored, words):
    psf, notes = as_light(torch.from_numpy(stored(GAUSSIAN)))
    top, left = (side // 2 - 20 for side in psf.shape)
    assert np.abs(psf[top : top + 41, left : left + 41].numpy() - GAUSSIAN).sum() < 0.02
    assert all(word in " ".join(notes) for word in words.split(".*"))


def test_ordinary_kernels_are_left_alone():
    k = ip.kernels
    kernels = [k.gaussian(sigma, size) for sigma in (0.5, 1.6, 5, 20) for size in (5, 7, 21, None)]
    kernels += [k.disk(4), k.uniform(9), k.motion(15, 45), k.moffat(3, 1.5), k.bicubic(3)]
    kernels += [torch.eye(5).double(), k.widefield(na=1, wavelength=0.5, index=1.33, spacing=0.1)]
    assert not any(as_blur(kernel)[1] for kernel in kernels)


@pytest.mark.parametrize("ratio", [0.5, 1.6])
def test_respacing_scales_the_width(ratio):
    psf = respaced(ip.kernels.gaussian(4), [ratio, 1]).numpy()
    for axis, expected in enumerate([4 / ratio, 4]):
        places = np.arange(psf.shape[axis]) - psf.shape[axis] // 2
        assert np.sqrt(places**2 @ psf.sum(1 - axis)) == pytest.approx(expected, rel=0.01)


def test_refusals():
    for words, optics in {
        "below the immersion": {"na": 1.4, "wavelength": 0.5, "spacing": 0.1},
        "both in micrometres": {"na": 0.5, "wavelength": 0.5, "spacing": 130},
        "gives no spacing": {"na": 0.5, "wavelength": 0.5, "spacing": {}},
    }.items():
        with pytest.raises(ip.InputError, match=words):
            ip.kernels.widefield(**optics)
    with pytest.raises(ip.InputError, match="above 1"):
        ip.kernels.moffat(3, 1)
