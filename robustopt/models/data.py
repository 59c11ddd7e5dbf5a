"""Turn what users pass into checked float arrays."""

import math
import numbers
import sys
import traceback
import warnings
from typing import Any, NamedTuple

import numpy as np

from robustopt.errors import CoverageWarning, DataError
from robustopt.kernels.jit import Floats, Ints

#: Sums of squares of values outside this range overflow or vanish.
LARGEST = 1e140
SMALLEST = 1e-140


class Table(NamedTuple):
    """Checked data, one variable to a row of the read-only `values`, the response last."""

    values: Floats
    columns: tuple[Any, ...] | None
    response: Any
    labels: Any


def column_name(columns: tuple[Any, ...] | None, j: int) -> str:
    return f"column {j}" if columns is None else f"column {columns[j]!r}"


def _split(data: Any, name: str) -> tuple[list[Any], int, tuple[Any, ...] | None, Any]:
    """The columns, the row count, the column names and the index of any table-like object."""
    if hasattr(data, "iloc"):
        if data.ndim == 1:
            return [data], len(data), None if data.name is None else (data.name,), data.index
        parts = [data.iloc[:, j] for j in range(data.shape[1])]
        return parts, len(data), tuple(data.columns), data.index
    if hasattr(data, "toarray"):
        raise DataError(f"{name} is a sparse matrix: pass {name}.toarray()")
    try:
        array = np.asanyarray(data)
    except ValueError:
        raise DataError(_ragged(data, name)) from None
    if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
        array = np.asarray(data, dtype=object)  # keep the numbers, so that the text is named
    if isinstance(array, np.matrix):
        array = np.asarray(array)
    if array.ndim not in (1, 2):
        raise DataError(f"{name} must be a column or a table, but its shape is {array.shape}")
    names = tuple(data.columns) if hasattr(data, "columns") else None
    return [array] if array.ndim == 1 else list(array.T), len(array), names, None


def _ragged(data: Any, name: str) -> str:
    sizes = [len(row) if hasattr(row, "__len__") else 1 for row in data]
    for i, size in enumerate(sizes):
        if size != sizes[0]:
            return f"row {i} of {name} has {size} values, but row 0 has {sizes[0]}"
    return f"{name} is not a table of numbers"


def _row_name(i: int, index: Any) -> str:
    label = i if index is None else index[i : i + 1].tolist()[0]
    return f"row {i}" if str(label) == str(i) else f"row {i} (index {label!r})"


def _numbers(column: Any, where: str, index: Any) -> Any:
    """The column as a numeric array, with NaN for what is missing."""
    if hasattr(column, "isna") and column.dtype.kind not in "mM" and column.isna().any():
        column = column.astype(object).where(column.notna(), np.nan)
    if np.ma.is_masked(column):
        column = column.astype(object).filled(np.nan)
    array = np.asarray(column)
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind in "cmM":
        raise DataError(f"{where} holds {array.dtype} values: convert them to real numbers")
    for i, value in enumerate(array.tolist()):
        number = isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)
        if not number and value is not None:
            raise DataError(
                f"{where} is not numeric: {_row_name(i, index)} holds {value!r}. "
                "Drop the column or encode it as numbers"
            )
    return np.array([np.nan if value is None else float(value) for value in array])


def _check_range(values: Floats, where: str, index: Any) -> None:
    size = max(-values.min(), values.max())
    if not size <= LARGEST:
        bad = np.flatnonzero(~(np.abs(values) <= LARGEST))
        value = values[bad[0]]
        what = "a missing value (NaN)" if np.isnan(value) else f"the value {value}"
        more = f" and {len(bad) - 1} more rows like it" if len(bad) > 1 else ""
        cure = "rescale the column" if np.isfinite(value) else "drop or fill such rows"
        raise DataError(f"{where} has {what} in {_row_name(int(bad[0]), index)}{more}: {cure}")
    if 0 < size < SMALLEST:
        raise DataError(f"{where} is at most {size:g} in size, too small to square: rescale it")


def read(X: Any, y: Any = None) -> Table:
    """Check X, and y if given, and copy them into one array."""
    parts, n, columns, index = _split(X, "X")
    places = [f"{column_name(columns, j)} of X" for j in range(len(parts))]
    response = None
    if y is not None:
        last, length, names, y_index = _split(y, "y")
        if len(last) != 1:
            raise DataError(f"y must be one column, but it has {len(last)}")
        if length != n:
            raise DataError(f"X has {n} rows but y has {length}: their lengths must match")
        both = index is not None and y_index is not None
        if both and not index.equals(y_index) and index.isin(y_index).all():
            raise DataError(
                "X and y have the same index labels in different orders: pass y.loc[X.index] to "
                "match rows by label, or y.to_numpy() to match them by position"
            )
        response = names[0] if names else None
        index = y_index if index is None else index
        parts.append(last[0])
        places.append("y" if response is None else f"y ({response!r})")
    if n == 0 or not parts:
        raise DataError(f"X is empty: it has {n} rows and {len(parts) - (y is not None)} columns")
    values = np.empty((len(parts), n))
    arrays = [_numbers(part, where, index) for part, where in zip(parts, places, strict=True)]
    for start in range(0, n, 8192):  # by blocks, so that a row-major source is read once
        for j, array in enumerate(arrays):
            values[j, start : start + 8192] = array[start : start + 8192]
    for j, where in enumerate(places):
        _check_range(values[j], where, index)
    values.flags.writeable = False
    return Table(values, columns, response, index)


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
        warnings.warn(message, CoverageWarning, stacklevel=_outside())
    return count


def _outside() -> int:
    """The `stacklevel` at which our caller's warning points outside this package."""
    frames = traceback.walk_stack(sys._getframe(1))
    names = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    return next((k for k, name in enumerate(names, 1) if not name.startswith("robustopt.")), 1)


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
