"""`solve`: run a backend, recompute its answer, and decide what is proven."""

import dataclasses
import math
import numbers
import os
import time
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from robustopt._solution import Solution, Status
from robustopt._watch import stopped
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.errors import DegenerateWarning, UnsupportedError, warn
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers import limits, registry
from robustopt.solvers.base import Backend, check_count
from robustopt.solvers.run import Run

#: Bounds carry a rounding margin, so a smaller gap than this is raised to it.
SMALLEST_GAP = 1e-8
#: Two objectives with this gap are a tie.
_TIE = 1e-9


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def solve(
    model: Model,
    backend: str | Backend = "auto",
    *,
    time_limit: float | None = None,
    gap: float = 1e-6,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
    executor: Executor | None = None,
) -> Solution:
    """Solve a model, and report what is proven about the answer.

    Args:
        model: What to optimise, such as `LTS(X, y)`.
        backend: A name from `backends(model)`, or a configured object from `robustopt.solvers`.
        time_limit: Seconds until the best answer so far is returned. First-use compilation is
            not counted, nor a start without it. Ctrl-C stops a solve in the same way.
        gap: The relative gap at which an answer counts as optimal, 1e-8 at the least.
        seed: Fixes every random choice, whatever `n_jobs` and `executor` are.
        n_jobs: Threads, or the executor's workers to keep busy. None or -1 is one per core, and -2
            is one fewer.
        progress: Show progress on standard error. None shows it on a terminal after two seconds.
        executor: Runs starts and subtrees elsewhere, such as `dask_client.get_executor()`.

    Raises:
        UnsupportedError: The backend does not accept this model, or a single fit of it would pass
            the memory or the time limit.
    """
    began = time.perf_counter()
    if isinstance(n_jobs, numbers.Integral) and n_jobs < 0:
        n_jobs = None if n_jobs == -1 else max(available_cores() + 1 + int(n_jobs), 1)
    _check_arguments(model, time_limit, gap, seed, n_jobs, executor)
    limits.check(criterion_of(model), time_limit, repr(model))
    solver, name = accepting(model, backend)
    run = Run(
        model,
        time_limit=time_limit,
        gap=max(gap, SMALLEST_GAP),
        seed=int(seed),
        n_jobs=n_jobs or available_cores(),
        progress=progress,
        executor=executor,
    )
    with run.active():
        outcome = solver.solve(model, run)
        _check_subset(model, outcome.fit, name)
        check = _last_check(solver)
        constrained = outcome.constrained or check is not None
        fit = model.evaluate(outcome.fit, keep_subset=constrained or outcome.as_given)
        rival = None if constrained else _tie(criterion_of(model), fit, run)
        broken = None if check is None else check(model, fit, outcome.info.get("variables", {}))
    criterion, info = criterion_of(model), {**outcome.info, **run.console.seconds()}
    if outcome.source != criterion.bound_source:
        outcome = dataclasses.replace(outcome, bound=None)
    if broken:
        bound = None
    elif criterion.lowest(fit):
        fit, bound = _exact(criterion, fit, constrained or outcome.as_given, info)
    else:
        bound = _checked_bound(model, fit, outcome.bound, name, info)
    if bound is not None and bound > criterion.ceiling()[0]:
        bound, info["message"] = criterion.ceiling()
    left = None if bound is None else model.gap(fit.objective, bound)
    if broken:
        info["message"] = f"nothing is proven, because at this answer {broken}"
    if constrained:
        info["constrained"] = True
    elif rival is not None:
        info["tie"] = rival
    if executor is not None:
        info["executor"] = run.workers.statistics
    if reason := criterion.degeneracy(fit):
        warn(reason, DegenerateWarning)
    proven = left is not None and left <= run.gap
    if bound is not None and not (proven or run.reason or info.get("message")):
        info["message"] = _why_open(criterion, info)
    status = Status.OPTIMAL if proven else Status(run.reason or "heuristic")
    return solution_of(model, fit, status, bound, name, time.perf_counter() - began, info)


def solution_of(
    model: Model,
    fit: Fit,
    status: Status,
    bound: float | None,
    backend: str,
    seconds: float,
    info: dict[str, Any],
) -> Solution:
    names = ("subset", "labels", "coef", "intercept", "location", "scatter", "params", "exact_fit")
    return Solution(
        model=model,
        status=status,
        objective=float(fit.objective),
        bound=bound,
        gap=None if bound is None else model.gap(fit.objective, bound),
        backend=backend,
        seconds=seconds,
        info=info,
        **{name: getattr(fit, name) for name in (*names, "_effects")},
    )


