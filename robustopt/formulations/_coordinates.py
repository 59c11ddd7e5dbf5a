"""Well-scaled variables for a location or a regression, in which residuals are linear."""

from typing import Any, NamedTuple

import numpy as np

from robustopt.formulations._program import environ
from robustopt.kernels.jit import Floats, Ints
from robustopt.models._compiled import Frame
from robustopt.models.base import Fit, Model
from robustopt.models.location import LTAD
from robustopt.models.regression import LMS, LTA, LTS

#: The size of a kept row's residual in a program. Solvers' tolerances are absolute, near 1e-7.
TYPICAL = 10.0


class Criterion(NamedTuple):
    """How absolute residuals make an objective: their sum, sum of squares, or largest square."""

    power: int
    largest: bool

    def typical(self, objective: float, h: int) -> float:
        """The residual that, on every kept row, gives this objective."""
        return float((objective if self.largest else objective / h) ** (1 / self.power))


def criterion(model: Model) -> Criterion | None:
    if isinstance(model, LTAD | LTA | LTS | LMS):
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

    def moved(self, centre: Floats, scale: float) -> "Coordinates":
        """Coordinates that are 0 at theta = `centre`, with residuals in units of `scale`."""
        ratio = scale / self.scale
        return self._replace(
            target=self.residuals(centre) / ratio,
            scale=scale,
            origin=self.origin + self.axes @ centre,
            axes=self.axes * ratio,
        )

    def residuals(self, theta: Floats) -> Floats:
        return self.target - (theta[:, None] if self.design is None else theta @ self.design)

    def theta(self, fit: Fit) -> Floats:
        estimate: Any = fit.location if self.design is None else fit.coef
        estimate = np.append(estimate, [fit.intercept] * self.intercept)
        size = np.abs(self.axes).max(axis=1)
        return np.linalg.solve(self.axes / size[:, None], (estimate - self.origin) / size)

    def declare(self, m: Any) -> None:
        """Add `theta`, and the estimate in the data's units: `location`, or `coef`, `intercept`."""
        pyo, p = environ(), len(self.origin)
        m.theta = pyo.Var(range(p), initialize=0.0)
        parts = [float(self.origin[k]) + _combination(self.axes[k], m.theta) for k in range(p)]
        if self.intercept:
            m.intercept = pyo.Expression(expr=parts.pop())
        estimate = pyo.Expression(range(len(parts)), initialize=dict(enumerate(parts)))
        m.add_component("location" if self.design is None else "coef", estimate)

    def residual(self, m: Any, i: int, j: int) -> Any:
        fitted = m.theta[j] if self.design is None else _combination(self.design[:, i], m.theta)
        return float(self.target[j, i]) - fitted


def _combination(weights: Floats, variables: Any) -> Any:
    return sum(float(weights[k]) * variables[k] for k in np.flatnonzero(weights).tolist())


def of_frame(model: Any, frame: Frame) -> Coordinates:
    """The coordinates in which a regression's frame has the residual z[-1] - theta @ z[:-1]."""
    matrix, offset = frame.transform.matrix, frame.transform.offset
    scale = 1 / matrix[-1, -1]
    terms = scale * np.column_stack([matrix[:, :-1], offset])[:, : model.p]
    return Coordinates(frame.z[-1:], frame.z[:-1], scale, -terms[-1], terms[:-1].T, model.intercept)


def of_location(model: Any, centre: Floats, scale: float) -> Coordinates:
    target = (model.X - centre).T / scale
    return Coordinates(target, None, scale, centre, scale * np.eye(model.p))


def around(model: Any, fit: Fit, rows: Ints, scale: float) -> Coordinates:
    """Coordinates that are 0 at an estimate, and well conditioned on these rows."""
    if fit.location is not None:
        return of_location(model, fit.location, scale)
    coordinates = of_frame(model, model._frame(rows))
    return coordinates.moved(coordinates.theta(fit), scale)
