"""The inverse of a weighted design's Gram matrix, as leverages and standard errors."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Mask

#: A direction with less than this share of the largest singular value is not determined.
_SINGULAR = 1e-11
#: A coefficient is not determined if this much of its axis lies in such directions.
_UNDETERMINED = 1e-8


class Inverse(NamedTuple):
    """(X' W X + ridge)^-1 is `axes.T @ axes`, over the slopes and then the intercept.

    `u[:, i]` is `axes` times row i of the design, and `lost` marks the undetermined coefficients.
    """

    axes: Floats
    u: Floats
    lost: Mask

    @property
    def spreads(self) -> Floats:
        """The variance of each row's fitted value, for errors of unit variance."""
        return np.einsum("ij,ij->j", self.u, self.u)


def invert(x: Floats, weights: Floats, free: Mask, intercept: bool, ridge: float = 0.0) -> Inverse:
    """For the `free` variables of x[variable, case]. Rows outside the fit have the weight 0."""
    used, total = weights > 0, max(float(weights.sum()), 1e-300)
    centre = x[free] @ weights / total * intercept
    centred = x[free] - centre[:, None]
    block = centred[:, used] * np.sqrt(weights[used])
    if intercept and used.any():  # what centring leaves of a constant is rounding
        block[np.ptp(x[free][:, used], axis=1) == 0] = 0.0
    sizes = np.ones(len(block)) if ridge else np.linalg.norm(block, axis=1)
    sizes[sizes == 0] = 1.0
    vectors, singular, _ = np.linalg.svd(block / sizes[:, None], full_matrices=False)
    seen = singular > _SINGULAR * singular.max(initial=0.0)
    vectors = vectors[:, seen]
    slopes = (vectors / np.sqrt(singular[seen] ** 2 + ridge)).T / sizes
    axes, lost = np.zeros((len(slopes) + 1, len(x) + 1)), np.zeros(len(x) + 1, bool)
    axes[:-1, :-1][:, free], axes[:-1, -1] = slopes, -slopes @ centre
    axes[-1, -1] = intercept / np.sqrt(total)
    lost[:-1][free] = 1 - (vectors**2).sum(axis=1) > _UNDETERMINED
    u, size = (
        np.vstack([slopes @ centred, np.full(x.shape[1], axes[-1, -1])]),
        len(slopes) + intercept,
    )
    return Inverse(axes[:size], u[:size], lost)
