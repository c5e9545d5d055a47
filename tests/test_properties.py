"""What holds for every task, whatever the picture's type, channels, range and size."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import invprob as ip
from invprob.support.arrays import Planes
from tests.support import convolve, photo

KERNEL = ip.kernels.gaussian(0.8, 5).numpy()


def known(shape):
    return np.add.outer(np.arange(shape[0]), 3 * np.arange(shape[1])) % 7 > 0


TASKS = {
    "deblur": lambda image, shape: ip.deblur(image, KERNEL).x,
    "blind": lambda image, shape: ip.deblur(image).x,
    "denoise": lambda image, shape: ip.denoise(image).x,
    "upscale": lambda image, shape: ip.upscale(image, 2).x,
    "resample": lambda image, shape: ip.upscale(image, 1.5).x,
    "inpaint": lambda image, shape: ip.inpaint(image, known(shape)).x,
    "deconvolve": lambda image, shape: ip.deconvolve(image, KERNEL).x,
}
# Whole numbers are scaled by a whole factor, from values that their type holds many times over.
FACTORS = {
    "f4": st.sampled_from([1e-6, 1e-3, 0.37, 41.0, 1e3, 1e6]),
    "f8": st.sampled_from([1e-6, 1e-3, 0.37, 41.0, 1e3, 1e6]),
    "f2": st.sampled_from([1e-2, 41.0]),
    "u1": st.just(1),
    "u2": st.sampled_from([16, 257]),
    "i2": st.just(64),
    "i4": st.just(4000),
}
SIDES = st.sampled_from([5, 9, 17, 23, 31, 37])


@pytest.mark.parametrize("task", TASKS)
@settings(max_examples=6, phases=[Phase.generate])
@given(st.data(), st.sampled_from(list(FACTORS)), st.sampled_from([0, 1, 2, 3, 4]), SIDES, SIDES)
def test_results_are_finite_scale_with_the_input_and_keep_flat_flat(
    task, data, dtype, channels, height, width
):
    factor, is_whole = data.draw(FACTORS[dtype]), dtype[0] != "f"
    has_alpha = task != "deconvolve" and data.draw(st.booleans())
    # It takes each channel on its own, and no alpha.
    channels *= task != "deconvolve"
    scene = convolve(photo(48, colour=True), KERNEL)[:height, :width, [0, 1, 2, 1]]
    scene = 20 + 0.8 * scene + np.random.default_rng(0).normal(0, 3, scene.shape)
    scene = np.rint(scene[..., :channels] if channels else scene[..., 0])
    alpha = (np.arange(width) - 1.0).clip(0, 3) / 3 * np.ones((height, 1))

    def restored(values, factor):
        """In the units of `values`."""
        unit = factor if is_whole else factor / 255
        image = (values * unit).astype(dtype)
        x = TASKS[task](
            Planes(np.atleast_3d(image)[None], alpha[None]) if has_alpha else image, image.shape
        )
        if has_alpha:
            x, opacity = x.values[0].reshape(*x.values.shape[1:3], *image.shape[2:]), x.alpha[0]
            assert opacity.shape == x.shape[:2]
            assert 0 <= opacity.min() <= opacity.max() <= 1
            x = x[:, opacity.min(0) > 0.5]
        assert x.dtype == dtype or task == "deconvolve"
        assert np.isfinite(x).all()
        return x.astype(float) / unit

    difference = restored(scene, factor) - restored(scene, 1)
    # Rounding differs, and `deconvolve` then deals its photons otherwise. The noise is 3.
    assert np.sqrt(np.mean(difference**2)) < (1.5 if is_whole or task == "deconvolve" else 0.5)
    assert np.abs(restored(np.full_like(scene, 100), factor) - 100).max() < 0.5
