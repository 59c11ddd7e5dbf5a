"""Any table as named columns: an array, a dict, or a frame of pandas, polars or pyarrow."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustopt.errors import DataError


class Column(NamedTuple):
    """A flat array whose gaps are NaN, NaT or None.

    A declared factor has `levels`, which are () if they have no order of their own.
    """

    values: Any
    levels: tuple[Any, ...] | None = None


@dataclass(frozen=True)
class Columns:
    """`names` and `index`, the row labels of pandas, are None for a table that has none."""

    parts: list[Column]
    n: int
    names: tuple[Any, ...] | None = None
    index: Any = None

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        return np.array([part.values for part in self.parts], dtype).reshape(-1, self.n).T

    def __len__(self) -> int:
        return self.n

    def named(self, name: Any) -> Column:
        names = self.names or ()
        if names.count(name) > 1:
            raise DataError(f"{names.count(name)} columns have the name {name!r}: rename one")
        return self.parts[names.index(name)]


def column_name(columns: tuple[Any, ...] | None, j: int) -> str:
    return f"column {j}" if columns is None else f"column {columns[j]!r}"


def row_name(i: int, index: Any) -> str:
    label = i if index is None else index[i : i + 1].tolist()[0]
    return f"row {i}" if str(label) == str(i) else f"row {i} (index {label!r})"


def split(data: Any, name: str) -> Columns:
    """`name` is what a message calls the data."""
    if isinstance(data, Columns):
        return data
    if hasattr(data, "iloc"):  # narwhals would lose the index, and refuse repeated names
        if data.ndim == 1:
            names = None if data.name is None else (data.name,)
            return Columns([_from_pandas(data)], len(data), names, data.index)
        parts = [_from_pandas(data.iloc[:, j]) for j in range(data.shape[1])]
        return Columns(parts, len(data), tuple(data.columns), data.index)
    if hasattr(data, "toarray"):
        raise DataError(f"{name} is a sparse matrix: pass {name}.toarray()")
    if isinstance(data, Mapping):
        return _from_mapping(data, name)
    ours = type(data).__module__.partition(".")[0] in ("builtins", "numpy", "robustopt")
    frame = None if ours else _from_frame(data, name)
    return _from_array(data, name) if frame is None else frame


def _from_pandas(series: Any) -> Column:
    levels = None
    if str(series.dtype).startswith("dictionary"):
        levels = _arrow_levels(series.array.__arrow_array__())
    if hasattr(series, "cat"):
        levels = tuple(series.cat.categories.tolist())
    elif series.dtype.kind == "M":
        import pandas as pd

        return Column(pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy())
    plain = isinstance(series.dtype, np.dtype) and series.dtype.kind != "O"
    if plain or (levels is None and not series.isna().any()):
        return Column(np.asarray(series))
    values = np.array(series.astype(object), object)
    values[np.asarray(series.isna())] = None
    return Column(values, levels)


def _arrow_levels(array: Any) -> tuple[Any, ...]:
    """Only an ordered dictionary's order is meant."""
    if not getattr(array.type, "ordered", False):
        return ()
    return tuple(dict.fromkeys(v for chunk in array.chunks for v in chunk.dictionary.to_pylist()))


def _from_frame(data: Any, name: str) -> Columns | None:
    import narwhals as nw

    if type(data).__module__.startswith("pyarrow"):  # narwhals takes only the chunked forms
        import pyarrow as pa

        data = pa.table(data) if isinstance(data, pa.RecordBatch) else data
        data = pa.chunked_array([data]) if isinstance(data, pa.Array) else data
    frame = nw.from_native(data, pass_through=True, allow_series=True)
    if isinstance(frame, nw.LazyFrame):
        raise DataError(f"{name} is a lazy frame: collect it first")
    if not isinstance(frame, nw.DataFrame | nw.Series):
        return None

    def column(series: Any) -> Column:
        if series.dtype in (nw.Int128, nw.UInt128, nw.Struct, nw.List, nw.Array, nw.Unknown):
            return Column(np.fromiter(series.to_list(), object, len(series)))
        if series.dtype not in (nw.Enum, nw.Categorical):
            return Column(series.to_numpy())
        levels = tuple(getattr(series.dtype, "categories", ()))
        if series.implementation.is_pyarrow():
            levels = _arrow_levels(series.to_native())
        return Column(np.array(series.to_list(), object), levels)

    if isinstance(frame, nw.Series):
        return Columns([column(frame)], len(frame), (frame.name,) if frame.name else None)
    return Columns(list(map(column, frame.iter_columns())), len(frame), tuple(frame.columns))


def _from_mapping(data: Mapping[Any, Any], name: str) -> Columns:
    each = {key: split(values, f"{name}[{key!r}]") for key, values in data.items()}
    first = next(iter(each.values()), Columns([], 0))
    for key, one in each.items():
        if len(one.parts) != 1 or one.n != first.n:
            raise DataError(f"{name}[{key!r}] must be one column, of {first.n} values")
    indexes = [one.index for one in each.values() if one.index is not None]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise DataError(f"the columns of {name} differ in their index: pass a DataFrame")
    parts = [one.parts[0] for one in each.values()]
    return Columns(parts, first.n, tuple(each), indexes[0] if indexes else None)


def _from_array(data: Any, name: str) -> Columns:
    try:
        array = np.asanyarray(data)
    except ValueError:
        raise DataError(_ragged(data, name)) from None
    if array.dtype.names:
        return _from_mapping({key: array[key] for key in array.dtype.names}, name)
    if array.dtype.kind in "US" and not isinstance(data, np.ndarray):
        array = np.asarray(data, dtype=object)  # keep the numbers, so that the text is named
    if np.ma.is_masked(array):
        array = array.astype(object).filled(np.nan)  # type: ignore[attr-defined]
    if (array := np.asarray(array)).ndim not in (1, 2):
        raise DataError(f"{name} must be a column or a table, but its shape is {array.shape}")
    parts = list(map(Column, [array] if array.ndim == 1 else array.T))
    return Columns(parts, len(array), tuple(data.columns) if hasattr(data, "columns") else None)


def _ragged(data: Any, name: str) -> str:
    sizes = [len(row) if hasattr(row, "__len__") else 1 for row in data]
    for i, size in enumerate(sizes):
        if size != sizes[0]:
            return f"row {i} of {name} has {size} values, but row 0 has {sizes[0]}"
    return f"{name} is not a table of numbers"
