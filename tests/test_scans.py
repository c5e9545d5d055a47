"""`restore` through scanners and through operators of a user's own."""

import numpy as np
import pytest
import torch
from skimage.data import camera, shepp_logan_phantom
from skimage.transform import radon, resize
from torch.nn.functional import avg_pool1d, avg_pool2d, avg_pool3d, conv2d

import invprob as ip
from benchmarks.simulated_scans import Own
from tests.operators.test_coils import Coils, crandn, ring_of_coils
from tests.support import close, randn

PRIORS = ["tv", "learned", "bm3d", "bm3d-fast", "tikhonov"]


def phantom(side):
    return torch.from_numpy(resize(shepp_logan_phantom(), (side, side))).float()[None, None]


def psnr(x, truth):
    return float(10 * (truth.abs().max() ** 2 / (x - truth).abs().square().mean()).log10())


def scan(views=20, noise=0.1, side=49):
    """The sinogram is scikit-image's."""
    x, angles = phantom(side), np.arange(views) * 180 / views
    y = torch.from_numpy(radon(x[0, 0].numpy(), angles, circle=False).T)[None, None]
    A = ip.Radon((side, side), angles, y.shape[-1], centre=y.shape[-1] // 2)
    return A, y + noise * randn(*y.shape, dtype=y.dtype), x


def brain(side=48, noise=0.01):
    x = phantom(side) * torch.exp(1j * torch.linspace(0, 2, side))
    mask = (np.arange(side) % 3 == 0) | (abs(np.arange(side) - side / 2) < 6)
    A = ip.MultiCoil(ring_of_coils(4, side, side), mask)
    return A, A(x) + (noise * crandn(1, 4, side, side) * torch.from_numpy(mask)).to(x), x


@pytest.mark.parametrize(("views", "noise"), [(16, 0.05), (60, 0.6)])
def test_ct_with_nothing_set_is_near_its_best(views, noise):
    A, y, x = scan(views, noise)
    chosen = ip.restore(y, A)
    others = [psnr(ip.restore(y, A, beta=k * chosen.beta).x, x) for k in (0.25, 0.5, 2, 4)]
    assert psnr(chosen.x, x) > max(max(others) - 0.7, psnr(A.fbp(y), x) + 2)
    assert chosen.x.min() >= 0
    close(ip.restore(y, A, beta=chosen.beta).x, chosen.x, 1e-4)


def test_the_noise_is_found_through_any_operator():
    for (A, y, _), level in ((scan(40, 1.5), 1.5), (brain(noise=0.02), 0.02)):
        for operator in (A, Own(A)):
            assert ip.estimate_noise(y, operator).item() == pytest.approx(level, rel=0.1)
        assert ip.restore(y, A, noise=level).noise == level


@pytest.mark.parametrize("unit", [1e-9, 1e7])
@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_units_do_not_matter(unit, prior):
    for A, y, _ in (scan(), brain(32)):
        usual, found = (ip.restore(k * y, A, prior=prior).x / k for k in (1, unit))
        assert (found - usual).norm() < 0.02 * usual.norm()


def test_an_object_of_both_signs_is_not_clipped():
    A, _, x = scan()
    x[..., 20:30, 18:28] = -0.6
    assert ip.restore(A(x), A).x[..., 22:28, 20:26].mean() == pytest.approx(-0.6, abs=0.05)


@pytest.mark.parametrize("fidelity", ["bp", "ls"])
@pytest.mark.parametrize("prior", PRIORS)
def test_every_prior_takes_a_complex_image(prior, fidelity):
    A, y, x = brain()
    result = ip.restore(y, A, prior=prior, fidelity=fidelity).x
    assert (result.shape, result.dtype) == (x.shape, x.dtype)
    assert psnr(result, x) > psnr(A.adjoint(y), x) + (3 if prior == "tikhonov" else 7)


def test_what_was_not_sampled_is_ignored():
    A, y, _ = brain(32)
    assert torch.equal(ip.restore(torch.where(y == 0, 5, y), A).x, ip.restore(y, A).x)


@pytest.mark.parametrize("prior", [ip.Learned(), ip.BM3D("fast"), ip.Tikhonov("differences")])
def test_the_priors_take_each_part_of_a_complex_image(prior):
    z, sigma = crandn(2, 1, 16, 16).to(torch.complex64), [0.3, 0.1]
    expected = torch.complex(prior(z.real, sigma), prior(z.imag, sigma))
    torch.testing.assert_close(prior(z, sigma), expected, atol=1e-4, rtol=1e-4)


def test_a_callers_prior_of_real_pictures_serves_complex_ones():
    def blur(z, sigma):
        return torch.lerp(z, conv2d(z, torch.ones(1, 1, 3, 3) / 9, padding=1), 0.05)

    A, y, x = brain(32)
    assert psnr(ip.restore(y, A, prior=blur).x, x) > psnr(A.adjoint(y), x) + 1


@pytest.mark.parametrize("as_channels", [True, False])
def test_a_callers_coils_with_only_forward(as_channels):
    x, mask = phantom(32) * 1j, randn(32, 32) > 0.5
    mask[:2, :2] = True
    A = Coils(ring_of_coils(4, 32, 32).to(x), mask, as_channels)
    assert psnr(ip.restore(A(x), A).x, x) > 30


def test_a_callers_radon_gets_a_bounded_number_of_calls():
    A, y, x = scan(30)
    own = Own(A)
    assert psnr(ip.restore(y, own).x, x) > psnr(ip.restore(y, A).x, x) - 3
    assert own.calls <= 700


class Binning(ip.LinearOperator):
    def __init__(self, shape):
        super().__init__(shape, [side - 2 for side in shape])

    def forward(self, x):
        return (avg_pool3d if x.ndim == 5 else avg_pool1d)(x, 3, 1)


@pytest.mark.parametrize(
    ("shape", "prior"),
    [((9, 20, 24), prior) for prior in ("tv", "learned", "bm3d-fast", "tikhonov")]
    + [((90,), prior) for prior in ("tv", "learned", "tikhonov")],
)
def test_volumes_and_signals(shape, prior):
    x = torch.zeros(1, 1, *shape)
    x[(..., *(slice(side // 3, -side // 4) for side in shape))] = 1
    A = Binning(shape)
    y = A(x) + 0.01 * randn(1, 1, *A.out_shape, dtype=x.dtype)
    inner = (..., *[slice(1, -1)] * len(shape))
    assert psnr(ip.restore(y, A, prior=prior).x[inner], x[inner]) > psnr(y, x[inner]) + 3


def test_a_callers_beta_and_eps_minimise_the_stated_cost():
    x = phantom(24).double()
    A = ip.Blur(ip.kernels.disk(1.5), (24, 24))
    y = A(x) + 0.02 * randn(1, 1, 24, 24)
    for fidelity, eps, beta in (("ls", None, 1e-4), ("bp", 10.0, 1e-5), ("bp", 0.05, 1e-3)):
        term = ip.LeastSquares(A, y) if eps is None else ip.BackProjection(A, y, eps)
        expected = ip.fista(term, ip.TV(), beta, iterations=200).x
        close(ip.restore(y, Own(A), 0.02, "tv", fidelity, beta, eps=eps).x, expected, 0.03)


@pytest.mark.parametrize("level", [0.0, 2.0])
def test_a_blank_or_flat_object(level):
    A = ip.Radon((16, 16), np.arange(0, 180, 10))
    x = torch.full((1, 1, 16, 16), level)
    for prior in ("tv", "learned", "tikhonov"):
        assert (ip.restore(A(x), A, prior=prior).x - x).abs().max() < 0.05


def test_a_huge_weight_gives_a_flat_image_and_not_a_wild_one():
    A, y, x = scan()
    assert ip.restore(y, A, strength=1e4).x.abs().max() < x.max()


def test_divergence_is_never_silent():
    A, y, _ = scan()
    with pytest.raises(ip.InputError, match="diverged"), pytest.warns(ip.ConvergenceWarning):
        ip.restore(y, A, prior=lambda z, sigma: 3 * z)
    term = ip.LeastSquares(A, y)
    with pytest.warns(ip.ConvergenceWarning, match="diverg"):
        ip.fista(term, ip.TV(), 1e-4, iterations=15, step=2.5 / term.lipschitz)


def test_a_real_scan_from_31_views(data):
    from benchmarks.scans import helsinki

    A, y, reference = helsinki("ta")
    assert psnr(ip.restore(y, A).x, reference) > psnr(A.fbp(y), reference) + 9


def test_a_wrong_count_of_coils_is_named():
    A, y, _ = brain(16)
    with pytest.raises(ip.InputError, match="y has 3 channels or coils, and A gives 4"):
        ip.restore(y[:, :3], A)


def magnitude_error(kspace, x):
    A = ip.MultiCoil(ip.coil_maps(kspace), (kspace != 0).any(0))
    return float((ip.restore(kspace[None], A).x.abs() - x.abs()).norm() / x.norm())


@pytest.mark.parametrize("flaw", ["echo", "noisy coil", "shared noise", "dead coil"])
def test_a_flawed_mri_scan_comes_out_like_a_sound_one(flaw):
    x, coils = phantom(64).cfloat(), ring_of_coils(8, 64, 64)
    mask = (np.arange(64) % 2 == 0) | (abs(np.arange(64) - 32) < 10)
    A = ip.MultiCoil(coils / coils.norm(dim=0), mask)
    noise = (0.03 * crandn(9, 64, 64) * torch.from_numpy(mask)).cfloat()
    kspace = A(x)[0] + noise[:8]
    sound = magnitude_error(kspace, x)
    if flaw == "echo":
        kspace = (
            A(x * torch.exp(2j * torch.pi * 14 * torch.arange(64) / 64)[:, None])[0] + noise[:8]
        )
    elif flaw == "dead coil":
        kspace[0] = 0
        x = x * (1 - A.parts[0].square().sum(-1)).sqrt()
    else:
        gains = 8 * (torch.eye(8)[3] if flaw == "noisy coil" else torch.ones(8))
        kspace += gains.view(8, 1, 1) * noise[8]
        # No estimate can beat whitening by the true covariance.
        W = torch.linalg.inv(torch.linalg.cholesky(torch.eye(8) + gains.outer(gains))).cfloat()
        maps = torch.tensordot(W.inverse(), ip.coil_maps(white := torch.tensordot(W, kspace, 1)), 1)
        B = ip.MultiCoil(torch.tensordot(W, maps / maps.norm(dim=0).clamp_min(1e-9), 1), mask)
        sound = float((ip.restore(white[None], B).x.abs() - x.abs()).norm() / x.norm())
    assert magnitude_error(kspace, x) < 1.2 * sound


def test_coils_last_are_named():
    with pytest.raises(ip.InputError, match="coils first"):
        ip.coil_maps(brain()[1][0].permute(1, 2, 0))


def test_a_limited_angle_is_solved_to_the_end():
    x = phantom(49)
    A = ip.Radon((49, 49), np.arange(0, 120, 2))
    result = ip.restore(y := A(x) + 0.01 * randn(1, 1, *A.out_shape, dtype=x.dtype), A)
    assert psnr(result.x, x) > psnr(ip.restore(y, A, iterations=3 * result.iterations).x, x) - 0.5


@pytest.mark.parametrize(
    "A",
    [
        ip.Radon((64, 64), range(0, 180, 4)),
        ip.CompressedSensing((64, 64), 0.5),
        ip.Blur(ip.kernels.gaussian(1.0), (64, 64), "reflect"),
    ],
    ids=["CT", "random projections", "a blur"],
)
def test_wild_values_are_left_out_of_their_own_item_alone(A):
    x = avg_pool2d(torch.from_numpy(camera())[None, None] / 255, 8)
    clean = A(x)
    tame = clean + 0.03 * clean.std() * randn(*clean.shape).float()
    wild = tame.clone()
    wild.view(-1)[::97] += 3 * clean.std()
    both, alone = ip.restore(torch.cat([wild, tame]), A).x, ip.restore(tame, A)
    assert not alone.notes
    assert (both[1:] - alone.x).abs().max() < 1e-3
    assert ip.psnr(both[:1], x) > ip.psnr(alone.x, x) - 2
