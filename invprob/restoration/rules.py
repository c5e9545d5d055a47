"""How β, ε and the number of iterations follow from the noise level.

`benchmarks/fit_rules.py` fits the constants, on images that no reported figure uses.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rule:
    """On the 0–255 scale, for an image of ordinary contrast and noise σ:

    the prior's level √β ends at `floor` + `slope`·σ, and starts `start` above that; the loading
    is ε = `loading`·σ^`power` / level², so that a run moves from BP towards least squares.
    """

    floor: float
    slope: float
    start: float
    loading: float
    power: float


# The prior's value grows with this power of the image's contrast.
DEGREES = {"tv": 1, "denoiser": 0, "quadratic": 2}

# Iterations over which the level falls, and the most that a run may take.
LENGTHS = {
    ("deblur", "tv"): (6, 40),
    ("upscale", "tv"): (10, 40),
    ("inpaint", "tv"): (30, 100),
    ("general", "tv"): (100, 300),
    ("deblur", "denoiser"): (12, 12),
    ("upscale", "denoiser"): (12, 12),
    ("inpaint", "denoiser"): (20, 20),
    ("general", "denoiser"): (40, 40),
    ("deblur", "quadratic"): (6, 40),
    ("upscale", "quadratic"): (10, 40),
    ("inpaint", "quadratic"): (30, 100),
    ("general", "quadratic"): (100, 300),
}

RULES = {
    (task, family, fidelity): rule
    for task in ("deblur", "upscale", "inpaint", "general")
    for family, rule in (
        ("tv", Rule(3, 0.3, 2, 0.3, 1.8)),
        ("denoiser", Rule(3, 1, 20, 0.2, 2)),
        ("quadratic", Rule(100, 10, 50, 100, 2)),
    )
    for fidelity in ("bp", "ls")
}
