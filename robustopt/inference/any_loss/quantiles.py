"""Quantile losses. The fit is off the middle of the rows, so residuals get their own centre."""

import functools
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from robustopt.criteria.fit import Fit
from robustopt.inference.analysis import Scores
from robustopt.inference.any_loss.base import plane_of
from robustopt.inference.any_loss.gaussian import ResidualAnalysis, standardise
from robustopt.inference.covariance import Evidence
from robustopt.inference.regression import residual_variances
from robustopt.inference.reweighted import Reweighted
from robustopt.kernels.jit import Floats, Ints

#: A limit on the allowance for a fit's own error, which would hide outliers at an extreme quantile.
_MOST_EXCESS = 4.0


def _density(z: Floats) -> Floats:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def bandwidth(residuals: Floats, tau: float) -> float:
    """Hall and Sheather's width for the density at a quantile, in the residuals' units."""
    z = special.ndtri(tau)
    share = (1.96**2 * 1.5 * _density(z) ** 2 / (2 * z * z + 1) / len(residuals)) ** (1 / 3)
    share = min(share, 0.99 * tau, 0.99 * (1 - tau))
    low, high = np.quantile(residuals, [0.25, 0.75])
    spread = min(residuals.std(), (high - low) / 1.34) or residuals.std()
    return float(spread * (special.ndtri(tau + share) - special.ndtri(tau - share)))


class QuantileAnalysis(ResidualAnalysis):
    """The refit is the same quantile of the rows that are not flagged."""

    gaussian = False
    default_errors = "sandwich"

    def __init__(self, model: Any, estimate: Fit, tau: float) -> None:
        super().__init__(model, estimate)
        self.tau = tau

    @cached_property
    def _raw_errors(self) -> Floats:  # type: ignore[override]
        return (self.residuals - np.median(self.residuals[self.weights > 0])) * np.sqrt(
            self.weights
        )

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        fit, inside = self.original.fit_rows(rows), self._inside(rows)
        plane, fitted = plane_of(fit), inside > 0
        if fit.objective == 0:
            return self._on_plane(plane, rows)
        residuals = plane.residuals(self.problem.data)
        errors = (residuals - inside @ residuals / inside.sum()) * np.sqrt(self.weights)
        freedom = fitted.sum() - 1.0
        scale = self._scale(errors[fitted] @ errors[fitted], freedom)
        lost: Any = ()
        if not self.options.penalty:
            inverse = self._inverse(plane, inside)
            # A Gaussian's quantile has this many times the variance of its mean.
            excess = self.tau * (1 - self.tau) / _density(special.ndtri(self.tau)) ** 2
            leverage, lost = self.weights * inverse.spreads, inverse.lost
            added = residual_variances(leverage, fitted, self.model.p) - 1
            errors /= np.sqrt(np.where(fitted, 1.0, 1 + min(float(excess), _MOST_EXCESS) * added))
        return self._result(plane, rows, scale, lost), standardise(errors, scale, freedom)

    def _evidence(self, final: Reweighted, scores: Scores) -> Evidence:
        """Powell's standard errors let the density at the quantile differ by row."""
        inside, residuals = self._inside(final.subset), self._residuals_of(final)
        roots, fitted, variance = np.sqrt(inside), inside > 0, self.tau * (1 - self.tau)
        width = bandwidth((residuals * roots)[fitted], self.tau) or 1e-100
        densities = _density((residuals * roots / width).clip(-30, 30)) / width
        return Evidence(
            x=self.problem.data[:-1],
            axes=self._inverse(plane_of(final), inside).axes,
            weights=inside,
            pulls=inside * (self.tau - (residuals < 0)),
            shares=roots * densities,
            unit=math.sqrt(variance) / densities[fitted].mean(),
            freedom=max(np.count_nonzero(inside) - self.model.p, 1),
            own={
                "sandwich": functools.partial(_powell, variance, roots * densities),
                "classical": functools.partial(_powell, variance, roots * densities[fitted].mean()),
            },
        )


def _powell(variance: float, densities: Floats, evidence: Evidence) -> tuple[Floats, float]:
    pulls = math.sqrt(variance) * evidence.weights
    return evidence.through(densities, lambda u: u * pulls), evidence.freedom
