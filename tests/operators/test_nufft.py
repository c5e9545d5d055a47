import numpy as np
import pytest
import torch
from skimage.data import shepp_logan_phantom

import invprob as ip
from invprob.operators.nufft import _exact
from tests.support import randn


def complex_noise(*shape, seed=0):
    return torch.view_as_complex(randn(*shape, 2, seed=seed))


def spokes(count, side):
    turns = torch.exp(1j * torch.pi * torch.arange(count).double() / count)
    return torch.view_as_real(turns[:, None] * torch.arange(-side, side) / (2 * side))


def head(side=50):
    return torch.from_numpy(shepp_logan_phantom()[:: 400 // side, :: 400 // side]).float()[
        None, None
    ]


def coils(*shape):
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    places = 2 * torch.tensor([1, 1j, -1, -1j]).view(4, *[1] * len(shape))
    maps = 1 / (axes[-1] + 1j * axes[-2] - places * (1 + 0.1 * axes[0]))
    return maps / torch.linalg.vector_norm(maps, dim=0)


def error(found, truth):
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


@pytest.mark.parametrize("shape", [(6, 7), (4, 5, 3)])
def test_both_paths_equal_the_dense_sums(shape):
    points, maps = randn(5, 4, len(shape)).sin() / 2, complex_noise(3, *shape)
    pixels = torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in shape)).double()
    waves = torch.exp(-2j * torch.pi * (points.flatten(0, 1) @ pixels.T))
    matrix = (waves * maps.flatten(1)[:, None]).flatten(0, 1) / len(pixels) ** 0.5
    x, y = complex_noise(2, 1, *shape), complex_noise(2, 3, 5, 4)
    for given in (points, points.clone().requires_grad_()):
        A = ip.NUFFT(given, shape, maps)
        assert torch.allclose(A(x).flatten(1), x.flatten(1) @ matrix.T)
        assert torch.allclose(A.adjoint(y).flatten(1), y.flatten(1) @ matrix.conj())
    density = ((waves @ waves.mH / len(pixels)).abs() ** 2).sum(1)
    assert torch.allclose(A.density().flatten().double(), density, rtol=1e-3)
    A = ip.NUFFT(points, shape, maps)
    gram = matrix @ matrix.mH + 0.1 * torch.eye(60)
    assert torch.allclose(
        A.solve_gram(y, 0.1).flatten(1), torch.linalg.solve(gram, y.flatten(1).T).T, atol=1e-5
    )


def test_on_a_grid_it_is_multicoil():
    grid = torch.cartesian_prod((torch.arange(10) - 5) / 10, (torch.arange(7) - 3) / 7).view(
        10, 7, 2
    )
    x, maps = torch.rand(2, 1, 10, 7), coils(10, 7)
    assert torch.allclose(
        ip.NUFFT(grid, (10, 7), maps)(x), ip.MultiCoil(maps, torch.ones(7))(x), atol=1e-4
    )


def test_gradients_reach_the_image_the_maps_and_the_trajectory():
    x, maps, points = complex_noise(1, 1, 4, 3), complex_noise(2, 4, 3), randn(6, 2).sin() / 2
    assert torch.autograd.gradcheck(
        lambda x, maps: ip.NUFFT(points, (4, 3), maps)(x),
        (x.requires_grad_(), maps.requires_grad_()),
    )
    assert torch.autograd.gradcheck(
        lambda k: ip.NUFFT(k, (4, 3))(x), points.clone().requires_grad_()
    )


def test_the_exact_sums_do_not_depend_on_their_chunks(monkeypatch):
    x, points = complex_noise(2, 4, 3), randn(2, 9)
    whole = _exact(x, points, (4, 3), True)
    back = _exact(whole, points, (4, 3), False)
    monkeypatch.setattr("invprob.operators.nufft._VALUES_AT_ONCE", 16)
    assert torch.allclose(_exact(x, points, (4, 3), True), whole)
    assert torch.allclose(_exact(whole, points, (4, 3), False), back)


def agreement(found, maps, inside):
    return float((found * maps.conj()).sum(0).abs()[inside].min())


def test_spokes_give_their_own_maps_and_the_image():
    points, maps, x = spokes(30, 50), coils(50, 50), head()
    y = ip.NUFFT(points, (50, 50), maps)(x)
    found = ip.coil_maps(y[0], points, (50, 50))
    assert agreement(found, maps, x[0, 0] > 0) > 0.99
    assert error(ip.restore(y, ip.NUFFT(points, (50, 50), found)).x.abs(), x) < 0.1


def test_maps_of_many_slices_and_of_a_volume():
    x, maps = head(40), coils(16, 40, 40)
    slices = ip.MultiCoil(maps[:, 0], torch.ones(40))(torch.cat([x, x.mT]))
    assert torch.equal(ip.coil_maps(slices), torch.stack([ip.coil_maps(each) for each in slices]))
    volume = x[:, :, None] * torch.hann_window(16).view(16, 1, 1)
    found = ip.coil_maps(ip.MultiCoil(maps, torch.ones(40))(volume)[0])
    assert agreement(found, maps, volume[0, 0] > 0.05) > 0.99


@pytest.mark.parametrize(
    ("points", "message"),
    [(torch.zeros(5, 3), r"\(…, 2\)"), (torch.full((5, 2), 32.0), "cycles a pixel")],
)
def test_a_wrong_trajectory_is_refused(points, message):
    with pytest.raises(ip.InputError, match=message):
        ip.NUFFT(points, (8, 8))
