"""Fit the verdict: python -m invprob.training.verdict PICTURES CACHE

PICTURES is a folder of sharp photographs. The simulated cases are kept in CACHE, so a run can be
interrupted, or extended with more of them. It rewrites invprob/blind/regressions.json.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, smooth_l1_loss

from invprob.blind import regression, verdicts
from invprob.blind.estimate import picture_features
from invprob.blind.regression import Regression
from invprob.blind.sharpness import sharpness_features
from invprob.restoration import caution
from invprob.training.verdict import cases, labels
from invprob.training.verdict.cases import Record
from invprob.training.verdict.fitting import fit, held_out, table

# As many cases as the packaged file was fitted on.
GLANCED, SEARCHED = 795, 134
# A few hundred cases support about a dozen features.
_JUDGED_BY = (
    "gain", "loss", "lead over turned", "match", "steadiness", "size", "fill", "pieces",
    "agreement", "gain in quarters", "its deviation", "final core", "final steadiness", "noise",
    "chance of sharp", "fine steepness 0.97", "clipped",
)  # fmt: skip
_SHARP = ("none", "subject")
# Errors far below a photograph's noise are not seen, and would make any change a large loss.
_UNSEEN = (1.5 / 255) ** 2


def fit_sharp(records: list[Record]) -> Regression:
    records = [record for record in records if record["sharpness"]]
    is_sharp = torch.tensor([record["blur"] in _SHARP for record in records])
    names = list(records[0]["sharpness"])
    features = table([record["sharpness"] for record in records], names)
    loss = binary_cross_entropy_with_logits
    model, logits = held_out(names, features, is_sharp.float(), loss, 1e-3, units=6)
    called = (logits.sigmoid() > verdicts.SHARP_AT_SIGHT).float()
    print(
        f"sharp at sight: of {len(records)} cases, {called[is_sharp].mean():.0%} of the sharp "
        f"ones and {called[~is_sharp].mean():.1%} of the blurred ones are called sharp"
    )
    return model


def fit_sharp_after_search(features: Tensor, is_sharp: Tensor) -> Regression:
    loss = binary_cross_entropy_with_logits
    model, logits = held_out(_JUDGED_BY, features, is_sharp.float(), loss, 0.01)
    called = logits.sigmoid() > verdicts.SHARP_AFTER_SEARCH
    print(
        f"sharp after search: {called[is_sharp].sum()} of {is_sharp.sum()} sharp cases and "
        f"{called[~is_sharp].sum()} of {(~is_sharp).sum()} blurred ones are called sharp"
    )
    return model


def fit_merit(records: list[Record]) -> Regression:
    """To pick, under a softmax, the finalist that is most like the true kernel."""
    records = [record for record in records if record["blur"] not in _SHARP]
    names, counts = list(records[0]["finalists"][0]), [len(r["finalists"]) for r in records]
    features = table([finalist for record in records for finalist in record["finalists"]], names)
    distances = [(1.02 - torch.tensor(record["similarities"])).log() for record in records]

    def grouped(values: list[Tensor] | tuple[Tensor, ...]) -> Tensor:
        return torch.nn.utils.rnn.pad_sequence(list(values), True, -1e4)

    wanted = grouped([-5 * distance for distance in distances]).softmax(1)

    def loss(outputs: Tensor) -> Tensor:
        return -(wanted * grouped(outputs[:, 0].split(counts)).log_softmax(1)).sum(1).mean()

    model = fit(names, features, loss, 0.01)
    alike = grouped([torch.tensor(record["similarities"]) for record in records])
    picked = alike.gather(1, grouped(model.of(features)[:, 0].split(counts)).argmax(1)[:, None])
    print(
        f"merit: mean similarity {picked.mean():.3f}; the search alone has {alike[:, 0].mean():.3f}"
        f" and the best finalist {alike.amax(1).mean():.3f}"
    )
    return model


def fit_caution(results: list[Record]) -> tuple[Regression, Tensor]:
    """To the mean gain in dB. Also returns each case's gain."""
    features, products = (
        torch.cat([r[name] for r in results]) for name in ("features", "products")
    )
    counts = torch.tensor([len(result["features"]) for result in results])
    before = torch.tensor([result["before"] for result in results]) + _UNSEEN
    owners = torch.arange(len(results)).repeat_interleave(counts)

    def gains(outputs: Tensor) -> Tensor:
        w = torch.nn.functional.pad(caution.shares(outputs), (1, 0), value=1)
        errors = (products * w[:, None] * w[..., None]).sum((1, 2))
        after = torch.zeros(len(results)).index_add(0, owners, errors) / counts
        return 10 * (before / (after + _UNSEEN)).log10()

    # Sharp pictures are mostly stopped before this, so a great loss counts little more than 3 dB.
    model = fit(
        caution.FEATURES,
        features,
        lambda out: -(gains(out) + 3).exp().log1p().mean(),
        2e-3,
        6,
        2,
        80,
    )
    with_it, without = gains(model.of(features)), gains(torch.full((len(features), 2), 9.0))
    print(f"caution: mean gain {with_it.mean():.2f} dB with it, {without.mean():.2f} without")
    return model, with_it


