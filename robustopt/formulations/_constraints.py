"""The user's constraints: adding them to a program, and finding points that obey them.

The programs here have no big-M and no box, so they hold every feasible point.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from robustopt.formulations._coordinates import TYPICAL, Coordinates, around, criterion
from robustopt.formulations._highs import Clock, Result, Session, Unlimited, linear_form
from robustopt.formulations._program import Program, environ, new_program, values
from robustopt.kernels.jit import Floats, Ints
from robustopt.models.base import Fit

Rule = Callable[[Any], Any]

#: The relative gap to which a constrained refit is solved, and the margin in its bound.
_REFIT_GAP = 1e-9
_REFIT_MARGIN = 3e-9
_TANGENT_ROUNDS = 100
#: A refit whose scale turns out to be wrong by this factor is done again.
_RESCALE = 4.0
_STEPS = 10


class InfeasibleError(ValueError):
    """No subset and estimate satisfy the constraints of a formulation."""


def apply_rules(m: Any, rules: Sequence[Rule]) -> None:
    """Add the rules' constraints, each scaled so that the data's units do not meet tolerances."""
    if not rules:
        return
    pyo = environ()
    before = set(map(id, m.component_data_objects(pyo.Constraint)))
    m.added = pyo.ConstraintList()
    for rule in rules:
        stated = rule(m)
        single = hasattr(stated, "is_expression_type") or isinstance(stated, bool | np.bool_)
        for relation in [] if stated is None else [stated] if single else stated:
            if isinstance(relation, bool | np.bool_):
                raise ValueError(
                    f"a constraint gave {relation}, not a relation between the program's "
                    "variables: write, say, lambda m: m.keep[3] == 1"
                )
            m.added.add(relation)
    for constraint in m.component_data_objects(pyo.Constraint, active=True):
        if id(constraint) not in before:
            _normalise(constraint)


def _normalise(constraint: Any) -> None:
    low, body, high = constraint.to_bounded_expression(evaluate_bounds=True)
    form = linear_form(body, f"the constraint {constraint.name}")
    if size := max(map(abs, form.linear_coefs), default=0):
        terms = zip(form.linear_coefs, form.linear_vars, strict=True)
        body = sum(entry / size * variable for entry, variable in terms)
        low, high = (
            None if side is None else (side - form.constant) / size for side in (low, high)
        )
        constraint.set_value(body == low if low == high else (low, body, high))


class Region:
    """The subsets and estimates of a model that obey some rules."""

    def __init__(self, model: Any, rules: Sequence[Rule]) -> None:
        kind = criterion(model)
        assert kind is not None
        self.model, self.rules, self.criterion = model, rules, kind

    def descend(self, guess: Fit, clock: Clock) -> Fit:
        """A good feasible point, by concentration steps. The first is taken whatever the time."""
        best = self._step(guess)
        for _ in range(_STEPS):
            if best.objective == 0 or clock.stopped():
                break
            new = self._step(best)
            if not new.objective < best.objective * (1 - 1e-6):
                break
            best = new
        return best

    def _step(self, guess: Fit) -> Fit:
        """The feasible rows nearest to an estimate, refitted."""
        coordinates = self._around(guess, guess.subset)
        m = self._bare(coordinates)
        distances = np.abs(coordinates.target).sum(axis=0) / TYPICAL
        cost = np.minimum(distances**self.criterion.power, 1e6).tolist()
        m.objective = environ().Objective(expr=sum(c * m.keep[i] for i, c in enumerate(cost)))
        result = Session(m).solve(Unlimited(), 1e-4)
        fit = self.refit(Program(m).rows(self.model.h), guess) if _found(result) else None
        if fit is None:
            raise InfeasibleError(
                f"the constraints are infeasible: no estimate with h={self.model.h} of the "
                f"{self.model.n} rows satisfies them all. Remove or loosen one, or change h"
            )
        return fit

    def refit(self, rows: Ints, guess: Fit) -> Fit | None:
        """The best feasible estimate for these rows, with a bound, or None if there is none."""
        free = self.model.fit(rows)
        if self.admits(free):
            return free
        guess = self.model.evaluate(
            dataclasses.replace(guess, subset=rows, exact_fit=None), keep_subset=True
        )
        for _ in range(_STEPS):
            coordinates = self._around(guess, rows)
            fit = self._fit_rows(coordinates, rows)
            if fit is None or fit.objective == 0:
                break
            if 1 / _RESCALE < self._scale(fit) / coordinates.scale < _RESCALE:
                break
            guess = fit
        return fit

    def admits(self, fit: Fit) -> bool:
        m = self._bare(self._around(fit, fit.subset), fit.subset)
        for variable in m.theta.values():
            variable.bounds = 0.0, 0.0
        m.objective = environ().Objective(expr=0)
        return _found(Session(m).solve(Unlimited()))

    def _scale(self, fit: Fit) -> float:
        size = self.criterion.typical(fit.objective, self.model.h)
        if size == 0:  # an exact fit has no scale of its own
            losses = self.model.distances(fit) ** (1 / self.criterion.power)
            values = np.abs(self.model.X if fit.location is not None else self.model.y)
            off = losses[losses > 1e-10 * values.max()]
            size = 1e-3 * float(np.median(off) if off.size else values.max() or 1.0)
        return size / TYPICAL

    def _around(self, fit: Fit, rows: Ints) -> Coordinates:
        return around(self.model, fit, rows, self._scale(fit))

    def _bare(self, coordinates: Coordinates, rows: Ints | None = None) -> Any:
        m = new_program("constraints", self.model.n, self.model.h)
        coordinates.declare(m)
        apply_rules(m, self.rules)
        if rows is not None:
            kept = set(rows.tolist())
            for variable in m.keep.values():
                variable.domain = environ().UnitInterval
            m.these = environ().Constraint(
                range(self.model.n), rule=lambda m, i: m.keep[i] == int(i in kept)
            )
        return m

    def _fit_rows(self, coordinates: Coordinates, rows: Ints) -> Fit | None:
        pyo, m = environ(), self._bare(coordinates, rows)
        power, largest = self.criterion
        cells = [(i, j) for i in rows.tolist() for j in range(len(coordinates.target))]
        m.loss = pyo.Var(range(1 if largest else len(cells)), domain=pyo.NonNegativeReals)
        m.objective = pyo.Objective(expr=sum(m.loss.values()))
        m.under = pyo.ConstraintList()
        residuals = [coordinates.residual(m, i, j) for i, j in cells]
        squares = power == 2 and not largest
        program = Program(m, coordinates.scale**power, 2 if largest else 1)

        def underestimate(points: Floats) -> list[Any]:
            lines = [2 * a * r - a * a if squares else math.copysign(1, a) * r
                     for a, r in zip(points.tolist(), residuals, strict=True)]  # fmt: skip
            return [
                m.under.add(m.loss[0 if largest else k] >= line) for k, line in enumerate(lines)
            ]

        for side in (-TYPICAL, TYPICAL):
            underestimate(np.full(len(cells), side))
        session = Session(m)
        session.configure(solver="choose")  # the simplex method goes on from its last basis
        for _ in range(_TANGENT_ROUNDS):
            if not _found(result := session.solve(Unlimited())):
                return None
            fit, bound = program.estimate(self.model, rows), program.to_model(result.bound)
            points = coordinates.residuals(values(m.theta))[:, rows].T.ravel()
            if not squares or points @ points * (1 - _REFIT_GAP) <= result.bound + 1e-7:
                break
            session.add(underestimate(points))
        return dataclasses.replace(fit, bound=min(bound, fit.objective) * (1 - _REFIT_MARGIN))


def _found(result: Result) -> bool:
    if result.status == "failed":
        raise RuntimeError(f"HiGHS could not solve the constraints: {result.detail}")
    return result.value is not None
