"""Computing one cell."""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from invprob import theory
from invprob.advice import paper_eps
from invprob.experiments.baselines import baseline
from invprob.experiments.builders import build_metrics, build_operator, build_prior
from invprob.experiments.cells import Cell, Stored, digest
from invprob.experiments.config import AUTOMATIC, Method
from invprob.fidelity import BackProjection, Fidelity, LeastSquares
from invprob.operators.base import LinearOperator
from invprob.restoration.api import restore
from invprob.restoration.options import PRIORS
from invprob.restoration.tasks.operators import rough_solution
from invprob.solvers.admm import admm
from invprob.solvers.idbp import idbp
from invprob.solvers.proximal import fista, ista
from invprob.solvers.sampling import sample
from invprob.support.metrics import psnr
from invprob.support.tensors import dot

_SOLVERS: dict[str, Callable[..., Any]] = {"fista": fista, "ista": ista, "admm": admm}
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class _Observed:
    """The images of a cell, with the noise level and default ε of each."""

    A: LinearOperator
    x: Tensor
    y: Tensor
    sigma: Tensor
    eps: list[float]


class CellSolver:
    """Keeps the last operator, with its factorisations, for the next cell."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._operators: dict[object, LinearOperator] = {}

    def __call__(self, cell: Cell) -> Stored:
        stored, problem = Stored(), cell.problem
        observed = self._observe(cell)
        if cell.method:
            _sweep(cell, cell.method, observed, stored)
            return stored
        if problem.spectrum:
            stored.arrays["spectrum"] = observed.A.singular_values().square().numpy()
        for image, (x, y) in enumerate(zip(observed.x.split(1), observed.y.split(1), strict=True)):
            if image in cell.pictured:
                stored.arrays[f"truth {image}"] = _picture(x)
            for name in problem.baselines:
                guess = baseline(
                    name, observed.A, y, problem.scale, problem.signed, observed.eps[image]
                )
                _record(cell, stored, guess, x, {"image": image, "method": name})
        return stored

    def _observe(self, cell: Cell) -> _Observed:
        problem, images = cell.problem, [cell.loaded.images[name] for name in cell.names]
        x = torch.cat(images).double()
        defining = problem.model_dump_json(
            exclude={"name", "noise", "snr", "baselines", "subspace"}
        )
        if (key := (defining, x.shape[2:], cell.loaded.folder)) not in self._operators:
            self._operators.clear()
            self._operators[key] = build_operator(problem, x.shape[2:], cell.loaded.folder)
        A = self._operators[key]
        if problem.subspace:
            x = _outside_subspace(A, x, *problem.subspace)
        # Linear estimators are compared with theory to many digits.
        is_exact = cell.method is None or cell.method.solver in ("closed-form", "cg")
        in_double = is_exact and problem.type != "custom" and self._device.type != "mps"
        x = x.to(self._device, torch.float64 if in_double else torch.float32)
        A = A.to(self._device) if problem.type == "custom" else A
        with torch.no_grad():
            clean = A(x)
        sigma = torch.full_like(dot(clean, clean), problem.noise / cell.loaded.study.range)
        if problem.snr is not None:
            count = clean[0].numel() * (1 + clean.is_complex())
            sigma = (dot(clean, clean) / count / 10 ** (problem.snr / 10)).sqrt()
        # An image's noise does not depend on the other images of the study.
        rngs = (np.random.default_rng([cell.seed, int(digest(image)[:8], 16)]) for image in images)
        parts = torch.view_as_real(clean) if clean.is_complex() else clean
        noise = torch.from_numpy(np.stack([rng.standard_normal(parts.shape[1:]) for rng in rngs]))
        noise = torch.view_as_complex(noise) if clean.is_complex() else noise
        needs_loading = problem.type in ("deblur", "custom")
        eps = [max(paper_eps(s), 1e-6) * needs_loading for s in sigma.flatten().tolist()]
        return _Observed(A, x, clean + sigma * noise.to(clean), sigma.flatten(), eps)


def _outside_subspace(A: LinearOperator, x: Tensor, first: int, last: int) -> Tensor:
    """Remove from x the right singular vectors `first` to `last`, counted from 1."""
    basis = A.singular_basis()
    chosen = basis.values.argsort(descending=True)[first - 1 : last]
    with torch.enable_grad():
        energy = basis.coordinates(x.requires_grad_())[..., chosen].square().sum() / 2
    return (x - torch.autograd.grad(energy, x)[0]).detach()


def _sweep(cell: Cell, method: Method, observed: _Observed, stored: Stored) -> None:
    A, is_bp = observed.A, cell.fidelity == "bp"
    prior = build_prior(method, A.in_shape, cell.loaded.folder)
    prior = prior.to(observed.x.device) if hasattr(prior, "to") else prior
    betas: Any = method.betas(cell.fidelity) or [None]
    defaults: list[Any] = [None if method.solver in AUTOMATIC else eps for eps in observed.eps]
    grid: list[dict[str, Any]] = [
        {"image": image, "beta": beta, "eps": eps if is_bp else None}
        for image, default in enumerate(defaults)
        for beta, eps in itertools.product(betas, (is_bp and method.eps) or [default])
    ]
    # Both terms of a quadratic cost scale alike, so its β has no unit.
    unit = 1 if method.prior == "tikhonov" else cell.loaded.study.range**2
    size = max(1, _VALUES_AT_ONCE // observed.x[0].numel())
    for rows in (grid[first : first + size] for first in range(0, len(grid), size)):
        items, betas, loadings = (
            [row[key] or 0 for row in rows] for key in ("image", "beta", "eps")
        )
        x, y, beta = observed.x[items], observed.y[items], [value / unit for value in betas]
        eps = loadings if len(set(loadings)) > 1 else loadings[0]
        fidelity = BackProjection(A, y, eps) if is_bp else LeastSquares(A, y)
        start = time.perf_counter()
        if method.solver == "restore":
            asked: Any = {"beta": beta if any(beta) else None, "eps": eps or None}
            own = method.prior if method.prior in PRIORS and not method.options else prior
            found, curves = restore(y, A, None, own, cell.fidelity, **asked).x, None
        else:
            found, curves = _solve(cell, method, fidelity, prior, beta, x, observed.sigma[items])
        seconds = (time.perf_counter() - start) / len(rows)
        if method.theory:
            noise = observed.sigma[items].cpu()
            expected = theory.predict(A, x, beta, noise, cell.fidelity, eps=eps, gamma=prior).psnr
        for index, row in enumerate(rows):
            extra = {
                "seconds": seconds,
                "predicted": float(expected[index]) if method.theory else None,
            }
            if curves is not None:
                stored.arrays[f"curve {len(stored.rows)}"] = curves[index].cpu().numpy()
            _record(cell, stored, found[index : index + 1], x[index : index + 1], row | extra)


def _solve(
    cell: Cell,
    method: Method,
    fidelity: Fidelity,
    prior: Any,
    beta: list[float],
    truth: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Tensor | None]:
    """The recoveries, and their PSNR at each iteration if the solver has any."""
    if method.solver == "latent":
        return prior(fidelity).x, None
    if method.solver == "sample":
        return sample(fidelity.A, fidelity.y, prior, noise, iterations=method.iterations).x, None
    if method.solver in ("closed-form", "cg"):
        return theory.estimate(fidelity, prior, beta, method.solver, method.iterations), None
    problem, A, y = cell.problem, fidelity.A, fidelity.y
    if problem.type == "cs":
        x0 = torch.zeros_like(truth)
    elif problem.kernel and problem.boundary != "valid":
        x0 = baseline(
            "observed" if problem.scale == 1 else "bicubic", A, y, problem.scale, False, 0
        )
    elif y.is_complex() or y.shape[1] != truth.shape[1] or y.ndim != 4:
        x0 = A.pinv(y, 0.01 * A.norm() ** 2)
    else:
        x0 = rough_solution(A, y, A.norm() * getattr(A, "scale", 1))
    curve: list[Tensor] = []

    def watch(_: int, x: Tensor) -> None:
        curve.append(psnr(_real(x), truth, clip=cell.loaded.study.clip))

    if method.solver == "idbp":
        sigma = [value**0.5 for value in beta] if any(beta) else None
        eps = fidelity.eps if method.eps and isinstance(fidelity, BackProjection) else None
        run: Any = {"x0": x0, "iterations": method.iterations, "callback": watch}
        result = idbp(A, y, prior, noise, sigma=sigma, eps=eps, **run)
    else:
        result = _SOLVERS[method.solver](
            fidelity, prior, beta, x0, method.iterations, callback=watch
        )
    return result.x, torch.stack(curve, 1)


def _real(x: Tensor) -> Tensor:
    """The truth is real, so a complex result is judged by its magnitude."""
    return x.abs() if x.is_complex() else x


def _record(cell: Cell, stored: Stored, found: Tensor, truth: Tensor, row: dict[str, Any]) -> None:
    found, study = _real(found), cell.loaded.study
    if row["image"] in cell.pictured:
        stored.arrays[f"picture {len(stored.rows)}"] = _picture(found)
    metrics = build_metrics(study, cell.loaded.folder).items()
    scores = {name: float(metric(found, truth)) for name, metric in metrics}
    stored.rows.append(row | {"psnr": float(psnr(found, truth, clip=study.clip)), "scores": scores})


def _picture(x: Tensor) -> Any:
    return (255 * x[0, :3].clamp(0, 1)).round().byte().permute(1, 2, 0).cpu().numpy()
