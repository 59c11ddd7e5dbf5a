"""From a formula, a table and a term to a `Question`."""

import dataclasses
import difflib
from typing import Any, NamedTuple

import numpy as np

from robustopt._audit.question import Question
from robustopt.algebra.levels import Levels
from robustopt.criteria.levels.shortcut import spanning_factors
from robustopt.data.coding import listed
from robustopt.data.columns import Columns, split
from robustopt.data.design import Design, read_regression, with_weights
from robustopt.data.from_formula import read_formula
from robustopt.errors import DataError, DegenerateWarning, UnsupportedError, silenced
from robustopt.inference.groups import groups_of

_CONSTANT = ("(intercept)", "intercept")


class Reading(NamedTuple):
    question: Question
    term: str
    #: The label of each item, and the name of the groups if they are the items.
    labels: Any
    by: Any
    dropped: tuple[Any, ...]


def _refuse_instruments(design: Design, formula: str) -> None:
    """`ivreg` writes its instruments where a formula here has its absorbed factors."""
    from robustopt.data.terms import instruments_refusal

    for factor in design.absorbed.factors if design.absorbed else ():
        measured = factor.levels.dtype.kind == "f" and 2 * len(factor.levels) > design.n
        if measured or factor.name in design.terms:
            raise instruments_refusal(formula)


def _column(design: Design, term: Any) -> tuple[int | None, str]:
    """Its place, or None for the intercept, and its name."""
    names = [str(name) for name in design.columns or ()]
    if not isinstance(term, str):
        raise TypeError(f"term must be the name of a coefficient, such as {[*names, 'x'][0]!r}")

    def plain(name: str) -> list[str]:
        return sorted(name.replace(" ", "").replace("`", "").split(":"))

    own = [j for j, name in enumerate(names) if name == term] or [
        j for j, name in enumerate(names) if plain(name) == plain(term)
    ]
    own = own or [
        j for name, places in design.terms.items() if plain(name) == plain(term) for j in places
    ]
    if len(own) == 1:
        return own[0], names[own[0]]
    if own:
        each = listed(tuple(names[j] for j in own))
        raise DataError(f"{term} has {len(own)} coefficients: audit one of {each}")
    if term.lower() in _CONSTANT and design.intercept:
        return None, _CONSTANT[0]
    if design.encoding and term in design.encoding.aliased.values():
        raise DataError(f"{term} is not estimable, since it is linear in the other columns")
    close = difflib.get_close_matches(term, names, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"they are {listed(tuple(names))}"
    raise DataError(f"term={term!r} is not a coefficient of the formula: {hint}")


def _labels(given: Any, name: str, table: Columns) -> Any:
    """A column's name stands for the column."""
    if not isinstance(given, str):
        return given
    if given not in (table.names or ()):
        raise DataError(f"{name}={given!r} is not a column of the data")
    return Columns([table.named(given)], table.n, (given,), table.index)


def _arranged(design: Design, j: int | None, groups: Levels | None) -> tuple[Any, Levels | None]:
    """The controls, the term and the response, with one factor taken apart.

    That is the largest, or one that lies within the groups that are deleted.
    """
    values, n = design.values, design.n
    if j is None:
        return np.vstack([values[:-1], np.ones(n), values[-1]]), None
    others, absorbed = [k for k in range(len(values) - 1) if k != j], design.absorbed
    levels = Levels(np.zeros(n, np.int64), 1) if design.intercept else None
    if absorbed is not None:
        nested = [
            k
            for k, f in enumerate(absorbed.factors)
            if groups and Levels(f.codes, len(f.levels)).lies_within(groups)
        ]
        absorbed = dataclasses.replace(absorbed, chosen=nested[0]) if nested else absorbed
        return absorbed.with_dummies(values[[*others, j, -1]]), absorbed.levels
    for factor, dummies in spanning_factors(design):
        own = Levels(factor.codes, len(factor.levels))
        if j not in dummies and (groups is None or own.lies_within(groups)):
            levels, others = own, [k for k in others if k not in dummies]
            break
    return values[[*others, j, -1]], levels


def read(formula: Any, data: Any, term: Any, asked: dict[str, Any]) -> Reading:
    if not isinstance(formula, str):
        raise UnsupportedError(
            f"audit is for least squares, and takes a formula such as 'y ~ x + z', not a "
            f"{type(formula).__name__}: it audits no robust, logistic or instrumental fit"
        )
    table = split(data, "data")
    apart = [own for own in (asked["by"], asked["cluster"]) if isinstance(own, str)]
    options = {"weights": asked["weights"]}
    X, y = read_formula(formula, table, asked["missing"], options, apart)
    with silenced(DegenerateWarning):  # its warnings of levels are about outliers
        design = read_regression(X, y, options.get("intercept", True)).less_offset()
    design = with_weights(design, options["weights"])
    _refuse_instruments(design, formula)
    j, name = _column(design, term)
    rows = np.arange(design.n) if design.weights is None else np.flatnonzero(design.weights)
    if len(rows) <= design.coefficients:
        raise DataError(f"{design.coefficients} coefficients need more than {len(rows)} rows")
    found, whole = {}, None
    for key in (key for key in ("by", "cluster") if asked[key] is not None):
        own = groups_of(_labels(asked[key], key, table), design, key)
        used, codes = np.unique(own.codes[rows], return_inverse=True)
        whole = Levels(own.codes, len(own.levels)) if key == "by" else whole
        found[key] = Levels(codes, len(used)), own.levels[used], own.name
    groups, labels, by = found.get("by") or (
        None,
        rows if design.labels is None else design.labels[rows],
        None,
    )
    z, levels = _arranged(design, j, whole)
    question = Question(
        z if len(rows) == design.n else z.take(rows, axis=1),
        levels and levels.take(rows),
        np.ones(len(rows)) if design.weights is None else design.weights[rows],
        asked["change"],
        asked["level"],
        "cluster" if "cluster" in found else asked["errors"],
        found["cluster"][0] if "cluster" in found else None,
        tuple(Levels(f.codes[rows], len(f.levels)) for f in design.absorbed.factors)
        if design.absorbed
        else (),
        groups,
    )
    return Reading(question, name, labels, by, design.dropped)
