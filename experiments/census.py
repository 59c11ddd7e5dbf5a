"""What `bnb` proves on published tables, and how often R's default answer is not the optimum."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import robustopt as ro
from experiments import certificates, instances, peers, tables
from experiments.harness import Study, megabytes, panels, seconds, solve
from experiments.panels import census as panel_census

#: Every table gets the first limit. One whose proof then seems within reach starts again.
LIMIT = 10.0
_WITHIN_REACH = 1.5
_IN_R = ("LTS", "MCD", "S")
#: With --verify, one in so many of the tables that are proven within a second is certified.
_VERIFIED_EVERY = 3


class Group(NamedTuple):
    """Tables with these numbers of columns, or with none, those that have factors."""

    model: str
    columns: range
    most_rows: int = 300
    every: int = 1  # a sample takes one table in so many
    again: float = 60.0  # the second limit
    coverage: float | None = None

    def __str__(self) -> str:
        if not self.columns:
            return f"{self.model}, factors"
        ends = dict.fromkeys([self.columns[0], self.columns[-1]])
        kept = f", {self.coverage:.0%} kept" if self.coverage else ""
        return f"{self.model}, p = {' to '.join(map(str, ends))}{kept}"


GROUPS = [
    Group("MCD", range(2, 3), most_rows=1000),
    Group("LTS", range(0)),
    Group("LTS", range(2, 5)),
    Group("LTS", range(5, 8)),
    Group("LTS", range(8, 11)),
    Group("LTS", range(11, 21), again=0.0, coverage=0.98),
    Group("S", range(0), again=0.0),
    Group("S", range(2, 5), again=0.0),
    Group("S", range(5, 8), again=0.0),
    Group("MCD", range(3, 4), every=3, again=600.0),
    Group("MCD", range(4, 7), every=3),
    *(Group(name, range(2, 4), every=3) for name in ("LTA", "LMS", "LTAD", "LTED")),
]
QUICK = [Group("LTS", range(2, 5)), Group("MCD", range(2, 3))]
_QUICK_SHAPES = {"datasets/cars": (50, 2), "datasets/women": (15, 2)}


def _model(name: str, table: str, factors: bool, coverage: float | None = None) -> Any:
    """A regression's response is its first column."""
    values = tables.with_factors(table) if factors else tables.measurements(table)
    if name in instances.REGRESSIONS:
        return getattr(ro, name)(
            values.iloc[:, 1:], values.iloc[:, 0], **{"coverage": coverage} if coverage else {}
        )
    return getattr(ro, name)(values)


def attempt(
    name: str, table: str, factors: bool, again: float, coverage: float | None
) -> dict[str, Any]:
    try:
        model = _model(name, table, factors, coverage)
        first = last = solve(model, "bnb", time_limit=LIMIT)
    except (ro.DataError, ro.UnsupportedError) as error:
        return {"refused": str(error)}
    left = first.info.get("seconds_left", 0.0)
    if first.status == "time_limit" and left < _WITHIN_REACH * again:
        last = solve(model, "bnb", time_limit=again)
    return {
        "n": model.n,
        "p": model.p,
        "seconds": seconds(last) if last.status == "optimal" else math.inf,
        "at once": first.status == "optimal",
        "gap": first.gap,
        "estimate": left,
        "objective": last.objective,
        "exact fit": last.exact_fit is not None,
        "peak MB": megabytes(),
    }


def shortfall_of_r(name: str, table: str, factors: bool, objective: float) -> dict[str, Any]:
    """The gap between the answer of robustbase, at its defaults, and the optimum."""
    model = _model(name, table, factors)
    try:
        found = peers.run_peer(peers.R, model, 1, limit=20)
    except ValueError:  # it returned no subset
        return {"R": math.nan}
    return {"R": model.gap(found["objectives"][0], objective) if "note" not in found else math.nan}


def verification(name: str, table: str, factors: bool, objective: float) -> dict[str, Any]:
    """Whether exact arithmetic confirms the optimum of `bnb`."""
    model = _model(name, table, factors)
    found = certificates.checked(solve(model, "bnb"), LIMIT)
    refuted = found["valid"] and model.gap(objective, found["attained"]) > 2e-6
    overshot = found["valid"] and model.gap(objective, found["bound"]) < -1e-8
    return found | {"disagrees": refuted or overshot}


