"""The grey, reduced pieces of a photograph on which kernels are tried."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from invprob.blind.canvas import View
from invprob.blind.patches import CELL, RADIUS, Patches
from invprob.blind.regions import informative_corners, informative_regions
from invprob.sensor.defects import clipped, clipping_levels
from invprob.sensor.filling import filled_from_pyramid
from invprob.sensor.model import Sensor
from invprob.support.statistics import robust_sigma
from invprob.support.threads import allowed_threads, in_parallel

CAMERA_GAMMA = 2.2
_BAND, _ENOUGH_PIXELS = 2**17, 2**21
# Regions are chosen in a copy of at most this side.
_OVERVIEW_SIDE = 1400


class Photograph:
    """Hands out reduced pieces of `y` (1, C, H, W), on the CPU."""

    def __init__(self, y: Tensor, known: Tensor) -> None:
        self.shape = (y.shape[2], y.shape[3])
        # As after JPEG, what lies just under the ceiling is not trusted either.
        sensor = Sensor(ceiling=clipping_levels(y.nan_to_num(0, 0, 0), 1.0)[0], was_jpeg=True)
        with torch.inference_mode(False):
            layers = y.new_empty(4, *self.shape, dtype=torch.float32)
        rows = band_height(y)

        def fill(top: int) -> None:
            band, usable, out = (a[..., top : top + rows, :] for a in (y[0], known, layers))
            values = band.float().nan_to_num(0, 0, 0).clamp_(0, 100)
            out[0] = values.mean(0) * usable
            out[1] = values.clamp_min_(1e-6).log_().mul_(CAMERA_GAMMA).exp_().mean(0) * usable
            out[2] = usable
            at_ceiling = clipped(band, sensor)
            out[3] = usable if at_ceiling is None else usable & (at_ceiling.float().mean(0) <= 0.5)

        list(in_parallel(fill, range(0, self.shape[0], rows), allowed_threads()))
        self.clipped_share = 1 - float(layers[3].sum() / layers[2].sum())
        self._halvings = [layers[None]]
        self._reductions: dict[float, Tensor] = {}
        self._patches: dict[tuple[float, int, int], Patches] = {}

    def reduced(self, reduction: float) -> Tensor:
        """(1, 4, h, w): the stored grey, the linear grey, and the known and unclipped shares."""
        if reduction not in self._reductions:
            layers = self._halved(_halvings_for(reduction))
            if reduction > 1:
                size = [round(side / reduction) for side in self.shape]
                resize = partial(interpolate, size=size, mode="bicubic", antialias=True)
                parts = layers.chunk(2 if band_height(layers) < layers.shape[2] else 1, 1)
                layers = torch.cat(list(in_parallel(resize, parts, allowed_threads())), 1)
            self._reductions[reduction] = layers
        return self._reductions[reduction]

    def patches(self, reduction: float, count: int, radius: int = RADIUS) -> Patches:
        """For one kernel: the whole picture if it is small, or else its most informative parts."""
        if (key := (reduction, count, radius)) not in self._patches:
            pieces = self._informative(reduction, 8 * radius, count)
            height, width = (side - side % CELL for side in pieces.shape[2:])
            self._patches[key] = Patches(filled(pieces[..., :height, :width])[None], radius)
        return self._patches[key]

    def view(self, reduction: float, side: int, count: int, is_linear: bool) -> View:
        pieces = filled(self._informative(reduction, side, count))
        pixels = pieces.narrow(1, int(is_linear), 1)
        known, trusted = (pieces[:, 2:3] > 0.5).float(), (pieces[:, 3:] > 0.8).float()
        slopes = (pixels.diff(dim=2) * known[..., 1:, :], pixels.diff(dim=3) * known[..., 1:])
        contrast = (sum(slope.square().sum() for slope in slopes) / (2 * known.sum() + 1)).sqrt()
        pixels = (pixels - pixels.mean()) / (contrast + 1e-12)
        return View(pixels, known, trusted, 2 * noise_deviation(pixels, trusted) ** 2)

    def _informative(self, reduction: float, side: int, count: int) -> Tensor:
        """As `informative_regions`. Of a large picture, only those regions are reduced."""
        coarse = max(0, math.ceil(math.log2(self.side / _OVERVIEW_SIDE)))
        if 2**coarse <= max(reduction, 1) or min(self.shape) < 2 * side * reduction:
            return informative_regions(self.reduced(reduction), side, count)
        halvings, overview = _halvings_for(reduction), self._halved(coarse)
        corners = informative_corners(overview, math.ceil(side * reduction / 2**coarse) + 1, count)
        layers, scale = self._halved(halvings), 2**halvings / reduction
        starts = (torch.tensor(corners) * 2 ** (coarse - halvings)).tolist()
        length = math.ceil((side + 0.01) / scale)
        squares = torch.cat([layers[..., t : t + length, u : u + length] for t, u in starts])
        squares = interpolate(squares, scale_factor=scale, mode="bicubic", antialias=True)
        return squares[..., :side, :side]

    def _halved(self, times: int) -> Tensor:
        while len(self._halvings) <= times:
            layers = self._halvings[-1]
            rows = layers[..., :-1:2, :] + layers[..., 1::2, :]
            self._halvings.append(torch.add(rows[..., :-1:2], rows[..., 1::2]).div_(4))
        return self._halvings[times]

    @property
    def side(self) -> float:
        """The side of a square of the same area."""
        return math.sqrt(math.prod(self.shape))


def _halvings_for(reduction: float) -> int:
    """Averaging is cheap but aliases, so the last factor of two or more is filtered well."""
    return max(0, math.floor(math.log2(reduction)) - 1)


def band_height(picture: Tensor) -> int:
    """The rows to work on at once, so that the temporaries of a large picture stay in the cache."""
    return max(1, _BAND // picture.shape[3]) if picture.is_cpu else picture.shape[2]


def noise_deviation(pixels: Tensor, usable: Tensor) -> float:
    """The deviation of white noise, from the median of the finest diagonal detail."""
    step = 2 + 2 * int(math.sqrt(pixels.numel() / _ENOUGH_PIXELS))
    rows = pixels[..., 1::step, :] - pixels[..., :-1:step, :]
    detail = (rows[..., 1::step] - rows[..., :-1:step])[usable[..., :-1:step, :-1:step] > 0.5]
    return float(robust_sigma(detail.double())) / 2 if len(detail) else 0.0


def filled(layers: Tensor) -> Tensor:
    """On the CPU, with the gaps in the two greys taken from ever coarser averages."""
    grey, known, unclipped = layers.cpu().split([2, 1, 1], 1)
    return torch.cat([filled_from_pyramid(grey, known, 0.25), known, unclipped], 1)
