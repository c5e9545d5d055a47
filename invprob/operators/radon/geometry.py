"""Where each pixel falls on the detector, in each view."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Cone:
    """Along the axis of rotation, in thicknesses of a slice, from the plane of the source's orbit.

    The `depth` slices begin at `bottom`. At the axis the `rows` lie `spacing` apart, and the plane
    falls on the row `centre`.
    """

    depth: int
    bottom: float
    rows: int
    spacing: float
    centre: float


@dataclass(frozen=True)
class Geometry:
    """A scanner, without its angles. Lengths are in pixels of the image.

    The detector is taken to stand at the axis of rotation, where its `cells` lie `spacing` apart.
    The axis falls on the cell `centre`. Parallel rays have an infinite `source_distance`.
    """

    shape: tuple[int, int]
    cells: int
    spacing: float
    centre: float
    source_distance: float = math.inf
    cone: Cone | None = None

    def views(self, radians: Tensor) -> Tensor:
        """(a, b, c, d, e) for each angle: a pixel falls on u = (ax + by + c) / (dx + ey + 1).

        x and y count columns and rows from the image's centre, and cell k spans k ≤ u < k + 1.
        """
        cos, sin, axis = radians.cos(), radians.sin(), self.centre + 0.5
        d, e = -sin / self.source_distance, -cos / self.source_distance
        a, b = cos / self.spacing + axis * d, -sin / self.spacing + axis * e
        return torch.stack([a, b, torch.full_like(a, axis), d, e], 1)

    def offsets(self) -> Tensor:
        """How far each cell lies from the axis."""
        return (torch.arange(self.cells, dtype=torch.float64) - self.centre) * self.spacing

    def obliquity(self) -> Tensor:
        """(rows, cells): how much longer each ray of a cone is than its shadow in a slice."""
        assert self.cone is not None
        up = (torch.arange(self.cone.rows, dtype=torch.float64) - self.cone.centre) * self.spacing
        return (1 + up[:, None] ** 2 / (self.source_distance**2 + self.offsets() ** 2)).sqrt()

    def padded(self, before: int, after: int) -> "Geometry":
        cells, centre = before + self.cells + after, before + self.centre
        return dataclasses.replace(self, cells=cells, centre=centre)

    @property
    def radius(self) -> float:
        """Of the circle through the image's corners."""
        return math.hypot(*self.shape) / 2

    @property
    def shadow(self) -> float:
        """How many cells that circle's shadow reaches to either side of the axis."""
        return self.radius / math.sqrt(1 - self._nearness**2) / self.spacing

    @property
    def cells_per_pixel(self) -> int:
        """The most cells that the footprint of one pixel touches."""
        return min(math.ceil(self._widest_footprint), self.cells) + 1

    @property
    def pixels_per_cell(self) -> int:
        """The most pixels of one row, or column, whose footprints touch one cell."""
        depth = 1 + self._nearness + self._widest_footprint / self.source_distance
        return math.floor(1 + math.sqrt(2) * self.spacing * (depth + 1 / self.source_distance)) + 1

    @property
    def _nearness(self) -> float:
        return self.radius / self.source_distance

    @property
    def _widest_footprint(self) -> float:
        return 1 / (self.spacing * (1 - self._nearness) * math.sqrt(1 - self._nearness**2))
