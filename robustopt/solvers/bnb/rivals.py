"""The k best subsets: the trees of `bnb`, with the k-th best objective as their cutoff.

docs/certificates.md has the argument. In short, every subset under the cutoff is joined by single
swaps, all under the cutoff, to the nearest rows of its own fit. So a search of estimates need only
find such nearest rows, if every swap of every subset in the list is tried too.
"""

import bisect
import dataclasses
import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from robustopt.criteria.base import Criterion
from robustopt.criteria.compiled import Compiled
from robustopt.criteria.fit import Fit
from robustopt.kernels.boxes.protocol import new_scratch
from robustopt.kernels.boxes.search import mark_rows
from robustopt.kernels.jit import Flags, Ints
from robustopt.kernels.search.frontier import Budget
from robustopt.kernels.subsets.protocol import CANDIDATE, KEPT, OUT
from robustopt.solvers.bnb import reach
from robustopt.solvers.bnb.ledger import Ledger, in_order
from robustopt.solvers.bnb.pool import Nodes
from robustopt.solvers.bnb.race import Race
from robustopt.solvers.bnb.search import Search, TreeBuilder
from robustopt.solvers.bnb.trees import BoxTree, ModelTree, Report, SubsetTree, Task
from robustopt.solvers.run import Run

#: A box goes to the subset tree once it leaves so many choices of rows.
_FEW = 300.0
#: The rows visited between looks at the clock, and the most marks in one batch of swaps.
_WORK, _MARKS = 2_000_000, 2_000_000


def _under(
    tree: SubsetTree, marks: Flags, cutoff: Any, stopped: Any, halt: Flags
) -> Iterator[Ints]:
    """The subsets within these nodes that may be under `cutoff()`, until `stopped()`."""
    nodes = Nodes(marks, np.zeros(len(marks)))
    while len(nodes.bounds) and not stopped():
        report = tree.explore(Task(nodes, cutoff(), 0.0, Budget(_WORK, _WORK)), halt)
        nodes = report.open
        yield from report.subsets


