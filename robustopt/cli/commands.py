"""`robustopt fit` and `robustopt compare`."""

import sys
from argparse import Namespace
from typing import Any

import robustopt as ro
from robustopt.cli import output
from robustopt.cli.arguments import UsageError
from robustopt.cli.sources import Reading
from robustopt.cli.table import Table, read_table
from robustopt.inference import check_level, report
from robustopt.solvers import registry

INTERRUPTED = 130

_REGRESSIONS = ("LTS", "LTA", "LMS")
_CLUSTERINGS = ("MINW", "MIND")
#: The options that only some models have.
_ONLY_FOR = {
    "no_intercept": (*_REGRESSIONS, "LikelihoodDisplacement"),
    "clusters": _CLUSTERINGS,
    "h_min": _CLUSTERINGS,
    "family": ("LikelihoodDisplacement",),
    "leverage": _REGRESSIONS,
}


def _check_options(options: Namespace) -> None:
    for name, models in _ONLY_FOR.items():
        value = getattr(options, name, None)
        if value is not None and value is not False and options.model not in models:
            flag = "--" + name.replace("_", "-")
            raise UsageError(f"{flag} is for {', '.join(models)}, not for {options.model}")
    if options.model in _CLUSTERINGS and options.clusters is None:
        raise UsageError(f"{options.model} needs the number of clusters: pass --clusters G")
    if options.model in _REGRESSIONS and options.response is None:
        raise UsageError(f"{options.model} is a regression: name its response with --response COL")


def _load(options: Namespace) -> tuple[Any, Table, list[str]]:
    """The model, the table behind it, and the notes on reading it, which are also printed."""
    _check_options(options)
    names = [name for word in options.columns or [] for name in word.split(",")[:1]]
    reading = Reading(
        **{key: vars(options)[key] for key in ("encoding", "delimiter", "decimal", "sheet")},
        header=options.header,
        wanted=tuple(filter(None, [options.response, options.id])) or tuple(names[:1]),
    )
    table = read_table(
        options.file,
        reading,
        response=options.response,
        names=options.columns,
        labels=options.id,
        drop_missing=options.drop_missing,
    )
    data: list[Any] = [table.matrix(table.predictors)]
    settings = {"h": options.h, "coverage": options.coverage}
    if options.model in _ONLY_FOR["no_intercept"]:
        data.append(table.response and table.matrix([table.response]))
        settings["intercept"] = not options.no_intercept
    elif table.response:
        reading.notes.append(f"{options.model} has no response: left out {table.response.name!r}")
    for option, key in {"clusters": "g", "h_min": "h_min", "family": "family"}.items():
        if options.model in _ONLY_FOR[option]:
            settings[key] = vars(options)[option]
    model = getattr(ro, options.model)(*data, **settings)
    for note in reading.notes:
        print(f"robustopt: note: {note}", file=sys.stderr)
    return model, table, reading.notes


def _search(options: Namespace) -> dict[str, Any]:
    return {
        "time_limit": options.time_limit,
        "gap": options.gap,
        "n_jobs": options.jobs,
        "progress": options.progress,
    }


def _columns_used(model: Any, table: Table) -> str:
    names = ", ".join(column.name for column in table.predictors) or "none"
    response = getattr(model, "response", None)
    return f"Response: {response}; predictors: {names}" if response else f"Columns: {names}"


def _numbering(table: Table) -> str:
    if table.labels:
        return f"Rows are named by {table.labels.name}."
    return f"Rows are numbered from 0: row 0 is line {table.lines[0]} of the file."


def fit(options: Namespace) -> int:
    level = check_level(options.level)
    registry.resolve(options.backend)
    output.check_targets(options.file, options.output, options.plot)
    model, table, notes = _load(options)
    solution = ro.solve(model, options.backend, seed=options.seed, **_search(options))
    if options.json:
        text = output.as_json(output.solution_fields(solution, table, level) | {"notes": notes})
    else:
        blocks = report.blocks(solution, level, leverage=options.leverage, name=table.name)
        text = report.as_text([_columns_used(model, table), _numbering(table), *blocks])
    try:  # a reader that closes the pipe must not cost the files, nor a full disk the answer
        print(text, flush=True)
    finally:
        if options.output is not None:
            output.write_rows(options.output, solution, table, level)
        if options.plot is not None:
            output.write_plot(options.plot, solution, table, level)
    return INTERRUPTED if solution.status == "interrupted" else 0


def compare(options: Namespace) -> int:
    words = ",".join(options.backends or []).split(",")
    backends = [word.strip() for word in words if word.strip()] or None
    model, table, notes = _load(options)
    result = ro.compare(model, backends, seeds=options.seeds, **_search(options))
    if options.json:
        fields = {"model": options.model, "reference": result.reference, "notes": notes}
        records = result.to_frame().reset_index().to_dict("records")
        print(output.as_json(fields | {"backends": records}))
    else:
        print(_columns_used(model, table), result, sep="\n")
    statuses = {run.status for runs in result.solutions.values() for run in runs}
    return INTERRUPTED if "interrupted" in statuses else 0
