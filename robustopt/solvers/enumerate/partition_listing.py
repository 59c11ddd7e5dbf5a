"""Complete enumeration of partitions. It prunes nothing."""

import math

from robustopt.criteria.clustering import Clustering
from robustopt.kernels.clusters.listing import complete, scan
from robustopt.kernels.clusters.state import new_clusters
from robustopt.solvers._partitions.by_refits import fit_each
from robustopt.solvers._partitions.framed import any_fit, framed, outcome
from robustopt.solvers.base import Outcome
from robustopt.solvers.enumerate import Enumerate
from robustopt.solvers.run import Run

#: The default limit on partitions times rows.
_ROWS = 1_000_000_000
#: The default limit on partitions, for a criterion that the kernels do not compute.
_PYTHON_PARTITIONS = 200_000
#: Partitions times rows times variables between looks at the clock.
_SLICE = 2_000_000
#: A partition is refitted unless it is proven to gain less than this share.
_MARGIN = 1e-9


def count_partitions(n: int, h: int, g: int, h_min: int) -> int:
    """The ways to keep h of n rows in g unnamed clusters of at least h_min, or 10^30 if more."""
    many = 10**30
    if min(h, n - h) > 110 or (1 < g < h and h > 110 and (h_min > 1 or h - g > 20)):
        return many
    # ways[e] splits k * h_min + e rows into k clusters. The last row joins one of them, or it
    # completes a cluster of the least size.
    ways = [1] * (h - g * h_min + 1) if g > 1 else [1]
    for k in range(2, g + 1):
        for e in range(len(ways)):
            opened = math.comb(k * h_min + e - 1, h_min - 1) * ways[e]
            ways[e] = min(opened + (k * ways[e - 1] if e else 0), many)
    return min(math.comb(n, h) * ways[-1], many)


def refusal(options: Enumerate, criterion: Clustering) -> str | None:
    count = count_partitions(criterion.n, criterion.h, criterion.g, criterion.h_min)
    limit = options.max_subsets or (
        _PYTHON_PARTITIONS if criterion.redefined else _ROWS // criterion.n
    )
    if count <= limit:
        return None
    size = f"about 10^{math.log10(count):.1f}" if count < 10**30 else "over 10^30"
    return (
        f"there are {size} partitions, too many for the limit of {limit:,} "
        "(Enumerate(max_subsets=...) raises it)"
    )


def solve(options: Enumerate, criterion: Clustering, run: Run) -> Outcome:
    """The kernel values every partition from below. The model refits each that might be best."""
    if criterion.redefined:
        return fit_each(criterion, run)
    frame = framed(criterion)
    if frame is None:
        return outcome(criterion, any_fit(criterion), partitions=1)
    state = new_clusters(frame.problem)
    complete(frame.problem, state.labels, state.sizes, 0)
    best, visited, finished = criterion.fit_labels(state.labels), 1, False
    budget = 1 + _SLICE // (criterion.n * criterion.p)
    while not (finished or criterion.lowest(best) or run.stopped()):
        cutoff = frame.magnitude(best.objective) * (1 - _MARGIN)
        count, rival, finished = scan(frame.problem, cutoff, budget, state)
        visited += count
        if rival:
            best = min(best, criterion.fit_labels(state.labels), key=lambda fit: fit.objective)
        run.report(best.objective)
    bound = best.objective + frame.degree * math.log1p(-2 * _MARGIN) if finished else None
    return outcome(criterion, best, bound, partitions=visited)
