"""Real photographs through the default calls. One that is left alone counts as a gain of zero.

python -m benchmarks.real [PATTERN ...] [--sheets FOLDER] [--cache FOLDER] [--each]
"""

import argparse
import fnmatch
import itertools
import json
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import ndimage

import invprob as ip
from benchmarks import captured
from benchmarks.alignment import local_psnr
from benchmarks.common import DATA, table
from invprob.io.picture import Array

SHEETS = Path("build/real")
_CROP, _PAIRS_ACROSS, _PAIRS_DOWN = 300, 2, 3


@dataclass(frozen=True)
class Case:
    """`name` is the set, a slash and the picture. `score` gives a result's PSNR."""

    name: str
    given: Callable[[], Array]
    restore: Callable[[Array], ip.Restoration] = ip.deblur
    score: Callable[[Array], float] | None = None


@dataclass(frozen=True)
class Result:
    before: float | None
    after: float | None
    is_left_alone: bool
    seconds: float
    notes: Sequence[str]


def _read(path: Path) -> Array:
    return ip.read(path).data


def _name(path: Path) -> str:
    return path.relative_to(DATA).with_suffix("").as_posix()


def _against(truth: Path, score: Callable[[Array, Array], float], x: Array) -> float:
    return score(x, _read(truth))


def _psnr(x: Array, truth: Array) -> float:
    return float(-10 * np.log10(np.mean((x.astype(float) - truth) ** 2) / 255**2))


def _captured_score(case: captured.Capture, x: Array) -> float:
    return captured.score(torch.from_numpy(x)[None, None], case.sharp)


def cases() -> Iterator[Case]:
    for path in sorted([*DATA.glob("handheld/*"), *DATA.glob("shaken/*")]):
        yield Case(_name(path), partial(_read, path))
    for path in sorted(DATA.glob("paired/*/*-*.webp")):
        truth = DATA / "paired" / "truth" / f"{path.stem.rpartition('-')[0]}.webp"
        yield Case(_name(path), partial(_read, path), score=partial(_against, truth, local_psnr))
    for scene in (1, 2):
        for number, case in enumerate(captured.captures(scene), 1):
            score = partial(_captured_score, case)
            yield Case(f"captured/{scene}-{number}", case.photograph[0, 0].numpy, score=score)
    for path in sorted(DATA.glob("noisy/*/*-noisy.*")):
        truth = path.with_name(path.name.replace("-noisy", "-clean"))
        yield Case(_name(path), partial(_read, path), ip.denoise, partial(_against, truth, _psnr))


def run(case: Case, cache: Path | None) -> tuple[Result, Array]:
    """The result and the restored picture, from `cache` if they are there."""
    stored = cache / f"{case.name}.npz" if cache else None
    if stored and stored.exists():
        with np.load(stored) as file:
            return Result(**json.loads(str(file["result"]))), file["x"]
    y, start = case.given(), time.process_time()
    done = case.restore(y)
    seconds = time.process_time() - start
    before, after = (case.score(x) if case.score else None for x in (y, done.x))
    result = Result(before, after, np.array_equal(done.x, y), seconds, done.notes)
    if stored:
        stored.parent.mkdir(parents=True, exist_ok=True)
        np.savez(stored, x=done.x, result=json.dumps(asdict(result)))
    return result, done.x


def before_and_after(name: str, y: Array, x: Array) -> Image.Image:
    """The crop in which the picture changed most, or else has most contrast, at full size."""
    white = 1 if y.dtype.kind == "f" else 255
    y, x = (np.atleast_3d(np.uint8(np.clip(a / white, 0, 1) * 255)) for a in (y, x))
    change = np.abs(x.astype(np.float32) - y) if (x != y).any() else np.abs(y - y.mean())
    sums = ndimage.uniform_filter(change.mean(2), _CROP, mode="constant")
    centre = np.unravel_index(sums.argmax(), sums.shape)
    top, left = (
        max(0, min(int(at) - _CROP // 2, side - _CROP))
        for at, side in zip(centre, sums.shape, strict=True)
    )
    pair = Image.new("RGB", (2 * _CROP, _CROP))
    for index, pixels in enumerate((y, x)):
        crop = pixels[top : top + _CROP, left : left + _CROP].squeeze()
        pair.paste(Image.fromarray(crop), (index * _CROP, 0))
    ImageDraw.Draw(pair).text((4, 2), name, "yellow", stroke_width=1, stroke_fill="black")
    return pair


def write_sheets(stem: Path, pairs: list[Image.Image]) -> None:
    stem.parent.mkdir(parents=True, exist_ok=True)
    count = _PAIRS_ACROSS * _PAIRS_DOWN
    for first in range(0, len(pairs), count):
        sheet = Image.new("RGB", (2 * _CROP * _PAIRS_ACROSS, _CROP * _PAIRS_DOWN))
        for index, pair in enumerate(pairs[first : first + count]):
            row, column = divmod(index, _PAIRS_ACROSS)
            sheet.paste(pair, (2 * _CROP * column, _CROP * row))
        sheet.save(f"{stem}-{first // count + 1}.png")


def summary(name: str, results: list[Result]) -> list[object]:
    scores = [(r.before, r.after) for r in results if r.before is not None and r.after is not None]
    figures: list[Any] = [""] * 5
    if scores:
        before, after = np.array(scores).T
        gains = after - before
        figures = [before.mean(), after.mean(), gains.mean(), max(0.0, -gains.min()), after.min()]
    left = sum(result.is_left_alone for result in results)
    return [name, *figures, f"{left} of {len(results)}", fmean(r.seconds for r in results)]


def rows(
    patterns: Sequence[str], sheets: Path, cache: Path | None, each: bool
) -> Iterator[list[object]]:
    chosen = (c for c in cases() if any(fnmatch.fnmatch(c.name, f"*{p}*") for p in patterns))
    for name, group in itertools.groupby(chosen, lambda case: case.name.rpartition("/")[0]):
        results, pairs = [], []
        for case in group:
            result, x = run(case, cache)
            results.append(result)
            pairs.append(before_and_after(case.name, case.given(), x))
            if each:
                yield summary(" ".join([case.name, *result.notes]), [result])
        write_sheets(sheets / name.replace("/", "-"), pairs)
        yield summary(name, results)


def main(
    patterns: Sequence[str] = (),
    sheets: Path = SHEETS,
    cache: Path | None = None,
    each: bool = False,
) -> None:
    header = ("set", "given", "restored", "gain", "worst loss", "lowest", "left alone", "CPU s")
    table("Real photographs, PSNR", header, rows(patterns or ["*"], sheets, cache, each))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="*", help="parts of names, such as paired/even or car2")
    parser.add_argument("--sheets", type=Path, default=SHEETS, help="the folder for the crops")
    parser.add_argument("--cache", type=Path, help="keep results here, and reuse those that are")
    parser.add_argument("--each", action="store_true", help="print a row for each picture too")
    main(**vars(parser.parse_args()))
