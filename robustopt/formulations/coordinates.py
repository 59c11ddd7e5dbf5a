"""Well-scaled variables for a location or a regression, in which residuals are linear."""

from typing import Any, NamedTuple

import numpy as np

from robustopt.algebra.linear import Plane
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import Frame
from robustopt.criteria.residuals import Linear
from robustopt.formulations.program import environ
from robustopt.kernels.jit import Floats

#: The size of a kept row's residual in a program. Solvers' tolerances are absolute, near 1e-7.
TYPICAL = 10.0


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
        parts = [float(self.origin[k]) + combination(self.axes[k], m.theta) for k in range(p)]
        name_estimate(m, parts, self.design is None, self.intercept)

    def residual(self, m: Any, i: int, j: int) -> Any:
        fitted = m.theta[j] if self.design is None else combination(self.design[:, i], m.theta)
        return float(self.target[j, i]) - fitted


def combination(weights: Floats, variables: Any) -> Any:
    return sum(float(weights[k]) * variables[k] for k in np.flatnonzero(weights).tolist())


def name_estimate(m: Any, parts: list[Any], location: bool, intercept: bool) -> None:
    pyo, count = environ(), len(parts) - intercept
    if intercept:
        m.intercept = pyo.Expression(expr=parts[-1])
    estimate = pyo.Expression(range(count), initialize=dict(enumerate(parts[:count])))
    m.add_component("location" if location else "coef", estimate)


def of_location(X: Floats, centre: Floats, scale: float) -> Coordinates:
    return Coordinates((X - centre).T / scale, None, scale, centre, scale * np.eye(len(centre)))


def around(criterion: Linear, fit: Fit, scale: float, frame: Frame) -> Coordinates:
    """Coordinates that are 0 at an estimate, with the axes of a frame."""
    origin = criterion.estimate(fit)
    if criterion.is_location:
        return of_location(criterion.X, origin, scale)
    matrix, offset = frame.transform.matrix, frame.transform.offset
    axes = scale * np.column_stack([matrix[:-1, :-1], offset[:-1]])[:, : criterion.p].T
    target = (
        Plane(np.asarray(fit.coef), fit.intercept or 0.0).residuals(criterion.data)[None] / scale
    )
    return Coordinates(target, frame.z[:-1], scale, origin, axes, criterion.intercept)
