"""The Poisson term, Richardson–Lucy, positivity and the smooth prior."""

import numpy as np
import pytest
import torch
from scipy import ndimage, optimize, signal, stats

import invprob as ip
from invprob.solvers.lbfgs import lbfgs
from tests.support import fake_gpu, randn

KERNEL = np.outer([1, 3, 2], [2, 5, 1]) / 48


def counted(background=2.0, shape=(10, 12)):
    A = ip.Blur(KERNEL, shape)
    x = 30 * randn(1, 1, *shape).clamp_min(0)
    y = np.random.default_rng(0).poisson((A(x) + background).clamp_min(0))
    return ip.Poisson(A, torch.from_numpy(y).double(), background), x


def minimiser(cost, like):
    """By SciPy's bounded L-BFGS, with gradients from autograd."""

    def both(flat):
        x = torch.tensor(flat).view(like.shape).requires_grad_()
        (value := cost(x).sum()).backward()
        return value.item(), x.grad.flatten().numpy()

    start, bounds = np.ones(like.numel()), [(0, None)] * like.numel()
    found = optimize.minimize(both, start, jac=True, bounds=bounds, tol=1e-13).x
    return torch.tensor(found).view(like.shape)


def test_value_is_the_likelihood_and_grad_its_gradient():
    f, x = counted()
    expected, y = ndimage.convolve(x[0, 0], KERNEL, mode="wrap") + 2, f.y[0, 0].numpy()
    surprise = stats.poisson.logpmf(y, y).sum() - stats.poisson.logpmf(y, expected).sum()
    assert float(f(x)) == pytest.approx(surprise)
    torch.testing.assert_close(f.grad(x), torch.autograd.grad(f(x.requires_grad_()), x)[0])


def test_prox_is_stationary():
    f, x = counted()
    v = f.prox(x + 5, 3.0)
    torch.testing.assert_close(v + 3.0 * f.grad(v), x + 5, atol=1e-4, rtol=0)


def test_masked_counts_do_not_matter():
    f, x = counted()
    mask, spoilt = randn(10, 12) > -1, f.y.clone()
    spoilt[..., ~mask] = torch.nan
    one, other = (ip.Poisson(f.A, y, 2.0, mask=mask) for y in (f.y, spoilt))
    assert one(x) == other(x) < f(x)
    assert torch.equal(*(ip.richardson_lucy(g, iterations=3).x for g in (one, other)))


@pytest.mark.parametrize("solver", [ip.fista, ip.admm])
@pytest.mark.parametrize("background", [0.0, 2.0])
def test_solvers_reach_the_constrained_minimum(solver, background):
    (f, x), prior = counted(background), ip.Tikhonov()

    def cost(x):
        return f(x) + 0.01 * prior.value(x)

    got = solver(f, prior, 0.01, iterations=300).x
    assert got.min() >= 0
    assert float(cost(got)) == pytest.approx(float(cost(minimiser(cost, x))), rel=2e-3)


@pytest.mark.parametrize("solver", [ip.ista, ip.fista, ip.admm])
def test_least_squares_can_be_kept_from_going_negative(solver):
    f, prior = ip.LeastSquares(ip.Blur(KERNEL, (8, 8)), randn(1, 1, 8, 8)), ip.Tikhonov()
    assert solver(f, prior, 0.1).x.min() < 0
    exact = minimiser(lambda x: f(x) + 0.1 * prior.value(x), f.y)
    torch.testing.assert_close(solver(f, prior, 0.1, nonnegative=True).x, exact, atol=1e-3, rtol=0)


def test_richardson_lucy_is_the_textbook_iteration():
    y = np.random.default_rng(0).poisson(20, (8, 10)).astype(float)
    x, seen = np.ones((10, 12)), signal.correlate(np.ones_like(y), KERNEL)
    for _ in range(5):
        x *= signal.correlate(y / (signal.convolve(x, KERNEL, "valid") + 3), KERNEL) / seen
    f = ip.Poisson(ip.Blur(KERNEL, x.shape, "valid"), torch.tensor(y)[None, None], 3)
    got = ip.richardson_lucy(f, torch.ones(1, 1, 10, 12).double(), 5).x
    np.testing.assert_allclose(got[0, 0], x, rtol=1e-9)


@pytest.mark.parametrize("shape", [(9,), (6, 7), (4, 5, 6)])
def test_the_smooth_prior_solves_its_equation(shape):
    z = randn(1, 1, *shape)
    u = ip.Tikhonov("laplacian")(z, 2.0)[0, 0].numpy()
    twice = ndimage.laplace(ndimage.laplace(u, mode="wrap"), mode="wrap")
    np.testing.assert_allclose(u + 4 * twice, z[0, 0], atol=1e-10)


def test_lbfgs_descends_rosenbrocks_valley():
    def cost(x):
        rows = x.numpy()
        return torch.tensor(optimize.rosen(rows.T)), torch.tensor(optimize.rosen_der(rows.T).T)

    starts = torch.tensor([[0, 0, 0, 0], [0.5, 0.2, 0.4, 1.0]]).double()
    iterates = lbfgs(cost, starts, lambda gradient: gradient / 100)
    path = [next(iterates) for _ in range(150)]
    assert (np.diff([optimize.rosen(x.numpy().T) for x in path], axis=0) <= 0).all()
    np.testing.assert_allclose(path[-1], 1, atol=1e-5)


def test_iterations_read_nothing_back_from_a_device():
    A = ip.Blur(KERNEL, (10, 12))
    with fake_gpu() as device:
        f = ip.Poisson(A, torch.ones(1, 1, 10, 12, device=device), 2.0)
        iterates = lbfgs(f.value_and_grad, f.y, torch.clone)
        results = [next(iterates), next(iterates), ip.richardson_lucy(f, iterations=2).x]
        assert all(x.device.type == device for x in results)


def test_refusals():
    f, _ = counted()
    for words, call in {
        "not negative; add back": lambda: ip.Poisson(f.A, f.y - 5),
        "background must not": lambda: ip.Poisson(f.A, f.y, -1),
        "does not suit": lambda: ip.Poisson(f.A, f.y, torch.ones(3)),
        "must be a Poisson": lambda: ip.richardson_lucy(ip.LeastSquares(f.A, f.y)),
        "x0 must not": lambda: ip.richardson_lucy(f, -f.y),
    }.items():
        with pytest.raises(ip.InputError, match=words):
            call()
