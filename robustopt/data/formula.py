"""A regression's design from a formula. formulaic turns the variables into columns.

A formula may run Python. A column's name never does: it is only looked up.
"""

import contextlib
import itertools
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues, PandasMaterializer

from robustopt import errors
from robustopt.algebra.linear import Plane, least_squares
from robustopt.data.absorbed import Absorbed, Absorption
from robustopt.data.coding import Coding, Factor, coding_of, gaps, is_logical, listed
from robustopt.data.collinear import aliased
from robustopt.data.columns import Column, Columns, row_name
from robustopt.data.design import LARGEST
from robustopt.data.encoding import Encoded, Encoding
from robustopt.data.expressions import Source, Variable, cells_of
from robustopt.data.functions import UnseenLevels, check_levels, unwrapped
from robustopt.data.notation import Lag
from robustopt.data.terms import PLACEHOLDER, Formula, sources
from robustopt.errors import DataError, DegenerateWarning
from robustopt.kernels.jit import Floats

#: pandas swaps the warning filters as it works, and two threads at once would leave them changed.
_turn = threading.RLock()


class _Materializer(PandasMaterializer):
    INTERFACE_EXPLICIT_OVERRIDES = False

    def _encode_evaled_factor(
        self, factor: Any, spec: Any, drop_rows: Any, reduced_rank: bool = False
    ) -> Any:
        _, state = spec.encoder_state.get(factor.expr, (None, {}))
        if "categories" in state:
            check_levels(factor.values, state["categories"])
        return super()._encode_evaled_factor(factor, spec, drop_rows, reduced_rank)


@contextlib.contextmanager
def _explained(text: str) -> Iterator[None]:
    try:
        with _turn, np.errstate(all="ignore"):  # a NaN is named later
            yield
    except (DataError, MemoryError):
        raise
    except Exception as error:
        if isinstance(unseen := error.__cause__ or error, UnseenLevels):
            raise DataError(
                f"a factor of {text!r} has a level that the model has not seen: {unseen}"
            ) from None
        cause = PLACEHOLDER.sub("a term", str(error).partition("\n")[0])
        raise DataError(f"the formula {text!r} cannot be used: {cause}") from error


def columns_of(formula: Formula, table: Columns) -> dict[str, Column]:
    """What each row's terms are made of: the table's columns and their lags, with any gaps."""
    names = [*_computed_from(formula), *itertools.chain(*formula.absorbed)]
    return {name: _column(name, formula, table) for name in names}


def _computed_from(formula: Formula) -> list[str]:
    return sources([formula.response, *formula.variables.values(), *formula.offsets])


def _column(name: str, formula: Formula, table: Columns) -> Column:
    return (
        _lagged(formula.lags[name], formula, table) if name in formula.lags else table.named(name)
    )


def _lagged(lag: Lag, formula: Formula, table: Columns) -> Column:
    own = {name: _column(name, formula, table) for name in lag.variable.sources}
    rows = np.flatnonzero(~np.any([*map(gaps, own.values()), np.zeros(table.n)], axis=0))
    parts = {name: Column(part.values[rows], part.levels) for name, part in own.items()}
    column = parts[lag.variable.sources[0]] if lag.variable.is_column else None
    if column is None:
        with _explained(formula.text):
            value = lag.variable.values(_Reading.of(parts).frame(parts), len(rows))
        if not isinstance(value, Source) or value.values.isna().any():
            raise DataError(f"to be lagged, {lag.variable.name} must be one column without NaN")
        column = Column(np.asarray(value.values, bool if value.logical else None))
    kind, target = column.values.dtype.kind, rows + lag.back
    inside = (target >= 0) & (target < table.n)
    values = np.full(table.n, None, column.values.dtype if kind in "fmM" else object)
    values[target[inside]] = column.values[inside]
    return Column(values, column.levels)


@dataclass(frozen=True)
class _Reading:
    """How each column was first read. Every kind of table then gives the same frame."""

    codings: dict[str, Coding]
    logical: frozenset[str]

    @classmethod
    def of(cls, parts: Mapping[str, Column], declared: Any = ()) -> "_Reading":
        codings = {
            name: coding_of(part, f"column {name!r}", declared=name in declared)
            for name, part in parts.items()
        }
        return cls(codings, frozenset(name for name, part in parts.items() if is_logical(part)))

    def frame(self, parts: Mapping[str, Column], index: Any = None) -> dict[str, Source]:
        frame = {}
        for name, part in parts.items():
            coding = self.codings[name]
            values = np.asarray(coding.values(part, f"column {name!r}", index), float)
            for i in np.flatnonzero(np.isnan(values)).tolist():
                raise DataError(f"column {name!r} has a missing value in row {i}: drop or fill it")
            if coding.kind == "factor":
                values = pd.Categorical.from_codes(values.astype(int), coding.levels)
            frame[name] = Source(pd.Series(values), name in self.logical)
        return frame


def _truth(values: Any, reduced_rank: bool, **_: Any) -> Any:
    """A logical variable is a factor, as in R. Its one dummy keeps the variable's name."""
    x = np.asarray(unwrapped(values))
    return x if reduced_rank else {"False": 1 - x, "True": x}


