"""Complete enumeration. It prunes nothing, so it is the reference for the other exact backends."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search.combinations import subset_values
from robustopt.models._compiled import CompiledModel, is_compiled
from robustopt.models.base import Fit, Model, smallest
from robustopt.solvers.base import Backend, Outcome, check_count, explained
from robustopt.solvers.run import Run

#: The default limits: subsets times their size for a compiled model, and subsets for any other.
_COMPILED_ROWS = 1_000_000_000
_PYTHON_SUBSETS = 200_000
#: Subsets times their size in one task.
_TASK_ROWS = 100_000
#: A compiled value is trusted to this share of the frame's own subset's.
_MARGIN = 4e-9


@dataclass(frozen=True, kw_only=True)
class Enumerate(Backend):
    """Accepts any model with few enough subsets. Proves the optimum by fitting every one.

    Args:
        max_subsets: Refuse a model with more subsets. The default is 1e9 / h for the compiled
            estimators and 200,000 for other models.
    """

    name = "enumerate"

    max_subsets: int | None = None

    def __post_init__(self) -> None:
        check_count("max_subsets", self.max_subsets)

    def refusal(self, model: Model) -> str | None:
        if model._partitions:
            from robustopt.solvers.partition.enumerate import enumeration_refusal

            return enumeration_refusal(model, self.max_subsets)
        n, h = model.n, model.h
        default = _COMPILED_ROWS // h if _compiled(model) else _PYTHON_SUBSETS
        limit = self.max_subsets or default
        digits = (math.lgamma(n + 1) - math.lgamma(h + 1) - math.lgamma(n - h + 1)) / math.log(10)
        if digits < 18 and math.comb(n, h) <= limit:
            return None
        return (
            f"there are about 10^{digits:.1f} subsets of {h} in {n} rows, too many for the limit "
            f"of {limit:,} (Enumerate(max_subsets=...) raises it)"
        )

    def solve(self, model: Model, run: Run) -> Outcome:
        if model._partitions:
            from robustopt.solvers.partition.enumerate import enumerate_partitions

            return enumerate_partitions(model, run)
        tally = _Tally(model)
        if _compiled(model):
            _visit_compiled(model, run, tally)
        else:
            _visit_each(model, run, tally)
        assert tally.best is not None
        complete = tally.visited == math.comb(model.n, model.h)
        bound = model._sign * tally.floor if complete else None
        return explained(Outcome(tally.best, bound, {"subsets": tally.visited}), model, run)


def _compiled(model: Model) -> TypeGuard[CompiledModel]:
    return is_compiled(model) and model._hidden_cluster() is None


class _Tally:
    """The best fit so far, and the least signed bound on any subset seen."""

    def __init__(self, model: Model) -> None:
        self.model, self.floor, self.visited = model, math.inf, 0
        self.best: Fit | None = None

    def fit(self, rows: Ints) -> Fit:
        fit, sign = self.model.fit(rows), self.model._sign
        if math.isnan(fit.objective):
            raise RuntimeError(f"the fit of rows {rows.tolist()} has no objective (NaN)")
        self.floor = min(self.floor, sign * (fit.objective if fit.bound is None else fit.bound))
        if self.best is None or sign * fit.objective < sign * self.best.objective:
            self.best = fit
        return self.best


def _visit_each(model: Model, run: Run, tally: _Tally) -> None:
    for rows in itertools.combinations(range(model.n), model.h):
        run.report(tally.fit(np.array(rows)).objective)
        tally.visited += 1
        if run.stopped():
            return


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


def _values(shared: tuple[Any, int], span: range, halt: Flags) -> tuple[range, Floats]:
    loss, h = shared
    q, n = loss.z.shape
    values = np.empty(len(span))
    subset_values(loss, _unrank(n, h, span.start), values, new_work(q, h))
    return span, np.nan_to_num(values, nan=0.0)


def _rounds(total: int, size: int, tasks: int) -> Iterator[list[range]]:
    for first in range(0, total, size * tasks):
        starts = range(first, min(first + size * tasks, total), size)
        yield [range(start, min(start + size, total)) for start in starts]


def _visit_compiled(model: CompiledModel, run: Run, tally: _Tally) -> None:
    """The kernel values every subset. The model refits each one that might be the best."""
    n, h = model.n, model.h
    best = tally.best = model._obvious() or model.fit(
        smallest(model.distances(model.fit(model._seed_subsets()[0])), h)
    )
    anchor = math.inf
    for spans in _rounds(math.comb(n, h), max(1, _TASK_ROWS // h), 8 * run.n_jobs):
        if best.exact_fit is not None or run.stopped():
            return
        if model._magnitude(best.objective) < anchor / 2:  # values are most accurate near a frame
            anchor, frame = model._magnitude(best.objective), model._frame(best.subset, tame=True)
            shared = model._kernels.loss(frame.z), h
        for span, values in run.map(_values, shared, spans):
            values = values * frame.unit - _MARGIN * anchor
            rivals = np.flatnonzero(values < model._magnitude(best.objective) * (1 - 2 * _MARGIN))
            for position in rivals[np.argsort(values[rivals])]:
                if values[position] >= model._magnitude(best.objective) * (1 - 2 * _MARGIN):
                    break
                if run.stopped():
                    return
                best = tally.fit(_unrank(n, h, span[position]))
            tally.visited += len(span)
        run.report(best.objective)
    skipped = model._objective(model._magnitude(best.objective) * (1 - 2 * _MARGIN))
    tally.floor = min(tally.floor, skipped)
