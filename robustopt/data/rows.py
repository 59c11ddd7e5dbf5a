"""Checks of what a user says about rows: how many to keep, which ones, and their weights."""

import math
import numbers
from typing import Any

import numpy as np

from robustopt import errors
from robustopt.errors import CoverageWarning, DataError
from robustopt.kernels.jit import Floats, Ints


def choose_h(
    n: int, h: Any, coverage: Any, *, default: int, least: int, what: str, warn: bool = True
) -> int:
    """The number of rows to keep. `least` is the fewest that make sense for `what`."""
    if n < least:
        raise DataError(f"{n} rows are too few for {what}: at least {least} are needed")
    if h is not None and coverage is not None:
        raise DataError(f"h={h} and coverage={coverage} were both given: choose one")
    if h is None and coverage is None:
        return max(default, least)
    given = f"h={h}"
    if coverage is not None:
        if not isinstance(coverage, numbers.Real) or not 0 < float(coverage) <= 1:
            raise DataError(f"coverage={coverage!r} must be a fraction above 0 and at most 1")
        h = math.ceil(float(coverage) * n * (1 - 1e-12))
        given = f"coverage={coverage} (h={h})"
    if isinstance(h, bool) or not isinstance(h, numbers.Real) or not float(h).is_integer():
        raise DataError(f"h={h!r} must be a whole number of rows: for a fraction use coverage=")
    count = int(float(h))
    if not least <= count <= n:
        fault = f"too small for {what}" if count < least else f"more than the {n} rows"
        raise DataError(f"{given} is {fault}: choose h from {least} to {n}")
    if warn and 2 * count <= n:
        message = (
            f"{given} keeps at most half of {n} rows: the optimum may be a cluster of outliers"
        )
        errors.warn(message, CoverageWarning)
    return count


def as_rows(rows: Any, n: int) -> Ints:
    """Sorted, distinct row positions."""
    array = np.asarray(rows)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in "iu":
        raise DataError("rows must be a non-empty list of whole row positions")
    array = array.astype(np.int64)
    if not (array[1:] > array[:-1]).all():
        array.sort()
        repeated = array[1:][array[1:] == array[:-1]]
        if repeated.size:
            raise DataError(f"row {repeated[0]} is listed twice")
    if array[0] < 0 or array[-1] >= n:
        bad = array[0] if array[0] < 0 else array[-1]
        raise DataError(f"row {bad} does not exist: positions run from 0 to {n - 1}")
    return array


def checked_keep(keep: Any, n: int) -> Ints:
    """The forced rows, from positions or a mask."""
    rows = np.atleast_1d(
        sorted(keep) if isinstance(keep, set | frozenset) else () if keep is None else keep
    )
    if rows.dtype == bool and rows.shape == (n,):
        rows = np.flatnonzero(rows)
    try:
        return as_rows(rows, n) if rows.size else np.zeros(0, np.int64)
    except DataError as error:
        raise DataError(f"keep must list row positions: {error}") from None


def indicator(rows: Ints, n: int) -> Floats:
    """The weights of a subset."""
    weights = np.zeros(n)
    weights[rows] = 1.0
    return weights


def as_weights(weights: Any, n: int) -> Floats:
    """One finite weight for each row, none negative and not all zero."""
    array = np.asarray(weights, float)
    if array.shape != (n,):
        raise DataError(f"weights of shape {array.shape} do not fit {n} rows: give one for each")
    bad = np.flatnonzero(~((array >= 0) & (array < np.inf)))
    if bad.size:
        raise DataError(f"row {bad[0]} has the weight {array[bad[0]]}: weights run from 0 to 1")
    if not array.any():
        raise DataError("every weight is 0: they must sum to h")
    return array
