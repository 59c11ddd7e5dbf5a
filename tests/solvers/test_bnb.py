"""Both trees and enumeration against brute force, from poor incumbents."""

import dataclasses

import numpy as np
import pytest
from oracle import ESTIMATORS, KINDS, REGRESSIONS, awkward, optimum
from support import assert_proven, build, close_to, rescaled, small_case, worst_subset

import robustopt as ro
from experiments import instances
from experiments.optima import OPTIMA
from robustopt.models.lineage import criterion_of
from robustopt.solvers import BnB
from robustopt.solvers.bnb.ledger import Ledger
from robustopt.solvers.bnb.search import Search
from robustopt.solvers.bnb.trees import BoxTree, SubsetTree

TREES = {"subset": SubsetTree, "parameter": BoxTree}


def trees(model):
    if isinstance(model, ro.MCD) and model.p == 3:  # seconds for each: see test_bnb_real_tables.py
        return ["subset"]
    return [tree for tree in TREES if BnB(tree=tree).refusal(model) is None]


def exact_backends(model):
    start = worst_subset(model)
    return ["enumerate", *(BnB(tree=tree, start=start) for tree in trees(model))]


class JustAbove(ro.solvers.Backend):
    """A tree whose first cutoff is barely above a known value, with no solution in hand.

    Nearly every node is then pruned, and only a search that spares the right ones gets there.
    """

    name = "just-above"

    def __init__(self, tree, objective):
        self.tree, self.objective = tree, objective

    def refusal(self, model):
        return None

    def solve(self, model, run):
        claimed = criterion_of(model).objective(
            criterion_of(model).magnitude(self.objective) * (1 + 2e-5)
        )
        decoy = dataclasses.replace(model.fit(worst_subset(model)), objective=claimed)
        return Search(Ledger(criterion_of(model), run, decoy), TREES[self.tree]).solve()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_exact_backends_equal_brute_force(name, kind):
    for seed in range(6):
        X, y, best = small_case(name, kind, seed)
        model = build(name, X, y)
        for backend in exact_backends(model):
            assert_proven(ro.solve(model, backend), best)
        for tree in trees(model) if criterion_of(model).magnitude(best) > 0 else []:
            assert_proven(ro.solve(model, JustAbove(tree, best)), best)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(("offset", "unit"), [(1e6, 1.0), (0.0, 1e-9), (0.0, 1e9)])
def test_offsets_and_units_change_nothing(name, offset, unit):
    for seed, kind in enumerate(KINDS):
        X, y, best = small_case(name, kind, seed)
        model = build(name, X * unit + offset, y * unit + offset)
        for backend in exact_backends(model):
            assert_proven(ro.solve(model, backend), rescaled(name, best, unit, model.p))


@pytest.mark.parametrize("name", [*REGRESSIONS, "MCD", "MVE"])
def test_columns_in_very_different_units(name):
    for kind in KINDS:
        X, y, best = small_case(name, kind, 1)
        model = build(name, X * [1e9, 1e-9], y)
        for backend in exact_backends(model):
            assert_proven(ro.solve(model, backend), best)


@pytest.mark.filterwarnings("ignore::robustopt.CoverageWarning")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_h(name):
    X, y = awkward("random", 9, 1 if name in REGRESSIONS else 2, 3)
    for h in range(3, 10):
        model = build(name, X, y, h=h)
        for backend in exact_backends(model):
            assert_proven(ro.solve(model, backend), optimum(name, X, y, h))


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("kind", KINDS)
def test_regression_through_the_origin(name, kind):
    for k in (1, 2):
        X, y = awkward(kind, 11, k, k)
        model = build(name, X, y, intercept=False)
        for backend in exact_backends(model):
            solution = ro.solve(model, backend)
            assert_proven(solution, optimum(name, X, y, model.h, intercept=False))
            assert solution.intercept == 0


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("size", [1e6, 1e12, 1e30])
def test_gross_outliers_are_trimmed_exactly(name, size):
    """The optimum is that of the clean rows, though the first incumbent holds the outliers."""
    X, y = awkward("random", 11, 2, 5)
    clean = optimum(name, X[2:], y[2:], 7)
    X[0], y[0], y[1] = size * np.array([1.0, -0.7]), 5.3 * size, -size
    if name not in REGRESSIONS:
        X[1, 1] = size
    elif size > 1e6:
        X[0] = X[2] + 1  # a leverage point this far out would fit any plane through the others
    else:
        clean = optimum(name, X, y, 7)
    model = build(name, X, y, h=7)
    for backend in ["enumerate", *(BnB(tree=tree, start=range(7)) for tree in trees(model))]:
        assert_proven(ro.solve(model, backend), clean)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_nearly_exact_fit_is_not_taken_for_an_exact_one(name):
    X, noise = awkward("random", 11, 2, 1)
    y = X @ [3.0, -2.0] + 1 + noise * 2.0**-24  # exact in floating point
    best = rescaled(name, optimum(name, X, noise, 7), 2.0**-24, 3)
    model = build(name, X, y, h=7)
    for backend in exact_backends(model):
        solution = ro.solve(model, backend)
        assert solution.exact_fit is None
        assert_proven(solution, best)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_an_exact_fit_is_found_from_a_poor_incumbent(name):
    X, y = awkward("random", 14, 2, 0)
    on = np.arange(2, 12)
    if name in REGRESSIONS:
        y[on] = X[on] @ [0.1, -0.7] + 0.3
    elif name in ("MCD", "MVE"):
        X[on, 1] = 0.1 * X[on, 0] + 0.3
    else:
        X[on] = [0.1, 0.3]
    model = build(name, X, y)
    for backend in [*exact_backends(model), "cstep", "fsa"]:
        solution = ro.solve(model, backend)
        assert solution.objective == (-np.inf if name in ("MCD", "MVE") else 0)
        assert (solution.status, solution.gap) == ("optimal", 0)
        plane = solution.exact_fit
        assert plane.rows.tolist() == on.tolist()
        points = np.column_stack([X, y]) if name in REGRESSIONS else X
        assert points[on] @ plane.normal == pytest.approx(plane.offset)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("kind", ["random", "tied", "repeated"])
