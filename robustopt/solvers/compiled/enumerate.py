"""Value every subset in a kernel."""

import math
from collections.abc import Iterator

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.losses.protocol import Loss
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search.combinations import subset_values
from robustopt.models.capabilities import Compiled
from robustopt.solvers.base import Outcome
from robustopt.solvers.exact.enumerate import Enumerate, Tally, too_many
from robustopt.solvers.plain import enumerate as by_refits
from robustopt.solvers.run import Run

#: Subsets times their size: the default limit, and the work of one task.
_ROWS = 1_000_000_000
_TASK_ROWS = 100_000
#: A compiled value is trusted to this share of the frame's own subset's.
_MARGIN = 4e-9


def refusal(options: Enumerate, model: Compiled) -> str | None:
    if model.doubt():
        return by_refits.refusal(options, model)
    return too_many(model, options.max_subsets or int(_ROWS / model.kernels.cost) // model.h)


def solve(options: Enumerate, model: Compiled, run: Run) -> Outcome:
    if model.doubt():
        return by_refits.solve(options, model, run)
    tally = Tally(model)
    _visit(model, run, tally)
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
    subset_values(loss, _unrank(n, h, span.start), values, new_work(q, h))
    return span, np.nan_to_num(values, nan=0.0, posinf=np.inf)


def _rounds(total: int, size: int, tasks: int) -> Iterator[list[range]]:
    for first in range(0, total, size * tasks):
        starts = range(first, min(first + size * tasks, total), size)
        yield [range(start, min(start + size, total)) for start in starts]


def _visit(model: Compiled, run: Run, tally: Tally) -> None:
    """The kernel values every subset. The model refits each one that might be the best."""
    n, h = model.n, model.h
    best = tally.best = model.obvious() or model.fit(
        smallest(model.distances(model.fit(model.seed_subsets()[0])), h)
    )
    anchor = math.inf
    for spans in _rounds(math.comb(n, h), max(1, _TASK_ROWS // h), 8 * run.n_jobs):
        if model.magnitude(best.objective) == 0:  # nothing is lower
            tally.floor, tally.visited = best.objective, math.comb(n, h)
            return
        if run.stopped():
            return
        # Values are most accurate near a frame.
        if anchor == math.inf or model.magnitude(best.objective) < anchor / 2:
            anchor, frame = model.magnitude(best.objective), model.frame(best.subset, tame=True)
            shared = model.kernels.loss(frame), h
        for span, values in run.map(_values, shared, spans):
            values = values * frame.unit - _MARGIN * anchor
            rivals = np.flatnonzero(values < model.magnitude(best.objective) * (1 - 2 * _MARGIN))
            for position in rivals[np.argsort(values[rivals])]:
                if values[position] >= model.magnitude(best.objective) * (1 - 2 * _MARGIN):
                    break
                if run.stopped():
                    return
                best = tally.fit(_unrank(n, h, span[position]))
            tally.visited += len(span)
        run.report(best.objective)
    skipped = model.objective(model.magnitude(best.objective) * (1 - 2 * _MARGIN))
    tally.floor = min(tally.floor, skipped)
