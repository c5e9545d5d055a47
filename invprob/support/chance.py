"""Single random numbers from a generator that the caller holds."""

import math

import torch


def uniform(rng: torch.Generator, low: float = 0.0, high: float = 1.0) -> float:
    return low + (high - low) * torch.rand((), generator=rng).item()


def log_uniform(rng: torch.Generator, low: float, high: float) -> float:
    return math.exp(uniform(rng, math.log(low), math.log(high)))


def below(rng: torch.Generator, count: int) -> int:
    return int(torch.randint(count, (), generator=rng))
