"""The S-estimator of regression (Rousseeuw and Yohai, 1984)."""

import math
import numbers
from fractions import Fraction
from typing import Any

import numpy as np

from robustopt.algebra import groups, linear
from robustopt.algebra.linear import Plane, Whitening
from robustopt.algebra.order import smallest
from robustopt.data.collinear import check_design
from robustopt.data.rows import as_rows
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.regression import Squares
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.s_estimator.bisquare import improve, solve_width
from robustopt.models import bisquare
from robustopt.models.base import Fit
from robustopt.models.frames import Frame, Kernels, Pace, over_data
from robustopt.models.regression import Regression

#: The most frames that one descent goes through, and its most steps in each.
_FRAMES, _STEPS = 8, 500
_LEAST_BREAKDOWN = 1e-6


def _share(name: str, value: Any, allowed: str, low: float, high: float) -> float:
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and low <= float(value) <= high
    ):
        raise ValueError(f"{name}={value!r} must be a fraction {allowed}")
    return float(value)


def _plane(frame: Frame, theta: Floats, block: Floats, intercept: bool) -> Plane:
    """The fit with the coefficients theta in a regression's frame. `block` holds rows near it."""
    matrix, offset, kept = frame.transform
    unit = 1 / matrix[-1, -1]
    origin = Plane(-matrix[-1, :-1] * unit, float(-offset[-1] * unit))
    basis = Whitening(matrix[:-1, :-1], offset[:-1], kept)
    return linear.shifted(origin, basis, theta[: len(matrix) - 1] * unit, block, intercept)


