"""The bisquare scale of residuals, and descent on it by reweighted least squares.

With t = (r / width)^2, a row's rho is 1 - (1 - t)^3 up to t = 1, and 1 beyond. The *width* of a
fit is the least at which the rows' rhos sum to at most `total`. It is c times the scale.
"""

import numpy as np

from robustopt.kernels.jit import Flags, Floats, inner, kernel
from robustopt.kernels.losses.regression import solve_normal
from robustopt.kernels.numeric.linalg import BLOCK, add_gram, add_multiple, combine, copy, dot, fill
from robustopt.kernels.numeric.select import kth_smallest
from robustopt.kernels.numeric.work import FACTOR, FIT, SPARE, Work

#: Rows of `Work.lines`.
_RESIDUALS, _SQUARES = 1, 2
#: Newton's method stops at a step of this share, which leaves an error of about its square.
_LAST_STEP = 1e-8


@inner
def _excess(squares: Floats, m: int, total: float, factor: float) -> tuple[float, float]:
    """The rhos' sum less `total` at t = factor * squares, and its slope in log(factor).

    Rhos near 1 are summed by what they lack of it, so that they do not hide the small ones.
    """
    rest = slope = 0.0
    large = 0
    for i in range(m):
        t = squares[i] * factor
        t = t if t < 1.0 else 1.0
        left = 1.0 - t
        rest += t * (3.0 + t * (t - 3.0)) if t < 0.5 else -left * left * left
        large += t >= 0.5
        slope += t * left * left
    whole = int(total)
    return (large - whole) + (rest - (total - whole)), 3.0 * slope


@kernel
def solve_width(
    squares: Floats, m: int, total: float, guess: float, tolerance: float, spare: Floats
) -> float:
    """The width of residuals with these squares. A guess of 0 stands for none."""
    if not 0.0 < guess < np.inf:
        guess = 2.0 * np.sqrt(kth_smallest(squares, m, m - int(total), spare))
        if not 0.0 < guess < np.inf:
            return guess
    factor, low, high, leap = 1.0 / (guess * guess), 0.0, np.inf, 4.0
    for _ in range(300):
        excess, slope = _excess(squares, m, total, factor)
        low, high = (low, factor) if excess > 0.0 else (factor, high)
        following = factor * (1.0 - excess / slope)
        if abs(excess) <= tolerance * slope and slope > 0.0:
            return 1.0 / np.sqrt(following)
        if high - low <= 1e-15 * low or low > 1e300:
            break
        if not low < following < high:
            leap = min(leap * leap, 1e20)
            middle = np.sqrt(low) * np.sqrt(high)
            following = high / leap if low == 0.0 else low * leap if high == np.inf else middle
        factor = following
    return 0.0 if low > 1e300 else 1.0 / np.sqrt(factor)


@inner
def _residuals(z: Floats, theta: Floats, work: Work) -> None:
    p, n = z.shape[0] - 1, z.shape[1]
    for start in range(0, n, 4 * BLOCK):
        size, y = min(4 * BLOCK, n - start), z[p, start:]
        line, squares = work.lines[_RESIDUALS, start:], work.lines[_SQUARES, start:]
        combine(z, start, size, theta, p, line)
        for i in range(size):
            line[i] = y[i] - line[i]
            squares[i] = line[i] * line[i]


@inner
def _weighted_step(z: Floats, factor: float, step: Floats, work: Work) -> float:
    """The least squares step under the weights (1 - t)^2.

    Returns the multiple of it that Newton's method would take if all rows had one leverage.
    """
    p, n = z.shape[0] - 1, z.shape[1]
    gram, roots = work.square[FACTOR], work.lines[SPARE]
    for a in range(p + 1):
        fill(gram[a], p + 1, 0.0)
    weight = bend = 0.0
    for start in range(0, n, BLOCK):
        size, squares = min(BLOCK, n - start), work.lines[_SQUARES, start:]
        for i in range(size):
            t = squares[i] * factor
            left = 1.0 - t if t < 1.0 else 0.0
            roots[i] = left
            weight += left * left
            bend += left * (5.0 * left - 4.0)
        for a in range(p + 1):
            line = z[a, start:] if a < p else work.lines[_RESIDUALS, start:]
            out = work.tile[a]
            for i in range(size):
                out[i] = roots[i] * line[i]
        add_gram(work.tile, p + 1, size, gram)
    solve_normal(gram, p, step)
    return weight / bend if 3.0 * bend > weight else 3.0


@inner
def _descend(
    z: Floats, total: float, theta: Floats, steps: int, tolerance: float, halt: Flags, work: Work
) -> tuple[float, int]:
    p, n = z.shape[0] - 1, z.shape[1]
    squares, spare, step, trial = (
        work.lines[_SQUARES],
        work.lines[SPARE],
        work.small[FIT],
        work.trial,
    )
    _residuals(z, theta, work)
    width = solve_width(squares, n, total, 0.0, _LAST_STEP, spare)
    for taken in range(steps):
        if halt[0] or not 0.0 < width < np.inf:
            return width, taken
        factor = 1.0 / (width * width)
        length = _weighted_step(z, factor, step, work)
        while True:  # a step of length 1 cannot raise the sum, since rho is concave in t
            copy(theta, trial, p)
            add_multiple(trial, length, step, p)
            _residuals(z, trial, work)
            excess, slope = _excess(squares, n, total, factor)
            if excess < 0.0:
                break
            if length == 1.0:
                return width, taken + 1
            length = 1.0
        copy(trial, theta, p)
        before, guess = width, width / np.sqrt(1.0 - excess / slope)
        width = solve_width(squares, n, total, guess, _LAST_STEP, spare)
        if width >= before * (1.0 - max(tolerance, 1e-15)):
            return width, taken + 1
    return width, steps


@kernel
def improve(
    z: Floats,
    total: float,
    thetas: Floats,
    steps: int,
    tolerance: float,
    widths: Floats,
    halt: Flags,
    work: Work,
) -> int:
    """Descend from each row of `thetas`, the first even if halted. Returns the steps taken."""
    taken = 0
    for s in range(len(thetas)):
        if s > 0 and halt[0]:
            break
        widths[s], count = _descend(z, total, thetas[s], steps, tolerance, halt, work)
        taken += count
    return taken


@kernel
def settle(z: Floats, width: float, theta: Floats, steps: int, last: float, work: Work) -> bool:
    """Lower the rhos' sum at a fixed width. Returns whether the steps have shrunk to `last`."""
    p, factor, step = len(z) - 1, 1.0 / (width * width), work.small[FIT]
    _residuals(z, theta, work)
    for _ in range(steps):
        # Up to twice the step lowers the weighted squares, and so the rhos, which lie under them.
        length = min(_weighted_step(z, factor, step, work), 1.5)
        add_multiple(theta, length, step, p)
        if dot(step, step, p) <= last * last:
            return True
        _residuals(z, theta, work)
    return False
