"""The time to a first answer in a fresh process, from an empty cache and from a full one."""

import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from experiments.harness import Study

_README = "the README's Python example"
COMMANDS = [
    "fit lts stackloss --response stack.loss",
    "fit mcd starsCYG",
    "fit ltad stackloss --backend highs",
    _README,
]


def _seconds(command: str, cache: str, compiles: bool = False) -> float:
    words = ["-m", "robustopt", *command.split()]
    if command == _README:
        text = (Path(__file__).parent.parent / "README.md").read_text(encoding="utf-8")
        words = ["-c", re.findall(r"```python\n(.*?)```", text, re.S)[0]]
    variables = {"NUMBA_CACHE_DIR": cache, "ROBUSTOPT_COMPILE": str(int(compiles))}
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-P", *words],  # else the cache's folder may hide the package
        cwd=cache,
        env=os.environ | variables,
        capture_output=True,
        check=True,
    )
    return time.perf_counter() - began


def timed(command: str, repeats: int) -> dict[str, Any]:
    """Runs from the two caches take turns, so that a change in the machine's pace hits both."""
    with tempfile.TemporaryDirectory() as full:
        filling, pairs = _seconds(command, full, compiles=True), []
        for _ in range(repeats):
            with tempfile.TemporaryDirectory() as empty:
                pairs.append((_seconds(command, empty), _seconds(command, full)))
    cold, warm = map(statistics.median, zip(*pairs, strict=True))
    return {"empty": cold, "full": warm, "ratio": cold / warm, "compiling at once": filling}


def run(study: Study) -> None:
    commands, repeats = (["fit mcd starsCYG --columns log.Te"], 1) if study.quick else (COMMANDS, 5)
    cases = [{"command": command, "repeats": repeats} for command in commands]
    table = study.cells("startup", timed, cases, timed=True)
    study.table("startup", table, "Seconds from the start of Python to its end, as medians.")
