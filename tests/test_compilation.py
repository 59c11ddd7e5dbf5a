"""What a fresh process imports and compiles."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from robustopt.kernels import jit

ROOT = Path(__file__).parent.parent

COUNT_COMPILATIONS = """
import sys
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    import robustopt as ro
    from numpy import loadtxt
    table = loadtxt(ro.datasets.path("stackloss"), delimiter=",", skiprows=1)
    model = ro.LTS(table[:, :-1], table[:, -1])
    for backend in ("auto", ro.solvers.BnB(tree="parameter"), "fsa"):
        ro.solve(model, backend)
    ro.backends(model)
heavy = {"pyomo", "cvxpy", "pandas", "matplotlib", "sklearn"} & set(sys.modules)
print(len(recorder.buffer), *heavy)
"""

ONE_DIMENSION = """
import robustopt as ro
print(ro.solve(ro.MCD([1.0, 2.0, 4.0, 8.0, 16.0]), "bnb").subset)
"""


def python(code, **options):
    command = [sys.executable, "-c", code]
    options = {"stderr": subprocess.PIPE, **options}
    return subprocess.run(
        command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True, **options
    )


def test_a_second_process_compiles_nothing_and_imports_nothing_heavy():
    python(COUNT_COMPILATIONS)
    assert python(COUNT_COMPILATIONS).stdout.split() == ["0"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_first_call_compiles_only_what_it_needs_and_says_so_on_a_terminal(tmp_path):
    reader, terminal = os.openpty()
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    assert python(ONE_DIMENSION, env=environment, stderr=terminal).stdout == "[0 1 2]\n"
    os.write(terminal, b"\n")
    assert b"compiling" in os.read(reader, 4096)
    os.close(reader)
    os.close(terminal)
    assert {path.name.split(".")[0] for path in tmp_path.rglob("*.nbi")} == {"accurate"}


def test_it_runs_where_no_cache_can_be_written():
    environment = {**os.environ, "NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    assert python(ONE_DIMENSION, env=environment).stdout == "[0 1 2]\n"


def test_editing_a_callee_changes_the_stamp_of_its_callers(monkeypatch):
    def stamps():
        names = "search.swaps", "numeric.accurate"
        jit._fingerprint.cache_clear()
        return [jit._fingerprint(f"robustopt.kernels.{name}") for name in names]

    before, read = stamps(), Path.read_text
    with monkeypatch.context() as patch:
        edit = lambda path, **options: read(path, **options) + "#" * (path.name == "select.py")  # noqa: E731
        patch.setattr(Path, "read_text", edit)
        after = stamps()
    assert stamps() == before
    assert (after[0] != before[0], after[1] != before[1]) == (True, False)
