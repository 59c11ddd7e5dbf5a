"""`robustopt audit`."""

import dataclasses
import sys
from argparse import Namespace
from typing import Any

import numpy as np

import robustopt as ro
from robustopt.cli import output, rows
from robustopt.cli.arguments import UsageError
from robustopt.cli.commands import INTERRUPTED, collecting, numbering, reading_of
from robustopt.cli.table import Table, read_table
from robustopt.inference import report


def _found(options: Namespace, table: Table) -> Any:
    kind, cluster = options.errors or ("classical", None)
    if kind == "lmrob":
        raise UsageError("an audit is of least squares, which has no --errors lmrob")
    whole = table.lagged
    return ro.audit(
        options.formula,
        table.frame(table.predictors, whole=whole),
        options.term,
        change=options.change,
        by=table.groups.get(options.by),
        errors=kind,
        cluster=table.groups.get(cluster),
        level=options.level,
        weights=table.weights and table.frame([table.weights], whole=whole),
        missing="drop",
        time_limit=options.time_limit,
        n_jobs=options.jobs,
        progress=options.progress,
    )


def _write_rows(
    name: str, found: Any, deleted: list[Any], options: Namespace, table: Table
) -> None:
    """Each row's place in the order of deletion, which is its group's if groups are deleted."""
    n, places = len(table.lines), {label: j for j, label in enumerate(deleted, 1)}
    labels: Any = np.arange(n)
    if options.by is not None:
        labels = np.full(n, None)
        labels[table.rows] = table.groups[options.by].parts[0].values
    order = np.array([places.get(label, 0) for label in labels.tolist()])
    added = {"row": np.arange(n), "deleted": order > 0, "order": np.ma.masked_equal(order, 0)}
    rows.write(name, table, added)


def _write_plot(name: str, found: Any) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6, 4.4), layout="constrained")
    found.plot(figure.subplots())
    output.save_figure(name, figure)


def run(options: Namespace) -> int:
    output.check_targets(options.file, options.output, options.plot, None)
    reading, cluster = reading_of(options, []), options.errors and options.errors[1]
    roles = {"labels": options.id, "weights": options.weights, "formula": options.formula}
    groups = [name for name in (options.by, cluster) if name]
    table = read_table(
        options.file,
        reading,
        drop_missing=options.drop_missing,
        factors=True,
        groups=groups,
        **roles,
    )
    for note in reading.notes:
        print(f"robustopt: note: {note}", file=sys.stderr)
    if options.output is not None:
        rows.check(options.output, table)
    found = _found(options, table)
    deleted, by_row = found.rows or [], options.by is None
    if by_row and not table.lagged:  # as the file numbers them
        deleted = table.rows[deleted].tolist()
    names = (
        [table.name(int(np.searchsorted(table.rows, i))) for i in deleted] if by_row else deleted
    )
    if options.json:
        fields = {
            f.name: getattr(found, f.name) for f in dataclasses.fields(found) if f.name[0] != "_"
        }
        fields |= {key: fields[key] and fields[key]._asdict() for key in ("before", "after")}
        fields |= {
            "rows": found.rows and deleted,
            "ids": names if by_row and table.labels else None,
        }
        fields["dropped"] = np.setdiff1d(np.arange(len(table.lines)), table.rows)
        text = output.as_json(fields | {"formula": options.formula, "notes": reading.notes})
    else:
        text = report.as_text([*[numbering(table)] * by_row, *found._blocks(names.__getitem__)])
    failures = list[OSError]()
    try:
        output.show(text)
    finally:
        if options.output is not None:
            with collecting(failures):
                _write_rows(options.output, found, deleted, options, table)
        if options.plot is not None:
            with collecting(failures):
                _write_plot(options.plot, found)
    if failures:
        raise failures[0]
    return INTERRUPTED if found.status == "interrupted" else 0
