"""MCD and MVE."""

from typing import Any

from robustopt.criteria.scatter import CovarianceDeterminant, EllipsoidVolume
from robustopt.data.design import Design, read
from robustopt.data.rows import choose_h
from robustopt.models.lineage import built_in
from robustopt.models.standard import Estimator, attach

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
    """

    def __init__(self, X: Any, h: int | None = None, *, coverage: float | None = None) -> None:
        attach(self, CovarianceDeterminant(*_sized(X, h, coverage)))


@built_in(_HOOKS)
class MVE(Estimator):
    """Minimum volume ellipsoid: minimise log det A, with (x-c)' inv(A) (x-c) <= 1 on h rows.

    `h` counts rows and defaults to (n + p + 1) // 2; `coverage` gives it as a fraction of n.
    """

    def __init__(self, X: Any, h: int | None = None, *, coverage: float | None = None) -> None:
        attach(self, EllipsoidVolume(*_sized(X, h, coverage)))
