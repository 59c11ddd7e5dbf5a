"""The feasible solution algorithm: concentration steps, then the exchange of one pair of cases.

order[:h] is the subset. A finder returns the positions of a kept and a trimmed case whose
exchange lowers the criterion, or (-1, -1).
"""

from typing import NamedTuple, Protocol

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints, compiled_methods, inner, kernel
from robustopt.kernels.losses.protocol import Loss
from robustopt.kernels.losses.regression import least_squares
from robustopt.kernels.numeric.linalg import cholesky, combine, fill, invert_lower, subset_gram
from robustopt.kernels.numeric.select import kth_smallest
from robustopt.kernels.numeric.work import FACTOR, SPARE, Work
from robustopt.kernels.search.concentrate import DISTANCES, NEAREST, descend, nearest

#: A swap must lower the criterion by this share.
GAIN = 1e-10
_MAX_CYCLES = 100_000

# Scratch of one search for a swap. A loss may overwrite these lines, and a finder lists[NEAREST].
_LEVERAGE, _RESIDUAL, _SCORES = 1, 2, 3  # lines: the first two by case, the scores by position
_LEAVING, _ENTERING = range(2)  # lists


class Rules(NamedTuple):
    weak: bool  # take concentration steps between swaps
    side: int  # how many of the most promising cases on each side may be swapped
    enough: float  # take the first swap that gains this share; infinity searches for the best


class Finder(Protocol):
    def find(
        self, loss: Loss, order: Ints, h: int, rules: Rules, halt: Flags, work: Work
    ) -> tuple[int, int]: ...


@inner
def _shortlist(scores: Floats, first: int, last: int, side: int, out: Ints, work: Work) -> int:
    """List up to `side` positions of least finite score in scores[first:last]."""
    size = last - first
    if size == 0:
        return 0
    edge = kth_smallest(scores[first:], size, side, work.lines[SPARE]) if side < size else np.inf
    count = 0
    for tied in (False, True):
        for i in range(first, last):
            if count < min(side, size) and scores[i] < np.inf:
                out[count] = i
                count += scores[i] == edge if tied else scores[i] < edge
    best = 0
    for i in range(count):
        best = i if scores[out[i]] < scores[out[best]] else best
    out[0], out[best] = out[best], out[0]
    return count


@inner
def whiten_cases(z: Floats, p: int, work: Work) -> None:
    """Whiten z[:p] into `block` by the factor in square[FACTOR]. Also fills _LEVERAGE."""
    n, factor, leverage = z.shape[1], work.square[FACTOR], work.lines[_LEVERAGE]
    invert_lower(factor, p)
    fill(leverage, n, 0.0)
    for a in range(p):
        line = work.block[a]
        combine(z, 0, n, factor[a], a + 1, line)
        for i in range(n):
            leverage[i] += line[i] * line[i]


@inner
def swap_change(kept: int, trimmed: int, p: int, rss: float, work: Work) -> float:
    """The criterion's relative change: of the residual sum of squares, or for rss = 0 of det."""
    cross = 0.0
    for a in range(p):
        cross += work.block[a, kept] * work.block[a, trimmed]
    less, more = 1.0 - work.lines[_LEVERAGE, kept], 1.0 + work.lines[_LEVERAGE, trimmed]
    ratio = less * more + cross * cross
    if rss == 0.0:
        return ratio - 1.0
    if ratio < 1e-9:  # the design loses rank, and the case that leaves had no residual
        return 0.0
    e, f = work.lines[_RESIDUAL, kept], work.lines[_RESIDUAL, trimmed]
    return (f * f * less - e * e * more + 2.0 * e * f * cross) / (ratio * rss)


@inner
def _best_pair(
    order: Ints, h: int, p: int, rss: float, rules: Rules, work: Work
) -> tuple[int, int]:
    """A swap can only gain if the two cases' _SCORES sum to under 0."""
    n, scores = len(order), work.lines[_SCORES]
    least_kept = least_trimmed = np.inf
    for i in range(h):
        least_kept = min(least_kept, scores[i])
    for i in range(h, n):
        least_trimmed = min(least_trimmed, scores[i])
    for i in range(n):
        if not scores[i] + (least_trimmed if i < h else least_kept) < 0.0:
            scores[i] = np.inf
    kept, trimmed = work.lists[_LEAVING], work.lists[_ENTERING]
    count_kept = _shortlist(scores, 0, h, rules.side, kept, work)
    count_trimmed = _shortlist(scores, h, n, rules.side, trimmed, work)
    best, pair = -GAIN, (-1, -1)
    for i in kept[:count_kept]:
        if work.halt[0]:
            break
        for j in trimmed[:count_trimmed]:
            if scores[i] + scores[j] < 0.0:
                change = swap_change(order[i], order[j], p, rss, work)
                if change < best:
                    best, pair = change, (i, j)
                    if -best >= rules.enough:
                        return pair
    return pair


@inner
def prepare_squares(z: Floats, order: Ints, h: int, work: Work) -> tuple[float, int]:
    """Fill _RESIDUAL and whiten the cases. Returns the sum of squares and the missing rank."""
    p, n, residual = z.shape[0] - 1, z.shape[1], work.lines[_RESIDUAL]
    missing = least_squares(z, order, h, work.trial, work)
    work.trial[p] = -1.0
    combine(z, 0, n, work.trial, p + 1, residual)
    whiten_cases(z, p, work)
    rss = 0.0
    for i in range(h):
        rss += residual[order[i]] ** 2
    return rss, missing


