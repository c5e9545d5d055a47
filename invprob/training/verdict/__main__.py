"""Fit the verdict: python -m invprob.training.verdict PICTURES CACHE

PICTURES is a folder of sharp photographs. The simulated cases are kept in CACHE, so a run can be
interrupted, shared among processes or extended. It rewrites invprob/blind/regressions.json.
"""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from invprob.blind import verdicts
from invprob.support.regression import Regression
from invprob.training.regression import held_out, table, write
from invprob.training.simulations import Record, cached
from invprob.training.verdict import cases

# As many cases as the packaged file was fitted on.
GLANCED, SEARCHED = 2000, 302
_OF_PICTURE = ("chance of sharp", "fine steepness 0.97", "fine steepness 0.5", "clipped")
# Changing a sharp picture counts as this many dB.
_GAIN_IF_SHARP = -1.0
_NOTHING, _KERNEL, _FIELD = range(3)


def fit_sharp(
    rows: list[Record], names: Sequence[str], blurs: list[str], units: int
) -> tuple[Regression, Tensor]:
    """Also returns the chances as they are predicted by fits to the other cases."""
    is_sharp = torch.tensor([float(blur in cases.SHARP) for blur in blurs])
    loss, ridge = binary_cross_entropy_with_logits, 1.5 / len(rows)
    model, logits = held_out(names, table(rows, names), is_sharp, loss, ridge, units)
    return model, logits.sigmoid()


def fit_gain(rows: list[Record], names: Sequence[str], true: Tensor) -> tuple[Regression, Tensor]:
    """Also returns the gains as they are predicted by fits to the other cases."""
    loss = partial(smooth_l1_loss, beta=0.3)
    model, predicted = held_out(names, table(rows, names), true.asinh(), loss, 0.04)
    return model, predicted.sinh()


def report_sharp(stage: str, is_left: Tensor, blurs: list[str]) -> None:
    is_sharp, left = torch.tensor([blur in cases.SHARP for blur in blurs]), is_left.float()
    print(
        f"{stage}: of {len(blurs)} cases, {left[is_sharp].mean():.0%} of the sharp ones and "
        f"{left[~is_sharp].mean():.1%} of the blurred ones are left alone"
    )


def report_gain(true: Tensor, choices: Tensor) -> None:
    """`true` (N, 3) are the gains of each choice, for blurred cases."""
    gains = true.gather(1, choices[:, None])[:, 0]
    restored = gains[choices != _NOTHING]
    print(
        f"gain: of {len(gains)} blurred cases, {len(restored)} are restored and gain "
        f"{restored.mean():.2f} dB; {(restored < -0.3).sum()} lose over 0.3 dB. The mean of all is "
        f"{gains.mean():.2f}, against {true[:, _KERNEL].mean():.2f} with always one kernel, "
        f"{true[:, _FIELD].mean():.2f} with always a field and {true.amax(1).mean():.2f} at best"
    )


def choice(sharp: float, by_kernel: float, promise: float, by_field: float, lead: float) -> int:
    """What `find_kernel` does with these predictions."""
    forecast = verdicts.Forecast(sharp, by_kernel, promise)
    if forecast.is_sharp:
        return _NOTHING
    if forecast.calls_for_field and forecast.prefers_field(by_field, lead):
        return _FIELD
    return _KERNEL if forecast.kernel_serves else _NOTHING


def fit_at_sight(records: list[Record]) -> Regression:
    rows, blurs = ([r[key] for r in records if r["sharpness"]] for key in ("sharpness", "blur"))
    model, chances = fit_sharp(rows, list(rows[0]), blurs, 10)
    report_sharp("at sight", chances > verdicts.SHARP_AT_SIGHT, blurs)
    return model


def fit_after_search(records: list[Record], at_sight: Regression) -> dict[str, Regression]:
    rows, blurs = [], [record["blur"] for record in records]
    for record in records:
        chance = {"chance of sharp": verdicts.logistic(at_sight(record["sharpness"]))}
        rows.append(record["sharpness"] | chance | record["of kernel"] | record["of field"])
    of_kernel = [*records[0]["of kernel"], *_OF_PICTURE]
    of_field = [*of_kernel, *records[0]["of field"]]
    true = torch.tensor(
        [(0, r.get("kernel", _GAIN_IF_SHARP), r.get("field", _GAIN_IF_SHARP)) for r in records]
    )
    leads = true[:, _FIELD] - true[:, _KERNEL]
    fits = {
        "sharp after search": fit_sharp(rows, of_kernel, blurs, 4),
        "kernel's gain": fit_gain(rows, of_kernel, true[:, _KERNEL]),
        "field's promise": fit_gain(rows, of_kernel, leads),
        "field's gain": fit_gain(rows, of_field, true[:, _FIELD]),
        "field's lead": fit_gain(rows, of_field, leads),
    }
    predictions = torch.stack([predicted for _, predicted in fits.values()], 1)
    choices = torch.tensor([choice(*each) for each in predictions.tolist()])
    report_sharp("after the search", choices == _NOTHING, blurs)
    is_blurred = torch.tensor([blur not in cases.SHARP for blur in blurs])
    report_gain(true[is_blurred], choices[is_blurred])
    return {name: model for name, (model, _) in fits.items()}


def main(pictures: Path, cache: Path, glanced: int, searched: int) -> None:
    at_sight = fit_at_sight(cached(cases.glanced, pictures, cache / "glanced", glanced))
    records = cached(cases.searched, pictures, cache / "searched", searched)
    records = [record for record in records if "of kernel" in record]
    write(verdicts.FILE, {"sharp at sight": at_sight} | fit_after_search(records, at_sight))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--glanced", type=int, default=GLANCED, help="cases for sharpness alone")
    parser.add_argument("--searched", type=int, default=SEARCHED, help="cases whose blur is sought")
    with torch.no_grad():
        main(**vars(parser.parse_args()))
