"""Flags, scales and intervals, and reweighted fits beside R's robustbase (a black box)."""

import json
import shutil
import subprocess
import sys
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from experiments import coverage, detection
from experiments.corrections import classical_scale, clean
from experiments.harness import Study, panels, solve, standard_error
from experiments.instances import REGRESSIONS, classic

#: (n, p): batches of samples for LTS and MCD, for the other estimators, and for the slow MVE.
SIZES = {
    (10, 1): (40, 20, 20),
    (20, 2): (40, 20, 15),
    (50, 5): (20, 8, 2),
    (100, 10): (12, 4, 1),
    (250, 25): (3, 0, 0),
    (1000, 5): (4, 2, 0),
    (100, 25): (5, 1, 1),
}
BATCH = 10
ESTIMATORS = ("LTS", "MCD", "LTA", "LMS", "LTAD", "LTED", "MVE")
TABLES = "stackloss starsCYG hbk heart phosphor coleman wood salinity aircraft delivery".split()  # noqa: SIM905

_R = """
suppressMessages(library(robustbase)); set.seed(1)
d <- read.csv(file("stdin"))
if (commandArgs(TRUE)[1] == "LTS") {
  f <- ltsReg(as.matrix(d[-ncol(d)]), d[[ncol(d)]], mcd = FALSE)
  parts <- list(f$quan, f$coefficients, f$scale, which(f$lts.wt == 0) - 1)
} else {
  f <- covMcd(d)
  parts <- list(f$quan, f$center, det(f$cov)^(0.5 / ncol(d)), which(f$mcd.wt == 0) - 1)
}
for (part in parts) cat("[", paste(part, collapse = ","), "]\\n")
"""


def clean_batch(estimator: str, n: int, p: int, batch: int) -> dict[str, Any]:
    """Means over fresh Gaussian samples, none of which the corrections were fitted to."""
    rng, rows = np.random.default_rng([2, n, p, batch]), []
    for _ in range(BATCH):
        model = clean(estimator, n, p, rng)
        solution = solve(model, "cstep", n_jobs=1)
        final, location = solution.reweighted, estimator in ("LTAD", "LTED")
        unit = 1.0 if location else classical_scale(model)
        estimate, error = final.location, final.stderr
        if estimator in REGRESSIONS:
            estimate = np.append(final.coef, final.intercept)
            error = np.append(error, final.intercept_stderr)
        rows.append(
            {
                "flagged": solution.outliers.mean(),
                "scale": solution.scale / unit,
                "raw scale": solution.raw_scale / unit,
                "covered": np.mean(np.abs(estimate) <= 1.96 * error),
            }
        )
    return pd.DataFrame(rows).mean().to_dict()


def calibration(study: Study) -> None:
    cases = [
        {"estimator": estimator, "n": n, "p": p, "batch": batch}
        for estimator in ESTIMATORS[: 2 if study.quick else None]
        for (n, p), counts in list(SIZES.items())[: 2 if study.quick else None]
        for batch in range(2 if study.quick else counts[_column(estimator)])
    ]
    groups = study.cells("clean", clean_batch, cases).groupby(["estimator", "n", "p"], sort=False)
    table = (BATCH * groups.size()).rename("samples").to_frame()
    for name, factor in (("flagged", 100), ("scale", 1), ("raw scale", 1), ("covered", 100)):
        table[name + " %" * (factor > 1)] = (factor * groups[name].mean()).round(3)
        table[f"{name} s.e."] = (factor * groups[name].agg(standard_error)).round(3)
    table = table.reset_index()
    caption = "Clean Gaussian data: rows flagged at 2.5%, scales (true 1), 1.96 s.e. coverage"
    study.table("clean", table, caption)
    figure, (ax,) = panels()
    ax.axhspan(1, 5, color="0.93")
    for estimator, part in table.groupby("estimator", sort=False):
        sizes = [f"{n}, {p}" for n, p in zip(part["n"], part["p"], strict=True)]
        ax.plot(sizes, part["flagged %"], "o", label=estimator)
    ax.set(xlabel="n, p", ylabel="clean rows flagged, %", ylim=(0, 10))
    ax.tick_params(axis="x", labelsize=8)
    ax.legend(ncols=4, fontsize=7)
    study.figure("clean", figure)


def _column(estimator: str) -> int:
    return 0 if estimator in ("LTS", "MCD") else 2 if estimator == "MVE" else 1


def has_robustbase() -> bool:
    command = ["Rscript", "-e", "library(robustbase)"]
    return (
        shutil.which("Rscript") is not None
        and subprocess.run(command, capture_output=True).returncode == 0
    )


def beside_r(data: str, estimator: str) -> dict[str, Any]:
    table = classic(data)
    assert table is not None
    if estimator == "LTS":
        model: Any = ro.LTS(table.iloc[:, :-1], table.iloc[:, -1])
    else:
        table = table if data in ("bushfire", "starsCYG") else table.iloc[:, :-1]
        model = ro.MCD(table)
    command, text = ["Rscript", "-e", _R, estimator], table.to_csv(index=False)
    lines = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    (h,), theirs, (scale,), flagged = map(json.loads, lines.splitlines())
    solution = solve(model, "cstep", n_jobs=1)
    final, flags = solution.reweighted, set(np.flatnonzero(solution.outliers).tolist())
    ours, error = final.location, final.stderr
    if estimator == "LTS":
        ours = np.append(final.intercept, final.coef)
        error = np.append(final.intercept_stderr, error)
    return {
        "h": model.h,
        "h in R": h,
        "flagged by both": len(flags & set(flagged)),
        "only here": " ".join(map(str, sorted(flags - set(flagged)))),
        "only in R": " ".join(map(str, sorted(set(flagged) - flags))),
        "largest difference, in s.e.": round(float(np.max(np.abs(ours - theirs) / error)), 2),
        "scale over R's": round(final.scale / scale, 2),
    }


def run(study: Study) -> None:
    calibration(study)
    detection.intervals(study)
    coverage.designs(study)
    if not has_robustbase():
        print("R with robustbase is not installed: that comparison is skipped.", file=sys.stderr)
        return
    detection.detection(study)
    names = TABLES[: 2 if study.quick else None]
    cases = [{"data": name, "estimator": "LTS"} for name in names]
    cases += [{"data": name, "estimator": "MCD"} for name in [*names, "bushfire"]]
    caption = "Reweighted fits beside ltsReg and covMcd with their defaults. Rows count from 0"
    study.table("r", study.cells("r", beside_r, cases), caption)
