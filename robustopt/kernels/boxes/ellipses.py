"""MCD in two dimensions, over a box of ellipses (u, v, centre).

For P = [[1 + u, v], [v, 1 - u]], with (u, v) in the unit disc, let S be the sum of the h smallest
(x - centre)' P (x - centre). The least S / (2 h sqrt(det P)) is the least sqrt(det covariance).
With e the centre's offset in its box, each loss is e' P e, the same for all rows, plus a function
that is affine in P for fixed e and in e for fixed P. So the trimmed sum is least at a corner.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.boxes.corners import (
    WEIGHTS,
    corner_sums,
    is_record,
    least_corner,
    set_offsets,
)
from robustopt.kernels.boxes.points import mean_range
from robustopt.kernels.boxes.protocol import BASE, CUTOFF, LOWER, SPARE, UPPER, Scratch
from robustopt.kernels.boxes.squares import FORM_ROUNDING, settle_gram
from robustopt.kernels.jit import Floats, compiled_methods, inner
from robustopt.kernels.linalg import fill
from robustopt.kernels.select import kth_smallest, sum_through


@inner
def _sheet(m: int, k: int, u: float, v: float, s: Scratch) -> float:
    """Each undecided row's loss and slopes in e, for one shape. Returns the k-th smallest loss."""
    x, y, base = s.points[1], s.points[2], s.lines[BASE]
    cx, cy, wx, wy = s.centre[2], s.centre[3], -2.0 * s.half[2], -2.0 * s.half[3]
    for i in range(m):
        dx, dy = x[i] - cx, y[i] - cy
        px, py = (1.0 + u) * dx + v * dy, v * dx + (1.0 - u) * dy
        base[i] = dx * px + dy * py
        s.slopes[0, i], s.slopes[1, i] = wx * px, wy * py
    return kth_smallest(base, m, k, s.lines[SPARE]) if k > 0 else 0.0


@inner
def _moments(gram: Floats, s: Scratch) -> tuple[float, float, float, float, float, float]:
    """The settled rows' sums of dx, dy, dx^2, dx dy and dy^2, and their rounding error."""
    count, cx, cy = gram[0], s.centre[2], s.centre[3]
    sx, sy = gram[1] - count * cx, gram[2] - count * cy
    xx, yy = gram[4] - cx * (gram[1] + sx), gram[8] - cy * (gram[2] + sy)
    error = FORM_ROUNDING * (gram[4] + gram[8] + count * (cx * cx + cy * cy))
    return sx, sy, xx, gram[5] - cx * gram[2] - cy * sx, yy, error


@inner
def _inner_shape(s: Scratch) -> tuple[float, float]:
    """The box's central shape, drawn in far enough for its tangent to stay positive on the box."""
    radius, size = np.hypot(s.centre[0], s.centre[1]), np.hypot(s.half[0], s.half[1])
    shrink = min(1.0, 1.0 / (radius * (radius + 2.0 * size + 1e-14) + 1e-300))
    return shrink * s.centre[0], shrink * s.centre[1]


@inner
def _offer(m: int, k: int, u: float, v: float, gram: Floats, s: Scratch) -> tuple[float, float]:
    """Offer the central ellipse. Returns the offset of its rows' mean, held inside the box."""
    sx, sy, xx, xy, yy, error = _moments(gram, s)
    h, level, base = gram[0] + k, _sheet(m, k, u, v, s), s.lines[BASE]
    total = (1.0 + u) * xx + 2.0 * v * xy + (1.0 - u) * yy + sum_through(base, m, k, level)
    root = np.sqrt(1.0 - u * u - v * v)
    if is_record((total + error) / (2.0 * h * root), s):
        # The rows of a lower triangular L with L'L = P, acting on (1, x, y).
        a, b, c = root / np.sqrt(1.0 - u), v / np.sqrt(1.0 - u), np.sqrt(1.0 - u)
        s.theta[3], s.theta[4] = -a * s.centre[2], a
        s.theta[6], s.theta[7], s.theta[8] = -b * s.centre[2] - c * s.centre[3], b, c
    for i in range(m):
        sx += s.points[1, i] - s.centre[2] if base[i] <= level else 0.0
        sy += s.points[2, i] - s.centre[3] if base[i] <= level else 0.0
    return min(max(sx / h, -s.half[2]), s.half[2]), min(max(sy / h, -s.half[3]), s.half[3])


