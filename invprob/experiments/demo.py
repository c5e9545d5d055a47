"""The paper's deblurring experiment, on a photograph that scikit-image ships."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from matplotlib.figure import Figure
from skimage import data
from torch import Tensor

from invprob._figures import show
from invprob._metrics import psnr
from invprob.advice import paper_eps
from invprob.experiments.summary import arrival
from invprob.fidelity import BackProjection, Fidelity, LeastSquares
from invprob.operators import kernels
from invprob.operators.convolution import Blur
from invprob.priors.tv import TV
from invprob.solvers.proximal import fista

_NOISE, _ITERATIONS = 2**0.5 / 255, 100
# The paper's best for each fidelity, on 0–255.
_BETA_LS, _BETA_BP = 0.98, 19.5


@dataclass(frozen=True)
class Run:
    name: str
    x: Tensor
    curve: list[float]
    seconds: float = 0.0

    @property
    def arrival(self) -> int:
        return arrival(np.array(self.curve))


def compare(progress: Callable[[int, int], None]) -> tuple[Tensor, Run, list[Run]]:
    """The truth, the observation, and its restorations."""
    truth = torch.from_numpy(data.camera())[None, None] / 255
    A = Blur(kernels.uniform(9), truth.shape[2:])
    y = A(truth) + _NOISE * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))

    def restore(name: str, fidelity: Fidelity, beta: float, before: int) -> Run:
        curve: list[float] = []

        def watch(k: int, x: Tensor) -> None:
            curve.append(float(psnr(x, truth)))
            progress(before + k, 2 * _ITERATIONS)

        # The first call compiles the kernel, which is not the solver's time.
        fista(fidelity, TV(), beta / 255**2, y, 1)
        start = time.perf_counter()
        x = fista(fidelity, TV(), beta / 255**2, y, _ITERATIONS, callback=watch).x
        return Run(name, x, curve, time.perf_counter() - start)

    runs = [
        restore("least squares", LeastSquares(A, y), _BETA_LS, 0),
        restore("back-projection", BackProjection(A, y, paper_eps(_NOISE)), _BETA_BP, _ITERATIONS),
    ]
    return truth, Run("blurred", y, [float(psnr(y, truth))]), runs


def draw(truth: Tensor, blurred: Run, runs: list[Run]) -> Figure:
    figure = Figure((12, 6.2), layout="constrained")
    places = figure.subplot_mosaic("abcd;eeee")
    panels = [("original", truth)]
    panels += [(f"{run.name}: {run.curve[-1]:.2f} dB", run.x) for run in (blurred, *runs)]
    for key, (title, x) in zip("abcd", panels, strict=True):
        show(places[key], title, x[0].permute(1, 2, 0).numpy())
        places[key].set_axis_off()
    for run in runs:
        places["e"].plot(blurred.curve + run.curve, label=run.name)
    places["e"].set(xlabel="FISTA iteration (TV prior)", ylabel="PSNR (dB)")
    places["e"].grid(alpha=0.3)
    places["e"].legend()
    return figure
