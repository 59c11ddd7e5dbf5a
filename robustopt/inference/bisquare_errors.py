"""What the rows of an MM fit say of its errors."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from robustopt.inference.covariance import OWN_FIT, Evidence
from robustopt.kernels.jit import Floats


def lack_of(residuals: Floats, width: float) -> Floats:
    """1 - t, and 0 beyond the width. The weight is its square, and rho is 1 less its cube."""
    return 1 - (np.minimum(np.abs(residuals), width) / width) ** 2


def _gaussian_shares(width: float, sizes: Floats) -> Floats:
    """The mean slope of psi over the mean weight, for Gaussian errors of these sizes."""
    edge = (width / sizes).clip(1e-3, 1e3) ** 2 / 2
    t = [special.gamma(k + 0.5) * special.gammainc(k + 0.5, edge) / edge**k for k in range(4)]
    return 2 * edge * (t[1] - 2 * t[2] + t[3]) / (t[0] - 2 * t[1] + t[2])


class Stages(NamedTuple):
    """The residuals of the S and the MM fit over the scale, with the constant of each."""

    scale: float
    breakdown: float
    raw: Floats
    raw_width: float
    final: Floats
    width: float

    def evidence(self, **known: Any) -> Evidence:
        """The classical errors are Huber's (1981), with the weighted design of Yohai, Stahel and
        Zamar (1991). Each row counts in the means by the freedom that its residual has.
        """
        lack = lack_of(self.final, self.width)
        weights, slopes = lack * lack, lack * (5 * lack - 4)
        pulls = weights * np.where(lack > 0, self.final, 0.0) * self.scale
        bare = Evidence(weights=weights, pulls=pulls, shares=1.0, unit=0.0, freedom=1.0, **known)
        free = (lack > 0) * (1 - bare.leverage).clip(0)
        freedom = max(float(free.sum()), 1e-9)
        slope, weight = max(slopes @ free / freedom, 0.05), max(weights @ free / freedom, 0.05)
        factor = 1 + (1 - freedom / bare.size) * ((slopes - slope) ** 2 @ free / freedom) / slope**2
        unit = factor * math.sqrt(pulls @ pulls / freedom * weight) / slope
        return dataclasses.replace(
            bare,
            shares=slope / weight,
            unit=unit if freedom > 0.5 else self.scale,
            freedom=max(round(freedom), 1.0),
            shares_at=functools.partial(_gaussian_shares, self.width),
            own={"lmrob": self.lmrob},
        )

    def lmrob(self, evidence: Evidence) -> tuple[Floats, float]:
        """The sandwich of Croux, Dhaene and Hoorelbeke (2003).

        It sums each row's influence on the fit: by its own pull, and by way of the scale.
        """
        lack, levels = lack_of(self.final, self.width), evidence.levels
        z = np.where(lack > 0, self.final, 0.0)
        pulls, slopes = z * lack**2, lack * (5 * lack - 4)
        u = evidence.basis(evidence.weights)
        if levels is not None:
            u -= np.array([levels.means(line, slopes)[levels.codes] for line in u]).reshape(u.shape)
        # A row that fits itself has no residual to show its error, which is one scale.
        pulls[evidence.leverage >= 1 - OWN_FIT] = 1.0
        raw = lack_of(self.raw, self.raw_width)
        rhos, by_scale = 1 - raw * raw * raw, u @ (slopes * z) / (6 * np.sum((1 - raw) * raw**2))
        own, centred = u * pulls, rhos - rhos.mean()
        cross = np.outer(own @ centred - by_scale * (centred @ centred) / 2, by_scale)
        values, vectors = np.linalg.eigh(own @ own.T - cross - cross.T)
        root = (vectors * np.sqrt(values.clip(0))).T
        # Their variance of rho is about the breakdown, which is over the mean by the share p / n.
        surplus = math.sqrt(len(z) * max(self.breakdown**2 - rhos.mean() ** 2, 0.0))
        v = np.linalg.lstsq(root.T, surplus * by_scale)[0]
        if v @ v < 1:  # else no covariance would be left
            root = root - np.outer(v, v @ root) / (1 + math.sqrt(1 - v @ v))
        root = np.linalg.solve((u * slopes) @ u.T, root.T).T @ evidence.axes * self.scale
        return root, len(z) - len(u) - (levels.count if levels else 0)
