"""Small problems that run as plain Python: their answers, and the change to compiled code."""

import json
import os

import pytest
from processes import call, python, tiny_package
from support import close_to, small_case

SOLVES = """
import json, sys, warnings
sys.path.insert(0, "tests/helpers")
import robustopt as ro
from robustopt.models.lineage import criterion_of
from robustopt.kernels.runtime import tiers
from support import build, small_case
from tests.solvers.test_bnb import JustAbove

warnings.simplefilter("ignore")
tiers.ALLOWANCE, answers = 1e9, {}
few = ro.solvers.CStep(starts=8, finalists=2, restarts=2)
for kind in ("random", "tied", "dummy"):
    for name in NAMES:
        if name == "S":
            from tests.criteria.test_s_estimator import TreeAlone, case

            model, best = case({"random": "units", "tied": "ties"}.get(kind, kind), 1, True, 0)
            backends = {"parameter": TreeAlone(1.0001 * best)}
        else:
            X, y, best = small_case(name, kind, 0)
            model = build(name, X, y)
            trees = ["subset"] if name == "MVE" else ["subset", "parameter"]
            exact = best in (0, float("-inf"))  # nothing is just above an exact fit
            backends = {t: ro.solvers.BnB(tree=t) if exact else JustAbove(t, best) for t in trees}
        backends |= {} if name in ("MVE", "LMS") else {"cstep": few}
        for label, backend in backends.items():
            s = ro.solve(model, backend, seed=3, n_jobs=1)
            uncompiled = s.info["uncompiled_seconds"] > 0 == s.info["compile_seconds"]
            answers[f"{name} {kind} {label}"] = s.status, s.objective, s.subset.tolist(), uncompiled
print(json.dumps(answers))
"""


@pytest.mark.slow
@pytest.mark.parametrize("names", [["LTS", "LTA", "LMS"], ["S"], ["MCD", "MVE", "LTAD", "LTED"]])
def test_uncompiled_answers_are_those_of_compiled_code_and_of_brute_force(names, tmp_path):
    code = SOLVES.replace("NAMES", repr(names))
    plain = json.loads(python(code, ROBUSTOPT_COMPILE=0, NUMBA_CACHE_DIR=tmp_path).stdout)
    compiled = json.loads(python(code).stdout)
    assert len(plain) == len(compiled) >= 6 * len(names) and not list(tmp_path.rglob("*.code"))
    for key, (status, objective, subset, uncompiled) in plain.items():
        name, kind, label = key.split()
        assert uncompiled and not compiled[key][3]
        assert [status, close_to(name, objective, 2, 1e-9)] == compiled[key][:2], key
        if label == "cstep":
            assert subset == compiled[key][2], key
        elif name == "S":
            from tests.criteria.test_s_estimator import case

            best = case({"random": "units", "tied": "ties"}.get(kind, kind), 1, True, 0)[1]
            assert status == "optimal" and objective == close_to(name, best), key
        else:
            best = small_case(name, kind, 0)[2]
            assert status == "optimal" and objective == close_to(name, best, 2), key


@pytest.mark.slow
def test_the_first_command_compiles_nothing(tmp_path):
    code = "from robustopt.cli import main; main('fit lts stackloss --response stack.loss'.split())"
    assert "Proven" in python(code, ROBUSTOPT_COMPILE=0, NUMBA_CACHE_DIR=tmp_path).stdout
    assert not list(tmp_path.rglob("*.code"))


@pytest.fixture
def package(tmp_path):
    kernels = tiny_package(tmp_path)
    (kernels / "counting.py").write_text(
        """
from robustopt.kernels.callee import one
from robustopt.kernels.jit import inner, kernel

@inner
def step(x):
    x[0] += one(x)

@kernel
def count(x, times, divisor):
    for _ in range(times):
        step(x)
    return 1.0 / divisor
"""
    )
    return kernels


def counting(package, code):
    head = """
import numpy
from robustopt.kernels.counting import count
from robustopt.kernels.runtime import tiers
x = numpy.zeros(1)
"""
    tail = "\nprint(x[0], 'compiled' if count.dispatcher.signatures else 'plain'); exit()\n"
    return call(package, head + code + tail, ROBUSTOPT_COMPILE=0).stdout.split()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "total", "way"),
    [
        ("count(x, 5, 1.0)", 5, "plain"),
        ("for _ in range(2000): count(x, 1, 1.0)", 2000, "compiled"),
        ("tiers.ALLOWANCE = 0.05; count(x, 10**8, 1.0)", 10**8, "compiled"),
        ("assert count(x, 5, 0.0) == numpy.inf", 5, "compiled"),
        ("x = numpy.zeros(5000); count(x, 5, 1.0)", 5, "compiled"),
    ],
    ids=["small", "a loop", "a long call is undone", "a failed call is undone", "large"],
)
def test_when_it_compiles(package, code, total, way):
    assert counting(package, code) == [str(float(total)), way]


@pytest.mark.slow
def test_a_loop_of_processes_ends_up_compiled(package):
    assert counting(package, "count(x, 200_000, 1.0)")[1] == "plain"
    assert counting(package, "tiers._LIFETIME = 0.01; count(x, 1, 1.0)")[1] == "compiled"
    assert counting(package, "count(x, 1, 1.0)")[1] == "compiled"


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_fork_during_a_call_can_run_kernels(package):
    code = """
import os, signal
tiers._turn.acquire()
if os.fork():
    os._exit(os.wait()[1] != 0)
signal.alarm(60)
count(x, 5, 1.0)
"""
    assert counting(package, code) == ["5.0", "plain"]


AWKWARD = """
import sys, warnings
sys.path.insert(0, "tests/helpers")
import robustopt as ro
from robustopt.models.lineage import criterion_of
from robustopt.kernels.runtime import tiers
from support import assert_proven, build, rescaled, small_case
from tests.solvers.test_bnb import JustAbove

warnings.simplefilter("ignore")
tiers.ALLOWANCE, count = 1e9, 0
for kind, unit in [("repeated", 1.0), ("random", 1e-9), ("tied", 1e9)]:
    for name in ("LTS", "LTA", "LMS", "MCD", "MVE", "LTAD", "LTED"):
        X, y, best = small_case(name, kind, 0)
        model = build(name, X * unit, y * unit)
        best = rescaled(name, best, unit, model.p)
        for tree in ["subset"] if name == "MVE" else ["subset", "parameter"]:
            if criterion_of(model).magnitude(best) > 0:
                solution = ro.solve(model, JustAbove(tree, best), n_jobs=1)
                assert_proven(solution, best)
                count += solution.info["uncompiled_seconds"] > 0
if hasattr(ro, "S"):
    from tests.criteria.test_s_estimator import TreeAlone, case
    model, best = case("copies", 1, True, 0)
    assert_proven(ro.solve(model, TreeAlone(1.0001 * best), n_jobs=1), best)
print(count)
"""


@pytest.mark.slow
def test_uncompiled_proofs_on_repeated_rows_and_in_other_units(tmp_path):
    assert int(python(AWKWARD, ROBUSTOPT_COMPILE=0, NUMBA_CACHE_DIR=tmp_path).stdout) >= 30
    assert not list(tmp_path.rglob("*.code"))
