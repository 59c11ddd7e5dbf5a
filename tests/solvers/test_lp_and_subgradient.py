"""The backends `lp` and `subgradient`."""

import cvxpy as cp
import numpy as np
import pytest

import robustopt as ro
from experiments.instances import cloud
from robustopt.formulations import LpLTAD, MilpLTAD
from robustopt.formulations.interfaces import highs
from robustopt.kernels.search import surrogate
from robustopt.solvers import LP, HiGHS, Subgradient, subgradient
from robustopt.solvers import _recentre as recentre

pytestmark = pytest.mark.filterwarnings("ignore::robustopt.CoverageWarning")
BACKENDS = [LP, Subgradient]


def in_simplex(w, h):
    return [w >= 0, w <= 1, cp.sum(w) == h]


@pytest.mark.parametrize("seed", range(12))
def test_the_projection_equals_cvxpys(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 60))
    v = rng.normal(size=n) * [0.01, 1, 30][seed % 3]
    v = np.round(v) if seed % 4 == 0 else v
    h = rng.uniform(0, n) if seed % 2 else int(rng.integers(1, n))
    w = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(w - v)), in_simplex(w, h))
    problem.solve(solver="CLARABEL", tol_gap_abs=1e-13, tol_gap_rel=1e-13)
    ours = ro.project_capped_simplex(v, h)
    assert ours == pytest.approx(w.value, abs=1e-5)
    assert ours.sum() == pytest.approx(h, rel=1e-13)


def test_the_projection_at_the_edges():
    assert ro.project_capped_simplex([3, 0, 0, 0], 2) == pytest.approx([1, 1 / 3, 1 / 3, 1 / 3])
    assert ro.project_capped_simplex([1e300, 1e18, 1e18, -1e300], 2).tolist() == [1, 0.5, 0.5, 0]
    assert ro.project_capped_simplex([5, 7], 0).tolist() == [0, 0]
    assert ro.project_capped_simplex([-5, 7], 2).tolist() == [1, 1]
    with pytest.raises(ValueError, match="h=3 .* 0 to 2"):
        ro.project_capped_simplex([1, 2], 3)
    with pytest.raises(ValueError, match="finite"):
        ro.project_capped_simplex([1, np.nan], 1)


@pytest.mark.parametrize("seed", range(6))
def test_subgradients_underestimate_even_at_ties(seed):
    rng = np.random.default_rng(seed)
    x = np.round(rng.normal(seed % 3, 2, (3, 10 + seed)))
    n = x.shape[1]

    def f(w):
        return np.abs(w * x - np.median(w * x, axis=1, keepdims=True)).sum()

    w = rng.integers(3, size=n) / 2
    slope = np.empty(n)
    value = surrogate.evaluate(x, w, np.empty(3), slope, np.empty((2, n)))
    assert value == pytest.approx(f(w)) == slope @ w
    for v in (w + rng.normal(size=(200, n)) * rng.random((200, 1))).clip(0, 1):
        assert f(v) >= value + slope @ (v - w) - 1e-9


def test_the_lagrangian_step_solves_its_lp():
    x, m = cloud(30, 3, 0).T.round(1), np.array([0.4, -0.2, 0.0])
    w = cp.Variable(30)
    cost = sum(cp.norm1(cp.multiply(w, x[j]) - m[j]) for j in range(3))
    best = cp.Problem(cp.Minimize(cost), in_simplex(w, 17)).solve(solver="CLARABEL")
    ours = subgradient._best_weights(x, m, 17)
    assert ours.sum() == pytest.approx(17)
    assert np.abs(ours * x - m[:, None]).sum() == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_lemma_1_the_lp_is_integral_where_m_is_0(seed):
    model = ro.LTAD(cloud(24, 2, seed))
    solution = ro.solve(model, LP(start=4.0))
    first, last = solution.info["trace"][0], solution.info["trace"][-1]
    assert first["shift"] > 0.1 and first["fractional"] > 0
    assert solution.info["ending"] == "converged"
    assert last["shift"] < 1e-6 and last["fractional"] == 0
    assert np.flatnonzero(solution.info["weights"] > 0.5).tolist() == solution.subset.tolist()
    integer = ro.solve(model, HiGHS(formulation=MilpLTAD(centre=solution.location)), n_jobs=1)
    assert integer.info["surrogate"] == pytest.approx(last["surrogate"]) == solution.objective


