import deepinv
import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
import torch
from PIL import Image

import invprob as ip
from tests.support import close, photo, randn, tensor

SR = ip.Downsample(ip.kernels.gaussian(1.0, 5), (24, 24), 2)
X = tensor(photo(24))


def test_to_scipy():
    y = SR(X.double())
    found = scipy.sparse.linalg.lsqr(ip.interop.to_scipy(SR), y.flatten(), 0.1, 1e-13, 1e-13)[0]
    close(SR.pinv(y, 0.01).flatten(), found, 1e-8)
    assert pylops.utils.dottest(pylops.aslinearoperator(ip.interop.to_scipy(SR)))


@pytest.mark.parametrize(
    "operator", [pylops.FirstDerivative((4, 5)), scipy.sparse.random(9, 20, 0.5, random_state=0)]
)
def test_from_scipy(operator):
    A, M = ip.interop.from_scipy(operator, (4, 5)), torch.from_numpy(np.array(operator.todense()))
    x, y = randn(2, 3, 4, 5).requires_grad_(), randn(2, 3, len(M))
    close(
        A.pinv(y, 0.1).flatten(2),
        y @ (M @ M.T + 0.1 * torch.eye(len(M)).double()).inverse() @ M,
        1e-7,
    )
    close(torch.autograd.grad(A(x), x, y)[0].flatten(2), y @ M)


PHYSICS = {
    "tomography": lambda: (deepinv.physics.Tomography(12, 24, normalize=True), 1),
    "mri": lambda: (deepinv.physics.MRI((randn(24, 24) > 0).float()), 2),
    "mixes channels": lambda: (deepinv.physics.Decolorize(), 3),
    "stacked": lambda: (
        deepinv.physics.stack(deepinv.physics.Denoising(), deepinv.physics.Decolorize()),
        3,
    ),
}


@pytest.mark.parametrize("name", PHYSICS)
def test_any_linear_physics_gains_bp(name):
    physics, channels = PHYSICS[name]()
    A, x = ip.interop.from_deepinv(physics, (channels, 24, 24)), X.repeat(1, channels, 1, 1)
    ip.check_adjoint(A)
    y = A.measurements(physics.A(x))
    found = ip.fista(ip.BackProjection(A, y, 0.01), ip.TV(), 5 / 255**2, iterations=20).x
    assert (A(found) - y).norm() < 0.03 * y.norm()
    close(
        ip.interop.BackProjectionFidelity(0.01).grad(0 * x, physics.A(x), physics),
        -A.pinv(y, 0.01),
        1e-4,
    )


def test_our_operator_as_physics():
    physics, y = ip.interop.to_deepinv(SR), SR(X)
    generic = deepinv.physics.LinearPhysics(physics.A, physics.A_adjoint, max_iter=500, tol=1e-7)
    close(physics.prox_l2(X / 2, y, 3.0), generic.prox_l2(X / 2, y, 3.0), 1e-4)
    close(physics(physics.A_dagger(y)), y, 1e-5)


@pytest.mark.parametrize("algorithm", ["PGD", "HQS"])
def test_bp_inside_deepinvs_optimisers(algorithm):
    y, denoiser = SR(X), deepinv.models.MedianFilter()
    solver = deepinv.optim.optim_builder(
        algorithm,
        prior=deepinv.optim.PnP(denoiser),
        data_fidelity=ip.interop.BackProjectionFidelity(),
        params_algo={"stepsize": 1.0, "g_param": 0.1},
        max_iter=4,
    )
    x = SR.adjoint(y)
    for _ in range(4):
        x = denoiser(x + SR.pinv(y - SR(x)) / (1 if algorithm == "PGD" else 2), 0.1)
    close(solver(y, ip.interop.to_deepinv(SR)), x, 1e-4)
    if algorithm == "PGD":
        close(ip.ista(ip.BackProjection(SR, y), denoiser, 0.01, iterations=4).x, x, 1e-4)


def test_drunet_from_a_file_of_weights(cli):
    network = deepinv.models.DRUNet(1, 1, (2, 4, 8, 16), 1, pretrained=None).eval()
    torch.save(network.state_dict(), "w.pth")
    close(ip.interop.drunet("w.pth")(X.repeat(1, 3, 1, 1), 0.1)[:, 2:], network(X, 0.1), 1e-5)
    Image.fromarray(photo(40)).save("x.png")
    cli("deblur x.png -o y.png --kernel disk:1 --prior drunet --weights w.pth")
    assert np.array_equal(
        Image.open("y.png"), ip.deblur(photo(40), ip.kernels.disk(1), prior=network).x
    )
    torch.save({"other": torch.ones(1)}, "w.pth")
    assert (
        "DRUNet"
        in cli("deblur x.png -o z.png --kernel disk:1 --prior drunet --weights w.pth", status=2).err
    )
