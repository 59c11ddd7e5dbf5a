"""One column as numbers: as it is, as the dummies of a factor, or as days."""

import datetime
import numbers
import re
from typing import Any, Literal, NamedTuple

import numpy as np

from robustopt.data.columns import Column, row_name
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints, Mask

_NUMBER = re.compile(r"\s*[-+]?(\d+[.,]?\d*|\.\d+)([eE][-+]?\d+)?\s*")
#: Text that reads as more distinct numbers than this is taken for a measurement, read wrongly.
_CODES = 10
_GAP_MARKS = {"", ".", "?", "-", "na", "n/a", "nan", "null", "#n/a"}
#: The most levels that a message lists.
_SHOWN = 8


def gaps(column: Column) -> Mask:
    values = column.values
    if values.dtype.kind == "O":
        kinds = float | np.generic | datetime.date
        return np.array([v is None or (isinstance(v, kinds) and v != v) for v in values], bool)
    return values != values


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Number | np.bool_) and not isinstance(value, complex)


def as_numbers(column: Column, where: str, index: Any) -> Any:
    """The column as a numeric array, with NaN for what is missing."""
    array = column.values
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind in "cmM":
        raise DataError(f"{where} holds {array.dtype} values: convert them to real numbers")
    for i, value in enumerate(array.tolist()):
        if not _is_number(value) and value is not None:
            raise DataError(
                f"{where} is not numeric: {row_name(i, index)} holds {value!r}. "
                "Drop the column or encode it as numbers"
            )
    return np.array([np.nan if value is None else float(value) for value in array])


def listed(levels: tuple[Any, ...]) -> str:
    return ", ".join(map(repr, levels[:_SHOWN])) + ", ..." * (len(levels) > _SHOWN)


class Coding(NamedTuple):
    """A factor has a dummy for each of its `levels` but the first, or for all if it is `full`."""

    kind: Literal["number", "factor", "date", "duration"] = "number"
    levels: tuple[Any, ...] = ()
    full: bool = False

    def names(self, name: Any) -> list[Any]:
        if self.kind != "factor":
            return [name if self.kind == "number" else f"{name}[days]"]
        if self.full:
            return [f"{name}[{level}]" for level in self.levels]
        return [f"{name}[T.{level}]" for level in self.levels[1:]]

    def values(self, column: Column, where: str, index: Any) -> Any:
        """Numbers, days, or the position of each row's level. A gap is NaN."""
        if self.kind == "number":
            return as_numbers(column, where, index)
        if self.kind != "factor":
            return self._days(column, where)
        places = {level: float(k) for k, level in enumerate(self.levels)}
        codes = np.array([places.get(value, np.nan) for value in column.values.tolist()])
        for i in np.flatnonzero(np.isnan(codes) & ~gaps(column)).tolist():
            raise DataError(
                f"{where} has the level {column.values[i : i + 1].tolist()[0]!r} in "
                f"{row_name(i, index)}, which the model has not seen: it has {listed(self.levels)}"
            )
        return codes

    def encoded(self, column: Column, where: str, index: Any) -> list[Any]:
        """An array for each of `names`."""
        values = self.values(column, where, index)
        if self.kind != "factor":
            return [values]
        blank = values * 0
        return [blank + (values == k) for k in range(not self.full, len(self.levels))]

    def _days(self, column: Column, where: str) -> Floats:
        code, values = "M" if self.kind == "date" else "m", column.values
        own = datetime.date if code == "M" else datetime.timedelta
        if values.dtype.kind == "O" and all(isinstance(v, own) for v in values[~gaps(column)]):
            values = np.array(
                list(map(_in_utc, np.where(gaps(column), None, values))), f"{code}8[us]"
            )
        if values.dtype.kind != code:
            raise DataError(f"{where} must hold {self.kind}s, as it did for the model")
        span = values - np.datetime64(0, "D") if code == "M" else values
        return span / np.timedelta64(1, "D")

    def remark(self, name: Any) -> str | None:
        """What a reader of the coefficients must know."""
        if self.kind == "factor" and not self.full:
            return f"The baseline of {name} is {self.levels[0]}."
        units = {"date": "days since 1970-01-01", "duration": "days"}
        return f"{name} is in {units[self.kind]}." if self.kind in units else None


class Factor(NamedTuple):
    """Row i has the level `levels[codes[i]]`, or none if its code is -1."""

    name: Any
    levels: tuple[Any, ...]
    codes: Ints

    @classmethod
    def of(cls, name: Any, coding: Coding, column: Column) -> "Factor":
        codes = np.nan_to_num(coding.values(column, str(name), None), nan=-1)
        return cls(name, coding.levels, codes.astype(np.int64))


def _in_utc(value: Any) -> Any:
    aware = isinstance(value, datetime.datetime) and value.tzinfo is not None
    return value.astimezone(datetime.UTC).replace(tzinfo=None) if aware else value


def is_logical(column: Column) -> bool:
    values = column.values
    if column.levels is not None or values.dtype.kind != "O":
        return column.levels is None and values.dtype.kind == "b"
    return all(isinstance(value, bool | np.bool_) for value in values)


def coding_of(column: Column, where: str, *, declared: bool = False) -> Coding:
    """A mixture of numbers and text counts as numbers, so that reading it names the text.

    Text is doubted as a factor, unless it is `declared` to be one.
    """
    kind = column.values.dtype.kind
    if column.levels is None and kind not in "OUT":
        return Coding("date" if kind == "M" else "duration" if kind == "m" else "number")
    present = column.values[~gaps(column)].tolist()
    if column.levels is None:
        types = set(map(type, present))
        if types and all(issubclass(own, datetime.date) for own in types):
            return Coding("date")
        if types and all(issubclass(own, datetime.timedelta) for own in types):
            return Coding("duration")
        if not types or not all(issubclass(own, str) for own in types):
            return Coding()
    seen = set(present)
    levels = tuple(level for level in column.levels or sorted(seen) if level in seen)
    if column.levels is None and not declared:
        _check_text(levels, len(present), where)
    if len(levels) < 2:
        raise DataError(f"{where} is constant at {listed(levels) or 'no level'}: drop it")
    # Values of 0 and 1 are their own dummy, so that a row without names has one meaning.
    return Coding("factor", levels[::-1] if levels == (1, 0) else levels)


def _check_text(levels: tuple[str, ...], n: int, where: str) -> None:
    words = tuple(level for level in levels if not _NUMBER.fullmatch(level))
    marked = bool(words) and all(word.strip().casefold() in _GAP_MARKS for word in words)
    if len(levels) - len(words) > (0 if marked else max(_CODES, len(words))):
        beside = f", beside {listed(words)}" if words else ""
        raise DataError(
            f"{where} holds numbers as text{beside}: convert it to numbers, or to a Categorical "
            "if it is a factor"
        )
    if 2 * len(levels) > n + 2:
        raise DataError(
            f"{where} is text with {len(levels)} values in {n} rows ({listed(levels)}), too many "
            "for a factor: leave it out, or convert it if it holds dates or numbers"
        )
