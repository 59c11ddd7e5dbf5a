"""Factors that make a trimmed scale unbiased for Gaussian data."""

import math

import numpy as np
from scipy import special

from robustopt.kernels.jit import Floats
from robustopt.models.base import Model

# Coefficients of `terms` in the log of each factor, from `python -m experiments corrections`.
RAW = {
    "LTS": [
        [0.164, -0.737, 0.804, 0.109],
        [1.484, -6.9, 1.722, 3.18],
        [-5.181, 7.779, 0.414, -1.386],
    ],
    "MCD": [
        [-0.562, 0.34, 0.905, 0.166],
        [-2.719, 1.678, 0.568, -0.054],
        [1.931, -0.333, 0.274, -0.175],
    ],
    "LTA": [
        [0.474, -0.997, 0.756, -0.131],
        [1.631, -7.171, 1.501, 3.391],
        [-4.874, 7.643, 0.302, -1.405],
    ],
    "LMS": [
        [-0.657, -1.469, 2.218, -0.154],
        [1.007, -7.231, 2.381, 3.342],
        [-5.384, 7.494, 1.046, -1.793],
    ],
    "MVE": [
        [-0.647, -0.591, 1.659, 0.218],
        [-2.64, 1.73, 0.867, -0.07],
        [1.695, -0.53, 0.137, -0.141],
    ],
}
REWEIGHTED = {
    "LTS": [
        [1.009, -0.525, -0.759, 0.143],
        [-0.403, -1.065, 2.525, 0.563],
        [-1.984, 1.752, -0.334, -0.787],
    ],
    "MCD": [
        [-1.686, 0.664, 0.753, 0.122],
        [0.67, 0.045, 0.414, -0.121],
        [-0.905, 0.135, 0.205, -0.097],
    ],
    "LTA": [
        [1.283, -0.76, -0.874, 0.254],
        [-0.255, -0.951, 2.801, 0.344],
        [-2.009, 1.561, -0.492, -0.663],
    ],
    "LMS": [
        [-0.064, 0.153, -0.312, -0.057],
        [-0.858, -1.372, 2.435, 0.914],
        [-1.607, 1.746, 0.002, -1.017],
    ],
    "MVE": [
        [-1.707, 0.477, 0.914, 0.143],
        [0.374, 0.274, 0.218, -0.211],
        [-1.026, 0.49, 0.209, -0.085],
    ],
}
#: Limits on a factor, for sizes far from those simulated.
_RANGE = 0.7, 50.0


def consistency(share: float, dimensions: float) -> float:
    """What the variance of the central `share` of a Gaussian cloud must be multiplied by."""
    if share >= 1:
        return 1.0
    edge = special.gammaincinv(dimensions / 2, share)
    return float(share / special.gammainc(dimensions / 2 + 1, edge))


def terms(n: int, p: int, h: int) -> Floats:
    """Smooth functions of the sizes that vanish as n grows, by powers of the share trimmed."""
    trimmed, h = min(2 * (n - h) / n, 1.2), max(h, p + 2)  # the simulation goes no further
    sizes = [1 / h, math.sqrt(p) / h, 1 / (h + 1 - p), math.log((h + 1) / (h + 1 - p))]
    return np.outer([1.0, trimmed, trimmed**2], sizes).ravel()


def small_sample(table: dict[str, list[list[float]]], model: Model) -> float:
    """The factor for a scale that is already consistent. A subclass takes its parent's."""
    for cls in type(model).__mro__:
        if cls.__name__ in table:
            exponent = terms(model.n, model.p, model.h) @ np.ravel(table[cls.__name__])
            return float(np.clip(np.exp(exponent), *_RANGE))
    return 1.0
