"""What a loss supplies to the compiled heuristics and to enumeration."""

from typing import Protocol

from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.numeric.work import Work


class Loss(Protocol):
    """A criterion over `z[variable, case]`. Its parameter `theta` is a flat vector.

    `numeric/work.py` says which scratch a loss may overwrite.
    """

    @property
    def z(self) -> Floats: ...

    def start(self, rows: Ints, m: int, theta: Floats, work: Work) -> int:
        """A cheap fit of rows[:m] to start from. Returns the rank that they lack."""
        ...

    def refit(self, rows: Ints, m: int, theta: Floats, work: Work) -> None:
        """The criterion's own fit of rows[:m]."""
        ...

    def distances(self, theta: Floats, out: Floats, work: Work) -> None:
        """Every case's loss at theta."""
        ...

    def total(self, distances: Floats, h: int, edge: float) -> float:
        """The criterion over the h smallest distances, of which `edge` is the largest."""
        ...

    def value(self, rows: Ints, m: int, target: float, work: Work) -> float:
        """The least criterion of rows[:m], from below. May stop early once past `target`."""
        ...
