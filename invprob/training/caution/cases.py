"""Simulated photographs, restored under kernels that are wrong as real estimates are."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from invprob.blind import shapes, verdicts
from invprob.blind.alternation import FINE, MIDDLE, refine
from invprob.blind.patches import RADIUS
from invprob.blind.search import STEP, level_for
from invprob.blind.steps import Job, improved
from invprob.blind.views import Photograph
from invprob.restoration.batches import Settings, restore_batch
from invprob.restoration.caution import Change
from invprob.restoration.intake import take
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.tasks.deblurring import Deblurring, Photographed
from invprob.sensor.simulate import luma_of
from invprob.support.chance import log_uniform, uniform
from invprob.support.windows import WHOLE, Window
from invprob.training.alignment import aligned
from invprob.training.denoiser.blurs import misjudged
from invprob.training.kernels.starts import random_start, warped
from invprob.training.simulations import Record
from invprob.training.verdict.photographs import Simulated, choose, simulate

SIDE = 256
_SCENES = {"day": 0.5, "night": 0.38, "text": 0.12}
_BLURS = {"shake": 0.56, "turn": 0.2, "moving": 0.1, "defocus": 0.06, "subject": 0.08}
# The share of the shakes whose kernel is right or nearly so, where caution must cost little.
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
    task, light = _Recording(kernel, "valid", error), ("auto", "camera")[uniform(rng) < 0.6]
    restore_batch(task, take(y.clone()), Settings("learned", "bp", None, None, light), {})
    *planes, facts = (
        p.mean(1, True) if p.ndim == 4 else p for p in vars(task.changes[-1]).values()
    )
    planes.append(aligned(truth.mean(1, True), planes[1] + planes[2]))
    return {"planes": torch.cat(planes, 1)[0].half(), "facts": facts[0]}


def _estimated(case: Simulated, rng: torch.Generator) -> tuple[Tensor, float]:
    """The search's last steps alone, from a start that is mostly near the truth; and the error."""
    photo = Photograph(case.y, torch.ones(case.y.shape[2:], dtype=torch.bool))
    level = level_for(photo, case.kernel, 24)
    true = shapes.zoomed(case.kernel, STEP**-level)
    is_lost = uniform(rng) < 0.25 or case.blur == "subject"
    start = random_start(true, RADIUS, rng) if is_lost else warped(shapes.boxed(true, RADIUS), rng)
    [found] = improved([Job(photo.patches(STEP**level, 3), [start], 3)])
    kernel = found.kernel
    if case.blur == "subject" and uniform(rng) < 0.6:
        kernel = shapes.pruned(start, 0.04, 0)
    elif uniform(rng) < 0.6:
        kernel, level = shapes.zoomed(kernel, STEP**level), 0
        view = photo.view(1.0, 240, 2, case.is_linear != (uniform(rng) < 0.2))
        for schedule in (MIDDLE, FINE):
            kernel = refine(view, kernel, shapes.radius(kernel) + 2, schedule)
    kernel = shapes.centred(shapes.zoomed(kernel, STEP**level), SIDE // 4)
    return kernel, verdicts.probable_error(found.distance) * log_uniform(rng, 0.6, 1.1)


class _Recording(Deblurring):
    """Keeps the change that local caution would weigh."""

    def __init__(self, kernel: Tensor, boundary: str, kernel_error: float) -> None:
        super().__init__(kernel, boundary, kernel_error)
        self.changes: list[Change] = []

    def frame(self, seen: Observation) -> Window:
        return WHOLE

    def identified(self, seen: Observation) -> Task:
        return self

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        setup = super().setup(seen, window)
        assert isinstance(setup, Photographed)
        return dataclasses.replace(setup, weigh=self._keep)

    def _keep(self, change: Change) -> Tensor:
        self.changes.append(change)
        return change.taken
