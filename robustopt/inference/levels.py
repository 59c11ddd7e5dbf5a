"""Flags and the reweighted fit where each level of a factor has an effect.

It serves a model that absorbs the factor, and one that has its dummies and a shortcut.
"""

import dataclasses
import math
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import special

from robustopt.algebra.levels import Levels
from robustopt.algebra.linear import Plane
from robustopt.criteria.fit import Fit
from robustopt.criteria.levels.base import Estimate, Within
from robustopt.criteria.levels.shortcut import LevelShortcut
from robustopt.data.coding import listed
from robustopt.inference import LEVEL, corrections, frozen
from robustopt.inference.analysis import Scores
from robustopt.inference.any_loss.base import AT_A_BOUND, PENALISED, PRECISIONS
from robustopt.inference.any_loss.information import Inverse, invert
from robustopt.inference.covariance import Evidence, Precision
from robustopt.inference.regression import (
    LOST,
    RegressionAnalysis,
    least_squares_evidence,
    usual_leverage,
    variance_left,
)
from robustopt.inference.reweighted import Reweighted
from robustopt.inference.scatter import continuous_columns, predictor_distances
from robustopt.inference.spread import Suspects
from robustopt.kernels.jit import Floats, Ints

#: In a level that keeps no more rows than this, one outlier can push the others past the cutoff.
_SMALL = 8
#: The quantile of the differences within levels that gives the first scale.
_QUANTILE = 0.3


def lost_within(counts: Floats) -> float:
    """What the variance of the rows inside the cutoff must be multiplied by, in such levels.

    A flagged row takes one degree of freedom with it, and small levels have more rows than degrees.
    The rows of a level of three are often flagged together, and those of a pair always.
    """
    chances = np.select([counts < 2, counts == 2, counts == 3], [0, 1, 2.55], counts).sum()
    rate = chances / max((counts - 1).clip(0).sum(), 1)
    return (1 - LEVEL * rate) / (1 - (1 - (1 - LEVEL) / LOST) * rate)


