"""Cold big-M, SOS1 and perspective programs on SCIP, beside `highs` and `bnb`."""

from typing import Any

import numpy as np

import robustopt as ro
from experiments import instances
from experiments.harness import Study, panels, seconds, solve
from experiments.outside import KINDS, table_of
from robustopt.formulations import SOS1, BigM, Perspective

TABLES = [
    "pension",
    "phosphor",
    "cloud",
    "pilot",
    "wood",
    "coleman",
    "aircraft",
    "delivery",
    "salinity",
]
TRIMMED, RIDGE, LIMIT = (0.1, 0.2, 0.3, 0.4), 0.1, 10
_COUNTED = ["proven and right", "refused", "false bound"]
COLD = {"BigM": BigM(ranges="data"), "SOS1": SOS1(), "Perspective": Perspective()}


def cold(name: str) -> Any:
    return ro.solvers.HiGHS(formulation=COLD[name], solver="scip_direct", cold=True)


def small_model(name: str, table: int) -> Any:
    """One of the models that a formulation takes, on a table for brute force."""
    rng = np.random.default_rng(table)
    data = table_of(KINDS[table % len(KINDS)], rng.integers(8, 11), rng)
    X, y, n = data[:, : rng.integers(1, 3)], data[:, -1], len(data)
    ridge = {"penalty": ro.penalties.Ridge(float(10 ** rng.uniform(-1, 1) * X.var(axis=0).min()))}
    slope = 2 * y.std() / X.std(axis=0)
    options = {"weights": rng.integers(1, 4, n), "keep": [int(rng.integers(n))]}
    if name == "Perspective":
        centred = X - X.mean(axis=0), y - y.mean()
        return ro.LTS(*centred, intercept=False, **ridge, **(options if table % 3 == 0 else {}))
    models = [
        lambda: ro.LTAD(data[:, 1:]),
        lambda: ro.LTS(X, y, **ridge),
        lambda: ro.LTA(X, y, bounds=(-slope, slope), **options),
        lambda: ro.LTA(X, y, penalty=ro.penalties.Lasso(float(X.std(axis=0).min()))),
        *[lambda kind=kind: kind(X, y) for kind in (ro.LTS, ro.LMS) if name == "SOS1"],
    ]
    return models[table // len(KINDS) % len(models)]()


def against_brute_force(name: str, table: int) -> dict[str, Any]:
    model = small_model(name, table)
    try:
        best, found = solve(model, "enumerate"), solve(model, cold(name), time_limit=60, n_jobs=1)
    except ro.UnsupportedError as error:
        return dict(zip(_COUNTED, (False, True, False), strict=True), message=str(error))
    false = "refuted" in found.info or model.gap(best.objective, found.bound or 0.0) < -1e-8
    right = found.status == "optimal" and abs(model.gap(found.objective, best.objective)) <= 1e-6
    return dict(
        zip(_COUNTED, (right, False, false), strict=True), message=found.info.get("message")
    )


def _standardised(table: str) -> Any:
    data = instances.classic(table).to_numpy(float)
    return (data - data.mean(axis=0)) / np.linalg.norm(data - data.mean(axis=0), axis=0)


def _line(table: str, share: float, ridge: float) -> Any:
    data, penalty = _standardised(table), ro.penalties.Ridge(ridge) if ridge else None
    h = len(data) - int(share * len(data))
    return ro.LTS(data[:, :-1], data[:, -1], h, intercept=False, penalty=penalty)


def beside_plain(table: str, share: float) -> dict[str, Any]:
    """The least of five interleaved times for each."""
    models = [_line(table, share, ridge) for ridge in (RIDGE, 0.0)]
    runs = [[solve(model, "bnb", time_limit=LIMIT) for model in models] for _ in range(5)]
    ridge, plain = np.min([[seconds(found) for found in pair] for pair in runs], axis=0)
    proven = [found.status == "optimal" for found in runs[0]]
    return {"ratio": ridge / plain, "proven": proven[0], "plain proven": proven[1]}


def run(study: Study) -> None:
    cases = [{"name": name, "table": t} for name in COLD for t in range(1 if study.quick else 200)]
    cells = study.cells("brute force", against_brute_force, cases)
    counts = cells.groupby("name", sort=False)[_COUNTED].sum().astype(int)
    study.table("brute_force", counts.reset_index(), "Cold programs on small tables.")

    lines, points = {}, {}
    for table in ["stackloss"] if study.quick else TABLES:
        for share in TRIMMED[: 1 if study.quick else None]:
            lines[table, share] = _line(table, share, RIDGE)
            points[table, share] = ro.LTAD(_standardised(table), lines[table, share].h)
    figure, axes = panels(1, 2)
    for title, models, names, ax in zip(
        ("ridge LTS", "LTAD"), (lines, points), (COLD, ["BigM", "SOS1"]), axes, strict=True
    ):
        backends = {f"cold {name}": cold(name) for name in names} | {"highs": "highs", "bnb": "bnb"}
        limit = 0.5 if study.quick else LIMIT
        runs = ro.benchmark(models, backends, time_limit=limit, n_jobs=1, executor=study.executor)
        runs.to_frame().to_csv(study.folder / f"{title} runs.csv", index=False)
        study.table(title, runs.summary().reset_index(), f"{title}, with {limit} s for each run.")
        runs.plot(ax).set_title(title)
    study.figure("formulations", figure)
    cases = [{"table": table, "share": share} for table, share in lines]
    cells = study.cells("ridge", beside_plain, cases, timed=True)
    summary = cells.agg({"ratio": ["median", "max"], "proven": ["sum"], "plain proven": ["sum"]})
    study.table("ridge", summary.reset_index(), "`bnb`: ridge LTS over plain LTS, in time.")
