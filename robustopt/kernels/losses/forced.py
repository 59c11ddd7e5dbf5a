"""Any loss, with some rows that every subset must hold."""

from typing import Any, NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints, compiled_methods
from robustopt.kernels.numeric.work import Work


@compiled_methods
class Forced(NamedTuple):
    """A forced row's distance d is stored as -d, less a trifle, so that it comes before all others.

    `rows` are the forced ones. The criterion is the largest distance if `largest`, and otherwise
    proportional to their sum.
    """

    z: Floats
    loss: Any
    rows: Ints
    largest: bool

    @property
    def width(self) -> int:
        return getattr(self.loss, "width", len(self.z) ** 2)

    def sampled(self, rows: Ints) -> "Forced":
        """The loss on a sample, with the forced rows that are in it. Runs in Python."""
        z = self.z.take(rows, axis=1)
        return Forced(
            z, self.loss._replace(z=z), np.flatnonzero(np.isin(rows, self.rows)), self.largest
        )

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        return self.loss.start(rows, m, theta, work)

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        self.loss.refit(rows, m, theta, work)

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        rest = self.loss.distances(theta, out, work)
        for i in self.rows:
            out[i] = -out[i] - 1e-300
        return rest

    def total(self, distances: Floats, h: int, edge: float) -> float:
        forced = 0.0
        for i in self.rows:
            forced = max(forced, -distances[i]) if self.largest else forced - distances[i]
        if self.largest:
            return max(edge, forced)
        # With an edge under every distance, the loss's total is its factor times h times that edge.
        factor = self.loss.total(distances, h, -1e290) / (h * -1e290)
        return self.loss.total(distances, h, edge) + 2.0 * factor * forced

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        held = 0
        for i in range(m):
            for row in self.rows:
                held += row == rows[i]
        return self.loss.value(rows, m, target, work) if held == len(self.rows) else np.inf
