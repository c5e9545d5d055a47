import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage

import invprob as ip
from invprob.operators.radon import tensor
from tests.support import noisy, randn

BALLS = [(0, 0, 0, 12, 0.03), (5, 3, -4, 4, 0.05), (-6, -5, 2, 3.5, 0.07)]
SOURCE = 70


def integrals(degrees, centre=(15.5, 15.5), tilt=0.0):
    """Through the balls (z, y, x, radius, density): means over 32×32 cells that lie at the axis."""
    fine = (np.arange(96) - 1) / 3
    v, u = np.meshgrid(fine - centre[0], fine - centre[1], indexing="ij")
    sin, cos = np.sin(np.radians(tilt)), np.cos(np.radians(tilt))
    v, u = v * cos + u * sin, u * cos - v * sin
    scan = np.zeros((len(degrees), 96, 96))
    for view, angle in zip(scan, np.radians(degrees), strict=True):
        source = SOURCE * np.array([0, -np.cos(angle), np.sin(angle)])
        rays = np.stack([v, u * np.sin(angle), u * np.cos(angle)], -1) - source
        for *place, radius, density in BALLS:
            along = rays @ (place - source) / np.linalg.norm(rays, axis=-1)
            view += (
                2 * density * (radius**2 - np.sum((place - source) ** 2) + along**2).clip(0) ** 0.5
            )
    return torch.from_numpy(scan.reshape(-1, 32, 3, 32, 3).mean((2, 4))).float()[None, None]


def voxels():
    z, y, x = np.meshgrid(*[(np.arange(96) - 47.5) / 3] * 3, indexing="ij")
    fine = sum(d * ((z - a) ** 2 + (-y - b) ** 2 + (x - c) ** 2 < r**2) for a, b, c, r, d in BALLS)
    return torch.from_numpy(fine.reshape(32, 3, 32, 3, 32, 3).mean((1, 3, 5))).float()[None, None]


def error(found, truth):
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


@pytest.mark.parametrize(("centre", "tilt"), [((15.5, 15.5), 0), ((13.2, 17.9), 8)])
@pytest.mark.parametrize(("turn", "planes"), [(360, slice(None)), (215, slice(15, 17))])
def test_projections_are_line_integrals_and_fbp_inverts_them(centre, tilt, turn, planes):
    """From a short scan, Feldkamp's formula is right only near the plane of the orbit."""
    A = ip.Radon(
        (32,) * 3, degrees := np.arange(0, turn, 5.0), (32, 32), 1, centre, SOURCE, 0, tilt=tilt
    )
    exact = integrals(degrees, centre=centre, tilt=tilt)
    assert error(A(voxels()), exact) < 0.03
    smooth = (ndimage.gaussian_filter(x[0, 0], 1.5)[planes] for x in (A.fbp(exact), voxels()))
    assert error(*smooth) < 0.05


def test_the_middle_plane_is_the_fan():
    x, given = randn(1, 1, 9, 8), (1.3, None, 20, 11)
    fan, cone = (
        ip.Radon((9, 8), [0, 50, 170], 14, *given),
        ip.Radon((5, 9, 8), [0, 50, 170], (3, 14), *given),
    )
    assert torch.allclose(cone(x[:, :, None].expand(-1, -1, 5, -1, -1))[:, :, :, 1], fan(x))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spacing", [0.6, 2, 6])
def test_kernels_tensors_and_the_dense_matrix_agree(spacing, dtype):
    A = ip.Radon((20, 5, 4), [0, 33, 250], (19, 7), spacing, (8.2, 3.7), 20, 10, height=1.5)
    x, y = randn(2, 1, 20, 5, 4, dtype=dtype), randn(2, 1, *A.out_shape, seed=1, dtype=dtype)
    matrix = A(torch.eye(400, dtype=dtype).view(400, 1, 20, 5, 4)).flatten(1)
    assert torch.allclose(A.adjoint(y).flatten(1), y.flatten(1) @ matrix.T, atol=1e-4)
    views, slant = A.geometry.views(A.angles.deg2rad()).to(dtype), A.geometry.obliquity().to(dtype)
    plain = tensor.project_cone(x[:, 0], views, A.geometry, False)
    assert torch.allclose(A(x)[:, 0], plain * slant, atol=1e-4)
    plain = tensor.back_project_cone(y[:, 0] * slant, views, A.geometry, False)
    assert torch.allclose(A.adjoint(y)[:, 0], plain, atol=1e-4)


def test_gradients_reach_the_volume_and_the_angles():
    def project(x, degrees):
        return ip.Radon((3, 4, 3), degrees, (4, 5), 1.1, None, 12, 3, tilt=3)(x)

    degrees = torch.tensor([11.0, 127.0], dtype=torch.float64, requires_grad=True)
    x = randn(1, 1, 3, 4, 3).requires_grad_()
    assert torch.autograd.gradcheck(project, (x, degrees))
    assert torch.autograd.gradcheck(lambda x: project(x, degrees.detach()), x)
    ip.check_adjoint(ip.Radon((3, 4, 3), degrees.detach(), (4, 5), 1.1, None, 12, 3, tilt=3))


def test_few_noisy_views_are_restored_far_better_than_by_fbp():
    A = ip.Radon((32,) * 3, degrees := np.arange(12) * 30.0, (32, 32), 1, None, SOURCE, 0)
    y = noisy(integrals(degrees), 5)
    assert error(ip.restore(y, A).x, voxels()) < error(A.fbp(y), voxels()) / 3


NIKON = """[XTekCT]
Name=Kügelchen 100%
SrcToObject=35
SrcToDetector=70
DetectorPixelSizeX=1.0
InitialAngle=0
AngularStep=6.0
[Xrays]
XraykV=90
"""


@pytest.mark.parametrize("flags", ["--fbp", "--rows 20:24", "--fbp --size 16"])
def test_a_nikon_folder_of_pngs_gives_the_balls_and_their_voxel_size(cli, tmp_path, flags):
    (folder := tmp_path / "scan").mkdir()
    (folder / "scan.xtekct").write_bytes(NIKON.replace("\n", "\r\n").encode("cp1252"))
    # It turns the other way, about an axis that is off the middle.
    for k, view in enumerate(integrals(np.arange(60) * -6.0, centre=(15.5, 16.7))[0, 0].numpy()):
        Image.fromarray((5e4 * np.exp(-view)).round().astype("u2")).save(folder / f"scan_{k}.png")
    assert "of a cone" in cli(f"reconstruct scan/scan.xtekct -o out.tif --keep-rings {flags}").out
    truth, halved = voxels()[0, 0].numpy(), "size" in flags
    truth = (
        2 * ndimage.zoom(truth, (1, 0.5, 0.5), order=1, grid_mode=True, mode="nearest")
        if halved
        else truth
    )
    assert error(tifffile.imread("out.tif"), truth[20:24] if "rows" in flags else truth) < 0.15
    side = 500 * (1 + halved)
    assert ip.read("out.tif").spacing == pytest.approx({"Z": 500, "Y": side, "X": side})
