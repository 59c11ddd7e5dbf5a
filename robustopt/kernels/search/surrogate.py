"""LP-LTAD as a function of the weights alone, and projected subgradient steps on it.

f(w) is the sum over columns j of the least sum over rows of |w_i x[j, i] - m_j|.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import EPS, Floats, inner, kernel
from robustopt.kernels.numeric.select import kth_smallest, sum_smallest

#: Steps without enough progress after which the target moves halfway to the best value.
_PATIENCE = 200
#: The weight of the previous direction in the next, which damps zigzags across a kink.
_MEMORY = 0.8

# Rows of `Descent.lines`. Any function here may overwrite both.
_LINE, _SELECTION = range(2)


@kernel
def project(v: Floats, h: float, out: Floats, scratch: Floats) -> None:
    """out = clip(v - tau, 0, 1) with the sum h, for 0 < h <= n. `out` must not be `v`.

    tau is within 1 below the ceil(h)-th largest value. The sum is piecewise linear in it, so
    Newton's method ends on the root; bisection bounds the number of passes by a constant.
    """
    n = len(v)
    pivot = kth_smallest(v, n, n + 1 - int(np.ceil(h)), scratch)
    low, high, tau = -1.0, 0.0, -0.5
    for attempt in range(90):
        total, free = 0.0, 0
        for i in range(n):
            out[i] = v[i] - pivot
        for i in range(n):
            out[i] = min(max(out[i] - tau, 0.0), 1.0)
            total += out[i]
            free += (out[i] > 0.0) & (out[i] < 1.0)
        if abs(total - h) <= 4 * EPS * h or high - low <= EPS:
            return
        if total > h:
            low = tau
        else:
            high = tau
        newton = tau + (total - h) / max(free, 1)
        if newton == tau:
            return
        tau = newton if attempt < 30 and free > 0 and low < newton < high else 0.5 * (low + high)


@inner
def _column(
    x: Floats, w: Floats, slope: Floats, line: Floats, scratch: Floats
) -> tuple[float, float]:
    """One column's median and value. Adds its subgradient to `slope`."""
    n = len(w)
    for i in range(n):
        line[i] = w[i] * x[i]
    positive, negative = 0, 0
    for i in range(n):
        positive += line[i] > 0.0
        negative += line[i] < 0.0
    median = 0.0  # where it can be, so that the iteration on the centre ends
    if 2 * max(positive, negative) > n:
        median = kth_smallest(line, n, (n + 1) // 2 if positive > negative else n // 2 + 1, scratch)
    value, balance, up, down = 0.0, 0, 0, 0
    for i in range(n):
        value += abs(line[i] - median)
        balance += int(line[i] > median) - int(line[i] < median)
        up += (line[i] == median) & (x[i] >= 0.0)
        down += (line[i] == median) & (x[i] < 0.0)
    # The signs must sum to 0, or this is no subgradient. Ties take the sign of x as far as that
    # allows, since a weight of 0 can only grow.
    excess = balance + up - down
    tie_up = 1.0 - excess / up if excess > 0 else 1.0
    tie_down = -1.0 - excess / down if excess < 0 else -1.0
    for i in range(n):
        tie = tie_up if x[i] >= 0.0 else tie_down
        sign = 1.0 if line[i] > median else -1.0
        slope[i] += x[i] * (tie if line[i] == median else sign)
    return median, value


@kernel
def evaluate(x: Floats, w: Floats, medians: Floats, slope: Floats, lines: Floats) -> float:
    """f(w), with its medians and a subgradient. f(v) >= slope @ v for every v."""
    for i in range(len(w)):
        slope[i] = 0.0
    total = 0.0
    for j in range(x.shape[0]):
        medians[j], value = _column(x[j], w, slope, lines[_LINE], lines[_SELECTION])
        total += value
    return total


class Descent(NamedTuple):
    """The state of a descent, which can be paused between steps."""

    w: Floats
    best: Floats
    direction: Floats
    mean_slope: Floats
    slope: Floats
    medians: Floats
    lines: Floats
    scalars: Floats  # indexed by the names below


VALUE, BOUND, DROP, REFERENCE, WAITED, STEPS, AVERAGED = range(7)


def new_descent(w: Floats, p: int) -> Descent:
    n = len(w)
    scalars = np.array([np.inf, 0.0, np.inf, np.inf, 0.0, 0.0, 0.0])
    vectors = (np.zeros(n) for _ in range(3))
    return Descent(w.copy(), w.copy(), *vectors, np.zeros(p), np.zeros((2, n)), scalars)  # type: ignore[call-arg]


@inner
def _record(state: Descent, value: float, h: int) -> None:
    """Store the best point, and the bounds from this subgradient and from the mean of late ones."""
    s, n = state.scalars, len(state.w)
    if value < s[VALUE]:
        s[VALUE] = value
        for i in range(n):
            state.best[i] = state.w[i]
    s[STEPS] += 1
    s[AVERAGED] = min(s[AVERAGED] + 1, 1 + s[STEPS] / 4)
    for i in range(n):
        state.mean_slope[i] += (state.slope[i] - state.mean_slope[i]) / s[AVERAGED]
    s[BOUND] = max(s[BOUND], sum_smallest(state.slope, n, h, state.lines[_LINE]))
    s[BOUND] = max(s[BOUND], sum_smallest(state.mean_slope, n, h, state.lines[_LINE]))


@inner
def _retarget(s: Floats) -> None:
    """The target is DROP under REFERENCE. It follows progress, and retreats when there is none."""
    s[WAITED] += 1
    if s[VALUE] <= s[REFERENCE] - 0.5 * s[DROP] or s[STEPS] == 1:
        s[REFERENCE], s[WAITED] = s[VALUE], 0
        s[DROP] *= 1.5
    elif s[WAITED] >= _PATIENCE:
        s[REFERENCE], s[WAITED] = s[VALUE], 0
        s[DROP] *= 0.5
    s[DROP] = min(s[DROP], s[REFERENCE] - s[BOUND])


@inner
def _step(state: Descent, excess: float, h: int) -> None:
    """Polyak's step towards the target, along the directions in which the weights can move."""
    w, direction, trial, n = state.w, state.direction, state.lines[_LINE], len(state.w)
    memory = _MEMORY if state.scalars[STEPS] > 1 else 0.0
    for i in range(n):
        direction[i] = memory * direction[i] + (1.0 - memory) * state.slope[i]
    price = kth_smallest(direction, n, h, trial)
    length = 1e-300
    for i in range(n):
        pull = direction[i] - price
        blocked = ((pull > 0.0) & (w[i] == 0.0)) | ((pull < 0.0) & (w[i] == 1.0))
        length += 0.0 if blocked else pull * pull
    size = min((1.0 - memory) * excess / length, 1e100)
    for i in range(n):
        trial[i] = w[i] - size * (direction[i] - price)
    project(trial, float(h), w, state.lines[_SELECTION])


@kernel
def descend(x: Floats, h: int, state: Descent, gap: float, steps: int) -> bool:
    """Take up to `steps` steps. Returns True once the gap, or the gain still sought, is small."""
    s = state.scalars
    for _ in range(steps):
        value = evaluate(x, state.w, state.medians, state.slope, state.lines)
        _record(state, value, h)
        _retarget(s)
        if s[VALUE] - s[BOUND] <= gap * s[VALUE] or s[DROP] <= 0.01 * gap * s[VALUE]:
            return True
        _step(state, value - (s[REFERENCE] - s[DROP]), h)
    return False
