"""Arithmetic within the levels of a factor. Arrays hold one variable to a row."""

from functools import cached_property
from typing import Any

import numpy as np

from robustopt.algebra.linear import ROUNDING
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.numeric.accurate import affine
from robustopt.kernels.numeric.triangle import triangle

_CHUNK = 65_536
#: Weights within this ratio round alike.
_UNEVEN = 1e3


class Levels:
    """Row i has the level `codes[i]`, one of `count`."""

    def __init__(self, codes: Ints, count: int) -> None:
        self.codes, self.count = codes, count

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.codes, minlength=self.count)

    def take(self, rows: Ints) -> "Levels":
        return Levels(self.codes[rows], self.count)

    def sums(self, values: Any) -> Any:
        return np.bincount(self.codes, values, self.count)

    def means(self, values: Floats, weights: Floats) -> Floats:
        """0 for a level without weight."""
        totals = self.sums(weights)
        return self.sums(values * weights) / np.where(totals > 0, totals, 1.0)

    def pivots(self, weights: Floats | None = None) -> Ints:
        """A row of each level, with about the most weight."""
        rows = np.zeros(self.count, np.int64)
        rows[self.codes] = np.arange(len(self.codes))
        if weights is not None:
            used = np.flatnonzero(weights > 0)
            if len(used) and (own := weights[used]).max() > _UNEVEN * own.min():
                used = used[np.argsort(own)]
            rows[self.codes[used]] = used
        return rows

    def lies_within(self, groups: "Levels") -> bool:
        """Whether no level has rows in two of the groups."""
        return bool((groups.codes[self.pivots()][self.codes] == groups.codes).all())

    def centred(self, x: Floats, weights: Floats | None = None) -> Floats:
        """Less each level's weighted mean. What is constant in a level becomes exactly 0."""
        pivots, out = self.pivots(weights), np.empty(x.shape)
        totals = self.sizes if weights is None else self.sums(weights)
        totals = np.where(totals > 0, totals, 1)
        for line, own in zip(x, out, strict=True):
            np.subtract(line, line[pivots][self.codes], out=own)
            own -= (self.sums(own if weights is None else own * weights) / totals)[self.codes]
        return out

    def ranked(self, values: Floats) -> tuple[Ints, Ints]:
        """The rows by level and then by value, and where each level starts among them."""
        order = np.argsort(values)
        return order[np.argsort(self.codes[order], kind="stable")], self.starts

    @cached_property
    def starts(self) -> Ints:
        return np.append(0, np.cumsum(self.sizes))

    def medians(self, values: Floats, weights: Floats | None = None) -> Floats:
        """The middle of the values that minimise the weighted absolute deviations, or 0."""
        order, starts = self.ranked(values)
        if weights is None:
            low, high = (starts[:-1] + starts[1:] - 1) // 2, (starts[:-1] + starts[1:]) // 2
        else:  # each level's weights sum to 1, so that a heavy level rounds no other away
            totals = self.sums(weights)
            running = np.cumsum((weights / np.where(totals > 0, totals, 1.0)[self.codes])[order])
            half = np.append(0.0, running)[starts[:-1]] + 0.5
            low, high = (np.searchsorted(running, half + side) for side in (-1e-9, 1e-9))
        ends = values[
            order[np.clip([low, high], starts[:-1], starts[1:] - 1).clip(0, len(order) - 1)]
        ]
        return np.where(self.sizes > 0, ends.mean(axis=0), 0.0)


def mapped_within(x: Floats, matrix: Floats, levels: Levels | None, pivots: Ints | None) -> Floats:
    """The matrix times each row less its level's pivot, in twice the working precision."""
    if levels is None or pivots is None:
        return affine(x, matrix, np.zeros(len(matrix)))
    out = np.empty((len(matrix), x.shape[1]))
    for start in range(0, x.shape[1], _CHUNK):
        rows = slice(start, start + _CHUNK)
        both = np.vstack([x[:, rows], x[:, pivots[levels.codes[rows]]]])
        out[:, rows] = affine(both, np.c_[matrix, -matrix], np.zeros(len(matrix)))
    return out


def factor_of(x: Floats) -> Floats:
    """A square r with r' r = x x'."""
    return np.asarray(np.linalg.qr(triangle(x, np.zeros(len(x)))[:, 1:], mode="r"))


def independent(r: Floats, sizes: Floats) -> Ints:
    """The columns of r that are not linear in earlier ones, given the sizes that they round at."""
    kept: list[int] = []
    basis, inverse = np.zeros((len(sizes), len(r))), np.zeros((len(sizes), len(sizes)))
    for j, size in enumerate(sizes):
        rest, m = r[:, j], len(kept)
        along = np.zeros(m)
        for _ in range(2):
            along += (part := basis[:m] @ rest)
            rest = rest - part @ basis[:m]
        coef, length = inverse[:m, :m] @ along, np.linalg.norm(rest)
        if length > ROUNDING * (size + np.abs(coef) @ sizes[kept]):
            basis[m], inverse[:m, m], inverse[m, m] = rest / length, -coef / length, 1 / length
            kept.append(j)
    return np.array(kept, np.int64)


def determined(x: Floats, levels: Levels | None, weights: Floats, r: Floats) -> Ints:
    """The variables that are `independent` within the levels, on the rows with any weight.

    `r` is their weighted factor. It serves unless a row's weight could hide another.
    """
    used = weights > 0
    if used.any() and weights.max() > _UNEVEN * weights[used].min():
        weights = used.astype(float)
        r = factor_of((x if levels is None else levels.centred(x, weights)) * weights)
    return independent(r, np.sqrt(np.einsum("ij,ij,j->i", x, x, weights)))


def loses_nothing(x: Floats, levels: Levels, kept: Ints) -> bool:
    """Whether the other variables are exactly linear in those `kept` within the levels.

    That is shown for a variable that is constant there, and among small whole numbers.
    """
    if len(kept) == len(x):
        return True
    d = x - x[:, levels.pivots()[levels.codes]]
    lost = np.setdiff1d(np.flatnonzero(d.any(axis=1)), kept)
    whole = ((d == np.round(d)) & (np.abs(d) <= 1000)).all(axis=1)
    if not len(lost) or not whole[lost].all():
        return not len(lost)
    own = d[[*kept[whole[kept]], *lost]]
    return len(independent(factor_of(own), np.linalg.norm(own, axis=1))) == whole[kept].sum()
