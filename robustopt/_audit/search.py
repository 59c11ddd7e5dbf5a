"""The course of an audit: a first set, quick bounds, smaller sets, and then the tree."""

import dataclasses
import itertools
import math
from types import SimpleNamespace
from typing import Any

import numpy as np

from robustopt._audit.finding import Finder, State
from robustopt._audit.proving import Node, Prover, dive
from robustopt._audit.question import Question
from robustopt._watch import overdue
from robustopt.algebra.partialled import Partialled
from robustopt.kernels.jit import Ints
from robustopt.solvers.run import Run

#: The share of the time that may go to smaller sets, and the tries in a row that may fail.
_FINDING, _TRIES = 0.4, 60
#: What a fit costs for each value, besides its products.
_PASSES = 20


class Search(Run):
    """No set of fewer than `at_least` items makes the change, and `best` does."""

    def __init__(self, question: Question, **settings: Any) -> None:
        size: Any = SimpleNamespace(n=len(question.weights), p=len(question.z))
        super().__init__(size, gap=0.0, seed=0, executor=None, **settings)
        self.question, self.at_least, self.nodes = question, 1, 0
        self.best: Ints | None = None

    def _describe(self) -> str:
        found = "no set yet" if self.best is None else f"at most {len(self.best):,}"
        return f"at least {self.at_least:,}  {found}  nodes {self.nodes:,}"

    @property
    def at_most(self) -> int:
        """With no set, a size that no deletion can have."""
        return self.question.items + 1 if self.best is None else len(self.best)

    @property
    def is_open(self) -> bool:
        return self.at_least < self.at_most and not self.stopped()

    def _take(self, state: State | None) -> bool:
        if better := state is not None and np.sum(state.shares == 0) < self.at_most:
            self.best = np.flatnonzero(state.shares == 0)  # type: ignore[union-attr]
        return bool(better)

    def solve(self, base: Partialled) -> None:
        question, share = self.question, _FINDING * (self.time_limit or math.inf)
        work = base.q.size * (base.q.shape[1] + _PASSES)
        finder = Finder(question, base, lambda: self.reason == "interrupted" or overdue(work / 30))
        # The first set is finished in a few long strides if the time runs out.
        parts, most = int(np.clip(3e6 / finder.z.size, 2, 25)), question.items - (question.side < 0)
        self._take(finder.greedy(finder.without(np.zeros(0, int)), parts, most, self.stopped))
        classical, sign = (
            question.errors == "classical",
            dataclasses.replace(question, change="sign"),
        )
        exact = Prover(question, base, bounded=classical or not question.side)
        # A reversal needs the sign to change, whatever the errors.
        quick = exact if exact.bounded else Prover(sign, base) if question.side < 0 else None
        end = self.elapsed() + share / 3
        finder.stopped = lambda: self.stopped() or self.elapsed() > end
        if self.is_open and self.best is not None:
            self._take(finder.shrunk(finder.without(self.best)))
        if quick is not None:
            self._bisect(quick, self.elapsed() + share)
            self._climb(quick, self.elapsed() + 0.2)
        end = self.elapsed() + share
        self._shrink(finder, parts)
        if quick is not None:
            self._climb(quick, math.inf)
        self._climb(exact, math.inf)

    def _shrink(self, finder: Finder, parts: int) -> None:
        if self.is_open:
            finder.by_slope, most = True, min(self.at_most + 2, self.question.items - 1)
            found = finder.greedy(finder.without(np.zeros(0, int)), parts, most, bool)
            self._take(found and finder.shrunk(found))
        rng, failures = self.rng(0), 0
        for turn in itertools.count():
            if (
                self.best is None
                or not self.is_open
                or finder.stopped()
                or failures >= min(_TRIES, 2 * self.at_most)
            ):
                break
            found = finder.restarted(finder.without(self.best), turn, rng)
            failures = 0 if self._take(found) else failures + 1

    def _bisect(self, prover: Prover, end: float) -> None:
        """The largest size that is settled without a branch."""
        high = min(self.at_most - 1, self.question.items // 2)
        while self.at_least <= high and self.is_open and self.elapsed() < end:
            k = (self.at_least + high) // 2 if self.at_least > 1 else (high + 3) // 4
            nodes: list[Node] | None = [prover.root(k)]
            while nodes and len(nodes) == 1 and not self.stopped():
                nodes = self.map(_expand, prover, nodes)[0]
                self.nodes += 1
            if nodes == []:
                self.at_least = k + 1
            else:
                high = k - 1

    def _climb(self, prover: Prover, end: float) -> None:
        """One size after another, each of which costs some times the last."""
        while self.is_open and self.elapsed() < end:
            stack = [prover.root(self.at_least)]
            while stack and not self.stopped() and self.elapsed() < end:
                tasks = [stack[j :: self.n_jobs] for j in range(min(self.n_jobs, len(stack)))]
                results, stack = self.map(dive, prover, tasks), []
                if len(results) < len(tasks):
                    return
                for nodes, found, visited in results:
                    stack, self.nodes = stack + nodes, self.nodes + visited
                    if found is not None:
                        self.best = (
                            np.sort(found) if prover.question is self.question else self.best
                        )
                        return
                stack.sort(key=lambda node: -node.spare)
            self.at_least += not stack


def _expand(prover: Prover, node: Node, halt: Any) -> list[Node] | None:
    return prover.expand(node, halt)
