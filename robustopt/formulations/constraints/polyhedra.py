"""Linear constraints in exact arithmetic, where neither units nor a big-M meet a tolerance."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

from robustopt.kernels.jit import EPS

#: The rounding of a side that was computed in floats, as a share of it.
SLACK = Fraction(4 * EPS)
#: Pivots, for each row, that follow the weights. Bland's rule then takes over, and cannot cycle.
_GUIDED = 4

Terms = dict[int, Fraction]
Point = list[Fraction]
#: A Fraction, or an infinite float.
Side = Any


class Row(NamedTuple):
    """low <= the sum of terms[j] * x[j] <= high."""

    terms: Terms
    low: Side
    high: Side
    name: str = ""

    def at(self, x: Sequence[Fraction]) -> Fraction:
        return sum((a * x[j] for j, a in self.terms.items()), Fraction(0))


def add_terms(total: Terms, factor: Fraction, terms: Terms) -> None:
    for j, a in terms.items():
        if entry := total.get(j, 0) + factor * a:
            total[j] = entry
        else:
            total.pop(j, None)


class Polyhedron(NamedTuple):
    """Rows, and each variable's bounds."""

    rows: list[Row]
    low: list[Side]
    high: list[Side]

    def within(self, limits: Mapping[int, tuple[Side, Side]]) -> "Polyhedron":
        low, high = list(self.low), list(self.high)
        for j, (least, most) in limits.items():
            low[j], high[j] = max(low[j], least), min(high[j], most)
        return Polyhedron(self.rows, low, high)

    def reduced(self) -> "Polyhedron":
        """Put in the fixed variables, which cancels their big-Ms."""
        rows = []
        for row in self.rows:
            free = {j: a for j, a in row.terms.items() if self.low[j] != self.high[j]}
            constant = sum(a * self.low[j] for j, a in row.terms.items() if j not in free)
            low, high = row.low - constant, row.high - constant
            if free or not low <= 0 <= high:
                rows.append(Row(free, low, high, row.name))
        return self._replace(rows=rows)

    def reachable(
        self, start: Point, weights: Sequence[float], estimate: range
    ) -> "tuple[Polyhedron, Point] | None":
        """The reduced polyhedron and a point in it, if there is one.

        If it is empty, the rows on the estimate alone are widened by rounding, so that a + b can
        equal their sum in floats. No other is, since a big-M would multiply the allowance.
        """
        region = self.reduced()
        if (point := region.point(start, weights)) is None:
            rows = [
                row._replace(
                    low=row.low - SLACK * abs(row.low), high=row.high + SLACK * abs(row.high)
                )
                if all(j in estimate for j in row.terms)
                else row
                for row in region.rows
            ]
            region = region._replace(rows=rows)
            point = region.point(start, weights)
        return None if point is None else (region, point)

    def point(self, start: Point, weights: Sequence[float]) -> Point | None:
        """A point inside, or None if there is none. Variables of most weight leave `start` first.

        This is the simplex method for feasibility of Dutertre and de Moura (2006). Each row's value
        is a further variable, and only those in the basis can be out of bounds.
        """
        count = len(start)
        low, high = self.low + [r.low for r in self.rows], self.high + [r.high for r in self.rows]
        if any(a > b for a, b in zip(low, high, strict=True)):
            return None
        x = [Fraction(min(max(value, low[j]), high[j])) for j, value in enumerate(start)]
        x += [row.at(x) for row in self.rows]
        basis = {count + i: dict(row.terms) for i, row in enumerate(self.rows)}
        weights = [*weights, *(_weight(row.terms, weights) for row in self.rows)]
        guided = _GUIDED * len(self.rows)
        while wrong := [i for i in basis if not low[i] <= x[i] <= high[i]]:
            i = min(wrong)
            change, terms = (low[i] if x[i] < low[i] else high[i]) - x[i], basis.pop(i)
            movable = [
                j for j, a in terms.items()
                if (x[j] < high[j] if (a > 0) == (change > 0) else x[j] > low[j])
            ]  # fmt: skip
            if not movable:  # every variable of the row is already at its best bound
                return None
            j, guided = min(movable), guided - 1
            if guided >= 0:
                j = max(movable, key=lambda k: abs(terms[k]) * Fraction(weights[k]))
            _pivot(basis, x, i, terms, j, change)
        return x[:count]


def _weight(terms: Terms, weights: Sequence[float]) -> float:
    return min(max((abs(float(a)) * weights[j] for j, a in terms.items()), default=1.0), 1e300)


def _pivot(basis: dict[int, Terms], x: Point, i: int, terms: Terms, j: int, change: Any) -> None:
    """Change x[i], which is `terms`, by moving x[j], and put j in its place in the basis."""
    entry = terms.pop(j)
    step, solved = change / entry, {i: 1 / entry} | {k: -a / entry for k, a in terms.items()}
    x[i] += change
    x[j] += step
    for k, other in basis.items():
        if (factor := other.pop(j, None)) is not None:
            x[k] += factor * step
            add_terms(other, factor, solved)
    basis[j] = solved


def units(rows: Sequence[Row], known: Mapping[int, float], count: int) -> list[float]:
    """A step for each variable that moves its rows no more than the known steps do."""
    steps = dict(known)
    while True:
        found: dict[int, float] = {}
        for row in rows:
            size = max((abs(a) * steps[j] for j, a in row.terms.items() if j in steps), default=0)
            for j in row.terms.keys() - steps.keys() if size else ():
                found[j] = min(found.get(j, math.inf), float(size / abs(row.terms[j])))
        if not found:
            return [min(max(steps.get(j, 1.0), 1e-250), 1e250) for j in range(count)]
        steps |= found
