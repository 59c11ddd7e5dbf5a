"""Trimmed regression with any loss and option, by brute force on CVXPY."""

import functools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from oracle import awkward, subsets
from scipy.special import xlogy

LOSSES = {
    "Squared": ((), lambda y, eta: cp.square(y - eta)),
    "Absolute": ((), lambda y, eta: cp.abs(y - eta)),
    "Huber": ((0.4,), lambda y, eta, delta: cp.huber(y - eta, delta)),
    "Quantile": ((0.3,), lambda y, eta, t: cp.maximum(t * (y - eta), (1 - t) * (eta - y))),
    "Logistic": ((), lambda y, eta: cp.logistic(eta) - cp.multiply(y, eta)),
    "Poisson": ((), lambda y, eta: xlogy(y, y) - y - cp.multiply(y, eta) + cp.exp(eta)),
}
OPTIONS = ["plain", "ridge", "lasso", "bounds", "weights", "keep", "all"]


class Case(NamedTuple):
    """`ridge` and `lasso` are strengths, and `optimum` is 0 for an exact fit."""

    X: np.ndarray
    y: np.ndarray
    h: int
    ridge: float
    lasso: float
    bounds: tuple
    weights: np.ndarray
    keep: list
    intercept: bool
    optimum: float = np.nan


def brute_force(loss, case, *parameters):
    n, k = case.X.shape
    coef, height, kept = cp.Variable(k), cp.Variable(), cp.Parameter(n, nonneg=True)
    sizes = np.abs(case.X).max(axis=0)  # the solver sees columns of one size
    eta = case.X / sizes @ coef + height * case.intercept
    losses = LOSSES[loss][1](case.y, eta, *(parameters or LOSSES[loss][0]))
    slopes = cp.multiply(1 / sizes, coef)
    penalty = case.ridge * cp.sum_squares(slopes) + case.lasso * cp.norm1(slopes)
    limits = [
        side * coef[j] <= side * ends[j] * sizes[j]
        for side, ends in zip((-1, 1), case.bounds, strict=True)
        for j in np.flatnonzero(np.isfinite(ends))
    ]
    problem, best = cp.Problem(cp.Minimize(kept @ losses + penalty), limits), np.inf
    for rows in subsets(n, case.h):
        if np.isin(case.keep, rows).all():
            kept.value = case.weights * np.bincount(rows, minlength=n)
            tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
            best = min(best, problem.solve("CLARABEL", **tight))
    return best if best > 1e-8 else 0.0


@functools.cache
def case(loss, option, kind, seed):
    """Nine rows and two predictors. With an odd seed the predictors are in mixed units."""
    rng = np.random.default_rng([seed, OPTIONS.index(option), *loss.encode()])
    X, y = awkward(kind, 9, 2, seed)
    if loss == "Logistic":  # shares, so that no subset is separated
        y = np.clip(np.round(4 / (1 + np.exp(-y / 2))) / 4, 0.25, 0.75) - 0.2 * (
            np.arange(9) % 3 == 0
        )
    elif loss == "Poisson":
        y = 1.0 + rng.poisson(np.exp(np.clip(y / 2, -2, 3) + 1))
    units = np.array([1e3, 1e-3] if seed % 2 else [1.0, 1.0])

    def has(name):
        return option in (name, "all")

    found = Case(
        X * units,
        y,
        h=7,
        ridge=0.7 * has("ridge"),
        lasso=1.3 * has("lasso"),
        bounds=np.array(
            [[0.05, -np.inf], [0.4, 0.1]] if has("bounds") else [[-np.inf] * 2, [np.inf] * 2]
        )
        / units,
        weights=rng.choice([0.5, 1.0, 3.0], 9) if has("weights") else np.ones(9),
        keep=[0, 5] if has("keep") else [],
        intercept=seed % 4 != 2,
    )
    return found._replace(optimum=brute_force(loss, found))
