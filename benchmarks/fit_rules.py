"""Fit the free constants of invprob/restoration/rules.py on the tuning images, and print them.

Arguments such as `deblur,tv` or `upscale,denoiser` choose rules; the default is all of them.
"""

import dataclasses
import itertools
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

import invprob as ip
from benchmarks.common import blurred_crop, images, levin, noisy, psnr, reduced
from invprob.restoration.methods import method_for
from invprob.restoration.observation import Observation, contrast_of, sample_of
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.tasks.deblurring import Deblurring
from invprob.restoration.tasks.inpainting import Inpainting
from invprob.restoration.tasks.upscaling import Upscaling
from invprob.sensor.model import Noise

_PRIORS = {"tv": "tv", "quadratic": "tikhonov", "denoiser": "bm3d-fast"}


@dataclass(frozen=True)
class Case:
    task: Task
    setup: Setup
    contrast: float
    noise: float
    truth: Tensor

    def score(self, prior: str, fidelity: str = "bp") -> float:
        plan = method_for(prior).by_rule(
            self.task.rules, fidelity, Noise(self.noise), self.contrast, self.task.gain
        )
        return psnr(self.setup.picture(plan.solve(self.setup)), self.truth)


def _case(task: Task, y: Tensor, truth: Tensor, sigma: float, known: Tensor | None = None) -> Case:
    seen = task.prepare(Observation(noisy(y, sigma), known))
    contrast = contrast_of(sample_of(task.sketch(seen.y)))
    return Case(
        task, task.setup(seen.with_sensor(noise=Noise(sigma / 255))), contrast, sigma / 255, truth
    )


def cases(name: str) -> Iterator[Case]:
    """Each is on another image."""
    tuning = (x[..., 18:162, 18:162] for x in list(images("tuning").values())[::4])
    if name == "deblur":
        blurs = (ip.kernels.uniform(9), ip.kernels.gaussian(1.6), ip.kernels.disk(3.5), levin(5))
        for kernel, sigma in itertools.product(blurs, (0.5, 2.55, 7.65)):
            yield _case(Deblurring(kernel, "valid"), *blurred_crop(next(tuning), kernel), sigma)
    elif name == "upscale":
        for scale, sigma in itertools.product((2, 3, 4), (0, 0, 3, 10)):
            task = Upscaling(ip.kernels.bicubic(scale), scale, "valid")
            yield _case(task, *reduced(next(tuning), scale), sigma)
    elif name == "inpaint":
        for share, sigma in itertools.product((0.2, 0.5), (0, 0, 4, 12)):
            known = torch.from_numpy(np.random.default_rng(0).random((1, 1, 144, 144)) < share)
            yield _case(Inpainting(), truth := next(tuning), truth, sigma, known)


def fit(name: str, family: str, evaluations: int = 24) -> None:
    prepared = list(cases(name))
    rule = getattr(prepared[0].task.rules, family)
    free = ("start",) if family == "denoiser" else ("start", "step")

    def loss(logarithms: NDArray[np.float64]) -> float:
        constants = dict(zip(free, np.exp(logarithms).tolist(), strict=True))
        change: Any = {family: dataclasses.replace(rule, **constants)}
        for case in prepared:
            case.task.rules = dataclasses.replace(case.task.rules, **change)
        return -fmean(case.score(_PRIORS[family]) for case in prepared)

    start = np.log([max(getattr(rule, constant), 0.1) for constant in free])
    before, simplex = -loss(start), start + np.vstack([np.zeros(len(free)), np.eye(len(free))])
    options = {"initial_simplex": simplex, "maxfev": evaluations}
    found = minimize(loss, start, method="Nelder-Mead", options=options)
    values = ", ".join(f"{k}={v:.2g}" for k, v in zip(free, np.exp(found.x), strict=True))
    print(f"{name}, {family}: {values}; {before:.2f} -> {-found.fun:.2f} dB", flush=True)


if __name__ == "__main__":
    for key in itertools.product(("deblur", "upscale", "inpaint"), _PRIORS):
        if ",".join(key) in sys.argv[1:] or not sys.argv[1:]:
            fit(*key)
