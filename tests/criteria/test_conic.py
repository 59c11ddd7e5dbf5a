import functools
import pickle

import cvxpy as cp
import numpy as np
import oracle
import pytest
from scipy.optimize import minimize_scalar
from support import assert_proven, worst_subset

import robustopt as ro
from experiments.instances import classic

LOSSES = {"LTS": cp.square, "LTA": cp.abs}


def declared(X, y, loss=cp.square, **options):
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    return ro.ConvexModel([coef, intercept], loss(y - X @ coef - intercept), **options)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["bnb", "enumerate", "cstep", "fsa"])
def test_lts_on_heart(backend):
    table = classic("heart").to_numpy(float)
    X, y = table[:, :-1], table[:, -1]
    solution = ro.solve(declared(X, y), backend, n_jobs=1)
    assert solution.status == ("optimal" if backend in ("bnb", "enumerate") else "heuristic")
    assert solution.objective == pytest.approx(2.92931787, rel=1e-8)
    assert solution.subset.tolist() == [0, 1, 3, 4, 5, 6, 10, 11]
    assert solution.params[0] == pytest.approx(ro.LTS(X, y).fit(solution.subset).coef)


def test_relax_reaches_the_optimum():
    X, y = oracle.awkward("random", 12, 2, 0)
    solution = ro.solve(declared(X, y), "relax", n_jobs=1)
    squares = (y - X @ solution.params[0] - solution.params[1]) ** 2
    assert solution.objective == pytest.approx(np.sort(squares)[:8].sum())
    assert solution.objective == pytest.approx(oracle.optimum("LTS", X, y, 8))


@pytest.mark.parametrize("kind", oracle.KINDS)
@pytest.mark.parametrize("name", LOSSES)
def test_bnb_equals_brute_force_from_a_poor_start(name, kind):
    X, y = oracle.awkward(kind, 8, 2, 0)
    model = declared(X, y, LOSSES[name])
    solution = ro.solve(model, ro.solvers.BnB(start=worst_subset(model)), n_jobs=1)
    assert_proven(solution, oracle.optimum(name, X, y, model.h))


@pytest.mark.parametrize(
    ("offset", "x_unit", "y_unit", "outlier"),
    [(1e6, 1, 1, 0), (0, 1e-9, 1e-9, 0), (0, 1e9, 1e-9, 0), (0, 1e-9, 1e9, 0), (0, 1, 1, 1e9)],
)
@pytest.mark.parametrize("name", LOSSES)
def test_offsets_units_and_gross_outliers(name, offset, x_unit, y_unit, outlier):
    X, y = oracle.awkward("random", 8, 2, 1)
    y[0] += outlier
    model = declared(X * x_unit + offset, y * y_unit + offset, LOSSES[name])
    best = oracle.optimum(name, X, y, model.h) * y_unit ** (2 if name == "LTS" else 1)
    assert_proven(ro.solve(model, "enumerate"), best)


@pytest.mark.parametrize(("x_unit", "y_unit"), [(1e-9, 1), (1e9, 1e-9), (1, 1e9)])
def test_a_penalty_and_a_constraint_follow_the_units(x_unit, y_unit):
    X, y = oracle.awkward("random", 8, 2, 0)

    def fit(u, v):
        b, a = cp.Variable(2), cp.Variable()
        losses = cp.huber(v * y - u * X @ b - a, v)
        options = {"penalty": u * v * cp.norm1(b), "constraints": [b[0] <= 0.5 * v / u]}
        return ro.ConvexModel([b, a], losses, **options).fit(np.arange(1, 8))

    plain, scaled = fit(1, 1), fit(x_unit, y_unit)
    assert scaled.objective / y_unit**2 == pytest.approx(plain.objective, rel=1e-8)
    assert plain.objective * (1 - 1e-7) < scaled.bound / y_unit**2 <= plain.objective


def test_an_exact_fit_is_optimal():
    X, y = oracle.awkward("random", 8, 1, 2)
    y[2:] = 0.1 * X[2:, 0] + 0.3
    solution = ro.solve(declared(X, y), "bnb", n_jobs=1)
    assert (solution.status, solution.objective) == ("optimal", 0)


def test_a_sign_constraint_holds_in_tiny_units():
    X, y = oracle.awkward("random", 8, 1, 2)
    coef = cp.Variable(1, nonneg=True)
    fit = ro.ConvexModel(coef, cp.square(-1e-9 * X[:, 0] - X @ coef)).fit(np.arange(8))
    assert fit.objective == pytest.approx(1e-18 * (X**2).sum(), rel=1e-7, abs=0)


