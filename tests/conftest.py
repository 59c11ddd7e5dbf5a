import os
import signal

# Test processes run side by side, and BLAS threads would only spin against each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Small cases must test the compiled code. tests/kernels/test_uncompiled.py tests the other way.
os.environ.setdefault("ROBUSTOPT_COMPILE", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# A shell's background job ignores Ctrl-C, and so would the tests of it and their subprocesses.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    # Many tests seek out exact fits. `pytest.warns` still sees the warning.
    config.addinivalue_line("filterwarnings", "ignore::robustopt.DegenerateWarning")
