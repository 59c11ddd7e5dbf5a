"""The likelihoods whose displacement is measured. Each keeps its parameter in its own form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from robustopt.algebra import linear
from robustopt.data.collinear import check_design
from robustopt.errors import DataError
from robustopt.kernels.jit import EPS, Floats, Ints
from robustopt.kernels.relaxed.targets import MeanShift, RegressionShift

#: Under this singular value of a subset's share of the design, its rank is judged from the data.
_THIN = 1e-5
#: Newton's method has converged once a step is this share of a standard error.
_CONVERGED = 1e-7
_NEWTON_STEPS = 200
#: Rows that hold this share of every direction are fitted by normal equations.
_ROUND = 0.02


@dataclass(frozen=True, eq=False)
class Family:
    """A log-likelihood of independent rows, for `LikelihoodDisplacement`.

    Each function is called as `f(theta, X)`, or `f(theta, X, y)` if the model has a response,
    with X of shape (n, columns) and theta of shape (k,).

    Args:
        log_likelihood: Each row's log-likelihood, of shape (n,). NaN or -inf outside the domain.
        score: Its first derivatives, of shape (n, k).
        hessian: Its second derivatives, of shape (n, k, k).
        start: A theta from which Newton's method reaches the estimate from all rows.
        unimodal: Declares that the likelihood of any subset has one stationary point. Without
            this a fit may be a local maximum, so `enumerate` proves nothing.
    """

    log_likelihood: Callable[..., Any]
    score: Callable[..., Any]
    hessian: Callable[..., Any]
    start: Any
    _: KW_ONLY
    unimodal: bool = False


class Likelihood(ABC):
    """A likelihood with its data."""

    #: The number of parameters, and the fewest rows that determine them.
    p: int
    least: int = 1
    gravitational: bool = False

    @abstractmethod
    def estimate(self, weights: Floats) -> Floats:
        """The parameter of greatest weighted likelihood."""

    @abstractmethod
    def displacement(self, theta: Floats) -> float:
        """Twice the log-likelihood that all the rows lose at theta."""

    @abstractmethod
    def gradient(self, theta: Floats, weights: Floats) -> Floats:
        """The displacement's derivatives in the weights, whose estimate is theta."""

    @abstractmethod
    def fields(self, theta: Floats) -> dict[str, Any]:
        """The parameter as fields of a Fit."""

    @abstractmethod
    def add_back(self, kept: Floats, deleted: Ints) -> Floats:
        """Twice the log-likelihood that the kept rows lose when each deleted row joins the fit."""

    def target(self) -> tuple[Any, float] | None:
        return None


class NormalMean(Likelihood):
    """theta is the mean less that of all rows."""

    gravitational = True

    def __init__(self, data: Floats) -> None:
        origin = linear.middle(data)
        offsets = data - origin[:, None]
        mean = offsets.mean(axis=1)
        self.p, self.n = data.shape
        self.centre, self.z = origin + mean, offsets - mean[:, None]

    def estimate(self, weights: Floats) -> Floats:
        return self.z @ weights / weights.sum()

    def displacement(self, theta: Floats) -> float:
        return self.n * float(theta @ theta)

    def gradient(self, theta: Floats, weights: Floats) -> Floats:
        return 2 * self.n / weights.sum() * (theta @ self.z - theta @ theta)

    def fields(self, theta: Floats) -> dict[str, Any]:
        return {"location": self.centre + theta}

    def add_back(self, kept: Floats, deleted: Ints) -> Floats:
        h, offsets = kept.sum(), self.z[:, deleted] - self.estimate(kept)[:, None]
        return h / (h + 1) ** 2 * (offsets * offsets).sum(axis=0)

    def target(self) -> tuple[Any, float]:
        scale = linear.power_of_two(np.abs(self.z).max())
        return MeanShift(self.z / scale, False), -self.n * scale**2


def _exponential_loss(ratio: Any) -> Any:
    """r - 1 - log r, for r the rows' mean over the parameter."""
    near = np.abs(ratio - 1) < 1e-4
    e = np.where(near, ratio - 1, 0.0)
    return np.where(near, e * e * (1 / 2 - e / 3 + e * e / 4), ratio - 1 - np.log(ratio))


