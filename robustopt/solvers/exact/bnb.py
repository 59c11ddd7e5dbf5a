"""Branch-and-bound over rows or over the parameter."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from robustopt.errors import DataError
from robustopt.models._compiled import is_compiled
from robustopt.models._data import as_rows
from robustopt.models.base import Fit, Model, has_subset_bound
from robustopt.solvers.base import Backend, Outcome, check_choice, explained
from robustopt.solvers.exact import reach
from robustopt.solvers.exact.search import Planter, Search
from robustopt.solvers.exact.trees import MARGIN, BoxTree, ModelTree, SubsetTree
from robustopt.solvers.heuristic.cstep import CStep
from robustopt.solvers.run import Run


@dataclass(frozen=True, kw_only=True, eq=False)
class BnB(Backend):
    """Accepts the built-in estimators, MINW, and any model with a subset bound. Proves the optimum.

    Stopped early, it returns its incumbent with a valid bound.

    Args:
        tree: "subset" branches on rows and suits small n. "parameter" branches on boxes of the
            estimate and suits small p. "auto" picks the one expected to finish first, and sorts
            one-dimensional data.
        start: The h rows of the first incumbent (labels, for a clustering). By default `cstep`
            finds it.
    """

    name = "bnb"

    tree: Literal["auto", "subset", "parameter"] = "auto"
    start: Any = None

    def __post_init__(self) -> None:
        check_choice("tree", self.tree, ("auto", "subset", "parameter"))

    def refusal(self, model: Model) -> str | None:
        if self.tree == "parameter" and not reach.has_parameter_tree(model):
            return model._redefined() or (
                "the parameter tree covers LTS, LTA, LMS, LTAD, LTED and TraceDispersion up to "
                f"p = {reach.MAX_DIMENSION}, and MCD for p = 2: use tree='subset'"
            )
        if model._partitions:
            from robustopt.solvers.partition.tree import tree_refusal

            return model._redefined() or tree_refusal(model)
        if is_compiled(model):
            return model._hidden_cluster()
        if has_subset_bound(model) or model._direct() is not None:
            return None
        return model._redefined() or "a part of a subset gives no bound on this model's objective"

    def solve(self, model: Model, run: Run) -> Outcome:
        if model._partitions:
            from robustopt.solvers.partition.tree import branch_and_bound

            return branch_and_bound(model, run, start=self.start)
        start = self._start(model)
        sort = self.tree == "auto" or not (is_compiled(model) or has_subset_bound(model))
        if sort and (fit := model._direct()) is not None:
            return explained(_sorted_outcome(model, fit, run), model, run)
        name, plant = self._tree(model)
        outcome = Search(model, run, start or first_incumbent(model, run), plant).solve()
        outcome.info["tree"] = name
        return explained(outcome, model, run)

    def _start(self, model: Model) -> Fit | None:
        if self.start is None:
            return None
        rows = as_rows(self.start, model.n)
        if len(rows) != model.h:
            raise DataError(f"start lists {len(rows)} rows, but the model keeps h={model.h}")
        return model.fit(rows)

    def _tree(self, model: Model) -> tuple[str, Planter]:
        if not is_compiled(model):
            return "subset", ModelTree
        name = reach.best_tree(model) if self.tree == "auto" else self.tree
        return name, BoxTree if name == "parameter" else SubsetTree


def first_incumbent(model: Model, run: Run) -> Fit:
    if CStep().refusal(model) is not None:
        return model.fit(np.arange(model.h))
    return CStep().solve(model, run).fit


def _sorted_outcome(model: Model, fit: Fit, run: Run) -> Outcome:
    bound = fit.objective if fit.bound is None else fit.bound
    if is_compiled(model):
        bound = model._objective(model._magnitude(bound) * (1 - MARGIN))
    entry = {"seconds": run.elapsed(), "objective": fit.objective, "bound": bound, "nodes": 0}
    return Outcome(fit, bound, {"tree": "sorting", "nodes": 0, "history": [entry]})
