"""Steps from many starts, for a regression with absorbed factors. Only the slopes need a start."""

from typing import Any

import numpy as np

from robustopt.criteria.levels.base import Within
from robustopt.criteria.levels.steps import Point, Steps
from robustopt.kernels.jit import Floats, Ints
from robustopt.solvers.base import Outcome
from robustopt.solvers.cstep import CStep
from robustopt.solvers.run import Run

#: The rows that the starts are tried on, and how many times as many each later stage has.
_SAMPLE, _GROWTH = 3000, 12
#: The rows times starts of a default search, and the fewest and most starts.
_EFFORT, _STARTS = 250_000, (80, 400)


def _sample(criterion: Within, size: int, rng: np.random.Generator) -> Ints | None:
    """Whole levels, or parts of large ones."""
    levels, n = criterion.levels, criterion.n
    if n <= 2 * size:
        return None
    chances = np.minimum(max(50, size // levels.count) / levels.sizes, 1.0) * (levels.sizes > 1)
    order = rng.permutation(levels.count)
    chances[order[np.searchsorted(np.cumsum((chances * levels.sizes)[order]), size) + 1 :]] = 0.0
    rows = np.flatnonzero((rng.random(n) < chances[levels.codes]) & (criterion.weights > 0))
    return rows if len(rows) > 4 * len(criterion.z) else None


def _elemental(steps: Steps, among: Floats, centre: Floats, extra: int, rng: Any) -> Floats:
    """The slopes through some pairs of rows within levels. Those that they leave free stay."""
    k, rows = len(centre), np.flatnonzero(among)
    level = np.searchsorted(steps.starts, rows, "right")
    first, end = np.searchsorted(level, level), np.searchsorted(level, level, "right")
    if not len(paired := np.flatnonzero(end - first > 1)):
        return centre
    i = paired[rng.integers(len(paired), size=k + extra)]
    j = first[i] + (i - first[i] + rng.integers(1, end[i] - first[i])) % (end[i] - first[i])
    x, y = steps.x[:, rows[i]] - steps.x[:, rows[j]], steps.y[rows[i]] - steps.y[rows[j]]
    sizes = np.abs(x).max(axis=1)
    sizes[sizes == 0] = np.inf
    theta = centre + np.linalg.lstsq(x.T / sizes, y - centre @ x, 1e-8)[0] / sizes
    return np.clip(theta, steps.limits.low, steps.limits.high)


def _distinct(points: list[Point], count: int) -> list[Point]:
    by_value = {f"{point.value:.9e}": point for point in points}
    return sorted(by_value.values(), key=lambda point: point.value)[:count]


def _from_starts(options: CStep, steps: Steps, run: Run) -> list[Point]:
    rng, every = run.rng(1), np.ones(len(steps.y))
    k = len(steps.x)
    centre = steps.least_squares(np.zeros(k), steps.y, every)[0]
    fixed = [centre, np.clip(0.0, steps.limits.low, steps.limits.high)] * options.deterministic
    cost = len(every) * (1 + k / 20) * (4 if steps.limits else 1)
    count = options.starts or int(np.clip(_EFFORT / cost, *_STARTS) * min(k, 3) / 3)
    points: list[Point] = []
    for turn in range(max(len(fixed) + count, 1)):
        extra = len(every) // 2 if options.start_kind == "h-subset" else 0
        theta = (
            fixed[turn]
            if turn < len(fixed)
            else _elemental(steps, every, centre, extra, rng)
            if k
            else centre
        )
        points.append(steps.descend(steps.at(theta), 3, 1e-3, run.stopped))
        points = (
            _distinct(points, options.finalists) if len(points) > 3 * options.finalists else points
        )
        if points[-1].value == 0 or run.stopped():
            break
    best = _distinct(points, options.finalists)
    best = _distinct([steps.descend(point, 50, 1e-6, run.stopped) for point in best], len(best))
    for _ in range((count // 3 if options.restarts is None else options.restarts) * bool(k)):
        if best[0].value == 0 or run.stopped():
            break
        theta = _elemental(steps, best[0].weights, best[0].theta, int(rng.integers(4 * k)), rng)
        point = steps.descend(steps.at(theta), 4, 1e-4, run.stopped)
        if point.value < 1.03 * best[0].value:
            best = _distinct(
                [*best, steps.descend(point, 50, 1e-6, run.stopped)], options.finalists
            )
    return best


def solve(options: CStep, criterion: Within, run: Run) -> Outcome:
    run.compile_from_now()
    size, rng = max(_SAMPLE, 30 * len(criterion.z)), run.rng(0)
    steps = criterion.steps(rows=(rows := _sample(criterion, size, rng)))
    thetas = [point.theta for point in _from_starts(options, steps, run)]
    while rows is not None:
        size *= _GROWTH
        steps = criterion.steps(
            rows=(rows := None if run.stopped() else _sample(criterion, size, rng))
        )
        count, points = int(np.clip(100_000 // len(steps.y), 1, len(thetas))), list[Point]()
        gain, most = 0.3 / len(steps.y) ** 0.8, 30 if len(steps.y) < 100_000 else 5
        for theta in thetas[:count]:
            if not run.stopped():
                points.append(steps.descend(steps.at(theta), most, gain, run.stopped))
        thetas = [point.theta for point in _distinct(points, count)] or thetas
    best = None
    for theta in thetas[: int(np.clip(10_000 // criterion.n, 1, 5))]:
        if best is None or not (criterion.lowest(best) or run.stopped()):
            fit = criterion.descended(theta, run.stopped, steps)
            run.met(fit.objective, fit.subset)
            best = fit if best is None or fit.objective < best.objective else best
            run.report(best.objective)
    assert best is not None
    return Outcome(best)
