"""The weighted fit of a CVXPY loss, as a cone program solved by Clarabel, with a dual bound.

CVXPY does the reformulation. Its own `solve` reports no bound, leaves trimmed rows in the program,
and meets the solver's tolerances in the data's units, so the solver is called from here.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import EPS, Floats
from robustopt.models._linear import _UNEXPLAINED, ROUNDING, SWAMPING, ordinary

_TOLERANCE = 1e-11
#: The dual residual is charged as if the optimum were this many times further out than the iterate.
_SAFETY = 10.0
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
    cones: list[Any]
    #: Which rows of A belong to a loss.
    of_loss: Any
    #: The part of each row of A, and of each auxiliary variable.
    row_parts: Any
    column_parts: Any


class ConeProgram:
    """Minimise weights @ losses + penalty over the vector variable theta."""

    def __init__(self, theta: Any, losses: Any, penalty: Any, constraints: list[Any]) -> None:
        import cvxpy as cp
        from scipy import sparse

        self._size, self._weights = theta.size, cp.Parameter(losses.size, nonneg=True)
        self._problem = cp.Problem(cp.Minimize(self._weights @ losses + penalty), constraints)
        data, _ = self._stuffed(np.ones(losses.size))
        first = data["param_prob"].var_id_to_col[theta.id]
        self._own = first + np.arange(theta.size)
        self._auxiliary = np.setdiff1d(np.arange(len(data["c"])), self._own)
        self._A, self._b = sparse.csr_array(data["A"]), data["b"]
        self._A.eliminate_zeros()
        self._cones, self._cone_of_row = _cones(data["dims"])
        self._part_of_cone, self._part_of_column = self._parts()
        unweighted, self._penalty_constant = self._stuffed(np.zeros(losses.size))
        self._loss_parts = self._paid_parts(data) & ~self._paid_parts(unweighted)
        # Whether the losses reach the cost through auxiliary variables of their own alone.
        weighted = (data["c"] != unweighted["c"]) | ((data["P"] - unweighted["P"]).diagonal() != 0)
        weighted[self._auxiliary[self._loss_parts[self._part_of_column]]] = False
        self._indirect = not weighted.any()

    def _stuffed(self, weights: Floats) -> tuple[dict[str, Any], float]:
        from scipy import sparse

        self._weights.value = weights
        data, _, inverse = self._problem.get_problem_data("CLARABEL")
        data["P"] = sparse.csr_array(data["P"] if "P" in data else (len(data["c"]),) * 2)
        return data, float(inverse[-1]["offset"])

    def _parts(self) -> tuple[Any, Any]:
        """Label the groups of cones and auxiliary variables that only the parameters connect."""
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        links, count = self._A[:, self._auxiliary].tocoo(), len(self._cones)
        edges = np.ones(links.nnz), (self._cone_of_row[links.row], count + links.col)
        graph = sparse.coo_array(edges, shape=(count + len(self._auxiliary),) * 2)
        self._part_count, labels = connected_components(graph, directed=False)
        return labels[:count], labels[count:]

    def _paid_parts(self, data: dict[str, Any]) -> Any:
        costs = (data["c"] != 0) | (data["P"].diagonal() != 0)
        paid = self._part_of_column[costs[self._auxiliary]]
        return np.bincount(paid, minlength=self._part_count) > 0

    def _restricted(self, weights: Floats) -> _Data:
        """The program without the parts that only state the losses of rows of no weight."""
        data, constant = self._stuffed(weights)
        live = ~self._loss_parts | self._paid_parts(data)
        cones = live[self._part_of_cone]
        rows = np.flatnonzero(cones[self._cone_of_row])
        columns = np.concatenate([self._own, self._auxiliary[live[self._part_of_column]]])
        row_parts = self._part_of_cone[self._cone_of_row[rows]]
        return _Data(
            data["P"][columns][:, columns],
            data["c"][columns],
            constant,
            self._A[rows][:, columns],
            self._b[rows],
            [self._cones[k] for k in np.flatnonzero(cones)],
            self._loss_parts[row_parts],
            row_parts,
            self._part_of_column[live[self._part_of_column]],
        )

    def attempts(self, weights: Floats) -> Iterator[Attempt]:
        """Solutions under different scalings, the likeliest first. Every bound is valid."""
        data = self._restricted(weights)
        k = self._size
        design, target = data.A[:, :k].toarray()[data.of_loss], data.b[data.of_loss]
        origin, axes = _whitened(design, target)
        left = np.abs(target - design @ origin)
        size = np.abs(target) + np.abs(design) @ np.abs(origin)
        reach = np.abs(axes).sum(axis=1)
        if _is_rounding(left, size, target):
            # With no slack and no auxiliary variable in use, the losses are their constant term.
            vanishes = data.constant == self._penalty_constant and self._indirect
            scale = float(size.max(initial=0.0))
            yield Attempt(origin, -math.inf, "exact", ROUNDING * scale * reach, vanishes)
            scales = [scale or 1.0]
        else:
            scales = [math.sqrt(np.mean(left**2)), float(size.max())]
        scaled = data if data.of_loss.all() else _in_own_units(data, axes)
        trials = [(scaled, origin, axes, scale) for scale in scales]
        trials.append((data, np.zeros(k), np.eye(k), 1.0))
        trusted = len(scales) if not len(design) or ordinary(design.T, SWAMPING).all() else 0
        for count, trial in enumerate(trials):
            theta, bound, status = _solve(*trial)
            moved = 0.0 if theta is None else np.abs(theta - origin)
            accuracy = _ACCURACY * (scales[0] * reach + moved) + ROUNDING * np.abs(origin)
            # In the data's own units the size of the optimum, and so the margin, is unknown.
            yield Attempt(theta, bound if count < trusted else -math.inf, status, accuracy)


def _is_rounding(left: Floats, size: Floats, target: Floats) -> bool:
    """Whether what a fit leaves is rounding, and also negligible beside the spread of the data."""
    if not len(left):
        return True
    height, spread = np.abs(target), np.abs(target - np.median(target))
    explained = ROUNDING * (height + np.median(height)) + _UNEXPLAINED * np.quantile(spread, 0.75)
    return bool((left <= np.minimum(ROUNDING * (size + np.median(size)), explained)).all())


def _cones(dims: Any) -> tuple[list[Any], Any]:
    """One Clarabel cone for each row of a linear cone and for each other cone; each row's cone."""
    import clarabel

    cones = [(clarabel.ZeroConeT(1), 1)] * dims.zero
    cones += [(clarabel.NonnegativeConeT(1), 1)] * dims.nonneg
    cones += [(clarabel.SecondOrderConeT(size), size) for size in dims.soc]
    cones += [(clarabel.PSDTriangleConeT(size), size * (size + 1) // 2) for size in dims.psd]
    cones += [(clarabel.ExponentialConeT(), 3)] * dims.exp
    cones += [(clarabel.PowerConeT(alpha), 3) for alpha in dims.p3d]
    cones += [(clarabel.GenPowerConeT(a, 1), len(a) + 1) for a in getattr(dims, "pnd", [])]
    sizes = np.array([size for _, size in cones], int)
    return [cone for cone, _ in cones], np.repeat(np.arange(len(cones)), sizes)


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
    from scipy import sparse

    k = len(axes)
    sizes = np.zeros(1 + max(data.row_parts.max(initial=0), data.column_parts.max(initial=0)))
    other = ~data.of_loss
    np.maximum.at(sizes, data.row_parts[other], np.abs(data.A[:, :k] @ axes)[other].max(axis=1))
    sizes = 2.0 ** np.round(np.log2(np.where(sizes > 0, sizes, 1.0)))
    rows = sparse.diags_array(1 / sizes[data.row_parts])
    columns = sparse.diags_array(np.concatenate([np.ones(k), sizes[data.column_parts]]))
    P, A = columns @ data.P @ columns, sparse.csr_array(rows @ data.A @ columns)
    return data._replace(P=P, q=columns @ data.q, A=A, b=rows @ data.b)


def _solve(data: _Data, origin: Floats, axes: Floats, scale: float) -> tuple[Any, float, str]:
    """Solve for x, where the parameters are origin + scale * axes @ x and the rest scale * x."""
    import clarabel
    from scipy import sparse

    k, rest = len(origin), len(data.q) - len(origin)
    change = sparse.block_diag([axes, sparse.eye_array(rest)], format="csc")
    shift = np.concatenate([origin, np.zeros(rest)])
    pull = data.P @ shift
    constant = data.constant + (data.q + pull / 2) @ shift
    P, q = scale**2 * (change.T @ data.P @ change), scale * (change.T @ (data.q + pull))
    A, b = sparse.csc_array(data.A @ change), (data.b - data.A @ shift) / scale
    unit = max(np.abs(q[k:]).max(initial=0.0), P.diagonal()[k:].max(initial=0.0))
    unit = unit or max(np.abs(q).max(), P.diagonal().max()) or 1.0
    P, q = P / unit, q / unit
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    found = clarabel.DefaultSolver(
        sparse.triu(P, format="csc"), q, A, b, data.cones, settings
    ).solve()
    x, z, status = np.array(found.x), np.array(found.z), str(found.status)
    if "Infeasible" in status or not np.isfinite(np.concatenate([x, z])).all():
        return None, -math.inf, status
    theta = origin + scale * axes @ x[:k]
    if not status.endswith("Solved"):
        return theta, -math.inf, status
    # z lies in the dual cone, so every feasible point v has a value of at least
    # -x'Px / 2 - b'z + residual'v. The residual would be 0 in exact arithmetic.
    residual = P @ x + q + A.T @ z
    margin = _SAFETY * np.abs(residual) @ (np.abs(x) + 1)
    rounding = 4 * EPS * (abs(data.A) @ (np.abs(shift) + np.abs(scale * (change @ x)))) / scale
    dual = -(x @ (P @ x)) / 2 - b @ z - margin - np.abs(z) @ (rounding + 4 * EPS * np.abs(b))
    return theta, float(constant + unit * dual - 4 * EPS * abs(constant)), status
