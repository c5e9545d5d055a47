"""Both fidelities under each kind of noise, against dense matrices."""

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck

import invprob as ip
from tests.support import close, matrix_of, randn

SHAPE = (7, 9)
KERNEL = randn(3, 2).abs() + 0.1
OPERATORS = {
    "circular": lambda: ip.Blur(KERNEL, SHAPE),
    "valid": lambda: ip.Blur(KERNEL, SHAPE, "valid"),
    "separable, reduced": lambda: ip.Downsample(ip.kernels.gaussian(0.7, 3), SHAPE, 2, "valid"),
    "reflect": lambda: ip.Blur(KERNEL, SHAPE, "reflect"),
    "mask": lambda: ip.Inpainting(randn(*SHAPE) > -0.5),
    "matrix": lambda: ip.CompressedSensing(SHAPE, 0.3),
}
KINDS = ("white", "spatial", "spectral", "spectral on a larger grid", "spectral with holes", "all")


def noise_and_matrix(kind, shape):
    """A covariance, its matrix over the known samples, and which those are."""
    rng = np.random.default_rng(0)
    variance = rng.uniform(0.5, 2, shape) if kind in ("spatial", "all") else np.full(shape, 0.7)
    correlation, spectrum = torch.eye(variance.size, dtype=torch.float64), None
    if kind not in ("white", "spatial"):
        # The larger grid is that of the "valid" blur's FFT.
        grid = (8, 10)[: len(shape)] if "spectral " in kind and len(shape) > 1 else shape
        spectrum = np.abs(np.fft.fftn(rng.random((2,) * len(shape)), grid, range(len(grid)))) ** 2
        spectrum += 0.2

        def correlate(r):
            whole = np.fft.ifftn(np.fft.fftn(r, grid, range(len(grid))) * spectrum).real
            return whole[tuple(map(slice, shape))]

        correlation = matrix_of(correlate, shape)
    deviation = torch.from_numpy(variance).flatten().sqrt()
    if kind in ("spatial", "spectral with holes", "all"):
        variance[rng.random(shape) < 0.2] = np.inf
    known = torch.from_numpy(np.isfinite(variance)).flatten()
    matrix = (deviation[:, None] * correlation * deviation)[known][:, known]
    return ip.Covariance(variance, spectrum), matrix, known


@pytest.mark.parametrize("term", ["ls", "bp"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", OPERATORS)
def test_against_the_dense_twin(name, kind, term):
    A = OPERATORS[name]()
    covariance, noise, known = noise_and_matrix(kind, A.out_shape)
    M, x, y = A.to_dense()[known], randn(1, 1, *SHAPE), randn(1, 1, *A.out_shape, seed=1)
    given = y.masked_fill(~known.view(y.shape), torch.nan)
    steps = 20 if name == "reflect" else 4
    if term == "ls":
        f, W = ip.LeastSquares(A, given, covariance=covariance, gram_steps=steps), noise.inverse()
    else:
        f = ip.BackProjection(A, given, 0.3, covariance=covariance, gram_steps=steps)
        W = (M @ M.T + 0.3 * noise).inverse()
    r, hessian, eye = M @ x.flatten() - y.flatten()[known], M.T @ W @ M, torch.eye(63)
    assert f(x).item() == pytest.approx((r @ W @ r / 2).item())
    close(f.grad(x).flatten(), M.T @ W @ r)
    close((x - f.prox(x, 2.0)).flatten(), torch.linalg.solve(eye / 2 + hessian, M.T @ W @ r))
    assert f.lipschitz > torch.linalg.eigvalsh(hessian)[-1] * (1 - 1e-5)
    solved = ip.admm(f, ip.Tikhonov(), 0.5, iterations=30, step=2.0).x
    expected = torch.linalg.solve(hessian + 0.5 * eye, M.T @ W @ y.flatten()[known])
    close(solved.flatten(), expected, 1e-4)
    assert gradcheck(f, x.requires_grad_(), fast_mode=True)


def test_a_variance_can_be_learned():
    A, x = OPERATORS["valid"](), randn(1, 1, *SHAPE)
    y, variance = randn(1, 1, *A.out_shape), randn(*A.out_shape).exp().requires_grad_()
    assert gradcheck(
        lambda v: ip.BackProjection(A, y, 0.3, covariance=ip.Covariance(v)).grad(x),
        variance,
        fast_mode=True,
    )


def test_one_sweep_nearly_completes_unknown_borders():
    A = ip.Blur(randn(7, 5).abs() / 28, (70, 62), "valid")
    y, zero = A(randn(1, 2, 70, 62)), torch.zeros(1, 2, 70, 62, dtype=torch.float64)
    first = ip.ista(ip.BackProjection(A, y, 1e-3), lambda z, _: z, 1.0, zero, 1, step=1.0).x
    close(first, A.pinv(y, 1e-3), 0.03)


@pytest.mark.parametrize("ends", [(1e-8, 0.1), (0.1, 1e-8)])
def test_a_schedule_may_pass_from_one_kind_of_solver_to_the_other(ends):
    A, y = OPERATORS["valid"](), randn(1, 1, 5, 8)
    early = ip.BackProjection(A, y, lambda progress: ends[progress > 0.05])
    found = ip.fista(early, ip.Tikhonov(), 0.5, iterations=100, step=0.5).x
    close(found, ip.theory.estimate(ip.BackProjection(A, y, ends[1]), ip.Tikhonov(), 0.5), 1e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0.0,), "positive"),
        ((np.full(SHAPE, np.inf),), "at least one"),
        ((np.arange(1, 5),), "variance is 4"),
        ((1.0, np.ones((3, 3))), "spectrum is 3×3"),
        ((1.0, np.zeros(SHAPE)), "positive"),
    ],
)
def test_bad_covariances(arguments, cause):
    with pytest.raises(ip.InputError, match=cause):
        ip.LeastSquares(
            ip.Identity(SHAPE), randn(1, 1, *SHAPE), covariance=ip.Covariance(*arguments)
        )
