"""Placeholders such as 99999999 and 1e30, against brute force in exact arithmetic."""

import itertools
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from oracle import REGRESSIONS, awkward, optimum
from support import assert_proven, build, worst_subset

import robustopt as ro
from experiments import instances
from robustopt.solvers import BnB


def solved(rows):
    """The solution of an augmented system of fractions, with 0 for the unknowns left free."""
    rows, pivots = [list(row) for row in rows], {}
    for j in range(len(rows[0]) - 1):
        i = next((i for i, row in enumerate(rows) if row[j] and i not in pivots.values()), None)
        if i is not None:
            pivots[j], pivot = i, [value / rows[i][j] for value in rows[i]]
            rows = [[a - row[j] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
            rows[i] = pivot
    return np.array([rows[pivots[j]][-1] if j in pivots else 0 for j in range(len(rows[0]) - 1)])


def exact_optimum(name, X, y, h):
    Z = np.vectorize(Fraction)(np.column_stack([np.ones(len(y)), X, y]))
    p = Z.shape[1] - 1
    size = {"LTS": h, "LTA": p, "LMS": p + 1}[name]
    blocks = [Z[list(rows)] for rows in itertools.combinations(range(len(y)), size)]
    if name == "LTS":
        blocks = [block[:, :-1].T @ block for block in blocks]
    elif name == "LMS":
        signs = [np.array(s)[:, None] for s in itertools.product([1, -1], repeat=p)]
        blocks = [block[1:] - s * block[0] for block in blocks for s in signs]
    kept = [sorted(abs(Z[:, -1] - Z[:, :-1] @ solved(block)))[:h] for block in blocks]
    total = {"LTS": lambda r: sum(e * e for e in r), "LTA": sum, "LMS": lambda r: r[-1] ** 2}[name]
    return float(min(map(total, kept)))


def backends(model):
    trees = [BnB(tree=tree, start=worst_subset(model)) for tree in ("subset", "parameter")]
    return ["auto", "enumerate", *trees]


@pytest.mark.slow
@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("value", [999999, 99999999, 1e15, 1e30])
def test_placeholders_in_separate_rows(name, value):
    """An optimum often keeps such a row, since a slope near 0 fits it at no cost."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X, y = rng.normal(size=(7, 2)).round(2), rng.normal(size=7).round(2)
        X[0, 0] = X[1, 1] = value
        y[2] = value if seed % 2 else y[2]
        model = build(name, X, y, h=4 + seed // 3)
        best = exact_optimum(name, X, y, model.h)
        for backend in backends(model)[:3]:
            assert_proven(ro.solve(model, backend), best)
        assert ro.solve(model, backends(model)[3], time_limit=0.1).bound <= best * (1 + 1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::robustopt.CoverageWarning")
@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("value", [1e12, 1e20, 1e30])
def test_placeholders_anywhere_never_give_a_false_bound(name, value):
    """With two in one row the best coefficients may not fit in a float. Then nothing is claimed."""
    for seed in range(8):
        rng = np.random.default_rng(seed)
        table = rng.normal(size=(7, 3)).round(2)
        table[0, rng.permutation(3)[:2]] = table[1, seed % 3] = value
        model = build(name, table[:, :2], table[:, 2], h=4 + seed % 2)
        best = exact_optimum(name, table[:, :2], table[:, 2], model.h)
        for backend in backends(model)[1:]:
            solution = ro.solve(model, backend, time_limit=0.05)
            assert (solution.bound or 0) <= best * (1 + 1e-7) or solution.bound < 1e-20


@pytest.mark.parametrize("name", [*REGRESSIONS, "MCD", "MVE"])
def test_repeated_placeholder_rows_are_no_exact_fit(name):
    table = np.random.default_rng(0).normal(size=(9, 2))
    table[:3] = 1e20
    model = build(name, table[:, :1] if name in REGRESSIONS else table, table[:, 1], h=7)
    assert model.fit(np.arange(7)).exact_fit is None
    assert ro.solve(model, "enumerate").exact_fit is None


@pytest.mark.filterwarnings("ignore::robustopt.CoverageWarning")
def test_h_equal_placeholders_are_an_exact_fit():
    x, y = [0.2, -1.25, 1.5, -0.41, -0.08, 0.22, -0.87], [1.3, 1e30, 1e30, -0.2, -1.05, 1e30, -0.58]
    model = ro.LMS(x, y, 3)
    for backend in backends(model):
        assert ro.solve(model, backend).exact_fit.rows.tolist() == [1, 2, 5]


@pytest.mark.filterwarnings("ignore::robustopt.CoverageWarning")
def test_rows_hidden_by_a_majority_of_placeholders():
    X, y = awkward("random", 11, 1, 0)
    y[:4], X[4:] = 3 * X[:4, 0] + 1e-3 * y[:4], 1e20
    model = ro.LTS(X, y, 4)
    with pytest.raises(ro.UnsupportedError, match="placeholders"):
        ro.solve(model, "bnb")
    assert_proven(ro.solve(model, "enumerate"), optimum("LTS", X[:4], y[:4], 4))


@pytest.mark.parametrize("name", ["LTS", "MCD"])
@pytest.mark.parametrize("value", [999999, 1e20])
def test_many_rows_with_placeholders_are_proven(name, value):
    X, *y = instances.data(name, 300, 2 if name == "MCD" else 3, 0)
    X[:60, 0] = value
    solution = ro.solve(build(name, X, *(y or [None])), "bnb", time_limit=60)
    clean = build(name, X[60:], y and y[0][60:], h=solution.model.h)
    assert_proven(solution, ro.solve(clean, "bnb").objective)


@pytest.mark.parametrize("value", [99999999, 1e12, 1e15, 1e30])
def test_clustering_with_placeholders(value):
    for seed in range(3):
        X = np.random.default_rng(seed).normal(size=(7, 2)).round(2)
        X[0], X[1, 0], X[2, 1] = value, value * (seed > 0), value * (seed > 1)
        Z, determinants = np.vectorize(Fraction)(X), []
        for labels in map(np.array, itertools.product([0, 1], repeat=6)):
            parts = [Z[np.append(1, labels) == c] for c in (0, 1)]
            W = sum(A.T @ A - np.outer(A.sum(0), A.sum(0)) / len(A) for A in parts if len(A))
            determinants.append(W[0, 0] * W[1, 1] - W[0, 1] ** 2)
        for backend in ("enumerate", "bnb"):
            solution = ro.solve(ro.MINW(X, 2), backend)
            assert solution.status == "optimal"
            assert solution.objective == pytest.approx(np.log(float(min(determinants))), abs=2e-6)


@pytest.mark.parametrize("value", [99999999, 1e15, 1e30])
def test_a_convex_model_claims_no_bound_that_a_placeholder_swamps(value):
    for seed in (18, 19):
        table = np.random.default_rng(seed).normal(size=(6, 3)).round(2)
        table[0, :2] = value
        X, y, coef, intercept = table[:, :2], table[:, 2], cp.Variable(2), cp.Variable()
        model = ro.ConvexModel([coef, intercept], cp.abs(y - X @ coef - intercept), 4)
        assert ro.solve(model, "enumerate").bound <= exact_optimum("LTA", X, y, 4) * (1 + 1e-7)


def test_a_cluster_of_two_opposite_placeholders():
    X = [[1e15, -0.04], [0.42, -0.44], [-0.55, -0.99], [0.01, -0.2], [-0.94, 0.55], [-1.47, 1e15]]
    fit = ro.MINW([*X, [-0.98, 0.34]], 2).fit_labels([0, 1, 1, 1, 1, 0, 1])
    assert fit.objective == pytest.approx(68.73795968836365, abs=1e-8)  # in exact arithmetic
