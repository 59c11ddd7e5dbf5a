"""Whether a loss that falls for ever lets a fit run off to infinity (Albert and Anderson, 1984)."""

import numpy as np

from robustopt.algebra import linear
from robustopt.criteria.any_loss.charts import Problem
from robustopt.kernels.jit import Ints

#: A row gains from a direction of unit size if its eta moves by this much.
_GAIN = 1e-6


def is_separated(problem: Problem, rows: Ints, *, wholly: bool) -> bool:
    """Whether some direction lowers every row's loss for ever, or some rows' and raises none."""
    rows, options = rows[problem.weights(rows) > 0], problem.options
    escape = problem.shape.escape[rows]
    if not (escape.all() if wholly else escape.any()):
        return False
    from scipy.optimize import linprog

    x = problem.data[:-1, rows]
    x = x - np.median(x, axis=1, keepdims=True) * problem.intercept
    # Scales that no gross value sways, and then rows of one size, so that each has its say.
    sizes = np.array([linear.usual(np.abs(line)) or 1.0 for line in x])
    design = np.vstack([x / sizes[:, None], np.ones(len(rows))]).T
    design /= np.abs(design).max(axis=1, keepdims=True)
    moves = not options.penalty
    low = np.append(moves & np.isinf(options.low), problem.intercept)
    high = np.append(moves & np.isinf(options.high), problem.intercept)
    gains, fixed = (design * escape[:, None])[escape != 0], design[escape == 0]
    # The last variable is the least gain of any row.
    found = linprog(
        np.append(0 * low, -1.0) if wholly else np.append(-gains.sum(axis=0), 0.0),
        A_ub=np.column_stack([-gains, np.ones(len(gains))]),
        b_ub=np.zeros(len(gains)),
        A_eq=np.pad(fixed, ((0, 0), (0, 1))),
        b_eq=np.zeros(len(fixed)),
        bounds=[*zip(-1.0 * low, 1.0 * high, strict=True), (0, 1)],
    )
    if found.status != 0:
        return False
    direction = found.x[:-1]
    gained = gains @ direction
    if (np.abs(fixed @ direction) > 1e-9 * np.abs(direction).max()).any():
        return False
    return bool(gained.min() > -1e-12 and (gained.min() if wholly else gained.max()) > _GAIN)
