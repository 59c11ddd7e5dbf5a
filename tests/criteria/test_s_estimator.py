"""The S-estimator's optimum, bound and certificate, against searches that share no code with it."""

import dataclasses
import functools
import math
import pickle

import numpy as np
import pytest
import scale_oracle
from forgeries import lines_of, sealed

import robustopt as ro
from experiments.instances import regression
from robustopt.certificates.claim import claim_of
from robustopt.certificates.statement import state
from robustopt.criteria import bisquare
from robustopt.models.lineage import criterion_of
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.bnb.width_tree import WidthSearch, WidthTree

KINDS = ["two lines", "ties", "copies", "dummy", "rare levels", "units", "gross x", "gross y"]


def table(kind, k, seed):
    """Rows on two rival planes, so that a second local optimum is nearly as good."""
    rng = np.random.default_rng([seed, k])
    n = 13 + 2 * k + seed % 4
    X = rng.normal(size=(n, k))
    if kind == "dummy":
        X[:, 0] = np.arange(n) % 3 == 1
    if kind == "rare levels":
        X[:, :2] = np.column_stack([np.arange(n) == 1, np.isin(np.arange(n), [2, 3])])[:, :k]
    y = np.where(np.arange(n) % 2, X.sum(axis=1), 2 - X.sum(axis=1)) + 0.4 * rng.normal(size=n)
    if kind == "ties":
        X, y = np.round(2 * X), np.round(4 * y)
    if kind == "copies":
        X[1:4], y[1:4] = X[0], y[0]
    if kind == "units":
        X, y = X * [1e-7, 1e8, 1.0][:k], y * 1e-5
    if kind == "gross x":
        X[:2, 0] = 1e7, -3e5
    if kind == "gross y":
        y[:3] = 1e9, 1e9, -1e12
    return X, y


@functools.cache
def case(kind, k, intercept, seed):
    X, y = table(kind, k, seed)
    best = scale_oracle.many_starts(X, y, intercept)
    if k + intercept <= 2:
        best = min(best, scale_oracle.dense(X, y, intercept))
    return ro.S(X, y, intercept=intercept), best


def poor_fit(model):
    """A plane through the rows furthest from least squares, with no descent."""
    D = np.column_stack([np.ones((model.n, int(model.intercept))), model.X])
    rows = np.argsort(-np.abs(model.y - np.median(model.y)))[3 : 3 + model.p]
    b = np.linalg.lstsq(D[rows], model.y[rows])[0]
    return model.evaluate(ro.Fit(math.nan, rows, b[model.intercept :], b[0] * model.intercept))


@dataclasses.dataclass(frozen=True)
class TreeAlone(ro.solvers.Backend):
    """The tree around a poor fit that claims this objective, so that it closes all that it can."""

    claimed: float

    def refusal(self, model):
        return None

    def solve(self, model, run):
        poor = dataclasses.replace(poor_fit(model), objective=self.claimed)
        outcome = WidthSearch(Ledger(criterion_of(model), run, poor), WidthTree).solve()
        return dataclasses.replace(outcome, info={"claimed": outcome.bound}, source="estimates")


SHAPES = [(1, False), (1, True), (2, False), (2, True), (3, True)]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("k", "intercept"), SHAPES)
def test_the_tree_finds_what_is_just_under_its_incumbent(kind, k, intercept):
    for seed in range(2):
        model, best = case(kind, k, intercept, seed)
        floor = 1e-12 * np.median(np.abs(model.y))  # the oracle's exact fit
        solution = ro.solve(model, TreeAlone(best * 1.0001 + floor), time_limit=60, n_jobs=1)
        assert solution.status == "optimal"
        assert solution.info["claimed"] <= best * (1 + 1e-9)
        assert solution.objective <= best * (1 + 1e-6)
        own = scale_oracle.scales(solution.residuals, (model.n - model.p) / 2)[0]
        assert solution.exact_fit or solution.objective == pytest.approx(own, rel=1e-9)


