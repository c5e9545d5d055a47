"""Confidence blending: under an estimated kernel, each place keeps only the change that helps.

The photograph and the result are each split into octaves of detail, as a Laplacian pyramid. At each
place and octave a small network says how far to go from the one to the other, and how much of that
to keep. So it can leave a part as it was taken, drop a ripple or put back faint texture, but it
cannot draw anything of its own. The undershoot, which is what falls below the darkest pixel nearby
as the dark ripples beside a light do, gets a weight of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from invprob.support.weights import packaged_network

FORMAT, FILE = "invprob-caution-network", "confidence.safetensors"
# The channels at a half of the resolution, a quarter, and so on.
_WIDTHS = (16, 24, 32, 32, 32)
_MULTIPLE = 2 ** len(_WIDTHS)
# Amplitudes below a step of 8 bits count in proportion, and larger ones by their logarithm.
_FAINT = 1 / 255


@dataclass(frozen=True)
class Change:
    """The pictures are (B, C, H, W), in stored values. `restored` is without its `undershoot`.

    `misfit` is the data less the result, blurred again, and `brightest` the result's largest
    channel; both are grey. `facts` (B, 3) tell of the noise, the kernel's side and its error.
    """

    observed: Tensor
    restored: Tensor
    undershoot: Tensor
    misfit: Tensor
    brightest: Tensor
    facts: Tensor

    @classmethod
    def of(
        cls,
        observed: Tensor,
        restored: Tensor,
        misfit: Tensor,
        reach: int,
        noises: Sequence[float],
        errors: Sequence[float],
    ) -> "Change":
        undershoot = (restored - _darkest_nearby(observed, reach)).clamp_max_(0)
        pairs = zip(noises, errors, strict=True)
        facts = observed.new_tensor(
            [[n / _FAINT + 0.3, reach / 25, e / 0.2 + 0.1] for n, e in pairs]
        )
        greys = _grey(misfit), restored.amax(1, keepdim=True)
        return cls(observed, restored - undershoot, undershoot, *greys, facts.log())


class ConfidenceNetwork(nn.Module):
    """A U-Net whose levels take the pyramids' octaves, and give their weights."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Conv2d(16, _WIDTHS[0], 3, padding=1)
        self.entries = nn.ModuleList(nn.Conv2d(12, width, 1) for width in _WIDTHS)
        self.encoders = nn.ModuleList(map(_Block, _WIDTHS[1:]))
        self.decoders = nn.ModuleList(map(_Block, _WIDTHS))
        self.downs = nn.ModuleList(nn.Conv2d(a, b, 2, 2) for a, b in pairwise(_WIDTHS))
        self.ups = nn.ModuleList(nn.Conv2d(b, a, 1) for a, b in pairwise(_WIDTHS))
        self.tails = nn.ModuleList(nn.Conv2d(width, 2, 1) for width in _WIDTHS)
        self.finest_tail = nn.Conv2d(_WIDTHS[0], 3, 1)

    def forward(self, change: Change, bfloat16: bool = False) -> Tensor:
        """The picture that the caller gets. `bfloat16` applies to the layers alone."""
        height, width = change.observed.shape[2:]
        margins = (0, -width % _MULTIPLE, 0, -height % _MULTIPLE)
        observed, restored, undershoot, misfit, brightest = (
            pad(picture, margins, "replicate") for picture in list(vars(change).values())[:5]
        )
        before, after = _pyramid(observed), _pyramid(restored)
        octaves = [
            torch.cat([_grey(a), _grey(b), c], 1)
            for a, b, c in zip(before, after, _pyramid(misfit), strict=True)
        ]
        others = torch.cat([_grey(undershoot), _grey(observed), brightest], 1)
        with torch.autocast("cpu", torch.bfloat16, bfloat16):
            gates = self._gates([each.float() for each in octaves], others.float(), change.facts)
        finest, *gates = (each.to(observed).contiguous().sigmoid() for each in gates)
        finest, of_undershoot = _doubled(finest).split(2, 1)
        result = before[-1].lerp(after[-1], gates[-1][:, :1])
        for a, b, gate in reversed(list(zip(before, after, [finest, *gates[:-1]], strict=False))):
            result = _doubled(result).addcmul_(a.lerp(b, 1.1 * gate[:, :1]), gate[:, 1:], value=1.2)
        return result.addcmul_(undershoot, of_undershoot)[..., :height, :width]

    def _gates(self, octaves: list[Tensor], others: Tensor, facts: Tensor) -> list[Tensor]:
        """As log-odds: those of the finest octave, at half its resolution; then the others."""
        finest = _compressed(torch.cat([octaves[0], others[:, :1]], 1))
        finest = torch.cat([finest[..., i::2, j::2] for i in (0, 1) for j in (0, 1)], 1)
        x, skipped = self.head(_channels_last(finest)), []
        for level, octave in enumerate(octaves[1:]):
            others, told = avg_pool2d(others, 2), facts.float()[..., None, None]
            signed, levels = _compressed(octave), 2 * others[:, 1:].clamp(0, 1.5) - 1
            planes = [signed, signed.abs(), _compressed(others[:, :1]), levels]
            planes.append(told.expand(-1, -1, *octave.shape[2:]))
            entering = self.entries[level](_channels_last(torch.cat(planes, 1)))
            if level:
                x = self.encoders[level - 1](self.downs[level - 1](x) + entering)
            else:
                x = x + entering
            skipped.append(x)
        gates = list[Tensor]()
        for level, own in reversed(list(enumerate(skipped))):
            if gates:
                x = own + interpolate(self.ups[level](x), scale_factor=2, mode="bilinear")
            x = self.decoders[level](x)
            gates.insert(0, self.tails[level](x))
        return [self.finest_tail(x), *gates]


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (nn.Conv2d(width, width, 3, padding=1) for _ in range(2))

    def forward(self, x: Tensor) -> Tensor:
        return torch.add(x, self.second(self.first(x).relu_()))


