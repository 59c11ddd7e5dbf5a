"""The speed-up on two Dask workers on this machine, and what a task costs."""

import statistics
import time
from typing import Any

import numpy as np

import robustopt as ro
from experiments import instances
from experiments.harness import Study, panels, seconds, solve
from robustopt.solvers import FSA, Backend, Outcome

JOBS = {
    "bnb, parameter tree: LTS (500, 6)": ("LTS", 500, 6, "bnb"),
    "bnb, subset tree: MCD (50, 5)": ("MCD", 50, 5, "bnb"),
    "fsa, 4000 starts: LTS (1000, 10)": ("LTS", 1000, 10, FSA(starts=4000)),
}
QUICK = {"bnb: LTS (100, 3)": ("LTS", 100, 3, "bnb")}


def _nothing(shared: Any, task: Any, halt: Any) -> None:
    return None


class Idle(Backend):
    """Times tasks that do nothing: one at a time, and then many at once."""

    name = "idle"

    def refusal(self, model: ro.Model) -> None:
        return None

    def solve(self, model: ro.Model, run: Any) -> Outcome:
        def spent(count: int) -> float:
            began = time.perf_counter()
            run.map(_nothing, model, range(count))
            return 1000 * (time.perf_counter() - began) / count

        spent(20)
        latency = statistics.median(spent(1) for _ in range(20))
        info = {"round trip, ms": latency, "a task in a stream, ms": spent(200)}
        return Outcome(model.fit(np.arange(model.h)), info=info)


def measure(workers: int, engine: str, quick: bool) -> dict[str, Any]:
    if engine == "threads":
        return _times(quick, n_jobs=workers)
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        return _times(quick, n_jobs=workers, executor=client.get_executor())


def _times(quick: bool, **options: Any) -> dict[str, Any]:
    row = {}
    for label, (name, n, p, backend) in (QUICK if quick else JOBS).items():
        model = instances.model(name, n, p, 0)
        runs = [solve(model, backend, **options) for _ in range(1 if quick else 3)]
        row[label] = min(map(seconds, runs))
    info = solve(model, Idle(), **options).info
    return row | {key: value for key, value in info.items() if key.endswith("ms")}


def run(study: Study) -> None:
    cases = [
        {"engine": engine, "workers": workers, "quick": study.quick}
        for engine in ("threads", "Dask")
        for workers in ((2,) if study.quick else (1, 2))
    ]
    table = study.cells("scaling", measure, cases, timed=True).drop(columns="quick")
    study.table("scaling", table, "Seconds, the best of three runs, and the cost of an empty task.")
    figure, (ax,) = panels()
    names = [
        f"{engine} x {count}"
        for engine, count in zip(table["engine"], table["workers"], strict=True)
    ]
    for label in QUICK if study.quick else JOBS:
        ax.plot(names, table[label].iloc[0] / table[label], "o", label=label)
    ax.set(ylabel=f"speed-up over {names[0]}", ylim=(0, None))
    ax.legend(fontsize=7)
    study.figure("scaling", figure)
