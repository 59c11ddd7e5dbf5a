"""`near_optima` against a sorted enumeration."""

import itertools
import json

import cvxpy as cp
import numpy as np
import pytest
from oracle import ESTIMATORS, awkward
from support import build

import robustopt as ro
from robustopt._near import on_tree
from robustopt.cli import main
from robustopt.solvers import BnB, Run

TIED = ro.LTS(np.arange(8.0), [0, 0.1, 0, 0.1, 5, 5.1, 5, 5.1], 5)


def ranked(model):
    fits = (model.fit(np.array(rows)) for rows in itertools.combinations(range(model.n), model.h))
    values = [fit.objective for fit in fits if fit.objective < np.inf]
    return sorted(values, reverse=model.sense == "max")


def near(model, k, tree, within=None):
    run = Run(model, time_limit=60, gap=1e-7, seed=0, n_jobs=1, progress=False, executor=None)
    return on_tree(model, k, within, run, tree)


def assert_lists(found, model, values):
    assert found.proven, found.message
    assert len({one.subset.tobytes() for one in found.solutions}) == len(values)
    for one, value in zip(found.solutions, values, strict=True):
        assert abs(model.gap(one.objective, value)) < 1e-6
        assert one.objective == model.fit(one.subset).objective


def trees(model):
    slow = isinstance(model, ro.MCD) and model.p == 3
    return [t for t in ("subset", "parameter")[: 2 - slow] if BnB(tree=t).refusal(model) is None]


@pytest.mark.parametrize("kind", ["random", "tied", "repeated", "dummy"])
@pytest.mark.parametrize("name", [*ESTIMATORS, "TraceDispersion"])
def test_the_list_is_a_sorted_enumeration(name, kind):
    model = build(name, *awkward(kind, 11, 2, 1))
    values = ranked(model)
    for tree, k in itertools.product(trees(model), (1, 7, 50)):
        assert_lists(near(model, k, tree), model, values[:k])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["random", "tied", "dummy"])
@pytest.mark.parametrize("name", ["LTS", "LTA", "LMS", "MCD", "LTAD", "LTED"])
def test_the_trees_agree_where_boxes_must_be_split(name, kind, seed):
    model = build(name, *awkward(kind, 22, 2, seed))
    by_rows = near(model, 30, "subset")
    assert_lists(near(model, 30, "parameter"), model, [s.objective for s in by_rows.solutions])


def others():
    X, y = awkward("random", 10, 1, 2)
    centre = cp.Variable()
    return {
        "huber": ro.TrimmedRegression(X, y, ro.losses.Huber(0.5), weights=1 + np.arange(10) % 3),
        "ridge": ro.LTS(X, y, penalty=ro.penalties.Ridge(2.0), keep=[1]),
        "kept LTS": ro.LTS(X, y, keep=[0, 5]),
        "kept MCD": ro.MCD(np.c_[X, y], keep=[0]),
        "kept LMS": ro.LMS(X, y, keep=[0]),
        "sorted MCD": ro.MCD(y.round(1)),
        "sorted LTAD": ro.LTAD(np.r_[y[:5], y[:5] + 9]),
        "displacement": ro.LikelihoodDisplacement(y),
        "declared": ro.ConvexModel(centre, cp.abs(y[:7] - centre), h=4),
        "exact": ro.LTS(np.arange(9.0), [0, 1, 2, 3, 4, 5, 6, 9, 3], 6),
    }


@pytest.mark.parametrize("name", list(others()))
def test_options_sorting_and_declared_models(name):
    model = others()[name]
    values = ranked(model)
    for tree, k in itertools.product(["auto", *trees(model)], (3, 20, 300)):
        assert_lists(near(model, k, tree), model, values[:k])


@pytest.mark.parametrize("name", ["LTS", "MCD", "LTAD"])
def test_a_margin(name):
    model = build(name, *awkward("random", 11, 2, 0))
    values = ranked(model)
    margin = model.gap((values[9] + values[10]) / 2, values[0])
    for tree in trees(model):
        assert_lists(near(model, 200, tree, margin), model, values[:10])
    alone = ro.near_optima(model, within=0)
    assert (len(alone.solutions), alone.unique) == (1, True)


