"""A solution in words: as text, as HTML, and as a table of rows."""

import html
import math
import textwrap
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from robustopt.inference import LEVEL
from robustopt.inference.analysis import Analysis
from robustopt.inference.regression import KINDS
from robustopt.inference.reweighted import Reweighted
from robustopt.inference.solved import Solved
from robustopt.inference.two_stage import two_stage
from robustopt.kernels.jit import Floats, Ints

#: The most rows that a list names, and the most columns of a matrix that is shown.
_LISTED = 60
_MATRIX = 8
_WIDTH = 100
_FORMS = {"t": ".3g", "p-value": ".2g", "std. error": ".4g", "2.5%": ".4g", "97.5%": ".4g"}
_HEADS = {"stderr": "std. error", "t": "t", "pvalue": "p-value", "lower": "2.5%", "upper": "97.5%"}


def _cell(number: float, form: str) -> str:
    return "NA" if math.isnan(number) else format(number, form)


class Grid(NamedTuple):
    """Columns of numbers under their headings, with a name for each line."""

    names: Sequence[Any]
    columns: dict[str, Any]

    def cells(self) -> list[list[str]]:
        forms = [_FORMS.get(head, ".6g") for head in self.columns]
        lines = zip(self.names, *self.columns.values(), strict=True)
        body = [[str(name), *map(_cell, np.add(numbers, 0.0), forms)] for name, *numbers in lines]
        return [["", *self.columns], *body]


Block = str | Grid


def column_names(model: Any, count: int) -> list[str]:
    if model.columns is not None and len(model.columns) == count:
        return [str(name) for name in model.columns]
    return [f"x{j}" for j in range(count)]


def response_name(model: Any) -> str:
    name = getattr(model, "response", None)
    return "y" if name is None else str(name)


def row_namer(model: Any) -> Callable[[int], Any]:
    """From a row's position to its label in the data, if it has one."""
    return int if model.index is None else model.index.__getitem__


def verdict(solution: Solved) -> str:
    """Whether the optimum is proven, in plain words."""
    if solution.status == "optimal":
        return "Proven: this is the global optimum."
    cause = {
        "time_limit": "the time limit was reached",
        "interrupted": "the search was interrupted",
    }.get(solution.status, f"backend {solution.backend!r} finished without a proof")
    text = f"Not proven: {cause}, so a better fit may exist."
    if solution.bound is not None and math.isfinite(solution.bound):
        side = "at least" if solution.model.sense == "min" else "at most"
        gap = 100 * (solution.gap or 0.0)
        text += f" The optimum is {side} {solution.bound:.8g}, a gap of {gap:.3g}%."
    return text


def _equation(solution: Solved) -> str:
    """The hyperplane of an exact fit, solved for its last variable."""
    model, plane = solution.model, solution.exact_fit
    assert plane is not None
    if solution.coef is not None:
        names, left = column_names(model, len(solution.coef)), response_name(model)
        slopes, constant = solution.coef, solution.intercept or 0.0
    else:
        names = column_names(model, len(plane.normal))
        # A term that moves no row by more than rounding is not part of the relation.
        effect = np.abs(plane.normal) * np.ptp(model.X, axis=0)  # type: ignore[attr-defined]
        normal = np.where((effect == 0) | (effect > 1e-12 * effect.max()), plane.normal, 0.0)
        j = int(np.flatnonzero(normal)[-1] if effect.any() else np.argmax(np.abs(normal)))
        left, slopes, constant = names[j], -normal / normal[j], plane.offset / normal[j]
        slopes[j] = 0.0
    pairs = zip(slopes, names, strict=True)
    terms = [f" {'-' if b < 0 else '+'} {abs(b):.6g} * {name}" for b, name in pairs if b != 0]
    return f"{left} = {constant + 0.0:.6g}{''.join(terms)}"


def _without_zeros(grid: Grid) -> list[Block]:
    """A long table of coefficients, less those that a lasso or a bound has set to 0."""
    used = np.any([np.array(column) != 0 for column in list(grid.columns.values())[:2]], axis=0)
    if len(used) <= _LISTED or used.all():
        return [grid]
    columns = {head: np.array(column)[used] for head, column in grid.columns.items()}
    names = [name for name, shown in zip(grid.names, used, strict=True) if shown]
    return [Grid(names, columns), f"The other {np.sum(~used):,} coefficients are 0."]


def _tested(final: Reweighted) -> dict[str, Floats]:
    """An exact fit and a penalised one have no tests."""
    tests = final.tests()
    testable = final.scale > 0 and not np.isnan(tests["stderr"]).all()
    shown = {head: tests[key] for key, head in _HEADS.items() if testable}
    return {"reweighted": tests["estimate"], **shown}


def _estimates(solution: Solved, analysis: Analysis, final: Reweighted | None) -> list[Block]:
    model = solution.model
    final = final or (analysis.reweighted if analysis.has_reweighted else None)
    if solution.coef is not None:
        names = ["(intercept)", *column_names(model, len(solution.coef))]
        first = int(solution.intercept is None or getattr(model, "intercept", True) is False)
        raw = [solution.intercept, *solution.coef][first:]
        coded = " ".join(analysis.criterion.encoding(len(solution.coef)).remarks())
        if final is None:
            return [*_without_zeros(Grid(names[first:], {"estimate": raw})), *[coded] * bool(coded)]
        grid = Grid(
            final.names, {"raw": final._with_aliased(np.array(raw, float)), **_tested(final)}
        )
        shown = _without_zeros(grid) if final.names else []
        return [*shown, *[coded] * bool(coded), analysis.advice(), *analysis.errors(final)]
    if solution.location is None:
        return [] if solution.params is None else [f"Parameters: {solution.params}"]
    location = np.atleast_1d(solution.location)
    names = column_names(model, location.shape[-1])
    if location.ndim == 2:
        return [Grid(names, {f"cluster {c}": centre for c, centre in enumerate(location)})]
    if final is None:
        return [Grid(names, {"location": location})]
    grid = Grid(
        names, {"location": location, "reweighted": final.location, "std. error": final.stderr}
    )
    if final.scatter is None or len(names) > _MATRIX:
        return [grid]
    return [
        grid,
        "Reweighted covariance:",
        Grid(names, dict(zip(names, final.scatter, strict=True))),
    ]