@pytest.mark.parametrize("breakdown", [0.02, 0.25, 0.37])
def test_other_breakdown_values(breakdown):
    X, y = table("two lines", 2, 3)
    best = scale_oracle.many_starts(X, y, True, breakdown, bisquare.for_breakdown(breakdown))
    solution = ro.solve(ro.S(X, y, breakdown=breakdown), TreeAlone(1.0001 * best))
    assert solution.status == "optimal" and solution.objective == pytest.approx(best, rel=1e-6)


def test_a_location():
    y = table("two lines", 1, 0)[1]
    solution = ro.solve(ro.S(np.empty((len(y), 0)), y))
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(scale_oracle.dense(np.empty((len(y), 0)), y))


@pytest.mark.parametrize("limit", [0, 0.01, 0.1])
def test_a_stopped_search_has_a_valid_bound(limit):
    X, y = regression(60, 7, 0)
    solution = ro.solve(ro.S(X, y), "bnb", time_limit=limit)
    assert solution.status == "time_limit"
    assert 0 <= solution.bound <= scale_oracle.many_starts(X, y)


def test_every_bound_on_the_way_holds():
    model, best = case("two lines", 3, True, 0)
    start = np.arange(model.h)
    history = ro.solve(model, ro.solvers.BnB(start=start)).info["history"]
    assert max(entry["bound"] for entry in history) == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("backend", ["bnb", "cstep"])
def test_equivariance(backend):
    X, y = table("two lines", 2, 1)
    A, shift, b = np.array([[1e3, 2.0], [-1e3, 1e-3]]), np.array([1e5, -4.0]), np.array([3.0, -2.0])
    order = np.random.default_rng(0).permutation(len(y))
    first = ro.solve(ro.S(X, y), backend)
    second = ro.solve(ro.S((X @ A + shift)[order], -1e4 * (y + X @ b + 7)[order]), backend)
    assert second.objective == pytest.approx(1e4 * first.objective, rel=1e-8)
    assert A @ second.coef == pytest.approx(-1e4 * (first.coef + b), rel=1e-6)
    assert A @ second.reweighted.coef == pytest.approx(-1e4 * (first.reweighted.coef + b), rel=1e-6)
    assert np.array_equal(np.sort(order[second.subset]), first.subset)
    assert np.array_equal(second.outliers, first.outliers[order])


@pytest.mark.parametrize("n", [11, 12])
@pytest.mark.parametrize("backend", ["auto", "cstep", TreeAlone(1.0)])
def test_h_rows_on_a_plane_are_an_exact_fit_and_fewer_are_not(n, backend, tmp_path):
    x = 0.1 * np.arange(n)
    h = ro.S(x, x**2).h
    for count in (h, h - 1):
        y = 0.3 * x + 0.7 + (np.arange(n) >= count) * np.cos(np.arange(n) ** 2.0)
        solution = ro.solve(ro.S(x, y), backend)
        assert (solution.objective == 0) == (solution.exact_fit is not None) == (count == h)
        if count == h:
            assert solution.status == "optimal"
            assert solution.reweighted.weights.tolist() == [1] * h + [0] * (n - h)
            ro.certify(solution, tmp_path / "s.cert")
            assert ro.verify(tmp_path / "s.cert").objective == 0


@pytest.mark.parametrize(("small", "large"), [(1e-8, 1.0), (1.0, 1e30), (1e-80, 1e80)])
def test_outliers_that_just_fill_the_total(small, large):
    """Then the scale is nearly the least outlier, and rounding hides the other rows' rhos."""
    x = np.arange(1.0, 21)
    y = np.append(large * np.array([5, -7, 9, 6, -8, 11, -5, 7, 12]), small * np.cos(x[9:] ** 2))
    solution = ro.solve(ro.S(x, y), "bnb", time_limit=30)
    assert solution.status in ("optimal", "heuristic")
    assert solution.bound <= solution.objective <= 1.0001 * 5 * large / scale_oracle.C


def test_a_subclass_has_its_objective_recomputed():
    class Boastful(FirstRows):
        def solve(self, model, run):
            return ro.solvers.Outcome(dataclasses.replace(model.fit(range(model.h)), objective=0.0))

    model, best = case("two lines", 1, True, 0)
    assert ro.solve(Doubled(model.X, model.y), Boastful()).objective >= 2 * best * (1 - 1e-9)


