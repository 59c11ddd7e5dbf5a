"""The head of a certificate: the model and its data, to the last digit."""

import contextlib
import io
import json
import math
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from robustopt._watch import OVERRUN
from robustopt.checker.problem import Problem
from robustopt.checker.reader import FIRST_LINE, MEMORY, Invalid, Reader, limit, number_bytes
from robustopt.criteria.base import Certified
from robustopt.criteria.compiled import Compiled
from robustopt.errors import UnsupportedError
from robustopt.kernels.jit import Floats
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of

#: The time to state one value of the table.
_VALUE_MICROSECONDS = 2.2


class Statement(NamedTuple):
    """`problem` is what the checker reads from `text`."""

    criterion: Compiled
    certified: Certified
    text: bytes
    problem: Problem
    notations: list[Callable[[float], str]]  # how each column is written
    memory: int  # the checker's count so far


def line(name: str, words: Iterable[Any] = ()) -> str:
    return " ".join([name, *map(str, words)]) + "\n"


def decimal(value: float) -> str:
    """The shortest decimal that reads back as this float."""
    return repr(float(value) + 0.0).removesuffix(".0")


def truncated(value: Fraction, digits: int) -> str:
    """About so many digits of a value, cut towards 0."""
    if not value:
        return "0"
    power = math.floor(math.log10(abs(value.numerator)) - math.log10(value.denominator))
    text = str(int(abs(value) / Fraction(10) ** (power - digits)))
    return f"{'-' * (value < 0)}{text[0]}.{text[1:]}e{power - digits + len(text) - 1}"


def _binary(value: float) -> str:
    top, bottom = float(value).as_integer_ratio()
    return f"{top}p-{bottom.bit_length() - 1}" if bottom > 1 else str(top)


class _Ratio:
    """What the checker reads of a table's Fraction. It takes a tenth of the time to make."""

    __slots__ = ("denominator", "numerator")

    def __init__(self, ratio: tuple[int, int]) -> None:
        self.numerator, self.denominator = ratio


def _written(values: Floats, write: Callable[[float], str]) -> tuple[list[str], list[_Ratio], int]:
    """A column's words, the numbers that they stand for, and their memory in the checker."""
    distinct, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    if write is decimal:
        words = list(map(decimal, distinct.tolist()))
        ratios = [Decimal(word).as_integer_ratio() for word in words]
    else:
        ratios = list(map(float.as_integer_ratio, distinct.tolist()))
        words = [f"{a}p-{b.bit_length() - 1}" if b > 1 else str(a) for a, b in ratios]
    bits = np.array([a.bit_length() + b.bit_length() for a, b in ratios])
    numbers = np.fromiter(map(_Ratio, ratios), object, len(ratios))
    memory = int(counts @ (3 * number_bytes(bits // 3)))
    return np.array(words, object)[places].tolist(), numbers[places].tolist(), memory


class _Head(Reader):
    """Reads the lines above the table, and is given the numbers of its rows."""

    def __init__(self, text: bytes, rows: Iterator[Any], memory: int) -> None:
        super().__init__(io.BytesIO(text))
        self.rows, self.memory = rows, memory

    def numbers(self, name: str, count: int | None = None) -> Any:
        return next(self.rows)


def _notation(values: Floats) -> Callable[[float], str]:
    """Numbers of up to 15 digits are meant as decimals. Others are the binary numbers in memory."""
    return decimal if all(float(f"{value:.15g}") == value for value in values.tolist()) else _binary


def _word(value: Any) -> Any:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "none" if value is None else decimal(value) if isinstance(value, float) else value


@contextlib.contextmanager
def within_limits(model: Model) -> Iterator[None]:
    """Turn what the checker would not accept into a refusal."""
    try:
        yield
    except Invalid as error:
        raise UnsupportedError(f"{model!r} cannot be certified: {error}") from None


def _certified(model: Model) -> Certified:
    if isinstance(certified := criterion_of(model).certified(), str):
        raise UnsupportedError(f"{model!r} cannot be certified: {certified}")
    return certified


def least_seconds(model: Model) -> float:
    """About how long it takes to state the model and one objective, in exact arithmetic."""
    width, certified = len(criterion_of(model).data), _certified(model)
    each = certified.row_microseconds + certified.minors * (width + 1) ** 2 * (
        0.1 + 0.004 * width**2
    )
    return 1e-6 * model.n * (_VALUE_MICROSECONDS * width + each)


def check(model: Model, time_limit: float | None) -> None:
    """Raise UnsupportedError for what plainly cannot be certified, or not in this time."""
    seconds, width = least_seconds(model), len(criterion_of(model).data)
    with within_limits(model):
        limit(model.n, "rows")
        limit(width, "columns")
        limit(4 * model.n * width * number_bytes(0), MEMORY)
    if time_limit is not None and seconds > time_limit + OVERRUN:
        raise UnsupportedError(
            f"{model!r} cannot be certified in time_limit={time_limit:g}: its table alone takes "
            f"about {seconds:.0f} s to state exactly. Allow that, or certify at most "
            f"{int(model.n * (time_limit + OVERRUN) / seconds):,} rows"
        )


def state(model: Model) -> Statement:
    """Raises UnsupportedError for a model that the checker does not know, or past its limits."""
    check(model, None)
    criterion, certified = criterion_of(model), _certified(model)
    assert criterion.compiled is not None
    design, width = criterion.design, len(criterion.data)
    names = list(design.columns or [None] * (width - design.has_response))
    names += [design.response] * design.has_response
    columns = list(design.values)
    if design.weights is not None:
        names, columns = [*names, design.weighted_by], [*columns, design.weights]
    lines = [FIRST_LINE + "\n", line("model", [certified.name])]
    lines += [line("size", [criterion.n, width, criterion.h])]
    lines += [line(name, map(_word, values)) for name, values in certified.fields.items()]
    lines += [line("column", [json.dumps("" if name is None else str(name))]) for name in names]
    notations = list(map(_notation, columns))
    words, numbers, memory = zip(*map(_written, columns, notations), strict=True)
    head, rows = "".join(lines).encode(), map(" ".join, zip(*words, strict=True))
    text = head + ("row " + "\nrow ".join(rows) + "\n").encode()
    with within_limits(model):
        problem = Problem(reader := _Head(head, zip(*numbers, strict=True), sum(memory)))
    return Statement(criterion.compiled, certified, text, problem, notations[:width], reader.memory)
