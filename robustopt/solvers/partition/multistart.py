"""Local search from many random partitions, all affine equivariant."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.clusters.state import Clusters, Problem, new_clusters, summarise
from robustopt.kernels.clusters.walk import reassign
from robustopt.kernels.jit import Flags, Ints
from robustopt.models.capabilities import Partitioned
from robustopt.solvers.base import Outcome
from robustopt.solvers.partition.plain import descend_by_refits
from robustopt.solvers.partition.problem import any_fit, framed, outcome
from robustopt.solvers.run import Run

#: Improves `state.labels` in place, and returns its count of steps.
Improve = Callable[[Problem, Flags, Clusters], int]

#: Rows times starts in one task.
_TASK_ROWS = 5000
#: How many of the best partitions, and of those that look singular, the model refits.
_REFITS = 3
#: Starts on the built-in criterion, whose best ends seed the search on a subclass's own.
_PARENT_STARTS = 30


class Found(NamedTuple):
    """A local optimum, with its objective per kept row on the frame."""

    value: float
    singular: bool
    labels: Ints
    steps: int


def default_starts(n: int) -> int:
    return max(10, min(300, 1_000_000 // n))


def _seed(problem: Problem, kind: int, rng: np.random.Generator, state: Clusters) -> None:
    """Label by elemental clusters (0), by single rows in the metric of a sample, or at random."""
    (p, n), g = problem.x.shape, problem.g
    size = (min(g * (p + 1), n), min(max(4 * g * (p + 1), n // 4), n), problem.h)[kind]
    rows = rng.choice(n, size, replace=False)
    state.labels[:] = -1
    state.labels[rows] = np.arange(size) % g
    if kind == 2:
        return
    summarise(problem, state)
    if kind == 1:
        state.means[:] = problem.x[:, rows[:g]].T
    reassign(problem, state)


def _search(shared: tuple[Problem, Improve], starts: list[Any], halt: Flags) -> list[Found]:
    problem, improve = shared
    state, found = new_clusters(problem), []
    for number, seed in starts:
        _seed(problem, number % 3, np.random.default_rng(seed), state)
        steps = improve(problem, halt, state)
        value, missing = summarise(problem, state)
        value = math.inf if math.isnan(value) else value
        found.append(Found(value, missing > 0, state.labels.copy(), steps))
        if halt[0]:
            break
    return found


def _leaders(found: list[Found]) -> list[Found]:
    """The best few of distinct value, and the best few that may be degenerate."""
    distinct = {round(end.value, 10): end for end in reversed(found)}
    ranked = sorted(distinct.values(), key=lambda end: end.value)
    return ranked[:_REFITS] + [end for end in ranked[_REFITS:] if end.singular][:_REFITS]


def multistart(model: Partitioned, run: Run, starts: int | None, improve: Improve) -> Outcome:
    """The best of the local optima that `improve` reaches."""
    frame = framed(model)
    if model.redefined:  # the parent's optima are only starts
        draws = list(enumerate(run.rng().integers(2**62, size=_PARENT_STARTS).tolist()))
        ends = [] if frame is None else _search((frame.problem, improve), draws, run.halt)
        return descend_by_refits(model, run, [end.labels for end in _leaders(ends)], starts)
    if frame is None:
        return outcome(model, any_fit(model), starts=0, steps=0)
    seeds = run.rng().integers(2**62, size=starts or default_starts(model.n)).tolist()
    numbered, size = list(enumerate(seeds)), max(1, _TASK_ROWS // model.n)
    tasks = [numbered[i : i + size] for i in range(0, len(seeds), size)]
    shared, width = (frame.problem, improve), 8 * run.n_jobs
    leaders: list[Found] = []
    values, steps = [], 0
    for first in range(0, len(tasks), width):
        parts = run.map(_search, shared, tasks[first : first + width])
        found = [end for part in parts for end in part]
        leaders = _leaders(leaders + found)
        values += [end.value for end in found]
        steps += sum(end.steps for end in found)
        run.report(frame.objective(math.exp(leaders[0].value / model.p)))
        if run.stopped():
            break
    fit = min((model.fit_labels(end.labels) for end in leaders), key=lambda fit: fit.objective)
    hits = int(np.isclose(values, min(values), rtol=0, atol=1e-9).sum())
    return outcome(model, fit, starts=len(values), steps=steps, hits=hits)
