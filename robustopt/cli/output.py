"""JSON, the columns of flags, and the plot. A file appears whole or not at all."""

import contextlib
import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from robustopt._files import obstacle, replacing
from robustopt._solution import Solution
from robustopt.cli import rows
from robustopt.cli.arguments import UsageError
from robustopt.cli.cells import as_text
from robustopt.cli.table import Table
from robustopt.errors import UnsupportedError
from robustopt.inference import report

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_NOT_WRITTEN = (".xls", ".ods", ".json", ".parquet", ".dta", ".sav", *_PICTURES)


def _plain(value: Any) -> Any:
    """JSON has no infinities: they become the strings that Python and JavaScript read as such."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return _plain(_fields(value)) if dataclasses.is_dataclass(value) else str(value)


def _fields(record: Any) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(record))
    return {name: getattr(record, name) for name in names if not name.startswith("_")}


def as_json(fields: dict[str, Any]) -> str:
    return json.dumps(_plain(fields), allow_nan=False)


def _spread(values: Any, table: Table) -> list[Any]:
    """One value for each row of the file, with None for the rows that were dropped."""
    spread = np.full(len(table.lines), None)
    spread[table.rows] = np.asarray(values).tolist()
    return spread.tolist()


def _effects(effects: dict[Any, Any] | None) -> dict[Any, Any] | None:
    return effects and {
        name: {"level": own.index.tolist(), "effect": own.tolist()} for name, own in effects.items()
    }


def solution_fields(
    solution: Solution, table: Table, level: float, final: Any = None
) -> dict[str, Any]:
    """The solution's fields. Rows count in the file, so dropped ones keep their numbers."""
    model, fields = solution.model, _fields(solution)
    fields |= {"model": type(model).__name__, "subset": table.rows[solution.subset]}
    if "tie" in solution.info:
        fields["info"] = solution.info | {"tie": table.rows[solution.info["tie"]]}
    if solution.labels is not None:
        fields["labels"] = _spread(solution.labels, table)
    if (plane := solution.exact_fit) is not None:
        fields["exact_fit"] = _fields(plane) | {"rows": table.rows[plane.rows]}
    fields |= {"outliers": None, "reweighted": None}
    with contextlib.suppress(UnsupportedError):
        fields["outliers"] = _spread(solution.outliers_at(level), table)
        final = final or solution.reweighted
        fields["reweighted"] = _fields(final) | {"subset": table.rows[final.subset]}
        if final.weights is not None:
            fields["reweighted"]["weights"] = _spread(final.weights, table)
        fields["reweighted"]["table"] = {"name": final.names, **final.tests()}
        fields["reweighted"]["effects"] = _effects(final.effects)
    return fields | {
        "effects": _effects(solution.effects),
        "n": model.n,
        "p": model.p,
        "h": model.h,
        "columns": model.columns,
        "response": getattr(model, "response", None),
        "ids": table.labels and [as_text(cell) for cell in table.labels.cells],
        "dropped": np.setdiff1d(np.arange(len(table.lines)), table.rows),
    }


def check_targets(
    source: str, table: str | None, plot: str | None, certificate: str | None
) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    if plot is not None and Path(plot).suffix.lower() not in _PICTURES:
        raise UsageError(f"--plot {plot!r} must end in one of {', '.join(_PICTURES)}")
    if certificate == "-":
        raise UsageError("--certificate must name a file")
    if table == "-" or Path(table or "").suffix.lower() in _NOT_WRITTEN:
        raise UsageError(f"--output {table!r} must name a .csv, .tsv or .xlsx file")
    taken: dict[Path, str] = {}
    for option, name in (("--output", table), ("--plot", plot), ("--certificate", certificate)):
        if name is None:
            continue
        path = Path(name).resolve()
        same = path.exists() and Path(source).exists() and path.samefile(source)
        if other := "the data" if same else taken.get(path):
            raise UsageError(f"{option} {name!r} would overwrite {other}: choose another name")
        if (reason := obstacle(name)) is not None:
            raise UsageError(f"{option} {name!r}{reason}")
        taken[path] = f"the file of {option}"


def write_rows(name: str, solution: Solution, table: Table, level: float) -> None:
    added = {"row": list(range(len(table.lines)))}
    added |= {k: _spread(v, table) for k, v in report.per_row(solution, level).items()}
    if len(table.rows) < len(table.lines):
        added["dropped"] = [value is None for value in added["trimmed"]]
    rows.write(name, table, added)


def write_plot(name: str, solution: Solution, table: Table, level: float) -> None:
    from robustopt.inference import plots

    figure = plots.overview(solution, level, table.name)
    with replacing(name) as draft:
        figure.savefig(draft, dpi=130)
