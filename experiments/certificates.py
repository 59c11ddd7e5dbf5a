"""The size of a certificate, and the time to write it and to check it with no packages."""

import json
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import robustopt as ro
from experiments import instances
from experiments.harness import Study, panels, seconds, solve
from experiments.optima import OPTIMA
from robustopt import checker

LARGE = [("LTS", 10_000, 2), ("LTS", 1000, 3), ("LTAD", 1000, 4)]
_CHECK = "import checker, json; print(json.dumps(vars(checker.check('proof', progress=False))))"


def checked(solution: ro.Solution, time_limit: float | None = None) -> dict[str, Any]:
    """Certify a solution, and have a copy of the checker verify it in a bare Python."""
    with tempfile.TemporaryDirectory() as name:
        shutil.copytree(Path(checker.__file__).parent, Path(name, "checker"))
        proof = ro.certify(solution, Path(name, "proof"), time_limit, progress=False)
        if proof.status == "interrupted":
            raise KeyboardInterrupt
        began = time.perf_counter()
        printed = subprocess.check_output([sys.executable, "-S", "-E", "-c", _CHECK], cwd=name)
        verdict, check = json.loads(printed), time.perf_counter() - began
    return {
        **{key: verdict[key] for key in ("valid", "reason", "bound", "gap")},
        "attained": verdict["objective"],
        "kB": proof.info["bytes"] / 1000,
        "records": proof.info["records"],
        "write": seconds(proof),
        "check": check,
    }


def _classic(table: str) -> dict[str, Any]:
    (known,) = (known for known in OPTIMA if str(known) == table)
    found = checked(solve(known.model(), "bnb"))
    return found | {"agrees": found["valid"] and np.isclose(found["attained"], known.objective)}


def _large(table: str, name: str, n: int, p: int) -> dict[str, Any]:
    solution = solve(instances.model(name, n, p, 0), "bnb")
    found = checked(solution)
    return found | {"agrees": found["valid"] and np.isclose(found["attained"], solution.objective)}


def run(study: Study) -> None:
    known = OPTIMA[:1] if study.quick else OPTIMA
    classic = study.cells("classic", _classic, [{"table": str(o)} for o in known], timed=True)
    sizes = [("LTS", 50, 2)] if study.quick else LARGE
    cases = [{"table": f"{name} ({n}, {p})", "name": name, "n": n, "p": p} for name, n, p in sizes]
    large = study.cells("large", _large, cases, timed=True)
    numbers = ["gap", "kB", "records", "write", "check"]
    middle = classic[numbers].agg(["median", "max"]).reset_index(names="table")
    table = pd.concat([classic, middle, large])[["table", "valid", "agrees", *numbers]]
    study.table("certificates", table, "Certificates, with the seconds to write and to check each.")
    figure, (ax,) = panels()
    ax.loglog(table["kB"], table["check"], ".")
    ax.set(xlabel="kB", ylabel="seconds to check")
    study.figure("certificates", figure)
