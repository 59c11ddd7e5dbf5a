"""The relax backend: its gradients, its vertices and its optima."""

import itertools

import numpy as np
import pytest
from oracle import KINDS, awkward, optimum
from scipy.optimize import minimize
from support import build, close_to

import robustopt as ro
from experiments import instances
from experiments.optima import OPTIMA
from robustopt.kernels.relaxed.descent import Plan, follow
from robustopt.kernels.relaxed.state import new_point
from robustopt.models.lineage import criterion_of
from robustopt.solvers import Relax
from robustopt.solvers.relax.targets import relaxation

NAMES = ["LTS", "MCD", "LTAD", "LTED", "trace", "normal", "exponential", "regression"]


def make(name, n=40, seed=0, **options):
    X, y = awkward("random", n, 3, seed)
    if name == "trace":
        return ro.TraceDispersion(X, **options)
    if name in ("normal", "exponential", "regression"):
        data = {"normal": (X,), "exponential": (np.exp(X[:, 0]),), "regression": (X, y)}[name]
        return ro.LikelihoodDisplacement(*data, family=name, **options)
    return build(name, X, y, **options)


def definition(name, model, w):
    """The relaxed criterion, to minimise, from its formula. For MCD it is det^(1/p)."""
    X, n = model.X, model.n
    mean = w @ X / w.sum()
    if name in ("LTS", "regression"):
        D, root = np.column_stack([np.ones(n), X]), np.sqrt(w)
        r = model.y - D @ np.linalg.lstsq(D * root[:, None], model.y * root)[0]
        return w @ r**2 if name == "LTS" else np.linalg.lstsq(D, model.y)[1][0] - r @ r
    if name == "MCD":
        return np.linalg.det(np.cov(X.T, aweights=w, bias=True)) ** (1 / model.p)
    if name == "LTAD":
        return sum((np.abs(x[:, None] - x) @ w).min() for x in X.T)
    if name == "LTED":
        return minimize(lambda c: w @ np.linalg.norm(X - c, axis=1), mean, tol=1e-12).fun
    if name == "trace":
        return 100 * (w @ ((X - mean) ** 2).sum(axis=1) / w.sum()) / X.var(axis=0).sum()
    if name == "normal":
        return ((X - X.mean(axis=0)) ** 2).sum() - ((X - mean) ** 2).sum()
    return 2 * (n * np.log(X.mean()) + n - (np.log(mean) + X / mean).sum())


def differences(function, w, step=1e-5):
    """The gradient less its first entry, by central differences that keep the sum."""
    moves = step * (np.eye(len(w)) - np.eye(len(w))[0])
    return np.array([function(w + move) - function(w - move) for move in moves]) / (2 * step)


def interior(model, seed=0):
    noise = np.random.default_rng(seed).uniform(-0.2, 0.2, model.n)
    return model.h / model.n + noise - noise.mean()


def compiled(model, w):
    """The compiled target's value and gradient, in the units of `definition`."""
    target, objective, *_ = relaxation(criterion_of(model), None)
    target = target._replace(tolerance=1e-10) if hasattr(target, "tolerance") else target
    point = new_point(*target.z.shape)
    value, _ = follow(target, Plan(model.h), w, np.zeros(1, np.int8), point)
    unit = criterion_of(model).sign * objective(1.0)
    unit = np.exp(unit / model.p) if isinstance(model, ro.MCD) else unit
    return unit * value, unit * point.slope


@pytest.mark.parametrize("name", NAMES)
def test_gradients_match_finite_differences(name):
    model = make(name, 16)
    w = interior(model)
    expected = differences(lambda v: definition(name, model, v), w)
    found = [compiled(model, w)]
    if hasattr(model, "relaxed"):
        found.append(tuple(criterion_of(model).sign * part for part in model.relaxed(w)))
    for value, gradient in found:
        assert value == pytest.approx(definition(name, model, w), rel=1e-8)
        assert gradient - gradient[0] == pytest.approx(expected, abs=1e-5 * np.ptp(expected))


def gradient_at(model, rows):
    w = np.isin(np.arange(model.n), rows).astype(float)
    if isinstance(model, ro.LikelihoodDisplacement | ro.WeightFunction):
        return criterion_of(model).sign * model.relaxed(w)[1]
    return model.distances(model.fit(rows))


