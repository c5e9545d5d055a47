"""What a solver asks of a prior."""

from collections.abc import Callable
from typing import Any, TypeAlias

from torch import Tensor

from invprob.support.accelerated import is_plain, numba_serves
from invprob.support.checks import check_batch, check_finite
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


def kernel_serves(z: Tensor, sigma: Tensor) -> bool:
    """Whether a Numba kernel can take the call: plain CPU tensors that need no gradient."""
    return is_plain(z) and is_plain(sigma) and numba_serves(z)
