"""Descent on single moves (Rocke and Woodruff, Section 3.2): `fsa` for clusterings."""

import functools

from robustopt.criteria.clustering import Clustering
from robustopt.solvers._cluster_starts import walk_and_move
from robustopt.solvers._partitions.multistart import multistart
from robustopt.solvers.base import Outcome
from robustopt.solvers.fsa import FSA
from robustopt.solvers.run import Run


def solve(options: FSA, criterion: Clustering, run: Run) -> Outcome:
    """Walk from each start, then move single rows while that helps.

    "best" is steepest descent. The others take each improving move as it is met: a move costs
    little more than a look, so a threshold would save nothing.
    """
    return multistart(
        criterion, run, options.starts, functools.partial(walk_and_move, options.accept == "best")
    )
