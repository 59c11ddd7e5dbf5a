"""Any convex loss of a linear predictor, with weights, a penalty, bounds and forced rows."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.fits.convex import Effort, convex_fit
from robustopt.kernels.fits.curve import tabulate
from robustopt.kernels.fits.terms import (
    BASE,
    EXTRAS,
    FORCED,
    LASSO,
    RESPONSE,
    RIDGE,
    WEIGHT,
    ZERO,
    Terms,
    penalty,
)
from robustopt.kernels.jit import Flags, Floats, Ints, compiled_methods, inlined, inner, kernel
from robustopt.kernels.numeric.linalg import add_multiple, combine, fill
from robustopt.kernels.numeric.select import sum_through
from robustopt.kernels.numeric.work import FIT, Work

#: The distance of a forced row, which puts it before all others.
FIRST = -1e-300
#: Rows of `Work.lines` for eta and the loss's slopes.
_ETA, _SLOPES = range(2)
#: The relative gap of a refit in a step, and of a subset's value.
_STEP_TOLERANCE = 1e-7
VALUE_TOLERANCE = 1e-10
#: Newton steps for a start, which may have no finite fit, and for any other fit.
_START_STEPS = 12
_STEPS = 300


@inlined  # a kernel without reference counts must not hand an array to one that has them
def full_effort(z: Floats, tolerance: float, target: float, halt: Flags) -> Effort:
    return Effort(tolerance, target, _STEPS + 20 * len(z), 1.0, halt)


@inner
def case_losses(z: Floats, terms: Terms, m: int, theta: Floats, out: Floats, work: Work) -> None:
    """The weighted losses of the cases z[:, :m]."""
    eta = work.lines[_ETA]
    combine(z, 0, m, theta, len(z) - EXTRAS, eta)
    add_multiple(eta, 1.0, z[BASE], m)
    tabulate(terms.curve, m, z[RESPONSE], eta, out, work.lines[_SLOPES])
    for i in range(m):
        loss = z[WEIGHT, i] * (out[i] if out[i] < 1e280 else 1e280)
        out[i] = loss if loss > 0.0 else 0.0


@kernel
def fit_all(z: Floats, terms: Terms, rows: Ints, theta: Floats, halt: Flags) -> tuple[float, float]:
    """The value and the bound of these rows' fit, which goes to theta."""
    effort = full_effort(z, 0.1 * VALUE_TOLERANCE, np.inf, halt)
    return convex_fit(z, terms, rows, len(rows), z[0, :0], theta, effort)


@compiled_methods
class Convex(NamedTuple):
    """theta is 0 at the frame's own fit. `forced` counts the rows that a subset must hold."""

    z: Floats
    terms: Terms
    forced: int

    @property
    def width(self) -> int:
        return len(self.z)

    def sampled(self, rows: Ints) -> "Convex":
        """The loss on a sample, weighted up to balance the penalty. Runs in Python."""
        z = self.z.take(rows, axis=1)
        z[WEIGHT] *= self.z.shape[1] / len(rows)
        return self._replace(z=z)

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        z, limits = self.z, self.terms.limits
        for j in range(limits.shape[1]):
            theta[j] = limits[ZERO, j] if limits[LASSO, j] + limits[RIDGE, j] > 0.0 else 0.0
        effort = Effort(
            1e-2, np.inf, _START_STEPS + m // 4, max(0.5 * z.shape[1] / m, 1.0), work.halt
        )
        convex_fit(z, self.terms, rows, m, z[0, :0], theta, effort)
        return 0

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        effort = full_effort(self.z, _STEP_TOLERANCE, np.inf, work.halt)
        convex_fit(self.z, self.terms, rows, m, self.z[0, :0], theta, effort)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        z, rest = self.z, penalty(self.terms.limits, theta)
        case_losses(z, self.terms, z.shape[1], theta, out, work)
        for i in range(z.shape[1] if self.forced else 0):
            rest += out[i] if z[FORCED, i] else 0.0
            out[i] = FIRST if z[FORCED, i] else out[i]
        return rest

    def total(self, distances: Floats, h: int, edge: float) -> float:
        return sum_through(distances, self.z.shape[1], h, edge)

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        z, theta, held = self.z, work.small[FIT], 0.0
        for i in range(m):
            held += z[FORCED, rows[i]]
        if held < self.forced:
            return np.inf
        fill(theta, len(z), 0.0)
        effort = full_effort(z, VALUE_TOLERANCE, target, work.halt)
        return convex_fit(z, self.terms, rows, m, z[0, :0], theta, effort)[1]
