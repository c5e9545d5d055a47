"""Many small Hermitian Toeplitz systems at once."""

import torch
from torch import Tensor
from torch.fft import fft, ifft

from invprob.operators.transforms import fast_length, power
from invprob.support.constants import Constant


class ToeplitzInverse:
    """T⁻¹ for the positive definite matrices whose first `columns` lie along the last axis.

    Levinson's recursion finds the filter a with Ta = e·(1, 0, …, 0). Then
    T⁻¹ = (L(a)L(a)ᴴ − L(b)L(b)ᴴ) / e, where L makes a lower triangular Toeplitz matrix and b is a
    reversed, conjugated and delayed by one (Gohberg and Semencul, 1972). Each L is an FFT.
    """

    def __init__(self, columns: Tensor) -> None:
        lags = columns.movedim(-1, 0).contiguous()
        a, error = torch.zeros_like(lags), lags[0].real
        a[0] = 1
        falling = lags.flip(0)
        for order in range(1, len(lags)):
            reflection = -(falling[-order - 1 : -1] * a[:order]).sum(0) / error
            a[1 : order + 1].addcmul_(reflection, a[:order].flip(0).conj())
            error = error * (1 - power(reflection))
        b = torch.cat([torch.zeros_like(a[:1]), a[1:].flip(0).conj()])
        filters = (torch.stack([a, b]) / error.sqrt()).movedim(1, -1)
        self._size, self._length = len(lags), fast_length(2 * len(lags) - 1)
        spectra = fft(filters, self._length).contiguous()
        self._transposed = Constant(spectra.conj_physical())
        self._signed = Constant(torch.stack([spectra[0], -spectra[1]]))

    def __call__(self, r: Tensor) -> Tensor:
        halfway = ifft(fft(r, self._length) * self._transposed.like(r))
        halfway[..., self._size :] = 0
        first, second = fft(halfway) * self._signed.like(r)
        solution: Tensor = ifft(first + second)[..., : self._size]
        return solution
