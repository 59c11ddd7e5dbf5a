"""Combinatorial Benders: the solver finds a subset that no cut forbids, and it yields more cuts.

A cut is a set of rows that no subset under the cutoff holds. The cutoff only falls, so a cut stays
valid. The program's entries are all 1, so the solver's tolerances cannot decide its answer.
"""

import math

import numpy as np

from robustopt.criteria.compiled import Compiled
from robustopt.formulations import Cuts
from robustopt.formulations.constraints.transplant import transplant
from robustopt.formulations.program import Program
from robustopt.kernels.jit import Ints
from robustopt.kernels.search.frontier import Budget
from robustopt.kernels.subsets.protocol import CANDIDATE, KEPT, OUT
from robustopt.solvers.bnb.pool import Nodes
from robustopt.solvers.bnb.trees import SubsetTree, Task
from robustopt.solvers.highs.state import State

#: The subset tree may visit this many nodes to bound a set of rows, and more as the cuts mount up.
_NODES = 200
_CUTS_PER_DOUBLING = 40
#: Subsets that are tried by local search between two calls of the solver.
_LOCAL = 20


class CutSearch:
    def __init__(self, state: State, formulation: Cuts) -> None:
        self.state, self.criterion, self.run = state, state.criterion, state.run
        self.program = Program(formulation.build(state.model, math.inf))
        for row in self.criterion.forced.tolist():
            self.program.pyomo.cuts.add(self.program.pyomo.keep[row] == 1)
        if state.region is not None:
            transplant(self.program.pyomo, state.region.rules, state.point, self.run)
        self.session = state.session(self.program.pyomo)
        #: One row of 0s and 1s for each cut, and a bound on all the subsets that they forbid.
        self.cuts, self.floor = np.zeros((0, self.criterion.n)), math.inf
        self.out = np.zeros(self.criterion.n, bool)
        self.tree: SubsetTree | None = None
        self.rng = self.run.rng(1)

    def prove(self) -> None:
        state, program = self.state, self.program
        rows: Ints | None = state.best.subset
        while not (state.closed() or self.run.stopped()):
            for _ in range(_LOCAL):
                if rows is None or state.closed() or self.run.stopped():
                    break
                self._cut_off(rows)
                rows = self._neighbour(rows)
            state.record(state.best.objective, state.bound)
            program.suggest(None)
            state.count(result := state.call_solver(program.pyomo, session=self.session))
            state.info["cuts"] = len(self.cuts)
            if result.status == "infeasible":
                state.raise_bound(min(self.floor, state.best.objective))
                state.explain_refits()
            elif result.status == "failed":
                state.info["message"] = f"the solver failed: {result.detail}"
            if result.value is None:
                return
            rows = program.rows(self.criterion.h)

    def _cutoff(self) -> float:
        """The objective that leaves half of the gap."""
        criterion, objective = self.criterion, self.state.best.objective
        if criterion.compiled:
            return criterion.objective(criterion.magnitude(objective) * (1 - self.run.gap / 2))
        step = self.run.gap / 2 * abs(objective)
        while math.isfinite(step) and criterion.gap(objective, objective - step) > self.run.gap:
            step /= 4  # a model with its own measure of the gap
        return objective - step if math.isfinite(step) else objective

    def _cut_off(self, rows: Ints) -> None:
        """Forbid this subset, by as few of its rows as will do."""
        found = self.state.refit(rows)
        if self.state.closed():
            return
        cutoff, cut = self._cutoff(), rows
        if found.bound >= cutoff:
            cut = self._shrunk(self._worst_first(rows), cutoff)
        self.floor = min(self.floor, found.bound, cutoff)
        self.cuts = np.vstack([self.cuts, np.bincount(cut, minlength=self.criterion.n)])
        self.out[cut] |= len(cut) == 1
        m = self.program.pyomo
        added = m.cuts.add(sum(m.keep[i] for i in cut.tolist()) <= len(cut) - 1)
        if self.session is not None:
            self.session.add([added])

    def _worst_first(self, rows: Ints) -> Ints:
        if not self.criterion.has_distances:
            return self.rng.permutation(rows)
        return rows[np.argsort(-self.criterion.distances(self.state.best)[rows], kind="stable")]

    def _shrunk(self, rows: Ints, cutoff: float) -> Ints:
        """The shortest prefix that reaches the cutoff, less any row that it can do without."""
        short, enough = 0, len(rows)
        while enough - short > 1:
            middle = (short + enough) // 2
            reaches = self._reaches(rows[:middle], cutoff)
            short, enough = (short, middle) if reaches else (middle, enough)
        cut = rows[:enough]
        for row in cut[-2::-1]:
            if self._reaches(cut[cut != row], cutoff):
                cut = cut[cut != row]
        return cut

    def _reaches(self, rows: Ints, cutoff: float) -> bool:
        """Whether no subset that holds these rows, and that matters, is under the cutoff."""
        criterion, state, rows = self.criterion, self.state, np.sort(rows)
        if self.run.stopped():
            return False
        if (
            self._tree_closes(criterion.compiled, rows, cutoff)
            if criterion.compiled
            else criterion.subset_bound(rows) >= cutoff
        ):
            return True
        return state.region is not None and state.region.bound(rows, state.point) >= cutoff

    def _tree_closes(self, criterion: Compiled, rows: Ints, cutoff: float) -> bool:
        if self.tree is None or self.tree.outgrown(criterion.magnitude(self.state.best.objective)):
            self.tree = SubsetTree(criterion, self.state.best)
        marks = np.where(self.out, OUT, CANDIDATE).astype(np.int8)
        marks[rows] = marks[criterion.forced] = KEPT
        nodes = _NODES * 2 ** min(len(self.cuts) / _CUTS_PER_DOUBLING, 10)
        work = int(nodes * (criterion.n + 20))
        task = Task(
            Nodes(marks[None], np.zeros(1)), criterion.magnitude(cutoff), 1.0, Budget(work, work)
        )
        report = self.tree.explore(task, self.run.halt)
        if self.state.region is None:
            for subset in report.subsets:
                self.state.refit(subset)
        return not (report.subsets or len(report.open.bounds))

    def _neighbour(self, rows: Ints) -> Ints | None:
        """A subset that no cut forbids, by swaps from this one, if they soon find one."""
        if (
            self.state.region is not None
            or len(self.criterion.forced)
            or self.criterion.h == self.criterion.n
        ):
            return None
        keep, sizes = np.bincount(rows, minlength=self.criterion.n), self.cuts.sum(axis=1)
        for _ in range(4 * self.criterion.n):
            missing = sizes - self.cuts @ keep
            if not (broken := missing == 0).any():
                return np.flatnonzero(keep)
            leaving = self.rng.choice(
                np.flatnonzero(self.cuts[self.rng.choice(np.flatnonzero(broken))])
            )
            harm = self.cuts[(missing == 1) & (self.cuts[:, leaving] == 0)].sum(axis=0)
            joining = np.argmin(np.where(keep, np.inf, harm + self.rng.random(self.criterion.n)))
            keep[leaving], keep[joining] = 0, 1
        return None
