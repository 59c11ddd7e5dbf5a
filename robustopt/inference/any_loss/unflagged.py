"""A regression for whose clean rows no law is known."""

from typing import Any, NoReturn

from robustopt.criteria.fit import Fit
from robustopt.inference.any_loss.base import LossFit


class Unflagged(LossFit):
    """It has fitted values and losses, and refuses the rest for want of what it `needs`."""

    def __init__(self, model: Any, estimate: Fit, needs: str) -> None:
        super().__init__(model, estimate)
        self.needs = needs

    def refuse(self, member: str, needs: str) -> NoReturn:
        super().refuse(member, self.needs)

    def remarks(self) -> list[str]:
        return [f"There are no outlier flags and no reweighted fit. They need {self.needs}."]

    def per_row(self, level: float) -> dict[str, Any]:
        own = super().per_row(level) if self.criterion.overridden else {"loss": self._losses()}
        return {"fitted": self.fitted, "residual": self.residuals, **own}
