"""Affine maps in twice the working precision (Ogita, Rump and Oishi, 2005)."""

import numpy as np

from robustopt.kernels.jit import Floats, strict_kernel

_BLOCK = 1024
_SPLIT = 2.0**27 + 1


@strict_kernel
def _add_products(x: Floats, factor: float, high: Floats, low: Floats) -> None:
    scaled = _SPLIT * factor
    f1 = scaled - (scaled - factor)
    f2 = factor - f1
    for i in range(len(x)):
        scaled = _SPLIT * x[i]
        x1 = scaled - (scaled - x[i])
        x2 = x[i] - x1
        product = x[i] * factor
        error = x2 * f2 - (((product - x1 * f1) - x2 * f1) - x1 * f2)
        total = high[i] + product
        part = total - high[i]
        low[i] += ((high[i] - (total - part)) + (product - part)) + error
        high[i] = total


@strict_kernel
def _affine(x: Floats, matrix: Floats, offset: Floats, out: Floats, low: Floats) -> None:
    for start in range(0, x.shape[1], _BLOCK):
        stop = min(start + _BLOCK, x.shape[1])
        for a in range(matrix.shape[0]):
            high = out[a, start:stop]
            for i in range(len(high)):
                high[i] = offset[a]
                low[i] = 0.0
            for b in range(matrix.shape[1]):
                if matrix[a, b] != 0.0:
                    _add_products(x[b, start:stop], matrix[a, b], high, low)
            for i in range(len(high)):
                high[i] += low[i]


def affine(x: Floats, matrix: Floats, offset: Floats) -> Floats:
    """matrix @ x + offset, each entry right to rounding however much its terms cancel."""
    frozen = np.ascontiguousarray(x).view()
    frozen.flags.writeable = False  # one compiled signature serves every caller
    out = np.empty((len(matrix), x.shape[1]))
    matrix, offset = np.array(matrix, float, order="C"), np.array(offset, float)
    _affine(frozen, matrix, offset, out, np.empty(_BLOCK))
    return out
