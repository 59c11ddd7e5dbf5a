"""MINW and MIND: the clusterings of greatest Gaussian classification likelihood."""

import numbers
from typing import Any, ClassVar

from robustopt.criteria.clustering import Clustering, PooledDeterminant, SeparateDeterminants
from robustopt.criteria.fit import Fit
from robustopt.data.design import read
from robustopt.data.rows import choose_h
from robustopt.errors import DataError
from robustopt.models.lineage import built_in, computing
from robustopt.models.standard import WithData, attach, without_claims


def _count(name: str, value: Any, least: int, why: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise DataError(f"{name}={value!r} must be a whole number, at least {least}{why}")
    return int(value)


def _clustering(
    kind: type[Clustering], X: Any, g: Any, h_min: Any, h: Any, coverage: Any
) -> Clustering:
    design = read(X)
    n, p, g = design.n, len(design.values), _count("g", g, 1)
    fewest = 1 if kind.pooled else p + 1
    why = "" if kind.pooled else f": a smaller cluster is flat in {p} dimensions"
    h_min = fewest if h_min is None else _count("h_min", h_min, fewest, why)
    what = f"g={g} clusters of at least h_min={h_min} rows in {p} dimensions"
    h = choose_h(n, h, coverage, default=n, least=max(g * h_min, p + g), what=what, warn=False)
    return kind(design, h, g, h_min)


@built_in("_checked _data _degree _estimate _frame _pooled")
class _Partition(WithData):
    """Assign h of the n rows to g clusters of at least h_min rows each."""

    _clustering_criterion: ClassVar[type[Clustering]]

    def __init__(
        self,
        X: Any,
        g: int,
        h_min: int | None = None,
        *,
        h: int | None = None,
        coverage: float | None = None,
    ) -> None:
        criterion = _clustering(self._clustering_criterion, X, g, h_min, h, coverage)
        attach(self, criterion)
        self.g, self.h_min = criterion.g, criterion.h_min

    def fit_labels(self, labels: Any) -> Fit:
        """The fit of a partition: each row's cluster from 0 to g - 1, or -1 if it is trimmed.

        The result numbers the clusters in the order of their first rows.
        """
        return without_claims(self, computing(self).fit_labels(labels))

    def evaluate(self, fit: Fit, *, keep_subset: bool = False) -> Fit:
        return self.fit_labels(fit.labels)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(n={self.n}, p={self.p}, g={self.g}, h={self.h})"


@built_in()
class MINW(_Partition):
    """Minimise log det W, the sum over g clusters of the scatter about each cluster's mean.

    Every cluster has at least `h_min` rows, 1 by default. All rows are kept unless `h`, or the
    fraction `coverage`, is given. A solution has g rows in `location`, and W / h in `scatter`.
    """

    _clustering_criterion = PooledDeterminant


@built_in()
class MIND(_Partition):
    """Minimise the sum over g clusters of h_i * log det(W_i / h_i), for sizes h_i and scatters W_i.

    Every cluster has at least `h_min` rows, p + 1 by default. If that many rows lie on a
    hyperplane, as is usual in rounded data, the optimum is -inf: raise `h_min`. All rows are kept
    unless `h`, or the fraction `coverage`, is given. A solution has g rows in `location`, and the
    g matrices W_i / h_i in `scatter`.
    """

    _clustering_criterion = SeparateDeterminants
