"""Squares from all over a photograph, each small enough to have one kernel."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from invprob.blind.canvas import View
from invprob.blind.views import Photograph, filled, noise_deviation

# Fewer pieces than this cannot show how the blur varies.
_LEAST_PIECES = 12


@dataclass(frozen=True)
class Pieces:
    """`places` (N, 2) are their centres: down and across from the middle, in half-diagonals."""

    view: View
    places: Tensor
    reduction: float


def places_of(shares: Tensor, shape: tuple[int, ...]) -> Tensor:
    """From (N, 2) shares of the frame's sides."""
    return ((shares - 0.5) * torch.tensor(shape) / (math.hypot(*shape) / 2)).float()


@dataclass(frozen=True)
class Grey:
    """A photograph's linear grey, or its stored one."""

    photo: Photograph
    is_linear: bool


def cut_pieces(
    grey: Grey, reduction: float, side: int, overlap: float, area: float = math.inf
) -> Pieces:
    """Squares of the reduced picture that cover it `overlap` times along each axis.

    If they have more than `area` pixels, those with the best edges are kept, well spread.
    """
    layers = filled(grey.photo.reduced(reduction))[:, [int(grey.is_linear), 2, 3]]
    shape = tuple(layers.shape[2:])
    side = min(side, *shape)
    tops, lefts = (
        torch.linspace(0, n - side, max(2, math.ceil(overlap * (n / side - 1) + 0.7))).round()
        for n in shape
    )
    corners = torch.cartesian_prod(tops, lefts).long()
    squares = torch.cat([layers[..., t : t + side, u : u + side] for t, u in corners.tolist()])
    places = places_of((corners + side / 2) / torch.tensor(shape), shape)
    is_seen = squares[:, 1].mean((1, 2)) >= squares[:, 1].mean((1, 2)).max() / 2
    squares, places = squares[is_seen], places[is_seen]
    if len(squares) > (count := max(_LEAST_PIECES, area / side**2)):
        chosen = _spread_out(_edge_strength(squares), places, int(count))
        squares, places = squares[chosen], places[chosen]
    return Pieces(_scaled(squares), places, reduction)


def _edge_strength(squares: Tensor) -> Tensor:
    """In the direction in which a square's edges are weakest. Clipped pixels count against it."""
    grey = avg_pool2d(squares[:, :1], 3)
    down, across = grey.diff(dim=2)[..., 1:], grey.diff(dim=3)[..., 1:, :]
    length = down.hypot(across) + 1e-6
    dd, aa, da = ((p / length).mean((1, 2, 3)) for p in (down**2, across**2, down * across))
    weakest = ((dd + aa) / 2 - ((dd - aa) / 2).hypot(da)).clamp_min(0) + 1e-9
    return weakest.sqrt() * (squares[:, 2].mean((1, 2)) ** 4 + 1e-6)


def _spread_out(worth: Tensor, places: Tensor, count: int) -> list[int]:
    """Each next piece has the most worth times distance from those before it."""
    chosen, distances = [], torch.ones(len(places))
    for _ in range(count):
        chosen.append(int((worth * distances).argmax()))
        distances = distances.minimum((places - places[chosen[-1]]).norm(dim=1))
    return chosen


def _scaled(squares: Tensor) -> View:
    """Contrast is half evened out, so that one busy piece does not decide for all."""
    grey, known, unclipped = squares.chunk(3, 1)
    energy = sum(grey.diff(dim=dim).square().mean((1, 2, 3), keepdim=True) for dim in (2, 3)) / 2
    assert isinstance(energy, Tensor)
    noise = 2 * noise_deviation(grey, unclipped) ** 2
    scale = (energy + 0.05 * energy.mean() + 4 * noise + 1e-20).sqrt()
    scale = scale * (energy / scale).mean() + 1e-20
    pixels = (grey - grey.mean((2, 3), keepdim=True)) / scale.sqrt()
    return View(
        pixels, (known > 0.5).float(), (unclipped > 0.8).float(), noise / float(scale.mean())
    )
