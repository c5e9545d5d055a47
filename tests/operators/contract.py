"""What every operator must do. A subclass gives the fixture `case`: an operator and its matrix."""

import copy

import pytest
import torch

import invprob as ip
from tests.support import close, fake_gpu, randn


def times(matrix, batch, shape):
    return (batch.flatten(2).double() @ matrix.T).view(*batch.shape[:2], *shape)


def loaded_pinv(matrix, eps):
    u, values, vt = torch.linalg.svd(matrix, full_matrices=False)
    gains = torch.where(values > 1e-10 * values[0], values / (values**2 + eps), 0)
    return vt.T @ gains.diag() @ u.T


class OperatorContract:
    @pytest.mark.parametrize(("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 2e-4)])
    def test_products_and_solves(self, case, dtype, tol):
        A, M = case
        x, y = randn(2, 3, *A.in_shape, dtype=dtype), randn(2, 3, *A.out_shape, dtype=dtype)
        eps = 0.05 * float(torch.linalg.matrix_norm(M, 2)) ** 2
        inverse = (M @ M.T + eps * torch.eye(len(M), dtype=M.dtype)).inverse()
        for found, expected in [
            (A(x), times(M, x, A.out_shape)),
            (A.adjoint(y), times(M.T, y, A.in_shape)),
            (A.solve_gram(y, eps), times(inverse, y, A.out_shape)),
            (A.iterative().solve_gram(y, eps), times(inverse, y, A.out_shape)),
            (A.pinv(y, eps), times(M.T @ inverse, y, A.in_shape)),
        ]:
            assert found.dtype == dtype
            close(found, expected, tol)

    def test_moore_penrose_inverse(self, case):
        A, M = case
        y = randn(2, 1, *A.out_shape)
        close(A.pinv(y), times(loaded_pinv(M, 0), y, A.in_shape), 1e-6)

    def test_one_eps_for_each_item(self, case):
        A, M = case
        y, eps = randn(1, 2, *A.out_shape), [0.01, 0.3, 2.0]
        close(
            A.pinv(y, eps), torch.cat([times(loaded_pinv(M, e), y, A.in_shape) for e in eps]), 1e-8
        )

    def test_spectrum(self, case):
        A, M = case
        close(A.singular_values(), torch.linalg.svdvals(M), 1e-6)
        assert A.norm() == pytest.approx(float(torch.linalg.matrix_norm(M, 2)), rel=1e-4)
        assert ip.check_adjoint(A) < 1e-5

    def test_gradients(self, case):
        A, M = case
        x, y = randn(1, 2, *A.in_shape).requires_grad_(), randn(1, 2, *A.out_shape).requires_grad_()
        close(torch.autograd.grad(A(x), x, y)[0], times(M.T, y, A.in_shape))
        eps = torch.tensor([0.2], dtype=x.dtype, requires_grad=True)
        found = torch.autograd.grad(A.pinv(y, eps), (y, eps), x)
        expected = torch.autograd.grad(times(loaded_pinv(M, eps), y, A.in_shape), (y, eps), x)
        for pair in zip(found, expected, strict=True):
            close(*pair, 1e-7)

    def test_to_and_state_dict(self, case):
        A, M = case
        x, twin = randn(1, 1, *A.in_shape), copy.deepcopy(A)
        twin.load_state_dict({name: value.flip(-1) for name, value in A.state_dict().items()})
        twin.load_state_dict(A.state_dict())
        close(twin(x), times(M, x, A.out_shape))
        close(twin.to(torch.float32)(x.float()), times(M, x, A.out_shape), 1e-5)

    def test_stays_on_the_device(self, case):
        A, _ = case
        A.pinv(randn(1, 1, *A.out_shape), 0.1)
        with fake_gpu() as device:
            x = torch.zeros(2, 3, *A.in_shape, device=device)
            back = A.pinv(A(x), 0.1)
        assert (back.shape, back.device.type) == (x.shape, device)

    def test_wrong_shape(self, case):
        with pytest.raises(ip.InputError, match="expected"):
            case[0](randn(1, 1, 2, 99))
