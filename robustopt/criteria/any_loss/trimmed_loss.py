"""A regression whose loss or options the closed-form kernels do not cover."""

import dataclasses
import functools
import math
from functools import cached_property
from typing import Any

import numpy as np

from robustopt import errors, losses
from robustopt._watch import overdue, watched
from robustopt.algebra import exact_fits, linear, rank
from robustopt.algebra.linear import Plane
from robustopt.algebra.order import smallest
from robustopt.criteria.any_loss.charts import Problem, boxes_over
from robustopt.criteria.any_loss.options import Options
from robustopt.criteria.any_loss.overlap import safe_h
from robustopt.criteria.any_loss.separation import is_separated
from robustopt.criteria.any_loss.shape import examine
from robustopt.criteria.base import Certified
from robustopt.criteria.compiled import SumOfLosses
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import TAME, Frame, Kernels, Pace
from robustopt.criteria.regression import TrimmedSquares, summed_loss
from robustopt.data.design import Design
from robustopt.data.rows import as_rows
from robustopt.errors import DataError
from robustopt.kernels.fits.curve import evaluate
from robustopt.kernels.jit import EPS, Floats, Ints, Mask
from robustopt.kernels.losses.convex import FIRST, fit_all
from robustopt.kernels.relaxed.convex import WeightedLosses
from robustopt.kernels.subsets.convex import ConvexSubsets
from robustopt.losses import Loss, ResidualLoss

#: A fit is repeated in new coordinates until its relative gap is this small.
_GAP = 1e-9
_PASSES = 8
#: Under a penalty, a start needs no more rows than this (Alfons, Croux and Gelper, 2013).
_PENALISED_START = 3
_RATIONAL = (losses.Squared, losses.Absolute, losses.Huber, losses.Quantile)


