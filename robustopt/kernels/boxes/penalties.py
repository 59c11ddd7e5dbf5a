"""A penalty and bounds over a box of fits.

The box's fit is phi = a[:p] / a[p], and the penalised coordinates are theta = axes @ phi.
"""

import numpy as np

from robustopt.kernels.boxes.protocol import Scratch
from robustopt.kernels.fits.terms import HIGH, LASSO, LOW, RIDGE, ZERO, least_tilted, penalty_at
from robustopt.kernels.jit import EPS, Floats, inner
from robustopt.kernels.numeric.linalg import add_multiple, dot, fill

_SWEEPS = 3


@inner
def ratio_range(centre: float, spread: float, s: Scratch) -> tuple[float, float]:
    """The range of (centre +- spread) / a[-1] over the box. It may be infinite."""
    least, most = max(s.centre[-1] - s.half[-1], 0.0), s.centre[-1] + s.half[-1]
    low, high = centre - spread, centre + spread
    return low / (most if low >= 0.0 else least), high / (most if high <= 0.0 else least)


@inner
def _is_limited(limits: Floats, j: int) -> bool:
    bounded = limits[LOW, j] > -np.inf or limits[HIGH, j] < np.inf
    return bool(bounded or limits[RIDGE, j] + limits[LASSO, j] > 0.0)


@inner
def _coordinate_range(axes: Floats, j: int, s: Scratch) -> tuple[float, float]:
    p, spread = len(axes), 0.0
    for k in range(p):
        spread += abs(axes[j, k]) * (s.half[k] + (p + 4) * EPS * (abs(s.centre[k]) + s.half[k]))
    return ratio_range(dot(axes[j], s.centre, p), spread, s)


@inner
def least_penalty(limits: Floats, axes: Floats, s: Scratch) -> float:
    """The sum of each coordinate's least penalty, or infinity if one is out of its bounds."""
    total = 0.0
    for j in range(len(axes)):
        if _is_limited(limits, j):
            low, high = _coordinate_range(axes, j, s)
            low, high = max(low, limits[LOW, j]), min(high, limits[HIGH, j])
            if low > high:
                return np.inf
            total += penalty_at(limits, j, least_tilted(limits, j, 0.0, low, high))
    return total


@inner
def _slope_at(limits: Floats, j: int, value: float, side: float) -> float:
    """The penalty's slope on one side of a value. At a bound it is as steep as need be."""
    bound = limits[HIGH if side > 0.0 else LOW, j]
    if side * bound <= side * value and abs(bound) < np.inf:
        return side * np.inf
    offset = value - limits[ZERO, j]
    ridge = 2.0 * limits[RIDGE, j] * offset if limits[RIDGE, j] > 0.0 else 0.0
    return ridge + limits[LASSO, j] * (side if offset == 0.0 else np.sign(offset))


@inner
def add_tangent(
    limits: Floats, axes: Floats, bend: float, pull: Floats, tilts: Floats, out: Floats, s: Scratch
) -> float:
    """Add to `out` the slopes in phi of a plane under the penalty. Returns its value at phi = 0.

    Any slopes are valid. These are the multipliers of a model in which the losses have the gradient
    `pull`, which is overwritten, and the curvature `bend`: they make the whole bound nearly flat.
    """
    p = len(axes)
    fill(tilts, p, 0.0)
    for _ in range(_SWEEPS):
        for j in range(p):
            if not _is_limited(limits, j):
                continue
            give = dot(axes[j], axes[j], p) / bend
            free = dot(axes[j], s.centre, p) / s.centre[p] - dot(axes[j], pull, p) / bend
            free += give * tilts[j]
            size = max(abs(free - limits[ZERO, j]) - give * limits[LASSO, j], 0.0)
            size /= 1.0 + 2.0 * give * limits[RIDGE, j]
            held = limits[ZERO, j] + np.copysign(size, free - limits[ZERO, j])
            held = min(max(held, limits[LOW, j]), limits[HIGH, j])
            low, high = _coordinate_range(axes, j, s)
            tilt = max((free - held) / give, _slope_at(limits, j, low, -1.0))
            tilt = min(tilt, _slope_at(limits, j, high, 1.0))
            add_multiple(pull, tilt - tilts[j], axes[j], p)
            tilts[j] = tilt
    constant = 0.0
    for j in range(p):
        if _is_limited(limits, j):
            low, high = _coordinate_range(axes, j, s)
            low, high = max(low, limits[LOW, j]), min(high, limits[HIGH, j])
            touch = least_tilted(limits, j, -tilts[j], low, high)
            cost, change = penalty_at(limits, j, touch), tilts[j] * touch
            constant += cost - change - 8.0 * EPS * (cost + abs(change))
            add_multiple(out, tilts[j], axes[j], p)
    return constant
