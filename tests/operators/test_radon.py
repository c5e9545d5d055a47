import numpy as np
import pytest
import torch
from skimage.transform import iradon, radon

import invprob as ip
from invprob.operators.radon import tensor
from invprob.support.threads import torch_threads
from tests.operators.contract import OperatorContract
from tests.support import close, randn

SCANNERS = {
    "parallel": ((7, 9), [0, 30, 45, 90, 161], 7),
    "coarse cells off centre": ((8, 6), [10, 80, 135, 250], 4, 1.9, 1.2),
    "fine fan": ((9, 8), [5, 130, 277], 11, 0.9, 5.7, 14.0, 6.0),
}


def dense_twin(shape, degrees, cells, spacing=1.0, centre=None, source=None, detector=0.0):
    """One weight at a time, from the rays' own geometry and finite differences."""
    centre = (cells - 1) / 2 if centre is None else centre

    def cell_of(x, y, angle):
        across, depth = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        return centre + across / spacing * ((source + detector) / (source + depth) if source else 1)

    matrix = np.zeros((len(degrees), cells, *shape))
    for view, cell, row, column in np.ndindex(matrix.shape):
        x, y, angle = (
            column - (shape[1] - 1) / 2,
            (shape[0] - 1) / 2 - row,
            np.radians(degrees[view]),
        )
        # A complex step differentiates to full precision.
        slopes = np.imag([cell_of(x + 1e-20j, y, angle), cell_of(x, y + 1e-20j, angle)]) * 1e20
        u, width = cell_of(x, y, angle), np.abs(slopes).max()
        overlap = min(u + width / 2, cell + 0.5) - max(u - width / 2, cell - 0.5)
        matrix[view, cell, row, column] = max(overlap, 0) * np.hypot(*slopes) / width
    return torch.from_numpy(matrix.reshape(len(degrees) * cells, -1))


class TestRadon(OperatorContract):
    @pytest.fixture(params=SCANNERS)
    def case(self, request):
        return ip.Radon(*SCANNERS[request.param]), dense_twin(*SCANNERS[request.param])

    @pytest.mark.parametrize("count", [1, 7, 18])
    def test_the_tensor_path_and_every_lane(self, case, count):
        A, M = case
        x, y = randn(count, 1, *A.in_shape), randn(count, 1, *A.out_shape)
        settings = A.geometry.views(A.angles.deg2rad()), A.geometry, False
        for found in (A(x), tensor.project(x[:, 0], *settings)):
            close(found.flatten(1), x.flatten(1) @ M.T)
        for found in (A.adjoint(y), tensor.back_project(y[:, 0], *settings)):
            close(found.flatten(1), y.flatten(1) @ M)

    def test_gradcheck(self, case):
        A, _ = case
        x, y = randn(1, 1, *A.in_shape).requires_grad_(), randn(1, 1, *A.out_shape).requires_grad_()
        for linear, at in ((A, x), (A.adjoint, y), (A.fbp, y), (A, (x * (1 + 2j)))):
            assert torch.autograd.gradcheck(linear, at, check_forward_ad=True, fast_mode=True)
            assert torch.autograd.gradgradcheck(linear, at, fast_mode=True)
        close(torch.func.vmap(A)(x[None].detach())[0], A(x))


def test_angles_get_a_gradient():
    x, angles = randn(1, 1, 6, 7), torch.tensor([11.0, 73.0], dtype=torch.float64)
    assert torch.autograd.gradcheck(
        lambda angles: ip.Radon((6, 7), angles, 9, 1.3, 4.1, 20, 5)(x), angles.requires_grad_()
    )


def blobs(height, width):
    y, x = np.mgrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    spots = [(0.3, -0.2, 0.2), (-0.4, 0.1, 0.12), (0.1, 0.5, 0.1)]
    return torch.from_numpy(sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / r**2) for a, b, r in spots))


