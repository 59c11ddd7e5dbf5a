"""The walk that keeps a row or leaves it out, and each criterion's rule for the kept rows."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from robustopt.kernels.certificates.duals import dual_bound
from robustopt.kernels.certificates.fits import (
    design_bound,
    is_thin,
    medians_bound,
    scatter_bound,
    squares_bound,
    worst_row,
)
from robustopt.kernels.certificates.state import (
    LTAD,
    MARGIN,
    MCD,
    MVE,
    SQUARES,
    FloatProblem,
    Program,
    Rows,
    Text,
    new_program,
)
from robustopt.kernels.certificates.text import DESIGN, FIT, ROW, THIN, begin, whole
from robustopt.kernels.certificates.tree import (
    BY_FEWER_ROWS,
    BY_ROWS,
    MODE,
    OPEN,
    PAUSED,
    PENDING,
    START,
    STOP,
    STUCK,
    VALUE,
    WITHOUT,
    Tree,
    count,
    halt,
    push,
)
from robustopt.kernels.jit import Ints, compiled_methods, inner, kernel
from robustopt.kernels.numeric.work import Work, new_work


class Node(NamedTuple):
    order: Ints
    first_free: int
    stop: int
    target: float


class Rule(Protocol):
    def write_bound(self, floats: FloatProblem, node: Node, r: Rows, text: Text) -> float:
        """Write a record for the node, and return the bound that the checker will find in it."""
        ...


@compiled_methods
class _Squares(NamedTuple):
    unused: int = 0

    def write_bound(self, floats: FloatProblem, node: Node, r: Rows, text: Text) -> float:
        begin(text, FIT)
        return squares_bound(floats, node.order, node.first_free, r)


@compiled_methods
class _Medians(NamedTuple):
    unused: int = 0

    def write_bound(self, floats: FloatProblem, node: Node, r: Rows, text: Text) -> float:
        begin(text, FIT)
        return medians_bound(floats, node.order, node.first_free, r)


@compiled_methods
class _Scatter(NamedTuple):
    unused: int = 0

    def write_bound(self, floats: FloatProblem, node: Node, r: Rows, text: Text) -> float:
        begin(text, FIT)
        return scatter_bound(floats, node.order, node.first_free, node.stop, r)


@compiled_methods
class _Duals(NamedTuple):
    program: Program

    def write_bound(self, floats: FloatProblem, node: Node, r: Rows, text: Text) -> float:
        if node.first_free < floats.h and node.first_free <= floats.full_rank == len(
            floats.limited
        ):
            return 0.0
        return dual_bound(floats, node.order, node.first_free, node.target, r, self.program, text)


@compiled_methods
class _Designs(NamedTuple):
    work: Work

    def write_bound(self, floats: FloatProblem, node: Node, r: Rows, text: Text) -> float:
        if node.first_free < len(floats.table):
            return 0.0
        bound, m = design_bound(floats, node.order, node.first_free, node.target, r, self.work)
        begin(text, DESIGN)
        for i in range(m):
            whole(text, r.listed[i])
            whole(text, int(r.scores[i]))
        return bound


def rule_for(floats: FloatProblem) -> Rule:
    if floats.kind == MVE:
        return _Designs(new_work(*floats.table.shape))
    plain: dict[int, Callable[[], Rule]] = {SQUARES: _Squares, LTAD: _Medians, MCD: _Scatter}
    return plain[floats.kind]() if floats.kind in plain else _Duals(new_program(floats))


@inner
def _leave_out(cases: Ints, order: Ints, start: int, stop: int, row: int) -> int:
    for i in range(stop - 1, start - 1, -1):
        if cases[order[i]] == cases[row]:
            stop -= 1
            order[i], order[stop] = order[stop], order[i]
    return stop


@kernel
def walk_rows(
    floats: FloatProblem, rule: Rule, target: float, steps: int, cost: float, r: Rows, tree: Tree
) -> int:
    """Write records for up to so many nodes, or until the checker's cost is reached."""
    order, nodes, tally, text, q = tree.order, tree.nodes, tree.tally, tree.text, len(floats.table)
    target *= 1.0 + MARGIN
    for _ in range(steps):
        status = halt(tree, False, cost)
        if status >= 0:
            return status
        tally[OPEN] -= 1
        node = nodes[int(tally[OPEN])]
        start, stop = node[START], node[STOP]
        if node[WITHOUT] >= 0:
            stop = _leave_out(floats.cases, order, start, stop, node[WITHOUT])
        if stop < floats.h:
            continue
        if start == floats.h or stop == floats.h:
            start = stop = floats.h
        if is_thin(floats, order, stop, r):
            begin(text, THIN)
            count(tally, 20 + 0.1 * stop * q * q)
            continue
        if node[MODE] == BY_ROWS or start == stop or floats.kind == MCD:
            length = text.length[0]
            bound = rule.write_bound(floats, Node(order, start, stop, target), r, text)
            if bound > target:
                rows = 2 * stop - start if floats.kind == MCD else start
                count(tally, 20 + q * (2 + 0.1 * rows) * (1 if floats.kind == LTAD else q))
                continue
            tally[VALUE], tally[PENDING], text.length[0] = bound, text.length[0] - length, length
        if start == stop:
            for i in range(stop):
                tree.chosen[i] = order[i]
            push(nodes, tally, start, stop, -1, BY_ROWS)
            return STUCK
        place = worst_row(floats, order, start, stop, r)
        order[start], order[place] = order[place], order[start]
        begin(text, ROW)
        whole(text, order[start])
        count(tally, 10 + 0.2 * (stop - start))
        push(nodes, tally, start, stop, order[start], BY_FEWER_ROWS)
        push(nodes, tally, start + 1, stop, -1, BY_ROWS)
    return PAUSED
