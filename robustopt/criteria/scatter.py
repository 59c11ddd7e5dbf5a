"""The criteria of MCD and MVE."""

import dataclasses
import math

import numpy as np

from robustopt._watch import watched
from robustopt.algebra import exact_fits, flats, linear, rank, windows
from robustopt.algebra.linear import Hyperplane, Whitening
from robustopt.algebra.order import smallest
from robustopt.criteria.base import Certified
from robustopt.criteria.compiled import Compiled
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import Frame, Kernels, Pace, over_data
from robustopt.data.columns import column_name
from robustopt.data.design import Design
from robustopt.data.rows import as_rows
from robustopt.kernels.boxes.ellipses import EllipseBoxes
from robustopt.kernels.boxes.ellipsoids import EllipsoidBoxes
from robustopt.kernels.fits.ellipsoid import ellipsoid_weights
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.scatter import Covering, Gaussian
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.relaxed.targets import Determinant
from robustopt.kernels.search.swaps import GaussianSwaps
from robustopt.kernels.subsets.scatter import CoveringSubsets, GaussianSubsets

#: The relative gap to which a reported covering ellipsoid is solved.
_ELLIPSOID_GAP = 1e-11


def logdet_gap(objective: float, bound: float, p: int) -> float:
    """The relative gap on det^(1/p), which units do not change."""
    return 0.0 if objective == bound else -math.expm1(min((bound - objective) / p, 700.0))


def log_volume(whitening: Whitening) -> float:
    """The log determinant of the covariance that a triangular whitening takes to the identity."""
    return float(-2 * np.log(np.abs(whitening.matrix[:, whitening.kept].diagonal())).sum())


def _moments(x: Floats, weights: Floats | None) -> tuple[Floats, Floats]:
    """The mean and covariance of x[variable, case], for weights that sum to 1 or equal ones."""
    origin = linear.middle(x)
    offsets = x - origin[:, None]
    mean = offsets.mean(axis=1) if weights is None else offsets @ weights
    offsets -= mean[:, None]
    if weights is None:
        return origin + mean, offsets @ offsets.T / x.shape[1]
    offsets *= np.sqrt(weights)
    return origin + mean, offsets @ offsets.T


def _covering(
    u: Floats, weights: Floats | None, hidden: bool
) -> tuple[Floats, Floats, float, float]:
    """The centre, whitening and log determinant of an ellipsoid, and how far it was stretched.

    It has the moments of these weights, and covers every case unless they are None.
    """
    centre, shape = _moments(u, weights)
    inverse = np.linalg.inv(
        np.linalg.cholesky(shape + np.diag(1e-12 * hidden * shape.diagonal() + 1e-30))
    )
    stretch = 1.0 if weights is None else ((inverse @ (u.T - centre).T) ** 2).sum(axis=0).max()
    inverse /= math.sqrt(stretch)
    return centre, inverse, -2 * float(np.log(inverse.diagonal()).sum()), stretch


