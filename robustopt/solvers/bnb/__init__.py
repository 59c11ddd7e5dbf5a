"""Branch-and-bound over rows or over the parameter."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from robustopt.criteria.base import Criterion, Shortcut
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import start_fit
from robustopt.kernels.boxes.protocol import MAX_DIMENSION
from robustopt.solvers.base import Outcome, Routed, check_choice, explained
from robustopt.solvers.bnb.reach import soonest
from robustopt.solvers.cstep import CStep
from robustopt.solvers.run import Run

_MOMENT = 0.05
#: With a few levels and so many rows, their dummies cost less than their tables.
_LARGE_LEVELS = 5000
_FEW: dict[str, Any] = {"starts": 100, "finalists": 10, "restarts": 10}


@dataclass(frozen=True, kw_only=True, eq=False)
class BnB(Routed):
    """Accepts most built-in models, and any model with a subset bound. Proves the optimum.

    Stopped early, it returns its incumbent with a valid bound.

    Args:
        tree: "subset" branches on rows and suits small n. "parameter" branches on boxes of the
            estimate and suits small p. "deletion" suits LTS with few rows trimmed. "auto" starts
            with the one expected to finish first, changes over if another looks quicker,
            and sorts one-dimensional data.
        start: The h rows of the first incumbent (labels, for a clustering). By default `cstep`
            finds it.
    """

    name = _package = "bnb"

    tree: Literal["auto", "subset", "parameter", "deletion"] = "auto"
    start: Any = None

    def __post_init__(self) -> None:
        check_choice("tree", self.tree, ("auto", "subset", "parameter", "deletion"))

    def twin_of(self, criterion: Criterion) -> Criterion | None:
        twin = super().twin_of(criterion)
        few = criterion.p <= MAX_DIMENSION and criterion.n > _LARGE_LEVELS
        return None if twin and twin.design.absorbed and (few or self.tree == "subset") else twin

    def refusal_for(self, criterion: Criterion) -> str | None:
        if self.tree == "deletion" and not (criterion.as_squares() or self.twin_of(criterion)):
            return "the deletion tree is for LTS with no option but keep= or a ridge"
        return super().refusal_for(criterion)

    def by_shortcut(self, own: Shortcut, criterion: Criterion, run: Run) -> Outcome:
        """Where rounding leaves the twin a gap, the criterion's own trees may close it."""
        start = None if self.start is None else own.rows(start_fit(criterion, self.start).subset)
        outcome = Routed.by_shortcut(replace(self, start=start), own, criterion, run)
        if "message" not in outcome.info or run.stopped():
            return outcome
        again, method = replace(self, start=outcome.fit.subset), self.method(criterion)
        if method.refusal(again, criterion) or self.tree == "deletion":
            return outcome
        near = method.within_reach(criterion, run, min(run.remaining(), 10))
        return method.solve(again, criterion, run) if near else outcome


def parameter_refusal(criterion: Criterion) -> str:
    if len(criterion.forced) and not criterion.redefined and criterion.p <= MAX_DIMENSION:
        return "the parameter tree does not take keep= for this model: use tree='subset'"
    return criterion.redefined or (
        "the parameter tree covers the regressions, LTAD, LTED and TraceDispersion up to "
        f"p = {MAX_DIMENSION}, and MCD for p = 2 or 3: use tree='subset'"
    )


def first_incumbent(criterion: Criterion, start: Any, run: Run) -> Fit:
    if start is None and criterion.has_distances:
        # A tree that is over in a moment finds the optimum sooner than more starts would.
        quick = criterion.compiled is not None and soonest(criterion.compiled) < _MOMENT
        if not quick:
            run.compile_from_now()
        return CStep(**_FEW if quick else {}).solve_for(criterion, run).fit
    return start_fit(criterion, range(criterion.h) if start is None else start)


def sorted_outcome(criterion: Criterion, fit: Fit, bound: float, run: Run) -> Outcome:
    entry = {"seconds": run.elapsed(), "objective": fit.objective, "bound": bound, "nodes": 0}
    info = {"tree": "sorting", "nodes": 0, "history": [entry]}
    return explained(Outcome(fit, bound, info), criterion, run)
