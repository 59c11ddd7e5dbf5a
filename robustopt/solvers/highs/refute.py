"""A short local search that tries to beat an optimum which rests on an outside solver's word."""

from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.solvers.cstep import CStep
from robustopt.solvers.fsa import FSA, swap_rules
from robustopt.solvers.fsa.refit_swaps import swap_by_refits
from robustopt.solvers.run import Run

_STARTS = 50
#: The rows on each side of the subset's edge that are swapped.
_SIDE = 6


def rival(criterion: Criterion, fit: Fit, run: Run) -> Fit:
    """The best fit that a few C-steps, and one round of swaps, find. It may be `fit` itself."""
    rules = swap_rules(FSA(), criterion, True)._replace(side=_SIDE)
    found = [fit, swap_by_refits(criterion, fit, rules, run, run.rng()) or fit]
    if CStep().refusal_for(criterion) is None and not run.stopped():
        found.append(CStep(starts=_STARTS).solve_for(criterion, run).fit)
    return min(found, key=lambda each: criterion.sign * each.objective)
