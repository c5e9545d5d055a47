"""What the truth says of a blur that was found: what restoring gains, place by place."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn.functional import avg_pool2d

from invprob.operators.field import KernelField
from invprob.restoration.batches import Settings, restore_batch
from invprob.restoration.caution import CELL, Change
from invprob.restoration.intake import take
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup, Task
from invprob.restoration.tasks.deblurring import Deblurring, Photographed
from invprob.restoration.tasks.varying import FieldDeblurring
from invprob.sensor.simulate import luma_of
from invprob.support.windows import WHOLE, Window
from invprob.training.simulations import Record
from invprob.training.verdict.photographs import Simulated

# Without a border of two cells, and every second cell is enough.
_SCORED = (slice(2, -2, 2),) * 2


def restored(case: Simulated, blur: Tensor | KernelField, error: float) -> Record:
    """For each cell, the features of local caution, and the squared error for any of its weights.

    That error is wᵀ·`products`·w, where w is a 1 and then the shares of the change's parts.
    """
    # Colour takes longer, and matters only where channels are clipped.
    is_grey = case.scene != "night" and case.y.shape[1] == 3
    y, truth = (luma_of(each) if is_grey else each for each in (case.y, case.truth))
    task = (
        _RecordingField(blur, "valid", error)
        if isinstance(blur, KernelField)
        else _Recording(blur, "valid", error)
    )
    task.changes = []
    restore_batch(task, take(y.clone()), Settings("learned", "bp", None, None, "camera"), {})
    change = task.changes[-1]
    target = aligned(truth, change.taken + change.parts[0] + change.parts[1])
    parts = torch.stack([change.taken - target, *change.parts]).mean(2)[:, 0]
    products = avg_pool2d(parts[:, None] * parts, CELL, ceil_mode=True).permute(2, 3, 0, 1)
    before = avg_pool2d((y - aligned(truth, y)).mean(1).square(), CELL, ceil_mode=True)[0]
    return {
        "features": change.features[_SCORED].flatten(0, 1).clone(),
        "products": products[_SCORED].flatten(0, 1).clone(),
        "before": float(before[_SCORED].mean()),
    }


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

    changes: list[Change]

    def frame(self, seen: Observation) -> Window:
        return WHOLE

    def cropped(self, window: Window, y: Tensor) -> Task:
        return self

    def identified(self, seen: Observation) -> Task:
        return self

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        setup = super().setup(seen, window)
        assert isinstance(setup, Photographed)
        return dataclasses.replace(setup, weigh=self._keep)

    def _keep(self, change: Change) -> Tensor:
        self.changes.append(change)
        return change.taken


class _RecordingField(_Recording, FieldDeblurring):
    pass
