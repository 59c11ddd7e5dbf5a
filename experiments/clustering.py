"""Rocke and Woodruff: constructive presets and cluster starts on shift outliers, and iris."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import chi2

import robustopt as ro
from experiments.harness import Study, panels, solve, standard_error
from experiments.instances import classic
from robustopt.solvers import Construct

METHODS = {
    **{name: Construct.preset(name) for name in ("fast-mcd", "forward", "improved-fsa", "hadi")},
    "multout": Construct.preset("multout", starts=100),
    "fast-mcd with cluster starts": Construct(),
    "cstep": "cstep",
}
#: The shift, in radii of the ball that holds 99.9% of the clean rows.
_DISTANCE = 2.0


def shift_outliers(n: int, p: int, share: float, distance: float, seed: int) -> Any:
    """N(0, I), with the leading share of the rows shifted equally in every column."""
    X = np.random.default_rng(seed).normal(size=(n, p))
    X[: round(share * n)] += distance * np.sqrt(chi2.ppf(0.999, p) / p)
    return X


def detect(n: int, p: int, share: float, mixed: bool, seed: int) -> dict[str, Any]:
    """Whether each method's subset is clean. `mixed` columns hide the shift from a median."""
    X = shift_outliers(n, p, share, _DISTANCE, seed)
    if mixed:  # shrink the direction of the shift: no affine equivariant method can tell
        X -= 0.99 * X.mean(axis=1, keepdims=True)
    model, bad = ro.MCD(X), round(share * n)
    found = {name: solve(model, backend, seed=seed, n_jobs=1) for name, backend in METHODS.items()}
    return {name: 100.0 * (solution.subset.min() >= bad) for name, solution in found.items()}


def iris(name: str, h_min: int | None, backend: str) -> dict[str, Any]:
    solution = solve(getattr(ro, name)(classic("iris"), 3, h_min), backend, n_jobs=1)
    species = np.arange(150) // 50
    renamed = (np.array(names)[solution.labels] for names in itertools.permutations(range(3)))
    return {
        "objective": f"{solution.objective:.3f}",
        "sizes": ", ".join(map(str, np.bincount(solution.labels))),
        "rows that agree": max((labels == species).sum() for labels in renamed),
    }


def timing(name: str, backend: str, n: int, p: int, distance: float) -> dict[str, Any]:
    """A warm default run on three equal clusters whose centres are `distance` apart."""
    X = np.random.default_rng(0).normal(size=(n, p))
    X += distance / np.sqrt(2) * np.eye(3, p)[np.arange(n) % 3]
    solve(getattr(ro, name)(X[:12, :2], 3), backend)
    solution = solve(getattr(ro, name)(X, 3), backend, time_limit=20, n_jobs=1)
    return {"seconds": solution.seconds, "status": solution.status.value}


def _shift_study(study: Study) -> None:
    n, p, count = (100, 5, 2) if study.quick else (500, 20, 20)
    setups = [(share, False) for share in (0.15, 0.25, 0.35, 0.45)] + [(0.35, True)]
    cases = [
        {"n": n, "p": p, "share": share, "mixed": mixed, "seed": seed}
        for share, mixed in setups
        for seed in range(count)
    ]
    groups = study.cells("shift", detect, cases).groupby(["mixed", "share"])[list(METHODS)]
    means, errors = groups.mean(), groups.agg(standard_error)
    table = means.map("{:.0f}".format) + errors.map(" ({:.0f})".format)
    table.index = [f"{share:.0%}{', mixed columns' * mixed}" for mixed, share in table.index]
    study.table(
        "shift",
        table.T.rename_axis("method").reset_index(),
        f"The percentage of MCD subsets that are clean (standard error), by the share of shift "
        f"outliers at n = {n} and p = {p}, over {count} samples. The paper gives no figures.",
    )
    figure, (ax,) = panels()
    figure.set_size_inches(7.5, 3.6)
    table, width = means.loc[False], 0.8 / len(METHODS)
    for i, name in enumerate(METHODS):
        places = np.arange(len(table)) + (i + 0.5) * width - 0.4
        ax.bar(places, table[name], width, yerr=errors.loc[False][name], label=name)
    ax.set_xticks(range(len(table)), [f"{share:.0%}" for share in table.index])
    ax.set(xlabel="shift outliers", ylabel="clean subsets, %", title=f"MCD at n = {n}, p = {p}")
    figure.legend(loc="outside right center")
    study.figure("shift", figure)


def run(study: Study) -> None:
    _shift_study(study)
    models, backends = [("MINW", 1), ("MIND", 5), ("MIND", 30)], ("cstep", "fsa")
    cases = [{"name": m, "h_min": h, "backend": b} for m, h in models for b in backends]
    caption = "Three clusters of the 150 irises, against the species. -inf is a flat cluster."
    study.table("iris", study.cells("iris", iris, cases), caption)
    large = {"n": 500 if study.quick else 10_000, "p": 5, "distance": 3.0}
    timed: list[dict[str, Any]] = [
        {"name": name, "backend": backend, **large}
        for name in ("MINW", "MIND")
        for backend in backends
    ]
    proofs = [(20, 2)] if study.quick else [(60, 2), (100, 2), (30, 4), (40, 4)]
    timed += [
        {"name": "MINW", "backend": "bnb", "n": n, "p": p, "distance": 3.0} for n, p in proofs
    ]
    table: pd.DataFrame = study.cells("timing", timing, timed, timed=True)
    study.table("timing", table, "Three clusters: seconds on one thread, with a limit of 20.")