@compiled_methods
class EllipseBoxes(NamedTuple):
    """`settled` holds the kept rows' Gram matrix of (1, x, y)."""

    z: Floats

    def roots(self, h: int) -> Floats:
        x0, y0, x1, y1 = mean_range(self.z[1:], h)
        return np.array([[-1.0, -1.0, x0, y0, 1.0, 1.0, x1, y1]])

    def is_maximum(self) -> bool:
        return False

    def spans(self, m: int, s: Scratch) -> None:
        """The range of each loss less e' P e, which does not change their order."""
        u, v, cx, cy = s.centre[0], s.centre[1], s.centre[2], s.centre[3]
        hu, hv, hx, hy = s.half[0] + 1e-14, s.half[1] + 1e-14, s.half[2], s.half[3]
        x, y, lower, upper = s.points[1], s.points[2], s.lines[LOWER], s.lines[UPPER]
        for i in range(m):
            dx, dy = x[i] - cx, y[i] - cy
            px, py = (1.0 + u) * dx + v * dy, v * dx + (1.0 - u) * dy
            spread = hu * abs(dx * dx - dy * dy) + 2.0 * hv * abs(dx * dy)
            spread += 2.0 * hx * (abs(px) + hu * abs(dx) + hv * abs(dy))
            spread += 2.0 * hy * (abs(py) + hu * abs(dy) + hv * abs(dx))
            spread += 1e-14 * (dx * dx + dy * dy)
            lower[i], upper[i] = dx * px + dy * py - spread, dx * px + dy * py + spread

    def rough(self, m: int, k: int, level: float, settled: Floats, s: Scratch) -> float:
        u, v = max(abs(s.centre[0]) - s.half[0], 0.0), max(abs(s.centre[1]) - s.half[1], 0.0)
        return np.inf if u * u + v * v > 1.0 + 1e-14 else 0.0  # no shape in the box is an ellipse

    def reach(self, s: Scratch) -> float:
        return np.inf

    def settle(self, m: int, level: float, settled: Floats, s: Scratch) -> int:
        return settle_gram(m, level, settled, s)

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        if self.rough(m, k, 0.0, settled, s) > 0.0:
            return np.inf
        u0, v0 = _inner_shape(s)
        tx, ty = _offer(m, k, u0, v0, settled, s)
        sx, sy, xx, xy, yy, error = _moments(settled, s)
        h, pull, least = settled[0] + k, s.small[0], np.inf
        for corner in range(4):
            u = s.centre[0] + (s.half[0] if corner & 1 else -s.half[0])
            v = s.centre[1] + (s.half[1] if corner & 2 else -s.half[1])
            corner_sums(m, k, 2, _sheet(m, k, u, v, s), s)
            # e' P e >= 2 e' P t - t' P t wherever P is an ellipse.
            px, py = (1.0 + u) * tx + v * ty, v * tx + (1.0 - u) * ty
            constant = (1.0 + u) * xx + 2.0 * v * xy + (1.0 - u) * yy - h * (tx * px + ty * py)
            pull[0] = 2.0 * s.half[2] * (h * px - (1.0 + u) * sx - v * sy)
            pull[1] = 2.0 * s.half[3] * (h * py - v * sx - (1.0 - u) * sy)
            set_offsets(2, constant - error, pull, s)
            # sqrt(det P) is concave, so it lies under its tangent at (u0, v0).
            weight = (1.0 - u * u0 - v * v0) / np.sqrt(1.0 - u0 * u0 - v0 * v0)
            fill(s.corners[WEIGHTS], 4, 2.0 * h * weight)
            least = min(least, least_corner(m, k, 2, s))
            if least <= 0.0 < s.levels[CUTOFF]:
                break
        return least

    def split(self, m: int, s: Scratch) -> int:
        """The dimension that moves a typical loss the most."""
        u, v, cx, cy = s.centre[0], s.centre[1], s.centre[2], s.centre[3]
        shape = 1.4 + 0.5 * (cx * cx + cy * cy)
        px, py = (1.0 + u) * cx + v * cy, v * cx + (1.0 - u) * cy
        effects = s.small[0]
        effects[0], effects[1] = shape * s.half[0], shape * s.half[1]
        effects[2] = 2.0 * s.half[2] * (np.sqrt(abs(1.0 + u)) + 0.5 * abs(px) + s.half[2])
        effects[3] = 2.0 * s.half[3] * (np.sqrt(abs(1.0 - u)) + 0.5 * abs(py) + s.half[3])
        best = 0
        for j in range(4):
            if effects[j] > effects[best]:
                best = j
        return best
