"""Nesterov's extrapolation weights."""

import math


def momenta(count: int) -> list[float]:
    """(tₖ − 1) / tₖ₊₁ for t₁ = 1 and tₖ₊₁ = (1 + √(1 + 4tₖ²)) / 2, as in FISTA."""
    weights, t = [], 1.0
    for _ in range(count):
        following = (1 + math.sqrt(1 + 4 * t * t)) / 2
        weights.append((t - 1) / following)
        t = following
    return weights
