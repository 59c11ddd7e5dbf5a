"""Subset bounds for any convex loss. No loss is negative, so further rows never lower a fit's."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.convex import convex_fit
from robustopt.kernels.fits.terms import EXTRAS
from robustopt.kernels.jit import Floats, Ints, compiled_methods
from robustopt.kernels.losses.convex import Convex, case_losses, full_effort
from robustopt.kernels.numeric.linalg import fill, gather
from robustopt.kernels.numeric.work import Work
from robustopt.kernels.subsets.protocol import BOUNDS, RANKS

#: The relative gap to which the kept rows are fitted.
_TOLERANCE = 1e-3


@compiled_methods
class ConvexSubsets(NamedTuple):
    """The state is the latest fit, from which the next one starts."""

    z: Floats
    loss: Convex

    def power(self) -> int:
        return 1

    def empty_state(self) -> Floats:
        return np.zeros(len(self.z))

    def grow(self, row: int, state: Floats, work: Work) -> None:
        pass

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        z, terms, bound = self.z, self.loss.terms, 0.0
        if depth > min(len(z) - EXTRAS, 4):
            effort = full_effort(z, _TOLERANCE, cutoff, work.halt)
            _, bound = convex_fit(z, terms, order, depth, z[0, :0], state, effort)
            if not bound > 0.0:  # a fit that runs off is no start for the next
                fill(state, len(z), 0.0)
        gather(z, order[depth:], end - depth, work.block)
        case_losses(work.block[: len(z)], terms, end - depth, state, work.lines[RANKS], work)
        fill(work.lines[BOUNDS], end - depth, bound)

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        return 0.0, -1

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        return self.loss.value(order, h, cutoff, work)
