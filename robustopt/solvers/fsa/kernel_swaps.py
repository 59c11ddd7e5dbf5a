"""The feasible solution algorithm in the kernels."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from robustopt.criteria.compiled import Compiled
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search.swaps import Finder, RefitSwaps, Rules, feasible_solution
from robustopt.solvers.base import Outcome
from robustopt.solvers.cstep.nested import NestedSearch, confirmed
from robustopt.solvers.cstep.stages import Stage
from robustopt.solvers.fsa import FSA, REPORTED, summary, swap_rules
from robustopt.solvers.run import Run

#: Rows refitted in the search of every pair, beyond which the default leaves that search out.
_REFIT_BUDGET = 1e7
#: Above this many rows, or where a swap needs a refit, the default starts are `cstep`'s best.
_SIFT = 2000


def solve(options: FSA, criterion: Compiled, run: Run) -> Outcome:
    if fit := criterion.obvious():
        return Outcome(fit, info=summary([fit.objective], 0, 0, "all"))
    return _Search(options, criterion, run).solve()


class _End(NamedTuple):
    """Where one start ended. Only a task's leaders keep their rows."""

    value: float
    steps: int
    searches: int
    rows: Ints | None


def _run_starts(
    shared: tuple[Stage, Finder | None], task: tuple[Rules, Any], halt: Flags
) -> list[_End]:
    """Each start is a parameter, h rows, or the seed of h random rows."""
    (stage, finder), (rules, starts) = shared, task
    z, h = stage.loss.z, stage.h
    finder = finder or RefitSwaps(z, np.empty(stage.n, np.int64))
    work, order = new_work(len(z), stage.n, halt), np.empty(stage.n, np.int64)
    ends: list[_End] = []
    for start in starts:
        from_theta = start.dtype.kind == "f"
        theta = start.copy() if from_theta else np.zeros(stage.width)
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


class _Search:
    def __init__(self, options: FSA, criterion: Compiled, run: Run) -> None:
        self.options, self.criterion, self.run = options, criterion, run
        self.nested = NestedSearch(criterion, run, finalists=50)
        self.stage, self.rng = self.nested.whole, self.nested.rng
        swaps = criterion.kernels.swaps
        self.shared = self.stage, None if swaps is None else swaps(self.nested.frame)
        self.by_formula = swaps is not None
        self.ends: list[_End] = []

    def _starts(self, count: int) -> Iterator[Any]:
        """As many at a time as memory allows."""
        nested, held = self.nested, self.stage.held
        if self.options.start_kind == "h-subset":
            yield self.rng.integers(2**62, size=count)
        elif self.options.starts is None and (self.criterion.n > _SIFT or not self.by_formula):
            yield nested.restart(nested.converge(nested.first_round())).best(count)
        else:
            for first in range(0, count, held):
                seeds = [] if first else [nested.seed_starts()]
                yield np.concatenate(
                    [*seeds, nested.random_starts(self.stage, min(held, count - first))]
                )

    def _improve(self, starts: Any, every_pair: bool) -> list[_End]:
        """Take the starts to their ends, and keep the rows of the best distinct ones."""
        rules = swap_rules(self.options, self.criterion, every_pair)
        found: list[_End] = []
        size = max(1, min(20_000 // self.criterion.n, len(starts) // 8))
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
        options, n, h = self.options, self.criterion.n, self.criterion.h
        default = min(1000, 500_000 // n) if self.by_formula else min(200, int(1e6 // n**2))
        count = options.starts or max(default, 4)
        every_pair = options.swaps == "all" or (options.swaps is None and self.by_formula)
        for starts in self._starts(count):
            self.ends = sorted(
                self.ends + self._improve(starts, every_pair), key=lambda end: end.value
            )
            if self.run.stopped():
                break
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
        affordable = int(_REFIT_BUDGET // (self.criterion.kernels.cost * h * h * (n - h) + 1))
        if options.swaps is None and not every_pair and affordable and not self.run.stopped():
            leaders = _distinct(self.ends)[: max(1, affordable // 10)]
            finished = self._improve(np.array([end.rows for end in leaders]), True)
            rest = [end for end in self.ends if all(end is not leader for leader in leaders)]
            self.ends, every_pair = sorted(finished + rest, key=lambda end: end.value), True
        best = _distinct(self.ends)[0]
        objectives = [self.nested.objective(end.value) for end in self.ends]
        fit = confirmed(self.criterion, best.rows, objectives[0], self.run)
        return Outcome(
            fit, info=summary(objectives, steps, searches, "all" if every_pair else "linear")
        )


def _distinct(ends: list[_End]) -> list[_End]:
    """The best few of distinct value that still have their rows, from a sorted list."""
    leaders: list[_End] = []
    for end in ends:
        if end.rows is not None and (not leaders or end.value > leaders[-1].value * (1 + 1e-9)):
            leaders.append(end)
            if len(leaders) == REPORTED:
                break
    return leaders
