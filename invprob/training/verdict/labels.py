"""What the truth says of a kernel that was found: how wrong it is, and what restoring gains."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn.functional import avg_pool2d

from invprob.blind import shapes
from invprob.blind.canvas import transfer
from invprob.restoration.batches import Settings, restore_batch
from invprob.restoration.caution import CELL, Change
from invprob.restoration.intake import take
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup
from invprob.restoration.tasks.deblurring import Deblurring, Photographed
from invprob.sensor.light import SRGB, STORED
from invprob.sensor.simulate import smoothed
from invprob.support.windows import WHOLE, Window
from invprob.training.verdict.cases import Record
from invprob.training.verdict.scenes import smooth_field

# A crop of this side is restored, and scored without a border of this many cells.
_SIDE, _BORDER = 272, 3
# The share of a kernel's misfit that is allowed for. The rest is mostly a change of contrast or of
# sharpness, which gentleness would not mend.
_ALLOWED = 0.4


def kernel_error(record: Record) -> float:
    """The misfit of the blurred truth in the middle frequencies, as `deblur`'s `kernel_error`."""
    kernel, truth = record["kernel"], record["truth"].float()
    shape, margin = truth.shape[2:], shapes.radius(kernel) + 4
    rows, columns = (slice(min(margin, n // 3), -min(margin, n // 3)) for n in shape)

    def blurred(picture: Tensor) -> Tensor:
        return torch.as_tensor(irfft2(rfft2(picture) * transfer(kernel, shape), shape))

    def band(picture: Tensor) -> Tensor:
        grey = picture.mean(1, keepdim=True)
        return smoothed(grey, 1.0) - smoothed(grey, 4.0)

    # The truth is clipped too, so it cannot explain the trails of lights.
    weight = (1.1 - 20 * blurred((truth.amax(1, keepdim=True) > 0.99).float())).clamp(0.1, 1)
    data, errors = band(record["noiseless"].float()), []
    for light in (STORED, SRGB):
        model = aligned(band(light.to_stored(blurred(light.to_linear(truth)))), data)
        errors.append(float(((model - data) * weight)[..., rows, columns].norm()))
    scale = float((band(truth) * weight)[..., rows, columns].norm() * kernel.norm())
    return _ALLOWED * min(errors) / (scale + 1e-9)


def restored(record: Record, error: float) -> Record:
    """For each cell, the features of local caution, and the squared error for any of its weights.

    That error is wᵀ·`products`·w, for w = (1, the main change's weight, the undershoot's).
    """
    top, left = (max(0, side - _SIDE) // 2 for side in record["y"].shape[2:])
    y, truth = (record[n][..., top:, left:][..., :_SIDE, :_SIDE].float() for n in ("y", "truth"))
    task = _Recording(record["kernel"], "valid", error)
    restore_batch(task, take(y.clone()), Settings("learned", "bp", None, None, "camera"), {})
    change, inner = task.changes[-1], (slice(_BORDER, -_BORDER),) * 2
    target = aligned(truth, change.taken + change.main + change.undershoot)
    parts = torch.stack([change.taken - target, change.main, change.undershoot]).mean(2)[:, 0]
    products = avg_pool2d(parts[:, None] * parts, CELL, ceil_mode=True).permute(2, 3, 0, 1)
    before = avg_pool2d((y - aligned(truth, y)).mean(1).square(), CELL, ceil_mode=True)[0]
    return {
        "features": change.features[inner].flatten(0, 1),
        "products": products[inner].flatten(0, 1),
        "before": float(before[inner].mean()),
    }


def with_sharp_subject(record: Record, seed: int) -> Record:
    """The same case with a part that the blur has spared, as a subject that moved with it."""
    truth = record["truth"].float()
    side = max(truth.shape[2:])
    depth = smooth_field(side, torch.Generator().manual_seed(seed))
    depth = depth[..., : truth.shape[2], : truth.shape[3]]
    subject = (30 * (depth - depth[..., ::8, ::8].quantile(0.7))).sigmoid()
    y = record["y"].float() + subject * (truth - record["noiseless"].float())
    return record | {"y": y.clamp(0, 1)}


def aligned(picture: Tensor, target: Tensor) -> Tensor:
    """`picture`, shifted to where it is most like `target`, to a fraction of a pixel."""
    height, width = shape = picture.shape[2:]
    window = torch.hann_window(height).outer(torch.hann_window(width))
    own, other = (rfft2((a - a.mean()).mean((0, 1)) * window) for a in (picture, target))
    down, across = fftfreq(height)[:, None], rfftfreq(width)
    cross = other * own.conj() * down.hypot(across)
    row, column = divmod(int(irfft2(cross, shape).argmax()), width)
    nearby = torch.linspace(-0.75, 0.75, 13)
    rows, columns = (
        (2j * math.pi * (at + nearby)[:, None] * frequencies.flatten()).exp()
        for at, frequencies in (
            ((row + height // 2) % height - height // 2, down),
            ((column + width // 2) % width - width // 2, across),
        )
    )
    i, j = divmod(int((rows @ cross @ columns.T).real.argmax()), len(nearby))
    return torch.as_tensor(irfft2(rfft2(picture) * rows[i].outer(columns[j]).conj(), shape))


class _Recording(Deblurring):
    """Keeps the change that local caution would weigh."""

    def __init__(self, kernel: Tensor, boundary: str, error: float) -> None:
        super().__init__(kernel, boundary, error)
        self.changes: list[Change] = []

    def frame(self, seen: Observation) -> Window:
        return WHOLE

    def identified(self, seen: Observation) -> Deblurring:
        return self

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        setup = super().setup(seen, window)
        assert isinstance(setup, Photographed)
        return dataclasses.replace(setup, weigh=self._keep)

    def _keep(self, change: Change) -> Tensor:
        self.changes.append(change)
        return change.taken
