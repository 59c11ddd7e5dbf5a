"""The criteria of MINW and MIND: clusterings of greatest Gaussian classification likelihood."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from robustopt.algebra import exact_fits, linear
from robustopt.algebra.linear import Hyperplane
from robustopt.criteria.adapter import Adapter
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.criteria.frames import Frame
from robustopt.criteria.scatter import CovarianceDeterminant, log_volume, logdet_gap
from robustopt.data.design import Design
from robustopt.errors import DataError, UnsupportedError
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.numeric.accurate import affine

#: The objective, means and scatter of some clusters, and a hyperplane if the objective is -inf.
#: Up to this cancellation in a whitening, the rounding of the residuals does not matter.
_PLAIN = 1e3

_Estimate = tuple[float, Floats, Floats, Hyperplane | None]


def in_order_of_appearance(labels: Ints) -> Ints:
    """The same partition, with clusters numbered by their first rows. -1 stays."""
    names, first = np.unique(labels[labels >= 0], return_index=True)
    renamed = np.full(labels.max() + 2, -1)
    renamed[names[np.argsort(first)]] = np.arange(len(names))
    return renamed[labels]


class _Cloud(CovarianceDeterminant):
    """Cases that may have been slid, and so are flat wherever they are so to rounding."""

    def _is_flat(self, block: Floats, whitening: linear.Whitening) -> bool:
        return True

    def _whitening(self, data: Floats, anchor: Ints, tame: bool) -> linear.Whitening:
        return linear.spanning_whitening(data, anchor, centred=True, tame=tame)


def _gaussian(block: Floats, *, strict: bool = False) -> Fit:
    """The mean, covariance and log determinant of block[variable, case], or its hyperplane."""
    cloud = _Cloud(Design(block), block.shape[1])
    fit = cloud.fit(np.arange(block.shape[1]))
    return cloud.confirmed(fit, keep_subset=True) if strict and fit.exact_fit else fit


def _splits(rows: tuple[int, ...], g: int, h_min: int) -> Iterator[list[tuple[int, ...]]]:
    """Every way to split the rows into g clusters, in the order of their first rows."""
    if g == 1:
        yield [rows]
        return
    for size in range(h_min, len(rows) - (g - 1) * h_min + 1):
        for others in itertools.combinations(rows[1:], size - 1):
            rest = tuple(sorted(set(rows[1:]) - set(others)))
            yield from ([(rows[0], *others), *tail] for tail in _splits(rest, g - 1, h_min))


class Clustering(Criterion):
    """Assign h of the n rows to g clusters of at least h_min rows each."""

    methods: ClassVar[Mapping[str, str]] = {
        "bnb": "partition_tree",
        "enumerate": "partition_listing",
        "cstep": "walking",
        "fsa": "moves",
    }
    analysis = "clusters:ClusterAnalysis"
    subclass_analysis = "clusters:SubclassClusters"
    not_a_subset = "it searches for one subset, and a clustering has several"
    listing_rate = 200_000
    multiplies_columns = True
    #: Whether the clusters share one scatter matrix.
    pooled: bool

    def __init__(self, design: Design, h: int, g: int, h_min: int) -> None:
        super().__init__(design, len(design.values), h)
        self.g, self.h_min = g, h_min

    def fit(self, rows: Ints) -> Fit:
        raise UnsupportedError("rows alone do not determine a fit of a clustering: use fit_labels")

    def fit_labels(self, labels: Any) -> Fit:
        labels = in_order_of_appearance(self._checked(labels))
        members = [np.flatnonzero(labels == c) for c in range(self.g)]
        objective, location, scatter, flat = self._estimate(members)
        subset = np.flatnonzero(labels >= 0)
        return Fit(
            objective, subset, location=location, scatter=scatter, labels=labels, exact_fit=flat
        )

    def refitted(self, answer: Any) -> Fit:
        return self.fit_labels(answer.labels)

    def partitions(self) -> Iterator[Ints]:
        """The labels of every partition."""
        for rows in itertools.combinations(range(self.n), self.h):
            for clusters in _splits(rows, self.g, self.h_min):
                labels = np.full(self.n, -1)
                for c, members in enumerate(clusters):
                    labels[list(members)] = c
                yield labels

    def candidates(self) -> Iterator[Fit]:
        return map(self.fit_labels, self.partitions())

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        members = [np.flatnonzero(fit.labels == c) for c in range(self.g)]
        return dataclasses.replace(fit, objective=self._estimate(members, strict=True)[0])

    def gap(self, objective: float, bound: float) -> float:
        return logdet_gap(objective, bound, self.degree)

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

    def _estimate(self, members: list[Ints], *, strict: bool = False) -> _Estimate:
        """With `strict`, the objective is -inf only by the rule for exact fits."""
        raise NotImplementedError

    @property
    def degree(self) -> int:
        """exp(objective / degree) has the unit of a variance."""
        return self.p if self.pooled else self.p * self.h

    def frame(self) -> Frame:
        """(1, x), whitened on the central rows. Its `unit` is that of exp(objective / degree)."""
        cloud = _Cloud(self.design, self.h)
        return cloud.frame(cloud.seed_subsets()[0])


class _Redefined(Adapter, Clustering):
    """The partitions of a built-in clustering, under a subclass's own `fit_labels`."""

    remedy = "'enumerate', 'cstep' or 'fsa'"
    listing_rate = Criterion.listing_rate

    def __init__(self, model: Any, base: Any, parent: Clustering, names: tuple[str, ...]) -> None:
        super().__init__(model, base, parent, names)
        self.g, self.h_min, self.pooled = parent.g, parent.h_min, parent.pooled

    def fit_labels(self, labels: Any) -> Fit:
        return self.model.fit_labels(labels)

    def confirmed(self, fit: Fit, *, keep_subset: bool) -> Fit:
        return fit


