"""The model and its data, as the head of a certificate states them."""

import json
import math
from collections.abc import Sequence
from fractions import Fraction

from .algebra import Vector, denominator, scaled
from .reader import FIRST_LINE, Invalid, Reader, limit, number, require, wholes

MODELS = ("regression", "lms", "ltad", "lted", "mcd", "mve", "s")
_BITS = "bits in a value of the model"


class Problem:
    """`columns` are the data times `common`, and `weights` the rows' weights times `weight`.

    Every loss is the largest of s * r - curved * s * s / 4, over the s within `slopes`.
    """

    def __init__(self, reader: Reader) -> None:
        first = " ".join(reader.record())
        require(first == FIRST_LINE, f"it starts with {first[:40]!a}, not with {FIRST_LINE!a}")
        (self.model,) = reader.field("model", 1)
        require(self.model in MODELS, f"{self.model[:40]!a} is not a model")
        self.n, width, self.h = wholes(reader.field("size", 3))
        limit(self.n, "rows")
        limit(width, "columns")
        require(1 <= self.h <= self.n and width >= 1, "h must be from 1 to n, with some column")
        self.regression = self.model in ("regression", "lms", "s")
        self.largest, self.scatter = self.model in ("lms", "mve"), self.model in ("mcd", "mve")
        self.intercept = not self.regression or reader.answer("intercept")
        self.p = width - 1 + self.intercept if self.regression else width
        require(self.p >= 1, "there is nothing to fit")
        self._set_loss(["absolute" if self.model in ("ltad", "lted") else "squared"])
        self.ridge = self.lasso = Fraction(0)
        self.bounds: list[tuple[Fraction | None, Fraction | None]] = [(None, None)] * self.p
        self.forced: list[int] = []
        self.weighted = False
        if self.model == "regression":
            self._read_options(reader, width - 1)
        if self.model == "s":
            self._read_bisquare(reader)
        self.names = [_name(reader.field("column")) for _ in range(width + self.weighted)]
        self._read_rows(reader, width)
        #: The coefficients that have a penalty or a bound, and the others.
        penalised, slopes = self.ridge or self.lasso, range(self.intercept, self.p)
        self.limited = [j for j in slopes if penalised or self.bounds[j] != (None, None)]
        self.unlimited = [j for j in range(self.p) if j not in self.limited]

    def _set_loss(self, words: list[str]) -> None:
        self.loss, self.curved = " ".join(words), words[:1] in (["squared"], ["huber"])
        self.slopes: tuple[Fraction, Fraction] | None = None
        match words:
            case ["squared"]:
                pass
            case ["absolute"]:
                self.slopes = Fraction(-1), Fraction(1)
            case ["huber", delta] if number(delta) > 0:
                self.slopes = -2 * number(delta), 2 * number(delta)
            case ["quantile", tau] if 0 < number(tau) < 1:
                self.slopes = number(tau) - 1, number(tau)
            case _:
                raise Invalid(f"{self.loss[:40]!a} is not a loss")

    def _read_options(self, reader: Reader, slopes: int) -> None:
        self._set_loss(reader.field("loss"))
        sizes = {"penalty": 2, "lower": slopes, "upper": slopes}
        self.words = {name: reader.field(name, size) for name, size in sizes.items()}
        self.ridge, self.lasso = map(number, self.words["penalty"])
        require(self.ridge >= 0 and self.lasso >= 0, "a penalty is negative")
        lower = [None if w == "none" else number(w) for w in self.words["lower"]]
        upper = [None if w == "none" else number(w) for w in self.words["upper"]]
        self.bounds[self.intercept :] = zip(lower, upper, strict=True)
        self.forced = self.rows(reader.field("keep"))
        self.weighted = reader.answer("weights")

    def _read_bisquare(self, reader: Reader) -> None:
        self.words = {"bisquare": reader.field("bisquare", 2)}
        self.c, share = map(number, self.words["bisquare"])
        limit(math.prod([*self.c.as_integer_ratio(), share.denominator]).bit_length(), _BITS)
        self.total = share * (self.n - self.p)
        require(self.c > 0 and 0 < share < 1 and self.n > self.p, "the scale is not defined")
        require(self.h == self.n - math.floor(self.total), "h must be n less the rhos' total")

    def _read_rows(self, reader: Reader, width: int) -> None:
        rows = [reader.numbers("row", len(self.names)) for _ in range(self.n)]
        self.table = list(zip(*rows, strict=True))
        weights = self.table[width] if self.weighted else [Fraction(1)] * self.n
        require(min(w.numerator for w in weights) >= 0, "a weight is negative")
        self.common = denominator(value for column in self.table[:width] for value in column)
        self.weight = denominator(weights)
        largest = max(abs(value.numerator) for row in rows for value in row) + 1
        slopes = (abs(end.numerator) * end.denominator for end in self.slopes or ())
        self.bits = (largest * self.common * self.weight * max(slopes, default=1)).bit_length()
        limit(self.bits, _BITS)
        reader.reserve(self.n * (width + 2), self.bits)
        self.columns = [scaled(column, self.common) for column in self.table[:width]]
        self.weights = scaled(weights, self.weight)
        #: (1, x), or (x, y) after any 1 for the intercept.
        self.design = [[self.common] * self.n] * self.intercept + self.columns

    def rows(self, words: Sequence[str]) -> list[int]:
        rows = wholes(words)
        require(all(0 <= i < self.n for i in rows), "a row is not in the table")
        require(len(set(rows)) == len(rows), "a row is listed twice")
        return rows

    def value(self, r: Fraction) -> Fraction:
        """The loss at a residual."""
        if self.slopes is None:
            return r * r
        s = min(max(2 * r, self.slopes[0]), self.slopes[1]) if self.curved else self.slopes[r > 0]
        return s * r - self.curved * s * s / 4

    def penalty(self, j: int, b: Fraction) -> Fraction:
        return self.ridge * b * b + self.lasso * abs(b) if j >= self.intercept else Fraction(0)

    def conjugate(self, j: int, slope: Fraction) -> Fraction:
        """The largest of slope * b - penalty(b), over the b within coefficient j's bounds."""
        if j in self.unlimited:
            require(slope == 0, "the slopes do not cancel on a coefficient that is free")
            return Fraction(0)
        # The function is concave. Without bounds it peaks at b, or rises for ever towards one.
        low, high = self.bounds[j]
        excess = slope - min(max(slope, -self.lasso), self.lasso)
        b = excess / (2 * self.ridge) if self.ridge else Fraction(0)
        if excess and not self.ridge:
            if (end := high if excess > 0 else low) is None:
                raise Invalid("a slope is steeper than the penalty, on a side with no bound")
            b = end
        b = b if low is None else max(b, low)
        b = b if high is None else min(b, high)
        return slope * b - self.penalty(j, b)


def take(columns: Sequence[Vector], rows: Sequence[int]) -> list[list[int]]:
    return [list(map(column.__getitem__, rows)) for column in columns]


def _name(words: list[str]) -> str:
    text = " ".join(words)
    require(text.startswith('"') and len(text) <= 2000, "a column needs a short name in quotes")
    try:
        return str(json.loads(text))
    except ValueError:
        raise Invalid("a column's name is not a JSON string") from None
