"""Distances and flags for the clusterings."""

from functools import cached_property
from typing import Any

import numpy as np

from robustopt.data.design import new_rows
from robustopt.inference import corrections
from robustopt.inference.analysis import Analysis, Scores
from robustopt.inference.covariance import KNOWN
from robustopt.inference.diagnostics import SubclassAnalysis
from robustopt.inference.scatter import FLAT, principal_axes
from robustopt.kernels.jit import Floats, Ints


class ClusterAnalysis(Analysis):
    """Mahalanobis distances within clusters. A trimmed row is held against its likeliest one."""

    has_flags = True
    exact_rows = None

    def _measure(self, X: Floats) -> tuple[Floats, Ints]:
        """Squared distances[cluster, row], and each row's likeliest cluster."""
        assert self.estimate.location is not None and self.estimate.scatter is not None
        g, p = self.estimate.location.shape
        scatters = np.broadcast_to(self.estimate.scatter, (g, p, p))
        squares, volumes = np.empty((g, len(X))), np.empty((g, 1))
        spans = np.ptp(self.model.X, axis=0)
        for c, (centre, scatter) in enumerate(zip(self.estimate.location, scatters, strict=True)):
            units, variances, axes = principal_axes(scatter, spans)
            variances = np.maximum(variances, FLAT)
            squares[c] = ((X - centre) / units @ axes) ** 2 @ (1 / variances)
            volumes[c] = np.log(variances).sum() + 2 * np.log(units).sum()
        return squares, np.argmin(squares + volumes, axis=0)

    @cached_property
    def scores(self) -> Scores:  # type: ignore[override]
        model, labels = self.model, np.asarray(self.estimate.labels)
        squares, likeliest = self._measure(model.X)
        own = squares[np.where(labels >= 0, labels, likeliest), np.arange(model.n)]
        own /= corrections.consistency(model.h / model.n, model.p)
        return Scores(np.sqrt(own), (model.p, KNOWN), model.p)

    @property
    def distances(self) -> Scores:
        return self.scores

    def predict(self, X: Any) -> Ints:
        return self._measure(new_rows(X, self.criterion.encoding(self.model.p)))[1]

    def per_row(self, level: float) -> dict[str, Any]:
        return {
            "cluster": self.estimate.labels,
            "robust_distance": self.scores.values,
            "outlier": self.outliers(level),
        }


class SubclassClusters(SubclassAnalysis):
    def predict(self, X: Any) -> Any:
        if self.estimate.scatter is None:
            return super().predict(X)
        return ClusterAnalysis(self.model, self.estimate).predict(X)

    def per_row(self, level: float) -> dict[str, Any]:
        return {"cluster": self.estimate.labels}
