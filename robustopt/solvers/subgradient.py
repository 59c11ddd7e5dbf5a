"""The LP method of Zioutas et al., with the LPs solved as in their Section 5."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.kernels.jit import Floats
from robustopt.kernels.search import surrogate
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.models.location import LTAD
from robustopt.solvers._recentre import Recentring, Step, Surrogate, check_share
from robustopt.solvers.base import check_count
from robustopt.solvers.run import Run

#: Data values that a descent reads between looks at the clock.
_BATCH = 10_000_000
_ALTERNATIONS = 10


def project_capped_simplex(v: Any, h: float) -> Floats:
    """The nearest point to `v` with entries in [0, 1] that sum to `h`. Takes linear time."""
    point = np.array(v, float)
    if point.ndim != 1 or not np.isfinite(point).all():
        raise ValueError("v must be a vector of finite numbers")
    if not (isinstance(h, numbers.Real) and 0 <= float(h) <= len(point)):
        raise ValueError(f"h={h!r} must be a number from 0 to {len(point)}, the length of v")
    if h in (0, len(point)):
        return np.full(len(point), float(h > 0))
    out = np.empty_like(point)
    surrogate.project(point, float(h), out, np.empty_like(point))
    return out


@dataclass(frozen=True, kw_only=True)
class Subgradient(Recentring):
    """Accepts LTAD of any size. Proves nothing. It is `lp`, by projected subgradient steps.

    Args:
        start: The first centre: a point, the "median", or the "local" optimum reached from that.
        tolerance: Stop once the centre moves by less than this share of the data's spread.
        max_iterations: The most LPs to solve.
        lp_gap: The relative accuracy sought in each LP.
        max_steps: The most subgradient steps for one LP.
    """

    name = "subgradient"

    lp_gap: float = 1e-4
    max_steps: int = 5000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_share("lp_gap", self.lp_gap)
        check_count("max_steps", self.max_steps or 0)

    def refusal(self, model: Model) -> str | None:
        if "subgradient" in (criterion := criterion_of(model)).original.suits:
            return criterion.redefined or (
                "it cannot force rows" if len(criterion.forced) else None
            )
        return "the method of Zioutas et al. is for LTAD only"

    def _surrogate(self, model: LTAD, centre: Floats, scale: float, run: Run) -> Surrogate:
        return lambda x: self._solve_lp(x, model.h, run)

    def _solve_lp(self, x: Floats, h: int, run: Run) -> Step:
        # Lemma 1: if m = 0 is optimal, so are the h rows nearest to the origin.
        nearest = np.zeros(x.shape[1])
        nearest[smallest(np.abs(x).sum(axis=0), h)] = 1.0
        vertex, slope = _evaluate(x, nearest)
        if vertex.value * (1 - self.lp_gap) <= np.partition(slope, h - 1)[:h].sum():
            return vertex
        start = min(vertex, _local_optimum(x, h, run), key=lambda step: step.value)
        state = surrogate.new_descent(start.weights, len(x))
        while (left := self.max_steps - int(state.scalars[surrogate.STEPS])) and not run.stopped():
            if surrogate.descend(x, h, state, self.lp_gap, min(left, 1 + _BATCH // x.size)):
                break
        found, _ = _evaluate(x, state.best)
        return vertex if vertex.value * (1 - self.lp_gap) <= found.value else found


def _evaluate(x: Floats, weights: Floats) -> tuple[Step, Floats]:
    medians, slope = np.empty(len(x)), np.empty(len(weights))
    value = surrogate.evaluate(x, weights, medians, slope, np.empty((2, len(weights))))
    return Step(weights, medians, value), slope


def _local_optimum(x: Floats, h: int, run: Run) -> Step:
    """Section 5.1: from equal weights, alternate between the best m and the best weights."""
    best, _ = _evaluate(x, np.full(x.shape[1], h / x.shape[1]))
    for _ in range(_ALTERNATIONS):
        if run.stopped():
            break
        new, _ = _evaluate(x, _best_weights(x, best.shift, h))
        gained = new.value < best.value * (1 - 1e-3)
        best = new if new.value < best.value else best
        if not gained:
            break
    return best


def _best_weights(x: Floats, m: Floats, h: int) -> Floats:
    """The weights with sum h that minimise the sum of |w_i x_i - m|_1.

    Each row's term is convex and piecewise linear, with joints at m_j / x_ij. At the multiplier
    delta of the sum, a weight takes its pieces of slope under delta. So the Lagrangian dual is
    solved by taking all the pieces in order of slope until their lengths reach h.
    """
    rows, n = np.ascontiguousarray(x.T), x.shape[1]
    joints = np.divide(m, rows, out=np.zeros_like(rows), where=rows != 0).clip(0, 1)
    order = np.argsort(joints, axis=1)
    lengths = np.diff(np.take_along_axis(joints, order, axis=1), axis=1, prepend=0.0, append=1.0)
    passed = np.pad(np.take_along_axis(np.abs(rows), order, axis=1), ((0, 0), (1, 0))).cumsum(
        axis=1
    )
    owner, piece = np.nonzero(lengths)
    order = np.argsort(2 * passed[owner, piece] - passed[owner, -1])
    owner, length = owner[order], lengths[owner, piece][order]
    taken = np.clip(h - (length.cumsum() - length), 0, length)
    return np.bincount(owner, taken, n).clip(0, 1)
