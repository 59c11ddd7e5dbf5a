"""The triangular factor of a tall table, by Householder reflections on a block at a time."""

import math

import numpy as np

from robustopt.kernels.jit import Floats, kernel
from robustopt.kernels.numeric.linalg import add_multiple, dot, fill

_BLOCK = 512
#: LAPACK is the quicker past so many variables. Up to so many values it is as quick, and saves
#: compiling. It gets this many at a time.
_WIDE, _FEW, _LAPACK_VALUES = 150, 12_000, 4_000_000


@kernel
def _reflect(x: Floats, centre: Floats, units: Floats, block: Floats, r: Floats) -> None:
    q, n = len(r), x.shape[1]
    for start in range(0, n, _BLOCK):
        m = min(_BLOCK, n - start)
        fill(block[0], m, 1.0)
        for j in range(1, q):
            line, out, middle, unit = x[j - 1, start:], block[j], centre[j - 1], units[j]
            for i in range(m):
                out[i] = (line[i] - middle) * unit
        for j in range(q):
            below = dot(block[j], block[j], m)
            if below < 1e-290:
                continue
            length = math.copysign(math.sqrt(r[j, j] * r[j, j] + below), r[j, j])
            head = r[j, j] + length
            r[j, j] = -length
            for k in range(j + 1, q):
                share = (head * r[j, k] + dot(block[j], block[k], m)) / (length * head)
                r[j, k] -= share * head
                add_multiple(block[k], -share, block[j], m)


def triangle(x: Floats, centre: Floats) -> Floats:
    """The square triangular factor of (1, x - centre), for x[variable, case]."""
    frozen = np.ascontiguousarray(x).view()
    frozen.flags.writeable = False  # one compiled signature serves every caller
    q = len(x) + 1
    # Powers of two put each variable's largest value near 1e60, far from overflow and underflow.
    sizes = np.maximum(x.max(axis=1, initial=0.0), -x.min(axis=1, initial=0.0))
    units, r = np.ones(q), np.zeros((q, q))
    units[1:] = np.ldexp(1.0, np.minimum(200 - np.frexp(sizes)[1], 1000))
    if q > _WIDE or x.size <= _FEW:
        step = max(_LAPACK_VALUES // q, 4 * q)
        for start in range(0, x.shape[1], step):
            part = x[:, start : start + step]
            block = np.ones((q, part.shape[1] + q * (start > 0)))
            block[1:, : part.shape[1]] = (part - centre[:, None]) * units[1:, None]
            block[:, part.shape[1] :] = r.T[:, : q * (start > 0)]
            own = np.linalg.qr(block.T, mode="r")
            r[: len(own)] = own
    else:
        _reflect(frozen, np.array(centre, float), units, np.empty((q, min(_BLOCK, x.shape[1]))), r)
    return r / units
