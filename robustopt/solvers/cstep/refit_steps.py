"""Concentration steps by the model's own refits."""

import numpy as np

from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import concentrate, improves
from robustopt.solvers.base import Outcome
from robustopt.solvers.cstep import CStep
from robustopt.solvers.cstep.nested import TRIAL_STEPS
from robustopt.solvers.cstep.starts import draw_starts
from robustopt.solvers.run import Run

#: The default starts. A refit in Python may be slow.
_STARTS = 50


def refusal(options: CStep, criterion: Criterion) -> str | None:
    if criterion.has_distances:
        return None
    return "concentration needs a distance for each row, and this model has none"


def solve(options: CStep, criterion: Criterion, run: Run) -> Outcome:
    count = options.starts or _STARTS
    draws = list(
        draw_starts(
            options.start_kind, criterion.n, criterion.h, criterion.start_size, count, run.rng()
        )
    )
    fits: list[Fit] = []
    for rows in [np.arange(criterion.n)] * options.deterministic + draws:
        fits.append(concentrate(criterion, criterion.fit(np.sort(rows)), run.stopped, TRIAL_STEPS))
        run.report(min(fits, key=lambda fit: criterion.sign * fit.objective).objective)
        if run.stopped():
            break
    fits.sort(key=lambda fit: criterion.sign * fit.objective)
    best = fits[0]
    for fit in list({fit.subset.tobytes(): fit for fit in fits}.values())[: options.finalists]:
        fit = concentrate(criterion, fit, run.stopped)
        best = fit if improves(criterion, fit, best) else best
    return Outcome(best, info={"starts": len(fits)})
