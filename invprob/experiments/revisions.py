"""Which changes to invprob's own code make a stored cell untrue.

A new release recomputes nothing by itself. Whoever changes what a part computes, by more than
rounding, raises its number here, and only the cells that use that part are computed again. The
stored run folders in the tests are solved afresh to catch a change that was not declared.
"""

from invprob.experiments.config import Method, Problem

# Names are "all", "baselines", or "problem X", "prior X", "solver X" and "boundary X" for X as in a
# config. A part that is not listed computes what it did in release 0.1.0.
REVISIONS: dict[str, int] = {
    # A solver's inner solve for unknown borders became nearly exact.
    "boundary valid": 1,
}


def revisions(problem: Problem, method: Method | None) -> dict[str, int]:
    """Those of the parts that a cell uses."""
    parts = ["baselines"]
    if method:
        parts = [f"prior {method.prior}", f"solver {method.solver}", f"boundary {problem.boundary}"]
    return {p: REVISIONS[p] for p in ("all", f"problem {problem.type}", *parts) if p in REVISIONS}
