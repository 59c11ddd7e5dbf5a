"""A regression's design from a formula, through formulaic.

A formula may run Python. A column's name never does: it is only looked up.
"""

import contextlib
import difflib
import re
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import TRANSFORMS

from robustopt.data.coding import Coding, Factor, coding_of
from robustopt.data.columns import Column, Columns
from robustopt.data.encoding import Encoded, Encoding
from robustopt.errors import DataError


class _UnseenLevels(Exception):
    """formulaic only warns of these, and then codes them as the baseline."""


def _check_levels(values: Any, levels: Any) -> None:
    found = pd.Series(getattr(values, "__wrapped__", values)).unique().tolist()
    if unseen := set(found).difference(levels):
        raise _UnseenLevels(", ".join(sorted(map(repr, unseen))))


def _factor(data: Any, *args: Any, levels: Any = None, **options: Any) -> Any:
    if levels is not None:
        _check_levels(data, levels)
    return TRANSFORMS["C"](data, *args, levels=levels, **options)


class _Materializer(PandasMaterializer):
    INTERFACE_EXPLICIT_OVERRIDES = False

    def _encode_evaled_factor(
        self, factor: Any, spec: Any, drop_rows: Any, reduced_rank: bool = False
    ) -> Any:
        _, state = spec.encoder_state.get(factor.expr, (None, {}))
        if "categories" in state:
            _check_levels(factor.values, state["categories"])
        return super()._encode_evaled_factor(factor, spec, drop_rows, reduced_rank)


#: pandas swaps the warning filters as it works, and two threads at once would leave them changed.
_turn = threading.RLock()
#: What a formula may call besides formulaic's transforms.
_FUNCTIONS = {"sqrt": np.sqrt, "C": _factor, "factor": _factor}
#: A name in backticks or in Q(), other quoted text, or a word that is neither called nor assigned.
_WORD = re.compile(
    r"""`([^`]*)`|\bQ\((["'])(.*?)\2\)|"[^"]*"|'[^']*'|(?<![\w.])([^\W\d][\w.]*+)(?!\s*(\(|=[^=]))"""
)


@contextlib.contextmanager
def _explained(text: str) -> Iterator[None]:
    try:
        with _turn, np.errstate(all="ignore"):  # a NaN is named later
            yield
    except (DataError, MemoryError):
        raise
    except Exception as error:  # a term may raise anything
        if isinstance(unseen := error.__cause__ or error, _UnseenLevels):
            raise DataError(
                f"a factor of {text!r} has a level that the model has not seen: {unseen}"
            ) from None
        hint = " Write a power as I(x**2)." if "^" in text else ""
        cause = str(error).partition("\n")[0]
        raise DataError(f"the formula {text!r} cannot be used: {cause}{hint}") from error


