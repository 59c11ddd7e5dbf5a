"""Likelihood displacement as a global diagnostic (Critchley et al.)."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from robustopt.criteria.base import Criterion
from robustopt.criteria.families import Exponential, Likelihood, NormalMean
from robustopt.criteria.fit import Fit
from robustopt.data.design import Design
from robustopt.data.rows import as_rows, as_weights, indicator
from robustopt.kernels.jit import Floats, Ints


class Displacement(Criterion):
    """2 (l(estimate from all rows) - l(estimate from the subset)), which is maximised."""

    analysis = "diagnostics:DeletionAnalysis"
    sign = -1
    has_relaxation = True

    def __init__(self, design: Design, h: int, likelihood: Likelihood) -> None:
        super().__init__(design, likelihood.p, h)
        self._likelihood, self.gravitational = likelihood, likelihood.gravitational

    def fit(self, rows: Ints) -> Fit:
        rows, likelihood = as_rows(rows, self.n), self._likelihood
        theta = likelihood.estimate(indicator(rows, self.n))
        return Fit(likelihood.displacement(theta), rows, **likelihood.fields(theta))

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The displacement when weights multiply the rows' log-likelihoods, and its gradient."""
        weights = as_weights(weights, self.n)
        theta = self._likelihood.estimate(weights)
        return self._likelihood.displacement(theta), self._likelihood.gradient(theta, weights)

    def compiled_target(self) -> tuple[Any, float] | None:
        return self._likelihood.target()

    def local_optima(self) -> Iterator[Ints] | None:
        # The displacement of one mean rises on both sides of the full mean: an end is best.
        if not isinstance(self._likelihood, NormalMean | Exponential) or self.p > 1:
            return None
        order = np.argsort(self.data[0], kind="stable")
        ends = np.sort(order[: self.h]), np.sort(order[-self.h :])
        return iter(sorted(ends, key=lambda rows: -self.fit(rows).objective))

    def direct(self) -> Fit | None:
        ends = self.local_optima()
        return None if ends is None else self.fit(next(ends))

    def add_back(self, kept: Ints, deleted: Ints) -> Floats:
        """How far each deleted row alone displaces the likelihood of the kept ones."""
        return self._likelihood.add_back(indicator(kept, self.n), deleted)
