"""Running the kernel network for some steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from invprob.blind import shapes
from invprob.blind.network import trained_network
from invprob.blind.patches import Patches
from invprob.support.threads import allowed_threads, in_parallel

# Weights under this share of the typical one are the network's floor, and not part of the kernel.
_FLOOR = 0.04


@dataclass(frozen=True)
class Judged:
    """A kernel, and what the network says of the one that it was made from.

    `distance` and `unblurred` are the logarithms of 1.01 − cosine between the true kernel and that
    one, and between the true kernel and a point.
    """

    kernel: Tensor
    distance: float
    unblurred: float

    @property
    def benefit(self) -> float:
        return self.unblurred - self.distance


class Job(NamedTuple):
    """So many steps from `kernels`, which are one for each item of `patches`."""

    patches: Patches
    kernels: list[Tensor]
    steps: int


def improved(jobs: Sequence[Job]) -> list[Judged]:
    """The results of all the jobs in one list."""
    trained_network()
    return [each for done in in_parallel(_run, jobs, allowed_threads()) for each in done]


def _run(job: Job) -> list[Judged]:
    kernels = job.kernels
    for _ in range(job.steps):
        given = torch.stack([shapes.boxed(kernel, job.patches.radius) for kernel in kernels])
        step = trained_network()(job.patches, given)
        kernels = [shapes.pruned(kernel, _FLOOR, 0) for kernel in step.kernels]
    return [
        Judged(k, *each)
        for k, each in zip(
            kernels, step.judgement[:, :2].clamp(math.log(0.01), 0).tolist(), strict=True
        )
    ]
