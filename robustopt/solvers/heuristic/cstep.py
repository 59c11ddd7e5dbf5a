"""Concentration steps: FAST-LTS and FAST-MCD (Rousseeuw and Van Driessen, 1999 and 2006)."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from robustopt.kernels.jit import Ints
from robustopt.models._compiled import CompiledModel, is_compiled
from robustopt.models.base import Fit, HasDistances, Model
from robustopt.solvers.base import Backend, Outcome, check_choice, check_count
from robustopt.solvers.heuristic.nested import TRIAL_STEPS, NestedSearch, confirmed
from robustopt.solvers.heuristic.starts import (
    concentrate_fit,
    draw_starts,
    improves,
)
from robustopt.solvers.run import Run

#: Starts for a model that is not compiled, whose refits may be slow.
_PYTHON_STARTS = 50


@dataclass(frozen=True, kw_only=True)
class CStep(Backend):
    """Accepts any model with case distances, and clusterings. Proves nothing.

    Args:
        starts: Random starts. The default is at least 500 and grows with n and p.
        start_kind: "elemental" subsets, or random "h-subset"s, which leverage points defeat.
        deterministic: Also start from central subsets and from all the rows.
        finalists: How many of the best starts are taken to convergence.
        restarts: Further starts drawn from inside the best subset. The default depends on n.
        adjust_intercept: Give each finalist its exact best intercept, and go on from there.
    """

    name = "cstep"

    starts: int | None = None
    start_kind: Literal["elemental", "h-subset"] = "elemental"
    deterministic: bool = True
    finalists: int = 20
    restarts: int | None = None
    adjust_intercept: bool = True

    def __post_init__(self) -> None:
        check_count("starts", self.starts)
        check_count("finalists", self.finalists)
        check_count("restarts", self.restarts, 0)
        check_choice("start_kind", self.start_kind, ("elemental", "h-subset"))

    def refusal(self, model: Model) -> str | None:
        if model._partitions or isinstance(model, HasDistances):
            return None
        return "concentration needs a distance for each row, and this model has none"

    def solve(self, model: Model, run: Run) -> Outcome:
        if model._partitions:
            from robustopt.solvers.partition.walk import walk

            return walk(model, run, starts=self.starts)
        if not is_compiled(model):
            return self._through_fit(model, run)
        if fit := model._obvious() or model._direct():
            return Outcome(fit, info={"starts": 0, "steps": 0})
        rows, objective, info = self._search(model, run)  # its frame is freed before the refit
        return Outcome(confirmed(model, rows, objective, run), info=info)

    def _search(self, model: CompiledModel, run: Run) -> tuple[Ints, float, dict[str, Any]]:
        search = NestedSearch(model, run, self.finalists)
        found = search.converge(
            search.first_round(self.starts, self.start_kind, self.deterministic)
        )
        found = search.restart(found, self.restarts)
        if self.adjust_intercept:
            found = search.adjust(found)
        info = {"starts": search.started, "steps": search.steps}
        return search.whole.nearest(found.thetas[0]), search.objective(found.values[0]), info

    def _through_fit(self, model: Any, run: Run) -> Outcome:
        count = self.starts or _PYTHON_STARTS
        draws = list(
            draw_starts(self.start_kind, model.n, model.h, model.start_size, count, run.rng())
        )
        fits: list[Fit] = []
        for rows in [np.arange(model.n)] * self.deterministic + draws:
            fits.append(concentrate_fit(model, model.fit(np.sort(rows)), run, TRIAL_STEPS))
            run.report(min(fits, key=lambda fit: model._sign * fit.objective).objective)
            if run.stopped():
                break
        fits.sort(key=lambda fit: model._sign * fit.objective)
        best = fits[0]
        for fit in list({fit.subset.tobytes(): fit for fit in fits}.values())[: self.finalists]:
            fit = concentrate_fit(model, fit, run)
            best = fit if improves(model, fit, best) else best
        return Outcome(best, info={"starts": len(fits)})
