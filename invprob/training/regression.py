"""Fitting a `Regression` to any loss, with a ridge penalty."""

import dataclasses
import json
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from invprob.support.regression import VERSION, Regression

Loss = Callable[[Tensor], Tensor]


def table(rows: Sequence[Mapping[str, float]], names: Sequence[str]) -> Tensor:
    return torch.tensor([[row[name] for name in names] for row in rows])


@torch.enable_grad()
def fit(
    names: Sequence[str],
    features: Tensor,
    loss: Loss,
    ridge: float,
    units: int = 0,
    outputs: int = 1,
    steps: int = 150,
) -> Regression:
    """`loss` takes the outputs (N, outputs) for `features` (N, names). `units` are hidden ones."""
    rng, count = torch.Generator().manual_seed(0), len(names) + 1
    hidden = (0.3 * torch.randn(count, units, generator=rng)).requires_grad_()
    weights = (0.01 * torch.randn(count + units, outputs, generator=rng)).requires_grad_()
    deviation = features.std(0).clamp_min(1e-6)
    model = Regression(tuple(names), features.mean(0), deviation, hidden, weights)
    optimiser = torch.optim.LBFGS([hidden, weights], max_iter=steps, line_search_fn="strong_wolfe")

    def cost() -> Tensor:
        optimiser.zero_grad()
        # The constant term is free.
        size = hidden.square().sum() + weights.square().sum() - weights[count - 1].square().sum()
        total = loss(model.of(features)) + ridge * size
        total.backward()
        return total

    optimiser.step(cost)
    return dataclasses.replace(model, hidden=hidden.detach(), weights=weights.detach())


def held_out(
    names: Sequence[str],
    features: Tensor,
    labels: Tensor,
    loss: Callable[[Tensor, Tensor], Tensor],
    ridge: float,
    units: int = 0,
) -> tuple[Regression, Tensor]:
    """The fit to all cases, and each case's prediction by a fit to the other four fifths."""

    def fitted_to(chosen: Tensor) -> Regression:
        return fit(
            names, features[chosen], lambda out: loss(out[:, 0], labels[chosen]), ridge, units
        )

    folds, predictions = torch.arange(len(labels)) % 5, torch.empty_like(labels)
    for fold in range(5):
        predictions[folds == fold] = fitted_to(folds != fold).of(features[folds == fold])[:, 0]
    return fitted_to(folds >= 0), predictions


def write(file: str, models: dict[str, Regression]) -> None:
    """Replace this `file` of the package."""
    lines = [f'"version": {VERSION}']
    for name, model in models.items():
        arrays = {key: value for key, value in vars(model).items() if key != "names"}
        plain = {key: value.double().round(decimals=5).tolist() for key, value in arrays.items()}
        fields = [f'  "{k}": {json.dumps(v)}' for k, v in {"names": model.names, **plain}.items()]
        lines.append(f'"{name}": {{\n' + ",\n".join(fields) + "\n}")
    target = Path(__file__).parents[1] / file
    target.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
