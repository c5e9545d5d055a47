"""Simulated photographs, restored under kernels that are wrong as real estimates are."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from invprob.blind import cartoon, shapes, verdicts
from invprob.blind.network import improved
from invprob.blind.patches import RADIUS
from invprob.blind.photograph import STEP, Photograph
from invprob.blind.search import level_for
from invprob.restoration.confidence import Change
from invprob.restoration.model import Degradation, Model, Observation
from invprob.restoration.options import PRIORS, Options
from invprob.restoration.pipeline import run
from invprob.restoration.tasks.deblurring import Search, deblurring, photograph_problem, remove_bars
from invprob.sensor.simulate import luma_of
from invprob.support.chance import log_uniform, uniform
from invprob.training.alignment import aligned
from invprob.training.denoiser.blurs import misjudged
from invprob.training.kernels.starts import random_start, warped
from invprob.training.simulations import Record
from invprob.training.verdict.photographs import Simulated, choose, simulate

SIDE = 256
_SCENES = {"day": 0.46, "night": 0.35, "text": 0.12, "texture": 0.07}
_BLURS = {"shake": 0.56, "turn": 0.18, "moving": 0.08, "defocus": 0.06, "subject": 0.12}
# The share of the shakes whose kernel is right or nearly so, where blending must cost little.
_GIVEN = 0.25
# The share of the others that no camera has processed.
_CLEAN = 0.3


def case(pictures: Sequence[Path], number: int) -> Record:
    """The grey `planes` of a `Change` and then the truth, and its `facts`."""
    rng = torch.Generator().manual_seed(3_000_000 + number)
    extent, scene, blur = log_uniform(rng, 6, 64), choose(_SCENES, rng), choose(_BLURS, rng)
    is_given = blur == "shake" and uniform(rng) < _GIVEN
    is_clean, side = uniform(rng) < (0.6 if is_given else _CLEAN), SIDE + round(2 * extent) + 30
    photo = simulate(pictures, side, scene, blur, extent, rng, is_clean)
    if is_given:
        kernel = photo.kernel if number % 2 else misjudged(photo.kernel.double(), rng).clamp_min(0)
        error = log_uniform(rng, 0.05, 0.35)
    else:
        kernel, error = _estimated(photo, rng)
    # Colour takes longer, and matters only where channels are clipped.
    y = luma_of(photo.y) if scene != "night" and photo.y.shape[1] == 3 else photo.y
    truth = luma_of(photo.truth) if y.shape != photo.truth.shape else photo.truth
    changes: list[Change] = []

    def keep(change: Change) -> Tensor:
        changes.append(change)
        return change.observed

    task = dataclasses.replace(
        deblurring(Search()), problem=partial(photograph_problem, blend=keep)
    )
    # With no bars removed, every case ends in one change of its own size.
    task = dataclasses.replace(task, steps=[step for step in task.steps if step is not remove_bars])
    found = Degradation(error=error, is_estimated=True).with_blur(kernel)
    options = Options(PRIORS["learned"](), light=("auto", "camera")[uniform(rng) < 0.6])
    run(task, [Observation(y.clone(), None, Model(found), options)])
    *planes, facts = (p.mean(1, True) if p.ndim == 4 else p for p in vars(changes[-1]).values())
    planes.append(aligned(truth.mean(1, True), planes[1] + planes[2]))
    return {"planes": torch.cat(planes, 1)[0].half(), "facts": facts[0]}


def _estimated(case: Simulated, rng: torch.Generator) -> tuple[Tensor, float]:
    """The search's last steps alone, from a start that is mostly near the truth; and the error."""
    photo = Photograph(case.y)
    level = level_for(photo, case.kernel, 24)
    true = shapes.zoomed(case.kernel, STEP**-level)
    is_lost = uniform(rng) < 0.25 or case.blur == "subject"
    start = random_start(true, RADIUS, rng) if is_lost else warped(shapes.boxed(true, RADIUS), rng)
    [(kernel, (distance, *_))] = improved(
        photo.patches(STEP**level, 8 * RADIUS, 3)[None], [start], 3
    )
    if case.blur == "subject" and uniform(rng) < 0.6:
        kernel = shapes.thresholded(start, 0.04)
    kernel = shapes.pruned(shapes.zoomed(kernel, STEP**level), 0, SIDE // 4)
    if case.blur != "subject" and uniform(rng) < 0.6:
        is_linear = case.is_linear != (uniform(rng) < 0.2)
        kernel = cartoon.refined(photo.patches(1, 240, 2), is_linear, kernel)
    error = math.exp(distance / 2) * log_uniform(rng, 0.4, 1.2)
    return shapes.widened(kernel) if kernel.numel() == 1 else kernel, min(
        max(error, verdicts.BOLD_ERROR), verdicts.GENTLE_ERROR
    )
