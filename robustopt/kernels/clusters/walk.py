"""Walking reassignment: give each case its likeliest cluster, refit, and repeat."""

import numpy as np

from robustopt.kernels.clusters.state import (
    LINE,
    SELECTION,
    Clusters,
    Problem,
    copy_labels,
    summarise,
)
from robustopt.kernels.jit import Flags, inner, kernel
from robustopt.kernels.numeric.linalg import BLOCK, combine, dot, fill
from robustopt.kernels.numeric.select import kth_smallest, rows_through

#: A gain in the objective per kept case under this is rounding.
PROGRESS = 1e-11
_STEPS = 500


@inner
def measure(problem: Problem, state: Clusters) -> None:
    """Each case's cost in each cluster: -2 log-likelihood, up to what all of them share."""
    x, line = problem.x, state.lines[LINE]
    p, n = x.shape
    for c in range(problem.g):
        k, size = (0, problem.h) if problem.pooled else (c, state.sizes[c])
        base = 0.0 if problem.pooled else state.logdet[k] - p * np.log(size)
        for start in range(0, n, BLOCK):
            m, cost = min(BLOCK, n - start), state.costs[c, start:]
            fill(cost, m, base)
            for a in range(p):
                combine(x, start, m, state.inverse[k, a], a + 1, line)
                shift = dot(state.inverse[k, a], state.means[c], a + 1)
                for i in range(m):
                    cost[i] += size * (line[i] - shift) ** 2


@inner
def _top_up(problem: Problem, state: Clusters, c: int) -> None:
    """Bring cluster c up to h_min with the cheapest kept cases that the others can spare."""
    labels, sizes, extra = state.labels, state.sizes, state.lines[LINE]
    n = len(labels)
    while sizes[c] < problem.h_min:
        for i in range(n):
            spare = labels[i] >= 0 and sizes[labels[i]] > problem.h_min
            change = state.costs[c, i] - state.costs[labels[i], i]
            extra[i] = (change if change < 1e300 else 1e300) if spare else np.inf
        edge = kth_smallest(extra, n, problem.h_min - sizes[c], state.lines[SELECTION])
        for i in range(n):
            spare = labels[i] >= 0 and sizes[labels[i]] > problem.h_min
            if spare and extra[i] <= edge and sizes[c] < problem.h_min:
                sizes[labels[i]] -= 1
                sizes[c] += 1
                labels[i] = c


@kernel
def reassign(problem: Problem, state: Clusters) -> None:
    """Label each case by its cheapest cluster, trim the dearest, and restore the least sizes."""
    labels, least, n = state.labels, state.lines[LINE], len(state.labels)
    measure(problem, state)
    for i in range(n):
        labels[i], least[i] = 0, np.inf
    for c in range(problem.g):
        for i in range(n):
            cheaper = state.costs[c, i] < least[i]
            labels[i] = c if cheaper else labels[i]
            least[i] = state.costs[c, i] if cheaper else least[i]
    if problem.h < n:
        edge = kth_smallest(least, n, problem.h, state.lines[SELECTION])
        rows_through(least, n, problem.h, edge, state.rows)
        kept = 0
        for i in range(n):
            keep = kept < problem.h and state.rows[kept] == i
            labels[i] = labels[i] if keep else -1
            kept += keep
    for c in range(problem.g + 1):
        state.sizes[c] = 0
    for i in range(n):
        state.sizes[labels[i]] += 1
    for c in range(problem.g):
        _top_up(problem, state, c)


@kernel
def walk_down(problem: Problem, halt: Flags, state: Clusters) -> int:
    """Reassign while the objective falls. Returns the steps taken."""
    value = np.inf if halt[0] else summarise(problem, state)[0]
    for step in range(_STEPS):
        if halt[0]:
            return step
        copy_labels(state.labels, state.saved_labels)
        reassign(problem, state)
        if halt[0]:
            return step
        new, _ = summarise(problem, state)
        if not new < value - PROGRESS:
            copy_labels(state.saved_labels, state.labels)
            return step
        value = new
    return _STEPS
