"""TraceDispersion, LikelihoodDisplacement and the two-stage procedure."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from oracle import awkward, subsets
from scipy.special import expit

import robustopt as ro
from experiments.relax import examples
from robustopt.solvers import Relax

EXPONENTIAL = ro.Family(
    lambda t, X: -np.log(t[0]) - X[:, 0] / t[0],
    lambda t, X: -1 / t[0] + X / t[0] ** 2,
    lambda t, X: 1 / t[0] ** 2 - 2 * X / t[0] ** 3,
    start=[1.0],
    unimodal=True,
)
LEAST_SQUARES = ro.Family(
    lambda t, X, y: -((y - X @ t) ** 2) / 2,
    lambda t, X, y: (y - X @ t)[:, None] * X,
    lambda t, X, y: -X[:, :, None] * X[:, None, :],
    start=[0.0, 0.0],
)
LOGISTIC = ro.Family(
    lambda t, X, y: y * (X @ t) - np.logaddexp(0, X @ t),
    lambda t, X, y: (y - expit(X @ t))[:, None] * X,
    lambda t, X, y: -np.einsum("i,ij,ik->ijk", expit(X @ t) * expit(-X @ t), X, X),
    start=[0.0, 0.0],
)


def loss(family, X, y, fitted, judged):
    """-2 log-likelihood of the rows `judged`, at the estimate from the rows `fitted`."""
    if family == "regression":  # the solution nearest to the fit of all rows, if there are many
        Q = np.linalg.qr(np.column_stack([np.ones(len(y)), X]))[0]
        e = y - Q @ Q.T @ y
        return ((e - Q @ np.linalg.lstsq(Q[fitted], e[fitted], rcond=1e-10)[0])[judged] ** 2).sum()
    mean = X[fitted].mean(axis=0)
    if family == "normal":
        return ((X[judged] - mean) ** 2).sum()
    return 2 * (np.log(mean) + X[judged] / mean).sum()


def sample(family, kind, n, seed):
    X, y = awkward(kind, n, 2, seed)
    return np.exp(X[:, :1]) if family == "exponential" else X, y if family == "regression" else None


CASES = [(1.0, 0.0), (1.0, 1e6), (2.0**-30, 0.0), (2.0**30, 0.0)]


@pytest.mark.parametrize("kind", ["random", "tied", "repeated", "dummy"])
@pytest.mark.parametrize("p", [1, 3])
def test_the_trace_equals_brute_force(kind, p):
    for seed, (unit, offset) in enumerate(CASES):
        X = awkward(kind, 12, p, seed)[0]
        every = 100 * X[subsets(12, 6)].var(axis=1).sum(axis=1) / X.var(axis=0).sum()
        model = ro.TraceDispersion(X * unit + offset)
        poor = subsets(12, 6)[every.argmax()]
        trees = [ro.solvers.BnB(start=poor, tree=tree) for tree in ("auto", "parameter")]
        for backend in ["enumerate", *trees]:
            solution = ro.solve(model, backend)
            assert solution.status == "optimal"
            assert solution.objective == pytest.approx(every.min(), abs=1e-20, rel=1e-6)


@pytest.mark.parametrize("kind", ["random", "tied", "repeated", "dummy"])
@pytest.mark.parametrize("family", ["exponential", "normal", "regression"])
def test_the_displacement_equals_brute_force(family, kind):
    for seed, (unit, offset) in enumerate(CASES):
        X, y = sample(family, kind, 9, seed)
        rows = np.arange(9)
        best = max(loss(family, X, y, kept, rows) for kept in subsets(9, 5))
        best -= loss(family, X, y, rows, rows)
        offset, factor = (0, 1) if family == "exponential" else (offset, unit**2)
        response = None if y is None else y * unit + offset
        model = ro.LikelihoodDisplacement(X * unit + offset, response, family)
        for backend in ["enumerate"] + ["bnb"] * (family == "exponential"):
            solution = ro.solve(model, backend)
            assert solution.status == "optimal"
            assert solution.objective == pytest.approx(best * factor, rel=1e-6, abs=0)


def test_the_largest_values_can_displace_an_exponential_mean_most():
    model = ro.LikelihoodDisplacement([0.01] + [1.0] * 9, family="exponential", h=9)
    solution = ro.solve(model, "bnb")
    assert (solution.status, solution.subset.tolist()) == ("optimal", list(range(1, 10)))
    assert solution.objective == pytest.approx(0.105, abs=5e-4)
    assert model.fit(np.arange(9)).objective == pytest.approx(0.0015, abs=5e-5)


def test_estimates_are_those_of_the_subset():
    X, y = awkward("random", 30, 2, 0)
    solution = ro.solve(ro.LikelihoodDisplacement(X, y), Relax(starts=5))
    kept = solution.subset
    expected = np.linalg.lstsq(np.column_stack([np.ones(15), X[kept]]), y[kept])[0]
    assert [solution.intercept, *solution.coef] == pytest.approx(expected)
    for model in (ro.LikelihoodDisplacement(X), ro.TraceDispersion(X)):
        solution = ro.solve(model, Relax(starts=5))
        assert solution.location == pytest.approx(X[solution.subset].mean(axis=0))


@pytest.mark.slow
def test_a_family_equals_the_built_in_one():
    X, y = awkward("random", 10, 2, 3)
    x, w = 1e3 * np.exp(X[:, 0]), np.linspace(0.1, 0.9, 10)
    pairs = [
        (ro.LikelihoodDisplacement(x, family=f) for f in (EXPONENTIAL, "exponential")),
        (ro.LikelihoodDisplacement(X, y, f, intercept=False) for f in (LEAST_SQUARES, None)),
    ]
    for own, built_in in pairs:
        for ours, theirs in zip(own.relaxed(w), built_in.relaxed(w), strict=True):
            assert ours == pytest.approx(theirs)
        listed, best = ro.solve(own, "enumerate"), ro.solve(built_in, "enumerate")
        assert listed.objective == pytest.approx(best.objective)
        assert listed.status == ("optimal" if own.family.unimodal else "heuristic")
        assert ro.solve(own, Relax(starts=60)).objective == pytest.approx(best.objective)
        assert ro.two_stage(listed).delta == pytest.approx(ro.two_stage(best).delta)


def test_a_logistic_family():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(40), rng.normal(size=40)])
    y = rng.random(40) < expit(X[:, 1])
    model, w = ro.LikelihoodDisplacement(X, y, LOGISTIC, h=37), rng.uniform(0.5, 0.9, 40)
    steps = 1e-5 * np.eye(40)
    expected = [(model.relaxed(w + s)[0] - model.relaxed(w - s)[0]) / 2e-5 for s in steps]
    assert model.relaxed(w)[1] == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ro.DataError, match="no single maximum"):
        model.fit(np.flatnonzero(y == (X[:, 1] > 0)))  # separated, so the slope has no estimate


@pytest.mark.parametrize("kind", ["random", "dummy"])
@pytest.mark.parametrize("family", ["trace", "exponential", "normal", "regression"])
def test_delta_equals_its_definition(family, kind):
    X, y = sample(family, kind, 20, 0)
    model = ro.TraceDispersion(X) if family == "trace" else ro.LikelihoodDisplacement(X, y, family)
    solution = ro.solve(model, Relax(starts=10))
    result, kept = ro.two_stage(solution), solution.subset
    assert sorted([*result.rows, *kept]) == list(range(20))
    assert (np.diff(result.delta) <= 0).all()
    for row, delta in zip(result.rows, result.delta, strict=True):
        more = np.append(kept, row)
        if family == "trace":
            expected = 100 * (X[more].var(axis=0).sum() / X[kept].var(axis=0).sum() - 1)
        else:
            expected = loss(family, X, y, more, kept) - loss(family, X, y, kept, kept)
        assert delta == pytest.approx(expected, abs=1e-10)


def test_the_table_and_the_plot():
    frame = pd.DataFrame({"x": [1, 1, 9, 1, 1, 1]}, index=list("abcdef"))
    result = ro.two_stage(ro.solve(ro.TraceDispersion(frame), "enumerate"))
    assert result.table.index[0] == "c"
    assert result.table["delta"].tolist() == [np.inf, 0, 0]
    assert "2: inf" in repr(result)
    ax = Figure().subplots()
    assert result.plot(ax) is ax
    assert sorted(x for line in ax.lines[1:] for x in line.get_xdata()) == sorted(result.rows)


def test_leverage_points_are_dropped_from_the_uniform_start():
    solution = ro.solve(ro.LTS(*examples.leverage(0), h=26), Relax(start="uniform"))
    assert solution.subset.max() < 45


@pytest.mark.parametrize("p", [5, 15])
def test_shift_outliers_are_separated(p):
    result = ro.two_stage(ro.solve(ro.TraceDispersion(examples.shifted(p, 0)), "relax"))
    assert sorted(result.rows[:20]) == list(range(80, 100))


def test_both_exponential_optima_are_found():
    x = examples.lifetimes(0)
    solution = ro.solve(ro.LikelihoodDisplacement(x, family="exponential"), "relax")
    ends = [sorted(half) for half in np.argsort(x).reshape(2, 50)]
    assert [end.subset.tolist() for end in solution.info["optima"]] == ends
    assert sorted(ro.two_stage(solution).rows[:10]) == list(range(90, 100))


def test_influential_rows_that_cook_misses():
    x, y = examples.masked(0)
    result = ro.two_stage(ro.solve(ro.LikelihoodDisplacement(x, y), "relax"))
    assert sorted(result.rows[:10]) == list(range(40, 50))
    assert examples.cook(x, y).argmax() < 40


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ro.TraceDispersion(np.ones((5, 2))), "rows of X are equal"),
        (lambda: ro.LikelihoodDisplacement([1, 0, 2], family="exponential"), "row 1 of X is 0"),
        (lambda: ro.LikelihoodDisplacement(np.ones((4, 2)), family="exponential"), "one column"),
        (lambda: ro.LikelihoodDisplacement([1, 2], family="regression"), "needs a response"),
        (lambda: ro.LikelihoodDisplacement([1, 2], [1, 2], "normal"), "takes no response"),
        (lambda: ro.LikelihoodDisplacement([1, 2], family="gamma"), "family='gamma'"),
        (lambda: ro.LikelihoodDisplacement([1, 1, 1], [1, 2, 4]), "constant"),
        (lambda: ro.LikelihoodDisplacement(np.eye(3)[:, :2], family=EXPONENTIAL), "score has"),
        (lambda: ro.two_stage(ro.solve(ro.LTAD([1, 2, 4]), "cstep")), "not defined for LTAD"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