def assert_ends_are_local(model, solution, single=False):
    """Each vertex meets (11), or neither the 1-swap nor the l_max-swap improves it."""
    for end in solution.info["optima"]:
        assert end.objective == pytest.approx(model.fit(end.subset).objective, rel=1e-7, abs=1e-9)
        gradient = gradient_at(model, end.subset)
        inside = end.subset[np.argsort(-gradient[end.subset])]
        outside = np.setdiff1d(np.arange(model.n), end.subset)
        outside = outside[np.argsort(gradient[outside])]
        slack = 1e-7 * np.ptp(gradient)
        longest = sum(gradient[a] < gradient[b] - slack for a, b in zip(outside, inside))  # noqa: B905
        assert end.candidate == (longest == 0)
        assert end.candidate or not model.gravitational
        for size in {1, 1 if single else longest} if longest else ():
            swapped = model.fit(np.append(inside[size:], outside[:size]))
            assert criterion_of(model).sign * (swapped.objective - end.objective) >= -1e-9


@pytest.mark.parametrize("swap", ["lmax", "one"])
@pytest.mark.parametrize("name", NAMES)
def test_every_vertex_is_a_candidate_minimum_or_terminal(name, swap):
    model = make(name)
    solution = ro.solve(model, Relax(starts=24, swap=swap))
    optima = solution.info["optima"]
    assert_ends_are_local(model, solution, swap == "one")
    assert len({end.subset.tobytes() for end in optima}) == len(optima)
    assert solution.objective == pytest.approx(optima[0].objective)
    assert (np.diff([criterion_of(model).sign * end.objective for end in optima]) > -1e-9).all()
    assert (solution.status, solution.bound) == ("heuristic", None)


@pytest.mark.parametrize("known", [o for o in OPTIMA if o.estimator in ("LTS", "MCD")], ids=str)
def test_reaches_the_proven_optima(known):
    model = known.model()
    assert ro.solve(model, "relax").objective == close_to(known.estimator, known.objective, model.p)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["LTS", "MCD", "LTAD", "LTED"])
def test_awkward_data(name, kind):
    X, y = awkward(kind, 11, 2, 0)
    model = build(name, X + 1e6, y + 1e6)
    best = optimum(name, X, y, model.h)
    assert ro.solve(model, Relax(starts=300)).objective == close_to(name, best, 2, 1e-5)


@pytest.mark.parametrize("name", ["LTS", "MCD", "regression"])
def test_affine_equivariance(name):
    X, y = awkward("random", 80, 3, 1)
    A = np.random.default_rng(2).normal(size=(3, 3)) * [1e-4, 1, 1e5]
    found = []
    for data, response in ((X, y), (X @ A + 50, 7 - 3 * y)):
        if name == "regression":
            model = ro.LikelihoodDisplacement(data, response)
        else:
            model = build(name, data, response)
        optima = ro.solve(model, Relax(starts=12)).info["optima"]
        found.append([end.subset.tolist() for end in optima])
    assert found[0] == found[1]


@pytest.mark.parametrize("name", [name for name in NAMES if name != "regression"])
def test_the_path_is_feasible_and_goes_downhill(name):
    model = make(name, 20)
    solution = ro.solve(model, Relax(start=interior(model), path=True))
    path = solution.info["path"]
    assert path[0] == pytest.approx(interior(model))
    assert np.flatnonzero(path[-1]).tolist() == solution.subset.tolist()
    assert path.sum(axis=1) == pytest.approx(model.h)
    assert 0 <= path.min() <= path.max() <= 1
    assert (np.diff([definition(name, model, w) for w in path]) < 1e-6).all()
    if name != "LTED":  # whose median is followed only roughly between vertices
        slope = differences(lambda v: definition(name, model, v), path[0])
        assert np.corrcoef(path[1] - path[0], slope)[0, 1] == pytest.approx(-1)


def test_large_data_fixes_many_rows_a_move_and_stays_feasible():
    model = ro.MCD(instances.cloud(3000, 3, 0))
    solution = ro.solve(model, Relax(start="uniform", path=True))
    assert len(solution.info["path"]) < 1000
    assert solution.info["path"].sum(axis=1) == pytest.approx(model.h)
    assert_ends_are_local(model, solution)


