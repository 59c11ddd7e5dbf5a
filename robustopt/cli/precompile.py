"""`robustopt compile`: fill the cache by solving a small problem in each way that a model has."""

import contextlib
import multiprocessing
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import numpy as np

import robustopt as ro
from robustopt.kernels.runtime import cache, tiers
from robustopt.models.registry import MODELS, example

_ROWS = 16
#: Seconds for each solve, apart from compiling. A search has used its kernels long before that.
_LIMIT = 1.0


def _models(name: str) -> Iterator[Any]:
    """In two and in three dimensions, since some trees are for only one of those."""
    entry, table = MODELS[name], np.random.default_rng(0).normal(size=(_ROWS, 4))
    examples = list(entry.examples(_ROWS).values()) if entry.examples else []
    for settings in examples or [{}]:
        yield example(entry, table[:, :3], settings)
    if not entry.needs and not examples:
        yield entry.load()(table[:, :3])


def _exercise(model: Any, folder: str) -> None:
    trees = [ro.solvers.BnB(tree="subset"), ro.solvers.BnB(tree="parameter")]
    backends: list[Any] = [*ro.solvers.registry.BUILT_IN, *trees]
    for backend in backends:
        with contextlib.suppress(ro.UnsupportedError):
            solution = ro.solve(model, backend, time_limit=_LIMIT, n_jobs=1, progress=False)
            solution.summary()
    with contextlib.suppress(ro.UnsupportedError):
        ro.certify(solution, Path(folder, "proof"), _LIMIT, progress=False)


def _compile(name: str) -> list[str]:
    """Returns why any code was not saved."""
    quiet = warnings.catch_warnings(action="ignore")
    with quiet, tiers.compiling(), tempfile.TemporaryDirectory() as folder:
        for model in _models(name):
            _exercise(model, folder)
    return cache.failures


def fill_cache(names: list[str], jobs: int) -> None:
    began, jobs = time.perf_counter(), min(jobs, len(names))
    print(f"Compiling {', '.join(names)}, {jobs} at a time.", file=sys.stderr)
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) as pool:
        try:
            tasks = {pool.submit(_compile, name): name for name in names}
            for count, task in enumerate(as_completed(tasks), 1):
                for reason in task.result():
                    raise OSError(f"the code cannot be saved ({reason}): set NUMBA_CACHE_DIR")
                seconds = time.perf_counter() - began
                print(f"{count} of {len(names)}: {tasks[task]} ({seconds:.0f} s)", file=sys.stderr)
        except BaseException:
            for worker in multiprocessing.active_children():
                worker.terminate()
            raise
    print("The code is in", *(folder for folder in cache.folders() if any(folder.glob("*.code"))))
