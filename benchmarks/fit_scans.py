"""Fit `THRESHOLD_WEIGHTS`, which set the β of `restore`: `python -m benchmarks.fit_scans`.

Each simulated case is solved for five values of β. The weights are those that lose the least PSNR,
on average, to each case's best β. It takes under a minute on one core.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

from benchmarks.simulated_scans import Case, cases
from invprob.restoration.methods import any_operator, splitting
from invprob.restoration.methods.any_operator import THRESHOLD_WEIGHTS, threshold_features
from invprob.restoration.methods.pilot import run_pilots
from invprob.restoration.model import Degradation, Model, Observation
from invprob.restoration.tasks.operators import operator_problem

_STEPS = np.log(2.5) * np.arange(-2, 3)
_BETWEEN = np.linspace(_STEPS[0], _STEPS[-1], 100)


def losses_and_features(case: Case) -> tuple[NDArray[Any], list[float]]:
    """The dB lost to the best β, at the logarithms `_BETWEEN` of a factor on today's."""
    item = Observation(case.y, None, Model(Degradation(operator=case.A)))
    weighting = any_operator.weighting_for(item)
    (pilot,) = run_pilots(weighting, case.y)
    item = any_operator.with_pilot(item, pilot)
    settings, problem = item.settings.scaled(np.exp(_STEPS)), operator_problem([item] * len(_STEPS))
    scores = case.psnr(splitting.solve(problem, settings, item.options.prior))
    curve = CubicSpline(_STEPS, scores.numpy())(_BETWEEN)
    return curve.max() - curve, threshold_features(pilot, weighting, pilot.noise)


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