def _for_formulaic(value: Any) -> Any:
    if not isinstance(value, Source):
        return value
    if not value.logical:
        return value.values
    return FactorValues(value.values, kind="categorical", spans_intercept=True, encoder=_truth)


def _matrix(terms: Any, values: dict[str, Any], n: int) -> Any:
    context = {key: _for_formulaic(value) for key, value in values.items()}
    builder = _Materializer(pd.DataFrame(index=range(n)), context)
    return builder.get_model_matrix(terms, na_action="ignore")


def _check_finite(variable: Variable, value: Any, frame: dict[str, Source]) -> None:
    cells = cells_of(value)
    for i, _ in np.argwhere(~np.isfinite(cells))[:1].tolist() if cells.dtype.kind == "f" else ():
        at = ", ".join(f"{name} is {frame[name].values[i]}" for name in variable.sources)
        raise DataError(
            f"the term {variable.name} is NaN or infinite where {at}: change it, or drop such rows"
        )


def _values(variables: Mapping[str, Variable], frame: dict[str, Source], n: int) -> dict[str, Any]:
    values = {key: variable.values(frame, n) for key, variable in variables.items()}
    for key, variable in variables.items():
        _check_finite(variable, values[key], frame)
    return values


def _numbers(variable: Variable, frame: dict[str, Source], n: int) -> Any:
    """The variable as one column of floats, or None if it is not such."""
    (value,) = _values({"": variable}, frame, n).values()
    cells, own = cells_of(value), getattr(value, "__formulaic_metadata__", None)
    worded = hasattr(getattr(value, "values", None), "cat") or (own and own.encoder)
    return None if worded or cells.shape[1] != 1 else cells[:, 0].astype(float)


def _offset(variables: list[Variable], frame: dict[str, Source], n: int) -> Any:
    each = [_numbers(variable, frame, n) for variable in variables]
    for variable in (v for v, values in zip(variables, each, strict=True) if values is None):
        raise DataError(f"offset({variable.name}) must be one column of numbers")
    return np.sum(each, axis=0)


def _factors(variables: Mapping[str, Variable], values: dict[str, Any]) -> Iterator[Factor]:
    """Each has its column's name, unless it is computed."""
    for key, variable in variables.items():
        value = values[key]
        x = unwrapped(value.values if isinstance(value, Source) else value)
        if variable.declares or hasattr(x, "cat"):
            x = pd.Categorical(x)
            name = variable.sources[0] if variable.declares else variable.name
            yield Factor(name, tuple(x.categories.tolist()), x.codes.astype(np.int64))


def design(
    formula: Formula, parts: dict[str, Column], index: Any, dropped: tuple[Any, ...]
) -> tuple[Encoded, Columns]:
    """The predictors and the response, from the complete rows of `columns_of`."""
    for doubt in formula.doubts:
        errors.warn(doubt, DegenerateWarning)
    variables, n = formula.variables, len(next(iter(parts.values())).values)
    each = [Absorbed.of(own, [parts[k] for k in own], index) for own in formula.absorbed]
    parts = {name: parts[name] for name in _computed_from(formula)}
    reading, first = _Reading.of(parts, formula.declared), int(formula.intercept)
    with _explained(formula.text):
        frame = reading.frame(parts, index)
        y, values = _numbers(formula.response, frame, n), _values(variables, frame, n)
        x = _matrix(formula.right, values, n)
        by_row = all(v.is_by_row(frame, values[key]) for key, v in variables.items())
        factors = {factor.name: factor for factor in _factors(variables, values)}
        offset = _offset(formula.offsets, frame, n) if formula.offsets else None
    if y is None:
        raise DataError(
            f"the response {formula.response.name} must be one column of numbers. For two "
            "classes, compare with one of them, as in I(y == 'yes')"
        )
    dated = {
        key: reading.codings[v.name].names(v.name)[0]
        for key, v in variables.items()
        if v.name in parts and reading.codings[v.name].kind != "factor"
    }
    names = tuple(dated.get(name) or formula.named(name) for name in x.columns[first:])
    read = tuple(sources(variables.values()))
    codings = tuple(reading.codings[name] for name in read)
    encoding = FormulaEncoding(
        read, codings, names, formula.text, variables, reading, x.model_spec, first, by_row,
        formula.offsets, absorbed=Absorption(tuple(each)) if each else None,
    )  # fmt: skip
    terms = {
        formula.named(str(term)): range(own.start - first, own.stop - first)
        for term, own in x.model_spec.term_slices.items()
        if term.degree
    }
    predictors = Encoded(
        encoding.without_intercept(x),
        n,
        names,
        index,
        encoding=encoding,
        factors=tuple(factors.values()),
        terms=terms,
        dropped=dropped,
        offset=offset,
    )
    return predictors, Columns([Column(y)], n, (formula.response.name,), index)


