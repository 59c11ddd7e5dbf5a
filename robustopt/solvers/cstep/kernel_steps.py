"""Concentration steps in the kernels, on nested samples."""

from typing import Any

from robustopt.criteria.compiled import Compiled
from robustopt.kernels.jit import Ints
from robustopt.solvers.base import Outcome
from robustopt.solvers.cstep import CStep
from robustopt.solvers.cstep.nested import NestedSearch, confirmed
from robustopt.solvers.run import Run


def solve(options: CStep, criterion: Compiled, run: Run) -> Outcome:
    if fit := criterion.obvious() or criterion.direct():
        return Outcome(fit, info={"starts": 0, "steps": 0})
    rows, objective, info = _search(options, criterion, run)  # its frame is freed before the refit
    return Outcome(confirmed(criterion, rows, objective, run), info=info)


def _search(options: CStep, criterion: Compiled, run: Run) -> tuple[Ints, float, dict[str, Any]]:
    search = NestedSearch(criterion, run, options.finalists)
    found = search.converge(
        search.first_round(options.starts, options.start_kind, options.deterministic)
    )
    found = search.restart(found, options.restarts)
    if options.adjust_intercept:
        found = search.adjust(found)
    if twin := found.twin():
        run.met(search.objective(found.values[twin]), search.whole.nearest(found.thetas[twin]))
    info = {"starts": search.started, "steps": search.steps}
    return search.whole.nearest(found.thetas[0]), search.objective(found.values[0]), info
