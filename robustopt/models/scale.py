"""The S-estimator of regression (Rousseeuw and Yohai, 1984)."""

import math
import numbers
from fractions import Fraction
from typing import Any

import numpy as np

from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.regression import Squares
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.scale.bisquare import improve, solve_width
from robustopt.models import _groups, bisquare, linear
from robustopt.models.base import Fit, smallest
from robustopt.models.data import as_rows
from robustopt.models.design import check_design
from robustopt.models.frames import Frame, Kernels, Pace, over_data
from robustopt.models.linear import Plane, Whitening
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
        if fit._source is self or self._redefined():
            return fit
        if fit.coef is None:
            return self.fit(fit.subset)
        if fit.exact_fit is not None and (exact := self._exact(as_rows(fit.subset, self.n))):
            return exact
        found = self._at(Plane(np.asarray(fit.coef, float), fit.intercept or 0.0))
        return found if found.objective > 0 else self._exact(found.subset) or found

    def _at(self, plane: Plane) -> Fit:
        sizes = np.abs(plane.residuals(self._data))
        rows = smallest(sizes, self.h)
        width = edge = float(sizes[rows].max())
        if edge > 0:
            with np.errstate(over="ignore"):
                squares = (sizes / edge) ** 2
            width *= solve_width(squares, self.n, self._total_rho, 0.0, 1e-14, sizes)
        fit = Fit(width / self._c, rows, plane.coef, plane.intercept, bound=0.0)
        object.__setattr__(fit, "_source", self if width > 0 else None)
        return fit

    def _exact(self, rows: Ints) -> Fit | None:
        """The exact fit of these rows, if they are at least h and have one."""
        block = self._data.take(rows, axis=1)
        exact = self._exact_fit(rows, block, *linear.least_squares(block, self.intercept))
        return exact if exact is not None and exact.exact_fit is not None else None

    def _stepped(self, frame: Frame, theta: Floats, near: Ints) -> tuple[Fit, float]:
        """The end of a descent in a frame, and the scale that the kernel gave it."""
        (q, n), thetas, width = frame.z.shape, theta[None].copy(), np.zeros(1)
        halt = np.zeros(1, np.int8)
        improve(frame.z, self._total_rho, thetas, _STEPS, 0.0, width, halt, new_work(q, n))
        block = self._data.take(near[:: 1 + len(near) // 500], axis=1)
        fit = self._at(_plane(frame, thetas[0], block, self.intercept))
        return fit, float(width[0] * frame.unit / self._c)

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
        return _groups.along_gross_rows(super()._box_frame(anchor, scope), data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, p={self.p}, breakdown={self.breakdown:g})"
