"""One tree in the making, with its records in a file that has no name."""

import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np

from robustopt.checker import subsets
from robustopt.checker.reader import MOST
from robustopt.kernels.jit import Ints
from robustopt.kernels.proofs import search, state
from robustopt.kernels.proofs.search import BY_CUBE, BY_ROWS, COST, OPEN, RECORDS, VALUE, Walk
from robustopt.proofs.sheet import Translation

_BUFFER = 2**20
#: A call of the kernel visits at most this many rows, so that the clock is read often.
_ROWS = 100_000


class Attempt:
    """A tree over boxes, or over rows alone. Its records stay valid if the bound is lowered."""

    def __init__(self, translation: Translation, boxes: bool, folder: Path) -> None:
        self.translation, self.boxes = translation, boxes
        problem, sheet = translation.problem, translation.sheet
        forms, d, n = sheet.z.shape
        depth = min(n + 52 * d + 10, MOST["open nodes"])
        room = _BUFFER + 2 * search.RECORD_BYTES * (max(forms, 1) * n + 80)
        forced = np.array(problem.forced, np.int64)
        self._walk = Walk(
            order=np.append(forced, np.setdiff1d(np.arange(n), forced)),
            nodes=np.zeros((depth, 4), np.int64),
            boxes=np.zeros((depth, 2, d)),
            tally=np.array([1.0, 0.0, 0.0, 0.0]),
            chosen=np.zeros(n, np.int64),
            pending=np.zeros(1, np.int64),
            ends=state.new_ends(sheet),
            tangents=state.new_tangents(sheet),
            rows=state.new_rows(sheet),
            text=state.Text(np.zeros(room, np.uint8), np.zeros(1, np.int64)),
        )
        self._written = 0
        self._walk.nodes[0] = len(forced), n, -1, BY_CUBE if boxes else BY_ROWS
        #: Each record, after its line break.
        self.body = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    @property
    def cost(self) -> float:
        """Roughly the microseconds that the checker needs for the records so far."""
        return float(self._walk.tally[COST])

    @property
    def records(self) -> int:
        return int(self._walk.tally[RECORDS])

    @property
    def subset(self) -> Ints:
        """The rows that a walk has returned with."""
        return np.sort(self._walk.chosen[: self.translation.problem.h])

    @property
    def share(self) -> float:
        """After BETTER, the loss of those rows as a share of the target."""
        return float(self._walk.tally[VALUE])

    def advance(self, bound: Fraction, cost: float, sheet: state.Sheet | None = None) -> int:
        """Walk on until the cost is reached, or for one node with another sheet."""
        own, text = self.translation, self._walk.text
        steps = (
            _ROWS // (own.problem.n * 2 ** (own.sheet.z.shape[1] // 3) if self.boxes else 50) + 1
        )
        steps, sheet = (steps, own.sheet) if sheet is None else (1, sheet)
        status = search.walk(sheet, *own.targets(bound), steps, cost, self._walk)
        self._written = int(text.length[0])
        self.body.write(text.letters[: self._written].data)
        text.length[0] = 0
        return search.TOO_DEEP if self.body.tell() > 0.9 * MOST["bytes in the file"] else status

    def resolve(self, bound: Fraction) -> Fraction:
        """Close the single subset that a walk is stuck at. Returns the most that it allows."""
        own, rows = self.translation, self.subset.tolist()
        problem, kind = own.problem, own.sheet.kind
        if kind in (state.CONVEX, state.LMS) and not own.sheet.limited.any():
            if self.advance(bound, np.inf, own.refitted(rows)) != search.STUCK:
                return bound
        pending = self._walk.text.letters[self._written :][: self._walk.pending[0]].tobytes()
        options = [(Fraction(self._walk.tally[VALUE] * (1 - 1e-12)) * own.row_unit, pending)]
        if kind == state.MVE:
            record = "".join(["\ndesign", *(f" {row} 1" for row in rows)]).encode()
            options.append((subsets.design(problem, rows, [1] * len(rows)), record))
        elif problem.model in ("mcd", "ltad") or (problem.model, problem.slopes) == (
            "regression",
            None,
        ):
            options.append((subsets.fit(problem, rows, [], 0), b"\nfit"))
        value, record = max(options)
        self.body.write(record)
        self._walk.tally[[OPEN, RECORDS, COST]] += -1, 1, 500
        return min(max(value, Fraction(0)), bound)
