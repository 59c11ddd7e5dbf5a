"""Branch-and-bound over the slopes alone, for LTS with an absorbed factor."""

import time
from typing import Any

import numpy as np

from robustopt.algebra.levels import Levels, factor_of, independent, loses_nothing, mapped_within
from robustopt.criteria.fit import Fit
from robustopt.criteria.levels.base import Within
from robustopt.criteria.levels.trimmed import TrimmedWithin
from robustopt.criteria.steps import start_fit
from robustopt.kernels.jit import EPS, Flags, Floats, Ints
from robustopt.kernels.levels import search
from robustopt.kernels.levels.allot import new_shares
from robustopt.kernels.levels.search import BEST, CUTOFF, SHARE, SPLITS, Problem, Scratch
from robustopt.kernels.levels.tables import new_tables
from robustopt.kernels.search.frontier import new_leftover
from robustopt.solvers.base import Outcome, explained
from robustopt.solvers.bnb import BnB, refit_tree
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.bnb.pool import Nodes
from robustopt.solvers.bnb.search import FlooredSearch
from robustopt.solvers.bnb.trees import MARGIN, Report, Task, Tree
from robustopt.solvers.cstep import CStep
from robustopt.solvers.run import Run

#: The most slopes, and the most rows in a level if they are weighted.
_SLOPES, _WEIGHTED = 10, 100
#: Primes, for the corners that a task remembers.
_SEEN = 4093, 262_139
#: A proof looks at about `_FIRST * _GROWTH**slopes` corners, and a row costs so many seconds.
_FIRST, _GROWTH, _ROW = 15.0, 11.0, 3e-8


def _independent(x: Floats, levels: Levels) -> Ints:
    return independent(factor_of(levels.centred(x)), np.linalg.norm(x, axis=1))


def _rank(x: Floats, levels: Levels) -> int:
    return int(np.count_nonzero(levels.sizes)) + (len(_independent(x, levels)) if x.size else 0)


def _needed(x: Floats, levels: Levels, ridge: Floats) -> tuple[Ints, bool]:
    """The variables, less any that are exactly redundant, and whether the rest have full rank."""
    free = np.flatnonzero(ridge == 0)
    kept = _independent(x[free], levels)
    if not loses_nothing(x[free], levels, kept):
        return np.arange(len(x)), False
    return np.union1d(free[kept], np.flatnonzero(ridge)), True


