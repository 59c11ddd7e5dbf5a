"""LTS, LTA, LMS, and trimmed regression with any convex loss."""

import copy
import dataclasses
import math
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from robustopt import losses
from robustopt.algebra import exact_fits, groups, linear, rank, windows
from robustopt.algebra.linear import Plane, Whitening
from robustopt.data.collinear import check_design
from robustopt.data.design import Table, read_regression
from robustopt.data.from_formula import FromFormula
from robustopt.data.rows import as_rows, choose_h
from robustopt.errors import CoverageWarning, DataError, silenced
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
from robustopt.losses import Loss, ResidualLoss
from robustopt.models._compiled import CompiledModel, TrimmedLoss
from robustopt.models.base import Fit
from robustopt.models.frames import Frame, Kernels, Pace, over_data
from robustopt.models.trimmed.options import Options, checked
from robustopt.models.trimmed.snapshot import frozen
from robustopt.penalties import Penalty


class Regression(TrimmedLoss, FromFormula):
    """What the trimmed regressions share. p counts the intercept."""

    _family = "regression"
    _certified_as = "regression"
    _linear = True
    #: The power of the residual in the case loss.
    _power: ClassVar[int]
    #: The kernel that takes a least squares fit on to the model's own.
    _refit: ClassVar[Any] = None
    #: How to make the fit follow more than so many rows.
    _keep_more: ClassVar[str] = "raise h well above {}"

    def __init__(
        self,
        X: Any,
        y: Any,
        h: int | None = None,
        *,
        coverage: float | None = None,
        intercept: bool = True,
    ) -> None:
        self._declare(self._read(X, y, intercept), h, coverage, intercept, None)

    def _read(self, X: Any, y: Any, intercept: bool) -> Table:
        if y is None:
            raise DataError(f"{type(self).__name__} is a regression: it needs a response y")
        return read_regression(X, y, intercept)

    def _hold_design(self, table: Table, intercept: bool) -> None:
        self._hold(table)
        self.response, self.intercept = table.response, bool(intercept)
        self.p = len(self._data) - 1 + self.intercept
        if self.p == 0:
            raise DataError("X has no columns and intercept=False: there is nothing to fit")

    def _declare(
        self, table: Table, h: Any, coverage: Any, intercept: bool, options: Options | None
    ) -> None:
        self._hold_design(table, intercept)
        p, penalised = self.p, options is not None and bool(options.penalty)
        default, least, what = (self.n + p + 1) // 2, p + 1, f"{p} coefficients"
        if penalised:
            default, least, what = default if p < self.n else math.ceil(0.75 * self.n), 1, "a fit"
        self.h = choose_h(self.n, h, coverage, default=default, least=least, what=what)
        if options is not None and len(options.forced) > self.h:
            raise DataError(f"keep lists {len(options.forced)} rows, more than h={self.h}: raise h")
        if not penalised:
            check_design(self._data[:-1], self.columns, self.intercept)

    @property
    def X(self) -> Floats:
        """The predictors, read-only, without a column for the intercept."""
        return self._data[:-1].T

    @property
    def y(self) -> Floats:
        """The response, read-only."""
        return self._data[-1]

    @property
    def start_size(self) -> int:
        return self.p

    def fit(self, rows: Ints) -> Fit:
        return self._plain_fit(rows)

    def _plain_fit(self, rows: Ints) -> Fit:
        rows = as_rows(rows, self.n)
        block = self._data.take(rows, axis=1)
        whitening = linear.whiten(block[:-1], centred=self.intercept)
        plane, basis = linear.least_squares(block, self.intercept, whitening)
        if exact := self._exact_fit(rows, block, plane, basis):
            return exact
        plane, bound = self._own_fit(plane, basis, block)
        if not rank.spans(block[:-1], whitening, self._data[:-1], self.intercept):
            bound = self._full_bound(rows, block, plane)
        objective = self._total(np.abs(plane.residuals(block)) ** self._power)
        return Fit(objective, rows, plane.coef, plane.intercept, bound=min(bound, objective))

    def _exact_fit(self, rows: Ints, block: Floats, plane: Plane, basis: Whitening) -> Fit | None:
        """From the least squares fit of these rows, if they lie on it up to rounding."""
        if not (exact := linear.exact_plane(block, plane, basis, self.intercept)):
            return None
        if len(rows) < self.h:
            return Fit(0.0, rows, exact.coef, exact.intercept)
        exact, block = self._widest(exact, block)
        flat = exact.hyperplane(self._data, block)
        return Fit(0.0, rows, exact.coef, exact.intercept, exact_fit=flat)

    def _confirmed(self, fit: Fit, keep_subset: bool) -> Fit:
        plane = Plane(np.asarray(fit.coef), fit.intercept or 0.0)
        if exact_fits.holds(self._data[:, fit.subset], plane, self.intercept):
            return fit
        if not keep_subset and fit.exact_fit is not None and len(on := fit.exact_fit.rows) > self.h:
            rows = on[exact_fits.nearest(self._data[:, on], plane, self.intercept, self.h)]
            if exact_fits.holds(self._data[:, rows], plane, self.intercept):
                return dataclasses.replace(fit, subset=rows)
        return dataclasses.replace(fit, objective=self._objective_at(plane, fit.subset))

    def _objective_at(self, plane: Plane, rows: Ints) -> float:
        return self._total(np.abs(plane.residuals(self._data[:, rows])) ** self._power)

    def _own_fit(self, plane: Plane, basis: Whitening, block: Floats) -> tuple[Plane, float]:
        """The criterion's fit, from that of least squares, and a bound on its least value.

        The bound holds even where the best coefficients have more digits than a float.
        """
        u, residuals = basis(block[:-1]), plane.residuals(block)
        if self._refit is None:
            left = residuals - np.linalg.solve(u @ u.T, u @ residuals) @ u
            root, size = float(np.linalg.norm(left)), float(np.linalg.norm(residuals))
        else:
            step, m = np.zeros(len(u)), len(residuals)
            z = np.vstack([u, residuals])
            root = type(self)._refit(z, np.arange(m), m, step, new_work(len(z), m))
            plane = linear.shifted(plane, basis, step, block, self.intercept)
            size = self._total(np.abs(residuals))
        return plane, float(max(root - linear.ROUNDING * size, 0.0) ** self._power)

    def _full_bound(self, rows: Ints, block: Floats, plane: Plane) -> float:
        """A bound on a subset whose fit left out a column that is not truly dependent."""
        if 0 < len(part := rows[linear.ordinary(block)]) < len(rows):  # gross rows hide it
            return Regression.fit(self, part).bound or 0.0
        x = block[:-1]
        basis = linear.design(x, rank.exact_whitening(x, self.intercept), self.intercept)
        return self._own_fit(plane, basis, block)[1] if rank.is_round(basis(x)) else 0.0

    @cached_property
    def _has_thin_subset(self) -> bool:
        return rank.has_thin_subset(self._data[:-1], self.h, self.intercept)

    def _hidden_cluster(self) -> str | None:
        return super()._hidden_cluster() or rank.thin_reason(self.h, self._has_thin_subset)

    def _rounding_advice(self) -> str | None:
        return (
            "rounding keeps the gap open: on some subset the design is too ill-conditioned, or the "
            f"residuals are too small beside the values. {rank.MEND}"
        )

    def _degeneracy(self, fit: Fit) -> str | None:
        if fit.exact_fit is None:
            return None
        rows = fit.exact_fit.rows
        if len(values := np.unique(self.y[rows])) > self.p:  # any p values can be fitted exactly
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
        return np.abs(self._residuals(fit.coef, fit.intercept)) ** self._power

    def _residuals(self, coef: Any, intercept: float | None) -> Floats:
        return Plane(np.asarray(coef, float), intercept or 0.0).residuals(self._data)

    def _exact_at(self, fit: Fit) -> Fit | None:
        block, plane = self._data[:, fit.subset], Plane(np.asarray(fit.coef), fit.intercept or 0.0)
        if not linear.on_plane(block, plane, block).all():
            return None
        flat = plane.hyperplane(self._data, block) if len(fit.subset) >= self.h else None
        return Fit(0.0, fit.subset, plane.coef, plane.intercept, exact_fit=flat)

    def _widest(self, plane: Plane, block: Floats) -> tuple[Plane, Floats]:
        """Where many planes hold the block, turn to one that takes in the most other rows."""
        x = self._data[:-1]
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
            turns = plane.residuals(self._data[:, off]) / free.residuals(x[variables][:, off])
            order = np.argsort(turns)
            turns = turns[order]
            votes = np.searchsorted(turns, turns + 1e-9 * np.abs(turns), "right") - np.arange(
                off.size
            )
            winners = np.flatnonzero(votes == votes.max())
            wider = np.column_stack([block, self._data[:, off[order[winners[len(winners) // 2]]]]])
            turned = linear.exact_plane(
                wider, *linear.least_squares(wider, self.intercept), self.intercept
            )
            if turned is None:
                break
            plane, block = turned, wider
        return plane, block

    def _frame(self, anchor: Ints, scope: Ints | None = None, tame: bool = False) -> Frame:
        data = self._data if scope is None else self._data.take(scope, axis=1)
        whitening = rank.frame_whitening(data[:-1], anchor, self._data[:-1], self.intercept, tame)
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
        frame = Frame(transform(data), scale**self._power, transform)
        return frame.tamed() if tame else frame

    def _box_frame(self, anchor: Ints, scope: Ints | None) -> Frame:
        data = self._data if scope is None else self._data.take(scope, axis=1)
        return groups.aligned(self._frame(anchor, scope), data, self.h, self.intercept)

    def _adjusted(self, frame: Frame, theta: Floats) -> Floats | None:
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


class _WithOptions(Regression):
    """A sum of losses. Unless it is plain LTS or LTA, another model computes its criterion."""

    _loss: Loss | ResidualLoss
    _arguments = frozenset({"_other", "_loss"})
    _other: CompiledModel | None = None

    def __init__(
        self,
        X: Any,
        y: Any,
        h: int | None = None,
        *,
        coverage: float | None = None,
        intercept: bool = True,
        penalty: Penalty | None = None,
        bounds: Any = None,
        weights: Any = None,
        keep: Any = (),
    ) -> None:
        table = self._read(X, y, intercept)
        options = checked(table, penalty, bounds, weights, keep)
        self._declare(table, h, coverage, intercept, options)
        if (other := self._criterion(table, options)) is not None:
            self._other = other

    def _criterion(self, table: Table, options: Options) -> CompiledModel | None:
        return self._convex(table, options) if options else None

    def _convex(self, table: Table, options: Options) -> CompiledModel:
        from robustopt.models.trimmed.criterion import ConvexCriterion

        return ConvexCriterion(table, self.h, self.intercept, self._loss, options)

    @property
    def _core(self) -> CompiledModel:
        return self._other or self

    @property
    def _forced(self) -> Ints:
        return super()._forced if self._other is None else self._other._forced

    @property
    def start_size(self) -> int:
        return self.p if self._other is None else self._other.start_size

    def fit(self, rows: Ints) -> Fit:
        return self._plain_fit(rows) if self._other is None else self._other.fit(rows)

    def distances(self, fit: Fit) -> Floats:
        return super().distances(fit) if self._other is None else self._other.distances(fit)

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        if self._other is None or self._redefined():
            return super().evaluate(fit, keep_subset=keep_subset)
        return self._other.evaluate(fit, keep_subset=keep_subset)


class LTS(_WithOptions):
    """Least trimmed squares: minimise the sum of the h smallest squared residuals.

    `h` counts rows and defaults to (n + p + 1) // 2; `coverage` gives it as a fraction of n.
    `penalty`, `bounds`, `weights` and `keep` are those of `TrimmedRegression`.
    """

    _loss = losses.Squared()
    _power = 2
    _windows = windows.squares
    _kernels = Kernels(
        loss=over_data(Squares),
        subsets=over_data(SquaresSubsets),
        pace=Pace(3e-6, 0.6, 0.09, 1.8e-8, 8.5),
        boxes=over_data(SquaresBoxes),
        relaxation=over_data(ResidualSquares),
        swaps=over_data(SquaresSwaps),
        parts="sum",
    )


class LTA(_WithOptions):
    """Least trimmed absolute deviations: minimise the sum of the h smallest absolute residuals.

    `h` counts rows and defaults to (n + p + 1) // 2; `coverage` gives it as a fraction of n.
    `penalty`, `bounds`, `weights` and `keep` are those of `TrimmedRegression`.
    """

    _loss = losses.Absolute()
    _power = 1
    _refit = l1_fit
    _windows = windows.deviations
    _kernels = Kernels(
        loss=over_data(Absolute),
        subsets=over_data(AbsoluteSubsets),
        pace=Pace(1e-5, 0.6, 0.15, 2.5e-8, 8.1),
        boxes=over_data(AbsoluteBoxes),
        parts="sum",
        guide=over_data(Squares),
    )

    def _centre(self, window: Floats) -> float:
        return float(window[len(window) // 2])


class LMS(Regression):
    """Least median of squares: minimise the h-th smallest squared residual.

    `h` counts rows and defaults to (n + p + 1) // 2; `coverage` gives it as a fraction of n.
    """

    _power = 2
    _refit = chebyshev_fit
    _largest = True
    _certified_as = "lms"
    _windows = windows.ranges
    _kernels = Kernels(
        loss=over_data(Minimax),
        subsets=over_data(MinimaxSubsets),
        pace=Pace(3e-5, 0.8, 0.0, 1.7e-7, 5.5),
        boxes=over_data(MinimaxBoxes),
        parts="max",
        guide=over_data(Squares),
        rugged=100_000,
    )

    def _total(self, losses: Floats) -> float:
        return float(losses.max())

    def _centre(self, window: Floats) -> float:
        return float(window[0] + window[-1]) / 2


class TrimmedRegression(_WithOptions):
    """Minimise the sum of the h smallest weighted case losses, plus a penalty on the slopes.

    Args:
        loss: One of `robustopt.losses`, or your own.
        h: The rows to keep: (n + p + 1) // 2 by default, or three quarters of them if p >= n.
            `coverage` gives it as a fraction of n.
        penalty: From `robustopt.penalties`. With one, p may exceed n and columns may be collinear.
        bounds: (lower, upper) for the slopes, each a number or one for each slope.
        weights: One for each row, none negative. It multiplies the row's loss.
        keep: The positions of rows that must be among the h.
    """

    def __init__(
        self,
        X: Any,
        y: Any,
        loss: Loss | ResidualLoss,
        h: int | None = None,
        *,
        coverage: float | None = None,
        intercept: bool = True,
        penalty: Penalty | None = None,
        bounds: Any = None,
        weights: Any = None,
        keep: Any = (),
    ) -> None:
        if not isinstance(loss, Loss | ResidualLoss):
            raise TypeError(
                f"loss={loss!r} must be an object such as losses.Huber(1.5), or of your own "
                "subclass of losses.ResidualLoss or losses.Loss"
            )
        self.loss, self._loss = copy.copy(loss), frozen(loss)
        options = {"penalty": penalty, "bounds": bounds, "weights": weights, "keep": keep}
        super().__init__(X, y, h, coverage=coverage, intercept=intercept, **options)

    def _criterion(self, table: Table, options: Options) -> CompiledModel:
        for plain in () if options else (LTS, LTA):
            if type(self._loss) is type(plain._loss):
                with silenced(CoverageWarning):
                    return plain(self.X, self.y, self.h, intercept=self.intercept)
        return self._convex(table, options)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, loss={self.loss!r})"
