"""A point of the capped simplex, and what a target supplies to the descent from it."""

from typing import NamedTuple, Protocol

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.numeric.work import Work, new_work
from robustopt.kernels.runtime.records import by_address

#: Rows of `Point.moved`. Between swaps, ENTERING lists the cases to add to the moments.
ENTERING, LEAVING = range(2)
#: Rows of `Point.theta` for a target whose fit is a vector: the fit, and a vector from which
#: `case_slopes` gets the gradient.
ESTIMATE, PULL = range(2)


@by_address
class Point(NamedTuple):
    """Weights in [0, 1] that sum to h. The free cases are packed at the front of four arrays."""

    weights: Floats  # of every case
    rows: Ints  # free cases
    share: Floats  # their weights
    slope: Floats  # their gradient
    block: Floats  # their data, variables by cases
    moved: Ints  # cases on their way in and out
    moments: Floats  # the target's sums over the cases fixed at 1
    theta: Floats  # the target's latest fit
    path: Floats  # the weights after each move, while there is room
    moves: Ints  # moves[0] counts them
    work: Work  # holds nothing from one call of a target to the next


def new_point(variables: int, cases: int, path: int = 0, halt: Flags | None = None) -> Point:
    return Point(
        weights=np.zeros(cases),
        rows=np.zeros(cases, np.int64),
        share=np.zeros(cases),
        slope=np.zeros(cases),
        block=np.zeros((variables, cases)),
        moved=np.zeros((2, cases), np.int64),
        moments=np.zeros((variables + 1, variables + 1)),
        theta=np.zeros((variables + 1, variables + 1)),
        path=np.zeros((path, cases)),
        moves=np.zeros(1, np.int64),
        work=new_work(variables, cases, halt),
    )


class Target(Protocol):
    """A function of the weights, to minimise, over `z[variable, case]`."""

    @property
    def z(self) -> Floats: ...

    def fold_rows(self, rows: Ints, m: int, sign: float, point: Point) -> None:
        """Add the cases rows[:m] to the moments, or with a sign of -1 take them out."""
        ...

    def weighted_fit(self, m: int, point: Point) -> float:
        """Fit the cases fixed at 1 and the m free ones. Returns the value."""
        ...

    def case_slopes(self, block: Floats, m: int, point: Point) -> None:
        """Put the gradient of the cases block[:, :m] at the latest fit in `slope`."""
        ...
