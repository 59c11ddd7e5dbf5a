"""Value every subset in a kernel."""

import math
from collections.abc import Iterator

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.criteria.compiled import Compiled
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.losses.protocol import Loss
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search.combinations import subset_values
from robustopt.solvers.base import Outcome
from robustopt.solvers.enumerate import Enumerate, Tally, too_many
from robustopt.solvers.enumerate import refit_listing as by_refits
from robustopt.solvers.run import Run

#: Subsets times their size: the default limit, and the work of one task.
_ROWS = 1_000_000_000
_TASK_ROWS = 100_000
#: A compiled value is trusted to this share of the frame's own subset's.
_MARGIN = 4e-9


def refusal(options: Enumerate, criterion: Compiled) -> str | None:
    if criterion.numerical_refusal():
        return by_refits.refusal(options, criterion)
    return too_many(
        criterion, options.max_subsets or int(_ROWS / criterion.kernels.cost) // criterion.h
    )


def solve(options: Enumerate, criterion: Compiled, run: Run) -> Outcome:
    if criterion.numerical_refusal():
        return by_refits.solve(options, criterion, run)
    tally = Tally(criterion, run)
    _visit(criterion, run, tally)
    return tally.outcome(run)


def _unrank(n: int, h: int, rank: int) -> Ints:
    """The subset at this position in lexicographic order."""
    rows: list[int] = []
    for row in range(n):
        following = math.comb(n - row - 1, h - len(rows) - 1) if len(rows) < h else 0
        if rank < following:
            rows.append(row)
        else:
            rank -= following
    return np.array(rows)


def _values(shared: tuple[Loss, int], span: range, halt: Flags) -> tuple[range, Floats]:
    loss, h = shared
    q, n = loss.z.shape
    values = np.empty(len(span))
    subset_values(loss, _unrank(n, h, span.start), values, new_work(q, h, halt))
    return span, np.nan_to_num(values, nan=0.0, posinf=np.inf)


def _rounds(total: int, size: int, tasks: int) -> Iterator[list[range]]:
    for first in range(0, total, size * tasks):
        starts = range(first, min(first + size * tasks, total), size)
        yield [range(start, min(start + size, total)) for start in starts]


def _visit(criterion: Compiled, run: Run, tally: Tally) -> None:
    """The kernel values every subset. The model refits each one that might be the best."""
    n, h = criterion.n, criterion.h
    best = tally.best = criterion.obvious() or criterion.fit(
        smallest(criterion.distances(criterion.fit(criterion.seed_subsets()[0])), h)
    )
    anchor = math.inf
    for spans in _rounds(math.comb(n, h), max(1, _TASK_ROWS // h), 8 * run.n_jobs):
        if criterion.magnitude(best.objective) == 0:  # nothing is lower
            tally.floor, tally.visited = best.objective, math.comb(n, h)
            return
        if run.stopped():
            return
        # Values are most accurate near a frame.
        if anchor == math.inf or criterion.magnitude(best.objective) < anchor / 2:
            anchor, frame = (
                criterion.magnitude(best.objective),
                criterion.frame(best.subset, tame=True),
            )
            shared = criterion.kernels.loss(frame), h
        for span, values in run.map(_values, shared, spans):
            values = values * frame.unit - _MARGIN * anchor
            rivals = np.flatnonzero(
                values < criterion.magnitude(best.objective) * (1 - 2 * _MARGIN)
            )
            for position in rivals[np.argsort(values[rivals])]:
                if values[position] >= criterion.magnitude(best.objective) * (1 - 2 * _MARGIN):
                    break
                if run.stopped():
                    return
                best = tally.fit(_unrank(n, h, span[position]))
            tied = np.flatnonzero(values <= criterion.magnitude(best.objective) * (1 + _MARGIN))
            for position in tied[:2]:
                run.met(best.objective, _unrank(n, h, span[position]))
            tally.visited += len(span)
        run.report(best.objective)
    skipped = criterion.objective(criterion.magnitude(best.objective) * (1 - 2 * _MARGIN))
    tally.floor = min(tally.floor, skipped)
