"""Predictors that are linear in the others. Arrays hold one variable to a row."""

from typing import Any

import numpy as np

from robustopt.algebra import linear, rank
from robustopt.data.columns import column_name
from robustopt.data.design import Design
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats

#: A variable with under this share of its length outside the span of others may depend on them.
_OUTSIDE = 1e-9


def _dependent(x: Floats, intercept: bool) -> list[int]:
    sample = np.arange(0, x.shape[1], max(1, x.shape[1] // (200 + 10 * len(x))))
    return linear.spanning_whitening(x, sample, centred=intercept).dropped


def aliased(x: Floats, intercept: bool, *, clearly: bool = False) -> list[int]:
    """Variables that add nothing to the span: where it is clear, those linear in earlier ones.

    With `clearly`, there are none if the design may only be ill-conditioned.
    """
    if not len(x) or not (found := _dependent(x, intercept)):
        return []
    if clearly:
        whitening = linear.whiten(x, centred=intercept)
        if not all(rank.is_dependent(x, whitening, j, x, intercept) for j in whitening.dropped):
            return []
    basis, later = np.empty((0, x.shape[1])), []
    for j, line in enumerate(x):
        rest = line - line.mean() * intercept
        size = np.linalg.norm(line)
        for _ in range(2):
            rest = rest - basis @ rest @ basis
        if (length := np.linalg.norm(rest)) > _OUTSIDE * size:
            basis = np.vstack([basis, rest / length])
        else:
            later.append(j)
    clear = len(later) == len(found) and not _dependent(np.delete(x, later, axis=0), intercept)
    return later if clear else found


def check_regression(design: Design) -> None:
    """Raise DataError, naming the columns, if the predictors are collinear."""
    if design.absorbed is None:
        check_design(design.values[:-1], design.columns, design.intercept)
        return
    for j in design.absorbed.aliased(design.values[:-1]):
        names = ", ".join(str(factor.name) for factor in design.absorbed.factors)
        raise DataError(
            f"the design is collinear: {column_name(design.columns, j)} of X is constant within "
            f"the levels of {names}, or linear in the other columns there. Drop it"
        )


def check_design(x: Floats, columns: tuple[Any, ...] | None, intercept: bool) -> None:
    """The same for any predictors x[variable, case]."""
    for j in _dependent(x, intercept):
        name = column_name(columns, j)
        if not x[j].any():
            raise DataError(f"{name} of X is constant at zero: drop it")
        whitening = linear.whiten(x, centred=intercept)
        j = j if j in whitening.dropped or not whitening.dropped else whitening.dropped[0]
        plane, variables, _ = linear.relation(x, whitening, j, intercept)
        effects = np.abs(plane.coef) * x[variables[:-1]].std(axis=1)
        others = [column_name(columns, k) for k in variables[:-1][effects > 1e-8 * x[j].std()]]
        name = column_name(columns, j)
        true = rank.is_dependent(x, whitening, j, x, intercept)
        advice = "" if true else f". If it is not so, X is too ill-conditioned. {rank.MEND}"
        if intercept and (not others or np.ptp(x[j]) == 0):
            raise DataError(
                f"{name} of X is constant, so it is collinear with the intercept: "
                f"drop it, or pass intercept=False{advice}"
            )
        raise DataError(
            f"the design is collinear: {name} of X is a linear function of "
            f"{', '.join(others) or 'the other columns'}. Drop one of them{advice}"
        )
