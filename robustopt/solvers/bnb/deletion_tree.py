"""The tree of `audit`, for LTS with few rows trimmed. Its gain is the fall in the objective."""

import math
import time

import numpy as np

from robustopt.algebra import rank
from robustopt.algebra.partialled import Partialled
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.subsets.protocol import CANDIDATE, KEPT, OUT
from robustopt.solvers.bnb.pool import Nodes
from robustopt.solvers.bnb.trees import Report, Task, Tree
from robustopt.solvers.deletion.gains import Rows, gain_of

#: The seconds of a task, and the fresh fits that are remembered.
_TASK, _FITS = 0.04, 8
#: The most values in a table, since each node holds a mark for every row.
_VALUES = 4_000_000


def strain(criterion: Criterion) -> float:
    """About the most of one direction that the trimmed rows can hold. The bound needs under 1."""
    n, p, k = criterion.n, criterion.p, criterion.n - criterion.h
    if n * p > _VALUES or criterion.as_squares() is None:
        return math.inf
    return (k + p + 2 * math.sqrt(k * p)) * 2 / n


class DeletionTree(Tree):
    """A node has deleted the rows OUT, and may delete more of its CANDIDATEs, up to n - h in all.

    Deleting fewer is never better, so the optimum is the same.
    """

    def __init__(self, criterion: Criterion, anchor: Fit) -> None:
        form = criterion.as_squares()
        assert form is not None
        self.form, self.forced = form, criterion.forced
        self.n, self.k = criterion.n, criterion.n - criterion.h
        self.base = Partialled(form.z, 1, form.levels, form.weights)
        self.rank = criterion.p
        self._fresh: list[tuple[Ints, Partialled]] = []

    def roots(self) -> Nodes:
        marks = np.full((1, self.n), CANDIDATE, np.int8)
        marks[0, self.forced] = KEPT
        return Nodes(marks, np.zeros(1))

    def _rows(self, deleted: Ints, others: Ints) -> tuple[Rows, Partialled]:
        """By updates from a fit that is at hand, or else afresh."""
        for done, base in [(deleted[:0], self.base), *self._fresh][::-1]:
            if len(rest := np.setdiff1d(deleted, done, True)) + len(done) == len(deleted) and (
                rows := Rows.after(base, rest, others)
            ):
                return rows, base
        weights = self.form.weights.copy()
        weights[deleted] = 0.0
        base = Partialled(self.form.z, 1, self.form.levels, weights)
        self._fresh = [*self._fresh[-_FITS:], (deleted, base)]
        fresh = Rows.after(base, deleted[:0], others)
        assert fresh is not None
        return fresh, base

    def _is_singular(self, deleted: Ints) -> bool:
        """Whether the table has its full rank, and truly has less without these rows."""
        x, centred = self.form.z[:-1], self.form.levels is not None
        own = np.delete(x, deleted, axis=1)
        return self.base.rank == self.rank and rank.has_rank(own, self.rank - 1, x, centred)

    def _expand(
        self, marks: Flags, bound: float, cutoff: float, halt: Flags, found: list[Ints]
    ) -> tuple[list[tuple[Flags, float]], float]:
        """The node's children, and a floor for whatever they leave out."""
        deleted = np.flatnonzero(marks == OUT)
        spare = self.k - len(deleted)
        rows, base = self._rows(deleted, np.flatnonzero(marks == CANDIDATE)[: None if spare else 0])
        if base.rank < self.rank:  # a row that alone fixes a coefficient costs nothing to keep
            return [], math.inf if self._is_singular(deleted) else bound
        size = math.sqrt(base.totals[0, 0])
        total = rows.totals[0, 0] - size * (rows.error * size + 4 * base.floors[0])
        if not len(rows.index):
            if total < cutoff:
                free = np.setdiff1d(np.flatnonzero(marks != OUT), self.forced)
                found.append(np.setdiff1d(np.arange(self.n), np.r_[deleted, free[:spare]]))
            return [], math.inf
        e: Floats = rows.targets[0]
        gain = gain_of(rows, e, e, spare, total - cutoff, halt)
        bound, possible = max(bound, total - gain.most), ~(gain.each < total - cutoff)
        if bound >= cutoff:
            return [], math.inf
        marks = np.where(marks == OUT, OUT, KEPT).astype(np.int8)
        marks[rows.index[possible]] = CANDIDATE
        if possible.mean() < 0.7 or not possible[gain.branch]:
            return [(marks, bound)], math.inf
        row, without = rows.index[gain.branch], marks.copy()
        without[row] = OUT
        # To delete a copy of the row is no different, so its copies are kept with it.
        alike = rows.index[self.form.z[-1, rows.index] == self.form.z[-1, row]]
        marks[alike[(self.form.z[:, row] == self.form.z[:, alike].T).all(axis=1)]] = KEPT
        return [(marks, bound), (without, max(bound, total - gain.each[gain.branch]))], math.inf

    def explore(self, task: Task, halt: Flags) -> Report:
        began, floor, found, visited = time.perf_counter(), task.cutoff, list[Ints](), 0
        stack, left = list(zip(*task.nodes, strict=True))[::-1], []
        # The nodes of least bound come first, so that the bound rises.
        ceiling = float(task.nodes.bounds.max())
        ceiling += (task.cutoff - ceiling) / 3 if ceiling < 0.995 * task.cutoff else math.inf
        while (
            stack
            and not found
            and not halt[0]
            and (not visited or time.perf_counter() < began + _TASK)
        ):
            marks, bound = stack.pop()
            if bound > ceiling and bound < task.cutoff:
                left.append((marks, bound))
            elif bound < task.cutoff:
                children, own = self._expand(marks, bound, task.cutoff, halt, found)
                stack, floor, visited = stack + children, min(floor, own), visited + 1
        left += stack
        nodes = Nodes(
            np.array([m for m, _ in left], np.int8).reshape(-1, self.n),
            np.array([b for _, b in left]),
        )
        seconds, begun = time.perf_counter() - began, len(task.nodes.bounds) if not stack else 1
        return Report(nodes, floor, found, [], [], begun, visited, seconds)
