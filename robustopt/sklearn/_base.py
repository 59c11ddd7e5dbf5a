"""What the estimators share: a solve that their parameters configure."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from robustopt._solution import Solution
from robustopt._solve import solve
from robustopt.errors import UnsupportedError
from robustopt.inference.reweighted import Reweighted
from robustopt.models.base import Model


def solve_for(estimator: Any, model: Model) -> Solution:
    seed = estimator.random_state
    if not isinstance(seed, numbers.Integral):
        seed = check_random_state(seed).randint(2**31 - 1)
    solution = solve(
        model,
        estimator.backend,
        time_limit=estimator.time_limit,
        seed=seed,
        n_jobs=1 if estimator.n_jobs is None else estimator.n_jobs,
        progress=False,
    )
    if solution.status == "interrupted":  # a grid search must stop, not move on to its next fit
        raise KeyboardInterrupt
    return solution


def final_fit(estimator: Any, solution: Solution) -> Reweighted | Solution:
    try:
        return solution.reweighted if estimator.reweight else solution
    except UnsupportedError as error:
        raise UnsupportedError(f"pass reweight=False for the raw fit, because {error}") from None


def mask(rows: Any, n: int) -> Any:
    chosen = np.zeros(n, bool)
    chosen[rows] = True
    return chosen
