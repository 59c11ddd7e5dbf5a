"""robustopt changes nothing for the rest of the program."""

import logging
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest

import robustopt as ro
from robustopt.formulations.interfaces.others import _quiet

OTHER_NUMBA_CODE = """
import collections, numba, robustopt as ro
ro.solve(ro.LTS([1.0, 2, 3, 4, 5], [1, 2.1, 2.9, 4.2, 9]), "enumerate")
Pair = collections.namedtuple("Pair", "value fit")
assert type(numba.typeof(Pair(1.0, 2))) is numba.types.NamedTuple
assert numba.njit(lambda pair: pair.value + pair.fit + len(pair))(Pair(1.0, 2)) == 5
"""


@pytest.mark.slow
def test_other_numba_code_keeps_its_types():
    subprocess.run([sys.executable, "-c", OTHER_NUMBA_CODE], check=True)


def test_threads_refuse_an_unseen_level_and_leave_the_warning_filters():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=24), "g": ["a", "b"] * 12, "y": rng.normal(size=24)})
    solution = ro.solve(ro.LTS.from_formula("y ~ x + g", frame, h=20), "cstep")
    solution.predict(frame)

    def refuses(turn):
        try:
            solution.predict(frame.assign(g="c") if turn % 2 else frame)
        except ro.DataError:
            return True
        return False

    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(refuses, range(120))) == [False, True] * 60
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


def test_an_outside_solve_does_not_silence_pyomo_in_another_thread(caplog):
    pytest.importorskip("pyomo.environ")
    log = logging.getLogger("pyomo.core")
    with _quiet():
        log.warning("ours")
        thread = threading.Thread(target=log.warning, args=["theirs"])
        thread.start()
        thread.join()
    assert caplog.messages == ["theirs"]


def test_a_clock_does_not_stop_for_another_threads_compiling():
    def compile_something(weights):
        thread = threading.Thread(target=lambda: numba.njit(lambda x: x + 1)(1.0))
        thread.start()
        thread.join()
        return float(weights[0]), np.eye(3)[0]

    solution = ro.solve(ro.WeightFunction(compile_something, 3), "enumerate", n_jobs=1)
    assert not solution.info.get("compile_seconds")
