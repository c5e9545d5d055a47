"""TV deblurring of couple (9×9 uniform, σ² = 2) against PyProximal and deepinv."""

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
# Runs for this many iterations, and shows each iterate to the callback if there is one.
_Solver: TypeAlias = Callable[[int, Callable[[Tensor], object] | None], object]


def _ours(
    solver: Any, eps: float | None, beta: float, step: float, y: Tensor, iterations: int, watch: Any
) -> object:
    """BP, or least squares without an `eps`. Building the operator is part of the time."""
    A = ip.Blur(_KERNEL, y.shape[2:])
    f = ip.LeastSquares(A, y) if eps is None else ip.BackProjection(A, y, eps)
    callback = None if watch is None else lambda k, x: watch(x)
    return solver(f, ip.TV(), beta / 255**2, y, iterations, callback=callback, step=step)


_AS_IN_THE_PAPER = partial(_ours, ip.fista, 0.02, 19.5, 1.0)


def _pyproximal(tau: float, weight: float, y: Tensor, iterations: int, watch: Any) -> object:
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


def _deepinv(name: str, step: float, inner: int, y: Tensor, iterations: int, watch: Any) -> object:
    physics = deepinv.physics.BlurFFT(tuple(y.shape[1:]), _KERNEL.float()[None, None])
    solver = deepinv.optim.optim_builder(
        name,
        prior=deepinv.optim.TVPrior(n_it_max=inner),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": step, "lambda": 0.05 / 255, "a": 3},
        max_iter=iterations,
        early_stop=False,
        custom_init=lambda y, _: {"est": (y, y if name != "ADMM" else torch.zeros_like(y))},
        custom_metrics=watch and {"watch": lambda _, __, x: [watch(x[None]), 0.0][1]},
    )
    with torch.no_grad():
        return solver(y, physics, compute_metrics=watch is not None)


def _quickest(candidates: dict[str, _Solver], x: Tensor, limit: int) -> tuple[str, Any, int]:
    """Of the settings that reach the target, the one that needs the least time."""
    reached, highest = {}, 0.0
    for label, solver in candidates.items():
        curve: list[float] = []
        solver(limit, lambda guess: curve.append(psnr(guess, x)))  # noqa: B023
        highest = max(highest, *curve)
        if max(curve) >= _TARGET:
            reached[label] = int(np.argmax(np.array(curve) >= _TARGET)) + 1
    if not reached:
        return f"reached only {highest:.2f} dB", None, limit
    runs = {label: partial(candidates[label], count, None) for label, count in reached.items()}
    times = race(runs, 1)
    best = min(times, key=times.__getitem__)
    return best, runs[best], reached[best]


def main() -> None:
    x = images("classics")["couple"]
    A = ip.Blur(_KERNEL, x.shape[2:])
    y = noisy(A(x), _SIGMA)
    times = race(
        {
            "iterations": lambda: _AS_IN_THE_PAPER(y, 50, None),
            "pairs": lambda: all(torch.fft.irfft2(torch.fft.rfft2(y)).ndim for _ in range(50)),
        },
        15,
    )
    row = (20 * times["iterations"], 20 * times["pairs"], times["iterations"] / times["pairs"])
    table("One BP-TV iteration", ("ms", "rfft2 + irfft2, ms", "ratio"), [row])

    primal_dual = [(tau, weight) for tau in (90, 140, 200) for weight in (0.045, 0.055)]
    entrants: dict[str, tuple[dict[str, _Solver], int]] = {
        "invprob": (
            {
                f"LS, ADMM, step {t}, β = {b}": partial(_ours, ip.admm, None, b, t, y)
                for t in (150.0, 220.0)
                for b in (0.5, 0.6)
            },
            10,
        ),
        "invprob, BP": ({"FISTA, the paper's β and ε": partial(_AS_IN_THE_PAPER, y)}, 15),
        "PyProximal PrimalDual, common": (
            {"τ = 60, weight 0.055": partial(_pyproximal, 60, 0.055, y)},
            25,
        ),
        "PyProximal PrimalDual, tuned": (
            {f"τ = {t}, weight {w}": partial(_pyproximal, t, w, y) for t, w in primal_dual},
            15,
        ),
        "deepinv ADMM": (
            {
                f"step {s}, {n} inner": partial(_deepinv, "ADMM", s, n, y)
                for s in (60, 150)
                for n in (20, 60)
            },
            10,
        ),
        "deepinv FISTA": ({"step 1, 20 inner": partial(_deepinv, "FISTA", 1.0, 20, y)}, 100),
    }
    found = {name: _quickest(settings, x, limit) for name, (settings, limit) in entrants.items()}
    times = race({name: run for name, (_, run, _) in found.items() if run}, 5)
    rows = (
        (
            name,
            label,
            count,
            1e3 * times.get(name, np.nan),
            times.get(name, np.nan) / times["invprob"],
        )
        for name, (label, _, count) in found.items()
    )
    table(f"Time to {_TARGET} dB", ("solver", "best setting", "iterations", "ms", "ratio"), rows)
