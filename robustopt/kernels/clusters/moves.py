"""Descent on single moves, valued by determinant updates, and on exchanges."""

import numpy as np

from robustopt.kernels.clusters.state import (
    ENTERING,
    GOAL,
    LEAVING,
    OFFSET,
    SELECTION,
    SHORTLIST,
    SOURCE,
    Clusters,
    Problem,
    copy_labels,
    factorise,
    relabel,
    summarise,
)
from robustopt.kernels.clusters.walk import PROGRESS, measure
from robustopt.kernels.jit import Flags, Ints, inner, kernel
from robustopt.kernels.numeric.linalg import copy


@inner
def _whiten(problem: Problem, state: Clusters, i: int, c: int, slot: int) -> float:
    """Case i less the mean of cluster c, whitened, into small[slot]. Returns its squared length."""
    k, p, length = 0 if problem.pooled else c, problem.x.shape[0], 0.0
    for a in range(p):
        state.small[OFFSET, a] = problem.x[a, i] - state.means[c, a]
        total = 0.0
        for b in range(a + 1):
            total += state.inverse[k, a, b] * state.small[OFFSET, b]
        state.small[slot, a] = total
        length += total * total
    return length


@inner
def _resized(state: Clusters, c: int, sign: int, ratio: float, p: int) -> float:
    """The change in h_c log det(W_c / h_c) when h_c moves by `sign` and det W_c by `ratio`."""
    size = state.sizes[c]
    shrink = np.log(max(ratio, 1e-300)) - p * np.log1p(sign / size)
    return sign * (state.logdet[c] - p * np.log(size)) + (size + sign) * shrink


@kernel
def best_move(problem: Problem, state: Clusters, i: int) -> tuple[float, int]:
    """The least change in the objective per kept case from moving case i, and where to."""
    a, p = state.labels[i], problem.x.shape[0]
    if a < 0 or state.sizes[a] <= problem.h_min:
        return np.inf, a
    leave = state.sizes[a] / (state.sizes[a] - 1)
    left = 1.0 - leave * _whiten(problem, state, i, a, SOURCE)
    best, where = np.inf, a
    for b in range(problem.g):
        if b == a:
            continue
        join = state.sizes[b] / (state.sizes[b] + 1)
        joined = 1.0 + join * _whiten(problem, state, i, b, GOAL)
        if problem.pooled:  # the determinant lemma for a change of rank two
            cross = 0.0
            for j in range(p):
                cross += state.small[SOURCE, j] * state.small[GOAL, j]
            change = left * joined + leave * join * cross * cross
        else:
            change = _resized(state, b, 1, joined, p)
        if change < best:
            best, where = change, b
    if problem.pooled:
        return np.log(max(best, 1e-300)), where
    return (best + _resized(state, a, -1, left, p)) / problem.h, where


@inner
def _sweep(problem: Problem, steepest: bool, halt: Flags, state: Clusters) -> int:
    """Make each improving move as it is met, or only the best one. Returns how many were made."""
    made, best, case, label = 0, -PROGRESS, -1, 0
    for i in range(len(state.labels)):
        if halt[0]:
            break
        change, where = best_move(problem, state, i)
        if change < best and steepest:
            best, case, label = change, i, where
        elif change < best:
            relabel(problem, state, i, -1, where)
            factorise(problem, state)
            made += 1
    if case >= 0:
        relabel(problem, state, case, -1, label)
        made = 1
    return made


@inner
def _shortlist(state: Clusters, source: int, goal: int, out: Ints) -> int:
    """The cases of one group whose cost rises least in another. Returns their number."""
    count, rises = 0, state.lines[SELECTION]
    for i in range(len(state.labels)):
        if state.labels[i] != source:
            continue
        rise = state.costs[goal, i] - state.costs[source, i]
        if count == SHORTLIST and not rise < rises[count - 1]:
            continue
        count = min(count + 1, SHORTLIST)
        place = count - 1
        while place > 0 and rise < rises[place - 1]:
            out[place], rises[place] = out[place - 1], rises[place - 1]
            place -= 1
        out[place], rises[place] = i, rise
    return count


@inner
def _exchanged_value(problem: Problem, state: Clusters, i: int, j: int) -> float:
    """The value if cases i and j traded labels. Only the factors are left changed."""
    p = problem.x.shape[0]
    a, b = state.labels[i], state.labels[j]
    for c in range(problem.g):
        copy(state.means[c], state.saved_means[c], p)
    for c in range(len(state.scatter)):
        for row in range(p):
            copy(state.scatter[c, row], state.saved_scatter[c, row], row + 1)
    relabel(problem, state, i, j, b)
    value, _ = factorise(problem, state)
    state.labels[i], state.labels[j] = a, b
    for c in range(problem.g):
        copy(state.saved_means[c], state.means[c], p)
    for c in range(len(state.scatter)):
        for row in range(p):
            copy(state.saved_scatter[c, row], state.scatter[c, row], row + 1)
    return value


@inner
def _exchange_between(
    problem: Problem, a: int, b: int, value: float, halt: Flags, state: Clusters
) -> float:
    """Trade each shortlisted case of group a for its best partner in b, if that helps."""
    lists = state.shortlists
    leaving = _shortlist(state, a, b, lists[LEAVING])
    entering = _shortlist(state, b, a, lists[ENTERING])
    for s in range(leaving):
        best, partner = value - PROGRESS, -1
        for t in range(entering):
            if state.labels[lists[ENTERING, t]] == b and not halt[0]:
                new = _exchanged_value(problem, state, lists[LEAVING, s], lists[ENTERING, t])
                if new < best:
                    best, partner = new, lists[ENTERING, t]
        if partner >= 0:
            relabel(problem, state, lists[LEAVING, s], partner, b)
            value = best
    return value


@inner
def _exchange(problem: Problem, value: float, halt: Flags, state: Clusters) -> None:
    """Exchange where no single move is allowed: with the trimmed, or a cluster of least size."""
    measure(problem, state)
    for a in range(-1 if state.sizes[-1] else 0, problem.g):
        for b in range(a + 1, problem.g):
            if not halt[0] and (a < 0 or min(state.sizes[a], state.sizes[b]) == problem.h_min):
                value = _exchange_between(problem, a, b, value, halt, state)


@kernel
def move_down(problem: Problem, steepest: bool, halt: Flags, state: Clusters) -> int:
    """Descend to a partition that no move improves. Returns the rounds taken.

    Each round is checked against fresh sums, so rounding in the updates cannot make it cycle.
    """
    value = np.inf if halt[0] else summarise(problem, state)[0]
    rounds = 0
    while not halt[0]:
        copy_labels(state.labels, state.saved_labels)
        if not _sweep(problem, steepest, halt, state) and not halt[0]:
            _exchange(problem, value, halt, state)
        if halt[0]:
            break
        new, _ = summarise(problem, state)
        if not new < value:
            copy_labels(state.saved_labels, state.labels)
            break
        value = new
        rounds += 1
    return rounds
