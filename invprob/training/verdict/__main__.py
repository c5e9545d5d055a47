"""Fit the verdict: python -m invprob.training.verdict PICTURES CACHE

PICTURES is a folder of sharp photographs. The simulated cases are kept in CACHE, so a run can be
interrupted, shared among processes or extended. It rewrites invprob/blind/regressions.json.
"""

import argparse
import json
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from invprob.blind import regression, verdicts
from invprob.blind.regression import Regression
from invprob.training.simulations import Record, cached
from invprob.training.verdict import cases
from invprob.training.verdict.fitting import held_out, table

# As many cases as the packaged file was fitted on.
GLANCED, SEARCHED = 2000, 496
_OF_PICTURE = ("chance of sharp", "fine steepness 0.97", "fine steepness 0.5", "clipped")
# Changing a sharp picture counts as this many dB.
_GAIN_IF_SHARP = -1.0


def fit_sharp(
    name: str, rows: list[Record], names: Sequence[str], blurs: list[str], least: float, units: int
) -> Regression:
    """`least` is the chance from which a picture is left alone."""
    is_sharp = torch.tensor([blur in cases.SHARP for blur in blurs])
    loss, ridge = binary_cross_entropy_with_logits, 1.5 / len(rows)
    model, logits = held_out(names, table(rows, names), is_sharp.float(), loss, ridge, units)
    called = (logits.sigmoid() > least).float()
    print(
        f"{name}: of {len(rows)} cases, {called[is_sharp].mean():.0%} of the sharp ones and "
        f"{called[~is_sharp].mean():.1%} of the blurred ones are left alone"
    )
    return model


def fit_gain(
    rows: list[Record], names: Sequence[str], true: list[float]
) -> tuple[Regression, Tensor]:
    """Also returns the gains as they are predicted by fits to the other cases."""
    gains = torch.tensor(true)
    loss = partial(smooth_l1_loss, beta=0.3)
    model, predicted = held_out(names, table(rows, names), gains.asinh(), loss, 0.04)
    return model, predicted.sinh()


def report(
    true: Tensor, by_kernel: Tensor, by_field: Tensor, promise: Tensor, lead: Tensor
) -> None:
    """`true` (2, N) are the gains of the kernel and of the field. The others are predictions."""
    is_promising = by_field.maximum(by_kernel) >= verdicts.LEAST_GAIN
    is_better = lead > torch.tensor(list(map(verdicts.least_lead, by_kernel.tolist())))
    is_field = is_promising & (promise > verdicts.LEAST_PROMISE) & is_better
    gains, is_restored = (
        true[1].where(is_field, true[0]),
        is_field | (by_kernel >= verdicts.LEAST_GAIN),
    )
    print(
        f"gain: of {len(gains)} blurred cases, {is_restored.sum()} are restored and gain "
        f"{gains[is_restored].mean():.2f} dB; {(gains[is_restored] < -0.3).sum()} lose over "
        f"0.3 dB; the others would gain {gains[~is_restored].mean():.2f}. The mean of all is "
        f"{(gains * is_restored).mean():.2f}, against {true[0].mean():.2f} with always one kernel, "
        f"{true[1].mean():.2f} with always a field and {true.amax(0).relu().mean():.2f} at best"
    )


def main(pictures: Path, cache: Path, glanced: int, searched: int) -> None:
    seen = [
        r for r in cached(cases.glanced, pictures, cache / "glanced", glanced) if r["sharpness"]
    ]
    records = cached(cases.searched, pictures, cache / "searched", searched)
    records = [record for record in records if record["sharpness"]]
    rows, blurs = ([record[key] for record in seen] for key in ("sharpness", "blur"))
    at_sight = fit_sharp("sharp at sight", rows, list(rows[0]), blurs, verdicts.SHARP_AT_SIGHT, 10)
    for record in records:
        chance = verdicts.logistic(at_sight(record["sharpness"]))
        record["features"] |= record["sharpness"] | {"chance of sharp": chance}
    rows, blurs = ([record[key] for record in records] for key in ("features", "blur"))
    of_kernel, of_field = (
        [name for name in row if name not in seen[0]["sharpness"] or name in _OF_PICTURE]
        for row in (min(rows, key=len), max(rows, key=len))
    )
    models = {"sharp at sight": at_sight}
    name = "sharp after search"
    models[name] = fit_sharp(name, rows, of_kernel, blurs, verdicts.MAYBE_SHARP, 4)

    # The cases with a field come first, so that their predictions do too.
    varied = [record for record in records if "field" in record]
    plain = [record for record in records if "kernel" in record and "field" not in record]
    sharp = [record for record in records if "kernel" not in record]
    for record in varied:
        record["lead"] = record["field"] - record["kernel"]
    predictions = []
    for name, chosen, names, label in (
        ("kernel's gain", varied + plain + sharp, of_kernel, "kernel"),
        ("field's gain", varied + sharp[: 2 * len(sharp) // 3], of_kernel, "field"),
        ("field's promise", varied, of_kernel, "lead"),
        ("field's lead", varied, of_field, "lead"),
    ):
        gains = [record.get(label, _GAIN_IF_SHARP) for record in chosen]
        models[name], predicted = fit_gain([each["features"] for each in chosen], names, gains)
        predictions.append(predicted[: len(varied)])
    report(torch.tensor([(each["kernel"], each["field"]) for each in varied]).T, *predictions)
    write(models)


def write(models: dict[str, Regression]) -> None:
    lines = [f'"version": {regression.VERSION}']
    for name, model in models.items():
        arrays = {key: value for key, value in vars(model).items() if key != "names"}
        plain = {key: value.double().round(decimals=5).tolist() for key, value in arrays.items()}
        fields = [f'  "{k}": {json.dumps(v)}' for k, v in {"names": model.names, **plain}.items()]
        lines.append(f'"{name}": {{\n' + ",\n".join(fields) + "\n}")
    target = Path(regression.__file__).with_name(regression.FILE)
    target.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pictures", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--glanced", type=int, default=GLANCED, help="cases for sharpness alone")
    parser.add_argument("--searched", type=int, default=SEARCHED, help="cases whose blur is sought")
    with torch.no_grad():
        main(**vars(parser.parse_args()))
