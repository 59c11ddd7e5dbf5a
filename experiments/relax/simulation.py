"""Sections 5.4 and 5.5: LTS on the classic tables, on Boston and on simulated leverage points."""

# ruff: noqa: E501

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import norm

import robustopt as ro
from experiments import instances
from experiments.harness import Study, panels, solve, standard_error
from experiments.optima import OPTIMA

METHODS = ("relax", "cstep", "fsa")
_CUTOFF = 2.5
_BEST_BOSTON = 215.9678
_NONE = (None, None, None)
_MEASURES = ("clean", "FN", "FP", "bias", "MSE", "seconds")
#: (share of outliers, n, k): each of the measures, for Relax, FAST and FSA.
_PUBLISHED = {
    (0.0, 100, 2): (_NONE, _NONE, (3.28, 3.34, 3.27), (0.04, 0.02, 0.04), (0.07, 0.07, 0.07), (0, 0, 1)),
    (0.0, 100, 5): (_NONE, _NONE, (6.46, 6.72, 6.56), (0.22, 0.25, 0.22), (0.25, 0.28, 0.26), (0.5, 0.5, 1.5)),
    (0.0, 200, 5): (_NONE, _NONE, (7.62, 7.92, 7.74), (0.10, 0.14, 0.11), (0.14, 0.15, 0.15), (3, 0.5, 2.5)),
    (0.0, 200, 10): (_NONE, _NONE, (14.77, 14.60, 16.01), (0.09, 0.15, 0.11), (0.29, 0.29, 0.32), (4, 1.5, 4.5)),
    (0.2, 100, 2): ((100, 100, 23), (0, 0, 14), (0.38, 0.39, 1.53), (0.15, 0.19, 73.05), (0.06, 0.06, 67.74), (0, 0, 1)),
    (0.2, 100, 5): ((100, 100, 0), (0, 0, 18), (0.84, 0.90, 4.67), (0.06, 0.10, 196.28), (0.21, 0.22, 463.38), (0.5, 0.5, 1.5)),
    (0.2, 200, 5): ((100, 100, 0), (0, 0, 37.85), (0.80, 0.86, 5.68), (0.09, 0.08, 197.59), (0.11, 0.13, 435.56), (3, 0.5, 2.5)),
    (0.2, 200, 10): ((100, 100, 0), (0, 0, 36.40), (1.71, 1.98, 12.18), (0.17, 0.10, 298.31), (0.23, 0.27, 1144.53), (4, 1.5, 4.5)),
    (0.4, 100, 2): ((100, 100, 0), (0, 0, 38), (0, 0, 1.7), (0.04, 0.06, 97.78), (0.04, 0.04, 95.88), (0, 0, 1)),
    (0.4, 100, 5): ((100, 100, 0), (0, 0, 37), (0, 0, 3.93), (0.09, 0.09, 198.72), (0.14, 0.14, 472.27), (0.5, 0.5, 1.5)),
    (0.4, 200, 5): ((100, 100, 59), (0, 0, 77), (0, 0, 4.52), (0.06, 0.05, 198.64), (0.07, 0.07, 437.34), (3, 0.5, 2.5)),
    (0.4, 200, 10): ((85, 99, 0), (10.95, 0.66, 73.51), (1.14, 0.07, 9.46), (44.20, 2.70, 299.08), (168.04, 11.04, 1149.02), (4, 1.5, 4.5)),
}  # fmt: skip
#: Table 3: a method, its starts, and the published measures.
_HARD = (0.4, 100, 10)
_PUBLISHED_HARD = {
    ("cstep", 750): (0.1, 33.84, 8.75, 298.94, 1351.83),
    ("relax", 140): (86.4, 1.24, 0.77, 40.75, 174.75),
    ("relax from h-subsets", 140): (None,) * 5,
    ("relax from the interior", 140): (None,) * 5,
}


def _backend(method: str, starts: int) -> Any:
    if method == "cstep":
        return ro.solvers.CStep(starts=starts, deterministic=False, restarts=0)
    if method == "fsa":
        return ro.solvers.FSA(starts=starts, start_kind="h-subset")
    kind = {"relax from h-subsets": "h-subset", "relax from the interior": "interior"}
    return ro.solvers.Relax(starts=starts, start_kind=kind.get(method, "mixed"))


