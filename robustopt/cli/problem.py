"""From the options and a table to a model."""

import dataclasses
from argparse import Namespace
from typing import Any

import numpy as np

from robustopt.cli.arguments import UsageError
from robustopt.cli.table import Named, Table
from robustopt.errors import DataError
from robustopt.models.base import Model
from robustopt.models.registry import FLAGS, LOSSES, MODELS, Entry, spelling
from robustopt.penalties import Lasso, Ridge

#: The options that only some models have, with the argument that each sets.
_ARGUMENTS = {
    "formula": "y",
    "no_intercept": "intercept",
    "loss": "loss",
    "ridge": "penalty",
    "lasso": "penalty",
    "weights": "weights",
}
#: What to say when an argument that a model needs is absent, by the option that gives it.
_ABSENT = {
    **{flag.argument: (name, flag.absent) for name, flag in FLAGS.items()},
    "y": (
        "response",
        "is a regression: name its response with --response COL, or give a --formula",
    ),
    "loss": ("loss", f"needs a loss: pass --loss and one of {', '.join(map(spelling, LOSSES))}"),
}


def _suits(entry: Entry, option: str) -> bool:
    if option in FLAGS:
        return FLAGS[option] in entry.flags
    return (
        entry.is_regression
        if option in ("leverage", "errors")
        else _ARGUMENTS[option] in entry.takes
    )


def takes_factors(entry: Entry, options: Namespace) -> bool:
    return "y" in entry.takes and bool(options.response or options.formula)


def checked(options: Namespace) -> tuple[Entry, list[str]]:
    """The model that the options ask for, and any note on that choice."""
    entry, notes = options.model, []
    if options.loss is not None and "penalty" in entry.takes and "loss" not in entry.takes:
        notes.append(f"--loss replaces the loss of {entry.title}, so the model is `trimmed`")
        entry = MODELS["trimmed"]
    for option in (*_ARGUMENTS, *FLAGS, "leverage", "errors"):
        value = getattr(options, option, None)
        if value is not None and value is not False and not _suits(entry, option):
            models = ", ".join(other.title for other in MODELS.values() if _suits(other, option))
            raise UsageError(f"--{option.replace('_', '-')} is for {models}, not for {entry.title}")
    if kind := (getattr(options, "errors", None) or [None])[0]:
        if options.ridge or options.lasso:
            raise UsageError("--errors has no meaning under a penalty, which biases the fit")
        if kind not in ("classical", "sandwich", "cluster", *entry.errors):
            raise UsageError(f"{entry.title} has no --errors {kind}: use sandwich")
    if entry.instead_of_h and (options.h, options.coverage) != (None, None):
        raise UsageError(
            f"{entry.title} keeps no fixed number of rows: set {entry.instead_of_h} instead"
        )
    if options.formula is not None and (options.response or options.columns):
        raise UsageError(
            "--formula names the response and the terms: omit --response and --columns"
        )
    for option, advice in (_ABSENT[argument] for argument in entry.needs):
        if getattr(options, option) is None and not (option == "response" and options.formula):
            raise UsageError(f"{entry.title} {advice}")
    return entry, notes


def _weights(table: Table) -> Named | None:
    if table.weights is None:
        return None
    values = table.values[table.weights][table.rows]
    for row in table.rows[np.flatnonzero(values < 0)].tolist():
        place = table.weights.where(table.weights.cells[row])
        raise DataError(f"{place}, a negative weight: --weights must be at least 0")
    return table.matrix([table.weights])


def build(entry: Entry, options: Namespace, table: Table, notes: list[str]) -> Model:
    if table.response and "y" not in entry.takes:
        notes.append(f"{entry.title} has no response: left out {table.response.name!r}")
    given = {
        "y": table.response and table.matrix([table.response]),
        "intercept": not options.no_intercept,
        "loss": options.loss,
        "penalty": Ridge(options.ridge or 0.0) + Lasso(options.lasso or 0.0),
        "weights": _weights(table),
    }
    settings = {name: value for name, value in given.items() if name in entry.takes}
    own = {"h": "h", "coverage": "coverage"} | {flag.argument: flag.name for flag in entry.flags}
    settings |= {
        key: value for key, name in own.items() if (value := getattr(options, name)) is not None
    }
    kind: Any = entry.load()
    if options.formula is None:
        return kind(table.frame(table.predictors), **settings)
    del settings["y"]
    if table.lagged:
        if table.weights:
            settings["weights"] = table.frame([table.weights], whole=True)
        whole = table.frame(table.predictors, whole=True)
        return kind.from_formula(options.formula, whole, "drop", **settings)
    return kind.from_formula(options.formula, table.frame(table.predictors), **settings)


def fields(options: Namespace, table: Table) -> dict[str, Any]:
    """For JSON: the options that change the objective, or None for those not given."""
    loss = options.loss
    return {
        "loss": loss and {"name": type(loss).__name__.lower(), **dataclasses.asdict(loss)},
        "formula": options.formula,
        "ridge": options.ridge,
        "lasso": options.lasso,
        **{name: getattr(options, name) for name in FLAGS},
        "weights": table.weights and table.weights.name,
    }