def _turned(z: Floats, theta: Floats, width: float) -> Floats | None:
    """If the rows with weight leave the fit free to turn, the fit through the middle of others.

    No step of a descent would reach a factor's level once all its rows have lost their weight.
    """
    u, residuals = z[:-1], z[-1] - theta @ z[:-1]
    live = u[:, np.abs(residuals) < width]
    values, vectors = np.linalg.eigh(live @ live.T)
    if not (live.size and (free := vectors[:, values < 1e-11 * values[-1]]).size):
        return None
    moves = free.T @ u
    lengths = np.linalg.norm(moves, axis=0)
    way = moves[:, np.argmax(lengths)] / max(lengths.max(), 1e-300)
    along = way @ moves
    alike = (np.abs(along) > 0.999 * lengths) & (lengths > 1e-6 * lengths.max())
    steps = np.sort(residuals[alike] / along[alike])
    return theta + steps[len(steps) // 2] * (free @ way) if len(steps) else None


class S(Regression):
    """Minimise a robust scale of the residuals. `reweighted` is the MM fit that starts from it.

    The scale is the least s for which the bisquares rho(r / s) sum to at most breakdown * (n - p).
    Every row counts, so there is no choice of rows. `h` is the fewest that can have any weight,
    and `subset` holds the h rows nearest to the fit.

    Args:
        breakdown: The share of bad rows that the fit withstands, at most 0.5.
        efficiency: That of the MM fit for Gaussian errors, beside least squares.
    """

    _linear = False
    _by_subsets = False
    _certified_as = "s"
    _power = 1
    _keep_more = "lower breakdown"
    # Least squares gives the starts.
    _kernels = Kernels(loss=over_data(Squares), subsets=None, pace=Pace(0, 0, 0, 1.5e-8, 8.0, 20))

    def __init__(
        self,
        X: Any,
        y: Any,
        *,
        breakdown: float = 0.5,
        efficiency: float = 0.95,
        intercept: bool = True,
    ) -> None:
        self.breakdown = _share("breakdown", breakdown, "from 1e-6 to 0.5", _LEAST_BREAKDOWN, 0.5)
        self.efficiency = _share("efficiency", efficiency, "from 0.3 to 0.9999", 0.3, 0.9999)
        self._hold_design(self._read(X, y, intercept), intercept)
        if self.n <= self.p:
            raise DataError(f"{self.p} coefficients need more than {self.n} rows: drop columns")
        total = Fraction(repr(self.breakdown)) * (self.n - self.p)
        self.h = self.n - math.floor(total)
        self._total_rho = min(float(total), math.nextafter(math.floor(total) + 1, 0))
        self._c = bisquare.for_breakdown(self.breakdown)
        check_design(self._data[:-1], self.columns, self.intercept)

    def fit(self, rows: Ints) -> Fit:
        """The local optimum that descent reaches from the least squares fit of these rows.

        Its `subset` is its own nearest rows, and it has the `bound` 0, since it proves nothing.
        """
        block = self._data.take(as_rows(rows, self.n), axis=1)
        return self._descended(linear.least_squares(block, self.intercept)[0])

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        if fit._source is self:
            return fit
        if fit.coef is None or self._redefined():
            return self.fit(fit.subset)
        if fit.exact_fit is not None and (exact := self._exact(as_rows(fit.subset, self.n))):
            return exact
        found = self._at(Plane(np.asarray(fit.coef, float), fit.intercept or 0.0))
        return found if found.objective > 0 else self._exact(found.subset) or found

    def _at(self, plane: Plane) -> Fit:
        sizes = np.abs(plane.residuals(self._data))
        rows = smallest(sizes, self.h)
        width = edge = float(sizes[rows].max())
        following = np.delete(sizes, rows).min(initial=np.inf)
        if edge > 0 and self._total_rho == self.n - self.h and following > 1e30 * edge:
            width = float(following)  # the others' rhos fill the total, up to their last digit
        elif edge > 0:
            with np.errstate(over="ignore"):
                squares = (sizes / edge) ** 2
            width *= solve_width(squares, self.n, self._total_rho, 0.0, 1e-14, sizes)
        fit = Fit(width / self._c, rows, plane.coef, plane.intercept, bound=0.0)
        object.__setattr__(fit, "_source", self if width > 0 else None)
        return fit

    def _objective_at(self, plane: Plane, rows: Ints) -> float:
        return self._at(plane).objective

    def _exact(self, rows: Ints) -> Fit | None:
        """The exact fit of these rows, if they are at least h and have one."""
        block = self._data.take(rows, axis=1)
        exact = self._exact_fit(rows, block, *linear.least_squares(block, self.intercept))
        return exact if exact is not None and exact.exact_fit is not None else None

    def _stepped(self, frame: Frame, theta: Floats, near: Ints) -> tuple[Fit, float]:
        """The end of a descent in a frame, and the scale that the kernel gave it."""
        z, least, trial = frame.z, np.inf, theta[: len(frame.z) - 1]
        for _ in range(len(z)):
            thetas, width, halt = trial[None].copy(), np.zeros(1), np.zeros(1, np.int8)
            improve(z, self._total_rho, thetas, _STEPS, 0.0, width, halt, new_work(*z.shape))
            if not width[0] < least:
                break
            theta, least = thetas[0], float(width[0])
            if (turned := _turned(z, theta, least)) is None:
                break
            trial = turned
        block = self._data.take(near[:: 1 + len(near) // 500], axis=1)
        return self._at(_plane(frame, theta, block, self.intercept)), least * frame.unit / self._c

    def _descended(self, plane: Plane) -> Fit:
        """Descend in a frame that suits the nearest rows, and in another once it no longer does."""
        fit = self._at(plane)
        for _ in range(_FRAMES):
            frame, plane = (
                self._frame(fit.subset),
                Plane(np.asarray(fit.coef), fit.intercept or 0.0),
            )
            z = frame.z.take(fit.subset, axis=1)
            fitted = z[-1] - plane.residuals(self._data.take(fit.subset, axis=1)) / frame.unit
            theta = np.linalg.lstsq(z[:-1] @ z[:-1].T, z[:-1] @ fitted)[0]
            before, (found, _) = fit.objective, self._stepped(frame, theta, fit.subset)
            fit = found if found.objective < before else fit
            if not found.objective < 0.5 * before:
                break
        return self._exact(fit.subset) or fit

    def _descended_from(self, frame: Frame, theta: Floats, near: Ints) -> Fit:
        """Stay in the frame if it suits the end of the descent, and that is far from exact."""
        if frame.z.shape[1] < self.n:
            return self._descended(_plane(frame, theta, self._data[:, near], self.intercept))
        fit, scale = self._stepped(frame, theta, near)
        plane = Plane(np.asarray(fit.coef), fit.intercept or 0.0)
        z = frame.z.take(fit.subset, axis=1)
        sizes = np.linalg.eigvalsh(z @ z.T)
        terms = np.append(np.abs(plane.coef), 1.0) @ np.abs(self._data).max(axis=1)
        clear = sizes[0] > 1e-5 * sizes[-1] and scale > 1e6 * linear.ROUNDING * terms
        suits = clear and math.isclose(fit.objective, scale, rel_tol=1e-10)
        return fit if suits else self._descended(plane)

    def _direct(self) -> Fit | None:
        return None

    def _adjusted(self, frame: Frame, theta: Floats) -> Floats | None:
        return None

    def _box_dimension(self) -> float:
        return self.p

    def _box_frame(self, anchor: Ints, scope: Ints | None) -> Frame:
        data = self._data if scope is None else self._data.take(scope, axis=1)
        return groups.along_gross_rows(super()._box_frame(anchor, scope), data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, p={self.p}, breakdown={self.breakdown:g})"
