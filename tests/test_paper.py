"""Values from the paper, and from an independent implementation of its protocols."""

import pytest
import torch

import invprob as ip
from invprob.experiments.baselines import baseline
from tests.support import load, noisy

SR_KERNEL = ip.kernels.gaussian(1.6, 7)


def pair(A, y, x, x0, prior, betas, eps=0.0, iterations=100):
    terms = ip.LeastSquares(A, y), ip.BackProjection(A, y, eps)
    results = (
        ip.fista(f, prior, b / 255**2, x0, iterations) for f, b in zip(terms, betas, strict=True)
    )
    return [ip.psnr(result.x, x).item() for result in results]


@pytest.mark.parametrize(
    ("method", "expected", "within"),
    [("dual", [28.83, 29.05], 0.1), ("split-bregman", [26.45, 29.28], 0.3)],
)
def test_deblurring_couple(data, method, expected, within):
    x, A = load(data / "classics" / "couple.png"), ip.Blur(ip.kernels.uniform(9), (512, 512))
    y = noisy(A(x), 2**0.5)
    assert pair(A, y, x, y, ip.TV(method), (0.98, 19.5), 0.02) == pytest.approx(
        expected, abs=within
    )


@pytest.mark.parametrize(
    ("method", "expected", "within"),
    [("dual", [24.98, 24.97], 0.1), ("split-bregman", [24.37, 24.94], 0.3)],
)
def test_super_resolving_cameraman(data, method, expected, within):
    x, A = (
        load(data / "classics" / "cameraman.png"),
        ip.Downsample(SR_KERNEL, (256, 256), 3, "replicate"),
    )
    starts = [baseline(name, A, A(x), 3, False, 0) for name in ("bicubic", "aligned-bicubic")]
    assert ip.psnr(torch.cat(starts), x).tolist() == pytest.approx([22.83, 23.02], abs=0.03)
    assert pair(A, A(x), x, starts[0], ip.TV(method), (0.25, 16)) == pytest.approx(
        expected, abs=within
    )


def test_face_baselines(data):
    x, A = ip.load_faces([data / "faces-test"]).pixels / 255, ip.Downsample(SR_KERNEL, (64, 64), 3)
    guesses = [
        baseline(name, A, A(x), 3, False, 0) for name in ("bicubic", "aligned-bicubic", "pinv")
    ]
    guesses.append(
        ip.fista(ip.BackProjection(A, A(x)), ip.TV(coupled=False), 12 / 255**2, guesses[0]).x
    )
    for ratio in (0.1, 0.3, 0.5):
        guesses.append(
            baseline("pinv", A := ip.CompressedSensing((64, 64), ratio), A(x), 1, True, 0)
        )
    expected = [22.18, 23.69, 26.72, 28.29, 12.45, 13.52, 15.02]
    assert [ip.psnr(guess, x).mean().item() for guess in guesses] == pytest.approx(
        expected, abs=0.1
    )
