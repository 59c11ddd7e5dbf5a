"""Branch and bound for MINW. The optima of ever longer tails of the rows bound the next search."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from robustopt.criteria.clustering import Clustering
from robustopt.kernels.clusters.listing import partition_floor
from robustopt.kernels.clusters.state import Problem, new_clusters
from robustopt.kernels.clusters.tree import FINISHED, FOUND, new_stack, search
from robustopt.kernels.jit import Floats, Ints
from robustopt.solvers._partitions.framed import Framed, any_fit, framed, outcome
from robustopt.solvers.base import Outcome
from robustopt.solvers.bnb import BnB, parameter_refusal
from robustopt.solvers.fsa import FSA
from robustopt.solvers.run import Run

#: The table of tails grows with the square of the rows, and no search of more would end.
_MOST_ROWS = 2000
#: Nodes times squared variables between looks at the clock.
_SLICE = 2_000_000
#: Nodes in a second, roughly.
_NODE_RATE = 3e6
#: A bound gives up this share, for the rounding of its sum and of the frame's unit.
_MARGIN = 1e-9


def refusal(options: BnB, criterion: Clustering) -> str | None:
    if options.tree == "parameter" or criterion.redefined:
        return parameter_refusal(criterion)
    if not criterion.pooled:
        return "a further row can lower this criterion, so part of a partition gives no bound"
    if criterion.n > _MOST_ROWS:
        return f"the tree of partitions takes at most {_MOST_ROWS:,} rows, not {criterion.n:,}"
    return None


def within_reach(criterion: Clustering, run: Run, seconds: float) -> bool:
    """Whether a proof is likely in this time.

    The formula is fitted to runs on Gaussian clusters whose centres are two standard deviations
    apart, for p up to 8, g up to 6 and up to 8 trimmed rows. Clearer clusters go further.
    """
    if seconds <= 0:
        return False
    effort = criterion.p**1.4 * (criterion.g / 2) ** 0.6 * (1 + (criterion.n - criterion.h) / 4)
    rows = 12 + 150 / effort  # that take a million nodes
    digits = 3 + 3 * criterion.n / rows
    return (criterion.g == 1 and criterion.h == criterion.n) or digits <= math.log10(
        _NODE_RATE * seconds
    )


def solve(options: BnB, criterion: Clustering, run: Run) -> Outcome:
    """Prove the best partition. A start is an incumbent's labels."""
    frame = framed(criterion)
    if frame is None:
        return outcome(criterion, any_fit(criterion), nodes=0)
    start, moves = options.start, FSA(starts=30, accept="first")
    first = moves.solve_for(criterion, run).fit if start is None else None
    tree = _Tree(criterion, run, frame, first or criterion.fit_labels(start))
    if tree.best.exact_fit is None and tree.solve_tails():
        tree.solve_whole()
    tree.record()
    info = {"tree": "partition", "nodes": tree.nodes, "history": tree.history}
    return outcome(criterion, tree.best, tree.history[-1]["bound"], **info)


def _farthest_first(x: Floats) -> Ints:
    """Each case as far as can be from the earlier ones, so that a poor head soon shows."""
    y = np.linalg.qr((x - x.mean(axis=1, keepdims=True)).T)[0]
    order, nearest = [int((y * y).sum(axis=1).argmax())], np.full(len(y), np.inf)
    while len(order) < len(y):
        nearest = np.minimum(nearest, ((y - y[order[-1]]) ** 2).sum(axis=1))
        nearest[order[-1]] = -1.0
        order.append(int(nearest.argmax()))
    return np.array(order)


class _Tree:
    """Values are det(W)^(1/p) on the frame. `floor` is a proven bound on the optimum throughout."""

    def __init__(self, criterion: Clustering, run: Run, frame: Framed, incumbent: Any) -> None:
        self.criterion, self.run, self.frame, self.best = criterion, run, frame, incumbent
        self.order = _farthest_first(frame.problem.x)
        self.x = frame.problem.x[:, self.order]
        self.trims = criterion.n - criterion.h
        self.tails = np.zeros((criterion.n + 1, self.trims + 1))
        self.floor, self.nodes = 0.0, 0
        self.history: list[dict[str, Any]] = []
        self.record()

    def record(self) -> None:
        """Add the incumbent and the bound to the history."""
        objective = self.best.objective
        bound = self.frame.objective(self.floor * (1 - _MARGIN))
        self.history.append(
            {
                "seconds": self.run.elapsed(),
                "objective": objective,
                "bound": -math.inf if self.best.exact_fit else bound,
                "nodes": self.nodes,
            }
        )

    def solve_tails(self) -> bool:
        """Fill the table of tails, in which clusters may have any size. False if stopped."""
        criterion, known = self.criterion, dict[int, Ints]()
        for k in range(1, criterion.n):
            shorter, known = known, {}
            # The rows before the tail can take only so many of the trims.
            for t in range(max(0, self.trims - (criterion.n - k)), min(k, self.trims) + 1):
                guesses = [np.append(c, shorter[t]) for c in range(criterion.g) if t in shorter]
                guesses += [np.append(-1, shorter[t - 1])] if t - 1 in shorter else []
                known[t] = self._solve_tail(k, t, guesses or [np.full(k, -t)])
                if self.run.stopped():
                    return False
            # Each partition trims at most this many of the tail, and has no smaller W than it.
            self._raise_floor(self.tails[k, min(k, self.trims)])
        return True

    def _solve_tail(self, k: int, t: int, guesses: list[Ints]) -> Ints:
        """Enter a bound on the last k rows with t trimmed, and return their best labels."""
        problem = Problem(np.ascontiguousarray(self.x[:, -k:]), self.criterion.g, k - t, 0, True)
        state, values = new_clusters(problem), []
        for guess in guesses:
            state.labels[:] = guess
            values.append(partition_floor(problem, state))
        labels = guesses[int(np.argmin(values))]

        def improve(found: Ints, value: float) -> float:
            labels[:] = found
            return value

        cutoff = self._search(problem, min(values), improve)
        self.tails[k, t] = cutoff or 0.0
        return labels

    def solve_whole(self) -> None:
        """Search all the rows. The model refits each partition that might beat the incumbent."""

        def cutoff() -> float:
            return self.frame.magnitude(self.best.objective) * (1 - self.run.gap / 2)

        def refit(found: Ints, value: float) -> float:
            fit = self.criterion.fit_labels(found[np.argsort(self.order)])
            self.best = min(self.best, fit, key=lambda fit: fit.objective)
            return cutoff()

        problem = self.frame.problem._replace(x=np.ascontiguousarray(self.x))
        self._raise_floor(self._search(problem, cutoff(), refit) or 0.0)

    def _search(
        self, problem: Problem, cutoff: float, found: Callable[[Ints, float], float]
    ) -> float | None:
        """The last cutoff, under which no partition lies, or None if stopped. `found` lowers it."""
        stack, budget = new_stack(problem), 1 + _SLICE // (8 + self.criterion.p**2)
        while cutoff > 0:
            status, nodes = search(problem, self.tails, cutoff, budget, stack)
            self.nodes += nodes
            if status == FINISHED:
                break
            if status == FOUND:
                cutoff = found(stack.labels, float(stack.floor[-1]))
            self.run.report(self.best.objective, self.history[-1]["bound"], self.nodes)
            if self.run.stopped():
                return None
        return cutoff

    def _raise_floor(self, value: float) -> None:
        if value > self.floor:
            self.floor = float(value)
            self.record()
