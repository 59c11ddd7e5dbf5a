"""Descent on single moves (Rocke and Woodruff, Section 3.2): `fsa` for clusterings."""

import functools

from robustopt.kernels.clusters.moves import move_down
from robustopt.kernels.clusters.state import Clusters, Problem
from robustopt.kernels.clusters.walk import walk_down
from robustopt.kernels.jit import Flags
from robustopt.models.capabilities import Partitioned
from robustopt.solvers.base import Outcome
from robustopt.solvers.heuristic.fsa import FSA
from robustopt.solvers.partition.multistart import multistart
from robustopt.solvers.run import Run


def _improve(steepest: bool, problem: Problem, halt: Flags, state: Clusters) -> int:
    return walk_down(problem, halt, state) + move_down(problem, steepest, halt, state)


def solve(options: FSA, model: Partitioned, run: Run) -> Outcome:
    """Walk from each start, then move single rows while that helps.

    "best" is steepest descent. The others take each improving move as it is met: a move costs
    little more than a look, so a threshold would save nothing.
    """
    return multistart(
        model, run, options.starts, functools.partial(_improve, options.accept == "best")
    )
