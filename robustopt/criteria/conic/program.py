"""The weighted fit of a CVXPY loss, as a cone program solved by Clarabel, with a dual bound.

CVXPY does the reformulation. Its own `solve` reports no bound, leaves trimmed rows in the program,
and meets the solver's tolerances in the data's units, so the solver is called from here.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from robustopt.algebra import exact_fits
from robustopt.algebra.linear import _UNEXPLAINED, ROUNDING, SWAMPING, Plane, ordinary
from robustopt.criteria.conic.cones import Cones, read_cones
from robustopt.criteria.conic.csr import leading, rescaled, with_leading
from robustopt.criteria.conic.dual import Dual, Equations
from robustopt.errors import DataError
from robustopt.kernels.jit import EPS, Floats
from robustopt.kernels.numeric.accurate import affine

_TOLERANCE = 1e-11
#: With the weights as a Parameter, CVXPY takes memory quadratic in the rows for curved losses.
#: From this many rows on, the program is compiled anew for each fit, with the weights as numbers.
_MANY_ROWS = 1000
#: Lengths that differ by less than this factor are solved for equally well in one unit.
_SAME_SCALE = 1e3
#: At most this many distances to constraints are tried as the unit of length.
_FAR_SCALES = 4
#: A direction of the parameters is undetermined if the rows see less than this share of it.
_RANK = 1e-13
#: The parameters are taken to be known to this share of their scale.
_ACCURACY = 1e-9


class Attempt(NamedTuple):
    """Parameters, their accuracy, and a bound. `exact`: the losses are 0 but for rounding."""

    theta: Floats | None
    bound: float
    status: str
    accuracy: Floats
    exact: bool = False


class _Data(NamedTuple):
    """Minimise x'Px / 2 + q'x + constant, with b - Ax in the cones. Parameters come first."""

    P: Any
    q: Floats
    constant: float
    A: Any
    b: Floats
    cones: Cones
    #: Which rows of A belong to a loss.
    of_loss: Any
    #: The part of each row of A, and of each auxiliary variable.
    row_parts: Any
    column_parts: Any


class ConeProgram:
    """Minimise weights @ losses + penalty over the vector variable theta."""

    def __init__(self, theta: Any, losses: Any, penalty: Any, constraints: list[Any]) -> None:
        import cvxpy as cp

        self._size, self._weights = theta.size, cp.Parameter(losses.size, nonneg=True)
        self._stated = lambda w: cp.Problem(cp.Minimize(w @ losses + penalty), constraints)
        anew = losses.size >= _MANY_ROWS
        self._problem = None if anew else self._stated(self._weights)
        data, constant = self._stuffed(np.ones(losses.size))
        first = data["param_prob"].var_id_to_col[theta.id]
        self._own = first + np.arange(theta.size)
        self._auxiliary = np.setdiff1d(np.arange(len(data["c"])), self._own)
        self._A, self._b, self._cones = _finite_cones(data, constant)
        self._part_of_cone, self._part_of_column = self._parts()
        unweighted, self._penalty_constant = self._stuffed(np.zeros(losses.size))
        self._loss_parts = self._paid_parts(data) & ~self._paid_parts(unweighted)
        # Whether the losses reach the cost through auxiliary variables of their own alone.
        weighted = (data["c"] != unweighted["c"]) | ((data["P"] - unweighted["P"]).diagonal() != 0)
        weighted[self._auxiliary[self._loss_parts[self._part_of_column]]] = False
        self._indirect = not weighted.any()

    def limits(self) -> tuple[Floats, Floats]:
        """Each parameter's range, from the linear rows that name nothing else."""
        equal = self._cones.equalities
        rows = np.flatnonzero((np.diff(self._A.indptr) == 1) & (equal | self._cones.inequalities))
        single = self._A[rows][:, self._own].tocoo()
        rows = rows[single.row]
        ends = self._b[rows] / single.data
        lower, upper = np.full(self._size, -np.inf), np.full(self._size, np.inf)
        np.maximum.at(lower, single.col, np.where((single.data < 0) | equal[rows], ends, -np.inf))
        np.minimum.at(upper, single.col, np.where((single.data > 0) | equal[rows], ends, np.inf))
        return lower, upper

    def _stuffed(self, weights: Floats) -> tuple[dict[str, Any], float]:
        from scipy import sparse

        self._weights.value = weights
        problem = self._stated(weights) if self._problem is None else self._problem
        data, _, inverse = problem.get_problem_data("CLARABEL")
        data["P"] = sparse.csr_array(data["P"] if "P" in data else (len(data["c"]),) * 2)
        return data, float(inverse[-1]["offset"])

    def _parts(self) -> tuple[Any, Any]:
        """Label the groups of cones and auxiliary variables that only the parameters connect."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        links, count = self._A[:, self._auxiliary].tocoo(), len(self._cones.for_solver)
        edges = np.ones(links.nnz), (self._cones.owner[links.row], count + links.col)
        graph = sparse.coo_array(edges, shape=(count + len(self._auxiliary),) * 2)
        self._part_count, labels = connected_components(graph, directed=False)
        return labels[:count], labels[count:]

    def _paid_parts(self, data: dict[str, Any]) -> Any:
        costs = (data["c"] != 0) | (data["P"].diagonal() != 0)
        paid = self._part_of_column[costs[self._auxiliary]]
        return np.bincount(paid, minlength=self._part_count) > 0

    def _restricted(self, weights: Floats, *, constrained: bool = True) -> _Data:
        """The program without the parts that only state the losses of rows of no weight."""
        data, constant = self._stuffed(weights)
        live = self._paid_parts(data) | (~self._loss_parts & constrained)
        cones = live[self._part_of_cone]
        rows = np.flatnonzero(cones[self._cones.owner])
        columns = np.concatenate([self._own, self._auxiliary[live[self._part_of_column]]])
        row_parts = self._part_of_cone[self._cones.owner[rows]]
        return _Data(
            data["P"][columns][:, columns],
            data["c"][columns],
            constant,
            self._A[rows][:, columns],
            self._b[rows],
            self._cones.only(cones),
            self._loss_parts[row_parts],
            row_parts,
            self._part_of_column[live[self._part_of_column]],
        )

    def attempts(self, weights: Floats) -> Iterator[Attempt]:
        """Solutions under different scalings, the likeliest first. Every bound is valid."""
        data = self._restricted(weights)
        frame = _Frame.of(data, self._size)
        if frame.exact:
            # With no slack and no auxiliary variable in use, the losses are their constant term.
            vanishes = data.constant == self._penalty_constant and self._indirect
            accuracy = ROUNDING * frame.size * np.abs(frame.axes).sum(axis=1)
            yield Attempt(frame.origin, -math.inf, "exact", accuracy, vanishes)
        scaled = data if data.of_loss.all() else _in_own_units(data, frame.axes)
        for scale in _scales(scaled, frame):
            yield (attempt := frame.attempt(scaled, frame.origin, scale))
            if attempt.theta is not None:  # once more, from there and in the unit that it suggests
                yield frame.attempt(scaled, attempt.theta, frame.spread(attempt.theta))
        if not data.of_loss.all():
            # Constraints that do not bind can still spoil the scaling. Without them a bound holds.
            free = _in_own_units(self._restricted(weights, constrained=False), frame.axes)
            yield frame.attempt(free, frame.origin, frame.scale)._replace(status="unconstrained")
        # In the data's own units rounding can hide a direction, so this gives no bound.
        theta, _, status = _solve(data, np.zeros(self._size), np.eye(self._size), 1.0, False)
        yield Attempt(theta, -math.inf, status, frame.accuracy(theta))


class _Frame(NamedTuple):
    """The losses' operands `target - design @ theta`, and coordinates that whiten them."""

    design: Floats
    target: Floats
    origin: Floats
    axes: Floats
    #: The size of the operands at the origin, and of the terms that they are sums of.
    scale: float
    size: float
    #: Whether the operands vanish at the origin.
    exact: bool
    #: Whether no entry of the design is so large that whitening loses the others.
    trusted: bool

    @classmethod
    def of(cls, data: _Data, k: int) -> "_Frame":
        design, target = leading(data.A, k)[data.of_loss], data.b[data.of_loss]
        origin, axes = _whitened(design, target)
        left = np.abs(target - design @ origin)
        sizes = np.abs(target) + np.abs(design) @ np.abs(origin)
        exact, size = _is_rounding(left, sizes, target), float(sizes.max(initial=0.0))
        if exact and len(target):
            exact = exact_fits.holds(np.vstack([design.T, target]), Plane(origin, 0.0), False)
        scale = (size or 1.0) if exact else math.sqrt(np.mean(left**2))
        trusted = not len(design) or bool(ordinary(design.T, SWAMPING).all())
        return cls(design, target, origin, axes, scale, size, exact, trusted)

    def spread(self, theta: Floats) -> float:
        """The size of the operands at theta."""
        left = self.target - self.design @ theta
        return max(self.scale, float(np.linalg.norm(left)) / math.sqrt(max(len(left), 1)))

    def accuracy(self, theta: Floats | None) -> Floats:
        theta = self.origin if theta is None else theta
        reach = self.spread(theta) * np.abs(self.axes).sum(axis=1)
        return _ACCURACY * (reach + np.abs(theta - self.origin)) + ROUNDING * np.abs(self.origin)

    def attempt(self, data: _Data, origin: Floats, scale: float) -> Attempt:
        theta, bound, status = _solve(data, origin, self.axes, scale, self.trusted)
        return Attempt(theta, bound, status, self.accuracy(theta))


