import itertools

import numpy as np
import pytest
import torch

import invprob as ip
from invprob.operators.cg import iterate
from invprob.operators.covariance import WHITE
from invprob.operators.field import field_within
from tests.operators.contract import OperatorContract
from tests.operators.test_families import peaked
from tests.support import BOUNDARIES, close, convolve, matrix_of, photo, randn, tensor


def random_kernels(grid, taps):
    noise = randn(*grid, *taps).abs()
    return peaked(*taps[-2:]) + 0.3 * noise / noise.flatten(2).sum(2).view(*grid, *[1] * len(taps))


def mixed(kernels, blur):
    """Σ weight · blur(kernel), with NumPy's interpolation between the cells' centres."""
    total = 0
    for row, column in np.ndindex(kernels.shape[:2]):
        blurred = blur(kernels[row, column].numpy())
        down, across = (
            np.interp(np.arange(side) + 0.5, (np.arange(n) + 0.5) * side / n, np.arange(n) == index)
            for side, n, index in zip(
                blurred.shape[-2:], kernels.shape, (row, column), strict=False
            )
        )
        total = total + np.outer(down, across) * blurred
    return total


def widening(rows, columns, size=13):
    widths = torch.linspace(1, 2, rows * columns).tolist()
    kernels = torch.stack([ip.kernels.gaussian(width, size) for width in widths])
    return ip.KernelField(kernels.view(rows, columns, size, size))


GEOMETRIES = [((2, 3), (3, 4), (9, 13)), ((7, 1), (2, 3), (5, 6))]


class TestField(OperatorContract):
    @pytest.fixture(params=list(itertools.product(BOUNDARIES, GEOMETRIES))[1::3], ids=str)
    def case(self, request):
        boundary, (grid, taps, shape) = request.param
        kernels = random_kernels(grid, taps)
        dense = matrix_of(lambda x: mixed(kernels, lambda k: convolve(x, k, boundary)), shape)
        return ip.Blur(ip.KernelField(kernels), shape, boundary), dense


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_agrees_with_its_dense_twin(boundary):
    kernels, shape = random_kernels((3, 4), (4, 3)), (14, 21)
    dense = matrix_of(lambda x: mixed(kernels, lambda k: convolve(x, k, boundary)), shape)
    A, x = ip.Blur(ip.KernelField(kernels), shape, boundary), randn(1, 1, *shape)
    close(A.to_dense(), dense)
    close(A(x).flatten(), dense @ x.flatten())


def test_a_stack():
    from scipy.signal import convolve as convolve_nd

    kernels, x = random_kernels((2, 2), (3, 3, 2)), randn(1, 1, 5, 9, 8)
    A = ip.Blur(ip.KernelField(kernels), x.shape[2:], "valid")
    close(A(x)[0, 0], mixed(kernels, lambda k: convolve_nd(x[0, 0].numpy(), k, "valid")))
    assert ip.check_adjoint(A) < 1e-5
    close(A(A.pinv(A(x), 1e-9)), A(x), 1e-5)


@pytest.mark.parametrize("boundary", ["valid", "reflect"])
def test_gradcheck(boundary):
    def outputs(kernels, x):
        A = ip.Blur(ip.KernelField(kernels), (6, 7), boundary)
        return A(x), A.adjoint(A(x)), A.pinv(A(x), 0.1)

    inputs = random_kernels((2, 2), (3, 2)).requires_grad_(), randn(1, 1, 6, 7).requires_grad_()
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)


def test_a_window_of_the_field_is_the_same_blur():
    field, x = widening(4, 5, 5), randn(1, 1, 44, 64)
    whole = ip.Blur(field, (44, 64), "valid")(x)
    part = field_within(field, (slice(3, 17), slice(31, 60)), (40, 60))
    assert part.kernels.shape[:2] == (3, 3)
    close(ip.Blur(part, (18, 33), "valid")(x[..., 3:21, 31:]), whole[..., 3:17, 31:])


def test_the_centre():
    field = widening(3, 2)
    close(field.centre, field.kernels[1].mean(0))


@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_steps_of_a_run_soon_reach_the_exact_back_projection(has_gaps):
    x = tensor(photo(128)).double()
    A = ip.Blur(widening(2, 2), (128, 128), "valid")
    y, variance = A(x), torch.ones(116, 116)
    if has_gaps:
        variance[::9, ::7] = variance[50:60, 30:45] = torch.inf
    term = ip.BackProjection(A, y, 1e-2, covariance=ip.Covariance(variance))
    x0 = torch.nn.functional.pad(y, [6] * 4, "replicate")
    run = term.for_run()
    third = [run.grad(x0) for _ in range(3)][-1]
    close(third[..., 16:-16, 16:-16], term.grad(x0)[..., 16:-16, 16:-16], 0.1)


def test_the_local_spectra_speed_conjugate_gradients():
    A = ip.Blur(widening(2, 2), (96, 96), "valid")
    r = randn(1, 1, *A.out_shape)
    solver = A.gram_solver(1e-3, r, WHITE)
    plain, quick = (iterate(solver.gram, r, 30, None, P).x for P in (None, solver.preconditioner))
    exact = solver.solve(r)
    assert (quick - exact).norm() < (plain - exact).norm() / 2


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ip.KernelField(np.ones((48, 5, 5))), r"give \(rows, columns, h, w\)"),
        (lambda: ip.KernelField(np.eye(2)[..., None, None]), r"kernel \(0, 1\) is all zeros"),
        (lambda: ip.KernelField(np.full((1, 1, 3, 3), np.nan)), "NaN"),
        (lambda: ip.Blur(widening(2, 2), (8, 40)), r"\(13×13\) is larger than the image"),
        (lambda: ip.Blur(widening(2, 2), (20, 20, 20)), "have 2 axes"),
        (lambda: ip.Downsample(widening(2, 2), (20, 20), 2), "give one kernel"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ip.InputError, match=message):
        make()
