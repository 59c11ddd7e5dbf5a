"""Early stops: the bound stays valid, the incumbent comes back, and memory stays bounded."""

import _thread
import signal
import threading

import numpy as np
import pytest
from oracle import ESTIMATORS, KINDS
from support import assert_proven, build, close_to, small_case, worst_subset

import robustopt as ro
from experiments import instances
from robustopt.solvers import BnB, Run
from robustopt.solvers.bnb import ledger, pool, search


@pytest.fixture
def tiny_tasks(monkeypatch):
    """Make each task a few nodes, so that a search has many points at which to stop."""
    monkeypatch.setattr(search, "_DIVE", 8)
    monkeypatch.setattr(ledger, "_INTERVAL", 0.0)
    monkeypatch.setattr(search, "_FIRST_WORK", 300)
    monkeypatch.setattr(search, "_LOCAL_TASK", 0.0)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_bound_at_any_stop_is_at_most_the_optimum(name, tiny_tasks, monkeypatch):
    stops = []

    def stop_after_some_tasks(run):
        if run.workers.statistics["tasks"] >= allowed:
            run.stop("time_limit")
        return run.reason is not None

    monkeypatch.setattr(Run, "stopped", stop_after_some_tasks)
    for seed, kind in enumerate(KINDS):
        X, y, best = small_case(name, kind, seed)
        model = build(name, X, y)
        for backend in [BnB(tree=t, start=worst_subset(model)) for t in ("subset", "parameter")]:
            for allowed in (0, 1, 3, 10, 30) if backend.refusal(model) is None else ():  # noqa: B007
                solution = ro.solve(model, backend)
                bounds = [entry["bound"] for entry in solution.info["history"]]
                assert bounds == sorted(bounds)
                assert bounds[-1] <= best or bounds[-1] == close_to(name, best, model.p, 2e-8)
                if solution.status == "optimal":
                    assert_proven(solution, best)
                stops.append(solution.status)
    assert set(stops) == {"optimal", "time_limit"}


@pytest.mark.parametrize("tree", ["subset", "parameter"])
def test_a_crowded_pool_stays_small_and_the_proof_stands(tree, tiny_tasks, monkeypatch):
    model = instances.model("LTS", 36, 3, 0)
    roomy = ro.solve(model, BnB(tree=tree))
    monkeypatch.setattr(pool, "CROWDED_NODES", 4)
    tight = ro.solve(model, BnB(tree=tree))
    assert_proven(tight, roomy.objective)
    assert tight.info["most_open"] < roomy.info["most_open"]


@pytest.mark.parametrize(
    ("tree", "name", "n", "p"), [("subset", "MCD", 36, 2), ("parameter", "LTS", 300, 3)]
)
def test_the_bound_rises_as_the_search_runs(tree, name, n, p, tiny_tasks):
    solution = ro.solve(instances.model(name, n, p, 0), BnB(tree=tree), n_jobs=1)
    first, *between, last = [entry["bound"] for entry in solution.info["history"]]
    assert len({bound for bound in between if first < bound < last}) > 5
    assert last == solution.bound


def test_boston_stops_with_an_honest_gap():
    table = instances.classic("boston")
    solution = ro.solve(ro.LTS(table.iloc[:, :-1], table.iloc[:, -1]), "bnb", time_limit=0.5)
    assert solution.status == "time_limit"
    assert 0 <= solution.bound <= 221.1785 <= solution.objective + 1e-3
    assert solution.gap == pytest.approx(1 - solution.bound / solution.objective)


@pytest.mark.parametrize("backend", ["bnb", "enumerate", "cstep", "fsa", "auto"])
def test_no_time_at_all_still_gives_an_answer(backend):
    model = instances.model("LTS", 5000 if backend in ("cstep", "fsa") else 24, 3, 0)
    solution = ro.solve(model, backend, time_limit=0)
    assert solution.status == "time_limit"
    losses = (model.y - model.X @ solution.coef - solution.intercept) ** 2
    assert solution.objective == pytest.approx(np.sort(losses)[: model.h].sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "backend", [BnB(), ro.solvers.FSA(starts=200_000), ro.solvers.CStep(starts=200_000)]
)
def test_ctrl_c_returns_the_incumbent(backend):
    model = instances.model("LTS", 590, 12, 0)
    ro.solve(model, backend, time_limit=0.2)  # compile first
    timer = threading.Timer(0.2, _thread.interrupt_main)
    timer.start()
    solution = ro.solve(model, backend, time_limit=60)
    timer.join()
    assert solution.status == "interrupted"
    assert len(solution.subset) == model.h
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.slow
def test_progress_shows_incumbent_bound_gap_and_nodes(capsys):
    model = instances.model("LTS", 200, 9, 0)
    ro.solve(model, "bnb", time_limit=0.1)
    assert capsys.readouterr().err == ""
    ro.solve(model, BnB(start=range(model.h)), time_limit=2.3, progress=True, n_jobs=1)
    out, err = capsys.readouterr()
    assert out == ""
    assert all(word in err for word in ("incumbent", "bound", "gap", "nodes"))
