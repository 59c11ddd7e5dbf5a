"""Tables 1 to 12, from the true centre and from an equivariant start, beside the exact LTAD."""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from experiments.harness import Study, panels, solve, standard_error
from experiments.instances import classic
from experiments.ltad.published import CONTAMINATIONS, METHODS, TABLE_1, TABLE_2, TABLES, Table

STARTS = ("truth", "equivariant")
#: The mean and standard deviation of each coordinate of an outlier.
OUTLIERS = {"strong": (3.3, 0.3), "intermediate": (0.75, 0.5**0.5)}
#: Above this many rows, LPs go to `subgradient`, and the exact LTAD is out of reach.
SMALL = 100
PROOF_SECONDS = 10


def replications(method: str, n: int, quick: bool) -> int:
    """The paper has 100. The integer programs take fewer."""
    if quick:
        return 2
    if method == "MILP-LTAD":
        return 20 if n <= SMALL else 2
    return 100


def sample(n: int, p: int, share: float, outliers: str, correlation: float, seed: int) -> Any:
    rng = np.random.default_rng([n, p, seed])
    covariance = np.full((p, p), correlation) + (1 - correlation) * np.eye(p)
    X = rng.normal(size=(n, p)) @ np.linalg.cholesky(covariance).T
    bad = round(share * n)
    X[:bad] = rng.normal(*OUTLIERS[outliers], (bad, p))
    return X


def ltad(X: Any, coverage: float) -> ro.LTAD:
    with warnings.catch_warnings(action="ignore", category=ro.CoverageWarning):
        return ro.LTAD(X, coverage=coverage)


def objective_at(model: ro.LTAD, location: Any) -> float:
    return float(np.sort(np.abs(model.X - location).sum(axis=1))[: model.h].sum())


def local_search(model: ro.LTAD, location: Any) -> Any:
    """The paper's "LTAD" column: move to the median of the h nearest rows until that stalls."""
    while True:
        rows = np.argsort(np.abs(model.X - location).sum(axis=1))[: model.h]
        new = np.median(model.X[rows], axis=0)
        if objective_at(model, new) >= objective_at(model, location) * (1 - 1e-12):
            return new
        location = new


def estimate(model: ro.LTAD, method: str, start: str) -> Any:
    truth = start == "truth"
    if method == "LTAD":
        return local_search(model, np.zeros(model.p) if truth else np.median(model.X, axis=0))
    first = 0.0 if truth else "local"
    if method == "MILP-LTAD":
        backend: Any = ro.solvers.LP(formulation=ro.formulations.MilpLTAD(), start=first)
    else:
        backend = (ro.solvers.LP if model.n <= SMALL else ro.solvers.Subgradient)(start=first)
    return solve(model, backend, n_jobs=1).location


def simulate(method: str, start: str, coverage: float, count: int, **design: Any) -> dict[str, Any]:
    models = [ltad(sample(**design, seed=seed), coverage) for seed in range(count)]
    result: dict[str, Any] = {}
    if method == "exact":
        found = [solve(model, "bnb", time_limit=PROOF_SECONDS, n_jobs=1) for model in models]
        locations = np.array([solution.location for solution in found])
        bad = round(design["share"] * design["n"])
        result["proven"] = sum(solution.status == "optimal" for solution in found)
        result["on outliers"] = sum(int(np.median(s.subset) < bad) for s in found)
    else:
        locations = np.array([estimate(model, method, start) for model in models])
    errors, firsts = pd.Series((locations**2).sum(axis=1)), pd.Series(locations[:, 0])
    return result | {
        "mse": errors.mean(),
        "mse se": standard_error(errors),
        "mean": firsts.mean(),
        "mean se": standard_error(firsts),
    }


def cases(table: Table, p: int, share: float, quick: bool, plain: float = 0.5) -> list[Any]:
    """One line of a table. `plain` is the coverage of the LTAD heuristic and of the exact LTAD."""
    design = {"n": table.n, "p": p, "share": share}
    design |= {"outliers": table.outliers, "correlation": table.correlation}
    runs = [(method, start) for method in METHODS for start in STARTS]
    return [
        design
        | {"method": method, "start": start, "count": replications(method, table.n, quick)}
        | {"coverage": plain if method in ("LTAD", "exact") else table.coverage}
        for method, start in runs + [("exact", "none")] * (table.n <= SMALL)
    ]


def line(results: pd.DataFrame, own: list[Any], published: Any, measure: str) -> dict[str, Any]:
    found = pd.DataFrame(own).merge(results).set_index(["method", "start"])

    def shown(method: str, start: str) -> str:
        cell = found.loc[method, start]
        return f"{cell[measure]:.4f} ± {cell[measure + ' se']:.4f}"

    row: dict[str, Any] = {}
    for method, value in zip(METHODS, published, strict=True):
        row[f"{method}, paper"] = f"{value:.4f}"
        row |= {f"{method}, {start}": shown(method, start) for start in STARTS}
    if ("exact", "none") in found.index:
        exact = found.loc["exact", "none"]
        row["exact LTAD"] = shown("exact", "none")
        for name in ("proven", "on outliers"):
            row[name] = f"{exact[name]:.0f} of {exact['count']:.0f}"
    return row


