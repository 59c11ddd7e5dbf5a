"""Concentration steps: FAST-LTS and FAST-MCD (Rousseeuw and Van Driessen, 1999 and 2006)."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from robustopt.kernels.jit import Floats, Ints
from robustopt.models._compiled import CompiledModel, Frame
from robustopt.models.base import Fit, HasDistances, Model
from robustopt.solvers.base import Backend, Outcome, check_choice, check_count
from robustopt.solvers.heuristic.stages import CONVERGE, Descent, Stage, descend
from robustopt.solvers.heuristic.starts import (
    concentrate_fit,
    elemental_subsets,
    improves,
    random_subsets,
)
from robustopt.solvers.run import Run

#: Nested extensions: the size (whole vectors) and number of the disjoint samples, and the growth
#: of each later one.
_GROUP_SIZE = 320
_GROUPS = 5
_GROWTH = 8
#: Steps from every start, before the best few go on.
_TRIAL_STEPS = 2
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
    finalists: int = 10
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
        if not isinstance(model, CompiledModel):
            return self._through_fit(model, run)
        if fit := model._obvious() or model._direct():
            return Outcome(fit, info={"starts": 0, "steps": 0})
        search = NestedSearch(self, model, run)
        fit = confirmed(model, *search.best_rows(), run)
        return Outcome(fit, info={"starts": search.started, "steps": search.steps})

    def _draws(self, n: int, h: int, size: int, count: int, rng: np.random.Generator) -> Ints:
        if self.start_kind == "h-subset":
            return random_subsets(n, h, count, rng)
        return elemental_subsets(n, min(size, n), count, rng)

    def _through_fit(self, model: Any, run: Run) -> Outcome:
        count = self.starts or _PYTHON_STARTS
        draws = list(self._draws(model.n, model.h, model.start_size, count, run.rng()))
        fits: list[Fit] = []
        for rows in [np.arange(model.n)] * self.deterministic + draws:
            fits.append(concentrate_fit(model, model.fit(np.sort(rows)), run, _TRIAL_STEPS))
            run.report(min(fits, key=lambda fit: model._sign * fit.objective).objective)
            if run.stopped():
                break
        fits.sort(key=lambda fit: model._sign * fit.objective)
        best = fits[0]
        for fit in list({fit.subset.tobytes(): fit for fit in fits}.values())[: self.finalists]:
            fit = concentrate_fit(model, fit, run)
            best = fit if improves(model, fit, best) else best
        return Outcome(best, info={"starts": len(fits)})


def confirmed(model: CompiledModel, rows: Any, objective: float, run: Run) -> Fit:
    """Refit a kernel's answer. If its normal equations lost digits, go on with accurate refits."""
    fit = model.fit(rows)
    agree = math.isclose(model._magnitude(fit.objective), model._magnitude(objective), rel_tol=1e-5)
    return fit if agree else concentrate_fit(model, fit, run)


