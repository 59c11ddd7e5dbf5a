"""Whether the residuals' spread changes from row to row, and how."""

from typing import NamedTuple

import numpy as np
from scipy import special

from robustopt.algebra.levels import Levels
from robustopt.kernels.jit import Floats

#: The most rows that are looked at, and the fewest that must differ from the rest in a variable.
_SAMPLE, _FEWEST = 4000, 8
#: A standardized residual past this is an outlier under any spread, and is left out of the test.
_GROSS = 6.0
#: A variable enters the model of the spread at this level, and at most so many do.
_ENTER, _MOST = 0.1, 4
#: A report warns at this level, if the spread also varies by this factor.
_WARN, _MATTERS = 0.01, 1.3
#: In that model, a residual of this size has no weight left.
_WIDTH = 4.685


class Spread(NamedTuple):
    """`sizes` has each row's standard deviation over the scale, unless they may all be alike."""

    pvalue: float = 1.0
    #: The variable that it changes with most.
    variable: int = 0
    sizes: Floats | None = None

    @property
    def is_unequal(self) -> bool:
        if self.sizes is None or self.pvalue > _WARN:
            return False
        low, high = np.quantile(self.sizes, [0.02, 0.98])
        return bool(high > _MATTERS * low)


class Suspects(NamedTuple):
    """The variables that the spread may change with, and then any levels, with their names."""

    lines: list[Floats]
    names: list[str]
    levels: Levels | None = None


def _shares(values: Floats, sample: Floats) -> Floats:
    """Each value's mid-rank in the sample, between 0 and 1."""
    ordered = np.sort(sample)
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    return (ranks + 1) / (2 * len(sample) + 2)


def _trends(values: Floats, sample: Floats) -> list[Floats]:
    """Normal scores, which no far value sways, and their size for a spread that grows both ways."""
    distinct, counts = np.unique(sample, return_counts=True)
    if len(sample) - counts.max() < _FEWEST:
        return []
    scores = special.ndtri(_shares(values, sample))
    return [scores] if len(distinct) == 2 else [scores, np.abs(scores)]


def _selected(x: Floats, sizes: Floats, shared: Floats, factors: Floats) -> tuple[list[int], float]:
    """Forward selection by the scores of Fligner and Killeen (1976), with Bonferroni's rule."""
    pairs = [(j, trend) for j, line in enumerate(x) for trend in _trends(line, line)]
    if not pairs:
        return [], 1.0
    owners, trends = np.array([j for j, _ in pairs]), np.array([trend for _, trend in pairs])
    trends -= trends.mean(axis=1, keepdims=True)
    left = special.ndtri((1 + _shares(sizes, sizes)) / 2)
    left -= left.mean()
    chosen, first = list[int](), 1.0
    while len(chosen) < _MOST:
        # Rows of high leverage share their residuals, and so count for less.
        variances = trends**2 @ shared * factors[owners] * (left @ left) / (len(left) - 1)
        z = np.abs(trends @ left) / np.sqrt(variances + 1e-9)
        pvalue = float(2 * special.ndtr(-z.max()) * len(pairs))
        first = first if chosen else min(pvalue, 1.0)
        if not pvalue < _ENTER:
            break
        chosen.append(int(owners[z.argmax()]))
        basis = np.linalg.qr(trends[owners == chosen[-1]].T)[0]
        left, trends = left - basis @ (left @ basis), trends - trends @ basis @ basis.T
    return chosen, first


def _fitted(trends: Floats, sizes: Floats) -> Floats:
    """The coefficients of the log of the spread: a robust form of Harvey's (1976) model."""
    inverse, coef = np.linalg.pinv(trends.T, 1e-8), np.zeros(len(trends))
    z = np.linspace(-_WIDTH, _WIDTH, 201)
    mean = np.average(z * z, weights=np.exp(-z * z / 2) * (1 - (z / _WIDTH) ** 2) ** 2)
    for _ in range(30):
        z = np.minimum(sizes * np.exp(-(coef @ trends).clip(-30, 30)), _WIDTH)
        coef += 0.6 * inverse @ ((1 - (z / _WIDTH) ** 2) ** 2 * (z * z / mean - 1))
    return coef


def _of_others(levels: Levels, scores: Floats) -> Floats:
    """The mean size of the other scores in each row's level, where those are enough to tell."""
    used = np.abs(scores) < _GROSS
    sizes = np.sqrt(np.abs(np.where(used, scores, 0.0)))
    sizes = (sizes - sizes[used].mean()) * used
    counts = levels.sums(1.0 * used)[levels.codes] - used
    others = (levels.sums(sizes)[levels.codes] - sizes) / (counts + _FEWEST)
    return np.where(counts >= _FEWEST - 1, others, 0.0)


def spread_of(
    lines: list[Floats], levels: Levels | None, scores: Floats, leverage: Floats
) -> Spread:
    """Against these variables and then the levels, from standardized residuals or NaN."""
    rows = np.flatnonzero(np.isfinite(scores))
    rows = rows[:: 1 + len(rows) // _SAMPLE]
    sizes = np.abs(scores[rows])
    if len(sound := rows[sizes < _GROSS]) < 2 * _FEWEST:
        return Spread()
    # The last variable meets each pair of rows twice, which doubles the variance of its test.
    factors = np.r_[np.ones(len(lines)), 2.0]
    lines = lines if levels is None else [*lines, _of_others(levels, scores)]
    sample = np.array([line[sound] for line in lines]).reshape(-1, len(sound))
    shared = 1 / (1 - leverage[sound].clip(0, 0.75))
    chosen, pvalue = _selected(sample, np.abs(scores[sound]), shared, factors)
    if not chosen:
        return Spread(pvalue)
    own = (trend for j in chosen for trend in _trends(lines[j], lines[j][sound]))
    trends = np.array([np.ones(len(scores)), *own])
    logs = _fitted(trends[:, rows], sizes) @ trends
    return Spread(pvalue, chosen[0], np.exp(logs.clip(-30, 30)))
