"""How a convex criterion is laid out, and its penalty and bounds on each coordinate."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.curve import Curve
from robustopt.kernels.jit import Floats, inner

#: The last rows of z, after the design. eta is BASE + theta @ design. FORCED is 1 or 0.
RESPONSE, BASE, WEIGHT, FORCED = -4, -3, -2, -1
EXTRAS = 4
#: Rows of `Terms.limits`. theta[j] costs RIDGE u^2 + LASSO |u|, for u = theta[j] - ZERO.
RIDGE, LASSO, ZERO, LOW, HIGH = range(5)


class Terms(NamedTuple):
    """What a convex criterion has besides its rows."""

    curve: Curve
    limits: Floats
    step: float  # a typical change of eta
    smooth: bool


@inner
def penalty_at(limits: Floats, j: int, value: float) -> float:
    size = abs(value - limits[ZERO, j])
    return size * (limits[RIDGE, j] * size + limits[LASSO, j])


@inner
def penalty(limits: Floats, theta: Floats) -> float:
    total = 0.0
    for j in range(limits.shape[1]):
        total += penalty_at(limits, j, theta[j])
    return total


@inner
def least_tilted(limits: Floats, j: int, tilt: float, low: float, high: float) -> float:
    """Where in [low, high] the penalty on coordinate j, plus `tilt` times it, is least."""
    excess = max(abs(tilt) - limits[LASSO, j], 0.0)
    offset = excess / (2.0 * limits[RIDGE, j]) if excess > 0.0 else 0.0
    return min(max(limits[ZERO, j] - np.copysign(offset, tilt), low), high)


@inner
def one_sided(limits: Floats, j: int, theta: Floats, side: float, pull: float) -> float:
    """The objective's derivative in coordinate j, on this side of theta[j]."""
    offset = theta[j] - limits[ZERO, j]
    sign = side if offset == 0.0 else np.sign(offset)
    return pull + 2.0 * limits[RIDGE, j] * offset + sign * limits[LASSO, j]


@inner
def next_stop(limits: Floats, j: int, value: float, move: float) -> float:
    """The kink or bound that a coordinate meets first."""
    stop, zero = limits[HIGH if move > 0.0 else LOW, j], limits[ZERO, j]
    ahead = limits[LASSO, j] > 0.0 and (value < zero < stop or stop < zero < value)
    return zero if ahead else stop
