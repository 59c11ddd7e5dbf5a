"""The branch-and-bound driver: one loop for every tree, on threads or on an executor.

A node is always in a pool, in a task that has not reported, or closed at a known floor. The
bound is the least of these, so it holds whenever the search stops and whatever a worker loses.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.criteria.fit import Fit
from robustopt.kernels.jit import Flags, Ints
from robustopt.kernels.search.frontier import Budget
from robustopt.solvers._workers import Job
from robustopt.solvers.base import Outcome
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.bnb.pool import Nodes, Pool
from robustopt.solvers.bnb.trees import Report, SubsetTree, Task, Tree

#: Seconds that a task should take, on a thread and on an executor.
_LOCAL_TASK = 0.04
_REMOTE_TASK = 0.4
#: The work of the first tasks, before any has been timed.
_FIRST_WORK = 50_000
#: A root gets this many times the work of loading it, before its open nodes are pooled.
_DIVE = 250
#: From this share of the cutoff on, the search aims only to finish.
_NEAR = 0.6
#: A subproblem with at most this many subsets goes to the subset tree.
_FEW_SUBSETS = 1e6

TreeBuilder = Callable[..., Tree]


def _explore(tree: Tree, task: Task, halt: Flags) -> Report:
    return tree.explore(task, halt)


class _Branch:
    """A tree with its open nodes. `scope` is None for the whole problem."""

    def __init__(self, tree: Tree, scope: Ints | None) -> None:
        self.tree, self.scope, self.pool = tree, scope, Pool(tree.roots())
        self.floor = math.inf
        self.batch, self.work = 1, _FIRST_WORK


class Search:
    """Proves the incumbent optimal, or replaces it. `plant(model, anchor, scope)` makes a tree."""

    def __init__(self, ledger: Ledger, plant: TreeBuilder) -> None:
        self.ledger, self.criterion, self.run, self.plant = (
            ledger,
            ledger.criterion,
            ledger.run,
            plant,
        )
        self.refit_floor = math.inf
        self.branches: list[_Branch] = []
        self.scopes: list[tuple[Any, _Branch]] = []
        self.abandoned: list[Job] = []
        #: The seconds that it has run, and those of one node in each of its latest tasks.
        self.spent = 0.0
        #: Its own bound.
        self.reached = self.criterion.floor
        self.paces: deque[float] = deque(maxlen=32)

    def solve(self) -> Outcome:
        self.advance(math.inf)
        return self.ledger.outcome()

    def open_nodes(self) -> list[tuple[Tree, Nodes]]:
        """What is left to search. The first call plants the tree."""
        if not self.branches:
            self.branches = [_Branch(self.plant(self.criterion, self.ledger.best), None)]
        self._rebuild(self.branches[0], self.ledger.best)
        return [(branch.tree, branch.pool.nodes) for branch in self.branches if branch.pool.size]

    def advance(self, seconds: float) -> None:
        """Search until nothing is open, the run stops, or about this much time has passed."""
        ledger, run, workers = self.ledger, self.run, self.run.workers
        if ledger.lowest or run.stopped():
            return
        began = run.elapsed()
        self.open_nodes()
        while not ledger.lowest and not run.stopped():
            handed = run.elapsed() < began + seconds and self._dispatch()
            if not handed and not workers.pending:
                break
            self._collect()
            if ledger.due:
                self._record()
        run.halt[0] = 1
        self.abandoned = workers.abandon_remote()
        while workers.pending:
            self._collect()
        run.halt[0] = run.reason is not None
        self.spent += run.elapsed() - began
        self._record()

    def cutoff(self) -> float:
        return self.ledger.cutoff()

    def _dispatch(self) -> bool:
        """Hand out nodes until the workers are busy. Returns whether there were any."""
        run, any_open = self.run, False
        width = run.n_jobs * (2 if run.remote else 1)
        while len(run.workers.pending) < width:
            waiting = [branch for branch in self.branches if branch.pool.size]
            if not waiting:
                break
            any_open, branch = True, min(waiting[::-1], key=lambda branch: branch.pool.least)
            pool, tree = branch.pool, branch.tree
            nodes = pool.take(max(1, min(branch.batch, pool.size // width)))
            dive = _DIVE * (tree.n + 40)
            spare = pool.size < width  # too few nodes to go round: hand some back soon
            per_root = dive // 8 if spare else max(dive, branch.work) if pool.crowded else dive
            cutoff, highest = self.cutoff(), float(nodes.bounds.max())
            # While the bound is far off, nodes that are well above it wait, so that it rises.
            waits = self.criterion.floor == 0 and highest < cutoff * _NEAR and not pool.crowded
            defer = highest + (cutoff - highest) / 8 if waits else math.inf
            task = Task(nodes, cutoff, 1 - self.ledger.slack, Budget(per_root, branch.work, defer))
            if tree.inline:
                self._absorb(branch, tree.explore(task, run.halt))
                break
            run.workers.submit(Job(_explore, tree, task, branch))
        return any_open

    def _collect(self) -> None:
        if not self.run.workers.pending:
            return
        for job, report in self.run.collect():
            branch, target = job.ticket, _REMOTE_TASK if self.run.remote else _LOCAL_TASK
            whole = report.begun == len(job.task.nodes.bounds)
            if report.seconds < target / 2 and not whole:
                branch.work = min(2 * branch.work, 10**9)
            elif report.seconds > 2 * target:
                branch.work = max(branch.work // 2, 100)
            branch.batch = min(max(2 * report.begun, branch.batch if whole else 1), 20_000)
            self._absorb(branch, report)

    def _absorb(self, branch: _Branch, report: Report) -> None:
        self.paces.append(report.seconds / max(report.visited, 1))
        self.ledger.visited += report.visited
        branch.floor = min(branch.floor, report.floor)
        branch.pool.add(report.open)
        self.ledger.most_open = max(self.ledger.most_open, branch.pool.size)
        fits = []
        for rows in report.subsets:
            fit, floor = self.ledger.refit(rows)
            fits.append(fit)
            self.refit_floor = min(self.refit_floor, floor)
        fits += [branch.tree.refined(self.criterion, hint) for hint in report.hints]
        for fit in fits:
            self.ledger.offer(fit)
        if branch not in self.branches:  # it was replaced while the task ran
            return
        for scope in report.scopes:
            self._add_subproblem(scope, branch)
        for fit in fits:
            self._rebuild(branch, fit)
        self._rebuild(self.branches[0], self.ledger.best)

    def _rebuild(self, branch: _Branch, fit: Fit) -> None:
        """Start the branch again around a much better subset of its rows."""
        if self.ledger.lowest or branch not in self.branches:
            return
        if not branch.tree.outgrown(self.criterion.magnitude(fit.objective)):
            return
        if branch.scope is None:
            self.branches, self.scopes = (
                [_Branch(self.plant(self.criterion, self.ledger.best), None)],
                [],
            )
        else:
            tree = type(branch.tree)(self.criterion, fit, branch.scope)  # type: ignore[call-arg]
            self.branches[self.branches.index(branch)] = _Branch(tree, branch.scope)

    def _add_subproblem(self, scope: Ints, parent: _Branch) -> None:
        """Solve the model on fewer rows. That settles every node whose subsets lie within them."""
        mask = np.zeros(self.criterion.n, bool)
        mask[scope] = True
        # An ancestor does not count as covering: it is waiting on this very subproblem.
        for other, owner in self.scopes:
            if owner is parent and not (mask & ~other).any():
                return
        self.scopes.append((mask, parent))
        if (tree := self.subtree(scope, len(scope) < parent.tree.n)) is not None:
            self.branches.append(_Branch(tree, scope))
            self.ledger.subproblems += 1

    def subtree(self, scope: Ints, shrunk: bool) -> Tree | None:
        """A tree over these rows, unless they need none."""
        criterion, anchor = self.criterion, self.criterion.fit(scope)
        for _ in range(3):
            anchor = criterion.fit(scope[smallest(criterion.distances(anchor)[scope], criterion.h)])
        self.ledger.offer(anchor)
        if self.ledger.lowest:
            return None
        spare = len(scope) - criterion.h
        few = spare < 40 and math.comb(len(scope), spare) <= _FEW_SUBSETS
        plant: TreeBuilder = self.plant if shrunk and not few else SubsetTree
        return plant(criterion, anchor, scope)

    def _record(self) -> None:
        """Bring the bound up to date, and note it."""
        jobs = [*self.run.workers.pending.values(), *self.abandoned]
        floors = [job.task.nodes.least for job in jobs if job.ticket in self.branches]
        floors += [min(branch.floor, branch.pool.least) for branch in self.branches]
        self.reached = min(*floors, self.refit_floor)
        self.ledger.record(self.reached)


class FlooredSearch(Search):
    def cutoff(self) -> float:
        """Once rounding has lowered a floor, no more than that can be proven."""
        return min(super().cutoff(), *(branch.floor for branch in self.branches))
