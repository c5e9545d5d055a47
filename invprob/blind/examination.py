"""The best single kernel of a picture, and the features by which the verdict judges a blur."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.blind import shapes
from invprob.blind.detail import detailed
from invprob.blind.field.search import OWN, SHARP, Finding, Survey, survey
from invprob.blind.search import best_candidate
from invprob.blind.views import Photograph

# A kernel's size is told as in a picture of this side, since photographs come in any.
_TYPICAL_SIDE = 400
# Leads in likelihood above this count by their logarithm.
_SMALL_LEAD = 0.02
_CORNERS = torch.tensor([[0.4, 0.6], [-0.4, 0.6], [0.4, -0.6], [-0.4, -0.6]])


@dataclass(frozen=True)
class Examination:
    kernel: Tensor
    features: dict[str, float]
    survey: Survey


def examine(photo: Photograph, cepstra: dict[float, Tensor], largest: int) -> Examination:
    """The kernel's radius is at most `largest`."""
    winner = best_candidate(photo, cepstra, largest)
    final, small = detailed(photo, cepstra, winner), winner.found.kernel
    kernel = shapes.centred(final.kernel, largest)
    cells = survey(photo, kernel)
    distances, unblurred, own = torch.tensor(
        [
            (s.distance, o.unblurred, o.distance)
            for s, o in zip(cells.single, cells.own, strict=True)
        ]
    ).T
    weights = (-own).softmax(0)
    single = shapes.zoomed(kernel, 1 / cells.cells.reduction)
    likeness = torch.tensor([shapes.similarity(single, each.kernel) for each in cells.own])
    features = {
        "distance": winner.found.distance,
        "unblurred": winner.found.unblurred,
        "match": final.match,
        "cartoon's gain": math.tanh(2 * final.gain),
        "lead over turned": math.tanh(5 * final.lead),
        "size": math.log1p(shapes.spread(kernel) * _TYPICAL_SIDE / photo.side),
        "core": shapes.core(small),
        "pieces": shapes.detached_share(small),
        "distance in cells": float(weights @ distances),
        "distance in worse cells": float(distances.quantile(0.75)),
        "cells' own distance": float(weights @ own),
        "unblurred in cells": float(unblurred.mean()),
        "unblurred in sharpest cells": float(unblurred.quantile(0.1)),
        "disagreement": float(weights @ (1.01 - likeness).log()),
    }
    return Examination(kernel, features, cells)


def field_features(found: Finding, single: Examination) -> dict[str, float]:
    camera = found.camera
    trails = camera.path.trails(_CORNERS)
    variation = float((trails - trails.mean(0)).norm() / (trails.norm() + 1))
    cells, kernel = single.survey.cells, single.kernel
    small = shapes.zoomed(kernel, 1 / cells.reduction)
    kernels = camera.path.kernels(cells.places, cells.reduction)
    return {
        "field's distance": float((-found.distances).softmax(0) @ found.distances),
        "path's likeness": max(shapes.similarity(small, each) for each in kernels),
        "field's distance in worse cells": float(found.distances.quantile(0.75)),
        "variation": math.log(variation + 0.03),
        "path's size": math.log1p(camera.path.reach / cells.reduction),
        "path over no blur": math.asinh(camera.over_no_blur / _SMALL_LEAD),
        "path over kernel": math.asinh(camera.over_kernel / _SMALL_LEAD),
        "path over no roll": math.asinh(camera.over_no_roll / _SMALL_LEAD),
        "share with its own blur": found.share(OWN),
        "share that is sharp": found.share(SHARP),
    }
