"""Undoing a known blur in photon counts, with any number of axes."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from invprob.operators.covariance import WHITE
from invprob.operators.field import field_within
from invprob.operators.framed import FramedBlur, FramedField, beyond_frame, core_radii, trimmed
from invprob.restoration import transforms
from invprob.restoration.methods import poisson
from invprob.restoration.methods.thinning import choose_betas
from invprob.restoration.model import Observation
from invprob.restoration.pipeline import Task
from invprob.restoration.problem import Settings
from invprob.restoration.steps import (
    Batch,
    Outcome,
    Transformed,
    each,
    solved,
    stacked,
    starts_of,
    then,
    with_values,
)
from invprob.restoration.tiles import Tiling, fast_side
from invprob.sensor.borders import padding
from invprob.sensor.calibration import calibrate
from invprob.sensor.defects import clipped, clipping_levels, mend_hot_pixels
from invprob.sensor.model import Counts, Noise
from invprob.sensor.survey import Survey, sides_within
from invprob.support.batches import map_alike
from invprob.support.threads import allowed_threads, torch_threads

# The values of a tile's periodic grid, each of which takes 130 bytes; and how many such tiles are
# worked on at once.
_TILE_VALUES, _TILES_AT_ONCE = 2**22, 4
_LEAST_MARGIN = 6
# β is chosen on a window of about this many values. The steps of a smaller image are too short to
# share among threads.
_TRIAL_VALUES = _WORTH_THREADS = 2**18
# The fewest iterations that are left to do when the trials have restored the whole image.
_AFTER_TRIALS = 20
# The share of the progress that the trials may take, and about how many they are.
_TRIALS_SHARE, _USUAL_TRIALS = 0.5, 10


@dataclass(frozen=True)
class Instrument:
    """What the caller knows of the detector, as `deconvolve` takes it. None is measured."""

    gain: float | None = None
    read_noise: float | None = None
    background: float | None = None


def deconvolving(instrument: Instrument) -> Task:
    """The observations stay where they are, and each tile is sent to its options' device."""
    steps = [
        _find_ceilings,
        transforms.split_mosaics,
        each(_leave_out_padding),
        each(partial(_as_photons, instrument)),
        _leave_out_spikes,
        _tune,
    ]
    return Task(steps, _exposure, _tile_key, _tiling, poisson.solve, _TILES_AT_ONCE)


def _find_ceilings(batch: Batch) -> Batch:
    levels = clipping_levels(stacked(batch)[0], None)
    return [item.with_sensor(ceiling=level) for item, level in zip(batch, levels, strict=True)]


def _psf(item: Observation) -> Tensor:
    """Cut to what the frame can show. For a field it is the mean, which sets the margins."""
    psf, shape = item.degradation.kernel, item.whole or tuple(item.y.shape[2:])
    assert psf is not None
    return item.degradation.derived(("psf", shape), lambda: trimmed(psf, shape))


def _sharpest_psf(item: Observation) -> Tensor:
    """Detail that is finer than this allows is noise."""
    if (field := item.degradation.kernel_field) is None:
        return _psf(item)
    kernels = field.kernels.flatten(0, 1)
    return kernels[kernels.flatten(1).square().sum(1).argmax()]


def _leave_out_padding(item: Observation) -> Outcome:
    """Clipped values too. Padding comes back as it was."""
    if item.gaps == 1:
        return solved(torch.zeros_like(item.y), item)
    found = padding(item.y[0, 0], None if item.known is None else item.known[0, 0])
    if (ceiling := item.sensor.ceiling) is not None:
        item = _without(item, clipped(item.y, item.sensor), f"values clipped at {ceiling:g}")
    if found is None:
        return item
    values, item = (
        item.y[0, 0][found],
        _without(item, found[None, None], "zeros or a dim rim that look like padding"),
    )
    return then(item, lambda x: x.masked_scatter_(found, values))


def _without(item: Observation, unexplained: Tensor | None, what: str) -> Observation:
    part = item.leaving_out(unexplained)
    return item if part is item else part.noting(f"{what} were left out of the fit")


def _as_photons(instrument: Instrument, item: Observation) -> Transformed:
    """Those above the floor. The result gets its units and its sky back."""
    counts = calibrate(_survey(item), _sharpest_psf(item).numpy(), *vars(instrument).values())
    sky = counts.floor - (instrument.background or 0.0)
    # A sky that was subtracted is zero, unless plainly too much was.
    sky = sky if counts.floor < -counts.deviation(counts.floor) / 4 else max(sky, 0.0)
    item.y.sub_(counts.floor).mul_(counts.gain)
    part = item.with_sensor(noise=Noise(counts.deviation(counts.mean), counts=(counts,)))
    return then(part, lambda x: x.div_(counts.gain).add_(sky).clamp_min_(min(sky, 0.0)))


def _survey(item: Observation) -> Survey:
    return Survey(item.y[0, 0], None if item.known is None else item.known[0, 0])


def _counts(batch: Batch) -> list[Counts]:
    return [item.sensor.noise.counts[0] for item in batch]


