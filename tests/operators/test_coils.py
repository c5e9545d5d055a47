import numpy as np
import pytest
import torch
from skimage.data import shepp_logan_phantom
from skimage.transform import resize

import invprob as ip
from tests.support import fake_gpu, matrix_of, randn


def crandn(*shape, seed=0):
    return torch.complex(randn(*shape, seed=seed), randn(*shape, seed=seed + 1))


def centred_fft(images, dims=2):
    axes = tuple(range(-dims, 0))
    return np.fft.fftshift(
        np.fft.fftn(np.fft.ifftshift(images, axes), axes=axes, norm="ortho"), axes
    )


def ring_of_coils(count, height, width):
    y, x = np.mgrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    places = 1.5 * np.exp(2j * np.pi * np.arange(count) / count)
    maps = 1 / (x + 1j * y - places[:, None, None])
    return torch.from_numpy(maps / np.linalg.norm(maps, axis=0))


@pytest.mark.parametrize("shape", [(6, 8), (5, 7), (3, 6, 5)])
def test_the_dense_twin_and_gradcheck(shape):
    maps, mask = crandn(3, *shape), randn(*shape, seed=5) > 0
    A, x, y = ip.MultiCoil(maps, mask), crandn(2, 1, *shape, seed=2), crandn(2, 3, *shape, seed=4)
    M = matrix_of(lambda unit: mask.numpy() * centred_fft(maps.numpy() * unit, len(shape)), shape)
    gram = M @ M.mH + 0.3 * torch.eye(len(M))
    torch.testing.assert_close(A(x).flatten(1), x.flatten(1) @ M.T)
    torch.testing.assert_close(A.adjoint(y).flatten(1), y.flatten(1) @ M.conj())
    torch.testing.assert_close(A.pinv(y, 0.3).flatten(1), y.flatten(1) @ (M.mH @ gram.inverse()).T)
    torch.testing.assert_close(A.to_dense(), M)
    torch.testing.assert_close(A.singular_values(), torch.linalg.svdvals(M))
    assert A.norm() == pytest.approx(float(torch.linalg.matrix_norm(M, 2)), rel=1e-4)
    assert ip.check_adjoint(A) < 1e-9
    assert torch.autograd.gradcheck(A.adjoint, y.requires_grad_(), fast_mode=True)
    inputs = maps.requires_grad_(), x.requires_grad_()
    assert torch.autograd.gradcheck(lambda m, x: ip.MultiCoil(m, mask)(x), inputs, fast_mode=True)


def test_it_keeps_its_phase_in_float32_and_stays_on_the_device():
    A, x = ip.MultiCoil(crandn(2, 4, 6), [1, 0, 1, 1, 0, 1]), crandn(1, 1, 4, 6)
    expected = A(x).to(torch.complex64)
    torch.testing.assert_close(A.to(torch.float32)(x.to(torch.complex64)), expected)
    with fake_gpu() as device:
        back = A.pinv(A(torch.zeros(2, 1, 4, 6, dtype=torch.complex64, device=device)), 0.1)
    assert (back.shape, back.device.type) == ((2, 1, 4, 6), device)


class Coils(ip.LinearOperator):
    """As a user would write it, with the coils as channels or as an axis of their own."""

    def __init__(self, maps, mask, as_channels=True):
        super().__init__(mask.shape, mask.shape if as_channels else maps.shape)
        self.maps, self.mask, self.as_channels = maps, mask, as_channels

    def forward(self, x):
        images = self.maps * (x if self.as_channels else x[:, :, None])
        return self.mask * torch.fft.fft2(images, norm="ortho")


@pytest.mark.parametrize("as_channels", [True, False])
def test_a_callers_own_coils_need_only_forward(as_channels):
    maps, mask = crandn(3, 4, 5), randn(4, 5, seed=5) > 0
    A = Coils(maps, mask, as_channels)
    M = matrix_of(lambda u: mask.numpy() * np.fft.fft2(maps.numpy() * u, norm="ortho"), (4, 5))
    y = A(crandn(1, 1, 4, 5))
    torch.testing.assert_close(A.adjoint(y).flatten(), M.mH @ y.flatten())
    assert A.norm() == pytest.approx(float(torch.linalg.matrix_norm(M, 2)), rel=1e-4)
    assert ip.check_adjoint(A) < 1e-9
    assert ip.fista(ip.LeastSquares(A, y), ip.TV(), 1e-4, iterations=2).x.shape == (1, 1, 4, 5)


@pytest.mark.parametrize(("coils", "lines", "noise"), [(8, 24, 0.0), (4, 12, 0.02), (16, 24, 0.1)])
def test_coil_maps_match_the_true_ones(coils, lines, noise):
    x, truth = resize(shepp_logan_phantom(), (63, 72)), ring_of_coils(coils, 63, 72)
    mask = (np.arange(72) % 3 == 0) | (abs(np.arange(72) - 35.5) < lines / 2)
    kspace = centred_fft(truth.numpy() * x) + noise * x.mean() * crandn(coils, 63, 72).numpy()
    maps = ip.coil_maps(1e-9 * mask * kspace)
    assert (maps.conj() * truth).sum(0).abs()[x > 0.05].min() > 0.99
    assert maps.abs().square().sum(0).max() < 1 + 1e-9


def test_coil_maps_agree_with_sigpy_on_a_brain(data):
    mri = pytest.importorskip("sigpy.mri")
    kspace = np.load(data / "mri" / "brain-8-coils.npy")[:, 83:147, 58:122]
    theirs = mri.app.EspiritCalib(kspace, calib_width=20, max_iter=30, show_pbar=False).run()
    overlap = np.abs((ip.coil_maps(kspace).numpy().conj() * theirs).sum(0))
    assert np.quantile(overlap[theirs.any(0)], 0.05) > 0.99


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda k: np.fft.ifftshift(k, (1, 2)), "fftshift"),
        (lambda k: np.moveaxis(k, 0, -1), "coils, H, W"),
        (lambda k: k * (np.arange(64) % 2 == 0), "all measured"),
        (lambda k: k[0], "coils, H, W"),
    ],
)
def test_unusable_kspace(spoil, cause):
    kspace = centred_fft(ring_of_coils(4, 64, 64).numpy() * resize(shepp_logan_phantom(), (64, 64)))
    with pytest.raises(ip.InputError, match=cause):
        ip.coil_maps(spoil(kspace))
