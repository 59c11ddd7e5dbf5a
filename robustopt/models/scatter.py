"""MCD and MVE."""

from typing import Any

from robustopt.criteria.kept import kept
from robustopt.criteria.scatter import CovarianceDeterminant, EllipsoidVolume
from robustopt.data.design import Design, read
from robustopt.data.rows import checked_keep, choose_h
from robustopt.models.lineage import built_in
from robustopt.models.standard import Estimator, attach, record

_HOOKS = "_flat_fit _flat_stretch _is_flat _weights _whitening"


def _sized(X: Any, h: int | None, coverage: float | None) -> tuple[Design, int]:
    design = read(X)
    n, p = design.n, len(design.values)
    what = f"a scatter matrix in {p} dimensions"
    return design, choose_h(n, h, coverage, default=(n + p + 1) // 2, least=p + 1, what=what)


@built_in(_HOOKS)
class MCD(Estimator):
    """Minimum covariance determinant: minimise log det of the subset's covariance, divisor h.

    `h` counts rows and defaults to (n + p + 1) // 2; `coverage` gives it as a fraction of n.
    `keep` lists the positions of rows that must be among the h.
    """

    def __init__(
        self, X: Any, h: int | None = None, *, coverage: float | None = None, keep: Any = ()
    ) -> None:
        free = CovarianceDeterminant(*_sized(X, h, coverage))
        attach(self, kept(free, checked_keep(keep, free.n, free.design.labels)))
        record(self, keep=keep)


@built_in(_HOOKS)
class MVE(Estimator):
    """Minimum volume ellipsoid: minimise log det A, with (x-c)' inv(A) (x-c) <= 1 on h rows.

    `h` counts rows and defaults to (n + p + 1) // 2; `coverage` gives it as a fraction of n.
    `keep` lists the positions of rows that must be among the h.
    """

    def __init__(
        self, X: Any, h: int | None = None, *, coverage: float | None = None, keep: Any = ()
    ) -> None:
        free = EllipsoidVolume(*_sized(X, h, coverage))
        attach(self, kept(free, checked_keep(keep, free.n, free.design.labels)))
        record(self, keep=keep)
