"""The best kernel of a picture, and the features by which the verdict judges it."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from invprob.blind import shapes
from invprob.blind.alternation import FINE, MIDDLE, refine
from invprob.blind.evidence import gains
from invprob.blind.finalists import Contest, Finalist
from invprob.blind.search import STEP, Candidate, Search, working_area

_QUARTER_AREA = 180**2
# A kernel's size is told as in a picture of this side, since photographs come in any.
_TYPICAL_SIDE = 400


@dataclass(frozen=True)
class Examination:
    """`kernel` is at full size, and grew from the best of `finalists`."""

    kernel: Tensor
    features: dict[str, float]
    finalists: list[Finalist]


def examine(
    contest: Contest, largest: int, merit: Callable[[dict[str, float]], float]
) -> Examination:
    """`merit` ranks the finalists by their features. No radius is above `largest`."""
    search = Search(contest.linear, contest.stored.levelled(), largest)
    searched, reduction = search.run()
    whole = shapes.zoomed(searched.kernel, reduction)
    finalists = contest.finalists(whole, searched.is_round, largest)
    winner = max(finalists, key=lambda finalist: merit(finalist.features))
    is_round = searched.is_round and winner is finalists[0]
    candidate = Candidate(winner.kernel, winner.photo, is_round=is_round)
    best, reduction = search.enlarged(candidate, winner.level)

    # Levelling helps to find a kernel but biases it a little, so it stays only for clipped lights.
    is_plain = best.photo is contest.levelled and contest.stored.clipped_share < 0.002
    reach = shapes.radius(best.kernel)
    view = (contest.stored if is_plain else best.photo).view(
        reduction, reach, working_area(reach, 480)
    )
    limit = min(reach + 2, max(1, round(largest / reduction)))
    kernel = refine(view, best.kernel, limit, FINE, is_round)
    features = winner.features | _in_quarters(winner)
    kernel, before = (
        shapes.zoomed(kernel, reduction),
        shapes.zoomed(winner.kernel, STEP**winner.level),
    )
    features |= {
        "size": math.log1p(shapes.spread(before) * _TYPICAL_SIDE / contest.stored.side),
        "final core": shapes.core(kernel),
        "final pieces": shapes.detached_share(kernel),
        "final steadiness": shapes.similarity(kernel, before),
        "is round": float(is_round),
        "noise": math.log(min(view.noise, 1) + 0.01),
    }
    return Examination(shapes.centred(kernel, largest), features, finalists)


def _in_quarters(finalist: Finalist) -> dict[str, float]:
    """How well the kernel does in each quarter, and how alike it stays when fitted to each."""
    kernel, reach = finalist.kernel, shapes.radius(finalist.kernel)
    views = finalist.photo.quarters(STEP**finalist.level, reach, _QUARTER_AREA)
    fits = [refine(view, kernel, reach + 2, MIDDLE) for view in views]
    # A quarter with little contrast, such as the sky, has little weight.
    weights = [
        math.hypot(*(float(view.pixels.diff(dim=dim).std()) for dim in (2, 3))) + 1e-6
        for view in views
    ]
    pairs = [
        (shapes.similarity(a, b), u * v)
        for (a, u), (b, v) in itertools.combinations(zip(fits, weights, strict=True), 2)
    ]
    local = [math.tanh(2 * gains(view, [kernel])[0]) for view in views]
    mean = sum(g * w for g, w in zip(local, weights, strict=True)) / sum(weights)
    variance = sum((g - mean) ** 2 * w for g, w in zip(local, weights, strict=True)) / sum(weights)
    return {
        "agreement": min(sum(a * w for a, w in pairs) / sum(w for _, w in pairs), 1),
        "gain in quarters": mean,
        "its deviation": math.sqrt(variance),
    }
