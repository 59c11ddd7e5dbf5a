"""Coordinates for the kernels, in which the penalty and the bounds still act on single axes."""

from typing import NamedTuple

import numpy as np

from robustopt.algebra import linear, rank
from robustopt.algebra.linear import Plane
from robustopt.criteria.any_loss.options import Options
from robustopt.criteria.any_loss.shape import Shape
from robustopt.criteria.frames import Frame
from robustopt.data.design import Design
from robustopt.kernels.boxes.convex import LEVER, POSITION, TWIN, ConvexBoxes
from robustopt.kernels.fits.curve import evaluate
from robustopt.kernels.fits.terms import (
    BASE,
    EXTRAS,
    HIGH,
    LASSO,
    LOW,
    RESPONSE,
    RIDGE,
    WEIGHT,
    ZERO,
    Terms,
)
from robustopt.kernels.jit import Floats, Ints, Mask
from robustopt.kernels.losses.convex import Convex
from robustopt.kernels.numeric.accurate import affine


class Chart(NamedTuple):
    """At theta, the slopes and then the intercept are `origin + theta @ axes`.

    The last coordinates each move one of the slopes `limited`, which have a penalty or a bound.
    """

    loss: Convex
    origin: Floats
    axes: Floats
    limited: Ints
    anchor: Ints
    #: How far each row's eta is from a good one, and whether every loss rises both ways.
    lever: Floats
    grows: bool

    def estimate(self, theta: Floats, options: Options) -> Floats:
        """A slope whose coordinate is at a kink or a bound is exactly there."""
        limits, first = self.loss.terms.limits, len(self.axes) - len(self.limited)
        estimate = self.origin + theta[: len(self.axes)] @ self.axes
        low, high, slopes = (
            options.low[self.limited],
            options.high[self.limited],
            estimate[self.limited],
        )
        for row, value in ((ZERO, 0.0), (LOW, low), (HIGH, high)):
            slopes = np.where(theta[first : len(self.axes)] == limits[row, first:], value, slopes)
        estimate[self.limited] = np.clip(slopes, low, high)
        return estimate


class Problem(NamedTuple):
    """All that defines the criterion."""

    design: Design
    shape: Shape
    options: Options

    @property
    def data(self) -> Floats:
        return self.design.values

    @property
    def intercept(self) -> bool:
        return self.design.intercept

    def arguments(self, estimate: Floats, rows: Ints | slice) -> tuple[Floats, Floats]:
        """The y and eta at which the loss is taken. For a loss of residuals: those, and 0."""
        block = self.data[:, rows]
        if self.shape.of_residual:
            residuals = Plane(estimate[:-1], estimate[-1]).residuals(block)
            return residuals, np.zeros(len(residuals))
        eta = affine(block[:-1], estimate[None, :-1], estimate[-1:])[0]
        return block[-1], eta + self.offset(rows)

    def offset(self, rows: Ints | slice) -> Floats | float:
        """What is still to be added to the linear predictor."""
        design = self.design
        return 0.0 if design.offset is None or design.offset_is_subtracted else design.offset[rows]

    def weights(self, rows: Ints | slice) -> Floats:
        given = self.design.weights
        return np.ones(self.data.shape[1])[rows] if given is None else given[rows]

    def losses(self, estimate: Floats, rows: Ints | slice = slice(None)) -> Floats:
        """Each row's weighted loss."""
        values, weights = (
            evaluate(self.shape.curve, *self.arguments(estimate, rows))[0],
            self.weights(rows),
        )
        return weights * np.where(
            weights > 0, np.nan_to_num(values, nan=np.inf, posinf=np.inf), 0
        ).clip(0)

    def objective(self, estimate: Floats, rows: Ints) -> float:
        return float(self.losses(estimate, rows).sum()) + self.options.penalty.value(estimate[:-1])

    def first_estimate(self, rows: Ints) -> Floats:
        """Slopes as near 0 as their bounds allow, and a central intercept."""
        slopes = np.clip(0.0, self.options.low, self.options.high)
        left = self.shape.guess[rows] - slopes @ self.data[:-1, rows] - self.offset(rows)
        return np.append(slopes, float(np.median(left)) if self.intercept else 0.0)

    def frame(self, estimate: Floats, anchor: Ints, scope: Ints) -> Frame:
        """The rows `scope` about an estimate, standardised on those at positions `anchor` in it."""
        options, x = self.options, self.data[:-1, scope]
        weights, origin = self.weights(scope), estimate.copy()
        limited = self._limited(x)
        idle = self._special & ~np.isin(np.arange(len(x)), limited)
        for j in np.flatnonzero(idle).tolist():  # any value fits as well, so take the cheapest
            origin[j] = np.clip(0.0, options.low[j], options.high[j])
            origin[-1] += (estimate[j] - origin[j]) * x[j, 0]
        y, eta = self.arguments(origin, scope)
        guess = self.shape.guess[scope]
        off = y if self.shape.of_residual else guess - eta
        # To meet the guess of a loss that falls for ever is no sign of a close fit.
        shares = np.where(self.shape.escape[scope[anchor]] != 0, 0.25, linear.ROUNDING)
        blur = float(np.mean(shares * np.abs(guess[anchor])))
        step = linear.power_of_two(max(float(np.abs(off[anchor]).mean()), blur))
        axes = step * self._axes(x, anchor, limited)
        unit = linear.power_of_two(min(self.objective(origin, scope[anchor]), 1e300) / len(anchor))
        forced = np.isin(scope, options.forced)
        z = np.vstack([affine(x, axes[:, :-1], axes[:, -1]), y, eta, weights / unit, forced])
        limits = self._limits(origin, axes, limited, unit)
        terms = Terms(self.shape.curve, limits, step, bool(self.shape.loss.smooth))
        grows = not self.shape.escape[scope].any()
        loss = Convex(z, terms, len(options.forced))
        return Frame(z, unit, Chart(loss, origin, axes, limited, anchor, off / step, grows))

    @property
    def _special(self) -> Mask:
        return self.options.bounded | bool(self.options.penalty)

    def _limited(self, x: Floats) -> Ints:
        """The slopes with a penalty or a bound, but for those that can rest at no cost."""
        options = self.options
        varies = np.ptp(x, axis=1) > 0 if self.intercept else x.any(axis=1)
        costs = bool(options.penalty) & ((options.low > 0) | (options.high < 0))
        return np.flatnonzero(self._special & ((varies & (options.low < options.high)) | costs))

    def _axes(self, x: Floats, anchor: Ints, limited: Ints) -> Floats:
        """The free slopes are whitened. The others lose what those explain, and are scaled."""
        plain, table = np.flatnonzero(~self._special), self.data[:-1]
        whitening = rank.frame_whitening(x[plain], anchor, table[plain], self.intercept, False)
        basis = linear.design(x[plain], whitening, self.intercept)
        free = np.zeros((len(basis.matrix), len(x) + 1))
        free[:, plain], free[:, -1] = basis.matrix, basis.offset
        others = np.zeros((len(limited), len(x) + 1))
        others[np.arange(len(limited)), limited] = 1.0
        if not len(limited):
            return free
        block = x[:, anchor]
        u = affine(block, free[:, :-1], free[:, -1])
        for _ in range(2):
            left = affine(block, others[:, :-1], others[:, -1])
            others -= np.linalg.lstsq(u.T, left.T, rcond=1e-10)[0].T @ free
        left = np.abs(affine(x, others[:, :-1], others[:, -1]))
        sizes = np.sqrt(np.mean(left[:, anchor] ** 2, axis=1))
        sizes = np.where(sizes > 1e-9 * left.max(axis=1), sizes, left.max(axis=1))
        scales = np.array([linear.power_of_two(size) for size in sizes])
        return np.vstack([free, others / scales[:, None]])

    def _limits(self, origin: Floats, axes: Floats, limited: Ints, unit: float) -> Floats:
        options, first = self.options, len(axes) - len(limited)
        limits = np.zeros((5, len(axes)))
        limits[LOW], limits[HIGH] = -np.inf, np.inf
        rates, own = axes[np.arange(first, len(axes)), limited], limits[:, first:]
        own[RIDGE] = options.penalty.ridge / unit * rates * rates
        own[LASSO] = options.penalty.lasso / unit * rates
        own[ZERO] = -origin[limited] / rates
        with np.errstate(over="ignore"):  # a bound that far from the origin is none
            own[LOW] = (options.low - origin[:-1])[limited] / rates
            own[HIGH] = (options.high - origin[:-1])[limited] / rates
        return limits


