import copy
import itertools

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import invprob as ip
from tests.operators.contract import OperatorContract, loaded_pinv, times
from tests.support import BOUNDARIES, close, convolve, matrix_of, randn


def peaked(*shape, separable=False):
    """Lopsided, with one large tap so that it is invertible."""
    if separable:
        return peaked(shape[0], 1) * peaked(1, shape[1])
    kernel = randn(*shape, seed=sum(shape)).abs()
    kernel[shape[0] // 2, shape[1] // 2] += 1.5 * kernel.sum()
    return kernel / kernel.sum()


def convolution(kernel, shape, scale, boundary):
    A = (
        ip.Blur(kernel, shape, boundary)
        if scale == 1
        else ip.Downsample(kernel, shape, scale, boundary)
    )
    return A, matrix_of(lambda x: convolve(x, kernel, boundary)[::scale, ::scale], shape)


GEOMETRIES = [((3, 4), (11, 7), 1), ((4, 3), (9, 12), 3), ((5, 2), (13, 10), 2)]


class TestConvolution(OperatorContract):
    @pytest.fixture(params=list(itertools.product(BOUNDARIES, GEOMETRIES, (False, True))), ids=str)
    def case(self, request):
        boundary, (taps, shape, scale), separable = request.param
        return convolution(peaked(*taps, separable=separable), shape, scale, boundary)


class Differences(ip.LinearOperator):
    def __init__(self, shape):
        super().__init__(shape, (shape[0], shape[1] - 1))

    def forward(self, x):
        return x.diff()

    def adjoint(self, y):
        # Autograd needs a real driver for fake CUDA tensors.
        if y.is_cpu:
            return super().adjoint(y)
        return -torch.nn.functional.pad(y, (1, 1)).diff()


SHAPE = (5, 6)
MASK = np.random.default_rng(0).random(SHAPE) < 0.5


def stored(A):
    return A, A.matrix


def composed():
    (outer, left), (inner, right) = (
        OTHERS["inpainting"](),
        convolution(peaked(3, 3), SHAPE, 1, "zero"),
    )
    return outer @ inner, left @ right


def fourier():
    A = ip.SubsampledFourier(MASK)
    return A, matrix_of(lambda x: A(torch.from_numpy(x)[None, None]), SHAPE)


OTHERS = {
    "sensing": lambda: stored(ip.CompressedSensing(SHAPE, 0.4)),
    "haar": lambda: stored(ip.CompressedSensing(SHAPE, 0.5, basis="haar")),
    "tall": lambda: (ip.Matrix(M := randn(40, 30), SHAPE), M),
    "rank-deficient": lambda: (ip.Matrix(M := randn(12, 4) @ randn(4, 30) / 10, SHAPE), M),
    "inpainting": lambda: (ip.Inpainting(MASK), matrix_of(lambda x: x * MASK, SHAPE)),
    "identity": lambda: (ip.Identity(SHAPE), matrix_of(lambda x: x, SHAPE)),
    "singular blur": lambda: convolution(ip.kernels.uniform(2), (4, 6), 1, "circular"),
    "user's": lambda: (Differences(SHAPE), matrix_of(np.diff, SHAPE)),
    "fourier": fourier,
    "composed": composed,
}


class TestOthers(OperatorContract):
    @pytest.fixture(params=OTHERS)
    def case(self, request):
        return OTHERS[request.param]()


@given(
    shape=st.tuples(st.integers(3, 14), st.integers(3, 14)),
    taps=st.tuples(st.integers(1, 7), st.integers(1, 7)),
    scale=st.integers(1, 4),
    boundary=st.sampled_from(BOUNDARIES),
    separable=st.booleans(),
)
def test_any_geometry(shape, taps, scale, boundary, separable):
    assume(taps[0] <= shape[0] and taps[1] <= shape[1])
    A, M = convolution(peaked(*taps, separable=separable), shape, scale, boundary)
    x, y = randn(1, 1, *shape), randn(1, 1, *A.out_shape)
    close(A(x), times(M, x, A.out_shape))
    close(A.pinv(y, 0.01), times(loaded_pinv(M, 0.01), y, shape), 1e-8)


def test_fourier_projects_onto_the_samples_and_their_conjugates():
    A, x = ip.SubsampledFourier(MASK), randn(1, 1, *SHAPE)
    symmetric = MASK | np.roll(MASK[::-1, ::-1], (1, 1), (0, 1))
    close(A.pinv(A(x)), np.fft.ifft2(np.fft.fft2(x.numpy()) * symmetric).real)
    close(A.from_spectrum(torch.fft.fft2(x, norm="ortho") * torch.from_numpy(MASK)), A(x))


def test_haar_basis_is_orthonormal_and_starts_with_the_mean():
    plain, haar = (ip.CompressedSensing((8, 8), 0.5, basis=b).matrix for b in (None, "haar"))
    close(haar @ haar.T, plain @ plain.T)
    close(haar.sum(1) / 8, plain[:, 0])


def test_a_large_matrix_with_a_small_batch():
    A, x = ip.CompressedSensing((64, 64), 0.3), randn(2, 3, 64, 64)
    y = times(A.matrix, x, A.out_shape)
    close(A(x.float()), y, 1e-5)
    close(A.adjoint(y.float()), times(A.matrix.T, y, (64, 64)), 1e-5)
    close(copy.deepcopy(A).pinv(y.float()), A.pinv(y), 1e-5)


def test_loading_a_state_replaces_the_factorisation():
    A, other = ip.Blur(peaked(3, 3), SHAPE), ip.Blur(peaked(3, 3).T, SHAPE)
    A.pinv(y := randn(1, 1, *SHAPE))
    A.load_state_dict(other.state_dict())
    close(A.pinv(y), other.pinv(y))


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ip.Blur(np.zeros((3, 3)), SHAPE), "all zeros"),
        (lambda: ip.Blur(np.full((3, 3), np.nan), SHAPE), "NaN"),
        (lambda: ip.Blur(np.ones((7, 7)), SHAPE), "larger than the image"),
        (lambda: ip.Blur(np.ones((3, 3)), SHAPE, "wrap"), "one of circular"),
        (lambda: ip.CompressedSensing((2048, 2048), 0.5), "2,097,152 × 4,194,304 .* GB"),
        (lambda: ip.Identity(SHAPE) @ ip.Identity((3, 3)), "cannot compose"),
    ],
)
def test_bad_operators(make, cause):
    with pytest.raises(ip.InputError, match=cause):
        make()


def test_a_wrong_adjoint_is_caught():
    class Wrong(Differences):
        def adjoint(self, y):
            return 1.1 * super().adjoint(y)

    with pytest.raises(ip.InputError, match="adjoint test"):
        ip.check_adjoint(Wrong(SHAPE))
