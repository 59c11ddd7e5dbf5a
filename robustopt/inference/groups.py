"""The groups of rows within which errors may be correlated."""

from typing import Any

import numpy as np

from robustopt.data.absorbed import Absorbed
from robustopt.data.coding import listed
from robustopt.data.columns import Column, split
from robustopt.data.design import Design
from robustopt.data.rows import check_labels
from robustopt.errors import DataError


def groups_of(cluster: Any, design: Design, argument: str = "cluster") -> Absorbed:
    """The groups, from a factor's name or from a label for each row."""
    if isinstance(cluster, str):
        absorbed = design.absorbed.factors if design.absorbed else ()
        every: list[Any] = [*design.factors, *absorbed]
        known = {own.name: own for own in every}
        if cluster not in known:
            has = f"has the factors {listed(tuple(known))}" if known else "has no factor"
            raise DataError(
                f"cluster={cluster!r} is not a factor of the model, which {has}: pass the labels "
                f"themselves, such as data[{cluster!r}]"
            )
        return Absorbed(cluster, (), known[cluster].levels, known[cluster].codes)
    given = split(cluster, argument)
    if len(given.parts) != 1:
        raise DataError(f"{argument} must be one column of labels, but it has {len(given.parts)}")
    part, index, name = given.parts[0], given.index, given.names and given.names[0]
    if given.n != design.n:
        rows = _fitted_rows(given.n, index, design, argument)
        part, index = Column(part.values[rows]), None
    check_labels(design.labels, index, "X", argument)
    return Absorbed.of((name or argument,), [part], design.labels)._replace(name=name)


def _fitted_rows(n: int, index: Any, design: Design, argument: str) -> Any:
    """Among labels for the whole table, of which a formula has dropped some rows."""
    if design.dropped and n == design.n + len(design.dropped):
        import pandas as pd

        counted = design.labels.is_monotonic_increasing and set(design.dropped) <= set(range(n))
        index = pd.RangeIndex(n) if index is None and counted else index
        if index is not None:
            rows = np.flatnonzero(~index.isin(design.dropped))
            if index[rows].equals(design.labels):
                return rows
    raise DataError(f"{argument} has {n} labels: give one for each of the model's {design.n} rows")
