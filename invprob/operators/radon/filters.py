"""Filters along the detector: the ramp of filtered back-projection, and the spectrum of AAᵀ."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from invprob.operators.radon.geometry import Geometry

# Each takes the frequency, in cycles a cell.
WINDOWS: dict[str, Callable[[Tensor], Tensor]] = {
    "ramp": torch.ones_like,
    "shepp-logan": torch.sinc,
    "cosine": lambda f: torch.cos(math.pi * f),
    "hann": lambda f: torch.cos(math.pi * f) ** 2,
}
_TURN = 2 * math.pi
# A gap between views is a missing wedge if it is this many times the upper quartile of the gaps.
# Among views at random angles, under 1% of the gaps are.
_WEDGE = 3.5
# Where two rays measure one line, their shares change over so many radians, or cells.
_TAPER_ANGLE, _TAPER_CELLS = 0.25, 32


def ramp(length: int, window: str) -> Tensor:
    """|f| at the frequencies of `rfft`, from its samples in space so that it has no bias at 0."""
    lag = torch.fft.fftfreq(length, 1 / length, dtype=torch.float64).round()
    kernel = torch.where(lag % 2 == 1, -1 / (math.pi * lag) ** 2, 0.25 * (lag == 0))
    gain: Tensor = torch.fft.rfft(kernel).real
    return gain * WINDOWS[window](torch.fft.rfftfreq(length, dtype=torch.float64))


def ray_weights(radians: Tensor, geometry: Geometry) -> Tensor:
    """What each ray counts for in the inversion formula: (views, cells).

    That is its view's share of the circle, the cosine of its angle in the fan, and its share of a
    line that the opposite side measures too. So one rule serves half and whole turns, short scans
    of a fan, and a detector that covers little more than half of the object. The directions that
    were seen stand in for any that were not, so that the image keeps its level.
    """
    shares, coverage = _angular_coverage(radians)
    offsets = geometry.offsets()
    in_fan = torch.atan(offsets / geometry.source_distance)
    first, last = offsets[0] - geometry.spacing / 2, offsets[-1] + geometry.spacing / 2
    taper = min(-first, last).clamp(geometry.spacing, _TAPER_CELLS * geometry.spacing)
    own, opposite = (
        coverage(angles) * _rising(torch.minimum(places - first, last - places) / taper)
        for angles, places in (
            (radians[:, None], offsets),
            (radians[:, None] + math.pi - 2 * in_fan, -offsets),
        )
    )
    return shares[:, None] * in_fan.cos() * own / (own + opposite) / seen_share(radians)


def seen_share(radians: Tensor) -> float:
    """Of all the directions through the axis. It is 1 unless a wedge of them is missing."""
    shares, coverage = _angular_coverage(radians)
    own, opposite = coverage(radians), coverage(radians + math.pi)
    return float((shares * own / (own + opposite)).sum()) / math.pi


def _angular_coverage(radians: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Each view's share of the circle, and a function that falls to zero in the missing wedges."""
    # Views that repeat an angle split its share.
    steps = 2**24
    places, which, repeats = ((radians / _TURN * steps).round() % steps).unique(True, True, True)
    angles = places * _TURN / steps
    gaps = angles.diff(append=angles[:1] + _TURN)
    usual = gaps.quantile(0.75, interpolation="lower")
    is_wedge = gaps > _WEDGE * usual
    covered = torch.where(is_wedge, usual, gaps)
    shares = ((covered + covered.roll(1)) / 2 / repeats)[which]
    wedges = list(zip(angles[is_wedge] + usual / 2, gaps[is_wedge] - usual, strict=True))

    def coverage(at: Tensor) -> Tensor:
        distance = torch.full_like(at, _TAPER_ANGLE)
        for start, width in wedges:
            beyond = (at - start) % _TURN
            distance = torch.minimum(distance, torch.minimum(beyond - width, _TURN - beyond))
        return _rising(distance / _TAPER_ANGLE)

    return shares, coverage


def _rising(t: Tensor) -> Tensor:
    return torch.sin(math.pi / 2 * t.clamp(0, 1)) ** 2


def gram_spectrum(radians: Tensor, geometry: Geometry, length: int) -> Tensor:
    """About what AAᵀ multiplies each frequency of each view by: (views, length // 2 + 1).

    A view on its own is multiplied by the length N of its rays. At f cycles a pixel, it also
    overlaps the views within 1/(fN) radians. So the inverse is the ramp while there are such
    views, and levels off above that frequency.
    """
    side = max(geometry.shape)
    per_pixel = torch.fft.rfftfreq(length, geometry.spacing, dtype=torch.float64)
    reach = (1 / (per_pixel * side)).clamp_max(math.pi)
    own = radians % math.pi
    others = torch.cat([own.sort().values + turn * math.pi for turn in (-1, 0, 1)])
    sums = torch.cat([others.new_zeros(1), others.cumsum(0)])

    def hinges(at: Tensor) -> Tensor:
        below = torch.searchsorted(others, at)
        return below * at - sums[below]

    # The second difference of a hinge is a triangle.
    own = own[:, None]
    overlaps: Tensor = (hinges(own + reach) - 2 * hinges(own) + hinges(own - reach)) / reach
    return side / geometry.spacing * overlaps