def _scales(data: _Data, frame: _Frame) -> list[float]:
    """Guesses at how far the optimum is from the origin. A constraint can put it far away."""
    slack = data.b - leading(data.A, len(frame.origin)) @ frame.origin
    distances = np.abs(slack) * ~data.of_loss
    far = distances > _SAME_SCALE * frame.scale
    scales = [frame.scale] if frame.exact else [frame.scale, frame.size]
    if not far.any():
        return scales
    violated = far & (data.cones.equalities | (data.cones.inequalities & (slack < 0)))
    others: list[float] = []
    for distance in np.sort(distances[far])[::-1]:
        if not others or others[-1] > _SAME_SCALE * distance:
            others.append(float(distance))
    first = [float(distances[violated].max())] if violated.any() else []
    return list(dict.fromkeys(first + scales + others[:_FAR_SCALES]))


def _finite_cones(data: dict[str, Any], constant: float) -> tuple[Any, Floats, Cones]:
    """A, b and the cones, without those that an infinite bound leaves always satisfied."""
    from scipy import sparse

    cones = read_cones(data["dims"])
    kept = np.ones(len(cones.for_solver), bool)
    kept[cones.owner[cones.ceilings & (data["b"] == np.inf)]] = False
    rows = np.flatnonzero(kept[cones.owner])
    A, b = sparse.csr_array(data["A"])[rows], data["b"][rows]
    A.eliminate_zeros()
    if not all(
        np.isfinite(part).all() for part in (A.data, b, data["c"], data["P"].data, constant)
    ):
        raise DataError("a coefficient of the model overflows: rescale the data")
    return A, b, cones.only(kept)


