import numpy as np
import pytest
import scipy.ndimage
import torch
from PIL import Image

import invprob as ip
from tests.support import close, randn


def test_gaussian_is_scipys():
    close(
        ip.kernels.gaussian(1.6, 7),
        scipy.ndimage.gaussian_filter(np.pad([[1.0]], 3), 1.6, radius=3, mode="constant"),
    )


def test_disk_weighs_pixels_by_area():
    fine = (np.arange(700) + 0.5) / 100 - 3.5
    inside = (np.hypot(fine, fine[:, None]) < 3.5).reshape(7, 100, 7, 100).sum((1, 3))
    close(ip.kernels.disk(3.5), inside / inside.sum(), 1e-3)


def test_motion_runs_anticlockwise():
    close(ip.kernels.motion(5), np.full((1, 5), 0.2))
    kernel = ip.kernels.motion(15, 30).numpy()
    rows, columns = np.indices(kernel.shape).reshape(2, -1)
    covariance = np.cov(columns, -rows, aweights=kernel.ravel())
    assert np.degrees(
        np.arctan2(2 * covariance[0, 1], -np.diff(covariance.diagonal())[0]) / 2
    ) == pytest.approx(30, abs=1)


@pytest.mark.parametrize("scale", [2, 3, 4])
def test_bicubic_reduces_as_pillow_does(scale):
    x = randn(48, 48, dtype=torch.float32)
    small = np.array(
        Image.fromarray(x.numpy()).resize((48 // scale,) * 2, Image.Resampling.BICUBIC)
    )
    A = ip.Downsample(ip.kernels.bicubic(scale), (48, 48), scale, offset=(scale - 1) // 2)
    close(A(x[None, None])[0, 0, 2:-2, 2:-2], small[2:-2, 2:-2], 1e-5)
