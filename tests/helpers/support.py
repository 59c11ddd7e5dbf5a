"""Helpers that several test files share."""

import functools

import numpy as np
import pytest
from oracle import REGRESSIONS, awkward, optimum
from scipy import stats

import robustopt as ro
from robustopt.models.lineage import criterion_of


def build(name, X, y, **options):
    return getattr(ro, name)(*((X, y) if name in REGRESSIONS else (X,)), **options)


def close_to(name, value, p=1, rel=1e-6):
    """Equality up to a relative gap, which for a log determinant is absolute."""
    if name in ("MCD", "MVE"):
        return pytest.approx(value, abs=rel * p, rel=0)
    return pytest.approx(value, rel=rel, abs=0)


def assert_proven(solution, best):
    """The solution claims optimality, its objective is `best`, and its bound does not pass it."""
    model = solution.model
    name = type(model).__name__
    assert solution.status == "optimal", (solution, solution.info.get("message"))
    assert solution.objective == close_to(name, best, model.p)
    assert solution.bound <= best or solution.bound == close_to(name, best, model.p, 2e-8)
    assert len(np.unique(solution.subset)) == model.h


def worst_subset(model):
    """A deliberately poor incumbent: the worst of 30 random subsets."""
    rng = np.random.default_rng(0)
    draws = [np.sort(rng.permutation(model.n)[: model.h]) for _ in range(30)]
    return max(draws, key=lambda rows: criterion_of(model).sign * model.fit(rows).objective)


@functools.cache
def small_case(name, kind, seed):
    """X, y and the brute-force optimum at the default h, for 10 to 12 rows."""
    k = 1 + seed % 2 if name in REGRESSIONS else 2 + (seed % 3 == 2)
    X, y = awkward(kind, 10 + seed % 3, k, seed)
    return X, y, optimum(name, X, y, build(name, X, y).h)


def rescaled(name, value, unit, p):
    """An objective after all the data is multiplied by `unit`."""
    if name in ("MCD", "MVE"):
        return value + 2 * p * np.log(unit)
    return value * unit ** (2 if name in ("LTS", "LMS") else 1)


def poisson_covariance(design, means):
    """That of maximum likelihood on counts that are cut at the 2.5% level, with the cut's bias."""
    counts, law = np.arange(400.0)[:, None], stats.poisson(means)
    mass = law.pmf(counts) * (np.minimum(law.cdf(counts), law.sf(counts - 1)) >= 0.0125)
    mass /= mass.sum(axis=0)
    centres = (mass * counts).sum(axis=0)
    variances = np.minimum((mass * (counts - centres) ** 2).sum(axis=0), means)
    bias = np.linalg.solve(
        design.T * means @ design, design.T @ ((centres / means - 1) * means**2 / variances)
    )
    return np.linalg.inv(design.T * variances @ design) + np.outer(bias, bias)