def test_one_dimension_is_solved_by_sorting(name, kind):
    for seed in range(4):
        _, values = awkward(kind, 9 + seed, 1, seed)
        X = np.empty((len(values), 0)) if name in REGRESSIONS else values[:, None]
        model = build(name, X, values)
        solution = ro.solve(model, "bnb")
        assert solution.info["tree"] == "sorting"
        assert_proven(solution, optimum(name, X, values, model.h))


def test_sorting_is_not_swamped_by_distant_outliers():
    values = np.concatenate([[-1e18, 1e18], np.arange(10.0) ** 2])
    assert ro.solve(ro.MCD(values, h=7), "bnb").subset.tolist() == list(range(2, 9))


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "MVE"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_trees_agree_beyond_brute_force(name, kind):
    for seed in range(2):
        n = {"LTS": 34, "MCD": 34, "LTED": 18}.get(name, 22) + seed
        model = build(name, *awkward(kind, n, 2, seed))
        best = ro.solve(model, BnB(tree="subset", start=worst_subset(model))).objective
        assert_proven(ro.solve(model, BnB(tree="parameter", start=worst_subset(model))), best)
        for tree in TREES if criterion_of(model).magnitude(best) > 0 else []:
            assert_proven(ro.solve(model, JustAbove(tree, best)), best)


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "MVE"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_parameter_tree_spares_what_a_heuristic_finds_in_many_rows(name, kind):
    model = build(name, *awkward(kind, 600, 2, 0))
    found = ro.solve(model, "cstep").objective
    solution = ro.solve(
        model, JustAbove("parameter", found) if criterion_of(model).magnitude(found) else "bnb"
    )
    assert solution.status == "optimal"
    assert solution.objective <= found or solution.objective == close_to(name, found, model.p)


def test_mcd_subset_bounds_in_higher_dimensions():
    for seed, kind in enumerate(KINDS):
        model = ro.MCD(awkward(kind, 19, 4, seed)[0])
        best = ro.solve(model, "enumerate").objective
        assert_proven(ro.solve(model, JustAbove("subset", best) if best > -np.inf else "bnb"), best)


def test_a_singular_design_of_many_rows_becomes_a_subproblem():
    """The rows lie on an oblique line, so they are no group with an axis of its own."""
    X, y = awkward("random", 400, 2, 0)
    X[:, 0] = np.round(X[:, 0] * 64)
    X[:, 1] = 3 * X[:, 0] + 50 * (np.arange(400) % 10 == 0)
    solution = ro.solve(ro.LTS(X, y), "bnb")
    assert solution.status == "optimal"
    assert solution.info["subproblems"] > 0
    assert solution.objective <= ro.solve(solution.model, "fsa").objective * (1 + 1e-6)


def test_a_flat_optimum_ends():
    solution = ro.solve(instances.model("LTAD", 50, 3, 0, h=26), BnB(tree="parameter"))
    assert solution.status == "optimal"


@pytest.mark.parametrize("known", OPTIMA, ids=str)
def test_classic_optima_are_proven(known):
    solution = ro.solve(known.model(), "bnb")
    assert solution.model.h == known.h
    assert solution.status == "optimal"
    assert solution.objective == pytest.approx(known.objective, rel=2e-8)
    assert not known.subset or solution.subset.tolist() == known.rows
