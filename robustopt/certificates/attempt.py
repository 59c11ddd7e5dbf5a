"""One tree in the making, with its records in a file that has no name."""

import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np

from robustopt.certificates.translation import Translation
from robustopt.checker import subsets
from robustopt.checker.reader import MOST
from robustopt.criteria.compiled import Compiled
from robustopt.criteria.fit import Fit
from robustopt.kernels.certificates import state, tree
from robustopt.kernels.certificates.by_boxes import walk_boxes
from robustopt.kernels.certificates.by_rows import rule_for, walk_rows
from robustopt.kernels.certificates.tree import COST, OPEN, PENDING, RECORDS, VALUE
from robustopt.kernels.jit import Ints

#: A call of a kernel visits about this many rows, so that the clock is read often.
ROWS_PER_CALL = 100_000


class Attempt:
    """A tree over boxes, or over rows alone. Its records stay valid if the bound is lowered."""

    #: An incumbent that is this many times better gets new coordinates.
    recentre = 4

    def __init__(self, translation: Translation, boxes: bool, folder: Path) -> None:
        self.translation, self.boxes = translation, boxes
        floats, forced = translation.floats, np.array(translation.problem.forced, np.int64)
        _, d, n = floats.z.shape
        depth = min(n + 52 * d + 2 * tree.MOST_CHILDREN, MOST["open nodes"])
        self._tree, self._written = tree.new_tree(floats, forced, boxes, depth), 0
        self._rows, self._open = state.new_rows(floats), np.zeros((depth * boxes, 2, d))
        self._prepare(floats)
        #: Each record, after its line break.
        self.body = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def _prepare(self, floats: state.FloatProblem) -> None:
        self._rule = rule_for(floats)
        if self.boxes:
            self._boxes = self._open, state.new_ends(floats), state.new_tangents(floats)

    def met(self, criterion: Compiled) -> Fit:
        """The fit that a walk has returned with."""
        return criterion.fit(self.subset)

    @property
    def cost(self) -> float:
        """Roughly the microseconds that the checker needs for the records so far."""
        return float(self._tree.tally[COST])

    @property
    def records(self) -> int:
        return int(self._tree.tally[RECORDS])

    @property
    def subset(self) -> Ints:
        """The rows that a walk has returned with."""
        return np.sort(self._tree.chosen[: self.translation.problem.h])

    @property
    def share(self) -> float:
        """After BETTER, the loss of those rows as a share of the target."""
        return float(self._tree.tally[VALUE])

    def advance(
        self, bound: Fraction, cost: float, floats: state.FloatProblem | None = None
    ) -> int:
        """Walk on for a while, until the cost is reached, or for one node with another floats."""
        own, walk, status = self.translation, self._tree, tree.OTHER
        (for_boxes, for_rows), (_, d, n) = own.targets(bound), own.floats.z.shape
        steps, floats = (ROWS_PER_CALL // n + 1, own.floats) if floats is None else (1, floats)
        for _ in range(100):
            if not walk.tally[OPEN]:
                status = tree.DONE
            elif walk.nodes[int(walk.tally[OPEN]) - 1, tree.MODE] >= tree.BY_BOX:
                few = (steps >> d // 2) + 1
                status = walk_boxes(floats, for_boxes, few, cost, *self._boxes, self._rows, walk)
            else:
                status = walk_rows(floats, self._rule, for_rows, steps, cost, self._rows, walk)
            if status != tree.OTHER:
                break
        return self._flush(status)

    def _records(self) -> bytes:
        return self._tree.text.letters[: self._written].tobytes()

    def _flush(self, status: int) -> int:
        length = self._tree.text.length
        self._written, length[0] = int(length[0]), 0
        self.body.write(self._records())
        if self.body.tell() > 0.9 * MOST["bytes in the file"]:
            return tree.TOO_DEEP
        return tree.PAUSED if status == tree.OTHER else status

    def resolve(self, bound: Fraction) -> Fraction:
        """Close the single subset that a walk is stuck at. Returns the most that it allows."""
        own, rows = self.translation, self.subset.tolist()
        problem, kind = own.problem, own.floats.kind
        refit = kind in (state.CONVEX, state.LMS) and not problem.limited
        if refit and self.advance(bound, np.inf, own.refitted(rows)) != tree.STUCK:
            return bound
        beyond = self._tree.text.letters[self._written :]
        pending = beyond[: int(self._tree.tally[PENDING])].tobytes()
        options = [(Fraction(self._tree.tally[VALUE] * (1 - 1e-12)) * own.row_unit, pending)]
        if kind == state.MVE:
            record = "".join(["\ndesign", *(f" {row} 1" for row in rows)]).encode()
            options.append((subsets.design(problem, rows, [1] * len(rows)), record))
        elif kind in (state.MCD, state.LTAD) or (kind != state.LMS and problem.slopes is None):
            options.append((subsets.fit(problem, rows, [], 0), b"\nfit"))
        value, record = max(options)
        self.body.write(record)
        self._tree.tally[[OPEN, RECORDS, COST]] += -1, 1, 500
        return min(max(value, Fraction(0)), bound)
