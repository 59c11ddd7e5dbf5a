"""That the leaves cover every subset and every estimate.

Suppose that some estimate and subset have an objective under the bound. Take a *best pair*: for a
regression, one of the least objective, then the least sum of losses, and then the highest rank of
its design; for the other models, any such estimate with its rows of least loss. Each rule that
replaces a node keeps a best pair, if the node held one, and each leaf shows that it holds none. So
if no node is left, no objective is under the bound.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

from . import scale, subsets
from .boxes import Box, Chart
from .problem import Problem
from .reader import Invalid, Reader, limit, number, powers, require, wholes


class Node(NamedTuple):
    """order[:start] is kept and order[start:stop] is free. With no box, any estimate is allowed.

    A node reorders only its free rows, so those of the nodes that wait stay the same sets.
    """

    start: int
    stop: int
    box: Box | None
    without: int | None = None  # a free row that is still to be left out, with its copies


class Tree:
    def __init__(self, problem: Problem, bound: Fraction, reader: Reader) -> None:
        self.problem, self.bound, self.reader = problem, bound, reader
        (size,) = wholes(reader.field("axes", 1))
        self.chart = Chart(problem, bound, size, reader) if size else None
        self.order = problem.forced + sorted(set(range(problem.n)) - set(problem.forced))
        self.cases = list(zip(problem.weights, *problem.columns, strict=True))
        self.full_rank: int | None = None
        #: For S, the scale at which `rho` is taken. The rhos are no less at the bound.
        self.level = bound

    def walk(self, tick: Callable[[], None]) -> int:
        """Read a record for each open node, first child first. Returns the number of records."""
        problem, order, count = self.problem, self.order, 0
        stack = [Node(len(problem.forced), problem.n, None)] if self.bound > 0 else []
        while stack:
            start, stop, box, without = stack.pop()
            if without is not None:  # to keep a copy in the row's place is no different
                case = self.cases[without]
                others = [i for i in order[start:stop] if self.cases[i] != case]
                order[start:stop] = others + [i for i in order[start:stop] if self.cases[i] == case]
                stop = start + len(others)
            if stop < problem.h:
                continue  # too few rows are left for any subset
            if problem.h in (start, stop):  # only one subset is left
                start = stop = problem.h
            stack += reversed(self._children(Node(start, stop, box), *self.reader.record()))
            limit(len(stack), "open nodes")
            count += 1
            tick()
        return count

    def _children(self, node: Node, rule: str, *words: str) -> list[Node]:
        (start, stop, box, _), problem, chart = node, self.problem, self.chart
        kept, free, need = self.order[:start], self.order[start:stop], problem.h - start
        if problem.model == "s" and rule not in ("cube", "split"):
            closed = chart and box and self._closes_for_s(chart, box, rule, words)
            require(closed, f"{rule[:40]!a} does not close this node at the bound")
            return []
        match rule, words:
            case "row", [word]:
                (row,) = wholes([word])
                require(row in free, "only a free row can be branched on")
                self.order[start + free.index(row)], self.order[start] = free[0], row
                return [Node(start + 1, stop, box), Node(start, stop, box, row)]
            case "cube", [] if chart and not box:
                return [Node(start, stop, face) for face in chart.faces()]
            case "split", [word] if box:
                (j,), (centre, half) = wholes([word]), box
                require(0 <= j < len(half) and half[j] > 1, "the box cannot be split on that axis")
                half = [*half[:j], half[j] // 2, *half[j + 1 :]]
                parts = ([*centre[:j], centre[j] + s * half[j], *centre[j + 1 :]] for s in (-1, 1))
                return [Node(start, stop, (middle, half)) for middle in parts]
            case "settle", [_, _] if chart and box and free:
                return [self._settled(node, chart, box, *wholes(words))]
            case "thin", [] if problem.regression:
                closed = self._is_thin(kept + free)
            case "fit", []:
                closed = subsets.fit(problem, kept, free, need) >= self.bound
            case "dual", [first, second, *pairs]:
                (power,), (spared,) = powers([first]), wholes([second])
                value = subsets.dual(problem, *self._listed(pairs, kept), power, spared)
                closed = value >= self.bound
            case "design", _:
                closed = subsets.design(problem, *self._listed(list(words), kept)) >= self.bound
            case "ends", [] if chart and box:
                closed = chart.ends(box, kept, free, need)
            case "outside", [word] if chart and box:
                closed = chart.outside(box, wholes([word])[0])
            case "tangent", _ if chart and box:
                closed = chart.tangent(box, kept, free, need, words)
            case _:
                raise Invalid(f"a node is still open, and this {rule[:40]!a} does not apply to it")
        require(closed, f"`{rule}` does not close this node at the bound")
        return []

    def _closes_for_s(self, chart: Chart, box: Box, rule: str, words: tuple[str, ...]) -> bool:
        if (rule, words) == ("thin", ()):
            return self._is_thin(scale.live_rows(chart, box, self.bound))
        if rule != "rho" or len(words) > 1:
            return False
        for level in map(number, words):
            limit(
                (level.numerator * level.denominator).bit_length(), "bits in a value of the model"
            )
            self.level = level
        return self.level >= self.bound and scale.exceeds(chart, box, self.level)

    def _listed(self, words: list[str], kept: list[int]) -> tuple[list[int], list[int]]:
        require(words and len(words) % 2 == 0, "expected pairs of a row and a whole number")
        rows = self.problem.rows(words[::2])
        require(set(rows) <= set(kept), "a listed row is not kept")
        return rows, wholes(words[1::2])

    def _settled(self, node: Node, chart: Chart, box: Box, keep: int, drop: int) -> Node:
        """Keep the free rows of least upper ends, and leave out those of greatest lower ends.

        A best pair has the free rows of least loss at its estimate: else a swap would improve it.
        """
        free, need = self.order[node.start : node.stop], self.problem.h - node.start
        require(0 <= keep <= need and 0 <= drop <= len(free) - need, "`settle` takes too many rows")
        lower = sorted(zip(chart.losses(box, free, -1)[0], free, strict=True))
        upper = sorted(zip(chart.losses(box, free, +1)[0], free, strict=True))
        inside, outside = upper[:keep], lower[len(free) - drop :]
        require(not inside or inside[-1][0] < lower[need][0], "a row is not surely among the least")
        require(not outside or outside[0][0] > upper[need - 1][0], "a row is not surely trimmed")
        place = {i: -1 for _, i in inside} | {i: 1 for _, i in outside}
        self.order[node.start : node.stop] = sorted(free, key=lambda i: place.get(i, 0))
        return Node(node.start + keep, node.stop - drop, box)

    def _is_thin(self, rows: list[int]) -> bool:
        """Whether the node's rows have a lower rank than the table's. No best pair has.

        For turn its fit about the kept rows until it passes through a trimmed one, and swap that
        in at no loss, for a row that is neither forced nor needed for the rank.
        """
        problem = self.problem
        if self.full_rank is None:
            self.full_rank = subsets.design_rank(problem, self.order)
        spare = problem.h - len(problem.forced) >= self.full_rank
        return spare and subsets.design_rank(problem, rows) < self.full_rank
