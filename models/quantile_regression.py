"""Trimmed quantile regression, declared in CVXPY. Run: python models/quantile_regression.py"""

import cvxpy as cp
import numpy as np

import robustopt as ro


def trimmed_quantile(X, y, quantile, h=None):
    """Minimise the sum of the h smallest check losses."""
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    residuals = y - X @ coef - intercept
    losses = cp.pos(cp.maximum(quantile * residuals, (quantile - 1) * residuals))
    return ro.ConvexModel({"coef": coef, "intercept": intercept}, losses, h)


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (14, 1))
    y = 2 * X[:, 0] + rng.normal(size=14)
    y[:2] += 30
    for quantile in (0.25, 0.75):
        solution = ro.solve(trimmed_quantile(X, y, quantile, h=12), "bnb")
        print(quantile, solution.status, solution.params)