def _verified(study: Study, group: Group, cells: pd.DataFrame) -> dict[str, Any]:
    quick = cells[cells["seconds"] <= 1][:: 1 if study.quick else _VERIFIED_EVERY]
    cases = quick[["name", "table", "factors", "objective"]].to_dict("records")
    if not cases:
        return {"tables": str(group), "tried": 0}
    found = study.cells("verified", verification, cases)
    row = {"tables": str(group), "tried": len(found), "valid": found["valid"].sum()}
    row |= {"gap closed": (found["gap"] <= 1e-6).sum(), "disagree": found["disagrees"].sum()}
    return row | {"median check": found["check"].median(), "slowest": found["check"].max()}


def _summary(group: Group, cells: pd.DataFrame) -> dict[str, Any]:
    taken = cells.dropna(subset="n")
    times, left = taken["seconds"], taken[~taken["at once"].astype(bool)]
    row = {"tables": str(group), "count": len(taken), "refused": len(cells) - len(taken)}
    row |= {"1 s": (times <= 1).sum(), "10 s": len(taken) - len(left), "60 s": (times <= 60).sum()}
    row |= {"in all": np.isfinite(times).sum(), "slowest": times[np.isfinite(times)].max()}
    return row | {"median gap at 10 s": left["gap"].median(), "peak MB": taken["peak MB"].max()}


def _beside_r(study: Study, group: Group, cells: pd.DataFrame) -> dict[str, Any]:
    proven = cells[np.isfinite(cells["seconds"]) & cells["exact fit"].eq(False)]
    cases = proven[["name", "table", "factors", "objective"]].to_dict("records")
    gaps = study.cells("robustbase", shortfall_of_r, cases)["R"].dropna()
    misses = gaps[gaps > 2e-6]
    row = {"tables": str(group), "proven": len(proven), "R answers": len(gaps)}
    return row | {"R misses": len(misses), "median excess": misses.median(), "most": misses.max()}


def run(study: Study) -> None:
    shapes: Any = _QUICK_SHAPES
    if not study.quick:
        shapes = study.cells("tables", lambda: {"shapes": tables.shapes()}, [{}], timed=True)
        shapes = shapes["shapes"][0]
    results = {}
    for group in QUICK if study.quick else GROUPS:
        names = [t for t, (n, p) in shapes.items() if p in group.columns and n <= group.most_rows]
        shared = {"name": group.model, "factors": not group.columns, "again": group.again}
        shared["coverage"] = group.coverage
        chosen = names[:: group.every] if group.columns else list(tables.FACTORS)
        cases = [{"table": table, **shared} for table in chosen]
        results[group] = study.cells("bnb", attempt, cases, timed=True)
    summary = pd.DataFrame([_summary(group, cells) for group, cells in results.items()])
    study.table("census", summary, "Tables that `bnb` proves within each time.")
    pd.concat(results.values()).to_csv(study.folder / "tables.csv", index=False)
    figure, (ax,) = panels()
    for group, cells in results.items():
        times, grid = cells["seconds"].dropna().to_numpy(), np.geomspace(0.003, 60, 300)
        if group.model in ("LTS", "MCD"):
            ax.semilogx(grid, 100 * (times <= grid[:, None]).mean(axis=1), label=str(group))
    ax.set(xlabel="seconds", ylabel="percent of tables proven")
    ax.legend(fontsize=7)
    study.figure("census", figure)
    panel_census(study)
    results = {group: cells for group, cells in results.items() if not group.coverage}
    if study.verify:
        rows = [_verified(study, group, cells) for group, cells in results.items()]
        study.table("verified", pd.DataFrame(rows), "Certificates beside the optimum of `bnb`.")
    if peers.installed(peers.R):
        rows = [_beside_r(study, g, c) for g, c in results.items() if g.model in _IN_R]
        study.table("robustbase", pd.DataFrame(rows), "robustbase beside the proven optimum.")
