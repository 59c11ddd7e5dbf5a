"""What a loss supplies to the compiled heuristics and to enumeration."""

from typing import Protocol

from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.numeric.work import Work


class Loss(Protocol):
    """A criterion over `z[variable, case]`. Its parameter `theta` is a flat vector.

    For q variables, theta has at most q * q entries. The array that a method is given may be
    longer than the loss needs. `numeric/work.py` says which scratch a loss may overwrite.
    """

    @property
    def z(self) -> Floats: ...

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        """A cheap fit of rows[:m] to start from. Returns the rank that they lack."""
        ...

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        """The criterion's own fit of rows[:m], into theta.

        What theta holds on entry may serve as a warm start. In a concentration step it is the fit
        that chose the rows. Elsewhere it may be zeros, or left over from other rows.
        """
        ...

    def distances(self, theta: Floats, out: Floats, work: Work) -> float:
        """Put every case's loss at theta in `out`. Returns the rest of the criterion: a penalty."""
        ...

    def total(self, distances: Floats, h: int, edge: float) -> float:
        """The criterion less its penalty, from the h smallest distances. `edge` is the largest."""
        ...

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        """The least criterion of rows[:m], from below. May stop early once past `target`."""
        ...
