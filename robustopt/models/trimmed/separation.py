"""Whether a loss that falls for ever lets a fit run off to infinity (Albert and Anderson, 1984)."""

import numpy as np

from robustopt.kernels.jit import Ints
from robustopt.models.trimmed.charts import Problem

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
    sizes = np.sqrt(np.mean(x * x, axis=1, keepdims=True))
    design = np.vstack([x / np.where(sizes > 0, sizes, 1.0), np.ones(len(rows))]).T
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
    gained = gains @ found.x[:-1]
    return bool(gained.min() > -1e-12 and (gained.min() if wholly else gained.max()) > _GAIN)
