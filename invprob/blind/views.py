"""The grey, reduced pieces of a photograph on which kernels are tried."""

import copy
import itertools
import math

import torch
from torch import Tensor
from torch.fft import rfft2
from torch.nn.functional import avg_pool2d, interpolate

from invprob.blind.canvas import Canvas, View, gradient, gradient_adjoint, squared_length
from invprob.blind.regions import informative_regions
from invprob.sensor.defects import clipped, clipping_level
from invprob.sensor.model import Sensor

CAMERA_GAMMA = 2.2
_BAND = 2**17
# No reduction leaves less of a long, thin picture's shorter side.
_MIN_SIDE = 12


class Photograph:
    """Hands out views of `y` in the light that its values, raised to `gamma`, stand for."""

    def __init__(self, y: Tensor, known: Tensor, gamma: float) -> None:
        self._is_levelled = self._drops_clipped = False
        self.shape = (y.shape[2], y.shape[3])
        # As after JPEG, what lies just under the ceiling is not trusted either.
        sensor = Sensor(ceiling=clipping_level(y.nan_to_num(0, 0, 0), 1.0), was_jpeg=True)
        layers = y.new_empty(3, *self.shape, dtype=torch.float32)
        # In bands of rows, so that the temporaries of a large picture stay in the cache.
        rows = max(1, _BAND // self.shape[1]) if y.is_cpu else self.shape[0]
        for band, usable, out in zip(
            y[0].split(rows, 1), known.split(rows), layers.split(rows, 1), strict=True
        ):
            out[0] = band.float().nan_to_num(0, 0, 0).clamp_(0, 100).pow_(gamma).mean(0) * usable
            out[1] = usable
            at_ceiling = clipped(band, sensor)
            out[2] = usable if at_ceiling is None else usable & (at_ceiling.float().mean(0) <= 0.5)
        self.clipped_share = 1 - float(layers[2].sum() / layers[1].sum())
        self._halvings = [layers[None]]
        self._reductions: dict[float, Tensor] = {}
        self._views: dict[tuple[float, int], View] = {}

    def levelled(self, drops_clipped: bool = True) -> "Photograph":
        """With strong edges toned down, and perhaps those of clipped lights removed.

        Then a few lamps cannot outweigh the rest of a night scene.
        """
        twin = copy.copy(self)
        twin._is_levelled, twin._drops_clipped, twin._views = True, drops_clipped, {}  # noqa: SLF001
        return twin

    def view(self, reduction: float, reach: int, area: int) -> View:
        """The picture `reduction` times smaller: all of it, or pieces of about `area` pixels."""
        if (reduction, area) not in self._views:
            pieces = informative_regions(self.reduced(reduction), reach, area)
            self._views[reduction, area] = self._prepared(pieces, reach)
        return self._views[reduction, area]

    def quarters(self, reduction: float, reach: int, area: int) -> list[View]:
        """A view of each quarter of the picture, all with the same scaling of the slopes."""
        layers = self.reduced(reduction)
        height, width = (side // 2 for side in layers.shape[2:])
        corners = itertools.product((0, height), (0, width))
        pieces = [
            informative_regions(layers.narrow(2, top, height).narrow(3, left, width), reach, area)[
                :1
            ]
            for top, left in corners
        ]
        view = self._prepared(torch.cat(pieces), reach)
        parts = (layer.split(1) for layer in (view.pixels, view.known, view.trusted))
        return [View(p, k, t, view.noise) for p, k, t in zip(*parts, strict=True)]

    def _prepared(self, layers: Tensor, reach: int) -> View:
        grey, known, unclipped = layers.cpu().chunk(3, 1)
        view = _scaled(_filled(grey, known), (known > 0.5).float(), (unclipped > 0.8).float())
        return _levelled(view, max(reach, 6), self._drops_clipped) if self._is_levelled else view

    def reduced(self, reduction: float) -> Tensor:
        """(1, 3, h, w): the grey, and the shares of each pixel that are known and unclipped."""
        if reduction not in self._reductions:
            # Averaging is cheap but aliases, so the last factor of two or more is filtered well.
            halvings = max(0, math.floor(math.log2(reduction)) - 1)
            while len(self._halvings) <= halvings:
                self._halvings.append(avg_pool2d(self._halvings[-1], 2))
            layers = self._halvings[halvings]
            if reduction > 1:
                size = [round(side / reduction) for side in self.shape]
                layers = interpolate(layers, size, mode="bicubic", antialias=True)
            self._reductions[reduction] = layers
        return self._reductions[reduction]

    @property
    def side(self) -> float:
        """The side of a square of the same area."""
        return math.sqrt(math.prod(self.shape))

    @property
    def largest_reduction(self) -> float:
        return min(self.shape) / _MIN_SIDE


def noise_deviation(pixels: Tensor, usable: Tensor) -> float:
    """The deviation of white noise, from the median of the finest diagonal detail."""
    detail = pixels.diff(dim=2).diff(dim=3)[..., ::2, ::2]
    detail = detail[usable[..., :-1:2, :-1:2] > 0.5]
    return float(detail.abs().median()) / (2 * 0.6745) if len(detail) else 0.0


def _scaled(pixels: Tensor, known: Tensor, trusted: Tensor) -> View:
    slopes = (pixels.diff(dim=2) * known[..., 1:, :], pixels.diff(dim=3) * known[..., 1:])
    contrast = (sum(slope.square().sum() for slope in slopes) / (2 * known.sum() + 1)).sqrt()
    pixels = (pixels - pixels.mean()) / (contrast + 1e-12)
    return View(pixels, known, trusted, 2 * noise_deviation(pixels, trusted) ** 2)


def _levelled(view: View, reach: int, drops_clipped: bool) -> View:
    """Slopes are weighted and integrated again. A weight that varies slowly keeps the blur."""
    canvas = Canvas(view, 2 * reach)
    slopes = gradient(canvas.pixels)
    weight = canvas.known.clone()
    if drops_clipped:
        weight *= (1 - 4 * canvas.smoothed(canvas.known - canvas.trusted, 2)).clamp(0, 1)
    energy = canvas.smoothed(squared_length(slopes * weight), reach).clamp_min(0)
    energy /= canvas.smoothed(weight.square(), reach) + 0.05
    mean = (energy * canvas.known).sum() / (canvas.known.sum() + 1)
    weight *= (1 + energy / (mean + 1e-12)).rsqrt()
    pixels = canvas.image(rfft2(gradient_adjoint(slopes * weight)) / (canvas.laplacian + 1e-4))
    height, width = view.pixels.shape[2:]
    return _scaled(pixels[..., :height, :width], view.known, view.trusted)


def _filled(weighted: Tensor, known: Tensor) -> Tensor:
    """`weighted` / `known`, with the gaps taken from ever coarser averages."""
    values = weighted / known.clamp_min(1e-6)
    if known.min() > 0.25 or max(known.shape[2:]) == 1:
        return values
    coarse = _filled(*(avg_pool2d(layer, 2, ceil_mode=True) for layer in (weighted, known)))
    return values.where(known > 0.25, interpolate(coarse, known.shape[2:], mode="bilinear"))
