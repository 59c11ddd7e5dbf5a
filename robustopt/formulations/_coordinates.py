"""Well-scaled variables for a location or a regression, in which residuals are linear."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from robustopt.formulations._program import environ
from robustopt.kernels.jit import Floats, Ints
from robustopt.models._linear import Plane, on_plane
from robustopt.models.base import Fit, Model
from robustopt.models.location import LTAD
from robustopt.models.regression import LMS, LTA, LTS

#: The size of a kept row's residual in a program. Solvers' tolerances are absolute, near 1e-7.
TYPICAL = 10.0


class Criterion(NamedTuple):
    """How absolute residuals make an objective: their sum, sum of squares, or largest square."""

    power: int
    largest: bool

    @property
    def squares(self) -> bool:
        return self.power == 2 and not self.largest

    def typical(self, objective: float, h: int) -> float:
        """The residual that, on every kept row, gives this objective."""
        return float((objective if self.largest else objective / h) ** (1 / self.power))


def criterion(model: Model) -> Criterion | None:
    if isinstance(model, LTAD | LTA | LTS | LMS) and model._redefined() is None:
        return Criterion(model._power, isinstance(model, LMS))
    return None


class Coordinates(NamedTuple):
    """Variables theta. A location has a residual for each column, and a regression has one.

    Residual j of row i is `scale * (target[j, i] - theta[j])` for a location, whose `design` is
    None, and `scale * (target[0, i] - theta @ design[:, i])` for a regression. The location, or
    the slopes followed by any intercept, is `origin + axes @ theta`.
    """

    target: Floats
    design: Floats | None
    scale: float
    origin: Floats
    axes: Floats
    intercept: bool = False

    def rescaled(self, scale: float) -> "Coordinates":
        """The same, with residuals in units of `scale`."""
        ratio = scale / self.scale
        return self._replace(target=self.target / ratio, scale=scale, axes=self.axes * ratio)

    def residuals(self, theta: Floats) -> Floats:
        return self.target - (theta[:, None] if self.design is None else theta @ self.design)

    def declare(self, m: Any) -> None:
        """Add `theta`, and the estimate in the data's units: `location`, or `coef`, `intercept`."""
        pyo, p = environ(), len(self.origin)
        m.theta = pyo.Var(range(p), initialize=0.0)
        parts = [float(self.origin[k]) + _combination(self.axes[k], m.theta) for k in range(p)]
        name_estimate(m, parts, self.design is None, self.intercept)

    def residual(self, m: Any, i: int, j: int) -> Any:
        fitted = m.theta[j] if self.design is None else _combination(self.design[:, i], m.theta)
        return float(self.target[j, i]) - fitted


def _combination(weights: Floats, variables: Any) -> Any:
    return sum(float(weights[k]) * variables[k] for k in np.flatnonzero(weights).tolist())


def name_estimate(m: Any, parts: list[Any], location: bool, intercept: bool) -> None:
    pyo, count = environ(), len(parts) - intercept
    if intercept:
        m.intercept = pyo.Expression(expr=parts[-1])
    estimate = pyo.Expression(range(count), initialize=dict(enumerate(parts[:count])))
    m.add_component("location" if location else "coef", estimate)


def estimate_of(model: Any, fit: Fit) -> Floats:
    """The location, or the slopes followed by any intercept."""
    if isinstance(model, LTAD):
        return np.asarray(fit.location, float)
    return np.append(np.asarray(fit.coef, float), [fit.intercept or 0.0] * model.intercept)


def fit_at(model: Any, rows: Ints, estimate: Floats) -> Fit:
    """These rows' objective at an estimate."""
    if isinstance(model, LTAD):
        fit = Fit(math.nan, rows, location=estimate)
    else:
        intercept = float(estimate[-1]) if model.intercept else 0.0
        fit = Fit(math.nan, rows, estimate[: model.p - model.intercept], intercept)
    return model.evaluate(fit, keep_subset=True)


def exact_at(model: Any, fit: Fit) -> Fit | None:
    """A regression's fit as an exact one, if its rows lie on it up to rounding."""
    if isinstance(model, LTAD):
        return None
    block, plane = model._data[:, fit.subset], Plane(fit.coef, fit.intercept)
    if not on_plane(block, plane, block).all():
        return None
    flat = model._hyperplane(plane, block) if len(fit.subset) >= model.h else None
    return dataclasses.replace(fit, objective=0.0, exact_fit=flat)


def of_location(model: Any, centre: Floats, scale: float) -> Coordinates:
    target = (model.X - centre).T / scale
    return Coordinates(target, None, scale, centre, scale * np.eye(model.p))


def around(model: Any, fit: Fit, scale: float) -> Coordinates:
    """Coordinates that are 0 at an estimate, and well conditioned on its rows."""
    origin = estimate_of(model, fit)
    if isinstance(model, LTAD):
        return of_location(model, origin, scale)
    frame = model._frame(fit.subset)
    matrix, offset = frame.transform.matrix, frame.transform.offset
    axes = scale * np.column_stack([matrix[:-1, :-1], offset[:-1]])[:, : model.p].T
    target = model._residuals(fit.coef, fit.intercept)[None] / scale
    return Coordinates(target, frame.z[:-1], scale, origin, axes, model.intercept)