class NearestRows(BoxTree):
    """Finds the nearest rows of every estimate under the cutoff, which no find lowers.

    With a `share` of 0, the kernels use no rule that holds only for some optimum.
    """

    def __init__(self, criterion: Compiled, anchor: Fit, scope: Ints | None = None) -> None:
        super().__init__(criterion, anchor, scope)
        self.groups, self.subsets = 0, SubsetTree(criterion, anchor, scope)

    def explore(self, task: Task, halt: Flags) -> Report:
        began = time.perf_counter()
        _, out, begun, left, visited = self._search(task._replace(share=0.0), halt, _FEW)
        remaining, boxes = self._sort(task, out, begun, left)
        marks = np.unique(self._marks(boxes, task.cutoff), axis=0)
        sizes = zip((marks == CANDIDATE).sum(axis=1), (marks == KEPT).sum(axis=1), strict=True)
        few = np.array([math.comb(m, max(self.h - k, 0)) <= 10 * _FEW for m, k in sizes], bool)
        found = _under(self.subsets, marks[few], lambda: task.cutoff, lambda: halt[0], halt)
        subsets = list({rows.tobytes(): rows for rows in found}.values())
        scopes = [self._rows(np.flatnonzero(row != OUT)) for row in marks[~few]]
        if halt[0]:  # the boxes' subsets may not all have been seen
            again = Nodes(boxes, np.zeros(len(boxes)))
            remaining = Nodes(*map(np.concatenate, zip(remaining, again, strict=True)))
        seconds = time.perf_counter() - began
        return Report(remaining, task.cutoff, subsets, [], scopes, begun, visited, seconds)

    def _marks(self, boxes: Any, cutoff: float) -> Flags:
        own = np.empty((len(boxes), len(self.free)), np.int8)
        value = self._value(cutoff) + self.margin
        scratch = new_scratch(self.bounds.z, self.first.shape[1] // 2, value, 0.0, 0.0)
        mark_rows(self.bounds, self.due, np.ascontiguousarray(boxes), scratch, own)
        marks = np.empty((len(boxes), self.n), np.int8)
        marks[:, self.free], marks[:, self.subsets.forced] = own, KEPT
        return marks


class Rivals(Ledger):
    """The best subsets so far. `best` stands for the objective that another must beat to join.

    No subset with a magnitude over `limit` is wanted.
    """

    def __init__(self, criterion: Criterion, run: Run, first: Fit, k: int, limit: float) -> None:
        super().__init__(criterion, run, first)
        self.k, self.limit, self.listed = k, limit, list[Fit]()
        self._seen: dict[bytes, Fit] = {}
        self._swapped: set[bytes] = set()
        #: The least bound on a subset that was refitted, and is not listed.
        self._dropped = math.inf
        self._tree: SubsetTree | None = None
        self._exhausted = False  # every subset has been refitted
        self._take(self.best)

    @property
    def settled(self) -> bool:
        """Whether every subset that is missing is proven to be at the cutoff or over it."""
        if self._exhausted:
            return True
        swapped = self.lowest or not any(map(self._awaits_swaps, self.listed))
        return (
            swapped
            and self.closed
            and self._dropped >= self.magnitude - self.run.gap * abs(self.magnitude)
        )

    def _value(self, fit: Fit) -> float:
        return self.criterion.magnitude(fit.objective)

    def _take(self, fit: Fit) -> None:
        self._seen[fit.subset.tobytes()] = fit
        bisect.insort(self.listed, fit, key=self._value)
        if len(self.listed) > self.k or not self._value(self.listed[-1]) < self.limit:
            last = self.listed.pop()
            bound = last.objective if last.bound is None else last.bound
            self._dropped = min(self._dropped, self.criterion.magnitude(bound))
        edge = self.criterion.objective(self.limit)
        last = self.listed[-1]
        self.best = (
            last if len(self.listed) == self.k else dataclasses.replace(last, objective=edge)
        )

    def _fit(self, rows: Ints) -> Fit:
        if (fit := self._seen.get(rows.tobytes())) is None:
            self._take(fit := super().refit(rows)[0])
        return fit

    def refit(self, rows: Ints) -> tuple[Fit, float]:
        """A tree is rebuilt for the cutoff's sake, so no fit counts as better than that."""
        fit = max(self._fit(rows), self.best, key=self._value)
        return dataclasses.replace(self._fit(rows), objective=fit.objective), math.inf

    def offer(self, fit: Fit) -> None:
        self._fit(in_order(fit).subset)
        while not (self.lowest or self.run.stopped()):
            if (following := next(filter(self._awaits_swaps, self.listed), None)) is None:
                return
            self._swap(following.subset)

    def _awaits_swaps(self, fit: Fit) -> bool:
        return fit.subset.tobytes() not in self._swapped and self._value(fit) < self.cutoff()

    def _swaps(self, fit: Fit) -> Iterator[Ints]:
        """The subsets one swap away, the likeliest first."""
        criterion = self.criterion
        distances = criterion.distances(fit) if criterion.has_distances else np.zeros(criterion.n)
        order = np.argsort(distances, kind="stable")
        inside = np.isin(order, fit.subset)
        leaving, entering = order[inside & ~np.isin(order, criterion.forced)][::-1], order[~inside]
        for total in range(len(leaving) + len(entering) - 1):
            for i in range(max(total - len(entering) + 1, 0), min(total + 1, len(leaving))):
                yield np.sort(np.append(fit.subset[fit.subset != leaving[i]], entering[total - i]))

    def fill(self) -> None:
        """Reach a finite cutoff by the likeliest swaps, or else list every subset there is."""
        tried = 0
        while self.magnitude == math.inf and tried < len(self._seen) and not self.run.stopped():
            for rows in self._swaps(list(self._seen.values())[tried]):
                self._fit(rows)
                if self.magnitude < math.inf or self.run.stopped():
                    return
            tried += 1
        self._exhausted = self.magnitude == math.inf and not self.run.stopped()

    def _swap(self, rows: Ints) -> None:
        found = self._swaps(self._fit(rows)) if self._by_refits else self._screened_swaps(rows)
        for other in found:
            self._fit(other)
            if self.lowest or self.run.stopped():
                return
        if not self.run.stopped():
            self._swapped.add(rows.tobytes())

    @property
    def _by_refits(self) -> bool:
        compiled = self.criterion.compiled
        return (
            compiled is None
            or bool(compiled.hides_rows)
            or compiled.numerical_refusal() is not None
        )

    def _screened_swaps(self, rows: Ints) -> Iterator[Ints]:
        criterion, run = self.criterion.compiled, self.run
        assert criterion is not None
        if self._tree is None or self._tree.outgrown(self.magnitude):
            self._tree = SubsetTree(criterion, self.best)
        leaving = np.setdiff1d(rows, criterion.forced)
        for part in np.array_split(leaving, 1 + len(leaving) * criterion.n // _MARKS):
            marks = np.full((len(part), criterion.n), CANDIDATE, np.int8)
            marks[:, rows], marks[np.arange(len(part)), part] = KEPT, OUT
            yield from _under(self._tree, marks, self.cutoff, run.stopped, run.halt)


class _Listing(Rivals):
    """For a search that meets every subset under the cutoff by itself."""

    def _awaits_swaps(self, fit: Fit) -> bool:
        return False


_TREES: dict[str, TreeBuilder] = {"subset": SubsetTree, "parameter": NearestRows}


def search(criterion: Criterion, run: Run, first: Fit, k: int, limit: float, tree: str) -> Rivals:
    """The k best subsets under the magnitude `limit`. `tree` is as in `BnB`."""
    compiled = criterion.compiled
    sorted_out = criterion.local_optima() if tree == "auto" or compiled is None else None
    ledger = (Rivals if compiled or sorted_out else _Listing)(criterion, run, first, k, limit)
    ledger.fill()
    if ledger.settled:
        return ledger
    ledger.offer(ledger.listed[0])
    if sorted_out is not None:
        _visit(ledger, sorted_out)
    elif compiled is None:
        Search(ledger, ModelTree).solve()
    else:
        names = reach.ranked_trees(compiled) if tree == "auto" else [tree]
        searches = {name: Search(ledger, _TREES[name]) for name in names}
        Race(compiled, ledger, searches, False).solve()
    return ledger


def _visit(ledger: Rivals, subsets: Iterator[Ints]) -> None:
    """Subsets come best first, up to their rounding, so the first that is clearly out ends it."""
    criterion = ledger.criterion
    for fit in map(criterion.fit, itertools.takewhile(lambda _: not ledger.run.stopped(), subsets)):
        ledger.offer(fit)
        if ledger.lowest or criterion.gap(fit.objective, ledger.best.objective) > ledger.run.gap:
            break
    if not ledger.run.stopped():
        ledger.proven = ledger.magnitude
