"""Products of a large stored matrix with a few vectors."""

import torch
from torch import Tensor

from invprob.support.constants import Constant
from invprob.support.tensors import tracks_gradient

_LARGE = 2**22


class Factor(Constant):
    """A matrix M that acts on the last axis.

    BLAS repacks all of M for each small batch. oneDNN, given the batch as its weights, streams M
    instead, which is two to three times as quick.
    """

    def __init__(self, value: Tensor) -> None:
        super().__init__(value)
        self._streams: dict[bool, Tensor] = {}

    def apply(self, x: Tensor, transposed: bool = False) -> Tensor:
        """Mx, or Mᵀx."""
        is_plain = x.is_cpu and type(x) is Tensor and x.dtype == torch.float32
        is_skinny = self.value.numel() >= _LARGE and 2 < x.numel() // x.shape[-1] <= 256
        if (
            is_plain
            and is_skinny
            and not tracks_gradient(x, self.value)
            and torch.backends.mkldnn.is_available()
        ):
            if transposed not in self._streams:
                matrix = self.value.T if transposed else self.value
                self._streams[transposed] = matrix.float().contiguous().to_mkldnn()
            rows = x.reshape(-1, x.shape[-1]).contiguous()
            columns = torch.nn.functional.linear(self._streams[transposed], rows).to_dense()
            return columns.T.contiguous().view(*x.shape[:-1], -1)
        return x @ (self.like(x) if transposed else self.like(x).T)