class TrimmedLoss(SumOfLosses):
    """The sum of the h smallest weighted losses, the forced rows among them, plus the penalty."""

    analysis = "any_loss.choice:by_loss"
    subclass_analysis = "any_loss.choice:of_subclass"

    def __init__(
        self,
        design: Design,
        h: int,
        loss: Loss | ResidualLoss,
        options: Options,
        chosen: bool = True,
    ) -> None:
        """An h that the user has not `chosen` is raised where the loss needs it."""
        self.problem, self.notes = Problem(design, examine(loss, design.values[-1]), options), []
        if not chosen and (safe := safe_h(self.problem, h)) > h:
            self.notes.append(
                f"The default h is raised from {h} to {safe} of {design.n} rows. With fewer, "
                f"{type(loss).__name__} could keep rows that a plane nearly separates. So at most "
                f"{design.n - safe} outliers are withstood: for more, give h or coverage."
            )
            errors.warn(self.notes[0], errors.CoverageWarning)
            h = safe
        super().__init__(design, design.coefficients, h)
        self.forced = options.forced
        size = self.p * (2 if self.problem.shape.escape.any() else 1)
        if options.penalty and self.p > min(10, h // 2):
            size = _PENALISED_START
        self.start_size = min(size, h)
        self._check_classes()

    @property
    def kernels(self) -> Kernels:  # type: ignore[override]
        smooth = self.problem.shape.loss.smooth
        return Kernels(
            loss=lambda frame: frame.transform.loss,
            subsets=lambda frame: ConvexSubsets(frame.z, frame.transform.loss),
            boxes=boxes_over,
            relaxation=lambda frame: WeightedLosses(
                frame.z, frame.transform.loss.terms, np.arange(frame.z.shape[1])
            ),
            pace=Pace(1e-5 if smooth else 4e-5, 0.7, 0.2, 1e-7, 9.0),
            cost=(4.0 if smooth else 12.0) * (1 + self.p / 50),
        )

    def certified(self) -> Certified | str:
        loss: Any = self.problem.shape.loss
        if type(loss) not in _RATIONAL:
            return (
                "the checker knows the Squared, Absolute, Huber and Quantile losses, whose "
                f"arithmetic is rational, and not {type(loss).__name__}"
            )
        words = [type(loss).__name__.lower(), *map(float, dataclasses.astuple(loss))]
        return summed_loss(self.design, words, self.problem.options)

    def design_frame(self, anchor: Ints) -> Frame:
        """A frame of the plain residuals, whose axes suit any factors."""
        return TrimmedSquares(self.design, self.h).design_frame(anchor)

    def fit_rows(self, rows: Ints) -> Fit:
        """The fit of any rows, forced or not. If they are separated, its bound is 0."""
        rows = as_rows(rows, self.n)
        if exact := self._on_a_plane(rows):
            return exact
        estimate, objective, bound = self._minimise(rows)
        return Fit(objective, rows, estimate[:-1], float(estimate[-1]), bound=bound)

    def fit(self, rows: Ints) -> Fit:
        fit = self.fit_rows(rows)
        if len(rows) >= self.h and not np.isin(self.forced, rows).all():
            return dataclasses.replace(fit, objective=math.inf, bound=None, exact_fit=None)
        escapes = len(rows) == self.h and fit.bound == 0
        if escapes and is_separated(self.problem, fit.subset, wholly=True):
            raise self._no_optimum(
                f"h={self.h} of the rows are separated, and their loss tends to 0"
            )
        return fit

    def _minimise(self, rows: Ints) -> tuple[Floats, float, float]:
        """The estimate, its objective and a bound.

        Beside a gross row, or along a thin direction, a slope that matters can pass for rounding.
        So the bound is that of the ordinary rows, and a thin subset has none.
        """
        problem, part = self.problem, rows[self._ordinary[rows]]
        best, least, bound = self._passes(part) if len(part) else (None, math.inf, 0.0)
        if best is not None and self._has_thin_subset:
            x, table = self.data[:-1, part], self.data[:-1]
            whitening = linear.whiten(x, centred=problem.intercept)
            bound *= rank.spans(x, whitening, table, problem.intercept)
        if len(part) < len(rows):
            least = math.inf if best is None else problem.objective(best, rows)
            if not least - bound <= _GAP * bound:  # the gross rows pull on the fit
                other, objective, _ = self._passes(rows)
                if best is None or objective < least:
                    best, least = other, objective
        assert best is not None
        return best, least, min(bound, least)

    @cached_property
    def _ordinary(self) -> Mask:
        return linear.ordinary(self.data[:-1], TAME)

    @cached_property
    def _has_thin_subset(self) -> bool:
        """Whether some subset's fit rests on its design's last digits, and no penalty holds it."""
        problem, x = self.problem, self.data[:-1]
        if penalty := problem.options.penalty:
            rows, guess = np.arange(self.n), problem.shape.guess
            most = problem.objective(problem.first_estimate(rows), rows)
            step = linear.usual(np.abs(guess - np.median(guess))) or 1.0
            far = TAME * step / (float(np.ptp(x, axis=1).max(initial=0.0)) or 1.0)
            if penalty.value(np.array([far])) >= most:
                return False
        held = penalty or problem.options.bounded.any() or len(self.forced)
        free = problem.shape.of_residual and not held
        return rank.has_thin_subset(x, self.h, problem.intercept, free=free)

    def numerical_refusal(self, *, thorough: bool = True) -> str | None:
        if not thorough:
            return super().numerical_refusal()
        if not self._ordinary.all():
            return (
                f"row {np.argmin(self._ordinary)} of X lies over a million spreads from the rest, "
                "too far for a search with this loss or option to bound: drop such placeholders"
            )
        return super().numerical_refusal() or rank.thin_reason(self.h, self._has_thin_subset)

    def _passes(self, rows: Ints) -> tuple[Floats, float, float]:
        """The kernel's estimate, objective and bound. Each pass starts in the scale of the last."""
        problem, bound = self.problem, 0.0
        used = rows[problem.weights(rows) > 0]
        best = problem.first_estimate(used if len(used) else rows)
        least, inside = problem.objective(best, rows), np.arange(len(used))
        work = len(used) * self.p**2
        for _ in range(_PASSES if len(used) else 0):
            if overdue(work):
                break
            if least == 0 or self._vanishes(best, used):
                return best, 0.0, 0.0
            frame = problem.frame(best, inside, used)
            chart, theta = frame.transform, np.zeros(len(frame.z))
            call = functools.partial(fit_all, frame.z, chart.loss.terms, inside, theta)
            value, lower = watched(work, call)
            estimate = chart.estimate(theta, problem.options)
            objective, before = problem.objective(estimate, rows), least
            if objective < least:
                best, least = estimate, objective
            # A bound from a scale far above the optimum's holds that scale's rounding.
            bound = max(bound, (lower - 1e-14 * len(used)) * frame.unit)
            if least - bound <= _GAP * least or not least < before * (1 - _GAP):
                break
            if value < 1e-12 and problem.shape.escape[used].all():
                break
        return best, least, min(bound if len(used) else least, least)

    def _counted(self, rows: Ints) -> Ints:
        """Those of the rows that have any weight, or all if none has."""
        used = rows[self.problem.weights(rows) > 0]
        return used if len(used) else rows

    def _on_a_plane(self, rows: Ints) -> Fit | None:
        """The exact fit of a loss of residuals, if these rows have one that costs nothing."""
        problem, options = self.problem, self.problem.options
        if not problem.shape.of_residual or options.penalty:
            return None
        block, intercept = self.data.take(self._counted(rows), axis=1), problem.intercept
        plane = linear.exact_plane(block, *linear.least_squares(block, intercept), intercept)
        if plane is None:
            return None
        coef = np.clip(plane.coef, options.low, options.high)
        return self.exact_at(Fit(0.0, rows, coef, plane.intercept))

    def exact_at(self, fit: Fit) -> Fit | None:
        problem, plane = self.problem, Plane(np.asarray(fit.coef), fit.intercept or 0.0)
        block = self.data[:, self._counted(fit.subset)]
        zero = evaluate(problem.shape.curve, 0.0, 0.0)[0] == 0
        if not (problem.shape.of_residual and zero) or problem.options.penalty.value(plane.coef):
            return None
        if not linear.on_plane(block, plane, block).all():
            return None
        flat = plane.hyperplane(self.data, block) if len(fit.subset) >= self.h else None
        return Fit(0.0, fit.subset, plane.coef, plane.intercept, exact_fit=flat)

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        problem, estimate, rows = self.problem, self._estimate(fit), self._counted(fit.subset)
        plane = Plane(estimate[:-1], float(estimate[-1]))
        if fit.exact_fit is None:
            holds = self._vanishes(estimate, rows, strict=True)
        else:
            holds = exact_fits.holds(self.data[:, rows], plane, problem.intercept)
        objective = 0.0 if holds else problem.objective(estimate, fit.subset)
        return dataclasses.replace(fit, objective=objective)

    def _vanishes(self, estimate: Floats, rows: Ints, *, strict: bool = False) -> bool:
        """Whether the objective is 0 but for the rounding of eta: if `strict`, each row's own."""
        problem = self.problem
        if problem.options.penalty.value(estimate[:-1]) or problem.shape.escape[rows].any():
            return False
        (y, eta), x, slopes = (
            problem.arguments(estimate, rows),
            self.data[:-1, rows],
            estimate[:-1],
        )
        terms = np.abs(slopes) @ np.abs(x) + abs(estimate[-1]) + np.abs(problem.offset(rows))
        guess = np.abs(problem.shape.guess[rows])
        # Rows share the rounding of the estimate, but for that of any gross ones.
        small = guess <= 1e8 * guess[guess > 0].min(initial=np.inf)
        sizes = np.minimum(terms + terms[small].mean(), 1e3 * (guess + np.median(guess[small])))
        own = np.abs(slopes) @ np.spacing(np.abs(x)) + np.spacing(np.maximum(terms, guess))
        if not problem.shape.of_residual:  # through a link such as log, y's last place is eta's
            own += EPS * min(1.0, float(np.ptp(problem.shape.guess[rows])))
        moves = np.abs(slopes) @ np.abs(x - linear.middle(x)[:, None])
        shared = 0.0 if strict else np.median(own) + linear.NEGLIGIBLE * (moves + np.median(moves))
        blur = np.minimum(linear.ROUNDING * sizes, linear.LAST_PLACES * own + shared)
        values, slopes = evaluate(problem.shape.curve, y, eta + [[-1], [1]] * blur)
        turns = (slopes[0] <= 0) & (slopes[1] >= 0)
        return bool((turns & (values[0] <= 2 * blur * (slopes[1] - slopes[0]))).all())

    def _estimate(self, fit: Fit) -> Floats:
        fit = self.fit(fit.subset) if fit.coef is None else fit
        return np.append(np.asarray(fit.coef, float), fit.intercept or 0.0)

    def distances(self, fit: Fit) -> Floats:
        values = self.problem.losses(self._estimate(fit))
        values[self.forced] = FIRST
        return values

    def allows(self, fit: Fit) -> bool:
        options, coef = self.problem.options, np.asarray(fit.coef)
        return bool(((options.low <= coef) & (coef <= options.high)).all())

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        problem, rows = self.problem, as_rows(fit.subset, self.n)
        problem.shape.check_unchanged()
        estimate = self._estimate(fit)
        if fit.coef is not None and not self.allows(fit):
            fit = self.fit(rows)  # a backend's estimate counts only within the bounds
            estimate = self._estimate(fit)
        whole = np.isin(self.forced, rows).all()
        if whole and fit.objective == 0 and (exact := self.fit(rows)).objective == 0:
            return (keep_subset and exact.exact_fit and self.exact_at(fit)) or exact
        nearest, objective = (
            smallest(self.distances(fit), self.h),
            problem.objective(estimate, rows),
        )
        least = problem.objective(estimate, nearest)
        if not whole or (not keep_subset and least < objective * (1 - 1e-14)):
            rows, objective = nearest, least
        if not math.isfinite(objective):
            raise DataError(f"no fit that was found has a finite objective: {self._overflow}")
        if is_separated(problem, rows, wholly=False):
            raise self._no_optimum("on the best rows found, the loss falls as a coefficient grows")
        return Fit(objective, rows, estimate[:-1], float(estimate[-1]), bound=fit.bound)

    @property
    def _overflow(self) -> str:
        return (
            f"the formula of the loss {type(self.problem.shape.loss).__name__} overflows on far "
            "rows. Write it in a form that stays finite, as with np.logaddexp, or rescale y"
        )

    def ceiling(self) -> tuple[float, str]:
        weights = self.problem.weights(slice(None))
        least = weights.min(initial=np.inf, where=weights > 0)
        return float(self.problem.shape.ceiling * least), self._overflow

    def _check_classes(self) -> None:
        """Refuse at once where the intercept alone takes h rows' loss to 0."""
        problem = self.problem
        escape, free = problem.shape.escape, problem.weights(slice(None)) == 0
        if np.count_nonzero(free) >= self.h:
            raise DataError(
                f"{free.sum()} rows have the weight 0, enough to fill h={self.h}: drop them"
            )
        for way in (1, -1) if problem.intercept else ():
            rows = (escape == way) | free
            if rows.sum() >= self.h and rows[self.forced].all():
                value = self.data[-1, np.argmax(escape == way)]
                raise self._no_optimum(
                    f"h={self.h} of the {rows.sum()} rows with y = {value:g} can be kept alone, "
                    "and their loss tends to 0 as the intercept grows",
                    slopes=False,
                )

    def _no_optimum(self, cause: str, *, slopes: bool = True) -> DataError:
        hold = "add a penalty or bounds on the slopes, " * slopes
        return DataError(
            f"{self.problem.shape.loss!r} has no finite optimum here: {cause}. Raise h or "
            f"coverage, {hold}or list rows of each kind in keep"
        )

    def frame(self, anchor: Ints, scope: Ints | None = None, tame: bool = False) -> Frame:
        problem, scope = self.problem, np.arange(self.n) if scope is None else scope
        estimate, _, bound = self._minimise(scope[anchor])
        if bound == 0 and problem.shape.escape.any():  # that fit may lie at infinity
            estimate = problem.first_estimate(scope[anchor])
        return problem.frame(estimate, anchor, scope)

    def seed_subsets(self) -> list[Ints]:
        return [np.union1d(rows, self.forced) for rows in super().seed_subsets()]

    def rounding_advice(self) -> str | None:
        return (
            "rounding keeps the gap open: on some subset the design is too ill-conditioned, or the "
            f"losses are too small beside the values. {rank.MEND}"
        )
