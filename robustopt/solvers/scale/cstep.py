"""Fast-S (Salibian-Barrera and Yohai, 2006): reweighting steps from many starts."""

from dataclasses import dataclass

from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.numeric.work import new_work
from robustopt.kernels.s_estimator.bisquare import improve
from robustopt.models.capabilities import Scale
from robustopt.models.frames import Frame
from robustopt.solvers.base import Outcome
from robustopt.solvers.heuristic.cstep import CStep
from robustopt.solvers.heuristic.nested import NestedSearch
from robustopt.solvers.heuristic.stages import Stage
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
    model: Scale
    trial_steps = 1

    def stage(self, frame: Frame) -> Stage:
        return _Widths(self.model.kernels.loss(frame), self.model.h, self.model.breakdown)

    def objective(self, value: float) -> float:
        return value * self.frame.unit / self.model.c


def solve(options: CStep, model: Scale, run: Run) -> Outcome:
    search = _Search(model, run, options.finalists)
    found = search.converge(
        search.first_round(options.starts, options.start_kind, options.deterministic)
    )
    theta = search.restart(found, options.restarts).thetas[0]
    fit = model.descended(search.frame, theta, search.whole.nearest(theta))
    return Outcome(fit, info={"starts": search.started, "steps": search.steps})
