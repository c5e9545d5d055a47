"""How likely each piece of a photograph is under a kernel, with the scene integrated out.

Whittle's likelihood takes the spectrum of a piece's slopes to have the variance |K|²·S + N, where
the scene's S and the noise's N are smooth. It finds the kernel's zeros, and unlike a fit to a
cartoon it does not favour too little blur. It cannot see the kernel's phase, so a second term asks
that the deconvolved slopes be sparse.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq

from invprob.blind.field.pieces import Pieces
from invprob.support.adam import Adam
from invprob.support.windows import taper

# Above this many cycles a pixel, a camera's processing shows more than the blur does.
_HIGHEST = 0.33
# The window and the variation within a piece fill the kernel's zeros to about this power.
_LEAKAGE = 0.002
# The weight of sparsity beside Whittle's likelihood, and the share of the mean below which the
# energy of a slope counts as nothing. Both were chosen on simulated shakes.
SPARSITY, _FLAT = 0.25, 0.03
# The scene's spectrum has this many harmonics of direction, or its long edges would pass for blur.
_HARMONICS = 14
# A scene's slopes have a nearly flat spectrum. Its logarithm seldom rises by more than this from
# 0.05 to 0.25 cycles a pixel, and the square of any excess has the second number as its weight.
_MOST_RISE, _PRIOR = 0.0, 0.1
_STEPS, _STEP_LENGTH = 24, 0.3


@dataclass
class Spectra:
    """Logarithmic parameters of S and N: each piece's own, and three that the pieces share."""

    scene: Tensor
    noise: Tensor
    shared: Tensor

    def tensors(self) -> list[Tensor]:
        return [self.scene, self.noise, self.shared]


