"""How many rows can be trimmed before a loss that falls for ever runs off, or nearly does."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from robustopt.criteria.any_loss.charts import Problem
from robustopt.kernels.jit import Floats, Mask

_SAMPLE = 5000


def _groups(problem: Problem) -> Iterator[Mask]:
    """Sets of rows that a coefficient, or a sum of them, moves alone."""
    for factor in problem.design.factors:
        yield factor.codes == 0
    for line in problem.data[:-1]:
        if ((low := line == line.min()) | (line == line.max())).all():
            yield from (low, ~low)


def _overlap(x: Floats, ways: Floats, intercept: bool) -> float:
    """The least share of rows on the wrong side of a plane that is found.

    That is the overlap of Christmann and Rousseeuw (2001). Newton's steps on the logistic loss give
    way to steps that ignore the rows far on the wrong side.
    """
    x, ways = x[:, :: 1 + len(ways) // _SAMPLE], ways[:: 1 + len(ways) // _SAMPLE]
    x = x - np.median(x, axis=1, keepdims=True) * intercept
    x = x / (np.abs(x).mean(axis=1, keepdims=True) + 1e-300)
    u = np.vstack([x, np.ones((int(intercept), len(ways)))]) * ways
    u /= np.abs(u).max(axis=0).clip(3.0)
    coef, least = np.zeros(len(u)), 1.0
    for step in range(40):
        right = special.expit(coef @ u)
        trust = np.minimum(right * (4 if step < 20 else 2), 1.0) if step >= 6 else 1.0
        bend = (u * (trust * right * (1 - right))) @ u.T + 1e-6 * np.eye(len(u))
        coef += np.linalg.solve(bend, u @ (trust * (1 - right)))
        least = min(least, float(np.mean(coef @ u <= 0)))
    return least


def safe_h(problem: Problem, h: int) -> int:
    """The least number of rows, from h on, that leaves no cheap way to a loss of 0.

    Some rows of a set escape together once the others in it are trimmed. That pays only if they are
    a fair part of what the set would keep. Then well under all of the others may be trimmed.
    """
    escape, options, n = problem.shape.escape, problem.options, problem.design.n
    counted, forced = problem.weights(slice(None)) > 0, np.isin(np.arange(n), options.forced)
    if not escape[counted].any():
        return h
    moves = not options.penalty and not (np.isfinite(options.low) & np.isfinite(options.high)).all()
    sets = [(counted, 0.5)] * problem.intercept
    sets += [(counted & rows, 0.75) for rows in _groups(problem)] if moves else []
    trimmed, total = n - h, int(counted.sum())
    for rows, most in sets:
        for way in (1, -1):
            others, size = rows & (escape != way), int(rows.sum())
            if 0 < (blocking := int(others.sum())) < size and not forced[others].any():
                harmless = total * (1 - 2 * (size - blocking) / size)
                trimmed = min(trimmed, int(max(harmless, most * blocking)))
    if moves and not forced.any() and (sided := counted & (escape != 0)).sum() > total / 2:
        wrong = _overlap(problem.data[:-1, sided], escape[sided], problem.intercept) * sided.sum()
        if wrong and len(np.unique(escape[sided])) == 2:
            trimmed = min(trimmed, int((wrong + total - sided.sum()) / 2))
    return n - trimmed
