"""Small fitted functions, which are kept in the package as JSON."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from importlib import resources

import torch
from torch import Tensor

VERSION = 1
# A feature counts as no further from its mean than this many deviations, so nothing extrapolates.
_MOST_DEVIATIONS = 3


@dataclass(frozen=True)
class Regression:
    """[z, tanh(z·hidden)]·weights, where z is the standardised features and a 1."""

    names: tuple[str, ...]
    mean: Tensor
    deviation: Tensor
    hidden: Tensor
    weights: Tensor

    def __call__(self, features: Mapping[str, float]) -> float:
        return float(self.of(self.mean.new_tensor([features[name] for name in self.names])))

    def of(self, features: Tensor) -> Tensor:
        """(…, outputs) for features (…, names)."""
        z = (features - self.mean.to(features)) / self.deviation.to(features)
        z = torch.cat(
            [z.clamp(-_MOST_DEVIATIONS, _MOST_DEVIATIONS), torch.ones_like(z[..., :1])], -1
        )
        return torch.cat([z, (z @ self.hidden.to(z)).tanh()], -1) @ self.weights.to(z)


@cache
@torch.inference_mode(False)
def fitted(file: str, name: str) -> Regression:
    stored = json.loads(resources.files("invprob").joinpath(file).read_text("utf-8"))
    assert stored["version"] == VERSION
    fields = stored[name]
    names = tuple(fields.pop("names"))
    arrays = {k: torch.tensor(v, dtype=torch.float32, device="cpu") for k, v in fields.items()}
    return Regression(names, **arrays)
