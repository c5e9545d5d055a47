"""Muon (Jordan et al., 2024): momentum, with every singular value of the update set near 1.

torch's own takes only matrices and iterates in bfloat16, which most CPUs have to emulate.
"""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
import torch.distributed as dist
from torch import Tensor, nn

from invprob.support.devices import world_size
from invprob.training.trainer import Precision, Trainer, load_moments, moments

_MOMENTUM = 0.95


class Muon(torch.optim.Optimizer):
    def __init__(self, weights: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(weights, {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                if not self.state[weight]:
                    self.state[weight]["momentum"] = torch.zeros_like(weight)
                momentum = self.state[weight]["momentum"].lerp_(weight.grad, 1 - _MOMENTUM)
                update = orthogonalised(weight.grad.lerp(momentum, _MOMENTUM).flatten(1))
                gain = max(update.shape[0] / update.shape[1], 1) ** 0.5
                weight.mul_(1 - group["lr"] * group["weight_decay"])
                weight.sub_(update.reshape(weight.shape), alpha=group["lr"] * gain)


def orthogonalised(matrix: Tensor) -> Tensor:
    """Roughly UVᵀ for the matrix USVᵀ, by five Newton–Schulz steps on its smaller Gram matrix."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix = matrix / matrix.norm().clamp_min(1e-20)
    gram = matrix @ matrix.T
    product = identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
    for _ in range(5):
        factor = torch.addmm(3.4445 * identity - 4.775 * gram, gram, gram, alpha=2.0315)
        product, gram = factor @ product, factor @ gram @ factor
    return product @ matrix


class MuonTrainer(Trainer):
    """One network and the moving average of its weights.

    Muon trains the inner layers. Adam trains the biases, and the layers whose names are `outer`.
    """

    def __init__(
        self,
        network: nn.Module,
        outer: Sequence[str],
        weight_decay: float,
        seed: int,
        precision: Precision,
        device: torch.device,
    ) -> None:
        super().__init__(seed, precision, device)
        self.network: Any = network.to(device)
        self.average: Any = copy.deepcopy(network).requires_grad_(False).eval()
        groups: dict[bool, list[Tensor]] = {False: [], True: []}
        for name, weight in network.named_parameters():
            groups[weight.ndim == 1 or any(part in name for part in outer)].append(weight)
        adam = torch.optim.Adam(groups[True], betas=(0.9, 0.99))
        self._optimisers = {"muon": Muon(groups[False], 0.0, weight_decay), "adam": adam}
        self._modules = nn.ModuleDict({"network": self.network, "average": self.average})

    def state(self) -> dict[str, Tensor]:
        state = self._modules.state_dict()
        for name, optimiser in self._optimisers.items():
            state |= moments(optimiser, name)
        return state

    def load(self, state: dict[str, Tensor]) -> None:
        self._modules.load_state_dict({name: state[name] for name in self._modules.state_dict()})
        for name, optimiser in self._optimisers.items():
            load_moments(optimiser, name, state)

    def descend(
        self, loss: Tensor, rate: float, for_adam: float, largest: float, averaging: float
    ) -> None:
        """One step at Muon's `rate`, along a gradient whose norm is clipped to `largest`."""
        torch.autograd.backward(self.scaler.scale(loss / world_size()))
        gradients = [cast(Tensor, weight.grad) for weight in self.network.parameters()]
        for gradient in gradients if world_size() > 1 else ():
            dist.all_reduce(gradient)
        for name, optimiser in self._optimisers.items():
            self.scaler.unscale_(optimiser)
            optimiser.param_groups[0]["lr"] = rate * (for_adam if name == "adam" else 1)
        nn.utils.clip_grad_norm_(self.network.parameters(), largest)
        # One case without a gradient must not spoil the weights.
        for gradient in gradients:
            gradient.nan_to_num_(0, 0, 0)
        for optimiser in self._optimisers.values():
            self.scaler.step(optimiser)
            optimiser.zero_grad()
        self.scaler.update()
        self.step += 1
        self.update_average(self.average, self.network, averaging)
