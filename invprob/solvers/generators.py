"""Preparing a caller's generator for a search, without changing it."""

import copy
import itertools

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_eval

from invprob.support.errors import InputError


def frozen_copy(generator: nn.Module, like: Tensor) -> nn.Module:
    """In evaluation mode, where batch norms cannot let one image affect another."""
    if not isinstance(generator, nn.Module):
        raise InputError(f"the generator must be an nn.Module, not {type(generator).__name__}")
    return copy.deepcopy(generator).to(like.device, like.dtype).eval().requires_grad_(False)


def fold_batch_norms(generator: nn.Module) -> nn.Module:
    """Merge, in place, each batch norm into the convolution that precedes it in a `Sequential`."""
    for layers in [module for module in generator.modules() if type(module) is nn.Sequential]:
        for index, (layer, norm) in enumerate(itertools.pairwise(list(layers))):
            is_plain = type(layer) in (nn.Conv2d, nn.ConvTranspose2d) and layer.groups == 1
            has_statistics = type(norm) is nn.BatchNorm2d and norm.track_running_stats
            if is_plain and has_statistics and not layer._forward_pre_hooks:  # noqa: SLF001
                transposed = isinstance(layer, nn.ConvTranspose2d)
                layers[index] = fuse_conv_bn_eval(layer, norm, transposed)  # type: ignore[type-var, arg-type]
                layers[index + 1] = nn.Identity()
    return generator.requires_grad_(False)


def latent_shape(generator: nn.Module, given: int | tuple[int, ...] | None) -> tuple[int, ...]:
    """The shape of one z: as given, the generator's `latent_dim`, or its first layer's input."""
    size = given if given is not None else getattr(generator, "latent_dim", None)
    if size is not None:
        return (size,) if isinstance(size, int) else tuple(size)
    first = next((m for m in generator.modules() if list(m.parameters(recurse=False))), None)
    if isinstance(first, nn.Linear):
        return (first.in_features,)
    if isinstance(first, nn.ConvTranspose2d):
        return (first.in_channels, 1, 1)
    raise InputError("cannot tell the size of this generator's input; pass latent_dim")


def bytes_per_item(generator: nn.Module, z: Tensor) -> int:
    """Roughly the memory that one z takes through a forward and a backward pass."""
    saved = 0

    def count(tensor: Tensor) -> Tensor:
        nonlocal saved
        saved += tensor.numel() * tensor.element_size() if tensor.requires_grad else 0
        # The tensor itself would refer to its own graph, and neither would ever be freed.
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        image = generator(z[:1].clone().requires_grad_())
    return int(2 * saved + 8 * image.numel() * image.element_size())
