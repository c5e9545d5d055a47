"""How likely each patch of a photograph is under a kernel, with the scene integrated out.

Whittle's likelihood takes the spectrum of a patch's slopes to have the variance |K|²·S + N, where
the scene's S and the noise's N are smooth. It finds the kernel's zeros, and unlike a fit to a
cartoon it does not favour too little blur. It cannot see the kernel's phase, so a second term asks
that the deconvolved slopes be sparse.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn.functional import normalize

from invprob.operators.transforms import fast_length, power
from invprob.support.adam import Adam
from invprob.support.constants import Constant
from invprob.support.windows import taper

# Above this many cycles a pixel, a camera's processing shows more than the blur does.
_HIGHEST = 0.33
# The window and the variation within a patch fill the kernel's zeros to about the first power.
# Clipped lights fill them to the second.
_LEAKAGE, _MOST_LEAKAGE = 0.002, 0.018
# The weight of sparsity beside Whittle's likelihood, and the share of the mean below which the
# energy of a slope counts as nothing. Both were chosen on simulated shakes.
_SPARSITY, _FLAT = 0.25, 0.03
# The scene's spectrum has this many harmonics of direction, or its long edges would pass for blur.
_HARMONICS = 14
# A scene's slopes have a nearly flat spectrum. These are how far its logarithm rises from 0.05 to
# 0.25 cycles a pixel, for a unit of its tilt and of the smoothing; and the penalty on a rise.
_RISES, _PRIOR = (math.log(5) / 2, -((0.25 / 0.3) ** 2)), 0.1
_STEPS, _STEP_LENGTH = 24, 0.3
# Noise fills a stroke's stripes, by this power and ever more above the second frequency.
_FILLED, _NOISY = 0.01, 0.1


class Spectra(NamedTuple):
    """Logarithmic parameters of S and N: each patch's own, and four that the patches share.

    Those are how steeply the lens and the camera smooth S and N, the leakage, and how N rises
    towards long waves. A camera's grain does, and would otherwise pass for a sharp scene.
    """

    scene: Tensor
    noise: Tensor
    shared: Tensor


class Likelihood:
    """Its gradients are written out, since autograd took twice as long.

    Trails are the points (N, T, 2) of each patch's kernel, in pixels of the full picture. A
    transfer function holds the frequencies up to `_HIGHEST`, as `rfft2` lays them out.
    """

    def __init__(self, grey: Tensor, reduction: float) -> None:
        """For squares (N, 1, h, h) of the picture at that reduction."""
        slopes = torch.cat([grey.diff(dim=2)[..., 1:], grey.diff(dim=3)[..., 1:, :]], 1)
        slopes = slopes / (slopes.std((1, 2, 3), keepdim=True) + 1e-9)
        side, self._turns = slopes.shape[-1], -2 * math.pi / reduction
        kept = min(fast_length(math.ceil(2 * _HIGHEST * side)), side)
        rows = fftfreq(kept, 1 / kept, device=grey.device).round().long()
        columns = torch.arange(kept // 2 + 1, device=grey.device)
        self._slopes = rfft2(slopes * taper(slopes, 0.5), norm="ortho")[..., rows[:, None], columns]
        self._weights = taper(slopes[..., :kept, :kept], 0.5).square()
        self._axes = rows.float() / side, columns.float() / side
        # The other columns stand for their opposites too.
        self._counts = 2.0 - (2 * columns % kept == 0).float()
        radius = rfftfreq(kept, side / kept).hypot(fftfreq(kept, side / kept)[:, None]).flatten()
        is_used = (radius > 1.5 / side) & (radius < _HIGHEST)
        self._used = Constant(is_used.nonzero()[:, 0]).like(grey)
        # (2, F) and (N, F), at the frequencies that are used.
        self._frequencies = frequencies = self._at_used(torch.cartesian_prod(*self._axes).T)
        self._power = self._at_used(power(self._slopes).sum(1)) + 1e-12
        radius, angle = frequencies.norm(dim=0), torch.atan2(*frequencies)
        orders = range(2, _HARMONICS + 1, 2)
        waves = [wave(n * angle) / max(n / 2, 2) for n in orders for wave in (torch.cos, torch.sin)]
        # Upright and level edges are common, and their rays are as thin as the window allows.
        rays = (-(frequencies * side).square() / 2).clamp_min(-30).exp()
        self._shapes = torch.stack([angle**0, (radius / 0.15).log() / 2, *waves, *rays])
        self._difference = (2 * (math.pi * frequencies).sin()).square().sum(0)
        self._fall = (radius / 0.3).square()
        self._coarseness = -0.7 * (radius.clamp_min(0.05) / 0.3).log()
        self._bands = (radius <= max(0.06, 3 / side)).float(), (radius > _HIGHEST - 0.08).float()

    def fitted_spectra(self, trails: Tensor) -> Spectra:
        """The likeliest under these kernels."""
        (low, high), gain = self._bands, self._at_used(power(self._transfer(trails)[0]))
        scene = gain.new_zeros(len(gain), len(self._shapes))
        scene[:, 0] = (self._power @ low / ((gain + _LEAKAGE) @ low)).log()
        noise = (0.7 * (self._power / self._difference) @ high / high.sum()).log()
        spectra = Spectra(scene, noise[:, None], gain.new_zeros(4))
        adam = Adam(spectra)
        for step in range(_STEPS):
            _, slopes = self._whittle_slopes(gain, spectra, *self._variances(gain, spectra))
            adam.step(slopes, _STEP_LENGTH * min(1, 2 * (1 - step / _STEPS)))
        return spectra

    def cost(self, trails: Tensor, spectra: Spectra) -> Tensor:
        """The mean over patches and frequencies of the negative log-likelihood, with sparsity."""
        transfer, _, _ = self._transfer(trails)
        scene, _, variance = self._variances(self._at_used(power(transfer)), spectra)
        whittle = (variance.log() + self._power / variance).mean()
        unnatural = sum(excess.square().mean() for excess in _excesses(spectra))
        logs = self._deconvolved(transfer, scene, variance)[2].log()
        density = (logs.mean(0) * self._weights).sum() / self._weights.sum()
        return whittle + _PRIOR * unnatural + _SPARSITY * density

    def slopes(self, trails: Tensor, spectra: Spectra) -> tuple[Tensor, Spectra]:
        """Of N times the `cost`, in both its arguments.

        Sparsity moves only the kernels' phase, since their modulus would be free to sharpen the
        scene's own edges.
        """
        transfer, down, across = self._transfer(trails)
        gain = power(transfer)
        used = self._at_used(gain)
        scene, noise, variance = self._variances(used, spectra)
        in_gain, in_spectra = self._whittle_slopes(used, spectra, scene, noise, variance)
        in_phase = _SPARSITY * self._phase_slope(transfer, scene, variance)
        in_phase /= gain + 1.5 * _LEAKAGE
        pull = transfer.conj_physical() * torch.complex(2 * self._on_grid(in_gain), -in_phase)
        sums = (across @ pull.mT * down).imag, (down @ pull * across).imag
        in_trails = torch.stack([each @ f for each, f in zip(sums, self._axes, strict=True)], 2)
        return -self._turns * in_trails, in_spectra

    def stripes(self, strokes: Tensor) -> Tensor:
        """(N, S): how well straight `strokes` (S, 2), in reduced pixels, suit each patch.

        It is the matched filter of log |K|² in the log spectrum, less what the scene could explain.
        """
        radius = self._frequencies.norm(dim=0)
        weights = (1 + (radius / 0.15).square()).rsqrt()
        smooth = torch.cat([self._shapes, radius[None], self._fall[None]]) * weights
        basis, floor = torch.linalg.qr(smooth.T).Q, _FILLED * (1 + (radius / _NOISY) ** 2)
        spectra = self._power, (strokes @ self._frequencies).sinc().square() + floor
        data, models = (a - a @ basis @ basis.T for a in (s.log() * weights for s in spectra))
        return normalize(data).mm(models.T / (models.norm(dim=1) + 2))

    def _transfer(self, trails: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """And its factors, (N, T, frequencies) along each axis."""
        angles = (self._turns * trails[..., k, None] * self._axes[k] for k in (0, 1))
        down, across = (torch.complex(angle.cos(), angle.sin()) for angle in angles)
        down *= 1 / trails.shape[1]
        return down.mT @ across, down, across

    def _at_used(self, planes: Tensor) -> Tensor:
        return planes.flatten(1).index_select(1, self._used)

    def _on_grid(self, values: Tensor) -> Tensor:
        planes = values.new_zeros(len(values), *self._slopes.shape[2:])
        planes.flatten(1).index_copy_(1, self._used, values)
        return planes

    def _variances(self, gain: Tensor, spectra: Spectra) -> tuple[Tensor, Tensor, Tensor]:
        """S, N and the picture's."""
        of_scene, of_noise, leakage, of_grain = spectra.shared
        scene = torch.addmm(-of_scene * self._fall, spectra.scene, self._shapes).exp_()
        colour = (of_grain * self._coarseness - of_noise * self._fall / 2).exp()
        noise = spectra.noise.exp() * (self._difference * colour)
        return scene, noise, noise.addcmul(gain + _LEAKAGE * leakage.exp(), scene)

    def _whittle_slopes(
        self, gain: Tensor, spectra: Spectra, scene: Tensor, noise: Tensor, variance: Tensor
    ) -> tuple[Tensor, Spectra]:
        """In |K|², and in the spectra."""
        count, frequencies = variance.shape
        in_variance = (variance - self._power).div_(variance).div_(variance).div_(frequencies)
        in_gain, in_noise = in_variance * scene, in_variance * noise
        leakage, (rise, leak) = _LEAKAGE * spectra.shared[2].exp(), _excesses(spectra)
        in_scene, rise = in_gain * (gain + leakage), 2 * _PRIOR * rise
        own = in_scene @ self._shapes.T
        own[:, 1] += _RISES[0] * rise
        shared = (
            _RISES[1] * rise.sum() - (in_scene @ self._fall).sum(),
            -(in_noise @ self._fall).sum() / 2,
            leakage * in_gain.sum() + 2 * _PRIOR * count * leak,
            (in_noise @ self._coarseness).sum(),
        )
        return in_gain, Spectra(own, in_noise.sum(1, keepdim=True), torch.stack(shared))

    def _deconvolved(
        self, transfer: Tensor, scene: Tensor, variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The slopes' spectrum, the slopes, and their local energy over its mean; and that mean."""
        inverse = transfer.conj_physical() * self._on_grid(scene.sqrt() / variance)
        spectrum, weights = self._slopes * inverse[:, None], self._weights
        slopes = irfft2(spectrum, weights.shape)
        energy = _with_neighbours(slopes.square().sum(1), 1)
        mean = energy.mean((1, 2), keepdim=True) / weights.mean() + 1e-30
        return spectrum, slopes, (_FLAT * (weights + 0.05)).addcdiv(energy, mean), mean

    def _phase_slope(self, transfer: Tensor, scene: Tensor, variance: Tensor) -> Tensor:
        """Of the mean logarithm of that energy, which is low if the slopes are sparse."""
        spectrum, slopes, energy, mean = self._deconvolved(transfer, scene, variance)
        in_energy = self._weights / self._weights.sum() / energy.mul_(mean)
        in_slopes = rfft2(slopes.mul_(_with_neighbours(in_energy, -1)[:, None]), norm="forward")
        slope: Tensor = (in_slopes.conj_physical_() * spectrum).sum(1).imag * (2 * self._counts)
        return slope


def _excesses(spectra: Spectra) -> tuple[Tensor, Tensor]:
    """By how much each scene's spectrum rises, and the leakage is above its limit.

    Without a penalty on these, a sharp patch could pass for a blurred scene of very fine detail.
    """
    rise = _RISES[0] * spectra.scene[:, 1] + _RISES[1] * spectra.shared[0]
    return rise.relu(), (spectra.shared[2] - math.log(_MOST_LEAKAGE / _LEAKAGE)).relu()


def _with_neighbours(planes: Tensor, shift: int) -> Tensor:
    planes = planes + planes.roll(shift, 1)
    return planes + planes.roll(shift, 2)
