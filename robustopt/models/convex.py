"""A trimmed estimator declared in CVXPY."""

import copy
import functools
import math
import pickle
import threading
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints
from robustopt.models._conic import Attempt, ConeProgram
from robustopt.models._data import as_rows, choose_h
from robustopt.models.base import Fit, Model

#: A fit is tried under other scalings until its relative gap is this small.
_REFIT_GAP = 1e-8
#: How many subsets' fits are remembered.
_REMEMBERED = 4096
_ALLOWED_ATTRIBUTES = ("nonneg", "nonpos", "bounds")


class ConvexModel(Model):
    """Minimise the sum of the h smallest of n convex losses, plus a convex penalty.

    Args:
        parameters: A CVXPY variable, or a list or dict of them. `Solution.params` has their
            values in the same form. The variables themselves are never written to.
        losses: A CVXPY expression with one convex, non-negative entry for each row.
        h: The rows to keep. The default is (n + p + 1) // 2, for p scalar parameters.
        coverage: h as a fraction of n.
        constraints: Convex CVXPY constraints on the parameters.
        penalty: A convex scalar expression of the parameters.
    """

    #: Moving weight towards the rows of least loss never raises `relaxed`, which is concave.
    gravitational: ClassVar[bool] = True

    def __init__(
        self,
        parameters: Any,
        losses: Any,
        h: int | None = None,
        *,
        coverage: float | None = None,
        constraints: Sequence[Any] = (),
        penalty: Any = 0.0,
    ) -> None:
        import cvxpy as cp

        penalty = penalty if isinstance(penalty, cp.Expression) else cp.Constant(penalty)
        constraints = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
        variables = _variables(parameters)
        _check_convex(losses, penalty, constraints)
        _check_leaves(variables, losses, [penalty, *constraints])
        self.n, self.p = losses.size, sum(variable.size for variable in variables)
        default = min((self.n + self.p + 1) // 2, self.n)
        self.h = choose_h(self.n, h, coverage, default=default, least=1, what="a fit")
        self._keys = tuple(parameters) if isinstance(parameters, Mapping) else None
        self._single = isinstance(parameters, cp.Variable)
        self._shapes = tuple(variable.shape for variable in variables)
        # A private copy, which later changes to the user's arrays and parameters do not reach.
        self._declared = pickle.dumps((variables, losses, penalty, constraints))
        self._weighted(np.ones(self.n), np.arange(self.n))

    @functools.cached_property
    def _problem(self) -> "_Problem":
        return _Problem(*pickle.loads(self._declared))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_problem"}

    @property
    def start_size(self) -> int:
        return min(self.p, self.h)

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
        fixed = {
            id(parameter): cp.Constant(parameter.value)
            for expression in (losses, penalty, *constraints)
            for parameter in expression.parameters()
        }
        self.losses = losses.tree_copy(fixed | _slices(variables, self.theta))
        # CVXPY merges equal subexpressions, but only those of the losses go with a trimmed row.
        stand_ins = fixed | _slices(variables, cp.hstack([self.theta]))
        self.penalty = penalty.tree_copy(stand_ins)
        constraints += [bound for variable in variables for bound in variable.domain]
        self.constraints = [constraint.tree_copy(stand_ins) for constraint in constraints]
        self.floor = 0.0 if penalty.is_nonneg() else -math.inf
        self.program = ConeProgram(self.theta, self.losses, self.penalty, self.constraints)
        self.lock = threading.RLock()
        self.minimise = functools.lru_cache(min(_REMEMBERED, 1 + 10**6 // losses.size))(
            self._minimise
        )

    def losses_at(self, theta: Floats) -> Floats:
        with self.lock, np.errstate(all="ignore"):
            self.theta.value = theta
            losses = np.array(self.losses.value, float)
        return np.where(np.isnan(losses), np.inf, losses)

    def _feasible(self, theta: Floats, accuracy: Floats) -> bool:
        """Whether each constraint holds, up to what the accuracy of theta explains."""
        for constraint in self.constraints:
            self.theta.value = theta
            violation, sides = constraint.violation(), [side.value for side in constraint.args]
            if np.all(violation == 0):
                continue
            allowed = 0.0
            for step in np.diag(accuracy):
                self.theta.value = theta + step
                moves = zip(constraint.args, sides, strict=True)
                allowed += max(np.abs(side.value - before).max() for side, before in moves)
            if not np.max(violation) <= allowed:
                return False
        return True

    def _value(self, attempt: Attempt, weights: Floats) -> float:
        """The objective, or infinity where a constraint is violated."""
        if attempt.theta is None or not self._feasible(attempt.theta, attempt.accuracy):
            return math.inf
        kept, losses = weights > 0, self.losses_at(attempt.theta)
        total = np.sum(self.penalty.value) + (
            0.0 if attempt.exact else weights[kept] @ losses[kept]
        )
        return float(total) if math.isfinite(total) else math.inf

    def _minimise(self, packed_weights: bytes) -> tuple[Floats, float, float]:
        weights = np.frombuffer(packed_weights)
        best, least, bound, statuses = None, math.inf, self.floor, []
        with self.lock:
            for attempt in self.program.attempts(weights):
                statuses.append(attempt.status)
                value = self._value(attempt, weights)
                if value < least:
                    best, least = attempt.theta, value
                if attempt.bound <= least + _REFIT_GAP * abs(least):  # else a point refutes it
                    bound = max(bound, attempt.bound)
                if best is not None and least - bound <= _REFIT_GAP * abs(least):
                    break
        if best is None:
            raise _no_fit(statuses)
        return best, least, min(bound, least)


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
        return DataError("the constraints are infeasible: remove or loosen one")
    if any("DualInfeasible" in status for status in statuses):
        return DataError("the objective is unbounded below: bound the penalty, or add a constraint")
    return DataError(
        f"the convex solver found no fit ({', '.join(statuses)}): centre and rescale the data"
    )


def _variables(parameters: Any) -> list[Any]:
    import cvxpy as cp

    variables = list(parameters.values()) if isinstance(parameters, Mapping) else parameters
    variables = list(variables) if isinstance(variables, list | tuple) else [variables]
    if not variables or not all(isinstance(variable, cp.Variable) for variable in variables):
        raise TypeError("parameters must be a cvxpy.Variable, or a list or dict of them")
    if len(set(map(id, variables))) < len(variables):
        raise DataError("a variable is listed twice in parameters: list each once")
    for variable in variables:
        for name, value in variable.attributes.items():
            if value is not None and value is not False and name not in _ALLOWED_ATTRIBUTES:
                raise DataError(
                    f"the variable {variable.name()} is declared {name}: parameters must be real "
                    "and continuous, with anything but a sign or bounds stated as a constraint"
                )
    return variables


def _check_convex(losses: Any, penalty: Any, constraints: list[Any]) -> None:
    import cvxpy as cp

    if not isinstance(losses, cp.Expression):
        raise TypeError(f"losses must be a CVXPY expression, not a {type(losses).__name__}")
    if losses.ndim != 1:
        raise DataError(f"losses has the shape {losses.shape}: give one entry per row, unsummed")
    if not penalty.is_scalar():
        raise DataError(f"the penalty has the shape {penalty.shape}: sum it to one number")
    for what, expression in (("the loss", losses), ("the penalty", penalty)):
        if not expression.is_convex():
            raise DataError(
                f"{what} is not convex by CVXPY's rules (its curvature is "
                f"{expression.curvature.lower()}), so no fit of it could be proven: restate it "
                "with convex atoms, or subclass robustopt.Model"
            )
    if not losses.is_nonneg():
        raise DataError(
            "CVXPY cannot show that the loss is non-negative, which bounds on subsets need: "
            "if it is, wrap it in cvxpy.pos(...)"
        )
    for k, constraint in enumerate(constraints):
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(f"constraint {k} is a {type(constraint).__name__}, not CVXPY's")
        if not constraint.is_dcp():
            raise DataError(f"constraint {k} is not convex by CVXPY's rules: restate or remove it")


def _check_leaves(variables: list[Any], losses: Any, others: list[Any]) -> None:
    from scipy import sparse

    listed = set(map(id, variables))
    if not losses.variables():
        raise DataError("the loss depends on no variable: there is nothing to fit")
    for expression in (losses, *others):
        for variable in expression.variables():
            if id(variable) not in listed:
                raise DataError(f"the variable {variable.name()} is used: add it to parameters")
        for leaf in (*expression.parameters(), *expression.constants()):
            if leaf.value is None:
                raise DataError(f"the CVXPY parameter {leaf.name()} has no value: set one")
            value = np.atleast_1d(leaf.value.data if sparse.issparse(leaf.value) else leaf.value)
            bad = np.argwhere(~np.isfinite(value) if expression is losses else np.isnan(value))
            if len(bad):
                raise DataError(
                    f"an array of shape {leaf.shape} in the model holds {value[tuple(bad[0])]} at "
                    f"position {bad[0].tolist()}: drop or fill such rows"
                )
