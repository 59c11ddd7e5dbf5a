"""A partition with its means and scatter matrices, and their updates."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import (
    BLOCK,
    add_gram,
    cholesky,
    copy,
    fill,
    gather,
    invert_lower,
)
from robustopt.kernels.runtime.records import by_address

#: For each pair of groups, how many cases from each side are tried in an exchange.
SHORTLIST = 8

#: Rows of `Clusters.lines`: a vector over the cases, and room to select among its values. Neither
#: outlives a function.
LINE, SELECTION = range(2)
#: Rows of `Clusters.small`: a case less a mean, which any function may overwrite, and that offset
#: whitened for the cluster that a move leaves and for the one that it joins.
OFFSET, SOURCE, GOAL = range(3)
#: Rows of `Clusters.shortlists`.
LEAVING, ENTERING = range(2)


class Problem(NamedTuple):
    """Keep h cases of x[variable, case] in g clusters of at least h_min, with one W if `pooled`."""

    x: Floats
    g: int
    h: int
    h_min: int
    pooled: bool


@by_address
class Clusters(NamedTuple):
    """If the scatter is pooled, the first matrix of each stack serves every cluster."""

    labels: Ints
    sizes: Ints  # the last counts the trimmed cases, so that any label indexes it
    means: Floats
    scatter: Floats  # lower triangles
    inverse: Floats  # inverses of their Cholesky factors
    logdet: Floats
    costs: Floats  # clusters by cases; a last row of zeros serves the trimmed
    saved_labels: Ints
    saved_means: Floats
    saved_scatter: Floats
    shortlists: Ints
    rows: Ints
    lines: Floats
    tile: Floats
    small: Floats


def new_clusters(problem: Problem) -> Clusters:
    (p, n), g = problem.x.shape, problem.g
    k = 1 if problem.pooled else g
    return Clusters(
        labels=np.zeros(n, np.int64),
        sizes=np.zeros(g + 1, np.int64),
        means=np.zeros((g, p)),
        scatter=np.zeros((k, p, p)),
        inverse=np.zeros((k, p, p)),
        logdet=np.zeros(k),
        costs=np.zeros((g + 1, n)),
        saved_labels=np.zeros(n, np.int64),
        saved_means=np.zeros((g, p)),
        saved_scatter=np.zeros((k, p, p)),
        shortlists=np.zeros((2, SHORTLIST), np.int64),
        rows=np.zeros(n + 1, np.int64),
        lines=np.zeros((2, max(n, BLOCK))),
        tile=np.zeros((p, BLOCK)),
        small=np.zeros((3, p)),
    )


@inner
def factorise(problem: Problem, state: Clusters) -> tuple[float, int]:
    """Factor the scatter matrices. Returns the objective per kept case, and the missing rank."""
    p, total, missing = problem.x.shape[0], 0.0, 0
    for c in range(len(state.scatter)):
        factor = state.inverse[c]
        for a in range(p):
            copy(state.scatter[c, a], factor[a], a)
            factor[a, a] = abs(state.scatter[c, a, a])  # a downdate may round below zero
        missing += cholesky(factor, p)[1]
        logs = 0.0
        for a in range(p):
            logs += 2.0 * np.log(factor[a, a])
            missing += factor[a, a] < 1e-12
        invert_lower(factor, p)
        state.logdet[c], size = logs, state.sizes[c]
        total += logs if problem.pooled else size * (logs - p * np.log(size)) / problem.h
    return total, missing


@inner
def _add_cluster(x: Floats, m: int, mean: Floats, scatter: Floats, state: Clusters) -> None:
    """The mean of the cases state.rows[:m], and their scatter about it."""
    p, tile = x.shape[0], state.tile
    for j in range(p):
        total = 0.0
        for i in range(m):
            total += x[j, np.uint64(state.rows[i])]
        mean[j] = total / m
    for start in range(0, m, BLOCK):
        size = min(BLOCK, m - start)
        gather(x, state.rows[start:], size, tile)
        for j in range(p):
            centre = mean[j]
            for i in range(size):
                tile[j, i] -= centre
        add_gram(tile, p, size, scatter)


@kernel
def summarise(problem: Problem, state: Clusters) -> tuple[float, int]:
    """Compute everything afresh from the labels, and `factorise`."""
    p, n = problem.x.shape
    for c in range(len(state.scatter)):
        for a in range(p):
            fill(state.scatter[c, a], p, 0.0)
    state.sizes[-1] = n
    for c in range(problem.g):
        m = np.uint64(0)
        for i in range(n):
            state.rows[m] = i
            m += np.uint64(state.labels[i] == c)
        state.sizes[c] = m
        state.sizes[-1] -= state.sizes[c]
        scatter = state.scatter[0 if problem.pooled else c]
        _add_cluster(problem.x, state.sizes[c], state.means[c], scatter, state)
    return factorise(problem, state)


@inner
def _update(problem: Problem, state: Clusters, i: int, c: int, sign: int) -> None:
    """Case i joins cluster c, or with a sign of -1 leaves it: a rank-one change."""
    size = state.sizes[c]
    state.sizes[c] += sign
    if c < 0:
        return
    offset, scatter = state.small[OFFSET], state.scatter[0 if problem.pooled else c]
    for a in range(len(offset)):
        offset[a] = problem.x[a, i] - state.means[c, a]
        state.means[c, a] += sign * offset[a] / (size + sign)
        factor = sign * size / (size + sign) * offset[a]
        for b in range(a + 1):
            scatter[a, b] += factor * offset[b]


@inner
def relabel(problem: Problem, state: Clusters, i: int, j: int, label: int) -> None:
    """Give case i this label, and case j, unless it is -1, the one that i had."""
    old = state.labels[i]
    _update(problem, state, i, label, 1)
    if j >= 0:
        _update(problem, state, j, old, 1)
        _update(problem, state, j, label, -1)
        state.labels[j] = old
    _update(problem, state, i, old, -1)
    state.labels[i] = label


@inner
def copy_labels(source: Ints, out: Ints) -> None:
    for i in range(len(out)):
        out[i] = source[i]
