"""What a loss supplies to the parameter tree, and the state that it works on.

A box is a vector of d lower ends and then d upper ends. Within a box, `m` rows are still
undecided, and `k` of them must be kept. They are the first m columns of `Scratch.points`.
"""

import math
from typing import NamedTuple, Protocol

import numpy as np

from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.numeric.lanes import LANES, Singles
from robustopt.kernels.numeric.linalg import BLOCK
from robustopt.kernels.runtime.records import by_address

#: Rows of `Scratch.lines`, each a vector over the undecided rows.
LOWER, UPPER, CENTRE, SPREAD, BASE, VALUES, SPARE, NOISE = range(8)
#: Rows of `Scratch.lists`: some undecided rows, and a choice among those. Any method may
#: overwrite both.
LISTED, CHOSEN = range(2)
#: Rows of `Scratch.small` that any method may overwrite: an affine function's slopes, a point of
#: the box, and the settled rows' gradient there, up to scale.
PULL, POINT, GRADIENT = range(3)
#: The row of `Scratch.small` in which `sharp` may leave numbers for `split`.
FOR_SPLIT = 4
#: The rows of `Scratch.small` that belong to `sweep`.
TILT, LINEAR = 5, 6
#: Entries of `Scratch.scalars`.
CUTOFF, BEST, SHARE, THIN, ROUNDING, LATEST, GROUPS, PATIENCE, EDGE, LEVEL = range(10)
#: The answers of `split` for a box that must be handed back, and for one that `sharp` has shrunk
#: so much that it needs no split.
HAND_BACK, AGAIN = -1, -2
#: The largest dimension: a node costs 2^d passes over its rows.
MAX_DIMENSION = 10
#: The rows that `sweep` takes at a time.
SWEPT = 256


@by_address
class Scratch(NamedTuple):
    """One task's memory."""

    points: Floats  # a copy of z, reordered as the search goes
    lines: Floats
    slopes: Floats  # for each free dimension, the rows' change over half the box
    lists: Ints
    tile: Floats
    centre: Floats
    half: Floats  # half the box's widths
    free: Ints  # the dimensions of non-zero width
    corners: Floats  # rows: the undecided rows' sums, offsets, weights, whether exact, two spare
    #: For `sweep`: the rows that cross its edge, their slopes, and their two parts at each corner.
    crossing: Ints
    tables: Singles
    parts: Singles
    small: Floats
    square: Floats
    slots: Ints
    #: CUTOFF: nodes close at this bound. BEST: the least value met, at `theta`. SHARE: the cutoff
    #: as a share of a value met, or 0 to hold it still. THIN: see `fits.split_fits`.
    #: ROUNDING: the margin that the last sharp bound left for cancellation. LATEST: the last value.
    #: GROUPS: the first so many variables must each differ from 0 in some kept row.
    #: PATIENCE: the splits for which no rows are decided, once that was futile. If it is over 0,
    #: `sharp` must not rely on `spans`. EDGE and LEVEL: guesses that `sharp` leaves for itself.
    scalars: Floats
    theta: Floats


def _aligned(*shape: int) -> Singles:
    """An array that starts on a cache line."""
    flat = np.empty(math.prod(shape) + 16, np.float32)
    return flat[-flat.ctypes.data % 64 // 4 :][: math.prod(shape)].reshape(shape)


def new_scratch(z: Floats, d: int, cutoff: float, share: float, thin: float) -> Scratch:
    q, n = z.shape
    room, side = n + 64, max(q, d) + 2
    return Scratch(
        points=z.copy(),
        lines=np.empty((8, room)),
        slopes=np.empty((side, room)),
        lists=np.empty((2, room), np.int64),
        tile=np.empty((q, BLOCK)),
        centre=np.zeros(d),
        half=np.zeros(d),
        free=np.zeros(side, np.int64),
        corners=np.zeros((6, max(2 ** min(d, MAX_DIMENSION), 4))),
        crossing=np.empty(room, np.int64),
        tables=_aligned(MAX_DIMENSION + 3, SWEPT + 16),
        parts=_aligned(2, SWEPT, LANES),
        small=np.zeros((7, side)),
        square=np.zeros((side, side)),
        slots=np.zeros(side, np.int64),
        scalars=np.array([cutoff, np.inf, share, thin, *[0.0] * 6]),
        theta=np.zeros(q * q),
    )


class BoxBounds(Protocol):
    """Bounds on a trimmed loss over a box. `settled` sums up the rows that are kept throughout."""

    @property
    def z(self) -> Floats: ...

    def roots(self, h: int) -> Floats:
        """Boxes that together hold an optimum. Runs in Python."""
        ...

    def is_maximum(self) -> bool:
        """Whether the criterion is the largest kept loss, and not their sum."""
        ...

    def spans(self, m: int, s: Scratch) -> None:
        """Fill the LOWER and UPPER ends of each row's loss, or of an increasing function of it.

        The function may vary over the box, if at each point it is the same for all rows.
        """
        ...

    def rough(self, m: int, k: int, edge: float, settled: Floats, s: Scratch) -> float:
        """A bound from the lower ends. `edge` separates the k smallest of them."""
        ...

    def reach(self, s: Scratch) -> float:
        """A lower end from which a row cannot be part of a solution under the cutoff."""
        ...

    def settle(self, m: int, edge: float, settled: Floats, s: Scratch) -> int:
        """Add rows with an upper end under `edge` to `settled`, and set their LOWER to infinity.

        Rows that cannot be summed up stay. Returns how many were added.
        """
        ...

    def sharp(self, m: int, k: int, box: Floats, settled: Floats, s: Scratch) -> float:
        """The bound that closes the gap, or infinity if the box need not be searched further.

        It may shrink `box`, by parts that hold nothing under the cutoff.
        """
        ...

    def split(self, m: int, s: Scratch) -> int:
        """The dimension to bisect, or HAND_BACK or AGAIN."""
        ...
