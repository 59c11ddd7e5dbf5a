"""Arithmetic within the levels of a factor. Arrays hold one variable to a row."""

from functools import cached_property
from typing import Any

import numpy as np

from robustopt.algebra.linear import ROUNDING
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.numeric.triangle import triangle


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
        """A row of each level, with weight if any has some."""
        rows = np.zeros(self.count, np.int64)
        rows[self.codes] = np.arange(len(self.codes))
        if weights is not None:
            used = np.flatnonzero(weights > 0)
            rows[self.codes[used]] = used
        return rows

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