@inner
def prepare_gaussian(z: Floats, order: Ints, h: int, work: Work) -> int:
    subset_gram(z, order, h, work.tile, work.square[FACTOR])
    _, missing = cholesky(work.square[FACTOR], len(z))
    whiten_cases(z, len(z), work)
    return missing


@compiled_methods
class SquaresSwaps(NamedTuple):
    """LTS, by the update formula. With leverages l, a gain needs f^2/(1+2l') < e^2/(1-2l)."""

    z: Floats

    def find(
        self, loss: Loss, order: Ints, h: int, rules: Rules, halt: Flags, work: Work
    ) -> tuple[int, int]:
        rss, _ = prepare_squares(self.z, order, h, work)
        if not rss > 0.0:
            return -1, -1
        for i in range(len(order)):
            square = work.lines[_RESIDUAL, order[i]] ** 2
            twice = 2.0 * work.lines[_LEVERAGE, order[i]]
            if i < h:
                work.lines[_SCORES, i] = -square / (1.0 - twice) if twice < 1.0 else -1e300
            else:
                work.lines[_SCORES, i] = square / (1.0 + twice)
        return _best_pair(order, h, len(self.z) - 1, rss, rules, work)


@compiled_methods
class GaussianSwaps(NamedTuple):
    """MCD. The determinant changes by (1 - l)(1 + l') + cross^2, so a gain needs l'/(1+l') < l."""

    z: Floats

    def find(
        self, loss: Loss, order: Ints, h: int, rules: Rules, halt: Flags, work: Work
    ) -> tuple[int, int]:
        if prepare_gaussian(self.z, order, h, work) > 0:
            return -1, -1
        for i in range(len(order)):
            leverage = work.lines[_LEVERAGE, order[i]]
            work.lines[_SCORES, i] = -leverage if i < h else leverage / (1.0 + leverage)
        return _best_pair(order, h, len(self.z), 0.0, rules, work)


@compiled_methods
class RefitSwaps(NamedTuple):
    """Any loss, by refits. A kept case is skipped if even dropping it gains too little."""

    z: Floats
    ranked: Ints  # scratch over the cases

    def find(
        self, loss: Loss, order: Ints, h: int, rules: Rules, halt: Flags, work: Work
    ) -> tuple[int, int]:
        n, ranked, scores = len(order), self.ranked, work.lines[_SCORES]
        current = loss.value(order, h, np.inf, work)
        loss.refit(order, h, work.trial, work)
        loss.distances(work.trial, work.lines[DISTANCES], work)
        for i in range(n):
            scores[i] = work.lines[DISTANCES, order[i]] * (-1.0 if i < h else 1.0)
        kept = _shortlist(scores, 0, h, rules.side, ranked, work)
        trimmed = _shortlist(scores, h, n, rules.side, ranked[h:], work)
        best, pair = current * (1.0 - 10.0 * GAIN), (-1, -1)
        for i in ranked[:kept]:
            order[i], order[h - 1] = order[h - 1], order[i]
            if h == 1 or loss.value(order, h - 1, best, work) < best:
                for j in ranked[h : h + trimmed]:
                    order[j], order[h - 1] = order[h - 1], order[j]
                    value = loss.value(order, h, best, work)
                    order[j], order[h - 1] = order[h - 1], order[j]
                    if value < best:
                        best, pair = value, (i, j)
                    if halt[0] or (pair[0] >= 0 and 1.0 - best / current >= rules.enough):
                        break
            order[i], order[h - 1] = order[h - 1], order[i]
            if halt[0] or (pair[0] >= 0 and 1.0 - best / current >= rules.enough):
                break
        return pair


@inner
def _arrange(rows: Ints, h: int, order: Ints, marks: Floats) -> None:
    """Put rows[:h] first in `order`, and the other cases after them."""
    n = len(order)
    fill(marks, n, 0.0)
    for i in range(h):
        marks[rows[i]] = 1.0
    kept, trimmed = 0, h
    for row in range(n):
        order[kept if marks[row] else trimmed] = row
        kept += marks[row] == 1.0
        trimmed += marks[row] == 0.0


@kernel
def feasible_solution(
    loss: Loss,
    finder: Finder,
    h: int,
    rules: Rules,
    theta: Floats,
    order: Ints,
    from_theta: bool,
    halt: Flags,
    work: Work,
) -> tuple[float, int, int]:
    """Improve order[:h], or the cases nearest to theta, until no allowed swap helps.

    Leaves the subset in `order` and its fit in theta. Returns its value, and the number of
    concentration steps and of searches for a swap. After a halt the value may be too high.
    """
    first = nearest(loss, h, theta, work) if from_theta else np.inf
    _arrange(work.lists[NEAREST] if from_theta else order, h, order, work.lines[SPARE])
    steps = searches = 0
    reached = np.inf
    for _ in range(_MAX_CYCLES):
        if rules.weak:
            if not work.halt[0]:
                loss.refit(order, h, theta, work)
            if work.halt[0]:
                break
            value, taken = descend(loss, h, theta, 1000, GAIN, halt, work)
            steps += taken
            # An inexact refit could undo a small gain for ever, so only a clear one counts.
            if value < reached * (1.0 - 1e-5) or (value < reached and taken > 1):
                _arrange(work.lists[NEAREST], h, order, work.lines[SPARE])
            reached = min(reached, value)
        if halt[0] or h == len(order):
            break
        searches += 1
        i, j = finder.find(loss, order, h, rules, halt, work)
        if i < 0 or searches > 20 * len(order):
            break
        order[i], order[j] = order[j], order[i]
    if not work.halt[0]:
        loss.refit(order, h, theta, work)
    value = loss.value(order, h, np.inf, work)
    return min(first, reached) if work.halt[0] else value, steps, searches