def boxes_over(frame: Frame) -> ConvexBoxes:
    """The parameter tree's bounds, in axes along which the criterion rises about equally."""
    chart: Chart = frame.transform
    loss, anchor = chart.loss, chart.anchor
    z, limits, step = loss.z, loss.terms.limits, loss.terms.step
    x, (p, n), h = z[:-EXTRAS] / step, (len(z) - EXTRAS, z.shape[1]), len(anchor)
    # Each row's loss rises by about `bend` / 2 when its eta moves by a step.
    y, eta, weights = z[RESPONSE], z[BASE], z[WEIGHT]
    slopes = evaluate(loss.terms.curve, y[anchor], eta[anchor] + [[-step], [step]])[1]
    bends = np.nan_to_num(weights[anchor] * (slopes[1] - slopes[0]) * step / 2, posinf=0.0)
    bend = float(bends.mean()) or 1.0
    # All the rows have a small say, for the directions in which the anchor's do not vary.
    tamed = x / np.maximum(1.0, np.abs(x).max(axis=0, initial=0.0) / 3)
    metric = x[:, anchor] * (bends / (bend * h)) @ x[:, anchor].T + 0.02 * tamed @ tamed.T / n
    metric += np.diag(2 * limits[RIDGE] / (bend * h) + (limits[LASSO] / (bend * h)) ** 2 + 1e-12)
    sizes = np.sqrt(metric.diagonal())
    factor = np.linalg.cholesky(metric / np.outer(sizes, sizes) + 1e-12 * np.eye(p))
    inverse = np.ascontiguousarray(factor.T * sizes)
    axes = np.ascontiguousarray(np.linalg.inv(factor.T) / sizes[:, None])
    own = np.zeros((p - LEVER, n))
    own[:p], own[-EXTRAS:] = affine(z[:p], axes.T, np.zeros(p)), z[-EXTRAS:]
    own[LEVER] = chart.lever
    _, first, group = np.unique(z, axis=1, return_index=True, return_inverse=True)
    own[POSITION], own[TWIN] = np.arange(n), first[group.ravel()]
    return ConvexBoxes(own, loss, axes, inverse, bend, chart.grows)
