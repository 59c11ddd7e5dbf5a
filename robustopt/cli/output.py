"""JSON, the columns of flags, and the plot. A file appears whole or not at all."""

import contextlib
import dataclasses
import io
import json
import math
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

from robustopt._files import naming, obstacle, replacing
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


def _in_file(values: Any, table: Table) -> Any:
    """One value for each row of the file, masked in the rows that were dropped."""
    if len(values := np.asarray(values)) == len(table.lines):
        return values
    spread = np.ma.masked_all(len(table.lines), values.dtype)
    spread[table.rows] = values
    return spread


def _spread(values: Any, table: Table) -> list[Any]:
    return list(_in_file(values, table).tolist())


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


def _is_source(path: Path, source: str) -> bool:
    """Standard input may be a file too."""
    try:
        data = os.fstat(sys.stdin.fileno()) if source == "-" else os.stat(source)
        return os.path.samestat(path.stat(), data)
    except (OSError, ValueError, AttributeError):
        return False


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
        if other := "the data" if _is_source(path, source) else taken.get(path):
            raise UsageError(f"{option} {name!r} would overwrite {other}: choose another name")
        if (reason := obstacle(name)) is not None:
            raise UsageError(f"{option} {name!r}{reason}")
        taken[path] = f"the file of {option}"


def write_rows(name: str, solution: Solution, table: Table, level: float) -> None:
    added: dict[str, Any] = {"row": np.arange(len(table.lines))}
    added |= {k: _in_file(v, table) for k, v in report.per_row(solution, level).items()}
    if len(table.rows) < len(table.lines):
        added["dropped"] = np.ma.getmaskarray(added["trimmed"])
    rows.write(name, table, added)


def write_plot(name: str, solution: Solution, table: Table, level: float) -> None:
    from robustopt.inference import plots

    save_figure(name, plots.overview(solution, level, table.name))


def save_figure(name: str, figure: Any) -> None:
    """By way of memory, since matplotlib cannot recover from a failed write."""
    figure.savefig(picture := io.BytesIO(), format=Path(name).suffix[1:].lower(), dpi=130)
    with replacing(name) as draft:
        draft.write_bytes(picture.getvalue())


def show(text: str) -> None:
    with naming("standard output"):
        print(text, flush=True)