Clustering.adapter = _Redefined


def _central_case(block: Floats) -> Floats:
    """A case near the middle. Offsets from a gross one would round the others together."""
    return block[:, np.abs(block - linear.middle(block)[:, None]).max(axis=0).argmin()]


def _image(matrix: Floats, block: Floats, anchor: Floats) -> Floats:
    """matrix @ (block - anchor), with what the subtraction rounds away added back (Knuth)."""
    high = block - anchor
    part = high - block
    low = (block - (high - part)) - (anchor + part)
    return affine(np.vstack([high, low]), np.hstack([matrix, matrix]), np.zeros(len(matrix)))


class PooledDeterminant(Clustering):
    """MINW: log det W, the sum over the clusters of the scatter about each one's mean."""

    pooled = True

    def degeneracy(self, fit: Fit) -> str | None:
        if fit.exact_fit is None:
            return None
        return (
            "W is singular, so the objective is -inf: some combination of the columns is constant "
            "within every cluster (see exact_fit). Drop a column that is constant, collinear or "
            "has few distinct values"
        )

    def _is_singular(self, members: list[Ints]) -> bool:
        """Whether the clusters lie on parallel hyperplanes, by the rule for exact fits."""
        dummies = np.repeat(np.eye(self.g)[1:], [len(rows) for rows in members], axis=1)
        x = np.vstack([dummies, self.data[:, np.concatenate(members)]])
        return bool(exact_fits.flatness(x, self.g - 1).max() <= 1)

    def _estimate(self, members: list[Ints], *, strict: bool = False) -> _Estimate:
        anchors = np.column_stack([_central_case(self.data[:, rows]) for rows in members])
        parts = [self.data[:, rows] - anchors[:, [c]] for c, rows in enumerate(members)]
        means = np.column_stack([part.mean(axis=1) for part in parts])
        residuals = np.hstack([part - means[:, [c]] for c, part in enumerate(parts)])
        location, scatter = (anchors + means).T, residuals @ residuals.T / self.h
        first = linear.whiten(residuals, centred=False, tolerance=0)
        extent = np.maximum(self.data.max(axis=1), -self.data.min(axis=1))
        if not first.dropped and (np.abs(first.matrix) @ extent).max() <= _PLAIN:
            return log_volume(first) + self.p * math.log(self.h), location, scatter, None
        # W is singular if the clusters, slid together, are flat. Where they meet sets the rounding
        # that is forgiven: at the smallest anchor, the slide itself loses nothing.
        meeting = np.take_along_axis(anchors, np.abs(anchors).argmin(axis=1)[:, None], axis=1)
        flat = _gaussian(np.hstack(parts) + meeting).exact_fit
        if flat and (not strict or self._is_singular(members)):
            rows = max(members, key=len)
            plane = Hyperplane(flat.normal, float(flat.normal @ self.data[:, rows[0]]), rows)
            return -math.inf, location, scatter, plane
        # Rounded residuals only give a first whitening. The data then goes through it accurately.
        images = [
            _image(first.matrix, self.data[:, rows], anchors[:, [c]])
            for c, rows in enumerate(members)
        ]
        residuals = np.hstack([image - image.mean(axis=1, keepdims=True) for image in images])
        second = linear.whiten(residuals, centred=False, tolerance=0)
        volume = log_volume(first) + log_volume(second)
        return volume + self.p * math.log(self.h), location, scatter, None


class SeparateDeterminants(Clustering):
    """MIND: the sum over the clusters of h_i * log det(W_i / h_i)."""

    pooled = False

    def degeneracy(self, fit: Fit) -> str | None:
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
        fits = [_gaussian(self.data[:, rows], strict=strict) for rows in members]
        objective, plane = 0.0, None
        for rows, fit in zip(members, fits, strict=True):
            objective += len(rows) * fit.objective
            if plane is None and (flat := fit.exact_fit):
                plane = Hyperplane(flat.normal, flat.offset, rows)
        location = np.array([fit.location for fit in fits])
        return objective, location, np.array([fit.scatter for fit in fits]), plane
