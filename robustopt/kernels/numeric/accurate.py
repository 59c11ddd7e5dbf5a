"""Affine maps in twice the working precision (Ogita, Rump and Oishi, 2005)."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, event, types
from numba.extending import intrinsic, overload

from robustopt.kernels.jit import Floats, strict_kernel
from robustopt.kernels.runtime.tiers import UNCOMPILED, can_wait

#: The values of x that are taken at a time, so that they stay in the cache, and the fewest cases.
_VALUES, _BLOCK = 32_000, 64
_SPLIT = 2.0**27 + 1
#: Up to so many products, NumPy takes the place of a kernel that has no code yet.
_FEW = 300_000
_WIDE, _PLAIN = 64, 2e3


def _product_error(a: Any, b: Any, product: Any) -> Any:
    """a b less its rounded `product`, exactly (Dekker, 1971). Kernels take one fused operation."""
    a1, b1 = _SPLIT * a - (_SPLIT * a - a), _SPLIT * b - (_SPLIT * b - b)
    return (a - a1) * (b - b1) - (((product - a1 * b1) - (a - a1) * b1) - a1 * (b - b1))


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType()] * 3)
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.fma.f64"), values
        )

    return types.float64(types.float64, types.float64, types.float64), write


@overload(_product_error, jit_options={"_nrt": False, "fastmath": False}, strict=False)
def _compiled_error(a: Any, b: Any, product: Any) -> Any:
    return lambda a, b, product: _fused(a, b, -product)


@strict_kernel
def _affine(x: Floats, matrix: Floats, offset: Floats, out: Floats, low: Floats) -> None:
    for start in range(0, x.shape[1], len(low)):
        stop = min(start + len(low), x.shape[1])
        for a in range(matrix.shape[0]):
            high = out[a, start:stop]
            for i in range(len(high)):
                high[i] = offset[a]
                low[i] = 0.0
            for b in range(matrix.shape[1]):
                line, factor = x[b, start:stop], matrix[a, b]
                for i in range(len(high) if factor != 0.0 else 0):
                    product = line[i] * factor
                    total = high[i] + product
                    part = total - high[i]
                    lost = (high[i] - (total - part)) + (product - part)
                    low[i] += lost + _product_error(line[i], factor, product)
                    high[i] = total
            for i in range(len(high)):
                high[i] += low[i]


def _in_numpy(x: Floats, matrix: Floats, offset: Floats) -> Floats:
    """The kernel's operations in the kernel's order, and so its result."""
    high, low = np.repeat(offset[:, None], x.shape[1], axis=1), np.zeros((len(matrix), x.shape[1]))
    with np.errstate(all="ignore"):
        for line, factors in zip(x, matrix.T, strict=True):
            rows = np.flatnonzero(factors)
            before, product = high[rows], line * factors[rows, None]
            high[rows] = total = before + product
            lost = (before - (total - (total - before))) + (product - (total - before))
            low[rows] += lost + _product_error(line, factors[rows, None], product)
        return high + low


def affine(x: Floats, matrix: Floats, offset: Floats) -> Floats:
    """matrix @ x + offset, right to rounding however much its terms cancel.

    A wide map gets a plain product for each line whose terms cancel by at most _PLAIN.
    """
    if min(*matrix.shape, x.shape[1]) < _WIDE:
        return _doubled(x, matrix, offset)
    with np.errstate(all="ignore"):
        out = matrix @ x
        out += offset[:, None]
        terms = np.abs(matrix) @ np.maximum(x.max(axis=1), -x.min(axis=1)) + np.abs(offset)
        usual = np.median(np.abs(out[:, :: x.shape[1] // _WIDE]), axis=1)
        again = np.flatnonzero(~(terms / _PLAIN <= usual) | np.isinf(terms))
    out[again] = _doubled(x, matrix[again], offset[again])
    return out


def _doubled(x: Floats, matrix: Floats, offset: Floats) -> Floats:
    frozen = np.ascontiguousarray(x).view()
    frozen.flags.writeable = False  # one compiled signature serves every caller
    out, low = np.empty((len(matrix), x.shape[1])), np.empty(max(_VALUES // (len(x) + 30), _BLOCK))
    matrix, offset = np.array(matrix, float, order="C"), np.array(offset, float)
    if out.size * len(x) <= _FEW and can_wait(_affine, frozen, matrix, offset, out, low):
        with event.trigger_event(UNCOMPILED):
            return _in_numpy(frozen, matrix, offset)
    _affine(frozen, matrix, offset, out, low)
    return out
