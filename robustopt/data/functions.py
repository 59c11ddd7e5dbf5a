"""What a formula may call: formulaic's transforms, and R's usual functions with R's meaning."""

import functools
import math
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from robustopt.errors import DataError

OFFSET_ALONE = "offset() must be a term of its own, as in 'y ~ x + offset(log(t))'"


class UnseenLevels(Exception):
    """formulaic only warns of these, and then codes them as the baseline."""


def unwrapped(values: Any) -> Any:
    return getattr(values, "__wrapped__", values)


def check_levels(values: Any, levels: Any) -> None:
    if unseen := set(pd.Series(unwrapped(values)).unique().tolist()).difference(levels):
        raise UnseenLevels(", ".join(sorted(map(repr, unseen))))


def number(values: Any) -> Any:
    """In arithmetic, TRUE is 1. NumPy would have TRUE + TRUE be TRUE."""
    return values * 1.0 if getattr(getattr(values, "dtype", None), "kind", "") == "b" else values


def _contrasted(data: Any, *args: Any, levels: Any = None, **options: Any) -> Any:
    data, levels = unwrapped(data), None if levels is None else list(levels)
    if levels is not None:
        check_levels(data, levels)
    return TRANSFORMS["C"](data, *args, levels=levels, **options)


def _levels_of(values: Any) -> list[Any]:
    return pd.Categorical(values).remove_unused_categories().categories.tolist()


@stateful_transform
def _factor(
    data: Any,
    levels: Any = None,
    labels: Any = None,
    *,
    ordered: bool = False,
    _state: Any = None,
    **options: Any,
) -> Any:
    if options or not (levels is None or np.ndim(levels) == 1):  # the arguments of C()
        contrasts = levels is not None and np.ndim(levels) != 1
        return _contrasted(
            data, *[levels] * contrasts, levels=None if contrasts else levels, **options
        )
    data = pd.Series(unwrapped(data))
    levels = _state.setdefault("levels", _levels_of(data) if levels is None else list(levels))
    check_levels(data, levels)
    names = dict(zip(levels, levels if labels is None else list(labels), strict=True))
    values = [names[value] for value in data.tolist()]
    return pd.Series(pd.Categorical(values, list(dict.fromkeys(names.values())), ordered=ordered))


@stateful_transform
def _relevel(data: Any, ref: Any, _state: Any = None) -> Any:
    if "levels" not in _state:
        levels = _levels_of(unwrapped(data))
        # As in R, a number is a position from 1, and text is a level's name.
        first = [
            k for j, k in enumerate(levels, 1) if ref == (str(k) if isinstance(ref, str) else j)
        ]
        if not first:
            raise ValueError(f"ref={ref!r} is not one of its levels {levels}")
        _state["levels"] = list(dict.fromkeys([*first, *levels]))
    return _factor(data, _state=_state)


def _interaction(*factors: Any, drop: bool = True, sep: str = ".") -> Any:
    rows = list(zip(*(pd.Series(unwrapped(factor)).tolist() for factor in factors), strict=True))
    names = {cell: sep.join(str(v).removesuffix(".0") for v in cell) for cell in rows}
    if len(set(names.values())) < len(names):
        raise ValueError(f"two cells get one name: choose another sep than {sep!r}")
    return pd.Series([names[cell] for cell in rows], dtype=object)


@stateful_transform
def _cut(
    x: Any,
    breaks: Any,
    labels: Any = None,
    include_lowest: bool = False,
    right: bool = True,
    _state: Any = None,
) -> Any:
    x = np.asarray(x, float)
    if "breaks" not in _state and np.ndim(breaks) == 0:
        breaks = np.linspace(x.min(), x.max(), int(breaks) + 1)
        breaks[[0, -1]] += np.array([-1, 1]) * np.ptp(x) / 1000
    ends = _state.setdefault("breaks", np.sort(np.ravel(breaks).astype(float)))
    codes = np.searchsorted(ends, x, "left" if right else "right") - 1
    if include_lowest:
        codes[x == ends[0 if right else -1]] = 0 if right else len(ends) - 2
    for value in x[(codes < 0) | (codes > len(ends) - 2)][:1]:
        raise ValueError(
            f"{value:g} is outside the breaks: widen them, or pass include.lowest=TRUE"
        )
    if labels is False:
        return codes + 1.0
    if labels is None:
        forms = ([f"{end:.{digits}g}" for end in ends] for digits in range(3, 18))
        words = next((own for own in forms if len(set(own)) == len(own)), None)
        if words is None:
            raise ValueError("the breaks are not distinct")
        form = "({},{}]" if right else "[{},{})"
        labels = list(map(form.format, words, words[1:]))
    return pd.Series(pd.Categorical.from_codes(codes, list(labels)))


@stateful_transform
def _natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    _state: Any = None,
) -> Any:
    """Cubic B-splines, combined so that they are linear beyond the boundary knots."""
    from scipy.interpolate import BSpline

    x = np.asarray(x, float)
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else Boundary_knots
        if knots is None:
            shares = np.linspace(0, 1, max((df or 1) - intercept, 1) + 1)[1:-1]
            knots = np.quantile(x[(low <= x) & (x <= high)], shares)
        if np.isin(knots, [low, high]).any():
            raise ValueError("a knot lies on the boundary: lower df, or give the knots")
        _state["knots"] = np.sort(np.r_[[low] * 4, knots, [high] * 4].astype(float))
    ends = _state["knots"][[0, -1]]
    basis = BSpline(_state["knots"], np.eye(len(_state["knots"]) - 4)[:, 1 - intercept :], 3)
    inside = x.clip(*ends)
    values = basis(inside) + basis(inside, 1) * (x - inside)[:, None]
    straight = np.linalg.qr(basis(ends, 2).T, "complete")[0][:, 2:]
    return dict(enumerate((values @ straight).T, 1))


