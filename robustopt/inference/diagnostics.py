"""Models that have no reweighting: clusterings, and those that `two_stage` explains."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from robustopt.algebra.linear import Plane
from robustopt.data.design import new_rows
from robustopt.inference import corrections, frozen
from robustopt.inference.analysis import Analysis, Scores
from robustopt.inference.reweighted import KNOWN
from robustopt.inference.scatter import FLAT, principal_axes
from robustopt.kernels.jit import Floats, Ints


class ClusterAnalysis(Analysis):
    """Mahalanobis distances within clusters. A trimmed row is held against its likeliest one."""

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
        return self._measure(new_rows(X, self.known.encoding(self.model.p)))[1]

    def per_row(self, level: float) -> dict[str, Any]:
        return {
            "cluster": self.estimate.labels,
            "robust_distance": self.scores.values,
            "outlier": self.outliers(level),
        }


class SubclassAnalysis(Analysis):
    """A built-in model with another criterion, for which the parent's corrections do not hold."""

    def refuse(self, member: str, needs: str) -> NoReturn:
        names = "`, `".join(self.known.overridden)
        super().refuse(member, f"{needs}, and this subclass overrides `{names}`")

    @property
    def residuals(self) -> Floats:
        if self.estimate.coef is None or self.known.family != "regression":
            return super().residuals
        plane = Plane(np.asarray(self.estimate.coef, float), self.estimate.intercept or 0.0)
        return frozen(plane.residuals(self.known.data))

    def predict(self, X: Any) -> Any:
        if self.known.family == "clusters" and self.estimate.scatter is not None:
            return ClusterAnalysis(self.model, self.estimate).predict(X)
        return super().predict(X)

    def per_row(self, level: float) -> dict[str, Any]:
        if self.known.family == "clusters":
            return {"cluster": self.estimate.labels}
        return super().per_row(level)


class DeletionAnalysis(Analysis):
    """A criterion of influence, which ranks the deleted rows but has no cutoff."""

    def refuse(self, member: str, needs: str) -> NoReturn:
        super().refuse(member, f"{needs}. `robustopt.two_stage(solution)` ranks the deleted rows")

    def per_row(self, level: float) -> dict[str, Any]:
        return {}