def test_a_tie_is_listed_and_mentioned():
    found = ro.near_optima(TIED, 5, within=1e-9)
    assert [one.objective for one in found.solutions] == pytest.approx([1.87216] * 2, rel=1e-5)
    assert found.unique is False and ro.near_optima(TIED, 1).unique is False
    kept = [set(one.subset.tolist()) for one in found.solutions]
    assert set(found.always_kept) == kept[0] & kept[1]
    assert set(found.always_trimmed) == set(range(8)) - kept[0] - kept[1]
    for backend in ("auto", "enumerate", "cstep"):
        assert "There is a tie" in ro.solve(TIED, backend).summary()
    assert "tie" not in ro.solve(ro.LTS(*awkward("random", 11, 1, 0))).summary()


def test_the_report_the_table_and_the_plot():
    x, y = np.arange(8.0), [0, 1, 2.1, 3, 3, 2, 1.05, 0]
    found = ro.near_optima(ro.LTS(x, y, 5), 4)
    frame = found.to_frame()
    assert frame["x0"].tolist() == [one.coef[0] for one in found.solutions]
    assert frame["x0"].min() < 0 < frame["x0"].max() and "sign changes for: x0" in found.summary()
    assert found.plot().lines[0].get_xdata() == pytest.approx(100 * frame["gap"].to_numpy())


def test_a_limit_leaves_it_unproven():
    found = ro.near_optima(ro.LTS(*awkward("random", 80, 7, 0)), time_limit=0.2)
    assert (found.proven, found.unique) == (False, None) and "time limit" in found.summary()


def test_refusals():
    for arguments in ({"k": 0}, {"k": None}, {"within": 1}, {"time_limit": -1}):
        with pytest.raises(ValueError, match=next(iter(arguments))):
            ro.near_optima(TIED, **arguments)
    with pytest.raises(ro.UnsupportedError, match="gives no bound"):
        ro.near_optima(ro.WeightFunction(lambda w: (w[0], w), 5))


def test_the_command_line(capsys):
    words = "fit lts stackloss --response stack.loss --near 3".split()  # noqa: SIM905
    assert main(words) == 0 and "The 3 best subsets" in capsys.readouterr().out
    assert main([*words, "--json"]) == 0
    fields = json.loads(capsys.readouterr().out)
    assert fields["near"]["proven"] and len(fields["near"]["solutions"]) == 3
    assert fields["near"]["solutions"][0]["subset"] == fields["subset"]


@pytest.mark.parametrize("kind", [ro.LTS, ro.LMS])
def test_a_dummy_with_rounding_residue(kind):
    x = [0, 0.3, -0.3, -0.9, -0.5, -1, 0.1, 1.3, -0.5, -0.6, 0.5, 0.4, 0.1]
    y = [5, 5.3, -0.1, -1.3, -0.6, -1.6, -0.3, 0.7, -0.6, -1, 9.6, -5.6, 20]
    X = np.c_[x, np.arange(13) >= 10]
    X[:2, 1] = 0.1 + 0.2 - 0.3
    forced = kind(X, y, 9, keep=[5])
    assert ro.solve(forced, "bnb", time_limit=5).bound <= ranked(forced)[0] * (1 + 1e-8)
    found, values = ro.near_optima(kind(X, y, 9), 3, time_limit=5), ranked(kind(X, y, 9))
    assert not found.proven or found.solutions[-1].objective == pytest.approx(values[2])


@pytest.mark.parametrize("form", [list, lambda rows: rows[::-1], lambda rows: rows.astype("i4")])
def test_rows_in_any_form_are_listed_once(form):
    values = np.array([0, 1, 3, 7, 12, 20, 33.0])

    class Range(ro.Model):
        n, p, h = 7, 1, 3

        def fit(self, rows):
            return ro.Fit(self.subset_bound(rows), form(np.asarray(rows)))

        def subset_bound(self, rows):
            return float(np.ptp(values[rows]))

    found = ro.near_optima(Range(), 4)
    assert [one.objective for one in found.solutions] == [3, 6, 7, 7] and found.unique


@pytest.mark.filterwarnings("ignore::robustopt.CoverageWarning")
def test_a_far_majority_hides_no_rival():
    rng = np.random.default_rng(20)
    offset = 10.0 ** rng.integers(13, 16)
    model = ro.LTED(np.r_[rng.normal(size=5), offset + rng.normal(size=6)], h=4)
    found = ro.near_optima(model, 14)
    assert found.solutions[-1].objective == pytest.approx(ranked(model)[13])
