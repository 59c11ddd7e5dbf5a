"""What a CVXPY declaration may hold, and what its size costs."""

import itertools
import tracemalloc
import warnings

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special
from support import assert_proven

import robustopt as ro

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(8, 2)), RNG.normal(size=8)
ROWS = np.arange(1, 8)

#: The losses and constraints for a variable w, residuals r and a number or Parameter k.
WITH_A_NUMBER = {
    "threshold": lambda w, r, k: (cp.huber(r, k), []),
    "threshold as an expression": lambda w, r, k: (cp.huber(r, k / 3), []),
    "exponent": lambda w, r, k: (cp.power(cp.abs(r), k), []),
    "threshold in a constraint": lambda w, r, k: (cp.abs(r), [cp.huber(w[0] - 5, k) <= 4]),
    "exponent of a cone": lambda w, r, k: (cp.abs(r), [cp.PowCone3D(w[0], w[1], 1.0, k / 5)]),
}


def by_cvxpy(losses, constraints=(), penalty=0):
    objective = cp.Minimize(cp.sum(losses[ROWS]) + penalty)
    return cp.Problem(objective, list(constraints)).solve("CLARABEL")


def assert_fits(model, best):
    fit = model.fit(ROWS)
    assert (fit.objective, fit.bound) == pytest.approx((best, best), rel=1e-6)


@pytest.mark.parametrize("name", WITH_A_NUMBER)
def test_a_parameter_inside_an_atom_counts_at_its_value(name):
    w, k = cp.Variable(2), cp.Parameter(nonneg=True, value=1.5)
    losses, constraints = WITH_A_NUMBER[name](w, Y - X @ w, k)
    if name == "threshold":
        by_cvxpy(losses)  # CVXPY leaves its caches on the expression
    model = ro.ConvexModel(w, losses, constraints=constraints)
    k.value = 4.0
    assert_fits(model, by_cvxpy(*WITH_A_NUMBER[name](w, Y - X @ w, 1.5)))


def test_a_parameter_as_the_bound_of_a_variable():
    lower = cp.Parameter(2, value=np.array([1.0, -np.inf]))
    w, free = cp.Variable(2, bounds=[lower, None]), cp.Variable(2)
    model = ro.ConvexModel(w, cp.abs(Y - X @ w))
    lower.value = np.zeros(2)
    assert_fits(model, by_cvxpy(cp.abs(Y - X @ free), [free[0] >= 1]))


def test_a_parameter_with_no_value_is_named():
    w = cp.Variable(2)
    with pytest.raises(ro.DataError, match="parameter edge has no value"):
        ro.ConvexModel(w, cp.huber(Y - X @ w, cp.Parameter(nonneg=True, name="edge")))


@pytest.mark.parametrize(
    "rule",
    [
        lambda w: w <= np.inf,
        lambda w: cp.abs(w) <= np.array([9, np.inf]),
        lambda w: cp.norm(w) <= np.inf,
        lambda w: cp.sum_squares(w) <= np.inf,
        lambda w: cp.SOC(cp.Constant(np.inf), w),
        lambda w: w >= -1e30,
        lambda w: cp.norm(w) <= 1e30,
    ],
)
def test_a_bound_that_excludes_nothing(rule):
    w = cp.Variable(2)
    losses = cp.abs(Y - X @ w)
    model = ro.ConvexModel(w, losses, constraints=[rule(w), w[0] >= 1])
    assert_fits(model, by_cvxpy(losses, [w[0] >= 1]))


def test_infinite_ends_in_a_loss_and_a_penalty():
    w, censored = cp.Variable(2), np.arange(8) % 3 == 1
    below, above = cp.pos(Y - X @ w), cp.pos(X @ w - np.where(censored, np.inf, Y))
    model = ro.ConvexModel(w, below + above, penalty=cp.sum(cp.pos(w - [-1, np.inf])))
    finite = below + cp.multiply(~censored, cp.pos(X @ w - Y))
    assert_fits(model, by_cvxpy(finite, penalty=cp.pos(w[0] + 1)))


def test_refusals_give_the_way_out():
    w, s = cp.Variable(2), cp.Variable(nonneg=True)
    good, gross = cp.abs(Y - X @ w), np.where(X > 1, np.inf, X)
    for reason, losses, options in [
        ("perspective.*quad_over_lin", good, {"penalty": cp.perspective(cp.sum_squares(w), s)}),
        ("indicator.*constraints=", good, {"penalty": cp.transforms.indicator([w >= 0])}),
        ("FiniteSet.*state it with", good, {"constraints": [cp.FiniteSet(s, [1, 2])]}),
        ("holds -inf.*excludes nothing", good, {"constraints": [w <= -np.inf]}),
        ("holds inf", good, {"constraints": [s == np.inf]}),
        ("holds inf", cp.abs(Y - gross @ w), {}),
        ("pos alone would change it.*which rows are trimmed", cp.exp(X @ w) - X @ w, {}),
    ]:
        with pytest.raises(ro.DataError, match=reason):
            ro.ConvexModel([w, s], losses, **options)


COUNTS = np.array([0.0, 3, 4, 6, 5, 30])


def test_a_pos_that_clips_is_reported():
    eta = cp.Variable()
    poisson = cp.exp(eta) - COUNTS * eta
    with pytest.warns(UserWarning, match="pos changes the loss of 4 rows.*row 2"):
        ro.ConvexModel(eta, cp.pos(poisson))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ro.ConvexModel(eta, cp.maximum(0, poisson))
        ro.ConvexModel(eta, cp.pos(cp.abs(COUNTS - eta) - 2))


@pytest.mark.filterwarnings("error")
def test_the_advised_poisson_loss_is_half_the_deviance():
    eta = cp.Variable()
    losses = cp.pos(cp.exp(eta) - COUNTS * eta - COUNTS + special.xlogy(COUNTS, COUNTS))
    subsets = map(np.array, itertools.combinations(COUNTS, 4))
    best = min(special.kl_div(kept, kept.mean()).sum() for kept in subsets)
    assert_proven(ro.solve(ro.ConvexModel(eta, losses, 4), "bnb", n_jobs=1), best)


@pytest.mark.slow
@pytest.mark.parametrize("loss", [cp.square, cp.logistic])
def test_memory_is_linear_in_the_rows(loss):
    def peak(n):
        y, centre = np.random.default_rng(0).normal(size=n), cp.Variable()
        tracemalloc.start()
        try:
            ro.ConvexModel(centre, loss(y - centre), penalty=centre**2)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)  # imports
    assert peak(3000) < 4 * peak(1000)


def test_a_fit_of_many_rows():
    rng, w = np.random.default_rng(1), cp.Variable(3, nonneg=True)
    A, rows = rng.normal(size=(1500, 3)), np.arange(0, 1500, 2)
    y = A @ [1, -1, 2] + rng.normal(size=1500)
    fit = ro.ConvexModel(w, cp.square(y - A @ w), penalty=9 * cp.sum_squares(w)).fit(rows)
    _, norm = optimize.nnls(np.vstack([A[rows], 3 * np.eye(3)]), np.append(y[rows], np.zeros(3)))
    assert (fit.objective, fit.bound) == pytest.approx((norm**2, norm**2), rel=1e-8)
