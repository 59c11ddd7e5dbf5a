"""The feasible solution algorithm by the model's own refits."""

import itertools
from typing import Any

import numpy as np

from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import concentrate, improves
from robustopt.kernels.search.swaps import Rules
from robustopt.solvers.base import Outcome
from robustopt.solvers.cstep.starts import random_subsets
from robustopt.solvers.fsa import FSA, summary, swap_rules
from robustopt.solvers.run import Run

#: The default starts, and the most pairs that are searched by default.
_STARTS = 10
_PAIRS = 2500


def solve(options: FSA, criterion: Criterion, run: Run) -> Outcome:
    n, h, ranked = criterion.n, criterion.h, criterion.has_distances
    every_pair = options.swaps == "all" or (options.swaps is None and h * (n - h) <= _PAIRS)
    rules, rng = swap_rules(options, criterion, every_pair), run.rng()
    size = min(criterion.start_size, h) if ranked and options.start_kind == "elemental" else h
    ends: dict[bytes, Fit] = {}
    fits: list[Fit] = []
    rounds = searches = 0
    for rows in random_subsets(n, size, options.starts or _STARTS, rng):
        fit: Any = criterion.fit(np.sort(rows))
        while True:
            if ranked and (rules.weak or len(fit.subset) < h):
                fit, rounds = (
                    concentrate(criterion, fit, run.stopped, 200 if rules.weak else 1),
                    rounds + 1,
                )
            if fit.subset.tobytes() in ends:
                break
            searches += 1
            if (better := swap_by_refits(criterion, fit, rules, run, rng)) is None:
                break
            fit = better
        fits.append(ends.setdefault(fit.subset.tobytes(), fit))
        best = min(fits, key=lambda fit: criterion.sign * fit.objective)
        run.report(best.objective)
        if run.stopped():
            break
    objectives = sorted((fit.objective for fit in fits), key=lambda value: criterion.sign * value)
    return Outcome(
        best, info=summary(objectives, rounds, searches, "all" if every_pair else "linear")
    )


def swap_by_refits(
    criterion: Criterion, fit: Fit, rules: Rules, run: Run, rng: np.random.Generator
) -> Fit | None:
    """A better subset one swap away, trying the rows nearest to the boundary first."""
    ranked = criterion.has_distances
    order = (
        np.argsort(criterion.distances(fit), kind="stable")
        if ranked
        else rng.permutation(criterion.n)
    )
    inside = np.isin(order, fit.subset)
    best = fit
    for out, into in itertools.product(
        order[inside][::-1][: rules.side], order[~inside][: rules.side]
    ):
        if run.stopped() or criterion.lowest(fit):
            break
        new = criterion.fit(np.sort(np.append(fit.subset[fit.subset != out], into)))
        # An iterative refit is only accurate to its own bound, so smaller gains are noise.
        clear = best.bound is None or criterion.sign * (new.objective - best.bound) < 0
        if clear and improves(criterion, new, best):
            best = new
            if criterion.gap(fit.objective, best.objective) >= rules.enough:
                break
    return None if best is fit else best