@stateful_transform
def _spline(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if options.get("knots") is not None:
        options["knots"] = np.ravel(options["knots"]).tolist()
    return TRANSFORMS["bs"](x, *args, _state=_state, **options)


@stateful_transform
def _polynomial(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
    if args and np.ndim(args[0]):
        raise ValueError("it takes one column: write poly(x, 2) * poly(z, 2), or each power in I()")
    return TRANSFORMS["poly"](x, *args, _state=_state, **options)


def _as_numeric(x: Any) -> Any:
    x = pd.Series(unwrapped(x))
    if not hasattr(x, "cat"):
        return x.astype(float)
    if x.cat.categories.astype(str).str.fullmatch(r"[-+.\deE]+").all():
        raise ValueError("R gives the levels' positions: for their values write x.astype(float)")
    return x.cat.codes + 1.0


def _log(x: Any, base: Any = None) -> Any:
    return np.log(number(x)) / (1.0 if base is None else np.log(base))


def _rounded(x: Any, digits: int = 0) -> Any:
    """To the nearer of the two candidates as floats, and at a tie to the even one, as in R 4."""
    size, unit = np.abs(number(x)), 10.0**digits
    down = np.floor(size * unit)
    low, high = down / unit, np.ceil(size * unit) / unit
    lower = (size - low < high - size) | ((size - low == high - size) & (down % 2 == 0))
    return np.sign(number(x)) * np.where(lower, low, high)


def _joined(*parts: Any) -> list[Any]:
    return [value for part in parts for value in (list(part) if np.ndim(part) else [part])]


def _sequence(first: float, to: float, by: float | None = None) -> list[float]:
    by = by or (1 if to >= first else -1)
    return [first + k * by for k in range(int((to - first) / by + 1e-10) + 1)]


def _summary(function: Any, **fixed: Any) -> Any:
    def over_rows(*parts: Any, na_rm: bool = False) -> Any:
        return function(np.concatenate([np.ravel(part) for part in parts]).astype(float), **fixed)

    return over_rows


def _choice(test: Any, yes: Any, no: Any) -> Any:
    return pd.Series(np.where(np.asarray(test, bool), np.asarray(yes), np.asarray(no)))


def _day(text: str) -> float:
    return float(np.datetime64(text, "D").astype(np.int64))


def _logical(function: Any) -> Any:
    def combined(*parts: Any) -> Any:
        return function(*(part if _is_whole(part) else np.not_equal(part, 0) for part in parts))

    return combined


def _is_whole(values: Any) -> bool:
    """Only a cast in Python's notation gives integers, whose bits are then meant."""
    return getattr(getattr(values, "dtype", None), "kind", "") in ("i", "u") and values.max() > 1


def _among(x: Any, values: Any) -> Any:
    return pd.Series(unwrapped(x)).isin(_joined(values))


def _no_offset(x: Any) -> Any:
    raise DataError(OFFSET_ALONE)


_NUMPY = "sqrt sin cos tan sinh cosh tanh log1p expm1 floor trunc sign asin acos atan asinh"
#: Dots in R's names are underscores here.
FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in _NUMPY.split()},
    **{name: _summary(getattr(np, name)) for name in ("mean", "median", "min", "max", "sum")},
    **dict.fromkeys(("factor", "as_factor", "ordered", "as_ordered"), _factor),
    **dict.fromkeys(("as_numeric", "as_double"), _as_numeric),
    "sd": _summary(np.std, ddof=1),
    "var": _summary(np.var, ddof=1),
    "quantile": lambda x, probs=(0, 0.25, 0.5, 0.75, 1), na_rm=False: np.quantile(x, probs),
    "rank": lambda x: pd.Series(x).rank(),
    "as_integer": lambda x: np.trunc(_as_numeric(x)),
    "as_logical": lambda x: np.not_equal(x, 0),
    "as_Date": _day,
    "ceiling": np.ceil,
    "round": _rounded,
    "exp10": lambda x: 10.0**x,
    "log": _log,
    "plogis": lambda x: 1 / (1 + np.exp(-x)),
    "qlogis": lambda x: np.log(x / (1 - x)),
    "pmin": lambda *parts: functools.reduce(np.minimum, map(number, parts)),
    "pmax": lambda *parts: functools.reduce(np.maximum, map(number, parts)),
    "ifelse": _choice,
    "c": _joined,
    "seq": _sequence,
    "C": _contrasted,
    "relevel": _relevel,
    "interaction": _interaction,
    "cut": _cut,
    "ns": _natural_spline,
    "bs": _spline,
    "poly": _polynomial,
    "lead": lambda x, k=1: TRANSFORMS["lag"](x, -k),
    "offset": _no_offset,
    # The operators.
    "_number": number,
    "_and": _logical(np.bitwise_and),
    "_or": _logical(np.bitwise_or),
    "_not": lambda x: np.equal(x, 0),
    "_mod": np.mod,
    "_div": np.floor_divide,
    "_among": _among,
}
CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NULL": None}
CONSTANTS |= {"pi": math.pi, "Inf": math.inf}  # type: ignore[dict-item]
