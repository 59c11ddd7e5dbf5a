"""Constructive neighbourhoods, against a construction that recomputes everything."""

import itertools

import numpy as np
import pytest
from oracle import KINDS, awkward, optimum
from support import close_to

import robustopt as ro
from experiments import instances
from experiments.clustering import shift_outliers
from experiments.optima import OPTIMA
from robustopt.solvers import Construct

PRESETS = ["fast-mcd", "forward", "improved-fsa", "hadi", "multout"]


def distances(X, rows):
    offsets = X - X[rows].mean(axis=0)
    return np.einsum("ij,ji->i", offsets, np.linalg.solve(np.cov(X[rows].T), offsets.T))


def grown(X, h, evaluation, required, refresh):
    """One construction from the mean, a row at a time."""
    d = distances(X, np.arange(len(X)))
    rows = np.argsort(d)[: X.shape[1] + 1]
    for move in range(h - len(rows)):
        if evaluation == "update" or (refresh and move and move % refresh == 0):
            d = distances(X, rows)
        forced = np.isin(np.arange(len(X)), rows) & (required == "all")
        rows = np.argsort(np.where(forced, -1, d))[: len(rows) + 1]
    return sorted(rows)


@pytest.mark.parametrize(
    ("evaluation", "required", "refresh"),
    list(itertools.product(["mahal", "update"], ["none", "all"], [1, 7, None])),
)
def test_a_construction_equals_its_definition(evaluation, required, refresh):
    options = {"evaluation": evaluation, "required": required, "refresh": refresh}
    for seed in range(4):
        model = ro.MCD(instances.cloud(90, 3, seed))
        solution = ro.solve(model, Construct(**options, start="mean", walk=False))
        assert solution.subset.tolist() == grown(model.X, model.h, **options)
        walked = ro.solve(model, Construct(**options, start="mean"))
        assert walked.objective <= solution.objective


@pytest.mark.parametrize("known", [o for o in OPTIMA if o.estimator == "MCD"], ids=str)
def test_the_default_reaches_the_proven_optima(known):
    model = known.model()
    assert ro.solve(model, "construct").objective == close_to("MCD", known.objective, model.p)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("name", ["MCD", "MVE"])
def test_each_preset_drops_the_outliers_of_hbk(name, preset):
    model = getattr(ro, name)(instances.classic("hbk").iloc[:, :3])
    solution = ro.solve(model, Construct.preset(preset, starts=30))
    assert solution.status == "heuristic"
    assert solution.subset.min() >= 14


@pytest.mark.parametrize("kind", KINDS)
def test_awkward_data(kind):
    X = awkward(kind, 12, 2, 0)[0]
    model = ro.MCD(X + 1e6)
    best = optimum("MCD", X, None, model.h)
    for backend in ("construct", Construct.preset("improved-fsa")):
        assert ro.solve(model, backend).objective == close_to("MCD", best, 2)


def test_rows_on_a_plane_are_an_exact_fit():
    X = np.random.default_rng(0).normal(size=(40, 3))
    for count in (30, 40):
        X[:count, 2] = X[:count, 0] - 2 * X[:count, 1]
        for backend in ("construct", Construct.preset("improved-fsa")):
            assert ro.solve(ro.MCD(X), backend).exact_fit.rows.tolist() == list(range(count))


@pytest.mark.parametrize("start", ["random", "selective", "mean", "cluster"])
def test_affine_equivariance_and_any_number_of_threads(start):
    X = instances.cloud(150, 4, 0)
    A = np.random.default_rng(1).normal(size=(4, 4)) * [1e-3, 1, 1, 1e4]
    backend = Construct(start=start, starts=200, refresh=10)
    first, second = ro.solve(ro.MCD(X), backend, n_jobs=1), ro.solve(ro.MCD(X @ A + 9), backend)
    assert first.subset.tolist() == second.subset.tolist()


def test_cluster_starts_find_what_random_starts_miss():
    model = ro.MCD(shift_outliers(500, 20, 0.35, 2.0, 0))
    assert ro.solve(model, Construct(start="selective")).subset.min() < 175
    assert ro.solve(model, Construct(start="cluster")).subset.min() >= 175


@pytest.mark.parametrize("start", ["random", "selective", "search", "cluster"])
def test_no_time(start):
    model = ro.MCD(instances.cloud(300, 3, 0))
    solution = ro.solve(model, Construct(start=start, evaluation="update"), time_limit=0)
    assert (solution.status, len(solution.subset)) == ("time_limit", model.h)


def test_bad_input():
    with pytest.raises(ValueError, match="preset='fast'"):
        Construct.preset("fast")
    with pytest.raises(ValueError, match="start='centre'"):
        Construct(start=("mean", "centre"))
    with pytest.raises(ValueError, match="refresh=0"):
        Construct(refresh=0)
    with pytest.raises(ro.UnsupportedError, match="MCD and MVE"):
        ro.solve(ro.LTAD([1, 2, 4]), "construct")
    with pytest.raises(ro.UnsupportedError, match="too long"):
        ro.solve(ro.MCD(np.arange(200_000)), Construct.preset("forward"))
