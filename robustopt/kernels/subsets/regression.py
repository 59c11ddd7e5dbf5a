"""Subset bounds for LTS, LTA and LMS. Adding a row never lowers any of the three criteria."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.chebyshev import chebyshev_fit
from robustopt.kernels.fits.l1 import l1_fit
from robustopt.kernels.jit import Floats, Ints, compiled_methods, inner
from robustopt.kernels.losses.regression import residual_squares
from robustopt.kernels.numeric.work import FIT, Work
from robustopt.kernels.subsets.factors import append_row, empty_factor, leverages, rank_by_size
from robustopt.kernels.subsets.protocol import BOUNDS, RANKS


@inner
def _screen_squares(z: Floats, order: Ints, depth: int, end: int, r: Floats, work: Work) -> None:
    """The residual sum of squares with each candidate added: it rises by e^2 / (1 + leverage)."""
    p, m = z.shape[0] - 1, end - depth
    if depth < p:
        rank_by_size(z, p, order[depth:], m, work)
        return
    leverages(z, order[depth:], m, r, p, work)
    rank, alone, residual = work.lines[RANKS], work.lines[BOUNDS], work.block[p]
    for i in range(m):  # RANKS holds the LEVERAGES until each is replaced
        rise = residual[i] ** 2 / (1.0 + rank[i])
        rank[i] = rise if rise < np.inf else 0.0
        alone[i] = r[-1] ** 2 + rank[i]


@compiled_methods
class SquaresSubsets(NamedTuple):
    z: Floats

    def power(self) -> int:
        return 1

    def empty_state(self) -> Floats:
        return empty_factor(len(self.z))

    def grow(self, row: int, state: Floats, work: Work) -> None:
        append_row(self.z, row, 1.0, state, work)

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        _screen_squares(self.z, order, depth, end, state, work)

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        return 0.0, -1

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        return residual_squares(self.z, order, h, work)


@compiled_methods
class AbsoluteSubsets(NamedTuple):
    z: Floats

    def power(self) -> int:
        return 1

    def empty_state(self) -> Floats:
        return empty_factor(len(self.z))

    def grow(self, row: int, state: Floats, work: Work) -> None:
        append_row(self.z, row, 1.0, state, work)

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        kept = self.whole(order, depth, cutoff, work) if depth >= len(self.z) else 0.0
        _screen_squares(self.z, order, depth, end, state, work)
        for i in range(end - depth):  # the L1 norm is at least the Euclidean norm
            work.lines[BOUNDS, i] = max(kept, np.sqrt(work.lines[BOUNDS, i]))

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        return 0.0, -1

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        return l1_fit(self.z, order, h, work.small[FIT], work)


@compiled_methods
class MinimaxSubsets(NamedTuple):
    z: Floats

    def power(self) -> int:
        return 1

    def empty_state(self) -> Floats:
        return empty_factor(len(self.z))

    def grow(self, row: int, state: Floats, work: Work) -> None:
        append_row(self.z, row, 1.0, state, work)

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        kept = self.whole(order, depth, cutoff, work) if depth >= len(self.z) else 0.0
        _screen_squares(self.z, order, depth, end, state, work)
        for i in range(end - depth):  # the largest square is at least the mean square
            work.lines[BOUNDS, i] = max(kept, work.lines[BOUNDS, i] / (depth + 1))

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        return 0.0, -1

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        return chebyshev_fit(self.z, order, h, work.small[FIT], work) ** 2
