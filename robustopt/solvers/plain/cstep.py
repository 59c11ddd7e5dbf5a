"""Concentration steps by the model's own refits."""

import numpy as np

from robustopt.models.base import Fit
from robustopt.models.capabilities import Plain
from robustopt.models.steps import concentrate, improves
from robustopt.solvers.base import Outcome
from robustopt.solvers.heuristic.cstep import CStep
from robustopt.solvers.heuristic.nested import TRIAL_STEPS
from robustopt.solvers.heuristic.starts import draw_starts
from robustopt.solvers.run import Run

#: The default starts. A refit in Python may be slow.
_STARTS = 50


def refusal(options: CStep, model: Plain) -> str | None:
    if model.has_distances:
        return None
    return "concentration needs a distance for each row, and this model has none"


def solve(options: CStep, model: Plain, run: Run) -> Outcome:
    count = options.starts or _STARTS
    draws = list(
        draw_starts(options.start_kind, model.n, model.h, model.start_size, count, run.rng())
    )
    fits: list[Fit] = []
    for rows in [np.arange(model.n)] * options.deterministic + draws:
        fits.append(concentrate(model, model.fit(np.sort(rows)), run.stopped, TRIAL_STEPS))
        run.report(min(fits, key=lambda fit: model.sign * fit.objective).objective)
        if run.stopped():
            break
    fits.sort(key=lambda fit: model.sign * fit.objective)
    best = fits[0]
    for fit in list({fit.subset.tobytes(): fit for fit in fits}.values())[: options.finalists]:
        fit = concentrate(model, fit, run.stopped)
        best = fit if improves(model, fit, best) else best
    return Outcome(best, info={"starts": len(fits)})
