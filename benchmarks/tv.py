"""TV deblurring of couple (9×9 uniform, σ² = 2) against PyProximal and deepinv."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import deepinv
import numpy as np
import pylops
import pyproximal
import scipy.fft
import torch
from torch import Tensor

import invprob as ip
from benchmarks.common import images, noisy, psnr, race, table

_TARGET, _SIGMA = 29.0, 2**0.5
_KERNEL = ip.kernels.uniform(9)
# Called as solver(y, iterations, watch, **setting), it shows each iterate to `watch` if given.
_Solver: TypeAlias = Callable[..., object]
_Grid: TypeAlias = dict[str, tuple[float, ...]]


def _our_admm(y: Tensor, iterations: int, watch: Any, step: float, beta: float, inner: int) -> Any:
    """Building the operator is part of the time."""
    squares = ip.LeastSquares(ip.Blur(_KERNEL, y.shape[2:]), y)
    callback = watch and (lambda k, x: watch(x))
    prior = ip.TV(steps=inner)
    return ip.admm(squares, prior, beta / 255**2, y, iterations, callback=callback, step=step)


def _as_in_the_paper(y: Tensor, iterations: int, watch: Any) -> Any:
    term = ip.BackProjection(ip.Blur(_KERNEL, y.shape[2:]), y, 0.02)
    callback = watch and (lambda k, x: watch(x))
    return ip.fista(term, ip.TV(), 19.5 / 255**2, y, iterations, callback=callback, step=1.0)


def _pyproximal(y: Tensor, iterations: int, watch: Any, tau: float, weight: float) -> Any:
    data, workers = 255 * y[0, 0].numpy(), torch.get_num_threads()
    response = np.zeros_like(data)
    response[:9, :9] = _KERNEL
    transfer = scipy.fft.rfft2(np.roll(response, (-4, -4), (0, 1)), workers=workers)
    pull = tau * transfer.conj() * scipy.fft.rfft2(data, workers=workers)
    gain = 1 / (1 + tau * np.abs(transfer) ** 2)

    class Data(pyproximal.ProxOperator):  # type: ignore[misc]
        def __call__(self, x: Any) -> float:
            return 0.0

        def prox(self, x: Any, _: float) -> Any:
            spectrum = scipy.fft.rfft2(x.reshape(data.shape), workers=workers)
            return scipy.fft.irfft2((spectrum + pull) * gain, workers=workers).ravel()

    gradient = pylops.Gradient(data.shape, kind="forward", dtype="float32")
    callback = watch and (lambda x: watch(torch.from_numpy(x / 255).view(y.shape)))
    return pyproximal.optimization.primaldual.PrimalDual(
        *(Data(), pyproximal.L21(2, weight), gradient, data.ravel()),
        *(np.float32(tau), np.float32(1 / (8 * tau))),
        niter=iterations,
        callback=callback,
    )


def _deepinv(y: Tensor, iterations: int, watch: Any, step: float, weight: float, inner: int) -> Any:
    physics = deepinv.physics.BlurFFT(tuple(y.shape[1:]), _KERNEL.float()[None, None])
    solver = deepinv.optim.optim_builder(
        "ADMM",
        prior=deepinv.optim.TVPrior(n_it_max=inner),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": step, "lambda": weight / 255},
        max_iter=iterations,
        early_stop=False,
        custom_init=lambda y, _: {"est": (y, torch.zeros_like(y))},
        custom_metrics=watch and {"watch": lambda _, __, x: [watch(x[None]), 0.0][1]},
    )
    with torch.no_grad():
        return solver(y, physics, compute_metrics=watch is not None)


def _quickest(
    solver: _Solver, grid: _Grid, limit: int, y: Tensor, x: Tensor
) -> tuple[str, int, Callable[[], object]]:
    """The setting that reaches the target soonest, its iterations, and a call that repeats it."""
    # For each number of inner steps, which sets an iteration's cost: the fewest iterations.
    best: dict[object, tuple[int, float, dict[str, float]]] = {}
    for values in itertools.product(*grid.values()):
        setting, curve = dict(zip(grid, values, strict=True)), [0.0]
        solver(y, limit, lambda guess: curve.append(psnr(guess, x)), **setting)  # noqa: B023
        if count := int(np.argmax(np.array(curve) >= _TARGET)):
            found = (count, -curve[count], setting)
            rival = best.get(setting.get("inner"), found)
            best[setting.get("inner")] = min(found, rival, key=lambda entry: entry[:2])
    runs = {str(i): partial(solver, y, n, None, **s) for i, (n, _, s) in enumerate(best.values())}
    times = race(runs, 5)
    winner = min(times, key=times.__getitem__)
    count, _, setting = list(best.values())[int(winner)]
    label = ", ".join(
        f"{name} {value}" + " (AT THE EDGE)" * (value in (grid[name][0], grid[name][-1]))
        for name, value in setting.items()
    )
    return label, count, runs[winner]


def main() -> None:
    x = images("classics")["couple"]
    A = ip.Blur(_KERNEL, x.shape[2:])
    y = noisy(A(x), _SIGMA)
    times = race(
        {
            "iterations": lambda: _as_in_the_paper(y, 50, None),
            "pairs": lambda: all(torch.fft.irfft2(torch.fft.rfft2(y)).ndim for _ in range(50)),
        },
        15,
    )
    row = (20 * times["iterations"], 20 * times["pairs"], times["iterations"] / times["pairs"])
    table("One BP-TV iteration", ("ms", "rfft2 + irfft2, ms", "ratio"), [row])

    weights = (0.035, 0.045, 0.055, 0.065)
    entrants: dict[str, tuple[_Solver, _Grid, int]] = {
        "invprob, LS with ADMM": (
            _our_admm,
            {"step": (150, 220, 330, 500), "beta": (0.3, 0.37, 0.45, 0.55), "inner": (2, 3, 5, 8)},
            5,
        ),
        "invprob, BP with FISTA, untuned": (_as_in_the_paper, {}, 15),
        "PyProximal PrimalDual": (_pyproximal, {"tau": (60, 90, 140), "weight": weights}, 11),
        "deepinv ADMM": (
            _deepinv,
            {"step": (300, 600, 1200), "weight": weights, "inner": (2, 3, 4, 5, 7)},
            14,
        ),
    }
    found = {name: _quickest(*entrant, y, x) for name, entrant in entrants.items()}
    times = race({name: run for name, (*_, run) in found.items()}, 15)
    ours = next(iter(times.values()))
    rows = ((n, *found[n][:2], 1e3 * taken, taken / ours) for n, taken in times.items())
    table(f"Time to {_TARGET} dB", ("solver", "best setting", "iterations", "ms", "ratio"), rows)
