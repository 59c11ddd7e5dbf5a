"""The time for the ten best subsets, beside that for a proof of one, on the classic tables."""

import statistics
import time
from typing import Any

import robustopt as ro
from experiments.harness import Study, panels, solve
from experiments.optima import OPTIMA

LIMIT = 20


def timed(call: Any) -> tuple[float, Any]:
    """The median of three runs after a first, which may compile. A slow one is run only twice."""
    times = []
    while len(times) < 4 and sum(times[1:]) < 1:
        began, result = time.perf_counter(), call()
        times.append(time.perf_counter() - began)
    return statistics.median(times[1:]), result


def both(position: int) -> dict[str, Any]:
    model = OPTIMA[position].model()
    one, _ = timed(lambda: solve(model, "bnb", time_limit=LIMIT))
    ten, near = timed(lambda: ro.near_optima(model, 10, time_limit=LIMIT, progress=False))
    return {"model": type(model).__name__, "one": one, "ratio": ten / one, "proven": near.proven}


def run(study: Study) -> None:
    cases = [{"position": i} for i in range(1 if study.quick else len(OPTIMA))]
    cells = study.cells("near", both, cases, timed=True)
    table = cells.groupby("model", sort=False).agg(
        tables=("ratio", "size"),
        proven=("proven", "sum"),
        median=("ratio", "median"),
        most=("ratio", "max"),
    )
    caption = (
        f"The time for ten subsets over that for one. The median is {cells['ratio'].median():.3g}."
    )
    study.table("near", table.reset_index(), caption)
    figure, (ax,) = panels()
    cells.plot.scatter("one", "ratio", loglog=True, ax=ax, xlabel="seconds for one proof")
    study.figure("near", figure)
