"""Searches for a kernel that are under way. The network learns from its own earlier steps."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.blind import shapes
from invprob.blind.network import KernelNetwork
from invprob.blind.patches import Patches
from invprob.support.chance import below, uniform
from invprob.training.kernels import losses
from invprob.training.kernels.cases import SIDE
from invprob.training.kernels.starts import random_start
from invprob.training.simulations import Record

_UNDER_WAY, _BATCH = 200, 8
# After each step an attempt is replaced with the first chance, or once it is good, the second.
_CHANCE, _CHANCE_IF_GOOD, _GOOD = 0.15, 0.5, 0.95


@dataclass
class _Attempt:
    layers: Tensor
    kernel: Tensor
    true: Tensor
    truth: Tensor
    is_linear: Tensor


class Attempts:
    """On patches of one `side`, with kernels of one `radius`."""

    def __init__(self, cases: list[Record], side: int, radius: int, rng: torch.Generator) -> None:
        self._cases, self._side, self._radius, self._rng = cases, side, radius, rng
        self._attempts = [self._new() for _ in range(_UNDER_WAY)]

    def loss(self, network: KernelNetwork, bfloat16: bool) -> Tensor:
        """That of one step on a batch of attempts, which then go on from its result."""
        chosen = torch.randperm(_UNDER_WAY, generator=self._rng)[:_BATCH].tolist()
        columns = zip(*(vars(self._attempts[i]).values() for i in chosen), strict=True)
        layers, kernels, *labels = (torch.stack(column) for column in columns)
        patches = Patches(layers[:, None], self._radius)
        step = network(patches, kernels, bfloat16)
        loss, cosines = losses.loss(step, patches, kernels, *labels)
        for index, kernel, cosine in zip(chosen, step.kernels.detach(), cosines, strict=True):
            chance = _CHANCE_IF_GOOD if cosine > _GOOD else _CHANCE
            if cosine.isnan() or uniform(self._rng) < chance:
                self._attempts[index] = self._new()
            else:
                self._attempts[index].kernel = shapes.boxed(kernel, self._radius)
        return loss

    def _new(self) -> _Attempt:
        rng, side = self._rng, self._side
        case = self._cases[below(rng, len(self._cases))]
        layers, true = case["layers"].float(), case["kernel"]
        for axis in (-2, -1):
            if uniform(rng) < 0.5:
                layers, true = layers.flip(axis), true.flip(axis)
        if uniform(rng) < 0.5:
            layers, true = layers.mT, true.T
        reach = losses.GRID // 2 - 1
        rows, columns = (reach - length // 2 for length in true.shape)
        true = pad(true, (columns, columns, rows, rows)) + 1e-20
        top, left = (below(rng, SIDE - side + 1) for _ in range(2))
        truth = pad(layers[4:], (losses.MARGIN,) * 4, "replicate")
        truth = truth[:, top:, left:][:, : side + 2 * losses.MARGIN, : side + 2 * losses.MARGIN]
        patch = layers[:4, top : top + side, left : left + side]
        start = random_start(true, self._radius, rng)
        return _Attempt(patch, start, true, truth, torch.tensor(float(case["is linear"])))
