"""What a fresh process imports and compiles, and the cache that it keeps."""

import functools
import os
import shutil
import sys
import zipfile

import pytest
from llvmlite.binding import get_host_cpu_features
from processes import KERNELS, call, python, tiny_package

import robustopt as ro
from robustopt.kernels.runtime import cache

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


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_imports_nothing_heavy():
    python(COUNT_COMPILATIONS)
    assert python(COUNT_COMPILATIONS).stdout.split() == ["0"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_first_call_compiles_only_what_it_needs_and_says_so_on_a_terminal(tmp_path):
    reader, terminal = os.openpty()
    assert python(ONE_DIMENSION, stderr=terminal, NUMBA_CACHE_DIR=tmp_path).stdout == "[0 1 2]\n"
    os.write(terminal, b"\n")
    assert b"compiling" in os.read(reader, 4096)
    os.close(reader)
    os.close(terminal)
    assert {path.name.split(".")[0] for path in tmp_path.rglob("*.code")} == {"numeric"}


@pytest.fixture
def package(tmp_path):
    return tiny_package(tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_failed_write_after_an_edit_never_brings_back_the_old_code(package):
    assert call(package).stdout == "1.0 compiled\n"
    (package / "callee.py").write_text(KERNELS["callee"].replace("1.0", "2.0"))
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))"
    assert call(package, full).stdout == "2.0 compiled\n"
    assert list(package.parent.parent.rglob("*.part")) == []
    assert [call(package).stdout for _ in range(2)] == ["2.0 compiled\n", "2.0 cached\n"]
    assert len(list(package.rglob("*.code"))) == 1  # the old code is gone


@pytest.mark.slow
@pytest.mark.skipif(not get_host_cpu_features().get("avx2"), reason="needs AVX2")
def test_shipped_code_serves_only_a_processor_and_a_source_that_match(package, tmp_path):
    common = {"NUMBA_CPU_NAME": cache.COMMON_CPU, "NUMBA_CPU_FEATURES": cache.COMMON_FEATURES}
    call(package, NUMBA_CACHE_DIR=tmp_path / "built", **common)
    shutil.move(tmp_path / "built" / "robustopt", package / cache.SHIPPED.name)
    assert call(package).stdout == "1.0 cached\n"
    older = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2"}
    assert call(package, **older).stdout == "1.0 compiled\n"
    assert call(package, "import numba; numba.__version__ += 'x'").stdout == "1.0 compiled\n"
    (package / "callee.py").write_text(KERNELS["callee"].replace("1.0", "2.0"))
    assert call(package).stdout == "2.0 compiled\n"


@pytest.mark.slow
def test_a_damaged_cache_is_mended(package):
    call(package)
    (file,) = package.rglob("*.code")
    content = file.read_bytes()
    for damaged in b"", content[:2000] + bytes([content[2000] ^ 1]) + content[2001:]:
        file.write_bytes(damaged)
        done = call(package)
        assert (done.stdout, done.stderr) == ("1.0 compiled\n", "")
        assert call(package).stdout == "1.0 cached\n"


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(package):
    assert call(package, NUMBA_CACHE_DIR=package / "jit.py" / "x").stdout == "1.0 compiled\n"


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="its cache folder is found otherwise")
def test_from_a_zip_the_cache_is_the_users(package):
    root = package.parent.parent
    with zipfile.ZipFile(root / "code.zip", "w") as archive:
        for path in package.parent.rglob("*.py"):
            archive.write(path, path.relative_to(root))
    shutil.rmtree(package.parent)
    runs = [call(package, PYTHONPATH=root / "code.zip").stdout for _ in range(2)]
    assert runs == ["1.0 compiled\n", "1.0 cached\n"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "change", ["caching.NullCache.prepare = None", "del compiler.CompileResult._reduce"]
)
def test_if_numba_changes_there_is_no_cache_and_one_warning(package, change):
    done = call(package, f"from numba.core import caching, compiler; {change}")
    assert done.stdout == "1.0 compiled\n" and done.stderr.count("cannot cache") == 1


@pytest.mark.slow
def test_after_the_compile_command_nothing_is_compiled():
    done = python("from robustopt.cli import main; assert main(['compile', 'trace']) == 0")
    assert "1 of 1: trace" in done.stderr and "The code is in" in done.stdout
    code = """
import numpy, robustopt as ro
from numba.core import event
model = ro.TraceDispersion(numpy.random.default_rng(1).normal(size=(400, 4)), h=380)
with event.install_recorder("numba:compile") as recorder:
    for backend in ("auto", "cstep", "fsa", "relax"):
        ro.solve(model, backend, time_limit=0.3).summary()
print(len(recorder.buffer))
"""
    assert python(code).stdout == "0\n"


@pytest.mark.slow
def test_a_workers_compilation_is_not_counted(tmp_path):
    code = f"""
import multiprocessing, os, numpy, robustopt as ro
from concurrent.futures import ProcessPoolExecutor
model = ro.LTED(numpy.random.default_rng(0).normal(size=(14, 2)))
ro.solve(model, "enumerate")
os.environ["NUMBA_CACHE_DIR"] = {str(tmp_path / "worker")!r}
with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
    pool.submit(exec, "import robustopt.solvers.enumerate.kernel_listing").result()
    solution = ro.solve(model, "enumerate", executor=pool, n_jobs=1, time_limit=600)
info = solution.info
print(solution.status, info["compile_seconds"] > 0, info["executor"]["tasks_lost"])
"""
    assert python(code).stdout.split() == ["optimal", "True", "0"]
    assert list((tmp_path / "worker").rglob("*.code"))


@pytest.mark.slow
def test_code_from_a_reloaded_module_is_not_saved(package):
    edit = """
import importlib, pathlib
from robustopt.kernels import callee, caller
path = pathlib.Path(callee.__file__)
path.write_text(path.read_text().replace("1.0", "20.0"))
importlib.reload(callee), importlib.reload(caller)
"""
    assert call(package, edit).stdout == "20.0 compiled\n"
    (package / "callee.py").write_text(KERNELS["callee"])
    assert call(package).stdout == "1.0 compiled\n"


def test_a_loss_that_borrows_our_names_does_not_get_our_code():
    class Steep(ro.losses.Huber):
        @functools.wraps(ro.losses.Huber.value)
        def value(self, r):
            return 100 * r * r

        @functools.wraps(ro.losses.Huber.slope)
        def slope(self, r):
            return 200 * r

    x, y = [0.0, 1, 2, 3, 4, 5], [0.0, 3, 1, 9, 2, 4]
    ours, theirs = (
        ro.TrimmedRegression(x, y, loss).fit(range(6)).objective
        for loss in (ro.losses.Huber(1e3), Steep(1e3))
    )
    assert theirs == pytest.approx(100 * ours)
