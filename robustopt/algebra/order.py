"""The rows of least value."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints


def smallest(values: Floats, h: int) -> Ints:
    """The sorted positions of the h smallest values. Ties go to the earlier rows."""
    edge = np.partition(values, h - 1)[h - 1]
    keep = values < edge
    keep[np.flatnonzero(values == edge)[: h - np.count_nonzero(keep)]] = True
    return np.flatnonzero(keep)
