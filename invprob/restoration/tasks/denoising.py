"""Removing noise from a picture that is otherwise as it should be."""

import dataclasses

from invprob.restoration import rules
from invprob.restoration.noise.flat import visible_noise
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Task
from invprob.restoration.tasks.inpainting import Inpainting

# Four turns gain under 0.1 dB for four times the work, which only a small picture can afford.
_SMALL = 2**20


class Denoising(Inpainting):
    """Inpainting with no gaps, in which even the faintest noise is removed."""

    rules, projection_eps = rules.DENOISE, None

    def identified(self, seen: Observation) -> Task:
        task = Denoising()
        if seen.known is not None:
            task.rules = rules.INPAINT
        elif seen.y.shape[2:].numel() <= _SMALL:
            task.rules = dataclasses.replace(rules.DENOISE, plain_turns=4)
        return task

    def _noise_level(self, seen: Observation) -> float:
        return visible_noise(seen.y, seen.known)
