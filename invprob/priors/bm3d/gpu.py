"""BM3D's two operations of `tensor`, on Triton's kernels where they serve."""

from typing import Any

import torch
from torch import Tensor

from invprob.priors.bm3d import tensor
from invprob.priors.bm3d.stages import Stage
from invprob.support.accelerated import Accelerated
from invprob.support.tensors import white_probe

_KERNELS = "invprob.priors.bm3d.triton_kernels"


def _image(channels: int) -> Tensor:
    """Its values are sixteenths, so that distances are exact in whatever order they are summed."""
    return (4 * white_probe(torch.empty(2, channels, 13, 13, dtype=torch.float32))).round() / 16


def _match_example(stage: Stage) -> tuple[Any, ...]:
    # The first limit leaves groups of several sizes, and the second fills them.
    guide = _image(1)[:, 0]
    return guide, guide.new_tensor([7.5, 100]), stage


def _collaborate_example(stage: Stage) -> tuple[Any, ...]:
    noisy, matches = _image(2), tensor.match(*_match_example(stage))
    basic = noisy.flip(1) if stage.wiener else noisy
    return noisy, basic, matches, noisy.new_tensor([0.11, 0.17]), stage


def _collaborate_variant(*args: Any) -> tuple[Stage] | None:
    # The kernel's atomic additions come in any order, where torch's own can be made to repeat.
    return None if torch.are_deterministic_algorithms_enabled() else (args[-1],)


match = Accelerated(tensor.match, _KERNELS, lambda guide, limit, stage: (stage,), _match_example)
collaborate = Accelerated(tensor.collaborate, _KERNELS, _collaborate_variant, _collaborate_example)
