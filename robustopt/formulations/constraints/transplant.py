"""Put the user's constraints into a program, as a relaxation that a solver can be trusted with.

Big-Ms shrink to what the program's ranges need. What then still dwarfs the rest of its row widens
that row, or removes it. No feasible point is lost, and a refit has the last word on every subset.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

from robustopt.formulations.constraints.polyhedra import (
    Point,
    Polyhedron,
    Row,
    Side,
    Terms,
    add_terms,
    units,
)
from robustopt.formulations.constraints.rules import CONSTANT, Rules, exact_form, exact_side
from robustopt.formulations.interfaces.engine import Clock
from robustopt.formulations.program import environ, estimate_parts, interval
from robustopt.formulations.scaling import bound_variables

#: The most that the entries of one row may differ by, and the furthest bound or side.
_SPREAD = 10**6
_FAR = 10**8
_PASSES = 3


def _inequalities(rows: Sequence[Row]) -> Iterator[tuple[Terms, Fraction]]:
    for row in rows:
        if row.high < math.inf:
            yield dict(row.terms), row.high
        if row.low > -math.inf:
            yield {j: -a for j, a in row.terms.items()}, -row.low


def _least(a: Fraction, low: Side, high: Side) -> Side:
    return a * (low if a > 0 else high)


def _propagated(region: Polyhedron, integer: Sequence[bool], which: set[int]) -> Polyhedron:
    """Narrow the bounds of the variables `which` to what each row leaves them."""
    low, high = list(region.low), list(region.high)
    for terms, most in [*_inequalities(region.rows)] * _PASSES:
        parts = {j: _least(a, low[j], high[j]) for j, a in terms.items()}
        endless = {j for j, part in parts.items() if part == -math.inf}
        total = sum(part for j, part in parts.items() if j not in endless)
        for j in which & (endless or terms.keys()) if len(endless) <= 1 else ():
            end = (most - total + (0 if endless else parts[j])) / abs(terms[j])
            end = math.floor(end) if integer[j] else math.nextafter(float(end), math.inf)
            if terms[j] > 0:
                high[j] = min(high[j], Fraction(end))
            else:
                low[j] = max(low[j], -Fraction(end))
    return Polyhedron(region.rows, low, high)


def scaled_rows(
    region: Polyhedron, integer: Sequence[bool]
) -> Iterator[tuple[dict[int, float], float]]:
    """Well-scaled inequalities terms @ x <= most, which every whole point of the region meets."""
    low, high = region.low, region.high
    for terms, most in _inequalities(region.rows):
        excess = -sum(_least(-a, low[j], high[j]) for j, a in terms.items()) - most
        if excess <= 0:
            continue
        for j, a in terms.items():
            # At its slack value this binary frees the row, and it still does with a smaller entry.
            if integer[j] and high[j] - low[j] == 1 and abs(a) > excess:
                terms[j] = excess if a > 0 else -excess
                most += (terms[j] - a) * (high[j] if a > 0 else low[j])
        largest = max(map(abs, terms.values()), default=0)
        for j in [j for j, a in terms.items() if abs(a) * _SPREAD < largest]:
            most -= _least(terms.pop(j), low[j], high[j])
        sizes = [abs(a) for j, a in terms.items() if not integer[j]]
        size = max(sizes, default=largest) or abs(most)
        if most < _FAR * size:
            yield {j: float(a / size) for j, a in terms.items()}, float(most / size)


def transplant(m: Any, rules: Rules, centre: Point, clock: Clock) -> None:
    """Add the rules to a program. `centre` is a point that meets them."""
    pyo, region = environ(), rules.polyhedron
    count, n = len(centre), rules.estimate.start
    forms, variables = _estimate_forms(m, rules, clock)
    rows = [row for row in region.rows if all(j in forms for j in row.terms if j in rules.estimate)]
    ends = [tuple(map(exact_side, interval(variable))) for variable in variables]
    integer = [*rules.integer, *(variable.is_integer() for variable in variables)]
    low, high = region.low + [end[0] for end in ends], region.high + [end[1] for end in ends]
    region = Polyhedron([_substituted(row, forms) for row in rows], low, high)
    region = _propagated(region, integer, {*range(n), *rules.own}).reduced()
    steps = units(region.rows, dict.fromkeys(range(count, len(low)), 1.0), len(low))
    m.robustopt_own = pyo.Var(rules.own)
    shifts = {}
    for j in rules.own:  # centred on the known point, and scaled to match the estimate
        step = Fraction(1 if integer[j] else steps[j])
        shifts[j] = {j: step, CONSTANT: centre[j]}
        least, most = (region.low[j] - centre[j]) / step, (region.high[j] - centre[j]) / step
        region.low[j] = least if least > -_FAR else -math.inf
        region.high[j] = most if most < _FAR else math.inf
        m.robustopt_own[j].domain = pyo.Integers if integer[j] else pyo.Reals
        m.robustopt_own[j].bounds = float(region.low[j]), float(region.high[j])
    region = region._replace(rows=[_substituted(row, shifts) for row in region.rows])
    named = {**m.keep, **m.robustopt_own, **dict(enumerate(variables, count))}
    m.robustopt_rules = pyo.ConstraintList()
    for i in range(n):
        if region.low[i] == region.high[i]:
            m.robustopt_rules.add(m.keep[i] == int(region.low[i]))
    for terms, most in scaled_rows(region, integer):
        if terms:
            m.robustopt_rules.add(sum(a * named[j] for j, a in terms.items()) <= most)


def _estimate_forms(m: Any, rules: Rules, clock: Clock) -> tuple[dict[int, Terms], list[Any]]:
    """The estimate in the program's variables, which are numbered on from the rules' own."""
    found: dict[int, Any] = {}

    def column(variable: Any) -> int:
        found.setdefault(id(variable), variable)
        return len(rules.names) + list(found).index(id(variable))

    parts = estimate_parts(m)
    if len(parts) != len(rules.estimate):
        return {}, []
    forms = {j: exact_form(part, column) for j, part in zip(rules.estimate, parts, strict=True)}
    bound_variables(m, found.values(), clock)
    return {j: form for j, form in forms.items() if form is not None}, list(found.values())


def _substituted(row: Row, forms: dict[int, Terms]) -> Row:
    terms: Terms = {}
    for j, a in row.terms.items():
        add_terms(terms, a, forms.get(j, {j: Fraction(1)}))
    constant = terms.pop(CONSTANT, 0)
    return Row(terms, row.low - constant, row.high - constant, row.name)
