"""cstep and fsa: their steps, their formulas, and how good their answers are."""

import itertools

import numpy as np
import pytest
from oracle import ESTIMATORS, KINDS, REGRESSIONS, awkward
from support import build, close_to, worst_subset

import robustopt as ro
from experiments import instances
from experiments.optima import OPTIMA
from robustopt.kernels.jit import kernel
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.search import swaps
from robustopt.models.lineage import criterion_of
from robustopt.solvers import FSA, CStep
from robustopt.solvers.cstep.stages import Stage


def at_most(name, value, limit, p):
    return value <= limit or value == close_to(name, limit, p, 2e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_step_never_raises_the_objective(name, kind):
    model = build(name, *awkward(kind, 60, 2, 0))
    rows = worst_subset(model)
    stage = Stage(criterion_of(model).kernels.loss(criterion_of(model).frame(rows)), model.h)
    theta = stage.starts(rows[None])[0]
    compiled = [model.fit(stage.nearest(theta, steps)).objective for steps in range(6)]
    fits = [model.fit(rows)]
    for _ in range(5):
        fits.append(model.fit(np.argsort(model.distances(fits[-1]))[: model.h]))
    for values in (compiled, [fit.objective for fit in fits]):
        assert all(at_most(name, new, old, model.p) for old, new in itertools.pairwise(values))
    assert compiled[-1] < fits[0].objective


@kernel
def squares_change(z, order, h, kept, trimmed, work):
    rss, _ = swaps.prepare_squares(z, order, h, work)
    return swaps.swap_change(kept, trimmed, len(z) - 1, rss, work)


@kernel
def determinant_change(z, order, h, kept, trimmed, work):
    swaps.prepare_gaussian(z, order, h, work)
    return swaps.swap_change(kept, trimmed, len(z), 0.0, work)


@pytest.mark.slow
def test_update_formulas_equal_refits():
    X, y = awkward("random", 16, 3, 0)
    z, order, h = np.vstack([np.ones(16), X.T, y]), np.arange(16), 10

    def rss(rows):
        return np.linalg.lstsq(z[:-1, rows].T, y[rows])[1][0]

    def det(rows):
        return np.linalg.det(np.cov(z[1:, rows]))

    for kept, trimmed in itertools.product(range(h), range(h, 16)):
        rows = np.where(order[:h] == kept, trimmed, order[:h])
        for formula, refit in ((squares_change, rss), (determinant_change, det)):
            change = formula(z, order, h, kept, trimmed, new_work(5, 16))
            assert 1 + change == pytest.approx(refit(rows) / refit(order[:h]))


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    "options",
    [{}, {"accept": "first", "swaps": "all"}, {"accept": "best", "weak": False, "swaps": "all"}],
    ids=["default", "first", "old"],
)
def test_no_swap_improves_an_fsa_result(name, options):
    for seed, kind in enumerate(KINDS):
        model = build(name, *awkward(kind, 17, 2, seed))
        solution = ro.solve(model, FSA(starts=1, start_kind="h-subset", **options), seed=seed)
        assert solution.info["swaps"] == "all"
        kept = solution.subset
        for out, into in itertools.product(kept, np.setdiff1d(np.arange(17), kept)):
            swapped = model.fit(np.where(kept == out, into, kept)).objective
            assert at_most(name, solution.objective, swapped, model.p)


def test_fsa_reports_its_solutions_and_cycles():
    model = instances.model("LTS", 120, 4, 0)
    new, old, hybrid = (
        ro.solve(model, FSA(starts=40, start_kind="h-subset", **options))
        for options in ({}, {"weak": False}, {"swaps": "linear"})
    )
    found = new.info["feasible_solutions"]
    assert found[0]["objective"] == pytest.approx(new.objective)
    assert [f["objective"] for f in found] == sorted({f["objective"] for f in found})
    assert sum(f["count"] for f in found) <= new.info["starts"] == 40
    assert old.info["weak_cycles"] == 0 < new.info["weak_cycles"]
    assert new.info["strong_cycles"] < old.info["strong_cycles"] / 3
    assert hybrid.info["swaps"] == "linear"


