"""LTAD and LTED."""

from typing import Any

from robustopt.criteria.kept import kept
from robustopt.criteria.location import EuclideanDistances, ManhattanDistances
from robustopt.data.design import Design, read
from robustopt.data.rows import checked_keep, choose_h
from robustopt.models.lineage import built_in
from robustopt.models.standard import Estimator, attach, record

_HOOKS = "_centre _losses _power _total"


def _sized(X: Any, h: int | None, coverage: float | None) -> tuple[Design, int]:
    design = read(X)
    n = design.n
    return design, choose_h(n, h, coverage, default=n // 2 + 1, least=1, what="a location")


@built_in(_HOOKS)
class LTAD(Estimator):
    """Least trimmed absolute deviations: the least sum of the h smallest L1 distances to a point.

    `h` counts rows and defaults to n // 2 + 1; `coverage` gives it as a fraction of n.
    `keep` lists the positions of rows that must be among the h.
    """

    def __init__(
        self, X: Any, h: int | None = None, *, coverage: float | None = None, keep: Any = ()
    ) -> None:
        free = ManhattanDistances(*_sized(X, h, coverage))
        attach(self, kept(free, checked_keep(keep, free.n, free.design.labels)))
        record(self, keep=keep)


@built_in(_HOOKS)
class LTED(Estimator):
    """Least trimmed Euclidean distances: minimise the sum of the h smallest distances to a point.

    `h` counts rows and defaults to n // 2 + 1; `coverage` gives it as a fraction of n.
    `keep` lists the positions of rows that must be among the h.
    """

    def __init__(
        self, X: Any, h: int | None = None, *, coverage: float | None = None, keep: Any = ()
    ) -> None:
        free = EuclideanDistances(*_sized(X, h, coverage))
        attach(self, kept(free, checked_keep(keep, free.n, free.design.labels)))
        record(self, keep=keep)
