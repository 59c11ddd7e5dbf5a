"""What a Pyomo program holds, which decides who can solve it and whose bound can be trusted."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from robustopt.formulations.program import environ

#: Solvers may read a coefficient of this size or less as zero.
_FAINT = 1e-9
#: A row that moves by less than this stays within solvers' feasibility tolerances.
_HARMLESS = 1e-7


class Row(NamedTuple):
    """`low <= form <= high`, with the form in Pyomo's standard representation."""

    component: Any
    form: Any
    low: float = -math.inf
    high: float = math.inf


class Survey:
    """The active parts of a program, with one objective to minimise."""

    def __init__(self, m: Any) -> None:
        pyo = environ()
        objective = next(m.component_data_objects(pyo.Objective, active=True))
        self.objective = Row(objective, _form(objective.expr))
        rows = [_row(part) for part in m.component_data_objects(pyo.Constraint, active=True)]
        self.rows = [row for row in rows if not row.form.is_constant()]
        #: Whether a constraint with no free variable fails.
        self.contradictory = any(
            not row.low - _HARMLESS <= row.form.constant <= row.high + _HARMLESS
            for row in rows
            if row.form.is_constant()
        )
        self.sets = list(m.component_data_objects(pyo.SOSConstraint, active=True))
        self.variables = list({id(v): v for v in self._occurrences()}.values())

    def _occurrences(self) -> Iterator[Any]:
        for row in (self.objective, *self.rows):
            yield from row.form.linear_vars
            yield from (variable for pair in row.form.quadratic_vars for variable in pair)
            yield from row.form.nonlinear_vars
        for members in self.sets:
            yield from members.get_variables()

    def features(self) -> set[str]:
        """Which of "integer", "quadratic", "nonlinear" and "SOS" the program is."""
        forms = [row.form for row in (self.objective, *self.rows)]
        found = {
            "integer": any(variable.is_integer() for variable in self.variables),
            "quadratic": any(form.quadratic_vars for form in forms),
            "nonlinear": any(form.nonlinear_expr is not None for form in forms),
            "SOS": bool(self.sets),
        }
        return {feature for feature, present in found.items() if present}

    def bounded_below(self) -> bool:
        """Whether the variables' own bounds keep the objective from falling for ever."""
        from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

        return compute_bounds_on_expr(self.objective.component.expr)[0] is not None

    def faint_row(self) -> str | None:
        """The name of a row that changes if a solver drops its smallest coefficients."""
        for row in (self.objective, *self.rows):
            terms = zip(row.form.linear_coefs, row.form.linear_vars, strict=True)
            moved = sum(abs(c) * _reach(v) for c, v in terms if 0 < abs(c) <= _FAINT)
            terms = zip(row.form.quadratic_coefs, row.form.quadratic_vars, strict=True)
            moved += sum(
                abs(c) * _reach(u) * _reach(v) for c, (u, v) in terms if 0 < abs(c) <= _FAINT
            )
            if moved > _HARMLESS:
                return row.component.name
        return None


def _form(expression: Any) -> Any:
    from pyomo.repn import generate_standard_repn

    return generate_standard_repn(expression, quadratic=True)


def _row(constraint: Any) -> Row:
    low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    return Row(constraint, _form(body), float(low), float(high))


def _reach(variable: Any) -> float:
    return max(math.inf if side is None else abs(side) for side in variable.bounds)
