"""A regression for whose clean rows no law is known."""

from typing import Any, NoReturn

from robustopt.inference.convex.base import ConvexFit
from robustopt.models.base import Fit
from robustopt.models.capabilities import Convex


class Unflagged(ConvexFit):
    """It has fitted values and losses, and refuses the rest for want of what it `needs`."""

    def __init__(self, convex: Convex, estimate: Fit, needs: str) -> None:
        super().__init__(convex, estimate)
        self.needs = needs

    def refuse(self, member: str, needs: str) -> NoReturn:
        super().refuse(member, self.needs)

    def remarks(self) -> list[str]:
        return [f"There are no outlier flags and no reweighted fit. They need {self.needs}."]

    def per_row(self, level: float) -> dict[str, Any]:
        own = super().per_row(level) if self.known.overridden else {"loss": self._losses()}
        return {"fitted": self.fitted, "residual": self.residuals, **own}
