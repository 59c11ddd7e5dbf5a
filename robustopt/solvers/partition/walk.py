"""Walking reassignment: `cstep` for clusterings."""

from robustopt.kernels.clusters.state import Clusters, Problem
from robustopt.kernels.clusters.walk import walk_down
from robustopt.kernels.jit import Flags
from robustopt.models.base import Model
from robustopt.solvers.base import Outcome
from robustopt.solvers.partition.multistart import multistart
from robustopt.solvers.run import Run


def _improve(problem: Problem, halt: Flags, state: Clusters) -> int:
    # A worker that is sent a plain function imports it, and so finds the kernel in the disk cache.
    return walk_down(problem, halt, state)


def walk(model: Model, run: Run, *, starts: int | None) -> Outcome:
    """From each start, give every row its likeliest cluster and refit, until nothing improves."""
    return multistart(model, run, starts, _improve)
