"""The tree that shows that no k items make the change. docs/certificates.md has the argument."""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robustopt._audit.question import Question, critical_value
from robustopt.algebra.levels import Levels
from robustopt.algebra.partialled import Partialled, squared_norms
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.solvers.deletion.gains import (
    MARGIN,
    Gain,
    Rows,
    gain_of,
    gain_of_groups,
    top,
    unbounded,
)

#: Seconds that a task runs before it hands its open nodes back.
_TASK = 0.05
#: The most cells in the dummies of a factor that deleted groups cut across.
_CELLS = 20_000_000
#: From two mixtures of the residuals, and the gain that is needed.
_Bound = Callable[[Floats, Floats, float, Flags], Gain]


class Node(NamedTuple):
    """The sets that hold `deleted`, and up to `spare` of the `others`."""

    #: A fit without the first `done` of the deleted items.
    base: Partialled
    done: int
    deleted: Ints
    others: Ints
    spare: int
    #: Whether the deleted items alone are known not to make the change.
    tested: bool


class _Open(NamedTuple):
    """What a node's bound is computed from: the residuals of its rows, and their sums."""

    x: Floats
    y: Floats
    totals: Floats
    error: float


class Prover:
    """With `bounded` off, it tries every set."""

    def __init__(self, question: Question, base: Partialled, *, bounded: bool = True) -> None:
        self.question, self.base, self.bounded = question, base, bounded
        self.freedom = np.count_nonzero(base.weights) - base.rank - 1
        groups, levels = question.groups, base.levels
        self.largest = np.ones(0) if groups is None else np.cumsum(np.sort(groups.sizes)[::-1])
        self.nested = groups is not None and levels.lies_within(groups)
        self.twins = np.arange(question.items)
        if groups is None and bounded and question.z.size < 2_000_000:
            keys = np.vstack([question.z, question.weights, levels.codes])
            self.twins = np.unique(keys, axis=1, return_inverse=True)[1].ravel()

    def root(self, k: int) -> Node:
        return Node(self.base, 0, np.zeros(0, np.int64), np.arange(self.question.items), k, True)

    def _correlation(self, node: Node) -> float:
        """The partial correlation at the edge of significance, on its cautious side."""
        side, count = self.question.side, len(node.deleted) + node.spare
        if side > 0:
            count = count if self.question.groups is None else int(self.largest[:count][-1])
        freedom = self.freedom - count * (side > 0)
        t = critical_value(float(freedom), self.question.level)
        return side * (t / math.sqrt(t * t + freedom) if freedom > 0 else 1.0) * (1 + 1e-9 * side)

    def _mixed(
        self, own: _Open, node: Node, gain: _Bound, halt: Flags
    ) -> tuple[Floats, Floats, float]:
        """a and b, such that the change needs a'b to fall by the amount that is returned."""
        (xx, xy), (_, yy) = own.totals.tolist()
        x, y, xy = own.x * self.question.sign, own.y, xy * self.question.sign
        r, s = min(self._correlation(node), 1.0), math.sqrt(yy / xx) if min(xx, yy) > 0 else 1.0
        lengths, floors = np.sqrt(node.base.totals.diagonal()), node.base.floors
        if r > 0 and len(x) and self.question.groups is None and node.spare:
            # The likeliest set decides where the bound is tight.
            values = x * y - r * (s * x * x + y * y / s) / 2
            likely = values >= top(values, node.spare).min()
            s *= math.sqrt(
                max(1 - y[likely] @ y[likely] / yy, 0.05)
                / max(1 - x[likely] @ x[likely] / xx, 0.05)
            )
        if r < 0:
            least = [
                total - error
                for total, error in zip(
                    (xx, yy), 2 * lengths * (own.error * lengths + floors), strict=True
                )
            ]
            most = [2 * total - low for total, low in zip((xx, yy), least, strict=True)]
            if len(x) and node.spare:
                least = [
                    low - gain(v, v, 0.02 * low, halt).most
                    for low, v in zip(least, (x, y), strict=True)
                ]
            if min(least) > 0:
                low, high = math.sqrt(least[1] / most[0]), math.sqrt(most[1] / least[0])
                r, s = r * 2 * math.sqrt(low * high) / (low + high), math.sqrt(low * high)
            else:
                r = 0.0
        mu = r / (1 + math.sqrt(1 - r * r))
        x, y = x * math.sqrt(s / (1 + mu * mu)), y / math.sqrt(s * (1 + mu * mu))
        size, floor = lengths @ [math.sqrt(s), s**-0.5], floors @ [math.sqrt(s), s**-0.5]
        margin = size * (own.error * size + 4 * floor)
        return x - mu * y, y - mu * x, xy - r * (s * xx + yy / s) / 2 - margin

    def _of_rows(self, node: Node) -> tuple[Node | None, _Open, _Bound]:
        rows = Rows.after(node.base, node.deleted[node.done :], node.others)
        if rows is None:
            base = self.question.partialled(node.deleted)
            # A row that alone fixes a control can be put back with no effect on the term.
            needless = base.rank < node.base.rank and node.base.hangs_on(node.deleted[node.done :])
            node = node._replace(base=base, done=len(node.deleted))
            rows = Rows.after(base, node.deleted[:0], node.others)
        else:
            needless = False
        assert rows is not None

        def gain(a: Floats, b: Floats, need: float, halt: Flags) -> Gain:
            return gain_of(rows, a, b, node.spare, need, halt)

        own = _Open(*rows.targets, rows.totals, rows.error)  # type: ignore[call-arg]
        return None if needless else node._replace(others=rows.index), own, gain

    def _of_groups(self, node: Node) -> tuple[Node | None, _Open, _Bound]:
        groups = self.question.groups
        assert groups is not None
        if node.done < len(node.deleted):
            node = node._replace(
                base=self.question.partialled(node.deleted), done=len(node.deleted)
            )
        base, rows = node.base, np.flatnonzero(np.isin(groups.codes, node.others))
        rows = rows[np.argsort(groups.codes[rows], kind="stable")]
        own = Levels(np.searchsorted(node.others, groups.codes[rows]), len(node.others))

        def gain(a: Floats, b: Floats, need: float, halt: Flags) -> Gain:
            q, levels = base.q[rows], base.levels
            if not self.nested:
                if levels.count * len(rows) > _CELLS:
                    return unbounded(own.sums(a * b))
                q = np.c_[
                    q,
                    (levels.codes[rows, None] == np.arange(levels.count)) * base.roots[rows, None],
                ]
            return gain_of_groups(q, own, squared_norms(q, own), a, b, node.spare, need, halt)

        return node, _Open(*base.targets[:, rows], base.totals, 100 * MARGIN), gain  # type: ignore[call-arg]

    def expand(self, node: Node, halt: Flags) -> list[Node] | None:
        """The nodes that are left of this one, the more promising last. None if its set does it."""
        if not self.bounded:
            if not node.tested and self.question.holds(node.deleted):
                return None
            return self._split(node, 0) if node.spare and len(node.others) else []
        found, own, gain = (self._of_rows if self.question.groups is None else self._of_groups)(
            node
        )
        if found is None:
            return []
        node = found
        if not node.tested:
            alone = self._mixed(own, node._replace(spare=0), gain, halt)[2]
            if alone <= 0 and self.question.holds(node.deleted):
                return None
        if not (node.spare and len(node.others)):
            return []
        a, b, need = self._mixed(own, node, gain, halt)
        bound = gain(a, b, need, halt)
        if not (possible := ~(bound.each < need)).any() or bound.most < need:
            return []
        node = node._replace(others=node.others[possible], tested=True)
        if possible.mean() < 0.7 or not possible[bound.branch]:  # fewer rows give a better bound
            return [node]
        return self._split(node, int(np.count_nonzero(possible[: bound.branch])))

    def _split(self, node: Node, place: int) -> list[Node]:
        item = node.others[place]
        kept = node._replace(
            others=node.others[self.twins[node.others] != self.twins[item]], tested=True
        )
        others = np.delete(node.others, place)[: None if node.spare > 1 else 0]
        return [
            kept,
            Node(
                node.base, node.done, np.append(node.deleted, item), others, node.spare - 1, False
            ),
        ]


def dive(prover: Prover, nodes: list[Node], halt: Flags) -> tuple[list[Node], Ints | None, int]:
    """Search for a moment. Returns the open nodes, any set that does it, and the nodes visited."""
    stack, end, visited = list(nodes), time.perf_counter() + _TASK, 0
    while stack and not halt[0] and time.perf_counter() < end:
        node, visited = stack.pop(), visited + 1
        if (children := prover.expand(node, halt)) is None:
            return stack, node.deleted, visited
        stack += children
    return stack, None, visited
