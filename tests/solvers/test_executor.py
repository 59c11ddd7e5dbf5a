"""Solving on an executor, with a real Dask cluster on loopback, and with workers that die."""

import multiprocessing
import os
import signal
from concurrent.futures import Executor, Future, ProcessPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import assert_proven, worst_subset

import robustopt as ro
from experiments import instances
from robustopt.solvers import FSA, BnB


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


class Meddler(Executor):
    """Passes tasks on to a real executor, and calls `action` after the given number of them."""

    def __init__(self, executor, after, action):
        self.executor, self.after, self.action, self.count = executor, after, action, 0

    def submit(self, *arguments):
        future = self.executor.submit(*arguments)
        self.count += 1
        if self.count == self.after:
            self.action()
        return future


def kill_one(client):
    client.wait_for_workers(2)
    victim = min(client.run(os.getpid).values())
    return lambda: os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))


@pytest.mark.parametrize("backend", ["cstep", FSA(starts=40), "relax"])
def test_heuristics_give_the_local_answer(client, backend):
    model = instances.model("LTS", 700 if backend == "cstep" else 150, 5, 0)
    local = ro.solve(model, backend, seed=3)
    remote = ro.solve(model, backend, seed=3, executor=client.get_executor())
    assert remote.objective == local.objective
    assert np.array_equal(remote.subset, local.subset)
    assert remote.info["executor"]["tasks"] > 0
    assert remote.info["executor"]["tasks_lost"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(("tree", "n", "p"), [("subset", 44, 4), ("parameter", 400, 4)])
def test_bnb_survives_a_killed_worker(client, tree, n, p):
    model = instances.model("LTS", n, p, 0)
    backend = BnB(tree=tree, start=worst_subset(model))
    best = ro.solve(model, backend).objective
    executor = Meddler(client.get_executor(), 8, kill_one(client))
    assert_proven(ro.solve(model, backend, executor=executor), best)
    assert executor.count > 8


@pytest.mark.slow
def test_a_heuristic_survives_a_killed_worker(client):
    model, backend = instances.model("LTS", 300, 5, 0), FSA(starts=200)
    local = ro.solve(model, backend)
    executor = Meddler(client.get_executor(), 8, kill_one(client))
    assert ro.solve(model, backend, executor=executor).objective == local.objective
    assert executor.count > 8


@pytest.mark.slow
def test_data_goes_to_each_worker_once(client):
    client.wait_for_workers(2)
    model = instances.model("LTS", 2000, 4, 0)
    backend = BnB(start=ro.solve(model, "bnb").subset)
    counts = ro.solve(model, backend, executor=client.get_executor(), n_jobs=2).info["executor"]
    assert 1 <= counts["data_sent"] <= 4 < counts["tasks"]


def test_compare_on_an_executor(client):
    model = instances.model("LTS", 60, 3, 0)
    frames = [
        ro.compare(model, ["bnb", "cstep"], seeds=2, executor=executor).to_frame()
        for executor in (None, client.get_executor())
    ]
    order_dependent = ["seconds", "bound", "gap", "nodes"]
    assert frames[0].drop(columns=order_dependent).equals(frames[1].drop(columns=order_dependent))
    assert all(frame.loc["bnb", "gap"] <= 1e-6 for frame in frames)


@pytest.mark.parametrize("after", [0, 3])
@pytest.mark.parametrize("backend", ["bnb", FSA(starts=60)])
def test_a_closed_client_loses_no_answer(client, backend, after):
    model = instances.model("LTS", 300, 4, 0)
    local = ro.solve(model, backend)
    with Client(client.scheduler.address, set_as_default=False) as own:
        executor = Meddler(own.get_executor(), after, own.close)
        if after == 0:
            own.close()
        solution = ro.solve(model, backend, executor=executor, n_jobs=2)
    assert (solution.status, solution.objective) == (local.status, pytest.approx(local.objective))
    assert solution.info["executor"]["tasks_lost"] > 0


class Closed(Exception):
    """An executor's own class of errors."""


class Faulty(Future):
    """A future whose methods raise."""

    def result(self, timeout=None):
        raise Closed

    def cancel(self):
        raise Closed


@pytest.mark.parametrize("finishes", [False, True])
def test_futures_that_raise_or_outlive_their_executor(finishes):
    class Closing(Executor):
        """Takes two tasks, runs neither, and refuses the rest."""

        count = 0

        def submit(self, *arguments):
            self.count += 1
            if self.count > 2:
                raise Closed
            future = Faulty()
            if finishes:
                future.set_result(None)
            return future

    model = instances.model("LTS", 100, 3, 0)
    solution = ro.solve(model, BnB(start=worst_subset(model)), executor=Closing(), n_jobs=1)
    assert_proven(solution, ro.solve(model, "bnb").objective)
    assert solution.info["executor"]["tasks_lost"] >= 2


@pytest.mark.slow
def test_a_broken_pool_loses_no_subtree():
    model = instances.model("LTS", 400, 4, 0)
    best = ro.solve(model, "bnb").objective
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        executor = Meddler(pool, 5, lambda: pool.submit(os._exit, 1))
        solution = ro.solve(model, BnB(start=worst_subset(model)), executor=executor)
    assert_proven(solution, best)
    assert solution.info["executor"]["tasks_lost"] > 0


def test_a_subtree_that_never_reports_stays_open():
    class Silent(Executor):
        """Runs tasks at once, except that the sixth never finishes."""

        count = 0

        def submit(self, function, *arguments):
            self.count += 1
            future = Future()
            if self.count != 6:
                future.set_result(function(*arguments))
            return future

    model = instances.model("LTS", 300, 3, 0)
    best = ro.solve(model, "bnb")
    solution = ro.solve(model, BnB(start=best.subset), executor=Silent(), time_limit=1)
    assert solution.status == "time_limit"
    assert solution.bound < best.bound
