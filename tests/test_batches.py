"""Items go through the estimate and the solver together, and each gets what it would get alone."""

from unittest.mock import patch

import numpy as np
import pytest
import torch

import invprob as ip
from invprob.restoration import api
from invprob.restoration.methods import splitting
from invprob.restoration.tasks import deblurring
from invprob.sensor.simulate import through_jpeg
from tests.support import convolve, degraded, noisy, photo, tensor

KERNEL = ip.kernels.motion(7, 30)
KERNELS = torch.stack([KERNEL, KERNEL.flip(0), KERNEL.flip(1), KERNEL])[:, None]
KNOWN = np.random.default_rng(0).random((48, 48)) < 0.6


def unlike_pictures(colour):
    """Faint noise, strong noise on low contrast, a JPEG, and clipped lights beside a hole."""
    x = tensor(photo(48, colour))
    y = ip.Blur(KERNEL, (48, 48), "reflect")(torch.cat([x, 0.3 * x.mT, x.flip(2), 1.5 * x]))
    y = torch.cat([noisy(one, s, s) for one, s in zip(y.split(1), (1, 9, 3, 2), strict=True)])
    y[2:3], y[3] = through_jpeg(y[2:3], 60), y[3].clamp_max(1)
    y[3, :, 5:8, 9] = torch.nan
    return y


def check_each_alone(call, y, tolerance=2e-4):
    together = call(y, slice(None))
    for index in range(len(y)):
        alone = call(y[index, None], slice(index, index + 1))
        assert (together.x[index] - alone.x[0]).abs().max() <= tolerance * alone.x.abs().max()
        assert float(together.beta[index]) == pytest.approx(alone.beta, rel=1e-3)
    assert len(set(np.round(np.log(np.asarray(together.beta) + 1e-30), 2))) > 1


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("prior", ["tv", "learned"])
@pytest.mark.parametrize(
    "call",
    [
        lambda y, items, prior: ip.deblur(y, KERNEL, prior=prior),
        lambda y, items, prior: ip.deblur(y, KERNELS[items], prior=prior, kernel_error=0.2),
        lambda y, items, prior: ip.deblur(y, KERNEL, None, prior, "ls", boundary="circular"),
        lambda y, items, prior: ip.denoise(y, prior=prior),
        lambda y, items, prior: ip.upscale(y[..., :34, :34], 2, prior=prior),
        lambda y, items, prior: ip.inpaint(y, KNOWN, [0.01, 0.04, 0, 0.02][items], prior),
    ],
)
def test_a_picture_does_not_depend_on_its_batch(call, prior, colour):
    check_each_alone(lambda y, items: call(y, items, prior), unlike_pictures(colour))


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_a_scan_does_not_depend_on_its_batch(prior):
    x, A = tensor(photo(32)), ip.Radon((32, 32), np.arange(12) * 15.0)
    y = torch.cat([noisy(A(x), 5), 100 * noisy(A(x.mT - 0.5), 200), 0 * A(x), A(x)])
    check_each_alone(lambda y, _: ip.restore(y, A, prior=prior), y, 2e-3)


def test_counts_do_not_depend_on_their_batch():
    psf, rng = ip.kernels.gaussian(1.5, 9).numpy(), np.random.default_rng(0)
    stars = 3e4 * (rng.random((40, 40)) < 0.01)
    counts = rng.poisson([convolve(x, psf) + 5 for x in (stars, photo(40), 0.1 * photo(40))])
    together = ip.deconvolve(counts, psf)
    for index, one in enumerate(counts):
        alone = ip.deconvolve(one, psf)
        assert together.beta[index] == pytest.approx(alone.beta, rel=0.01)
        assert np.linalg.norm(together.x[index] - alone.x) < 0.01 * np.linalg.norm(alone.x)


def test_items_with_their_own_settings_share_one_run_of_the_solver():
    y = torch.cat([noisy(tensor(photo(40)), sigma) for sigma in (5, 10, 20, 40)])
    with patch.object(splitting, "relaxed_admm", wraps=splitting.relaxed_admm) as solver:
        result = ip.denoise(y, [0.02, 0.04, 0.08, 0.16], "tv")
    assert solver.call_count == 1
    assert (result.beta.diff() > 0).all()


def test_a_blur_that_was_estimated_can_be_passed_on():
    y = degraded(photo(128), ip.kernels.motion(7, 0), 1)
    found = api.estimate_blurs(y, deblurring.Search())
    with patch.object(deblurring, "find_kernel") as search:
        again = ip.deblur(y, found)
    search.assert_not_called()
    assert np.array_equal(again.x, ip.deblur(y).x)


def test_borders_are_completed_alike_for_one_eps_or_one_for_each_item():
    y = unlike_pictures(False)[:3].double()
    A, eps = ip.Blur(KERNEL, [47 + side for side in KERNEL.shape], "valid"), [1e-3, 0.1, 0.02]
    together = ip.ista(ip.BackProjection(A, y, eps), ip.TV(), 1e-4, iterations=3).x
    for index, own in enumerate(eps):
        alone = ip.ista(ip.BackProjection(A, y[index, None], own), ip.TV(), 1e-4, iterations=3).x
        assert torch.allclose(together[index], alone[0], atol=1e-9)
