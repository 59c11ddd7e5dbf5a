"""Hawkins and Olive (1999): the Boston study, the old algorithm against the new."""

import math
from pathlib import Path
from typing import Any

import numpy as np

import robustopt as ro
from experiments import instances
from experiments.harness import Study, panels, seconds, solve
from robustopt.solvers import FSA, CStep

#: (estimator, algorithm): starts, the three best criteria, weak and strong cycles, minutes.
PUBLISHED = {
    ("LTS", "new"): (1000, "236.7, 249.7, 251.6", 59, 30, 42),
    ("LTS", "old"): (1000, "222.0, 222.5, 232.2", 0, 135, 420),
    ("MCD", "new"): (1000, "22.627, 22.631, 27.335", 32, 2.6, 17),
    ("MCD", "old"): (1000, "22.627, 22.631, 22.759", 0, 139, 65),
    ("MVE", "new"): (50, "13.886, 13.889, 13.961", None, 0, 247),
    ("MVE", "old"): (2, "11.209, 13.192", 0, None, 2 * 18 * 60),
}
BEST_KNOWN = {"boston": 221.1785, "boston_corrected": 215.9678}


def boston(name: str, rows: int, drop: list[str]) -> Any:
    table = instances.classic("boston")
    assert table is not None
    table = table.drop(columns=drop).sample(rows, random_state=0).sort_index()
    X, y = table.iloc[:, :-1], table.iloc[:, -1]
    return ro.LTS(X, y) if name == "LTS" else getattr(ro, name)(X)


def published_run(
    name: str, algorithm: str, starts: int, rows: int, drop: list[str]
) -> dict[str, Any]:
    backend: Any = FSA(starts=starts, start_kind="h-subset", weak=algorithm == "new", swaps="all")
    if (name, algorithm) == ("MVE", "new"):  # the paper's new MVE code has the weak condition only
        options = {"deterministic": False, "restarts": 0, "finalists": starts}
        backend = CStep(starts=starts, start_kind="h-subset", **options)
    model = boston(name, rows, drop)
    solve(model, backend, time_limit=0.05)
    found = solve(model, backend, time_limit=120)
    best = [end["objective"] for end in found.info.get("feasible_solutions", [])[:3]]
    return {
        "status": found.status.value,
        "three best": ", ".join(f"{value:.5g}" for value in best or [found.objective]),
        "weak": found.info.get("weak_cycles", found.info.get("steps", math.nan) / starts),
        "strong": found.info.get("strong_cycles", 0),
        "seconds": seconds(found),
    }


def defaults(data: str, backend: str, seeds: int, folder: str | None) -> dict[str, Any]:
    table = instances.classic(data, None if folder is None else Path(folder))
    if table is None:
        return {"note": "needs --data"}
    model = ro.LTS(table.iloc[:, :-1], table.iloc[:, -1])
    runs = [solve(model, backend, seed=seed) for seed in range(seeds)]
    excess = [100 * (run.objective / BEST_KNOWN[data] - 1) for run in runs]
    spent = float(np.median([seconds(run) for run in runs]))
    return {"median excess, %": float(np.median(excess)), "worst, %": max(excess), "seconds": spent}


def run(study: Study) -> None:
    rows, cases = 30 if study.quick else 506, []
    for (name, algorithm), (starts, *_) in PUBLISHED.items():
        case = {"name": name, "algorithm": algorithm, "starts": 1 if study.quick else starts}
        for drop in [[]] if name == "LTS" else [[], ["zn"]]:
            cases.append(case | {"rows": rows, "drop": drop})
    table = study.cells("boston", published_run, cases, timed=True).drop(columns="rows")
    keys = list(zip(table["name"], table["algorithm"], strict=True))
    for j, column in enumerate(("best", "weak", "strong", "minutes"), 1):
        table[f"published {column}"] = [PUBLISHED[key][j] for key in keys]
    caption = (
        "From random h-subsets, with a start's mean cycles. With `zn`, which is 0 in 372 rows, "
        "MCD and MVE have an exact fit, so the algorithms are also compared without it; the "
        "published criteria do not apply there. The paper gives MVE as log10 of the volume."
    )
    study.table("boston", table, caption)
    folder, seeds = None if study.data is None else str(study.data), 1 if study.quick else 20
    cases = [
        {"data": data, "backend": backend, "seeds": seeds, "folder": folder}
        for data in BEST_KNOWN
        for backend in ("fsa", "cstep")
    ]
    found = study.cells("defaults", defaults, cases, timed=True).drop(columns="folder")
    study.table("defaults", found, "LTS with the default options, over the best known value.")
    figure, (ax,) = panels()
    part = table[
        [
            (name == "LTS") != bool(drop)
            for name, drop in zip(table["name"], table["drop"], strict=True)
        ]
    ]
    labels, x = (part["name"] + " " + part["algorithm"]).tolist(), np.arange(len(part))
    ax.bar(x - 0.2, part["strong"], 0.4, label="ours")
    ax.bar(x + 0.2, part["published strong"], 0.4, label="published")
    ax.set_xticks(x, labels, fontsize=7)
    ax.set(ylabel="searches for a swap, per start")
    ax.legend()
    study.figure("cycles", figure)