class Exponential(Likelihood):
    """theta is the mean over that of all rows."""

    p = 1
    gravitational = True

    def __init__(self, data: Floats) -> None:
        if len(data) != 1:
            raise DataError(f"family='exponential' takes one column, but X has {len(data)}")
        if (bad := np.flatnonzero(data[0] <= 0)).size:
            raise DataError(
                f"row {bad[0]} of X is {data[0, bad[0]]:g}, but family='exponential' needs "
                "positive values: drop such rows, or choose another family"
            )
        self.n, self.mean = data.shape[1], float(data.mean())
        self.z = data / self.mean

    def estimate(self, weights: Floats) -> Floats:
        return self.z @ weights / weights.sum()

    def displacement(self, theta: Floats) -> float:
        return 2 * self.n * float(_exponential_loss(1 / theta[0]))

    def gradient(self, theta: Floats, weights: Floats) -> Floats:
        return 2 * self.n / weights.sum() * (1 - 1 / theta) * (self.z[0] / theta - 1)

    def fields(self, theta: Floats) -> dict[str, Any]:
        return {"location": self.mean * theta}

    def add_back(self, kept: Floats, deleted: Ints) -> Floats:
        h, mean = kept.sum(), self.estimate(kept)[0]
        return 2 * h * _exponential_loss((h + 1) * mean / (h * mean + self.z[0, deleted]))

    def target(self) -> tuple[Any, float]:
        return MeanShift(self.z, True), -2.0 * self.n


