import signal
import tracemalloc

import numpy as np
import oracle
import pytest
from support import assert_proven, build, worst_subset

import robustopt as ro
from experiments import instances
from experiments.optima import OPTIMA
from robustopt.formulations import _highs, big_m
from robustopt.solvers import HiGHS

NAMES = ["LTAD", "LTA", "LMS", "LTS"]
CLASSIC = [o for o in OPTIMA if o.data in ("heart", "phosphor") and o.estimator in NAMES]


def from_poor_start(model, **options):
    return ro.solve(model, HiGHS(start=worst_subset(model)), n_jobs=1, **options)


def has_singular_subset(X, h):
    design = np.column_stack([np.ones(len(X)), X])
    return (np.linalg.matrix_rank(design[oracle.subsets(len(X), h)]) < design.shape[1]).any()


@pytest.mark.parametrize("known", CLASSIC, ids=str)
def test_proves_the_classic_optima(known):
    solution = ro.solve(known.model(), "highs", n_jobs=1)
    assert_proven(solution, known.objective * (1 + 1e-8))
    assert not known.subset or solution.subset.tolist() == known.rows


def test_proves_ltad_at_30_rows():
    X = instances.cloud(30, 2, 0)
    grid = np.stack(np.meshgrid(*X.T), axis=-1).reshape(-1, 1, 2)  # medians are data values
    best = np.sort(np.abs(X - grid).sum(axis=2))[:, :16].sum(axis=1).min()
    assert_proven(ro.solve(ro.LTAD(X), "highs", n_jobs=1), best)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", oracle.KINDS)
@pytest.mark.parametrize("name", NAMES)
def test_equals_brute_force_from_a_poor_start(name, kind, seed):
    X, y = oracle.awkward(kind, 10, 1 + seed, seed)
    model = build(name, X, y)
    if name != "LTAD" and has_singular_subset(X, model.h):
        try:
            solution = from_poor_start(model)
        except ro.UnsupportedError as error:
            assert "singular design" in str(error) and "'bnb'" in str(error)
            return
    else:
        solution = from_poor_start(model)
    assert_proven(solution, oracle.optimum(name, X, y, model.h))


@pytest.mark.parametrize(
    ("offset", "x_unit", "y_unit"), [(1e6, 1, 1), (0, 1e-9, 1e-9), (0, 1e9, 1e9), (0, 1e9, 1e-9)]
)
@pytest.mark.parametrize("name", NAMES)
def test_offsets_and_units(name, offset, x_unit, y_unit):
    X, y = oracle.awkward("random", 9, 2, 3)
    model = build(name, X * x_unit + offset, y * y_unit + offset)
    factor = {"LTAD": x_unit, "LTA": y_unit}.get(name, y_unit**2)
    assert_proven(from_poor_start(model), factor * oracle.optimum(name, X, y, model.h))


@pytest.mark.parametrize("name", NAMES)
def test_a_gross_outlier_in_the_start(name):
    X, y = oracle.awkward("random", 9, 1 + (name == "LTAD"), 4)
    (X[:, 0] if name == "LTAD" else y)[0] = 1e9
    model = build(name, X, y)
    solution = ro.solve(model, HiGHS(start=range(model.h)), n_jobs=1)
    assert_proven(solution, oracle.optimum(name, X, y, model.h))


def test_a_start_too_poor_for_a_big_m_gives_way_to_cstep(monkeypatch):
    X, _ = oracle.awkward("random", 9, 2, 0)
    model, levels, state = ro.LTAD(X), [], big_m.BigM._at_level
    worst = model.fit(worst_subset(model)).objective

    def refuse_the_first(self, model, level, *args):
        levels.append(level)
        if level >= worst:
            raise ro.UnsupportedError("too wide")
        return state(self, model, level, *args)

    monkeypatch.setattr(big_m.BigM, "_at_level", refuse_the_first)
    assert_proven(from_poor_start(model), oracle.ltad(X, model.h))
    assert levels[0] > worst > levels[1]


def test_a_big_m_that_tolerances_would_decide_is_refused():
    X, _ = oracle.awkward("random", 10, 2, 0)
    X[5:] += 1e9  # either cluster could be the optimum
    with pytest.warns(ro.CoverageWarning), pytest.raises(ro.UnsupportedError, match="big-M of"):
        ro.solve(ro.LTAD(X, h=4), "highs", n_jobs=1)


