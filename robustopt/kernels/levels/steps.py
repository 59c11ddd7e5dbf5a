"""The pass over the rows that a step of least squares makes. Rows are in order of their level."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, kernel


@kernel
def centre_rows(
    z: Floats, e: Floats, weights: Floats, starts: Ints, out: Floats, effects: Floats
) -> int:
    """The rows with weight of z and then e, about their levels' means and times the weights' roots.

    Returns their number. Each level with any gets the mean of e as its effect.
    """
    count, k = 0, len(z)
    for g in range(len(effects)):
        first, total = count, 0.0
        for i in range(starts[g], starts[g + 1]):
            for j in range(k):
                out[j, count] = z[j, i]
            out[k, count], out[k + 1, count] = e[i], weights[i]
            total += weights[i]
            count += int(weights[i] > 0.0)
        if total > 0.0:
            for j in range(k + 1):
                origin, mean = out[j, first], 0.0
                for i in range(first, count):
                    mean += (out[j, i] - origin) * out[k + 1, i]
                mean /= total
                for i in range(first, count):
                    out[j, i] = (out[j, i] - origin) - mean
                effects[g] = origin + mean
    for i in range(count):
        out[k + 1, i] = np.sqrt(out[k + 1, i])
    for j in range(k + 1):
        for i in range(count):
            out[j, i] *= out[k + 1, i]
    return count
