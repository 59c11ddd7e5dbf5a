"""Simulated annealing on swaps, as a new backend. Run: python solvers/annealing.py"""

import math
from dataclasses import dataclass

import numpy as np

import robustopt as ro


@dataclass(frozen=True, kw_only=True)
class Annealing(ro.solvers.Backend):
    """Accepts any model of one subset. Proves nothing."""

    name = "annealing"

    steps: int = 1000
    #: Temperatures, as the relative loss that is accepted with probability 1 / e.
    hot: float = 0.3
    cold: float = 0.003

    def refusal(self, model):
        return "it swaps rows of one subset" if isinstance(model, ro.MINW | ro.MIND) else None

    def solve(self, model, run):
        rng, h = run.rng(), model.h
        order = rng.permutation(model.n)  # the first h rows are kept
        current = best = model.fit(np.sort(order[:h]))
        for temperature in np.geomspace(self.hot, self.cold, self.steps):
            if h == model.n or best.exact_fit is not None or run.stopped():
                break
            trial, i, j = order.copy(), rng.integers(h), rng.integers(h, model.n)
            trial[[i, j]] = trial[[j, i]]
            fit = model.fit(np.sort(trial[:h]))
            loss = model.gap(fit.objective, current.objective)  # above 0 if the trial is worse
            if loss <= 0 or rng.random() < math.exp(-loss / temperature):
                order, current = trial, fit
                if model.gap(fit.objective, best.objective) < 0:
                    best = fit
                    run.report(best.objective)
        return ro.solvers.Outcome(best)


if __name__ == "__main__":
    ro.register_backend(Annealing)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 2))
    y = X.sum(axis=1) + rng.normal(size=20) + 10 * (np.arange(20) < 4)
    print(ro.compare(ro.LTS(X, y), ["bnb", "cstep", "annealing"]))
