"""Steps that several tasks share. Most turn a special case into a plainer one, with a way back."""

import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from invprob.operators.field import with_kernels
from invprob.restoration.model import Degradation, Observation, Restored
from invprob.restoration.steps import (
    Batch,
    Outcome,
    Outcomes,
    Transformed,
    stacked,
    starts_of,
    then,
    where,
    with_values,
)
from invprob.restoration.tiles import picture_tiling
from invprob.sensor.defects import has_mosaic
from invprob.sensor.filling import fill_coarsely
from invprob.support.statistics import quantiles
from invprob.support.tensors import as_channels

_LATTICES = [(slice(i, None, 2), slice(j, None, 2)) for i, j in itertools.product((0, 1), (1, 0))]
_AS_MOSAIC = "this is a Bayer mosaic, so each of its four lattices was restored on its own"
_AS_GREY = "this looks like a Bayer mosaic, whose colours will be mixed up; demosaic it first"
# One line's mean step is seldom more than this many times the whole picture's.
_USUAL_STEP = 1.3
# The contrast that a flat picture is given. It is low, so that a prior leaves its level alone.
_FLAT = 0.1


def as_grey(batch: Batch) -> Outcomes:
    """Grey that is stored as colour has the same noise in each channel, which priors would keep."""
    kernel, channels = batch[0].degradation.central_kernel, batch[0].y.shape[1]
    if channels == 1 or (kernel is not None and kernel.ndim > 2):
        return batch
    tensors = (values for values in stacked(batch) if values is not None)
    are_equal = torch.stack([(t[:, 1:] == t[:, :1]).flatten(1).all(1) for t in tensors]).all(0)

    def grey(item: Observation) -> Transformed:
        return then(item.channels(0, 1), lambda x: x.repeat(1, channels, 1, 1))

    return where(are_equal.tolist(), grey, batch)


def split_fourth_band(batch: Batch) -> Outcomes:
    """RGB with a band such as infrared: the priors know much about colour, and nothing of that."""
    blur = batch[0].degradation
    kernel, is_unknown = blur.central_kernel, blur.is_estimated and blur.kernel is None
    if batch[0].y.shape[1] != 4 or is_unknown or (kernel is not None and kernel.ndim > 2):
        return batch

    def joined(colour: Restored, band: Restored) -> Restored:
        return colour._replace(x=torch.cat([colour.x, band.x], 1))

    return [Transformed([item.channels(0, 3), item.channels(3, 4)], joined) for item in batch]


def split_mosaics(batch: Batch) -> Outcomes:
    """Each lattice of a Bayer mosaic saw one colour, and is a picture of its own."""
    return where(has_mosaic(stacked(batch)[0]), _lattices, batch)


def _lattices(item: Observation) -> Outcome:
    blur = item.degradation
    if (halved := _on_lattice(blur) if blur.mixes_pixels else blur) is None:
        return item.noting(_AS_GREY)

    def back(*results: Restored) -> Restored:
        for lattice, result in zip(_LATTICES, results, strict=True):
            item.y[(..., *lattice)] = result.x
        notes = [note for result in results for note in result.model.notes]
        return Restored(item.y, results[0].model.noting(_AS_MOSAIC, *notes), results[0].settings)

    parts = map(item.with_model(degradation=halved).within, _LATTICES)
    return Transformed([replace(part, y=part.y.contiguous()) for part in parts], back)


def _on_lattice(blur: Degradation) -> Degradation | None:
    """The same blur between the pixels of every second row and column, if there is one."""

    def halved(kernel: Tensor) -> Tensor:
        rows, columns = (side // 2 for side in kernel.shape[-2:])
        # With an odd number of taps, the centre stays the centre.
        odd = pad(kernel, (0, 1 - kernel.shape[-1] % 2, 0, 1 - kernel.shape[-2] % 2))
        taps = odd[..., rows % 2 :: 2, columns % 2 :: 2]
        return taps / taps.sum((-2, -1), keepdim=True)

    if blur.kernel is None or blur.scale != 1 or not halved(blur.kernel).isfinite().all():
        return None
    field = blur.kernel_field and with_kernels(blur.kernel_field, halved(blur.kernel_field.kernels))
    return replace(blur, kernel=halved(blur.kernel), kernel_field=field)


def unwrap(batch: Batch) -> Outcomes:
    """Priors and tiles end at the frame, so a picture that wraps round is continued beyond it.

    A circular blur of a scene that does not wrap leaves an edge at the join. The exact circular
    solver does better there, and is twice as quick.
    """
    blur = batch[0].degradation
    if blur.boundary != "circular":
        return batch
    y = stacked(batch)[0]
    is_smooth = [
        (y.select(axis, 0) - y.select(axis, -1)).abs().mean((1, 2))
        <= _USUAL_STEP * y.diff(dim=axis).abs().mean((1, 2, 3))
        for axis in (2, 3)
    ]
    return where((is_smooth[0] | is_smooth[1] | (blur.scale > 1)).tolist(), _continued, batch)


def _continued(item: Observation) -> Transformed:
    y, known, blur, margin = item.y, item.known, item.degradation, picture_tiling(item).margins[0]
    for axis in (2, 3):
        places = torch.arange(-margin, y.shape[axis] + margin, device=y.device) % y.shape[axis]
        y = y.index_select(axis, places)
        known = None if known is None else known.index_select(axis, places)
    unwrapped = blur.derived("unwrapped", lambda: replace(blur, boundary="valid"))
    part = replace(item, y=y, known=known).with_model(degradation=unwrapped)
    return then(part, lambda x: _folded(x, round(blur.scale * margin)))


def _folded(x: Tensor, margin: int) -> Tensor:
    """Without its margins. The two estimates of what lies beside the join fade into each other."""
    for axis in (2, 3):
        side = x.shape[axis] - 2 * margin
        width = min(margin // 4, side // 2)
        lines = x.movedim(axis, -1)
        fade = (torch.arange(2 * width, device=x.device, dtype=x.dtype) + 0.5) / max(2 * width, 1)
        start, end = (lines.narrow(-1, at - width, 2 * width) for at in (margin, margin + side))
        join = end.lerp(start, fade)
        inner = lines.narrow(-1, margin + width, side - 2 * width)
        x = torch.cat([join[..., width:], inner, join[..., :width]], -1).movedim(-1, axis)
    return x.contiguous()


def fill_gaps(batch: Batch) -> Batch:
    """A smooth guess in place of what is not known, so that estimates see no false edges."""
    y, known = stacked(batch)
    return batch if known is None else with_values(batch, fill_coarsely(y, known))


def measure_contrast(batch: Batch) -> Batch:
    contrasts = contrast_of(sample_of(starts_of(batch)))
    return [item.with_model(contrast=c) for item, c in zip(batch, contrasts, strict=True)]


def sample_of(images: Tensor) -> Tensor:
    """(B, N): some tens of thousands of each item's values."""
    stride = math.isqrt(images[0].numel() // 50_000) + 1
    return as_channels(images)[..., ::stride, ::stride].flatten(1)


def contrast_of(values: Tensor) -> list[float]:
    """For each row, about 1 if it samples a photograph that uses its range."""
    least, low, high, most = quantiles(values, [0, 0.001, 0.999, 1]).T
    # A few stars on an empty sky still set the scale.
    spread = torch.maximum(high - low, (most - least) / 20)
    is_flat = spread <= 64 * torch.finfo(values.dtype).eps * high.abs()
    return (spread / 0.85).masked_fill(is_flat, _FLAT).tolist()
