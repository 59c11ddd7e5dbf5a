"""Programs (5) and (6) of Zioutas, Chatzinakos, Nguyen and Pitsoulis."""

from typing import Any, ClassVar

import numpy as np

from robustopt.algebra.linear import power_of_two
from robustopt.formulations.base import Formulation, size_refusal
from robustopt.formulations.coordinates import of_location
from robustopt.formulations.program import environ, new_program
from robustopt.kernels.jit import Floats
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.models.location import LTAD


class MilpLTAD(Formulation):
    """MILP-LTAD (5): minimise the sum over all rows of |keep_i (x_i - centre) - m|_1.

    That is the LTAD objective at the location centre + m, plus (n - h) |m|_1, so it is a surrogate.
    `centre` defaults to the coordinatewise median. With 0, the data is taken as it comes.
    """

    kind = "surrogate"
    _integer: ClassVar[bool] = True

    def __init__(self, centre: Any = None) -> None:
        self.centre = None if centre is None else as_point("centre", centre)

    def refusal(self, model: Model) -> str | None:
        if not isinstance(model, LTAD):
            return "the programs of Zioutas et al. are for LTAD only"
        if len(criterion_of(model).forced):
            return "it cannot force rows"
        return criterion_of(model).redefined or size_refusal(2 * model.n * model.p, "subgradient")

    def build(self, model: LTAD, level: float) -> Any:
        given = self.centre
        centre = np.median(model.X, axis=0) if given is None else point_for("centre", given, model)
        return self.about(model, centre, spread(model))

    def about(self, model: LTAD, centre: Floats, scale: float) -> Any:
        pyo, coordinates = environ(), of_location(model.X, centre, scale)
        m = new_program(type(self).__name__, model.n, model.h, integer=self._integer)
        coordinates.declare(m)
        x, cells = coordinates.target.T.tolist(), (range(model.n), range(model.p))
        m.d = pyo.Var(*cells, domain=pyo.NonNegativeReals)
        m.above = pyo.Constraint(
            *cells, rule=lambda m, i, j: x[i][j] * m.keep[i] - m.theta[j] - m.d[i, j] <= 0
        )
        m.below = pyo.Constraint(
            *cells, rule=lambda m, i, j: -x[i][j] * m.keep[i] + m.theta[j] - m.d[i, j] <= 0
        )
        m.objective = pyo.Objective(expr=sum(m.d.values()))
        m.unit = scale
        return m


class LpLTAD(MilpLTAD):
    """LP-LTAD (6): `MilpLTAD` with `keep` anywhere in [0, 1]. It relaxes (5), but not LTAD."""

    _integer = False


def spread(model: LTAD) -> float:
    """A robust size of one coordinate about the median. It ignores translations."""
    distances = np.abs(model.X - np.median(model.X, axis=0)).mean(axis=1)
    positive = distances[distances > 0]
    return power_of_two(float(np.median(positive))) if positive.size else 1.0


def as_point(name: str, value: Any) -> Floats:
    try:
        point = np.array(value, float)
    except (TypeError, ValueError):
        point = np.array(np.nan)
    if point.ndim > 1 or not np.isfinite(point).all():
        raise ValueError(f"{name}={value!r} must be a point: a finite number for each column")
    return point


def point_for(name: str, point: Floats, model: LTAD) -> Floats:
    if point.ndim == 1 and len(point) != model.p:
        raise ValueError(f"{name} has {len(point)} coordinates, but X has {model.p} columns")
    return np.broadcast_to(point, model.p).copy()
