"""Signals and stacks, learned and several kernels, complex and sparse operators, subclasses."""

import copy
import itertools

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import scipy.sparse
import torch
from torch.autograd import gradcheck

import invprob as ip
from tests.operators.contract import OperatorContract, loaded_pinv, times
from tests.support import BOUNDARIES, close, convolve, matrix_of, photo, randn, tensor

MODES = {"circular": "wrap", "reflect": "mirror", "replicate": "nearest", "zero": "constant"}


class TestSignalsAndStacks(OperatorContract):
    @pytest.fixture(
        params=[
            *itertools.product(BOUNDARIES, [((40,), (45,), 1), ((2, 3, 2), (4, 6, 4), 2)]),
            ("circular", ((34, 1, 2), (35, 2, 3), 1)),
        ],
        ids=str,
    )
    def case(self, request):
        boundary, (taps, shape, scale) = request.param
        kernel = randn(*taps).abs().numpy()
        kernel[tuple(side // 2 for side in taps)] += 1.5 * kernel.sum()
        kernel /= kernel.sum()

        def reference(x):
            if boundary == "valid":
                blurred = scipy.signal.convolve(x, kernel, "valid")
            else:
                blurred = scipy.ndimage.convolve(x, kernel, mode=MODES[boundary])
            return blurred[(slice(None, None, scale),) * x.ndim]

        return ip.Downsample(kernel, shape, scale, boundary), matrix_of(reference, shape)


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("scale", [1, 2])
def test_gradients_reach_the_kernel(boundary, scale):
    # Separable, so that a gradient towards the other kernels would be missed by its two SVDs.
    kernel, x = ip.kernels.gaussian(0.6, 3).requires_grad_(), randn(1, 1, 6, 8)
    y = randn(1, 1, *ip.Downsample(kernel, (6, 8), scale, boundary).out_shape)

    def everything(k):
        A = ip.Downsample(k, (6, 8), scale, boundary)
        terms = ip.LeastSquares(A, y), ip.BackProjection(A, y, 0.1)
        unrolled = ip.ista(terms[1], ip.Tikhonov(), 0.1, x, 2, step=1.0, differentiable=True).x
        through_terms = (v for f in terms for v in (f(x), f.grad(x), f.prox(x, 0.5)))
        return A(x), A.adjoint(y), A.pinv(y, 0.1), unrolled, *through_terms

    assert gradcheck(everything, kernel, fast_mode=True)


@pytest.mark.parametrize("boundary", ["circular", "valid"])
def test_nothing_goes_stale_when_the_kernel_changes(boundary):
    learned = ip.Blur(torch.nn.Parameter(ip.kernels.gaussian(0.8, 3)), (8, 8), boundary)
    fixed, x = ip.Blur(ip.kernels.gaussian(0.8, 3), (8, 8), boundary), randn(1, 1, 8, 8)
    y = randn(1, 1, *fixed.out_shape)
    terms = [ip.BackProjection(A, y, 0.1) for A in (learned, fixed)]
    before = [(f.lipschitz, f.grad(x)) for f in terms]
    terms[0](x).backward()
    torch.optim.SGD(learned.parameters(), 0.01).step()
    fixed.kernel.copy_(learned.kernel.detach())
    fresh = ip.BackProjection(ip.Blur(learned.kernel.detach(), (8, 8), boundary), y, 0.1)
    for f, (lipschitz, _) in zip(terms, before, strict=True):
        close(f.grad(x), fresh.grad(x), 1e-8)
        assert lipschitz != f.lipschitz == pytest.approx(fresh.lipschitz)
    assert list(learned.state_dict()) == ["kernel"]


@pytest.mark.parametrize("leading", [(3,), (2, 1), (2, 3)])
@pytest.mark.parametrize(("boundary", "scale"), [("circular", 1), ("valid", 1), ("reflect", 2)])
def test_a_kernel_for_each_channel_or_item(leading, boundary, scale):
    kernels, x = randn(*leading, 3, 2).abs(), randn(2, 3, 6, 8)
    A = ip.Downsample(kernels, (6, 8), scale, boundary)
    y = randn(2, 3, *A.out_shape)
    f = ip.BackProjection(A, y, 0.1)
    solved = ip.fista(f, ip.Tikhonov(), 0.5, iterations=80, step=1.0).x
    for plane in np.ndindex(2, 3):
        kernel, one = kernels.expand(2, 3, 3, 2)[plane], (*plane, None, None)
        M = matrix_of(lambda v: convolve(v, kernel, boundary)[::scale, ::scale], (6, 8))  # noqa: B023
        close(A(x)[one], times(M, x[one], A.out_shape))
        close(A.pinv(y, 0.1)[one], times(back := loaded_pinv(M, 0.1), y[one], (6, 8)), 1e-8)
        estimator = (back @ M + 0.5 * torch.eye(48)).inverse() @ back
        close(solved[one], times(estimator, y[one], (6, 8)), 1e-4)
    close(f.for_items(torch.tensor([1]))(x[1:]), f(x)[1:])
    with pytest.raises(ip.InputError, match="kernels for"):
        A(randn(4, 4, 6, 8))


def test_complex_images_keep_their_phase():
    mask = np.random.default_rng(0).random((24, 24)) < 0.5
    mask[0, 0] = True
    x = tensor(photo(24)).double() * (1j * torch.linspace(0, 2, 24).double()).exp()
    A, spectrum = ip.SubsampledFourier(mask), np.fft.fft2(x.numpy(), norm="ortho")
    y, zero_filled = A(x), torch.from_numpy(np.fft.ifft2(spectrum * mask, norm="ortho"))
    torch.testing.assert_close(A.pinv(y), zero_filled)
    torch.testing.assert_close(A.iterative().pinv(y, 0.25), zero_filled / 1.25)
    torch.testing.assert_close(A.from_spectrum(torch.from_numpy(spectrum), keep_phase=True), y)
    assert gradcheck(ip.BackProjection(A, y, 0.1), (x / 2).requires_grad_(), fast_mode=True)
    for solver, term in ((ip.fista, ip.BackProjection), (ip.admm, ip.LeastSquares)):
        assert ip.psnr(solver(term(A, y), ip.TV(), 2e-4).x, x) > ip.psnr(zero_filled, x) + 4


def test_tv_of_a_complex_image_ignores_a_global_phase():
    z, turn = tensor(photo(12)).double(), np.exp(0.7j)
    torch.testing.assert_close(ip.TV()(z * turn, 0.05), ip.TV()(z, 0.05) * turn)


@pytest.mark.parametrize("shape", [(30,), (5, 6, 7)])
def test_tv_of_signals_and_stacks_is_scikit_images(shape):
    from skimage.restoration import denoise_tv_chambolle

    z = randn(*shape)
    expected = denoise_tv_chambolle(z.numpy(), 25.5 * 0.1**2, eps=1e-14, max_num_iter=3000)
    close(ip.TV(tol=1e-7)(z[None, None], 0.1)[0, 0], expected, 1e-3)


@pytest.mark.parametrize("kind", ["scipy", "torch"])
def test_sparse_matrices(kind):
    sparse = scipy.sparse.random(12, 30, 0.15, "csr", random_state=0)
    M = torch.from_numpy(sparse.toarray())
    A = copy.deepcopy(ip.Matrix(sparse if kind == "scipy" else M.to_sparse(), (5, 6)))
    A.load_state_dict(A.state_dict())
    x, y = randn(2, 3, 5, 6), randn(2, 3, 12)
    assert A.matrix.is_sparse
    close(A(x.float()), times(M, x, (12,)), 1e-6)
    for eps in (0, 0.1):
        close(A.pinv(y, eps), times(loaded_pinv(M, eps), y, (5, 6)), 1e-7)
    assert A.norm() == pytest.approx(float(torch.linalg.matrix_norm(M, 2)))
    assert gradcheck(lambda v: A.pinv(v, 0.1), y.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("method", ["solve_gram", "pinv"])
@pytest.mark.parametrize("parent", [ip.LinearOperator, ip.Blur])
def test_a_subclass_that_solves_for_itself_is_obeyed(method, parent):
    members = {"forward": lambda _, x: x, method: lambda _, r, eps=0.0: 7 * r}
    own = type("Own", (parent,), members)
    A = own((4, 4), (4, 4)) if parent is ip.LinearOperator else own(np.ones((1, 1)), (4, 4))
    f, zero = ip.BackProjection(A, y := randn(1, 1, 4, 4), 0.1), torch.zeros_like(y)
    close(f.grad(zero), -7 * y)
    close(ip.ista(f, lambda z, _: z, 1.0, zero, 1, step=1.0).x, 7 * y)


CALLS = {
    "separable": lambda x: ip.Blur(ip.kernels.gaussian(1), (24, 24), "reflect").pinv(x, 0.01),
    "matrix": lambda x: (A := ip.CompressedSensing((24, 24), 0.2)).pinv(A(x)),
    "bm3d": lambda x: ip.BM3D()(x, 0.02),
    "deblur": lambda x: ip.deblur(x, ip.kernels.gaussian(1)).x,
}


@pytest.mark.parametrize("name", CALLS)
def test_autocast_changes_nothing(name):
    x = tensor(photo(24, colour=True))
    with torch.autocast("cpu", torch.bfloat16):
        inside = CALLS[name](x)
    assert torch.equal(inside, CALLS[name](x))


def test_an_operator_with_weights_for_each_channel():
    class Mosaic(ip.LinearOperator):
        def forward(self, x):
            return x * (torch.arange(3)[:, None, None] == torch.arange(24) % 3) * 2

    x = torch.tensor([0.2, 0.5, 0.7]).view(1, 3, 1, 1).expand(1, 3, 24, 24)
    A = Mosaic((24, 24), (24, 24))
    assert A.norm() == pytest.approx(2, rel=0.02)
    assert ip.psnr(ip.restore(A(x), A, 0).x, x) > 35
