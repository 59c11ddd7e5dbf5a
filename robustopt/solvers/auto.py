"""The default backend."""

from dataclasses import dataclass

from robustopt.models.base import Model
from robustopt.solvers import registry
from robustopt.solvers.base import Backend, Outcome
from robustopt.solvers.run import Run


@dataclass(frozen=True, kw_only=True)
class Auto(Backend):
    """Accepts any model that a heuristic accepts."""

    name = "auto"

    def refusal(self, model: Model) -> str | None:
        return registry.resolve("cstep").refusal(model)

    def solve(self, model: Model, run: Run) -> Outcome:
        return registry.resolve("cstep").solve(model, run)