def test_gross_outliers_leave_no_rounding_behind():
    X, y = instances.regression(60, 3, 0, outliers=0)
    y[:5] = [1e8, -1e10, 1e12, 1e14, 1e100]
    model = ro.LTS(X, y)
    solution = ro.solve(model, Relax(starts=30, start_kind="h-subset", deterministic=False))
    assert_ends_are_local(model, solution)
    assert solution.subset.min() >= 5


def test_the_answer_does_not_depend_on_the_threads():
    model = instances.model("LTS", 300, 4, 0)
    one, three = (ro.solve(model, Relax(starts=60), n_jobs=k).info["optima"] for k in (1, 3))
    assert [(e.objective, e.hits) for e in one] == [(e.objective, e.hits) for e in three]


@pytest.mark.parametrize("name", NAMES)
def test_no_time_and_no_choice(name):
    stopped = ro.solve(make(name), "relax", time_limit=0)
    assert (stopped.status, len(stopped.subset)) == ("time_limit", stopped.model.h)
    assert len(ro.solve(make(name, h=40), Relax(starts=6)).info["optima"]) == 1


def quadratic(Q, **options):
    return ro.WeightFunction(lambda w: (w @ Q @ w, 2 * Q @ w), len(Q), 5, **options)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("definite", [True, False])
def test_a_function_of_the_weights(definite, sense):
    B = np.random.default_rng(0).normal(size=(11, 11))
    Q = B @ B.T * (1 if sense == "max" else -1) if definite else B + B.T
    model = quadratic(Q, gravitational=definite, sense=sense)
    every = [Q[np.ix_(rows, rows)].sum() for rows in itertools.combinations(range(11), 5)]
    best = min(every) if sense == "min" else max(every)
    solution = ro.solve(model, Relax(starts=60))
    assert_ends_are_local(model, solution)
    assert solution.objective == pytest.approx(best)
    proof = ro.solve(model, "enumerate")
    assert (proof.status, proof.objective) == ("optimal", pytest.approx(best))


def test_the_adapted_form_never_leaves_a_vertex_for_a_worse_one():
    B = np.random.default_rng(1).normal(size=(11, 11))
    model = quadratic(B @ B.T)  # convex, so that full moves overshoot
    best = ro.solve(model, "enumerate")
    solution = ro.solve(model, Relax(start=np.isin(np.arange(11), best.subset)))
    (end,) = solution.info["optima"]
    assert (end.objective, end.hits, end.candidate) == (best.objective, 2, False)


def test_python_and_compiled_targets_take_the_same_path():
    model = make("trace")
    own = ro.WeightFunction(model.relaxed, model.n, model.h, gravitational=True)
    paths = [ro.solve(m, Relax(start="uniform", path=True)).info["path"] for m in (model, own)]
    assert paths[0] == pytest.approx(paths[1], abs=1e-9)


def test_a_constant_function_still_reaches_a_vertex():
    solution = ro.solve(ro.WeightFunction(lambda w: (1.0, np.full(9, 0.1)), 9, 4), "relax")
    assert all(len(end.subset) == 4 and end.candidate for end in solution.info["optima"])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: Relax(swap="two"), ValueError, "swap='two'"),
        (lambda: Relax(starts=0, deterministic=False), ValueError, "starts=0"),
        (lambda: Relax(start="uniform", starts=3), ValueError, "only start"),
        (lambda: ro.solve(make("LTS"), Relax(start=np.ones(40))), ValueError, "sum to h=22"),
        (lambda: ro.solve(make("LTS"), Relax(start=[0, 1])), ro.DataError, "40 rows"),
        (lambda: ro.solve(make("LMS"), "relax"), ro.UnsupportedError, "relaxed"),
        (lambda: ro.WeightFunction(np.sum, 5).fit([0]), TypeError, "value, gradient"),
        (lambda: ro.WeightFunction(lambda w: (0, [1]), 5).fit([0]), ro.DataError, "shape"),
        (lambda: ro.WeightFunction(lambda w: (np.nan, w), 5).fit([0]), ro.DataError, "NaN"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_convex_model():
    import cvxpy as cp

    X, y = awkward("random", 10, 1, 0)
    beta = cp.Variable(2)
    model = ro.ConvexModel(beta, cp.square(y - beta[0] - X[:, 0] * beta[1]))
    solution = ro.solve(model, Relax(starts=6))
    assert solution.objective == pytest.approx(optimum("LTS", X, y, model.h), rel=1e-5)
