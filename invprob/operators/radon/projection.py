"""Choosing among the CPU's, Triton's and the tensor path, and differentiating through each."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from invprob.operators.radon import tensor
from invprob.operators.radon.geometry import Geometry
from invprob.support.accelerated import Accelerated, is_plain
from invprob.support.tensors import has_data, tracks_gradient, white_probe
from invprob.support.threads import fork_safe


def _variant(planes: Tensor, views: Tensor, geometry: Geometry, for_fbp: bool) -> tuple[Any, ...]:
    return min(len(planes), 3) // 3 * 2 + 1, planes.dtype, for_fbp


def _example(is_forward: bool, count: int, dtype: torch.dtype, for_fbp: bool) -> tuple[Any, ...]:
    geometry = Geometry((5, 7), 9, 0.9, 4.3, 12.0)
    views = geometry.views(torch.tensor([0.3, 1.4, 4.0], dtype=dtype))
    shape = geometry.shape if is_forward else (len(views), geometry.cells)
    return white_probe(torch.empty(count, *shape, dtype=dtype)), views, geometry, for_fbp


_KERNELS = "invprob.operators.radon.triton_kernels"
project = Accelerated(tensor.project, _KERNELS, _variant, functools.partial(_example, True))
back_project = Accelerated(
    tensor.back_project, _KERNELS, _variant, functools.partial(_example, False)
)


@fork_safe
def apply(
    batch: Tensor, views: Tensor, geometry: Geometry, is_forward: bool, for_fbp: bool = False
) -> Tensor:
    """Project a batch of images or volumes, or back-project a batch of scans."""
    if batch.is_complex():
        parts = apply(torch.cat([batch.real, batch.imag]), views, geometry, is_forward, for_fbp)
        return torch.complex(parts[: len(batch)], parts[len(batch) :])
    planes = batch.flatten(0, 1)
    if tracks_gradient(views):
        result = _plain(geometry, is_forward)(planes, views, geometry, for_fbp)
    else:
        result = _Projection.apply(planes, views, geometry, is_forward, for_fbp)
    return result.view(*batch.shape[:2], *result.shape[1:])


def _plain(geometry: Geometry, is_forward: bool) -> Callable[..., Tensor]:
    if geometry.cone:
        return tensor.project_cone if is_forward else tensor.back_project_cone
    return tensor.project if is_forward else tensor.back_project


class _Projection(torch.autograd.Function):
    """A linear map's derivative is the map itself, so autograd need keep no weights."""

    @staticmethod
    def forward(
        planes: Tensor, views: Tensor, geometry: Geometry, is_forward: bool, for_fbp: bool
    ) -> Tensor:
        planes, views = planes.detach(), views.detach()
        if planes.is_cpu and is_plain(planes) and has_data(planes):
            from invprob.operators.radon import cone_cpu, cpu

            kernels = cone_cpu if geometry.cone else cpu
            call = kernels.project if is_forward else kernels.back_project
        elif geometry.cone:
            call = _plain(geometry, is_forward)
        else:
            call = project if is_forward else back_project
        result: Tensor = call(planes, views, geometry, for_fbp)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.settings = inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Any, ...]:
        views, geometry, is_forward, for_fbp = ctx.settings
        return _Projection.apply(gradient, views, geometry, not is_forward, for_fbp), *[None] * 4

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: object) -> Any:
        return _Projection.apply(tangent, *ctx.settings)

    @staticmethod
    def vmap(info: Any, dims: tuple[Any, ...], planes: Tensor, *settings: Any) -> tuple[Any, int]:
        planes = planes.movedim(dims[0], 0)
        return _Projection.apply(planes.flatten(0, 1), *settings).unflatten(0, planes.shape[:2]), 0