def _tie(criterion: Criterion, fit: Fit, run: Run) -> list[int] | None:
    """The rows of another subset with the same objective, if the search has met one."""
    if criterion.not_a_subset or criterion.lowest(fit) or stopped(criterion.n * criterion.p):
        return None
    for objective, rows in run.rivals.values():
        near = abs(criterion.gap(objective, fit.objective)) < 1e-6
        if near and not np.array_equal(np.sort(rows), fit.subset):
            other = criterion.fit(rows)
            if abs(criterion.gap(other.objective, fit.objective)) <= _TIE:
                return other.subset.tolist()
    return None


def accepting(model: Model, backend: str | Backend) -> tuple[Backend, str]:
    """The backend and its name, if it accepts the model."""
    solver = registry.resolve(backend)
    name = backend if isinstance(backend, str) else getattr(solver, "name", type(solver).__name__)
    if (reason := solver.refusal(model)) is not None:
        others = ", ".join(registry.backends(model)) or "none"
        raise UnsupportedError(
            f"backend {name!r} does not accept {model!r}: {reason}. Backends that do: {others}"
        )
    return solver, name


def check_limits(time_limit: Any, gap: Any) -> None:
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and time_limit >= 0):  # type: ignore[operator]
        raise ValueError(f"time_limit={time_limit!r} must be a number of seconds, or None")
    if not (isinstance(gap, numbers.Real) and 0 <= float(gap) < 1):
        raise ValueError(f"gap={gap!r} must be a fraction, at least 0 and under 1")


def _check_arguments(
    model: Any, time_limit: Any, gap: Any, seed: Any, n_jobs: Any, executor: Any
) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"solve needs a model such as LTS(X, y), not a {type(model).__name__}")
    check_limits(time_limit, gap)
    if seed is None:
        raise ValueError("seed=None must be a whole number, at least 0")
    check_count("seed", seed, 0)
    check_count("n_jobs", n_jobs)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "For Dask, pass client.get_executor()"
        )


def _last_check(solver: Backend) -> Callable[[Model, Fit, Any], str | None] | None:
    """What tests an answer against the constraints of the backend's formulation, if it has any."""
    if (formulation := getattr(solver, "formulation", None)) is None:
        return None
    from robustopt.formulations.base import Formulation, rules_of
    from robustopt.formulations.constraints.region import Region

    if not (isinstance(formulation, Formulation) and (rules := rules_of(formulation))):
        return None
    return lambda model, fit, values: Region(criterion_of(model).general, rules).violation(
        fit, values
    )


def _check_subset(model: Model, fit: Fit, name: str) -> None:
    if np.size(fit.subset) != model.h:
        raise RuntimeError(f"backend {name!r} returned {np.size(fit.subset)} rows, not h={model.h}")


def _exact(
    criterion: Criterion, fit: Fit, constrained: bool, info: dict[str, Any]
) -> tuple[Fit, float]:
    """A fit that nothing is under, as the strict rule for exact fits leaves it, and its bound."""
    confirmed = criterion.confirmed(fit, keep_subset=constrained)
    if not criterion.lowest(confirmed):
        info["message"] = (
            "the kept rows fit to within the rounding of the estimate, but not to the last digits "
            "of their own values. That is no exact fit, and too close to one for a search to "
            "bound: subtract the columns' offsets, or the fit itself, and solve again"
        )
    return confirmed, float(fit.objective)


def _checked_bound(
    model: Model, fit: Fit, bound: float | None, name: str, info: dict[str, Any]
) -> float | None:
    """The backend's bound, unless the answer in hand refutes it."""
    if bound is None or math.isnan(bound):
        return None
    left = model.gap(fit.objective, bound)
    if left < -SMALLEST_GAP:
        info["refuted"] = bound
        info["message"] = (
            f"backend {name!r} claimed the bound {bound!r}, which its own answer "
            f"{fit.objective!r} refutes: the bound is discarded"
        )
        warn(info["message"], RuntimeWarning)
        return None
    return float(bound if left > 0 else fit.objective)


def _why_open(criterion: Criterion, info: dict[str, Any]) -> str:
    """Why a backend that gave no reason has ended with a bound and a gap."""
    if info.get("kind") == "relaxation":
        return "the formulation is a relaxation, so its bound need not reach the optimum"
    return criterion.rounding_advice() or (
        "the backend finished, but its bound, or that of the model's refit of some subset, does "
        "not reach the objective"
    )
