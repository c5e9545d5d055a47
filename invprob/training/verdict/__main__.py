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
from torch.nn.functional import binary_cross_entropy_with_logits, pad, smooth_l1_loss

from invprob.blind import regression, verdicts
from invprob.blind.regression import Regression
from invprob.restoration import caution
from invprob.training.simulations import Record, cached
from invprob.training.verdict import cases
from invprob.training.verdict.fitting import fit, held_out, table

# As many cases as the packaged file was fitted on.
GLANCED, SEARCHED = 2000, 246
_OF_PICTURE = ("chance of sharp", "fine steepness 0.97", "fine steepness 0.5", "clipped")
# Errors far below a photograph's noise are not seen, and would make any change a large loss.
_UNSEEN = (1.5 / 255) ** 2
# The weight of the cells' own PSNR beside the picture's.
_FOR_CELLS = 1.5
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


def fit_caution(results: list[Record]) -> tuple[Regression, Tensor]:
    """For the best PSNR. Also returns each case's gain."""
    # A case is about as large as the context.
    local = [result["features"][:, : len(caution.FEATURES)] for result in results]
    features = torch.cat([torch.cat([each, each.mean(0).expand_as(each)], 1) for each in local])
    products = torch.cat([result["products"] for result in results])
    counts = torch.tensor([len(result["features"]) for result in results])
    before = torch.tensor([result["before"] for result in results]) + _UNSEEN
    owners = torch.arange(len(results)).repeat_interleave(counts)

    def errors(outputs: Tensor) -> Tensor:
        w = pad(caution.shares(outputs), (1, 0), value=1)
        return (products * w[:, None] * w[..., None]).sum((1, 2))

    def gains(of_cells: Tensor) -> Tensor:
        after = torch.zeros(len(results)).index_add(0, owners, of_cells) / counts
        return 10 * (before / (after + _UNSEEN)).log10()

    def loss(outputs: Tensor) -> Tensor:
        # Ripples in a plain sky hardly change the picture's PSNR, so each cell's counts too.
        of_cells = errors(outputs)
        return _FOR_CELLS * 10 * (of_cells + _UNSEEN).log10().mean() - gains(of_cells).mean()

    model = fit(caution.INPUTS, features, loss, 1e-3, 16, 3, 200)
    careless = torch.tensor([9.0, 9, -9]).expand(len(features), -1)
    with_it, without = gains(errors(model.of(features))), gains(errors(careless))
    print(f"caution: mean gain {with_it.mean():.2f} dB with it, {without.mean():.2f} without")
    return model, with_it


def fit_gain(rows: list[Record], names: Sequence[str], gains: Tensor) -> tuple[Regression, Tensor]:
    """Also returns the gains as they are predicted by fits to the other cases."""
    loss = partial(smooth_l1_loss, beta=0.3)
    model, predicted = held_out(names, table(rows, names), gains.asinh(), loss, 0.04)
    return model, predicted.sinh()


def report(
    true: Tensor, by_kernel: Tensor, by_field: Tensor, promise: Tensor, lead: Tensor
) -> None:
    """`true` (2, N) are the gains of the kernel and of the field. The others are predictions."""
    is_promising = by_field.maximum(by_kernel) >= verdicts.LEAST_GAIN
    is_field = is_promising & (promise > verdicts.LEAST_PROMISE) & (lead > 0)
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
    models[name] = fit_sharp(name, rows, of_kernel, blurs, verdicts.MAYBE_SHARP, 2)

    blurred = [record for record in records if "field" in record]
    results = [r[kind] for kind in ("kernel", "field") for r in blurred]
    results += cached(cases.given, pictures, cache / "given", searched)
    models["caution"], gains = fit_caution(results)
    rows, gains = [record["features"] for record in blurred], gains[: 2 * len(blurred)].view(2, -1)
    sharp = [record["features"] for record in records if "field" not in record]
    with_sharp = pad(gains, (0, len(sharp)), value=_GAIN_IF_SHARP)
    models["kernel's gain"], by_kernel = fit_gain(rows + sharp, of_kernel, with_sharp[0])
    models["field's gain"], by_field = fit_gain(rows + sharp, of_kernel, with_sharp[1])
    models["field's promise"], promise = fit_gain(rows, of_kernel, gains[1] - gains[0])
    models["field's lead"], lead = fit_gain(rows, of_field, gains[1] - gains[0])
    report(gains, by_kernel[: len(rows)], by_field[: len(rows)], promise, lead)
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
