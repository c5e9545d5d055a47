"""Fit the constants of invprob/restoration/rules.py on the tuning images, and print them.

Arguments such as `deblur,tv,bp` choose rules; the default is all of them.
"""

import dataclasses
import itertools
import sys
from collections.abc import Iterator

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.optimize import minimize
from torch import Tensor

import invprob as ip
from benchmarks.common import blurred_crop, images, levin, noisy, psnr, reduced
from invprob.restoration.pipeline import PRIORS
from invprob.restoration.plans import contrast_of, plan_by_rule
from invprob.restoration.problems import Convolved, General, Masked, Problem
from invprob.restoration.rules import RULES, Rule

_PRIORS = {"tv": "tv", "denoiser": "bm3d-fast", "quadratic": "tikhonov"}


def cases(task: str) -> Iterator[tuple[Problem, Tensor, Tensor, float]]:
    """The problem, its observation, the truth and σ, each on another image."""
    tuning = (x[..., 18:162, 18:162] for x in list(images("tuning").values())[::4])
    if task == "deblur":
        blurs = (ip.kernels.uniform(9), ip.kernels.gaussian(1.6), ip.kernels.disk(3.5), levin(5))
        for kernel, sigma in itertools.product(blurs, (0.5, 2.55, 7.65)):
            y, truth = blurred_crop(next(tuning), kernel)
            yield Convolved(kernel, 1, "valid"), noisy(y, sigma), truth, sigma
    elif task == "upscale":
        for scale, sigma in itertools.product((2, 3, 4), (0, 0, 3, 10)):
            y, truth = reduced(next(tuning), scale)
            problem = Convolved(ip.kernels.bicubic(scale), scale, "valid")
            yield problem, noisy(y, sigma), truth, sigma
    elif task == "inpaint":
        for share, sigma in itertools.product((0.2, 0.5), (0, 0, 4, 12)):
            known = torch.from_numpy(np.random.default_rng(0).random((144, 144)) < share)
            yield Masked(known), noisy(truth := next(tuning), sigma), truth, sigma
    else:
        for ratio in (0.2, 0.5):
            A = ip.CompressedSensing((48, 48), ratio)
            for sigma in (0, 0, 5, 20):
                truth = next(tuning)[..., 48:96, 48:96]
                yield General(A), noisy(A(truth), sigma), truth, sigma


def fit(key: tuple[str, str, str], evaluations: int = 60) -> None:
    task, family, fidelity = key
    prior, prepared = PRIORS[_PRIORS[family]](), []
    for problem, y, truth, sigma in cases(task):
        y = problem.prepare(y)
        prepared.append((problem, problem.setup(y), contrast_of(problem.sketch(y)), truth, sigma))

    def loss(logarithms: NDArray[np.float64]) -> float:
        RULES[key], scores = Rule(*np.exp(logarithms).tolist()), []
        for problem, setup, contrast, truth, sigma in prepared:
            plan = plan_by_rule(problem, prior, fidelity, sigma / 255, contrast)
            scores.append(psnr(plan.solve(setup).x[(..., *setup.frame)], truth))
        return -float(np.mean(scores))

    start = np.log(dataclasses.astuple(RULES[key]))
    before, simplex = -loss(start), start + np.vstack([np.zeros(5), np.diag([0.7] * 4 + [-0.2])])
    options = {"initial_simplex": simplex, "maxfev": evaluations}
    found = minimize(loss, start, method="Nelder-Mead", options=options)
    values = ", ".join(f"{float(f'{value:.3g}'):g}" for value in np.exp(found.x))
    print(f"    {key}: Rule({values}),  # {before:.2f} -> {-found.fun:.2f} dB", flush=True)


if __name__ == "__main__":
    for rule in list(RULES):
        if ",".join(rule) in sys.argv[1:] or not sys.argv[1:]:
            fit(rule)
