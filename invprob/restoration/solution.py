"""Carrying out a plan on each tile of a picture."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from invprob.operators.base import solver_for
from invprob.restoration.noise.model import Noise
from invprob.restoration.observation import Observation
from invprob.restoration.plans import Plan
from invprob.restoration.progress import Counter
from invprob.restoration.tasks.base import Task
from invprob.restoration.tiles import Tiling, assemble, halved
from invprob.restoration.windows import Window
from invprob.restoration.workers import run_jobs
from invprob.support.memory import is_out_of_memory


@dataclass(frozen=True)
class Solution:
    task: Task
    seen: Observation
    noise: Noise
    plan: Plan
    is_noiseless: bool

    def assembled(self, tiling: Tiling, counter: Counter, may_halve: bool) -> Tensor:
        """The whole picture. With `may_halve`, running out of memory leads to smaller tiles."""
        task, y = self.task, self.seen.y
        while True:
            try:
                work = partial(self._within, counter=counter)
                parts = run_jobs(work, tiling.windows, task, self.plan.prior, y)
                return assemble(tiling, task, counter.counting(parts)).contiguous()
            except (MemoryError, RuntimeError) as error:
                may_retry = may_halve and is_out_of_memory(error)
                if not may_retry or (smaller := halved(tiling, task, y)) is None:
                    raise
            tiling = smaller
            counter.restart(len(tiling.windows))

    def _within(self, window: Window, counter: Counter) -> Tensor:
        setup, eps = self.task.setup(self.seen, self.noise, window), self.task.projection_eps
        x = self.plan.solve(setup, counter.tick)
        if self.is_noiseless and eps is not None:
            # Noiseless samples are better than any denoised version of them.
            solver = solver_for(setup.A, eps, setup.seen.y, setup.covariance)
            x = x + solver.pinv(setup.seen.y - setup.A(x))
        return setup.picture(x)
