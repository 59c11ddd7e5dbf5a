"""The head of a certificate: the model and its data, to the last digit."""

import contextlib
import io
import json
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

from robustopt.checker.problem import Problem
from robustopt.checker.reader import FIRST_LINE, Invalid, Reader
from robustopt.criteria.base import Certified
from robustopt.criteria.compiled import Compiled
from robustopt.errors import UnsupportedError
from robustopt.kernels.jit import Floats
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of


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


def state(model: Model) -> Statement:
    """Raises UnsupportedError for a model that the checker does not know, or past its limits."""
    criterion = criterion_of(model)
    if isinstance(certified := criterion.certified(), str):
        raise UnsupportedError(f"{model!r} cannot be certified: {certified}")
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
    rows = zip(
        *(map(write, x.tolist()) for write, x in zip(notations, columns, strict=True)), strict=True
    )
    text = "".join([*lines, *(line("row", row) for row in rows)]).encode()
    with within_limits(model):
        problem = Problem(reader := Reader(io.BytesIO(text)))
    return Statement(criterion.compiled, certified, text, problem, notations[:width], reader.memory)