class LevelAnalysis(RegressionAnalysis):
    """The raw fit gives the slopes. Each effect starts afresh from its level's median."""

    def __init__(self, model: Any, estimate: Fit) -> None:
        super().__init__(model, estimate)
        self.shortcut = cast("LevelShortcut | None", self.criterion.shortcut)
        self.within = self.shortcut.twin if self.shortcut else cast(Within, self.criterion)
        self.raw = (self.shortcut.estimate if self.shortcut else self.within.estimate_of)(estimate)
        self.levels, self.weights = self.within.levels, self.within.weights
        self.counts = self.levels.sums(1.0 * (self.weights > 0))
        #: The estimate of the latest refit.
        self.latest = self.raw
        #: Its weights.
        self._inside: Floats | None = None

    @cached_property
    def residuals(self) -> Floats:  # type: ignore[override]
        return frozen(self.within.residuals(self.raw))

    def _residuals_of(self, final: Reweighted) -> Floats:
        return self.within.residuals(self.latest)

    @cached_property
    def _sizes(self) -> tuple[int, int, int]:
        """n, p and h of a regression with an intercept and as much freedom."""
        spent = int(np.count_nonzero(self.counts) - 1 + np.sum(self.weights == 0))
        slopes = 0 if self.within.options.penalty else len(self.raw.theta)
        return max(self.model.n - spent, slopes + 2), slopes + 1, max(self.model.h - spent, 1)

    @cached_property
    def _centred(self) -> Floats:
        """The raw residuals, with each level of each factor moved to its median."""
        residuals, counted = np.array(self.residuals), 1.0 * (self.weights > 0)
        # Where a level splits evenly, its median leans to forced rows, and then to usual effects.
        away = np.abs(self.within.partial(self.raw.theta) - np.median(self.raw.effects))
        leaning = 1 / (1 + away / (np.median(away) or 1.0))
        leaning[self.within.forced] = 2.0
        for levels in (self.levels, *self.within.other_factors):
            residuals -= levels.medians(residuals, counted * (1 + 1e-4 * leaning))[levels.codes]
        return residuals

    @cached_property
    def raw_scale(self) -> float:  # type: ignore[override]
        """From differences within levels, which no choice of the effects can shrink."""
        if self.estimate.exact_fit is not None:
            return 0.0
        rows = np.flatnonzero(self.weights > 0)
        levels, values, weights = self.levels.take(rows), self.residuals[rows], self.weights[rows]
        order, starts = levels.ranked(values)
        codes, sizes = levels.codes[order], list[Floats]()
        # A fixed shuffle of each level's sorted rows, so that the table's order has no say.
        order = order[np.lexsort((np.random.default_rng(0).random(len(codes)), codes))]
        for lag in (1, 2, 3):
            i: Any = np.flatnonzero(levels.sizes[codes] >= 2 * lag)
            j: Any = order[starts[codes[i]] + (i - starts[codes[i]] + lag) % levels.sizes[codes[i]]]
            variances = 1 / weights[order[i]] + 1 / weights[j]
            sizes.append(np.abs(values[order[i]] - values[j]) / np.sqrt(variances))
        every = np.concatenate(sizes)
        every = every[every > 1e-9 * np.median(every)] if every.any() else np.zeros(1)
        factor = corrections.factor(corrections.RAW["LTS"], *self._sizes)
        return float(np.quantile(every, _QUANTILE) / special.ndtri((1 + _QUANTILE) / 2) * factor)

    def _first_scores(self) -> Scores:
        own = np.sqrt(self.weights / (1 + 1 / self.counts.clip(1)[self.levels.codes]))
        return Scores(self._centred * own / (self.raw_scale or 1e-100))

    def _kept(self, scores: Scores) -> Ints:
        """A small level loses one row at a time, and no level of any factor loses all."""
        sizes, counted = np.abs(scores.values), self.weights > 0
        kept = ~scores.beyond(LEVEL)
        kept[self.within.forced] = True
        if self._inside is not None:
            counts = self.levels.sums(1.0 * (self._inside > 0))[self.levels.codes]
            leaving = np.flatnonzero(~kept & (self._inside > 0) & (counts <= _SMALL))
            # Of a pair, whose residuals are alike, the row that is further from the start goes.
            worst = sizes[leaving] * (1 + 1e-6 * np.tanh(np.abs(self._first.values[leaving])))
            order = leaving[np.argsort(-worst, kind="stable")]
            kept[np.delete(order, np.unique(self.levels.codes[order], return_index=True)[1])] = True
        for levels in (self.levels, *self.within.other_factors):
            empty = levels.sums(1.0 * (kept & counted)) == 0
            rows = np.flatnonzero(empty[levels.codes] & counted)
            rows = rows[np.argsort(sizes[rows], kind="stable")]
            kept[rows[np.unique(levels.codes[rows], return_index=True)[1]]] = True
        if (short := self.least - int(kept.sum())) > 0:
            kept[np.argsort(np.where(kept, np.inf, sizes), kind="stable")[:short]] = True
        return np.flatnonzero(kept)

    @cached_property
    def _first(self) -> Scores:
        return self._first_scores()

    @property
    def _held(self) -> Any:
        limits, theta = self.within.limits, self.latest.theta
        return (theta <= limits.low) | (theta >= limits.high) | ((theta == 0) & (limits.lasso > 0))

    def _inverse(self, weights: Floats) -> Inverse:
        """Over the slopes, once the levels are taken out."""
        x = self.levels.centred(self.within.z[:-1], weights)
        return invert(x, weights, ~self._held, False, self.within.options.penalty.ridge)

    def _variances(self, weights: Floats, inverse: Inverse) -> tuple[Floats, float]:
        """Those of the residuals under errors of size 1, and their degrees of freedom."""
        fitted, own = weights > 0, np.where(weights > 0, weights, self.weights)
        of_level = own / self.levels.sums(weights).clip(1e-300)[self.levels.codes]
        of_slopes, m = own * inverse.spreads, int(fitted.sum())
        excused = np.where(of_slopes <= usual_leverage(m, len(inverse.u) + 1), of_slopes, 0.0)
        for levels in self.within.other_factors:  # a rare level is no unusual predictor
            of_other = own / levels.sums(weights).clip(1e-300)[levels.codes]
            excused = np.maximum(excused, np.minimum(of_other, of_slopes))
        variances = np.where(fitted, variance_left(of_level + of_slopes), 1 + of_level + excused)
        return variances, max(m - float((of_level + of_slopes)[fitted].sum()), 1.0)

    def _scale_of(self, errors: Floats, inside: Floats, freedom: float) -> float:
        small = corrections.factor(corrections.REWEIGHTED["LTS"], *self._sizes)
        return small * math.sqrt(self._lost * np.sum(errors[inside > 0] ** 2) / freedom)

    @cached_property
    def _lost(self) -> float:
        return lost_within(self.counts)

    def _refit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        within = self.within
        self._inside = inside = within.inside(rows)
        self.latest = within.least_squares(inside, within.limits)[0]
        if (on := within.on_plane(self.latest, inside)) is not None:
            return self._on_rows(np.flatnonzero(on))
        inverse = self._inverse(inside)
        variances, freedom = self._variances(inside, inverse)
        errors = within.residuals(self.latest) * np.sqrt(self.weights)
        scale = self._scale_of(errors, inside, freedom)
        scores = Scores(errors / (scale * np.sqrt(variances)), (1, freedom))
        return self._presented(rows, scale, inside, inverse), scores

    def _on_exact_fit(self, rows: Ints) -> tuple[Reweighted, Scores]:
        return self._on_rows(rows)

    def _on_rows(self, rows: Ints) -> tuple[Reweighted, Scores]:
        """Where these rows fit exactly."""
        rows = np.union1d(rows, np.flatnonzero(self.weights == 0))
        scores, inside = (
            np.copysign(np.inf, self.within.residuals(self.latest)),
            self.within.inside(rows),
        )
        scores[rows] = 0.0
        return self._presented(rows, 0.0, inside, self._inverse(inside)), Scores(scores, exact=True)

    def _explained_within(self, estimate: Estimate, weights: Floats) -> float | None:
        levels = Levels(self.levels.codes * 0, 1) if self.shortcut else self.levels
        y = self.within.z[-1:]
        about = (
            y[0] if self.shortcut and not self.model.intercept else levels.centred(y, weights)[0]
        )
        used = weights > 0
        total = weights[used] @ about[used] ** 2
        return (
            float(1 - weights[used] @ self.within.residuals(estimate)[used] ** 2 / total)
            if total
            else None
        )

    def _explained(self, plane: Plane, rows: Ints) -> float | None:
        return None

    def _presented(self, rows: Ints, scale: float, weights: Floats, inverse: Inverse) -> Reweighted:
        """The latest estimate in the model's own terms."""
        share, within = self._explained_within(self.latest, weights), self.within
        if self.shortcut:
            lost = self.shortcut.others[inverse.lost[:-1]]
            final = self._result(self.shortcut.plane(self.latest), rows, scale, lost)
            return dataclasses.replace(final, r_squared=share)
        fit = within.as_fit(math.nan, rows, self.latest)
        final = self._result(Plane(np.array(fit.coef), 0.0), rows, scale)
        held = np.r_[self._held, False] | bool(within.options.penalty)
        unknown = np.where(held, np.nan, np.where(inverse.lost, np.inf, 0.0))
        note = PENALISED if within.options.penalty else AT_A_BOUND if held.any() else None
        precision = Precision(np.zeros((0, len(unknown))), unknown)
        return final._with(precision, r_squared=share, note=note, _effects=fit._effects)

    def _suspects(self, residuals: Floats) -> Suspects:
        absorbed, names = self.within.absorbed, super()._suspects(residuals).names
        own = [names[j] for j in self.shortcut.others] if self.shortcut else names[:-1]
        each = [str(factor.name) for factor in absorbed.factors]
        names = [*(each[j] for j in absorbed.further[:, 0]), *own, names[-1], each[absorbed.main]]
        return Suspects([*self.within.z[:-1], self.within.z[-1] - residuals], names, self.levels)

    def _space(self, weights: Floats) -> dict[str, Any]:
        """The design as an `Evidence` has it."""
        if self.shortcut:
            x = self.criterion.data[:-1]
            return {
                "x": x,
                "axes": invert(x, weights, np.ones(len(x), bool), self.model.intercept).axes,
            }
        absorbed = self.within.absorbed
        counts = np.bincount(absorbed.further[:, 0], minlength=len(absorbed.factors)).tolist()
        further = [
            (Levels(f.codes, len(f.levels)), k)
            for f, k in zip(absorbed.factors, counts, strict=True)
            if k
        ]
        known = {"levels": self.levels, "further": tuple(further)}
        return {"x": self.within.z[:-1], "axes": self._inverse(weights).axes, **known}

    def _evidence(self, final: Reweighted, scores: Scores) -> Evidence:
        inside, residuals = self.within.inside(final.subset), self._residuals_of(final)
        evidence = Evidence(
            **self._space(inside),
            weights=inside,
            pulls=inside * residuals,
            shares=1 / self._lost,
            unit=final.scale * math.sqrt(self._lost),
            freedom=round(scores.freedom[1]),
            scores=np.where(self.weights > 0, scores.values, np.nan),
            suspects=self._suspects(residuals),
        )
        # Rows are unusual by their predictors, and not by the size of their level.
        slopes = dataclasses.replace(
            evidence, x=self.within.z[:-1], axes=self._inverse(inside).axes, levels=self.levels
        )
        own = least_squares_evidence(slopes, self.weights, residuals, final.scale)
        return dataclasses.replace(evidence, strays=own.strays, shares_at=own.shares_at)

    @cached_property
    def has_leverage(self) -> bool:  # type: ignore[override]
        return 2 * self.distance_columns().shape[1] < self.model.n

    def distance_columns(self) -> Floats:
        """With absorbed levels, a predictor is far out if it is so within its level."""
        X = continuous_columns(self.model.X)
        if self.shortcut:
            return X
        # A level's median would leave many zeros, and so an exact fit.
        return self.levels.centred(X.T).T

    @cached_property
    def distances(self) -> Scores:  # type: ignore[override]
        if not self.has_leverage:
            self.refuse("robust_distances", "over twice as many rows as continuous predictors")
        return predictor_distances(self.distance_columns())

    def untrimmed(self, X: Floats) -> tuple[str, Floats]:
        self.refuse("fitted_line", "a regression on one predictor")

    def settings(self) -> list[str]:
        options, design = self.within.options, self.criterion.design
        parts = {
            f"Penalty {options.penalty!r}.": bool(options.penalty),
            "The slopes have bounds.": options.bounded.any(),
            f"Forced rows ({len(options.forced)}).": len(options.forced) > 0,
        }
        each = design.absorbed.factors if design.absorbed else ()
        absorbed = ", ".join(f"{own.name} ({len(own.levels):,} levels)" for own in each)
        lines = [f"Absorbed: {absorbed}."] * bool(each) + [
            text for text, holds in parts.items() if holds
        ]
        return [" ".join(lines)] if lines else []

    def _small_levels(self) -> list[str]:
        absorbed, lines = self.within.absorbed, []
        what = {
            1: "one row, which can never be flagged",
            2: "two rows, and cannot show which is off",
        }
        for factor in absorbed.factors:
            counts = np.bincount(factor.codes, self.weights > 0, len(factor.levels))
            for size, text in what.items():
                if len(small := np.flatnonzero(counts == size)):
                    names = listed(tuple(np.fromiter(factor.levels, object)[small[:9]].tolist()))
                    lines.append(
                        f"Too small to show an outlier: {len(small):,} of the levels of "
                        f"{factor.name} have {text} ({names})."
                    )
        return lines

    def remarks(self) -> list[str]:
        weighted = [PRECISIONS] * (self.criterion.design.weights is not None)
        scale = f"Robust scale {self.scale:.6g}. Breakdown value {100 * self.breakdown:.3g}%"
        last = f"{scale}, for data in general position. A level's effect follows most of its rows."
        return [*filter(None, [self.reweighted.note]), *weighted, *self._small_levels(), last]
