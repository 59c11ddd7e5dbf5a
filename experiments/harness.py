"""What every experiment shares: resumable cells, progress, tables and figures."""

import json
import math
import multiprocessing
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import robustopt as ro


def solve(model: ro.Model, backend: Any = "auto", **options: Any) -> ro.Solution:
    """`robustopt.solve`, except that Ctrl-C ends the study instead of spoiling a cell."""
    with warnings.catch_warnings(action="ignore", category=ro.DegenerateWarning):
        solution = ro.solve(model, backend, progress=False, **options)
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    return solution


def seconds(solution: ro.Solution) -> float:
    """A solve's time without compilation."""
    return solution.seconds - solution.info["compile_seconds"]


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def megabytes(field: str = "VmHWM") -> float:
    """This process's peak resident memory, or with "VmRSS" its present one. NaN outside Linux."""
    status = Path("/proc/self/status")  # getrusage would include the parent's peak
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1000 for line in lines if line.startswith(field)), math.nan)


def standard_error(values: pd.Series) -> float:
    return float(values.std() / math.sqrt(values.count())) if values.count() > 1 else math.nan


def markdown(table: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        if isinstance(value, list):
            return ", ".join(map(str, value))
        if pd.isna(value):
            return ""
        if isinstance(value, float):
            value += 0.0  # no minus sign on zero
            return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
        return str(value)

    rows = [list(map(str, table.columns)), ["---"] * table.shape[1]]
    rows += [[cell(value) for value in row] for row in table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


@dataclass(frozen=True)
class Study:
    """One run of an experiment. `data` is a folder of tables that cannot be installed."""

    folder: Path
    quick: bool = False
    data: Path | None = None
    executor: Executor | None = None
    verify: bool = False

    def cells(
        self,
        part: str,
        function: Callable[..., dict[str, Any]],
        cases: Iterable[dict[str, Any]],
        *,
        timed: bool = False,
    ) -> pd.DataFrame:
        """`function(**case)` for each case, as one row of the case's and the result's fields.

        Each result is logged at once, and a later run skips the cases in the log. Cases go to the
        executor, if there is one, unless they are `timed` and so need the machine to themselves.
        """
        keys = {json.dumps(case, sort_keys=True): case for case in cases}
        log = self.folder / f"{part}.jsonl"
        done = _read_log(log)
        todo = [key for key in keys if key not in done]
        results: Iterable[tuple[str, Any]] = ((key, function(**keys[key])) for key in todo)
        futures = {}
        if self.executor is not None and not timed:
            futures = {self.executor.submit(function, **keys[key]): key for key in todo}
            results = ((futures[future], future.result()) for future in as_completed(futures))
        shown = 0.0
        try:
            with log.open("a") as file:
                for count, (key, result) in enumerate(results, len(keys) - len(todo) + 1):
                    line = json.dumps([key, result], default=lambda value: value.tolist())
                    print("\n" + line, end="", file=file, flush=True)
                    done[key] = json.loads(line)[1]
                    if time.monotonic() - shown > 5 or count == len(keys):
                        print(f"{part}: {count} of {len(keys)}", file=sys.stderr, flush=True)
                        shown = time.monotonic()
        finally:
            for future in futures:
                future.cancel()
        return pd.DataFrame([{**case, **done[key]} for key, case in keys.items()])

    def table(self, name: str, table: pd.DataFrame, caption: str) -> None:
        """Print a table, and write it as Markdown and CSV."""
        text = f"{caption}\n\n{markdown(table)}\n"
        (self.folder / f"{name}.md").write_text(text, encoding="utf-8")
        table.to_csv(self.folder / f"{name}.csv", index=False)
        print(text)

    def figure(self, name: str, figure: Figure) -> None:
        figure.savefig(self.folder / f"{name}.png", dpi=110)


def panels(rows: int = 1, columns: int = 1) -> tuple[Figure, Sequence[Any]]:
    """A figure and its axes as a flat list."""
    figure = Figure(figsize=(4.6 * columns, 3.6 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _read_log(path: Path) -> dict[str, Any]:
    done = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            key, result = json.loads(line)
        except ValueError:  # cut short by an interruption: that cell is run again
            continue
        done[key] = result
    return done
