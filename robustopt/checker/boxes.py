"""The rules for a box of estimates.

An estimate is a vector c, up to a positive factor, in which a row's residuals are linear:

    regression   c = (b, u)            u y - b'x                   the coefficients are b / u
    location     c = (m, u)            u x - m, for each column    the location is m / u
    MCD, MVE     c = (m, u)            u x - m                     for one column
                 c = (m, k, g, v, u)   v x - m and u y - g x - k   for two

u and v are *scales*, and never negative. The objective is the rows' losses over `scale(c)`. For an
ellipse that is because (v, 0; -g, u) runs over the Cholesky factors of all inverse covariances.
The file gives axes, c = sum(a[j] * axis[j]), and a box is a range for each a[j].
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from operator import add, mul, sub

from .algebra import Vector, combine, denominator, dot, rank, root_above, scaled
from .problem import Problem, take
from .reader import MEMORY, Reader, limit, number, powers, require, wholes

#: The half-width of the cube.
CUBE = 2**52
Box = tuple[Vector, Vector]  # the centre and the half-widths
Rows = Sequence[int]


def residuals(problem: Problem) -> list[dict[int, Vector]]:
    """For each of a row's residuals, the column that multiplies each entry of c."""
    if problem.regression:
        *x, y = problem.design
        return [dict(enumerate([*([-v for v in column] for column in x), y]))]
    one, x = [-problem.common] * problem.n, problem.columns
    if problem.scatter and problem.p == 2:
        return [{0: one, 3: x[0]}, {1: one, 2: [-v for v in x[0]], 4: x[1]}]
    require(not problem.scatter or problem.p == 1, "MCD and MVE have axes for one or two columns")
    return [{j: one, problem.p: column} for j, column in enumerate(x)]


