"""How β, ε and the number of iterations follow from the noise level.

`benchmarks/fit_rules.py` fits the constants, on images that no reported figure uses. For
deblurring with TV, `start` is set higher than its fit, so that a large kernel's borders fill in.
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
    ("deblur", "tv"): (16, 32),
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
    ("deblur", "tv", "bp"): Rule(2.72, 0.307, 15, 0.296, 1.62),
    ("deblur", "tv", "ls"): Rule(3.39, 0.132, 15, 0.302, 1.62),
    ("upscale", "tv", "bp"): Rule(0.518, 0.95, 3.5, 0.143, 1.58),
    ("upscale", "tv", "ls"): Rule(0.556, 0.753, 10.2, 0.282, 1.86),
    ("inpaint", "tv", "bp"): Rule(0.00489, 0.395, 1.17, 2.06, 0.682),
    ("inpaint", "tv", "ls"): Rule(0.0249, 0.103, 1.07, 5.46, 1.04),
    ("general", "tv", "bp"): Rule(0.186, 0.0808, 7.14, 1.42, 1.2),
    ("general", "tv", "ls"): Rule(0.192, 0.0238, 45.8, 1.3, 1.25),
    ("deblur", "denoiser", "bp"): Rule(2.61, 0.465, 22.6, 0.413, 1.87),
    ("deblur", "denoiser", "ls"): Rule(4.47, 0.687, 24.6, 0.647, 1.81),
    ("upscale", "denoiser", "bp"): Rule(2.89, 0.936, 114, 0.141, 2.3),
    ("upscale", "denoiser", "ls"): Rule(2.25, 0.487, 194, 0.259, 2.36),
    ("inpaint", "denoiser", "bp"): Rule(1.11, 0.42, 19.9, 0.244, 1.44),
    ("inpaint", "denoiser", "ls"): Rule(1.14, 0.815, 58.4, 0.287, 2.46),
    ("general", "denoiser", "bp"): Rule(0.74, 0.456, 57.9, 0.401, 1.85),
    ("general", "denoiser", "ls"): Rule(0.214, 0.463, 287, 0.478, 2.03),
    ("deblur", "quadratic", "bp"): Rule(10.8, 6.65, 262, 80.9, 1.7),
    ("deblur", "quadratic", "ls"): Rule(73.3, 6.99, 80.1, 78.2, 1.77),
    ("upscale", "quadratic", "bp"): Rule(18.4, 20.6, 107, 34.3, 1.84),
    ("upscale", "quadratic", "ls"): Rule(22, 26.5, 159, 38.6, 2.33),
    ("inpaint", "quadratic", "bp"): Rule(0.547, 1.08, 1200, 500, 0.98),
    ("inpaint", "quadratic", "ls"): Rule(4.66, 1.96, 5.7, 968, 0.742),
    ("general", "quadratic", "bp"): Rule(0.809, 2.09, 520, 159, 1.12),
    ("general", "quadratic", "ls"): Rule(1.05, 1.61, 465, 296, 1.01),
}
