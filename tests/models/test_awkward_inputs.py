"""Kinds of input that break other implementations, through the public API."""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
from oracle import ESTIMATORS, REGRESSIONS
from support import build, close_to

import robustopt as ro

SCATTERS = ["MCD", "MVE"]
LOCATIONS = ["LTAD", "LTED"]


def solve(model, backend="cstep"):
    return ro.solve(model, backend, n_jobs=1)


def flagged(solution):
    return np.flatnonzero(solution.outliers).tolist()


def contaminated(n=40, k=2, seed=0):
    """Rows 0 to 5 are far off, in the predictors and in the response."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, k))
    y = X.sum(axis=1) + rng.normal(size=n)
    X[:6] += 15
    y[:6] -= 30
    return X, y


def assert_usable(solution):
    """Every report works, and holds no NaN."""
    assert not solution.to_frame().isna().any(axis=None)
    assert "nan" not in solution.summary()
    assert np.isfinite(solution.reweighted.stderr).all()


@pytest.mark.parametrize("name", REGRESSIONS + SCATTERS)
@pytest.mark.parametrize("off", [6, 13])
def test_rows_on_a_plane(name, off):
    rng = np.random.default_rng(off)
    X = rng.normal(size=(30, 2))
    y = 0.1 + X @ [0.3, -0.7]
    y[:off] += rng.normal(size=off)
    data = X if name in REGRESSIONS else np.column_stack([X, y])
    solution = solve(build(name, data, y), "auto")
    assert solution.status == "optimal"
    assert solution.objective == (0 if name in REGRESSIONS else -np.inf)
    assert flagged(solution) == list(range(off))
    assert solution.scale == solution.raw_scale == 0
    left = "y" if name in REGRESSIONS else "x2"
    assert f"{left} = 0.1 + 0.3 * x0 - 0.7 * x1" in solution.summary()
    assert_usable(solution)


@pytest.mark.parametrize("name", REGRESSIONS + SCATTERS)
def test_twelve_copies_of_one_row_and_seven_of_another(name):
    Z = np.random.default_rng(1).normal(size=(25, 2))
    Z[:12], Z[12:19] = Z[0], Z[12]
    solution = solve(build(name, Z[:, :1] if name in REGRESSIONS else Z, Z[:, 1]), "auto")
    assert solution.status == "optimal"
    assert solution.exact_fit.rows.tolist() == list(range(19))
    assert flagged(solution) == list(range(19, 25))
    assert_usable(solution)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_seven_equal_values_of_ten(name):
    x = np.array([0.1] * 7 + [0.2, -3.0, 50.0])
    solution = solve(build(name, np.empty((10, 0)) if name in REGRESSIONS else x, x), "auto")
    assert solution.status == "optimal"
    assert flagged(solution) == [7, 8, 9]
    final = solution.reweighted
    assert (final.intercept if name in REGRESSIONS else final.location[0]) == pytest.approx(0.1)
    assert_usable(solution)


@pytest.mark.parametrize("name", SCATTERS)
def test_a_column_with_few_values(name):
    rng = np.random.default_rng(2)
    X = np.column_stack([rng.normal(size=60), rng.choice(3, 60, p=[0.7, 0.2, 0.1])])
    solution = solve(build(name, X, None))
    assert np.array_equal(solution.outliers, X[:, 1] != 0)
    assert "x1 = 0." in solution.summary()
    assert_usable(solution)


def test_a_slope_that_an_exact_fit_leaves_open_has_no_precision():
    x, y = np.append(np.ones(8), [2.0, 3.0]), np.append(np.ones(8), [7.0, -4.0])
    solution = solve(ro.LTS(x, y))
    assert solution.objective == 0
    determined = len(solution.exact_fit.rows) > 8
    assert solution.reweighted.stderr.tolist() == [0 if determined else np.inf]


def test_few_values_without_an_exact_fit():
    X = np.array(list(itertools.product(range(4), repeat=2)) * 3 + [(20, -20)])
    solution = solve(ro.MCD(X))
    assert solution.exact_fit is None
    assert flagged(solution) == [48]


@pytest.mark.parametrize("name", ["LTS", "MCD"])
def test_an_exact_fit_that_only_reweighting_finds(name):
    x = np.arange(21.0)
    y = 2 * x
    y[:5] += [1, -2, 5, 9, -7]
    data = x if name == "LTS" else np.column_stack([x, y])
    solution = solve(build(name, data, y, h=17))
    assert solution.exact_fit is None
    assert flagged(solution) == [0, 1, 2, 3, 4]
    assert solution.scale == 0


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("change", ["tiny", "one huge", "offset"])
def test_units_change_neither_subset_nor_flags(name, change):
    X, y = contaminated()
    if change == "one huge" and name in LOCATIONS:
        X = X[:, :1]  # a sum of distances is not equivariant to one of several columns
    before = solve(build(name, X, y))
    changed = {
        "tiny": (X * 1e-9, y * 1e-9),
        "one huge": (X * [1e9, 1][: X.shape[1]], y),
        "offset": (X + 1e6, y - 1e6),
    }[change]
    after = solve(build(name, *changed))
    assert set(flagged(before)) >= set(range(6))
    assert np.array_equal(after.subset, before.subset)
    assert flagged(after) == flagged(before)
    assert after.robust_distances == pytest.approx(before.robust_distances, rel=1e-6)


def test_one_column_gives_the_window_of_least_variance_not_the_shortest():
    x = np.array([0.0, 0.0, 0.0, 1.0, 1.0, 1.0, 1.9, 5.0, 5.6, 5.6, 5.6, 5.6, 6.2])
    with pytest.warns(ro.CoverageWarning):
        least_variance, shortest = ro.MCD(x, h=6), ro.MVE(x, h=6)
    assert solve(least_variance, "auto").subset.tolist() == list(range(7, 13))
    assert solve(shortest, "auto").subset.tolist() == list(range(6))


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("ones", [1, 3])
def test_a_rare_dummy(name, ones):
    rng = np.random.default_rng(4)
    X = np.column_stack([rng.normal(size=60), np.arange(60) >= 60 - ones])
    y = X @ [2, 10] + 0.1 * rng.uniform(-1, 1, 60)
    y[:5] += 20
    solution = solve(build(name, X, y))
    assert solution.reweighted.coef == pytest.approx([2, 10], abs=0.2)
    assert flagged(solution) == [0, 1, 2, 3, 4]
    assert np.isfinite(solution.robust_distances).all()
    assert_usable(solution)


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("intercept", [True, False])
def test_repeated_x_values_with_and_without_an_intercept(name, intercept):
    x = np.repeat([1.0, 2.0, 3.0], [8, 3, 3])[:, None]
    y = 3 * x[:, 0] + np.random.default_rng(5).uniform(-0.1, 0.1, 14)
    y[[0, 13]] += 9
    model = build(name, x, y, intercept=intercept)
    solution = solve(model, "auto")
    assert solution.objective == close_to(name, oracle.optimum(name, x, y, model.h, intercept))
    assert flagged(solution) == [0, 13]
    assert solution.reweighted.coef == pytest.approx([3], abs=0.1)
    if not intercept:
        assert solution.predict([[0.0]]) == solution.reweighted.predict([[0.0]]) == 0
        assert "(intercept)" not in solution.summary()
    assert_usable(solution)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("spare", [1, 2, 3])
def test_n_just_above_p(name, spare):
    rng = np.random.default_rng(spare)
    n = 3 + (name in REGRESSIONS) + spare
    X, y = rng.normal(size=(n, 3)), rng.normal(size=n)
    model = build(name, X, y)
    solution = solve(model, "auto")
    assert solution.objective == close_to(name, oracle.optimum(name, X, y, model.h), 3, 1e-5)
    assert solution.outliers.sum() <= n - model.h
    assert 0 < solution.scale < np.inf
    assert_usable(solution)


@pytest.mark.parametrize("name", REGRESSIONS + SCATTERS)
def test_too_few_rows_are_named(name):
    X = np.random.default_rng(0).normal(size=(4, 4))
    with pytest.raises(ro.DataError, match="4 rows are too few"):
        build(name, X, X[:, 0])


@pytest.mark.parametrize("name", LOCATIONS)
def test_a_location_needs_no_more_rows_than_columns(name):
    X = np.random.default_rng(0).normal(size=(12, 40))
    X[:2] += 3
    assert flagged(solve(build(name, X, None))) == [0, 1]


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_constant_column(name):
    X, y = contaminated()
    frame = pd.DataFrame(X, columns=["a", "b"]).assign(same=7.0)
    if name in REGRESSIONS:
        with pytest.raises(ro.DataError, match="'same' of X is constant.*intercept"):
            build(name, frame, y)
        return
    solution = solve(build(name, frame, y))
    if name in SCATTERS:
        assert "40 rows lie on the hyperplane same = 7" in solution.summary()
    else:
        assert flagged(solution) == flagged(solve(build(name, X, y)))
    assert_usable(solution)


def test_an_intercept_column_of_ones_own():
    X, y = contaminated()
    ones = np.column_stack([np.ones(40), X])
    with pytest.raises(ro.DataError, match="intercept=False"):
        ro.LTS(ones, y)
    with pytest.raises(ro.DataError, match="collinear"):
        ro.LTS(np.column_stack([np.ones(40), ones]), y, intercept=False)
    own, usual = solve(ro.LTS(ones, y, intercept=False)), solve(ro.LTS(X, y))
    assert own.kinds.tolist() == usual.kinds.tolist()
    errors = [usual.reweighted.intercept_stderr, *usual.reweighted.stderr]
    assert own.reweighted.stderr == pytest.approx(errors)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "int64": lambda a: a.astype(np.int64),
    "int16": lambda a: a.astype(np.int16),
    "float32": lambda a: a.astype(np.float32),
    "big-endian": lambda a: a.astype(">f8"),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a[::-1], 3, axis=0)[::-3],
    "fortran": lambda a: np.array(a, order="F"),
    "lists": lambda a: a.tolist(),
}


@pytest.mark.parametrize("name", ["LTS", "LMS", "MCD", "LTAD"])
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_array_give_one_answer_and_are_left_alone(name, form):
    X, y = (np.round(100 * a) for a in contaminated())
    given = FORMS[form](X), FORMS[form](y)
    solution, expected = solve(build(name, *given)), solve(build(name, X, y))
    pd.testing.assert_frame_equal(solution.to_frame(), expected.to_frame())
    assert np.array_equal(given[0], X) and np.array_equal(given[1], y)
    if form not in ("lists", "read-only"):
        assert given[0].flags.writeable


def test_a_shuffled_index_is_kept_and_positions_stay_positions():
    X, y = contaminated()
    index = np.random.default_rng(0).permutation(40)
    frame = pd.DataFrame(X, index, ["a", "b"]).assign(y=y)
    copy = frame.copy()
    solution = solve(ro.LTS(frame[["a", "b"]], frame["y"]))
    assert flagged(solution) == flagged(solve(ro.LTS(X, y)))
    assert solution.to_frame().loc[index[:6], "kind"].eq("bad leverage").all()
    assert f"Bad leverage (6): {', '.join(map(str, index[:6]))}" in solution.summary()
    assert solution.predict(frame[["y", "b", "a"]]) == pytest.approx(y - solution.residuals)
    pd.testing.assert_frame_equal(frame, copy)
