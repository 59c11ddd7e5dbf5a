"""The S-estimator of regression (Rousseeuw and Yohai, 1984)."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np

from robustopt._watch import stopped, watched
from robustopt.algebra import linear, rank
from robustopt.algebra.linear import Plane, Whitening
from robustopt.algebra.order import smallest
from robustopt.criteria import bisquare, groups
from robustopt.criteria.adapter import Adapter
from robustopt.criteria.base import BoundSource, Certified
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import Frame, Kernels, Pace, over_data
from robustopt.criteria.regression import Regression
from robustopt.data.design import Design
from robustopt.data.rows import as_rows
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.regression import Squares
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.s_estimator.bisquare import improve, solve_width

#: The most frames that one descent goes through, and its most steps in each.
_FRAMES, _STEPS = 8, 500
NOT_A_SUBSET = "it searches subsets, and S is not a choice of rows"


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


def rho_total(design: Design, breakdown: float) -> tuple[int, float]:
    """The fewest rows that have any weight, and what the rows' rhos sum to."""
    total = Fraction(repr(breakdown)) * (design.n - design.coefficients)
    return design.n - math.floor(total), min(float(total), math.nextafter(math.floor(total) + 1, 0))


def width_of(sizes: Floats, nearest: Ints, total: float) -> float:
    """The width of residuals of these sizes, which it overwrites, given the h smallest."""
    edge, following = float(sizes[nearest].max()), np.delete(sizes, nearest).min(initial=np.inf)
    if edge == 0:
        return 0.0
    if total == len(sizes) - len(nearest) and following > 1e30 * edge:
        return float(following)  # the others' rhos fill the total, up to their last digit
    with np.errstate(over="ignore"):
        squares = (sizes / edge) ** 2
    return edge * solve_width(squares, len(sizes), total, 0.0, 1e-14, sizes)


def _with_work(call: Any, z: Floats, halt: Any) -> Any:
    return call(halt, new_work(*z.shape))


class Redefined(Adapter):
    """A subclass's own descent, which no search can prove."""

    methods: ClassVar[Mapping[str, str]] = {"cstep": "refit_steps"}
    bound_source: ClassVar[BoundSource] = "estimates"
    not_a_subset = NOT_A_SUBSET
    remedy = "'cstep'"

    def analysis_of(self, fit: Fit) -> str:
        return self.subclass_analysis