def test_scikit_image_agrees_on_odd_sides():
    x, angles = blobs(65, 65), np.arange(0, 180, 2.0)
    theirs = radon(x.numpy(), angles, circle=False)
    A = ip.Radon((65, 65), angles, len(theirs), centre=len(theirs) // 2)
    close(A(x[None, None])[0, 0], theirs.T, 3e-3)
    for window in ("ramp", "hann"):
        expected = iradon(theirs, angles, 65, window, circle=False)
        close(A.fbp(torch.from_numpy(theirs.T)[None, None], window)[0, 0], expected, 7e-3)


@pytest.mark.parametrize("fan", [(), (90.0, 40.0)])
def test_astra_agrees(fan):
    astra = pytest.importorskip("astra")
    x, angles = blobs(48, 64).float(), np.arange(3, 360, 11.0)
    rays = astra.create_proj_geom(
        "fanflat" if fan else "parallel", 1.3, 80, np.radians(angles), *fan
    )
    kind = "strip_fanflat" if fan else "strip"
    theirs = astra.OpTomo(astra.create_projector(kind, rays, astra.create_vol_geom(48, 64)))
    A = ip.Radon((48, 64), angles, 80, 1.3, None, *fan)
    y = A(x[None, None])
    close(y[0, 0], theirs.FP(x.numpy()), 3e-3)
    close(A.adjoint(y)[0, 0], theirs.BP(y[0, 0].numpy()), 3e-3)


@pytest.mark.parametrize(
    ("angles", "scanner"),
    [
        (np.linspace(0, 180, 91), ()),
        (np.linspace(0, -360, 121), (80, 1.0, 44.3)),
        (np.arange(200) * 111.246, (130, 0.5)),
        (np.repeat(np.arange(0, 180, 2), 3), ()),
        (np.arange(0, 360, 2), (50, 1.0, 9.5)),
        (np.arange(0, 360, 2), (None, 1.5, None, 70, 50)),
        (np.arange(40, 285, 1.5), (None, 1.5, None, 70, 50)),
    ],
    ids=["both ends", "whole turn", "golden", "repeats", "half a detector", "fan", "short scan"],
)
def test_fbp_inverts(angles, scanner):
    x, A = blobs(64, 60)[None, None], ip.Radon((64, 60), angles, *scanner)
    close(A.fbp(A(x)), x, 0.04)


def test_the_ramp_brings_two_steps_near_the_solution():
    A = ip.Radon((48, 48), np.arange(0, 180, 12))
    y, zero = A(blobs(48, 48)[None, None]), torch.zeros(1, 1, 48, 48, dtype=torch.float64)
    with_ramp, plain = (
        (ip.BackProjection(B, y, 10.0, gram_steps=2).for_run().grad(zero) + A.pinv(y, 10.0)).norm()
        for B in (A, A.iterative())
    )
    assert with_ramp < plain / 2


def test_threads_do_not_change_the_result():
    A, x = ip.Radon((128, 100), np.arange(0, 180)), randn(6, 1, 128, 100, dtype=torch.float32)
    results = []
    for count in (1, 3):
        with torch_threads(count):
            results.append(A.adjoint(A(x)))
    assert torch.equal(*results)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((180,), "list each view"),
        (([0, np.nan],), "NaN"),
        (([0], 9, 1.0, 400.0), "centre must be the cell"),
        (([0], 9, 1.0, None, 100.0), "both"),
        (([0], 9, 1.0, None, 4.0, 4.0), "in pixels"),
    ],
)
def test_bad_geometry(arguments, cause):
    with pytest.raises(ip.InputError, match=cause):
        ip.Radon((8, 8), *arguments)


def test_each_item_may_have_its_own_angles():
    angles = torch.tensor([[0.0, 40, 80, 120], [10, 20, 95, 170]], dtype=torch.float64)
    A, alone = ip.Radon((6, 7), angles), [ip.Radon((6, 7), row) for row in angles]
    x = randn(2, 1, 6, 7)
    y = A(x)
    for i, one in enumerate(alone):
        matrix, own = one.to_dense(), y[i].flatten()
        close(own, matrix @ x[i].flatten())
        close(A.adjoint(y)[i].flatten(), matrix.T @ own)
        loaded = matrix @ matrix.T + 0.1 * torch.eye(len(matrix))
        close(A.pinv(y, 0.1)[i].flatten(), matrix.T @ torch.linalg.solve(loaded, own), 1e-6)
        close(A.fbp(y)[i], one.fbp(y[i, None])[0])
        close(ip.restore(y, A, 0.1).x[i], ip.restore(y[i, None], one, 0.1).x[0], 1e-6)
    assert torch.autograd.gradcheck(lambda a: ip.Radon((6, 7), a)(x), (angles + 3).requires_grad_())
    with pytest.raises(ip.InputError, match="angles for 2 items"):
        A(randn(3, 1, 6, 7))
