"""What every backend must do."""

import contextlib
import math
import pickle
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustopt._solution import Solution
from robustopt._solve import solve
from robustopt.errors import DegenerateWarning, UnsupportedError, silenced
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers import registry
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.run import Run
from robustopt.testing._cases import optimum, standard_models

_GAP = 1e-6
#: Two computations of one objective may differ by this relative gap.
_ROUNDING = 2e-8
#: Seconds within which a backend must return, once it is told to stop.
_GRACE = 10.0
_MOST_SUBSETS = 100_000


@dataclass(frozen=True)
class Report:
    """The models on which a backend passed every check, and its reasons for refusing the rest."""

    backend: str
    passed: tuple[str, ...]
    refused: dict[str, str]

    def __str__(self) -> str:
        lines = [f"{self.backend} passed on {len(self.passed)} models, refused {len(self.refused)}"]
        for reason in dict.fromkeys(self.refused.values()):
            names = [name for name, given in self.refused.items() if given == reason]
            kinds = dict.fromkeys(name.partition(" with ")[0] for name in names)
            lines.append(f"  {len(names)} ({', '.join(kinds)}): {reason}")
        return "\n".join(lines)


def check_backend(
    backend: str | Backend, *, models: Iterable[Model] | None = None, proves: bool = False
) -> Report:
    """Hold a backend against brute force, and check its seeds, its stopping and its pickling.

    Args:
        backend: A name or a configured backend.
        models: Your own small models, instead of the standard ones.
        proves: Also require the status "optimal" on every model that the backend accepts.

    Raises:
        AssertionError: Lists each model that failed, with the scenario and the fault, or says
            that no model was accepted.
    """
    solver = registry.resolve(backend)
    name = backend if isinstance(backend, str) else getattr(solver, "name", type(solver).__name__)
    cases = standard_models() if models is None else _named(models)
    passed, refused, failures = [], {}, []
    for label, model in cases.items():
        try:
            if (reason := _check_model(solver, model, proves)) is None:
                passed.append(label)
            else:
                refused[label] = reason
        except _Failure as failure:
            failures.append((f"  {label}, {failure}", failure.__cause__))
    report = Report(name, tuple(passed), refused)
    if failures:
        lines = "\n".join(line for line, _ in failures)
        cause = failures[0][1]
        raise AssertionError(f"{name} failed on {len(failures)} models:\n{lines}") from cause
    _require(bool(passed), f"nothing was checked: pass models= that it accepts.\n{report}")
    return report


def _named(models: Iterable[Model]) -> dict[str, Model]:
    cases = {f"{model!r} with index {k}": model for k, model in enumerate(models)}
    for model in cases.values():
        if math.comb(model.n, model.h) > _MOST_SUBSETS:
            raise ValueError(
                f"{model!r} has over {_MOST_SUBSETS:,} subsets, too many for brute force: "
                "use fewer rows"
            )
    return cases


def _require(condition: Any, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def _solved(
    model: Model, backend: Backend, n_jobs: int = 1, limit: float | None = None
) -> Solution:
    with silenced(DegenerateWarning, RuntimeWarning):
        solution = solve(model, backend, gap=_GAP, progress=False, n_jobs=n_jobs, time_limit=limit)
    _require("refuted" not in solution.info, solution.info.get("message", ""))
    if solution.status == "interrupted" and not isinstance(backend, _Stopped):
        raise KeyboardInterrupt
    return solution


def _check_model(backend: Backend, model: Model, proves: bool) -> str | None:
    """Run every check, or return the backend's reason for refusing."""
    with _scenario("the call to refusal"):
        if (reason := backend.refusal(model)) is not None:
            valid = isinstance(reason, str) and reason
            _require(valid, f"refusal gave {reason!r}, not a reason or None")
            return reason
    with _scenario("the first solve"):
        try:
            solution = _solved(model, backend)
        except UnsupportedError as error:  # a reason that only shows once work has begun
            return str(error)
        _check_answer(solution)
        # No backend that searches subsets can prove a criterion that is no choice of rows.
        provable = solution.bound is not None or criterion_of(model).bound_source == "subsets"
        due = proves and provable
        _require(not due or solution.status == "optimal", f"it proved nothing: {solution}")
    with _scenario("the pickled two-thread solve"):
        _check_repeat(backend, solution)
    with _scenario("the pickled solution"):
        _check_answer(_pickled(solution, "the solution"), model)
    with _scenario("the solve with a zero time limit"):
        _check_stop(_solved(model, backend, limit=0), "time_limit")
    with _scenario("the solve with Ctrl-C at its start"):
        _check_stop(_solved(model, _Stopped(backend)), "interrupted")
    return None


class _Failure(AssertionError):
    """A failed check or an exception, with the scenario in which it arose."""


@contextlib.contextmanager
def _scenario(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        kind = "" if isinstance(error, AssertionError) else f"{type(error).__name__}: "
        raise _Failure(f"in {name}: {kind}{error}") from error


def _check_repeat(backend: Backend, first: Solution) -> None:
    model = _pickled(first.model, "the model")
    again = _solved(model, _pickled(backend, "the backend"), n_jobs=2)
    _require(
        np.array_equal(again.subset, first.subset) or again.status == first.status == "optimal",
        "the same seed gave another subset: draw from run.rng() alone, and keep no state",
    )
    _check_answer(again, first.model)


def _pickled(value: Any, what: str) -> Any:
    try:
        return pickle.loads(pickle.dumps(value))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise AssertionError(f"{what} cannot be pickled, which executors need: {error}") from error


def _check_answer(solution: Solution, model: Model | None = None) -> None:
    model, rows = model or solution.model, solution.subset
    best = optimum(model)
    ordered = (np.diff(rows) > 0).all() and rows[0] >= 0 and rows[-1] < model.n
    _require(ordered, f"the subset {rows} is not sorted, distinct row positions")
    excess = model.gap(solution.objective, best)
    _require(excess >= -_ROUNDING, f"its objective {solution.objective} beats the optimum {best}")
    if solution.status == "optimal":
        _require(
            excess <= _GAP + _ROUNDING, f'"optimal" at {solution.objective}, but {best} exists'
        )
    if solution.bound is not None:
        valid = model.gap(best, solution.bound) >= -_ROUNDING
        _require(valid, f"its bound {solution.bound} passes the optimum {best}")


def _check_stop(solution: Solution, status: str) -> None:
    _check_answer(solution)
    seconds = solution.seconds - solution.info["compile_seconds"]
    _require(seconds < _GRACE, f"it ran {seconds:.0f} s past a stop ({status}): ask run.stopped()")


@dataclass(frozen=True)
class _Stopped(Backend):
    """A backend, with Ctrl-C pressed as it starts."""

    inner: Backend

    def refusal(self, model: Model) -> str | None:
        return self.inner.refusal(model)

    def solve(self, model: Model, run: Run) -> Outcome:
        run.stop("interrupted")
        return self.inner.solve(model, run)
