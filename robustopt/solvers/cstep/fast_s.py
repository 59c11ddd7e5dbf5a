"""Fast-S (Salibian-Barrera and Yohai, 2006): reweighting steps from many starts."""

from dataclasses import dataclass

from robustopt.criteria.frames import Frame
from robustopt.criteria.s_estimator import BisquareScale
from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.s_estimator.bisquare import improve
from robustopt.solvers.base import Outcome
from robustopt.solvers.cstep import CStep
from robustopt.solvers.cstep.nested import NestedSearch
from robustopt.solvers.cstep.stages import Stage
from robustopt.solvers.run import Run

#: A descent ends at this gain. The winner's goes on.
_CLOSE = 1e-7


@dataclass(frozen=True, eq=False)
class _Widths(Stage):
    """The loss serves for starts and nearest rows. Steps lower the width of the residuals."""

    breakdown: float

    def sample(self, rows: Ints, least: int) -> Stage:
        part = super().sample(rows, least)
        return _Widths(part.loss, part.h, self.breakdown)

    def step(
        self, thetas: Floats, steps: int, tolerance: float, values: Floats, halt: Flags
    ) -> int:
        q, n = self.loss.z.shape
        total, work = self.breakdown * (n - q + 1), new_work(q, n)
        return improve(
            self.loss.z, total, thetas, steps, max(tolerance, _CLOSE), values, halt, work
        )


class _Search(NestedSearch):
    criterion: BisquareScale
    trial_steps = 1

    def stage(self, frame: Frame) -> Stage:
        return _Widths(
            self.criterion.kernels.loss(frame), self.criterion.h, self.criterion.breakdown
        )

    def objective(self, value: float) -> float:
        return value * self.frame.unit / self.criterion.c


def solve(options: CStep, criterion: BisquareScale, run: Run) -> Outcome:
    search = _Search(criterion, run, options.finalists)
    found = search.converge(
        search.first_round(options.starts, options.start_kind, options.deterministic)
    )
    theta = search.restart(found, options.restarts).thetas[0]
    fit = criterion.descended(search.frame, theta, search.whole.nearest(theta))
    return Outcome(fit, info={"starts": search.started, "steps": search.steps})
