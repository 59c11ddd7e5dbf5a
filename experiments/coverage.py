"""How often intervals cover, and tests reject, on designs that break the classical assumptions."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import robustopt as ro
from experiments.harness import Study, solve

BATCH = 100
#: Few predictors need few starts.
SEARCH = ro.solvers.CStep(starts=20, finalists=3, restarts=0)


class Sample(NamedTuple):
    """Every true coefficient is 0, but for the intercept of counts. `groups` are the clusters."""

    X: Any
    y: Any
    options: dict[str, Any] = {}
    groups: Any = None
    intercept: float = 0.0


def spread(rng: np.random.Generator) -> Sample:
    x = rng.lognormal(0, 0.6, 200)
    return Sample(x, x * rng.normal(size=200))


def skewed(rng: np.random.Generator) -> Sample:
    return Sample(rng.lognormal(0, 1.5, 60), rng.normal(size=60))


def factor(rng: np.random.Generator) -> Sample:
    return Sample(
        {"x": rng.normal(size=100), "g": np.array(list("abcd") * 25)}, rng.normal(size=100)
    )


def weighted(rng: np.random.Generator) -> Sample:
    x = rng.uniform(0.2, 2, 200)
    return Sample(x, x * rng.normal(size=200), {"weights": x**-2})


def clusters(rng: np.random.Generator) -> Sample:
    groups = np.arange(300) // 6
    x, y = (0.7 * (rng.normal(size=50)[groups] + rng.normal(size=300)) for _ in range(2))
    return Sample(x, y, groups=groups)


def levels(rng: np.random.Generator, size: int) -> Sample:
    codes = np.arange(30 * size) // size
    x, y = (3 * rng.normal(size=30)[codes] + rng.normal(size=len(codes)) for _ in range(2))
    return Sample(x, y, {"absorb": codes})


def counts(rng: np.random.Generator, shape: float) -> Sample:
    means = 4 * (rng.gamma(shape, 1 / shape, 200) if shape else np.ones(200))
    options = {"loss": ro.losses.Poisson()}
    return Sample(rng.normal(size=200), rng.poisson(means), options, intercept=np.log(4))


#: Name: how to draw it, the errors that suit it, and the models.
DESIGNS: dict[str, tuple[Any, str, tuple[str, ...]]] = {
    "a factor of four levels": (factor, "classical", ("LTS", "S")),
    "a skewed predictor": (skewed, "classical", ("LTS", "S")),
    "errors that grow with x": (spread, "sandwich", ("LTS", "S")),
    "the same, with weights": (weighted, "classical", ("LTS",)),
    "50 clusters of 6 rows": (clusters, "cluster", ("LTS", "S")),
    **{
        f"30 levels of {size} rows": (
            lambda rng, size=size: levels(rng, size),
            "classical",
            ("LTS", "S"),
        )
        for size in (2, 3, 5, 10)
    },
    "Poisson counts": (lambda rng: counts(rng, 0), "classical", ("TrimmedRegression",)),
    "negative binomial counts": (lambda rng: counts(rng, 2), "classical", ("TrimmedRegression",)),
}


def one(design: str, name: str, bad: bool, rng: np.random.Generator) -> dict[str, float]:
    draw, errors, _ = DESIGNS[design]
    sample = draw(rng)
    y, counted = np.array(sample.y, float), "loss" in sample.options
    planted = rng.permutation(len(y))[: bad * len(y) // 10]
    y[planted] += 80 if counted else 20
    with warnings.catch_warnings(action="ignore"):
        solution = solve(getattr(ro, name)(sample.X, y, **sample.options), SEARCH, n_jobs=1)
    default = solution.reweighted
    final = default.with_errors(errors, cluster=sample.groups)
    table, first = final.table(), int(final.intercept_stderr is not None)
    truth = np.r_[[sample.intercept] * first, np.zeros(len(table) - first)]
    covers = ((table["lower"] <= truth) & (truth <= table["upper"])).to_numpy()
    text = " ".join(solution.analysis.errors(default) + solution.analysis.remarks())
    found = {
        "slope": covers[first],
        "intercept": covers[0] if first else np.nan,
        "slope by default": default.table()["pvalue"].iloc[first] > 0.05,
        "anova rejects": final.anova()["pvalue"].iloc[-1] < 0.05,
        "warned": "unequal spread" in text or "overdispersed" in text,
        "sound rows flagged": np.delete(solution.outliers, planted).mean(),
    }
    if "weights" in sample.options:
        new = draw(rng)
        band = final.predict_interval(new.X, weights=new.options["weights"])
        found["new rows"] = np.mean((band["lower"] <= new.y) & (new.y <= band["upper"]))
    return found


def batch_of(design: str, name: str, bad: bool, batch: int, size: int) -> dict[str, Any]:
    rng = np.random.default_rng([5, *design.encode(), bad, batch])
    rows = [one(design, name, bad, rng) for _ in range(size)]
    return (100 * pd.DataFrame(rows).astype(float).mean()).to_dict()


def designs(study: Study, batches: int = 10) -> None:
    batches, size = (1, 1) if study.quick else (batches, BATCH)
    cases = [
        {"design": design, "name": name, "bad": bad, "batch": batch, "size": size}
        for design, (_, _, names) in list(DESIGNS.items())[:: 5 if study.quick else 1]
        for name in names
        for bad in (False, True)
        for batch in range(batches)
    ]
    cells = study.cells("designs", batch_of, cases).drop(columns=["batch", "size"])
    table = cells.groupby(["design", "name", "bad"], sort=False).mean().round(1).reset_index()
    caption = f"Percent of {batches * size} samples, clean and with 10% of the rows bad."
    study.table("designs", table, caption)
