"""Choosing the parts of a picture on which to try things out."""

from typing import TYPE_CHECKING

from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.support.windows import WHOLE, Window

if TYPE_CHECKING:
    from invprob.restoration.tasks.base import Task

# The sides, in the result's pixels, of a crop that stands alone and of one of three.
_ALONE, _ONE_OF_THREE = 200, 120


def typical_crops(task: "Task", y: Tensor) -> list[Window]:
    """Equal squares that together have about the picture's share of plain and busy areas."""
    if y[0, 0].numel() * task.scale**2 < 8 * _ALONE**2:
        return _ranked_crops(task, y, _ALONE, [0.5])
    return _ranked_crops(task, y, _ONE_OF_THREE, [1 / 6, 3 / 6, 5 / 6])


def busiest_crop(task: "Task", y: Tensor, side: int = _ALONE) -> Window:
    return _ranked_crops(task, y, side, [1.0])[0]


def _ranked_crops(task: "Task", y: Tensor, side: int, ranks: list[float]) -> list[Window]:
    """The squares at these `ranks`, from 0 for the least detail to 1 for the most."""
    if task.reach is None:
        return [WHOLE]
    side = task.quick_side(max(round(side / task.scale), 3 * task.reach))
    if y[0, 0].numel() <= 1.4 * len(ranks) * side**2:
        return [WHOLE]
    # Means over cells tell detail from noise, and a large picture needs only some of its pixels.
    skip = max(1, min(side // 30, min(y.shape[2:]) // 400 + 1))
    cell = max(1, min(max(4 // skip, 2), min(y.shape[2:]) // 2))
    coarse = avg_pool2d(y[..., ::skip, ::skip].mean(1, keepdim=True), cell)
    detail = (coarse - coarse.roll(1, -1)).abs() + (coarse - coarse.roll(1, -2)).abs()
    box = [max(1, min(side // (cell * skip), n)) for n in detail.shape[2:]]
    stride = max(1, max(box) // 4)
    amounts = avg_pool2d(detail, box, stride)
    order = amounts.flatten().argsort(stable=True).tolist()

    def span(index: int, length: int) -> slice:
        start = min(skip * cell * stride * index, max(length - side, 0))
        return slice(start, start + side)

    places = (divmod(order[round(rank * (len(order) - 1))], amounts.shape[3]) for rank in ranks)
    return [(span(row, y.shape[2]), span(column, y.shape[3])) for row, column in places]
