"""One variable of a formula: its code, what it has learnt from the data, and its values."""

import ast
import functools
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robustopt.data.functions import CONSTANTS, FUNCTIONS, UnseenLevels, unwrapped
from robustopt.errors import DataError

_FACTORS = {"C", "factor", "as_factor", "ordered", "as_ordered"}
#: The rows that are spread over a table to see whether a variable reads other rows.
_PROBES = 12


class Source(NamedTuple):
    """A column as a Series of floats or levels. A logical one holds 0 and 1."""

    values: Any
    logical: bool = False

    def as_levels(self) -> Any:
        """Whole numbers name their levels as such, but would overflow in arithmetic."""
        x = self.values
        if hasattr(x, "cat") or not ((x.abs() < 2**63) & (x % 1 == 0)).all():
            return x
        return x.astype(bool if self.logical and x.isin([0, 1]).all() else np.int64)


def is_factor_call(node: ast.AST) -> bool:
    """Whether it declares a bare column to be a factor."""
    if not (isinstance(node, ast.Call) and node.args and isinstance(node.func, ast.Name)):
        return False
    first = node.args[0]
    if node.func.id == "relevel":
        return is_factor_call(first) or _is_column(first)
    return node.func.id in _FACTORS and _is_column(first)


def _is_column(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) and bool(re.fullmatch(r"_c\d+_", node.id))