def replicate(
    share: float, n: int, k: int, method: str, starts: int, seed: int, everywhere: bool = False
) -> dict[str, Any]:
    """One sample. Outliers have their first predictor redrawn, or all of them if `everywhere`."""
    (X, y), bad = instances.regression(n, k, seed, share), round(share * n)
    if everywhere:
        X[:bad] = np.random.default_rng([seed, 1]).normal(100, 10, (bad, k - 1))
    model = ro.LTS(X, y)
    solution = solve(model, _backend(method, starts), seed=seed, n_jobs=1)
    quantile = norm.ppf((1 + model.h / n) / 2)
    variance = solution.objective / (model.h - 2 * n * quantile * norm.pdf(quantile))
    flagged = np.abs(y - X @ solution.coef - solution.intercept) > _CUTOFF * np.sqrt(variance)
    return {
        "objective": solution.objective,
        "clean": 100.0 * (solution.subset.min() >= bad) if bad else None,
        "FN": (~flagged[:bad]).sum() if bad else None,
        "FP": flagged[bad:].sum(),
        "errors": solution.coef - 1,
        "MSE": 100 * ((solution.coef - 1) ** 2).sum(),
    }


def timing(share: float, n: int, k: int, method: str, starts: int) -> dict[str, Any]:
    """The median of three warm one-thread runs."""
    models = [ro.LTS(*instances.regression(n, k, seed, share)) for seed in range(4)]
    seconds = [solve(model, _backend(method, starts), n_jobs=1).seconds for model in models]
    return {"seconds": np.median(seconds[1:])}


def _summary(cells: pd.DataFrame, published: tuple[Any, ...]) -> dict[str, Any]:
    row = {}
    for measure, value in zip(_MEASURES, published, strict=False):
        if measure == "bias":
            errors = 100 * np.array(cells["errors"].tolist())
            row["bias"] = np.linalg.norm(errors.mean(axis=0))
            row["bias s.e."] = np.sqrt(errors.var(axis=0, ddof=1).sum() / len(errors))
        elif measure != "seconds":
            values = cells[measure].astype(float)
            row[measure], row[f"{measure} s.e."] = values.mean(), standard_error(values)
        row[f"{measure} published"] = value
    return row


def _tables_1_and_2(study: Study, count: int, starts: int) -> pd.DataFrame:
    setups = [s for s in _PUBLISHED if not study.quick or s[1:] in ((100, 2), (200, 5))]
    keys = ["share", "n", "k", "method", "starts"]
    cases = [dict(zip(keys, (*s, m, starts), strict=True)) for s in setups for m in METHODS]
    seeded = [{**case, "seed": seed} for case in cases for seed in range(count)]
    cells, rows = study.cells("simulation", replicate, seeded), []
    for (*setup, method), group in cells.groupby(keys[:4], sort=False):
        published = tuple(three[METHODS.index(method)] for three in _PUBLISHED[tuple(setup)])
        rows.append(dict(zip(keys, (*setup, method), strict=False)) | _summary(group, published))
    table = pd.DataFrame(rows).merge(study.cells("timing", timing, cases, timed=True))
    note = f"{count} replications (the paper has 1,000) of {starts} starts."
    study.table(
        "table-1",
        table.filter(regex="^(share|n$|k$|method|clean|FN|FP)"),
        f"Table 1: the percentage of clean subsets, and the mean numbers of rows that are missed "
        f"(FN) and wrongly flagged (FP) at {_CUTOFF} times the raw scale. {note}",
    )
    study.table(
        "table-2",
        table.filter(regex="^(share|n$|k$|method|bias|MSE|seconds)"),
        f"Table 2: 100 times the length of the slopes' bias, 100 times their summed squared "
        f"error, and seconds on one thread. {note}",
    )
    return cells


def _table_3(study: Study, count: int) -> None:
    rows, setup = [], dict(zip(("share", "n", "k"), _HARD, strict=True))
    for (method, starts), published in _PUBLISHED_HARD.items():
        case = {"method": method, "starts": starts}
        cases = [{**setup, **case, "seed": seed} for seed in range(count)]
        rows.append(case | _summary(study.cells("hard", replicate, cases), published))
    caption = f"Table 3: 40% leverage points at n = 100 and k = 10, {count} replications."
    study.table("table-3", pd.DataFrame(rows), caption)


