"""Models that have no reweighting: subclasses, and those that `two_stage` explains."""

from typing import Any, NoReturn

import numpy as np

from robustopt.algebra.linear import Plane
from robustopt.inference import frozen
from robustopt.inference.analysis import Analysis
from robustopt.kernels.jit import Floats


class SubclassAnalysis(Analysis):
    """A built-in model with another criterion, for which the parent's corrections do not hold."""

    def refuse(self, member: str, needs: str) -> NoReturn:
        names = "`, `".join(self.criterion.overridden)
        super().refuse(member, f"{needs}, and this subclass overrides `{names}`")

    @property
    def residuals(self) -> Floats:
        if self.estimate.coef is None or not self.criterion.original.has_residuals:
            return super().residuals
        plane = Plane(np.asarray(self.estimate.coef, float), self.estimate.intercept or 0.0)
        return frozen(plane.residuals(self.criterion.data))


class DeletionAnalysis(Analysis):
    """A criterion of influence, which ranks the deleted rows but has no cutoff."""

    def refuse(self, member: str, needs: str) -> NoReturn:
        super().refuse(member, f"{needs}. `robustopt.two_stage(solution)` ranks the deleted rows")

    def per_row(self, level: float) -> dict[str, Any]:
        return {}
