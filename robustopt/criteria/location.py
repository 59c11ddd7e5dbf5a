"""The criteria of LTAD and LTED."""

from abc import abstractmethod

import numpy as np

from robustopt._watch import watched
from robustopt.algebra import linear, windows
from robustopt.algebra.linear import Hyperplane
from robustopt.criteria.base import Certified
from robustopt.criteria.compiled import SumOfLosses
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import Frame, Kernels, Pace, over_data
from robustopt.criteria.residuals import Linear
from robustopt.data.design import Design
from robustopt.data.rows import as_rows
from robustopt.kernels.boxes.points import EuclideanBoxes, ManhattanBoxes
from robustopt.kernels.fits.medians import spatial_median
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.location import Euclidean, Manhattan
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.relaxed.medians import AbsoluteSpread, EuclideanSpread
from robustopt.kernels.subsets.location import EuclideanSubsets, ManhattanSubsets

#: The relative gap to which a reported spatial median is solved.
_MEDIAN_GAP = 1e-11


class Location(SumOfLosses):
    """A trimmed sum of distances to a point."""

    analysis = "location:LocationAnalysis"
    #: The power of the data's unit in the loss.
    power: int = 1
    start_size = 1
    multiplies_columns = False

    def __init__(self, design: Design, h: int) -> None:
        super().__init__(design, len(design.values), h)

    def degeneracy(self, fit: Fit) -> str | None:
        if fit.exact_fit is None or self.h == 1:
            return None
        count = len(fit.exact_fit.rows)
        return (
            f"{count} of {self.n} rows are the same point, so the optimum is that point and flags "
            f"any other row. If that is not meant, raise h well above {count}"
        )

    @abstractmethod
    def _losses(self, offsets: Floats) -> Floats:
        """The loss of each case of offsets[variable, case], which may be overwritten."""

    @abstractmethod
    def _centre(self, block: Floats) -> tuple[Floats, float | None]:
        """The best point for these cases, and a bound on its value if it is found by iteration."""

    def fit(self, rows: Ints) -> Fit:
        rows = as_rows(rows, self.n)
        block = self.data.take(rows, axis=1)
        if np.ptp(block, axis=1).any():
            centre, bound = self._centre(block)
            objective = self._total(self._losses(block - centre[:, None]))
            return Fit(objective, rows, location=centre, bound=bound)
        point = block[:, 0].copy()
        copies = np.flatnonzero((self.data == point[:, None]).all(axis=0))
        flat = Hyperplane(np.eye(1, self.p)[0], float(point[0]), copies)
        return Fit(0.0, rows, location=point, exact_fit=flat if len(rows) >= self.h else None)

    def distances(self, fit: Fit) -> Floats:
        if fit.location is None:
            fit = Location.fit(self, fit.subset)
        return self._losses(self.data - np.asarray(fit.location, float)[:, None])

    def frame(self, anchor: Ints, scope: Ints | None = None, tame: bool = False) -> Frame:
        data = self.data if scope is None else self.data.take(scope, axis=1)
        block = data.take(anchor, axis=1)
        centre = linear.middle(block)
        scale = linear.power_of_two(np.abs(block - centre[:, None]).mean())
        z = data - centre[:, None]
        z /= scale
        return Frame(z, self._total(np.array([scale**self.power])))


class ManhattanDistances(Location, Linear):
    """LTAD: the sum of the h smallest L1 distances to a point."""

    is_location = True
    suits = frozenset({"subgradient"})
    _windows = windows.deviations
    kernels = Kernels(
        loss=over_data(Manhattan),
        subsets=over_data(ManhattanSubsets),
        pace=Pace(1.3e-8, 0.4, 0.58, 1.6e-7, 3.4),
        boxes=over_data(ManhattanBoxes),
        parts="sum",
        relaxation=lambda frame: AbsoluteSpread(frame.z, np.argsort(frame.z)),
    )

    def certified(self) -> Certified:
        return Certified("ltad")

    def _losses(self, offsets: Floats) -> Floats:
        return np.abs(offsets, out=offsets).sum(axis=0)

    def _centre(self, block: Floats) -> tuple[Floats, float | None]:
        return np.median(block, axis=1), None


class EuclideanDistances(Location):
    """LTED: the sum of the h smallest Euclidean distances to a point."""

    _windows = windows.deviations
    kernels = Kernels(
        loss=over_data(Euclidean),
        subsets=over_data(EuclideanSubsets),
        pace=Pace(3.6e-8, 0.6, 0.62, 4.1e-8, 5.4),
        boxes=over_data(EuclideanBoxes),
        parts="sum",
        relaxation=lambda frame: EuclideanSpread(frame.z, 1e-3),
    )

    def certified(self) -> Certified:
        return Certified("lted", by_rows=False, row_microseconds=6)

    def _losses(self, offsets: Floats) -> Floats:
        return np.sqrt(np.einsum("ij,ij->j", offsets, offsets))

    def _centre(self, block: Floats) -> tuple[Floats, float | None]:
        origin, m = linear.middle(block), block.shape[1]
        z = block - origin[:, None]
        scale = linear.power_of_two(np.abs(z).mean())
        z /= scale
        centre = np.zeros(self.p)
        lower = watched(
            self.p * z.size,
            lambda halt: spatial_median(
                z, np.arange(m), m, _MEDIAN_GAP, centre, new_work(self.p, m, halt)
            ),
        )
        return origin + scale * centre, scale * lower
