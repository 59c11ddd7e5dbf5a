"""Descent over the capped simplex, and then swaps (Critchley et al., Section 4)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from robustopt._watch import stopped, watched
from robustopt.algebra.order import smallest
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import concentrate
from robustopt.data.rows import as_weights, indicator
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.relaxed.descent import Plan, follow, follow_in_python
from robustopt.kernels.relaxed.state import Point, new_point
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers.base import Backend, Outcome, check_choice, check_count
from robustopt.solvers.cstep.stages import Stage
from robustopt.solvers.relax.targets import relaxation, relaxes
from robustopt.solvers.run import Run

_KINDS = ("interior", "elemental", "h-subset")
#: The turns of mixed starts. Only elemental ones withstand many leverage points.
_MIXED = ("elemental", "interior", "elemental", "elemental", "h-subset", "elemental")
#: Random starts for a target written in Python, which is called about n times from each.
_PYTHON_STARTS = 20
#: Rows times starts in one task.
_TASK_ROWS = 4000
#: How many of the best vertices the model refits, since the kernels use normal equations.
_REFITS = 3


class LocalOptimum(NamedTuple):
    """A vertex where descents ended. `hits` counts them.

    `candidate` says that no feasible direction from it is downhill: condition (11). Otherwise it
    is terminal: the swaps that the gradient proposes do not improve it.
    """

    objective: float
    subset: Ints
    hits: int
    candidate: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Relax(Backend):
    """Accepts LTS, TrimmedRegression, MCD, LTAD, LTED and any model with `relaxed(weights)`.

    Proves nothing.

    `info["optima"]` lists the distinct vertices reached, best first.

    Args:
        starts: Random starts. The default is 500 from 150 to 4,000 rows, more below and fewer
            above, and 20 for a target that is written in Python.
        start_kind: Random "interior" weights, the h rows nearest to an "elemental" fit, random
            "h-subset"s, or all three ("mixed"), two thirds of them elemental.
        deterministic: Also start from equal weights, and from the subsets that they suggest.
        start: Use one start alone: "uniform", or n weights in [0, 1] that sum to h.
        swap: Exchange every pair that the gradient favours ("lmax"), or only the best ("one").
        path: Put the weights after each move towards the best vertex in `info["path"]`.
    """

    name = "relax"

    starts: int | None = None
    start_kind: Literal["mixed", "interior", "elemental", "h-subset"] = "mixed"
    deterministic: bool = True
    start: Any = None
    swap: Literal["lmax", "one"] = "lmax"
    path: bool = False

    def __post_init__(self) -> None:
        check_count("starts", self.starts, 0 if self.deterministic else 1)
        check_choice("start_kind", self.start_kind, ("mixed", *_KINDS))
        check_choice("swap", self.swap, ("lmax", "one"))
        if isinstance(self.start, str):
            check_choice("start", self.start, ("uniform",))
        if self.start is not None and self.starts is not None:
            raise ValueError(f"start= is the only start, so starts={self.starts} must be left out")

    def refusal(self, model: Model) -> str | None:
        criterion = criterion_of(model).general
        if not relaxes(criterion):
            need = "it needs a smooth function of case weights, `relaxed`"
            return f"{need}, and {criterion.redefined or 'this model has none'}"
        if self.start_kind == "elemental" and not criterion.has_distances:
            return "elemental starts need a distance for each row: choose another start_kind"
        return None

    def solve(self, model: Model, run: Run) -> Outcome:
        return self._solve(criterion_of(model).general, run)

    def _solve(self, criterion: Criterion, run: Run) -> Outcome:
        relaxed = relaxation(criterion, run)
        size = criterion.start_size if relaxed.stage else 0
        search = _Search(
            self, relaxed.target, criterion.h, relaxed.gravitational, relaxed.stage, size
        )
        starts = self._starts(criterion, search, run, relaxed.compiled)
        tally = _Tally()
        if relaxed.compiled:
            size = max(1, _TASK_ROWS // criterion.n)
            tasks = [starts[i : i + size] for i in range(0, len(starts), size)]
            rounds = [tasks[i : i + 32 * run.n_jobs] for i in range(0, len(tasks), 32 * run.n_jobs)]
            batches = (run.map(_descend, search, part) for part in rounds)
        else:  # a user's function need be neither picklable nor safe in threads
            batches = ([_descend(search, [start], run.halt)] for start in starts)
        for batch in batches:
            tally.add([ends for task in batch for ends in task])
            run.report(relaxed.objective(tally.best.value))
            if run.stopped():
                break
        ends = sorted(tally.ends.values(), key=lambda end: end.value)
        optima = [
            LocalOptimum(relaxed.objective(e.value), e.subset(), tally.counts[e.bits], e.candidate)
            for e in ends
        ]
        fit, winner = _refit(criterion, optima, run)
        info = {"starts": tally.starts, "optima": optima}
        if self.path:
            info["path"] = search.replay(ends[winner], run.halt)
        return Outcome(fit, info=info)

    def _starts(
        self, criterion: Criterion, search: "_Search", run: Run, compiled: bool
    ) -> list[Any]:
        """Weights for each fixed start, and a kind and a seed for each random one."""
        n, h = criterion.n, criterion.h
        uniform = np.full(n, h / n)
        if self.start is not None:
            return [uniform if isinstance(self.start, str) else _feasible(self.start, n, h)]
        cost = criterion.compiled.kernels.cost if criterion.compiled else 1
        count = max(int(_default_starts(n) / cost**1.5), 20) if compiled else _PYTHON_STARTS
        count = count if self.starts is None else self.starts
        kinds = list(_MIXED) if self.start_kind == "mixed" else [self.start_kind]
        kinds = [kind for kind in kinds if kind != "elemental" or criterion.has_distances]
        seeds = run.rng().integers(2**62, size=count).tolist()
        starts: list[Any] = [(kinds[i % len(kinds)], seed) for i, seed in enumerate(seeds)]
        if search.stage is None:  # the model's own fit stands in for the compiled one
            starts = [
                _nearest_rows(criterion, s[1]) if s[0] == "elemental" else s
                for s in starts
                if s is starts[0] or not run.stopped()
            ]
        if not self.deterministic:
            return starts
        fixed = [_random_vertex(n, h, run.rng(1))]
        gradient = search.gradient(uniform)
        # Equal weights are a stationary point of a displacement: rounding would pick the way down.
        if not np.ptp(gradient) <= 1e-9 * np.ptp(search.gradient(fixed[0])):
            fixed = [uniform, indicator(smallest(np.nan_to_num(gradient), h), n)]
        if criterion.compiled:
            if criterion.design.has_response:
                y = criterion.data[-1]
                fixed.append(indicator(smallest(np.abs(y - np.median(y)), h), n))
            if exact := criterion.compiled.obvious():
                fixed.append(indicator(exact.subset, n))
        return fixed + starts


def _default_starts(n: int) -> int:
    """500, as published. More where they cost next to nothing, and fewer for large n."""
    return max(20, min(500, 2_000_000 // n), min(2000, 75_000 // n))


def _feasible(start: Any, n: int, h: int) -> Floats:
    weights = as_weights(start, n).copy()
    if weights.max() > 1 or abs(weights.sum() - h) > 1e-9 * h:
        raise ValueError(
            f"start has weights up to {weights.max():g} that sum to {weights.sum():g}: "
            f"they must be at most 1 and sum to h={h}"
        )
    return weights


def _nearest_rows(criterion: Criterion, seed: int) -> Floats:
    rows = np.random.default_rng(seed).choice(criterion.n, criterion.start_size, replace=False)
    return indicator(
        smallest(criterion.distances(criterion.fit(np.sort(rows))), criterion.h), criterion.n
    )


def _random_vertex(n: int, h: int, rng: np.random.Generator) -> Floats:
    return indicator(rng.choice(n, h, replace=False), n)


def _random_interior(n: int, h: int, rng: np.random.Generator) -> Floats:
    """Uniform random numbers, shrunk towards 0 or 1 until they sum to h."""
    weights = rng.random(n)
    total = weights.sum()
    return weights * (h / total) if total > h else 1 - (1 - weights) * ((n - h) / (n - total))


class _End(NamedTuple):
    """Where a branch ended, and how to take it again."""

    value: float
    bits: bytes
    candidate: bool
    start: Any
    descends: bool

    def subset(self) -> Ints:
        return np.flatnonzero(np.unpackbits(np.frombuffer(self.bits, np.uint8)))


class _Search(NamedTuple):
    """The branches of the algorithm from one start."""

    options: Relax
    target: Any
    h: int
    gravitational: bool
    stage: Stage | None
    start_size: int

    def point(self, path: int = 0, halt: Flags | None = None) -> Point:
        variables, cases = self.target.z.shape
        return new_point(variables, cases, path, halt)

    def gradient(self, weights: Floats) -> Floats:
        def slope(halt: Flags) -> Floats:
            self._follow(Plan(self.h), weights, halt, point := self.point(halt=halt))
            return point.slope

        compiled = isinstance(self.target, tuple)
        return watched(compiled * len(self.target.z) * self.target.z.size, slope, stopped)

    def weights(self, start: Any) -> Floats:
        if isinstance(start, np.ndarray):
            return start
        kind, rng, n = start[0], np.random.default_rng(start[1]), self.target.z.shape[1]
        if kind == "elemental" and self.stage is not None:
            rows = rng.choice(n, min(n, self.start_size + 60), replace=False)
            theta = self.stage.starts(rows[None, : self.start_size], rows[self.start_size :])[0]
            return indicator(self.stage.nearest(theta), n)
        return (_random_interior if kind == "interior" else _random_vertex)(n, self.h, rng)

    def branches(self, start: Any, halt: Flags, point: Point) -> Iterator[_End]:
        """Descent and then swaps. From a vertex, also swaps alone."""
        weights = self.weights(start)
        for descends in (True, False) if _is_vertex(weights) else (True,):
            value, candidate = self._branch(weights, descends, halt, point)
            yield _End(value, np.packbits(point.weights > 0).tobytes(), candidate, start, descends)
            if point.work.halt[0]:
                return

    def replay(self, end: _End, halt: Flags) -> Floats:
        """The weights after each move of a branch."""
        weights, point = self.weights(end.start), self.point()
        self._branch(weights, end.descends, halt, point)
        point = self.point(int(point.moves[0]))
        self._branch(weights, end.descends, halt, point)
        return point.path[: point.moves[0]]

    def _branch(self, weights: Floats, descends: bool, halt: Flags, point: Point) -> Any:
        single, adapted = self.options.swap == "one", not self.gravitational
        plan = Plan(self.h, descends, True, single, adapted, adapted and _is_vertex(weights))
        return self._follow(plan, weights, halt, point)

    def _follow(self, plan: Plan, weights: Floats, halt: Flags, point: Point) -> Any:
        function: Any = follow if isinstance(self.target, tuple) else follow_in_python
        point.theta[:] = 0.0
        return function(self.target, plan, weights, halt, point)


def _is_vertex(weights: Floats) -> bool:
    return bool(((weights == 0) | (weights == 1)).all())


def _descend(search: _Search, starts: list[Any], halt: Flags) -> list[list[_End]]:
    point, found = search.point(halt=halt), []
    for start in starts:
        found.append(list(search.branches(start, halt, point)))
        if halt[0]:
            break
    return found


class _Tally:
    """The distinct vertices so far."""

    def __init__(self) -> None:
        self.ends: dict[bytes, _End] = {}
        self.counts: dict[bytes, int] = {}
        self.starts = 0

    def add(self, found: list[list[_End]]) -> None:
        self.starts += len(found)
        for ends in found:
            for end in ends:
                self.ends.setdefault(end.bits, end)
                self.counts[end.bits] = self.counts.get(end.bits, 0) + 1

    @property
    def best(self) -> _End:
        return min(self.ends.values(), key=lambda end: end.value)


def _refit(criterion: Criterion, optima: list[LocalOptimum], run: Run) -> tuple[Fit, int]:
    """Refit the leading optima and put the best first. Returns its fit and its former place."""
    fits = [criterion.fit(optimum.subset) for optimum in optima[: 1 if run.stopped() else _REFITS]]
    if criterion.compiled:  # l_max-swaps again, in case the kernels lost digits
        fits = [concentrate(criterion, fit, run.stopped) for fit in fits]
    order = sorted(range(len(fits)), key=lambda i: criterion.sign * fits[i].objective)
    optima[: len(fits)] = [
        optima[i]._replace(objective=fits[i].objective, subset=fits[i].subset) for i in order
    ]
    return fits[order[0]], order[0]
