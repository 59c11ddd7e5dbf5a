"""MINW and MIND: the clusterings of greatest Gaussian classification likelihood."""

import dataclasses
import math
import numbers
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from robustopt.algebra import exact_fits, linear
from robustopt.algebra.linear import Hyperplane
from robustopt.data.design import read
from robustopt.data.rows import choose_h
from robustopt.errors import DataError, UnsupportedError
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.numeric.accurate import affine
from robustopt.models.base import Fit, Model
from robustopt.models.frames import Frame
from robustopt.models.scatter import MCD, _log_volume, logdet_gap

#: The objective, means and scatter of some clusters, and a hyperplane if the objective is -inf.
_Estimate = tuple[float, Floats, Floats, Hyperplane | None]


def _count(name: str, value: Any, least: int, why: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name}={value!r} must be a whole number, at least {least}{why}")
    return int(value)


def in_order_of_appearance(labels: Ints) -> Ints:
    """The same partition, with clusters numbered by their first rows. -1 stays."""
    names, first = np.unique(labels[labels >= 0], return_index=True)
    renamed = np.full(labels.max() + 2, -1)
    renamed[names[np.argsort(first)]] = np.arange(len(names))
    return renamed[labels]


class _Cloud(MCD):
    """Cases that may have been slid, and so are flat wherever they are so to rounding."""

    def _is_flat(self, block: Floats, whitening: linear.Whitening) -> bool:
        return True

    def _whitening(self, data: Floats, anchor: Ints, tame: bool) -> linear.Whitening:
        return linear.spanning_whitening(data, anchor, centred=True, tame=tame)


def _gaussian(block: Floats, *, strict: bool = False) -> Fit:
    """The mean, covariance and log determinant of block[variable, case], or its hyperplane."""
    cloud = _Cloud(block.T, block.shape[1])
    fit = cloud.fit(np.arange(block.shape[1]))
    return cloud._confirmed(fit, True) if strict and fit.exact_fit else fit


class Clustering(Model):
    """Assign h of the n rows to g clusters of at least h_min rows each."""

    _family = "clusters"
    #: Whether the clusters share one scatter matrix.
    _pooled: ClassVar[bool]

    def __init__(
        self,
        X: Any,
        g: int,
        h_min: int | None = None,
        *,
        h: int | None = None,
        coverage: float | None = None,
    ) -> None:
        table = read(X)
        self._data, self.columns, self.index = table.values, table.columns, table.labels
        self.p, self.n = p, n = self._data.shape
        self.g = g = _count("g", g, 1)
        fewest = 1 if self._pooled else p + 1
        why = "" if self._pooled else f": a smaller cluster is flat in {p} dimensions"
        self.h_min = fewest if h_min is None else _count("h_min", h_min, fewest, why)
        least = max(g * self.h_min, p + g)
        what = f"g={g} clusters of at least h_min={self.h_min} rows in {p} dimensions"
        self.h = choose_h(n, h, coverage, default=n, least=least, what=what, warn=False)

    @property
    def X(self) -> Floats:
        """The data, read-only, one row per case."""
        return self._data.T

    def fit(self, rows: Ints) -> Fit:
        raise UnsupportedError(f"rows alone do not determine a fit of {self!r}: use fit_labels")

    def fit_labels(self, labels: Any) -> Fit:
        """The fit of a partition: each row's cluster from 0 to g - 1, or -1 if it is trimmed.

        The result numbers the clusters in the order of their first rows.
        """
        labels = in_order_of_appearance(self._checked(labels))
        members = [np.flatnonzero(labels == c) for c in range(self.g)]
        objective, location, scatter, flat = self._estimate(members)
        subset = np.flatnonzero(labels >= 0)
        return Fit(
            objective, subset, location=location, scatter=scatter, labels=labels, exact_fit=flat
        )

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        return self.fit_labels(fit.labels)

    def _confirmed(self, fit: Fit, keep_subset: bool) -> Fit:
        members = [np.flatnonzero(fit.labels == c) for c in range(self.g)]
        return dataclasses.replace(fit, objective=self._estimate(members, strict=True)[0])

    def gap(self, objective: float, bound: float) -> float:
        if self._redefined():  # the objective need not be a logarithm
            return super().gap(objective, bound)
        return logdet_gap(objective, bound, self._degree)

    def _checked(self, labels: Any) -> Ints:
        array = np.asarray(labels)
        if array.shape != (self.n,) or array.dtype.kind not in "iu":
            raise DataError(f"labels must be {self.n} whole numbers, one for each row")
        array = array.astype(np.int64)
        if (bad := np.flatnonzero((array < -1) | (array >= self.g))).size:
            raise DataError(
                f"row {bad[0]} has the label {array[bad[0]]}: labels run from 0 to {self.g - 1}, "
                "or are -1 for a trimmed row"
            )
        sizes = np.bincount(array[array >= 0], minlength=self.g)
        if sizes.sum() != self.h:
            raise DataError(f"the labels keep {sizes.sum()} rows, not h={self.h}")
        if sizes.min() < self.h_min:
            raise DataError(
                f"cluster {sizes.argmin()} has {sizes.min()} rows, fewer than h_min={self.h_min}"
            )
        return array

    @abstractmethod
    def _estimate(self, members: list[Ints], *, strict: bool = False) -> _Estimate:
        """With `strict`, the objective is -inf only by the rule of `exact_fits.py`."""

    @property
    def _degree(self) -> int:
        """exp(objective / degree) has the unit of a variance."""
        return self.p if self._pooled else self.p * self.h

    def _frame(self) -> Frame:
        """(1, x), whitened on the central rows. Its `unit` is that of exp(objective / degree)."""
        cloud = _Cloud(self.X)
        return cloud._frame(cloud._seed_subsets()[0])

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, p={self.p}, g={self.g}, h={self.h})"


