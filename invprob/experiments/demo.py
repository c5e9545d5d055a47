"""The demo's two parts, on photographs that scikit-image ships, and their figure."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from matplotlib.figure import Figure, SubFigure
from matplotlib.patches import Rectangle
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter
from skimage import data
from torch import Tensor

from invprob.advice import paper_eps
from invprob.experiments.summary import arrival
from invprob.fidelity import BackProjection, Fidelity, LeastSquares
from invprob.operators import kernels
from invprob.operators.convolution import Blur
from invprob.priors.tv import TV
from invprob.restoration.api import Restoration
from invprob.restoration.degrading import degrade
from invprob.restoration.progress import Progress
from invprob.solvers.proximal import fista
from invprob.support.figures import show
from invprob.support.metrics import psnr

Pixels: TypeAlias = NDArray[Any]

_SHAKE_SIDE, _SHAKE_NOISE = 21, 1 / 255
_FACE = np.s_[50:200, 150:300]

_NOISE, _ITERATIONS = 2**0.5 / 255, 100
# The paper's best for each fidelity, on 0–255.
_BETA_LS, _BETA_BP = 0.98, 19.5
# Both fidelities end in nearly the same picture. They differ in how soon they get there.
_EARLY = 5
_CAMERA = np.s_[100:250, 185:335]


def shake() -> Pixels:
    """The kernel of a hand that swings through a hook."""
    t = np.linspace(0, 1, 1000)
    path = np.stack([5 * np.sin(5 * t), 14 * t - 2 * np.sin(7 * t)], 1)
    edges = np.arange(_SHAKE_SIDE + 1) - _SHAKE_SIDE / 2
    visits = gaussian_filter(np.histogramdd(path - path.mean(0), (edges, edges))[0], 0.5)
    return np.asarray(visits / visits.sum())


def shaken_photograph() -> Pixels:
    """NASA's portrait of Eileen Collins, as a shaken camera would have taken it."""
    kernel, rng = torch.from_numpy(shake()), np.random.default_rng(0)
    return np.asarray(degrade(data.astronaut(), kernel, _SHAKE_NOISE, rng))


@dataclass(frozen=True)
class Run:
    """`curve` is the PSNR after each iteration, and `early` the picture after the first few."""

    name: str
    early: Tensor
    curve: list[float]

    @property
    def arrival(self) -> int:
        return arrival(np.array(self.curve))


def compare_fidelities(progress: Progress) -> tuple[Run, list[Run]]:
    """The paper's deblurring experiment: the observation, and its two restorations."""
    truth = torch.from_numpy(data.camera())[None, None] / 255
    A = Blur(kernels.uniform(9), truth.shape[2:])
    y = A(truth) + _NOISE * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))

    def restore(name: str, fidelity: Fidelity, beta: float, before: int) -> Run:
        curve: list[float] = []

        def watch(k: int, x: Tensor) -> None:
            curve.append(float(psnr(x, truth)))
            progress(before + k, 2 * _ITERATIONS)

        early = fista(fidelity, TV(), beta / 255**2, y, _EARLY).x
        fista(fidelity, TV(), beta / 255**2, y, _ITERATIONS, callback=watch)
        return Run(name, early, curve)

    runs = [
        restore("least squares", LeastSquares(A, y), _BETA_LS, 0),
        restore("back-projection", BackProjection(A, y, paper_eps(_NOISE)), _BETA_BP, _ITERATIONS),
    ]
    return Run("blurred", y, [float(psnr(y, truth))]), runs


def draw(shaken: Pixels, deblurred: Restoration, blurred: Run, runs: list[Run]) -> Figure:
    figure = Figure((12, 8.6), layout="constrained")
    rows = figure.add_gridspec(2, height_ratios=(3, 2), hspace=0.04)
    _draw_deblurring(figure.add_subfigure(rows[0]), shaken, deblurred)
    _draw_fidelities(figure.add_subfigure(rows[1]), blurred, runs)
    return figure


def _draw_deblurring(figure: SubFigure, shaken: Pixels, deblurred: Restoration) -> None:
    figure.suptitle("A simulated shake, found from the picture alone and undone", weight="bold")
    layout = [["shaken", "deblurred", "shaken, close", "true"]]
    layout += [["shaken", "deblurred", "deblurred, close", "found"]]
    places = figure.subplot_mosaic(layout, width_ratios=(2, 2, 1, 0.7))  # type: ignore[arg-type]
    rows, columns = _FACE
    for name, pixels in {"shaken": shaken, "deblurred": deblurred.x}.items():
        show(places[name], name, pixels)
        sides = columns.stop - columns.start, rows.stop - rows.start
        places[name].add_patch(
            Rectangle((columns.start, rows.start), *sides, fill=False, color="w")
        )
        show(places[f"{name}, close"], f"{name}, close up", pixels[_FACE])
    assert deblurred.kernel is not None
    found = deblurred.kernel.numpy()
    side = max(_SHAKE_SIDE, *found.shape)
    for name, kernel in {"true": shake(), "found": found}.items():
        padded = np.pad(kernel, [((side - length) // 2,) for length in kernel.shape])
        show(places[name], f"{name} shake", padded / padded.max())
    for axes in places.values():
        axes.set_axis_off()


def _draw_fidelities(figure: SubFigure, blurred: Run, runs: list[Run]) -> None:
    title = "A known blur: invprob's back-projection needs fewer steps than least squares"
    figure.suptitle(title, weight="bold")
    *panels, plot = np.ravel(figure.subplots(1, 4, width_ratios=(1, 1, 1, 1.2)))
    titles = [f"blurred: {blurred.curve[0]:.1f} dB"]
    titles += [f"{run.name}, {_EARLY} steps: {run.curve[_EARLY - 1]:.1f} dB" for run in runs]
    for axes, title, run in zip(panels, titles, (blurred, *runs), strict=True):
        show(axes, title, run.early[0, 0].numpy()[_CAMERA])
        axes.set_axis_off()
    for run in runs:
        plot.plot(blurred.curve + run.curve, label=run.name)
    plot.axvline(_EARLY, color="grey", linestyle=":")
    plot.set(xlabel="steps", ylabel="closeness to the original (PSNR, dB)")
    plot.grid(alpha=0.3)
    plot.legend()
