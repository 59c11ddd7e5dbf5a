"""Local search from many random partitions, all affine equivariant."""

import math

import numpy as np

from robustopt._watch import stopped
from robustopt.criteria.clustering import Clustering
from robustopt.solvers._cluster_starts import Found, Improve, from_starts
from robustopt.solvers._partitions.by_refits import descend_by_refits
from robustopt.solvers._partitions.framed import any_fit, framed, outcome
from robustopt.solvers.base import Outcome
from robustopt.solvers.run import Run

#: Rows times starts in one task.
_TASK_ROWS = 5000
#: How many of the best partitions, and of those that look singular, the model refits.
_REFITS = 3
#: Starts on the built-in criterion, whose best ends seed the search on a subclass's own.
_PARENT_STARTS = 30


def default_starts(n: int) -> int:
    return max(10, min(300, 1_000_000 // n))


def _leaders(found: list[Found]) -> list[Found]:
    """The best few of distinct value, and the best few that may be degenerate."""
    distinct = {round(end.value, 10): end for end in reversed(found)}
    ranked = sorted(distinct.values(), key=lambda end: end.value)
    return ranked[:_REFITS] + [end for end in ranked[_REFITS:] if end.singular][:_REFITS]


def multistart(criterion: Clustering, run: Run, starts: int | None, improve: Improve) -> Outcome:
    """The best of the local optima that `improve` reaches."""
    frame = framed(criterion)
    if criterion.redefined:  # the parent's optima are only starts
        draws = list(enumerate(run.rng().integers(2**62, size=_PARENT_STARTS).tolist()))
        ends = [] if frame is None else from_starts((frame.problem, improve), draws, run.halt)
        return descend_by_refits(criterion, run, [end.labels for end in _leaders(ends)], starts)
    if frame is None:
        return outcome(criterion, any_fit(criterion), starts=0, steps=0)
    seeds = run.rng().integers(2**62, size=starts or default_starts(criterion.n)).tolist()
    numbered, size = list(enumerate(seeds)), max(1, _TASK_ROWS // criterion.n)
    tasks = [numbered[i : i + size] for i in range(0, len(seeds), size)]
    shared, width = (frame.problem, improve), 8 * run.n_jobs
    leaders: list[Found] = []
    values, steps = [], 0
    for first in range(0, len(tasks), width):
        parts = run.map(from_starts, shared, tasks[first : first + width])
        found = [end for part in parts for end in part]
        leaders = _leaders(leaders + found)
        values += [end.value for end in found]
        steps += sum(end.steps for end in found)
        run.report(frame.objective(math.exp(leaders[0].value / criterion.p)))
        if run.stopped():
            break
    leaders = leaders[: 1 if stopped(criterion.n * criterion.p**2) else None]
    fit = min((criterion.fit_labels(end.labels) for end in leaders), key=lambda fit: fit.objective)
    hits = int(np.isclose(values, min(values), rtol=0, atol=1e-9).sum())
    return outcome(criterion, fit, starts=len(values), steps=steps, hits=hits)