def _central_case(block: Floats) -> Floats:
    """A case near the middle. Offsets from a gross one would round the others together."""
    return block[:, np.abs(block - linear.middle(block)[:, None]).max(axis=0).argmin()]


def _image(matrix: Floats, block: Floats, anchor: Floats) -> Floats:
    """matrix @ (block - anchor), with what the subtraction rounds away added back (Knuth)."""
    high = block - anchor
    part = high - block
    low = (block - (high - part)) - (anchor + part)
    return affine(np.vstack([high, low]), np.hstack([matrix, matrix]), np.zeros(len(matrix)))


class MINW(Clustering):
    """Minimise log det W, the sum over g clusters of the scatter about each cluster's mean.

    Every cluster has at least `h_min` rows, 1 by default. All rows are kept unless `h`, or the
    fraction `coverage`, is given. A solution has g rows in `location`, and W / h in `scatter`.
    """

    _pooled = True

    def _degeneracy(self, fit: Fit) -> str | None:
        if fit.exact_fit is None:
            return None
        return (
            "W is singular, so the objective is -inf: some combination of the columns is constant "
            "within every cluster (see exact_fit). Drop a column that is constant, collinear or "
            "has few distinct values"
        )

    def _is_singular(self, members: list[Ints]) -> bool:
        """Whether the clusters lie on parallel hyperplanes, by the rule of `exact_fits.py`."""
        dummies = np.repeat(np.eye(self.g)[1:], [len(rows) for rows in members], axis=1)
        x = np.vstack([dummies, self._data[:, np.concatenate(members)]])
        return bool(exact_fits.flatness(x, self.g - 1).max() <= 1)

    def _estimate(self, members: list[Ints], *, strict: bool = False) -> _Estimate:
        anchors = np.column_stack([_central_case(self._data[:, rows]) for rows in members])
        parts = [self._data[:, rows] - anchors[:, [c]] for c, rows in enumerate(members)]
        means = np.column_stack([part.mean(axis=1) for part in parts])
        residuals = np.hstack([part - means[:, [c]] for c, part in enumerate(parts)])
        location, scatter = (anchors + means).T, residuals @ residuals.T / self.h
        # W is singular if the clusters, slid together, are flat. Where they meet sets the rounding
        # that is forgiven: at the smallest anchor, the slide itself loses nothing.
        meeting = np.take_along_axis(anchors, np.abs(anchors).argmin(axis=1)[:, None], axis=1)
        flat = _gaussian(np.hstack(parts) + meeting).exact_fit
        if flat and (not strict or self._is_singular(members)):
            rows = max(members, key=len)
            plane = Hyperplane(flat.normal, float(flat.normal @ self._data[:, rows[0]]), rows)
            return -math.inf, location, scatter, plane
        # Rounded residuals only give a first whitening. The data then goes through it accurately.
        first = linear.whiten(residuals, centred=False, tolerance=0)
        images = [
            _image(first.matrix, self._data[:, rows], anchors[:, [c]])
            for c, rows in enumerate(members)
        ]
        residuals = np.hstack([image - image.mean(axis=1, keepdims=True) for image in images])
        second = linear.whiten(residuals, centred=False, tolerance=0)
        volume = _log_volume(first) + _log_volume(second)
        return volume + self.p * math.log(self.h), location, scatter, None


class MIND(Clustering):
    """Minimise the sum over g clusters of h_i * log det(W_i / h_i), for sizes h_i and scatters W_i.

    Every cluster has at least `h_min` rows, p + 1 by default. If that many rows lie on a
    hyperplane, as is usual in rounded data, the optimum is -inf: raise `h_min`. All rows are kept
    unless `h`, or the fraction `coverage`, is given. A solution has g rows in `location`, and the
    g matrices W_i / h_i in `scatter`.
    """

    _pooled = False

    def _degeneracy(self, fit: Fit) -> str | None:
        if fit.exact_fit is not None:
            size = len(fit.exact_fit.rows)
            return (
                f"a cluster of {size} rows lies on a hyperplane (see exact_fit), so the objective "
                f"is -inf. Raise h_min above {size}, drop a column that is constant, collinear or "
                "has few distinct values, or use MINW"
            )
        assert fit.labels is not None
        size = int(np.bincount(fit.labels[fit.labels >= 0]).min())
        if size > min(2 * self.p + 1, self.h / (4 * self.g)):
            return None
        return (
            f"a cluster has only {size} rows in {self.p} dimensions, and may be chosen only for "
            f"being nearly flat. Raise h_min well above {size}, or use MINW"
        )

    def _estimate(self, members: list[Ints], *, strict: bool = False) -> _Estimate:
        fits = [_gaussian(self._data[:, rows], strict=strict) for rows in members]
        objective, plane = 0.0, None
        for rows, fit in zip(members, fits, strict=True):
            objective += len(rows) * fit.objective
            if plane is None and (flat := fit.exact_fit):
                plane = Hyperplane(flat.normal, flat.offset, rows)
        location = np.array([fit.location for fit in fits])
        return objective, location, np.array([fit.scatter for fit in fits]), plane
