"""One verdict for all the planes of a stack, or the frames of an animation, with no kernel."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from invprob.cli.tasks import Piece
from invprob.io.picture import Picture, depth_axis
from invprob.restoration.api import Restoration, deblur

# The verdict is that of the majority of this many planes.
_JUDGED = 3
_IS_A_STACK = (
    "In a stack the blur also spreads between the planes, so it was left as it is. `deconvolve` "
    "restores it; force (--force) deblurs each plane on its own."
)


class OneVerdict:
    """Wraps `restore(piece, force, **settings)`. All planes are restored, or none is."""

    def __init__(self, restore: Callable[..., Restoration]) -> None:
        self._restore = restore
        self._picture: Picture | None = None
        self._refusal: Restoration | None = None
        self._is_single = True

    def __call__(self, piece: Piece, **settings: Any) -> Restoration:
        if piece.picture is not self._picture:
            self._judge(piece.picture, settings)
        if self._refusal is not None:
            return replace(self._refusal, x=piece.values)
        return self._restore(piece, not self._is_single, **settings)

    def _judge(self, picture: Picture, settings: dict[str, Any]) -> None:
        pieces = [Piece(plane, picture, {}) for plane in picture.planes()]
        self._picture, self._refusal, self._is_single = picture, None, len(pieces) == 1
        if self._is_single:
            return
        if depth_axis(picture) is not None and picture.colours == 1:
            # A flat picture is left alone at once, and gives the facts of one that was.
            untouched = deblur([[0.0]], peak=settings["peak"])
            self._refusal = replace(untouched, notes=(_IS_A_STACK,))
            return
        count = min(_JUDGED, len(pieces))
        quickly = settings | {"progress": None, "iterations": 1}
        results = [
            self._restore(pieces[(2 * index + 1) * len(pieces) // (2 * count)], False, **quickly)
            for index in range(count)
        ]
        if 2 * len(refusals := [result for result in results if not result.iterations]) >= count:
            self._refusal = refusals[0]
