"""A Pyomo model with the way back to rows, an estimate and the model's units."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Fit, smallest


def environ() -> Any:
    """Pyomo, which takes a second to import."""
    import pyomo.environ

    return pyomo.environ


class Program(NamedTuple):
    """The model's objective is `unit * value ** power`, for a value of the program's objective."""

    pyomo: Any
    unit: float = 1.0
    power: int = 1

    @property
    def objective(self) -> Any:
        return next(self.pyomo.component_data_objects(environ().Objective, active=True))

    def to_model(self, value: float) -> float:
        return self.unit * math.copysign(abs(value) ** self.power, value)

    def from_model(self, objective: float) -> float:
        return math.copysign(abs(objective / self.unit) ** (1 / self.power), objective)

    def rescaled(self, factor: float) -> "Program":
        """Multiply the objective, in place."""
        self.objective.expr = factor * self.objective.expr
        return self._replace(unit=self.unit / factor**self.power)

    def weights(self) -> Floats:
        return values(self.pyomo.keep)

    def rows(self, h: int) -> Ints:
        """The h rows of most weight."""
        return smallest(-self.weights(), h)

    def suggest(self, rows: Ints) -> None:
        """Give `keep` the values of a subset, which solvers complete to a starting point."""
        kept = set(rows.tolist())
        for i, variable in self.pyomo.keep.items():
            if not variable.fixed:
                variable.set_value(int(i in kept))

    def estimate(self, model: Any, rows: Ints) -> Fit:
        """The estimate in the variables, at the model's own objective of these rows."""
        m = self.pyomo
        if hasattr(m, "location"):
            fit = Fit(math.nan, rows, location=values(m.location))
        elif hasattr(m, "coef"):
            intercept = float(values(m.intercept)[0]) if hasattr(m, "intercept") else 0.0
            fit = Fit(math.nan, rows, values(m.coef), intercept)
        else:
            return model.fit(rows)
        return dataclasses.replace(model.evaluate(fit, keep_subset=True), bound=None)


def values(component: Any) -> Floats:
    value = environ().value
    return np.array([value(part) for part in component.values()], float)


def new_program(name: str, n: int, h: int, *, integer: bool = True) -> Any:
    """A Pyomo model that keeps h of n rows."""
    pyo = environ()
    m = pyo.ConcreteModel(name)
    m.keep = pyo.Var(range(n), domain=pyo.Binary if integer else pyo.UnitInterval)
    m.coverage = pyo.Constraint(expr=sum(m.keep.values()) == h)
    return m
