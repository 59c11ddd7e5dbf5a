"""Flags for models of a centre alone. Like those models, they depend on the columns' units."""

import math

import numpy as np

from robustopt.inference import LEVEL, corrections
from robustopt.inference.analysis import Reweighting, Scores
from robustopt.inference.covariance import Precision
from robustopt.inference.reweighted import Reweighted
from robustopt.kernels.jit import Floats, Ints


def _effective_dimensions(offsets: Floats) -> float:
    """tr(S)^2 / tr(S^2) for centred offsets[variable, case], without its small-sample bias.

    A squared Euclidean distance is about chi-squared on this many degrees of freedom (Box, 1954).
    """
    p, k = len(offsets), offsets.shape[1] - 1
    gram = offsets @ offsets.T if p <= k else offsets.T @ offsets
    excess = ((gram / gram.trace()) ** 2).sum() - 1 / k
    if k < 2 or excess <= 0:
        return float(p)
    return float(np.clip((k + 2) * (k - 1) / (k * k * excess), 1, p))


class LocationAnalysis(Reweighting):
    """Scales are the root mean variance of the columns, and scores are distances in that unit."""

    exact_rows = "are the same point"

    @property
    def raw_scale(self) -> float:
        return self._fit(np.array(self.estimate.subset), self.model.h / self.model.n)[0].scale

    def _first_scores(self) -> Scores:
        return self._fit(np.array(self.estimate.subset), self.model.h / self.model.n)[1]

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        return self._fit(rows, 1 - LEVEL)

    def _fit(self, rows: Ints, share: float) -> tuple[Reweighted, Scores]:
        """The mean of rows that are taken for the central `share` of a Gaussian cloud."""
        X, m, p = self.model.X, len(rows), self.model.p
        offsets = X.T - X[rows[0], :, None]
        shift = offsets[:, rows].mean(axis=1)
        offsets -= shift[:, None]
        lengths, kept = np.sqrt(np.einsum("ij,ij->j", offsets, offsets)), offsets[:, rows]
        if kept.any():
            dimensions = _effective_dimensions(kept)
            lost = corrections.consistency(share, dimensions)
            variances = lost * np.einsum("ij,ij->i", kept, kept) / (m - 1)
            scale = math.sqrt(variances.mean())
            scores = Scores(lengths / scale, (dimensions, dimensions * (m - 1)), p * (m + 1) / m)
        else:
            lost, scale = 1.0, 0.0
            scores = Scores(np.where(lengths > 0, np.inf, 0.0), exact=True)
        root = np.asarray(np.linalg.qr(kept.T, mode="r")) * lost / math.sqrt(max(m - 1, 1) * m)
        precision = Precision.of(root, freedom=max(m - 1, 1))
        result = Reweighted(
            subset=rows,
            scale=scale,
            location=X[rows[0]] + shift,
            stderr=precision.errors,
            _precision=precision,
            _encoding=self.criterion.encoding(p),
        )
        return result, scores