def _listed(title: str, first: Sequence[Any], count: int) -> str:
    more = f", and {count - len(first):,} more" if count > len(first) else ""
    return f"{title} ({count:,}): {', '.join(map(str, first)) or 'none'}{more}"


def listed_rows(title: str, rows: Ints, namer: Callable[[int], Any]) -> str:
    return _listed(title, [namer(int(i)) for i in rows[:_LISTED]], len(rows))


def blocks(
    solution: Solved,
    level: float = LEVEL,
    *,
    leverage: bool = False,
    name: Callable[[int], Any] | None = None,
    final: Reweighted | None = None,
) -> list[Block]:
    """The report. `leverage` adds the kinds of row, which costs an MCD of the predictors.

    `final` is the reweighted fit, if it is to have other errors than its own.
    """
    model, analysis = solution.model, solution.analysis
    namer = name or row_namer(model)

    def listed(title: str, rows: Ints) -> str:
        return listed_rows(title, rows, namer)

    found: list[Block] = [
        f"{analysis.heading()} Objective {solution.objective:.8g} "
        f"(backend {solution.backend}, {solution.seconds:.2f} s).",
        *analysis.settings(),
        verdict(solution),
    ]
    if dropped := analysis.criterion.dropped:
        found.insert(1, _listed("Rows dropped for missing values", dropped[:_LISTED], len(dropped)))
    if message := solution.info.get("message"):
        found.append(str(message))
    if (rival := solution.info.get("tie")) is not None:
        others = listed("it keeps these rows instead", np.setdiff1d(rival, solution.subset))
        found.append(
            f"There is a tie: another subset has the same objective, and {others}. "
            "robustopt.near_optima lists such rivals."
        )
    if solution.exact_fit is not None:
        where = analysis.exact_rows or f"lie on the hyperplane {_equation(solution)}"
        where += ", plus their levels' effects" * bool(solution.effects)
        found.append(f"Exact fit: {len(solution.exact_fit.rows)} rows {where}.")
    found += _estimates(solution, analysis, final)
    if solution.labels is not None:
        for c in range(solution.labels.max() + 1):
            found.append(listed(f"Cluster {c}", np.flatnonzero(solution.labels == c)))
    if analysis.criterion.bound_source == "subsets":
        found.append(listed("Trimmed rows", np.flatnonzero(_trimmed(solution))))
    if analysis.has_flags:
        title = "off the exact fit" if analysis.scores.exact else f"at the {100 * level:g}% level"
        found.append(listed(f"Outliers {title}", np.flatnonzero(analysis.outliers(level))))
    if leverage and analysis.has_leverage:
        kinds = analysis.kinds(level)
        found += [listed(kind.capitalize(), np.flatnonzero(kinds == kind)) for kind in KINDS[1:]]
    if analysis.criterion.add_back and model.h < model.n:
        stage = two_stage(solution)
        pairs = zip(stage.rows[:10], stage.delta[:10], strict=True)
        ranked = ", ".join(f"{namer(int(i))} ({delta:.4g})" for i, delta in pairs)
        found.append(f"Largest changes on adding a trimmed row back: {ranked}")
    return [*found, *analysis.remarks()]


def as_text(found: list[Block]) -> str:
    lines: list[str] = []
    for block in found:
        if isinstance(block, str):
            lines += textwrap.wrap(block, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
            continue
        cells = block.cells()
        first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines += [] if lines and lines[-1].endswith(":") else [""]
        for name, *numbers in cells:
            lines.append("  ".join([name.ljust(first), *map(str.rjust, numbers, widths)]))
        lines.append("")
    return "\n".join(lines).strip("\n")


def as_html(found: list[Block]) -> str:
    def line(cells: list[str], tag: str) -> str:
        name, *rest = map(html.escape, cells)
        return f"<tr><th>{name}</th>{''.join(f'<{tag}>{cell}</{tag}>' for cell in rest)}</tr>"

    parts = []
    for block in found:
        if isinstance(block, str):
            parts.append(f"<p>{html.escape(block)}</p>")
        else:
            head, *body = block.cells()
            parts.append(f"<table>{line(head, 'th')}{''.join(line(r, 'td') for r in body)}</table>")
    return f"<div>{''.join(parts)}</div>"


def _trimmed(solution: Solved) -> Any:
    mask = np.ones(solution.model.n, bool)
    mask[solution.subset] = False
    return mask


def per_row(solution: Solved, level: float) -> dict[str, Floats]:
    """Everything that is known of each row, by column."""
    columns = {"trimmed": _trimmed(solution), **solution.analysis.per_row(level)}
    if solution.analysis.criterion.add_back:
        stage, columns["delta"] = two_stage(solution), np.full(solution.model.n, np.nan)
        columns["delta"][stage.rows] = stage.delta
    return columns | solution.analysis.refit_columns()
