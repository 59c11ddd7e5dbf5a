"""Constructive neighbourhoods for MCD and MVE (Rocke and Woodruff, Section 3.3)."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from robustopt._watch import stopped, watched
from robustopt.criteria.base import Criterion
from robustopt.criteria.compiled import Compiled
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import concentrate
from robustopt.kernels.clusters.state import Problem
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search.combinations import subset_values
from robustopt.kernels.search.construct import INSIDE, Rule, construct
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers._cluster_starts import from_starts, walk_and_move
from robustopt.solvers.base import Backend, Outcome, check_choice, check_count
from robustopt.solvers.cstep.stages import CONVERGE
from robustopt.solvers.cstep.starts import draw_starts
from robustopt.solvers.fsa import FSA
from robustopt.solvers.run import Run

_STARTS = ("random", "selective", "mean", "median", "search", "cluster")
#: Table 1 of Rocke and Woodruff.
_FIELDS = ("evaluation", "required", "refresh", "start", "walk")
_PRESETS = {
    "fast-mcd": ("mahal", "none", None, "selective", True),
    "forward": ("update", "all", 1, "mean", False),
    "improved-fsa": ("update", "none", None, "random", True),
    "hadi": ("update", "none", 1, "median", False),
    "multout": ("update", "all", 1, "search", False),
}
#: Selective starts that go on after two constructions.
_FINALISTS = 10
#: How many subsets of least determinant are valued by the model's own criterion, and refitted.
_VALUED = 50
_REFITS = 3
#: Cluster starts: the numbers of clusters, the most rows clustered, and the starts of each search.
_CLUSTERS = (2, 3, 4)
_CLUSTER_ROWS = 2000
_CLUSTER_STARTS = 40
#: Rows times passes over them: in one task, in the default random starts, and in one construction.
_TASK_WORK = 20_000
_STARTS_WORK = 20_000_000
_MOST_WORK = 10**10


@dataclass(frozen=True, kw_only=True)
class Construct(Backend):
    """Accepts MCD and MVE. Grows subsets from p + 1 rows to h, nearest first. Proves nothing.

    The default is FAST-MCD's neighbourhood with cluster starts added. See also `preset`.

    Args:
        evaluation: "mahal" keeps the distances fixed between refreshes. "update" follows every
            move with rank-one updates.
        required: Whether "all" of the rows that are in must stay in, or "none".
        refresh: Moves between recomputations of the mean and covariance. None is never.
        start: One or several of "random" rows; "selective", the best ten random starts after two
            constructions; the rows nearest the "mean", the coordinatewise "median", or the result
            of a swap "search"; and the centre of each "cluster" of a partition with the
            least pooled determinant.
        walk: Construct again from the centre of each result, while that helps.
        starts: Random starts, by default 500, or fewer if a construction is long. Also the
            starts of the swap search.
    """

    name = "construct"

    evaluation: Literal["mahal", "update"] = "mahal"
    required: Literal["none", "all"] = "none"
    refresh: int | None = None
    start: str | tuple[str, ...] = ("selective", "cluster")
    walk: bool = True
    starts: int | None = None

    def __post_init__(self) -> None:
        check_choice("evaluation", self.evaluation, ("mahal", "update"))
        check_choice("required", self.required, ("none", "all"))
        check_count("refresh", self.refresh)
        check_count("starts", self.starts)
        for kind in self._kinds:
            check_choice("start", kind, _STARTS)

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Construct":
        """One of "fast-mcd", "forward", "improved-fsa", "hadi" and "multout", with any changes."""
        check_choice("preset", name, tuple(_PRESETS))
        return cls(**{**dict(zip(_FIELDS, _PRESETS[name], strict=True)), **changes})

    @property
    def _kinds(self) -> tuple[Any, ...]:
        several = isinstance(self.start, tuple | list) and len(self.start) > 0
        return tuple(self.start) if several else (self.start,)

    def refusal(self, model: Model) -> str | None:
        if (criterion := criterion_of(model)).redefined:
            return criterion.redefined
        if len(criterion.forced):
            return "it cannot force rows"
        if "construct" not in criterion.suits:
            return "it grows subsets by Mahalanobis distance, which suits only MCD and MVE"
        if _work(self, criterion) > _MOST_WORK:
            return (
                f"growing {model.h:,} of {model.n:,} rows so few at a time would take too long: "
                "use evaluation='mahal' with a longer refresh period"
            )
        return None

    def solve(self, model: Model, run: Run) -> Outcome:
        criterion = criterion_of(model).compiled
        assert criterion is not None
        return self._solve(criterion, run)

    def _solve(self, criterion: Compiled, run: Run) -> Outcome:
        if fit := criterion.obvious():
            return Outcome(fit, info={"starts": 0, "constructions": 0})
        search = _Search(self, criterion, run)
        if len(search.z) <= criterion.p:  # all the rows lie on a hyperplane
            return Outcome(criterion.fit(np.arange(criterion.h)), info=search.info)
        built: list[_Built] = []
        for kind in self._kinds:
            if not (built and run.stopped()):
                seeds = search.seeds(kind)
                if run.stopped() and search.latest:
                    built += search.latest
                else:
                    built += search.build(seeds, CONVERGE if self.walk else 0)
        return Outcome(search.best_fit(built), info=search.info)


def _work(options: Construct, criterion: Criterion) -> int:
    """Rows times passes over them in one construction."""
    period = 1 if options.evaluation == "update" else options.refresh or criterion.h
    return criterion.n * math.ceil(criterion.h / period)


class _Built(NamedTuple):
    logdet: float
    rows: Ints


def _construct(shared: tuple[Floats, int, Rule], task: Any, halt: Flags) -> tuple[list[Any], int]:
    (z, h, rule), (seeds, walks) = shared, task
    work, built, total = new_work(*z.shape), [], 0
    work.lines[INSIDE] = 0.0
    for seed in seeds:
        rows = np.empty(h, np.int64)
        logdet, made = construct(z, h, rule, np.array(seed), walks, halt, rows, work)
        built.append(_Built(np.nan_to_num(logdet, nan=np.inf), np.sort(rows)))
        total += made
        if halt[0]:
            break
    return built, total


def _least(built: list[_Built], count: int) -> list[_Built]:
    """Up to `count` distinct subsets, best first."""
    distinct = {one.rows.tobytes(): one for one in built}
    return sorted(distinct.values(), key=lambda one: one.logdet)[:count]


class _Search:
    """Constructions on the model's frame."""

    def __init__(self, options: Construct, criterion: Compiled, run: Run) -> None:
        self.options, self.criterion, self.run = options, criterion, run
        self.central = criterion.seed_subsets()[0]
        self.frame = criterion.frame(self.central)
        self.z, self.unit = self.frame.z, self.frame.unit
        keep, period = options.required == "all", options.refresh or criterion.n
        self.shared = self.z, criterion.h, Rule(options.evaluation == "update", keep, int(period))
        self.info = {"starts": 0, "constructions": 0}
        self.least = math.inf
        self.latest: list[_Built] = []

    def seeds(self, kind: str) -> list[Ints]:
        """The sets of rows that start constructions."""
        criterion = self.criterion
        if kind in ("random", "selective"):
            count = max(20, min(500, _STARTS_WORK // _work(self.options, criterion)))
            count = self.options.starts or count
            seeds = list(
                draw_starts(
                    "elemental", criterion.n, criterion.h, criterion.p + 1, count, self.run.rng()
                )
            )
        elif kind == "cluster":
            seeds = self._clusters()
        elif kind == "search":
            seeds = [FSA(starts=self.options.starts).solve_for(criterion, self.run).fit.subset]
        else:
            seeds = [np.arange(criterion.n) if kind == "mean" else self.central]
        self.info["starts"] += len(seeds)
        if kind == "selective":
            return [one.rows for one in self.build(seeds, 1)[:_FINALISTS]]
        return seeds

    def _clusters(self) -> list[Ints]:
        """Each cluster that is large enough to give a metric. All the rows count as one, too."""
        criterion, most = self.criterion, max(_CLUSTER_ROWS, 20 * self.criterion.p)
        rows = np.sort(self.run.rng(1).permutation(criterion.n)[:most])
        seeds, x = [rows], self.z[1:].take(rows, axis=1)
        for g in _CLUSTERS:
            if len(rows) >= g * (criterion.p + 1) and not self.run.stopped():
                labels = self._partition(Problem(x, g, len(rows), 1, True))
                seeds += [rows[labels == c] for c in range(g)]
        return [seed for seed in seeds if len(seed) > criterion.p]

    def _partition(self, problem: Problem) -> Ints:
        starts = list(enumerate(self.run.rng().integers(2**62, size=_CLUSTER_STARTS).tolist()))
        tasks = [starts[i : i + 5] for i in range(0, len(starts), 5)]
        parts = self.run.map(from_starts, (problem, functools.partial(walk_and_move, False)), tasks)
        return min((end for part in parts for end in part), key=lambda end: end.value).labels

    def build(self, seeds: list[Ints], walks: int) -> list[_Built]:
        """The best distinct subsets that constructions from the seeds reach."""
        size = max(1, _TASK_WORK // _work(self.options, self.criterion))
        tasks = [(seeds[i : i + size], walks) for i in range(0, len(seeds), size)]
        built: list[_Built] = []
        for first in range(0, len(tasks), width := 16 * self.run.n_jobs):
            for part, made in self.run.map(_construct, self.shared, tasks[first : first + width]):
                built += part
                self.info["constructions"] += made
            built = _least(built, _VALUED)
            self.least = min(self.least, *self._objectives(built[:1]))
            self.run.report(self.least)
            if self.run.stopped():
                break
        self.latest = built
        return built

    def _objectives(self, built: list[_Built]) -> list[float]:
        """The model's criterion of each subset, or of as many as time allows."""
        loss, q = self.criterion.kernels.loss(self.frame), len(self.z)

        def values(halt: Flags) -> list[float]:
            work, value, objectives = new_work(q, self.criterion.h, halt), np.zeros(1), []
            for one in built:
                subset_values(loss, one.rows.copy(), value, work)
                if halt[0]:
                    break
                objectives.append(self.criterion.objective(value[0] * self.unit))
            return objectives or [math.inf]

        return watched(len(built) * self.criterion.h * q * q, values, stopped)

    def best_fit(self, built: list[_Built]) -> Fit:
        """The best by the model's criterion. A walk ends with the model's own steps."""
        built = _least(built, _VALUED)
        order = np.argsort(self._objectives(built), kind="stable")[
            : 1 if self.run.stopped() else _REFITS
        ]
        fits = [self.criterion.fit(built[i].rows) for i in order]
        if self.options.walk:
            fits = [concentrate(self.criterion, fit, self.run.stopped) for fit in fits]
        return min(fits, key=lambda fit: fit.objective)
