"""The LP method of Zioutas et al., on HiGHS."""

from dataclasses import dataclass, field

from robustopt.formulations.base import rules_of
from robustopt.formulations.interfaces.highs import Session
from robustopt.formulations.program import values
from robustopt.formulations.surrogates import LpLTAD, MilpLTAD
from robustopt.kernels.jit import Floats
from robustopt.models.base import Model
from robustopt.models.location import LTAD
from robustopt.solvers._recentre import Recentring, Step, Surrogate
from robustopt.solvers.run import Run


@dataclass(frozen=True, kw_only=True)
class LP(Recentring):
    """Accepts LTAD. Proves nothing: it solves a surrogate, recentres the data, and repeats.

    Args:
        formulation: `formulations.LpLTAD()` or `formulations.MilpLTAD()`.
        start: The first centre: a point, the "median", or the "local" optimum reached from that.
        tolerance: Stop once the centre moves by less than this share of the data's spread.
        max_iterations: The most programs to solve.
    """

    name = "lp"

    formulation: MilpLTAD = field(default_factory=LpLTAD)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.formulation, MilpLTAD):
            raise TypeError(f"formulation={self.formulation!r} must be LpLTAD() or MilpLTAD()")
        if rules_of(self.formulation):
            raise ValueError("lp cannot keep constraints: pass them to HiGHS(formulation=...)")
        if self.formulation.centre is not None:
            raise ValueError("lp moves the formulation's centre: give the first as LP(start=...)")

    def refusal(self, model: Model) -> str | None:
        return self.formulation.refusal(model)

    def _surrogate(self, model: LTAD, centre: Floats, scale: float, run: Run) -> Surrogate:
        m = self.formulation.about(model, centre, scale)
        session, columns = Session(m), range(model.p)

        def solve(x: Floats) -> Step | None:
            if session.solves:  # a new centre changes only the coefficients of the weights
                for i, keep in m.keep.items():
                    session.change((m.above[i, j] for j in columns), keep, x[:, i])
                    session.change((m.below[i, j] for j in columns), keep, -x[:, i])
            result = session.solve(run, run.gap)
            if result.status == "stopped":
                return None
            if result.value is None:
                raise RuntimeError(
                    f"HiGHS could not solve the surrogate ({result.detail or result.status}): "
                    "use the backend 'subgradient'"
                )
            return Step(values(m.keep), values(m.theta), result.value)

        return solve
