"""The network's 3×3 convolutions and their gradients on a CPU, through the Numba kernels.

Images are float32 tensors (B, H, W, C), and weights are (outputs, inputs, 3, 3).
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from invprob.priors.learned import kernels
from invprob.priors.learned.kernels import ADD, GATE, LANES, PLAIN, RECTIFY
from invprob.support.threads import allowed_threads, in_parallel

_G = torch.tensor(
    [[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], dtype=torch.float64
)
# Takes the 9 taps of w to the 36 values of G w Gᵀ.
_TAPS_TO_TILE = torch.kron(_G / 24, _G / 24).float()


def _convolve(
    x: Tensor, weight: Tensor, finish: int = PLAIN, other: Tensor | None = None
) -> Tensor:
    outputs, inputs = weight.shape[:2]
    taps = weight.reshape(-1, LANES, inputs, 9).permute(3, 0, 2, 1).reshape(9, -1)
    u = (_TAPS_TO_TILE @ taps).view(36, -1, inputs, LANES).numpy()
    out = x.new_empty(*x.shape[:3], outputs)
    second = _flat(x if other is None else other)
    _on_threads(kernels.convolve, _flat(x), tuple(x.shape[:3]), u, finish, second, _flat(out))
    return out


def _weight_gradient(x: Tensor, dy: Tensor) -> Tensor:
    inputs, outputs = x.shape[3], dy.shape[3]
    du = x.new_zeros(allowed_threads(), 36, outputs // LANES, inputs, LANES)
    _on_threads(kernels.correlate, _flat(x), _flat(dy), tuple(x.shape[:3]), du.numpy())
    taps = _TAPS_TO_TILE.T.repeat(1, len(du)) @ du.view(36 * len(du), -1)
    return taps.view(9, -1, inputs, LANES).permute(1, 3, 2, 0).reshape(outputs, inputs, 3, 3)


def _on_threads(kernel: Callable[..., None], *arguments: Any) -> None:
    workers = allowed_threads()
    list(in_parallel(lambda worker: kernel(*arguments, (worker, workers)), range(workers), workers))


def _flat(image: Tensor) -> Any:
    return image.detach().contiguous().view(-1).numpy()


def _adjoint(weight: Tensor) -> Tensor:
    return weight.flip(2, 3).transpose(0, 1)


class Convolution(torch.autograd.Function):
    """w ∗ x, with zeros beyond the borders."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(x, weight)
        return _convolve(x, weight)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor | None, Tensor]:
        x, weight = ctx.saved_tensors
        dx = _convolve(dy, _adjoint(weight)) if ctx.needs_input_grad[0] else None
        return dx, _weight_gradient(x, dy)


class Residual(torch.autograd.Function):
    """x + second ∗ max(first ∗ x, 0)."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, first: Tensor, second: Tensor) -> Tensor:
        hidden = _convolve(x, first, RECTIFY)
        ctx.save_for_backward(x, hidden, first, second)
        return _convolve(hidden, second, ADD, x)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, dy: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, hidden, first, second = ctx.saved_tensors
        dy = dy.contiguous()
        d_second = _weight_gradient(hidden, dy)
        d_hidden = _convolve(dy, _adjoint(second), GATE, hidden)
        d_first = _weight_gradient(x, d_hidden)
        return _convolve(d_hidden, _adjoint(first), ADD, dy), d_first, d_second
