"""Convex case losses for `TrimmedRegression`. eta is the linear predictor, and r = y - eta.

A loss of your own subclasses `ResidualLoss` or `Loss`. Its methods are compiled by numba, so they
take numbers, and may use `math`, NumPy's functions and the numeric attributes of `self`.

Outlier flags need to know what a clean row looks like. A `ResidualLoss` says so with `symmetric` or
`fitted_quantile`, and a loss of counts by subclassing `CountLoss`. These are not compiled.
"""

import math
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray
from scipy import special

__all__ = [
    "Absolute",
    "CountLoss",
    "Huber",
    "Logistic",
    "Loss",
    "Poisson",
    "Quantile",
    "ResidualLoss",
    "Squared",
]

_Floats = NDArray[np.float64]


class CaseLoss:
    """What both kinds of loss may declare."""

    #: The least and the greatest response that the loss is defined for.
    responses: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    #: Whether the slope has no jumps. Declaring it makes fits faster, and no proof rests on it.
    smooth: ClassVar[bool] = False

    def mean_response(self, eta: _Floats) -> _Floats:
        """What `predict` gives at these linear predictors."""
        return eta


class Loss(CaseLoss, ABC):
    """A loss that is convex in eta and never negative."""

    @abstractmethod
    def value(self, y: float, eta: float) -> float:
        """The loss."""

    @abstractmethod
    def slope(self, y: float, eta: float) -> float:
        """Its derivative in eta. At a kink, any value between the two sides' will do."""


class ResidualLoss(CaseLoss, ABC):
    """A loss that is convex in the residual and never negative. Offsets in y cost it no digits."""

    #: Whether r and -r cost the same. Clean rows are then taken as Gaussian about the fit.
    symmetric: ClassVar[bool] = False

    def fitted_quantile(self) -> float | None:
        """The quantile of the response that the loss estimates, if it estimates one."""
        return None

    @abstractmethod
    def value(self, r: float) -> float:
        """The loss."""

    @abstractmethod
    def slope(self, r: float) -> float:
        """Its derivative in r. At a kink, any value between the two sides' will do."""


class CountLoss(Loss):
    """The negative log-likelihood of a count, up to a constant. Its law gives flags and errors."""

    @abstractmethod
    def information(self, eta: _Floats) -> _Floats:
        """The expected second derivative of the loss in eta."""

    @abstractmethod
    def log_tails(self, counts: _Floats, sizes: _Floats, eta: _Floats) -> tuple[_Floats, _Floats]:
        """The log probabilities of at most, and of at least, each count of the whole sample.

        A row's count is the sum of `sizes` responses: its trials, or its exposure.
        """


def _check(name: str, value: Any, most: float, wanted: str) -> None:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (number and 0 < value < most):
        raise ValueError(f"{name}={value!r} must be {wanted}")


@dataclass(frozen=True)
class Squared(ResidualLoss):
    """r^2, as in LTS."""

    symmetric = True
    smooth = True

    def value(self, r: float) -> float:
        return r * r

    def slope(self, r: float) -> float:
        return 2.0 * r


@dataclass(frozen=True)
class Absolute(ResidualLoss):
    """|r|, as in LTA."""

    symmetric = True

    def value(self, r: float) -> float:
        return abs(r)

    def slope(self, r: float) -> float:
        return 1.0 if r >= 0.0 else -1.0


@dataclass(frozen=True)
class Huber(ResidualLoss):
    """r^2 up to |r| = delta, and 2 delta |r| - delta^2 beyond. delta is in the units of y."""

    delta: float
    symmetric = True

    def __post_init__(self) -> None:
        _check("delta", self.delta, math.inf, "a positive number, in the units of the response")

    def value(self, r: float) -> float:
        inner = min(abs(r), self.delta)
        return inner * (2.0 * abs(r) - inner)

    def slope(self, r: float) -> float:
        return 2.0 * min(max(r, -self.delta), self.delta)


@dataclass(frozen=True)
class Quantile(ResidualLoss):
    """tau r for r >= 0, and (tau - 1) r below."""

    tau: float

    def __post_init__(self) -> None:
        _check("tau", self.tau, 1, "between 0 and 1, such as 0.5 for the median")

    def value(self, r: float) -> float:
        return r * (self.tau if r >= 0.0 else self.tau - 1.0)

    def slope(self, r: float) -> float:
        return self.tau if r >= 0.0 else self.tau - 1.0

    def fitted_quantile(self) -> float:
        return self.tau


@dataclass(frozen=True)
class Logistic(CountLoss):
    """log(1 + exp eta) - y eta, for y from 0 to 1."""

    responses = (0.0, 1.0)
    smooth = True

    def value(self, y: float, eta: float) -> float:
        return math.log1p(math.exp(-abs(eta))) + eta * (1.0 - y if eta > 0.0 else -y)

    def slope(self, y: float, eta: float) -> float:
        odds = math.exp(-abs(eta))
        lesser = odds / (1.0 + odds)
        return (1.0 - y) - lesser if eta > 0.0 else lesser - y

    def mean_response(self, eta: _Floats) -> _Floats:
        return special.expit(eta)

    def information(self, eta: _Floats) -> _Floats:
        return special.expit(eta) * special.expit(-eta)

    def log_tails(self, counts: _Floats, sizes: _Floats, eta: _Floats) -> tuple[_Floats, _Floats]:
        # A single trial of the rarer class is judged as if the classes were equally common.
        # Otherwise every row of a rare class would be an outlier, just for being in it.
        balance = special.logit(counts.sum() / sizes.sum()) if (sizes == 1).all() else 0.0
        return (
            _log_at_least(sizes - counts, sizes, max(balance, 0.0) - eta),
            _log_at_least(counts, sizes, eta - min(balance, 0.0)),
        )


def _log_at_least(counts: _Floats, trials: _Floats, logit: _Floats) -> _Floats:
    """The log of a binomial's upper tail."""
    tail = special.betainc(np.maximum(counts, 1), trials - counts + 1, special.expit(logit))
    return np.where(counts > 0, np.log(tail), 0.0)


@dataclass(frozen=True)
class Poisson(CountLoss):
    """y log y - y - y eta + exp eta, which is half the deviance, for y of at least 0."""

    responses = (0.0, math.inf)
    smooth = True

    def value(self, y: float, eta: float) -> float:
        if y == 0.0:
            return math.exp(eta)
        excess = eta - math.log(y)
        return y * (math.expm1(excess) - excess)

    def slope(self, y: float, eta: float) -> float:
        return math.exp(eta) if y == 0.0 else y * math.expm1(eta - math.log(y))

    def mean_response(self, eta: _Floats) -> _Floats:
        return np.exp(eta)

    def information(self, eta: _Floats) -> _Floats:
        return np.exp(eta)

    def log_tails(self, counts: _Floats, sizes: _Floats, eta: _Floats) -> tuple[_Floats, _Floats]:
        mean = sizes * np.exp(eta)
        upper = np.where(counts > 0, special.gammainc(np.maximum(counts, 1), mean), 1.0)
        return np.log(special.gammaincc(counts + 1, mean)), np.log(upper)
