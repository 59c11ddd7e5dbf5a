"""Depth-first search over the labels of MINW, one case at each depth. It can pause and go on."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.clusters.floors import absorb, may_take, root_floor
from robustopt.kernels.clusters.state import Problem
from robustopt.kernels.jit import Floats, Ints, inner, kernel
from robustopt.kernels.runtime.records import by_address

#: Why `search` returned.
FINISHED, FOUND, PAUSED = 0, 1, 2
_UNTRIED = -2


@by_address
class Stack(NamedTuple):
    """Entry i of `means`, `factor`, `mass` and `floor` describes the cases before case i."""

    depth: Ints  # depth[0] is the case being labelled
    labels: Ints
    sizes: Ints
    means: Floats
    factor: Floats
    mass: Floats
    floor: Floats
    row: Floats


def new_stack(problem: Problem) -> Stack:
    (p, n), g = problem.x.shape, problem.g
    return Stack(
        depth=np.zeros(1, np.int64),
        labels=np.full(n, _UNTRIED),
        sizes=np.zeros(g + 1, np.int64),
        means=np.zeros((n + 1, g, p)),
        factor=np.zeros((n + 1, p, p)),
        mass=np.zeros(n + 1),
        floor=np.zeros(n + 1),
        row=np.zeros(p),
    )


@inner
def _extend(x: Floats, stack: Stack, i: int, label: int) -> None:
    """Fill entry i + 1 for case i taking this label."""
    p, n = x.shape
    for j in range(p):
        for c in range(stack.means.shape[1]):
            stack.means[i + 1, c, j] = stack.means[i, c, j]
        for k in range(j, p):
            stack.factor[i + 1, j, k] = stack.factor[i, j, k]
    stack.mass[i + 1], stack.floor[i + 1] = stack.mass[i], stack.floor[i]
    if label >= 0:
        size, factor = stack.sizes[label], stack.factor[i + 1]
        stack.mass[i + 1] += absorb(x, i, size, stack.means[i + 1, label], factor, stack.row)
        floor = root_floor(factor, stack.mass[i + 1], n, stack.row)
        stack.floor[i + 1] = max(floor, stack.floor[i])


@kernel
def search(
    problem: Problem, tails: Floats, cutoff: float, budget: int, stack: Stack
) -> tuple[int, int]:
    """Go on to the next partition whose det(W)^(1/p) may be under `cutoff`, or for `budget` nodes.

    tails[k, t] is at most the least det(W)^(1/p) of the last k cases with t of them trimmed.
    Returns why it stopped and the nodes visited. A partition that is found is in `labels`, and
    its value from below in floor[n].
    """
    labels, sizes, n = stack.labels, stack.sizes, len(stack.labels)
    i, trims, nodes = stack.depth[0], n - problem.h, 0
    while i >= 0 and nodes < budget:
        if labels[i] != _UNTRIED:
            sizes[labels[i]] -= 1
        label = labels[i] + 1
        while label < problem.g and not may_take(sizes, label, problem.h, problem.h_min, trims):
            label += 1
        if label == problem.g:
            labels[i] = _UNTRIED
            i -= 1
            continue
        _extend(problem.x, stack, i, label)
        labels[i] = label
        sizes[label] += 1
        nodes += 1
        # W is at least the head's W plus the tail's, and det^(1/p) is superadditive (Minkowski).
        if stack.floor[i + 1] + tails[n - 1 - i, trims - sizes[-1]] >= cutoff:
            continue
        if i == n - 1:
            stack.depth[0] = i
            return FOUND, nodes
        i += 1
    stack.depth[0] = i
    return (FINISHED if i < 0 else PAUSED), nodes
