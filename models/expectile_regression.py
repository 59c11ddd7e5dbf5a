"""Trimmed expectile regression, as a new loss. Run: python models/expectile_regression.py"""

import numpy as np

import robustopt as ro


class Expectile(ro.losses.ResidualLoss):
    def __init__(self, tau):
        self.tau = tau

    def value(self, r):
        return (self.tau if r > 0 else 1 - self.tau) * r * r

    def slope(self, r):
        return (self.tau if r > 0 else 1 - self.tau) * 2 * r


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2))
    y = X @ [2, -1] + rng.normal(size=500) + 20 * (np.arange(500) < 100)
    print(ro.solve(ro.TrimmedRegression(X, y, Expectile(0.8)), "bnb"))
