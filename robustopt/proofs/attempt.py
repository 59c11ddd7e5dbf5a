"""One tree in the making, with its records in a file that has no name."""

import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np

from robustopt.checker import subsets
from robustopt.checker.reader import MOST
from robustopt.kernels.jit import Ints
from robustopt.kernels.proofs import state, tree
from robustopt.kernels.proofs.by_boxes import walk_boxes
from robustopt.kernels.proofs.by_rows import rule_for, walk_rows
from robustopt.kernels.proofs.tree import COST, OPEN, PENDING, RECORDS, VALUE
from robustopt.proofs.sheet import Translation

#: A call of a kernel visits about this many rows, so that the clock is read often.
_ROWS = 100_000


class Attempt:
    """A tree over boxes, or over rows alone. Its records stay valid if the bound is lowered."""

    def __init__(self, translation: Translation, boxes: bool, folder: Path) -> None:
        self.translation, self.boxes = translation, boxes
        sheet, forced = translation.sheet, np.array(translation.problem.forced, np.int64)
        _, d, n = sheet.z.shape
        depth = min(n + 52 * d + 2 * tree.BROOD, MOST["open nodes"])
        self._tree, self._written = tree.new_tree(sheet, forced, boxes, depth), 0
        self._rule, self._rows = rule_for(sheet), state.new_rows(sheet)
        if boxes:
            self._boxes = np.zeros((depth, 2, d)), state.new_ends(sheet), state.new_tangents(sheet)
        #: Each record, after its line break.
        self.body = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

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

    def advance(self, bound: Fraction, cost: float, sheet: state.Sheet | None = None) -> int:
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
        self._written, walk.text.length[0] = int(walk.text.length[0]), 0
        self.body.write(walk.text.letters[: self._written].data)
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