def blended(change: Change) -> Tensor:
    picture: Tensor = packaged_network(ConfidenceNetwork, FILE, FORMAT, change.observed.device)(
        change
    )
    return picture


def _pyramid(picture: Tensor) -> list[Tensor]:
    """The octaves from fine to coarse, and then what is left."""
    octaves = []
    for _ in _WIDTHS:
        wide = pad(picture, (1, 1, 1, 1), "replicate")
        rows = (wide[:, :, :-3:2] + wide[:, :, 3::2]).add_(wide[:, :, 1:-2:2], alpha=3)
        rows.add_(wide[:, :, 2:-1:2], alpha=3)
        small = (rows[..., :-3:2] + rows[..., 3::2]).add_(rows[..., 1:-2:2], alpha=3)
        small = small.add_(rows[..., 2:-1:2], alpha=3).div_(64)
        octaves.append(picture - _doubled(small))
        picture = small
    return [*octaves, picture]


def _doubled(picture: Tensor) -> Tensor:
    """Bilinear. Unless the channels are last, `interpolate` takes over twice as long."""
    wide = pad(picture, (1, 1, 1, 1), "replicate")
    pairs = (wide[..., 1:-1].lerp(beside, 0.25) for beside in (wide[..., :-2], wide[..., 2:]))
    wide = torch.view_as_real(torch.complex(*pairs)).flatten(3)
    rows = [wide[:, :, 1:-1].lerp(beside, 0.25) for beside in (wide[:, :, :-2], wide[:, :, 2:])]
    return torch.stack(rows, 3).flatten(2, 3)


def _grey(picture: Tensor) -> Tensor:
    return picture.mean(1, keepdim=True)


def _compressed(values: Tensor) -> Tensor:
    return (values.abs() / _FAINT).add_(1).log_().copysign_(values).div_(2)


def _channels_last(planes: Tensor) -> Tensor:
    return planes.contiguous(memory_format=torch.channels_last)


def _darkest_nearby(picture: Tensor, reach: int) -> Tensor:
    """The least value within about a quarter of the kernel's side, and at most the pixel's own."""
    radius = max(1, reach // 12)
    small = -avg_pool2d(picture, 3, ceil_mode=True)
    small = max_pool2d(small, (2 * radius + 1, 1), 1, (radius, 0))
    small = max_pool2d(small, (1, 2 * radius + 1), 1, (0, radius))
    small = avg_pool2d(small, 3, 1, 1, count_include_pad=False)
    return interpolate(-small, picture.shape[2:], mode="bilinear").minimum(picture)
