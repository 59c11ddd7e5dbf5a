"""Trimmed ridge and lasso, declared in CVXPY. Run: python models/penalised_regression.py"""

import cvxpy as cp
import numpy as np

import robustopt as ro


def trimmed_penalised(X, y, *, ridge=0.0, lasso=0.0, h=None):
    """Minimise the h smallest squared residuals, plus ridge * |coef|_2^2 + lasso * |coef|_1."""
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    losses = cp.square(y - X @ coef - intercept)
    penalty = ridge * cp.sum_squares(coef) + lasso * cp.norm1(coef)
    return ro.ConvexModel({"coef": coef, "intercept": intercept}, losses, h, penalty=penalty)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.normal(size=(14, 4))
    y = 3 * X[:, 0] + 0.3 * rng.normal(size=14)
    y[:2] += 10
    for penalty in ({"ridge": 1.0}, {"lasso": 3.0}):
        solution = ro.solve(trimmed_penalised(X, y, h=12, **penalty), "bnb")
        print(penalty, solution.status, solution.params["coef"].round(3))