def fit_gain(features: Tensor, gains: Tensor) -> Regression:
    loss = partial(smooth_l1_loss, beta=0.5)
    model, predicted = held_out(_JUDGED_BY, features, gains.asinh(), loss, 0.05)
    is_restored = predicted.sinh() >= verdicts.LEAST_GAIN
    print(
        f"gain: of {len(gains)} cases, {is_restored.sum()} are restored and gain "
        f"{gains[is_restored].mean():.2f} dB; {(gains[is_restored] < -0.3).sum()} of them lose "
        f"over 0.3 dB; the others would gain {gains[~is_restored].mean():.2f} dB"
    )
    return model


def main(pictures: Path, cache: Path, glanced: int, searched: int) -> None:
    paths = sorted(p for p in pictures.rglob("*") if p.suffix in (".png", ".webp", ".jpg"))
    sharp = fit_sharp(list(cases.cached(cache / "glanced", glanced, partial(cases.glanced, paths))))
    records = list(cases.cached(cache / "searched", searched, partial(cases.searched, paths)))

    def measured(number: int) -> Record:
        sharpness = sharpness_features(cases.contest_of(records[number]["y"].float()))
        return {"sharpness": sharpness, "error": labels.kernel_error(records[number])}

    rows, errors, numbers = [], [], []
    for number, extra in enumerate(cases.cached(cache / "measured", searched, measured)):
        if extra["sharpness"]:
            chance = verdicts.logistic(sharp(extra["sharpness"]))
            rows.append(records[number]["features"] | picture_features(extra["sharpness"], chance))
            errors.append(min(max(extra["error"], 0.01), 1))
            numbers.append(number)
    features = table(rows, _JUDGED_BY)
    loss = partial(smooth_l1_loss, beta=0.5)
    error, predicted = held_out(_JUDGED_BY, features, torch.tensor(errors).log(), loss, 0.05)
    allowed = predicted.exp().clamp(verdicts.LEAST_ERROR, verdicts.MOST_ERROR).tolist()

    def restored(index: int) -> Record:
        return labels.restored(records[numbers[index]], allowed[index])

    shaken = [i for i, number in enumerate(numbers) if records[number]["blur"] == "shake"][::2]

    def partly_sharp(index: int) -> Record:
        record = labels.with_sharp_subject(records[numbers[shaken[index]]], index)
        return labels.restored(record, allowed[shaken[index]] / 2)

    results = list(cases.cached(cache / "restored", len(rows), restored))
    results += cases.cached(cache / "partly sharp", len(shaken), partly_sharp)
    local, gains = fit_caution(results)
    is_sharp = torch.tensor([records[number]["blur"] in _SHARP for number in numbers])
    write(
        {
            "sharp at sight": sharp,
            "merit": fit_merit(records),
            "sharp after search": fit_sharp_after_search(features, is_sharp),
            "error": error,
            "caution": local,
            "gain": fit_gain(features, gains[: len(rows)]),
        }
    )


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
    parser.add_argument(
        "--glanced", type=int, default=GLANCED, help="cases for the test of sharpness"
    )
    parser.add_argument(
        "--searched", type=int, default=SEARCHED, help="cases whose kernel is sought"
    )
    with torch.no_grad():
        main(**vars(parser.parse_args()))
