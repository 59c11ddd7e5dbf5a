"""The rules that close a node by its rows alone, at every estimate.

No loss is negative and no ellipsoid shrinks as a row joins, so a bound on the kept rows holds for
every subset of the node.
"""

from collections.abc import Sequence
from fractions import Fraction

from .algebra import dot, gram, orthogonalise, rank
from .problem import Problem, take
from .reader import require

Rows = Sequence[int]


def fit(problem: Problem, kept: Rows, free: Rows, need: int) -> Fraction:
    """The kept rows' least objective, where it has a closed form."""
    if problem.model == "mcd":
        # With z = (1, x) and M = sum(z z'), a subset's covariance has det M / h^(p + 1). And
        # det(M + sum(z z')) >= det M (1 + sum(z' inv(M) z)), since det(I + B) >= 1 + trace B.
        det, leverages = gram(take(problem.design, [*kept, *free]), [1] * len(kept), len(kept))
        unit = (problem.h * problem.common**2) ** (problem.p + 1)
        return Fraction(det + sum(sorted(leverages)[:need]), unit)
    if problem.model == "ltad":
        # Wherever the location is, two values are at least their difference from it in all.
        half, columns = len(kept) // 2, map(sorted, take(problem.columns, kept))
        total = sum(sum(x[len(x) - half :]) - sum(x[:half]) for x in columns)
        return Fraction(total, problem.common)
    require(problem.model == "regression" and problem.slopes is None, "`fit` is not for this model")
    # The residual sum of squares. A penalty or a bound can only add to it.
    *vectors, weights = take([*problem.design, problem.weights], kept)
    v, d = orthogonalise(vectors, weights)
    total = sum(w * r * r for w, r in zip(weights, v[-1], strict=True))
    return Fraction(total, (d[-2] * problem.common) ** 2 * problem.weight)


def dual(problem: Problem, rows: Rows, slopes: list[int], power: int, spared: int) -> Fraction:
    """A regression's bound from one tangent under each listed row's loss.

    The slopes are first made orthogonal to each column of the design whose bit is not in `spared`.
    Any slopes will do: what follows checks all that it uses.
    """
    require(problem.regression, "`dual` is for a regression")
    *x, y, weights = take([*problem.design, problem.weights], rows)
    columns = [column for j, column in enumerate(x) if not spared >> j & 1]
    v, d = orthogonalise([*columns, slopes], [1] * len(rows))
    s, unit = v[-1], Fraction(2) ** power / d[-2]
    # sum(s r) = sum(s y) - sum(b (s'x)), and the penalty's conjugate bounds what b can gain.
    total = dot(s, y) * unit / problem.common
    for j, column in enumerate(x):
        if (pull := dot(s, column)) or j in problem.limited:
            total -= problem.conjugate(j, pull * unit / problem.common)
    if problem.largest:  # sum(s r) <= sum|s| max|r|
        return (total / (unit * sum(map(abs, s)))) ** 2 if any(s) else Fraction(0)
    # w loss(r) >= s r - curved s s / (4 w), if s / w is among the loss's slopes.
    require(all(weights), "a listed row has no weight")
    unit *= problem.weight
    if problem.slopes:
        low, high = (end / unit for end in problem.slopes)
        for slope, w in zip(s, weights, strict=True):
            within = low.numerator * w <= slope * low.denominator
            within &= slope * high.denominator <= high.numerator * w
            require(within, "a slope is steeper than the loss")
    if problem.curved:  # each quotient is rounded up
        squares = sum(-(-(slope * slope << 64) // w) for slope, w in zip(s, weights, strict=True))
        total -= squares * unit * unit / (problem.weight << 66)
    return total


def design(problem: Problem, rows: Rows, weights: list[int]) -> Fraction:
    """MVE's bound p^p det S, for the covariance S of the listed rows under any weights.

    If A covers them, trace(inv(A) S) <= 1, and a determinant is at most (trace / p)^p.
    """
    require(problem.model == "mve", "`design` is for MVE")
    require(min(weights) > 0 and max(weights) < 2**64, "a weight is out of range")
    det, _ = gram(take(problem.design, rows), weights, len(rows))
    unit = (sum(weights) * problem.common**2) ** (problem.p + 1)
    return Fraction(problem.p**problem.p * det, unit)


def design_rank(problem: Problem, rows: Rows) -> int:
    """The rank of the unlimited columns of a regression's design, on the rows that have weight."""
    columns = [problem.design[j] for j in problem.unlimited]
    return rank(take(columns, rows), [problem.weights[i] for i in rows])
