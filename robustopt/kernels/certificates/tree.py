"""The open nodes of the depth-first walk that the checker repeats: see `checker/tree.py`."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.certificates.state import FloatProblem, Text
from robustopt.kernels.jit import Floats, Ints, inner
from robustopt.kernels.runtime.records import by_address

#: Why a walk returns. BETTER and STUCK leave a subset in `chosen`, and their node open. OTHER means
#: that the next node is for the other kind of walk.
PAUSED, DONE, BETTER, STUCK, TOO_DEEP, OTHER = range(6)
#: Columns of `Tree.nodes`. WITHOUT is a row or -1, as in the checker.
START, STOP, WITHOUT, MODE = range(4)
#: A node goes on by rows, with more of them kept or only fewer free, or by its box or the cube.
BY_ROWS, BY_FEWER_ROWS, BY_BOX, BY_CUBE = range(4)
#: Entries of `Tree.tally`: the open nodes, the records, roughly the checker's microseconds for
#: them, and the value that was met. A record that falls short lies PENDING bytes beyond the text.
OPEN, RECORDS, COST, VALUE, PENDING = range(5)
#: The most open nodes that one step adds.
MOST_CHILDREN = 26


@by_address
class Tree(NamedTuple):
    order: Ints
    nodes: Ints
    tally: Floats
    chosen: Ints
    text: Text


def new_tree(floats: FloatProblem, forced: Ints, boxes: bool, depth: int) -> Tree:
    n = len(floats.weights)
    room = 2**20 + 64 * (len(floats.z) + 1) * (n + 80)
    nodes = np.zeros((depth, 4), np.int64)
    nodes[0] = len(forced), n, -1, BY_CUBE if boxes else BY_ROWS
    order = np.append(forced, np.setdiff1d(np.arange(n), forced))
    text = Text(np.zeros(room, np.uint8), np.zeros(1, np.int64))
    return Tree(order, nodes, np.array([1.0, 0, 0, 0, 0]), np.zeros(n, np.int64), text)


@inner
def count(tally: Floats, cost: float) -> None:
    tally[RECORDS] += 1
    tally[COST] += cost


@inner
def push(nodes: Ints, tally: Floats, start: int, stop: int, without: int, mode: int) -> int:
    top = int(tally[OPEN])
    nodes[top, START], nodes[top, STOP] = start, stop
    nodes[top, WITHOUT], nodes[top, MODE] = without, mode
    tally[OPEN] += 1
    return top


@inner
def halt(tree: Tree, boxes: bool, cost: float) -> int:
    """Why a walk must return before its next node, or -1."""
    top = int(tree.tally[OPEN])
    if top == 0:
        return DONE
    if top + MOST_CHILDREN > len(tree.nodes):
        return TOO_DEEP
    if tree.tally[COST] >= cost or tree.text.length[0] > 2**20:
        return PAUSED
    return -1 if (tree.nodes[top - 1, MODE] >= BY_BOX) == boxes else OTHER
