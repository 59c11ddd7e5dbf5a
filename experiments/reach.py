"""The sizes that `bnb` proves, beside `highs`, and beside SCIP on a big-M MIQP for LTS."""

import importlib.util
import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np

import robustopt as ro
from experiments import instances
from experiments.harness import Study, in_fresh_process, megabytes, panels, seconds, solve
from experiments.optima import OPTIMA
from robustopt.formulations.enclosure import enclose_fits
from robustopt.models.lineage import criterion_of

LIMIT = 60
RIVAL_LIMIT = 20
#: Estimator: sizes (n, p) or (n, p, h), over five seeds.
TARGETS = {
    "LTS": [(1_000_000, 2), (100_000, 3), (5000, 4), (500, 5), (45, 8)],
    "LTAD": [(1_000_000, 2), (100_000, 3), (1000, 5), (50, 3, 26)],
    **{name: [(10_000, 2), (500, 3), (100, 4)] for name in ("LTA", "LMS", "LTED")},
    "S": [(10_000, 3), (1000, 4), (500, 5)],
    "MCD": [(50, 5), (60, 3), (300, 2)],
    "MVE": [(30, 3)],
}
#: Larger ones, with one seed.
FARTHER = {
    "LTS": [(1_000_000, 3), (100_000, 4), (10_000, 5), (1000, 6), (100, 7)],
    "LTAD": [(1_000_000, 4), (1000, 8)],
    "LTA": [(100_000, 4), (500, 6)],
    "LMS": [(100_000, 3), (500, 5)],
    "LTED": [(1_000_000, 3), (1000, 7)],
    "MCD": [(1_000_000, 2), (90, 3)],
    "MVE": [(100, 3), (45, 5)],
}
#: Small ones, on which the general solvers stand a chance.
SMALL = {"LTS": [(20, 3), (40, 3), (100, 2)], "LTAD": [(30, 2), (50, 2)]}

#: Name: (p, the loss's class and arguments, and options), on 500 rows.
DECLARED: dict[str, tuple[int, tuple[Any, ...], dict[str, Any]]] = {
    "Squared": (3, ("Squared",), {}),
    "Absolute": (3, ("Absolute",), {}),
    "Huber": (3, ("Huber", 0.5), {}),
    "Quantile": (3, ("Quantile", 0.3), {}),
    "Logistic": (3, ("Logistic",), {"coverage": 0.9}),
    "Poisson": (3, ("Poisson",), {}),
    "ridge": (4, ("Squared",), {"penalty": ro.penalties.Ridge(500)}),
    "lasso": (4, ("Squared",), {"penalty": ro.penalties.Lasso(200)}),
    "non-negative": (4, ("Squared",), {"bounds": (0, None)}),
    "weighted": (4, ("Squared",), {"weights": 0.5 + np.arange(500) % 4 / 2}),
}


def _in_cvxpy(model: Any, loss: tuple[Any, ...], options: dict[str, Any]) -> Any:
    import cvxpy as cp
    from scipy.special import xlogy

    coef, intercept, y = cp.Variable(model.p - 1), cp.Variable(), model.y
    eta, (name, *arguments) = model.X @ coef + intercept, loss
    losses = {
        "Squared": lambda: cp.square(y - eta),
        "Absolute": lambda: cp.abs(y - eta),
        "Huber": lambda delta: cp.huber(y - eta, delta),
        "Quantile": lambda tau: tau * cp.pos(y - eta) + (1 - tau) * cp.neg(y - eta),
        "Logistic": lambda: cp.logistic(cp.multiply(1 - 2 * y, eta)),
        "Poisson": lambda: cp.pos(xlogy(y, y) - y - cp.multiply(y, eta) + cp.exp(eta)),
    }[name](*arguments)
    penalty = options.get("penalty", ro.penalties.Ridge(0))
    return ro.ConvexModel(
        [coef, intercept],
        cp.multiply(options["weights"], losses) if "weights" in options else losses,
        model.h,
        penalty=penalty.ridge * cp.sum_squares(coef) + penalty.lasso * cp.norm1(coef),
        constraints=[coef >= 0] if "bounds" in options else [],
    )