class LevelTree(Tree):
    """Boxes on the faces of a cube, in coordinates that whiten the scatter within levels."""

    def __init__(self, criterion: TrimmedWithin, anchor: Fit) -> None:
        steps = criterion.steps()
        panel, weights, self.n = steps.panel, steps.weights, len(steps.rows)
        levels = Levels(np.repeat(np.arange(len(steps.sizes)), steps.sizes), len(steps.sizes))
        data, ridge = (
            criterion.z.take(steps.rows, axis=1),
            np.sqrt(np.r_[criterion.limits.ridge, 0.0]),
        )
        #: The slopes that the rows with weight determine. The others make no difference.
        self.columns, full = _needed(data[:-1], levels, ridge[:-1])
        data, ridge, q = (
            data[[*self.columns, -1]],
            np.diag(ridge[[*self.columns, -1]]),
            len(self.columns) + 1,
        )
        ridge = ridge[ridge.any(axis=1)]
        centred = levels.centred(data, weights) * np.sqrt(weights)
        r = factor_of(np.column_stack([centred, ridge.T]))
        np.fill_diagonal(
            r,
            np.maximum(np.abs(r.diagonal()), EPS * np.linalg.norm(r, axis=0) + 1e-150)
            * np.where(r.diagonal() < 0, -1, 1),
        )
        #: A point times this is the coefficients of the predictors and the response.
        self.axes = np.tril(np.linalg.inv(r).T)
        self.unit = 1 / self.axes[-1, -1] ** 2
        # Each row less a central one of its level, in twice the working precision.
        order, starts = levels.ranked(self.axes[-1] @ data)
        z = mapped_within(data, self.axes, levels, order[(starts[:-1] + starts[1:]) // 2])
        always = ridge @ self.axes.T
        whole = np.column_stack([levels.centred(z, weights) * np.sqrt(weights), always.T])
        sizes, most = np.sqrt(z**2 @ weights + (always**2).sum(axis=0)), int(steps.sizes.max())
        curvature = (np.linalg.norm(whole, 2) + 8 * most * EPS * np.linalg.norm(sizes)) ** 2
        # Some optimum determines every slope, unless a penalty or forced rows hold it back.
        forced = np.flatnonzero(np.arange(self.n) < panel.firsts[levels.codes])
        fixed = _rank(data[:-1, forced], levels.take(forced))
        regular = full and not len(ridge) and panel.need + fixed >= levels.count + q - 1
        self.problem = Problem(
            panel,
            z,
            data[: -1 if regular else 0].copy(),
            always,
            float(curvature * (1 + 1e-9)),
            (q + 3 + (most + 8) * bool(len(panel.weights))) * EPS * sizes,
            MARGIN + 4 * EPS * most**2,
        )
        self._idle: list[Scratch] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_idle": []}

    def roots(self) -> Nodes:
        q = len(self.axes)
        return Nodes(np.c_[2 * np.eye(q) - 1, np.ones((q, q))], np.zeros(q))

    def refined(self, criterion: Any, hint: Floats) -> Fit:
        own, theta = hint @ self.axes, np.zeros(len(criterion.z) - 1)
        theta[self.columns] = -own[:-1] / own[-1]
        return criterion.descended(theta)

    def _scratch(self) -> Scratch:
        """One for each thread, which keeps the corners that it has seen."""
        try:
            return self._idle.pop()
        except IndexError:
            panel, q = self.problem.panel, len(self.axes)
        return Scratch(
            new_tables(panel, True),
            new_shares(panel),
            np.empty(self.n),
            np.zeros((_SEEN[q > 2], q + 1)),
            np.empty((SPLITS * q + 2, 2 * q + 1)),
            np.empty(q),
            np.empty(q),
            np.empty(4),
            np.empty((q, q)),
            np.empty(q, np.int8),
        )

    def explore(self, task: Task, halt: Flags) -> Report:
        began, (roots, floors), s = time.perf_counter(), task.nodes, self._scratch()
        unit = self.unit * (1 - 8 * EPS)
        s.scalars[[CUTOFF, SHARE, BEST]] = task.cutoff / unit * (1 + 4 * EPS), task.share, np.inf
        out = new_leftover(2 * len(s.stack) + 500 + 64 * len(roots), roots)
        budget = task.budget._replace(defer=task.budget.defer / unit)
        begun, left, visited = search.explore(
            self.problem, roots, floors / self.unit, budget, halt, s, out
        )
        nodes, special = Nodes(out.nodes[:left], out.bounds[:left] * unit), out.special[:left] != 0
        floor = min(task.cutoff, s.scalars[CUTOFF] * unit, nodes.where(special).least)
        hints = [s.best.copy()] if s.scalars[BEST] < np.inf else []
        self._idle.append(s)
        remaining = task.open_after(begun, nodes.where(~special))
        return Report(remaining, floor, [], hints, [], begun, visited, time.perf_counter() - began)


def refusal(options: BnB, criterion: Within) -> str | None:
    if not criterion.is_quadratic:
        return "with an absorbed factor, only LTS is proven, without a lasso or bounds"
    if options.tree == "subset":
        return None
    if (slopes := len(criterion.z) - 1) > _SLOPES:
        return f"its tree covers {_SLOPES} slopes, and this has {slopes} with any further dummies"
    if criterion.design.weights is not None and criterion.levels.sizes.max() > _WEIGHTED:
        return f"with weights, its tree covers levels of up to {_WEIGHTED} rows"
    return None


def solve(options: BnB, criterion: TrimmedWithin, run: Run) -> Outcome:
    if options.tree == "subset":
        return refit_tree.solve(options, criterion, run)
    run.compile_from_now()
    if options.start is None:
        first = CStep(starts=15 * len(criterion.z), finalists=5).solve_for(criterion, run).fit
    else:
        first = start_fit(criterion, options.start)
    outcome = FlooredSearch(Ledger(criterion, run, first), LevelTree).solve()
    outcome.info["tree"] = "parameter"
    return explained(outcome, criterion, run)


def within_reach(criterion: Within, run: Run, seconds: float) -> bool:
    sizes = criterion.levels.sizes.astype(float)
    each = 1 + (
        np.minimum(sizes, 8 * np.sqrt(sizes)) / 20
        if criterion.design.weights is None
        else sizes**2 / 8
    )
    corners = _FIRST * _GROWTH ** min(len(criterion.z) - 1, 50)
    return bool(corners * _ROW * (sizes @ each) / run.n_jobs <= 2 * seconds)
