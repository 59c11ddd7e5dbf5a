"""A criterion that is declared in CVXPY."""

import copy
import functools
import math
import pickle
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from robustopt.algebra.linear import ROUNDING
from robustopt.criteria.base import Criterion
from robustopt.criteria.conic import declaration
from robustopt.criteria.conic.membership import holds
from robustopt.criteria.conic.program import Attempt, ConeProgram
from robustopt.criteria.fit import Fit
from robustopt.data.design import Design
from robustopt.data.rows import as_rows
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints

#: A fit is tried under other scalings until its relative gap is this small.
_REFIT_GAP = 1e-8
#: How many subsets' fits are remembered.
_REMEMBERED = 4096
_INFEASIBLE = "the constraints are infeasible: remove or loosen one"


class Declared(Criterion):
    """The sum of the h smallest of n losses, plus a penalty, all of them CVXPY expressions.

    `parts` are the variables, losses, penalty and constraints. `parameters` is what the user gave
    for the variables, and sets the form of a fit's `params`.
    """

    # Moving weight towards the rows of least loss never raises `relaxed`, which is concave.
    has_distances = has_subset_bound = has_relaxation = gravitational = True

    def __init__(self, parameters: Any, parts: tuple[Any, Any, Any, Any], h: int) -> None:
        variables, losses = parts[:2]
        design = Design(np.empty((0, losses.size)))  # the data is inside the expressions
        super().__init__(design, sum(variable.size for variable in variables), h)
        self.start_size = min(self.p, h)
        self._keys = tuple(parameters) if isinstance(parameters, Mapping) else None
        self._single = parameters is variables[0]
        self._shapes = tuple(variable.shape for variable in variables)
        # A private copy, which later changes to the user's arrays and parameters do not reach.
        self._declared = pickle.dumps(parts)
        whole = self._weighted(np.ones(self.n), np.arange(self.n))
        if (unclipped := declaration.under_pos(self._problem.losses)) is not None:
            declaration.warn_if_clipped(self._problem.values_at([unclipped], whole._state)[0])

    @functools.cached_property
    def _problem(self) -> "_Problem":
        return _Problem(*pickle.loads(self._declared))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_problem"}

    def fit(self, rows: Ints) -> Fit:
        rows = as_rows(rows, self.n)
        return self._weighted(np.bincount(rows, minlength=self.n).astype(float), rows)

    def _weighted(self, weights: Floats, rows: Ints) -> Fit:
        theta, value, bound = self._problem.minimise(weights.tobytes())
        ends = np.cumsum([math.prod(shape) for shape in self._shapes])[:-1]
        pieces = zip(np.split(theta.copy(), ends), self._shapes, strict=True)
        parts = [piece.reshape(shape) if shape else float(piece[0]) for piece, shape in pieces]
        params: Any = parts[0] if self._single else parts
        if self._keys is not None:
            params = dict(zip(self._keys, parts, strict=True))
        return Fit(value, rows, params=params, bound=bound, _state=theta)

    def distances(self, fit: Fit) -> Floats:
        return self._problem.losses_at(fit._state)

    def subset_bound(self, rows: Ints) -> float:
        """The dual bound of these rows' fit. Further rows only add losses, none negative."""
        bound = self.fit(rows).bound
        assert bound is not None
        return bound

    def rounding_advice(self) -> str | None:
        return (
            "the convex solver's dual bound on some subset does not reach its fit: centre and "
            "rescale the data, and bound any parameter that the losses leave free"
        )

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The least weighted loss plus penalty, and its gradient: the losses at the minimiser."""
        weights = np.asarray(weights, float)
        if weights.shape != (self.n,) or not (np.abs(weights - 0.5) <= 0.5 + 1e-9).all():
            raise ValueError(f"weights must be {self.n} numbers from 0 to 1")
        fit = self._weighted(weights.clip(0, 1), np.flatnonzero(weights > 0))
        return fit.objective, self.distances(fit)


class _Problem:
    """The declaration over one plain vector variable. CVXPY keeps values in it, hence the lock."""

    def __init__(self, variables: Any, losses: Any, penalty: Any, constraints: Any) -> None:
        import cvxpy as cp

        # Unpickled objects keep their ids, which new ones here may repeat. A deep copy has its own.
        variables, losses, penalty, constraints = copy.deepcopy(
            (variables, losses, penalty, constraints)
        )
        self.theta = cp.Variable(sum(variable.size for variable in variables))
        self.losses = declaration.rebuilt(losses, _slices(variables, self.theta))
        # CVXPY merges equal subexpressions, but only those of the losses go with a trimmed row.
        stand_ins = _slices(variables, cp.hstack([self.theta]))
        self.penalty = declaration.rebuilt(penalty, stand_ins)
        constraints = [declaration.rebuilt(rule, stand_ins) for rule in constraints]
        # Outside its domain an atom can have a harmless-looking value, as 1 / x has below 0.
        operands = [self.penalty, *(side for rule in constraints for side in rule.args)]
        self.rules = constraints + [rule for operand in operands for rule in operand.domain]
        self.floor = 0.0 if penalty.is_nonneg() else -math.inf
        try:
            self.program = ConeProgram(self.theta, self.losses, self.penalty, constraints)
        except ValueError:
            declaration.refuse_entries([losses, penalty, *constraints], np.isinf)
            raise
        self.lower, self.upper = self.program.limits()
        if (self.lower > self.upper + ROUNDING * np.abs(self.upper)).any():
            raise DataError(_INFEASIBLE)
        self.lock = threading.RLock()
        self.minimise = functools.lru_cache(min(_REMEMBERED, 1 + 10**6 // losses.size))(
            self._minimise
        )

    def values_at(self, expressions: list[Any], theta: Floats) -> list[Floats]:
        with self.lock, np.errstate(all="ignore"):
            self.theta.value = theta
            return [_dense(expression.value) for expression in expressions]

    def losses_at(self, theta: Floats) -> Floats:
        (losses,) = self.values_at([self.losses], theta)
        return np.where(np.isnan(losses), np.inf, losses)

    def _feasible(self, theta: Floats, accuracy: Floats) -> bool:
        """Whether each entry of each constraint holds, up to what theta's accuracy explains."""
        for rule in self.rules:
            sides = self.values_at(rule.args, theta)
            play = [np.zeros(side.shape) for side in sides]
            if holds(rule, sides, play):
                continue
            for step in np.diag(accuracy):
                moved = self.values_at(rule.args, theta + step)
                for total, before, after in zip(play, sides, moved, strict=True):
                    finite = np.isfinite(before) & np.isfinite(after)
                    total += np.abs(np.where(finite, after, 0) - np.where(finite, before, 0))
            if not holds(rule, sides, play):
                return False
        return True

    def _judged(self, attempt: Attempt, weights: Floats) -> tuple[Floats | None, float]:
        """The parameters within their limits and their objective, or infinity if infeasible."""
        if attempt.theta is None or not self._feasible(attempt.theta, attempt.accuracy):
            return None, math.inf
        theta = attempt.theta.clip(self.lower, self.upper)
        kept, losses = weights > 0, self.losses_at(theta)
        (penalty,) = self.values_at([self.penalty], theta)
        total = penalty.sum() + (0.0 if attempt.exact else weights[kept] @ losses[kept])
        return theta, float(total) if math.isfinite(total) else math.inf

    def _minimise(self, packed_weights: bytes) -> tuple[Floats, float, float]:
        weights = np.frombuffer(packed_weights)
        best, least, bound, statuses = None, math.inf, self.floor, []
        with self.lock:
            for attempt in self.program.attempts(weights):
                statuses.append(attempt.status)
                theta, value = self._judged(attempt, weights)
                if value < least:
                    best, least = theta, value
                if attempt.bound <= least + _REFIT_GAP * abs(least):  # else a point refutes it
                    bound = max(bound, attempt.bound)
                if best is not None and least - bound <= _REFIT_GAP * abs(least):
                    break
        if best is None:
            raise _no_fit(statuses)
        return best, least, min(bound, least)


def _dense(value: Any) -> Floats:
    return np.array(value.toarray() if hasattr(value, "toarray") else value, float)


def _slices(variables: list[Any], vector: Any) -> dict[int, Any]:
    """A part of the vector for each variable, with the sign that rules of convexity may need."""
    from cvxpy import reshape
    from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

    parts, first = {}, 0
    for variable in variables:
        part = reshape(vector[first : first + variable.size], variable.shape, order="C")
        if variable.is_nonneg() or variable.is_nonpos():
            part = nonneg_wrap(part) if variable.is_nonneg() else nonpos_wrap(part)
        parts[id(variable)], first = part, first + variable.size
    return parts


def _no_fit(statuses: list[str]) -> DataError:
    if any("PrimalInfeasible" in status for status in statuses):
        return DataError(_INFEASIBLE)
    if any("DualInfeasible" in status for status in statuses):
        return DataError("the objective is unbounded below: bound the penalty, or add a constraint")
    seen = ", ".join(dict.fromkeys(statuses))
    return DataError(f"the convex solver found no fit ({seen}): centre and rescale the data")
