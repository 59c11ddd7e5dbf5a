"""`keep=` on the criteria in closed form, against their free fits of every subset that holds it."""

import itertools
import pickle

import numpy as np
import pytest
from oracle import ESTIMATORS, awkward
from support import assert_proven, build

import robustopt as ro
from robustopt.solvers import BnB


def fits(name, X, y, keep, h=None):
    free = build(name, X, y, h=h)
    others = [i for i in range(free.n) if i not in keep]
    subsets = itertools.combinations(others, free.h - len(keep))
    return sorted(
        (free.fit(np.sort([*keep, *rows])) for rows in subsets), key=lambda f: f.objective
    )


@pytest.mark.parametrize("kind", ["random", "tied", "repeated", "dummy", "vertical"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_backend_keeps_the_rows(name, kind):
    X, y = awkward(kind, 11, 2, 0)
    model, every = (
        pickle.loads(pickle.dumps(build(name, X, y, keep=[0, 7]))),
        fits(name, X, y, [0, 7]),
    )
    trees = [BnB(tree=tree, start=every[-1].subset) for tree in ("subset", "parameter")]
    for backend in ["enumerate", "highs", *(tree for tree in trees if not tree.refusal(model))]:
        solution = ro.solve(model, backend, n_jobs=1)
        assert_proven(solution, every[0].objective)
        assert {0, 7} <= set(solution.subset)
    for backend in ("cstep", "fsa"):
        solution = ro.solve(model, backend, n_jobs=1)
        assert {0, 7} <= set(solution.subset)
        assert -1e-8 < model.gap(solution.objective, every[0].objective) < 0.1
    assert "Breakdown value 9.09%" in solution.summary()


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("name", "columns"), [("LTS", 1), ("LTS", 3), ("MCD", 2)])
@pytest.mark.parametrize("kind", ["random", "dummy"])
def test_the_parameter_tree_agrees_on_more_rows(name, columns, kind, seed):
    model = build(name, *awkward(kind, 26, columns, seed), keep=[0, 1, 20])
    found = [ro.solve(model, BnB(tree=t, start=range(model.h))) for t in ("subset", "parameter")]
    assert_proven(found[1], found[0].objective)


def test_large_data_and_every_row_forced():
    X, y = awkward("random", 3000, 2, 0)
    kept, weighted = (ro.LTS(X, y, keep=[0, 1], weights=w) for w in (None, np.full(3000, 2.0)))
    assert_proven(ro.solve(kept, "bnb"), ro.solve(weighted, "bnb").objective / 2)
    solution = ro.solve(ro.MCD(X[:9], 6, keep=range(6)))
    assert (solution.status, solution.subset.tolist()) == ("optimal", list(range(6)))


def test_refusals(tmp_path):
    X, _ = awkward("random", 9, 2, 0)
    with pytest.raises(ro.DataError, match="more than h"):
        ro.MCD(X, 6, keep=range(7))
    assert not {"lp", "subgradient", "relax"} & set(ro.backends(ro.LTAD(X, keep=[0])))
    assert "construct" not in ro.backends(ro.MCD(X, keep=[0]))
    with pytest.raises(ro.UnsupportedError, match="keep"):
        ro.certify(ro.solve(ro.LTAD(X, keep=[0])), tmp_path / "proof")


@pytest.mark.parametrize("name", ESTIMATORS)
def test_forcing_a_row_of_the_optimum_changes_no_scale(name):
    X, y = awkward("random", 14, 2, 3)
    free = ro.solve(build(name, X, y))
    forced = ro.solve(build(name, X, y, keep=free.subset[:2]))
    assert forced.raw_scale == pytest.approx(free.raw_scale, rel=1e-4)
