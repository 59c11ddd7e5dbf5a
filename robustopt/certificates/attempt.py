"""One tree in the making, with its records in a file that has no name."""

import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np

from robustopt.certificates.sheet import Translation
from robustopt.certificates.statement import truncated
from robustopt.checker import subsets
from robustopt.checker.reader import MOST
from robustopt.kernels.boxes.protocol import new_scratch
from robustopt.kernels.certificates import state, tree
from robustopt.kernels.certificates.by_boxes import walk_boxes
from robustopt.kernels.certificates.by_rows import rule_for, walk_rows
from robustopt.kernels.certificates.by_widths import walk_widths
from robustopt.kernels.certificates.tree import COST, OPEN, PENDING, RECORDS, VALUE
from robustopt.kernels.jit import Ints
from robustopt.models.base import Fit
from robustopt.models.capabilities import Compiled, Scale

#: A call of a kernel visits about this many rows, so that the clock is read often.
_ROWS = 100_000


class Attempt:
    """A tree over boxes, or over rows alone. Its records stay valid if the bound is lowered."""

    def __init__(self, translation: Translation, boxes: bool, folder: Path) -> None:
        self.translation, self.boxes = translation, boxes
        sheet, forced = translation.sheet, np.array(translation.problem.forced, np.int64)
        _, d, n = sheet.z.shape
        depth = min(n + 52 * d + 2 * tree.MOST_CHILDREN, MOST["open nodes"])
        self._tree, self._written = tree.new_tree(sheet, forced, boxes, depth), 0
        self._rows, self._open = state.new_rows(sheet), np.zeros((depth * boxes, 2, d))
        self._prepare(sheet)
        #: Each record, after its line break.
        self.body = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def _prepare(self, sheet: state.FloatProblem) -> None:
        self._rule = rule_for(sheet)
        if self.boxes:
            self._boxes = self._open, state.new_ends(sheet), state.new_tangents(sheet)

    def met(self, model: Compiled) -> Fit:
        """The fit that a walk has returned with."""
        return model.fit(self.subset)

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

    def advance(self, bound: Fraction, cost: float, sheet: state.FloatProblem | None = None) -> int:
        """Walk on for a while, until the cost is reached, or for one node with another sheet."""
        own, walk, status = self.translation, self._tree, tree.OTHER
        (for_boxes, for_rows), (_, d, n) = own.targets(bound), own.sheet.z.shape
        steps, sheet = (_ROWS // n + 1, own.sheet) if sheet is None else (1, sheet)
        for _ in range(100):
            if not walk.tally[OPEN]:
                status = tree.DONE
            elif walk.nodes[int(walk.tally[OPEN]) - 1, tree.MODE] >= tree.BY_BOX:
                few = (steps >> d // 2) + 1
                status = walk_boxes(sheet, for_boxes, few, cost, *self._boxes, self._rows, walk)
            else:
                status = walk_rows(sheet, self._rule, for_rows, steps, cost, self._rows, walk)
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
        problem, kind = own.problem, own.sheet.kind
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


class WidthAttempt(Attempt):
    """The tree of S. Its tangents depend on the bound, so a record says when that has changed."""

    def _prepare(self, sheet: state.FloatProblem) -> None:
        self._scratch = new_scratch(sheet.z[0], sheet.z.shape[1], 0.0, 1.0, 0.0)
        self._bound = self._stated = Fraction(0)

    def met(self, model: Compiled) -> Fit:
        assert isinstance(model, Scale)
        return model.descended_from(self.translation.coefficients(self._scratch.centre))

    def advance(self, bound: Fraction, cost: float, sheet: state.FloatProblem | None = None) -> int:
        own, self._bound = self.translation, bound
        _, d, n = own.sheet.z.shape
        status = walk_widths(
            own.sheet, float(own.problem.total), own.width(bound), (_ROWS // n >> d // 2) + 1, cost,
            self._open, self._scratch, self._rows, self._tree,
        )  # fmt: skip
        return self._flush(status)

    def _records(self) -> bytes:
        records = super()._records()
        if self._stated == self._bound or b"\nrho" not in records:
            return records
        self._stated = self._bound
        return records.replace(b"\nrho", f"\nrho {truncated(self._bound, 14)}".encode(), 1)
