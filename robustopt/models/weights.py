"""Case weights: the capability that opens `relax`, and their checks."""

from typing import Any, Protocol, runtime_checkable

import numpy as np

from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints


@runtime_checkable
class HasRelaxation(Protocol):
    """The objective extends smoothly to weights in [0, 1] that sum to h. Opens `relax`."""

    @property
    def gravitational(self) -> bool:
        """Whether a straight path that starts by improving the objective never turns worse."""
        ...

    def relaxed(self, weights: Floats) -> tuple[float, Floats]:
        """The value and its gradient. At weights of 0 and 1 it is the subset's objective."""
        ...


def indicator(rows: Ints, n: int) -> Floats:
    """The weights of a subset."""
    weights = np.zeros(n)
    weights[rows] = 1.0
    return weights


def as_weights(weights: Any, n: int) -> Floats:
    """One finite weight for each row, none negative and not all zero."""
    array = np.asarray(weights, float)
    if array.shape != (n,):
        raise DataError(f"weights of shape {array.shape} do not fit {n} rows: give one for each")
    bad = np.flatnonzero(~((array >= 0) & (array < np.inf)))
    if bad.size:
        raise DataError(f"row {bad[0]} has the weight {array[bad[0]]}: weights run from 0 to 1")
    if not array.any():
        raise DataError("every weight is 0: they must sum to h")
    return array
