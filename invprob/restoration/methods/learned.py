"""The learned prior, in the few steps that it was trained for, with a local σ."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate

from invprob.priors.base import Prior
from invprob.priors.learned import Learned, for_restoration
from invprob.priors.learned.network import Use
from invprob.restoration.problem import Problem, Settings
from invprob.restoration.steps import Batch, stacked
from invprob.restoration.transforms import sample_of
from invprob.sensor.light import STORED
from invprob.sensor.model import Noise, noise_maps
from invprob.support.constants import Constant
from invprob.support.per_item import per_item
from invprob.support.windows import segments

# With a smaller share of edges, the small network does as well in the last round too.
_FEW_EDGES = 0.005
# The light is averaged over cells of this side, and even black has the noise of this much of it.
_CELL, _DARK = 16, 0.03
# σ has a floor, so it follows only this power of the edges' energy, between these multiples
# of the mean.
_POWER, _LEAST_ENERGY, _MOST_ENERGY = 0.7, 0.002, 4.0


@dataclass(frozen=True)
class NetworkSettings:
    """How the network is called for one item.

    Attributes:
        use: What it is told.
        ensemble: Over how many flips of the picture each call is averaged.
        small_calls: In how many of the first calls the small network stands in.
        gram_steps: The fewest steps of an iterative Gram solve before each call.
        grain: The noise, if it is to be removed as a camera's grain.
        brightness: The picture's mean light, if it is restored in linear light. There a camera's
            variance grows with the light.
        energy: The mean of its squared gradients, where a kernel's error gathers at the edges.
        of_kernel: As in `Noise`.
    """

    use: Use = Use.DENOISING
    ensemble: int = 1
    small_calls: int = 0
    gram_steps: int = 4
    grain: Noise | None = None
    brightness: float | None = None
    energy: float = 0.0
    of_kernel: float = 0.0

    @property
    def key(self) -> Hashable:
        kinds = self.grain is None, self.brightness is None, not self.energy
        return self.use, self.ensemble, self.small_calls, self.gram_steps, kinds


def mean_levels(batch: Batch) -> list[tuple[float | None, float]]:
    """Each picture's `brightness` and `energy`."""
    y, light = stacked(batch)[0], batch[0].sensor.light
    shares = [item.sensor.noise.of_kernel for item in batch]
    brightness, energy = [None] * len(y), [0.0] * len(y)
    if light != STORED:
        brightness = light.to_linear(sample_of(y)).mean(1).clamp_min(0).tolist()
    if any(shares) and min(y.shape[2:]) >= _CELL:
        energy = (
            _energy(light.to_linear(segments(y).flatten(0, 1))).view(len(y), -1).mean(1).tolist()
        )
    return [(b, e * bool(share)) for b, e, share in zip(brightness, energy, shares, strict=True)]


def network_prior(prior: Learned, problem: Problem, settings: Settings, x0: Tensor) -> Prior:
    """The prior for one run on a batch, which starts from `x0`."""
    items, calls = settings.networks, int(torch.as_tensor(settings.iterations).max())
    first, planes = items[0], 1 if x0.shape[1] == 3 else x0.shape[1]
    grains = [item.grain for item in items if item.grain for _ in range(planes)]

    def grain(tiles: Tensor, chosen: slice) -> Tensor:
        largest = Constant(torch.tensor([noise.largest for noise in grains[chosen]])).like(tiles)
        return noise_maps(grains[chosen], tiles) / largest.view(-1, 1, 1, 1)

    def with_small_calls(count: int) -> Prior:
        network = for_restoration(
            prior, x0, first.use, first.ensemble, grain if grains else None, count
        )
        return _plane_by_plane(network) if problem.has_unlike_channels else network

    network = with_small_calls(min(first.small_calls, calls - 1))
    if first.small_calls and calls > 1:
        network = _either(_are_plain(x0, settings.variance**0.5), with_small_calls(calls), network)
    if first.brightness is None and not first.energy:
        return network
    factors = _local_factors(items, x0, problem.x0)
    return lambda z, sigma: factors * network(z / factors, sigma)


def _are_plain(sketch: Tensor, sigma: float) -> list[bool]:
    """Whether hardly a step between pixels stands out from noise of this deviation."""
    steps = (sketch[..., 2::3, 1::3] - sketch[..., :-2:3, :-1:3]).abs().flatten(1)
    return ((steps > per_item(sigma, steps, "sigma")).sum(1) < _FEW_EDGES * steps.shape[1]).tolist()


def _either(chosen: list[bool], prior: Prior, other: Prior) -> Prior:
    """`prior` for the `chosen` items, and `other` for the rest."""
    if len(set(chosen)) == 1:
        return prior if chosen[0] else other

    def call(z: Tensor, sigma: float | Tensor) -> Tensor:
        x, levels = torch.empty_like(z), torch.as_tensor(sigma).to(z).expand(len(z))
        for own, flag in ((prior, True), (other, False)):
            items = [index for index, is_chosen in enumerate(chosen) if is_chosen == flag]
            x[items] = own(z[items], levels[items])
        return x

    return call


def _plane_by_plane(prior: Prior) -> Prior:
    """Seen in colour, channels that are blurred unlike would spoil each other."""

    def call(z: Tensor, sigma: float | Tensor) -> Tensor:
        each = sigma.repeat_interleave(z.shape[1]) if isinstance(sigma, Tensor) else sigma
        return prior(z.flatten(0, 1)[:, None], each).view_as(z)

    return call


def _local_factors(items: Sequence[NetworkSettings], sketch: Tensor, blurred: Tensor) -> Tensor:
    """On σ, for a rough result and the data that it came from, both in linear light."""
    rows = [(item.brightness or 0.0, item.energy, item.of_kernel) for item in items]
    brightness, mean_energy, of_kernel = (
        Constant(torch.tensor(rows, dtype=torch.float64)).like(sketch).T[..., None, None, None]
    )
    light = _local_mean(sketch.clamp_min(0), _CELL) + _DARK
    variance = light / (light if items[0].brightness is None else brightness + _DARK)
    if items[0].energy:
        energy = _local_mean(_local_mean(_energy(blurred), _CELL // 2), 1) / mean_energy
        energy = interpolate(energy, variance.shape[2:]).clamp(_LEAST_ENERGY, _MOST_ENERGY)
        variance = variance.lerp(energy**_POWER, of_kernel)
    return interpolate(variance.sqrt(), sketch.shape[2:], mode="bilinear")


def _energy(picture: Tensor) -> Tensor:
    """The squared gradients of its grey at half the size, where noise counts for less."""
    grey = avg_pool2d(picture, 2).mean(1, keepdim=True)
    return grey.diff(dim=2)[..., 1:].square() + grey.diff(dim=3)[..., 1:, :].square()


def _local_mean(planes: Tensor, cell: int) -> Tensor:
    cells = avg_pool2d(planes, cell, ceil_mode=True)
    return avg_pool2d(cells, 3, 1, 1, count_include_pad=False)
