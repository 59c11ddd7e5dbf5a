"""Fit every subset."""

import itertools

import numpy as np

from robustopt.models.capabilities import Plain
from robustopt.solvers.base import Outcome
from robustopt.solvers.exact.enumerate import Enumerate, Tally, too_many
from robustopt.solvers.run import Run

#: The default limit on subsets.
_SUBSETS = 200_000


def refusal(options: Enumerate, model: Plain) -> str | None:
    return too_many(model, options.max_subsets or _SUBSETS)


def solve(options: Enumerate, model: Plain, run: Run) -> Outcome:
    tally = Tally(model)
    for rows in itertools.combinations(range(model.n), model.h):
        run.report(tally.fit(np.array(rows)).objective)
        tally.visited += 1
        if run.stopped():
            break
    return tally.outcome(run)
