"""`certify` and `verify`: a proof in a file, and its check in exact arithmetic."""

import dataclasses
import math
import os
import time
import warnings
from pathlib import Path
from typing import Any

from robustopt import _files, checker
from robustopt._solution import Solution, Status
from robustopt._solve import SMALLEST_GAP, check_limits, solve
from robustopt.certificates import matching
from robustopt.certificates.prover import Prover
from robustopt.certificates.statement import check, least_seconds, state, within_limits
from robustopt.checker import Verdict
from robustopt.data.columns import split
from robustopt.errors import UnsupportedError
from robustopt.solvers.run import Run

#: An answer that is not known to be optimal first gets this long on `bnb`, or a fifth of the limit.
_SEARCH_SECONDS = 5.0


def certify(
    solution: Solution,
    path: str | os.PathLike[str],
    time_limit: float | None = None,
    *,
    gap: float = 1e-6,
    progress: bool | None = None,
) -> Solution:
    """Write a proof of the optimum to a file that `verify` checks without trusting the solvers.

    Returns what the file proves. If the solution is not optimal, that is a better one, with a
    warning. After `time_limit` seconds or Ctrl-C, the file proves the bound that was reached.

    Raises:
        UnsupportedError: The checker does not know the model, or the solution had constraints.
            Also if the table is too large for the checker, or to be stated within the time limit.
    """
    began = time.perf_counter()
    if not isinstance(solution, Solution):
        raise TypeError(f"certify needs the result of solve, not a {type(solution).__name__}")
    check_limits(time_limit, gap)
    if solution.info.get("constrained"):
        raise UnsupportedError(
            "a solution under a formulation's constraints cannot be certified: the checker knows "
            "only the model's own `bounds` and `keep`"
        )
    if (reason := _files.obstacle(path)) is not None:
        raise OSError(f"{os.fspath(path)!r}{reason}")
    check(model := solution.model, time_limit)
    best, searched = _incumbent(solution, time_limit, gap, progress)
    if searched and time_limit is not None:
        free = searched.info["compile_seconds"] + searched.info["uncompiled_seconds"]
        time_limit = max(time_limit - searched.seconds + free, 0.0)
    gap = max(gap, SMALLEST_GAP)
    run = Run(
        model, time_limit=time_limit, gap=gap, seed=0, n_jobs=1, progress=progress, executor=None
    )
    if searched and searched.status == "interrupted":
        run.stop("interrupted")
    folder, limits = Path(path).resolve().parent, within_limits(model)
    with run.active(), limits, _files.naming(path):
        statement = state(model)
        with Prover(statement, statement.criterion.refitted(best), run, folder) as prover:
            prover.search()
            with _files.replacing(path) as draft, draft.open("wb") as file:
                prover.write(file)
    result = _certified(solution, prover, run, path)
    if result.info["improved"]:
        what = "fit" if statement.criterion.not_a_subset else "subset"
        warnings.warn(
            f"the solution is not optimal: the certificate is for a better {what}, whose objective "
            f"is {result.objective:.9g} and not {solution.objective:.9g}",
            RuntimeWarning,
            stacklevel=2,
        )
    return dataclasses.replace(result, seconds=time.perf_counter() - began)


def _incumbent(
    solution: Solution,
    time_limit: float | None,
    gap: float,
    progress: bool | None,
) -> tuple[Solution, Solution | None]:
    """The best answer at hand, and the search for it, if one was needed and there is time."""
    model = solution.model
    if solution.status == "optimal" or (time_limit or math.inf) < least_seconds(model):
        return solution, None
    seconds = _SEARCH_SECONDS if time_limit is None else min(_SEARCH_SECONDS, time_limit / 5)
    try:
        found = solve(model, "bnb", time_limit=seconds, gap=gap, progress=progress)
    except UnsupportedError:
        return solution, None
    return found if model.gap(solution.objective, found.objective) > 0.01 * gap else solution, found


def _certified(given: Solution, prover: Prover, run: Run, path: Any) -> Solution:
    fit, model = prover.claim.fit, given.model
    claimed, bound = map(prover.in_model_terms, (prover.claim.objective, prover.bound))
    gap = model.gap(claimed, bound)
    info: dict[str, Any] = {
        "bytes": Path(path).stat().st_size,
        "records": prover.tree.records if prover.tree and prover.bound else 0,
        "improved": model.gap(given.objective, fit.objective) > run.gap,
        **run.console.seconds(),
    }
    if gap > run.gap and run.reason is None:
        info["message"] = prover.obstacle or "the fit is exact to rounding, but not provably so"
    estimate = ("subset", "coef", "intercept", "location", "scatter", "exact_fit")
    return dataclasses.replace(
        given,
        **{name: getattr(fit, name) for name in estimate},
        status=Status.OPTIMAL if gap <= run.gap else Status(run.reason or "heuristic"),
        objective=claimed,
        bound=bound,
        gap=gap,
        backend="certify",
        info=info,
    )


def verify(
    path: str | os.PathLike[str],
    *,
    data: Any = None,
    formula: str | None = None,
    progress: bool | None = None,
) -> Verdict:
    """Check a certificate in exact arithmetic. A damaged or false one gives `valid=False`.

    Args:
        data: A DataFrame or an array, which the certificate must be about.
        formula: The formula that makes the certificate's columns from `data`, where they are more
            than its own columns, their dummies and their days.
    """
    if isinstance(data, str | os.PathLike):
        raise TypeError("data must be a DataFrame or an array: read the file first")
    if data is not None:
        return matching.check(path, split(data, "data"), formula, progress)
    if formula is not None:
        raise ValueError("a formula needs the data that it is to be applied to")
    return checker.check(path, None, progress)
