"""Deblurring and enlarging from several frames, one tile at a time.

The scene and each frame's kernel are estimated in turn (Šroubek and Milanfar, 2012). Each fit's
residual shows the noise and the model's errors, and so sets the weights of the next.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import conv2d, interpolate, pad

from invprob.blind import shapes
from invprob.bursts.agreement import variances
from invprob.bursts.kernels import fitted_kernels
from invprob.bursts.operator import Burst
from invprob.bursts.registration import smoothed
from invprob.operators.sampling import Identity
from invprob.restoration.methods import splitting
from invprob.restoration.methods.rules import DEBLUR
from invprob.restoration.model import Observation, Restored
from invprob.restoration.pipeline import Task, run
from invprob.restoration.problem import Problem, Settings
from invprob.restoration.steps import Batch, each
from invprob.restoration.tasks.averaging import frame_weights, readings
from invprob.restoration.tiles import Tiling, picture_tiling, result_span
from invprob.sensor.model import Noise
from invprob.support.statistics import block_means

# Kernels are found again in each tile of about this side, in so many rounds.
_TILE, _ROUNDS, _GRAM_STEPS = 400, 3, 3
# A prediction is off by about as much as a shift of so many pixels would change it.
_SLACK = 0.35
# A model's errors are not white, and so count this many times. Noise has a floor, in the contrast.
_SAFETY, _SAFETY_IF_ENLARGING, _LEAST_NOISE = 2.0, 3.0, 0.3 / 255
_RULES = replace(DEBLUR, learned=replace(DEBLUR.learned, follows_tv=False))


def solved_jointly(item: Observation) -> Restored:
    """The reported settings are those for the sensor's noise. Each tile adapts its own."""

    def tuned(item: Observation) -> Observation:
        return replace(item, settings=_settings(item, _noise(item), item.degradation.scale))

    result = run(Task([each(tuned)], _problem, id, _tiling), [item])[0]
    blur = replace(item.degradation, kernel=None)
    return result._replace(model=replace(result.model, degradation=blur))


def scene_around(tile: Observation, r: int) -> Tensor:
    """The estimate of the scene in linear light, with r more pixels on each side than the tile."""
    whole = tile.y if tile.start is None else tile.start
    spans = tile.window if tile.start is not None else (slice(None),) * 2
    for axis, span in enumerate(spans, 2):
        first, end, _ = span.indices(side := whole.shape[axis])
        pixels = torch.arange(first - r, end + r, device=whole.device).clamp(0, side - 1)
        whole = whole.index_select(axis, pixels)
    return tile.sensor.light.to_linear(whole)


def _noise(item: Observation) -> float:
    """That of the mean of all frames, in linear light."""
    (linear,) = splitting.in_linear_light([item])
    noise = linear.sensor.noise.level / math.sqrt(1 + len(item.degradation.frames))
    return max(noise, _LEAST_NOISE * linear.model.contrast)


def _settings(item: Observation, noise: float, scale: float, calls: int = 4) -> Settings:
    contrast = splitting.in_linear_light([item])[0].model.contrast
    rules = replace(_RULES, learned_calls=calls)
    settings = splitting.following(rules, "learned", "bp", Noise(noise), contrast, 1 / scale)
    return splitting.overruled(settings, item.options)


def _tiling(item: Observation) -> Tiling:
    tiling = picture_tiling(item)
    if item.degradation.kernel is None or item.options.tile is not None:
        return tiling
    side = max(_TILE, 6 * tiling.margins[0])
    return replace(tiling, largest=(side, side), padding=())


@dataclass(frozen=True)
class _Fit:
    """The state of one tile. `kernels`, `weights` and `places` are as `Burst` takes them.

    Attributes:
        stored: The N frames, with NaN where they show nothing.
        x: The scene in linear light, with a `margin` around the tile.
        noise: The deviation of the error of the frames' mean.
    """

    tile: Observation
    stored: Tensor
    x: Tensor
    margin: int
    kernels: Tensor
    weights: Tensor
    noise: float
    places: Tensor | None = None

    @property
    def frames(self) -> Tensor:
        return self.tile.sensor.light.to_linear(self.stored.nan_to_num(0, 0, 0))

    def solved(self, calls: int = 4) -> Self:
        weights, tile = self.weights / len(self.weights), self.tile
        A = Burst(self.kernels, weights, self.x.shape[2:], self.places)
        y = (self.frames * weights.sqrt()).flatten(0, 1)[None]
        scale = 1 if self.places is None else tile.degradation.scale
        problem = Problem(A, y, self.x, gram_steps=(_GRAM_STEPS, _GRAM_STEPS))
        settings = _settings(tile, self.noise, scale, calls)
        return replace(self, x=splitting.solve(problem, settings, tile.options.prior))

    def with_new_kernels(self) -> Self:
        kernels = fitted_kernels(self.x, self.frames, self.weights, self.kernels)
        return replace(self, kernels=kernels).weighed(_SAFETY)

    def weighed(self, safety: float) -> Self:
        """Where all frames miss the prediction, the model is at fault, and they count less."""
        linear = Burst(self.kernels, None, self.x.shape[2:], self.places)(self.x).view_as(
            self.stored
        )
        predicted = self.tile.sensor.light.to_stored(linear)
        weights = _tolerant_weights(self.tile, self.stored - predicted, predicted.mean(0, True), 1)
        misfit = (weights * (self.frames - linear).square_().mean(1, True)).sum(0, True)
        local = smoothed(smoothed(block_means(misfit / weights.sum(0, True) / len(weights), 4)))
        expected = _noise(self.tile) ** 2
        noise = min(max(float(local.mean()), expected / 4), expected)
        local = noise + safety**2 * (local - expected).clamp_min(0)
        usual = float(local.log().mean().exp())
        shares = interpolate((usual / local).clamp_max(1.5), weights.shape[2:], mode="bilinear")
        return replace(self, weights=weights * shares, noise=usual**0.5)


