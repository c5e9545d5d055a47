"""What the caller fixed. Whatever is None is chosen from the data."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, TypedDict

import torch
from torch import Tensor

from invprob.priors.base import Prior
from invprob.priors.bm3d import BM3D
from invprob.priors.learned import Learned
from invprob.priors.tikhonov import Tikhonov
from invprob.priors.tv import TV
from invprob.restoration.progress import Counter, Progress
from invprob.support.checks import check_choice, check_count, check_positive
from invprob.support.errors import InputError
from invprob.support.per_item import PerItem, non_negative

_MOST_ITERATIONS = 100_000
_NAMED = {"fidelity", "iterations", "tile", "light", "strength", "device", "nonnegative"}
PRIORS: dict[str, Callable[[], Prior]] = {
    # A few warm-started steps in each iteration are enough.
    "tv": lambda: TV(steps=7),
    "bm3d": BM3D,
    "bm3d-fast": lambda: BM3D("fast", rematch_every=2),
    "tikhonov": lambda: Tikhonov("differences", loading=0.0),
    "learned": cache(Learned),
}


class Keywords(TypedDict, total=False):
    """The keywords that all the one-call functions take."""

    strength: float
    eps: PerItem | None
    iterations: int | None
    peak: float | None
    tile: int | None
    device: str | torch.device | None
    progress: Progress | None
    uncertainty: bool


@dataclass(frozen=True)
class Options:
    """For one item.

    With `checks_kernel`, a note says if a given kernel does not fit this picture. `device` is where
    the tiles are solved, if not where they lie.
    """

    prior: Prior = field(default_factory=PRIORS["tv"])
    fidelity: str = "bp"
    noise: float | None = None
    beta: float | None = None
    eps: float | None = None
    iterations: int | None = None
    tile: int | None = None
    light: str | float = "stored"
    strength: float = 1.0
    nonnegative: bool | None = None
    checks_kernel: bool = False
    device: torch.device | None = None
    counter: Counter = field(default_factory=Counter)

    def __post_init__(self) -> None:
        check_choice(self.fidelity, "fidelity", ("bp", "ls"))
        if self.beta is not None and self.strength != 1:
            raise InputError("strength is a factor on the automatic beta; give one of the two")
        for name in ("beta", "eps", "strength"):
            if getattr(self, name) is not None:
                check_positive(getattr(self, name), name)
        for name, least in (("iterations", 1), ("tile", 0)):
            if getattr(self, name) is not None:
                check_count(getattr(self, name), name, least)
        if (self.iterations or 0) > _MOST_ITERATIONS:
            raise InputError(f"iterations is limited to {_MOST_ITERATIONS:,}; a few dozen suffice")

    @property
    def is_thread_safe(self) -> bool:
        """A caller's own prior, or a subclass of ours, may not expect several threads."""
        is_ours = type(self.prior) in (TV, Learned, BM3D, Tikhonov)
        has_own_part = getattr(self.prior, "operator", None) is not None
        return is_ours and not has_own_part and getattr(self.prior, "backend", "native") == "native"


def options_for_items(
    count: int, prior: str | Prior, progress: Progress | None = None, **fixed: Any
) -> list[Options]:
    """`noise`, `beta` and `eps` may have a value for each of the `count` items."""
    if isinstance(prior, str):
        check_choice(prior, "prior", tuple(PRIORS))
        prior = PRIORS[prior]()
    columns = [
        _for_each_item(fixed.pop(name, None), count, name) for name in ("noise", "beta", "eps")
    ]
    if unknown := fixed.keys() - _NAMED:
        raise TypeError(f"unexpected keyword argument {min(unknown)!r}")
    shared = Options(prior, counter=Counter(progress, count), **fixed)
    return [replace(shared, noise=n, beta=b, eps=e) for n, b, e in zip(*columns, strict=True)]


def _for_each_item(value: PerItem | None, count: int, name: str) -> list[float | None]:
    checked = None if value is None else non_negative(value, name)
    if not isinstance(checked, Tensor):
        return [checked] * count
    if len(checked) not in (1, count):
        raise InputError(f"{name} has {len(checked)} values for a batch of {count}")
    return list(checked.expand(count).tolist())
