"""How often, and by how much, each heuristic misses the proven optimum."""

from typing import Any

import pandas as pd

import robustopt as ro
from experiments import instances, peers
from experiments.harness import Study, panels, solve, standard_error

#: Estimator: the p at which every size can be proven.
PROBLEMS = {"LTS": 4, "MCD": 2, "LTA": 3, "LMS": 3, "LTAD": 3}
SIZES = [20, 100, 1000, 10_000]
HEURISTICS = ["cstep", "fsa", "relax", "construct", "subgradient"]
SAMPLES = 20
#: A heuristic within this share of the optimum has found it.
HIT = 1e-7


def sample(name: str, n: int, p: int, seed: int) -> dict[str, Any]:
    model = instances.model(name, n, p, seed)
    best = solve(model, "bnb", gap=1e-8, n_jobs=1)
    if best.status != "optimal":
        raise RuntimeError(f"{model!r} with seed {seed} was not proven: {best!r}")
    accepted = [backend for backend in HEURISTICS if backend in ro.backends(model)]
    found = {
        backend: solve(model, backend, seed=seed + 1, n_jobs=1).objective for backend in accepted
    }
    if name in ("LTS", "MCD") and peers.installed(peers.R):
        (found[peers.R],) = peers.run_peer(peers.R, model, 1)["objectives"]
    return {"excess": {key: -model.gap(best.objective, value) for key, value in found.items()}}


def run(study: Study) -> None:
    sizes, samples = (SIZES[:1], 2) if study.quick else (SIZES, SAMPLES)
    problems = list(PROBLEMS.items())[: 1 if study.quick else None]
    cases = [
        {"name": name, "n": n, "p": p, "seed": seed}
        for seed in range(samples)
        for name, p in problems
        for n in sizes
    ]
    rows = pd.DataFrame(
        {"model": cell.name, "p": cell.p, "n": cell.n, "backend": backend, "excess": 100 * excess}
        for cell in study.cells("samples", sample, cases).itertuples()
        for backend, excess in cell.excess.items()
    )
    if rows["excess"].min() < -100 * HIT:
        raise RuntimeError(f"a heuristic beat a proven optimum:\n{rows.nsmallest(3, 'excess')}")
    rows["excess"] = rows["excess"].where(rows["excess"] > 100 * HIT, 0.0)
    rows["miss"] = 100.0 * (rows["excess"] > 0)
    columns = {
        "missed, %": ("miss", "mean"),
        "its s.e.": ("miss", standard_error),
        "mean excess, %": ("excess", "mean"),
        "s.e.": ("excess", standard_error),
        "worst, %": ("excess", "max"),
    }
    table = rows.groupby(["model", "p", "backend", "n"]).agg(**columns).reset_index()
    note = "" if peers.installed(peers.R) else " R's robustbase is not installed."
    study.table("optimality", table, f"{samples} benchmark instances a row, default options.{note}")
    figure, axes = panels(2, 3)
    for ax, ((name, p), part) in zip(axes, table.groupby(["model", "p"]), strict=False):
        for backend, line in part.groupby("backend"):
            colour = f"C{[*HEURISTICS, peers.R].index(backend)}"
            ax.errorbar(
                line["n"], line["missed, %"], line["its s.e."], fmt=f"{colour}o-", label=backend
            )
        ax.set(
            title=f"{name}, p = {p}", xscale="log", xlabel="n", ylabel="missed, %", ylim=(-5, 105)
        )
        ax.legend(fontsize=8)
    for ax in axes[len(problems) :]:
        ax.set_visible(False)
    study.figure("optimality", figure)
