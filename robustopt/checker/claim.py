"""The objective that the claimed subset attains. For MCD and MVE it is a determinant."""

import math
from collections.abc import Sequence
from fractions import Fraction
from operator import mul

from .algebra import combine, dot, gram, root_above, scaled
from .problem import Problem, take
from .reader import require
from .scale import scale

#: Rows whose residuals are under this share of their own terms are an exact fit to rounding.
ROUNDING = Fraction(1, 10**14)


def objective(problem: Problem, subset: Sequence[int], estimate: Sequence[Fraction]) -> Fraction:
    """Exact, except that LTED's square roots and the scale of S are rounded up."""
    value = _objective(problem, subset, estimate)
    ordinary = problem.scatter or not value or 1e-305 < value < 1e305
    require(ordinary, "the objective is past the range of floats, so the data need other units")
    return value


def _objective(problem: Problem, subset: Sequence[int], estimate: Sequence[Fraction]) -> Fraction:
    require(len(subset) == problem.h, f"the subset has {len(subset)} rows, not h")
    require(set(problem.forced) <= set(subset), "the subset leaves out a row that must be kept")
    if problem.scatter:
        return _volume(problem, subset, estimate)
    require(len(estimate) == problem.p, f"the estimate needs {problem.p} numbers")
    if problem.model == "s":
        return scale(problem, estimate)
    if problem.regression:
        return _residual_losses(problem, subset, estimate)
    common = math.lcm(problem.common, *(m.denominator for m in estimate))
    pairs = zip(take(problem.columns, subset), scaled(estimate, common), strict=True)
    offsets = [[v * (common // problem.common) - m for v in x] for x, m in pairs]
    if problem.model == "ltad":
        return Fraction(sum(sum(map(abs, x)) for x in offsets), common)
    unit = problem.common << 64  # one denominator for all, so that the sum stays short
    roots = (root_above(Fraction(dot(r, r), common**2)) for r in zip(*offsets, strict=True))
    return Fraction(sum(-(-root * unit // 1) for root in roots), unit)


def _residual_losses(problem: Problem, subset: Sequence[int], b: Sequence[Fraction]) -> Fraction:
    for value, (low, high) in zip(b, problem.bounds, strict=True):
        inside = (low is None or low <= value) and (high is None or value <= high)
        require(inside, "the estimate is outside its bounds")
    common = math.lcm(*(v.denominator for v in b))
    residuals = combine([*(-v for v in scaled(b, common)), common], take(problem.design, subset))
    unit, weights = common * problem.common, [problem.weights[i] for i in subset]
    if problem.largest:
        return problem.value(Fraction(max(map(abs, residuals)), unit))
    if problem.slopes is None:
        total = Fraction(dot(weights, map(mul, residuals, residuals)), unit * unit)
    else:
        losses = (problem.value(Fraction(r, unit)) for r in residuals)
        total = sum(map(mul, weights, losses), Fraction(0))
    return Fraction(total, problem.weight) + sum(problem.penalty(j, v) for j, v in enumerate(b))


def _volume(problem: Problem, subset: Sequence[int], estimate: Sequence[Fraction]) -> Fraction:
    """The determinant of a weighted covariance S, stretched for MVE until it covers the subset.

    With z = (1, x), M = sum(w z z') and W = sum(w): det S = det M / W^(p + 1), and a row's squared
    distance in the metric of S is W z' inv(M) z - 1.
    """
    require(len(estimate) == problem.h * problem.largest, "only MVE has weights, one for each row")
    require(all(0 < w < 2**64 and w == int(w) for w in estimate), "a weight is out of range")
    weights = [w.numerator for w in estimate] or [1] * problem.h
    det, leverages = gram(take(problem.design, subset), weights, 0)
    volume = Fraction(det, (sum(weights) * problem.common**2) ** (problem.p + 1))
    if problem.largest and det:
        volume *= (Fraction(sum(weights) * max(leverages), det) - 1) ** problem.p
    return volume


def on_plane(problem: Problem, subset: Sequence[int], normal: Sequence[Fraction]) -> bool:
    """Whether the subset lies on a hyperplane once each term changes by ROUNDING of itself."""
    require(len(normal) == len(problem.design), f"a plane needs {len(problem.design)} numbers")
    # Neither large offsets nor vast coefficients that cancel may hide a residual that matters.
    columns = take(problem.design, [i for i in subset if problem.weights[i]])
    ranges = [
        abs(v) * (max(x, default=0) - min(x, default=0))
        for v, x in zip(normal, columns, strict=True)
    ]
    most = (ranges[-1] if problem.regression else max(ranges)) / 10**8
    for terms in (list(map(mul, normal, z)) for z in zip(*columns, strict=True)):
        if abs(sum(terms)) > min(ROUNDING * sum(map(abs, terms)), most):
            return False
    if problem.regression:
        return normal[-1] != 0 and not problem.limited
    return problem.scatter and any(normal[1:])
