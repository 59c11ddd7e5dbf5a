"""What the regressions with absorbed factors share."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from robustopt.algebra import exact_fits, linear
from robustopt.algebra.levels import Levels, determined, factor_of
from robustopt.algebra.linear import Hyperplane, Plane
from robustopt.criteria.any_loss.options import Options
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.levels.slopes import Limits
from robustopt.data.design import Design
from robustopt.kernels.jit import Floats, Ints, Mask
from robustopt.kernels.numeric.accurate import affine

#: The most 0/1 columns that a search treats as factors.
_BINARY = 10


class Estimate(NamedTuple):
    """The slopes, after those of any further factors' dummies, and the largest factor's effects."""

    theta: Floats
    effects: Floats


class Within(Criterion):
    """`z` has the further factors' dummies, the predictors and the response."""

    floor = 0.0
    multiplies_columns = True
    #: Whether it is least squares, with at most a ridge. Only that has bounds.
    is_quadratic = False
    has_distances = True
    has_no_program = "it has no formulation for absorbed factors: write them as C(...) terms"
    methods: ClassVar[Mapping[str, str]] = {"bnb": "level_tree", "cstep": "level_steps"}
    without_method = "its absorbed levels are solved exactly by 'cstep', and 'bnb' may prove it"

    def __init__(self, design: Design, h: int, options: Options) -> None:
        super().__init__(design, design.coefficients, h)
        assert design.absorbed is not None
        self.absorbed, self.options, self.forced = design.absorbed, options, options.forced
        self.levels, self.z = self.absorbed.levels, self.absorbed.with_dummies(design.values)
        self.limits = Limits.of(options, len(self.absorbed.further))
        self.weights = np.ones(self.n) if design.weights is None else design.weights
        self.start_size = min(self.p, h)

    @abstractmethod
    def steps(self, levels: Levels | None = None, rows: Ints | None = None) -> Any:
        """Its descent on these rows, or all, with exact steps on this factor, or the largest."""

    @abstractmethod
    def descended(
        self, theta: Floats, stopped: Callable[[], bool] = bool, steps: Any = None
    ) -> Fit:
        """The local optimum under these slopes. `steps` saves building its descent again."""

    @cached_property
    def other_factors(self) -> list[Levels]:
        """The further factors, and any among the predictors."""
        absorbed = (f for j, f in enumerate(self.absorbed.factors) if j != self.absorbed.main)
        every: list[Any] = [*absorbed, *self.design.factors]
        own = [Levels(f.codes, len(f.levels)) for f in every]
        lines = (self.data[at.start] for at in self.design.terms.values() if len(at) == 1)
        binary = [x > x.min() for x in lines if ((x == x.min()) | (x == x.max())).all()]
        return own + [Levels(x.astype(np.int64), 2) for x in binary[:_BINARY] if x.any()]

    def certified(self) -> str:
        name = self.absorbed.factors[0].name
        return f"the checker knows no absorbed factor, such as {name}: write it as C({name})"

    def partial(self, theta: Floats) -> Floats:
        """The residuals before the effects."""
        return Plane(theta, 0.0).residuals(self.z)

    def residuals(self, estimate: Estimate) -> Floats:
        partial, own = self.partial(estimate.theta), estimate.effects[self.levels.codes]
        residuals = partial - own
        if np.abs(own).max() < 1e5 * np.median(np.abs(residuals[:: 1 + self.n // 500])):
            return residuals
        return affine(np.vstack([self.z, own]), np.r_[-estimate.theta, 1, -1][None], np.zeros(1))[0]

    def estimate_of(self, fit: Fit) -> Estimate:
        if fit.coef is None or fit._effects is None:
            fit = self.fit(fit.subset)
        effects, of_dummies = self.absorbed.apart(fit._effects or ())
        return Estimate(np.r_[of_dummies, np.asarray(fit.coef)], effects)

    def as_fit(self, objective: float, rows: Ints, estimate: Estimate, **more: Any) -> Fit:
        first = len(self.absorbed.further)
        each = self.absorbed.by_factor(estimate.effects, estimate.theta[:first])
        return Fit(objective, rows, estimate.theta[first:], 0.0, _effects=each, **more)

    def allows(self, fit: Fit) -> bool:
        coef = np.asarray(fit.coef)
        return bool(((self.options.low <= coef) & (coef <= self.options.high)).all())

    def least_squares(self, weights: Floats, limits: Limits | None = None) -> tuple[Estimate, Ints]:
        """The fit under these weights, and the columns that its rows determine.

        A level without weight gets the median of its partial residuals.
        """
        rows = np.flatnonzero(weights > 0)
        block, levels, own = self.z.take(rows, axis=1), self.levels.take(rows), weights[rows]
        centred, roots = levels.centred(block, own), np.sqrt(own)
        centred *= roots
        r, theta = factor_of(centred), np.zeros(len(block) - 1)
        kept = determined(block[:-1], levels, own, r[:, :-1])
        if limits and len(theta):
            theta = limits.solve(r[:, :-1], r[:, -1])
        elif len(kept):
            inverse = np.linalg.inv(factor_of(r[:, kept].T))
            for _ in range(3):  # each turn gains digits
                left = levels.centred(Plane(theta, 0.0).residuals(block)[None], own)[0] * roots
                along = (centred[:-1] @ left)[kept] @ inverse
                theta[kept] += inverse @ along
                if along @ along <= 1e-18 * (left @ left):
                    break
        partial = self.partial(theta)
        effects = partial[self.levels.pivots(weights)]
        effects += levels.means(partial[rows] - effects[levels.codes], own)
        if not levels.sizes.all():
            effects = np.where(levels.sizes > 0, effects, self.levels.medians(partial))
        return Estimate(theta, effects), kept

    def on_plane(self, estimate: Estimate, weights: Floats) -> Mask | None:
        """The rows that fit up to rounding, if all of those with weight do."""
        sizes, own = np.abs(self.residuals(estimate)), np.abs(estimate.effects)[self.levels.codes]
        factors, used = np.r_[np.abs(estimate.theta), 1.0], weights > 0
        extent = np.maximum(self.z.max(axis=1), -self.z.min(axis=1))
        if sizes[used].max(initial=0.0) > linear.ROUNDING * (factors @ extent):
            return None
        places = factors @ linear.last_place(self.z, self.z[:, used]) + np.spacing(own)
        places += self.levels.means(places, weights)[self.levels.codes]
        moves = factors @ np.abs(self.levels.centred(self.z, weights))
        on = sizes <= linear.LAST_PLACES * places + linear.NEGLIGIBLE * (
            moves + np.median(moves[used])
        )
        return on if on[used].all() else None

    def exact(self, estimate: Estimate, rows: Ints) -> Fit | None:
        """The fit as an exact one, if these rows lie on it and it costs no penalty."""
        if self.limits.penalty(estimate.theta):
            return None
        if (on := self.on_plane(estimate, self.inside(rows))) is None:
            return None
        normal = np.r_[-estimate.theta[len(self.absorbed.further) :], 1.0] + 0.0
        flat = Hyperplane(normal / np.linalg.norm(normal), 0.0, np.flatnonzero(on))
        return self.as_fit(0.0, rows, estimate, exact_fit=flat if len(rows) >= self.h else None)

    def inside(self, rows: Ints) -> Floats:
        """The weights of these rows, and 0 for the others."""
        weights = np.zeros(self.n)
        weights[rows] = self.weights[rows]
        return weights

    @abstractmethod
    def objective_at(self, estimate: Estimate, rows: Ints) -> float: ...

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        estimate, rows = self.estimate_of(fit), fit.subset[self.weights[fit.subset] > 0]
        block, levels = self.z[:, rows], self.levels.take(rows)
        residuals = self.residuals(estimate)[rows]
        if exact_fits.holds_within(block, estimate.theta, residuals, levels):
            return fit
        objective = self.objective_at(estimate, fit.subset)
        return dataclasses.replace(fit, objective=objective or math.ulp(0.0))

    def degeneracy(self, fit: Fit) -> str | None:
        if fit.exact_fit is None or np.any(fit.coef):
            return None
        return (
            f"the response is constant within levels in {len(fit.exact_fit.rows)} of {self.n} "
            "rows, so the optimum fits those exactly and flags all the others. If that is a coarse "
            "scale, or a response that seldom changes, keep more rows"
        )

    def rounding_advice(self) -> str | None:
        return (
            "rounding keeps the gap open: the residuals are too small beside the farthest values, "
            "or a predictor barely varies within the levels of some subset. Drop placeholders, "
            "and centre each variable before taking powers or products"
        )
