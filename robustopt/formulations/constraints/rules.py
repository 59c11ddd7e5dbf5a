"""The user's constraints, read exactly as they were written, and the test of a point."""

import math
import numbers
import re
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from robustopt.algebra.linear import ROUNDING
from robustopt.criteria.base import Criterion
from robustopt.criteria.residuals import Linear
from robustopt.errors import UnsupportedError
from robustopt.formulations.constraints.polyhedra import (
    SLACK,
    Point,
    Polyhedron,
    Row,
    Side,
    Terms,
    add_terms,
)
from robustopt.formulations.coordinates import name_estimate
from robustopt.formulations.interfaces.highs import linear_part
from robustopt.formulations.program import environ, estimate_parts, interval, new_program

Rule = Callable[[Any], Any]

#: The key of a form's constant term.
CONSTANT = -1
#: The largest denominator of a simple fraction, and the size from which a side counts as absent.
_SIMPLE = 10_000
_ENDLESS = 1e300


def exact_form(expression: Any, column: Callable[[Any], int]) -> Terms | None:
    """An affine Pyomo expression in rational numbers, or None if it is not affine.

    Pyomo's own forms round, and would lose c in c - M * (1 - z) where M is large.
    """
    from pyomo.core import expr

    variable = getattr(expression, "is_potentially_variable", bool)()
    if not variable or (expression.is_variable_type() and expression.fixed):
        return {CONSTANT: rational(environ().value(expression))}
    if expression.is_variable_type():
        return {column(expression): Fraction(1)}
    parts: list[Any] = [exact_form(argument, column) for argument in expression.args]
    if None in parts:
        return None
    numbers = [part.get(CONSTANT, 0) if part.keys() <= {CONSTANT} else None for part in parts]
    if expression.is_named_expression_type() or isinstance(expression, expr.SumExpression):
        weighted: list[tuple[Any, Terms]] = [(1, part) for part in parts]
    elif isinstance(expression, expr.NegationExpression):
        weighted = [(-1, parts[0])]
    elif isinstance(expression, expr.ProductExpression) and numbers != [None, None]:
        weighted = [(numbers[1], parts[0]) if numbers[0] is None else (numbers[0], parts[1])]
    elif isinstance(expression, expr.DivisionExpression) and numbers[1]:
        weighted = [(1 / numbers[1], parts[0])]
    elif isinstance(expression, expr.PowExpression) and numbers[1] == 1:
        weighted = [(1, parts[0])]
    elif None not in numbers:
        return {CONSTANT: rational(environ().value(expression))}
    else:
        return None
    total: Terms = {}
    for factor, part in weighted:
        add_terms(total, Fraction(factor), part)
    return total


def rational(value: Any) -> Fraction:
    """The number that a float was most likely written for: a simple fraction, or its decimals."""
    number = float(value)
    simple = Fraction(number).limit_denominator(_SIMPLE)
    return simple if float(simple) == number and abs(number) < 2**53 else Fraction(repr(number))


def exact_side(value: float) -> Side:
    return math.copysign(math.inf, value) if abs(value) >= _ENDLESS else rational(value)


def _relations(stated: Any) -> Any:
    """What a rule returned, as a list. A tuple with a number or None in it is one ranged row."""
    if isinstance(stated, tuple) and any(isinstance(x, numbers.Real | None) for x in stated):
        return [stated]
    single = hasattr(stated, "is_expression_type") or not isinstance(stated, Iterable)
    return [] if stated is None else [stated] if single else stated


def _add_rules(m: Any, rules: Sequence[Rule]) -> None:
    m.added = environ().ConstraintList()
    for relation in (relation for rule in rules for relation in _relations(rule(m))):
        if isinstance(relation, bool | np.bool_):
            raise ValueError(
                f"a constraint gave {relation}, not a relation between the program's "
                "variables: write, say, lambda m: m.keep[3] == 1"
            )
        m.added.add(relation)


def export_rules(m: Any, rules: Sequence[Rule]) -> None:
    """Add the rules under their own names, each row divided by its largest continuous entry."""
    pyo = environ()
    before = set(map(id, m.component_data_objects(pyo.Constraint)))
    _add_rules(m, rules)
    for constraint in m.component_data_objects(pyo.Constraint, active=True):
        if id(constraint) in before:
            continue
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        form = linear_part(body)
        terms = list(zip(form.linear_coefs, form.linear_vars, strict=True))
        entries = [a for a, variable in terms if variable.is_continuous()] or form.linear_coefs
        if low is None and high is None:
            constraint.deactivate()
        elif size := max(map(abs, entries), default=0):
            body = sum(entry / size * variable for entry, variable in terms)
            low, high = (None if s is None else (s - form.constant) / size for s in (low, high))
            constraint.set_value(body == low if low == high else (low, body, high))


