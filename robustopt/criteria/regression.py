"""The criteria of LTS, LTA and LMS."""

import dataclasses
import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from robustopt._watch import overdue, watched
from robustopt.algebra import exact_fits, linear, rank, windows
from robustopt.algebra.levels import Levels
from robustopt.algebra.linear import Plane, Whitening
from robustopt.criteria import groups
from robustopt.criteria.any_loss.options import Options
from robustopt.criteria.base import Certified, SquaresForm
from robustopt.criteria.compiled import SumOfLosses
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import Frame, Kernels, Pace, over_data
from robustopt.criteria.residuals import Linear
from robustopt.data.design import Design
from robustopt.data.rows import as_rows
from robustopt.kernels.boxes.squares import SquaresBoxes
from robustopt.kernels.boxes.vertices import AbsoluteBoxes, MinimaxBoxes
from robustopt.kernels.fits.chebyshev import chebyshev_fit
from robustopt.kernels.fits.l1 import l1_fit
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.regression import Absolute, Minimax, Squares
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.relaxed.targets import ResidualSquares
from robustopt.kernels.search.swaps import SquaresSwaps
from robustopt.kernels.subsets.regression import AbsoluteSubsets, MinimaxSubsets, SquaresSubsets


class Regression(SumOfLosses):
    """What the criteria of a regression's plain residuals share. p counts the intercept."""

    analysis = "regression:RegressionAnalysis"
    has_residuals = True
    #: The power of the residual in the case loss.
    power: int
    #: The kernel that takes a least squares fit on to the model's own.
    _refit: ClassVar[Any] = None
    #: How to make the fit follow more than so many rows.
    _keep_more: ClassVar[str] = "raise h well above {}"

    def __init__(self, design: Design, h: int) -> None:
        super().__init__(design, design.coefficients, h)
        self.intercept, self.start_size = design.intercept, self.p

    def fit(self, rows: Ints) -> Fit:
        rows = as_rows(rows, self.n)
        block = self.data.take(rows, axis=1)
        whitening = linear.whiten(block[:-1], centred=self.intercept)
        basis = linear.design(block[:-1], whitening, self.intercept)
        plane = linear.regress(block, self.intercept, basis, u := basis(block[:-1]))
        if exact := self._exact_fit(rows, block, plane, basis):
            return exact
        plane, bound = self._own_fit(plane, basis, u, block)
        if not rank.spans(block[:-1], whitening, self.data[:-1], self.intercept):
            bound = self._full_bound(rows, block, plane)
        objective = self._total(np.abs(plane.residuals(block)) ** self.power)
        return Fit(objective, rows, plane.coef, plane.intercept, bound=min(bound, objective))

    def _exact_fit(self, rows: Ints, block: Floats, plane: Plane, basis: Whitening) -> Fit | None:
        """From the least squares fit of these rows, if they lie on it up to rounding."""
        if not (exact := linear.exact_plane(block, plane, basis, self.intercept)):
            return None
        if len(rows) < self.h:
            return Fit(0.0, rows, exact.coef, exact.intercept)
        exact, block = self._widest(exact, block)
        flat = exact.hyperplane(self.data, block)
        return Fit(0.0, rows, exact.coef, exact.intercept, exact_fit=flat)

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        plane = Plane(np.asarray(fit.coef), fit.intercept or 0.0)
        if exact_fits.holds(self.data[:, fit.subset], plane, self.intercept):
            return fit
        if not keep_subset and fit.exact_fit is not None and len(on := fit.exact_fit.rows) > self.h:
            rows = on[exact_fits.nearest(self.data[:, on], plane, self.intercept, self.h)]
            if exact_fits.holds(self.data[:, rows], plane, self.intercept):
                return dataclasses.replace(fit, subset=rows)
        return dataclasses.replace(fit, objective=self._objective_at(plane, fit.subset))

    def _objective_at(self, plane: Plane, rows: Ints) -> float:
        return self._total(np.abs(plane.residuals(self.data[:, rows])) ** self.power)

    def _own_fit(
        self, plane: Plane, basis: Whitening, u: Floats, block: Floats
    ) -> tuple[Plane, float]:
        """The criterion's fit, from that of least squares, and a bound on its least value.

        u is the design in the basis. The bound holds even where the best coefficients have more
        digits than a float, or the clock cuts the fit short.
        """
        residuals = plane.residuals(block)
        if self._refit is None:
            left = residuals - np.linalg.solve(u @ u.T, u @ residuals) @ u
            root, size = float(np.linalg.norm(left)), float(np.linalg.norm(residuals))
        else:
            step, m = np.zeros(len(u)), len(residuals)
            z, refit = np.vstack([u, residuals]), type(self)._refit
            size, work = self._total(np.abs(residuals)), len(z) * z.size
            root = watched(
                work, lambda halt: refit(z, np.arange(m), m, step, new_work(len(z), m, halt))
            )
            if not (overdue(work) and self._total(np.abs(residuals - step @ u)) >= size):
                plane = linear.shifted(plane, basis, step, block, self.intercept)
        return plane, float(max(root - linear.ROUNDING * size, 0.0) ** self.power)

    def _full_bound(self, rows: Ints, block: Floats, plane: Plane) -> float:
        """A bound on a subset whose fit left out a column that is not truly dependent."""
        if 0 < len(part := rows[linear.ordinary(block)]) < len(rows):  # gross rows hide it
            return Regression.fit(self, part).bound or 0.0
        x = block[:-1]
        basis = linear.design(x, rank.exact_whitening(x, self.intercept), self.intercept)
        return self._own_fit(plane, basis, u, block)[1] if rank.is_round(u := basis(x)) else 0.0

    @cached_property
    def _has_thin_subset(self) -> bool:
        return rank.has_thin_subset(
            self.data[:-1], self.h, self.intercept, free=not len(self.forced)
        )

    def numerical_refusal(self, *, thorough: bool = True) -> str | None:
        thin = thorough and self._has_thin_subset
        return super().numerical_refusal() or rank.thin_reason(self.h, thin)

    def rounding_advice(self) -> str | None:
        return (
            "rounding keeps the gap open: on some subset the design is too ill-conditioned, or the "
            f"residuals are too small beside the values. {rank.MEND}"
        )

    def degeneracy(self, fit: Fit) -> str | None:
        if fit.exact_fit is None:
            return None
        rows = fit.exact_fit.rows
        if (
            len(values := np.unique(self.data[-1, rows])) > self.p
        ):  # any p values can be fitted exactly
            return None
        tied = f"is {values[0]:g}" if len(values) == 1 else f"has only {len(values)} values"
        return (
            f"the response {tied} in {len(rows)} of {self.n} rows, so the optimum fits those rows "
            "exactly and flags all the others. If that is a floor, a ceiling or a coarse scale, "
            f"{self._keep_more.format(len(rows))}, or model the other rows alone"
        )

    def distances(self, fit: Fit) -> Floats:
        if fit.coef is None:
            fit = Regression.fit(self, fit.subset)
        return np.abs(self._residuals(fit.coef, fit.intercept)) ** self.power

    def _residuals(self, coef: Any, intercept: float | None) -> Floats:
        return Plane(np.asarray(coef, float), intercept or 0.0).residuals(self.data)

    def exact_at(self, fit: Fit) -> Fit | None:
        block, plane = self.data[:, fit.subset], Plane(np.asarray(fit.coef), fit.intercept or 0.0)
        if not linear.on_plane(block, plane, block).all():
            return None
        flat = plane.hyperplane(self.data, block) if len(fit.subset) >= self.h else None
        return Fit(0.0, fit.subset, plane.coef, plane.intercept, exact_fit=flat)

    def _widest(self, plane: Plane, block: Floats) -> tuple[Plane, Floats]:
        """Where many planes hold the block, turn to one that takes in the most other rows."""
        x = self.data[:-1]
        for _ in range(len(x)):
            whitening = linear.whiten(block[:-1], centred=self.intercept)
            if not whitening.dropped:
                break
            free, variables, _ = linear.relation(
                block[:-1], whitening, whitening.dropped[0], self.intercept
            )
            off = np.flatnonzero(~linear.on_plane(x[variables], free, block[variables]))
            if not off.size:
                break
            turns = plane.residuals(self.data[:, off]) / free.residuals(x[variables][:, off])
            order = np.argsort(turns)
            turns = turns[order]
            votes = np.searchsorted(turns, turns + 1e-9 * np.abs(turns), "right") - np.arange(
                off.size
            )
            winners = np.flatnonzero(votes == votes.max())
            wider = np.column_stack([block, self.data[:, off[order[winners[len(winners) // 2]]]]])
            turned = linear.exact_plane(
                wider, *linear.least_squares(wider, self.intercept), self.intercept
            )
            if turned is None:
                break
            plane, block = turned, wider
        return plane, block

    def frame(self, anchor: Ints, scope: Ints | None = None, tame: bool = False) -> Frame:
        data = self.data if scope is None else self.data.take(scope, axis=1)
        whitening = rank.frame_whitening(data[:-1], anchor, self.data[:-1], self.intercept, tame)
        basis = linear.design(data[:-1], whitening, self.intercept)
        block = data.take(anchor, axis=1)
        plane, _ = linear.least_squares(block, self.intercept)
        spread = np.sqrt(np.mean(plane.residuals(block) ** 2))
        scale = linear.power_of_two(
            max(spread, linear.ROUNDING * abs(linear.middle(block[-1:])[0]))
        )
        matrix = np.zeros((len(basis.matrix) + 1, len(data)))
        matrix[:-1, :-1], matrix[-1] = basis.matrix, np.append(-plane.coef, 1.0) / scale
        transform = Whitening(matrix, np.append(basis.offset, -plane.intercept / scale), basis.kept)
        frame = Frame(transform(data), scale**self.power, transform)
        return frame.tamed() if tame else frame

    def box_frame(self, anchor: Ints, scope: Ints | None) -> Frame:
        data = self.data if scope is None else self.data.take(scope, axis=1)
        return groups.aligned(self.frame(anchor, scope), data, self.h, self.intercept)

    def design_frame(self, anchor: Ints) -> Frame:
        """A frame of the plain residuals, whose axes suit any factors."""
        return self.box_frame(anchor, None)

    def adjusted(self, frame: Frame, theta: Floats) -> Floats | None:
        if not self.intercept:
            return None
        p = len(frame.z) - 1
        residuals = np.sort(frame.z[p] - theta[:p] @ frame.z[:p])
        first = int(np.argmin(type(self)._windows(residuals, self.h)))
        adjusted = theta.copy()
        adjusted[0] += self._centre(residuals[first : first + self.h])
        return adjusted

    def _centre(self, window: Floats) -> float:
        """The best location of sorted values."""
        return float(window.mean())


def summed_loss(design: Design, loss: list[Any], options: Options) -> Certified:
    """The statement of a regression that sums a loss."""
    fields = {
        "intercept": [design.intercept],
        "loss": loss,
        "penalty": [options.penalty.ridge, options.penalty.lasso],
        "lower": [end if math.isfinite(end) else None for end in options.low],
        "upper": [end if math.isfinite(end) else None for end in options.high],
        "keep": options.forced,
        "weights": [design.weights is not None],
    }
    return Certified("regression", fields, row_microseconds=2 if loss == ["squared"] else 12)


class TrimmedSquares(Regression, Linear):
    """LTS: the sum of the h smallest squared residuals."""

    correction = "LTS"
    power = 2
    _windows = windows.squares
    kernels = Kernels(
        loss=over_data(Squares),
        subsets=over_data(SquaresSubsets),
        pace=Pace(3e-6, 0.6, 0.09, 1.8e-8, 8.5),
        boxes=over_data(SquaresBoxes),
        relaxation=over_data(ResidualSquares),
        swaps=over_data(SquaresSwaps),
        gram=True,
        parts="sum",
    )

    def box_frame(self, anchor: Ints, scope: Ints | None) -> Frame:
        data = self.data if scope is None else self.data.take(scope, axis=1)
        return groups.along_most_rows(super().box_frame(anchor, scope), data)

    def design_frame(self, anchor: Ints) -> Frame:
        return super().box_frame(anchor, None)

    def as_squares(self) -> SquaresForm:
        levels = Levels(np.zeros(self.n, np.int64), 1) if self.intercept else None
        return SquaresForm(self.data, levels, np.ones(self.n))

    def certified(self) -> Certified:
        return summed_loss(self.design, ["squared"], Options.none(len(self.data) - 1))


class TrimmedAbsolute(Regression, Linear):
    """LTA: the sum of the h smallest absolute residuals."""

    correction = "LTA"
    power = 1
    _refit = l1_fit
    _windows = windows.deviations
    kernels = Kernels(
        loss=over_data(Absolute),
        subsets=over_data(AbsoluteSubsets),
        pace=Pace(1e-5, 0.6, 0.15, 2.5e-8, 8.1),
        boxes=over_data(AbsoluteBoxes),
        parts="sum",
        guide=over_data(Squares),
    )

    def certified(self) -> Certified:
        return summed_loss(self.design, ["absolute"], Options.none(len(self.data) - 1))

    def _centre(self, window: Floats) -> float:
        return float(window[len(window) // 2])


class QuantileOfSquares(Regression, Linear):
    """LMS: the h-th smallest squared residual."""

    power = 2
    _refit = chebyshev_fit
    largest = True
    correction = "LMS"
    _windows = windows.ranges
    kernels = Kernels(
        loss=over_data(Minimax),
        subsets=over_data(MinimaxSubsets),
        pace=Pace(3e-5, 0.8, 0.0, 1.7e-7, 5.5),
        boxes=over_data(MinimaxBoxes),
        parts="max",
        guide=over_data(Squares),
        rugged=100_000,
    )

    def certified(self) -> Certified:
        return Certified("lms", {"intercept": [self.intercept]})

    def _total(self, losses: Floats) -> float:
        return float(losses.max())

    def _centre(self, window: Floats) -> float:
        return float(window[0] + window[-1]) / 2