@pytest.mark.parametrize("name", oracle.REGRESSIONS)
def test_no_intercept(name):
    X, y = oracle.awkward("random", 9, 2, 5)
    model = build(name, X, y, intercept=False)
    assert_proven(from_poor_start(model), oracle.optimum(name, X, y, model.h, intercept=False))


@pytest.mark.parametrize("name", NAMES)
def test_the_smallest_gap_is_closed_by_cutting_off_subsets(name):
    X, y = oracle.awkward("repeated", 9, 1, 6)
    model = build(name, X, y)
    solution = from_poor_start(model, gap=0)
    assert_proven(solution, oracle.optimum(name, X, y, model.h))
    assert solution.gap <= 1e-8


@pytest.mark.parametrize("name", NAMES)
def test_finds_an_exact_fit_from_a_poor_start(name):
    X, y = oracle.awkward("random", 10, 1, 7)
    if name == "LTAD":
        X[3:] = X[3]
    y[3:] = 2 * X[3:, 0] + 1
    solution = from_poor_start(build(name, X, y))
    assert (solution.status, solution.objective) == ("optimal", 0)
    assert solution.exact_fit.rows.tolist() == list(range(3, 10))


def test_a_singular_design_is_refused():
    X, y = oracle.awkward("random", 12, 2, 0)
    X[:, 1] = np.arange(12) < 2
    with pytest.raises(ro.UnsupportedError, match="singular design.*'bnb'"):
        ro.solve(ro.LTS(X, y), "highs", n_jobs=1)


@pytest.mark.parametrize("how", ["time_limit", "interrupted"])
def test_a_stop_inside_the_solver_keeps_a_valid_bound(how, monkeypatch):
    model = instances.model("LTAD", 80, 3, 0)
    best = ro.solve(model, "bnb", n_jobs=1).objective
    solve = _highs.Session.solve

    def solve_until_bounded(session, run, gap, watcher):
        def watch(value, bound, nodes):
            if bound > 0 and not run.stopped():
                if how == "interrupted":
                    signal.raise_signal(signal.SIGINT)
                else:
                    run.time_limit = 0
            return watcher(value, bound, nodes)

        return solve(session, run, gap, watch)

    monkeypatch.setattr(_highs.Session, "solve", solve_until_bounded)
    solution = ro.solve(model, "highs", n_jobs=1, time_limit=120)
    assert solution.status == how
    assert 0 < solution.bound < best <= solution.objective * (1 + 1e-6)


@pytest.mark.parametrize("limit", [{"time_limit": 0.05}, {"mip_max_nodes": 0}])
def test_a_limit_among_the_solver_options_ends_the_search(limit):
    backend = HiGHS(options=limit)
    solution = ro.solve(instances.model("LTAD", 80, 3, 0), backend, n_jobs=1)
    assert solution.status == "heuristic"
    assert solution.info["rounds"] == 1


def test_a_large_program_is_refused_before_memory_is_taken():
    model = instances.model("LTAD", 200_000, 2, 0)
    formulation = HiGHS().formulation
    tracemalloc.start()
    with pytest.raises(ro.UnsupportedError, match="1,200,000 constraints.*limit of 100,000"):
        formulation.pyomo(model)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    assert not {"highs", "lp"} & set(ro.backends(model))


def test_bad_options_are_named():
    model = instances.model("LTAD", 10, 2, 0)
    with pytest.raises(ro.DataError, match="start has 2 rows.*h=6"):
        ro.solve(model, HiGHS(start=[0, 1]))
    with pytest.raises(ValueError, match="no_such=1"):
        ro.solve(model, HiGHS(options={"no_such": 1}))
    with pytest.raises(ValueError, match="'no_such' is not available"):
        ro.solve(model, HiGHS(solver="no_such"))
    with pytest.raises(ValueError, match="'objective_bound' cannot be set"):
        HiGHS(options={"objective_bound": 1})
    with pytest.raises(TypeError, match="formulation="):
        HiGHS(formulation=ro.formulations.BigM)
    with pytest.raises(ro.UnsupportedError, match="built-in MILP"):
        ro.solve(ro.MCD(model.X), "highs")