class BisquareScale(Regression):
    """The least s for which the bisquares rho(r / s) sum to at most `total`.

    Its objective is the *width* over c: see `kernels/s_estimator/bisquare.py`.
    """

    methods: ClassVar[Mapping[str, str]] = {"bnb": "width_tree", "cstep": "fast_s"}
    analysis = "mm:MMAnalysis"
    adapter = Redefined
    bound_source: ClassVar[BoundSource] = "estimates"
    not_a_subset = NOT_A_SUBSET
    power = 1
    _keep_more = "lower breakdown"
    # Least squares gives the starts.
    kernels = Kernels(loss=over_data(Squares), subsets=None, pace=Pace(0, 0, 0, 1.5e-8, 8.0, 20))

    def __init__(self, design: Design, breakdown: float) -> None:
        h, self.total = rho_total(design, breakdown)
        super().__init__(design, h)
        self.breakdown, self.c = breakdown, bisquare.for_breakdown(breakdown)
        self._work = self.n * self.p**2

    def certified(self) -> Certified:
        fields = {"intercept": [self.intercept], "bisquare": [self.c, self.breakdown]}
        return Certified(
            "s", fields, "widths:WidthAttempt", by_rows=False, is_spread=True, row_microseconds=40
        )

    def candidates(self) -> Iterator[Fit]:
        """The descent from every set of p or of h rows. On few rows, one is the optimum."""
        for size in (self.p, self.h):
            yield from (self.fit(np.array(r)) for r in itertools.combinations(range(self.n), size))

    def refitted(self, answer: Any) -> Fit:
        estimate = answer.subset, answer.coef, answer.intercept
        return self.evaluate(Fit(math.nan, *estimate, exact_fit=answer.exact_fit))

    def descended_from(self, coefficients: Floats) -> Fit:
        """The local optimum under these coefficients, any intercept first."""
        first = int(self.intercept)
        return self._descended(Plane(coefficients[first:], float(coefficients[0]) * first))

    def is_singular(self, rows: Ints) -> bool:
        """Whether these rows truly leave some coefficient free."""
        x = self.data[:-1]
        return rank.has_rank(x.take(rows, axis=1), self.p - 1, x, self.intercept)

    def within(self, scope: Ints) -> Fit:
        """Some h of these rows that are near to one plane, as an anchor for a frame."""
        data, rows = self.data.take(scope, axis=1), np.arange(len(scope))
        for _ in range(4):
            plane, _ = linear.least_squares(data.take(rows, axis=1), self.intercept)
            rows = smallest(np.abs(plane.residuals(data)), self.h)
        return Fit(math.nan, scope[rows])

    def fit(self, rows: Ints) -> Fit:
        """The local optimum that descent reaches from the least squares fit of these rows.

        Its `subset` is its own nearest rows, and it has the `bound` 0, since it proves nothing.
        """
        block = self.data.take(as_rows(rows, self.n), axis=1)
        return self._descended(linear.least_squares(block, self.intercept)[0])

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        if fit._source is self:
            return fit
        if fit.coef is None:
            return self.fit(fit.subset)
        if fit.exact_fit is not None and (exact := self._exact(as_rows(fit.subset, self.n))):
            return exact
        found = self._at(Plane(np.asarray(fit.coef, float), fit.intercept or 0.0))
        return found if found.objective > 0 else self._exact(found.subset) or found

    def _at(self, plane: Plane) -> Fit:
        sizes = np.abs(plane.residuals(self.data))
        rows = smallest(sizes, self.h)
        width = width_of(sizes, rows, self.total)
        fit = Fit(width / self.c, rows, plane.coef, plane.intercept, bound=0.0)
        object.__setattr__(fit, "_source", self if width > 0 else None)
        return fit

    def _objective_at(self, plane: Plane, rows: Ints) -> float:
        return self._at(plane).objective

    def _exact(self, rows: Ints) -> Fit | None:
        """The exact fit of these rows, if they are at least h and have one."""
        block = self.data.take(rows, axis=1)
        exact = self._exact_fit(rows, block, *linear.least_squares(block, self.intercept))
        return exact if exact is not None and exact.exact_fit is not None else None

    def _stepped(self, frame: Frame, theta: Floats, near: Ints) -> tuple[Fit, float]:
        """The end of a descent in a frame, and the scale that the kernel gave it."""
        z, least, trial = frame.z, np.inf, theta[: len(frame.z) - 1]
        for _ in range(len(z)):
            thetas, width = trial[None].copy(), np.zeros(1)
            call = functools.partial(improve, z, self.total, thetas, _STEPS, 0.0, width)
            watched(self._work, functools.partial(_with_work, call, z), stopped)
            if not width[0] < least:
                break
            theta, least = thetas[0], float(width[0])
            if stopped(self._work) or (turned := _turned(z, theta, least)) is None:
                break
            trial = turned
        block = self.data.take(near[:: 1 + len(near) // 500], axis=1)
        return self._at(_plane(frame, theta, block, self.intercept)), least * frame.unit / self.c

    def _descended(self, plane: Plane) -> Fit:
        """Descend in a frame that suits the nearest rows, and in another once it no longer does."""
        fit = self._at(plane)
        for _ in range(_FRAMES):
            if stopped(self._work):
                break
            frame, plane = (
                self.frame(fit.subset),
                Plane(np.asarray(fit.coef), fit.intercept or 0.0),
            )
            z = frame.z.take(fit.subset, axis=1)
            fitted = z[-1] - plane.residuals(self.data.take(fit.subset, axis=1)) / frame.unit
            theta = np.linalg.lstsq(z[:-1] @ z[:-1].T, z[:-1] @ fitted)[0]
            before, (found, _) = fit.objective, self._stepped(frame, theta, fit.subset)
            fit = found if found.objective < before else fit
            if not found.objective < 0.5 * before:
                break
        return self._exact(fit.subset) or fit

    def descended(self, frame: Frame, theta: Floats, near: Ints) -> Fit:
        """The local optimum under a fit in a frame. The rows `near` lie close to that fit.

        It stays in the frame if that suits the end of the descent, and that is far from exact.
        """
        if frame.z.shape[1] < self.n:
            return self._descended(_plane(frame, theta, self.data[:, near], self.intercept))
        fit, scale = self._stepped(frame, theta, near)
        if stopped(self._work) and scale > 1e-6 * frame.unit:
            return fit
        plane = Plane(np.asarray(fit.coef), fit.intercept or 0.0)
        z = frame.z.take(fit.subset, axis=1)
        sizes = np.linalg.eigvalsh(z @ z.T)
        terms = np.append(np.abs(plane.coef), 1.0) @ np.abs(self.data).max(axis=1)
        clear = sizes[0] > 1e-5 * sizes[-1] and scale > 1e6 * linear.ROUNDING * terms
        suits = clear and math.isclose(fit.objective, scale, rel_tol=1e-10)
        return fit if suits else self._descended(plane)

    def adjusted(self, frame: Frame, theta: Floats) -> Floats | None:
        return None

    @property
    def box_dimension(self) -> float:
        return self.p

    def box_frame(self, anchor: Ints, scope: Ints | None) -> Frame:
        data = self.data if scope is None else self.data.take(scope, axis=1)
        return groups.along_gross_rows(super().box_frame(anchor, scope), data)
