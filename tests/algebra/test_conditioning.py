"""Designs that are singular to rounding on a subset, against brute force in exact arithmetic."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
from oracle import REGRESSIONS
from support import assert_proven, build, worst_subset

import robustopt as ro
from robustopt.solvers import BnB
from tests.algebra.test_gross_values import exact_optimum

N, H = 7, 5


def powers(rng):
    degree = int(rng.integers(2, 4))
    x = 2000 + 10 ** rng.uniform(*{2: (-3.5, -2.5), 3: (-0.4, 0.3)}[degree]) * rng.random(N)
    return x[:, None] ** np.arange(1, degree + 1)


def clustered_powers(rng):
    x = 2000 + 10 ** rng.uniform(-1.5, 0) * rng.random(N)
    x[H:] += rng.uniform(-50, 50, N - H)
    return x[:, None] ** np.arange(1, 4)


def near_copy(rng):
    x = rng.uniform(1, 2, N)
    return np.c_[x, x + 10 ** rng.uniform(-13.7, -12) * rng.normal(size=N)]


def near_copy_on_a_subset(rng):
    x, noise = rng.uniform(1, 2, N), rng.normal(size=N)
    noise[: H + rng.integers(2)] *= 10 ** rng.uniform(-14.3, -8)
    return np.c_[x, x + noise]


def offsets(rng):
    X = rng.normal(size=(N, 2))
    X[H:, 0] *= 10 ** rng.uniform(0, 3)
    return X + 10 ** rng.uniform([13, 0], [14.7, 13])


DESIGNS = [powers, clustered_powers, near_copy, near_copy_on_a_subset, offsets]


def draw(design, seed):
    rng = np.random.default_rng(seed)
    X, y = design(rng), rng.normal(size=N)
    y[H:] += 9 * (seed % 2)
    return X, y


def determinant(matrix):
    if len(matrix) == 1:
        return matrix[0, 0]
    minors = (np.delete(matrix[1:], j, axis=1) for j in range(len(matrix)))
    return sum((-1) ** j * matrix[0, j] * determinant(minor) for j, minor in enumerate(minors))


def exact_mcd(X):
    Z = np.vectorize(Fraction)(X)
    blocks = (Z[list(rows)] for rows in itertools.combinations(range(N), H))
    least = min(determinant((A.T @ A - np.outer(A.sum(0), A.sum(0)) / H) / H) for A in blocks)
    return math.log(least) if least else -math.inf


def exact_backends(model):
    trees = [BnB(tree=tree, start=worst_subset(model)) for tree in ("subset", "parameter")]
    return ["auto", "enumerate", *trees]


def honest_solutions(name, X, y):
    """The answers of the exact backends. Each that proves nothing must say how to mend the data."""
    try:
        model = build(name, X, y, h=H)
    except ro.DataError as error:
        assert "ill-conditioned" in str(error)
        return
    for backend in exact_backends(model):
        try:
            solution = ro.solve(model, backend, time_limit=0.1 if backend != "auto" else None)
        except ro.UnsupportedError as error:
            assert "ill-conditioned" in str(error) or "parameter tree covers" in str(error)
            continue
        if solution.status == "heuristic":
            assert "Centre each variable" in solution.info["message"]
        yield solution


def check_regression(name, design, seed):
    X, y = draw(design, seed)
    solutions = list(honest_solutions(name, X, y))
    best = exact_optimum(name, X, y, H) if solutions else 0
    for solution in solutions:
        assert (solution.bound or 0) <= best * (1 + 1e-8)
        assert solution.objective >= best * (1 - 1e-8)
    return solutions


def check_scatter(name, design, seed):
    X, _ = draw(design, seed)
    solutions, best = list(honest_solutions(name, X, None)), exact_mcd(X)
    for solution in solutions:
        assert (solution.exact_fit is None) == (best > -math.inf)
        # A covering ellipsoid is from p to h - 1 times the covariance of the rows that it covers.
        room = 0 if name == "MCD" else X.shape[1] * math.log(H - 1)
        assert solution.bound is None or solution.bound <= best + room + 1e-7
        assert solution.objective >= best - 1e-7
    return solutions


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("name", [*REGRESSIONS, "MCD", "MVE"])
def test_no_bound_passes_the_exact_optimum(name, design):
    (check_regression if name in REGRESSIONS else check_scatter)(name, design, 1)


@pytest.mark.parametrize("name", ["LTS", "MCD"])
def test_a_copy_that_differs_in_the_last_two_digits(name):
    (check_regression if name in REGRESSIONS else check_scatter)(name, near_copy, 2)


def test_a_dropped_cube_still_counts_in_the_bound():
    x = 2000 + np.array([0.4395, 0.1405, 0.1352, 0.4509, 0.2611, 0.0007, 0.4978])
    X, y = np.c_[x, x * x, x * x * x], np.array([-0.58, -0.55, -0.9, 0.32, -0.48, 9.1, 9.3])
    for name in REGRESSIONS:
        fit = build(name, X, y, h=H).fit(np.arange(H))
        best = exact_optimum(name, X[:H], y[:H], H)
        assert fit.objective > 2 * best
        assert fit.bound == pytest.approx(best, rel=1e-8)


def test_a_thin_subset_is_refused_and_the_advice_works():
    X, y = draw(near_copy, 0)
    X[H:, 1] += [1, -2]
    model = ro.LTS(X, y, H)
    with pytest.raises(ro.UnsupportedError, match=r"ill-conditioned.*difference"):
        ro.solve(model, "bnb")
    assert ro.solve(model, "cstep").objective < np.inf
    mended = ro.LTS(np.c_[X[:, 0], X[:, 1] - X[:, 0]], y, H)
    assert_proven(ro.solve(mended, "bnb"), exact_optimum("LTS", X, y, H))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_few_nearly_proportional_rows_are_no_obstacle(name, seed):
    rng = np.random.default_rng(seed)
    X, y, k = np.zeros((14, 2)), rng.normal(size=14), 2 + seed % 2
    X[-2:], X[:k, 0] = rng.normal(size=(2, 2)), rng.uniform(1, 3, k)
    X[:k, 1] = 0.167 * X[:k, 0] + (3e-9 if k == 3 else 1e-11) * (-1) ** np.arange(k)
    y[:k] += 5 * rng.normal(size=k)
    model, best = build(name, X, y, h=12), exact_optimum(name, X, y, 12)
    for backend in exact_backends(model):
        assert_proven(ro.solve(model, backend), best)


def related(kind, rng):
    """Three columns, of which the last follows from the others on the first seven rows."""
    a, b = rng.normal(size=(2, 9))
    if kind == "total":
        return np.c_[a, b, a + b]
    if kind == "standardised":
        return (np.c_[100 + a, 50 + b, (100 + a) + (50 + b)] - [100, 50, 150]) / [1.1, 0.9, 1.4] + 9
    if kind == "mean":
        return np.c_[a, b, (a + b + 1) / 3]
    if kind == "printed":
        return np.vectorize(lambda v: float(f"{v:.15g}"))(np.c_[a, b, 1.8 * a + 32])
    if kind == "cents":
        return (np.c_[a.round(2), b.round(2), a.round(2) + b.round(2)] + [1e8, 0, 1e8]).round(2)
    return np.c_[a, b, np.where(a > 0, 0.1 + 0.2, 0.3)]


@pytest.mark.parametrize("kind", ["total", "standardised", "mean", "printed", "cents", "tie"])
def test_relations_that_hold_to_rounding_stay_proven(kind):
    rng = np.random.default_rng(3)
    X, y = related(kind, rng), rng.normal(size=9)
    misses = np.array([0] * 7 + [1, -2])
    X[:, 2] += misses
    y[7:] += 50
    for name in REGRESSIONS:
        model = build(name, X, y, h=7)
        best = ro.solve(build(name, np.c_[X[:, :2], misses], y, h=7), "enumerate").objective
        for backend in exact_backends(model)[: 3 if name == "LTS" else 4]:  # LTS's boxes are slow
            assert_proven(ro.solve(model, backend), best)
    assert ro.solve(ro.MCD(X, 7)).exact_fit.rows.tolist() == list(range(7))
