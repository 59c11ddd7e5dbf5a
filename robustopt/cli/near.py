"""What `--near` asks for, and says."""

from argparse import Namespace
from typing import Any

import robustopt as ro
from robustopt._near import NearOptima, check_arguments
from robustopt.cli.arguments import UsageError
from robustopt.cli.table import Table
from robustopt.inference import rivals
from robustopt.inference.report import Block


def check(model: ro.Model, options: Namespace) -> None:
    """Refuse before any search."""
    if options.near < 1:
        raise UsageError(f"--near {options.near} must be at least 1")
    check_arguments(model, options.near, None)


def find(model: ro.Model, options: Namespace, interrupted: bool) -> NearOptima:
    """The search gets a time limit of its own, or none of it after Ctrl-C."""
    limit = 0.0 if interrupted else options.time_limit
    jobs = options.jobs if options.jobs and options.jobs > 0 else None
    return ro.near_optima(
        model, options.near, time_limit=limit, n_jobs=jobs, progress=options.progress
    )


def blocks(near: NearOptima, table: Table) -> list[Block]:
    return rivals.blocks(near, table.name)


def fields(near: NearOptima, table: Table) -> dict[str, Any]:
    """For JSON. Rows count in the file."""
    estimate = ("objective", "coef", "intercept", "location", "scatter")
    return {
        "proven": near.proven,
        "unique": near.unique,
        "always_kept": table.rows[near.always_kept],
        "always_trimmed": table.rows[near.always_trimmed],
        "solutions": [
            {"subset": table.rows[one.subset], **{name: getattr(one, name) for name in estimate}}
            for one in near.solutions
        ],
    }
