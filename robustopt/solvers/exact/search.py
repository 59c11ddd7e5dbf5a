"""The branch-and-bound driver: one loop for every tree, on threads or on an executor.

A node is always in a pool, in a task that has not reported, or closed at a known floor. The
bound is the least of these, so it holds whenever the search stops and whatever a worker loses.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from robustopt.kernels.jit import Flags, Ints
from robustopt.kernels.search.frontier import Budget
from robustopt.models.base import Fit, smallest
from robustopt.models.capabilities import Plain
from robustopt.models.steps import concentrate
from robustopt.solvers._workers import Job
from robustopt.solvers.base import Outcome
from robustopt.solvers.exact.pool import Pool
from robustopt.solvers.exact.trees import Report, SubsetTree, Task, Tree
from robustopt.solvers.run import Run

#: Seconds that a task should take, on a thread and on an executor.
_LOCAL_TASK = 0.04
_REMOTE_TASK = 0.4
#: The work of the first tasks, before any has been timed.
_FIRST_WORK = 50_000
#: A root gets this many times the work of loading it, before its open nodes are pooled.
_DIVE = 250
#: From this share of the cutoff on, the search aims only to finish.
_NEAR = 0.6
#: The first seconds between entries of the history. It is thinned to half once it is this long.
_INTERVAL = 0.02
_HISTORY = 400
#: A subproblem with at most this many subsets goes to the subset tree.
_FEW_SUBSETS = 1e6

Planter = Callable[..., Tree]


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

    def __init__(self, model: Plain, run: Run, incumbent: Fit, plant: Planter) -> None:
        self.model, self.run, self.plant, self.best = model, run, plant, incumbent
        self.proven = model.floor
        # Half of a small gap is kept in hand for the rounding in the reported estimate.
        self.slack = max(run.gap / 2, run.gap - 1e-6)
        self.refit_floor = math.inf
        self.branches: list[_Branch] = []
        self.scopes: list[tuple[Any, _Branch]] = []
        self.abandoned: list[Job] = []
        self.visited = self.subproblems = self.most_open = 0
        self.history: list[dict[str, Any]] = []
        self.interval = _INTERVAL

    def solve(self) -> Outcome:
        run, workers = self.run, self.run.workers
        self._record()
        if not self._lowest() and not run.stopped():
            self.branches = [_Branch(self.plant(self.model, self.best), None)]
        while self.branches and not self._lowest() and not run.stopped():
            if not self._dispatch() and not workers.pending:
                break
            self._collect()
            if run.elapsed() >= self.history[-1]["seconds"] + self.interval:
                self._record()
        run.halt[0] = 1
        self.abandoned = workers.abandon_remote()
        while workers.pending:
            self._collect()
        run.halt[0] = run.reason is not None
        self._record()
        info = {"nodes": self.visited, "subproblems": self.subproblems, "most_open": self.most_open}
        return Outcome(self.best, self.history[-1]["bound"], {**info, "history": self.history})

    def _lowest(self) -> bool:
        """Whether nothing can be under the incumbent."""
        best = self.best
        return (
            best.exact_fit is not None
            or self.model.magnitude(best.objective) == self.model.floor == 0
        )

    def _cutoff(self) -> float:
        magnitude = self.model.magnitude(self.best.objective)
        if math.isinf(magnitude):
            return magnitude
        step = self.slack * abs(magnitude)
        while (
            self.model.gap(self.best.objective, self.model.objective(magnitude - step))
            > self.run.gap
        ):
            step /= 4  # a model with its own measure of the gap
        return magnitude - step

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
            cutoff, highest = self._cutoff(), float(nodes.bounds.max())
            # While the bound is far off, nodes that are well above it wait, so that it rises.
            waits = self.model.floor == 0 and highest < cutoff * _NEAR and not pool.crowded
            defer = highest + (cutoff - highest) / 8 if waits else math.inf
            task = Task(nodes, cutoff, 1 - self.slack, Budget(per_root, branch.work, defer))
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
        self.visited += report.visited
        branch.floor = min(branch.floor, report.floor)
        branch.pool.add(report.open)
        self.most_open = max(self.most_open, branch.pool.size)
        fits = [self.model.fit(rows) for rows in report.subsets]
        for fit in fits:
            if math.isnan(fit.objective):
                raise RuntimeError(f"the fit of rows {fit.subset.tolist()} has no objective (NaN)")
            proven = fit.objective if fit.bound is None else fit.bound
            self.refit_floor = min(self.refit_floor, self.model.magnitude(proven))
        fits += [self.model.fit(rows) for rows in report.hints]
        for fit in fits:
            self._offer(fit)
        if branch not in self.branches:  # it was replaced while the task ran
            return
        for scope in report.scopes:
            self._add_subproblem(scope, branch)
        for fit in fits:
            self._rebuild(branch, fit)
        self._rebuild(self.branches[0], self.best)

    def _offer(self, fit: Fit) -> None:
        if self.model.magnitude(fit.objective) < self.model.magnitude(self.best.objective):
            self.best = fit
            if self.model.has_distances:
                self.best = concentrate(self.model, fit, self.run.stopped)

    def _rebuild(self, branch: _Branch, fit: Fit) -> None:
        """Start the branch again around a much better subset of its rows."""
        if self._lowest() or branch not in self.branches:
            return
        if not branch.tree.outgrown(self.model.magnitude(fit.objective)):
            return
        if branch.scope is None:
            self.branches, self.scopes = [_Branch(self.plant(self.model, self.best), None)], []
        else:
            tree = type(branch.tree)(self.model, fit, branch.scope)  # type: ignore[call-arg]
            self.branches[self.branches.index(branch)] = _Branch(tree, branch.scope)

    def _add_subproblem(self, scope: Ints, parent: _Branch) -> None:
        """Solve the model on fewer rows. That settles every node whose subsets lie within them."""
        model = self.model
        shrunk = len(scope) < parent.tree.n
        mask = np.zeros(model.n, bool)
        mask[scope] = True
        # An ancestor does not count as covering: it is waiting on this very subproblem.
        for other, owner in self.scopes:
            if owner is parent and not (mask & ~other).any():
                return
        self.scopes.append((mask, parent))
        anchor = model.fit(scope)
        for _ in range(3):
            anchor = model.fit(scope[smallest(model.distances(anchor)[scope], model.h)])
        self._offer(anchor)
        if self._lowest():
            return
        spare = len(scope) - model.h
        few = spare < 40 and math.comb(len(scope), spare) <= _FEW_SUBSETS
        plant: Planter = self.plant if shrunk and not few else SubsetTree
        self.branches.append(_Branch(plant(model, anchor, scope), scope))
        self.subproblems += 1

    def _record(self) -> None:
        """Bring the bound up to date, and note it."""
        if self.branches:
            jobs = [*self.run.workers.pending.values(), *self.abandoned]
            floors = [job.task.nodes.least for job in jobs if job.ticket in self.branches]
            floors += [min(branch.floor, branch.pool.least) for branch in self.branches]
            self.proven = max(self.proven, min(*floors, self.refit_floor))
        objective = self.best.objective
        bound = self.model.objective(min(self.proven, self.model.magnitude(objective)))
        self.run.report(objective, bound, self.visited)
        if len(self.history) >= _HISTORY:
            self.history, self.interval = self.history[::2], 2 * self.interval
        entry = {"objective": objective, "bound": bound, "nodes": self.visited}
        self.history.append({"seconds": self.run.elapsed(), **entry})
