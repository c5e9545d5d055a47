"""The fitting of the verdict, and its use on files with several planes."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from skimage import data

from invprob.training.alignment import aligned
from invprob.training.regression import fit
from invprob.training.verdict.photographs import simulate


def test_a_linear_fit_is_ridge_regression():
    rng = torch.Generator().manual_seed(4)
    features, wanted = torch.rand(50, 2, generator=rng), torch.randn(50, generator=rng)
    model = fit(["a", "b"], features, lambda out: (out[:, 0] - wanted).square().sum(), 2.0)
    z = ((features - features.mean(0)) / features.std(0)).numpy()
    slopes = np.linalg.solve(z.T @ z + 2 * np.eye(2), z.T @ wanted.numpy())
    a, b = features[0].tolist()
    assert model({"b": b, "a": a}) == pytest.approx(z[0] @ slopes + float(wanted.mean()), abs=1e-3)
    assert model({"a": 1e3, "b": b}) == model({"a": 1e6, "b": b})


def test_alignment_finds_a_fraction_of_a_pixel():
    scene = ndimage.gaussian_filter(data.camera()[100:228, 150:278] / 255, 1)
    pair = [
        torch.from_numpy(a).float()[None, None] for a in (scene, ndimage.shift(scene, (3.25, -2.5)))
    ]
    assert (aligned(*pair) - pair[1])[..., 12:-12, 12:-12].abs().max() < 0.02


def test_alignment_follows_a_slight_turn():
    scene = ndimage.gaussian_filter(data.grass()[:240, :240] / 255, 1.5)
    turned = ndimage.rotate(scene, 1, reshape=False)
    own, target = (torch.from_numpy(a).float()[None, None] for a in (scene, turned))
    before, after = ((a - target)[..., 40:-40, 40:-40].std() for a in (own, aligned(own, target)))
    assert after < before / 3


@pytest.mark.parametrize("scene", ["day", "night", "text"])
def test_a_simulated_shake_is_best_explained_by_its_own_kernel(scene, tmp_path):
    Image.fromarray(data.astronaut()).save(tmp_path / "sharp.png")
    rng = torch.Generator().manual_seed(4)
    case = simulate([tmp_path / "sharp.png"], 200, scene, "shake", 15, rng, is_clean=True)
    truth, y = (each[0, 0].numpy() for each in (case.truth, case.y))
    # The truth is clipped, so it cannot explain the trails of lights.
    is_plain = ndimage.maximum_filter(truth, 21) < 0.99 if scene != "text" else np.s_[:]
    # The blur may mix anything from stored values to light.
    right, mirrored = (
        min(
            abs(ndimage.convolve(truth**gamma, k.numpy()) ** (1 / gamma) - y)[is_plain].mean()
            for gamma in (1, 1.4, 2.2)
        )
        for k in (case.kernel, case.kernel.flip(0, 1))
    )
    assert right < mirrored / 1.5
