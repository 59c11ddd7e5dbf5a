import os
import signal

# Test processes run side by side, and BLAS threads would only spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Small cases must test the compiled code. tests/kernels/test_uncompiled.py tests the other way.
os.environ.setdefault("ROBUSTOPT_COMPILE", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# A shell's background job ignores Ctrl-C, and so would the tests of it and their subprocesses.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="one case of each test that is not slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--quick"):
        return
    first = {}
    for item in items:
        if not item.get_closest_marker("slow"):
            first.setdefault(item.nodeid.partition("[")[0], item)
    chosen = set(first.values())
    config.hook.pytest_deselected(items=[item for item in items if item not in chosen])
    items[:] = first.values()


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes seconds a case, so --quick leaves it out")
    # Many tests seek out exact fits. `pytest.warns` still sees the warning.
    config.addinivalue_line("filterwarnings", "ignore::robustopt.DegenerateWarning")