class LinearRegression(Likelihood):
    """theta is the step from the fit of all rows, in a basis q that is orthonormal over them.

    Rows that leave coefficients undetermined get the shortest step, and so the least displacement.
    """

    def __init__(self, data: Floats, columns: tuple[Any, ...] | None, intercept: bool) -> None:
        self.data, self.intercept, self.n = data, intercept, data.shape[1]
        self.p = self.least = len(data) - 1 + intercept
        if self.p == 0:
            raise DataError("X has no columns and intercept=False: there is nothing to fit")
        if self.n < self.p:
            raise DataError(f"{self.n} rows are too few for {self.p} coefficients")
        check_design(data[:-1], columns, intercept)
        whitening = linear.whiten(data[:-1], centred=intercept, tolerance=0)
        self.plane, self.basis = linear.least_squares(data, intercept, whitening)
        r = np.linalg.qr(self.basis(data[:-1]).T, mode="r")
        self.to_basis = np.linalg.inv(r)
        self.q, self.residuals = self.to_basis.T @ self.basis(data[:-1]), self.plane.residuals(data)

    def _factor(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """The singular value decomposition of the weighted design, cut to its rank."""
        u, s, vt = np.linalg.svd((self.q * np.sqrt(weights)).T, full_matrices=False)
        rank = self.p
        if s[-1] < _THIN:
            x = self.data[:-1, weights > 0]
            rank = len(linear.whiten(x, centred=self.intercept).kept) + self.intercept
        return u[:, :rank], s[:rank], vt[:rank]

    def estimate(self, weights: Floats) -> Floats:
        gram = (weighted := self.q * weights) @ self.q.T
        if np.linalg.eigvalsh(gram)[0] > _ROUND * weights.max():
            return np.asarray(np.linalg.solve(gram, weighted @ self.residuals), float)
        u, s, vt = self._factor(weights)
        return (np.sqrt(weights) * self.residuals) @ u / s @ vt

    def displacement(self, theta: Floats) -> float:
        return float(theta @ theta)

    def gradient(self, theta: Floats, weights: Floats) -> Floats:
        _, s, vt = self._factor(weights)
        return 2 * (self.residuals - theta @ self.q) * ((vt @ theta / s**2) @ vt @ self.q)

    def fields(self, theta: Floats) -> dict[str, Any]:
        step = self.to_basis @ theta
        plane = linear.shifted(self.plane, self.basis, step, self.data, self.intercept)
        return {"coef": plane.coef, "intercept": plane.intercept}

    def add_back(self, kept: Floats, deleted: Ints) -> Floats:
        _, s, vt = self._factor(kept)
        q = self.q[:, deleted]
        leverage = ((vt @ q / s[:, None]) ** 2).sum(axis=0)
        residuals = self.residuals[deleted] - self.estimate(kept) @ q
        # A row outside the span of the kept ones is fitted by a coefficient that they leave free.
        spanned = np.linalg.norm(q - vt.T @ vt @ q, axis=0) <= 1e-8 * np.linalg.norm(q, axis=0)
        return spanned * residuals**2 * leverage / (1 + leverage) ** 2

    def target(self) -> tuple[Any, float]:
        scale = linear.power_of_two(np.abs(self.residuals).max())
        return RegressionShift(np.vstack([self.q, self.residuals / scale])), -(scale**2)


class UserLikelihood(Likelihood):
    """A Family, maximised by damped Newton steps."""

    def __init__(self, family: Family, arguments: tuple[Any, ...]) -> None:
        self.family, self.arguments, self.n = family, arguments, len(arguments[0])
        start = np.array(family.start, float).ravel()
        self.p = len(start)
        if (bad := np.flatnonzero(~np.isfinite(self._call("log_likelihood", start)))).size:
            raise DataError(
                f"the log-likelihood of row {bad[0]} is not finite at start={start.tolist()}: "
                "choose a start inside the parameter's domain"
            )
        self.metric: Floats | None = None
        self.full = self._maximise(np.ones(self.n), start)
        self.metric = self._information(self.full, np.ones(self.n))
        self.peak = self._call("log_likelihood", self.full)

    def _call(self, name: str, theta: Floats) -> Floats:
        n, k = self.n, self.p
        shape = {"log_likelihood": (n,), "score": (n, k), "hessian": (n, k, k)}[name]
        with np.errstate(all="ignore"):  # a trial step may leave the domain
            values = np.asarray(getattr(self.family, name)(theta.copy(), *self.arguments), float)
        if values.squeeze().shape != tuple(size for size in shape if size != 1):
            raise DataError(f"the family's {name} has shape {values.shape}: it must be {shape}")
        return values.reshape(shape)

    def _information(self, theta: Floats, weights: Floats) -> Floats:
        on = weights > 0
        return -np.tensordot(weights[on], self._call("hessian", theta)[on], 1)

    def _maximise(self, weights: Floats, theta: Floats) -> Floats:
        on = weights > 0
        for _ in range(_NEWTON_STEPS):
            score = weights[on] @ self._call("score", theta)[on]
            information = self._information(theta, weights)
            scale = np.sqrt(np.abs(information.diagonal()))
            if not (np.isfinite(information).all() and np.isfinite(score).all() and scale.all()):
                break
            values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
            step = vectors @ (score / scale @ vectors / np.maximum(np.abs(values), 1e-14)) / scale
            metric = information if self.metric is None else self.metric
            small = abs(step @ metric @ step) <= _CONVERGED**2
            if values[0] > 1e-14 and (small or (np.abs(step) <= 16 * EPS * np.abs(theta)).all()):
                return theta + step
            theta = self._climb(weights, theta, step)
        rows = np.array2string(np.flatnonzero(on), threshold=20)
        raise DataError(
            f"Newton's method found no single maximum of the likelihood of rows {rows}: check the "
            "family's score and hessian, or raise h so that every subset determines theta"
        )

    def _climb(self, weights: Floats, theta: Floats, step: Floats) -> Floats:
        """Halve the step until the likelihood does not fall by more than rounding."""
        on = weights > 0
        before = self._call("log_likelihood", theta)[on]
        noise = 64 * EPS * weights[on] @ np.abs(before)
        for halvings in range(60):
            trial = theta + step * 0.5**halvings
            after = self._call("log_likelihood", trial)[on]
            if np.isfinite(after).all() and weights[on] @ (after - before) >= -noise:
                return trial
        return theta

    def _loss(self, reference: Floats, theta: Floats, rows: Any = slice(None)) -> float:
        loss = 2 * float((reference - self._call("log_likelihood", theta))[rows].sum())
        return math.inf if math.isnan(loss) else loss

    def estimate(self, weights: Floats) -> Floats:
        return self._maximise(weights, self.full)

    def displacement(self, theta: Floats) -> float:
        return self._loss(self.peak, theta)

    def gradient(self, theta: Floats, weights: Floats) -> Floats:
        scores = self._call("score", theta)
        return -2 * scores @ np.linalg.solve(self._information(theta, weights), scores.sum(axis=0))

    def fields(self, theta: Floats) -> dict[str, Any]:
        return {"params": theta, "bound": None if self.family.unimodal else math.inf}

    def add_back(self, kept: Floats, deleted: Ints) -> Floats:
        theta, rows = self.estimate(kept), np.arange(self.n)
        reference = self._call("log_likelihood", theta)
        joined = (self._maximise(kept + (rows == row), theta) for row in deleted)
        return np.array([self._loss(reference, other, kept > 0) for other in joined])
