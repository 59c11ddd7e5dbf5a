"""`audit` on published studies, beside the smallest sets known, and on a million rows."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from experiments.harness import Study, in_fresh_process, megabytes, panels

LIMIT = 60.0
_TRANSFERS = (
    "Cind ~ treatment + avg_shock + hhhage + C(hhhsex) + C(p16) + C(hhhalpha) + C(hhhspouse) "
    "+ yycali_1 + C(region_1) + indice + np.log1p(hectareas) + vhhnum"
)
#: File: its formula, its term, and the columns by which it has separate fits.
STUDIES = {
    "microcredit": ("profit ~ treatment", "treatment", ["country"]),
    "ruggedness": (
        "log(rgdppc_2000) ~ (rugged + diamonds + soil + tropical + dist_coast) * cont_africa",
        "rugged:cont_africa",
        [],
    ),
    "voting": (
        "st_icpsr_MI_rate_black ~ vra2_x_post1965 + st_census_urban_perc | state + year",
        "vra2_x_post1965",
        [],
    ),
    "nightlights": (
        "lngdp14 ~ lndn13_fiw + fiw + fiw2 + lndn13 | countrycode + year",
        "lndn13_fiw",
        [],
    ),
    "transfers": (_TRANSFERS, "treatment", ["group", "period"]),
}
#: The sizes of the smallest sets that others have found for the sign.
KNOWN = {
    **dict(zip(["Bosnia", "Ethiopia", "India", "Mexico"], [13, 1, 6, 1], strict=True)),
    "Mongolia": 15,
    "Morocco": 11,
    "Philippines": 9,
    "ruggedness": 5,
    "voting": 28,
    "nightlights": 110,
    "nonpoor 8": 5,
    "nonpoor 9": 21,
    "nonpoor 10": 26,
    "poor 8": 224,
    "poor 9": 314,
    "poor 10": 555,
}
_SIGNIFICANCE = ("ruggedness", "nonpoor 9", "nonpoor 10")


def _fits(folder: Path) -> Iterator[tuple[str, str, pd.DataFrame, str]]:
    for name, (formula, term, keys) in STUDIES.items():
        for file in (folder / f"{name}.csv", folder / "audit" / f"{name}.csv"):
            if file.exists():
                table = pd.read_csv(file)
                for key, part in table.groupby(keys) if keys else [([name], table)]:
                    yield " ".join(map(str, key)), formula, part, term


def _audited(*question: Any, **options: Any) -> dict[str, Any]:
    with warnings.catch_warnings(action="ignore"):
        ro.audit("stack.loss ~ .", ro.datasets.load("stackloss"), "Air.Flow", progress=False)
        found = ro.audit(*question, progress=False, **options)
    sizes = {"rows": found.total, "at least": found.at_least, "at most": found.at_most}
    return sizes | {"seconds": found.seconds, "peak MB": megabytes()}


def _published(folder: str, name: str, change: str) -> dict[str, Any]:
    question = next(fit[1:] for fit in _fits(Path(folder)) if fit[0] == name)
    return _audited(*question, change=change, time_limit=10 if name.startswith("poor") else LIMIT)


def published(folder: str, name: str, change: str) -> dict[str, Any]:
    return in_fresh_process(_published, folder, name, change)


def simulated(n: int, t: float) -> dict[str, Any]:
    """Gaussian columns, 20 coefficients, and an effect of t standard errors."""
    table = pd.DataFrame(
        np.random.default_rng(0).normal(size=(n, 20)), columns=list("abcdefghijklmnopqrsy")
    )
    design = np.c_[table.iloc[:, :-1], np.ones(n)]
    table["y"] += (t / n**0.5 - np.linalg.lstsq(design, table["y"])[0][0]) * table["a"]
    return _audited("y ~ .", table, "a")


def run(study: Study) -> None:
    sizes = [(1000, 2.5)] + [(1_000_000, t) for t in (5, 100) if not study.quick]
    cells = study.cells("simulated", simulated, [{"n": n, "t": t} for n, t in sizes], timed=True)
    study.table("simulated", cells, "The sign, at the default time limit.")
    if study.data is not None:
        names = [fit[0] for fit in _fits(study.data)][: 1 if study.quick else None]
        asked = [(name, "sign") for name in names]
        asked += [(name, "significance") for name in names if name in _SIGNIFICANCE]
        cases = [{"folder": str(study.data), "name": name, "change": c} for name, c in asked]
        cells = study.cells("published", published, cases, timed=True).drop(columns="folder")
        cells["known"] = cells["name"].map(KNOWN).where(cells["change"] == "sign")
        study.table("published", cells, "Published studies.")
    figure, (ax,) = panels()
    cells.plot.scatter("at most", "at least", loglog=True, ax=ax)
    study.figure("audit", figure)