def method_note(n: int, quick: bool) -> str:
    counts = ", ".join(f"{name} {replications(name, n, quick)}" for name in METHODS)
    if n <= SMALL:
        counts += f", exact {replications('exact', n, quick)}"
    else:
        counts += "; LPs by subgradient; the exact LTAD is out of reach"
    return f"± is a standard error. Replications (the paper has 100): {counts}."


def simulations(study: Study) -> None:
    lines = {
        (number, p, share): (cases(table, p, share, study.quick), published)
        for number, table in TABLES.items()
        for p, errors in table.errors.items()
        for share, published in zip(CONTAMINATIONS, errors, strict=True)
        if not study.quick or (number, p) == (3, 2)
    }
    clean = {c: cases(Table(100, c, "strong", 0.0, {}), 1, 0.0, study.quick, c) for c in TABLE_1}
    clean = {0.5: clean[0.5]} if study.quick else clean
    every = [*clean.values(), *(own for own, _ in lines.values())]
    results = study.cells("simulations", simulate, [case for own in every for case in own])
    rows = [{"coverage": c} | line(results, own, TABLE_1[c], "mean") for c, own in clean.items()]
    caption = "Table 1. The average estimate on 100 values from N(0, 1). "
    study.table("table-1", pd.DataFrame(rows), caption + method_note(100, study.quick))
    for number in dict.fromkeys(key[0] for key in lines):
        table = TABLES[number]
        rows = [
            {"p": p, "outliers": f"{share:.0%}"} | line(results, own, published, "mse")
            for (which, p, share), (own, published) in lines.items()
            if which == number
        ]
        caption = (
            f"Table {number}. Mean squared error: n = {table.n}, {table.outliers} outliers, "
            f"correlation {table.correlation:g}, coverage {table.coverage:.0%} (LTAD: 50%). "
        )
        study.table(
            f"table-{number}", pd.DataFrame(rows), caption + method_note(table.n, study.quick)
        )
    draw(study, results, list(lines.values()))


def draw(study: Study, results: pd.DataFrame, lines: list[Any]) -> None:
    figure, axes = panels(1, len(METHODS))
    found = [
        pd.DataFrame(own).merge(results).set_index(["method", "start"]).mse for own, _ in lines
    ]
    floor = 1e-5
    for k, (axis, method) in enumerate(zip(axes, METHODS, strict=True)):
        published = [values[k] for _, values in lines]
        for start, marker in zip(STARTS, "o^", strict=True):
            ours = [max(errors[method, start], floor) for errors in found]
            axis.loglog(published, ours, marker, alpha=0.6, label=f"start: {start}")
        axis.plot([5e-5, 1], [5e-5, 1], color="gray", linewidth=1, label="equal")
        axis.set(title=method, xlabel="published mean squared error", ylim=(floor / 2, 100))
    axes[0].set_ylabel(f"ours (0 is drawn at {floor:g})")
    axes[0].legend()
    study.figure("errors", figure)


def forbes_row(method: str, X: list[Any], seconds: float) -> dict[str, Any]:
    model = ro.LTAD(X)
    if method != "exact":
        return {"location": estimate(model, method, "equivariant"), "status": "heuristic"}
    solution = solve(model, "bnb", time_limit=seconds, n_jobs=1)
    return {"location": solution.location, "status": f"{solution.status}, gap {solution.gap:.2g}"}


def forbes(study: Study) -> None:
    data = classic("forbes", study.data)
    if data is None:
        print("Table 2 is left out: it needs --data with forbes.csv", file=sys.stderr)
        return
    shared = {"X": data.to_numpy(float).tolist(), "seconds": 1 if study.quick else 20}
    ours = study.cells("forbes", forbes_row, [{"method": m} | shared for m in (*METHODS, "exact")])
    found = [(f"{name}, paper", location, "") for name, location in TABLE_2.items()]
    found += zip(ours.method + ", ours", ours.location, ours.status, strict=True)
    model = ro.LTAD(data)
    rows = [
        {"estimate": name, **dict(zip(data.columns, map(float, location), strict=True))}
        | {"LTAD objective": objective_at(model, location), "status": status}
        for name, location, status in found
    ]
    caption = (
        f"Table 2. The Forbes data, unscaled, h = {model.h}. It has no true centre to start at."
    )
    study.table("table-2", pd.DataFrame(rows), caption)


def run(study: Study) -> None:
    simulations(study)
    forbes(study)