def default_starts(n: int, p: int) -> int:
    """At least 500. More for large n or p, and for small n, where they cost next to nothing."""
    return max(500, 50 * p, 2 * math.isqrt(n), min(3000, 100_000 // n))


class NestedSearch:
    """Selective iteration over nested samples, in compiled code."""

    def __init__(self, options: CStep, model: CompiledModel, run: Run) -> None:
        self.options, self.model, self.run, self.rng = options, model, run, run.rng()
        self.seeds = model._seed_subsets()
        self.frame: Frame = model._frame(self.seeds[0])
        self.whole = Stage(model._kernels.loss(self.frame.z), model.h)
        self.groups, self.ladder = self._nest()
        self.stages = self.groups + self.ladder
        self.steps = self.started = 0

    def _nest(self) -> tuple[list[Stage], list[Stage]]:
        """Disjoint small samples, and then ever larger ones that end with all the rows."""
        n, least = self.model.n, self.model.start_size + 1
        size = max(_GROUP_SIZE, 10 * least * n // self.model.h // 2)
        if n <= 2 * size:
            return [], [self.whole]
        sizes = [min(n, _GROUPS * size)]
        while 2 * _GROWTH * sizes[-1] <= n:
            sizes.append(_GROWTH * sizes[-1])
        order = self.rng.choice(n, sizes[-1], replace=False)
        parts = [order[first : first + size] for first in range(0, sizes[0] - size + 1, size)]
        groups = [self.whole.sample(part, least) for part in parts]
        ladder = [self.whole.sample(np.sort(order[:m]), least) for m in sizes if m < n]
        return groups, [*ladder, self.whole]

    def _descend(self, stage: Stage, thetas: Floats, steps: int, tolerance: float = 0.0) -> Descent:
        which = next(i for i, other in enumerate(self.stages) if other is stage)
        found = descend(self.run, self.stages, {which: thetas}, steps, tolerance)[which]
        self.steps += found.steps
        if stage is self.whole:
            self.run.report(self.model._objective(found.values[0] * self.frame.unit))
        return found

    def random_starts(self, stage: Stage, count: int) -> Floats:
        draws = self.options._draws(stage.n, stage.h, self.model.start_size, count, self.rng)
        self.started += len(draws)
        return stage.starts(draws, self.rng.permutation(stage.n))

    def seed_starts(self) -> Floats:
        return np.concatenate([self.whole.starts(rows[None]) for rows in self.seeds])

    def inner_starts(self, rows: Ints, count: int) -> Floats:
        """Starts from small samples of a good subset, which reach the local optima near it."""
        size = max(min(2 * self.model.start_size, len(rows) - 1), 1)
        return self.whole.starts(rows[random_subsets(len(rows), size, count, self.rng)], rows)

    def first_round(self) -> Descent:
        options = self.options
        count = options.starts or default_starts(self.model.n, self.model.p)
        if self.groups:
            share = -(-count // len(self.groups))
            starts = {i: self.random_starts(group, share) for i, group in enumerate(self.groups)}
            found = descend(self.run, self.stages, starts, _TRIAL_STEPS).values()
            self.steps += sum(part.steps for part in found)
            thetas = [part.best(options.finalists) for part in found]
        else:
            thetas = [self.random_starts(self.whole, count)]
        if options.deterministic:
            thetas.insert(0, self.seed_starts())
        return self._descend(self.ladder[0], np.concatenate(thetas), _TRIAL_STEPS)

    def _restart(self, found: Descent) -> Descent:
        count = self.options.restarts
        count = min(40, 100_000 // self.model.n) if count is None else count
        if count == 0 or self.run.stopped():
            return found
        thetas = self.inner_starts(self.whole.nearest(found.thetas[0]), count)
        return Descent.merge([found, self._descend(self.whole, thetas, CONVERGE)])

    def _adjust(self, found: Descent) -> Descent:
        count = self.options.finalists if self.model.n <= 100 else 1
        while self.options.adjust_intercept and not self.run.stopped():
            adjusted = [self.model._adjusted(self.frame, theta) for theta in found.best(count)]
            if adjusted[0] is None:
                break
            before = found.values[0]
            again = self._descend(self.whole, np.array(adjusted), CONVERGE, self._tolerance)
            found = Descent.merge([found, again])
            if not found.values[0] < before * (1 - 1e-6):
                break
        return found

    @property
    def _tolerance(self) -> float:
        """The gain under which a descent ends. Large data would creep on for hundreds of steps."""
        return 0.0 if self.model.n <= 20_000 else 1e-8

    def best_rows(self) -> tuple[Ints, float]:
        found = self.first_round()
        for stage in self.ladder[:-1]:
            count = max(2, min(self.options.finalists, 30_000 // stage.n))
            if not self.run.stopped():
                found = self._descend(stage, found.best(count), CONVERGE, 0.1 / stage.n)
        count = max(1, min(self.options.finalists, 100_000 // self.model.n))
        found = self._descend(self.whole, found.best(count), CONVERGE, self._tolerance)
        found = self._adjust(self._restart(found))
        objective = self.model._objective(found.values[0] * self.frame.unit)
        return self.whole.nearest(found.thetas[0]), objective
