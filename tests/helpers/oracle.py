"""Brute force from the definitions, and awkward data to try it on. Uses nothing of robustopt's."""

import itertools

import numpy as np
from scipy.optimize import minimize

REGRESSIONS = ["LTS", "LTA", "LMS"]
ESTIMATORS = [*REGRESSIONS, "MCD", "MVE", "LTAD", "LTED"]
KINDS = ["random", "tied", "repeated", "dummy", "vertical"]


def subsets(n, size):
    return np.array(list(itertools.combinations(range(n), size)))


def solutions(A, b):
    """The solutions of those square systems in a stack that have one."""
    singular = np.linalg.svd(A, compute_uv=False)
    regular = singular[:, -1] > 1e-12 * singular[:, 0]
    return np.linalg.solve(A[regular], b[regular][..., None])[..., 0]


def lts(D, y, h):
    fits = (y[rows] - D[rows] @ np.linalg.lstsq(D[rows], y[rows])[0] for rows in subsets(len(y), h))
    return min(r @ r for r in fits)


def lta(D, y, h):
    """Some optimum passes through p rows."""
    rows = subsets(*D.shape)
    residuals = np.abs(y - solutions(D[rows], y[rows]) @ D.T)
    return np.sort(residuals)[:, :h].sum(axis=1).min()


def lms(D, y, h):
    """Some optimum has p + 1 residuals of equal size."""
    n, p = D.shape
    rows, best = subsets(n, p + 1), np.inf
    for signs in itertools.product([1.0, -1.0], repeat=p):
        column = np.broadcast_to(np.array([1.0, *signs])[:, None], (len(rows), p + 1, 1))
        fits = solutions(np.concatenate([D[rows], column], axis=2), y[rows])[:, :p]
        best = min(best, np.sort((y - fits @ D.T) ** 2)[:, h - 1].min(initial=np.inf))
    return best


def centred_subsets(X, h):
    blocks = X[subsets(len(X), h)]
    return blocks - blocks.mean(axis=1, keepdims=True)


def covariance_logdets(X, h):
    singular = np.linalg.svd(centred_subsets(X, h), compute_uv=False)
    flat = singular[:, -1] <= 1e-13 * np.abs(X).max()
    return np.where(flat, -np.inf, np.log(np.maximum(singular, 1e-100) ** 2 / h).sum(axis=1))


def covering_logdet(points):
    """The dual of the smallest covering ellipsoid, solved by SciPy."""
    m, p = points.shape
    q, r = np.linalg.qr(np.column_stack([np.ones(m), points]))

    def negative(u):
        M = (q.T * u) @ q + 1e-15 * np.eye(p + 1)
        return -np.linalg.slogdet(M)[1], -np.einsum("ij,ji->i", q, np.linalg.solve(M, q.T))

    total = {"type": "eq", "fun": lambda u: u.sum() - 1, "jac": np.ones_like}
    options = {"ftol": 1e-13, "maxiter": 500}
    found = minimize(negative, np.full(m, 1 / m), jac=True, method="SLSQP",
                     bounds=[(0, 1)] * m, constraints=total, options=options)  # fmt: skip
    return -found.fun + 2 * np.log(np.abs(r.diagonal())).sum() + p * np.log(p)


def mve(X, h):
    """Equal weights are feasible in the dual, so subsets are tried in the order of that bound."""
    blocks, best = centred_subsets(X, h), np.inf
    lower = covariance_logdets(X, h) + X.shape[1] * np.log(X.shape[1])
    for s in np.argsort(lower):
        if lower[s] == -np.inf:
            return -np.inf
        if lower[s] < best:
            best = min(best, covering_logdet(blocks[s]))
    return best


def ltad(X, h):
    blocks = X[subsets(len(X), h)]
    return np.abs(blocks - np.median(blocks, axis=1, keepdims=True)).sum(axis=(1, 2)).min()


def lted(X, h):
    """Weiszfeld's iteration on every subset, then a direct search on the best, and every row."""
    blocks = centred_subsets(X, h)
    centre = np.zeros_like(blocks[:, :1])
    for _ in range(200):
        distance = np.linalg.norm(blocks - centre, axis=2, keepdims=True)
        weights = 1 / np.maximum(distance, 1e-14)
        centre = (weights * blocks).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
    best = np.sort(np.linalg.norm(X - X[:, None], axis=2))[:, :h].sum(axis=1).min()
    for s in np.argsort(distance.sum(axis=(1, 2)))[:3]:
        found = minimize(lambda c, s=s: np.linalg.norm(blocks[s] - c, axis=1).sum(), centre[s, 0],
                         method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-12})  # fmt: skip
        best = min(best, found.fun)
    return best


def optimum(name, X, y, h, intercept=True):
    """The global optimum of the named estimator. `y` is ignored unless it is a regression."""
    if name in REGRESSIONS:
        D = np.column_stack([np.ones(len(y)), X - np.median(X, axis=0)]) if intercept else X
        value = {"LTS": lts, "LTA": lta, "LMS": lms}[name](D, y, h)
        return 0.0 if value < (1e-12 if name == "LTA" else 1e-22) else value
    if name == "MCD":
        return covariance_logdets(X, h).min()
    return {"MVE": mve, "LTAD": ltad, "LTED": lted}[name](X, h)


def awkward(kind, n, k, seed):
    """X with k columns, and a response, on a grid of 2^-24 so that offsets of 1e6 are exact."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    while True:
        X = rng.normal(size=(n, k))
        y = X.sum(axis=1) + rng.normal(size=n)
        y[: n // 5] += 8
        if kind == "tied":
            X, y = np.round(1.5 * X), np.round(1.5 * y)
        elif kind == "repeated":
            rows = rng.integers(2 * n // 3, size=n)
            X, y = X[rows], y[rows]
        elif kind == "dummy":
            X[:, -1] = rng.permutation(n) < rng.integers(1, n // 2 + 1)
        elif kind == "vertical":  # most rows lie close to a plane of slope 10,000
            most = rng.permutation(n)[: 3 * n // 4 + 1]
            X[most, 0] = 1e-4 * (y[most] + 0.05 * rng.normal(size=len(most)))
        if np.linalg.matrix_rank(X - X[0]) == k:
            return np.round(X * 2**24) / 2**24, np.round(y * 2**24) / 2**24
