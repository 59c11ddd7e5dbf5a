"""Whether the rhos sum to more than `total` at every fit in a box.

In x = r / width, rho is convex for |x| under 1 / sqrt(5), and concave beyond. So its tangent at a
point of the convex part crosses it just once, and the lesser of the two is concave in x. A sum of
those is concave in the fit, and least at a corner. Boxes are those of `boxes/fits.py`: one with
a[-1] > 0 is a polytope of fits, whose vertices are the corners.
"""

import numpy as np

from robustopt.kernels.boxes.corners import free_dimensions
from robustopt.kernels.boxes.fits import GROSS, largest_scale, residual_noise, residual_spreads
from robustopt.kernels.boxes.protocol import (
    BASE,
    BEST,
    CENTRE,
    CUTOFF,
    LOWER,
    NOISE,
    PULL,
    SHARE,
    SPARE,
    SPREAD,
    UPPER,
    VALUES,
    Scratch,
)
from robustopt.kernels.jit import EPS, Floats, inner
from robustopt.kernels.numeric.linalg import add_multiple, dot
from robustopt.kernels.s_estimator.bisquare import solve_width

#: The last point at which a tangent is laid, just short of the inflection.
BEND = 0.4472
#: The row of `Scratch.lines` for the tangents' slopes. BASE has their values at 0.
_SLOPE = UPPER


@inner
def rounding(m: int) -> float:
    """The error of a sum over m rows that is not negative, and has no term over 1."""
    return 4.0 * EPS * m * (m + 16.0)


@inner
def lower_ends(m: int, width: float, s: Scratch) -> int:
    """Fill LOWER with the least |x| of each row in the box. Returns how many are over 1."""
    residual_spreads(m, s)
    centre, spread, lower = s.lines[CENTRE], s.lines[SPREAD], s.lines[LOWER]
    unit, beyond = (1.0 - 8.0 * EPS) / (width * largest_scale(s)), 0
    for i in range(m):
        lower[i] = (abs(centre[i]) - spread[i]) * unit
        beyond += lower[i] > 1.0
    return beyond


@inner
def _lay_tangents(m: int, d: int, width: float, s: Scratch) -> None:
    """Turn each row's sign so that it is positive at the centre, and lower it by its rounding.

    What is summed rises with x, so that is safe. Leaves each row's pull on the fit in SPARE.
    """
    centre, spread, noise = s.lines[CENTRE], s.lines[SPREAD], s.lines[NOISE]
    values, base, slope, pull = s.lines[VALUES], s.lines[BASE], s.lines[_SLOPE], s.lines[SPARE]
    unit, steps = 1.0 / (width * largest_scale(s)), 3.0 + (1 << d) / (d + 4.0)
    residual_noise(m, s)
    for i in range(m):
        x, reach = abs(centre[i]) * unit, spread[i] * unit
        # Near the middle of a short range, and at most 1 above the lower end of a long one.
        touch = (x - reach) + reach / (reach + 1.0)
        touch = (touch if touch < BEND else BEND) if touch > 0.0 else 0.0
        t = touch * touch
        slope[i] = 6.0 * touch * (1.0 - t) ** 2
        base[i] = t * (3.0 + t * (t - 3.0)) - slope[i] * touch
        values[i] = abs(centre[i]) - steps * noise[i]
        left = 1.0 - x * x if x < 1.0 else 0.0
        pull[i] = min(slope[i], 6.0 * left * left * min(x, 1.0))
    for f in range(d):
        line, slopes, half = s.points[s.free[f]], s.slopes[f], s.half[s.free[f]]
        for i in range(m):
            slopes[i] = half * line[i] if centre[i] > 0.0 else -half * line[i]


@inner
def _move_and_sum(m: int, move: float, slopes: Floats, unit: float, s: Scratch) -> float:
    values, base, slope = s.lines[VALUES], s.lines[BASE], s.lines[_SLOPE]
    total = 0.0
    for i in range(m):
        values[i] += move * slopes[i]
        x = values[i] * unit
        t = x * x if x * x < 1.0 else 1.0
        rho, line = t * (3.0 + t * (t - 3.0)), base[i] + slope[i] * x
        total += rho if rho < line else line
    return total


