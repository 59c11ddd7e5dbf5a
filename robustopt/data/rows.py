"""Checks of what a user says about rows: how many to keep, which ones, and their weights."""

import math
import numbers
from typing import Any

import numpy as np

from robustopt import errors
from robustopt.errors import CoverageWarning, DataError, DegenerateWarning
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


def check_labels(index: Any, other: Any, name: str, other_name: str) -> None:
    """Rows are paired by position, so their labels must agree where both sides have some."""
    if index is None or other is None or index.equals(other):
        return
    if index.tolist() == other.tolist():
        return
    shared, by_position = index.isin(other), f"{other_name}.to_numpy() to match them by position"
    if shared.all() and other.isin(index).all():
        raise DataError(
            f"{name} and {other_name} have the same index labels in different orders: pass "
            f"{other_name}.loc[{name}.index] to match rows by label, or {by_position}"
        )
    counted = any(own.tolist() == list(range(len(own))) for own in (index, other))
    if counted and not shared.any():  # 0, 1, ... is the index of rows that were never labelled
        message = f"{name} and {other_name} share no index label, so rows are paired by position"
        errors.warn(message, DegenerateWarning)
        return
    pairs = enumerate(zip(index.tolist(), other.tolist(), strict=True))
    i, own, others = next((i, a, b) for i, (a, b) in pairs if a != b)
    raise DataError(
        f"{name} and {other_name} have different index labels: row {i} is {own!r} in one and "
        f"{others!r} in the other. Take both from one frame, with its gaps dropped together, or "
        f"pass {by_position}"
    )


def checked_keep(keep: Any, n: int, labels: Any = None) -> Ints:
    """The forced rows, from positions or a mask."""
    rows = np.atleast_1d(
        sorted(keep) if isinstance(keep, set | frozenset) else () if keep is None else keep
    )
    if rows.dtype == bool and rows.shape == (n,):
        check_labels(labels, keep.index if hasattr(keep, "iloc") else None, "X", "keep")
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
