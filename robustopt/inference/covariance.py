"""The covariance of a regression's refit: classical, sandwich or clustered.

The refit solves sum(x * pull) = 0. If its rows were fixed, each would resist a move of the fit with
its `weight`. But rows leave and enter as the fit moves, so only a `share` of that is left.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from robustopt.algebra.levels import Levels
from robustopt.errors import DataError
from robustopt.inference.spread import Spread, Suspects, spread_of
from robustopt.kernels.jit import Floats
from robustopt.kernels.numeric.accurate import affine

#: The degrees of freedom of a scale that is taken as known.
KNOWN = 1e8
#: A row with less than this share of its variance left in its residual determines its own fit.
OWN_FIT = 1e-10
#: No row's share is under this. The linear theory fails where the cut is far inside the spread.
_LEAST_SHARE = 0.15


class Precision(NamedTuple):
    """`root.T @ root` is the covariance of an estimate: the slopes and then the intercept.

    `unknown` is 0 where that holds, infinite where the rows do not determine a coefficient, and
    NaN where its error has no meaning. `freedom` is that of the t distribution.
    """

    root: Floats
    unknown: Floats
    freedom: float = KNOWN

    @classmethod
    def of(cls, root: Floats, lost: object = (), freedom: float = KNOWN) -> "Precision":
        unknown, places = np.zeros(root.shape[1]), np.asarray(lost)
        unknown[places if places.size else []] = np.inf
        return cls(root, unknown, freedom)

    @classmethod
    def exact(cls, size: int) -> "Precision":
        return cls.of(np.zeros((0, size)))

    @property
    def errors(self) -> Floats:
        return np.linalg.norm(self.root, axis=0) + self.unknown


def cut_share(cutoff: float, sizes: Floats | float) -> Floats:
    """The share of a row that is kept only within the cutoff, for Gaussian errors of any size."""
    edge = np.minimum(cutoff / np.asarray(sizes), 100.0).clip(1e-6) ** 2 / 2
    return special.gammainc(1.5, edge) / special.gammainc(0.5, edge)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """What each row adds to a refit. Rows outside it have the weight 0.

    `axes.T @ axes` is the inverse of the weighted Gram matrix of x[variable, case] and a constant,
    after any `levels` are taken out.
    """

    x: Floats
    axes: Floats
    weights: Floats
    pulls: Floats
    shares: Floats | float
    #: The classical covariance is `unit` squared times that inverse, unless the pulls' `variances`
    #: are given.
    unit: float
    freedom: float
    variances: Floats | None = None
    levels: Levels | None = None
    #: Each further absorbed factor, with the number of its dummies among x.
    further: tuple[tuple[Levels, int], ...] = ()
    #: How many like rows each one stands for.
    copies: Floats | None = None
    #: Pulls that the choice of rows may have taken away. Their effect counts as a further error.
    strays: Floats | None = None
    #: The standardized residuals, what their spread may change with, and the shares at any spread.
    scores: Floats | None = None
    suspects: Suspects | None = None
    shares_at: Callable[[Floats], Floats] | None = None
    #: Kinds of errors that this fit has in a form of its own.
    own: Mapping[str, Callable[["Evidence"], tuple[Floats, float]]] = dataclasses.field(
        default_factory=dict
    )

    def basis(self, weights: Floats) -> Floats:
        """The design in the `axes`, less its levels' means under these weights."""
        u = affine(self.x, self.axes[:, :-1], self.axes[:, -1])
        return u if self.levels is None else self.levels.centred(u, weights)

    @cached_property
    def leverage(self) -> Floats:
        u = self.basis(self.weights)
        own = np.einsum("ij,ij->j", u, u)
        if self.levels is not None:
            own += 1 / self.levels.sums(self.weights).clip(1e-300)[self.levels.codes]
        return np.where(self.weights > 0, self.weights * own, 0.0) / self._copies

    @property
    def _copies(self) -> Floats | float:
        return 1.0 if self.copies is None else np.where(self.copies > 0, self.copies, 1.0)

    @property
    def size(self) -> float:
        """The number of rows in the fit."""
        return float(np.sum((self.weights > 0) * self._copies))

    @cached_property
    def spread(self) -> Spread:
        if self.scores is None or self.suspects is None:
            return Spread()
        scores = np.where(self.leverage < 1 - OWN_FIT, self.scores, np.nan)
        return spread_of(self.suspects.lines, self.suspects.levels, scores, self.leverage)

    @property
    def local_shares(self) -> Floats | float:
        """Where the errors are larger, more rows are near the cut."""
        if self.shares_at is None or self.spread.sizes is None:
            return self.shares
        return self.shares_at(self.spread.sizes).clip(_LEAST_SHARE)

    def through(self, shares: Floats | float, sums: Callable[[Floats], Floats]) -> Floats:
        """A root of the covariance, where `sums` turns the design into independent pulls."""
        u = self.basis(weights := self.weights * shares)
        filling = np.asarray(np.linalg.qr(sums(u).T, mode="r"))
        return np.linalg.lstsq((u * weights) @ u.T, filling.T, rcond=0)[0].T @ self.axes

    def classical(self) -> tuple[Floats, float]:
        if (variances := self.variances) is None:
            return self.unit * self.axes, self.freedom
        return self.through(self.shares, lambda u: u * np.sqrt(variances)), self.freedom

    def sandwich(self, shares: Floats | float) -> tuple[Floats, float]:
        """HC3 (MacKinnon and White, 1985). A row that fits itself gets its classical variance."""
        left = 1 - self.leverage
        pulls = self.pulls / np.sqrt(self._copies) / np.where(left > OWN_FIT, left, 1.0)
        own = (self.unit * self.shares) ** 2 * self.weights
        assumed = np.sqrt(own if self.variances is None else self.variances)
        pulls = np.where(left > OWN_FIT, pulls, assumed)
        return self.through(shares, lambda u: u * pulls), self.freedom

    def clustered(self, shares: Floats | float, groups: Levels) -> tuple[Floats, float]:
        """CRV1, with fixest's rules: absorbed levels that lie within the groups cost one degree."""
        inside, n, k = self.weights > 0, self.size, len(self.axes)
        if (count := np.count_nonzero(groups.sums(1.0 * inside))) < 2:
            raise DataError("cluster has one group among the rows of the fit, and needs several")
        if self.levels is not None:
            k += self._absorbed_degrees(groups)
        factor = math.sqrt(count / (count - 1) * (n - 1) / max(n - k, 1))

        def sums(u: Floats) -> Floats:
            return factor * np.array([groups.sums(line * self.pulls) for line in u], ndmin=2)

        return self.through(shares, sums) if len(self.axes) else self.axes, count - 1.0

    def _absorbed_degrees(self, groups: Levels) -> int:
        """Those of the levels, less those of further factors' dummies that lie within a group."""
        assert self.levels is not None
        rows = np.flatnonzero(self.weights > 0)
        levels, own = self.levels.take(rows), groups.take(rows)
        degrees = 1 if levels.lies_within(own) else int(np.count_nonzero(levels.sizes))
        degrees -= sum(
            dummies for factor, dummies in self.further if factor.take(rows).lies_within(own)
        )
        return int(degrees)

    def root(self, kind: str, groups: Levels | None = None) -> tuple[Floats, float]:
        """A root of the covariance, and the degrees of freedom."""
        if groups is not None:
            root, freedom = self.clustered(self.local_shares, groups)
        elif kind in self.own:
            return self.own[kind](self)
        else:
            root, freedom = (
                self.classical() if kind == "classical" else self.sandwich(self.local_shares)
            )
        if self.strays is None or not self.strays.any():
            return root, freedom
        return np.vstack([root, self.basis(self.weights) @ self.strays @ self.axes]), freedom
