"""Restoring each picture of a batch on its own, and gathering the results."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypedDict

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.priors.base import Prior
from invprob.restoration.filling import fill_coarsely
from invprob.restoration.intake import Taken
from invprob.restoration.layers import restore_alpha, restore_in_layers
from invprob.restoration.methods import method_for
from invprob.restoration.methods.base import Method
from invprob.restoration.observation import Observation
from invprob.restoration.pipeline import Outcome, identify, restore_one
from invprob.restoration.progress import Progress, share
from invprob.restoration.region import Region
from invprob.restoration.requests import Request, for_each_item
from invprob.restoration.tasks.base import Task
from invprob.sensor.model import Sensor
from invprob.support.devices import choose_device
from invprob.support.errors import InputError
from invprob.support.memory import MAX_PIXELS
from invprob.support.per_item import PerItem
from invprob.support.threads import fork_safe


@dataclass(frozen=True)
class Restoration:
    """A restored image, and what was used. For a batch of several, a number is a tensor (B,).

    Attributes:
        x: The restored image, of the kind that was given.
        noise: The noise's deviation. If the noise is not white, it is that of white noise with the
            same effect on the result. Like `beta`, it refers to the image divided by `peak`.
        beta: The weight of the prior.
        eps: The ε in BP's (AAᵀ + εI)⁻¹. With least squares, 1/`eps` is the final step of ADMM.
        iterations: The most that any picture took; 0 for a picture that was left as it was.
        peak: The value that was taken for white.
        kernel: The blur that was undone, given or estimated. For a field, that at its centre.
        prior: The prior, by name if it has one.
        light: "stored", "srgb" or a gamma; a list for a batch of several.
        notes: What the caller should know, in plain sentences.
        field: The `KernelField`, or None if one kernel served. For a batch of several whose blurs
            were estimated, a list of those if any is a field. An estimated field spans the part
            that was restored: a region's bounding box, or the picture inside its bars.
    """

    x: Any
    noise: Any
    beta: Any
    eps: Any
    iterations: int
    peak: float
    kernel: Tensor | None = None
    prior: Any = None
    light: Any = "stored"
    notes: tuple[str, ...] = ()
    field: Any = None


class Options(TypedDict, total=False):
    """The keywords that all the one-call functions take."""

    strength: float
    eps: PerItem | None
    iterations: int | None
    peak: float | None
    tile: int | None
    device: str | torch.device | None
    progress: Progress | None


@dataclass(frozen=True)
class Settings:
    """The named arguments of a one-call function, for the whole batch."""

    prior: str | Prior
    fidelity: str
    noise: PerItem | None
    beta: PerItem | None
    light: str | float = "stored"
    region: Region | None = None
    method_for: Callable[[str | Prior], Method] = method_for


@fork_safe
def restore_batch(task: Task, taken: Taken, settings: Settings, options: Options) -> Restoration:
    y, units = taken.y, taken.units
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    if (pixels := round(y[0, 0].numel() * task.scale**2)) > MAX_PIXELS:
        raise InputError(f"the result would have {pixels:,} pixels; the limit is {MAX_PIXELS:,}")
    task.check_batch(y)
    given = {"noise": settings.noise, "beta": settings.beta, "eps": options.get("eps")}
    columns = [for_each_item(value, len(y), name) for name, value in given.items()]
    method = settings.method_for(settings.prior)
    fixed = options.get("iterations"), options.get("tile")
    strength, largest = options.get("strength", 1.0), task.largest_noise(y)
    requests = [
        Request(settings.fidelity, noise, beta, eps, *fixed, settings.light, strength, largest)
        for noise, beta, eps in zip(*columns, strict=True)
    ]
    items, progress = observations(taken, options.get("device")), options.get("progress")
    restore = restore_one if taken.given is None else restore_in_layers
    restore = partial(_restore_within, settings.region) if settings.region else restore
    outcomes = [
        restore(task.for_item(index), method, item, request, share(progress, index, len(y)))
        for index, (item, request) in enumerate(zip(items, requests, strict=True))
    ]
    x = outcomes[0].x if len(y) == 1 else torch.cat([outcome.x for outcome in outcomes])
    used = zip(*((o.sensor.noise.largest, o.beta, o.eps) for o in outcomes), strict=True)
    noises, betas, loadings = (
        v[0] if len(y) == 1 else torch.tensor(v, dtype=y.real.dtype) for v in used
    )
    lights = [outcome.sensor.light.name for outcome in outcomes]
    iterations = max(outcome.iterations for outcome in outcomes)
    restored = units.give_back(x.to(y.device))
    is_as_given = not iterations or (task.keeps_known and all(r.noise == 0 for r in requests))
    if is_as_given and taken.given is not None:
        restored = taken.with_given_values(restored, taken.known)
    if settings.region:
        restored = taken.with_given_values(restored, ~settings.region.inside.to(y.device))
    if taken.alpha is not None:
        alpha = _restored_alpha(taken, outcomes[0], method, requests[0], settings.region)
        restored = taken.with_alpha(restored, alpha)
    fields = [outcome.task.field_used for outcome in outcomes]
    return Restoration(
        *(restored, noises, betas, loadings),
        iterations=iterations,
        peak=units.peak,
        kernel=task.kernel_used
        if task.kernel_used is not None
        else _stacked([outcome.task for outcome in outcomes]),
        prior=settings.prior,
        light=lights[0] if len(y) == 1 else lights,
        notes=tuple(dict.fromkeys(note for outcome in outcomes for note in outcome.notes)),
        field=task.field_used or (fields if len(y) > 1 and any(fields) else fields[0]),
    )


def _restore_within(
    region: Region,
    task: Task,
    method: Method,
    given: Observation,
    request: Request,
    progress: Progress | None,
) -> Outcome:
    task = task.cropped(region.window, given.y)
    outcome = restore_in_layers(task, method, region.cut(given), request, progress)
    return replace(outcome, x=region.blend(outcome.x, given))


def _restored_alpha(
    taken: Taken, outcome: Outcome, method: Method, request: Request, region: Region | None
) -> Tensor:
    assert taken.alpha is not None
    device = outcome.x.device
    known = None if taken.known is None else taken.known.all(1, keepdim=True).to(device)
    whole = Observation(taken.alpha.to(device, copy=True), known)
    part = whole.within(region.window) if region else whole
    planes = part.y.expand(-1, taken.y.shape[1], -1, -1)
    alpha = restore_alpha(outcome.task, method, planes, part.known, request)
    return region.blend(alpha, whole) if region else alpha


def find_kernels(task: Task, taken: Taken) -> Tensor:
    kernels = _stacked([identify(task, item) for item in observations(taken, None)])
    assert kernels is not None
    return kernels


def observations(taken: Taken, device: str | torch.device | None) -> list[Observation]:
    y = taken.y if device is None else taken.y.to(choose_device(device))
    masks: Sequence[Tensor | None] = [None] * len(y)
    if (visible := taken.visible) is not None:
        masks = visible.to(y.device).expand(len(y), -1, -1, -1).split(1)
        y = y if taken.alpha is None else fill_coarsely(y, visible.to(y.device))
    pairs = zip(y.split(1), masks, strict=True)
    return [Observation(item, known, Sensor(taken.units.rounding)) for item, known in pairs]


def _stacked(tasks: list[Task]) -> Tensor | None:
    """The kernel of one picture, or those of several as (B, 1, h, w). Their sides are odd."""
    kernels = [task.kernel_used for task in tasks if task.kernel_used is not None]
    if len(kernels) <= 1:
        return kernels[0] if kernels else None
    side = max(max(kernel.shape) for kernel in kernels)
    margins = [[(side - n) // 2 for n in kernel.shape] for kernel in kernels]
    pairs = zip(kernels, margins, strict=True)
    return torch.stack([pad(kernel, (w, w, h, h)) for kernel, (h, w) in pairs])[:, None]
