"""Self-ensemble: the network's errors on flipped copies of a picture partly cancel."""

from torch import Tensor

from invprob.support.tensors import Map

# Whether rows and columns are swapped, and the axes that are mirrored before that.
_TURNS = ((False, ()), (True, (-2, -1)), (False, (-2,)), (True, (-1,)))


def turned(function: Map, z: Tensor, turn: int) -> Tensor:
    """`function` of the picture in its `turn`-th orientation, turned back."""
    if z.ndim == 3:
        return function(z)
    swaps, axes = _TURNS[turn % len(_TURNS)]
    z = z.flip(axes) if axes else z
    x = function(z.mT).mT if swaps else function(z)
    return (x.flip(axes) if axes else x).contiguous()
