"""`near_optima`: the best few subsets, with a proof that none is missing."""

import math
import numbers
import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from robustopt._solution import Solution, Status
from robustopt._solve import accepting, available_cores, check_limits, solution_of
from robustopt._watch import stopped
from robustopt.criteria.base import Criterion
from robustopt.criteria.fit import Fit
from robustopt.errors import UnsupportedError
from robustopt.inference import frozen, rivals
from robustopt.kernels.jit import Ints
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers import limits
from robustopt.solvers.base import check_count
from robustopt.solvers.bnb import BnB
from robustopt.solvers.bnb.rivals import search
from robustopt.solvers.run import Run

if TYPE_CHECKING:
    import pandas as pd

#: The gap to which the list is proven, and that within which a rival makes the optimum not unique.
_GAP, _UNIQUE = 1e-7, 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class NearOptima:
    """The best subsets of a model, best first.

    Attributes:
        solutions: One `Solution` for each subset. Their `bound` is the one on the optimum.
        proven: No subset that is missing is better than the last, nor within the margin if fewer
            than k came back.
        unique: Whether one subset alone is proven to be within 1e-6 of the optimum, or None if
            that is not known.
    """

    model: Model
    solutions: tuple[Solution, ...]
    proven: bool
    unique: bool | None
    within: float | None
    seconds: float
    #: Why it is not proven.
    message: str | None = None

    def _counts(self) -> Ints:
        return np.bincount(
            np.concatenate([s.subset for s in self.solutions]), minlength=self.model.n
        )

    @property
    def always_kept(self) -> Ints:
        """The positions of the rows that every one of the solutions keeps."""
        return frozen(np.flatnonzero(self._counts() == len(self.solutions)))

    @property
    def always_trimmed(self) -> Ints:
        """The positions of the rows that none of them keeps."""
        return frozen(np.flatnonzero(self._counts() == 0))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each solution: its objective, gap to the best, rows exchanged and estimate."""
        return rivals.table(self)

    def summary(self) -> str:
        """A report, with the range of each coefficient and any change of its sign."""
        from robustopt.inference.report import as_text

        return as_text(rivals.blocks(self))

    def plot(self, ax: Any = None) -> Any:
        """Draw each coefficient against the gap to the optimum, and return the axes."""
        return rivals.plot(self, ax)

    def __repr__(self) -> str:
        count, proven, unique = len(self.solutions), self.proven, self.unique
        return f"NearOptima({self.model!r}, {count} solutions, {proven=}, {unique=})"


def near_optima(
    model: Model,
    k: int = 10,
    *,
    within: float | None = None,
    time_limit: float | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> NearOptima:
    """The k best h-subsets, each with its own fit.

    Args:
        model: Any trimmed model that `bnb` proves, except a clustering.
        k: The most subsets to return.
        within: Return only those whose gap to the optimum is at most this, such as 0.01.
        time_limit: Seconds until the best so far are returned, unproven. So does Ctrl-C.
        n_jobs, progress: As for `solve`.

    Raises:
        UnsupportedError: `bnb` does not take the model, or it is no choice of one subset.
    """
    check_limits(time_limit, _GAP)
    if isinstance(model, Model):
        limits.check(criterion_of(model), time_limit, repr(model))
    check_arguments(model, k, within)
    check_count("n_jobs", n_jobs)
    run = Run(
        model, time_limit=time_limit, gap=_GAP, seed=0, n_jobs=n_jobs or available_cores(),
        progress=progress, executor=None,
    )  # fmt: skip
    return on_tree(model, int(k), within, run, "auto")


def check_arguments(model: Any, k: Any, within: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"near_optima needs a model such as LTS(X, y), not a {type(model).__name__}"
        )
    check_count("k", "None" if k is None else k)
    if within is not None and not (isinstance(within, numbers.Real) and 0 <= float(within) < 1):
        raise ValueError(f"within={within!r} must be a fraction, at least 0 and under 1")
    if (reason := criterion_of(model).not_a_subset) is not None:
        raise UnsupportedError(f"near_optima does not accept {model!r}: {reason}")
    accepting(model, "bnb")
    if (compiled := criterion_of(model).compiled) and (reason := compiled.numerical_refusal()):
        raise UnsupportedError(f"near_optima does not accept {model!r}: {reason}")


def on_tree(model: Model, k: int, within: float | None, run: Run, tree: Any) -> NearOptima:
    """The optimum first, since a margin counts from it. The runner-up tells if it is unique."""
    began, criterion = time.perf_counter(), criterion_of(model)
    with run.active():
        first = BnB(tree=tree).solve_for(criterion, run)
        best = (
            first.fit if stopped(criterion.h * criterion.p**2) else criterion.fit(first.fit.subset)
        )
        limit = _limit(criterion, best, None if within is None else max(within, _UNIQUE))
        found = search(criterion, run, best, max(k, 2), limit, tree)
    fits, bound = found.listed, best.objective if criterion.lowest(best) else first.bound
    floor = [criterion.lowest(fit) for fit in fits]
    fits = [
        criterion.confirmed(f, keep_subset=True) if low else f
        for f, low in zip(fits, floor, strict=True)
    ]
    exact = all(criterion.lowest(fit) for fit, low in zip(fits, floor, strict=True) if low)
    fits.sort(key=lambda fit: criterion.magnitude(fit.objective))
    accurate = all(f.bound is None or criterion.gap(f.objective, f.bound) <= _UNIQUE for f in fits)
    proven = found.settled and exact and accurate and fits[-1].objective <= criterion.ceiling()[0]
    if bound is not None and criterion.gap(fits[0].objective, bound) < -_GAP:  # it is refuted
        bound, proven = None, False
    if bound is not None:
        bound = criterion.objective(min(map(criterion.magnitude, (bound, fits[0].objective))))
    gaps = [criterion.gap(fit.objective, fits[0].objective) for fit in fits]
    seconds, solutions = time.perf_counter() - began, []
    for fit, gap in list(zip(fits, gaps, strict=True))[:k]:
        if within is None or gap <= within + 1e-12:
            optimal = bound is not None and criterion.gap(fit.objective, bound) <= _UNIQUE
            status = Status.OPTIMAL if optimal else Status(run.reason or "heuristic")
            solutions.append(solution_of(model, fit, status, bound, "bnb", seconds, {}))
    tied = len(fits) > 1 and gaps[1] <= _UNIQUE
    known = proven or (tied and solutions[0].status == Status.OPTIMAL)
    stop = {"time_limit": "the time limit was reached", "interrupted": "it was interrupted"}
    reason = stop.get(run.reason or "") or criterion.rounding_advice() or "a refit left a gap"
    unique, message = not tied if known else None, None if proven else reason
    return NearOptima(model, tuple(solutions), proven, unique, within, seconds, message)


def _limit(criterion: Criterion, best: Fit, within: float | None) -> float:
    """A magnitude whose gap to the best is a little over the margin, or infinity."""
    low = criterion.magnitude(best.objective)
    if within is None or low == 0 or math.isinf(low):
        return math.inf
    step = abs(low) * _GAP
    for _ in range(4000):  # the gap is the model's own, and may never get there
        if criterion.gap(criterion.objective(low + step), best.objective) > within + 2 * _GAP:
            return low + step
        step *= 1.02
    return math.inf