class Scatter(Compiled):
    """What MCD and MVE share: an ellipsoid whose log determinant is the objective."""

    analysis = "scatter:ScatterAnalysis"
    suits = frozenset({"construct"})

    def __init__(self, design: Design, h: int) -> None:
        super().__init__(design, len(design.values), h)
        self.start_size = self.p + 1

    def gap(self, objective: float, bound: float) -> float:
        return logdet_gap(objective, bound, self.p)

    def fit(self, rows: Ints) -> Fit:
        rows = as_rows(rows, self.n)
        block = self.data.take(rows, axis=1)
        whitening = linear.whiten(block, centred=True)
        flat = self._flat_fit(rows, block, whitening) if whitening.dropped else None
        return flat or self._solid_fit(rows, block, whitening)

    def _solid_fit(self, rows: Ints, block: Floats, whitening: Whitening) -> Fit:
        """The fit of rows that do not count as flat."""
        if hidden := bool(whitening.dropped):
            whitening = linear.whiten(block, centred=True, tolerance=0)
        u = whitening(block)
        hidden = hidden and not rank.is_round(np.vstack([np.ones(len(rows)), u]))
        weights, lower = self._weights(u)
        centre, inverse, volume, stretch = _covering(u, weights, hidden)
        del u
        base = log_volume(whitening)
        objective = base + volume
        bound = None if lower is None else base + self.objective(lower)
        if hidden:  # rounding swamps a dimension, so the objective is only an estimate
            bound = -math.inf
        location, scatter = _moments(block, weights)
        fit = Fit(
            objective,
            rows,
            location=location,
            scatter=scatter * stretch,
            bound=bound,
            _state=Whitening(
                inverse @ whitening.matrix, inverse @ (whitening.offset - centre), whitening.kept
            ),
        )
        object.__setattr__(fit, "_source", self)
        return fit

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        block = self.data[:, fit.subset]
        if exact_fits.flatness(block).max() <= 1:
            return fit
        if not keep_subset and fit.exact_fit is not None and len(on := fit.exact_fit.rows) > self.h:
            new = self.fit(on[smallest(exact_fits.flatness(self.data[:, on]), self.h)])
            if new.exact_fit and exact_fits.flatness(self.data[:, new.subset]).max() <= 1:
                return new
        solid = self._solid_fit(fit.subset, block, linear.whiten(block, centred=True))
        return dataclasses.replace(fit, objective=solid.objective)

    def distances(self, fit: Fit) -> Floats:
        """Squared Mahalanobis distances. For a flat fit, infinity off the flat."""
        if fit._state is None:
            fit = Scatter.fit(self, fit.subset)
        whitening, on_flat = (fit._state, None) if isinstance(fit._state, Whitening) else fit._state
        out = np.empty(self.n)
        for start in range(0, self.n, 65536):
            u = whitening(self.data[:, start : start + 65536])
            out[start : start + 65536] = np.einsum("ij,ij->j", u, u)
        return out if on_flat is None else np.where(on_flat, out, np.inf)

    def _weights(self, u: Floats) -> tuple[Floats | None, float | None]:
        """The cases' weights in the fit of whitened data, and a bound on its magnitude."""
        return None, None

    def _flat_fit(self, rows: Ints, block: Floats, whitening: Whitening) -> Fit | None:
        """The fit of rows that lie on a hyperplane, if they truly do."""
        planes = []
        for j in whitening.dropped:
            plane, variables, exact = linear.relation(block, whitening, j, True)
            if exact:
                normal = np.zeros(self.p)
                normal[variables] = np.append(-plane.coef, 1.0)
                on = linear.on_plane(self.data[variables], plane, block[variables])
                planes.append((normal, plane.intercept, on))
        if not planes or not self._is_flat(block, whitening):
            return None
        on_flat = np.logical_and.reduce([on for _, _, on in planes])
        normal, offset, on = min(planes, key=lambda plane: int(plane[2].sum()))
        if (on != on_flat).any():  # an irrational mixture meets the data in the flat alone
            mix = [math.e ** (-k / 7) / np.ptp(v @ self.data).clip(1e-150) if not o.all() else 0.0
                   for k, (v, _, o) in enumerate(planes)]  # fmt: skip
            normal = np.array(mix) @ np.array([v for v, _, _ in planes])
            offset = float(np.array(mix) @ np.array([c for _, c, _ in planes]))
        length = float(np.linalg.norm(normal))
        flat = Hyperplane(normal / length + 0.0, offset / length, np.flatnonzero(on_flat))
        location, scatter = _moments(block, None)
        return Fit(
            -math.inf,
            rows,
            location=location,
            scatter=scatter * self._flat_stretch(whitening(block)),
            exact_fit=flat if len(rows) >= self.h else None,
            _state=(whitening, on_flat),
        )

    def _is_flat(self, block: Floats, whitening: Whitening) -> bool:
        """Whether cases that lie on a hyperplane to rounding truly do."""
        dropped = whitening.dropped
        return any(rank.is_dependent(block, whitening, j, self.data, True) for j in dropped)

    def _flat_stretch(self, u: Floats) -> float:
        return 1.0

    def degeneracy(self, fit: Fit) -> str | None:
        def named(columns: Ints) -> str:
            names = [column_name(self.design.columns, j) for j in columns[:5].tolist()]
            return ", ".join(names + ["..."] * (len(columns) > 5)) or "a column"

        aside, reasons = flats.indicators(self.data), []
        if fit.exact_fit is not None:
            free = flats.flat_of(self.data[:, fit.subset], {}).free
            reasons.append(
                f"exact fit: {len(fit.exact_fit.rows)} of {self.n} rows lie on a hyperplane, where "
                f"{named(np.setdiff1d(np.arange(self.p), free))} is constant or linear in the "
                f"rest. The objective is {fit.objective:g}, and rows are judged within the "
                "hyperplane"
            )
            if len(fit.exact_fit.rows) < self.n and not len(aside):
                reasons.append("those off it are flagged")
        if len(aside):
            reasons.append(
                f"the optimum favours rows that agree in {named(np.array(list(aside)))}, of only "
                "two values, so the distances and flags leave such columns out"
            )
        return "; ".join(reasons) or None

    def rounding_advice(self) -> str | None:
        return f"rounding keeps the gap open: some subset is too ill-conditioned. {rank.MEND}"

    def magnitude(self, objective: float) -> float:
        return math.exp(objective / self.p)

    def objective(self, magnitude: float) -> float:
        return self.p * math.log(magnitude) if magnitude > 0 else -math.inf

    def obvious(self) -> Fit | None:
        stride = max(1, self.n // 256)
        for column, value in zip(self.data, linear.middle(self.data), strict=True):
            common = np.mean(column[::stride] == value) >= 0.5 * self.h / self.n
            if common and len(rows := np.flatnonzero(column == value)) >= self.h:
                return self.fit(rows[: self.h])
        return None

    def _whitening(self, data: Floats, anchor: Ints, tame: bool) -> Whitening:
        return rank.frame_whitening(data, anchor, self.data, True, tame)

    def frame(self, anchor: Ints, scope: Ints | None = None, tame: bool = False) -> Frame:
        data = self.data if scope is None else self.data.take(scope, axis=1)
        whitening = self._whitening(data, anchor, tame)
        transform = linear.design(data, whitening, True)
        frame = Frame(transform(data), self.magnitude(log_volume(whitening)))
        return frame.tamed() if tame else frame


_GAUSSIAN = Kernels(
    loss=over_data(Gaussian),
    subsets=over_data(GaussianSubsets),
    pace=Pace(1.7e-6, 1.0, 0.08, 3.3e-8, 5.6),
    boxes=over_data(EllipseBoxes),
    relaxation=over_data(Determinant),
    swaps=over_data(GaussianSwaps),
    parts="mean",
    gram=True,
)


class CovarianceDeterminant(Scatter):
    """MCD: log det of the subset's covariance, with the divisor h."""

    correction = "MCD"
    _windows = windows.squares

    @property
    def kernels(self) -> Kernels:  # type: ignore[override]
        if self.p != 3:
            return _GAUSSIAN
        pace = _GAUSSIAN.pace._replace(growth=6.1, spare_rows=1600)
        return _GAUSSIAN._replace(boxes=over_data(EllipsoidBoxes), pace=pace)

    def certified(self) -> Certified:
        return Certified("mcd", minors=1)

    @property
    def box_dimension(self) -> float:
        return {2: 4, 3: 8}.get(self.p, math.inf)


class EllipsoidVolume(Scatter):
    """MVE: log det A of the least ellipsoid (x-c)' inv(A) (x-c) <= 1 that holds the subset."""

    correction = "MVE"
    _windows = windows.ranges
    kernels = Kernels(
        loss=over_data(Covering),
        subsets=over_data(CoveringSubsets),
        pace=Pace(1.4e-5, 1.0, 0.02),
        guide=over_data(Gaussian),
        rugged=8000,
        parts="max",
    )

    def certified(self) -> Certified:
        return Certified("mve", minors=3)

    def _weights(self, u: Floats) -> tuple[Floats | None, float | None]:
        m = u.shape[1]
        z, weights = np.vstack([np.ones(m), u]), np.empty(m)
        arguments = z, np.arange(m), m, _ELLIPSOID_GAP, np.inf, weights
        lower = watched(
            len(z) * z.size, lambda halt: ellipsoid_weights(*arguments, new_work(len(z), m, halt))
        )
        weights /= weights.sum()
        if lower == 0 and np.ptp(weights) > 0:  # cut short, perhaps still behind equal weights
            equal = len(u) * math.log(np.einsum("ij,ij->j", u, u).max())
            if not _covering(u, weights, True)[2] < equal:
                weights[:] = 1 / m
        return weights, lower

    def _flat_stretch(self, u: Floats) -> float:
        return float((u * u).sum(axis=0).max())
