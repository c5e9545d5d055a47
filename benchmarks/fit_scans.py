"""Fit `THRESHOLD_WEIGHTS`, which set the β of `restore`: `python -m benchmarks.fit_scans`.

Each simulated case is solved for five values of β. The weights are those that lose the least PSNR,
on average, to each case's best β. It takes under a minute on one core.
"""

import dataclasses
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from benchmarks.simulated_scans import Case, cases
from invprob.restoration.methods import piloted_method_for
from invprob.restoration.methods.piloted import THRESHOLD_WEIGHTS, threshold_features
from invprob.restoration.observation import Observation
from invprob.restoration.requests import Request
from invprob.restoration.tasks.general import General

_STEPS = np.log(2.5) * np.arange(-2, 3)
_BETWEEN = np.linspace(_STEPS[0], _STEPS[-1], 100)


def losses_and_features(case: Case) -> tuple[NDArray[Any], list[float]]:
    """The dB lost to the best β, at the logarithms `_BETWEEN` of a factor on today's."""
    task = General(case.A).identified(Observation(case.y))
    seen = task.with_noise(Observation(case.y), None)
    plan = piloted_method_for("tv").plan(task, seen, Request())
    setup = dataclasses.replace(task.setup(seen), x0=task.pilot.x.expand(len(_STEPS), -1, -1, -1))
    scores = case.psnr(plan.scaled(torch.from_numpy(np.exp(_STEPS))).solve(setup))
    curve = CubicSpline(_STEPS, scores.numpy())(_BETWEEN)
    return curve.max() - curve, threshold_features(
        task.pilot, task.pilot.weighting, task.pilot.noise
    )


@torch.no_grad()
def main() -> None:
    noisy = [case for case in cases(96, seed=0) if case.noise]
    curves, features = zip(*map(losses_and_features, noisy), strict=True)

    def losses(change: NDArray[Any]) -> NDArray[Any]:
        pairs = zip(np.array(features) @ change, curves, strict=True)
        return np.array([np.interp(step, _BETWEEN, curve) for step, curve in pairs])

    start = np.zeros(len(THRESHOLD_WEIGHTS))
    simplex = {"initial_simplex": np.vstack([start, 0.2 * np.eye(len(start))])}
    change = minimize(lambda c: losses(c).mean(), start, method="Nelder-Mead", options=simplex).x
    print(f"THRESHOLD_WEIGHTS = {tuple((THRESHOLD_WEIGHTS + change).round(2).tolist())}")
    for kind in dict.fromkeys(case.kind for case in noisy):
        before, after = (losses(c)[[case.kind == kind for case in noisy]] for c in (start, change))
        print(f"{kind}: loses {before.mean():.2f} dB today, and then {after.mean():.2f}")


if __name__ == "__main__":
    main()
