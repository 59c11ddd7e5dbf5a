"""The subsets and estimates that obey the user's rules: finding, refitting and confirming them.

Nothing here has a big-M of ours or a box. The user's integers are branched on in exact arithmetic,
so a refit has them at whole values, with their big-Ms cancelled.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.residuals import Linear
from robustopt.errors import UnsupportedError
from robustopt.formulations.constraints.polyhedra import SLACK, Point, Polyhedron, units
from robustopt.formulations.constraints.refit import REFIT_GAP, Refit, Refitter, natural_steps
from robustopt.formulations.constraints.rules import Rule, Rules
from robustopt.formulations.constraints.transplant import scaled_rows
from robustopt.formulations.interfaces.engine import Clock, Engine, Unlimited
from robustopt.kernels.jit import Ints

_STEPS = 10
#: The most nodes in one search over the user's integers, and in a search for any point at all.
_NODES = 2_000
_FIRST_NODES = 20_000
_ONE, _ZERO = (Fraction(1),) * 2, (Fraction(0),) * 2


class InfeasibleError(ValueError):
    """No subset and estimate satisfy the constraints of a formulation."""


class Region:
    """The subsets and estimates of a model that obey some rules."""

    def __init__(self, criterion: Criterion, rules: Sequence[Rule]) -> None:
        self.criterion, self.rules = criterion, Rules(criterion, rules)
        #: The model, if the rules may use its estimate.
        self.linear = criterion if isinstance(criterion, Linear) else None
        self.whole = self.rules.polyhedron.within(dict.fromkeys(criterion.forced.tolist(), _ONE))

    def descend(self, guess: Fit, clock: Clock) -> Refit:
        """A good feasible point, by concentration steps. The first is taken whatever the time."""
        point = self._first_point(guess)
        best = self.refit(self._rows(point), point, clock)
        if best.fit is None:
            raise UnsupportedError(
                "the constraints can be met, but by no point that floating-point numbers hold to "
                "their last digits: loosen an equality, or rescale it"
            )
        for _ in range(_STEPS if self.criterion.has_distances else 0):
            assert best.fit is not None
            if self.criterion.lowest(best.fit) or clock.stopped():
                break
            rows = self._nearest(best.fit, self._fixing_all_but_rows(best.point), clock)
            if rows is None or np.array_equal(rows, best.fit.subset):
                break
            new = self.refit(rows, best.point, clock)
            if new.fit is None or self.criterion.gap(best.fit.objective, new.fit.objective) < 1e-6:
                break
            best = new
        return best

    def refit(self, rows: Ints, hint: Point, clock: Clock) -> Refit:
        """The best confirmed estimate for these rows. The bound is infinite if there is none."""
        region = self._keeping(rows, only=True)
        if self.linear is not None:
            return self._branch(region, hint, self._relaxed_fits(rows), clock)
        fit = self.criterion.fit(rows)
        bound = fit.objective if fit.bound is None else fit.bound
        return self._branch(region, hint, self._any_point(fit, bound), clock)

    def bound(self, rows: Ints, hint: Point) -> float:
        """A bound on every feasible subset that holds these rows, with the integers relaxed."""
        region = self._keeping(rows, only=False)
        if self.linear is None:
            return self._any_point(None, -math.inf)(region, hint).bound
        return self._relaxed_fits(rows)(region, hint).bound

    def confirmed(self, fit: Fit, variables: Mapping[str, float]) -> Refit:
        """The fit, if some values of the user's variables make it meet every constraint."""
        point = self._as_point(fit, variables)
        if self.rules.violation(point) is None:
            return Refit(fit, point, -math.inf)
        near = {j: (point[j] - SLACK * abs(point[j]), point[j] + SLACK * abs(point[j]))
                for j in self.rules.estimate}  # fmt: skip
        region = self._keeping(fit.subset, only=True).within(near)
        return self._branch(region, point, self._any_point(fit, 0.0), Unlimited())

    def violation(self, fit: Fit, variables: Mapping[str, float]) -> str | None:
        """What a fit breaks with these values of the user's variables, if no others mend it."""
        if self.confirmed(fit, variables).fit is not None:
            return None
        return self.rules.violation(self._as_point(fit, variables))

    def variables(self, point: Point) -> dict[str, float]:
        """The values of the user's own variables, by name."""
        return {self.rules.names[j]: float(point[j]) for j in self.rules.own}

    def _as_point(self, fit: Fit, variables: Mapping[str, float]) -> Point:
        keep = np.bincount(fit.subset, minlength=self.criterion.n).tolist()
        estimate = self.linear.estimate(fit).tolist() if self.linear else []
        own = [variables.get(self.rules.names[j], 0.0) for j in self.rules.own]
        return list(map(Fraction, keep + estimate + own))

    def _rows(self, point: Point) -> Ints:
        return np.flatnonzero([value == 1 for value in point[: self.criterion.n]])

    def _keeping(self, rows: Ints, only: bool) -> Polyhedron:
        others = dict.fromkeys(range(self.criterion.n) if only else (), _ZERO)
        return self.whole.within(others | dict.fromkeys(rows.tolist(), _ONE))

    def _fixing_all_but_rows(self, point: Point) -> Polyhedron:
        return self.whole.within({j: (v, v) for j, v in enumerate(point) if j >= self.criterion.n})

    def _relaxed_fits(self, rows: Ints) -> Callable[[Polyhedron, Point], Refit]:
        assert self.linear is not None
        return Refitter(self.linear, self.rules, rows).within

    def _any_point(self, fit: Fit | None, bound: float) -> Callable[[Polyhedron, Point], Refit]:
        """A relaxation in which every point is as good as any other."""
        steps: Any = (
            natural_steps(self.linear, np.arange(self.criterion.n), 1.0) if self.linear else []
        )
        known = dict(zip(self.rules.estimate, map(float, steps), strict=True))
        weights = units(self.whole.rows, known, len(self.whole.low))
        # Whole numbers are left as they are for as long as anything else can move.
        weights = [w * 1e-30 if self.rules.integer[j] else w for j, w in enumerate(weights)]

        def relax(region: Polyhedron, start: Point) -> Refit:
            found = region.reachable(start, weights, self.rules.estimate)
            return Refit(None, start, math.inf) if found is None else Refit(fit, found[1], bound)

        return relax

    def _branch(
        self,
        region: Polyhedron,
        start: Point,
        relax: Callable[[Polyhedron, Point], Refit],
        clock: Clock,
        nodes: int = _NODES,
    ) -> Refit:
        """Branch on fractional integers, depth first. The clock counts once there is a point."""
        best, floor = Refit(None, start, math.inf), math.inf
        stack = [(region, start, -math.inf)]
        while stack and nodes and not (best.fit is not None and clock.stopped()):
            region, start, bound = stack.pop()
            if not self._beaten(bound, best):
                found, nodes = relax(region, start), nodes - 1
                bound = max(bound, found.bound)
                if found.fit is not None and not self._beaten(bound, best):
                    if children := self._children(region, found.point):
                        stack += [(child, found.point, bound) for child in children]
                        continue
                    better = best.fit is None or found.fit.objective < best.fit.objective
                    if better and self.rules.violation(found.point) is None:
                        best = found
            floor = min(floor, bound)
        return best._replace(bound=min([floor, *(bound for *_, bound in stack)]))

    def _beaten(self, bound: float, best: Refit) -> bool:
        if best.fit is None:
            return False
        return bound >= best.bound or self.criterion.gap(best.fit.objective, bound) <= 2 * REFIT_GAP

    def _children(self, region: Polyhedron, point: Point) -> list[Polyhedron]:
        """The two sides of the most fractional integer, the nearer one last."""
        loose = [j for j, v in enumerate(point) if self.rules.integer[j] and v.denominator > 1]
        if not loose:
            return []
        j = max(loose, key=lambda k: abs(point[k] - round(point[k])))
        below = Fraction(math.floor(point[j]))
        sides = [(-math.inf, below), (below + 1, math.inf)]
        sides = sides[::-1] if round(point[j]) == below else sides
        return [region.within({j: side}) for side in sides]

    def _first_point(self, guess: Fit) -> Point:
        rows = self._nearest(guess, self.whole, Unlimited())
        start = self._as_point(guess, {})
        if rows is not None:
            start[: self.criterion.n] = map(
                Fraction, np.bincount(rows, minlength=self.criterion.n).tolist()
            )
        relax = self._any_point(guess, 0.0)
        found = self._branch(
            self.whole, start, relax, Unlimited(), _FIRST_NODES if rows is not None else 200
        )
        if found.fit is not None:
            return found.point
        if rows is not None and found.bound < math.inf:
            raise UnsupportedError(
                f"no point that meets the constraints was found in {_FIRST_NODES:,} nodes, and "
                "none was ruled out: bound the integers, or give a feasible subset as start="
            )
        raise InfeasibleError(
            f"the constraints are infeasible: no estimate with h={self.criterion.h} of the "
            f"{self.criterion.n} rows satisfies them all. Remove or loosen one, or change h"
        )

    def _nearest(self, fit: Fit, region: Polyhedron, clock: Clock) -> Ints | None:
        """The rows nearest to a fit that the constraints on integers alone allow, if any do."""
        from scipy import sparse

        n, integer = self.criterion.n, self.rules.integer
        cost: Any
        if self.criterion.has_distances:
            cost = np.argsort(np.argsort(self.criterion.distances(fit), kind="stable")) / n
        else:
            cost = 1.0 - np.bincount(fit.subset, minlength=n)
        region = region.reduced()
        region = region._replace(rows=[r for r in region.rows if all(integer[j] for j in r.terms)])
        if any(a > b for a, b in zip(region.low, region.high, strict=True)):
            return None
        rows = list(scaled_rows(region, integer))
        low, high = (
            np.where(integer, np.array(end, float), 0) for end in (region.low, region.high)
        )
        engine = Engine(low, high, np.pad(cost, (0, len(integer) - n)), np.array(integer))
        matrix = sparse.lil_array((len(rows), len(integer)))
        for i, (terms, _) in enumerate(rows):
            matrix[[i], list(terms)] = list(terms.values())
        engine.add_rows(matrix, np.full(len(rows), -np.inf), np.array([most for _, most in rows]))
        result = engine.solve(clock, 1e-2)
        if result.value is None:
            return None if result.status == "infeasible" else fit.subset
        return smallest(-engine.point[:n], self.criterion.h)
