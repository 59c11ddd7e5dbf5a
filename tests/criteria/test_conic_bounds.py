"""A ConvexModel's bound never passes the true minimum, however far off or flat that is."""

import itertools
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize
from support import assert_proven

import robustopt as ro

exact = np.vectorize(Fraction, otypes=[object])


def normal_solution(X, y):
    table = np.c_[X.T @ X, X.T @ y]
    for j in range(len(table)):
        table[j] /= table[j, j]
        others = np.arange(len(table)) != j
        table[others] -= np.outer(table[others, j], table[j])
    return table[:, -1]


def least_squares_in_a_box(X, y, lower, upper):
    """In rational arithmetic, over every choice of binding bounds."""
    X, y, values = exact(X), exact(y), []
    choices = [[None, *filter(np.isfinite, ends)] for ends in zip(lower, upper, strict=True)]
    for fixed in itertools.product(*choices):
        free, coef = [end is None for end in fixed], exact([end or 0.0 for end in fixed])
        coef[free] = normal_solution(X[:, free], y - X @ coef)
        if (lower <= coef.astype(float)).all() and (coef.astype(float) <= upper).all():
            values.append(float(((y - X @ coef) ** 2).sum()))
    return min(values)


def assert_fit_proven(fit, best):
    assert fit.objective == pytest.approx(best, rel=1e-6, abs=0)
    assert best - 1e-6 * abs(best) <= fit.bound <= best + 1e-10 * abs(best)


@pytest.mark.parametrize("apart", [1e-5, 1e-10, 1e-14, 1e-15])
def test_nearly_collinear_columns(apart):
    for seed in range(3):
        x, hidden, noise = np.random.default_rng(seed).normal(size=(3, 8))
        X, y, w = np.c_[x, x + apart * hidden, np.ones(8)], hidden + noise / 10, cp.Variable(3)
        fit = ro.ConvexModel(w, cp.square(y - X @ w)).fit(np.arange(8))
        best = least_squares_in_a_box(X, y, np.full(3, -np.inf), np.full(3, np.inf))
        assert fit.bound <= best * (1 + 1e-10)
        if apart == 1e-5:
            assert_fit_proven(fit, best)


def test_exactly_dependent_columns_keep_their_proof():
    y, levels, w = np.random.default_rng(0).normal(size=9), np.arange(9) % 3, cp.Variable(4)
    X = np.c_[np.eye(3)[levels], np.ones(9)]
    fit = ro.ConvexModel(w, cp.square(y - X @ w)).fit(np.arange(9))
    assert_fit_proven(fit, 3 * y.reshape(3, 3).var(axis=0).sum())


@pytest.mark.parametrize("margin", [1e-2, 1e-8, 1e-10, 1e-13, 1e-17, 1e-30])
def test_logistic_rows_that_a_far_off_slope_separates(margin):
    # The slope takes the first two losses to 0. The last two are least at an intercept of 0.
    signed, w = np.array([[1, 1], [1, margin], [-1, 0], [1, 0]]), cp.Variable(2)
    fit = ro.ConvexModel(w, cp.logistic(-signed @ w)).fit(np.arange(4))
    assert fit.bound <= 2 * np.log(2)
    if margin == 1e-2:
        assert_fit_proven(fit, 2 * np.log(2))


@pytest.mark.parametrize("slope", [1e-3, 1e-11, 1e-13, 1e-20])
def test_a_nearly_flat_direction(slope):
    # The first loss falls to 0 at w[1] = 1 / slope, and the second never objects.
    w = cp.Variable(2)
    X, y = np.array([[0, slope], [0, 1], [1, 0], [-1, 0]]), np.array([1.0, 0, 1, 1])
    fit = ro.ConvexModel(w, cp.pos(y - X @ w)).fit(np.arange(4))
    assert fit.bound <= 2
    if slope == 1e-3:
        assert_fit_proven(fit, 2)


@pytest.mark.parametrize("pull", [1e-6, 1e-12, 1e-14])
def test_an_optimum_at_a_far_off_limit(pull):
    # Past the last value the losses have a slope of 4, which the penalty just outweighs.
    y, centre, limit = np.array([0.0, 1, 2, 4]), cp.Variable(), 1 / pull
    options = {"penalty": -(4 + 4 * pull) * centre, "constraints": [centre <= limit]}
    fit = ro.ConvexModel(centre, cp.abs(y - centre), **options).fit(np.arange(4))
    assert fit.bound <= (4 - Fraction(4 + 4 * pull)) * Fraction(limit) - 7


