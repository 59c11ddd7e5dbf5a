"""Branch-and-bound on a model's own `subset_bound`."""

import math

from robustopt.criteria.base import Criterion
from robustopt.criteria.steps import start_fit
from robustopt.solvers.base import Outcome, explained
from robustopt.solvers.bnb import BnB, first_incumbent, parameter_refusal, sorted_outcome
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.bnb.reach import log_subsets
from robustopt.solvers.bnb.search import Search
from robustopt.solvers.bnb.trees import ModelTree
from robustopt.solvers.run import Run

#: The subsets that a proof may face for each second that it has.
_SUBSET_RATE = 20_000


def refusal(options: BnB, criterion: Criterion) -> str | None:
    if options.tree == "parameter":
        return parameter_refusal(criterion)
    if criterion.has_subset_bound or criterion.direct() is not None:
        return None
    return criterion.redefined or "a part of a subset gives no bound on this model's objective"


def solve(options: BnB, criterion: Criterion, run: Run) -> Outcome:
    start = None if options.start is None else start_fit(criterion, options.start)
    if (options.tree == "auto" or not criterion.has_subset_bound) and (fit := criterion.direct()):
        return sorted_outcome(
            criterion, fit, fit.objective if fit.bound is None else fit.bound, run
        )
    ledger = Ledger(criterion, run, start or first_incumbent(criterion, None, run))
    outcome = Search(ledger, ModelTree).solve()
    outcome.info["tree"] = "subset"
    return explained(outcome, criterion, run)


def within_reach(criterion: Criterion, run: Run, seconds: float) -> bool:
    subsets = math.exp(min(log_subsets(criterion.n, criterion.h), 700))
    return subsets <= _SUBSET_RATE * seconds or criterion.direct() is not None