class Rules:
    """Rules as a polyhedron over `keep`, the estimate and the user's own variables, in that order.

    A model that is not linear in its estimate offers `keep` alone.
    """

    def __init__(self, criterion: Criterion, rules: Sequence[Rule]) -> None:
        pyo, n = environ(), criterion.n
        m = _with_rules(criterion, rules)
        variables = list(m.component_data_objects(pyo.Var))
        self.estimate = range(n, n + (criterion.p if isinstance(criterion, Linear) else 0))
        self.own = range(self.estimate.stop, len(variables))
        self.names = [variable.name for variable in variables]
        self.names[n : self.own.start] = [part.name for part in estimate_parts(m)]
        self.integer = [j < n or v.is_integer() for j, v in enumerate(variables)]
        self._columns = {id(variable): j for j, variable in enumerate(variables)}
        ends = [self._ends(variable, j) for j, variable in enumerate(variables)]
        rows = [self._row(c) for c in m.component_data_objects(pyo.Constraint, active=True)]
        self.polyhedron = Polyhedron(rows, *map(list, zip(*ends, strict=True))).within(
            dict.fromkeys(range(n), (Fraction(0), Fraction(1)))
        )

    def _ends(self, variable: Any, j: int) -> tuple[Side, Side]:
        if not (variable.is_integer() or variable.is_continuous()):
            raise UnsupportedError(
                f"the variable {variable.name} has the domain {variable.domain}: a constraint's "
                "variables must be real, integer or binary"
            )
        low, high = interval(variable)
        if variable.fixed:
            low, high = max(low, variable.value), min(high, variable.value)
        if self.integer[j]:
            low, high = np.ceil(low - 1e-9), np.floor(high + 1e-9)
        return exact_side(low), exact_side(high)

    def _column(self, variable: Any) -> int:
        if id(variable) not in self._columns:
            raise ValueError(
                f"a constraint uses the variable {variable.name}, which is not on the model that "
                "its rule was given: declare it in the rule, as m.z = Var(...)"
            )
        return self._columns[id(variable)]

    def _row(self, constraint: Any) -> Row:
        low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
        name = re.sub(
            r"theta\[(\d+)\]",
            lambda at: self.names[self.estimate[int(at[1])]],
            str(constraint.expr),
        )
        name = name if len(name) <= 80 else constraint.name
        try:
            terms = exact_form(body, self._column)
            low = exact_side(-math.inf if low is None else low)
            high = exact_side(math.inf if high is None else high)
        except (ValueError, OverflowError) as error:
            if "integer ratio" not in str(error):
                raise
            raise ValueError(f"the constraint {name} holds NaN or infinity: mend it") from None
        if terms is None:
            raise UnsupportedError(
                f"the constraint {name} is not linear, and those of subject_to must be"
            )
        constant, slack = terms.pop(CONSTANT, 0), Fraction(0)
        if all(self.integer[j] for j in terms) and any(a.denominator > 1 for a in terms.values()):
            sides = [side - constant for side in (low, high) if abs(side) < math.inf]
            slack = SLACK * sum(abs(a) for a in [*terms.values(), *sides] if a.denominator > 1)
        return Row(terms, low - constant - slack, high - constant + slack, name)

    def violation(self, x: Point) -> str | None:
        """What a point breaks with its integers rounded and its estimate in floats, or None.

        Only the estimate's terms get an allowance for rounding, so that no big-M enlarges it.
        """
        x = [
            Fraction(round(v) if self.integer[j] else float(v) if j in self.estimate else v)
            for j, v in enumerate(x)
        ]
        rows, low, high = self.polyhedron
        bounds = [
            Row({j: Fraction(1)}, low[j], high[j], f"on {name}'s range")
            for j, name in enumerate(self.names)
        ]
        for row in rows + bounds:
            size = sum(abs(a * x[j]) for j, a in row.terms.items() if j in self.estimate)
            value = row.at(x)
            if (excess := max(row.low - value, value - row.high)) > Fraction(ROUNDING) * size:
                return f"the constraint {row.name} is broken by {float(excess):.3g}"
        return None


def _with_rules(criterion: Criterion, rules: Sequence[Rule]) -> Any:
    """A program of nothing but the rules, over an estimate in the data's units."""
    pyo, m = environ(), new_program("constraints", criterion.n, criterion.h)
    if isinstance(criterion, Linear):
        m.theta = pyo.Var(range(criterion.p))
        name_estimate(m, list(m.theta.values()), criterion.is_location, criterion.intercept)
    try:
        _add_rules(m, rules)
    except AttributeError as error:
        if isinstance(criterion, Linear) or error.name not in (
            "location",
            "coef",
            "intercept",
            "scatter",
        ):
            raise
        raise UnsupportedError(
            "a constraint on this model can use only keep[i]: the estimate can be constrained in "
            "LTAD, LMS, and LTA or LTS without options. Other regressions take bounds="
        ) from None
    inert = pyo.Var, pyo.Constraint, pyo.Expression, pyo.Param, pyo.Set, pyo.RangeSet, pyo.Block
    for component in m.component_objects(active=True):
        if component.ctype not in (*inert, pyo.Suffix):
            raise UnsupportedError(
                f"a rule added the {component.ctype.__name__} {component.name}, but only variables "
                "and linear constraints are taken: state it with binaries"
            )
    return m
