from types import SimpleNamespace

import numpy as np
import pytest
import skimage.data
import torch

import invprob as ip
from benchmarks.alignment import local_psnr
from benchmarks.turning import Shake
from invprob.blind import camera, find_kernel, likelihood, shapes
from invprob.blind.field import Survey, Varying
from invprob.blind.likelihood import Likelihood
from invprob.blind.photograph import Photograph
from invprob.sensor.simulate import Camera
from tests.support import close, degraded, randn, tensor


def test_a_drawn_trail_keeps_its_mass_and_its_mean():
    points, weights = 3 * randn(4, 30, 2, dtype=torch.float32), randn(30, dtype=torch.float32).abs()
    kernels = shapes.drawn(points, 15, weights)
    close(kernels.sum((1, 2)), weights.sum().expand(4), 1e-5)
    close(kernels.sum(1) @ torch.arange(-15.0, 16), points[..., 1] @ weights, 1e-4)


def test_a_straight_path_is_found_from_its_stripes():
    blurred = degraded(skimage.data.grass()[:256, :256], ip.kernels.motion(13, 30), 1)
    _, straight, _ = camera._starts(Photograph(tensor(blurred)), False, shapes.point())
    trail = straight.trails(torch.zeros(1, 2))[0]
    stroke = (trail[-1] - trail[0]) * (trail[-1, 1] - trail[0, 1]).sign()
    assert stroke.tolist() == pytest.approx([-6.5, 11.3], abs=1.5)


def test_parts_that_no_path_explains_get_their_own_blur_or_none():
    sharp = skimage.data.gravel()[:200, :500]
    true = [ip.kernels.motion(11).float(), torch.ones(1, 1), ip.kernels.motion(13, 70).float()]
    parts = [np.array_split(degraded(sharp, k, 1), 3, 1)[i] for i, k in enumerate(true)]
    photo = Photograph(tensor(np.hstack(parts)))
    single = SimpleNamespace(rivals=true[:1], is_linear=False)
    field = Varying(photo, single, Survey(photo, true[0])).field
    row = field.kernels[len(field.kernels) // 2].float()
    for found, kernel in zip(row[[0, len(row) // 2, -1]], true, strict=True):
        assert shapes.similarity(found, kernel) > 0.75


def test_an_abrupt_field_does_not_stall_the_solver():
    x = tensor(skimage.data.camera()[100:260, 150:390])
    kernels = ip.kernels.motion(15, 30).expand(3, 4, -1, -1).clone()
    kernels[1, 2] = 0
    kernels[1, 2, kernels.shape[2] // 2, kernels.shape[3] // 2] = 1
    y = ip.Blur(ip.KernelField(kernels), x.shape[2:], "reflect")(x)
    restored = ip.deblur(y + randn(*y.shape).to(y) / 255, ip.KernelField(kernels)).x
    assert ip.psnr(restored, x) > ip.psnr(y, x) + 6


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


def test_one_kernel_is_kept_where_it_explains_the_picture():
    y = tensor(degraded(skimage.data.camera()[40:296, 130:386], ip.kernels.motion(13, 30), 1))
    found = find_kernel(y, may_vary=True)
    assert (found.verdict, found.field) == ("blurred", None)


def test_the_likelihoods_slopes_are_those_of_its_cost(monkeypatch):
    blurred = degraded(skimage.data.gravel()[:96, :96], ip.kernels.motion(7, 30), 1)
    model = Likelihood(Photograph(tensor(blurred)).squares(1, 49, 4)[0][:, :1], 1)
    trails = 2 * randn(4, 5, 2, dtype=torch.float32)
    spectra = model.fitted_spectra(trails)
    spectra = likelihood.Spectra(
        spectra.scene + 0.3, spectra.noise - 0.4, torch.tensor([0, 1, 2.5, 0.5])
    )

    def by_differences(moved, step):
        ahead, behind = (float(model.cost(*moved(sign * step))) for sign in (1, -1))
        return pytest.approx(len(trails) * (ahead - behind) / (2 * step), rel=0.05)

    # A shift changes only the phase, so sparsity alone has a slope along it.
    shift = torch.tensor([1.0, -2.0])
    monkeypatch.setattr(likelihood, "_LEAKAGE", 1e-5)
    in_trails, _ = model.slopes(trails, spectra)
    assert (in_trails @ shift).sum() == by_differences(
        lambda t: (trails + t * shift, spectra), 0.05
    )

    monkeypatch.setattr(likelihood, "_LEAKAGE", 0.002)
    monkeypatch.setattr(likelihood, "_SPARSITY", 0)
    in_trails, in_spectra = model.slopes(trails, spectra)
    way = in_trails / in_trails.norm()
    assert in_trails.norm() == by_differences(lambda t: (trails + t * way, spectra), 0.01)
    for name, slope in in_spectra._asdict().items():
        way, start = slope / slope.norm(), getattr(spectra, name)

        def moved(t, name=name, way=way, start=start):
            return trails, spectra._replace(**{name: start + t * way})

        assert slope.norm() == by_differences(moved, 0.01)
