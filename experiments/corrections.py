"""The simulation behind `robustopt.inference.corrections`: the factors' coefficients."""

import math
import warnings
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import gammaln

import robustopt as ro
from experiments.harness import Study, solve
from experiments.instances import REGRESSIONS
from robustopt.inference import corrections
from robustopt.inference.regression import RegressionAnalysis
from robustopt.inference.scatter import ScatterAnalysis

#: Estimator: (samples, starts of `cstep`).
PLAN = {
    "LTS": (9000, 500),
    "MCD": (5000, 500),
    "LTA": (2500, 500),
    "LMS": (3000, 500),
    "MVE": (1200, 60),
}
#: The costlier estimators have fewer samples, so their formulas are drawn towards a relative's.
_RELATIVES = {"LTA": "LTS", "LMS": "LTS", "MVE": "MCD"}
_RIDGE = 0.03
_RELATIVE_RIDGE = 1.0
#: The reweighted factor moves the cutoff, and so the rows that it corrects: it is found in rounds.
_ROUNDS = 3
_DAMPING = 0.8


def clean(estimator: str, n: int, p: int, rng: np.random.Generator, h: int | None = None) -> Any:
    """The model on standard Gaussian data. For a regression, p counts the intercept."""
    Z = rng.normal(size=(n, p))
    data = (Z[:, 1:], Z[:, 0]) if estimator in REGRESSIONS else (Z,)
    with warnings.catch_warnings(action="ignore", category=ro.CoverageWarning):
        return getattr(ro, estimator)(*data, h=h)


def sample(estimator: str, seed: int) -> Any:
    """A model of random size. Half have the default h, and the others one from 0.4 n to n."""
    rng = np.random.default_rng([seed, list(PLAN).index(estimator)])

    def log_uniform(low: float, high: float) -> int:
        return round(math.exp(rng.uniform(math.log(low), math.log(high))))

    p = log_uniform(0.8, 24)
    n = p + 2 + log_uniform(0.7 * p + 1, min(100 + 30 * p, 400))
    h = int(rng.integers(max(p + 2, 0.4 * n), n + 1)) if seed % 2 else None
    return clean(estimator, n, p, rng, h)


def best_subset(estimator: str, seed: int) -> dict[str, Any]:
    backend = ro.solvers.CStep(starts=PLAN[estimator][1])
    return {"subset": solve(sample(estimator, seed), backend, n_jobs=1).subset}


def analysis(model: Any, subset: list[int]) -> Any:
    kind = RegressionAnalysis if hasattr(model, "y") else ScatterAnalysis
    return kind(model, model.fit(np.array(subset)))


def classical_scale(model: Any) -> float:
    """The unbiased scale of all the rows.

    An equivariant scale divided by it is independent of it (Basu's theorem), so the ratio has the
    same mean with less noise.
    """
    if hasattr(model, "y"):
        Z = np.column_stack([np.ones(model.n), model.X, model.y])
    else:
        Z = np.column_stack([np.ones(model.n), model.X])
    count = 1 if hasattr(model, "y") else model.p
    # The squares of the factor's diagonal are independent chi-squared variables.
    diagonal = np.abs(np.linalg.qr(Z, mode="r").diagonal())[-count:]
    half = (model.n - np.arange(Z.shape[1])[-count:]) / 2
    means = gammaln(half + 0.5 / count) - gammaln(half)
    return float(np.exp(np.log(diagonal).mean() - means.sum()) / math.sqrt(2))


def fit_formula(models: list[Any], ratios: Any, ridge: float) -> Any:
    """The c for which ratios * exp(terms @ c) has mean 1: a gamma regression, lightly ridged."""
    terms = np.array([corrections.terms(m.n, m.p, m.h) for m in models])
    # Weigh each sample by the inverse of its rough variance. A determinant averages p scales.
    averaged = np.array([1 if hasattr(m, "y") else m.p for m in models])
    weights = 1 / (0.002 + (terms[:, 7] + 0.01) / averaged)
    c = np.zeros(terms.shape[1])
    curvature = (terms.T * weights) @ terms + ridge * np.eye(len(c))
    for _ in range(200):
        excess = ratios * np.exp(terms @ c) - 1
        c -= 0.5 * np.linalg.solve(curvature, terms.T @ (weights * excess) + ridge * c)
    return c


def calibrate(estimator: str, subsets: list[list[int]], relative: Any) -> tuple[Any, Any]:
    """The coefficients of the raw factor, and of the reweighted one, from a relative's or None."""
    models = [sample(estimator, seed) for seed in range(len(subsets))]
    fitted = [analysis(model, subset) for model, subset in zip(models, subsets, strict=True)]
    classical = np.array([classical_scale(model) for model in models])
    terms = np.array([corrections.terms(m.n, m.p, m.h) for m in models])
    ridge = _RIDGE if relative is None else _RELATIVE_RIDGE
    raw, final = relative or np.zeros((2, terms.shape[1]))
    scales = np.array([a.consistent_scale for a in fitted]) * np.exp(terms @ raw)
    raw = raw + fit_formula(models, scales / classical, ridge)
    for _ in range(_ROUNDS):
        with (
            patch.dict(corrections.RAW, {estimator: raw}),
            patch.dict(corrections.REWEIGHTED, {estimator: final}),
        ):
            scales = np.array([type(a)(a.model, a.estimate).reweighted.scale for a in fitted])
        final = final + _DAMPING * fit_formula(models, scales / classical, ridge)
    return raw, final


def run(study: Study) -> None:
    rows, found = [], {}
    for estimator, (count, _) in PLAN.items():
        cases = [{"estimator": estimator, "seed": i} for i in range(15 if study.quick else count)]
        subsets = study.cells(estimator, best_subset, cases)["subset"].tolist()
        found[estimator] = calibrate(estimator, subsets, found.get(_RELATIVES.get(estimator)))
        for table, c in zip(("RAW", "REWEIGHTED"), found[estimator], strict=True):
            text = str(c.round(3).reshape(3, -1).tolist())
            rows.append({"table": table, "estimator": estimator, "coefficients": text})
    table = pd.DataFrame(rows).sort_values("table", kind="stable")
    study.table("coefficients", table, "Coefficients for robustopt/inference/corrections.py")
