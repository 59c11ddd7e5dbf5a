"""Declaring a model, refitting a subset, and equivariance."""

import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import ESTIMATORS, KINDS, REGRESSIONS, awkward, covering_logdet
from scipy.optimize import linprog
from support import build, close_to

import robustopt as ro

X, y = awkward("random", 20, 3, 0)
FRAME = pd.DataFrame(X, columns=list("abc"), index=range(100, 120))


def changed(array, position, value):
    array = array.astype(object if isinstance(value, str | None) else float)
    array[position] = value
    return array


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ro.LTS(changed(X, (3, 1), np.nan), y), r"column 1 of X .*NaN.* row 3"),
        (lambda: ro.LTS(X, changed(y, 7, np.inf)), r"y has the value inf in row 7"),
        (lambda: ro.MCD(FRAME.assign(b=changed(y, 2, np.nan))), r"'b'.*row 2 \(index 102\)"),
        (lambda: ro.MCD(FRAME.assign(b=pd.array([1] * 19 + [None]))), r"'b'.*NaN.*row 19"),
        (lambda: ro.LTAD(changed(X, (4, 2), None)), r"column 2.*row 4"),
        (lambda: ro.LTAD(np.ma.masked_equal(X, X[5, 0])), r"column 0.*row 5"),
        (lambda: ro.MCD(FRAME.assign(town="Bern")), r"'town'.*not numeric.*'Bern'"),
        (lambda: ro.LTAD([[1, 2], [3, "n/a"], [5, 6]]), r"column 1.*row 1 holds 'n/a'"),
        (lambda: ro.MCD(FRAME.assign(day=pd.Timestamp("2020"))), r"'day'.*datetime"),
        (lambda: ro.MCD(X + 1j), "complex"),
        (lambda: ro.LTAD([[1, 2], [3], [5, 6]]), "row 1 of X has 1 values"),
        (lambda: ro.LTS(X, y[:-1]), "X has 20 rows but y has 19"),
        (lambda: ro.LTS(X, X), "y must be one column"),
        (lambda: ro.LTS(X, None), "needs a response"),
        (lambda: ro.LTS(FRAME, FRAME["a"][::-1]), "different orders"),
        (lambda: ro.MCD(np.zeros((0, 2))), "empty"),
        (lambda: ro.MCD(np.zeros((4, 2, 2))), r"shape is \(4, 2, 2\)"),
        (lambda: ro.MCD(X * 1e200), "rescale"),
        (lambda: ro.MCD(X * 1e-200), "rescale"),
        (lambda: ro.LTS(FRAME.assign(d=FRAME.a - 2 * FRAME.c), y), r"collinear.*'d'.*'a'.*'c'"),
        (lambda: ro.LTS(FRAME.assign(d=0.1 * FRAME.b + 1e6), y), r"collinear.*'d'.*'b'"),
        (lambda: ro.LTS(FRAME.assign(one=1), y), r"'one'.*constant.*intercept"),
        (lambda: ro.LTS(FRAME.assign(no=0), y, intercept=False), r"'no'.*zero"),
        (lambda: ro.LTS(X, y, h=4), "h=4 is too small for 4 coefficients: choose h from 5 to 20"),
        (lambda: ro.MCD(X, h=21), "h=21 is more than the 20 rows"),
        (lambda: ro.MCD(X, h=0.75), "coverage="),
        (lambda: ro.MCD(X, h=15, coverage=0.75), "both"),
        (lambda: ro.MCD(X, coverage=75), "coverage=75"),
        (lambda: ro.MVE(X[:3]), "3 rows are too few"),
        (lambda: ro.MCD(X).fit([0, 1, 1]), "row 1 is listed twice"),
        (lambda: ro.MCD(X).fit([0, 20]), "row 20 does not exist"),
    ],
)
def test_bad_data_is_named(make, words):
    with pytest.raises(ro.DataError, match=words):
        make()


def test_h():
    assert [ro.LTS(X, y).h, ro.LTS(X, y, intercept=False).h, ro.MCD(X).h] == [12, 12, 12]
    assert [ro.LTA(X[:19], y[:19]).h, ro.MVE(X[:19]).h, ro.LTAD(X).h] == [12, 11, 11]
    assert [ro.MCD(X, coverage=c).h for c in (0.55, 0.7, 0.72, 1)] == [11, 14, 15, 20]
    with pytest.warns(ro.CoverageWarning, match="cluster of outliers"):
        assert ro.LTAD(X, h=10).h == 10


def test_a_model_keeps_its_own_frozen_copy_with_names():
    source = FRAME.copy()
    model = ro.LTS(source, pd.Series(y, source.index, name="price"))
    source.iloc[0, 0] = 99
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert np.array_equal(copy.X, X)
        assert (copy.columns, copy.response) == (("a", "b", "c"), "price")
        assert copy.index.equals(FRAME.index)
        with pytest.raises(AttributeError, match="immutable"):
            copy.h = 15
        with pytest.raises(ValueError, match="read-only"):
            copy.X[0, 0] = 1


def test_a_rare_column_and_a_gross_row_are_not_collinearity():
    big, response = awkward("random", 5000, 3, 0)
    big[:, 2] = np.arange(5000) == 4321
    big[0, :2] = 1e25
    assert ro.LTS(big, response).p == 4


