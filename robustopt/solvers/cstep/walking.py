"""Walking reassignment: `cstep` for clusterings."""

from robustopt.criteria.clustering import Clustering
from robustopt.kernels.clusters.state import Clusters, Problem
from robustopt.kernels.clusters.walk import walk_down
from robustopt.kernels.jit import Flags
from robustopt.solvers._partitions.multistart import multistart
from robustopt.solvers.base import Outcome
from robustopt.solvers.cstep import CStep
from robustopt.solvers.run import Run


def _improve(problem: Problem, halt: Flags, state: Clusters) -> int:
    # A worker that is sent a plain function imports it, and so finds the kernel in the disk cache.
    return walk_down(problem, halt, state)


def solve(options: CStep, criterion: Clustering, run: Run) -> Outcome:
    """From each start, give every row its likeliest cluster and refit, until nothing improves."""
    return multistart(criterion, run, options.starts, _improve)
