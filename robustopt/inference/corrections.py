"""Factors that make a trimmed scale unbiased for Gaussian data."""

import math

import numpy as np
from scipy import special

from robustopt.kernels.jit import Floats
from robustopt.models.base import Model

# Coefficients of `terms` in the log of each factor, from `python -m experiments.corrections`.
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
        [0.177, -1.586, 1.628, -0.07],
        [-1.185, -1.92, -0.588, 2.587],
        [1.234, 1.572, -0.287, -0.29],
    ],
    "LMS": [
        [-2.949, -3.343, 6.281, -0.021],
        [-2.695, -0.523, -0.704, 2.291],
        [-0.545, 1.653, 2.327, -0.882],
    ],
    "MVE": [
        [-1.483, -1.321, 3.182, 0.276],
        [-0.031, 1.838, -1.029, -0.137],
        [-0.166, 0.283, 0.283, -0.134],
    ],
}
REWEIGHTED = {
    "LTS": [
        [1.003, -0.529, -0.749, 0.143],
        [-0.374, -1.04, 2.472, 0.562],
        [-2.011, 1.73, -0.286, -0.786],
    ],
    "MCD": [
        [-1.686, 0.664, 0.753, 0.122],
        [0.67, 0.045, 0.414, -0.121],
        [-0.905, 0.135, 0.205, -0.097],
    ],
    "LTA": [
        [1.985, -1.213, -1.19, 0.368],
        [-3.506, 0.833, 4.672, -0.135],
        [0.544, 0.1, -1.964, -0.258],
    ],
    "LMS": [
        [-0.908, 0.392, 0.302, -0.125],
        [-2.104, 0.819, 1.161, 0.692],
        [2.062, -1.344, -0.271, -0.571],
    ],
    "MVE": [
        [-1.523, 0.179, 1.044, 0.179],
        [-0.583, 1.518, -0.282, -0.352],
        [-0.532, -0.317, 0.754, -0.012],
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
