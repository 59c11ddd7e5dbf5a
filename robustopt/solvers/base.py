"""The backend interface."""

import importlib
import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, ClassVar

from robustopt.models.base import Fit, Model
from robustopt.models.capabilities import Plain, capability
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


class OverEstimates(Outcome):
    """An outcome whose bound comes from a search of the estimates, and not of subsets."""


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
    """A backend with one method for each capability, in the module `solvers.<route>.<method>`.

    The module has `solve(options, model, run)`, and `refusal(options, model)` if it refuses any.
    """

    _method: ClassVar[str]
    #: The routes on which it takes a model that is not a choice of rows.
    _beyond_subsets: ClassVar[tuple[str, ...]] = ()

    def _module(self, model: Plain) -> ModuleType:
        return importlib.import_module(f"{__package__}.{model.route}.{self._method}")

    def refusal(self, model: Model) -> str | None:
        known = capability(model)
        if known.beyond_subsets and known.route not in self._beyond_subsets:
            return known.redefined or known.beyond_subsets
        refusal = getattr(self._module(known), "refusal", None)
        return None if refusal is None else refusal(self, known)

    def solve(self, model: Model, run: Run) -> Outcome:
        known = capability(model)
        return self._module(known).solve(self, known, run)


def explained(outcome: Outcome, model: Plain, run: Run) -> Outcome:
    """The outcome of an exact search, with a message if it finished and left a gap."""
    fit, bound = outcome.fit, outcome.bound
    if bound is None or run.reason or model.lowest(fit):
        return outcome
    if model.gap(fit.objective, bound) > run.gap and (advice := model.rounding_advice()):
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