def declared(name: str, seeds: int, limit: float) -> dict[str, Any]:
    """A loss or an option, compiled and as a ConvexModel. One slope is negative under bounds."""
    p, loss, options = DECLARED[name]
    models = []
    for seed in range(seeds):
        other = name in ("Logistic", "Poisson")
        X, y = (
            instances.responses(name, 500, p, seed) if other else instances.regression(500, p, seed)
        )
        X[:, -1] *= -1 if "bounds" in options else 1
        models.append(ro.TrimmedRegression(X, y, getattr(ro.losses, loss[0])(*loss[1:]), **options))
    solve(models[0], "bnb", time_limit=0.3)  # loads the kernels
    runs = [solve(model, "bnb", time_limit=LIMIT) for model in models]
    rival = solve(
        _in_cvxpy(models[0], loss, options), ro.solvers.BnB(start=runs[0].subset), time_limit=limit
    )
    return {
        "p": p,
        "proven": f"{sum(run.status == 'optimal' for run in runs)}/{seeds}",
        "seconds": statistics.median(map(seconds, runs)),
        "slowest": max(map(seconds, runs)),
        "ConvexModel": _outcome(rival.status == "optimal", seconds(rival), rival.gap),
    }


def _series(name: str, size: list[int], seeds: int) -> dict[str, Any]:
    n, p, *h = size
    model = instances.model(name, n, p, 0, *h)
    solve(model, "bnb", time_limit=0.3 + 2e-6 * n)  # loads the kernels
    runs = [
        solve(instances.model(name, n, p, seed, *h), "bnb", time_limit=LIMIT)
        for seed in range(seeds)
    ]
    return {
        "tree": runs[0].info["tree"],
        "proven": f"{sum(run.status == 'optimal' for run in runs)}/{seeds}",
        "seconds": statistics.median(map(seconds, runs)),
        "slowest": max(map(seconds, runs)),
        "nodes": int(statistics.median(run.info["nodes"] for run in runs)),
        "peak MB": megabytes(),
    }


def series(name: str, size: list[int], seeds: int) -> dict[str, Any]:
    return in_fresh_process(_series, name, size, seeds)


def _outcome(proven: bool, spent: float, gap: float | None) -> str:
    return f"{spent:.3g} s" if proven else f"gap {100 * min(1 if gap is None else gap, 1):.3g}%"


def scip(model: Any, best: ro.Solution) -> str:
    """Minimise sum e_i^2, with e_i = r_i unless row i is trimmed. SCIP gets our start and Ms."""
    import pyscipopt

    began = time.perf_counter()
    known: Any = criterion_of(model)
    frame = known.frame(best.subset)
    box = enclose_fits(known, frame, best.objective * 1.001)
    if box is None:
        return "no big-M"
    z, program = frame.z, pyscipopt.Model()
    theta = [program.addVar(lb=a, ub=b) for a, b in zip(box.low, box.high, strict=True)]
    keep = [program.addVar(vtype="B") for _ in range(model.n)]
    error, total = [program.addVar(lb=None) for _ in keep], program.addVar()
    for i, (on, e) in enumerate(zip(keep, error, strict=True)):
        rest = z[-1, i] - pyscipopt.quicksum(z[j, i] * t for j, t in enumerate(theta)) - e
        program.addCons(rest <= max(box.residual_high[0, i], 0) * (1 - on))
        program.addCons(rest >= min(box.residual_low[0, i], 0) * (1 - on))
    program.addCons(pyscipopt.quicksum(keep) == model.h)
    program.addCons(pyscipopt.quicksum(e * e for e in error) <= total)
    program.setObjective(total)
    start, kept = program.createSol(), np.isin(np.arange(model.n), best.subset)
    fit = np.linalg.lstsq(z[:-1, kept].T, z[-1, kept])[0]
    residuals = (z[-1] - fit @ z[:-1]) * kept
    values = [*fit, *kept, *residuals, residuals @ residuals]
    for variable, value in zip([*theta, *keep, *error, total], values, strict=True):
        program.setSolVal(start, variable, float(value))
    program.addSol(start)
    program.hideOutput()
    program.setParams({"limits/time": RIVAL_LIMIT, "limits/gap": 1e-6})
    program.optimize()
    gap = 1 - max(program.getDualbound(), 0) / program.getPrimalbound()
    proven = program.getStatus() in ("optimal", "gaplimit")
    return _outcome(proven, time.perf_counter() - began, gap)