@inner
def exceeds(m: int, total: float, width: float, s: Scratch) -> bool:
    """The test, for the first m points. CENTRE and SPREAD must be filled.

    A box that reaches a[-1] = 0 is unbounded. There the largest a[-1] stands for every one.
    """
    d, sides = free_dimensions(s), s.small[PULL]
    _lay_tangents(m, d, width, s)
    for f in range(d):  # the first corner is the likeliest to fail
        sides[f] = -1.0 if dot(s.lines[SPARE], s.slopes[f], m) > 0.0 else 1.0
        add_multiple(s.lines[VALUES], sides[f], s.slopes[f], m)
    bounded = s.centre[-1] >= 2.0 * s.half[-1] > 0.0
    for corner in range(1 << d):
        f = 0
        if corner > 0:  # a Gray code: one dimension changes at a time
            while not corner >> f & 1:
                f += 1
            sides[f] = -sides[f]
        scale = s.centre[-1] + (sides[d - 1] if bounded else 1.0) * s.half[-1]
        move = 2.0 * sides[f] if corner > 0 else 0.0
        if not _move_and_sum(m, move, s.slopes[f], 1.0 / (width * scale), s) > total + rounding(m):
            return False
    return True


@inner
def try_centre(m: int, total: float, s: Scratch) -> None:
    """Lower the cutoff until the centre is clear of it, since else no box around it could close.

    Either the centre is a better fit, or rounding cannot tell it from one.
    """
    centre, noise, squares = s.lines[CENTRE], s.lines[NOISE], s.lines[VALUES]
    residual_noise(m, s)
    q, cutoff = len(s.centre), s.scalars[CUTOFF]
    unit, steps, rhos = 1.0 / (cutoff * s.centre[-1]), 6.0 + (1 << q) / (q + 3.0), 0.0
    for i in range(m):
        squares[i] = (max(abs(centre[i]) - steps * noise[i], 0.0) * unit) ** 2
        t = squares[i] if squares[i] < 1.0 else 1.0
        rhos += t * (3.0 + t * (t - 3.0))
    total += 3.0 * rounding(m)
    if rhos <= total:
        width = cutoff * solve_width(squares, m, total, 0.0, 1e-12, s.lines[SPARE])
        s.scalars[BEST], s.scalars[CUTOFF] = width, min(width, cutoff) * s.scalars[SHARE]
        for j in range(q - 1):
            s.theta[j] = -s.centre[j] / s.centre[-1]


@inner
def axis_to_split(m: int, width: float, s: Scratch) -> int:
    """The dimension that moves the rows near the fit the most.

    A row that is gross in several dimensions counts for less, since it would call for thin boxes
    all along the plane on which it has no residual.
    """
    centre, spread, say, gross = s.lines[CENTRE], s.lines[SPREAD], s.lines[SPARE], s.lines[VALUES]
    edge, q = width * largest_scale(s), len(s.half)
    for i in range(m):
        x = abs(centre[i]) / (edge + spread[i])
        say[i], gross[i] = 1.0 / (1.0 + 4.0 * x * x), 0.0
    for j in range(q):
        line, least = s.points[j], GROSS if s.half[j] > 0.0 else np.inf
        for i in range(m):
            gross[i] += 1.0 if abs(line[i]) > least else 0.0
    best, most = 0, -1.0
    for j in range(q):
        line, total, cap = s.points[j], 1e-3, 1e12 if j < q - 1 else GROSS
        for i in range(m):
            total += say[i] * min(abs(line[i]), cap if gross[i] < 2.0 else GROSS) ** 2
        if np.sqrt(total) * s.half[j] > most:
            best, most = j, np.sqrt(total) * s.half[j]
    return best