def _every_predictor(study: Study, count: int, starts: int) -> None:
    """A bias near 100 sqrt(k - 1), as published for FSA, means that every slope broke down."""
    rows = []
    for k, method in itertools.product((5, 10), METHODS):
        case = {"share": 0.4, "n": 200, "k": k, "method": method, "starts": starts}
        cases = [{**case, "seed": seed, "everywhere": True} for seed in range(count)]
        published = tuple(three[METHODS.index(method)] for three in _PUBLISHED[0.4, 200, k])
        rows.append(case | _summary(study.cells("everywhere", replicate, cases), published))
    study.table(
        "every-predictor",
        pd.DataFrame(rows).filter(regex="^(k$|method|clean|bias|MSE)"),
        "40% outliers at n = 200 with every predictor redrawn, not the first alone as the paper's "
        f"text has it. {count} replications.",
    )


def _figure_5(study: Study, cells: pd.DataFrame) -> None:
    wide = cells.pivot(index=["share", "n", "k", "seed"], columns="method", values="objective")
    figure, (left, right) = panels(1, 2)
    by_share = (wide["relax"] / wide["cstep"]).xs((200, 5), level=["n", "k"]).groupby("share")
    by_size = (wide["relax"] / wide["fsa"]).xs(0.0, level="share").groupby(["n", "k"])
    left.boxplot([r for _, r in by_share], tick_labels=[f"{s:.0%}" for s, _ in by_share])
    left.set(title="n = 200, k = 5", xlabel="outliers", ylabel="objective: relax / cstep")
    right.boxplot([r for _, r in by_size], tick_labels=[f"{n}, {k}" for (n, k), _ in by_size])
    right.set(title="No outliers", xlabel="n, k", ylabel="objective: relax / fsa")
    study.figure("figure-5", figure)


def classic(position: int, seeds: int) -> dict[str, Any]:
    known = OPTIMA[position]
    model = known.model()
    found = [solve(model, "relax", seed=seed, n_jobs=1).objective for seed in range(seeds)]
    hits = sum(model.gap(objective, known.objective) < 1e-6 for objective in found)
    return {"problem": str(known), "optimum": known.objective, "worst": max(found), "hits": hits}


def boston(folder: str, seed: int) -> dict[str, Any]:
    table = pd.read_csv(f"{folder}/boston_corrected.csv")
    model = ro.LTS(table.iloc[:, :-1], table.iloc[:, -1])
    return {"objective": solve(model, "relax", seed=seed, n_jobs=1).objective}


def _real_data(study: Study, seeds: int) -> None:
    positions = [i for i, known in enumerate(OPTIMA) if known.estimator in ("LTS", "MCD")]
    cases = [{"position": i, "seeds": seeds} for i in positions[: 2 if study.quick else None]]
    table = study.cells("classic", classic, cases).drop(columns="position")
    study.table("classic", table, "How many seeds of the default relax reach the proven optimum.")
    if instances.classic("boston_corrected", study.data) is None:
        print("Section 5.4 is left out: it needs --data DIR with boston_corrected.csv\n")
        return
    cases = [{"folder": str(study.data), "seed": seed} for seed in range(seeds)]
    found = study.cells("boston", boston, cases)["objective"]
    row = {"best": found.min(), "median": found.median(), "worst": found.max()}
    row |= {"best known": _BEST_BOSTON, "published": 215.95}
    table = pd.DataFrame([{name: f"{value:.3f}" for name, value in row.items()}])
    table["seeds within 1%"] = f"{(found <= 1.01 * _BEST_BOSTON).sum()} of {seeds}"
    study.table("boston", table, "Section 5.4: LTS on the corrected Boston data, h = 260.")


def run(study: Study) -> None:
    _real_data(study, 1 if study.quick else 10)
    _figure_5(study, _tables_1_and_2(study, *((2, 10) if study.quick else (100, 500))))
    _every_predictor(study, *((2, 10) if study.quick else (50, 500)))
    _table_3(study, 2 if study.quick else 200)
