"""One call from an observed image to a restored one."""

from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import torch
from torch import Tensor

from invprob._devices import choose_device
from invprob._errors import InputError
from invprob._memory import MAX_PIXELS
from invprob._tensors import Array, PerItem, check_batch, check_count, check_finite
from invprob.operators import kernels
from invprob.operators.base import LinearOperator
from invprob.operators.sampling import as_mask
from invprob.priors.base import Prior
from invprob.restoration.arrays import Units, take
from invprob.restoration.pipeline import (
    Progress,
    Request,
    for_each_item,
    named_prior,
    restore_one,
    share,
)
from invprob.restoration.problems import Convolved, General, Masked, Problem


@dataclass(frozen=True)
class Restoration:
    """The image `x` and what was used. For a batch of several, each number is a tensor (B,).

    `noise` and `beta` refer to the image divided by `peak`. With least squares, 1/`eps` is the
    final step of ADMM.
    """

    x: Any
    noise: Any
    beta: Any
    eps: Any
    iterations: int
    peak: float


class Options(TypedDict, total=False):
    """The keywords that all four functions take. What is left out is chosen from the data."""

    eps: PerItem | None
    iterations: int | None
    peak: float | None
    tile: int | None
    device: str | torch.device | None
    progress: Progress | None


def deblur(
    image: Array,
    kernel: Array,
    noise: PerItem | None = None,
    prior: str | Prior = "tv",
    fidelity: str = "bp",
    beta: PerItem | None = None,
    boundary: str = "valid",
    **options: Unpack[Options],
) -> Restoration:
    """Undo a blur by `kernel`, which is first scaled to sum to 1.

    `image` is a tensor (B, C, H, W), or an array (H, W) or (H, W, C); `x` is of the same kind.
    `noise` is a deviation as a share of white. `prior` is "tv", "bm3d", "bm3d-fast", "tikhonov"
    or any prior(z, sigma), and `fidelity` is "bp" or "ls".

    Keywords: `eps` and `iterations`; `peak`, the value of white; `tile`, the largest side of a
    tile, or 0 for none; the `device` to compute on; and `progress(done, total)`.
    """
    problem = Convolved(kernel, 1, boundary)
    return _run(problem, *take(image, options.get("peak")), noise, prior, fidelity, beta, options)


def upscale(
    image: Array,
    scale: int,
    kernel: Array | None = None,
    noise: PerItem | None = None,
    prior: str | Prior = "bm3d",
    fidelity: str = "bp",
    beta: PerItem | None = None,
    boundary: str = "valid",
    *,
    align: str = "centre",
    **options: Unpack[Options],
) -> Restoration:
    """Enlarge by a whole `scale`. The other arguments are `deblur`'s.

    The default kernel is the antialiased bicubic with which Pillow and MATLAB reduce. Each given
    pixel lies at the centre of its block, or with align="corner" on the block's first pixel.
    """
    check_count(scale, "scale", least=2)
    problem = Convolved(
        kernels.bicubic(scale) if kernel is None else kernel, scale, boundary, align
    )
    return _run(problem, *take(image, options.get("peak")), noise, prior, fidelity, beta, options)


def inpaint(
    image: Array,
    mask: Array,
    noise: PerItem | None = None,
    prior: str | Prior = "bm3d",
    fidelity: str = "bp",
    beta: PerItem | None = None,
    **options: Unpack[Options],
) -> Restoration:
    """Fill in the pixels where `mask` is false, whatever they hold. The rest is as in `deblur`.

    Known pixels come back unchanged unless the image is noisy.
    """
    known = as_mask(mask)
    y, units = take(image, options.get("peak"), known)
    return _run(Masked(known), y, units, noise, prior, fidelity, beta, options)


def restore(
    y: Tensor,
    A: LinearOperator,
    noise: PerItem | None = None,
    prior: str | Prior = "tv",
    fidelity: str = "bp",
    beta: PerItem | None = None,
    **options: Unpack[Options],
) -> Restoration:
    """Recover x from the tensor y = Ax + e for any operator. The rest is as in `deblur`."""
    if not isinstance(A, LinearOperator):
        raise InputError(f"A must be a LinearOperator, not {type(A).__name__}")
    check_batch(y, "y", A.out_shape)
    check_finite(y, "y")
    units = Units(0.0, options.get("peak") or 1.0)
    return _run(General(A), y.detach() / units.peak, units, noise, prior, fidelity, beta, options)


def _run(
    problem: Problem,
    y: Tensor,
    units: Units,
    noise: PerItem | None,
    prior: str | Prior,
    fidelity: str,
    beta: PerItem | None,
    options: Options,
) -> Restoration:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    if (pixels := y[0, 0].numel() * problem.scale**2) > MAX_PIXELS:
        raise InputError(f"the result would have {pixels:,} pixels; the limit is {MAX_PIXELS:,}")
    given = {"noise": noise, "beta": beta, "eps": options.get("eps")}
    columns = [for_each_item(value, len(y), name) for name, value in given.items()]
    denoiser, fixed = named_prior(prior), (options.get("iterations"), options.get("tile"))
    requests = [
        Request(denoiser, fidelity, n, b, e, *fixed) for n, b, e in zip(*columns, strict=True)
    ]
    wanted, progress = options.get("device"), options.get("progress")
    items = (y if wanted is None else y.to(choose_device(wanted))).split(1)
    outcomes = [
        restore_one(problem, item, request, units.rounding, share(progress, index, len(y)))
        for index, (item, request) in enumerate(zip(items, requests, strict=True))
    ]
    x = outcomes[0].x if len(y) == 1 else torch.cat([outcome.x for outcome in outcomes])
    used = [[getattr(outcome, name) for outcome in outcomes] for name in given]
    noises, betas, loadings = (
        v[0] if len(y) == 1 else torch.tensor(v, dtype=y.dtype) for v in used
    )
    longest = max(outcome.iterations for outcome in outcomes)
    return Restoration(
        units.give_back(x.to(y.device)), noises, betas, loadings, longest, units.peak
    )
