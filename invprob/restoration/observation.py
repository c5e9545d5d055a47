"""What is known of one picture before it is restored."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from invprob.restoration.light import STORED, Light
from invprob.restoration.windows import Window


@dataclass(frozen=True)
class Observation:
    """`y` is a batch of one, in stored values of nominal range [0, 1].

    `known` is false where a value is left out of the fit; `y` holds a smooth guess there.
    `rounding` is the noise that storing whole numbers added. Values were clipped at `ceiling`.
    If `as_taken` is given, the result shows it wherever a value is left out.
    """

    y: Tensor
    known: Tensor | None = None
    rounding: float = 0.0
    light: Light = STORED
    ceiling: float | None = None
    was_jpeg: bool = False
    as_taken: Tensor | None = None

    def within(self, window: Window) -> "Observation":
        def part(values: Tensor | None) -> Tensor | None:
            return None if values is None else values[(..., *window)]

        y = self.y[(..., *window)]
        return dataclasses.replace(self, y=y, known=part(self.known), as_taken=part(self.as_taken))

    def leaving_out(self, unexplained: Tensor | None) -> "Observation":
        if unexplained is None:
            return self
        known = ~unexplained if self.known is None else self.known & ~unexplained
        return dataclasses.replace(self, known=known)
