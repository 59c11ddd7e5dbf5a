"""The MM step from an S-estimate, where each level of a factor has an effect."""

import dataclasses

import numpy as np

from robustopt.criteria import bisquare
from robustopt.criteria.levels.base import Estimate
from robustopt.inference import LEVEL
from robustopt.inference.analysis import Scores
from robustopt.inference.bisquare_errors import lack_of
from robustopt.inference.covariance import Evidence
from robustopt.inference.levels import LevelAnalysis
from robustopt.inference.mm import LAST_STEP, STEPS, MMAnalysis
from robustopt.inference.reweighted import Reweighted
from robustopt.kernels.jit import Floats
from robustopt.kernels.s_estimator.effects import place_effects


class LevelMMAnalysis(MMAnalysis, LevelAnalysis):  # type: ignore[misc]
    """Each effect starts from its S-estimate or from its level's median, whichever fits better."""

    def _explained(self, plane: object, rows: object) -> float | None:
        return None

    def _descent(self, width: float) -> tuple[Estimate, bool]:
        steps, theta = self.within.steps(), self.raw.theta
        origins = steps.rows[steps.starts[:-1]]
        partial = self.within.partial(theta)

        def gains(effects: Floats) -> Floats:
            return self.levels.sums(lack_of(partial - effects[self.levels.codes], width) ** 3)

        medians = self.levels.medians(partial)
        effects = np.where(gains(medians) > gains(self.raw.effects), medians, self.raw.effects)
        effects, partial, moved = effects - partial[origins], steps.y - theta @ steps.x, np.inf
        for _ in range(STEPS):
            before = partial - np.repeat(effects, steps.sizes)
            weights = lack_of(before, width) ** 2
            theta = steps.least_squares(theta, partial, weights)[0]
            partial = steps.y - theta @ steps.x
            totals = np.add.reduceat(weights, steps.starts[:-1])
            means = np.add.reduceat(weights * partial, steps.starts[:-1]) / totals.clip(1e-300)
            effects = np.where(totals > 0, means, effects)
            for _ in range(3):  # a small level settles slowly, and its steps cost little
                place_effects(partial, steps.starts, width, 0, effects)
            change = partial - np.repeat(effects, steps.sizes) - before
            moved = np.sqrt(weights @ change**2 / len(change)) / self.raw_scale
            if moved < max(LAST_STEP, 1e-12 * len(change)):
                break
        settled = moved < 1e-6 or moved < 1e-12 * len(partial)
        return Estimate(theta, effects + self.within.partial(theta)[origins]), bool(settled)

    def _reweight(self) -> tuple[Reweighted, Scores]:
        if self.estimate.objective == 0:
            flat = self.estimate.exact_fit
            final, scores = self._on_rows(np.array(flat.rows if flat else self.estimate.subset))
            return dataclasses.replace(final, weights=1.0 * (scores.values == 0)), scores
        scale, c = self.raw_scale, bisquare.for_efficiency(self.model.efficiency)
        self.latest, settled = self._descent(c * scale)
        residuals = self.within.residuals(self.latest)
        weights = lack_of(residuals, c * scale) ** 2
        inverse = self._inverse(weights)
        variances, _ = self._variances(weights, inverse)
        scores = Scores(residuals / (scale * np.sqrt(variances)), (1, self.model.n - self.model.p))
        final = self._presented(np.flatnonzero(~scores.beyond(LEVEL)), scale, weights, inverse)
        return self._finished(final, weights, final.r_squared, settled), scores

    def _evidence(self, final: Reweighted, scores: Scores) -> Evidence:
        suspects = self._suspects(self._residuals_of(final))
        space = self._space(np.asarray(final.weights))
        return self._stages(final).evidence(**space, scores=scores.values, suspects=suspects)

    def remarks(self) -> list[str]:
        return LevelAnalysis.remarks(self)
