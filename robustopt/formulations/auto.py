"""The default formulation."""

from typing import Any

from robustopt.criteria.residuals import Linear
from robustopt.formulations.big_m import BigM
from robustopt.formulations.cuts import Cuts
from robustopt.models.base import Model
from robustopt.models.lineage import criterion_of


class Auto(BigM):
    """`BigM` where big-Ms can be proven in reasonable time, and otherwise `Cuts`.

    `info["formulation"]` names the one that finished. What is exported is always `BigM`.
    """

    def __init__(self) -> None:
        super().__init__()

    def _cold_refusal(self) -> str:
        return "Auto() draws on our own trees: use BigM(ranges='data'), a guess, or SOS1()"

    def refusal(self, model: Model) -> str | None:
        linear = isinstance(criterion_of(model).general, Linear)
        return super().refusal(model) if linear else Cuts().refusal(model)

    def pyomo(self, model: Model, start: Any = None) -> Any:
        return BigM().subject_to(*self._rules).pyomo(model, start)
