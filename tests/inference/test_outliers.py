"""Scales, flags, reweighted fits and reports."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from oracle import ESTIMATORS, REGRESSIONS
from scipy import integrate, stats
from support import build

import robustopt as ro
from robustopt.inference.corrections import consistency

HBK = ro.datasets.load("hbk")
X, Y = HBK.iloc[:, :3], HBK["Y"]


def solve(model):
    return ro.solve(model, "cstep", n_jobs=1)


def clean_solutions(name, n, p, count):
    rng = np.random.default_rng([7, n, p])
    for _ in range(count):
        Z = rng.normal(size=(n, p))
        yield solve(build(name, Z[:, 1:] if name in REGRESSIONS else Z, Z[:, 0]))


@pytest.fixture(scope="module")
def hbk():
    return solve(ro.LTS(X, Y))


@pytest.mark.parametrize("p", [1, 2, 10])
@pytest.mark.parametrize("share", [0.5, 0.975])
def test_consistency_factor_equals_its_integral(share, p):
    inside = integrate.quad(lambda t: t * stats.chi2.pdf(t, p), 0, stats.chi2.ppf(share, p))[0]
    assert consistency(share, p) == pytest.approx(share * p / inside)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n", "p", "count"),
    [
        *((name, 20, 2, 400) for name in ("LTS", "MCD")),
        *((name, 100, 10, 60) for name in ("LTS", "MCD")),
        *((name, 60, 3, 90) for name in ("LTA", "LMS", "LTAD", "LTED")),
        ("MVE", 30, 1, 300),
    ],
)
def test_clean_data_has_few_flags_and_an_unbiased_scale(name, n, p, count):
    found = np.array([(s.outliers.mean(), s.scale) for s in clean_solutions(name, n, p, count)])
    rate, scale = found.mean(axis=0)
    assert 0.01 <= rate <= 0.05
    assert scale == pytest.approx(1, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LTS", "MCD"])
def test_few_flags_with_four_rows_to_a_column(name):
    assert np.mean([s.outliers.mean() for s in clean_solutions(name, 100, 25, 15)]) < 0.10


@pytest.mark.parametrize("name", ["LTS", "MCD", "LTED"])
def test_any_level_is_met_on_large_data(name):
    (solution,) = clean_solutions(name, 20_000, 3, 1)
    for level in (0.005, 0.025, 0.2):
        assert solution.outliers_at(level).mean() == pytest.approx(level, abs=0.03 * level**0.5)
    assert solution.raw_scale == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_standard_errors_match_the_spread_of_the_estimates():
    fits = [solution.reweighted for solution in clean_solutions("LTS", 120, 3, 200)]
    ratios = [np.append(f.coef / f.stderr, f.intercept / f.intercept_stderr) for f in fits]
    assert np.std(ratios) == pytest.approx(1, abs=0.1)


def test_kinds_of_row_in_hbk(hbk):
    assert hbk.kinds.tolist() == ["bad leverage"] * 10 + ["good leverage"] * 4 + ["regular"] * 61


def test_a_vertical_outlier():
    y = Y.to_numpy().copy()
    y[40] += 10
    assert solve(ro.LTS(X, y)).kinds[40] == "vertical outlier"


@pytest.mark.parametrize("name", REGRESSIONS)
def test_the_known_outliers_of_stackloss(name):
    table = ro.datasets.load("stackloss")
    solution = solve(build(name, table.iloc[:, :3], table.iloc[:, 3]))
    assert np.flatnonzero(solution.outliers).tolist() == [0, 2, 3, 20]


def test_reweighted_regression_is_least_squares_without_the_outliers(hbk):
    D, final = np.column_stack([np.ones(75), X]), hbk.reweighted
    beta, inverse = np.linalg.lstsq(D[10:], Y[10:])[0], np.linalg.inv(D[10:].T @ D[10:])
    assert [final.intercept, *final.coef] == pytest.approx(beta)
    assert final.predict(X) == pytest.approx(D @ beta)
    errors = hbk.scale * np.sqrt(consistency(0.975, 1) * inverse.diagonal())
    assert [final.intercept_stderr, *final.stderr] == pytest.approx(errors)
    leverage = np.einsum("ij,jk,ik->i", D, inverse, D) * np.repeat([1, -1], [10, 65])
    expected = (Y.to_numpy() - D @ beta) / hbk.scale / np.sqrt(1 + leverage)
    assert hbk.standardized_residuals == pytest.approx(expected)
    assert np.array_equal(hbk.outliers_at(0.2), np.abs(expected) > stats.t.isf(0.1, 61))


@pytest.mark.parametrize("name", ["MCD", "MVE"])
def test_reweighted_scatter_is_the_covariance_without_the_outliers(name):
    solution = solve(build(name, X, None))
    final, offsets = solution.reweighted, (X - X[14:].mean()).to_numpy()
    assert final.subset.tolist() == list(range(14, 75))
    assert final.location == pytest.approx(X[14:].mean().to_numpy())
    ratio = final.scatter / np.cov(X[14:].T)
    assert ratio == pytest.approx(np.full((3, 3), ratio[0, 0])) and 1 < ratio[0, 0] < 1.25
    squares = np.einsum("ij,jk,ik->i", offsets, np.linalg.inv(final.scatter), offsets)
    assert solution.robust_distances**2 == pytest.approx(squares)
    assert solution.scale == pytest.approx(np.linalg.det(final.scatter) ** (1 / 6))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_breakdown_is_where_the_estimate_breaks(name):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(21, 2))
    noise = 1e6 * rng.normal(size=(21, 2)) + 1e7

    def size(bad):
        W = np.vstack([noise[:bad], Z[bad:]])
        solution = solve(build(name, Z[:, :1] if name in REGRESSIONS else W, W[:, 1], h=16))
        return solution.breakdown, solution.raw_scale

    assert size(0)[0] == 6 / 21
    assert size(5)[1] < 10 < 1e3 < size(6)[1]


def test_default_breakdown_is_the_published_maximum(hbk):
    assert hbk.breakdown == ((75 - 4) // 2 + 1) / 75
    assert solve(ro.MCD(X)).breakdown == ((75 - 3 + 1) // 2) / 75


def test_members_are_lazy_and_the_solution_stays_frozen_and_picklable():
    solution = solve(ro.LTS(X, Y))
    assert set(vars(solution)) == {field.name for field in dataclasses.fields(solution)}
    size, frame = len(pickle.dumps(solution)), solution.to_frame()
    assert len(pickle.dumps(solution)) == size
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(solution)).to_frame(), frame)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solution.outliers = None
    final = pickle.loads(pickle.dumps(solution.reweighted))
    for array in (solution.outliers, solution.residuals, solution.robust_distances, final.coef):
        assert not array.flags.writeable


def test_html_escapes_names():
    frame = X.rename(columns={"X1": "<b>&"}).set_axis([f"<i>{i}" for i in range(75)])
    text = solve(ro.MCD(frame))._repr_html_()
    assert "&lt;b&gt;&amp;" in text and "&lt;i&gt;13" in text
    assert "<b>" not in text and "<i>" not in text


def test_summary_says_what_is_proven(hbk):
    assert "Not proven: backend 'cstep'" in hbk.summary()
    cut = dataclasses.replace(
        hbk, status=ro.Status.TIME_LIMIT, bound=2.0, gap=0.32, info={"message": "Try longer."}
    )
    text = " ".join(cut.summary().split())
    assert "time limit" in text and "at least 2, a gap of 32%" in text and "Try longer." in text
    assert "Proven: this" in ro.solve(ro.LTS(X[20:30], Y[20:30]), "enumerate").summary()


def test_bad_arguments_are_named(hbk):
    with pytest.raises(ValueError, match="level=0.975"):
        hbk.outliers_at(0.975)
    with pytest.raises(ro.DataError, match="no column 'X3'"):
        hbk.predict(X[["X1", "X2"]])
    with pytest.raises(ro.DataError, match="one row as"):
        hbk.predict([1, 2, 3])


class Midrange(ro.Model):
    n, p, h = 6, 1, 4

    def fit(self, rows):
        values = np.array([0.0, 1, 2, 3, 50, 90])[rows]
        return ro.Fit(np.ptp(values), rows, params=values.mean())


def convex_median():
    import cvxpy as cp

    centre = cp.Variable()
    return ro.ConvexModel(centre, cp.abs(np.array([0.0, 1, 2, 3, 50]) - centre), h=4)


MEMBERS = "outliers reweighted scale raw_scale residuals standardized_residuals kinds".split()  # noqa: SIM905
MEMBERS += ["robust_distances", "breakdown"]
RELIANT = {"residuals", "standardized_residuals", "kinds"}
OTHERS = {
    "MCD": (lambda: ro.MCD(X), "cstep", set(MEMBERS) - RELIANT),
    "LTAD": (lambda: ro.LTAD(X), "cstep", set(MEMBERS) - RELIANT),
    "trace": (lambda: ro.TraceDispersion(X), "cstep", set(MEMBERS) - RELIANT),
    "displacement": (lambda: ro.LikelihoodDisplacement(X[20:30], Y[20:30]), "enumerate", set()),
    "MINW": (lambda: ro.MINW(X, 2), "cstep", {"outliers", "robust_distances"}),
    "MIND": (lambda: ro.MIND(X, 2, 8, h=70), "cstep", {"outliers", "robust_distances"}),
    "convex": (convex_median, "enumerate", set()),
    "own": (Midrange, "enumerate", set()),
}


@pytest.mark.parametrize("kind", OTHERS)
def test_every_member_answers_or_explains(kind):
    make, backend, defined = OTHERS[kind]
    solution = ro.solve(make(), backend, n_jobs=1)
    name = type(solution.model).__name__
    for member in MEMBERS:
        if member in defined:
            assert getattr(solution, member) is not None
        else:
            hint = ".*two_stage" * (kind == "displacement")
            with pytest.raises(ro.UnsupportedError, match=f"{member} is not defined.*{name}{hint}"):
                getattr(solution, member)
    assert name in solution.summary() and name in solution._repr_html_()
    assert np.array_equal(np.flatnonzero(~solution.to_frame()["trimmed"]), solution.subset)


def test_cluster_outliers_are_the_far_rows_not_all_trimmed_ones():
    rng = np.random.default_rng(0)
    data = rng.uniform(-1, 1, (100, 2)) + np.repeat([[0, 0], [9, 0]], 50, axis=0)
    data[:2] = [[4.5, 0], [0, 12]]
    solution = solve(ro.MINW(data, 2, h=90))
    assert np.flatnonzero(solution.outliers).tolist() == [0, 1]
