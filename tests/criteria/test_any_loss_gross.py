"""Any convex loss beside placeholders and thin designs, against exact or tame references."""

import itertools
from fractions import Fraction

import numpy as np
import pytest

import robustopt as ro
from robustopt import losses
from robustopt.penalties import Ridge
from robustopt.solvers import BnB
from tests.algebra.test_gross_values import exact_optimum, solved

LINE = np.linspace(-2, 2, 12)
CLASSES = np.array([1, 0, 0, 0, 1, 0, 1, 0, 1, 1, 1, 1.0])
COUNTS = np.array([0, 15, 8, 9, 6, 5, 2, 3, 1, 2, 0, 1.0])
TILT = 0.5


class Hinge(losses.Loss):
    def value(self, y, eta):
        return max(0.0, 1 - (2 * y - 1) * eta)

    def slope(self, y, eta):
        return 1 - 2 * y if (2 * y - 1) * eta < 1 else 0.0


class Tilted(losses.ResidualLoss):
    def value(self, r):
        return (TILT if r > 0 else 1 - TILT) * r * r

    def slope(self, r):
        return (TILT if r > 0 else 1 - TILT) * 2 * r


def assert_honest(model, optimum):
    """No backend's bound passes the optimum, and none is "optimal" away from it."""
    trees = [BnB(tree=tree, start=range(model.h)) for tree in ("subset", "parameter")]
    for backend in ["auto", "enumerate", "highs", *trees]:
        try:
            solution = ro.solve(model, backend, time_limit=2, n_jobs=1)
        except ro.UnsupportedError:
            assert backend not in ("auto", "enumerate")
            continue
        assert solution.bound is None or solution.bound <= optimum * (1 + 1e-7)
        assert solution.objective >= optimum * (1 - 0.02)
        if solution.status == "optimal":
            assert solution.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("value", [1e5, 1e9, 1e14, 1e20])
@pytest.mark.parametrize("option", [{"keep": [0]}, {"bounds": (-100, 100)}])
def test_a_kept_placeholder_gives_no_false_bound(option, value):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(12, 2))
    y = 1 + X @ [2, -2] + 0.3 * rng.normal(size=12)
    X[0] = value
    assert_honest(ro.LTS(X, y, 12, **option), exact_optimum("LTS", X, y, 12))


@pytest.mark.parametrize("value", [1e8, 1e13, 1e20])
@pytest.mark.parametrize(
    ("loss", "y", "penalty"),
    [
        (losses.Logistic(), CLASSES, Ridge(0.3)),
        (losses.Logistic(), CLASSES, None),
        (losses.Poisson(), COUNTS, None),
        (Hinge(), CLASSES, None),
    ],
)
def test_a_placeholder_that_costs_nothing_changes_nothing(loss, y, penalty, value):
    def model(first):
        return ro.TrimmedRegression(
            np.append(first, LINE[1:])[:, None], y, loss, 11, penalty=penalty
        )

    tame = ro.solve(model(1e3), "enumerate")
    assert tame.status == "optimal"
    assert ro.solve(model(value), "enumerate").objective == pytest.approx(tame.objective, rel=1e-6)
    assert_honest(model(value), tame.objective)


@pytest.mark.slow
@pytest.mark.parametrize("value", [1e15, 1e20])
def test_placeholders_in_most_of_a_subset_make_no_exact_fit(value):
    rng = np.random.default_rng(0)
    x = rng.normal(size=12)
    y = 2 + x + rng.normal(size=12)
    x[:5] = y[:5] = value
    Z = np.vectorize(Fraction)(np.column_stack([np.ones(12), x, y]))
    blocks = [Z[list(rows)] for rows in itertools.combinations(range(12), 8)]
    least = min(sum((b[:, 2] - b[:, :2] @ solved(b[:, :2].T @ b)) ** 2) for b in blocks)
    assert_honest(ro.LTS(x[:, None], y, 8, bounds=(-1e3, None)), float(least))


@pytest.mark.slow
def test_a_thin_subset_gives_no_false_bound():
    rng = np.random.default_rng(2)
    a, u = rng.normal(size=(2, 12))
    b = np.append(rng.normal(size=3), (a + 1e-14 * u)[3:])
    X, y = np.column_stack([a, b]), u + 0.01 * rng.normal(size=12) + 5 * (np.arange(12) < 3)
    model = ro.TrimmedRegression(X, y, losses.Huber(100.0), 8)
    half = ro.TrimmedRegression(X[:, :1], y, losses.Huber(100.0), 12).fit(np.arange(12)).objective
    scale = half / ro.LTS(X[:, :1], y, 12).fit(np.arange(12)).objective
    assert_honest(model, scale * exact_optimum("LTS", X, y, 8))


@pytest.mark.slow
def test_a_loss_that_reads_a_global_follows_it(monkeypatch):
    y = np.random.default_rng(0).normal(size=12)
    for tilt in (0.5, 0.95):
        monkeypatch.setitem(globals(), "TILT", tilt)
        solution = ro.solve(ro.TrimmedRegression(LINE[:, None], y, Tilted(), 10), "enumerate")
        residuals = (y - solution.predict(LINE[:, None]))[solution.subset]
        assert solution.objective == pytest.approx(sum(map(Tilted().value, residuals)))
