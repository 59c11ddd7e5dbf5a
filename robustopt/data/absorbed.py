"""Factors whose levels get an effect each, though the largest one's dummies are never formed."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robustopt.algebra.levels import Levels, factor_of, independent
from robustopt.data.coding import Factor, gaps, listed
from robustopt.data.columns import Column, Columns, row_name, split
from robustopt.data.rows import check_labels
from robustopt.errors import DataError
from robustopt.kernels.jit import Floats, Ints

#: The most numbers in the dummies of the further factors.
_CELLS = 250_000_000


def _index(parts: Sequence[Column], name: Any, rows: Any) -> Any:
    import pandas as pd

    for part in parts:
        for i in np.flatnonzero(gaps(part))[:1].tolist():
            raise DataError(f"{name} has a missing value in {row_name(i, rows)}: drop or fill it")
    each = [pd.Index(_whole(part.values)) for part in parts]
    return each[0] if len(each) == 1 else pd.MultiIndex.from_arrays(each)


def _whole(values: Any) -> Any:
    whole = values.dtype.kind == "f" and ((np.abs(values) < 2**63) & (np.round(values) == values))
    return values.astype(np.int64) if np.all(whole) else values


class Absorbed(NamedTuple):
    """A factor that is made of the columns `sources`. `levels` is an index of pandas."""

    name: Any
    sources: tuple[Any, ...]
    levels: Any
    codes: Ints

    @classmethod
    def of(cls, sources: tuple[Any, ...], parts: Sequence[Column], rows: Any) -> "Absorbed":
        name = sources[0] if len(sources) == 1 else ":".join(sources)
        codes, levels = _index(parts, name, rows).factorize(sort=True)
        if len(parts) == 1 and parts[0].levels:
            order = levels.get_indexer(list(parts[0].levels))
            codes, levels = np.argsort(order[order >= 0])[codes], levels[order[order >= 0]]
        return cls(name, sources, levels.set_names(list(sources)), codes.astype(np.int64))

    @property
    def factor(self) -> Factor:
        return Factor(self.name, tuple(self.levels.tolist()), self.codes)

    def codes_of(self, given: Columns) -> Ints:
        """For new rows, whose columns are matched by name."""
        for name in (name for name in self.sources if name not in (given.names or ())):
            raise DataError(f"X has no column {name!r} for the levels: add it, or pass absorb=")
        found = _index(list(map(given.named, self.sources)), self.name, given.index)
        codes = self.levels.get_indexer(found)
        for i in np.flatnonzero(codes < 0)[:1].tolist():
            raise DataError(
                f"{self.name} has the level {found[i : i + 1].tolist()[0]!r} in "
                f"{row_name(i, given.index)}, which the model has not seen: it has "
                f"{listed(tuple(self.levels[:9].tolist()))}"
            )
        return codes


def labels_of(absorb: Any, n: int, index: Any) -> Columns:
    """The argument `absorb`, as a named column for each factor."""
    if isinstance(absorb, str):
        raise DataError(
            f"absorb={absorb!r} must be the labels themselves, such as data[{absorb!r}]"
        )
    given = split(absorb, "absorb")
    if given.n != n or not given.parts:
        raise DataError(f"absorb must have one label for each of the {n} rows, not {given.n}")
    check_labels(index, given.index, "X", "absorb")
    names = given.names or tuple(f"level{j or ''}" for j in range(len(given.parts)))
    if len(set(names)) < len(names):
        raise DataError(f"two columns of absorb have one name, among {listed(names)}")
    return dataclasses.replace(given, names=names)


@dataclasses.dataclass(frozen=True, eq=False)
class Absorption:
    """The factor with the most levels is absorbed. The others' dummies are further slopes."""

    factors: tuple[Absorbed, ...]
    #: The factor to absorb instead.
    chosen: int | None = None

    @cached_property
    def main(self) -> int:
        sizes = [len(factor.levels) for factor in self.factors]
        return int(np.argmax(sizes)) if self.chosen is None else self.chosen

    @cached_property
    def levels(self) -> Levels:
        own = self.factors[self.main]
        return Levels(own.codes, len(own.levels))

    @cached_property
    def further(self) -> Ints:
        """The factor and the level of each dummy that adds to the span."""
        counts = enumerate(len(factor.levels) for factor in self.factors)
        pairs = [(j, k) for j, count in counts if j != self.main for k in range(1, count)]
        every, n = np.array(pairs, np.int64).reshape(-1, 2), len(self.levels.codes)
        if len(every) * n > _CELLS:
            raise DataError(
                f"only the largest factor is absorbed, and the others need {len(every):,} dummies "
                f"of {n:,} rows, which is too many: at most {_CELLS // n:,} fit in memory"
            )
        return every[self._independent(self._dummies(every))] if len(every) else every

    @property
    def rank(self) -> int:
        return self.levels.count + len(self.further)

    def _dummies(self, pairs: Ints, codes: Sequence[Ints] | None = None) -> Floats:
        codes = codes or [factor.codes for factor in self.factors]
        return np.array([codes[j] == k for j, k in pairs], float).reshape(-1, len(codes[0]))

    def with_dummies(self, x: Floats, codes: Sequence[Ints] | None = None) -> Floats:
        """The further dummies and then x[variable, case], for these new rows or the model's own."""
        return np.vstack([self._dummies(self.further, codes), x]) if len(self.further) else x

    def _independent(self, x: Floats) -> Ints:
        return independent(factor_of(self.levels.centred(x)), np.linalg.norm(x, axis=1))

    def aliased(self, x: Floats) -> list[int]:
        """The variables of x that the levels and the earlier ones explain."""
        kept: Any = self._independent(self.with_dummies(x)) - len(self.further) if len(x) else []
        return sorted(set(range(len(x))).difference(np.asarray(kept).tolist()))

    def by_factor(self, effects: Floats, of_dummies: Floats) -> tuple[Floats, ...]:
        """Each factor's effects. The first carries the constant, and the others start at 0."""
        each = [np.zeros(len(factor.levels)) for factor in self.factors]
        each[self.main] += effects
        for (j, k), value in zip(self.further.tolist(), of_dummies, strict=True):
            each[j][k] = value
        if self.main:
            each[0], each[self.main] = each[0] + effects[0], effects - effects[0]
        return tuple(each)

    def apart(self, each: Sequence[Floats]) -> tuple[Floats, Floats]:
        """The way back from `by_factor`."""
        first = each[0][0] if self.main else 0.0
        own = [each[j][k] - first * (j == 0) for j, k in self.further.tolist()]
        return each[self.main] + first, np.array(own, float)

    def as_series(self, each: Sequence[Floats]) -> dict[Any, Any]:
        import pandas as pd

        pairs = zip(self.factors, each, strict=True)
        return {f.name: pd.Series(own, f.levels, name="effect", copy=True) for f, own in pairs}

    def take(self, rows: Ints) -> "Absorption":
        return Absorption(tuple(own._replace(codes=own.codes[rows]) for own in self.factors))
