"""The certificate of the S-estimator."""

from fractions import Fraction
from typing import Any

from robustopt.certificates.attempt import ROWS_PER_CALL, Attempt
from robustopt.certificates.statement import truncated
from robustopt.criteria.fit import Fit
from robustopt.kernels.boxes.protocol import new_scratch
from robustopt.kernels.certificates import state
from robustopt.kernels.certificates.by_widths import walk_widths


class WidthAttempt(Attempt):
    """The tree of S. Its tangents depend on the bound, so a record says when that has changed."""

    # Two fits may be near in scale, though only one passes through a gross row.
    recentre = 1

    def _prepare(self, floats: state.FloatProblem) -> None:
        self._scratch = new_scratch(floats.z[0], floats.z.shape[1], 0.0, 1.0, 0.0)
        self._bound = self._stated = Fraction(0)

    def met(self, criterion: Any) -> Fit:
        return criterion.descended_from(self.translation.coefficients(self._scratch.centre))

    def advance(
        self, bound: Fraction, cost: float, floats: state.FloatProblem | None = None
    ) -> int:
        own, self._bound = self.translation, bound
        _, d, n = own.floats.z.shape
        width = float(own.problem.c * bound / Fraction(own.spread))  # where rho reaches 1
        status = walk_widths(
            own.floats, float(own.problem.total), width, (ROWS_PER_CALL // n >> d // 2) + 1, cost,
            self._open, self._scratch, self._rows, self._tree,
        )  # fmt: skip
        return self._flush(status)

    def _records(self) -> bytes:
        records = super()._records()
        if self._stated == self._bound or b"\nrho" not in records:
            return records
        self._stated = self._bound
        return records.replace(b"\nrho", f"\nrho {truncated(self._bound, 14)}".encode(), 1)
