"""The S-estimate by plain search, with none of the package's code."""

import itertools

import numpy as np
from scipy import optimize

C = 1.54764


def scales(residuals, total, c=C):
    """For each line of residuals, by bisection."""
    residuals = np.abs(np.atleast_2d(residuals))
    high = 1e3 * residuals.max(axis=1) + 1e-300
    low = high * 1e-40
    for _ in range(56):
        middle = np.sqrt(low) * np.sqrt(high)
        t = np.minimum(residuals / (c * middle[:, None]), 1) ** 2
        over = (1 - (1 - t) ** 3).sum(axis=1) > total
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    return high


def _design(X, intercept):
    D = np.column_stack([np.ones((len(X), int(intercept))), X])
    return D / np.array([np.median(np.abs(x[x != 0])) for x in D.T])


def dense(X, y, intercept=True):
    """For one or two coefficients: a grid over the angles of all fits, refined at its best."""
    D, spread = _design(X, intercept), np.median(np.abs(y - np.median(y))) or 1.0
    n, p = D.shape
    axis = np.linspace(-1.57, 1.57, 4001 if p == 1 else 101)
    grid = np.array(list(itertools.product(axis, repeat=p)))

    def at(angles):
        return scales(y / spread - 2 * np.tan(angles) @ D.T, (n - p) / 2)

    best, step = grid[np.argsort(at(grid))[:12]], axis[1] - axis[0]
    around = np.array(list(itertools.product([-1, -0.5, 0, 0.5, 1], repeat=p)))
    for _ in range(30):
        trials = best[:, None] + step * around
        values = at(trials.reshape(-1, p)).reshape(len(best), -1)
        best, step = trials[np.arange(len(best)), values.argmin(axis=1)], 0.7 * step
    return spread * values.min()


def many_starts(X, y, intercept=True, breakdown=0.5, c=C):
    """Reweighted least squares from up to 400 elemental fits, and then a simplex search."""
    D = _design(X, intercept)
    (n, p), rng = D.shape, np.random.default_rng(0)
    total, draws = breakdown * (n - p), np.argsort(rng.random((400, n)))[:, :p]
    fits = (np.linalg.pinv(D[draws]) @ y[draws, None])[..., 0]
    for step in range(60):
        residuals = y - fits @ D.T
        values = scales(residuals, total, c)
        order = np.argsort(values)[: 400 if step < 4 else 30]
        roots = 1 - np.minimum(np.abs(residuals[order]) / (c * values[order, None]), 1) ** 2
        moves = np.linalg.pinv(roots[..., None] * D) @ (roots * residuals[order])[..., None]
        fits = fits[order] + moves[..., 0]
    best = values.min()
    found = optimize.minimize(
        lambda b: scales(y - D @ (fits[0] + best * b), total, c)[0] / best,
        np.zeros(p),
        method="BFGS",
        options={"maxiter": 15},
    )
    return best * min(found.fun, 1.0)