def _leave_out_spikes(batch: Batch) -> Batch:
    y, known = stacked(batch)
    if known is not None:
        # No value beside a gap may look like a spike or a dip.
        y.masked_fill_(~known, math.nan)
    variances = y.new_tensor([counts.variance(counts.floor) + 1 for counts in _counts(batch)])
    hot = mend_hot_pixels(y, _sharpest_psf(batch[0]), variances, is_photons=True)
    y, what = y.nan_to_num_(0), "spikes sharper than the PSF, such as hot pixels or cosmic rays,"
    if hot is None:
        return with_values(batch, y)
    pairs = zip(with_values(batch, y.masked_fill_(hot, 0)), hot.split(1), strict=True)
    return [_without(item, own, what) for item, own in pairs]


def _tune(batch: Batch) -> Batch:
    """β by cross-validation, on the window with the most light, unless the caller gave it."""
    first, counter = batch[0], batch[0].options.counter
    if first.options.beta is not None:
        return [_with_beta(item, first.options.beta, None) for item in batch]
    least = [max(4 * radius, 16) for radius in core_radii(_psf(first))]
    sides = sides_within(tuple(first.y.shape[2:]), _TRIAL_VALUES, least)
    trials = [item.tile(_survey(item).richest(sides)) for item in batch]

    def tick() -> None:
        step = _TRIALS_SHARE * len(batch) / counter.items / _USUAL_TRIALS
        counter.reach(min(counter.done + step, _TRIALS_SHARE))

    with torch_threads(1 if first.y.numel() <= _WORTH_THREADS else allowed_threads()):
        found = map_alike(lambda alike: choose_betas(_exposure(alike), tick), trials, _tile_key)
    is_warm = trials[0].whole is None and first.options.strength == 1 and not first.options.tile
    return [
        _with_beta(item, beta, u if is_warm else None)
        for item, (beta, u) in zip(batch, found, strict=True)
    ]


def _with_beta(item: Observation, beta: float, start: Tensor | None) -> Observation:
    """The weaker the prior, the finer the detail that the iteration must reach."""
    beta *= item.options.strength
    count = round(min(max(20 * beta**-0.17, 30), 150))
    count = item.options.iterations or (count if start is None else max(count // 4, _AFTER_TRIALS))
    settings = Settings(beta, iterations=count, has_short_steps=item.y.numel() <= _WORTH_THREADS)
    return replace(item, settings=settings, start=start)


def _tiling(item: Observation) -> Tiling:
    """Cut where the smallest share of the work is done twice, and only while that is small."""
    psf, shape = _psf(item), tuple(item.y.shape[2:])
    pairs = zip(core_radii(psf), psf.shape, strict=True)
    margins = tuple(max(math.ceil(1.5 * core), side // 12, _LEAST_MARGIN) for core, side in pairs)
    sides, counts, axes = list(shape), [1] * len(shape), range(len(shape))
    beyond = beyond_frame(psf)
    while (
        item.start is None and math.prod(sides[axis] + beyond[axis] for axis in axes) > _TILE_VALUES
    ):
        worth = [sides[axis] / (2 * margins[axis] + beyond[axis]) for axis in axes]
        if max(worth) < 2:
            break
        axis = worth.index(max(worth))
        counts[axis], shared = counts[axis] + 1, 2 * margins[axis]
        sides[axis] = math.ceil((shape[axis] - shared) / counts[axis]) + shared
    return Tiling(shape, tuple(map(fast_side, sides, beyond)), margins, tuple(beyond)).limited_to(
        item.options.tile
    )


def _tile_key(tile: Observation) -> Hashable:
    return tile.key, str(tile.window) if tile.degradation.kernel_field else None


def _exposure(tiles: Batch) -> poisson.Exposure:
    (photons, known), first = stacked(tiles), tiles[0]
    home, blur, shape = photons, first.degradation, tuple(photons.shape[2:])
    device = first.options.device or photons.device
    # Apple's GPUs have no float64.
    y = (photons.float() if device.type == "mps" else photons).to(device)
    if blur.kernel_field:
        A: FramedBlur = FramedField(
            field_within(blur.kernel_field, first.window, first.whole or shape), shape
        )
    else:
        A = blur.derived((shape, first.whole), partial(FramedBlur, _psf(first), shape))
    floors = [counts.variance(counts.floor) for counts in _counts(tiles)]
    knees = [
        max(2 * c.gain * (c.mean - c.floor), math.sqrt(1 + f) / 2)
        for c, f in zip(_counts(tiles), floors, strict=True)
    ]
    floor, knee = y.new_tensor([floors, knees]).view(2, -1, *[1] * (y.ndim - 1))
    is_warm = first.start is not None and first.whole is None
    covariance = WHITE if known is None else WHITE.leaving_out(known.to(device))
    problem = A, y, starts_of(tiles) if is_warm else y, covariance
    return poisson.Exposure(
        *problem,
        lambda x: A.framed(x).to(home.device).to(home.dtype),
        floor=floor,
        knee=knee,
        is_warm=is_warm,
    )