def _call(name: str, *arguments: Any) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _AsInR(ast.NodeTransformer):
    """Gives the operators their meaning on columns, and each stateful call a state of its own."""

    def __init__(self) -> None:
        self.states = 0

    def visit_BoolOp(self, node: ast.BoolOp) -> Any:
        name = "_and" if isinstance(node.op, ast.And) else "_or"
        return functools.reduce(functools.partial(_call, name), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        if isinstance(node.op, ast.Not | ast.Invert):
            return _call("_not", self.visit(node.operand))
        return ast.UnaryOp(node.op, _call("_number", self.visit(node.operand)))

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        left, right = node.left, node.right
        if isinstance(left, ast.BinOp) and getattr(left.right, "id", "") in _SPECIAL:
            return _call(left.right.id, self.visit(left.left), self.visit(right))  # type: ignore[attr-defined]
        return ast.BinOp(
            _call("_number", self.visit(left)), node.op, _call("_number", self.visit(right))
        )

    def visit_Call(self, node: ast.Call) -> Any:
        if is_factor_call(node) and _is_column(node.args[0]):
            node.args[0] = _call("_levels", ast.Constant(int(node.args[0].id[2:-1])))  # type: ignore[attr-defined]
        self.generic_visit(node)
        if hasattr(FUNCTIONS.get(getattr(node.func, "id", "")), "__is_stateful_transform__"):
            node.keywords.append(ast.keyword("_state", _call("_state", ast.Constant(self.states))))
            self.states += 1
        return node


_SPECIAL = ("_mod", "_div", "_among")


class Regrouped(ast.NodeTransformer):
    """`a %% b` is parsed as `a @ _mod @ b`, but binds more tightly than the * in `c * a %% b`."""

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        self.generic_visit(node)
        middle = node.left
        if not (isinstance(middle, ast.BinOp) and getattr(middle.right, "id", "") in _SPECIAL):
            return node
        product = middle.left
        bare = isinstance(product, ast.BinOp) and product.col_offset == middle.col_offset
        if not (bare and isinstance(product.op, ast.Mult | ast.Div)):  # type: ignore[attr-defined]
            return node
        middle.left, product.right = product.right, node  # type: ignore[attr-defined]
        return product


@functools.lru_cache(256)
def _compiled(code: str) -> Any:
    tree = _AsInR().visit(ast.parse(code, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


@dataclass(frozen=True)
class Variable:
    """`code` calls the columns in `sources` _c0_, _c1_, and so on."""

    name: str = field(compare=False)
    code: str
    sources: tuple[str, ...]
    #: Whether it only declares its first column to be a factor.
    declares: bool = field(default=False, compare=False)
    #: What its transforms have learnt from the first table, such as a spline's knots.
    states: dict[int, Any] = field(default_factory=lambda: defaultdict(dict), compare=False)

    @classmethod
    def of_column(cls, name: str) -> "Variable":
        return cls(name, "_c0_", (name,))

    @property
    def is_column(self) -> bool:
        return self.code == "_c0_"

    def _raw(self, own: list[Source]) -> Any:
        scope = FUNCTIONS | CONSTANTS | {f"_c{j}_": source.values for j, source in enumerate(own)}
        scope |= {"_levels": lambda j: own[j].as_levels(), "_state": self.states.__getitem__}
        with np.errstate(all="ignore"):  # a NaN is named later
            return eval(_compiled(self.code), scope)

    def values(self, table: Mapping[str, Source], n: int) -> Any:
        """A `Source`, or several columns or a factor's contrasts as formulaic has them."""
        own = [table[name] for name in self.sources]
        if self.is_column:
            return own[0]
        try:
            return self._column(self._raw(own), n)
        except (DataError, MemoryError, UnseenLevels):
            raise
        except Exception as error:  # a term may raise anything
            cause = str(error).partition("\n")[0]
            if "ategorical" in cause or "category" in cause:
                names = [k for k in self.sources if hasattr(table[k].values, "cat")]
                cause = f"{', '.join(names) or 'it'} is a factor, where numbers are needed"
            raise DataError(f"the term {self.name} cannot be used: {cause}") from error

    def _column(self, value: Any, n: int) -> Any:
        if isinstance(value, dict):
            return value
        if np.ndim(unwrapped(value)) == 0 or len(value) != n:
            raise ValueError(
                f"it has {np.size(value)} values for {n} rows. To compare row by row, write "
                "pmax(), pmin() or ifelse()"
            )
        if hasattr(value, "__formulaic_metadata__") or np.ndim(value) > 1:
            return value
        x = pd.Series(value).reset_index(drop=True).infer_objects()
        if x.dtype.kind in "biuf":
            return Source(x.astype(float), x.dtype.kind == "b")
        if x.isna().any():
            raise ValueError(f"it has no value in row {x.isna().argmax()}")
        x = x.astype("category")
        levels = self.states[-1].setdefault(
            "levels", x.cat.remove_unused_categories().cat.categories
        )
        if unseen := set(x.unique().tolist()).difference(levels):
            raise UnseenLevels(", ".join(sorted(map(repr, unseen))))
        return Source(x.cat.set_categories(levels))

    def is_by_row(self, table: Mapping[str, Source], value: Any) -> bool:
        """Whether rows alone get their values again, as they would not with a mean among them.

        The rows that are tried are spread evenly, and those at the ends of each column.
        """
        if self.is_column or self.declares or len(whole := cells_of(value)) == 1:
            return True
        own, numeric = [table[name] for name in self.sources], whole.dtype.kind == "f"
        rows = set(np.linspace(0, len(whole) - 1, _PROBES).astype(int).tolist())
        for x in [*whole.T[:4], *(np.asarray(source.values) for source in own)]:
            x = x if x.dtype.kind == "f" else pd.factorize(x)[0]
            rows |= {int(x.argmin()), int(x.argmax())}
        margin = 1e-9 * np.abs(whole).max(axis=0) if numeric else None
        for i in rows:
            row = [s._replace(values=s.values[i : i + 1].reset_index(drop=True)) for s in own]
            try:
                alone = cells_of(self._column(self._raw(row), 1))[0]
                same = np.abs(alone - whole[i]) <= margin if numeric else alone == whole[i]
            except Exception:
                return False
            if not np.all(same):
                return False
        return True


def cells_of(value: Any) -> Any:
    """A variable's values with one row for each case."""
    value = unwrapped(value.values if isinstance(value, Source) else value)
    if isinstance(value, dict):
        value = np.column_stack([x for key, x in value.items() if not str(key).startswith("__")])
    cells = np.asarray(value)
    return cells.reshape(len(cells), -1)
