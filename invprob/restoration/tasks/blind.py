"""Undoing a blur whose kernel must first be found."""

from invprob.blind import find_kernel
from invprob.restoration.filling import with_gaps_filled
from invprob.restoration.observation import Observation
from invprob.restoration.tasks.base import Task
from invprob.restoration.tasks.deblurring import COUNTS_NOTE, Deblurring
from invprob.restoration.tasks.varying import FieldDeblurring
from invprob.sensor.borders import inside_bars
from invprob.sensor.estimate import dark_field_noise
from invprob.support.checks import check_count
from invprob.support.windows import Window


class BlindDeblurring(Task):
    """`size` is an upper bound on the kernel's side. `force` overrules the verdict.

    With `may_vary`, a field is used where it serves better than one kernel.
    """

    def __init__(
        self, size: int | None, boundary: str = "valid", force: bool = False, may_vary: bool = True
    ) -> None:
        self._size = None if size is None else check_count(size, "the kernel's size")
        self._boundary, self._force, self._may_vary = boundary, force, may_vary

    def frame(self, seen: Observation) -> Window:
        return inside_bars(seen.y)

    def identified(self, seen: Observation) -> Task:
        if not self._force and dark_field_noise(seen.y, seen.sensor) is not None:
            task = Deblurring([[1.0]], self._boundary)
            task.is_idle, task.notes = True, (COUNTS_NOTE,)
            return task
        known = None if seen.known is None else seen.known[0].all(0)
        y = with_gaps_filled(seen).y
        found = find_kernel(y, known, self._size, self._force, self._may_vary)
        if found.field:
            by_field = FieldDeblurring(found.field, self._boundary, found.error)
            by_field.notes = (found.reason,)
            return by_field
        if found.verdict == "blurred":
            return Deblurring(found.kernel, self._boundary, found.error)
        task = Deblurring([[1.0]], self._boundary)
        task.is_idle, task.notes = True, (found.reason,)
        return task
