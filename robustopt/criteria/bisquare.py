"""Tukey's bisquare at the Gaussian: its moments, and the constants that they fix."""

import functools
import math
from collections.abc import Callable

from scipy import special


def _mean(c: float, *factors: float) -> float:
    """The mean of a polynomial in t = (z / c)^2 over t < 1, for a standard normal z."""
    moments = (
        special.gamma(k + 0.5) * special.gammainc(k + 0.5, c * c / 2) * (2 / c**2) ** k
        for k in range(len(factors))
    )
    return float(sum(a * b for a, b in zip(factors, moments, strict=True)) / math.sqrt(math.pi))


def mean_weight(c: float) -> float:
    """The mean of (1 - t)^2."""
    return _mean(c, 1, -2, 1)


def mean_slope(c: float) -> float:
    """The mean slope of psi(z) = z (1 - t)^2. It is also the mean of z psi(z)."""
    return c * c * _mean(c, 0, 1, -2, 1)


def efficiency_at(c: float) -> float:
    return mean_slope(c) ** 2 / (c * c * _mean(c, 0, 1, -4, 6, -4, 1))


def _mean_rho(c: float) -> float:
    return _mean(c, 0, 3, -3, 1) + math.erfc(c / math.sqrt(2))


def _root(rising: Callable[[float], float]) -> float:
    low, high = 0.1, 1e9
    for _ in range(60):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if rising(middle) < 0 else (low, middle)
    return low


@functools.cache
def for_breakdown(breakdown: float) -> float:
    """The c at which rho has this mean, cut to five decimals as it is usually quoted."""
    return math.floor(1e5 * _root(lambda c: breakdown - _mean_rho(c))) / 1e5


@functools.cache
def for_efficiency(efficiency: float) -> float:
    """The c at which the M-estimate has this Gaussian efficiency."""
    return _root(lambda c: efficiency_at(c) - efficiency)
