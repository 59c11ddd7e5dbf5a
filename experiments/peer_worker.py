"""Runs one Python peer as a black box, with its defaults. It needs only NumPy and that peer.

    python peer_worker.py PEER ESTIMATOR FILE COLUMNS REPEATS

Prints a line for each run: the seconds, and then the 0-based rows of the peer's best subset.
"""

import sys
import time
from typing import Any

import numpy as np


def scikit_learn(estimator: str, table: Any, seed: int) -> Any:
    from sklearn.covariance import MinCovDet

    return lambda: np.flatnonzero(MinCovDet(random_state=seed).fit(table).raw_support_)


def robpy(estimator: str, table: Any, seed: int) -> Any:
    from robpy.covariance import FastMCD
    from robpy.regression import FastLTSRegression

    if estimator == "MCD":
        return lambda: FastMCD(random_seed=seed).fit(table).best_subset.indices
    X, y = table[:, :-1], table[:, -1]
    return lambda: FastLTSRegression(random_state=seed).fit(X, y).best_h_subset


def robustat(estimator: str, table: Any, seed: int) -> Any:
    import robustat_py

    if estimator == "MCD":
        return lambda: robustat_py.Mcd(seed=seed).fit(table).support
    X, y = np.column_stack([np.ones(len(table)), table[:, :-1]]), table[:, -1].copy()
    return lambda: robustat_py.Lts(seed=seed).fit(X, y).subset


PEERS = {"scikit-learn": scikit_learn, "RobPy": robpy, "robustat-py": robustat}

if __name__ == "__main__":
    peer, estimator, file, columns, repeats = sys.argv[1:]
    data = np.fromfile(file).reshape(-1, int(columns))
    for seed in range(int(repeats)):
        fit = PEERS[peer](estimator, data, seed)
        began = time.perf_counter()
        rows = fit()
        print(time.perf_counter() - began, *np.asarray(rows).tolist())
