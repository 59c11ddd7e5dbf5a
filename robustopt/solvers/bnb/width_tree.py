"""Branch-and-bound over boxes of fits, for the S-estimator."""

import dataclasses
import time
from typing import Any

import numpy as np

from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import TAME
from robustopt.criteria.s_estimator import BisquareScale
from robustopt.criteria.steps import start_fit
from robustopt.kernels.boxes.fits import faces
from robustopt.kernels.boxes.protocol import (
    BEST,
    CUTOFF,
    GROUPS,
    LOWER,
    MAX_DIMENSION,
    new_scratch,
)
from robustopt.kernels.boxes.search import DEPTH, new_stack
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.s_estimator.search import explore_widths, live_rows
from robustopt.kernels.search.frontier import new_leftover
from robustopt.solvers.base import Outcome, explained
from robustopt.solvers.bnb import BnB, first_incumbent, reach
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.bnb.pool import Nodes
from robustopt.solvers.bnb.race import Race
from robustopt.solvers.bnb.search import FlooredSearch
from robustopt.solvers.bnb.trees import Report, Task, Tree
from robustopt.solvers.run import Run

#: The tree is rebuilt around any fit that beats its anchor by this factor. With rows so gross that
#: their rounding matters to a fit that passes through them, far less will do.
_REBUILD, _REBUILD_IF_GROSS = 4.0, 1.00001
#: For the rounding in turning a width into a scale.
_MARGIN = 1e-14


class WidthTree(Tree):
    """Boxes of fits to the rows `scope`. Each other row counts with the largest rho, 1."""

    def __init__(self, criterion: BisquareScale, anchor: Fit, scope: Ints | None = None) -> None:
        inside = anchor.subset if scope is None else np.searchsorted(scope, anchor.subset)
        self.frame, self.scope, self.anchor = criterion.box_frame(inside, scope), scope, anchor
        self.n = self.frame.z.shape[1]
        self.gain = _REBUILD_IF_GROSS if np.abs(self.frame.z[:-1]).max() > TAME else _REBUILD
        self.total, self.unit = (
            criterion.total - (criterion.n - self.n),
            self.frame.unit / criterion.c,
        )

    def roots(self) -> Nodes:
        boxes = faces(len(self.frame.z))
        return Nodes(boxes, np.zeros(len(boxes)))

    def outgrown(self, magnitude: float) -> bool:
        return self.scope is None and magnitude < self.anchor.objective / self.gain

    def refined(self, criterion: Any, hint: Any) -> Fit:
        return criterion.descended(self.frame, hint, self.anchor.subset)

    def explore(self, task: Task, halt: Flags) -> Report:
        began, (roots, floors), z = time.perf_counter(), task.nodes, self.frame.z
        unit, cutoff = self.unit * (1 - _MARGIN), task.cutoff / self.unit * (1 + 2 * _MARGIN)
        s = new_scratch(z, len(z), cutoff, task.share, 0.0)
        s.scalars[GROUPS] = self.frame.groups
        out = new_leftover(2 * DEPTH + 64 * len(roots), roots)
        budget = task.budget._replace(defer=task.budget.defer / unit)
        stack = new_stack(len(z), len(z))
        begun, left, visited = explore_widths(
            self.total, roots, floors / self.unit, budget, cutoff / 2, halt, stack, s, out
        )
        nodes, special = Nodes(out.nodes[:left], out.bounds[:left] * unit), out.special[:left] != 0
        found, width = s.scalars[BEST] < np.inf, s.scalars[CUTOFF]
        floor, scopes = min(task.cutoff, width * unit), {}
        for box, bound in zip(*nodes.where(special), strict=True):
            if len(rows := self._live(box, width)) < self.n:
                scopes[rows.tobytes()] = rows if self.scope is None else self.scope[rows]
            else:  # too small to split
                floor = min(floor, bound)
        remaining = task.open_after(begun, nodes.where(~special))
        hints = [s.theta[: len(z) - 1]] if found else []
        seconds = time.perf_counter() - began
        return Report(remaining, floor, [], hints, list(scopes.values()), begun, visited, seconds)

    def _live(self, box: Floats, width: float) -> Ints:
        s = new_scratch(self.frame.z, len(self.frame.z), width, 0.0, 0.0)
        live_rows(box, s)
        return np.flatnonzero(~(s.lines[LOWER, : self.n] > 1))


class WidthSearch(FlooredSearch):
    criterion: BisquareScale

    def subtree(self, scope: Ints, shrunk: bool) -> Tree | None:
        if len(scope) < self.criterion.h or self.criterion.is_singular(scope):
            return None
        anchor = self.criterion.within(scope)
        self.ledger.offer(self.criterion.fit(anchor.subset))
        return None if self.ledger.lowest else WidthTree(self.criterion, anchor, scope)


def refusal(options: BnB, criterion: BisquareScale) -> str | None:
    if options.tree == "subset":
        return "S is not a choice of rows, so it has only the parameter tree"
    if criterion.box_dimension > MAX_DIMENSION:
        return f"its tree covers up to p = {MAX_DIMENSION}"
    return criterion.numerical_refusal()


def solve(options: BnB, criterion: BisquareScale, run: Run) -> Outcome:
    start = None if options.start is None else start_fit(criterion, options.start)
    ledger = Ledger(criterion, run, start or first_incumbent(criterion, None, run))
    race = Race(criterion, ledger, {"parameter": WidthSearch(ledger, WidthTree)}, start is not None)
    outcome = explained(race.solve(), criterion, run)
    return dataclasses.replace(outcome, source="estimates")


def within_reach(criterion: BisquareScale, run: Run, seconds: float) -> bool:
    return not reach.too_large(criterion, run.n_jobs, seconds)
