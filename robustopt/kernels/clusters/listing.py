"""Every partition in lexicographic order, each valued from scratch."""

import numpy as np

from robustopt.kernels.clusters.floors import absorb, may_take, root_floor
from robustopt.kernels.clusters.state import OFFSET, Clusters, Problem
from robustopt.kernels.jit import Ints, inner, kernel
from robustopt.kernels.numeric.linalg import fill

# The matrix of `Clusters.inverse` that `partition_floor` overwrites with each cluster's factor.
_FACTOR = 0


@inner
def _place(problem: Problem, labels: Ints, sizes: Ints, i: int, least: int) -> bool:
    """Give case i the first label from `least` on that it may take, if there is one."""
    for label in range(least, problem.g):
        if may_take(sizes, label, problem.h, problem.h_min, len(labels) - problem.h):
            labels[i] = label
            sizes[label] += 1
            return True
    return False


@kernel
def complete(problem: Problem, labels: Ints, sizes: Ints, first: int) -> None:
    """The earliest partition that begins with labels[:first], which `sizes` counts."""
    for i in range(first, len(labels)):
        _place(problem, labels, sizes, i, -1)


@kernel
def next_partition(problem: Problem, labels: Ints, sizes: Ints) -> bool:
    """Step to the next partition, or return False after the last."""
    for i in range(len(labels) - 1, -1, -1):
        sizes[labels[i]] -= 1
        if _place(problem, labels, sizes, i, labels[i] + 1):
            complete(problem, labels, sizes, i + 1)
            return True
    return False


@kernel
def partition_floor(problem: Problem, state: Clusters) -> float:
    """At most exp(objective / degree), the model's criterion in the unit of a variance."""
    x, factor, row = problem.x, state.inverse[_FACTOR], state.small[OFFSET]
    p, n = x.shape
    logs = mass = 0.0
    for c in range(problem.g):
        if c == 0 or not problem.pooled:
            mass = 0.0
            for a in range(p):
                fill(factor[a], p, 0.0)
        size = 0
        for i in range(n):
            if state.labels[i] == c:
                mass += absorb(x, i, size, state.means[c], factor, row)
                size += 1
        if not problem.pooled:
            logs += size * np.log(root_floor(factor, mass, n, row) / size)
    return root_floor(factor, mass, n, row) if problem.pooled else np.exp(logs / problem.h)


@kernel
def scan(problem: Problem, cutoff: float, budget: int, state: Clusters) -> tuple[int, bool, bool]:
    """Visit up to `budget` partitions after the current one, halting at any under `cutoff`.

    Returns how many were visited, whether it halted at one, and whether none is left.
    """
    for visited in range(budget):
        if not next_partition(problem, state.labels, state.sizes):
            return visited, False, True
        if not partition_floor(problem, state) >= cutoff:
            return visited + 1, True, False
    return budget, False, False
