"""A Pyomo model with the way back to rows, an estimate and the model's units."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.criteria.fit import Fit
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Model


def environ() -> Any:
    """Pyomo, which takes a second to import."""
    import pyomo.environ

    return pyomo.environ


class Program(NamedTuple):
    """The model's objective is `unit * value ** power`, for a value of the program's objective."""

    pyomo: Any
    unit: float = 1.0
    power: float = 1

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

    def described(self) -> Any:
        """The Pyomo model, with `unit` and `power` as its attributes."""
        for name in ("unit", "power"):
            if self.pyomo.component(name) is None:
                setattr(self.pyomo, name, getattr(self, name))
        return self.pyomo

    def weights(self) -> Floats:
        return values(self.pyomo.keep)

    def rows(self, h: int) -> Ints:
        """The h rows of most weight."""
        return smallest(-self.weights(), h)

    def suggest(self, rows: Ints | None) -> None:
        """Give `keep` alone the values of a subset, which solvers complete to a starting point."""
        for variable in self.pyomo.component_data_objects(environ().Var):
            if not variable.fixed:
                variable.set_value(None)
        kept = set(() if rows is None else rows.tolist())
        for i, variable in self.pyomo.keep.items() if kept else ():
            if not variable.fixed:
                variable.set_value(int(i in kept))

    def estimate(self, model: Model, rows: Ints) -> Fit:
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
    """A variable that no constraint holds may be left without a value, which counts as 0."""
    from pyomo.core.expr import identify_variables

    for part in component.values():
        for variable in identify_variables(part):
            if variable.value is None:
                variable.set_value(0, skip_validation=True)
    return np.array([environ().value(part) for part in component.values()], float)


@contextlib.contextmanager
def continuous(m: Any) -> Iterator[None]:
    """For a while, relax a program's integer variables and SOS constraints."""
    pyo = environ()
    integers = [
        (v, v.domain, v.bounds) for v in m.component_data_objects(pyo.Var) if v.is_integer()
    ]
    sets = list(m.component_data_objects(pyo.SOSConstraint, active=True))
    for variable, _, bounds in integers:
        variable.domain, variable.bounds = pyo.Reals, bounds
    for constraint in sets:
        constraint.deactivate()
    yield
    for variable, domain, _ in integers:
        variable.domain = domain
    for constraint in sets:
        constraint.activate()


def interval(variable: Any) -> tuple[float, float]:
    low, high = variable.bounds
    return -math.inf if low is None else low, math.inf if high is None else high


def estimate_parts(m: Any) -> list[Any]:
    """The location, or the slopes followed by any intercept, as far as the program has them."""
    names = ["location"] if hasattr(m, "location") else ["coef", "intercept"]
    return [part for name in names if hasattr(m, name) for part in getattr(m, name).values()]


def new_program(name: str, n: int, h: int, *, integer: bool = True) -> Any:
    """A Pyomo model that keeps h of n rows."""
    pyo = environ()
    m = pyo.ConcreteModel(name)
    m.keep = pyo.Var(range(n), domain=pyo.Binary if integer else pyo.UnitInterval)
    m.coverage = pyo.Constraint(expr=sum(m.keep.values()) == h)
    return m
