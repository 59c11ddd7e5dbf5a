"""The passes over the rows that a step of a heuristic makes. Rows are in order of their level."""

import numpy as np

from robustopt.kernels.jit import Floats, Ints, inner, kernel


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


@inner
def _descend(e: Floats, m: int, factor: float, centre: float, steps: int) -> tuple[float, float]:
    """Reweighting steps on a location. Returns it, with what its rows' rhos lack of 1."""
    gain = 0.0
    for step in range(steps + 1):
        total = pull = gain = 0.0
        for i in range(m):
            d = e[i] - centre
            lack = max(1.0 - d * d * factor, 0.0)
            total, pull, gain = (
                total + lack * lack,
                pull + lack * lack * d,
                gain + lack * lack * lack,
            )
        if step < steps and total > 0.0:
            centre += pull / total
    return centre, gain


@kernel
def place_effects(e: Floats, starts: Ints, width: float, most: int, effects: Floats) -> None:
    """Lower each level's sum of bisquares, from its own effect and from `most` of its values."""
    factor = 1.0 / (width * width)
    for g in range(len(effects)):
        own, m = e[starts[g] :], starts[g + 1] - starts[g]
        best, highest = _descend(own, m, factor, effects[g], 1)
        for j in range(min(most, m)):
            centre, gain = _descend(own, m, factor, own[j * m // min(most, m)], 2)
            if gain > highest:
                best, highest = centre, gain
        effects[g] = best
