"""Coil maps from samples along a trajectory, which need not fill the centre of k-space.

A coarse image m and the maps s are fitted in turn to y = A(s·m) (Ying and Sheng, 2007). The maps
are smooth because they are a filter of what is solved for (Uecker et al., 2008).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.fft import fftfreq, fftn, ifftn
from torch.nn.functional import affine_grid, grid_sample

from invprob.operators.cg import iterate
from invprob.operators.nufft import NUFFT
from invprob.support.checks import check_finite, sides
from invprob.support.errors import InputError
from invprob.support.tensors import Array, Map

# The coarse grid has this side, and so many times the field of view, which an object may exceed.
_SIDE, _FIELD = 48, 1.5
# The maps' spectrum falls off beyond so many cycles a field of view.
_WIDTH = 4.0
_ROUNDS, _STEPS, _LOADING = 4, 12, 1e-4


def smooth_maps(kspace: Any, trajectory: Array, shape: tuple[int, ...]) -> Tensor:
    """(coils, *shape) for `kspace` (coils, …); or with a leading axis, if that has one."""
    points = NUFFT(trajectory, shape).trajectory.detach().cpu()
    data = (
        kspace if isinstance(kspace, Tensor) else torch.from_numpy(np.array(kspace, np.complex64))
    )
    own, axes = points.shape[:-1], tuple(range(2, 2 + len(shape)))
    if data.shape[-len(own) :] != own or not 0 < data.ndim - len(own) <= 2:
        raise InputError(
            f"kspace is {sides(data.shape)}; give (coils, …) for the trajectory's {sides(own)}"
        )
    check_finite(data, "kspace")
    scaled, coarse = points * torch.tensor(shape) * _FIELD / _SIDE, (_SIDE,) * len(shape)
    if not (is_central := (scaled.abs() < 0.5).all(-1)).any():
        raise InputError("the trajectory does not pass the centre of k-space, which coil maps need")
    A = NUFFT(scaled[is_central], coarse)
    y = data.reshape(-1, data.shape[-len(own) - 1], *own)[:, :, is_central.to(data.device)]
    y = (y / y.abs().amax((1, 2), True).clamp_min(1e-30)).to(torch.complex64)
    weights = 1 / A.density().to(y.device)
    radii = torch.stack(
        torch.meshgrid([fftfreq(_SIDE, _FIELD / _SIDE)] * len(shape), indexing="ij")
    )
    falling = ((1 + (radii / _WIDTH).square().sum(0)) ** -2).to(y.device)

    def fitted(forward: Map, adjoint: Map, start: Tensor) -> Tensor:
        def normal(v: Tensor) -> Tensor:
            return adjoint(A.adjoint(weights * A(forward(v)))) + _LOADING * v

        slope = adjoint(A.adjoint(weights * y)) - normal(start)
        return start + iterate(normal, slope, _STEPS, None, None).x

    def smooth(v: Tensor) -> Tensor:
        found: Tensor = ifftn(falling * fftn(v, dim=axes), dim=axes)
        return found

    def maps_for(m: Tensor) -> Tensor:
        m = m / m.abs().amax(axes, True).clamp_min(1e-30)
        zero = y.new_zeros(*y.shape[:2], *coarse)
        return _unit(smooth(fitted(lambda v: m * smooth(v), lambda v: smooth(m.conj() * v), zero)))

    def image_for(s: Tensor, start: Tensor) -> Tensor:
        return fitted(lambda v: s * v, lambda v: (s.conj() * v).sum(1, True), start)

    image = y.new_zeros(len(y), 1, *coarse)
    s = maps_for(image + 1)
    for _ in range(_ROUNDS):
        s = maps_for(image := image_for(s, image))
    # Both grids have their origin at index size // 2.
    zoom = torch.eye(len(shape), len(shape) + 1) / _FIELD
    zoom[:, -1] = 1 / _SIDE - torch.tensor([(1 - n % 2) / n / _FIELD for n in shape[::-1]])
    grid = affine_grid(zoom.expand(len(y), -1, -1).to(y.real), [len(y), 1, *shape], False)
    maps = torch.complex(
        *(grid_sample(part, grid, align_corners=False) for part in (s.real, s.imag))
    )
    return _unit(maps).squeeze(0).to(data.dtype.to_complex())


def _unit(maps: Tensor) -> Tensor:
    return maps / maps.abs().square().sum(1, keepdim=True).sqrt().clamp_min(1e-30)
