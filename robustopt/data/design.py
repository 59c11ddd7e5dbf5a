"""Turn what users pass into checked float arrays."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from robustopt import errors
from robustopt.data.coding import as_numbers
from robustopt.data.columns import Column, column_name, row_name, split
from robustopt.data.encoding import Encoded, Encoding, encode
from robustopt.errors import DataError, DegenerateWarning
from robustopt.kernels.jit import Floats

#: Sums of squares of values outside this range overflow or vanish.
LARGEST = 1e140
SMALLEST = 1e-140


class Table(NamedTuple):
    """Checked data, one variable to a row of the read-only `values`, the response last.

    `dropped` has the labels of the rows that a formula has left out for their gaps.
    """

    values: Floats
    columns: tuple[Any, ...] | None
    response: Any
    labels: Any
    encoding: Encoding | None = None
    dropped: tuple[Any, ...] = ()


def _check_range(values: Floats, where: str, index: Any) -> None:
    size = max(-values.min(), values.max())
    if not size <= LARGEST:
        bad = np.flatnonzero(~(np.abs(values) <= LARGEST))
        value = values[bad[0]]
        what = "a missing value (NaN)" if np.isnan(value) else f"the value {value}"
        more = f" and {len(bad) - 1} more rows like it" if len(bad) > 1 else ""
        cure = "rescale the column" if np.isfinite(value) else "drop or fill such rows"
        raise DataError(f"{where} has {what} in {row_name(int(bad[0]), index)}{more}: {cure}")
    if 0 < size < SMALLEST:
        raise DataError(f"{where} is at most {size:g} in size, too small to square: rescale it")


def checked_order(index: Any, other: Any, name: str, other_name: str) -> None:
    """Rows are matched by position, which is surely not meant if the labels are only shuffled."""
    both = index is not None and other is not None
    if both and not index.equals(other) and index.isin(other).all():
        raise DataError(
            f"{name} and {other_name} have the same index labels in different orders: pass "
            f"{other_name}.loc[{name}.index] to match rows by label, or {other_name}.to_numpy() to "
            "match them by position"
        )


def _as_measured(part: Column, where: str, index: Any) -> Any:
    values = as_numbers(part, where, index)
    if part.levels is not None and len(np.unique(values[~np.isnan(values)])) > 2:
        message = (
            f"{where} is categorical, but its values are used as numbers, since only a "
            "regression's predictors become dummies: drop it, or convert it to numbers"
        )
        errors.warn(message, DegenerateWarning)
    return values


def read(X: Any, y: Any = None) -> Table:
    """Check X, and y if given, and copy them into one array."""
    given, response = split(X, "X"), None
    parts, n, columns, index = list(given.parts), given.n, given.names, given.index
    places = [f"{column_name(columns, j)} of X" for j in range(len(parts))]
    if y is not None:
        last = split(y, "y")
        if len(last.parts) != 1:
            raise DataError(f"y must be one column, but it has {len(last.parts)}")
        if last.n != n:
            raise DataError(f"X has {n} rows but y has {last.n}: their lengths must match")
        checked_order(index, last.index, "X", "y")
        response = last.names[0] if last.names else None
        index = last.index if index is None else index
        parts += last.parts
        places.append("y" if response is None else f"y ({response!r})")
    if n == 0 or not parts:
        raise DataError(f"X is empty: it has {n} rows and {len(given.parts)} columns")
    values = np.empty((len(parts), n))
    arrays = [_as_measured(part, where, index) for part, where in zip(parts, places, strict=True)]
    for start in range(0, n, 8192):  # by blocks, so that a row-major source is read once
        for j, array in enumerate(arrays):
            values[j, start : start + 8192] = array[start : start + 8192]
    for j, where in enumerate(places):
        _check_range(values[j], where, index)
    values.flags.writeable = False
    if isinstance(given, Encoded):
        return Table(values, columns, response, index, given.encoding, given.dropped)
    return Table(values, columns, response, index)


def read_regression(X: Any, y: Any, intercept: bool) -> Table:
    """The same, with factors as dummies and dates as days."""
    return read(encode(split(X, "X"), intercept), y)


def new_rows(X: Any, encoding: Encoding) -> Floats:
    """Checked rows for a prediction, one to a row."""
    if encoding.width == 0:
        return np.empty((split(X, "X").n, 0))
    given = split(X, "X")
    series = hasattr(X, "name") and not hasattr(X, "columns")
    if series and len(encoding.codings) == 1:  # it fits under any name
        given = dataclasses.replace(given, names=encoding.sources)
    return read(encoding.new_rows(given)).values.T
