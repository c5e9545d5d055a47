"""What a solver asks of a prior."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
from torch import Tensor

from invprob.support.accelerated import is_plain, numba_serves
from invprob.support.checks import check_batch, check_finite, check_signals
from invprob.support.per_item import PerItem, item_values, match_batch, per_item

# The second argument is σ: a float, or a tensor (B,).
Prior: TypeAlias = Callable[[Tensor, Any], Tensor]


def for_run(prior: Prior) -> Prior:
    """The prior for one solver run. Those with a warm start hand out a new one for each run."""
    begin: Callable[[], Prior] | None = getattr(prior, "for_run", None)
    return begin() if begin else prior


def checked(z: Tensor, sigma: PerItem, scan: bool = True) -> tuple[Tensor, Tensor]:
    """A denoiser's arguments as (B, C, H, W) and (B, 1, 1, 1). `scan` looks for NaN."""
    check_batch(z, "z")
    return with_levels(z, sigma, scan)


def with_levels(z: Tensor, sigma: PerItem, scan: bool = True) -> tuple[Tensor, Tensor]:
    """As `checked`, for a batch of any shape that the caller has checked."""
    if scan and z.is_cpu:
        check_finite(z, "z")
    levels = per_item(sigma, z, "sigma")
    z = match_batch(z, levels)
    return z, item_values(levels, z)


def is_real_picture(z: Tensor) -> bool:
    """False for what `on_planes` serves: complex values, signals and volumes."""
    return not isinstance(z, Tensor) or not (z.is_complex() or z.ndim in (3, 5))


def on_planes(prior: Prior, z: Tensor, sigma: PerItem) -> Tensor:
    """Apply a prior of real pictures to each part of a complex z, and each plane of a volume."""
    check_signals(z, "z", complex_ok=True)
    z, levels = with_levels(z, sigma, scan=False)
    parts = torch.stack([z.real, z.imag], 1) if z.is_complex() else z[:, None]
    # (B, parts, planes, C, H, W), in which a signal is one row.
    planes = parts.reshape(*parts.shape[:3], *(1, 1, *z.shape[2:])[-3:]).transpose(2, 3)
    each = levels.flatten().repeat_interleave(planes.shape[1] * planes.shape[2])
    clean = prior(planes.flatten(0, 2), each).reshape(planes.shape).transpose(2, 3)
    clean = clean.reshape(parts.shape)
    return torch.complex(clean[:, 0], clean[:, 1]) if z.is_complex() else clean[:, 0]


def on_planes_if_need_be(prior: Prior) -> Prior:
    """A caller's prior gets complex values and volumes as they are, until it refuses them."""
    refusals: list[Exception] = []

    def call(prior: Prior, z: Tensor, sigma: PerItem) -> Tensor:
        if is_real_picture(z):
            return prior(z, sigma)
        if not refusals:
            try:
                if (x := prior(z, sigma)).is_complex() == z.is_complex():
                    return x
            except Exception as refusal:  # Layers refuse a dtype or a shape in many ways.
                refusals.append(refusal)
        return on_planes(prior, z, sigma)

    if not callable(prior) or isinstance(prior, type):
        return prior
    adapted = functools.partial(call, prior)
    vars(adapted)["for_run"] = lambda: functools.partial(call, for_run(prior))
    return adapted


def kernel_serves(z: Tensor, sigma: Tensor) -> bool:
    """Whether a Numba kernel can take the call: plain CPU tensors that need no gradient."""
    return is_plain(z) and is_plain(sigma) and numba_serves(z)
