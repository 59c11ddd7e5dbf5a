"""Concentration steps for any loss: refit the h nearest cases, and repeat."""

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints, inner, kernel
from robustopt.kernels.losses.protocol import Loss
from robustopt.kernels.numeric.linalg import copy
from robustopt.kernels.numeric.select import kth_smallest, rows_through
from robustopt.kernels.numeric.work import BEGUN, OFF, SPARE, Work

#: How many cases a singular start may try in search of the rank that it lacks.
_EXTENSION_TRIES = 60

#: What `nearest` leaves, in rows that no loss writes to: every case's distance in this row of
#: `lines`, and the h nearest cases in this row of `lists`.
DISTANCES = 5
NEAREST = 1
# `fit_starts` borrows that list for the cases of a start.
_DRAWN = NEAREST


@inner
def nearest(loss: Loss, h: int, theta: Floats, work: Work) -> float:
    """The criterion at theta. Leaves lines[DISTANCES] and lists[NEAREST]."""
    n, distances = loss.z.shape[1], work.lines[DISTANCES]
    penalty = loss.distances(theta, distances, work)
    edge = kth_smallest(distances, n, h, work.lines[SPARE])
    rows_through(distances, n, h, edge, work.lists[NEAREST])
    value = loss.total(distances, h, edge) + penalty
    return value if value == value else np.inf


@inner
def descend(
    loss: Loss, h: int, theta: Floats, steps: int, tolerance: float, halt: Flags, work: Work
) -> tuple[float, int]:
    """Improve theta in place until a step gains under `tolerance`. Returns the value and steps.

    work.lists[NEAREST] is left holding the h cases nearest to theta.
    """
    value = nearest(loss, h, theta, work)
    trial = work.trial
    for step in range(steps):
        if halt[0]:
            return value, step
        copy(theta, trial, len(theta))  # a warm start
        loss.refit(work.lists[NEAREST], h, trial, work)
        if work.halt[0]:  # it may have been cut short
            return value, step
        new = nearest(loss, h, trial, work)
        if new > value:  # rounding, or a refit that stopped short
            return nearest(loss, h, theta, work), step + 1
        copy(trial, theta, len(theta))
        if new >= value * (1.0 - tolerance):
            return new, step + 1
        value = new
    return value, steps


@kernel
def concentrate(
    loss: Loss,
    h: int,
    thetas: Floats,
    steps: int,
    tolerance: float,
    values: Floats,
    halt: Flags,
    work: Work,
) -> int:
    """Descend from each row of `thetas`, the first even if halted. Returns the steps taken."""
    taken = 0
    for s in range(len(thetas)):
        if s > 0 and halt[0]:
            break
        work.state[0] = BEGUN  # so that no answer depends on the starts before it
        values[s], count = descend(loss, h, thetas[s], steps, tolerance, halt, work)
        work.state[0] = OFF
        taken += count
    return taken


@kernel
def fit_starts(loss: Loss, draws: Ints, extra: Ints, thetas: Floats, work: Work) -> int:
    """Fit each row of `draws`, the first even if halted. Returns how many were fitted.

    A singular one takes in cases from `extra` that raise its rank.
    """
    rows, position = work.lists[_DRAWN], 0
    for s in range(len(draws)):
        if s > 0 and work.halt[0]:
            return s
        m = draws.shape[1]
        for i in range(m):
            rows[i] = draws[s, i]
        missing = loss.start(rows, m, thetas[s], work)
        for _ in range(min(_EXTENSION_TRIES, len(extra))):
            if missing == 0 or m == len(rows) or work.halt[0]:
                break
            rows[m] = extra[position % len(extra)]
            position += 1
            now = loss.start(rows, m + 1, work.trial, work)
            if now < missing:
                copy(work.trial, thetas[s], thetas.shape[1])
                missing, m = now, m + 1
    return len(draws)
