"""JSON, the table of flags, and the plot. A file appears whole or not at all."""

import contextlib
import csv
import dataclasses
import itertools
import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from robustopt._files import obstacle, replacing
from robustopt._solution import Solution
from robustopt.cli.arguments import UsageError
from robustopt.cli.cells import as_text, is_number
from robustopt.cli.table import Table
from robustopt.errors import UnsupportedError
from robustopt.inference import report

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")
_SHEET_ROWS = 1_048_576
_SHEET_CELL = 32_767
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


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


def solution_fields(solution: Solution, table: Table, level: float) -> dict[str, Any]:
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
        final = solution.reweighted
        fields["reweighted"] = _fields(final) | {"subset": table.rows[final.subset]}
        if final.weights is not None:
            fields["reweighted"]["weights"] = _spread(final.weights, table)
        fields["reweighted"]["table"] = {"name": final.names, **final.tests()}
    return fields | {
        "n": model.n,
        "p": model.p,
        "h": model.h,
        "columns": model.columns,
        "response": getattr(model, "response", None),
        "ids": table.labels and [as_text(cell) for cell in table.labels.cells],
        "dropped": np.setdiff1d(np.arange(len(table.lines)), table.rows),
    }


def check_targets(source: str, rows: str | None, plot: str | None, certificate: str | None) -> None:
    """Refuse, before any work is done, a file that cannot or must not be written."""
    if plot is not None and Path(plot).suffix.lower() not in _PICTURES:
        raise UsageError(f"--plot {plot!r} must end in one of {', '.join(_PICTURES)}")
    if certificate == "-":
        raise UsageError("--certificate must name a file")
    if rows == "-" or Path(rows or "").suffix.lower() in (".xls", ".ods", ".json", *_PICTURES):
        raise UsageError(f"--output {rows!r} must name a .csv, .tsv or .xlsx file")
    taken: dict[Path, str] = {}
    for option, name in (("--output", rows), ("--plot", plot), ("--certificate", certificate)):
        if name is None:
            continue
        path = Path(name).resolve()
        same = path.exists() and Path(source).exists() and path.samefile(source)
        if other := "the data" if same else taken.get(path):
            raise UsageError(f"{option} {name!r} would overwrite {other}: choose another name")
        if (reason := obstacle(name)) is not None:
            raise UsageError(f"{option} {name!r}{reason}")
        taken[path] = f"the file of {option}"


def _flagged_rows(solution: Solution, table: Table, level: float) -> Iterator[list[Any]]:
    """The header, and then each row of the file followed by what is known of it."""
    added = {"row": list(range(len(table.lines)))}
    added |= {k: _spread(v, table) for k, v in report.per_row(solution, level).items()}
    if len(table.rows) < len(table.lines):
        added["dropped"] = [value is None for value in added["trimmed"]]
    names = [column.name for column in table.columns]
    for name in added:
        while name in names:
            name = f"robustopt_{name}"
        names.append(name)
    yield list(names)
    given = [table.values[c].tolist() if c in table.values else c.cells for c in table.columns]
    for row in zip(*given, *added.values(), strict=True):
        yield [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row]


def _for_csv(cell: Any) -> Any:
    if isinstance(cell, float):
        return as_text(cell)
    # A spreadsheet would run such text as a formula. After an apostrophe it stays text.
    formula = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if formula and (cell[0] == "=" or not is_number(cell)) else cell


def _write_workbook(path: Path, rows: Iterator[list[Any]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet("rows")

    def typed(value: Any) -> Any:
        if not isinstance(value, str) and not (isinstance(value, float) and math.isinf(value)):
            return value
        if len(str(value)) > _SHEET_CELL:
            raise UsageError(
                f"a sheet's cell holds {_SHEET_CELL:,} characters: --output a .csv file"
            )
        cell = WriteOnlyCell(sheet, _CONTROL.sub("", str(value)))
        cell.data_type = "s"  # never a formula
        return cell

    for row in rows:
        sheet.append([typed(value) for value in row])
    book.save(path)


def write_rows(name: str, solution: Solution, table: Table, level: float) -> None:
    rows, suffix = _flagged_rows(solution, table, level), Path(name).suffix.lower()
    if suffix == ".xlsx" and len(table.lines) >= _SHEET_ROWS:
        raise UsageError(f"a sheet holds {_SHEET_ROWS:,} rows at most: give --output a .csv file")
    with replacing(name) as draft:
        if suffix == ".xlsx":
            _write_workbook(draft, rows)
            return
        # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
        texts = (cell for c in table.columns if c not in table.values for cell in c.cells)
        plain = all(
            str(t).isascii() for t in itertools.chain(texts, (c.name for c in table.columns))
        )
        with draft.open("w", encoding="utf-8" if plain else "utf-8-sig", newline="") as file:
            writer = csv.writer(file, delimiter="\t" if suffix == ".tsv" else ",")
            writer.writerows(map(_for_csv, row) for row in rows)


def write_plot(name: str, solution: Solution, table: Table, level: float) -> None:
    from robustopt.inference import plots

    figure = plots.overview(solution, level, table.name)
    with replacing(name) as draft:
        figure.savefig(draft, dpi=130)