def rivals(name: str, size: list[int], seed: int) -> dict[str, Any]:
    n, p, *h = size
    model = instances.model(name, n, p, seed, *h)
    solve(model, "bnb", time_limit=0.3)
    own = solve(model, "bnb", time_limit=LIMIT)
    row: dict[str, Any] = {"bnb, s": seconds(own), "highs": "too large", "highs / bnb": None}
    if "highs" in ro.backends(model):
        solve(instances.model(name, 12, 2, 0), "highs")  # imports
        try:
            other = solve(model, "highs", time_limit=RIVAL_LIMIT)
            row["highs"] = _outcome(other.status == "optimal", seconds(other), other.gap)
            row["highs / bnb"] = seconds(other) / seconds(own)
        except ro.UnsupportedError:
            row["highs"] = "no big-M"
    if name == "LTS":
        has_scip = importlib.util.find_spec("pyscipopt") is not None
        row["SCIP"] = (
            "not installed" if not has_scip else scip(model, own) if n <= 5000 else "not run"
        )
    return row


def classic(data: str, name: str, limit: float, folder: str | None) -> dict[str, Any]:
    table = instances.classic(data, None if folder is None else Path(folder))
    if table is None:
        return {"status": "needs --data"}
    X, y = table.iloc[:, :-1], table.iloc[:, -1]
    model = ro.LTS(X, y) if name == "LTS" else ro.MCD(X) if name == "MCD" else ro.LTAD(table)
    solve(model, "bnb", time_limit=0.3)
    found = solve(model, "bnb", time_limit=limit)
    fields = {key: getattr(found, key) for key in ("objective", "bound", "gap")}
    return {"status": found.status.value, **fields, "seconds": seconds(found)}


def known(position: int) -> dict[str, Any]:
    optimum = OPTIMA[position]
    solve(optimum.model(), "bnb")
    found = solve(optimum.model(), "bnb")
    agrees = abs(found.objective / optimum.objective - 1) < 2e-8 and found.status == "optimal"
    return {"problem": str(optimum), "proven": bool(agrees), "seconds": seconds(found)}


def _cases(sizes: dict[str, list[Any]], **fixed: Any) -> list[dict[str, Any]]:
    return [{"name": name, "size": list(size), **fixed} for name in sizes for size in sizes[name]]


def run(study: Study) -> None:
    targets = {"LTS": [(200, 2)]} if study.quick else TARGETS
    cases = _cases(targets, seeds=1 if study.quick else 5)
    cases += [] if study.quick else _cases(FARTHER, seeds=1)
    table = study.cells("bnb", series, cases, timed=True).drop(columns="seeds")
    study.table("reach", table, f"`bnb` to a gap of 1e-6 within {LIMIT} s: medians over the seeds.")
    milps = {name: targets[name] for name in targets if name in ("LTS", "LTA", "LMS", "LTAD")}
    cases = _cases({"LTS": [(12, 2)]}, seed=0)
    if not study.quick:
        cases = _cases(SMALL, seed=0) + _cases(milps, seed=0)
        cases += [{"name": "LTAD", "size": [50, 2], "seed": seed} for seed in range(1, 5)]
    caption = f"The time to a proof, or the gap after {RIVAL_LIMIT} s (the ratio is then a floor)."
    study.table("rivals", study.cells("rivals", rivals, cases, timed=True), caption)
    names, seeds, limit = (["Huber"], 1, 0.2) if study.quick else (DECLARED, 5, 10)
    cases = [{"name": name, "seeds": seeds, "limit": limit} for name in names]
    found = study.cells("declared", declared, cases, timed=True).drop(columns=["seeds", "limit"])
    caption = f"Losses and options on 500 rows. ConvexModel gets {limit} s, from the optimum."
    study.table("declared", found, caption)
    hard = [("hbk", "MCD", LIMIT), ("forbes", "LTAD", LIMIT), ("boston", "LTS", 3)]
    folder = None if study.data is None else str(study.data)
    cases = [
        {"data": data, "name": name, "limit": 0.1 if study.quick else limit, "folder": folder}
        for data, name, limit in hard
    ]
    found = study.cells("classic", classic, cases, timed=True).drop(columns="folder")
    study.table("classic", found, "Real data whose optimum was not known.")
    cases = [{"position": i} for i in range(1 if study.quick else len(OPTIMA))]
    found = study.cells("known", known, cases, timed=True).drop(columns="position")
    study.table("known", found, "The known optima of the classic tables.")
    figure, (ax,) = panels()
    for name, part in table[table["seconds"] < LIMIT].groupby("name", sort=False):
        n = [size[0] for size in part["size"]]
        ax.loglog(n, part["seconds"], "o", label=name)
        for x, y, size in zip(n, part["seconds"], part["size"], strict=True):
            ax.annotate(size[1], (x, y), xytext=(4, 0), textcoords="offset points", fontsize=7)
    ax.set(xlabel="n (each point is marked with its p)", ylabel="seconds to a proof")
    ax.legend(fontsize=7, ncols=2)
    study.figure("reach", figure)