@pytest.mark.parametrize("seed", range(24))
def test_bounds_in_mixed_units(seed):
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=(7, 2)), np.ones(7)] * 10.0 ** rng.integers(-9, 10, 3)
    y = rng.normal(size=7) * 10.0 ** rng.integers(-9, 10)
    ends, side = rng.normal(size=3), rng.integers(0, 3, 3)
    lower, upper = np.where(side == 0, ends, -np.inf), np.where(side == 1, ends, np.inf)
    w = cp.Variable(3, bounds=[lower, upper] if seed % 2 else None)
    rules = [] if seed % 2 else [w >= lower, w <= upper]
    fit = ro.ConvexModel(w, cp.square(y - X @ w), constraints=rules).fit(np.arange(7))
    assert_fit_proven(fit, least_squares_in_a_box(X, y, lower, upper))
    assert (lower <= fit.params).all() and (fit.params <= upper).all()


def test_a_search_under_a_bound_far_from_the_free_fit():
    rng, w = np.random.default_rng(0), cp.Variable(3)
    X, y = np.c_[rng.normal(size=(8, 2)) * [1e7, 1e4], np.ones(8)], 1e-8 * rng.normal(size=8)
    box = np.full(3, -np.inf), np.array([-0.08, np.inf, np.inf])
    subsets = map(list, itertools.combinations(range(8), 6))
    best = min(least_squares_in_a_box(X[rows], y[rows], *box) for rows in subsets)
    model = ro.ConvexModel(w, cp.square(y - X @ w), 6, constraints=[w <= box[1]])
    assert_proven(ro.solve(model, "bnb", n_jobs=1), best)


def test_contradictory_bounds_are_seen_beside_large_data():
    centre = cp.Variable()
    with pytest.raises(ro.DataError, match="infeasible"):
        ro.ConvexModel(
            centre, cp.abs(1e15 * np.arange(-2, 3) - centre), constraints=[centre >= 1, centre <= 0]
        )


#: A constraint on (u, v), and the edge v(u) of its region over a range of u.
CONES = {
    "exponential": (lambda u, v: cp.ExpCone(u, cp.Constant(1.0), v), np.exp, (-5, 5)),
    "power": (lambda u, v: cp.PowCone3D(v, 1.0, u, 0.4), lambda u: u**2.5, (0, 5)),
    "powers": (
        lambda u, v: cp.PowConeND(cp.hstack([v, 1, 1]), u, np.array([0.25, 0.25, 0.5])),
        lambda u: u**4,
        (0, 5),
    ),
    "second order": (lambda u, v: cp.SOC(v, cp.hstack([u, 1])), lambda u: np.hypot(u, 1), (-5, 5)),
    "semidefinite": (lambda u, v: cp.bmat([[v, u], [u, 1]]) >> 0, np.square, (-5, 5)),
    "reciprocal": (lambda u, v: cp.inv_pos(u) <= v, lambda u: 1 / u, (0.01, 9)),
}


@pytest.mark.parametrize("name", CONES)
def test_explicit_cones(name):
    rule, edge, span = CONES[name]
    points = np.random.default_rng(0).normal([2, -1], 0.3, size=(6, 2))
    u, v = cp.Variable(), cp.Variable()
    losses = cp.square(points[:, 0] - u) + cp.square(points[:, 1] - v)

    def on_the_edge(rows):
        def total(at):
            return ((points[list(rows)] - [at, edge(at)]) ** 2).sum()

        return optimize.minimize_scalar(total, bounds=span, options={"xatol": 1e-10}).fun

    model = ro.ConvexModel([u, v], losses, 4, constraints=[rule(u, v)])
    best = min(map(on_the_edge, itertools.combinations(range(6), 4)))
    assert_proven(ro.solve(model, "enumerate", n_jobs=1), best)


def test_a_constraint_does_not_hold_outside_its_domain():
    centre = cp.Variable()
    losses, rules = cp.square(np.full(3, -1.0) - centre), [cp.inv_pos(centre) <= 2]
    assert_fit_proven(ro.ConvexModel(centre, losses, constraints=rules).fit(np.arange(3)), 6.75)
