"""Random constrained problems, and their optima by brute force. Uses nothing of robustopt's.

A problem is drawn in natural units and handed over in others. Its constraints come twice: as a
user's rule, and as a union of polyhedra over the estimate in natural units.
"""

import itertools
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo
from oracle import solutions, subsets

FAMILIES = ["bound", "sparse", "indicator", "either", "budget", "total", "rows", "grid"]


class Piece(NamedTuple):
    """A @ estimate <= b, for the subsets that `allows`."""

    A: list
    b: list
    allows: object = None


class Problem(NamedTuple):
    name: str
    X: np.ndarray
    y: np.ndarray
    h: int
    rule: object
    optimum: float
    #: Whether an estimate in the user's units, with these rows, meets the constraints.
    meets: object


def _data(rng, name, n):
    X = rng.normal(size=(n, 2))
    noise = rng.choice([0.3, 0.3, 1e-3, 1e-6, 0.0])
    if name == "LTAD":
        X = 1 + noise * X
        X[:2] += 3 * rng.normal(size=(2, 2))
        return X, None
    if (shape := rng.random()) < 0.2:
        X[:, 1] = np.arange(n) % 3 == 0
    elif shape < 0.35:
        X = np.round(2 * X) + np.eye(n, 2) / 2
    y = X.sum(axis=1) + noise * rng.normal(size=n)
    y[:2] += 4 * rng.normal(size=2)
    return X, y


def _constraints(rng, family, unit, n):
    """`unit[j]` is the user's value of a natural 1 in part j of the estimate."""
    M, (a, b), k = 10.0 ** rng.integers(10), np.sort(rng.normal(1, 1, 2)), int(rng.integers(n))
    (u, v), e, f = unit.tolist(), np.array([1.0, 0]), np.array([0, 1.0])
    a, b = float(a), float(b)

    def parts(m):
        return (m.location if hasattr(m, "location") else m.coef).values()

    def rule(m):
        c, d = parts(m)
        m.z = pyo.Var(range(2), domain=pyo.Binary)
        m.size, m.steps = pyo.Var(range(2)), pyo.Var(domain=pyo.Integers, bounds=(-2, 2))
        z, keep, size = m.z, m.keep, m.size
        return {
            "bound": [c <= a * u, d >= b * v],
            "sparse": [s * w <= M * z[j] for j, w in enumerate((c, d)) for s in (1, -1)]
            + [z[0] + z[1] <= 1],
            "indicator": [c >= b * u - M * (1 - keep[k]), keep[k] + keep[k - 1 if k else 1] >= 1],
            "either": [c <= a * u + M * z[0], c >= b * u - M * (1 - z[0])],
            "budget": [s * w <= size[j] for j, w in enumerate((c, d)) for s in (1, -1)]
            + [size[0] / u + size[1] / v <= abs(a)],
            "total": [c / u + d / v == a],
            "rows": [keep[0] + keep[1] >= z[0], d <= a * v + M * z[0], keep[n - 1] == 0],
            "grid": [c == 0.7 * u * m.steps],
        }[family]

    def has(*rows):
        return lambda kept: np.isin(kept, rows).any(axis=1)

    def without_last(kept):
        return kept[:, -1] < n - 1

    pieces = {
        "bound": [Piece([e, -f], [a, -b])],
        "sparse": [Piece([e, -e, f, -f], np.repeat(ends, 2)) for ends in ([M / u, 0], [0, M / v])],
        "indicator": [
            Piece([-e], [-b], has(k)),
            Piece([-e], [M / u - b], lambda kept: has(k - 1 if k else 1)(kept) & ~has(k)(kept)),
        ],
        "either": [Piece([e, -e], [a, M / u - b]), Piece([e, -e], [a + M / u, -b])],
        "budget": [Piece([e + f, e - f, f - e, -e - f], [abs(a)] * 4)],
        "total": [Piece([e + f, -e - f], [a, -a])],
        "rows": [
            Piece([f], [a], without_last),
            Piece([f], [a + M / v], lambda kept: has(0, 1)(kept) & without_last(kept)),
        ],
        "grid": [Piece([e, -e], [0.7 * steps, -0.7 * steps]) for steps in range(-2, 3)],
    }  # fmt: skip
    return rule, pieces[family]


def _inside(points, A, b, slack):
    return (points @ A.T <= b + slack * (1 + np.abs(b))).all(axis=1)


def _vertices(planes, heights):
    chosen = subsets(len(planes), planes.shape[1])
    return solutions(planes[chosen], heights[chosen])


def _least_squares(D, y, A, b):
    """The best point on each face of the polyhedron."""
    for size in range(3):
        for active in map(list, itertools.combinations(range(len(A)), size)):
            start = np.linalg.lstsq(A[active], b[active])[0] if size else np.zeros(D.shape[1])
            free = (
                np.linalg.svd(A[active])[2][np.linalg.matrix_rank(A[active]) :]
                if size
                else np.eye(3)
            )
            yield start + np.linalg.lstsq(D @ free.T, y - D @ start, rcond=1e-12)[0] @ free


def _piece_optimum(name, X, y, h, piece):
    n, kept = len(X), subsets(len(X), h)
    kept = kept if piece.allows is None else kept[piece.allows(kept)]
    A, b = np.array(piece.A), np.array(piece.b, float)
    if name == "LTAD":
        planes = np.vstack([np.repeat(np.eye(2), n, axis=0), A])
        points = _vertices(planes, np.r_[X.T.ravel(), b])
        losses = np.abs(X - points[_inside(points, A, b, 1e-13), None]).sum(axis=2)
        return losses[:, kept].sum(axis=2).min(initial=np.inf)
    D, A = np.column_stack([X, np.ones(n)]), np.pad(A, ((0, 0), (0, 1)))
    if name == "LTS":
        points = np.array([t for rows in kept for t in _least_squares(D[rows], y[rows], A, b)])
    elif name == "LTA":
        points = _vertices(np.vstack([D, A]), np.r_[y, b])
    else:
        widths = np.r_[np.ones(2 * n), 0 * b]
        points = _vertices(np.c_[np.vstack([D, -D, A]), widths], np.r_[y, -y, b])[:, :3]
    sizes = np.abs(y - points[_inside(points, A, b, 1e-13)] @ D.T)[:, kept]
    values = {
        "LTS": (sizes**2).sum(axis=2),
        "LTA": sizes.sum(axis=2),
        "LMS": sizes.max(axis=2) ** 2,
    }
    return values[name].min(initial=np.inf)


def problem(name, family, seed):
    rng = np.random.default_rng([seed, FAMILIES.index(family), *name.encode()])
    n, h = 8, int(rng.integers(5, 7))
    X, y = _data(rng, name, n)
    *x_units, y_unit = 10.0 ** (rng.integers(-9, 10, 3) * (rng.random() < 0.75))
    x_units = np.full(2, y_unit) if name == "LTAD" else np.array(x_units)
    unit = x_units if name == "LTAD" else y_unit / x_units
    rule, pieces = _constraints(rng, family, unit, n)
    power = 2 if name in ("LTS", "LMS") else 1
    best = min(_piece_optimum(name, X, y, h, piece) for piece in pieces)

    def meets(estimate, rows):
        return any(
            _inside((estimate / unit)[None], np.array(piece.A), np.array(piece.b, float), 1e-12)[0]
            and (piece.allows is None or piece.allows(rows[None])[0])
            for piece in pieces
        )

    best = 0.0 if best ** (1 / power) < 1e-12 else best * y_unit**power
    return Problem(name, X * x_units, None if y is None else y * y_unit, h, rule, best, meets)
