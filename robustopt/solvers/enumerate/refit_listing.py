"""Fit every subset."""

import itertools

import numpy as np

from robustopt.criteria.base import Criterion
from robustopt.solvers.base import Outcome
from robustopt.solvers.enumerate import Enumerate, Tally, too_many
from robustopt.solvers.run import Run

#: The default limit on subsets.
_SUBSETS = 200_000


def refusal(options: Enumerate, criterion: Criterion) -> str | None:
    return too_many(criterion, options.max_subsets or _SUBSETS)


def solve(options: Enumerate, criterion: Criterion, run: Run) -> Outcome:
    tally = Tally(criterion, run)
    for rows in itertools.combinations(range(criterion.n), criterion.h):
        run.report(tally.fit(np.array(rows)).objective)
        tally.visited += 1
        if run.stopped():
            break
    return tally.outcome(run)
