"""The blur of each plane of a picture, where no kernel is given."""

from dataclasses import replace
from typing import Any

from invprob.cli.tasks import Piece
from invprob.io.picture import Picture, depth_axis
from invprob.restoration.api import estimate_blurs
from invprob.restoration.model import Degradation
from invprob.restoration.tasks.deblurring import Search
from invprob.support.arrays import Planes

# The verdict on a stack or an animation is that of the majority of this many planes.
_JUDGED = 3
_IS_A_STACK = (
    "In a stack the blur also spreads between the planes, so it was left as it is. `deconvolve` "
    "restores it; force (--force) deblurs each plane on its own."
)


class Blurs:
    """Finds them so that all planes of a picture are restored, or none is.

    `kept` has those that the page has found already, by the picture's index, and gets the others.
    """

    def __init__(self, search: Search, kept: dict[Any, Degradation] | None, **given: Any) -> None:
        self._search, self._kept, self._given = search, kept, given
        self._verdict: tuple[Picture, Degradation | None] | None = None

    def of(self, piece: Piece, peak: float) -> list[Degradation] | None:
        """None leaves the search to `deblur`, which then reads the picture only once."""
        keys = [(piece.picture.index, *place.values()) for place in piece.places]
        kept, search = {} if self._kept is None else self._kept, self._search
        is_single = len(piece.picture.planes()) == 1
        if is_single and self._kept is None:
            return None
        if not all(key in kept for key in keys):
            if not (is_single or search.force) and (refusal := self._refusal(piece.picture, peak)):
                return [refusal] * len(keys)
            search = replace(search, force=search.force or not is_single)
            kept.update(
                zip(keys, estimate_blurs(piece.values, search, peak, **self._given), strict=True)
            )
        return [kept[key] for key in keys]

    def _refusal(self, picture: Picture, peak: float) -> Degradation | None:
        if depth_axis(picture) is not None and picture.colours == 1:
            return Degradation(is_estimated=True).with_blur([[1.0]], notes=(_IS_A_STACK,))
        if self._verdict is None or self._verdict[0] is not picture:
            planes = picture.planes()
            count = min(_JUDGED, len(planes))
            some = planes[[(2 * index + 1) * len(planes) // (2 * count) for index in range(count)]]
            found = estimate_blurs(Planes(some), self._search, peak, **self._given)
            refusals = [blur for blur in found if blur.is_nothing]
            self._verdict = picture, refusals[0] if 2 * len(refusals) >= count else None
        return self._verdict[1]
