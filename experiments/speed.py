"""`cstep` beside its peers on the same data, in one run, and how it scales."""

import statistics
import sys
import time
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from experiments import instances, peers
from experiments.harness import Study, in_fresh_process, megabytes, panels, solve

SIZES = [(500, 5), (1000, 10), (10_000, 10), (50_000, 5)]
WIDE = [(1000, 30), (2000, 100)]
LARGE = (1_000_000, 10)
PEER_LIMIT = 25


def ours(name: str, data: Any, repeats: int, n_jobs: int | None) -> dict[str, Any]:
    """Warm, with the model's construction, and for S the MM step and its standard errors."""
    times, objectives = [], []
    for seed in [0, *range(repeats)]:
        began = time.perf_counter()
        solution = solve(getattr(ro, name)(*data), "cstep", seed=seed, n_jobs=n_jobs)
        objectives.append(solution.reweighted.scale if name == "S" else solution.objective)
        times.append(time.perf_counter() - began)
        del solution  # it holds a copy of the data
    return {"seconds": times[1:], "objectives": objectives[1:]}


def race(name: str, n: int, p: int, seed: int, repeats: int, rivals: list[str]) -> dict[str, Any]:
    data = instances.data(name, n, p, seed)
    model = getattr(ro, name)(*data)
    runs = {"cstep": ours(name, data, max(repeats, 3), None)}
    runs["cstep, 1 thread"] = ours(name, data, max(repeats, 3), 1)
    for peer in rivals:
        is_r = peer == peers.R
        runs[peer] = peers.run_peer(peer, model, *((repeats, None) if is_r else (1, PEER_LIMIT)))
    best = statistics.median(runs["cstep"]["objectives"])
    summary = {}
    for solver, run in runs.items():
        summary[solver] = run
        if "note" not in run:
            excess = -100 * model.gap(best, statistics.median(run["objectives"]))
            summary[solver] = {"seconds": statistics.median(run["seconds"]), "excess": excess}
    return {"runs": summary}


def _footprint(name: str, n: int, p: int) -> dict[str, Any]:
    solve(instances.model(name, 30_000, 10, 0), "cstep")
    before = megabytes("VmRSS")
    data = instances.data(name, n, p, 0)
    times = ours(name, data, 3, None)["seconds"]
    size = sum(array.nbytes for array in data) / 1e6
    return {
        "seconds": statistics.median(times),
        "microseconds a row": 1e6 * statistics.median(times) / n,
        "peak MB": megabytes(),
        "peak memory / data, the data included": (megabytes() - before) / size,
    }


def footprint(name: str, n: int, p: int) -> dict[str, Any]:
    return in_fresh_process(_footprint, name, n, p)


def _table(cells: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for cell in cells.itertuples():
        own = cell.runs["cstep"]["seconds"]
        for solver, run in cell.runs.items():
            key = {"model": cell.name, "n": cell.n, "p": cell.p, "solver": solver}
            rows.append({"excess": np.nan, "note": "", "seconds": np.nan, **key, **run})
            rows[-1]["ratio"] = rows[-1]["seconds"] / own
    columns = {
        "seconds": ("seconds", "median"),
        "time / cstep's": ("ratio", "median"),
        "objective above cstep's, %": ("excess", "median"),
        "least over data sets, %": ("excess", "min"),
        "note": ("note", "first"),
    }
    groups = pd.DataFrame(rows).groupby(["model", "n", "p", "solver"], sort=False)
    return groups.agg(**columns).reset_index()


def run(study: Study) -> None:
    everyone = [peers.R, *peers.PYTHON_PEERS]
    missing = [peer for peer in everyone if not peers.installed(peer)]
    note = f" Not installed: {', '.join(missing)}." if missing else ""
    print(note.strip(), file=sys.stderr)
    sizes, seeds, repeats = ([(200, 3)], 1, 1) if study.quick else ([*SIZES, *WIDE, LARGE], 3, 5)
    cases = []
    for name in ("LTS", "MCD", "S"):
        python = [peer for peer, (_, has) in peers.PYTHON_PEERS.items() if name in has]
        for n, p in SIZES if name == "S" and not study.quick else sizes:
            large = (n, p) == LARGE
            for seed in range(1 if large else seeds):
                rivals = [peers.R, *(python if seed == 0 and (n, p) in SIZES else [])]
                case = {"name": name, "n": n, "p": p, "seed": seed}
                case |= {"repeats": 1 if (large and name == "LTS") or p > 50 else repeats}
                cases.append(case | {"rivals": [peer for peer in rivals if peer not in missing]})
    table = _table(study.cells("race", race, cases, timed=True))
    caption = (
        f"Medians of {repeats} runs on each of {seeds} data sets (one at a million rows; one run "
        f"of the Python peers, and of R at p = 100). For MCD the excess is on det^(1/p).{note}"
    )
    study.table("speed", table, caption)
    counts = [20_000] if study.quick else [100_000, 1_000_000, 10_000_000]
    cases = [{"name": name, "n": n, "p": 10} for name in ("LTS", "MCD") for n in counts]
    if not study.quick:
        cases += [{"name": name, "n": n, "p": p} for name in ("LTS", "MCD") for n, p in WIDE]
    growth = study.cells("growth", footprint, cases, timed=True)
    study.table("growth", growth, "`cstep` on large and on wide data, each in a fresh process.")
    figure, axes = panels(1, 3)
    for ax, (name, part) in zip(axes, table[table["p"] <= 10].groupby("model"), strict=True):
        for solver, line in part.groupby("solver", sort=False):
            ax.loglog(line["n"], line["seconds"], "o-", label=solver)
        ax.set(title=name, xlabel="n (p is 5 or 10)", ylabel="seconds")
        ax.legend(fontsize=8)
    study.figure("speed", figure)
