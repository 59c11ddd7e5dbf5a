"""Walking reassignment: `cstep` for clusterings."""

from robustopt.kernels.clusters.state import Clusters, Problem
from robustopt.kernels.clusters.walk import walk_down
from robustopt.kernels.jit import Flags
from robustopt.models.capabilities import Partitioned
from robustopt.solvers.base import Outcome
from robustopt.solvers.heuristic.cstep import CStep
from robustopt.solvers.partition.multistart import multistart
from robustopt.solvers.run import Run


def _improve(problem: Problem, halt: Flags, state: Clusters) -> int:
    # A worker that is sent a plain function imports it, and so finds the kernel in the disk cache.
    return walk_down(problem, halt, state)


def solve(options: CStep, model: Partitioned, run: Run) -> Outcome:
    """From each start, give every row its likeliest cluster and refit, until nothing improves."""
    return multistart(model, run, options.starts, _improve)
