"""The constructor that regressions have for formulas."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import numpy as np

from robustopt.data.absorbed import labels_of
from robustopt.data.coding import gaps
from robustopt.data.columns import Column, Columns, row_name, split
from robustopt.data.encoding import Encoded
from robustopt.data.rows import check_labels, checked_keep
from robustopt.errors import DataError
from robustopt.kernels.jit import Ints


class FromFormula:
    @classmethod
    def from_formula(
        cls, formula: str, data: Any, missing: Literal["raise", "drop"] = "raise", **options: Any
    ) -> Self:
        """The model for a formula such as "y ~ np.log(x) + group", in R's notation.

        A formula can run Python, so never take one from a source that you do not trust.

        Args:
            data: A frame of pandas, polars or pyarrow, or a dict of columns.
            missing: "drop" leaves out the rows with a gap in a column that is used. `dropped` then
                has their labels, and `index` those of the others.
            options: The model's other arguments. `weights` may name a column. `weights` and `keep`
                count the rows of `data`.
        """
        X, y = read_formula(formula, data, missing, options)
        return cls(X, y, **options)  # type: ignore[call-arg]


def read_formula(
    text: str, data: Any, missing: str, options: dict[str, Any], apart: Sequence[str] = ()
) -> tuple[Encoded, Columns]:
    """X and y. The model's `options` are changed to suit the rows that are left.

    A . stands for none of the columns `apart`.
    """
    from robustopt.data.formula import columns_of, design, without_aliased
    from robustopt.data.terms import Formula

    if missing not in ("raise", "drop"):
        raise ValueError(f"missing={missing!r} must be 'raise' or 'drop'")
    table = split(data, "data")
    if table.names is None:
        raise DataError("a formula needs data with named columns, such as a DataFrame")
    apart = [*apart, options["weights"]] if isinstance(options.get("weights"), str) else apart
    text, table = _with_levels(text, table, options.pop("absorb", None))
    formula = Formula(text, table.names or (), apart, options.pop("intercept", True))
    columns = columns_of(formula, table)
    used = {
        name if name in formula.lags else f"column {name!r}": part for name, part in columns.items()
    }
    if (weights := _weights(options.get("weights"), table)) is not None:
        used["weights"] = weights.parts[0]
    rows = _complete_rows(used, table, missing)
    index, dropped = _labels(table, rows)
    parts = [Column(part.values[rows], part.levels) for part in used.values()]
    if weights is not None:
        options["weights"] = Columns([parts.pop()], len(rows), weights.names)
    if "keep" in options:
        options["keep"] = _among(checked_keep(options["keep"], table.n, table.index), rows)
    if not formula.intercept:
        options["intercept"] = False
    X, y = design(formula, dict(zip(columns, parts, strict=True)), index, dropped)
    return X if options.get("penalty") else without_aliased(X, formula.intercept), y


def _with_levels(text: str, table: Columns, absorb: Any) -> tuple[str, Columns]:
    """`absorb`, a column's name or labels, as the end of the formula."""
    if absorb is None:
        return text, table
    own = dict(zip(table.names or (), table.parts, strict=True))
    names = [absorb] if isinstance(absorb, str) else []
    if not names:
        given = labels_of(absorb, table.n, table.index)
        for name, part in zip(map(str, given.names or ()), given.parts, strict=True):
            while name in own and not np.array_equal(own[name].values, part.values):
                name += "'"
            if name not in own:
                table = Columns(
                    [*table.parts, part], table.n, (*(table.names or ()), name), table.index
                )
            names.append(name)
    return f"{text} | {' + '.join(f'`{name}`' for name in names)}", table


def _weights(weights: Any, table: Columns) -> Columns | None:
    if weights is None:
        return None
    if isinstance(weights, str):
        if weights not in (table.names or ()):
            raise DataError(f"weights={weights!r} is not a column of the data")
        return Columns([table.named(weights)], table.n, (weights,))
    given = split(weights, "weights")
    if (given.n, len(given.parts)) != (table.n, 1):
        raise DataError(f"weights must have one value for each of the {table.n} rows of the data")
    check_labels(table.index, given.index, "data", "weights")
    return given


def _complete_rows(used: dict[str, Column], table: Columns, missing: str) -> Ints:
    holes = np.array(list(map(gaps, used.values())), bool).reshape(len(used), table.n)
    bad = np.flatnonzero(holes.any(axis=0))
    if bad.size and (missing == "raise" or bad.size == table.n):
        where = list(used)[int(holes[:, bad[0]].argmax())]
        cure = f'fill it, or pass missing="drop" to leave out {bad.size:,} of {table.n:,} rows'
        raise DataError(
            f"{where} has a missing value in {row_name(int(bad[0]), table.index)}"
            + (", and no row is complete" if bad.size == table.n else f": {cure}")
        )
    if not table.n:
        raise DataError("the data is empty: it has 0 rows")
    return np.flatnonzero(~holes.any(axis=0))


def _labels(table: Columns, rows: Ints) -> tuple[Any, tuple[Any, ...]]:
    """Of these rows and of the others. A table with no index labels its rows by position."""
    import pandas as pd

    if len(rows) == table.n:
        return table.index, ()
    index = pd.RangeIndex(table.n) if table.index is None else table.index
    return index[rows], tuple(index.delete(rows).tolist())


def _among(forced: Ints, rows: Ints) -> Ints:
    for row in np.setdiff1d(forced, rows).tolist():
        raise DataError(f"keep lists row {row}, which is dropped for a missing value")
    return np.searchsorted(rows, forced)
