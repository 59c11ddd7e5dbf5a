"""How a user's columns become a model's, so that a prediction can repeat it."""

import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robustopt.data.absorbed import Absorption
from robustopt.data.coding import Coding, Factor, coding_of
from robustopt.data.columns import Column, Columns, column_name
from robustopt.errors import DataError


@dataclass(frozen=True)
class Encoding:
    """`sources` names the user's columns, and `names` the model's. Without names, both are None."""

    sources: tuple[Any, ...] | None
    codings: tuple[Coding, ...]
    names: tuple[Any, ...] | None
    absorbed: Absorption | None = field(default=None, kw_only=True)
    #: The name of each redundant column that a formula has left out, by its place among them all.
    aliased: dict[int, str] = field(default_factory=dict, kw_only=True)

    @classmethod
    def numeric(cls, names: tuple[Any, ...] | None, width: int) -> "Encoding":
        """Columns as they are. Names count only if there is one for each."""
        names = names if names and len(names) == width else None
        return cls(names, (Coding(),) * width, names)

    @property
    def width(self) -> int:
        return len(self.codings if self.names is None else self.names)

    def new_rows(self, given: Columns) -> Columns:
        """Columns are matched by name. Without names, they may be encoded already, as `X` is."""
        if given.names is not None and self.sources is not None and given.names != self.sources:
            if absent := [name for name in self.sources if name not in given.names]:
                if given.names == self.names:
                    return given
                raise DataError(
                    f"X has no column {absent[0]!r}: the model was built on {list(self.sources)}. "
                    "Pass X.to_numpy() to match columns by position"
                )
            parts = list(map(given.named, self.sources))
            return self.encoded(Columns(parts, given.n, self.sources, given.index))
        if given.names is None and self._is_encoded(given.parts):
            return given
        if len(given.parts) != len(self.codings):
            hint = ": write one row as [[...]]" if len(given.parts) == 1 else ""
            raise DataError(
                f"X has {len(given.parts)} columns, but the model has {self.width}{hint}"
            )
        return self.encoded(given)

    def _is_encoded(self, parts: list[Column]) -> bool:
        if len(parts) != self.width or any(part.values.dtype.kind not in "biuf" for part in parts):
            return False
        if len(parts) != len(self.codings):
            return True
        # A factor of two numbers is as wide as its dummy, so its values must tell which is given.
        pairs = [
            (set(np.unique(part.values).tolist()), coding.levels)
            for part, coding in zip(parts, self.codings, strict=True)
            if coding.levels and not isinstance(coding.levels[0], str)
        ]
        dummies = all(seen <= {0, 1} for seen, _ in pairs)
        raw = all(seen <= set(levels) for seen, levels in pairs)
        if dummies and raw and any(levels.index(v) != v for seen, levels in pairs for v in seen):
            raise DataError("X may hold a factor's levels or its dummy: give its columns names")
        return dummies

    def encoded(self, given: Columns) -> Columns:
        """The model's columns, from a table with one for each source."""
        parts = [
            Column(values)
            for j, (coding, part) in enumerate(zip(self.codings, given.parts, strict=True))
            for values in coding.encoded(part, f"{column_name(given.names, j)} of X", given.index)
        ]
        return Columns(parts, given.n, self.names, given.index)

    def offset(self, given: Columns) -> Any:
        """What is added to these new rows' linear predictors."""
        return 0.0

    def remarks(self) -> list[str]:
        names = self.sources or [f"x{j}" for j in range(len(self.codings))]
        return list(filter(None, map(Coding.remark, self.codings, names)))


@dataclass(frozen=True, kw_only=True)
class Encoded(Columns):
    """Numbers that an encoding has made, with what a `Design` records of their origin."""

    encoding: Encoding
    factors: tuple[Factor, ...]
    terms: dict[Any, range]
    dropped: tuple[Any, ...] = ()
    offset: Any = None


def encode(given: Columns, intercept: bool) -> Encoded:
    """A regression's predictors. Without an intercept, the first factor keeps all of its levels."""
    if isinstance(given, Encoded):
        return given
    places = (f"{column_name(given.names, j)} of X" for j in range(len(given.parts)))
    codings, names = list(map(coding_of, given.parts, places)), given.names
    factors = [j for j, coding in enumerate(codings) if coding.kind == "factor"]
    if factors and not intercept:
        codings[factors[0]] = codings[factors[0]]._replace(full=True)
    sources = names or [f"x{j}" for j in range(len(codings))]
    made = list(map(Coding.names, codings, sources))
    if any(coding.kind != "number" for coding in codings):
        names = tuple(name for own in made for name in own)
    encoding = Encoding(given.names, tuple(codings), names)
    ends = list(itertools.accumulate(map(len, made), initial=0))
    return Encoded(
        encoding.encoded(given).parts,
        given.n,
        names,
        given.index,
        encoding=encoding,
        factors=tuple(Factor.of(sources[j], codings[j], given.parts[j]) for j in factors),
        terms=dict(zip(sources, map(range, ends, ends[1:]), strict=True)),
    )
