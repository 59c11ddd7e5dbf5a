"""The claim of a certificate: a subset, its estimate, and their exact objective."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from robustopt.certificates.statement import Statement, decimal, line, truncated
from robustopt.checker import claim as exact
from robustopt.checker.algebra import orthogonalise
from robustopt.checker.problem import Problem, take
from robustopt.checker.reader import number
from robustopt.criteria.fit import Fit
from robustopt.kernels.fits.ellipsoid import ellipsoid_weights
from robustopt.kernels.jit import Floats
from robustopt.kernels.numeric.work import new_work


class Claim(NamedTuple):
    """`objective` is a determinant for MCD and MVE, and 0 for an exact fit."""

    fit: Fit
    estimate: list[Fraction]
    objective: Fraction
    text: bytes


def is_exact(fit: Fit) -> bool:
    """With options, an exact fit of the rows that have weight shows only in its objective."""
    return fit.exact_fit is not None or (fit.coef is not None and fit.objective == 0)


def unit_columns(columns: list[list[int]]) -> Floats:
    """An orthogonal basis in floats, however ill-conditioned the columns are."""
    basis, _ = orthogonalise(columns, [1] * len(columns[0]))
    sizes = [max(map(abs, vector)) or 1 for vector in basis]
    return np.array([[v / size for v in vector] for vector, size in zip(basis, sizes, strict=True)])


def _estimate(statement: Statement, fit: Fit) -> list[str]:
    """An intercept or a location may equal a value of the data, so it is written as they are."""
    problem, notations = statement.problem, statement.notations
    if problem.regression:
        assert fit.coef is not None
        return [notations[-1](fit.intercept or 0.0)] * problem.intercept + list(
            map(decimal, fit.coef)
        )
    if not problem.scatter:
        assert fit.location is not None
        return [write(m) for write, m in zip(notations, fit.location, strict=True)]
    if not problem.largest:
        return []
    z, h = unit_columns(take(problem.design, fit.subset.tolist())), problem.h
    weights = np.empty(h)
    ellipsoid_weights(z, np.arange(h), h, 1e-11, np.inf, weights, new_work(len(z), h))
    return [str(max(round(w * 1e15), 1)) for w in weights / weights.sum()]


def _planes(problem: Problem, fit: Fit) -> Iterator[list[Fraction]]:
    """Normals that may hold an exact fit: those of least squares in whole numbers, and our own."""
    q, rows = len(problem.design), [i for i in fit.subset.tolist() if problem.weights[i]]
    tagged = [
        [*x, *(int(k == j) for k in range(q))] for j, x in enumerate(take(problem.design, rows))
    ]
    for vector in reversed(orthogonalise(tagged, [1] * len(rows))[0]):
        yield [Fraction(value) for value in vector[-q:]]
    if fit.exact_fit is None:
        return
    own = np.append([-fit.exact_fit.offset] * problem.intercept, fit.exact_fit.normal)
    sizes = np.abs(own) * [
        float(max(map(abs, x)) / problem.common) for x in take(problem.design, rows)
    ]
    for share in (0.0, 1e-15, 1e-13):
        yield list(map(Fraction, np.where(sizes > share * sizes.max(), own, 0.0).tolist()))


def _plane(problem: Problem, fit: Fit) -> list[str]:
    for normal in _planes(problem, fit):
        common = math.gcd(*(v.numerator for v in normal)) or 1
        whole = all(v.denominator == 1 and abs(v) < common * 10**40 for v in normal)
        words = [str(v / common) if whole else truncated(v, 40) for v in normal]
        if exact.on_plane(problem, fit.subset.tolist(), list(map(number, words))):
            return words
    return []


def claim_of(statement: Statement, fit: Fit) -> Claim:
    criterion = statement.criterion
    if criterion.lowest(fit):  # the checker forgives more rounding than `solve` does
        fit = criterion.confirmed(fit, keep_subset=False)
    problem, words = statement.problem, _estimate(statement, fit)
    estimate = list(map(number, words))
    value = exact.objective(problem, fit.subset.tolist(), estimate)
    flat = value and criterion.lowest(fit) and (problem.regression or problem.scatter)
    plane = _plane(problem, fit) if flat else []
    lines: dict[str, Any] = {
        "subset": fit.subset,
        "estimate": words,
        "objective": [truncated(value, 16)],
    }
    text = "".join([*map(line, lines, lines.values()), line("plane", plane)]).encode()
    return Claim(fit, estimate, Fraction(0) if plane else value, text)
