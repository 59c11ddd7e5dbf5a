"""Coordinates that suit an incumbent. Any will do, since they are applied exactly."""

from typing import Any, NamedTuple

import numpy as np

from robustopt.algebra.linear import middle, power_of_two
from robustopt.certificates.claim import Claim
from robustopt.certificates.statement import Statement
from robustopt.checker.problem import Problem
from robustopt.kernels.jit import Floats

#: The cube's first face holds the estimates within so many spreads of the incumbent.
_REACH = 4.0


class Layout(NamedTuple):
    """`table` holds linear functions of the checker's design, and `axes` vectors c of its chart."""

    table: Floats
    axes: Floats
    #: A typical residual, and for a penalty or bounds the size of each coefficient: powers of two.
    spread: float
    sizes: Floats


def _off_centre(count: int) -> Floats:
    """Where the incumbent lies in the cube: inside a box of each size, and on no round number."""
    return (1 / 12 + np.sqrt(2 + np.arange(count)) / 4096) * (-1) ** np.arange(count)


def _spread(values: Floats) -> float:
    return power_of_two(float(np.sqrt(np.mean(values**2)))) if values.any() else 1.0


def _whitened_design(criterion: Any, claim: Claim, intercept: bool) -> Floats | None:
    """The functions of a regression's parameter tree, whose axes suit any factors."""
    transform = criterion.design_frame(claim.fit.subset).transform
    functions = np.column_stack([transform.offset, transform.matrix])[:-1, 1 - intercept : -1]
    return functions if len(functions) == criterion.p else None


def _curvatures(problem: Problem, sizes: Floats, objective: float) -> Floats:
    """How firmly its penalty and bounds hold each coefficient, beside the rows' pull of 1."""
    own = (
        float(problem.ridge) * sizes**2 / objective
        + (float(problem.lasso) * sizes / objective) ** 2
    )
    for j, (low, high) in enumerate(problem.bounds):
        if low is not None and high is not None:
            width = float(high - low) if high - low < 1e300 else np.inf
            own[j] += (sizes[j] / max(width, 1e-2 * sizes[j])) ** 2
    own[: problem.intercept] = 0.0
    return np.minimum(own, 1e12) + 1e-3


def _regression(statement: Statement, claim: Claim) -> Layout:
    criterion, problem, p = statement.criterion, statement.problem, statement.problem.p
    block = criterion.data[:, claim.fit.subset]
    x = np.vstack([np.ones((int(problem.intercept), criterion.h)), block[:-1]])
    fitted = np.array([float(b) for b in claim.estimate])
    weights = np.array([problem.weights[i] / problem.weight for i in claim.fit.subset])
    # Under a penalty the residuals may vanish, and then its size gives theirs.
    mean = float(claim.objective) / (weights.sum() or 1.0)
    least = 0.01 * (np.sqrt(mean) if problem.curved else mean)
    least = 0.01 * float(claim.objective) if statement.certified.is_spread else least
    spread = _spread(np.abs(block[-1] - fitted @ x) * (weights > 0) + least)
    plain = len(problem.unlimited) == p
    sizes = np.ones(p)
    if (design := _whitened_design(criterion, claim, problem.intercept) if plain else None) is None:
        # Each coefficient keeps a column of its own, which its penalty and bounds act on.
        design = np.eye(p)
        centre = middle(x) * problem.intercept * (np.arange(p) > 0)
        design[:, 0] -= centre
        everyone = np.vstack([np.ones((int(problem.intercept), criterion.n)), criterion.data[:-1]])
        pairs = zip(x - centre[:, None], everyone - centre[:, None], strict=True)
        scales = np.array([_spread(own if own.any() else other) for own, other in pairs])
        design, sizes = design / scales[:, None], spread / scales
        z = (x - centre[:, None]) / scales[:, None]
        gram = z @ z.T / criterion.h + np.diag(_curvatures(problem, sizes, float(claim.objective)))
        turned = np.linalg.solve(np.linalg.cholesky(gram), design)
    else:
        turned = design
    table = np.block([[design, np.zeros((p, 1))], [-fitted / spread, 1 / spread]])
    last = np.append(fitted / spread + _REACH * _off_centre(p) @ turned, 1 / spread)
    return Layout(
        table, np.vstack([np.pad(-_REACH * turned, ((0, 0), (0, 1))), last]), spread, sizes
    )


def _point(centre: Floats, spread: float) -> Floats:
    axes = _REACH * np.eye(len(centre) + 1)
    axes[-1] = np.append(centre / spread + _REACH * _off_centre(len(centre)), 1 / spread)
    return axes


def _location(statement: Statement, claim: Claim) -> Layout:
    centre = np.array([float(m) for m in claim.estimate])
    spread = _spread(statement.criterion.data[:, claim.fit.subset] - centre[:, None])
    table = np.column_stack([-centre, np.eye(len(centre))]) / spread
    return Layout(table, _point(centre, spread), spread, np.ones(0))


def _scatter(statement: Statement, claim: Claim) -> Layout:
    block = statement.criterion.data[:, claim.fit.subset]
    (p, h), centre = block.shape, block.mean(axis=1)
    factor = np.linalg.qr((block.T - centre) / np.sqrt(h)).R.T
    factor *= np.where(factor.diagonal() < 0, -1.0, 1.0)
    factor += np.diag(1e-16 * np.abs(block).max(axis=1) + 1e-300)
    inverse = np.tril(np.linalg.inv(factor / factor.diagonal()[:, None])) / factor.diagonal()
    table = np.block([[1.0, np.zeros(p)], [-inverse @ centre[:, None], inverse]])
    spread = _spread(factor[:1, 0])
    axes = _point(centre, spread) if p == 1 else np.zeros((0, 0))
    if p == 2:  # c = (m, k, g, v, u), with the incumbent at v = 2/3 of the face u = 1
        first, second = table[1], table[2]
        axes = np.zeros((5, 5))
        axes[0, 0], axes[1, 1], axes[2, 1:3] = _REACH, _REACH, _REACH * first[:2]
        axes[3, [0, 3]], axes[4, [1, 2, 4]] = 1.5 * first[:2] * [-1, 1], second * [-1, -1, 1]
        shifts = _off_centre(3)[:, None] * axes[:3]
        axes[3:] += [shifts[0], shifts[1] + shifts[2]]
    return Layout(table, axes, spread, np.ones(0))


def layout(statement: Statement, claim: Claim) -> Layout:
    problem = statement.problem
    own = _regression if problem.regression else _scatter if problem.scatter else _location
    return own(statement, claim)
