"""The data of a model, checked and held once."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from robustopt import errors
from robustopt.data.absorbed import Absorbed, Absorption, labels_of
from robustopt.data.coding import Factor, as_numbers
from robustopt.data.columns import Column, column_name, row_name, split
from robustopt.data.encoding import Encoded, Encoding, encode
from robustopt.data.levels import warn_of_levels
from robustopt.data.rows import check_labels
from robustopt.errors import DataError, DegenerateWarning
from robustopt.kernels.jit import Floats, Ints

#: Sums of squares of values outside this range overflow or vanish.
LARGEST = 1e140
SMALLEST = 1e-140


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """Checked data, one variable to a row of the read-only `values`, any response last.

    A regression's `values` hold a dummy for each level that has a coefficient. `factors` has the
    same rows' levels as codes, and `terms` tells which variables each term or column became.
    """

    values: Floats
    #: The names of the variables but the response, that of the response, and the rows' labels.
    columns: tuple[Any, ...] | None = None
    response: Any = None
    labels: Any = None
    has_response: bool = False
    intercept: bool = False
    #: How new rows become variables.
    encoding: Encoding | None = None
    factors: tuple[Factor, ...] = ()
    terms: Mapping[Any, range] = dataclasses.field(default_factory=dict)
    #: What multiplies each row's loss, unless all are 1, and its name.
    weights: Floats | None = None
    weighted_by: Any = None
    #: The labels of the rows that a formula has left out for their gaps.
    dropped: tuple[Any, ...] = ()
    #: What is added to each linear predictor, and whether it is off the response already.
    offset: Floats | None = None
    offset_is_subtracted: bool = False
    #: The factors that have effects without being among `values`. There is then no intercept.
    absorbed: Absorption | None = None

    @property
    def n(self) -> int:
        return int(self.values.shape[1])

    @property
    def X(self) -> Floats:
        """The variables but the response, one row per case."""
        return self.values[: len(self.values) - self.has_response].T

    @property
    def coefficients(self) -> int:
        """How many a regression has, with its intercept or its absorbed levels."""
        return len(self.values) - 1 + (self.absorbed.rank if self.absorbed else self.intercept)

    def less_offset(self) -> "Design":
        """For a criterion of residuals, which then need not know of the offset."""
        if self.offset is None:
            return self
        values = np.vstack([self.values[:-1], self.values[-1] - self.offset])
        values.flags.writeable = False
        name = f"{self.response} - offset"
        return dataclasses.replace(self, values=values, response=name, offset_is_subtracted=True)

    def take(self, rows: Ints) -> "Design":
        """The design of these rows. Factors keep all their levels."""
        values = self.values.take(rows, axis=1)
        values.flags.writeable = False
        return dataclasses.replace(
            self,
            values=values,
            labels=None if self.labels is None else self.labels[rows],
            factors=tuple(factor._replace(codes=factor.codes[rows]) for factor in self.factors),
            weights=None if self.weights is None else self.weights[rows],
            offset=None if self.offset is None else self.offset[rows],
            absorbed=self.absorbed and self.absorbed.take(rows),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state["values"].flags.writeable = False
        self.__dict__.update(state)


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


def _as_measured(part: Column, where: str, index: Any) -> Any:
    values = as_numbers(part, where, index)
    if part.levels is not None and len(np.unique(values[~np.isnan(values)])) > 2:
        message = (
            f"{where} is categorical, but its values are used as numbers, since only a "
            "regression's predictors become dummies: drop it, or convert it to numbers"
        )
        errors.warn(message, DegenerateWarning)
    return values


def read(X: Any, y: Any = None) -> Design:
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
        check_labels(index, last.index, "X", "y")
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
    design = Design(values, columns, response, index, has_response=y is not None)
    if not isinstance(given, Encoded):
        return design
    known = ("encoding", "factors", "terms", "dropped", "offset")
    design = dataclasses.replace(design, absorbed=given.encoding.absorbed)
    return dataclasses.replace(design, **{name: getattr(given, name) for name in known})


def read_regression(X: Any, y: Any, intercept: bool, absorb: Any = None) -> Design:
    """The same, with factors as dummies and dates as days."""
    design = read(encode(split(X, "X"), intercept or absorb is not None), y)
    if absorb is not None:
        given = labels_of(absorb, design.n, design.labels)
        pairs = zip(given.names or (), given.parts, strict=True)
        absorbed = Absorption(tuple(Absorbed.of((k,), [part], given.index) for k, part in pairs))
        encoding = design.encoding and dataclasses.replace(design.encoding, absorbed=absorbed)
        labels = given.index if design.labels is None else design.labels
        design = dataclasses.replace(design, absorbed=absorbed, encoding=encoding, labels=labels)
    absent = design.absorbed.factors if design.absorbed else ()
    for factor in (*design.factors, *(own.factor for own in absent)):
        warn_of_levels(factor)
    return dataclasses.replace(design, intercept=bool(intercept) and not absent)


def with_weights(design: Design, weights: Any) -> Design:
    if weights is None:
        return design
    try:
        given = read(weights)
    except DataError as error:
        raise DataError(str(error).replace("X", "weights")) from None
    values, n = given.values, design.values.shape[1]
    if values.shape != (1, n):
        raise DataError(
            f"weights has the shape {values.T.shape}: give one for each of the {n} rows"
        )
    check_labels(design.labels, given.labels, "X", "weights")
    for i in np.flatnonzero(values[0] < 0).tolist():
        raise DataError(
            f"row {i} has the negative weight {values[0, i]:g}: weights must be at least 0"
        )
    name = given.columns and given.columns[0]
    unequal = not (values == 1).all()
    return dataclasses.replace(design, weights=values[0], weighted_by=name) if unequal else design


def new_rows(X: Any, encoding: Encoding) -> Floats:
    """Checked rows for a prediction, one to a row."""
    if encoding.width == 0:
        return np.empty((split(X, "X").n, 0))
    given = split(X, "X")
    series = hasattr(X, "name") and not hasattr(X, "columns")
    if series and len(encoding.codings) == 1:  # it fits under any name
        given = dataclasses.replace(given, names=encoding.sources)
    return read(encoding.new_rows(given)).values.T


class Cases(NamedTuple):
    """New rows of a regression, with their offset and their codes in each absorbed factor."""

    X: Floats
    offset: Any
    codes: list[Ints]

    def linear(self, coef: Any, intercept: float | None, effects: Any) -> Floats:
        levels = sum(own[codes] for own, codes in zip(effects or (), self.codes, strict=True))
        return self.X @ np.asarray(coef) + ((intercept or 0.0) + self.offset + levels)


def new_cases(X: Any, encoding: Encoding, absorb: Any = None) -> Cases:
    """Without `absorb`, the levels are columns of X."""
    rows, factors = new_rows(X, encoding), encoding.absorbed.factors if encoding.absorbed else ()
    given = labels = split(X, "X")
    if absorb is not None:
        if not factors:
            raise DataError("absorb= was given, but the model absorbs no factor")
        labels = labels_of(absorb, len(rows), given.index)
        sources = tuple(dict.fromkeys(name for own in factors for name in own.sources))
        if len(sources) == len(labels.parts) and set(sources).isdisjoint(labels.names or ()):
            labels = dataclasses.replace(labels, names=sources)
    return Cases(rows, encoding.offset(given), [own.codes_of(labels) for own in factors])
