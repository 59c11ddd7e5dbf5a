"""The criterion of consecutive subsets, in lexicographic order."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, kernel
from robustopt.kernels.losses.protocol import Loss
from robustopt.kernels.numeric.work import Work


@kernel
def subset_values(loss: Loss, rows: Ints, values: Floats, work: Work) -> None:
    """Fill `values` for the subset `rows` and those that follow it. `rows` is overwritten."""
    n, h = loss.z.shape[1], len(rows)
    for s in range(len(values)):
        values[s] = loss.value(rows, h, np.inf, work)
        last = h - 1
        while last > 0 and rows[last] == n - h + last:
            last -= 1
        rows[last] += 1
        for i in range(last + 1, h):
            rows[i] = rows[i - 1] + 1
