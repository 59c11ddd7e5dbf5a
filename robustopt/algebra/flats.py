"""Columns that cannot serve in a Mahalanobis distance. Arrays hold one variable to a row."""

from typing import NamedTuple

import numpy as np

from robustopt.algebra import linear
from robustopt.kernels.jit import Floats, Ints

#: A second value on fewer rows than this is a stray in a constant column, unless it is 0 or 1.
_FEWEST = 3
#: The share of strays that a variable of two values may have besides.
_STRAYS = 0.05

#: By variable, its two values.
Indicators = dict[int, Floats]


def indicators(x: Floats) -> Indicators:
    """The variables that sort the cases into two groups, neither of which is outlying for that."""
    found, few = {}, 0
    for j, line in enumerate(x):
        sample = line[:: max(1, len(line) // 200)]
        if len(np.unique(sample)) > 2 + 4 * _STRAYS * len(sample):
            continue
        values, counts = np.unique(line, return_counts=True)
        top = np.argsort(-counts, kind="stable")[:2]
        strays = len(line) - counts[top].sum()
        few += strays <= _STRAYS * len(line)
        if len(top) == 2 and strays <= _STRAYS * len(line) and strays < counts[top[1]]:
            found[j] = np.sort(values[top]), counts[top[1]]
    return {
        j: pair
        for j, (pair, count) in found.items()
        if pair.tolist() == [0, 1] or (count >= _FEWEST and few < len(x))
    }


class Flat(NamedTuple):
    """The linear relations that hold in `reference`, each with its variables, the implied one last.

    `free` lists the variables that are neither implied nor set `aside` as indicators.
    """

    relations: list[tuple[linear.Plane, Ints]]
    reference: Floats
    free: Ints
    aside: Indicators

    def departures(self, x: Floats) -> Floats:
        """How far each case is off the flat, or off an indicator's values: 0 if it is on them."""
        total = np.zeros(x.shape[1])
        for plane, variables in self.relations:
            on = linear.on_plane(x[variables], plane, self.reference[variables])
            total += np.where(on, 0.0, np.abs(plane.residuals(x[variables])))
        for j, (one, other) in self.aside.items():
            total += np.minimum(np.abs(x[j] - one), np.abs(x[j] - other))
        return total


def flat_of(reference: Floats, aside: Indicators) -> Flat:
    """Variables that are set aside come first, so that a total that includes one is implied."""
    order = np.argsort([j not in aside for j in range(len(reference))], kind="stable")
    block = reference[order]
    whitening = linear.whiten(block, centred=True)
    found = [linear.relation(block, whitening, j, True) for j in whitening.dropped]
    relations = [(plane, order[variables]) for plane, variables, exact in found if exact]
    implied = [variables[-1] for _, variables in relations]
    return Flat(relations, reference, np.setdiff1d(order[len(aside) :], implied), aside)
