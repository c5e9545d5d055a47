"""What a training run asks of a trainer, and the means that all trainers use."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.swa_utils import get_ema_multi_avg_fn

Precision: TypeAlias = Literal["auto", "fp32", "bf16", "fp16"]


class Trainer(ABC):
    """Step k is a function of the recipe, k and the saved state alone, so a run resumes exactly."""

    # The names of the values that `advance` returns, and the file that a run is for.
    loss_names: tuple[str, ...]
    product: str

    def __init__(self, seed: int, precision: Precision, device: torch.device) -> None:
        self.seed, self.device, self.step = seed, device, 0
        self._dtype = _compute_dtype(precision, device)
        self.scaler = torch.amp.GradScaler(device.type, enabled=self._dtype == torch.float16)

    @abstractmethod
    def advance(self) -> Tensor:
        """Train on one batch, count the step, and return the losses."""

    @abstractmethod
    def state(self) -> dict[str, Tensor]:
        """The weights and the optimisers' moments, by name."""

    @abstractmethod
    def load(self, state: dict[str, Tensor]) -> None:
        """Take up a `state` again."""

    @abstractmethod
    def publish(self, folder: Path, identity: dict[str, Any]) -> None:
        """Write the product as it stands, and whatever shows how good it is."""

    def rng(self, *stream: int) -> torch.Generator:
        """A generator that depends on the seed and these numbers alone."""
        seed = np.random.SeedSequence([self.seed, *stream]).generate_state(1)[0]
        return torch.Generator().manual_seed(int(seed))

    def autocast(self) -> AbstractContextManager[object]:
        return torch.autocast(self.device.type, self._dtype) if self._dtype else nullcontext()

    @torch.no_grad()
    def update_average(self, average: nn.Module, network: nn.Module, decay: float) -> None:
        # A short memory at first, so that the random start is soon forgotten.
        decay = min(decay, self.step / (self.step + 9))
        get_ema_multi_avg_fn(decay)([*average.parameters()], [*network.parameters()], None)


def moments(optimiser: torch.optim.Optimizer, prefix: str) -> dict[str, Tensor]:
    """An optimiser's state, as tensors named prefix.index.key."""
    return {
        f"{prefix}.{index}.{key}": value
        for index, values in optimiser.state_dict()["state"].items()
        for key, value in values.items()
    }


def load_moments(optimiser: torch.optim.Optimizer, prefix: str, stored: dict[str, Tensor]) -> None:
    state = optimiser.state_dict()
    weights = [weight for group in optimiser.param_groups for weight in group["params"]]
    for name, value in stored.items():
        if name.startswith(f"{prefix}."):
            index, key = name.removeprefix(f"{prefix}.").split(".")
            # Fused Adam needs its moments laid out in memory as the weight is.
            laid_out = torch.empty_like(weights[int(index)]).copy_(value) if value.ndim else value
            state["state"].setdefault(int(index), {})[key] = laid_out
    optimiser.load_state_dict(state)


def _compute_dtype(precision: Precision, device: torch.device) -> torch.dtype | None:
    if precision == "auto" and device.type == "cuda":
        precision = "bf16" if torch.cuda.is_bf16_supported(including_emulation=False) else "fp16"
    elif precision == "auto":
        precision = "bf16" if has_fast_bfloat16(device) else "fp32"
    return {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}[precision]


def has_fast_bfloat16(device: torch.device) -> bool:
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", lambda: False)
    return device.type == "cpu" and bool(native())
