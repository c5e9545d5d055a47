"""Removing noise from a picture that is otherwise as it should be."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from invprob.restoration import rules
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.tasks.inpainting import Inpainting
from invprob.sensor.estimate import mend_photograph, sharp_noise
from invprob.sensor.model import Counts, Noise
from invprob.support.windows import WHOLE, Window


class Denoising(Inpainting):
    """Inpainting with no gaps, in which even the faintest noise is removed."""

    rules, projection_eps, keeps_known = rules.DENOISE, None, False

    def identified(self, seen: Observation) -> Task:
        task = Denoising()
        task.rules = rules.DENOISE if seen.known is None else rules.INPAINT
        return task

    def with_noise(self, seen: Observation, level: float | None) -> Observation:
        """A level that the caller gives is that of white noise, with nothing else to mend."""
        if level is None:
            mend_photograph(seen.y, None)
        return super().with_noise(seen, level)

    def estimate_noise(self, seen: Observation, level: float | None) -> Noise:
        return sharp_noise(seen.y, seen.known) if level is None else Noise(level)

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        setup, noise = super().setup(seen, window), seen.sensor.noise
        if not noise.counts:
            return setup

        def stabilised(values: Tensor) -> Tensor:
            planes = map(Counts.stabilised, noise.counts, values.unbind(1))
            return noise.level * torch.stack(list(planes), 1)

        changed = dataclasses.replace(setup, x0=stabilised(setup.x0))
        return _Stabilised(**vars(changed.with_data(stabilised(setup.seen.y))))


@dataclass(frozen=True)
class _Stabilised(Setup):
    """Photon noise, made the same at every brightness."""

    def picture(self, x: Tensor) -> Tensor:
        noise = self.seen.sensor.noise
        planes = map(Counts.unstabilised, noise.counts, (x / noise.level).unbind(1))
        return torch.stack(list(planes), 1)