class Likelihood:
    """A transfer function is (N, side, side // 2 + 1), as `rfft2` lays it out."""

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, pixels = pieces, pieces.view.pixels
        slopes = torch.cat([pixels.diff(dim=2)[..., 1:], pixels.diff(dim=3)[..., 1:, :]], 1)
        self.side, self._window = slopes.shape[-1], taper(slopes, 0.5)
        self._slopes = rfft2(slopes * self._window, norm="ortho")
        self._axes = fftfreq(self.side).float(), rfftfreq(self.side).float()
        down, across = torch.meshgrid(*self._axes, indexing="ij")
        self._is_used = (down.hypot(across) > 1.5 / self.side) & (down.hypot(across) < _HIGHEST)
        self._used = self._is_used.flatten().nonzero().flatten()
        # (2, F) and (N, F), at the frequencies that are used.
        self.frequencies = torch.stack([down, across])[:, self._is_used]
        self.power = _squared(self._slopes).sum(1)[:, self._is_used] + 1e-12
        self._radius, angle = self.frequencies.norm(dim=0), torch.atan2(*self.frequencies)
        orders = range(2, _HARMONICS + 1, 2)
        waves = [wave(n * angle) / max(n / 2, 2) for n in orders for wave in (torch.cos, torch.sin)]
        # Upright and level edges are common, and their rays are as thin as the window allows.
        rays = (-(self.frequencies * self.side).square() / 2).exp()
        self._shapes = torch.stack([angle**0, (self._radius / 0.15).log() / 2, *waves, *rays])
        self._difference = (2 * (math.pi * self.frequencies).sin()).square().sum(0)

    def transfer(self, trails: Tensor, weights: Tensor | None = None) -> Tensor:
        """Of the kernels with these points (N or 1, T, 2), in pixels of the full picture."""
        turns = -2 * math.pi / self.pieces.reduction * trails
        angles = (turns[..., axis, None] * self._axes[axis] for axis in (0, 1))
        down, across = (torch.complex(angle.cos(), angle.sin()) for angle in angles)
        down = down / trails.shape[1] if weights is None else down * weights[:, None]
        return down.mT @ across

    def fitted_spectra(self, transfer: Tensor) -> Spectra:
        """The likeliest under these kernels. They require gradients."""
        low, high = self._radius <= max(0.06, 3 / self.side), self._radius > _HIGHEST - 0.08
        scene = torch.zeros(len(self.power), len(self._shapes))
        gain = self._gain(transfer).detach()
        scene[:, 0] = (self.power[:, low].mean(1) / (gain[:, low].mean(1) + _LEAKAGE)).log()
        noise = (0.7 * self.power / self._difference)[:, high].mean(1, keepdim=True).log()
        spectra = Spectra(scene, noise, torch.zeros(3))
        adam = Adam(spectra.tensors())
        for step in range(_STEPS):
            with torch.enable_grad():
                slopes = torch.autograd.grad(self._whittle(gain, spectra).sum(), spectra.tensors())
            adam.step(slopes, _STEP_LENGTH * min(1, 2 * (1 - step / _STEPS)))
        return spectra

    def whittle(self, transfer: Tensor, spectra: Spectra) -> Tensor:
        """(N,): the negative log-likelihood for each frequency."""
        return self._whittle(self._gain(transfer), spectra)

    def _gain(self, transfer: Tensor) -> Tensor:
        return _squared(transfer).flatten(1).index_select(1, self._used)

    def _scene_and_noise(self, spectra: Spectra) -> tuple[Tensor, Tensor]:
        # The lens and the camera's processing smooth both.
        fall = (self._radius / 0.3).square()
        scene = (spectra.scene @ self._shapes - spectra.shared[0] * fall).exp()
        return scene, spectra.noise.exp() * self._difference * (-spectra.shared[1] * fall / 2).exp()

    def _whittle(self, gain: Tensor, spectra: Spectra) -> Tensor:
        scene, noise = self._scene_and_noise(spectra)
        variance = (gain + _LEAKAGE * spectra.shared[2].exp()) * scene + noise
        # Without this prior, a sharp piece could pass for a blurred scene of very fine detail.
        rise = spectra.scene[:, 1] * math.log(5) / 2 - spectra.shared[0] * (0.25 / 0.3) ** 2
        unnatural = (rise - _MOST_RISE).relu().square() + (spectra.shared[2] - 1).relu().square()
        return (variance.log() + self.power / variance).mean(1) + _PRIOR * unnatural

    def density(self, transfer: Tensor, spectra: Spectra) -> Tensor:
        """(N,): the mean logarithm of the deconvolved slopes' energy, over their mean energy.

        It is low if they are sparse. Only the phase has a gradient, since a change of the modulus
        would be free to sharpen the scene's own edges.
        """
        with torch.no_grad():
            scene, noise = self._scene_and_noise(spectra)
            wiener = torch.zeros(len(scene), *self._is_used.shape)
            wiener[:, self._is_used] = scene.sqrt() / (
                (self._gain(transfer) + _LEAKAGE) * scene + noise
            )
        fixed = transfer.detach().conj().resolve_conj()
        turn = (transfer * fixed).imag / (_squared(fixed) + 1.5 * _LEAKAGE)
        inverse = fixed * torch.complex(wiener, -turn * wiener)
        energy = irfft2(self._slopes * inverse[:, None], self._window.shape).square().sum(1)
        for dim, shift in ((1, 1), (1, -1), (2, 1), (2, -1)):
            energy = energy + energy.roll(shift, dim)
        weights = self._window.square()
        energy = energy / (energy.mean((1, 2), keepdim=True) / weights.mean() + 1e-30)
        logs: Tensor = (energy + _FLAT * (weights + 0.05)).log()
        return (logs * weights).sum((1, 2)) / weights.sum()

    def costs(self, transfer: Tensor) -> Tensor:
        """(2, N): `whittle` and `density`, under the spectra that suit these kernels."""
        spectra = self.fitted_spectra(transfer)
        with torch.no_grad():
            return torch.stack([self.whittle(transfer, spectra), self.density(transfer, spectra)])


def combined(costs: Tensor) -> Tensor:
    return costs[0] + SPARSITY * costs[1]


def _squared(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()
