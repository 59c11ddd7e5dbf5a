"""Planted outliers that are found, beside robustbase on the same samples, and the intervals."""

import io
import subprocess
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from experiments.harness import Study, solve

BATCH = 100
#: Name: (estimator, n, columns, planted rows, their shift in the first column, and in y).
SETTINGS = {
    "LTS, clean": ("LTS", 50, 3, 0, 0, 0),
    "LTS, clean, 200 rows": ("LTS", 200, 3, 0, 0, 0),
    "one leverage point": ("LTS", 50, 3, 1, 30, 10),
    "one nearer leverage point": ("LTS", 50, 3, 1, 10, 6),
    "five leverage points": ("LTS", 50, 3, 5, 10, 6),
    "five farther off": ("LTS", 50, 3, 5, 10, 12),
    "20 leverage points of 200": ("LTS", 200, 3, 20, 10, 8),
    "five vertical outliers": ("LTS", 50, 3, 5, 0, 4),
    "ten vertical outliers": ("LTS", 50, 3, 10, 0, 5),
    "40 vertical outliers of 200": ("LTS", 200, 3, 40, 0, 4),
    "MCD, clean": ("MCD", 50, 3, 0, 0, 0),
    "MCD, clean, 200 rows": ("MCD", 200, 5, 0, 0, 0),
    "one shifted row": ("MCD", 50, 3, 1, 4, 0),
    "five shifted rows": ("MCD", 50, 3, 5, 5, 0),
    "ten shifted rows": ("MCD", 50, 3, 10, 6, 0),
    "five shifted rows, 5 columns": ("MCD", 50, 5, 5, 6, 0),
    "20 shifted rows of 200": ("MCD", 200, 5, 20, 5, 0),
    "40 shifted rows of 200": ("MCD", 200, 5, 40, 6, 0),
}
#: (n, predictors, the share of outliers, and their shift in the first column and in y).
INTERVALS = [
    (n, k, *outliers)
    for n, k in [(50, 1), (50, 3), (100, 5), (500, 3)]
    for outliers in [(0.0, 0, 0), (0.1, 0, 8), (0.1, 5, 20)]
]
_LEVELS = np.geomspace(0.002, 0.4, 60)

_R = """
suppressMessages(library(robustbase)); set.seed(1)
all <- as.matrix(read.csv(file("stdin"), header = FALSE)); n <- as.integer(commandArgs(TRUE)[2])
for (first in seq(1, nrow(all), n)) {
  d <- all[first:(first + n - 1), ]; k <- ncol(d)
  kept <- if (commandArgs(TRUE)[1] == "LTS") ltsReg(d[, -k], d[, k], mcd = FALSE)$lts.wt
          else covMcd(d[, -k])$mcd.wt
  cat(1 - kept, "\\n")
}
"""


def planted(rng: np.random.Generator, n: int, k: int, bad: int, dx: float, dy: float) -> Any:
    """Gaussian columns and then y, whose true coefficients are 0. The first rows are moved."""
    Z = rng.normal(size=(n, k + 1))
    Z[:bad, 0] += dx
    Z[:bad, -1] += dy
    return Z


def _solved(estimator: str, Z: Any) -> ro.Solution:
    model = ro.MCD(Z[:, :-1]) if estimator == "MCD" else getattr(ro, estimator)(Z[:, :-1], Z[:, -1])
    return solve(model, "cstep", n_jobs=1)


def samples(setting: str, batch: int, size: int) -> list[Any]:
    rng = np.random.default_rng([3, list(SETTINGS).index(setting), batch])
    return [planted(rng, *SETTINGS[setting][1:]) for _ in range(size)]


def _rates(flags: Any, bad: int) -> list[float]:
    """The shares of the planted and of the sound rows that are flagged."""
    return [flags[:, :bad].mean() if bad else np.nan, flags[:, bad:].mean()]


def theirs(setting: str, batch: int, size: int) -> dict[str, Any]:
    estimator, n, _, bad, *_ = SETTINGS[setting]
    text = pd.DataFrame(np.vstack(samples(setting, batch, size))).to_csv(header=False, index=False)
    command = ["Rscript", "-e", _R, estimator, str(n)]
    lines = subprocess.run(command, input=text, capture_output=True, text=True, check=True).stdout
    return {"rates": _rates(np.loadtxt(io.StringIO(lines), ndmin=2), bad)}


def ours(setting: str, batch: int, size: int) -> dict[str, Any]:
    """At the default level, and then at each of a range."""
    estimator, _, _, bad, *_ = SETTINGS[setting]
    found = [_solved(estimator, Z) for Z in samples(setting, batch, size)]
    flags = (np.array([s.outliers_at(level) for s in found]) for level in [0.025, *_LEVELS])
    return {"rates": [_rates(each, bad) for each in flags]}


def detection(study: Study) -> None:
    names, batches, size = (
        (list(SETTINGS)[2:3], 1, 5) if study.quick else (list(SETTINGS), 4, BATCH)
    )
    rows = []
    for name in names:
        cases = [{"setting": name, "batch": batch, "size": size} for batch in range(batches)]
        own, other = (
            100 * np.mean(study.cells(f.__name__, f, cases)["rates"].tolist(), axis=0)
            for f in (ours, theirs)
        )
        row = {"setting": name, "found": own[0, 0], "false": own[0, 1]}
        row |= {"found by R": other[0], "false in R": other[1]}
        rows.append(row | {"found at R's rate": np.interp(other[1], own[1:, 1], own[1:, 0])})
    caption = (
        f"Percent of planted rows found, and of sound rows flagged, in {batches * size} samples."
    )
    study.table("detection", pd.DataFrame(rows).round(1), caption)


_RATES = ["coefficients", "predictions", "sound rows flagged"]


def covered(name: str, case: list[Any], batch: int, size: int) -> dict[str, Any]:
    n, k, share, dx, dy = case
    rng, rows = np.random.default_rng([4, n, k, dx, dy, batch]), []
    for _ in range(size):
        solution = _solved(name, planted(rng, n, k, round(share * n), dx, dy))
        final, flagged = solution.reweighted, solution.outliers[round(share * n) :].mean()
        table, new = final.table(), rng.normal(size=(50, k + 1))
        band = final.predict_interval(new[:, :-1])
        inside = (band["lower"] <= new[:, -1]) & (new[:, -1] <= band["upper"])
        rows.append([np.mean(table["lower"] * table["upper"] <= 0), inside.mean(), flagged])
    return dict(zip(_RATES, 100 * np.mean(rows, axis=0), strict=True))


def intervals(study: Study, names: tuple[str, ...] = ("LTS", "S")) -> None:
    chosen, batches, size = (INTERVALS[:1], 1, 5) if study.quick else (INTERVALS, 10, BATCH)
    cases = [{"case": list(c), "batch": b, "size": size} for c in chosen for b in range(batches)]
    cases = [{"name": name, **case} for name in names for case in cases]
    cells = study.cells("intervals", covered, cases)
    keys = ["n", "predictors", "outliers", "shift in x", "shift in y"]
    cells[keys] = cells["case"].tolist()
    table = cells.groupby(["name", *keys])[_RATES].mean().round(1).reset_index()
    caption = f"Percent of 95% intervals that cover, and of flags, in {batches * size} samples."
    study.table("intervals", table, caption)
