"""How many nodes a tree has left, by stochastic enumeration (Rubinstein, 2013).

A small population of nodes goes down the tree a step at a time. Whenever it outgrows its size, a
random part of it stands for the whole. The count is unbiased, but more often low than high.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags
from robustopt.kernels.search.frontier import Budget
from robustopt.solvers.bnb.pool import Nodes
from robustopt.solvers.bnb.trees import Task, Tree

#: No probe goes deeper. One that has not ended by then counts as this many times what it met.
_DEPTH = 400
_ENDLESS = 1e3


class Probe(NamedTuple):
    nodes: Nodes
    weight: float  # how many open nodes each of them stands for
    size: int
    cutoff: float
    share: float
    seed: np.integer


class Count(NamedTuple):
    """The nodes estimated, and the probe's own nodes and seconds."""

    nodes: float
    visited: int
    seconds: float


def sampled(nodes: Nodes, size: int, rng: np.random.Generator) -> tuple[Nodes, float]:
    """At most `size` nodes, evenly spread over the bounds, and how many each stands for."""
    count = len(nodes.bounds)
    if count <= size:
        return nodes.where(np.arange(count)), 1.0
    order = np.lexsort((rng.random(count), nodes.bounds))
    places = ((np.arange(size) + rng.random(size)) * (count / size)).astype(np.int64)
    return nodes.where(order[places.clip(max=count - 1)]), count / size


def count_nodes(tree: Tree, probe: Probe, halt: Flags) -> Count:
    nodes, weight, rng = probe.nodes, probe.weight, np.random.default_rng(probe.seed)
    total, visited, seconds, cutoff = 0.0, 0, 0.0, probe.cutoff
    for _ in range(_DEPTH):
        if not len(nodes.bounds) or halt[0]:
            return Count(total, visited, seconds)
        report = tree.explore(Task(nodes, cutoff, probe.share, Budget(1, 2**62)), halt)
        cutoff = min(cutoff, report.floor)  # the search too would find a better solution
        total += weight * report.visited
        visited, seconds = visited + report.visited, seconds + report.seconds
        nodes, share = sampled(report.open, probe.size, rng)
        weight = min(weight * share, 1e200)
    return Count(total * _ENDLESS, visited, seconds)
