"""The feasible solution algorithm (Hawkins and Olive, 1999)."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search.swaps import RefitSwaps, Rules, feasible_solution
from robustopt.models._compiled import CompiledModel, is_compiled
from robustopt.models.base import Fit, HasDistances, Model
from robustopt.solvers.base import Backend, Outcome, check_choice, check_count
from robustopt.solvers.heuristic.nested import NestedSearch, confirmed
from robustopt.solvers.heuristic.stages import Stage
from robustopt.solvers.heuristic.starts import concentrate_fit, improves, random_subsets
from robustopt.solvers.run import Run

#: Rows refitted in the search of every pair, beyond which the default leaves that search out.
_REFIT_BUDGET = 1e7
#: Until then, the default tries this many rows on each side.
_FEW = 8
#: Above this many rows, or where a swap needs a refit, the default starts are `cstep`'s best.
_SIFT = 2000
#: For a model that is not compiled: the default starts, and the most pairs searched by default.
_PYTHON_STARTS = 10
_PYTHON_PAIRS = 2500
_REPORTED = 10


@dataclass(frozen=True, kw_only=True)
class FSA(Backend):
    """Accepts any model. Proves nothing, but no exchange of two rows improves its answer.

    `info` has the best distinct `feasible_solutions` with how often each was reached, and the
    mean `weak_cycles` and `strong_cycles` of a start.

    Args:
        starts: Random starts. The default depends on n. On large data, or where a swap needs a
            refit, it starts from the best that `cstep` finds.
        start_kind: "elemental" subsets, or random "h-subset"s as published.
        accept: Take the "first" swap that gains, the "best", or the first past a "threshold".
        threshold: That gain, as a share of the objective. The default is 0.1 / h.
        weak: Take concentration steps between swaps. False gives the old, swap-only algorithm.
        swaps: Search "all" pairs, or a "linear" number of the most promising. By default, LTS and
            MCD search all. Other models need a refit for each pair, so they search all only from
            their best solutions, as far as n allows; `info["swaps"]` tells which was done.
        restarts: Further starts from inside the best subsets. The default is as many as `starts`
            for elemental starts, and none otherwise.
    """

    name = "fsa"

    starts: int | None = None
    start_kind: Literal["elemental", "h-subset"] = "elemental"
    accept: Literal["first", "best", "threshold"] = "threshold"
    threshold: float | None = None
    weak: bool = True
    swaps: Literal["all", "linear"] | None = None
    restarts: int | None = None

    def __post_init__(self) -> None:
        check_count("starts", self.starts)
        check_count("restarts", self.restarts, 0)
        check_choice("start_kind", self.start_kind, ("elemental", "h-subset"))
        check_choice("accept", self.accept, ("first", "best", "threshold"))
        check_choice("swaps", self.swaps, ("all", "linear", None))
        if self.threshold is not None and not 0 <= self.threshold < 1:
            raise ValueError(f"threshold={self.threshold!r} must be a share from 0 to under 1")

    def refusal(self, model: Model) -> str | None:
        return None

    def solve(self, model: Model, run: Run) -> Outcome:
        if model._partitions:
            from robustopt.solvers.partition.moves import descend

            return descend(model, run, starts=self.starts, accept=self.accept)
        if not is_compiled(model):
            return self._through_fit(model, run)
        if fit := model._obvious():
            return Outcome(fit, info=_summary([fit.objective], 0, 0, "all"))
        return _CompiledSearch(self, model, run).solve()

    def _rules(self, model: Model, every_pair: bool) -> Rules:
        threshold = 0.1 / model.h if self.threshold is None else self.threshold
        enough = {"first": 0.0, "best": math.inf, "threshold": threshold}[self.accept]
        side = model.n if every_pair else math.isqrt(model.n) + 1
        if self.swaps is None and not every_pair:
            side = min(side, _FEW)
        return Rules(bool(self.weak), side, float(enough))

    def _through_fit(self, model: Any, run: Run) -> Outcome:
        n, h, ranked = model.n, model.h, isinstance(model, HasDistances)
        every_pair = self.swaps == "all" or (self.swaps is None and h * (n - h) <= _PYTHON_PAIRS)
        rules, rng = self._rules(model, every_pair), run.rng()
        size = min(model.start_size, h) if ranked and self.start_kind == "elemental" else h
        ends: dict[bytes, Fit] = {}
        fits: list[Fit] = []
        rounds = searches = 0
        for rows in random_subsets(n, size, self.starts or _PYTHON_STARTS, rng):
            fit: Any = model.fit(np.sort(rows))
            while True:
                if ranked and (rules.weak or len(fit.subset) < h):
                    fit, rounds = (
                        concentrate_fit(model, fit, run, 200 if rules.weak else 1),
                        rounds + 1,
                    )
                if fit.subset.tobytes() in ends:
                    break
                searches += 1
                if (better := _swap_by_refits(model, fit, rules, run, rng)) is None:
                    break
                fit = better
            fits.append(ends.setdefault(fit.subset.tobytes(), fit))
            best = min(fits, key=lambda fit: model._sign * fit.objective)
            run.report(best.objective)
            if run.stopped():
                break
        objectives = sorted((fit.objective for fit in fits), key=lambda value: model._sign * value)
        return Outcome(
            best, info=_summary(objectives, rounds, searches, "all" if every_pair else "linear")
        )


def _swap_by_refits(
    model: Any, fit: Fit, rules: Rules, run: Run, rng: np.random.Generator
) -> Fit | None:
    """A better subset one swap away, trying the rows nearest to the boundary first."""
    ranked = isinstance(model, HasDistances)
    order = np.argsort(model.distances(fit), kind="stable") if ranked else rng.permutation(model.n)
    inside = np.isin(order, fit.subset)
    best = fit
    for out, into in itertools.product(
        order[inside][::-1][: rules.side], order[~inside][: rules.side]
    ):
        if run.stopped() or fit.exact_fit is not None:
            break
        new = model.fit(np.sort(np.append(fit.subset[fit.subset != out], into)))
        # An iterative refit is only accurate to its own bound, so smaller gains are noise.
        clear = best.bound is None or model._sign * (new.objective - best.bound) < 0
        if clear and improves(model, new, best):
            best = new
            if model.gap(fit.objective, best.objective) >= rules.enough:
                break
    return None if best is fit else best


def _summary(objectives: list[float], steps: int, searches: int, swaps: str) -> dict[str, Any]:
    """The statistics of a run, from the objective that each start ended on, best first."""
    distinct: list[dict[str, Any]] = []
    for value in objectives:
        if distinct and math.isclose(value, distinct[-1]["objective"], rel_tol=1e-9):
            distinct[-1]["count"] += 1
        else:
            distinct.append({"objective": value, "count": 1})
    return {
        "starts": len(objectives),
        "distinct_solutions": len(distinct),
        "feasible_solutions": distinct[:_REPORTED],
        "weak_cycles": steps / len(objectives),
        "strong_cycles": searches / len(objectives),
        "swaps": swaps,
    }


class _End(NamedTuple):
    """Where one start ended. Only a task's leaders keep their rows."""

    value: float
    steps: int
    searches: int
    rows: Ints | None