@pytest.mark.parametrize("kind", KINDS)
def test_l1_and_minimax_refits_equal_linear_programs(kind):
    for n, k in ((9, 2), (60, 4), (300, 6)):
        X, y = awkward(kind, 2 * n, k, n)
        D, b, free = np.column_stack([np.ones(n), X[:n]]), y[:n], [(None, None)] * (k + 1)
        for model, slack, power in ((ro.LTA, np.eye(n), 1), (ro.LMS, np.ones((n, 1)), 2)):
            size = slack.shape[1]
            cost, A = (
                np.append(np.zeros(k + 1), np.ones(size)),
                np.block([[D, -slack], [-D, -slack]]),
            )
            best = linprog(cost, A, np.append(b, -b), bounds=free + [(0, None)] * size).fun ** power
            fit = model(X, y).fit(np.arange(n))
            assert [fit.objective, fit.bound] == pytest.approx([best, best], rel=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_the_ellipsoid_covers_its_rows_and_is_the_smallest(kind):
    X, _ = awkward(kind, 40, 3, 1)
    fit = ro.MVE(X).fit(np.arange(40))
    offsets = X - fit.location
    assert np.einsum("ij,ji->i", offsets, np.linalg.solve(fit.scatter, offsets.T)).max() == (
        pytest.approx(1)
    )
    best = covering_logdet(X)
    assert [fit.objective, fit.bound] == pytest.approx([best, best], abs=1e-6)
    assert np.linalg.slogdet(fit.scatter)[1] == pytest.approx(best, abs=1e-6)


def test_the_spatial_median_on_a_row_and_between_rows():
    on_row = ro.LTED([[0, 0], [1, 0], [-1, 0.1], [0, 1]]).fit([0, 1, 2])
    assert on_row.location.tolist() == [0, 0]
    fermat = ro.LTED([[0, 0], [2, 0], [1, 3**0.5]]).fit([0, 1, 2])
    assert [fermat.objective, fermat.bound] == pytest.approx([2 * 3**0.5] * 2, rel=1e-9)


def test_mcd_reports_the_subset_mean_and_covariance():
    solution = ro.solve(ro.MCD(X), "bnb")
    rows = X[solution.subset]
    assert solution.location == pytest.approx(rows.mean(axis=0))
    assert solution.scatter == pytest.approx(np.cov(rows.T, bias=True))
    assert solution.objective == pytest.approx(np.linalg.slogdet(solution.scatter)[1])


def test_a_flat_of_lower_dimension_gets_a_hyperplane_that_holds_it_alone():
    data = np.vstack([np.zeros((12, 2)), [[0, 1], [0, 2], [1, 0], [3, 0], [1, 1]]])
    plane = ro.solve(ro.MCD(data), "cstep").exact_fit
    assert plane.rows.tolist() == list(range(12))
    assert np.flatnonzero(np.isclose(data @ plane.normal, plane.offset)).tolist() == list(range(12))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_equivariance(name):
    rng = np.random.default_rng(3)
    A, shift, order = rng.normal(size=(3, 3)), rng.normal(size=3), rng.permutation(20)
    if name == "LTAD":
        A = 2.5 * np.array([[0, -1, 0], [0, 0, 1], [1, 0, 0]])
    elif name == "LTED":
        A = 2.5 * np.linalg.qr(A)[0]
    tilt = rng.normal(size=3)
    one = ro.solve(build(name, X, y), "bnb")
    two = ro.solve(build(name, (X @ A + shift)[order], (-2.5 * y + X @ tilt + 4)[order]), "bnb")
    assert sorted(order[two.subset]) == one.subset.tolist()
    if name in REGRESSIONS:
        expected = one.objective * 2.5 ** (1 if name == "LTA" else 2)
        assert A @ two.coef == pytest.approx(tilt - 2.5 * one.coef)
        assert two.intercept + shift @ two.coef == pytest.approx(4 - 2.5 * one.intercept)
    else:
        assert two.location == pytest.approx(one.location @ A + shift, abs=1e-5)
        expected = 2.5 * one.objective
    if name in ("MCD", "MVE"):
        assert two.scatter == pytest.approx(A.T @ one.scatter @ A, abs=1e-5)
        expected = one.objective + 2 * np.linalg.slogdet(A)[1]
    assert two.objective == close_to(name, expected, 3)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_an_exact_fit_of_a_singular_subset_takes_in_the_most_rows(name):
    x = np.append(np.ones(15), np.arange(2.0, 12))
    response = 2 * x + np.append(np.zeros(22), [5, -9, 30])
    fit = build(name, x, response).fit(np.arange(14))
    assert fit.exact_fit.rows.tolist() == list(range(22))
    assert fit.coef == pytest.approx([2])


def test_a_plane_is_found_through_columns_that_are_mostly_zero():
    rng = np.random.default_rng(0)
    for _ in range(100):
        data = rng.integers(-4, 5, (8, 3)) * (rng.random((8, 3)) < 0.25)
        flat = np.linalg.matrix_rank(data - data[0]) < 3
        assert (ro.MCD(data, 8).fit(np.arange(8)).objective == -np.inf) == flat
    lone = [[0, 0, -1], [0, 0, -3], [0, 0, -1], [4, 1, 0], [0, 0, 1]]
    assert ro.MCD(lone, 5).fit(np.arange(5)).objective == -np.inf
