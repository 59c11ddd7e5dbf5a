"""`robustopt fit`, `compare`, `verify` and `compile`."""

import contextlib
import dataclasses
import re
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import robustopt as ro
from robustopt import checker
from robustopt._solve import available_cores
from robustopt.certificates import matching
from robustopt.cli import certificates, near, output, problem, rows
from robustopt.cli.arguments import UsageError
from robustopt.cli.sources import Reading
from robustopt.cli.table import Table, read_certified, read_table
from robustopt.data.columns import Columns
from robustopt.inference import check_level, report
from robustopt.models.base import Model
from robustopt.models.registry import MODELS
from robustopt.solvers import registry
from robustopt.solvers.base import check_count

NOT_VALID = 1
INTERRUPTED = 130


def reading_of(options: Namespace, wanted: list[str]) -> Reading:
    keys = ("encoding", "delimiter", "decimal", "sheet", "header", "date_order")
    return Reading(
        **{key: vars(options)[key] for key in keys}, wanted=tuple(wanted), progress=options.progress
    )


def _load(options: Namespace) -> tuple[Model, Table, list[str]]:
    """The model, the table behind it, and the notes on reading it, which are also printed."""
    entry, remarks = problem.checked(options)
    names = [name for word in options.columns or [] for name in word.split(",")[:1]]
    names += re.findall(r"^\s*([^\W\d][\w.]*)\s*~", options.formula or "")
    reading = reading_of(options, list(filter(None, [options.response, options.id])) or names[:1])
    reading.notes.extend(remarks)
    table = read_table(
        options.file,
        reading,
        response=options.response,
        names=options.columns,
        labels=options.id,
        weights=options.weights,
        drop_missing=options.drop_missing,
        factors=problem.takes_factors(entry, options),
        formula=options.formula,
        groups=list(filter(None, (getattr(options, "errors", None) or ())[1:])),
    )
    model = problem.build(entry, options, table, reading.notes)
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


def _columns_used(model: Model, table: Table) -> str:
    names = ", ".join(model.columns or ()) or "none"
    response = getattr(model, "response", None)
    names += f"; weights: {table.weights.name}" if table.weights else ""
    return f"Response: {response}; predictors: {names}" if response else f"Columns: {names}"


def _in_flags(block: report.Block) -> report.Block:
    remedy = 'reweighted.with_errors("sandwich")'
    return block.replace(remedy, "--errors sandwich") if isinstance(block, str) else block


def numbering(table: Table) -> str:
    if table.labels:
        return f"Rows are named by {table.labels.name}."
    return f"Rows are numbered from 0: row 0 is line {table.lines[0]} of the file."


@contextlib.contextmanager
def collecting(failures: list[OSError]) -> Iterator[None]:
    """A file that cannot be written costs neither the answer nor the other files."""
    try:
        yield
    except OSError as error:
        failures.append(error)


def fit(options: Namespace) -> int:
    level = check_level(options.level)
    registry.resolve(options.backend)
    output.check_targets(options.file, options.output, options.plot, options.certificate)
    model, table, notes = _load(options)
    if options.output is not None:
        rows.check(options.output, table)
    if options.certificate is not None:
        certificates.check_model(model, options.time_limit)
    if options.near is not None:
        near.check(model, options)
    solution = ro.solve(model, options.backend, seed=options.seed, **_search(options))
    proof, failures = None, list[OSError]()
    if options.certificate is not None:
        with collecting(failures):
            proof = certificates.write(solution, options)
    interrupted = any(s is not None and s.status == "interrupted" for s in (solution, proof))
    if proof is not None and (
        proof.info["improved"] or proof.status == "optimal" != solution.status
    ):
        solution = proof
    rivals = None if options.near is None else near.find(model, options, interrupted)
    interrupted |= rivals is not None and rivals.solutions[-1].status == "interrupted"
    final = None
    if options.errors is not None:
        kind, cluster = options.errors
        final = solution.reweighted.with_errors(kind, cluster=table.groups.get(cluster))
    if options.json:
        text = output.as_json(
            output.solution_fields(solution, table, level, final)
            | problem.fields(options, table)
            | {"notes": notes, "certificate": proof and certificates.fields(proof, options)}
            | {"near": rivals and near.fields(rivals, table)}
        )
    else:
        blocks = report.blocks(
            solution, level, leverage=options.leverage, name=table.name, final=final
        )
        blocks += [certificates.sentence(proof, options)] if proof else []
        blocks += near.blocks(rivals, table) if rivals else []
        text = report.as_text(
            [_columns_used(model, table), numbering(table), *map(_in_flags, blocks)]
        )
    try:  # a reader that closes the pipe must not cost the files, nor a full disk the answer
        output.show(text)
    finally:
        for name, write in (options.output, output.write_rows), (options.plot, output.write_plot):
            if name is not None:
                with collecting(failures):
                    write(name, solution, table, level)
    if failures:
        raise failures[0]
    return INTERRUPTED if interrupted else 0


def compare(options: Namespace) -> int:
    words = ",".join(options.backends or []).split(",")
    backends = [word.strip() for word in words if word.strip()] or None
    model, table, notes = _load(options)
    result = ro.compare(model, backends, seeds=options.seeds, **_search(options))
    if options.json:
        fields = {"model": type(model).__name__, "reference": result.reference, "notes": notes}
        records = result.to_frame().reset_index().to_dict("records")
        print(output.as_json(fields | problem.fields(options, table) | {"backends": records}))
    else:
        print(_columns_used(model, table), result, sep="\n")
    statuses = {run.status for runs in result.solutions.values() for run in runs}
    return INTERRUPTED if "interrupted" in statuses else 0


def _verified_table(options: Namespace) -> Columns:
    """What the certificate or the formula needs of the file."""
    claim = matching.problem_of(options.certificate)
    names, weighted = (claim.names, claim.weighted) if claim else ([], False)
    wanted = [name for name in names[: len(names) - weighted] if name][-1:]
    reading = reading_of(options, wanted if options.formula is None else [])
    direct = options.formula is None
    if not direct and not weighted:
        found = Columns([], 0, ())
    else:
        found = read_certified(
            options.data, reading, names if direct else [], weighted or "" in names
        )
    if direct:
        return found
    # The weights are no part of a dot, but only a column of their name can be known for them.
    weights = names[-1] if weighted and names[-1] in (found.names or ()) else None
    roles = {"labels": options.id, "weights": weights, "formula": options.formula}
    table = read_table(options.data, reading, drop_missing=True, factors=True, **roles)
    own = table.frame(table.predictors, whole=True)
    parts = dict(zip(found.names or (), found.parts, strict=True))
    parts.pop(options.id, None)
    parts |= zip(own.names or (), own.parts, strict=True)
    return Columns(list(parts.values()), own.n, tuple(parts))


def verify(options: Namespace) -> int:
    if options.data is not None:
        table = _verified_table(options)
        verdict = matching.check(options.certificate, table, options.formula, options.progress)
    elif options.formula is not None:
        raise UsageError("--formula needs the --data that it is to be applied to")
    else:
        verdict = checker.check(options.certificate, None, options.progress)
    print(output.as_json(dataclasses.asdict(verdict)) if options.json else verdict)
    return 0 if verdict.valid else NOT_VALID


def compile(options: Namespace) -> int:
    from robustopt.cli.precompile import fill_cache

    check_count("n_jobs", options.jobs)
    names = [name for name, entry in MODELS.items() if entry in (options.models or [entry])]
    fill_cache(names, options.jobs or min(available_cores(), 4))
    return 0