def _run_starts(shared: tuple[Stage, Any], task: tuple[Rules, Any], halt: Flags) -> list[_End]:
    """Each start is a parameter, h rows, or the seed of h random rows."""
    (stage, finder), (rules, starts) = shared, task
    z, h = stage.loss.z, stage.h
    finder = RefitSwaps(z, np.empty(stage.n, np.int64)) if finder is None else finder(z)
    work, order = new_work(*z.shape), np.empty(stage.n, np.int64)
    ends: list[_End] = []
    for start in starts:
        from_theta = start.dtype.kind == "f"
        theta = start.copy() if from_theta else np.zeros(len(z) ** 2)
        if not from_theta:
            order[:h] = (
                start if start.ndim else np.random.default_rng(start).permutation(stage.n)[:h]
            )
        found = feasible_solution(
            stage.loss, finder, h, rules, theta, order, from_theta, halt, work
        )
        ends.append(_End(*found, order[:h].copy()))
        if halt[0]:
            break
    return ends


class _CompiledSearch:
    def __init__(self, options: FSA, model: CompiledModel, run: Run) -> None:
        self.options, self.model, self.run = options, model, run
        self.nested = NestedSearch(model, run, finalists=50)
        self.stage, self.rng = self.nested.whole, self.nested.rng
        self.shared = self.stage, model._kernels.swaps
        self.by_formula = model._kernels.swaps is not None
        self.ends: list[_End] = []

    def _starts(self, count: int) -> Any:
        if self.options.start_kind == "h-subset":
            return self.rng.integers(2**62, size=count)
        if self.options.starts is None and (self.model.n > _SIFT or not self.by_formula):
            return self.nested.restart(self.nested.converge(self.nested.first_round())).best(count)
        return np.concatenate(
            [self.nested.seed_starts(), self.nested.random_starts(self.stage, count)]
        )

    def _improve(self, starts: Any, every_pair: bool) -> list[_End]:
        """Take the starts to their ends, and keep the rows of the best distinct ones."""
        rules = self.options._rules(self.model, every_pair)
        found: list[_End] = []
        size = max(1, min(20_000 // self.model.n, len(starts) // 8))
        tasks = [(rules, starts[i : i + size]) for i in range(0, len(starts), size)]
        for first in range(0, len(tasks), 32):
            if found and self.run.stopped():
                break
            for part in self.run.map(_run_starts, self.shared, tasks[first : first + 32]):
                found += part
            found.sort(key=lambda end: end.value)
            leaders = {id(end) for end in _distinct(found)}
            found = [end if id(end) in leaders else end._replace(rows=None) for end in found]
            self.run.report(
                self.nested.objective(min(end.value for end in [found[0], *self.ends[:1]]))
            )
        return found

    def _restart(self, count: int) -> Floats:
        leaders: list[Any] = [end.rows for end in _distinct(self.ends)[:4]]
        return np.concatenate(
            [self.nested.inner_starts(rows, -(-count // len(leaders))) for rows in leaders]
        )

    def solve(self) -> Outcome:
        options, n, h = self.options, self.model.n, self.model.h
        default = min(1000, 500_000 // n) if self.by_formula else min(200, int(1e6 // n**2))
        count = options.starts or max(default, 4)
        every_pair = options.swaps == "all" or (options.swaps is None and self.by_formula)
        self.ends = self._improve(self._starts(count), every_pair)
        restarts = options.restarts
        if restarts is None:
            restarts = count if options.start_kind == "elemental" else 0
        for share in np.diff(np.linspace(0, restarts, 5 if restarts >= 64 else 2).astype(int)):
            if share and not self.run.stopped():
                more = self._improve(self._restart(int(share)), every_pair)
                self.ends = sorted(self.ends + more, key=lambda end: end.value)
        steps, searches = (
            sum(end.steps for end in self.ends),
            sum(end.searches for end in self.ends),
        )
        affordable = int(_REFIT_BUDGET // (h * h * (n - h) + 1))
        if options.swaps is None and not every_pair and affordable and not self.run.stopped():
            leaders = _distinct(self.ends)[: max(1, affordable // 10)]
            finished = self._improve(np.array([end.rows for end in leaders]), True)
            rest = [end for end in self.ends if all(end is not leader for leader in leaders)]
            self.ends, every_pair = sorted(finished + rest, key=lambda end: end.value), True
        best = _distinct(self.ends)[0]
        objectives = [self.nested.objective(end.value) for end in self.ends]
        fit = confirmed(self.model, best.rows, objectives[0], self.run)
        return Outcome(
            fit, info=_summary(objectives, steps, searches, "all" if every_pair else "linear")
        )


def _distinct(ends: list[_End]) -> list[_End]:
    """The best few of distinct value that still have their rows, from a sorted list."""
    leaders: list[_End] = []
    for end in ends:
        if end.rows is not None and (not leaders or end.value > leaders[-1].value * (1 + 1e-9)):
            leaders.append(end)
            if len(leaders) == _REPORTED:
                break
    return leaders
