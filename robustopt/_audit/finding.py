"""Small sets that make the change: greedy deletion, a relaxation, and swaps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustopt._audit.question import Question, critical_value
from robustopt.algebra.partialled import Partialled
from robustopt.kernels.jit import Floats, Ints
from robustopt.solvers.subgradient import project_capped_simplex


class State(NamedTuple):
    """A fit under shares of the weights. The change holds once `value` is at most 0."""

    shares: Floats
    value: float
    #: What `value` becomes if an item is deleted, or put back: exactly for a row and for the sign.
    flipped: Floats
    #: Its slope in each item's share.
    slopes: Floats


class Finder:
    """Works in the whitened design of all rows, where a Gram matrix keeps enough digits."""

    def __init__(self, question: Question, base: Partialled, stopped: Callable[[], bool]) -> None:
        self.question, self.base, self.stopped = question, base, stopped
        scale = np.sqrt(base.totals.diagonal()) * [question.sign, 1]
        self.z = np.vstack([base.q.T, base.targets / scale[:, None]])
        #: Whether `value` is in the units of the estimate, and not of x'y. Each finds other sets.
        self.by_slope = False

    def _by_item(self, values: Floats) -> Floats:
        return values if self.question.groups is None else self.question.groups.sums(values)

    def at(self, shares: Floats) -> State:
        question, levels, roots = self.question, self.base.levels, self.base.roots
        own = shares if question.groups is None else shares[question.groups.codes]
        z, totals, p = np.array(self.z), levels.sums(own * roots**2), len(self.z) - 2
        lone = totals <= 1e-12
        factors, weighted = roots / np.where(lone, np.inf, totals)[levels.codes], own * roots
        for line in z:
            line -= factors * (
                line @ weighted if levels.count == 1 else levels.sums(line * weighted)[levels.codes]
            )
        gram = (z * own) @ z.T
        values, vectors = np.linalg.eigh(gram[:p, :p])
        axes = vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])
        q = axes.T @ z[:p]
        x, y = (z[p:] - gram[p:, :p] @ axes @ q) * ~(lone[levels.codes] & (roots > 0))
        leverage = np.einsum("ij,ij->j", q, q) + factors * roots
        xx, xy, yy = own @ (x * x), own @ (x * y), own @ (y * y)
        way = np.where(own > 0.5, -1.0, 1.0)
        left = np.maximum(1 + way * leverage, 1e-9)
        moves = [self._by_item(way * part / left) for part in (x * x, x * y, y * y)]
        slopes = self._by_item(x * y)
        value, flipped = xy, xy + moves[1]
        if question.side and xx > 1e-14:
            rank = len(q) + int(np.sum(~lone)) + 1
            reach, ends, rates = self._reach(x, y, own, leverage, rank, (xx, xy, yy), moves)
            value, flipped, slopes = value - reach, flipped - ends, slopes - rates
        if self.by_slope:
            slopes = (slopes - value / max(xx, 1e-14) * self._by_item(x * x)) / max(xx, 1e-14)
            value, flipped = value / max(xx, 1e-14), flipped / np.maximum(xx + moves[0], 1e-14)
        if question.side < 0 and xx <= 1e-14:
            value = math.inf
        return State(shares, float(value), flipped, slopes)

    def _reach(
        self,
        x: Floats,
        y: Floats,
        own: Floats,
        leverage: Floats,
        rank: int,
        sums: tuple[float, float, float],
        moves: list[Floats],
    ) -> tuple[float, Floats, Floats]:
        """The critical value of x'y, what a flip makes of it, and its slopes."""
        question, (xx, xy, yy), root = self.question, sums, np.sqrt(own)
        e, way = y - xy / xx * x, np.where(own > 0.5, -1.0, 1.0)
        meat, freedom = question.meat(x * root, e * root, leverage * own, own > 0.5, rank)
        if not meat > 0:
            return 0.0 if meat == 0 else question.side * 1e9, 0 * moves[0], 0 * moves[0]
        if question.errors == "classical":
            after = (xx + moves[0]) * (yy + moves[2]) - (xy + moves[1]) ** 2
            changed, rates = (
                after / freedom,
                self._by_item(x * x * (own @ e**2) + xx * e * e) / freedom,
            )
        elif question.clusters is None or question.groups is not None:
            rates = (
                self._by_item((x * e) ** 2)
                if question.clusters is None
                else self._by_item(x * e) ** 2
            )
            changed = meat + np.sign(self._by_item(way)) * rates
        else:
            rates = 2 * question.clusters.sums(x * e * own)[question.clusters.codes] * x * e
            changed = meat + way * rates + (x * e) ** 2
        factor = question.side * critical_value(freedom, question.level)
        return (
            factor * math.sqrt(meat),
            factor * np.sqrt(changed.clip(0)),
            factor * rates / (2 * math.sqrt(meat)),
        )

    def without(self, deleted: Ints) -> State:
        shares = np.ones(self.question.items)
        shares[deleted] = 0.0
        return self.at(shares)

    def holds(self, state: State) -> bool:
        return state.value <= 1e-7 and self.question.holds(np.flatnonzero(state.shares == 0))

    def _flipped(self, state: State, way: float, count: int = 1) -> State:
        """With the best items of share 1 deleted, or the best of share 0 put back."""
        free = np.flatnonzero(state.shares == way)
        values = state.flipped[free]
        tried = 3 if self.question.groups is not None and count == 1 else 1  # their sums are rough
        size = min(count * tried, len(free))
        best = free[np.argpartition(values, size - 1)[:size]]
        found = []
        for items in best[:, None] if tried > 1 else [best]:
            shares = state.shares.copy()
            shares[items] = 1 - way
            found.append(self.at(shares))
        return min(found, key=lambda own: own.value)

    def greedy(
        self, state: State, parts: int, most: int, hurried: Callable[[], bool]
    ) -> State | None:
        """Delete until the change holds, each time one of so many `parts` of what is expected."""
        while (gone := int(np.sum(state.shares == 0))) < most:
            gains = np.sort((state.value - state.flipped)[state.shares == 1].clip(0))[::-1]
            expected = int(np.searchsorted(np.cumsum(gains), state.value)) + 1
            count = (
                expected + gone // 50
                if hurried()
                else min(expected, 4 * gone + 2 * parts**2 + len(gains) // 50) // parts
            )
            count = expected if parts < 4 and expected <= gone // 200 else count
            state = self._flipped(state, 1.0, int(np.clip(count, 1, most - gone)))
            if self.holds(state):
                return state
            if self.stopped():
                break
        return None

    def _of_size(self, state: State, k: int) -> State:
        """Delete the k items that gain most on the margin, while that lowers the value."""
        best = None
        for _ in range(30):
            gains = np.where(state.shares > 0.5, 1, -1) * (state.value - state.flipped)
            state = self.without(np.argpartition(-(gains + state.slopes), k - 1)[:k])
            if best is not None and not state.value < best.value:
                break
            best = state
            if self.stopped():
                break
        return best or state

    def relaxed(self, shares: Floats, k: int) -> State:
        """Projected gradient steps over the capped simplex, and then the nearest set."""
        kept = self.question.items - k
        state = self.at(project_capped_simplex(shares, kept))
        step = 0.5 / (np.abs(np.partition(-state.slopes, k - 1)[k - 1]) + 1e-300)
        for _ in range(25):
            found = self.at(project_capped_simplex(state.shares - step * state.slopes, kept))
            if self.stopped() or np.abs(found.shares - state.shares).max() < 1e-3:
                break
            state, step = (found, 1.5 * step) if found.value < state.value else (state, step / 3)
        return self.without(np.argpartition(state.shares, k - 1)[:k])

    def swapped(self, state: State) -> State:
        """Exchange items while that lowers the value: many at once, and then one by one."""
        other = self._of_size(state, k := int(np.sum(state.shares == 0)))
        state, count = min(state, other, key=lambda own: own.value), max(k // 16, 1)
        count = min(count, self.question.items - k)
        while state.value > 0 and not self.stopped():
            found = self._flipped(self._flipped(state, 1.0, count), 0.0, count)
            if not found.value < state.value - 1e-12 and count == 1:
                found = self._flipped(self._flipped(state, 0.0), 1.0)
            if found.value < state.value - 1e-12:
                state = found
            elif count > 1:
                count //= 2
            else:
                break
        return state

    def shrunk(self, state: State) -> State:
        """A set that makes the change, less as many items as swaps can spare."""
        count = 1
        while (k := int(np.sum(state.shares == 0))) > 1 and not self.stopped():
            found = self._flipped(state, 0.0, min(count, k - 1))
            found = found if found.value <= 0 or count > 1 else self.swapped(found)
            if self.holds(found):
                state, count = found, 2 * count
            elif count > 1:
                count = max(count // 4, 1)
            else:
                break
        return state

    def restarted(self, best: State, turn: int, rng: np.random.Generator) -> State | None:
        """A try for one item fewer: from within the simplex, from a level, or from the best set."""
        k, items = int(np.sum(best.shares == 0)) - 1, self.question.items
        self.by_slope, factors = turn % 5 == 1, self.question.absorbed or (self.base.levels,)
        shares = np.full(items, 1 - k / items)
        if turn > 1 and turn % 2 == 0 and self.question.groups is None and factors[0].count > 1:
            # The rows of a level help each other, which no single deletion shows.
            levels, gains = (
                factors[turn // 2 % len(factors)],
                self.at(np.ones(items)).slopes.clip(0),
            )
            odds = levels.sums(gains) + 1e-300
            own = levels.codes == rng.choice(levels.count, p=odds / odds.sum())
            found = self.swapped(self._of_size(self.without(np.flatnonzero(own & (gains > 0))), k))
            return self.shrunk(found) if self.holds(found) else None
        if turn % 4 == 3:
            shares = rng.random(items) ** 0.1
        elif turn > 1:
            shares = np.where(rng.random(items) < rng.uniform(0.1, 0.7), 1.0, best.shares)
        found = self.swapped(self.relaxed(shares, k))
        return self.shrunk(found) if self.holds(found) else None