class Chart:
    """The residuals along the file's axes: for each, the axes that move it, and by how much."""

    def __init__(self, problem: Problem, bound: Fraction, size: int, reader: Reader) -> None:
        limit(size, "axes")
        forms, self.problem, self.size = residuals(problem), problem, size
        require(size == max(forms[-1]) + 1, f"this model needs {max(forms[-1]) + 1} axes, or none")
        self.axes = axes = [wholes(reader.field("axis", size)) for _ in range(size)]
        # Invertible axes that leave each scale to itself reach every c, with a[j] >= 0 for a scale.
        self.first_scale = size - (problem.p if problem.scatter else 1)
        require(rank(axes, [1] * size) == size, "the axes are singular")
        for k in range(self.first_scale, size):
            alone = sum(axis[k] != 0 for axis in axes) == 1 and axes[k][k] > 0
            require(alone, "a scale must be positive on its own axis, and else 0")
        moving = [[j for j in range(size) if any(axes[j][k] for k in form)] for form in forms]
        self.bits = problem.bits + max(abs(v) for axis in axes for v in axis).bit_length() + 60
        reader.reserve(problem.n * (3 * sum(map(len, moving)) + 4 * size), 2 * self.bits)
        self.forms = [
            (js, [combine([axes[j][k] for k in form], list(form.values())) for j in js])
            for js, form in zip(moving, forms, strict=True)
        ]
        # The losses must exceed target * scale(c). For MCD a subset's own covariance gives h p.
        self.target = root_above(bound) if problem.scatter and problem.p == 2 else bound
        self.target *= problem.h * problem.p if problem.model == "mcd" else 1

    def faces(self) -> list[Box]:
        """Divide any a by its largest size: it then lies on one of these faces of the cube."""
        half = [CUBE >> (j >= self.first_scale) for j in range(self.size)]
        centre = [CUBE - w for w in half]
        return [
            ([*centre[:j], end, *centre[j + 1 :]], [*half[:j], 0, *half[j + 1 :]])
            for j in reversed(range(self.size))
            for end in ((CUBE,) if j >= self.first_scale else (CUBE, -CUBE))
        ]

    def _scale(self, a: Vector, squared: bool) -> int:
        """u, or else u v, where v is u if there is only one scale."""
        u, k = self.axes[-1][-1] * a[-1], self.first_scale
        return u * self.axes[k][k] * a[k] if squared else u

    def losses(self, box: Box, rows: Rows, side: int) -> tuple[list[int], Fraction]:
        """The lower (side -1) or upper (+1) end of each row's loss in the box, and their unit."""
        problem, (centre, half), totals = self.problem, box, [0] * len(rows)
        common = denominator(problem.slopes or ())
        down, up = scaled(problem.slopes, common) if problem.slopes else (-1, 1)
        unit = Fraction(1, problem.common * common)
        for js, columns in self.forms:
            z = take(columns, rows)
            middles = combine([centre[j] for j in js], z)
            reaches = combine([side * half[j] for j in js], [list(map(abs, v)) for v in z])
            pairs = zip(middles, reaches, strict=True)
            ends = [max(up * (m + w), down * (m - w), 0) for m, w in pairs]
            if problem.slopes is None or problem.model == "lted":
                ends = list(map(mul, ends, ends))
            totals = list(map(add, totals, ends))
        if problem.slopes is None:
            unit *= unit
        elif problem.model == "lted":
            totals = [math.isqrt(t) + (side > 0) for t in totals]
        elif problem.curved:
            # Huber's u loss(r / u) falls as u rises. With t = 2 delta |r| and k = delta^2 u, it is
            # t - k where t >= 2 k, and else t t / (4 k). Both are multiplied by 4 common here.
            k = up * up * problem.common * self.axes[-1][-1] * (centre[-1] - side * half[-1])
            totals = [4 * common * t for t in totals]
            totals = [t - k if t >= 2 * k else t * t // (4 * k) + (side > 0) for t in totals]
            unit /= 4 * common
        if problem.weighted:
            totals = [t * problem.weights[i] for t, i in zip(totals, rows, strict=True)]
        return totals, unit / problem.weight

    def ends(self, box: Box, kept: Rows, free: Rows, need: int) -> bool:
        """Whether the least lower ends exceed the target at the box's largest scale."""
        lower, unit = self.losses(box, [*kept, *free], -1)
        least = lower[: len(kept)] + sorted(lower[len(kept) :])[:need]
        scale = self._scale(list(map(add, *box)), self.problem.slopes is None)
        return (max(least) if self.problem.largest else sum(least)) * unit > self.target * scale

    def _cut(self, slopes: list[list[int]], one: int) -> list[list[int]]:
        """Slopes in units of 1 / one, brought within those of the loss."""
        if self.problem.model == "lted":  # each row's must have a length of at most 1
            sizes = [max(math.isqrt(dot(row, row)) + 1, one) for row in zip(*slopes, strict=True)]
            pairs = (zip(line, sizes, strict=True) for line in slopes)
            return [[abs(s) * one // n * (1 if s > 0 else -1) for s, n in line] for line in pairs]
        if (ends := self.problem.slopes) is None:
            return slopes
        low, high = math.ceil(ends[0] * one), math.floor(ends[1] * one)
        return [[low if s < low else high if s > high else s for s in line] for line in slopes]

    def tangent(self, box: Box, kept: Rows, free: Rows, need: int, words: Sequence[str]) -> bool:
        """Whether a tangent under each loss brings their sum over the target in all of the box.

        u loss(r / u) >= s r - curved s s u / 4 for any of the loss's slopes s, and for MCD
        r r >= s r - s s / 4. Likewise u penalty(b / u) >= pull b - conjugate(pull) u. These are
        linear in a. A sum of the smallest of them is concave, and along each axis the target is
        convex. So the difference is least at a corner.
        """
        problem, size, count, m = self.problem, self.size, len(kept), len(free)
        require(not problem.largest, "`tangent` is for a sum of losses")
        last = 2 + size + len(self.forms) * m
        require(len(words) == last + len(problem.limited), "`tangent` has too many or few values")
        (first, second), values = powers(words[:2]), wholes(words[2:last])
        # Slopes are in units of 1 / one. A kept row's are its residuals at a point.
        shift, rows = max(-first, -second, 64), [*kept, *sorted(free)]
        longest = max(map(abs, values)).bit_length() + max(first, second, 0)
        limit(len(rows) * size * (self.bits + shift + longest), MEMORY)
        one, z = problem.common << shift, [take(columns, rows) for _, columns in self.forms]
        step, point = problem.common << shift + second, [t << shift + first for t in values[:size]]
        slopes = [
            combine([point[j] for j in js], [column[:count] for column in z[f]])
            + [s * step for s in values[size + f * m : size + f * m + m]]
            for f, (js, _) in enumerate(self.forms)
        ]
        # What multiplies each a[j], and then the constant, in units of 1 / (4 one one weight).
        fixed, terms = [0] * (size + 1), [[0] * m for _ in range(size + 1)]
        for (js, _), columns, s in zip(self.forms, z, self._cut(slopes, one), strict=True):
            ws = list(map(mul, s, take([problem.weights], rows)[0])) if problem.weighted else s
            parts = [(j, 4 << shift, column) for j, column in zip(js, columns, strict=True)]
            if problem.curved:
                parts += [(-1, -1, s) if problem.scatter else (-2, -self.axes[-1][-1], s)]
            for j, factor, column in parts:
                fixed[j] += factor * dot(ws[:count], column)
                products = map(mul, ws[count:], column[count:])
                terms[j] = [t + factor * v for t, v in zip(terms[j], products, strict=True)]
        unit = 4 * problem.weight * one * one
        for k, pull in zip(problem.limited, map(number, words[last:]), strict=True):
            most = problem.conjugate(k, pull)
            for j, axis in enumerate(self.axes):  # rounding loses under 1 for each unit of a[j]
                fixed[j] += math.floor(unit * (pull * axis[k] - most * axis[-1]))
                fixed[-1] -= CUBE
        return self._corners_exceed(box, fixed, terms, need, self.target * unit)

    def _corners_exceed(
        self, box: Box, fixed: Vector, terms: list[list[int]], need: int, target: Fraction
    ) -> bool:
        centre, half = box
        corner, wide = [*map(sub, centre, half), 1], [j for j, w in enumerate(half) if w]
        values, steps = combine(corner, terms), [[2 * half[j] * t for t in terms[j]] for j in wide]
        for visited in range(2 ** len(wide)):
            if visited:  # Gray's code reaches each corner once, by one step from the last
                j = wide[k := (visited & -visited).bit_length() - 1]
                values = list(map(add if corner[j] < centre[j] else sub, values, steps[k]))
                corner[j] = 2 * centre[j] - corner[j]
            total = dot(fixed, corner) + sum(sorted(values)[:need])
            scale = self._scale(corner[:-1], self.problem.scatter)
            if total * target.denominator <= target.numerator * scale:
                return False
        return True

    def outside(self, box: Box, j: int) -> bool:
        """Whether coefficient j is below its lower bound in all the box, or above its upper one."""
        require(j in self.problem.limited, "this coefficient has no bounds")
        for sign, end in zip((1, -1), self.problem.bounds[j], strict=True):
            if end is not None:  # the largest of sign (b - end u), which is linear in a
                line = [sign * (axis[j] - end * axis[-1]) for axis in self.axes]
                if sum(map(mul, line, box[0])) + sum(map(mul, map(abs, line), box[1])) < 0:
                    return True
        return False
