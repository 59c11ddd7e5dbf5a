"""The data transformation of Zioutas et al. (Algorithm 1), which `lp` and `subgradient` share."""

import math
import numbers
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robustopt.algebra.order import smallest
from robustopt.criteria.fit import Fit
from robustopt.criteria.steps import concentrate
from robustopt.formulations.surrogates import as_point, point_for, spread
from robustopt.kernels.jit import Floats
from robustopt.models.lineage import criterion_of
from robustopt.models.location import LTAD
from robustopt.solvers.base import Backend, Outcome, check_choice, check_count
from robustopt.solvers.run import Run


class Step(NamedTuple):
    """A solution of the surrogate, in the units of the data that it was given."""

    weights: Floats
    shift: Floats
    value: float


#: Solves the surrogate on centred, scaled data x[column, row]. None means that it was stopped.
Surrogate = Callable[[Floats], Step | None]


def check_share(name: str, value: Any) -> None:
    if not (isinstance(value, numbers.Real) and 0 < float(value) < 1):
        raise ValueError(f"{name}={value!r} must be a fraction between 0 and 1")


@dataclass(frozen=True, kw_only=True)
class Recentring(Backend):
    """Solve the surrogate, move the origin to its m, and repeat until m is 0."""

    start: Any = "local"
    tolerance: float = 1e-6
    max_iterations: int = 100

    def __post_init__(self) -> None:
        if isinstance(self.start, str):
            check_choice("start", self.start, ("local", "median"))
        else:
            as_point("start", self.start)
        check_share("tolerance", self.tolerance)
        check_count("max_iterations", self.max_iterations or 0)

    @abstractmethod
    def _surrogate(self, model: LTAD, centre: Floats, scale: float, run: Run) -> Surrogate:
        """Prepare to solve the surrogate, first about this centre."""

    def _first_centre(self, model: LTAD) -> Floats:
        if not isinstance(self.start, str):
            return point_for("start", as_point("start", self.start), model)
        median = np.median(model.X, axis=0)
        if self.start == "median":
            return median
        first = model.fit(_at(model, median).subset)
        return np.asarray(concentrate(criterion_of(model), first).location)

    def solve(self, model: Any, run: Run) -> Outcome:
        origin, scale = self._first_centre(model), spread(model)
        x = np.ascontiguousarray(model.X.T - origin[:, None]) / scale
        surrogate = None if run.stopped() else self._surrogate(model, origin, scale, run)
        visited, fits = [np.zeros(model.p)], [_at(model, origin)]
        info: dict[str, Any] = {"start": origin, "trace": [], "ending": "max_iterations"}
        for _ in range(self.max_iterations):
            step = None if not surrogate or run.stopped() else surrogate(x - visited[-1][:, None])
            if step is None:
                info["ending"] = "stopped"
                break
            centre = visited[-1] + step.shift
            fits.append(_at(model, origin + scale * centre))
            _record(info, step, fits[-1], scale)
            run.report(fits[-1].objective)
            near = np.abs(np.array(visited) - centre).max(axis=1) <= self.tolerance
            if near.any():
                info["ending"] = (
                    "stopped" if run.stopped() else "converged" if near[-1] else "cycle"
                )
                break
            visited.append(centre)
        fit = fits[-1] if info["ending"] == "converged" else min(fits, key=lambda f: f.objective)
        info["iterations"] = len(info["trace"])
        return Outcome(fit if fit.objective > 0 else model.fit(fit.subset), info=info)


def _at(model: LTAD, location: Floats) -> Fit:
    """The LTAD objective at a point."""
    distances = model.distances(Fit(math.nan, np.arange(0), location=location))
    rows = smallest(distances, model.h)
    return Fit(float(distances[rows].sum()), rows, location=location)


def _record(info: dict[str, Any], step: Step, fit: Fit, scale: float) -> None:
    info["surrogate"], info["weights"] = scale * step.value, step.weights
    info["trace"].append(
        {
            "surrogate": scale * step.value,
            "shift": scale * float(np.abs(step.shift).sum()),
            "fractional": int(np.count_nonzero(np.abs(step.weights - 0.5) < 0.5 - 1e-6)),
            "location": fit.location,
            "objective": fit.objective,
        }
    )
