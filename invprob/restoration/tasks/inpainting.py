"""Filling in missing pixels."""

from invprob.operators.covariance import WHITE
from invprob.operators.sampling import Identity
from invprob.restoration import rules
from invprob.restoration.filling import smooth_gaps
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Setup, Task
from invprob.support.windows import WHOLE, Window


class Inpainting(Task):
    """A = I, and a missing pixel is one of infinite variance."""

    rules, reach = rules.INPAINT, 8
    spreads_light, keeps_known, takes_drawings = False, True, True

    def for_lattice(self) -> Task:
        return self

    def setup(self, seen: Observation, window: Window = WHOLE) -> Setup:
        part = seen.within(window)
        A = Identity(part.y.shape[2:])
        if part.known is None:
            return Setup(A, part, part.y)
        return Setup(A, part, smooth_gaps(part.y, part.known), WHOLE, WHITE.leaving_out(part.known))
