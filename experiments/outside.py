"""Each MILP solver's own bound against brute force, on small tables and from poor starts.

A bound that the backend or `solve` would refute counts as false all the same. `Auto` is
not used either, since it turns to cuts when a solver fails.
"""

import collections
import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from experiments.harness import Study, panels, solve
from experiments.instances import REGRESSIONS
from robustopt.formulations import BigM, Cuts
from robustopt.solvers import HiGHS
from robustopt.solvers.run import Run

BUILT_IN = "built-in"
SOLVERS = [
    *(BUILT_IN, "highs", "appsi_highs", "scip_direct", "scip_persistent", "scip"),
    *("cbc", "appsi_cbc", "glpk", "gurobi", "gurobi_direct", "gurobi_persistent", "appsi_gurobi"),
    *("cplex", "cplex_direct", "cplex_persistent", "appsi_cplex"),
    *("xpress", "xpress_direct", "xpress_persistent", "mosek", "appsi_maingo"),
]
#: With the kinds of data these make 40 pairs, which the tables take in turn.
PROGRAMS = [
    *2 * [("LTAD", BigM), ("LTA", BigM), ("LMS", BigM), ("LTS", BigM)],
    *(("LTAD", Cuts), ("MCD", Cuts)),
]
KINDS = ["random", "rounded", "repeated", "rescaled"]
VERDICTS = [
    "proven",
    "unproven",
    "contradicted",
    "false bound",
    "false optimal",
    "refused",
    "error",
]
TABLES, SECONDS, GAP = 200, 5, 1e-6
#: The gap by which a bound may pass the optimum, for the rounding in both.
ROUNDING = 1e-8


def table_of(kind: str, n: int, rng: np.random.Generator) -> Any:
    """Three columns, of which the last depends on the first, with one or two shifted rows."""
    data = rng.normal(size=(n, 3))
    data[:, -1] += data[:, 0]
    data[: rng.integers(1, 3), -1] += 6
    if kind == "rounded":
        return data.round(1) if rng.random() < 0.5 else (2 * data).round()
    if kind == "repeated":
        return data[np.r_[: n - 3, rng.integers(n - 3, size=3)]]
    if kind == "rescaled":
        return (data + 100 * rng.normal(size=3)) * 10.0 ** rng.integers(-4, 5, size=3)
    return data


@functools.cache
def problem(table: int) -> tuple[Any, Any, float]:
    """A model, the worst of 30 random subsets, and the optimum, which that subset misses."""
    name = PROGRAMS[table % len(PROGRAMS)][0]
    kind, rng = KINDS[table // len(PROGRAMS) % len(KINDS)], np.random.default_rng(table)
    while True:
        data = table_of(kind, rng.integers(8, 12), rng)
        if name in REGRESSIONS:
            model = getattr(ro, name)(data[:, : rng.integers(1, 3)], data[:, -1])
        else:
            model = getattr(ro, name)(data[:, 1:])
        best = solve(model, "enumerate", n_jobs=1)
        draws = [np.sort(rng.permutation(model.n)[: model.h]) for _ in range(30)]
        start = max(draws, key=lambda rows: model.fit(rows).objective)
        # An exact fit proves itself, whatever the solver says.
        if best.exact_fit is None and model.gap(model.fit(start).objective, best.objective) > 0.01:
            return model, start, best.objective


def verdict(model: Any, outcome: Any, optimum: float) -> str:
    """A solver is "contradicted" if the backend knew a point that it had ruled out."""
    if "refuted" in outcome.info:
        return "false optimal"
    if outcome.bound is None:
        return "contradicted" if "known" in outcome.info.get("message", "") else "unproven"
    if model.gap(optimum, outcome.bound) < -ROUNDING:
        closed = model.gap(outcome.fit.objective, outcome.bound) <= GAP
        return "false optimal" if closed else "false bound"
    return "proven" if model.gap(outcome.fit.objective, outcome.bound) <= GAP else "unproven"


def trial(solver: str, table: int) -> dict[str, Any]:
    model, start, optimum = problem(table)
    formulation = PROGRAMS[table % len(PROGRAMS)][1]()
    backend = HiGHS(
        formulation=formulation, start=start, solver=None if solver == BUILT_IN else solver
    )
    run = Run(
        model, time_limit=SECONDS, gap=GAP, seed=table, n_jobs=1, progress=False, executor=None
    )
    try:
        with run.active():
            outcome = backend.solve(model, run)
    except Exception as error:
        refused = isinstance(error, ro.UnsupportedError)
        return {"verdict": "refused" if refused else "error", "message": repr(error)}
    if run.reason == "interrupted":
        raise KeyboardInterrupt
    return {
        "verdict": verdict(model, outcome, optimum),
        "message": outcome.info.get("message", run.reason),
        "objective": outcome.fit.objective,
        "bound": outcome.bound,
        "optimum": optimum,
    }


def _absence(solver: str) -> str | None:
    """Why a solver cannot be tried: it is not installed, or it has no licence."""
    backend = HiGHS(formulation=BigM(), solver=None if solver == BUILT_IN else solver)
    try:
        solve(ro.LTAD(np.arange(4.0)[:, None] ** 2), backend, n_jobs=1)
    except (ValueError, ro.UnsupportedError) as error:
        return str(error)
    return None


def run(study: Study) -> None:
    solvers = []
    for solver in [BUILT_IN, "highs", "cbc"] if study.quick else SOLVERS:
        if (reason := _absence(solver)) is None:
            solvers.append(solver)
        else:
            warnings.warn(f"left out: {reason}", stacklevel=1)
    tables = range(0, 40, 11) if study.quick else range(TABLES)
    cases = [{"solver": solver, "table": table} for solver in solvers for table in tables]
    cells = study.cells("trials", trial, cases)
    counts = collections.Counter(zip(cells["solver"], cells["verdict"], strict=True))
    rows = [[solver, *(counts[solver, word] for word in VERDICTS)] for solver in solvers]
    table = pd.DataFrame(rows, columns=["solver", *VERDICTS])
    caption = f"Each solver on {len(tables)} tables, with {SECONDS} seconds for each."
    study.table("outside", table, caption)
    if len(rest := cells[cells["verdict"] != "proven"]):
        rest.to_csv(study.folder / "not_proven.csv", index=False)
    figure, (ax,) = panels()
    table.plot.barh(x="solver", stacked=True, ax=ax, xlabel="tables", fontsize=7)
    study.figure("outside", figure)
