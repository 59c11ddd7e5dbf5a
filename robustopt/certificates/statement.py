"""The head of a certificate: the model and its data, to the last digit."""

import contextlib
import dataclasses
import io
import json
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

from robustopt import losses
from robustopt.checker.problem import Problem
from robustopt.checker.reader import FIRST_LINE, Invalid, Reader
from robustopt.errors import UnsupportedError
from robustopt.kernels.jit import Floats
from robustopt.models.capabilities import Compiled, Convex, Linear, Plain, Scale

_COVERED = "LTS, LTA, LMS, LTAD, LTED, MCD, MVE, S and TrimmedRegression"
_RATIONAL = (losses.Squared, losses.Absolute, losses.Huber, losses.Quantile)


class Statement(NamedTuple):
    """`problem` is what the checker reads from `text`."""

    model: Compiled
    text: bytes
    problem: Problem
    notations: list[Callable[[float], str]]  # how each column is written
    memory: int  # the checker's count so far


def refusal(model: Plain) -> str | None:
    if model.overridden:
        return f"it overrides `{'`, `'.join(model.overridden)}`, so its criterion is its own"
    if not isinstance(model, Compiled) or model.criterion is None:
        return f"certificates are for {_COVERED}"
    if isinstance(model, Convex) and type(loss := model.problem.shape.loss) not in _RATIONAL:
        return (
            f"the checker knows the Squared, Absolute, Huber and Quantile losses, whose arithmetic "
            f"is rational, and not {type(loss).__name__}"
        )
    return None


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


def _regression(model: Compiled) -> tuple[list[str], list[Floats], list[Any]]:
    """The lines that only a regression has, and any column of weights with its name."""
    slopes = len(model.data) - 1
    lines = [line("intercept", ["yes" if model.p > slopes else "no"])]
    if isinstance(model, Scale):
        return [*lines, line("bisquare", map(decimal, (model.c, model.breakdown)))], [], []
    if isinstance(model, Linear):
        loss, free = ["squared" if model.power == 2 else "absolute"], ["none"] * slopes
        options: dict[str, Any] = {
            "penalty": [0, 0],
            "lower": free,
            "upper": free,
            "keep": [],
            "weights": ["no"],
        }
        rest = [line("loss", loss), *map(line, options, options.values())]
        return lines if model.largest else lines + rest, [], []
    assert isinstance(model, Convex)
    own: Any = model.problem.shape.loss
    given, weighted = model.problem.options, model.problem.options.weights is not None
    lines += [
        line("loss", [type(own).__name__.lower(), *map(decimal, dataclasses.astuple(own))]),
        line("penalty", map(decimal, (given.penalty.ridge, given.penalty.lasso))),
        line("lower", [decimal(end) if math.isfinite(end) else "none" for end in given.low]),
        line("upper", [decimal(end) if math.isfinite(end) else "none" for end in given.high]),
        line("keep", given.forced),
        line("weights", ["yes" if weighted else "no"]),
    ]
    return lines, [] if given.weights is None else [given.weights], [given.weighted_by] * weighted


@contextlib.contextmanager
def within_limits(model: Plain) -> Iterator[None]:
    """Turn what the checker would not accept into a refusal."""
    try:
        yield
    except Invalid as error:
        raise UnsupportedError(f"{model!r} cannot be certified: {error}") from None


def state(model: Plain) -> Statement:
    """Raises UnsupportedError for a model that the checker does not know, or past its limits."""
    if (reason := refusal(model)) is not None:
        raise UnsupportedError(f"{model!r} cannot be certified: {reason}")
    assert isinstance(model, Compiled)
    width, regression = len(model.data), model.family == "regression"
    options, weights, last = _regression(model) if regression else ([], [], [])
    names = list(model.source.columns or [None] * (width - regression))
    names += [getattr(model.source, "response", None)] * regression + last
    lines = [FIRST_LINE + "\n", line("model", [model.criterion])]
    lines += [line("size", [model.n, width, model.h]), *options]
    lines += [line("column", [json.dumps("" if name is None else str(name))]) for name in names]
    columns = [*model.data, *weights]
    notations = list(map(_notation, columns))
    rows = zip(
        *(map(write, x.tolist()) for write, x in zip(notations, columns, strict=True)), strict=True
    )
    text = "".join([*lines, *(line("row", row) for row in rows)]).encode()
    with within_limits(model):
        problem = Problem(reader := Reader(io.BytesIO(text)))
    return Statement(model, text, problem, notations[:width], reader.memory)


def column_names(path: Any) -> list[str]:
    """A certificate's columns, or none if it is damaged before its data end."""
    with open(path, "rb") as file:
        try:
            return Problem(Reader(file)).names
        except Invalid:
            return []