def _is_rounding(left: Floats, size: Floats, target: Floats) -> bool:
    """Whether what a fit leaves is rounding, and also negligible beside the spread of the data."""
    if not len(left):
        return True
    height, spread = np.abs(target), np.abs(target - np.median(target))
    explained = ROUNDING * (height + np.median(height)) + _UNEXPLAINED * np.quantile(spread, 0.75)
    return bool((left <= np.minimum(ROUNDING * (size + np.median(size)), explained)).all())


def _whitened(design: Floats, target: Floats) -> tuple[Floats, Floats]:
    """A least squares point, and axes in which the design is orthogonal."""
    m, k = design.shape
    lengths = np.sqrt((design**2).sum(axis=0))
    lengths[lengths == 0] = 1.0
    u, singular, vt = np.linalg.svd(np.vstack([design / lengths, np.zeros((k, k))]), False)
    seen = singular > _RANK * singular[0]
    axes = vt.T / np.where(seen, singular, 1.0) / lengths[:, None]
    origin = np.zeros(k)
    for _ in range(2):
        origin += axes @ (seen * (u[:m].T @ (target - design @ origin)))
    return origin, axes * math.sqrt(max(m, 1))


def _in_own_units(data: _Data, axes: Floats) -> _Data:
    """Give each part of the penalty and the constraints the scale of a loss's residual.

    They are in the parameters' units. Dividing a whole part by one number keeps its cones.
    """
    k = len(axes)
    sizes = np.zeros(1 + max(data.row_parts.max(initial=0), data.column_parts.max(initial=0)))
    other = ~data.of_loss
    np.maximum.at(
        sizes, data.row_parts[other], np.abs(leading(data.A, k) @ axes)[other].max(axis=1)
    )
    sizes = 2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))
    rows = 1 / sizes[data.row_parts]
    columns = np.concatenate([np.ones(k), sizes[data.column_parts]])
    P, A = rescaled(data.P, columns, columns), rescaled(data.A, rows, columns)
    return data._replace(P=P, q=columns * data.q, A=A, b=rows * data.b)


