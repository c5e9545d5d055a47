"""A cone beam through balls, whose line integrals are known exactly; and its speed against RTK."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool3d

import invprob as ip
from benchmarks.common import noisy, psnr, race, table
from invprob.priors.tv import WEIGHT
from invprob.restoration.methods.weighting import WeightedSquares, ramp_loading, weighting_of

# Each is (z, y, x, radius, density), in half sides of the volume.
_BALLS = np.array(
    [
        (0, 0, 0, 0.8, 0.3),
        (0.3, 0.2, -0.3, 0.25, 0.5),
        (-0.35, -0.3, 0.1, 0.2, 0.7),
        (0, 0.45, 0.35, 0.15, -0.2),
    ]
)
_SOURCE, _FINER = 3, 3


def balls(side: int, degrees: Any) -> tuple[ip.Radon, Tensor, Tensor]:
    """A scanner that magnifies twice, the voxels' mean densities, and the cells' mean integrals."""
    fine = (np.arange(side * _FINER) + 0.5) / _FINER - side / 2
    volume, scan = np.zeros((len(fine),) * 3, "f4"), np.zeros((len(degrees), len(fine), len(fine)))
    for *centre, radius, density in _BALLS * ([side / 2] * 4 + [1]):
        z, y, x = np.ix_(fine - centre[0], -fine - centre[1], fine - centre[2])
        volume += density * (x**2 + y**2 + z**2 < radius**2)
        for view, angle in zip(scan, np.radians(degrees), strict=True):
            source = _SOURCE * side * np.array([0, -np.cos(angle), np.sin(angle)])
            cells = np.broadcast_arrays(fine[:, None], fine * np.sin(angle), fine * np.cos(angle))
            rays = np.stack(cells, -1) - source
            along = rays @ (centre - source) / np.linalg.norm(rays, axis=-1)
            view += (
                2
                * density
                * np.sqrt((radius**2 - np.sum((centre - source) ** 2) + along**2).clip(0))
            )
    A = ip.Radon((side,) * 3, degrees, (side, side), 2.0, None, _SOURCE * side, _SOURCE * side)
    voxels, integrals = (torch.from_numpy(values).float()[None, None] for values in (volume, scan))
    return A, avg_pool3d(voxels, _FINER), avg_pool3d(integrals, (1, _FINER, _FINER))


def _few_views() -> Iterator[Sequence[object]]:
    A, x, exact = balls(64, np.arange(24) * 15.0)
    y = noisy(exact, 2.55 * float(exact.max()))
    yield "error of the projections, %", 100 * float((A(x) - exact).norm() / exact.norm())
    yield "`fbp`, dB", psnr(A.fbp(y), x)
    yield "`fbp` with Hann's window, dB", psnr(A.fbp(y, "hann"), x)
    began, result = time.perf_counter(), ip.restore(y, A)
    yield f"`restore`, dB (in {time.perf_counter() - began:.0f} s)", (best := psnr(result.x, x))
    for name, ramp, most in (("BP", ramp_loading(A), 40), ("LS", None, 100)):
        weighting, scores = weighting_of(A, y, ramp), list[Tensor]()
        betas = result.noise * weighting.noise_gain * 2.0 ** torch.arange(-1, 5) / WEIGHT
        x0 = A.fbp(y, "hann").expand(len(betas), -1, -1, -1, -1)
        record: Callable[..., None] = lambda k, z, s=scores: s.append(ip.psnr(z, x.expand_as(z)))  # noqa: E731
        ip.fista(
            WeightedSquares(weighting, y),
            ip.TV(steps=7),
            betas,
            x0,
            most,
            None,
            record,
            nonnegative=True,
        )
        reached = (torch.stack(scores) > best - 0.5).nonzero()
        count = (
            f"{2 * int(reached[0, 0]) + 3} (weight {reached[0, 1] + 1} of 6)"
            if len(reached)
            else "more"
        )
        yield f"projections to come within 0.5 dB of that, {name}", count


def _speed() -> Iterator[Sequence[object]]:
    import itk
    from itk import RTK

    degrees, x, image = np.arange(120) * 3.0, torch.rand(1, 1, 128, 128, 128), itk.Image[itk.F, 3]
    A, orbit = (
        ip.Radon((128,) * 3, degrees, (128, 128), 2.0, None, 384, 384),
        RTK.ThreeDCircularProjectionGeometry.New(),
    )
    for angle in degrees:
        orbit.AddProjection(384, 768, angle)
    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(torch.get_num_threads())

    def placed(values: Any, spacing: float) -> Any:
        found = itk.image_from_array(values)
        found.SetSpacing([spacing] * 3)
        found.SetOrigin([-63.5 * spacing] * 3)
        return found

    def theirs() -> None:
        given, empty = placed(x[0, 0].numpy(), 1), placed(np.zeros((120, 128, 128), "f4"), 2)
        steps = RTK.JosephForwardProjectionImageFilter, RTK.BackProjectionImageFilter
        for kind in steps:
            step = kind[image, image].New()
            step.SetInput(0, empty)
            step.SetInput(1, given)
            step.SetGeometry(orbit)
            step.Update()
            given, empty = step.GetOutput(), placed(np.zeros((128,) * 3, "f4"), 1)

    times = race({"RTK": theirs, "invprob": lambda: A.adjoint(A(x))}, 3)
    yield from ((name, taken, times["RTK"] / taken) for name, taken in times.items())


def main() -> None:
    table("Balls in 64³, from 24 views with noise of 1%", ["", ""], _few_views())
    table("Forward plus adjoint, 128³ and 120 views", ["", "seconds", "speed"], _speed())
