"""Rousseeuw and Van Driessen (2006): Tables 1 and 2, Figures 2 and 3."""

from typing import Any

import numpy as np

import robustopt as ro
from experiments import instances
from experiments.harness import Study, panels, seconds, solve
from experiments.optima import OPTIMA
from robustopt.solvers import FSA, CStep

#: The algorithms as published, without this package's further starts.
PLAIN = {"starts": 500, "deterministic": False, "finalists": 10, "restarts": 0}
OLD_FSA = FSA(starts=500, start_kind="h-subset", weak=False, accept="best")

#: Data set: the published seconds of FAST-LTS and of FSA.
TABLE_1 = {
    "heart": (1.3, 0.7),
    "phosphor": (3.5, 5.7),
    "coleman": (4.5, 7.8),
    "wood": (4.3, 8.3),
    "salinity": (4.2, 13.6),
    "aircraft": (4.1, 9.2),
    "delivery": (3.1, 8.1),
}
#: n, p, the share of outliers, and the published seconds of FAST-LTS and of FSA. FAST-LTS was
#: robust in every row, and FSA in none.
TABLE_2 = [
    *[(100, 2, 0.4, 10, 260), (100, 3, 0.4, 12, 320), (100, 5, 0.4, 35, 440)],
    *[(500, 2, 0.4, 115, 29300), (500, 3, 0.4, 125, 34580), (500, 5, 0.4, 140, 48900)],
    *[(1000, 2, 0.35, 70, None), (1000, 5, 0.35, 95, None), (1000, 10, 0.35, 160, None)],
    *[(10_000, 2, 0.4, 95, None), (10_000, 5, 0.4, 125, None), (10_000, 10, 0.4, 200, None)],
    *[(50_000, 2, 0.4, 185, None), (50_000, 5, 0.4, 250, None)],
]


def small(data: str) -> dict[str, Any]:
    known = next(o for o in OPTIMA if (o.data, o.estimator) == (data, "LTS"))
    row: dict[str, Any] = {}
    for label, backend in (("FAST-LTS", CStep(**PLAIN)), ("FSA", OLD_FSA), ("bnb", "bnb")):
        solve(known.model(), backend)
        found = solve(known.model(), backend)
        row |= {
            f"{label} has it": found.subset.tolist() == known.rows,
            f"{label}, s": seconds(found),
        }
    return row | dict(
        zip(("published FAST-LTS, s", "published FSA, s"), TABLE_1[data], strict=True)
    )


def large(n: int, p: int, share: float, with_fsa: bool, samples: int) -> dict[str, Any]:
    backends = {
        "FAST-LTS": CStep(**PLAIN),
        "cstep": CStep(),
        **({"FSA": OLD_FSA} if with_fsa else {}),
    }
    row: dict[str, Any] = {}
    for label, backend in backends.items():
        models = (ro.LTS(*instances.regression(n, p, seed, share)) for seed in range(samples))
        runs = [solve(model, backend) for model in models]
        row[f"{label} robust"] = f"{sum(run.coef[0] > 0.5 for run in runs)}/{samples}"
        row[f"{label}, s"] = float(np.median([seconds(run) for run in runs]))
    return row


def descent(model: Any, rows: Any) -> list[Any]:
    """The fits after each of 15 steps on all the rows."""
    path = [model.fit(rows)]
    for _ in range(15):
        path.append(model.fit(np.argsort(model.distances(path[-1]))[: model.h]))
    return path[1:]


def figures(study: Study) -> None:
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(0, 10, 800), rng.normal(50, 5, 200))
    y = np.append(x[:800] + 1 + rng.normal(size=800), rng.normal(0, 5, 200))
    model, (figure, (left, right)) = ro.LTS(x, y), panels(1, 2)
    left.plot(x, y, ".", color="0.6", markersize=2)
    ends = np.array([x.min(), x.max()])
    count, descents = 5 if study.quick else 500, {}
    for kind, size in (("elemental", 2), ("h-subset", model.h)):
        descents[kind] = [
            descent(model, rng.choice(1000, size, replace=False)) for _ in range(count)
        ]
        best = min((path[-1] for path in descents[kind]), key=lambda fit: fit.objective)
        left.plot(ends, best.intercept + best.coef[0] * ends, label=f"{count} {kind} starts")
    left.set(title="Figure 2", xlabel="x", ylabel="y", ylim=(-40, 40))
    left.legend()
    for path in descents["elemental"][:100]:
        style = "C0-" if path[-1].coef[0] > 0.5 else "C1--"
        right.semilogy(range(1, 16), [fit.objective for fit in path], style, linewidth=0.6)
    right.set(title="Figure 3 (dashed: not robust)", xlabel="step", ylabel="objective")
    study.figure("figures-2-3", figure)


def run(study: Study) -> None:
    cases = [{"data": data} for data in list(TABLE_1)[: 1 if study.quick else None]]
    caption = "Table 1: whether each method has the published subset. Their machine is a 1990s Sun."
    study.table("table-1", study.cells("table-1", small, cases, timed=True), caption)
    rows, samples = (TABLE_2[:1], 1) if study.quick else (TABLE_2, 20)
    cases = [
        {"n": n, "p": p, "share": share, "with_fsa": fsa is not None, "samples": samples}
        for n, p, share, _, fsa in rows
    ]
    table = study.cells("table-2", large, cases, timed=True).drop(columns=["with_fsa", "samples"])
    table["published FAST-LTS, s"] = [row[3] for row in rows]
    table["published FSA, s"] = [row[4] for row in rows]
    caption = (
        "Table 2: samples in which the first slope is above 0.5 (it is 1 in the model). "
        "Published, on one sample a row: FAST-LTS always robust, FSA never."
    )
    study.table("table-2", table, caption)
    figures(study)
