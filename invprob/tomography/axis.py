"""Where the axis of rotation falls in each row, and standing a leaning one upright."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import siegelslopes
from torch.nn.functional import grid_sample

from invprob.tomography.centre import find_centre
from invprob.tomography.sinograms import stripes
from invprob.tomography.stacks import Values

# An axis leans if it moves by so many cells over the rows, and so many times their scatter.
_LEAST_LEAN, _SURE = 0.75, 8
# A row shows the axis if it varies by this share of what the fullest one does.
_EMPTY = 0.25


@dataclass(frozen=True)
class Axis:
    """It falls on the column `centre` in the middle of the `rows`, and moves by `slope` a row."""

    centre: float
    rows: int
    slope: float = 0.0

    def at(self, rows: Values) -> Values:
        return self.centre + self.slope * (rows - (self.rows - 1) / 2)

    def rows_for(self, wanted: slice, columns: int) -> slice:
        """The rows of the detector through which these slices pass."""
        reach = abs(self.slope) * max(self.centre, columns - self.centre)
        margin = int(reach) + 3 if self.slope else 0
        return slice(max(wanted.start - margin, 0), min(wanted.stop + margin, self.rows))

    def upright(self, sinograms: Values, first: int, wanted: slice) -> Values:
        """Those of the `wanted` slices, from the detector's rows that begin at `first`.

        A point u cells from the axis, in slice z, falls on row z − slope·u, u cells from the axis.
        """
        if not self.slope:
            return sinograms
        count, _, columns = sinograms.shape
        u = np.arange(columns) - self.centre
        rows = (np.arange(self.rows)[wanted, None] - self.slope * u).clip(0, self.rows - 1)
        places = (2 * (self.at(rows) + u) + 1) / columns, (2 * (rows - first) + 1) / count
        grid = torch.from_numpy(np.stack(places, -1)[None] - 1).float()
        views = torch.from_numpy(sinograms).transpose(0, 1)[None]
        turned = grid_sample(views, grid, "bicubic", "border", align_corners=False)
        return turned[0].transpose(0, 1).contiguous().numpy()


def find_axis(
    sample: Values, rows: Values, count: int, degrees: Values, source: float | None
) -> Axis:
    """From the sinograms of these `rows`, out of `count`."""
    unstriped = sample - stripes(sample, None)
    # A stripe would draw the centre to itself. But a lone wire on the axis passes for a stripe.
    is_object = np.ptp(unstriped.mean(1)) > np.ptp(sample.mean(1)) / 2
    rough = find_centre(unstriped if is_object else sample, degrees, source)
    sample = sample - stripes(sample, rough)
    detail = sample.std(2).mean(1)
    full = np.flatnonzero(detail > _EMPTY * detail.max())
    if len(full) > 2:
        centres = np.array([find_centre(sample[[k]], degrees, source) for k in full])
        heights = rows[full] - (count - 1) / 2
        slope, centre = siegelslopes(centres, heights)
        # With four rows or more, one may be wrong.
        scatter = np.sort(abs(centres - centre - slope * heights))[-1 - (len(full) > 3)]
        if abs(slope) * np.ptp(heights) > max(_LEAST_LEAN, _SURE * scatter):
            return Axis(round(float(centre), 2), count, float(slope))
    return Axis(round(find_centre(sample, degrees, source), 2), count)