@pytest.mark.parametrize("coverage", [0.2, 0.55, 0.8])
@pytest.mark.parametrize("start", ["local", 1.0, -10.0])
def test_subgradient_is_within_a_thousandth_of_highs(start, coverage):
    model = ro.LTAD(cloud(120, 4, 7), coverage=coverage)
    exact, ours = (ro.solve(model, B(start=start, max_iterations=1)) for B in BACKENDS)
    assert -1e-9 <= ours.info["surrogate"] / exact.info["surrogate"] - 1 <= 1e-3


@pytest.mark.parametrize("backend", [LP(), LP(formulation=MilpLTAD()), Subgradient()], ids=str)
@pytest.mark.parametrize("coverage", [0.55, 0.85])
def test_translation_equivariance_and_the_true_objective(backend, coverage):
    X, shift = np.round(cloud(20, 2, 1) * 2**20) / 2**20, np.array([1e6, -10.0])
    plain, moved = (ro.solve(ro.LTAD(Z, coverage=coverage), backend) for Z in (X, X + shift))
    assert moved.location - shift == pytest.approx(plain.location, abs=1e-8)
    assert moved.subset.tolist() == plain.subset.tolist()
    assert (plain.status, plain.bound) == ("heuristic", None)
    distances = np.sort(np.abs(X - plain.location).sum(axis=1))
    assert plain.objective == pytest.approx(distances[: plain.model.h].sum())


@pytest.mark.parametrize("Backend", BACKENDS)
def test_the_tolerance_follows_the_units(Backend):
    X, unit = cloud(30, 2, 2), 2.0**-30
    plain = ro.solve(ro.LTAD(X), Backend(start=5.0))
    small = ro.solve(ro.LTAD(X * unit), Backend(start=5.0 * unit))
    assert small.info["iterations"] == plain.info["iterations"] > 2
    assert small.location / unit == pytest.approx(plain.location)


def test_lp_keeps_one_highs_model_and_it_equals_fresh_ones(monkeypatch):
    model, built, build = ro.LTAD(cloud(30, 2, 3)), [], highs.Session.__init__
    monkeypatch.setattr(highs.Session, "__init__", lambda *args: built.append(build(*args)))
    trace = ro.solve(model, LP(start=[6.0, -3.0])).info["trace"]
    assert len(built) == 1 and len(trace) > 2
    for before, step in zip(trace, trace[1:], strict=False):
        fresh = ro.solve(model, HiGHS(formulation=LpLTAD(centre=before["location"])), n_jobs=1)
        assert step["surrogate"] == pytest.approx(fresh.info["surrogate"])


def test_a_cycle_ends_at_its_best_point():
    class Flipping(Subgradient):
        def _solve_lp(self, x, h, run):
            shift = np.full(2, 1.0 if np.median(x) > 0 else -1.0)
            return recentre.Step(np.ones(x.shape[1]), shift, 1.0)

    solution = ro.solve(ro.LTAD(cloud(30, 2, 0)), Flipping(start=-3.0))
    assert solution.info["ending"] == "cycle" and solution.info["iterations"] < 10
    assert solution.objective == min(step["objective"] for step in solution.info["trace"])


@pytest.mark.parametrize("Backend", BACKENDS)
def test_bad_options_are_named(Backend):
    for option in ({"start": "mean"}, {"start": [np.nan]}, {"tolerance": 0}, {"max_iterations": 0}):
        with pytest.raises(ValueError, match=next(iter(option))):
            Backend(**option)
    with pytest.raises(ValueError, match="3 coordinates, but X has 2"):
        ro.solve(ro.LTAD(cloud(9, 2, 0)), Backend(start=[1, 2, 3]))
    with pytest.raises(ro.UnsupportedError, match="LTAD only"):
        ro.solve(ro.LTED(cloud(9, 2, 0)), Backend())


def test_lp_does_not_drop_constraints():
    with pytest.raises(ValueError, match="cannot keep constraints"):
        LP(formulation=LpLTAD().subject_to(lambda m: m.keep[0] == 1))
