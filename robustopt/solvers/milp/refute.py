"""A short local search that tries to beat an optimum which rests on an outside solver's word."""

from robustopt.models.base import Fit
from robustopt.models.capabilities import Plain
from robustopt.solvers.heuristic.cstep import CStep
from robustopt.solvers.heuristic.fsa import FSA, swap_rules
from robustopt.solvers.plain.fsa import swap_by_refits
from robustopt.solvers.run import Run

_STARTS = 50
#: The rows on each side of the subset's edge that are swapped.
_SIDE = 6


def rival(model: Plain, fit: Fit, run: Run) -> Fit:
    """The best fit that a few C-steps, and one round of swaps, find. It may be `fit` itself."""
    rules = swap_rules(FSA(), model, True)._replace(side=_SIDE)
    found = [fit, swap_by_refits(model, fit, rules, run, run.rng()) or fit]
    if CStep().refusal(model.source) is None and not run.stopped():
        found.append(CStep(starts=_STARTS).solve(model.source, run).fit)
    return min(found, key=lambda each: model.sign * each.objective)