def _tolerant_weights(tile: Observation, residuals: Tensor, scene: Tensor, noises: int) -> Tensor:
    """For residuals that hold the noise of so many frames, and errors that gather at edges."""
    down, across = torch.gradient(scene, dim=(2, 3))
    slack = 4 * _SLACK**2 * smoothed(block_means((down**2 + across**2).mean(1, keepdim=True), 2))
    variance = noises * variances(tile.y, tile.sensor.noise) + slack
    return frame_weights(tile, residuals[1:].split(1), variance)


def _problem(tiles: Batch) -> Problem:
    (tile,) = tiles
    blur, stored = tile.degradation, torch.cat([tile.y, *readings(tile)])
    if blur.kernel is None:
        kernels, weights = (
            stored.new_ones(1, 1, 1),
            _tolerant_weights(tile, stored - tile.y, tile.y, 2),
        )
    else:
        kernels = torch.stack(
            [blur.kernel, *(f.kernel for f in blur.frames if f.kernel is not None)]
        )
        weights = stored.sum(1, keepdim=True).isfinite().to(stored)
    r = shapes.radius(kernels)
    fit = _Fit(tile, stored, scene_around(tile, r), r, kernels, weights, _noise(tile))
    for done in range(0 if blur.kernel is None else _ROUNDS):
        fit = (fit.solved() if done else fit).with_new_kernels()
    if blur.scale > 1:
        fit = _enlarged(fit)
        trial = fit.solved(calls=2).weighed(_SAFETY_IF_ENLARGING)
        fit = replace(fit, weights=trial.weights * fit.weights.clamp_max(1), noise=trial.noise)
    x = tile.sensor.light.to_stored(pad(fit.solved().x, (-fit.margin,) * 4))
    return Problem(Identity(x.shape[2:]), x, x, is_solved=True)


def _enlarged(fit: _Fit) -> _Fit:
    """On the result's grid. Each frame gives its own nearest pixels, not interpolated ones."""
    tile, scale, sides = (
        fit.tile,
        fit.tile.degradation.scale,
        fit.tile.whole or fit.tile.y.shape[2:],
    )
    spans = [slice(*span.indices(n)) for span, n in zip(tile.window, sides, strict=True)]
    lines = (torch.arange(span.start, span.stop).to(tile.y) for span in spans)
    frames, places = [tile.y], [torch.stack(torch.meshgrid(*lines, indexing="ij"))]
    for frame in tile.degradation.frames:
        exact = frame.places(tile.window)
        frames.append(frame.read(exact.round(), "nearest"))
        places.append(places[0] + exact.round() - exact)
    # A pixel collects the light that falls on its square.
    width, kernels = math.ceil(scale), fit.kernels
    box = (scale / 2 + 0.5 - (torch.arange(width).to(kernels) - (width - 1) / 2).abs()).clamp(0, 1)
    if kernels.shape[1] > 1:
        kernels = torch.stack([shapes.zoomed(kernel, scale) for kernel in kernels])
    kernels = conv2d(kernels[:, None], box.outer(box)[None, None] / scale**2, padding=width - 1)
    margin, fine, shape = (kernels.shape[2] + 1) // 2 + width + 2, [], []
    for place, span, n in zip(torch.stack(places, 1), spans, sides, strict=True):
        own, ratio = result_span(span, n, scale), round(scale * n) / n
        fine.append((place + 0.5) * ratio - own.start + margin - kernels.shape[2] / 2)
        shape.append(own.stop - own.start)
    x = interpolate(pad(fit.x, (-fit.margin,) * 4), shape, mode="bicubic")
    given = torch.cat(frames), pad(x, (margin,) * 4, "replicate"), margin, kernels[:, 0]
    return _Fit(tile, *given, fit.weights, fit.noise, torch.stack(fine, 1))
