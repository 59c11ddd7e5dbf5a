"""A primal-dual interior-point method for a `Program`. Its answer is checked, not trusted."""

import numpy as np

from robustopt.kernels.certificates.state import Program
from robustopt.kernels.jit import Floats, inner
from robustopt.kernels.numeric.linalg import add_multiple, cholesky, dot, fill

#: Rows of `Program.lines`: the two ends' multipliers and their changes, and the Newton system.
_UNDER, _OVER, _UNDER_STEP, _OVER_STEP, _INVERSE, _STEP, _SCALED = range(7)
_STEPS = 80


@inner
def _solve(factor: Floats, x: Floats, q: int) -> None:
    for a in range(q):
        x[a] = (x[a] - dot(factor[a], x, a)) / factor[a, a]
    for a in range(q - 1, -1, -1):
        x[a] /= factor[a, a]
        add_multiple(x, -x[a], factor[a], a)


@inner
def _newton(program: Program, q: int, m: int, mu: float) -> None:
    """The change of s, and of the multipliers of the columns."""
    lines, s, columns = program.lines, program.s, program.columns
    theta, move, step, inverse = program.small[0], program.small[1], lines[_STEP], lines[_INVERSE]
    for i in range(m):
        under, over = 1.0 / (s[i] - program.low[i]), 1.0 / (program.high[i] - s[i])
        inverse[i] = 1.0 / (program.bend[i] + lines[_UNDER, i] * under + lines[_OVER, i] * over)
        step[i] = program.y[i] - program.bend[i] * s[i] + mu * (under - over)
    for j in range(q):
        add_multiple(step, -theta[j], columns[j], m)
    for j in range(q):
        for i in range(m):
            lines[_SCALED, i] = columns[j, i] * inverse[i]
        move[j] = dot(lines[_SCALED], step, m) + dot(columns[j], s, m) - program.totals[j]
        for k in range(j + 1):
            program.square[j, k] = dot(lines[_SCALED], columns[k], m)
    cholesky(program.square, q)
    _solve(program.square, move, q)
    for j in range(q):
        add_multiple(step, -move[j], columns[j], m)
    for i in range(m):
        step[i] *= inverse[i]


@inner
def maximise(program: Program, q: int, m: int, short: float, ample: float) -> bool:
    """Improve `s` until it is optimal or worth `ample`. False if it can never reach `short`."""
    lines, s, low, high = program.lines, program.s, program.low, program.high
    step, ends = lines[_STEP], 1e-9
    fill(program.small[0], q, 0.0)
    for i in range(m):
        size = 1.0 + abs(program.y[i])
        s[i] = 1.0 / size if low[i] == 0.0 else -1.0 / size if high[i] == 0.0 else 0.0
        lines[_UNDER, i], lines[_OVER, i] = size * (low[i] > -np.inf), size * (high[i] < np.inf)
        ends += int(low[i] > -np.inf) + int(high[i] < np.inf)
    left, along = 1.0, 0.5  # the share of the first infeasibility that is left
    for _ in range(_STEPS):
        value = gap = 0.0
        for i in range(m):
            value += s[i] * (program.y[i] - 0.5 * program.bend[i] * s[i])
            gap += lines[_UNDER, i] * (s[i] - low[i]) if low[i] > -np.inf else 0.0
            gap += lines[_OVER, i] * (high[i] - s[i]) if high[i] < np.inf else 0.0
        if left < 1e-4 and value + 1.1 * gap < 0.999 * short:
            return False
        if (left < 1e-6 and value > ample) or (left < 1e-10 and gap <= 1e-9 * abs(value) + 1e-14):
            break
        mu = gap / ends * min(max((1.0 - along) ** 2, 0.03), 0.7)
        _newton(program, q, m, mu)
        worst = 0.99
        for i in range(m):
            under, over = 1.0 / (s[i] - low[i]), 1.0 / (high[i] - s[i])
            first, second = lines[_UNDER, i], lines[_OVER, i]
            lines[_UNDER_STEP, i] = (mu - first * step[i]) * under - first
            lines[_OVER_STEP, i] = (mu + second * step[i]) * over - second
            worst = max(worst, -step[i] * under, step[i] * over)
            worst = max(worst, -lines[_UNDER_STEP, i] / (first + 1e-300))
            worst = max(worst, -lines[_OVER_STEP, i] / (second + 1e-300))
        if not dot(step, step, m) * worst < np.inf:
            break
        along = 0.99 / worst
        left *= 1.0 - along
        add_multiple(s, along, step, m)
        add_multiple(lines[_UNDER], along, lines[_UNDER_STEP], m)
        add_multiple(lines[_OVER], along, lines[_OVER_STEP], m)
        add_multiple(program.small[0], along, program.small[1], q)
    return True
