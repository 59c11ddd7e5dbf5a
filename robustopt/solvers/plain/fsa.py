"""The feasible solution algorithm by the model's own refits."""

import itertools
from typing import Any

import numpy as np

from robustopt.kernels.search.swaps import Rules
from robustopt.models.base import Fit
from robustopt.models.capabilities import Plain
from robustopt.models.steps import concentrate, improves
from robustopt.solvers.base import Outcome
from robustopt.solvers.heuristic.fsa import FSA, summary, swap_rules
from robustopt.solvers.heuristic.starts import random_subsets
from robustopt.solvers.run import Run

#: The default starts, and the most pairs that are searched by default.
_STARTS = 10
_PAIRS = 2500


def solve(options: FSA, model: Plain, run: Run) -> Outcome:
    n, h, ranked = model.n, model.h, model.has_distances
    every_pair = options.swaps == "all" or (options.swaps is None and h * (n - h) <= _PAIRS)
    rules, rng = swap_rules(options, model, every_pair), run.rng()
    size = min(model.start_size, h) if ranked and options.start_kind == "elemental" else h
    ends: dict[bytes, Fit] = {}
    fits: list[Fit] = []
    rounds = searches = 0
    for rows in random_subsets(n, size, options.starts or _STARTS, rng):
        fit: Any = model.fit(np.sort(rows))
        while True:
            if ranked and (rules.weak or len(fit.subset) < h):
                fit, rounds = (
                    concentrate(model, fit, run.stopped, 200 if rules.weak else 1),
                    rounds + 1,
                )
            if fit.subset.tobytes() in ends:
                break
            searches += 1
            if (better := swap_by_refits(model, fit, rules, run, rng)) is None:
                break
            fit = better
        fits.append(ends.setdefault(fit.subset.tobytes(), fit))
        best = min(fits, key=lambda fit: model.sign * fit.objective)
        run.report(best.objective)
        if run.stopped():
            break
    objectives = sorted((fit.objective for fit in fits), key=lambda value: model.sign * value)
    return Outcome(
        best, info=summary(objectives, rounds, searches, "all" if every_pair else "linear")
    )


def swap_by_refits(
    model: Plain, fit: Fit, rules: Rules, run: Run, rng: np.random.Generator
) -> Fit | None:
    """A better subset one swap away, trying the rows nearest to the boundary first."""
    ranked = model.has_distances
    order = np.argsort(model.distances(fit), kind="stable") if ranked else rng.permutation(model.n)
    inside = np.isin(order, fit.subset)
    best = fit
    for out, into in itertools.product(
        order[inside][::-1][: rules.side], order[~inside][: rules.side]
    ):
        if run.stopped() or model.lowest(fit):
            break
        new = model.fit(np.sort(np.append(fit.subset[fit.subset != out], into)))
        # An iterative refit is only accurate to its own bound, so smaller gains are noise.
        clear = best.bound is None or model.sign * (new.objective - best.bound) < 0
        if clear and improves(model, new, best):
            best = new
            if model.gap(fit.objective, best.objective) >= rules.enough:
                break
    return None if best is fit else best
