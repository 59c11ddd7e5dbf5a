"""Grow a subset of z = (1, x) from p + 1 cases to h, by Mahalanobis distances."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints, inner, kernel
from robustopt.kernels.losses.scatter import mahalanobis
from robustopt.kernels.numeric.linalg import cholesky, combine, dot, invert_lower, subset_gram
from robustopt.kernels.numeric.select import kth_smallest, rows_through
from robustopt.kernels.numeric.work import FACTOR, SPARE, Work

#: An update that changes the determinant by more than this factor is replaced by a refresh.
_STABLE = 1e6

#: The row of `lines` that marks the present subset. The caller zeroes it before the first call.
INSIDE = 4
# What passes from one move to the next.
_LEVERAGE = 5  # lines
_SUBSET = 1  # lists
_INVERSE = 1  # square
# Scratch within one function.
_LINE, _SCORES = 1, 3  # lines
_CASE, _PULL = range(2)  # small


class Rule(NamedTuple):
    """A constructive neighbourhood."""

    update: bool  # update the distances after every move
    required: bool  # a case that is in stays in
    refresh: int  # moves between recomputations from the subset


@inner
def _refresh(z: Floats, rows: Ints, m: int, update: bool, work: Work) -> tuple[float, bool]:
    """Every case's _LEVERAGE on rows[:m], less a constant. It orders as distance.

    Returns the log determinant of their covariance and whether it is regular. For an `update`,
    leaves the inverse of their Gram matrix in square[_INVERSE].
    """
    q, factor, inverse = z.shape[0], work.square[FACTOR], work.square[_INVERSE]
    subset_gram(z, rows, m, work.tile, factor)
    _, missing = cholesky(factor, q)
    logdet = 0.0
    for a in range(1, q):
        logdet += np.log(factor[a, a] ** 2 / m)
    invert_lower(factor, q)
    for a in range(q):
        for b in range(a + 1):
            work.trial[a * q + b] = factor[a, b]
        for b in range(a + 1 if update else 0):
            total = 0.0
            for k in range(a, q):
                total += factor[k, a] * factor[k, b]
            inverse[a, b] = inverse[b, a] = total
    mahalanobis(z, work.trial, work.lines[_LEVERAGE], work.tile)
    if m == q and missing == 0:  # p + 1 cases are equally far: stop rounding from ranking them
        for k in range(m):
            work.lines[_LEVERAGE, rows[k]] = 1.0 - 1.0 / m
    return logdet, missing == 0


@inner
def _update(z: Floats, i: int, sign: float, work: Work) -> bool:
    """Sherman-Morrison for case i joining, or with a sign of -1 leaving. False if unstable."""
    q, n = z.shape
    inverse, case = work.square[_INVERSE], work.small[_CASE]
    pull, line = work.small[_PULL], work.lines[_LINE]
    for a in range(q):
        case[a] = z[a, i]
    for a in range(q):
        pull[a] = dot(inverse[a], case, q)
    ratio = 1.0 + sign * dot(pull, case, q)
    if not 1.0 / _STABLE < ratio < _STABLE:
        return False
    factor, leverage = sign / ratio, work.lines[_LEVERAGE]
    for a in range(q):
        for b in range(q):
            inverse[a, b] -= factor * pull[a] * pull[b]
    combine(z, 0, n, pull, q, line)
    for k in range(n):
        leverage[k] -= factor * line[k] * line[k]
    return True


@inner
def _choose(n: int, size: int, required: bool, work: Work) -> None:
    """List the next subset in lists[_SUBSET]. lines[INSIDE] marks the present one."""
    score = work.lines[_SCORES]
    for i in range(n):
        score[i] = -1e300 if required and work.lines[INSIDE, i] > 0.0 else work.lines[_LEVERAGE, i]
    rows_through(
        score, n, size, kth_smallest(score, n, size, work.lines[SPARE]), work.lists[_SUBSET]
    )


@inner
def _enter(z: Floats, size: int, updating: bool, work: Work) -> bool:
    """Mark lists[_SUBSET] as INSIDE. Returns whether updates left the distances current."""
    inside = work.lines[INSIDE]
    for k in range(size):
        i = work.lists[_SUBSET, k]
        if updating and inside[i] == 0.0:
            updating = _update(z, i, 1.0, work)
        inside[i] = 2.0
    for i in range(z.shape[1]):
        if updating and inside[i] == 1.0:
            updating = _update(z, i, -1.0, work)
        inside[i] = 1.0 if inside[i] == 2.0 else 0.0
    return updating


@inner
def _grow(z: Floats, h: int, rule: Rule, halt: Flags, work: Work) -> None:
    """Grow lists[_SUBSET] from p + 1 cases to h, starting from the present _LEVERAGE."""
    q, n = z.shape
    size, age = q, 0
    _enter(z, size, False, work)
    current = rule.update and _refresh(z, work.lists[_SUBSET], size, True, work)[1]
    while size < h:
        moves = h - size if halt[0] else 1 if rule.update else min(rule.refresh, h - size)
        size, age = size + moves, age + moves
        _choose(n, size, rule.required, work)
        current = _enter(z, size, current and age < rule.refresh and moves == 1, work)
        if size < h and not current:
            regular = _refresh(z, work.lists[_SUBSET], size, rule.update, work)[1]
            current, age = regular and rule.update, 0


@kernel
def construct(
    z: Floats, h: int, rule: Rule, seed: Ints, walks: int, halt: Flags, best: Ints, work: Work
) -> tuple[float, int]:
    """Construct from the cases `seed`, and then from each result while that helps, `walks` times.

    A construction starts from p + 1 cases: the seed, or those nearest in the metric of a larger
    one. Puts the best subset in `best`. Returns its log determinant and the constructions made.
    """
    q, n = z.shape
    rows, value = work.lists[_SUBSET], np.inf
    _refresh(z, seed, len(seed), False, work)
    for made in range(1, walks + 2):
        if made == 1 and len(seed) == q:
            for k in range(q):
                rows[k] = seed[k]
        else:
            _choose(n, q, False, work)
        _grow(z, h, rule, halt, work)
        new, _ = _refresh(z, rows, h, False, work)
        if made > 1 and not new < value - 1e-11:
            return value, made
        value = new
        for k in range(h):
            best[k] = rows[k]
        if halt[0]:
            return value, made
    return value, walks + 1