class Formula:
    """A parsed formula, and the columns that each of its sides reads."""

    def __init__(self, text: str, names: Sequence[Any], weights: Any = None) -> None:
        """A . stands for all of the `names` but the response and the `weights`."""
        if not isinstance(text, str):
            raise TypeError(f"formula must be text such as 'y ~ x', not a {type(text).__name__}")
        self.text, self._names = text, [name for name in names if isinstance(name, str)]
        if len(self._names) < len(names) and re.search(r"(?<![\w.`])\.(?![\w.`])", text):
            raise DataError("the . of a formula needs columns whose names are all text")

        def quoted(word: re.Match[str]) -> str:  # Python would read Solar.R as an attribute
            return f"`{word[4]}`" if "." in (word[4] or "") and word[4] in names else word[0]

        with _explained(text):
            known = {"__formulaic_variables_available__": [n for n in self._names if n != weights]}
            parsed = formulaic.Formula.from_spec(_WORD.sub(quoted, text), context=known)
        sides: list[Any] = [getattr(parsed, side, None) for side in ("lhs", "rhs")]
        self.left, self.right = sides
        simple = all(isinstance(side, formulaic.SimpleFormula) for side in sides)
        if not simple or len(self.left) != 1:
            raise DataError(
                f"the formula {text!r} must have one response and no |, as in 'y ~ x + z'"
            )
        if self.left[0] in list(self.right):
            raise DataError(f"the formula {text!r} has its response among its terms")
        self.responses, self.predictors = self._read_by(self.left), self._read_by(self.right)
        self.intercept = any(term.degree == 0 for term in self.right)

    def _read_by(self, side: Any) -> list[str]:
        found = []
        for factor in (factor for term in side for factor in term.factors):
            if factor.eval_method.value == "python":
                words = (w[1] or w[3] or w[4] or "" for w in _WORD.finditer(factor.expr))
                found += [w if w in self._names else w.partition(".")[0] for w in words]
            elif factor.eval_method.value == "lookup":
                found.append(self._column(factor.expr))
        return [name for name in dict.fromkeys(found) if name in self._names]

    def _column(self, name: str) -> str:
        if name in self._names:
            return name
        close = difflib.get_close_matches(name, self._names, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"the columns are {self._names[:20]}"
        raise DataError(f"the formula names {name!r}, which is not a column: {hint}")

    def _factors(self, given: Columns, codings: tuple[Coding, ...]) -> Iterator[Factor]:
        """The columns that are factors by their type, or that the formula declares to be."""
        for name, coding, part in zip(self.predictors, codings, given.parts, strict=True):
            if coding.kind == "factor":
                yield Factor.of(name, coding, part)
            elif declares_factor(self.text, name):
                levels, codes = np.unique(coding.values(part, name, None), return_inverse=True)
                yield Factor(name, tuple(levels.tolist()), codes)

    def design(self, table: Columns, dropped: tuple[Any, ...]) -> tuple[Encoded, Columns]:
        """The predictors and the response, from complete rows."""
        y, _ = _evaluate(self.text, self.left, *_coded(table, self.responses))
        if y.shape[1] != 1:
            raise DataError(
                f"the response {self.left[0]} must be one column of numbers. For two classes, "
                "compare with one of them, as in I(y == 'yes')"
            )
        given, codings = _coded(table, self.predictors)
        x, spec = _evaluate(self.text, self.right, given, codings)
        dated = {
            name: coding.names(name)[0]
            for name, coding in zip(self.predictors, codings, strict=True)
            if coding.kind != "factor"
        }
        names = tuple(dated.get(name, name) for name in x.columns[int(self.intercept) :])
        repeatable = _is_by_row(self.text, spec, given, codings, x)
        encoding = FormulaEncoding(
            given.names, codings, names, self.text, spec, self.intercept, repeatable
        )
        parts = encoding.without_intercept(x)
        first = int(self.intercept)
        terms = {
            str(term): range(own.start - first, own.stop - first)
            for term, own in spec.term_slices.items()
            if term.degree
        }
        return (
            Encoded(
                parts,
                table.n,
                names,
                table.index,
                encoding=encoding,
                factors=tuple(self._factors(given, codings)),
                terms=terms,
                dropped=dropped,
            ),
            Columns([Column(y.to_numpy(float)[:, 0])], table.n, tuple(y.columns), table.index),
        )


def declares_factor(text: str, name: str) -> bool:
    return bool(re.search(rf"\b(C|factor)\(\s*`?{re.escape(name)}`?\s*[,)]", text))


def _is_by_row(text: str, spec: Any, given: Columns, codings: tuple[Coding, ...], x: Any) -> bool:
    """Whether a row alone gets its own terms again, as it would not with a mean among them."""
    whole = x.to_numpy(float)
    for i in {0, given.n // 2, given.n - 1}:
        parts = [Column(part.values[i : i + 1]) for part in given.parts]
        try:
            alone = _evaluate(text, spec, Columns(parts, 1, given.names), codings)[0]
        except DataError:
            return False
        if (np.abs(alone.to_numpy(float)[0] - whole[i]) > 1e-9 * np.abs(whole).max(axis=0)).any():
            return False
    return True


def _coded(table: Columns, names: list[str]) -> tuple[Columns, tuple[Coding, ...]]:
    parts = list(map(table.named, names))
    codings = tuple(map(coding_of, parts, [f"column {name!r}" for name in names]))
    return Columns(parts, table.n, tuple(names), table.index), codings


def _evaluate(text: str, side: Any, given: Columns, codings: tuple[Coding, ...]) -> tuple[Any, Any]:
    """Every kind of table becomes the same frame first, and so gives the same design."""
    columns = {}
    for name, coding, part in zip(given.names or (), codings, given.parts, strict=True):
        values = coding.values(part, f"column {name!r}", given.index)
        for i in np.flatnonzero(np.isnan(values)).tolist():
            raise DataError(f"column {name!r} has a missing value in row {i}: drop or fill it")
        if coding.kind == "factor":
            columns[name] = pd.Categorical.from_codes(values.astype(int), coding.levels)
        else:  # whole numbers name their levels as such, but would overflow in a power
            whole = (
                declares_factor(text, name)
                and (np.abs(values) < 2**63).all()
                and not (values % 1).any()
            )
            columns[name] = values.astype(np.int64 if whole else float)
    with _explained(text):
        frame = pd.DataFrame(columns, index=range(given.n))
        matrix = _Materializer(frame, _FUNCTIONS).get_model_matrix(side, na_action="ignore")
        undefined = np.argwhere(~np.isfinite(matrix.to_numpy(float)))
    for i, j in undefined[:1].tolist():
        term = matrix.columns[j]
        at = ", ".join(f"{name} is {frame[name][i]}" for name in columns if name in term)
        raise DataError(
            f"the term {term} is NaN or infinite where {at}: change it, or drop such rows"
        )
    return matrix, matrix.model_spec


@dataclass(frozen=True)
class FormulaEncoding(Encoding):
    """`spec` holds what formulaic has learnt from the data, such as a spline's knots."""

    text: str
    spec: Any
    intercept: bool
    repeatable: bool

    def _is_encoded(self, parts: list[Column]) -> bool:
        if len(parts) != self.width or any(part.values.dtype.kind not in "biuf" for part in parts):
            raise DataError(f"X needs named columns, for the formula {self.text!r}")
        if len(parts) == len(self.codings) and self.names != self.sources:
            raise DataError(f"X needs named columns: the formula transforms {self.sources}")
        return True

    def encoded(self, given: Columns) -> Columns:
        if not self.repeatable:
            raise DataError(
                f"a term of {self.text!r} depends on the other rows, so it cannot be repeated on "
                "new ones: use center(), scale() or poly(), or make it a column of the data"
            )
        x, _ = _evaluate(self.text, self.spec, given, self.codings)
        return Columns(self.without_intercept(x), given.n, self.names, given.index)

    def without_intercept(self, matrix: Any) -> list[Column]:
        return list(map(Column, matrix.to_numpy(float).T[int(self.intercept) :]))

    def remarks(self) -> list[str]:
        """A factor's baseline is stated only where the formula has left it the first level."""
        return [
            remark
            for name, coding in zip(self.sources or (), self.codings, strict=True)
            if coding.kind != "factor" or coding.names(name)[0] in (self.names or ())
            if (remark := coding.remark(name))
        ]
