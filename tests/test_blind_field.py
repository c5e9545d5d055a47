import numpy as np
import pytest
import skimage.data
import torch

import invprob as ip
from benchmarks.alignment import local_psnr
from benchmarks.turning import Shake
from invprob.blind import KernelEstimate
from invprob.blind.field.estimate import find_field
from invprob.blind.field.likelihood import Likelihood
from invprob.blind.field.local import PATH, SHARP, STROKE, local_blur
from invprob.blind.field.pieces import cut_pieces
from invprob.blind.field.poses import CameraPath, Projection
from invprob.blind.field.strokes import along, straight_path
from invprob.blind.views import Photograph
from invprob.sensor.simulate import Camera
from tests.support import close, degraded, randn, tensor


def likelihood_of(pixels, side):
    photo = Photograph(tensor(pixels), torch.ones(pixels.shape, dtype=torch.bool), 1.0)
    return Likelihood(cut_pieces(photo, 1, side + 1, 1.25))


def test_a_projection_keeps_the_mass_and_the_mean_and_has_its_adjoint():
    points, weights = 3 * randn(4, 30, 2, dtype=torch.float32), randn(30, dtype=torch.float32).abs()
    projection = Projection(points)
    kernels = projection.kernels(weights)
    offsets = torch.arange(kernels.shape[3]) - projection.radii[1]
    close(kernels.sum((1, 2, 3)), weights.sum().expand(4), 1e-5)
    close(kernels.sum((1, 2)) @ offsets.float(), points[..., 1] @ weights, 1e-4)
    other = randn(*kernels.shape, dtype=torch.float32)
    close(projection.adjoint(other) @ weights, (other * kernels).sum(), 1e-4)


def test_a_straight_path_is_found_from_its_stripes():
    blurred = degraded(skimage.data.grass()[:256, :256], ip.kernels.motion(13, 30), 1)
    trail = straight_path(likelihood_of(blurred, 80), 64).trails(torch.zeros(1, 2))[0]
    stroke = (trail[-1] - trail[0]) * (trail[-1, 1] - trail[0, 1]).sign()
    assert stroke.tolist() == pytest.approx([-6.5, 11.3], abs=1.5)


def test_each_part_gets_the_path_its_own_stroke_or_nothing():
    sharp = skimage.data.gravel()[:160, :480]
    parts = [
        degraded(sharp, k, 1) for k in (ip.kernels.motion(9), ip.kernels.motion(13, 60), [[1]])
    ]
    picture = np.hstack([part[:, 160 * i : 160 * (i + 1)] for i, part in enumerate(parts)])
    path = CameraPath(along(torch.tensor([0, 9.0, 0, 0]), 64), 0.0)
    local = local_blur(likelihood_of(picture, 64), path)
    places = torch.tensor([[0, -0.7], [0, 0.0], [0, 0.7]])
    assert local.choice[torch.cdist(places, local.places).argmin(1)].tolist() == [
        PATH,
        STROKE,
        SHARP,
    ]
    assert local.kernels(places)[2].max() == pytest.approx(1)


def test_a_rolling_camera_is_undone_with_a_field():
    picture = tensor(skimage.data.astronaut()[:256, 60:380]).mean(1, keepdim=True)
    y, truth = Shake(4, 3, winding=0.6).photograph(picture, 1, Camera(electrons=20_000))
    result = ip.deblur(y, prior="tv")
    assert isinstance(result.field, ip.KernelField)
    assert "follows one camera path" in result.notes[0]
    close(result.kernel, result.field.centre)
    before, after, truth = (
        255 * x[0, 0, ..., None].expand(-1, -1, 3).numpy() for x in (y, result.x, truth)
    )
    assert local_psnr(after, truth) > local_psnr(before, truth) + 1.2


@pytest.mark.parametrize(
    ("kernel", "verdict"), [(torch.eye(5) / 5, "blurred"), (torch.eye(1), "sharp")]
)
def test_no_field_is_sought_where_the_matter_is_settled(kernel, verdict, monkeypatch):
    monkeypatch.delattr("invprob.blind.field.estimate.search_field")
    single = KernelEstimate(kernel, verdict, "", 0.1, 3.0, 0.99)
    assert find_field(torch.zeros(1, 1, 300, 300), None, single, None, False) is None
