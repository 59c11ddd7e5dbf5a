"""What is asked of which coefficient, and its exact answer for any deletion."""

import dataclasses
import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from robustopt.algebra.levels import Levels
from robustopt.algebra.partialled import Partialled
from robustopt.kernels.jit import Floats, Ints

CHANGES = ("sign", "significance", "significant reversal")
#: A partial correlation under this is 0.
_ZERO = 1e-13


class Estimate(NamedTuple):
    """The term's least squares coefficient. All three are NaN if the rows do not determine it."""

    estimate: float
    stderr: float
    pvalue: float


class Refit(NamedTuple):
    estimate: Estimate
    #: The multiple of the standard error at which the estimate is significant.
    critical: float


def critical_value(freedom: float, level: float) -> float:
    return float(-special.stdtrit(freedom, level / 2)) if freedom > 0 else math.inf


@dataclasses.dataclass(frozen=True, eq=False)
class Question:
    """`z` has the controls, the term and the response. An *item* is a row, or a group of them."""

    z: Floats
    #: The factor whose dummies are not among the controls. An intercept is one with a single level.
    levels: Levels | None
    weights: Floats
    change: str
    level: float
    errors: str
    clusters: Levels | None = None
    #: The absorbed factors, which cost one degree of freedom if they lie within the clusters.
    absorbed: tuple[Levels, ...] = ()
    groups: Levels | None = None
    #: That of the estimate from all rows.
    sign: float = 1.0

    @property
    def items(self) -> int:
        return len(self.weights) if self.groups is None else self.groups.count

    def weights_without(self, deleted: Any) -> Floats:
        kept = np.ones(self.items)
        kept[np.asarray(deleted, np.int64)] = 0.0
        return self.weights * (kept if self.groups is None else kept[self.groups.codes])

    def partialled(self, deleted: Any = ()) -> Partialled:
        return Partialled(self.z, 2, self.levels, self.weights_without(deleted))

    def meat(
        self, x: Floats, e: Floats, leverage: Floats, inside: Any, rank: int
    ) -> tuple[float, float]:
        """The variance of x'y, and its degrees of freedom. `rank` counts the term."""
        n = int(np.count_nonzero(inside))
        if n <= rank:
            return math.nan, 0.0
        if self.errors == "classical":
            return float(x @ x * (e @ e) / (n - rank)), n - rank
        if self.clusters is None:
            left = 1 - leverage - x * x / (x @ x)
            own = np.where(left > 1e-10, e / left.clip(1e-10), math.sqrt(e @ e / (n - rank)))
            return float(np.sum((x * own) ** 2)), n - rank
        count, sums = np.count_nonzero(self.clusters.sums(1.0 * inside)), self.clusters.sums(x * e)
        if count < 2:
            return math.nan, 0.0
        for factor in self.absorbed:
            part = factor.take(rows := np.flatnonzero(inside))
            if part.lies_within(self.clusters.take(rows)):
                rank -= int(np.count_nonzero(part.sizes)) - 1
        return float(sums @ sums * count / (count - 1) * (n - 1) / (n - max(rank, 1))), count - 1.0

    def refit_of(self, own: Partialled) -> Refit:
        (x, y), ((xx, xy), (_, yy)) = own.targets, own.totals.tolist()
        if xx == 0:
            return Refit(Estimate(math.nan, math.nan, math.nan), math.nan)
        slope = xy / xx if abs(xy) > _ZERO * math.sqrt(xx) * math.sqrt(yy) else 0.0
        variance, freedom = self.meat(x, y - slope * x, own.leverage, own.weights > 0, own.rank + 1)
        error = math.sqrt(variance) / xx
        t = abs(slope) / error if error else math.inf if slope else 0.0
        pvalue = float(2 * special.stdtr(freedom, -t))
        return Refit(Estimate(slope, error, pvalue), critical_value(freedom, self.level))

    def refit(self, deleted: Any = ()) -> Refit:
        if not self.weights_without(deleted).any():
            return Refit(Estimate(math.nan, math.nan, math.nan), math.nan)
        if (found := self._latest.get(key := np.sort(deleted).tobytes())) is None:
            self._latest.clear()
            self._latest[key] = found = self.refit_of(self.partialled(deleted))
        return found

    @cached_property
    def _latest(self) -> dict[bytes, Refit]:
        return {}

    def holds_at(self, found: Estimate) -> bool:
        same, significant = self.sign * found.estimate > 0, found.pvalue < self.level
        if self.change == "significant reversal":
            return significant and self.sign * found.estimate < 0
        return not (same and (significant or self.change == "sign"))

    def holds(self, deleted: Ints) -> bool:
        """Whether deleting these items makes the change, by a refit from the data."""
        return self.holds_at(self.refit(deleted).estimate)

    @property
    def side(self) -> int:
        """The change holds about where x'y is at most this times the critical value of x'y."""
        return {"sign": 0, "significance": 1, "significant reversal": -1}[self.change]
