"""LTS with a ridge, as plain LTS with one more forced row for each slope."""

import math

import numpy as np

from robustopt.criteria.any_loss.options import Options
from robustopt.criteria.base import Criterion, Shortcut
from robustopt.criteria.fit import Fit
from robustopt.criteria.kept import kept
from robustopt.criteria.regression import TrimmedSquares
from robustopt.data.design import Design
from robustopt.kernels.jit import Ints

#: The least that a slope's row may be, beside the length of its column, for the rank to be plain.
_SEEN = 1e-8


class RidgeRows(Shortcut):
    """A slope's row has the root of the ridge there, and 0 for the constant and the response."""

    backends = frozenset({"bnb"})

    @staticmethod
    def resolves(design: Design, ridge: float) -> bool:
        """Whether the added rows stand clear of rounding. If not, a column could seem dependent."""
        x = design.values[:-1]
        return math.sqrt(ridge / design.n) >= _SEEN * max(x.max(initial=0.0), -x.min(initial=0.0))

    def __init__(self, design: Design, h: int, options: Options) -> None:
        self.n, self.slopes = design.n, len(design.values) - 1
        constant = np.ones((int(design.intercept), self.n))
        values = np.pad(
            np.vstack([design.values[:-1], constant, design.values[-1]]), ((0, 0), (0, self.slopes))
        )
        values[: self.slopes, self.n :] = math.sqrt(options.penalty.ridge) * np.eye(self.slopes)
        values.flags.writeable = False
        free = TrimmedSquares(Design(values, has_response=True), h + self.slopes)
        self.twin = kept(free, self.rows(options.forced))

    def rows(self, rows: Ints) -> Ints:
        return np.append(rows, self.n + np.arange(self.slopes))

    def own_rows(self, rows: Ints) -> Ints:
        return rows[rows < self.n]

    def lifted(self, criterion: Criterion, fit: Fit) -> Fit:
        rows, coef = self.own_rows(fit.subset), np.asarray(fit.coef)
        if self.twin.lowest(fit):
            return criterion.fit(rows)
        return Fit(fit.objective, rows, coef[: self.slopes], float(coef[self.slopes :].sum()))
