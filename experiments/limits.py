"""How far each model and backend passes a time limit or a Ctrl-C on large data, and its memory."""

import contextlib
import multiprocessing
import os
import signal
import tempfile
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from experiments.harness import Study, in_fresh_process, megabytes, panels
from robustopt.models.registry import MODELS
from robustopt.solvers.registry import BUILT_IN

LIMIT, _PATIENCE = 2.0, 15.0
#: Rows, columns, and the levels of an absorbed factor.
SHAPES = {"tall": (1_000_000, 10, 0), "wide": (3000, 800, 0), "levels": (1_000_000, 6, 100_000)}
_QUICK = {"small": (3000, 3, 0)}
#: Each model's kernels are loaded on tables of these sizes first.
_WARM = (40, 3), (2500, 6)
_SETTINGS: dict[str, dict[str, Any]] = {
    "trimmed": {"loss": ro.losses.Huber(1.0)},
    "trace": {"coverage": 0.9},
    "displacement": {"coverage": 0.9, "family": "regression"},
    "minw": {"g": 2},
    "mind": {"g": 2},
}
_OTHERS = ("near_optima", "certify", "benchmark", "audit")


def _table(n: int, p: int, levels: int) -> pd.DataFrame:
    """Gaussian columns, of which the last is a response, with a tenth of the rows shifted."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(n, p))
    values[:, -1] += values[:, :-1].mean(axis=1) + 8 * (rng.random(n) < 0.1)
    table = pd.DataFrame(values, columns=[*(f"x{j}" for j in range(1, p)), "y"], copy=False)
    return table.assign(firm=rng.permutation(n) % levels) if levels else table


def _model(name: str, table: pd.DataFrame) -> Any:
    entry, settings = MODELS[name], dict(_SETTINGS.get(name, {}))
    if "firm" in table:
        settings["absorb"], table = table["firm"], table.drop(columns="firm")
    data = (table.iloc[:, :-1], table["y"]) if "y" in entry.takes else (table,)
    return entry.load()(*data, **settings)


def _call(name: str, task: str, table: pd.DataFrame, folder: str) -> Callable[[Any], Any]:
    """A function of the time limit. The model is built beforehand."""
    if task == "audit":
        formula = " + ".join(c for c in table if c[0] == "x") + " | firm" * ("firm" in table)
        return lambda limit: ro.audit(f"y ~ {formula}", table, "x1", time_limit=limit)
    model = _model(name, table)
    if task == "certify":
        solution = ro.solve(model, "cstep", time_limit=LIMIT / 4)
        return lambda limit: ro.certify(solution, Path(folder, "proof"), limit)
    if task == "near_optima":
        return lambda limit: ro.near_optima(model, time_limit=limit)
    if task == "benchmark":
        return lambda limit: ro.benchmark({name: model}, ["bnb"], time_limit=limit)
    return lambda limit: ro.solve(model, task, time_limit=limit)


def _measure(name: str, task: str, table: Any, folder: str, interrupted: bool, pipe: Any) -> None:
    began, outcome = None, "returned"
    signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(LIMIT, os.kill, (os.getpid(), signal.SIGINT))
    try:
        call = _call(name, task, table, folder)
        pipe.send("begun")
        began = time.perf_counter()
        if interrupted:
            timer.start()
        found = call(1000.0 if interrupted else LIMIT)
        began += getattr(found, "info", {}).get("compile_seconds", 0.0)
    except (ro.UnsupportedError, ro.DataError):
        outcome = "refused"
    except KeyboardInterrupt:
        outcome = "raised"
    timer.cancel()
    seconds = time.perf_counter() - began if began else 0.0
    pipe.send({"outcome": outcome, "seconds": seconds, "peak MB": megabytes()})


def _forked(*arguments: Any) -> dict[str, Any]:
    """In a process of its own, which can be ended, and whose peak memory is that of this case."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    (process := context.Process(target=_measure, args=(*arguments, theirs))).start()
    theirs.close()
    try:
        found = ours.recv()
        if found == "begun":
            late = {"outcome": "no answer", "seconds": _PATIENCE, "peak MB": np.nan}
            found = ours.recv() if ours.poll(_PATIENCE) else late
    finally:
        process.kill()
        process.join()
    return dict(found)


def _sweep(name: str, shape: list[int], tasks: list[str], ways: list[bool]) -> list[dict[str, Any]]:
    rows = []
    with warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as folder:
        table = _table(*shape)
        accepted = [*ro.backends(_model(name, table)), *_OTHERS]
        for task in tasks:
            for n, p in _WARM if task in accepted else ():
                with contextlib.suppress(ro.UnsupportedError):
                    _call(name, task, _table(n, p, n // 10 * bool(shape[2])), folder)(0.1)
            for interrupted in ways:
                found = _forked(name, task, table, folder, interrupted)
                most = 500 + 8 * table.memory_usage().sum() / 1e6
                rows.append({"task": task, "Ctrl-C": interrupted, **found, "MB allowed": most})
                if found["outcome"] == "refused" and task not in accepted:
                    break
    return rows


def sweep(name: str, shape: list[int], tasks: list[str], ways: list[bool]) -> dict[str, Any]:
    return {"runs": in_fresh_process(_sweep, name, shape, tasks, ways)}


def tasks_of(name: str) -> list[str]:
    """`audit` is for least squares, and `benchmark` adds nothing that depends on the model."""
    return [*BUILT_IN, *_OTHERS[: None if name == "lts" else 2]]


def run(study: Study) -> None:
    rows = []
    for title, shape in (_QUICK if study.quick else SHAPES).items():
        names = [name for name, entry in MODELS.items() if entry.absorbs or not shape[2]]
        for name in names[: 1 if study.quick else None]:
            tasks = ["cstep"] if study.quick else tasks_of(name)
            case = {"name": name, "shape": shape, "tasks": tasks, "ways": [False, True]}
            (runs,) = study.cells("limits", sweep, [case], timed=True)["runs"]
            rows += [{"data": title, "model": name, **found} for found in runs]
    cells = pd.DataFrame(rows)
    cells.to_csv(study.folder / "cases.csv", index=False)
    summary = cells.groupby(["data", "Ctrl-C"], sort=False).agg(
        cases=("seconds", "size"),
        refused=("outcome", lambda outcomes: (outcomes == "refused").sum()),
        raised=("outcome", lambda outcomes: (outcomes == "raised").sum()),
        late=("seconds", lambda seconds: (seconds > 2 * LIMIT).sum()),
        slowest=("seconds", "max"),
        **{"peak MB": ("peak MB", "max"), "MB allowed": ("MB allowed", "max")},
    )
    study.table("limits", summary.reset_index(), f"A limit of {LIMIT:g} s, or Ctrl-C at that time.")
    figure, (ax,) = panels()
    cells.plot.scatter("seconds", "peak MB", ax=ax)
    study.figure("limits", figure)
