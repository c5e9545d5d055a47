"""Fit the verdict: python -m invprob.training.verdict PICTURES CACHE

PICTURES is a folder of sharp photographs. The simulated cases are kept in CACHE, so a run can be
interrupted, shared among processes or extended. It rewrites invprob/blind/regressions.json, and
prints what each fit achieves on cases that it has not seen, by five-fold cross-validation.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from invprob.blind import verdicts
from invprob.support.memory import recycle_large_blocks
from invprob.support.regression import Regression
from invprob.training.regression import held_out, table, write
from invprob.training.simulations import Record, cached
from invprob.training.verdict import cases

# As many cases as the packaged file was fitted on.
CASES = 2020
# Changing a sharp picture counts as this many dB.
_GAIN_IF_SHARP = -1.0
# The penalty on the weights, and the hidden units; by cross-validation.
_RIDGE, _UNITS = 14, 6
_STAGES = "at sight", "of kernel", "of field"


def fitted_models(records: list[Record]) -> dict[str, Regression]:
    models = {}

    def column(name: str) -> Tensor:
        """NaN where a case has no such label."""
        return torch.tensor([record.get(name, torch.nan) for record in records])

    def fit(name: str, stages: int, labels: Tensor, loss: Callable[..., Tensor]) -> Tensor:
        used = torch.tensor([_STAGES[stages - 1] in record for record in records]) & ~labels.isnan()
        chosen = (records[index] for index in used.nonzero()[:, 0])
        rows = [{k: v for stage in _STAGES[:stages] for k, v in r[stage].items()} for r in chosen]
        given = (
            list(rows[0]),
            table(rows, list(rows[0])),
            labels[used],
            loss,
            _RIDGE / len(rows),
            _UNITS,
        )
        models[name], predictions = held_out(*given)
        return torch.full_like(labels, torch.nan).masked_scatter(used, predictions)

    def fit_gain(name: str, stages: int, gains: Tensor) -> Tensor:
        found = fit(name, stages, gains.asinh(), partial(smooth_l1_loss, beta=0.6)).sinh()
        gains, choice = gains[~found.isnan()], found[~found.isnan()] > 0
        means = (f"{each.mean():.2f}" for each in (gains * choice, gains, gains.relu()))
        print(
            "{}, {} cases: {} dB, against {} always and {} at best".format(name, len(gains), *means)
        )
        return found

    is_sharp = torch.tensor([record["blur"] in cases.SHARP for record in records])
    is_left = torch.zeros_like(is_sharp)
    for stages, (stage, threshold) in enumerate(verdicts.SHARP.items(), 1):
        odds = fit(f"sharp {stage}", stages, is_sharp.float(), binary_cross_entropy_with_logits)
        is_left |= odds > threshold
        shares = (is_left[each].float().mean() for each in (is_sharp, ~is_sharp))
        print("{}, {:.1%} of sharp and {:.1%} of blurred cases are left".format(stage, *shares))
    leads = torch.stack(
        [0 * is_sharp, *(column(name) - column("kernel") for name in verdicts.RIVALS)]
    )
    guesses = [0 * leads[0], *map(fit_gain, verdicts.RIVALS, (2, 2), leads[1:])]
    chosen = torch.stack(guesses).nan_to_num().argmax(0, keepdim=True)
    by_kernel = column("kernel") + leads.nan_to_num().gather(0, chosen)[0]
    fit_gain("gentleness", 2, column(verdicts.RIVALS[0]) - column("bold"))
    gains = fit_gain("kernel's gain", 2, by_kernel.masked_fill(is_sharp & ~is_left, _GAIN_IF_SHARP))
    fit_gain("field's promise", 2, column("field") - by_kernel.relu())
    fit_gain("field's lead", 3, column("field") - by_kernel)
    fit_gain("field's gain", 3, column("field").masked_fill(is_sharp & ~is_left, _GAIN_IF_SHARP))
    is_restored = ~is_left & (gains >= verdicts.LEAST_GAIN)
    restored = by_kernel[is_restored & ~is_sharp]
    print(
        f"One kernel restores {is_restored[is_sharp].sum()} of {is_sharp.sum()} sharp cases, and "
        f"{len(restored)} of {(~is_sharp).sum()} blurred ones. "
        f"Those gain {restored.mean():.2f} dB; {(restored < -0.3).sum()} lose over 0.3 dB"
    )
    return models


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--cases", type=int, default=CASES)
    given = parser.parse_args()
    recycle_large_blocks()
    found = cached(cases.case, given.pictures, given.cache, given.cases)
    write(verdicts.FILE, fitted_models([record for record in found if record["at sight"]]))
