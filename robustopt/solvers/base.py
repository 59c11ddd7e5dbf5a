"""The backend interface."""

import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

from robustopt._parts import load
from robustopt.criteria.base import BoundSource, Criterion, Shortcut
from robustopt.criteria.fit import Fit
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of
from robustopt.solvers.run import Run


@dataclass(frozen=True)
class Outcome:
    """What a backend found. `solve` recomputes the objective and derives the status.

    `bound` must be proven for the model as stated, over all parameter values; otherwise leave it
    None. Set `constrained` if the subset obeys constraints and so must not be traded for the h
    nearest rows. `info["message"]`, if present, is shown to the user.
    """

    fit: Fit
    bound: float | None = None
    info: dict[str, Any] = field(default_factory=dict)
    constrained: bool = False
    #: What the bound has covered. A search of subsets proves nothing of a criterion without any.
    source: BoundSource = "subsets"
    #: Whether the answer is only to be scored, with no trade of its rows for nearer ones.
    as_given: bool = False


class Backend(ABC):
    """A way to solve models. Its options are its attributes."""

    name: ClassVar[str]

    @abstractmethod
    def refusal(self, model: Model) -> str | None:
        """Why this backend cannot solve the model, or None if it can. Must be quick."""

    @abstractmethod
    def solve(self, model: Model, run: Run) -> Outcome:
        """Solve the model. Once `run.stopped()`, return the best answer so far."""


class Routed(Backend):
    """A backend with several methods, each a module of its package. A criterion names its own.

    The module has `solve(options, criterion, run)`, and may have `refusal(options, criterion)`.
    """

    _package: ClassVar[str]

    def refusal(self, model: Model) -> str | None:
        return self.refusal_for(criterion_of(model))

    def solve(self, model: Model, run: Run) -> Outcome:
        return self.solve_for(criterion_of(model), run)

    def method(self, criterion: Criterion) -> Any:
        return load(f"solvers.{self._package}", criterion.methods[self._package])

    def twin_of(self, criterion: Criterion) -> Criterion | None:
        """What it solves in the criterion's place, if anything."""
        own = criterion.shortcut
        takes = own is not None and self._package in own.backends and not self.refusal_for(own.twin)
        return own.twin if own and takes else None

    def refusal_for(self, criterion: Criterion) -> str | None:
        if self.twin_of(criterion):
            return None
        if self._package not in criterion.methods:
            return criterion.redefined or criterion.not_a_subset or criterion.without_method
        refusal = getattr(self.method(criterion), "refusal", None)
        return None if refusal is None else refusal(self, criterion)

    def solve_for(self, criterion: Criterion, run: Run) -> Outcome:
        if (own := criterion.shortcut) is None or not self.twin_of(criterion):
            return self.method(criterion).solve(self, criterion, run)
        return self.by_shortcut(own, criterion, run)

    def by_shortcut(self, own: Shortcut, criterion: Criterion, run: Run) -> Outcome:
        outcome = self.solve_for(own.twin, run)
        outcome.info.update(own.info)
        run.rivals = {key: (value, own.own_rows(rows)) for key, (value, rows) in run.rivals.items()}
        return replace(outcome, fit=own.lifted(criterion, outcome.fit))


def explained(outcome: Outcome, criterion: Criterion, run: Run) -> Outcome:
    """The outcome of an exact search, with a message if it finished and left a gap."""
    fit, bound = outcome.fit, outcome.bound
    if bound is None or run.reason or criterion.lowest(fit):
        return outcome
    if criterion.gap(fit.objective, bound) > run.gap and (advice := criterion.rounding_advice()):
        outcome.info["message"] = advice
    return outcome


def check_count(name: str, value: Any, least: int = 1) -> None:
    """Raise ValueError unless an option is None or a whole number of at least `least`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if value is not None and not (whole and value >= least):
        raise ValueError(f"{name}={value!r} must be a whole number, at least {least}")


def check_choice(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Raise ValueError unless an option is one of `choices`."""
    if value not in choices:
        raise ValueError(f"{name}={value!r} must be one of {', '.join(map(repr, choices))}")
