"""Other packages, run as black boxes in processes of their own. All of them are optional.

RobPy needs an older scikit-learn, so PEER_PYTHON may name an interpreter that has the Python peers.
"""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import robustopt as ro

R = "robustbase"
#: Each Python peer's module, and the estimators that it has.
PYTHON_PEERS = {
    "scikit-learn": ("sklearn", ["MCD"]),
    "RobPy": ("robpy", ["LTS", "MCD"]),
    "robustat-py": ("robustat_py", ["LTS", "MCD"]),
}

_R_PROGRAM = """
a <- commandArgs(TRUE); suppressMessages(library(robustbase))
z <- matrix(readBin(a[2], "double", file.size(a[2]) / 8), ncol = as.integer(a[3]), byrow = TRUE)
fit <- function(z) if (a[1] == "MCD") covMcd(z) else if (a[1] == "S")
  lmrob.fit(cbind(1, z[, -ncol(z)]), z[, ncol(z)], lmrob.control()) else
  ltsReg(z[, -ncol(z), drop = FALSE], z[, ncol(z)], mcd = FALSE)
invisible(try(fit(tail(z, 200)), silent = TRUE))
for (seed in seq_len(as.integer(a[4]))) {
  set.seed(seed); began <- Sys.time(); found <- fit(z)
  took <- as.double(Sys.time() - began, units = "secs")
  start <- if (is.null(found$init.S)) found else found$init.S
  cat(took, if (a[1] == "S") sprintf("%.17g", coef(start)) else as.integer(found$best) - 1L, "\\n")
}
"""


def _python() -> str:
    return os.environ.get("PEER_PYTHON", sys.executable)


@functools.cache
def installed(peer: str) -> bool:
    if peer == R:
        command = ["Rscript", "-e", "library(robustbase)"]
    else:
        find = f"importlib.util.find_spec({PYTHON_PEERS[peer][0]!r})"
        command = [_python(), "-c", f"import importlib.util; assert {find}"]
    found = shutil.which(command[0]) is not None
    return found and subprocess.run(command, capture_output=True, check=False).returncode == 0


def our_objective(model: Any, words: list[str]) -> float:
    """A peer's subset in our conventions. If its h differs, our h rows nearest to its fit.

    For S the peer gives its coefficients.
    """
    if isinstance(model, ro.S):
        first, *slopes = map(float, words)
        return model.evaluate(ro.Fit(np.nan, np.arange(model.h), np.array(slopes), first)).objective
    rows = np.array(words, dtype=np.int64)
    fit = model.fit(rows)
    if len(rows) != model.h:
        fit = model.fit(np.argsort(model.distances(fit))[: model.h])
    return float(model.evaluate(fit).objective)


def run_peer(peer: str, model: Any, repeats: int, limit: float | None = None) -> dict[str, Any]:
    """The seconds and objective of each run, or a note on why there are none."""
    name = type(model).__name__
    table = np.column_stack([model.X, model.y]) if name != "MCD" else np.ascontiguousarray(model.X)
    with tempfile.TemporaryDirectory() as folder:
        file, script = Path(folder, "table"), Path(folder, "peer.R")
        table.tofile(file)
        script.write_text(_R_PROGRAM)
        worker = [_python(), "-P", str(Path(__file__).with_name("peer_worker.py")), peer]
        command = ["Rscript", str(script)] if peer == R else worker
        command += [name, str(file), str(table.shape[1]), str(repeats)]
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, timeout=limit, check=False
            )
        except subprocess.TimeoutExpired:
            return {"note": f"over {limit:g} s"}
    if done.returncode:
        return {"note": "failed: " + (done.stderr.strip().splitlines() or [""])[-1][:80]}
    lines = [line.split() for line in done.stdout.splitlines()]
    objectives = [our_objective(model, line[1:]) for line in lines]
    return {"seconds": [float(line[0]) for line in lines], "objectives": objectives}
