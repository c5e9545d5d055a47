"""Building a method: sums of priors, other data terms, and training through a solver."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from skimage.metrics import structural_similarity
from torch.nn.functional import avg_pool2d

import invprob as ip
from tests.support import close, photo, randn, tensor

SHAPE = 16, 16
X, KERNEL = tensor(photo(16)).double(), ip.kernels.motion(5, 30)
HOLES = ip.Covariance(torch.ones(SHAPE).masked_fill(randn(*SHAPE) > 1, torch.inf))
PROBLEMS = {
    "circular": (ip.Blur(KERNEL, SHAPE), {}),
    "unknown borders": (ip.Blur(KERNEL, SHAPE, "valid"), {}),
    "holes": (ip.Blur(KERNEL, SHAPE), {"covariance": HOLES}),
    "mirrored": (ip.Blur(KERNEL, SHAPE, "reflect"), {"gram_steps": 2}),
    "field": (
        ip.Blur(ip.KernelField(torch.stack([KERNEL, KERNEL.flip(0)])[None]), SHAPE, "valid"),
        {},
    ),
    "scan": (ip.Radon(SHAPE, np.arange(0, 180, 20)), {"gram_steps": 2}),
    "scan, in full": (ip.Radon(SHAPE, np.arange(0, 180, 20)), {}),
}


def unrolled(name):
    A, options = PROBLEMS[name]

    def solve(y, weight):
        def prior(z, sigma):
            return z.lerp(avg_pool2d(z, 3, 1, 1, count_include_pad=False), weight)

        fidelity = ip.BackProjection(A, y, 0.05, **options)
        return ip.fista(fidelity, prior, 1e-3, 0 * X, 3, differentiable=True).x

    return solve, A(X) + 0.01 * randn(1, 1, *A.out_shape), torch.tensor(0.3).double()


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_gradient_is_that_of_the_solve_without_one(name):
    solve, y, weight = unrolled(name)
    plain, inputs = solve(y, weight), (y.requires_grad_(), weight.requires_grad_())
    close(solve(*inputs), plain)
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("name", ["circular", "unknown borders", "mirrored", "scan"])
def test_function_transforms(name):
    solve, y, weight = unrolled(name)

    def loss(y):
        return solve(y, weight).square().sum()

    (slope,) = torch.autograd.grad(loss(leaf := y.clone().requires_grad_()), leaf)
    close(torch.func.grad(loss)(y), slope)
    close(torch.func.jvp(loss, (y,), (y.flip(-1),))[1], (slope * y.flip(-1)).sum())
    close(torch.vmap(loss)(torch.stack([y, 2 * y])), torch.stack([loss(y), loss(2 * y)]))


def test_each_iteration_has_its_own_prior_beta_and_eps():
    A, gains = PROBLEMS["circular"][0], (0.9, 0.7, 0.8)
    betas, loadings = (
        torch.nn.ParameterList(torch.tensor(v).double() for v in values)
        for values in ((0.04, 0.01, 0.09), (0.5, 0.1, 0.2))
    )
    priors = [lambda z, sigma, gain=gain: gain * z + sigma.view(-1, 1, 1, 1) for gain in gains]
    found = ip.ista(ip.BackProjection(A, A(X), loadings), priors, betas, 0 * X, 3, step=1.0).x
    x = 0 * X
    for gain, beta, eps in zip(gains, betas, loadings, strict=True):
        x = gain * (x - A.pinv(A(x - X), eps)) + beta.sqrt()
    close(found, x)
    learned = [*betas, *loadings]
    close(*(torch.stack(torch.autograd.grad(each.sum(), learned)) for each in (found, x)))


def test_a_sum_of_priors_is_the_prox_of_the_sum():
    z, quadratic = randn(1, 1, 6, 6), ip.Tikhonov()

    def cost(v):
        x = torch.tensor(v, requires_grad=True)
        value = (x - z.flatten()).square().sum() / 2 + 0.5**2 * quadratic.value(x.view_as(z)).sum()
        return float(value.detach()), torch.autograd.grad(value, x)[0].numpy()

    best = minimize(cost, np.zeros(36), jac=True, bounds=[(-0.2, 0.5)] * 36, tol=1e-14).x
    prior = ip.Box(-0.2, 0.5) + quadratic
    close(prior(z, 0.5).flatten(), best, 1e-3)
    close(ip.fista(ip.LeastSquares(ip.Identity((6, 6)), z), prior, 0.25).x.flatten(), best, 1e-5)


def test_one_level_of_wavelets_is_the_mean_over_shifts():
    z, expected = randn(1, 1, 12), 0
    haar = torch.tensor([[1, 1], [1, -1]]).double() / 2**0.5
    for shift in (0, 1):
        pairs = z.roll(shift, -1).view(6, 2) @ haar
        pairs[:, 1] = torch.nn.functional.softshrink(pairs[:, 1], 15 * 0.2**2)
        expected = expected + (pairs @ haar).view_as(z).roll(-shift, -1) / 2
    close(ip.Wavelets(1)(z, 0.2), expected)
    close(ip.Wavelets()(volume := randn(1, 2, 5, 6, 7), 0.0), volume)


def test_a_term_with_only_a_value_is_solved_like_ours():
    class Own(ip.Fidelity):
        def __call__(self, x):
            return torch.nn.functional.huber_loss(self.A(x), self.y, "none", 0.05).flatten(1).sum(1)

    A = PROBLEMS["circular"][0]
    y = A(X) + 0.3 * (randn(*SHAPE) > 1.5)
    own, ours = Own(A, y), ip.Huber(A, y, 0.05)
    close(ours(X), own(X))
    close(ours.grad(X), own.grad(X))
    assert 0.9 < own.lipschitz < 1.3
    v = own.prox(X, 2.0)
    close(X - v, 2 * ours.grad(v), 1e-4)


@pytest.mark.parametrize("shape", [(20, 24), (12, 13, 14)])
def test_ssim_is_scikit_images(shape):
    truth = randn(2, 1, *shape).sigmoid()
    x = (truth + 0.1 * randn(2, 1, *shape, seed=1)).clamp(0, 1)
    options = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    pairs = zip(x[:, 0].numpy(), truth[:, 0].numpy(), strict=True)
    close(ip.ssim(x, truth), [structural_similarity(*pair, **options) for pair in pairs], 1e-6)


@pytest.mark.parametrize("A", [ip.Blur(KERNEL, SHAPE), ip.CompressedSensing(SHAPE, 0.5)])
def test_restore_keeps_to_light_if_asked(A):
    x = (randn(1, 1, *SHAPE) > 1.2).float()
    y = A(x) + 0.03 * randn(1, 1, *A.out_shape, seed=1).float()
    free, held = (ip.restore(y, A, noise=0.03, nonnegative=flag).x for flag in (False, True))
    assert free.min() < 0 <= held.min()
    assert (held - x).norm() < (free - x).norm()


def test_an_unrolled_network_compiles_as_one_graph():
    A, loadings = (
        ip.Downsample(KERNEL, SHAPE, 2, "reflect"),
        torch.tensor([0.05, 0.1]).requires_grad_(),
    )

    def solve(y):
        fidelity = ip.BackProjection(A, y, list(loadings), gram_steps=2)
        return ip.fista(fidelity, lambda z, sigma: z.tanh(), 1e-3, iterations=2).x

    results = solve(A(X)), torch.compile(solve, fullgraph=True, backend="aot_eager")(A(X))
    close(*results)
    close(*(torch.autograd.grad(x.sum(), loadings)[0] for x in results))
