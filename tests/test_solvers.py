"""The fidelities, and the solvers on them."""

import pytest
import torch

import invprob as ip
from tests.support import BOUNDARIES, close, fake_gpu, noisy, photo, randn, tensor

SHAPE = (12, 15)
SR = ip.Downsample(ip.kernels.gaussian(1.0, 5), SHAPE, 3)
OPERATORS = [SR, ip.Blur(ip.kernels.disk(1.2), SHAPE, "valid"), ip.CompressedSensing(SHAPE, 0.4)]
TERMS = {
    "ls": ip.LeastSquares,
    "bp": ip.BackProjection,
    "loaded": lambda A, y: ip.BackProjection(A, y, 0.05),
}


@pytest.fixture(params=[(A, term) for A in OPERATORS for term in TERMS], ids=lambda p: p[1])
def fidelity(request):
    A, term = request.param
    return TERMS[term](A, randn(2, 3, *A.out_shape, seed=1))


def test_autograd_equals_grad(fidelity):
    x = randn(2, 3, *SHAPE).requires_grad_()
    close(fidelity.grad(x), torch.autograd.grad(fidelity(x).sum(), x)[0], 1e-7)


def test_prox_is_optimal(fidelity):
    x, step = randn(2, 3, *SHAPE), torch.tensor([0.3, 7.0], dtype=torch.float64)
    v = fidelity.prox(x, step)
    close(v + step.view(2, 1, 1, 1) * fidelity.grad(v), x, 1e-7)


@pytest.mark.parametrize("term", TERMS)
def test_value_and_lipschitz_constant_against_the_matrix(term):
    M, x, y = SR.to_dense(), randn(1, 1, *SHAPE), randn(1, 1, 4, 5)
    eye = torch.eye(20, dtype=M.dtype)
    W = {"ls": eye, "bp": (M @ M.T).inverse(), "loaded": (M @ M.T + 0.05 * eye).inverse()}[term]
    f, r = TERMS[term](SR, y), M @ x.flatten() - y.flatten()
    assert f(x).item() == pytest.approx((r @ W @ r / 2).item())
    assert f.lipschitz == pytest.approx(torch.linalg.eigvalsh(M.T @ W @ M)[-1].item())


@pytest.mark.parametrize("solver", [ip.ista, ip.fista, ip.admm])
def test_solvers_reach_the_dense_solution(fidelity, solver):
    prior = ip.Tikhonov("differences", 0.5)
    result = solver(fidelity, prior, [0.5, 1.0], iterations=2000, tol=1e-9)
    assert result.converged
    assert result.history.shape == (result.iterations, 2)
    close(result.x, ip.theory.estimate(fidelity, prior, [0.5, 1.0]), 1e-6)


def test_idbp_is_its_definition_and_ista_on_bp():
    y, prior = SR(tensor(photo(15)[:12]).double()), ip.TV(method="split-bregman")
    x = x0 = SR.pinv(y)
    for _ in range(5):
        x = prior(x + SR.pinv(y - SR(x), 0.01), 0.02)
    close(ip.idbp(SR, y, prior, sigma=0.02, eps=0.01, x0=x0, iterations=5).x, x)
    close(ip.ista(ip.BackProjection(SR, y, 0.01), prior, 0.02**2, x0, 5, step=1.0).x, x)


def test_schedules_are_followed():
    y, levels = randn(1, 1, 4, 5), []
    f = ip.BackProjection(SR, y, ip.geometric(0.01, 1))
    found = ip.ista(
        f, lambda z, s: levels.append(s) or z, ip.geometric(16, 1), iterations=3, step=1.0
    )
    x = SR.adjoint(y)
    for eps in (0.01, 0.1, 1):
        x = x + SR.pinv(y - SR(x), eps)
    assert levels == pytest.approx([4, 2, 1])
    close(found.x, x)


def test_a_sweep_equals_separate_solves_and_leaves_no_state():
    A = OPERATORS[1]
    f, prior = ip.BackProjection(A, A(tensor(photo(15)[:12]).double()), 0.01), ip.TV()
    swept = ip.fista(f, prior, [1e-4, 1e-3], iterations=8).x
    close(swept, torch.cat([ip.fista(f, prior, b, iterations=8).x for b in (1e-4, 1e-3)]))


def test_beta_is_trained_through_an_unrolled_solve():
    x = tensor(photo(24))
    A = ip.Blur(ip.kernels.gaussian(1.0, 5), (24, 24))
    f, log_beta = (
        ip.BackProjection(A, noisy(A(x), 5), 0.05),
        torch.tensor(-12.0, requires_grad=True),
    )
    optimiser, scores = torch.optim.Adam([log_beta], 0.4), []
    for _ in range(15):
        optimiser.zero_grad()
        scores.append(ip.psnr(ip.fista(f, ip.TV(), log_beta.exp(), f.y, 6).x, x))
        (-scores[-1]).backward()
        optimiser.step()
    best = ip.psnr(ip.fista(f, ip.TV(), torch.logspace(-6, -2, 17), f.y, 6).x, x).max()
    assert scores[0] + 1 < best - 0.5 < scores[-1]


def test_a_network_keeps_a_graph_only_on_request():
    prior, f = (
        ip.FixedNoise(torch.nn.Conv2d(1, 1, 1), 0.1),
        ip.LeastSquares(SR, torch.ones(1, 1, 4, 5)),
    )
    assert not ip.ista(f, prior, 0.01, iterations=2).x.requires_grad
    assert ip.ista(f, prior, 0.01, iterations=2, differentiable=True).x.requires_grad


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("solver", [ip.fista, ip.admm])
def test_loops_stay_on_the_device(boundary, solver):
    A = ip.Blur(ip.kernels.disk(1.5), SHAPE, boundary)
    A.pinv(torch.ones(1, 1, *A.out_shape), 0.1), A.norm()
    with fake_gpu() as device:
        y, beta = torch.zeros(2, 3, *A.out_shape, device=device), torch.ones(2, device=device)
        for f in (ip.LeastSquares(A, y), ip.BackProjection(A, y, 0.1)):
            assert solver(f, ip.TV(steps=2), beta, iterations=2).x.device.type == device


@pytest.mark.parametrize("device", ["cuda", "mps"])
@pytest.mark.parametrize("prior", ["tv", "bm3d"])
def test_gpu_equals_cpu(device, prior):
    if not getattr(torch, device).is_available():
        pytest.skip(f"no {device} device")
    y, kernel = noisy(tensor(photo(48, colour=True)), 2), ip.kernels.disk(2)
    here, there = (ip.deblur(y.to(d), kernel, 0.01, prior, beta=4e-4).x for d in ("cpu", device))
    close(there.cpu(), here, 5e-3)


def test_divergence_is_named():
    with pytest.raises(ip.InputError, match="diverged"):
        ip.ista(ip.LeastSquares(SR, torch.ones(1, 1, 4, 5)), lambda z, s: z, 1.0, step=1e6)