@pytest.mark.slow
def test_the_seed_fixes_the_heuristic_on_nested_samples():
    X, y = regression(3000, 4, 0)
    one, two = (ro.solve(pickle.loads(pickle.dumps(ro.S(X, y))), "cstep", n_jobs=j) for j in (1, 2))
    assert one.coef.tolist() == two.coef.tolist() and one.status == "heuristic"
    assert one.objective == pytest.approx(ro.solve(one.model, "bnb").objective, rel=1e-9)
    assert ro.compare(one.model, seeds=2).reference_kind == "optimum"


class Doubled(ro.S):
    def fit(self, rows):
        fit = super().fit(rows)
        return dataclasses.replace(fit, objective=2 * fit.objective, bound=None)


class FirstRows(ro.solvers.Backend):
    def refusal(self, model):
        return None

    def solve(self, model, run):
        fit = model.fit(np.arange(model.h))
        return ro.solvers.Outcome(fit, fit.objective)


def test_no_search_of_subsets_proves_it():
    X, y = table("two lines", 1, 0)
    assert ro.backends(ro.S(X, y)) == ["auto", "bnb", "cstep"]
    assert ro.backends(Doubled(X, y)) == ["auto", "cstep"]
    assert ro.solve(ro.S(X, y), FirstRows()).status == "heuristic"
    doubled = ro.solve(Doubled(X, y))
    assert doubled.status == "heuristic"
    assert doubled.objective == pytest.approx(2 * case("two lines", 1, True, 0)[1])
    with pytest.raises(ro.UnsupportedError, match="not a choice of rows"):
        ro.solve(ro.S(X, y), "enumerate")
    assert "up to p = 10" in ro.solve(ro.S(*regression(60, 11, 0))).info["message"]


@pytest.mark.parametrize(
    "options", [{"breakdown": 0}, {"breakdown": 0.6}, {"efficiency": 1}, {"efficiency": "high"}]
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))}=.* must be a fraction"):
        ro.S(*table("ties", 1, 0), **options)


@pytest.mark.filterwarnings("ignore:the solution is not optimal")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("k", [1, 2])
def test_a_certificate_from_a_poor_fit(kind, k, tmp_path):
    model, best = case(kind, k, True, 0)
    poor, path = poor_fit(model), tmp_path / "s.cert"
    wrong = {name: getattr(poor, name) for name in ("objective", "subset", "coef", "intercept")}
    solution = dataclasses.replace(ro.solve(model), **wrong, exact_fit=None)
    assert ro.certify(solution, path, 60).status == "optimal"
    verdict = ro.verify(path, data=np.column_stack([model.X, model.y]))
    assert verdict.valid and verdict.gap <= 1e-6, verdict.reason
    assert verdict.bound <= best and verdict.objective <= best * (1 + 1e-6)


@pytest.mark.slow
def test_the_checker_accepts_no_bound_over_the_optimum(tmp_path):
    model, best = case("dummy", 1, True, 0)
    ro.certify(ro.solve(model), path := tmp_path / "s.cert")
    lines, rng = lines_of(path), np.random.default_rng(0)
    first = next(i for i, line in enumerate(lines) if line.startswith("subset"))
    lines[first : first + 4] = claim_of(state(model), poor_fit(model)).text.decode().splitlines()
    assert ro.verify(sealed(lines, path)).bound == pytest.approx(best, rel=2e-6)
    lines[first + 4] = f"bound {best * 1.00001}"
    assert "'rho' does not close" in ro.verify(sealed(lines, path)).reason  # its level is too low
    lines = [line.split()[0] if line.startswith("rho") else line for line in lines]
    assert "'rho' does not close" in ro.verify(sealed(lines, path)).reason
    for _ in range(20):  # mend the first record that fails, by any other
        place = int(ro.verify(sealed(lines, path)).reason.split()[1].rstrip(":")) - 1
        split = [f"split {rng.integers(2)}", "rho", "rho"]
        for forged in ("thin", "fit", "ends", "settle 0 0", "row 0"):
            assert not ro.verify(sealed([*lines[:place], forged, *lines[place + 1 :]], path))
        lines[place : place + 1] = split
        assert not ro.verify(sealed(lines, path))