DECLARATIONS = {
    "huber lasso": lambda r, b, a: (cp.huber(r), cp.norm1(b), []),
    "ridge": lambda r, b, a: (cp.square(r), 3 * cp.sum_squares(b), [a <= -1]),
    "logistic": lambda r, b, a: (cp.logistic(r), cp.sum_squares(b) + a**2, []),
    "ball": lambda r, b, a: (cp.power(cp.abs(r), 1.5), 0, [cp.norm(b) <= 0.5]),
    "negative penalty": lambda r, b, a: (cp.pos(cp.maximum(0.3 * r, -0.7 * r)), -a, [a <= 1]),
    "penalty on all losses": lambda r, b, a: (cp.abs(r), 0.1 * cp.sum(cp.abs(r)), []),
    "constraint on all losses": lambda r, b, a: (cp.abs(r), 0, [cp.abs(r) <= 6]),
}


@pytest.mark.parametrize("name", DECLARATIONS)
def test_fits_and_bounds_match_cvxpy(name):
    X, y = oracle.awkward("random", 10, 2, 0)
    b, a = cp.Variable(2, nonneg=True), cp.Variable()
    losses, penalty, constraints = DECLARATIONS[name](y - X @ b - a, b, a)
    model = ro.ConvexModel({"b": b, "a": a}, losses, penalty=penalty, constraints=constraints)
    rows = np.array([2, 3, 4, 5, 6, 8, 9])
    fit = pickle.loads(pickle.dumps(model)).fit(rows)
    assert b.value is None
    problem = cp.Problem(cp.Minimize(cp.sum(losses[rows]) + penalty), constraints)
    assert fit.objective == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)
    assert 0 < fit.objective - fit.bound < 1e-8 * abs(fit.objective)
    assert fit.params["b"] == pytest.approx(b.value, abs=1e-3)
    assert model.subset_bound(rows[:4]) <= fit.objective


def test_a_matrix_parameter_and_euclidean_losses():
    X, _ = oracle.awkward("random", 8, 2, 3)
    centre = cp.Variable((1, 2))
    model = ro.ConvexModel(centre, cp.norm(X - np.ones((8, 1)) @ centre, axis=1), h=5)
    solution = ro.solve(model, "bnb", n_jobs=1)
    assert_proven(solution, oracle.lted(X, 5))
    assert solution.params.shape == (1, 2)


def test_the_relaxed_gradient_matches_finite_differences():
    model = declared(*oracle.awkward("random", 8, 2, 4), cp.huber)
    weights = ro.project_capped_simplex(np.linspace(0, 0.3, 8), model.h)
    _, gradient = model.relaxed(weights)
    steps = 1e-4 * np.eye(8)
    slopes = [(model.relaxed(weights + s)[0] - model.relaxed(weights - s)[0]) / 2e-4 for s in steps]
    assert gradient == pytest.approx(slopes, rel=1e-4, abs=1e-5)


def test_later_changes_do_not_reach_the_model():
    y, centre, strength = np.arange(5.0), cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    model = ro.ConvexModel(centre, cp.square(y - centre), penalty=strength * centre**2)
    y[:], strength.value = 0, 9.0
    assert model.fit(np.array([1, 2, 3])).params == pytest.approx(1.5)


def test_refusals_give_the_reason():
    y, c, other = np.arange(5.0), cp.Variable(), cp.Variable(integer=True)
    good = cp.abs(y - c)
    for reason, parameters, losses, options in [
        ("loss is not convex.*concave", c, cp.sqrt(y - c), {}),
        ("loss is not convex", c, cp.minimum(good, 1), {}),
        ("non-negative", c, y - c, {}),
        ("one entry per row", c, cp.sum(good), {}),
        ("penalty is not convex", c, good, {"penalty": -(c**2)}),
        ("constraint 0 is not convex", c, good, {"constraints": [c**2 >= 1]}),
        ("infeasible", c, good, {"constraints": [c >= 1, c <= 0]}),
        ("unbounded", c, good, {"penalty": -9 * c}),
        ("add it to parameters", c, cp.abs(y - c - other), {}),
        ("declared integer", [c, other], good, {}),
        (r"inf at position \[1\]", c, cp.abs(np.array([0, np.inf, 2]) - c), {}),
        ("h=9 is more than", c, good, {"h": 9}),
    ]:
        with pytest.raises(ro.DataError, match=reason):
            ro.ConvexModel(parameters, losses, **options)


@pytest.mark.parametrize("atom", ["power", "pnorm"])
def test_an_exponent_is_not_rounded(atom):
    X, q = 100 * np.random.default_rng(0).normal(size=(7, 2)), 1.3337
    centre = cp.Variable()
    if atom == "power":
        stated, loss = cp.power(cp.abs(X[:, 0] - centre), q), lambda x: np.abs(x[:, 0]) ** q
    else:
        stated = cp.hstack([cp.pnorm(row - centre, q) for row in X])
        loss = functools.partial(np.linalg.norm, ord=q, axis=1)
    fits = (
        minimize_scalar(lambda c, rows=rows: loss(X[rows] - c).sum(), (-1, 1), tol=1e-12)
        for rows in oracle.subsets(7, 5)
    )
    solution = ro.solve(ro.ConvexModel(centre, stated, h=5), "bnb", n_jobs=1)
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(min(fit.fun for fit in fits), rel=2e-8)
