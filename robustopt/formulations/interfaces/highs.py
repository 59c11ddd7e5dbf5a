"""A linear Pyomo model in highspy. Pyomo's own interface has no callbacks, so no Ctrl-C."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from robustopt.errors import UnsupportedError
from robustopt.formulations.interfaces.engine import Clock, Engine, Result, Watcher
from robustopt.formulations.program import environ
from robustopt.kernels.jit import Floats

#: On a larger LP-LTAD, HiGHS's interior point method beats its simplex method.
_SIMPLEX_ROWS = 10_000


def _needs_scip(cause: str) -> UnsupportedError:
    return UnsupportedError(
        f"{cause}, which HiGHS does not take. SCIP does: pip install pyscipopt, and pass "
        "HiGHS(solver='scip_direct')"
    )


def refuse_sets(m: Any) -> None:
    if any(True for _ in m.component_data_objects(environ().SOSConstraint, active=True)):
        raise _needs_scip("the program has SOS constraints")


def linear_part(expression: Any) -> Any:
    """Pyomo's standard form, with all that is not linear in `nonlinear_expr`."""
    from pyomo.repn import generate_standard_repn

    return generate_standard_repn(expression, quadratic=False)


class Session(Engine):
    """A Pyomo model in HiGHS. A solve leaves its point in the Pyomo variables.

    With `relaxed` it holds only the linear constraints, over continuous variables, and no cost.
    """

    def __init__(self, m: Any, *, relaxed: bool = False) -> None:
        pyo, self._relaxed = environ(), relaxed
        if not relaxed:
            refuse_sets(m)
        self._variables = [v for v in m.component_data_objects(pyo.Var) if not v.fixed]
        self._column = {id(v): k for k, v in enumerate(self._variables)}
        self._row: dict[int, int] = {}
        self._contradiction = False
        bounds = np.array([v.bounds for v in self._variables], float).reshape(-1, 2)
        low, high = np.where(np.isnan(bounds), [-np.inf, np.inf], bounds).T
        integer = np.array([v.is_integer() and not relaxed for v in self._variables], bool)
        super().__init__(low, high, np.zeros(len(low)), integer)
        if not relaxed:
            self.minimise(next(m.component_data_objects(pyo.Objective, active=True)).expr)
        self.add(m.component_data_objects(pyo.Constraint, active=True))
        if not integer.any() and len(self._row) > _SIMPLEX_ROWS:
            self.configure(solver="ipm")

    def minimise(self, expression: Any) -> None:
        form, cost = linear_part(expression), np.zeros(len(self._variables))
        if not form.is_linear():
            raise _needs_scip("the objective is not linear")
        cost[[self._column[id(v)] for v in form.linear_vars]] = form.linear_coefs
        self.set_cost(cost)
        self._highs.changeObjectiveOffset(float(form.constant))

    def add(self, constraints: Iterable[Any]) -> None:
        from scipy import sparse

        ends, sides = [0], []
        columns: list[int] = []
        entries: list[float] = []
        for constraint in constraints:
            low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
            if not (form := linear_part(body)).is_linear():
                if self._relaxed:
                    continue
                raise _needs_scip(f"the constraint {constraint.name} is not linear")
            low = -math.inf if low is None else low - form.constant
            high = math.inf if high is None else high - form.constant
            self._contradiction |= not form.linear_vars and not low <= 0 <= high
            self._row[id(constraint)] = len(self._row)
            columns += [self._column[id(variable)] for variable in form.linear_vars]
            entries += form.linear_coefs
            ends.append(len(columns))
            sides.append((low, high))
        layout = np.array(entries, float), np.array(columns, int), ends
        matrix = sparse.csr_array(layout, (len(sides), len(self._variables)))
        self.add_rows(matrix, *np.array(sides, float).reshape(-1, 2).T)

    def change(self, constraints: Iterable[Any], variable: Any, entries: Floats) -> None:
        """Set a variable's coefficient in each of these constraints."""
        column = self._column[id(variable)]
        for constraint, entry in zip(constraints, entries.tolist(), strict=True):
            self._highs.changeCoeff(self._row[id(constraint)], column, entry)

    def suggest(self) -> None:
        """Start from the integer variables that have values. HiGHS completes the point."""
        known = [k for k in self._integers.tolist() if self._variables[k].value is not None]
        point = np.array([self._variables[k].value for k in known], float)
        if known:
            self._highs.setSolution(len(known), np.array(known, np.int32), point)

    def solve(self, clock: Clock, gap: float = 0.0, watcher: Watcher | None = None) -> Result:
        result = Result("infeasible") if self._contradiction else super().solve(clock, gap, watcher)
        if result.value is not None and not self._relaxed:
            for variable, x in zip(self._variables, self.point.tolist(), strict=True):
                variable.set_value(x, skip_validation=True)
        return result