def _moved(data: _Data, origin: Floats, axes: Floats, scale: float) -> tuple[_Data, Floats, float]:
    """The program in x, where the parameters are origin + scale * axes @ x and the rest scale * x.

    Also returns what each row is multiplied by, and the unit of the cost. Products with the axes
    are formed in twice the precision, so a direction that the data hardly see keeps its slope.
    """
    from scipy import sparse

    k, P = len(origin), data.P
    q, constant = data.q.copy(), data.constant
    if P.indptr[k]:
        change = sparse.block_diag([axes, sparse.eye_array(len(q) - k)], format="csc")
        pull = P[:, :k] @ origin
        P, q, constant = change.T @ P @ change, q + pull, constant - pull[:k] @ origin / 2
    own = np.vstack([leading(data.A, k), q[:k]]).T
    products = affine(own, np.vstack([axes.T, origin]), np.zeros(k + 1))
    q[:k], b = products[:k, -1], (data.b - products[k, :-1]) / scale
    # A distant inequality would set the size that the solver's tolerances are relative to.
    rows = 1 / np.where(data.cones.inequalities & (b > _SAME_SCALE), b, 1.0)
    A = with_leading(data.A, products[:k, :-1].T, rows)
    curvature = scale * P.diagonal()
    unit = max(np.abs(q[k:]).max(initial=0.0), curvature[k:].max(initial=0.0))
    unit = unit or max(np.abs(q).max(), curvature.max()) or 1.0
    constant += products[k, -1]
    moved = data._replace(P=P * (scale / unit), q=q / unit, constant=constant, A=A, b=rows * b)
    return moved, rows / scale, scale * unit


def _unmixed(
    data: _Data, origin: Floats, axes: Floats, rows: Floats, scale: float, unit: float
) -> Equations:
    """The parameters' dual equations in the moved program, before the axes combine them."""
    k = len(origin)
    curvature = leading(data.P, k).T
    costs = (data.q[:k] + curvature[:, :k] @ origin) * (scale / unit)
    curvature[:, :k] = curvature[:, :k] @ axes
    slopes = leading(data.A, k).T * rows
    return Equations(np.hstack([curvature * (scale**2 / unit), slopes]), costs)


def _clarabel(data: _Data) -> tuple[Floats, Floats, Floats, str]:
    """The variables, the slacks, the dual variables and the status."""
    import clarabel
    from scipy import sparse

    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    upper, cones = sparse.triu(data.P, format="csc"), data.cones.for_solver
    found = clarabel.DefaultSolver(upper, data.q, data.A, data.b, cones, settings).solve()
    return np.array(found.x), np.array(found.s), np.array(found.z), str(found.status)


def _solve(
    data: _Data, origin: Floats, axes: Floats, scale: float, bounded: bool
) -> tuple[Any, float, str]:
    """The parameters, a bound if one is wanted and can be proven, and the solver's status."""
    k = len(origin)
    moved, rows, unit = _moved(data, origin, axes, scale)
    x, slack, z, status = _clarabel(moved)
    if "Infeasible" in status or not np.isfinite(np.concatenate([x, z])).all():
        return None, -math.inf, status
    theta = origin + scale * axes @ x[:k]
    unmixed = _unmixed(data, origin, axes, rows * scale, scale, unit)
    dual = Dual(moved.P, moved.q, moved.A, moved.cones, unmixed, axes)
    if not bounded or (point := dual.repaired(x, z)) is None:
        return theta, -math.inf, status
    w, z = point
    curved = w @ (moved.P @ w) / 2
    # The margin is for the rounding in the program's coefficients, and in these sums.
    extent = np.concatenate([np.abs(origin) + np.abs(theta - origin), scale * np.abs(x[k:])])
    sums = np.abs(z) @ (rows * (abs(data.A) @ extent) + np.abs(moved.b)) + curved
    margin = 4 * EPS * (unit * sums + np.abs(data.q) @ extent + abs(moved.constant))
    left = np.abs(moved.P @ w + moved.q + moved.A.T @ z) @ np.abs(x)
    # The solver's point misses the cones a little. The bound allows for what it gains by that.
    left += np.abs(z) @ np.abs(moved.A @ x + slack - moved.b)
    return theta, float(moved.constant - unit * (curved + moved.b @ z + left) - margin), status
