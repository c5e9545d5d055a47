import pytest
import torch

import invprob as ip
from tests.support import close, photo, randn, tensor

X = tensor(photo(24)).double()
BETAS = torch.logspace(-4, 1, 6, dtype=torch.float64)
SR = ip.Downsample(ip.kernels.gaussian(1.6, 7), (24, 24), 3)
BLUR = ip.Blur(ip.kernels.uniform(5), (24, 24))
SPARSE_CS, HALF_CS = (ip.CompressedSensing((24, 24), r, basis="haar") for r in (0.1, 0.5))


def term(name, A, y, eps=0.0):
    return ip.LeastSquares(A, y) if name == "ls" else ip.BackProjection(A, y, eps)


def measured(name, A, x=X, beta=BETAS):
    return (
        (ip.theory.estimate(term(name, A, A(x)), ip.Tikhonov(), beta) - x).square().mean((1, 2, 3))
    )


def test_the_papers_spectra():
    sr = ip.advise(ip.Downsample(ip.kernels.gaussian(1.6, 7), (64, 64), 3))
    assert (sr.rank, sr.condition) == (484, pytest.approx(2926.45, rel=1e-4))
    assert sr.singular_values[0] ** -2 == pytest.approx(5.9688, rel=1e-4)
    assert ip.advise(ip.Blur(ip.kernels.uniform(9), (64, 64))).condition == pytest.approx(
        1.4579e7, rel=1e-4
    )
    # These two are of a random matrix.
    for ratio, expected in ((0.1, 3.63), (0.5, 33.4)):
        assert ip.advise(ip.CompressedSensing((64, 64), ratio)).condition == pytest.approx(
            expected, rel=0.04
        )


@pytest.mark.parametrize("name", ["ls", "bp"])
@pytest.mark.parametrize(
    ("A", "prior", "eps"),
    [(SR, ip.Tikhonov(), 0), (HALF_CS, ip.Tikhonov(), 0), (BLUR, ip.Tikhonov("differences"), 0.02)],
)
def test_prediction_equals_measurement(name, A, prior, eps):
    predicted = ip.theory.predict(A, X, 0.01, 0.02, name, eps=eps, gamma=prior)
    mean = ip.theory.estimate(term(name, A, A(X), eps), prior, 0.01)
    draws = ip.theory.estimate(
        term(name, A, A(X) + 0.02 * randn(400, 1, *A.out_shape), eps), prior, 0.01
    )
    assert predicted.squared_bias.item() == pytest.approx(
        (mean - X).square().mean().item(), rel=1e-8
    )
    assert predicted.variance.item() == pytest.approx(
        (draws - mean).square().mean().item(), rel=0.05
    )


@pytest.mark.parametrize("method", ["closed-form", "cg"])
def test_estimators_with_a_users_matrix(method):
    M, D, y = SR.to_dense(), torch.eye(576) + randn(576, 576) / 100, randn(1, 1, 8, 8)
    found = ip.theory.estimate(ip.BackProjection(SR, y), ip.Tikhonov(D), 0.1, method)
    close(
        found.flatten(),
        torch.linalg.solve(M.pinverse() @ M + 0.1 * D.T @ D, M.pinverse() @ y.flatten()),
        1e-7,
    )


def test_gamma_where_singular_vectors_differ():
    A, D = ip.Matrix(M := randn(10, 16), (4, 4)), randn(20, 16, seed=1)
    close(
        ip.theory.gamma_squared(A, ip.Tikhonov(D)),
        (D @ torch.linalg.svd(M).Vh[:10].T).square().sum(0),
    )


def test_observation_1():
    for A, sign in ((SR, 1), (SPARSE_CS, -1)):
        ls, bp = (ip.theory.predict(A, X, BETAS, 0.01, name) for name in ("ls", "bp"))
        assert (sign * (ls.squared_bias - bp.squared_bias) > 0).all()
        assert (sign * (bp.variance - ls.variance) > 0).all()


def test_observation_2():
    assert (measured("bp", SR) < measured("ls", SR)).all()
    assert (measured("bp", SPARSE_CS) > measured("ls", SPARSE_CS)).all()


@pytest.mark.parametrize("A", [SR, SPARSE_CS, HALF_CS])
def test_observation_3(A):
    assert (measured("bp", A, beta=BETAS / A.norm() ** 2) < measured("ls", A)).all()


def test_a_known_subspace_decides():
    _, values, rows = torch.linalg.svd(HALF_CS.matrix, full_matrices=False)
    for removed, sign in ((rows[values > 1], 1), (rows[values < 1], -1)):
        x = X - (removed.T @ removed @ X.flatten()).view_as(X)
        assert (sign * (measured("ls", HALF_CS, x) - measured("bp", HALF_CS, x)) > 0).all()


@pytest.mark.parametrize("A", [SR, HALF_CS])
def test_one_cg_step_is_exact_for_bp_alone(A):
    one = ip.theory.estimate(ip.BackProjection(A, A(X)), ip.Tikhonov(), 1e-3, "cg", 1)
    close(one, A.pinv(A(X)) / 1.001)
    assert (
        ip.theory.estimate(ip.LeastSquares(A, A(X)), ip.Tikhonov(), 1e-3, "cg", 1) - one
    ).norm() > 0.1


def test_advice():
    assert (ip.advise(SR).fidelity, list(ip.advise(SR).observations)) == ("bp", [1, 2, 3])
    assert "LS is better" in ip.advise(SPARSE_CS).observations[2]
    assert 2 not in ip.advise(HALF_CS).observations
    assert ip.advise(BLUR, 2**0.5 / 255).eps == pytest.approx(0.02)
    assert ip.advise(ip.Inpainting(X[0, 0] > 0.3)).coincide
