"""What both trees are told about a task, and where they leave the nodes that stay open."""

from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags, Floats, inner
from robustopt.kernels.runtime.records import by_address


class Budget(NamedTuple):
    """Work is counted in cases visited."""

    per_root: int  # after this much under one root, its open nodes are handed back
    per_task: int  # after this much in all, no further root is begun
    defer: float = np.inf  # a node with this bound waits in the pool, while lower ones remain


@by_address
class Leftover(NamedTuple):
    """Open nodes. One marked `special` cannot be split further, and is for the caller to settle."""

    nodes: Any
    bounds: Floats
    special: Flags


def new_leftover(capacity: int, like: Any) -> Leftover:
    nodes = np.empty((capacity, like.shape[1]), like.dtype)
    return Leftover(nodes, np.empty(capacity), np.empty(capacity, np.int8))


@inner
def leave(out: Leftover, count: int, node: Any, bound: float, special: bool) -> int:
    """Append a node, and return the new count."""
    for j in range(len(node)):
        out.nodes[count, j] = node[j]
    out.bounds[count] = bound
    out.special[count] = special
    return count + 1
