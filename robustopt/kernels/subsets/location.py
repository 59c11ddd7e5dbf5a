"""Subset bounds for LTAD, LTED and trimmed squared distances."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.medians import coordinate_median, euclidean_distances, spatial_median
from robustopt.kernels.jit import Floats, Ints, compiled_methods, inner
from robustopt.kernels.losses.location import VALUE_TOLERANCE, coordinate_sums, subset_mean
from robustopt.kernels.numeric.linalg import add_multiple, gather
from robustopt.kernels.numeric.select import kth_smallest, sum_through
from robustopt.kernels.numeric.work import FIT, SPARE, Work
from robustopt.kernels.subsets.factors import rank_by_size
from robustopt.kernels.subsets.protocol import BOUNDS, RANKS

# The row of `lines` for what each candidate adds on joining, which also ranks it.
_COSTS = RANKS
# The row of `small` for the case that `_add_distances` measures from.
_CASE = 0


@inner
def _add_distances(z: Floats, row: int, euclidean: bool, sums: Floats, work: Work) -> None:
    p, n = z.shape
    for j in range(p):
        work.small[_CASE, j] = z[j, row]
    if euclidean:
        euclidean_distances(z, p, n, work.small[_CASE], work.lines[SPARE])
    else:
        coordinate_sums(z, n, work.small[_CASE], False, work.lines[SPARE])
    add_multiple(sums, 1.0, work.lines[SPARE], n)


@inner
def _additive(m: int, need: int, constant: float, factor: float, work: Work) -> None:
    """Bounds for a cost that is `constant` plus `factor` times _COSTS for each row that joins."""
    cost = work.lines[_COSTS]
    edge = kth_smallest(cost, m, need, work.lines[SPARE])
    others = sum_through(cost, m, need - 1, edge)
    for i in range(m):
        work.lines[BOUNDS, i] = constant + factor * (others + max(cost[i], edge))


@inner
def _screen_metric(
    order: Ints, depth: int, end: int, need: int, kept: float, sums: Floats, work: Work
) -> None:
    """`kept` bounds the kept rows' own criterion; `sums` holds each row's distances to them.

    By the triangle inequality over all pairs of a kept and a joining row, with F and G their
    summed distances to any point, need * F + depth * G is at least the joining rows' sums.
    """
    for i in range(end - depth):
        work.lines[_COSTS, i] = sums[order[depth + i]]
    larger = max(depth, need)
    _additive(end - depth, need, kept * (1.0 - need / larger), 1.0 / larger, work)
    for i in range(end - depth):
        work.lines[BOUNDS, i] = max(work.lines[BOUNDS, i], kept)


@compiled_methods
class ManhattanSubsets(NamedTuple):
    """LTAD."""

    z: Floats

    def power(self) -> int:
        return 1

    def empty_state(self) -> Floats:
        return np.zeros(self.z.shape[1])

    def grow(self, row: int, state: Floats, work: Work) -> None:
        _add_distances(self.z, row, False, state, work)

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        if depth == 0:
            rank_by_size(self.z, 0, order, end, work)
        else:
            kept = self.whole(order, depth, cutoff, work)
            _screen_metric(order, depth, end, need, kept, state, work)

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        return 0.0, -1

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        return coordinate_median(self.z, order, h, work.small[FIT], work)


@compiled_methods
class EuclideanSubsets(NamedTuple):
    """LTED. The spatial median is iterative, so only its dual bound is used."""

    z: Floats

    def power(self) -> int:
        return 1

    def empty_state(self) -> Floats:
        return np.zeros(self.z.shape[1])

    def grow(self, row: int, state: Floats, work: Work) -> None:
        _add_distances(self.z, row, True, state, work)

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        if depth == 0:
            rank_by_size(self.z, 0, order, end, work)
        else:
            kept = spatial_median(self.z, order, depth, 1e-2, work.small[FIT], work)
            _screen_metric(order, depth, end, need, kept, state, work)

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        return 0.0, -1

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        return spatial_median(self.z, order, h, VALUE_TOLERANCE, work.small[FIT], work)


@compiled_methods
class SquaredSubsets(NamedTuple):
    """A joining row adds at least depth / h times its squared distance to the kept rows' mean."""

    z: Floats

    def power(self) -> int:
        return 1

    def empty_state(self) -> Floats:
        return np.zeros(1)

    def grow(self, row: int, state: Floats, work: Work) -> None:
        pass

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        if depth == 0:
            rank_by_size(self.z, 0, order, end, work)
            return
        kept = self.whole(order, depth, cutoff, work)
        gather(self.z, order[depth:], end - depth, work.block)
        coordinate_sums(
            work.block[: len(self.z)], end - depth, work.small[FIT], True, work.lines[_COSTS]
        )
        _additive(end - depth, need, kept, depth / (depth + need), work)

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        return 0.0, -1

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        return subset_mean(self.z, order, h, work.small[FIT])
