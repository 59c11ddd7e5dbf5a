"""Local searches for clusters in whitened data, from random starts that are affine equivariant."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.clusters.moves import move_down
from robustopt.kernels.clusters.state import Clusters, Problem, new_clusters, summarise
from robustopt.kernels.clusters.walk import reassign, walk_down
from robustopt.kernels.jit import Flags, Ints

#: Improves `state.labels` in place, and returns its count of steps.
Improve = Callable[[Problem, Flags, Clusters], int]


class Found(NamedTuple):
    """A local optimum, with its objective per kept row on the frame."""

    value: float
    singular: bool
    labels: Ints
    steps: int


def walk_and_move(steepest: bool, problem: Problem, halt: Flags, state: Clusters) -> int:
    return walk_down(problem, halt, state) + move_down(problem, steepest, halt, state)


def _seed(problem: Problem, kind: int, rng: np.random.Generator, state: Clusters) -> None:
    """Label by elemental clusters (0), by single rows in the metric of a sample, or at random."""
    (p, n), g = problem.x.shape, problem.g
    size = (min(g * (p + 1), n), min(max(4 * g * (p + 1), n // 4), n), problem.h)[kind]
    rows = rng.choice(n, size, replace=False)
    state.labels[:] = -1
    state.labels[rows] = np.arange(size) % g
    if kind == 2:
        return
    summarise(problem, state)
    if kind == 1:
        state.means[:] = problem.x[:, rows[:g]].T
    reassign(problem, state)


def from_starts(shared: tuple[Problem, Improve], starts: list[Any], halt: Flags) -> list[Found]:
    problem, improve = shared
    state, found = new_clusters(problem), []
    for number, seed in starts:
        _seed(problem, number % 3, np.random.default_rng(seed), state)
        steps = improve(problem, halt, state)
        value, missing = summarise(problem, state)
        value = math.inf if math.isnan(value) else value
        found.append(Found(value, missing > 0, state.labels.copy(), steps))
        if halt[0]:
            break
    return found
