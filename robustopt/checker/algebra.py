"""Linear algebra in whole numbers. A vector is a column of the table, over some of its rows."""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from operator import mul

from .reader import MEMORY, limit

Vector = Sequence[int]


def dot(a: Iterable[int], b: Iterable[int]) -> int:
    """The inner product, as far as the shorter vector goes."""
    return sum(map(mul, a, b))


def combine(factors: Vector, vectors: Sequence[Vector]) -> list[int]:
    total = [0] * len(vectors[0])
    for factor, vector in zip(factors, vectors, strict=True):
        if factor:
            total = [t + factor * v for t, v in zip(total, vector, strict=True)]
    return total


def denominator(values: Iterable[Fraction]) -> int:
    common = 1
    for own in {value.denominator for value in values}:
        common = math.lcm(common, own)
        limit(common.bit_length(), "bits in a value of the model")
    return common


def scaled(values: Iterable[Fraction], common: int) -> list[int]:
    return [value.numerator * (common // value.denominator) for value in values]


def orthogonalise(vectors: Sequence[Vector], weights: Vector) -> tuple[list[Vector], list[int]]:
    """Gram-Schmidt without fractions (Erlingsson, Kaltofen and Musser, 1996).

    Inner products weigh the first len(weights) entries, and later entries are carried along.
    Returns v and d. d[j] is the Gram determinant of the independent ones among the first j
    vectors, and v[j] / d[j] is what they leave of vector j. Each quotient below is a determinant
    of whole numbers, so each division is exact.
    """
    v, d = list(vectors), [1]
    for j in range(len(v)):
        weighted, old = list(map(mul, weights, v[j])), d[j]
        new = dot(weighted, v[j]) // old
        d.append(new or old)
        limit(len(v) * len(v[j]) * new.bit_length() // 4, MEMORY)
        for k in range(j + 1, len(v)) if new else ():
            share = dot(weighted, v[k]) // old
            v[k] = [(new * a - share * b) // old for a, b in zip(v[k], v[j], strict=True)]
    return v, d


def rank(vectors: Sequence[Vector], weights: Vector) -> int:
    return sum(any(map(mul, weights, v)) for v in orthogonalise(vectors, weights)[0])


def gram(vectors: Sequence[Vector], weights: Vector, first: int) -> tuple[int, list[int]]:
    """det M for the weighted Gram matrix M, and det M * z' inv(M) z for each row from `first`."""
    v, d = orthogonalise(vectors, weights)
    leverages = [0] * (len(v[0]) - first)
    if not all(any(map(mul, weights, vector)) for vector in v):
        return 0, leverages
    for vector, old, new in zip(v, d, d[1:], strict=False):
        pairs = zip(leverages, vector[first:], strict=True)
        leverages = [(new * a + b * b) // old for a, b in pairs]
    return d[-1], leverages


def root_above(value: Fraction) -> Fraction:
    """At least the square root, and within 1e-19 of it as a share."""
    whole = value.numerator * value.denominator << 128
    return Fraction(math.isqrt(whole) + (whole > 0), value.denominator << 64)