def without_aliased(X: Encoded, intercept: bool) -> Encoded:
    """Leave out each column that is linear in the earlier ones, as R does."""
    encoding, x = cast(FormulaEncoding, X.encoding), np.asarray(X, float).T
    if X.n <= len(x) or not 0 < np.abs(x).max(initial=1.0) < LARGEST:  # the model says why
        return X
    absorbed, names = encoding.absorbed, X.names or ()
    if not (lost := absorbed.aliased(x) if absorbed else aliased(x, intercept, clearly=True)):
        return X
    kept = np.delete(np.arange(len(x)), lost)
    encoding = replace(
        encoding,
        names=tuple(names[j] for j in kept),
        aliased={j: names[j] for j in lost},
        relations=None if absorbed else _Relations.of(x[kept], x[lost], intercept),
    )
    errors.warn(encoding.remarks()[-1], DegenerateWarning)
    terms = {k: range(*np.searchsorted(kept, [v.start, v.stop])) for k, v in X.terms.items()}
    parts = [X.parts[j] for j in kept]
    return replace(X, parts=parts, names=encoding.names, encoding=encoding, terms=terms)


class _Relations(NamedTuple):
    """Each column that was left out, in terms of the others."""

    planes: list[Plane]
    sizes: Floats

    @classmethod
    def of(cls, kept: Floats, lost: Floats, intercept: bool) -> "_Relations":
        planes = [least_squares(np.vstack([kept, line]), intercept)[0] for line in lost]
        return cls(planes, np.abs(lost).max(axis=1))

    def broken(self, kept: Floats, lost: Floats) -> Any:
        """The rows that do not obey them."""
        pairs = zip(self.planes, lost, strict=True)
        misses = np.abs([plane.residuals(np.vstack([kept, line])) for plane, line in pairs])
        return np.flatnonzero((misses > 1e-7 * (self.sizes[:, None] + np.abs(lost))).any(axis=0))


@dataclass(frozen=True)
class FormulaEncoding(Encoding):
    """`spec` holds formulaic's contrasts. `first` is 1 if its matrix begins with an intercept."""

    text: str
    variables: dict[str, Variable]
    reading: _Reading
    spec: Any
    first: int
    by_row: bool
    offsets: list[Variable]
    relations: _Relations | None = field(default=None, kw_only=True)

    def _is_encoded(self, parts: list[Column]) -> bool:
        if len(parts) != self.width or any(part.values.dtype.kind not in "biuf" for part in parts):
            raise DataError(f"X needs named columns, for the formula {self.text!r}")
        if len(parts) == len(self.codings) and self.names != self.sources:
            raise DataError(f"X needs named columns: the formula transforms {self.sources}")
        return True

    def encoded(self, given: Columns) -> Columns:
        parts = dict(zip(self.sources or (), given.parts, strict=True))
        with _explained(self.text):
            frame = self.reading.frame(parts, given.index)
            values = _values(self.variables, frame, given.n) if self.by_row else None
            if values is None or not all(
                variable.is_by_row(frame, values[key]) for key, variable in self.variables.items()
            ):
                raise DataError(
                    f"a term of {self.text!r} depends on the other rows, so it cannot be repeated "
                    "on new ones: use center(), scale() or poly(), or make it a column of the data"
                )
            x = _matrix(self.spec, values, given.n)
        columns = self.without_intercept(x)
        kept = [column for j, column in enumerate(columns) if j not in self.aliased]
        if self.relations is not None:
            own = np.asarray(Columns(columns, given.n), float).T
            lost = list(self.aliased)
            for i in self.relations.broken(np.delete(own, lost, axis=0), own[lost])[:1].tolist():
                errors.warn(
                    f"{row_name(i, given.index)} of X is unlike any that was fitted, as in an "
                    "empty cell. Its prediction rests on a coefficient that is not estimable",
                    DegenerateWarning,
                )
        return Columns(kept, given.n, self.names, given.index)

    def offset(self, given: Columns) -> Any:
        names = sources(self.offsets)
        for name in (name for name in names if name not in (given.names or ())):
            raise DataError(f"X has no column {name!r}, which the offset of {self.text!r} needs")
        with _explained(self.text):
            frame = self.reading.frame({name: given.named(name) for name in names}, given.index)
            for own in (
                v for v in self.offsets if not v.is_by_row(frame, v.values(frame, given.n))
            ):
                raise DataError(f"offset({own.name}) depends on the other rows: make it a column")
            return _offset(self.offsets, frame, given.n)

    def without_intercept(self, matrix: Any) -> list[Column]:
        return list(map(Column, matrix.to_numpy(float).T[self.first :]))

    def remarks(self) -> list[str]:
        """A factor's baseline is stated only where the formula has left it the first level."""
        remarks = [
            remark
            for name, coding in zip(self.sources or (), self.codings, strict=True)
            if coding.kind != "factor" or coding.names(name)[0] in (self.names or ())
            if (remark := coding.remark(name))
        ]
        if self.offsets:
            remarks.append(f"The offset is {' + '.join(own.name for own in self.offsets)}.")
        if self.aliased:
            others = "the levels and the earlier columns" if self.absorbed else "earlier columns"
            remarks.append(
                f"Not estimable, and left out as linear in {others}: "
                f"{listed(tuple(self.aliased.values()))}."
            )
        return remarks