@pytest.mark.parametrize("known", [o for o in OPTIMA if o.estimator in ("LTS", "MCD")], ids=str)
@pytest.mark.parametrize("backend", ["cstep", "fsa"])
def test_defaults_reach_the_classic_optima(backend, known):
    solution = ro.solve(known.model(), backend)
    assert solution.objective == pytest.approx(known.objective, rel=2e-8)
    assert (solution.status, solution.bound, solution.gap) == ("heuristic", None, None)


@pytest.mark.slow
def test_boston():
    table = instances.classic("boston")
    X, y = table.iloc[:, :-1], table.iloc[:, -1]
    assert ro.solve(ro.LTS(X, y), "fsa").objective <= 221.1785 * 1.002
    for backend in ("cstep", "fsa"):
        plane = ro.solve(ro.MCD(X), backend).exact_fit
        assert plane.rows.tolist() == np.flatnonzero(X["zn"] == 0).tolist()
        assert np.abs(plane.normal).tolist() == (X.columns == "zn").tolist()


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("n", [700, 30_000])
def test_nested_samples_find_the_clean_rows(name, n):
    model = instances.model(name, n, 4, 0)
    assert ro.solve(model, "cstep").subset.min() >= 0.2 * n or name in REGRESSIONS
    if name in REGRESSIONS:
        assert ro.solve(model, "cstep").coef == pytest.approx(1, abs=0.05)


def test_h_subset_starts_break_down_where_elemental_ones_do_not():
    model = ro.LTS(*instances.regression(500, 3, 0, outliers=0.4))
    plain = {"deterministic": False, "restarts": 0}
    assert ro.solve(model, CStep(**plain)).coef[0] == pytest.approx(1, abs=0.1)
    assert abs(ro.solve(model, CStep(start_kind="h-subset", **plain)).coef[0]) < 0.3


def test_few_elemental_subsets_are_all_tried():
    assert ro.solve(instances.model("LTS", 12, 3, 0), "cstep").info["starts"] == 220


def test_singular_starts_are_extended():
    X, y = awkward("random", 300, 2, 0)
    X[:, 1] = np.arange(300) % 30 == 29
    y = X[:, 0] + 50 * X[:, 1] + 0.1 * (y % 1)
    backend = CStep(starts=30, deterministic=False)
    assert ro.solve(ro.LTS(X, y), backend).coef == pytest.approx([1, 50], abs=0.1)


@pytest.mark.parametrize("name", ["MCD", "MVE"])
def test_an_oblique_exact_fit_in_many_rows(name):
    X = instances.cloud(2000, 4, 0)
    X[600:, 3] = X[600:, :3] @ [0.3, -1.1, 0.7] + 5
    solution = ro.solve(getattr(ro, name)(X), "cstep")
    assert solution.exact_fit.rows.tolist() == list(range(600, 2000))


@pytest.mark.parametrize("name", ["LTS", "MCD", "LTA", "LTAD"])
@pytest.mark.parametrize("backend", [CStep(), FSA(starts=12)], ids=["cstep", "fsa"])
def test_the_seed_alone_fixes_the_answer(name, backend):
    model = instances.model(name, 900, 5, 1)
    one, *others = (ro.solve(model, backend, seed=7, n_jobs=jobs) for jobs in (1, 2, 5))
    for other in others:
        assert other.objective == one.objective
        assert np.array_equal(other.subset, one.subset)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: CStep(starts=0), "starts=0"),
        (lambda: CStep(start_kind="random"), "'elemental'"),
        (lambda: FSA(accept="any"), "accept='any'"),
        (lambda: FSA(threshold=2), "threshold=2"),
        (lambda: ro.solvers.BnB(tree="oak"), "tree='oak'"),
    ],
)
def test_bad_options_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
