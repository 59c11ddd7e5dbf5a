"""What a loss supplies to the subset tree.

At a node, order[:depth] are kept, order[depth:end] are candidates, and `need` of those must
join. Bounds are in the loss's criterion raised to `power`.
"""

from typing import Protocol

from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.numeric.work import Work

#: A node's marks for its rows.
OUT, CANDIDATE, KEPT = -1, 0, 1
#: The rows of `Work.lines` that `screen` fills, by position among the candidates. A fit or a loss
#: may overwrite RANKS, so call those first.
RANKS, BOUNDS = 4, 5


class SubsetBounds(Protocol):
    @property
    def z(self) -> Floats: ...

    def power(self) -> int:
        """The power of the criterion in which bounds are given. Runs in Python."""
        ...

    def empty_state(self) -> Floats:
        """The summary of no rows. Runs in Python."""
        ...

    def grow(self, row: int, state: Floats, work: Work) -> None:
        """Add a kept row to the summary."""
        ...

    def screen(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> None:
        """For each candidate, bound any subset that takes it in BOUNDS, and rank it in RANKS.

        The highest rank is branched on first.
        """
        ...

    def tighten(
        self, order: Ints, depth: int, end: int, need: int, cutoff: float, state: Floats, work: Work
    ) -> tuple[float, int]:
        """A bound that also uses the rows left out, and a position to branch on or -1."""
        ...

    def whole(self, order: Ints, h: int, cutoff: float, work: Work) -> float:
        """The criterion of order[:h], from below."""
        ...
