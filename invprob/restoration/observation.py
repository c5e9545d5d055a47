"""What is known of one picture before it is restored."""

import dataclasses
from dataclasses import dataclass

from torch import Tensor

from invprob.restoration.lamps import Lamps
from invprob.restoration.windows import Window
from invprob.sensor.light import STORED, Light


@dataclass(frozen=True)
class Observation:
    """`y` is a batch of one, in stored values of nominal range [0, 1].

    `known` is false where a value is left out of the fit; `y` holds a smooth guess there.
    `rounding` is the noise that storing whole numbers added. Values were clipped at `ceiling`.
    `lamps` are a night scene's lights, which are left out too and put back at the end.
    """

    y: Tensor
    known: Tensor | None = None
    rounding: float = 0.0
    light: Light = STORED
    ceiling: float | None = None
    was_jpeg: bool = False
    lamps: Lamps | None = None

    def within(self, window: Window) -> "Observation":
        known = None if self.known is None else self.known[(..., *window)]
        lamps = self.lamps and self.lamps.within(window)
        return dataclasses.replace(self, y=self.y[(..., *window)], known=known, lamps=lamps)

    def leaving_out(self, unexplained: Tensor | None) -> "Observation":
        if unexplained is None:
            return self
        known = ~unexplained if self.known is None else self.known & ~unexplained
        return dataclasses.replace(self, known=known)
