"""What a model hands to the kernels: frames of its data, and the kernels to build over them."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from robustopt.kernels.boxes.protocol import BoxBounds
from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.losses.protocol import Loss
from robustopt.kernels.relaxed.state import Target
from robustopt.kernels.search.swaps import Finder
from robustopt.kernels.subsets.protocol import SubsetBounds

#: The largest value in a tamed frame.
TAME = 1e6

_Kernel = TypeVar("_Kernel")


class Frame(NamedTuple):
    """Standardised data `z[variable, case]`. A kernel's criterion times `unit` is the magnitude."""

    z: Floats
    unit: float
    #: What else the model's kernels need, or the map of its data that gave z.
    transform: Any = None
    #: The first so many variables are each 0 off one group: see `groups.py`.
    groups: int = 0
    #: The positions of the rows that every subset must hold, where the kernels do not know them.
    forced: Ints = np.zeros(0, np.int64)

    def tamed(self) -> "Frame":
        """Scale each gross case down, constant and all. No criterion rises with less weight."""
        size = np.maximum(self.z.max(axis=0), -self.z.min(axis=0))
        gross = size > TAME
        self.z[:, gross] *= TAME / size[gross]
        return self


class Pace(NamedTuple):
    """The subset tree takes `node` seconds for each node down to the depth `by_p` p + `by_h` h.

    The parameter tree takes `row` seconds for each row and for `spare_rows` more, times `growth`
    for each dimension. These are fitted to the benchmark instances on one core.
    """

    node: float
    by_p: float
    by_h: float
    row: float = math.inf
    growth: float = 1.0
    spare_rows: int = 100


class Kernels(NamedTuple):
    """An estimator's compiled parts, each built over a frame with the parameters that it needs."""

    loss: Callable[[Frame], Loss]
    subsets: Callable[[Frame], SubsetBounds] | None
    pace: Pace
    boxes: Callable[[Frame], BoxBounds] | None = None
    #: The criterion as a concave function of case weights.
    relaxation: Callable[[Frame], Target] | None = None
    #: A finder of swaps by update formulas.
    swaps: Callable[[Frame], Finder] | None = None
    #: A loss with the same parameter, whose steps are cheaper and go further.
    guide: Callable[[Frame], Loss] | None = None
    #: Where a few rows fix each fit, steps stop early and local optima abound. Such a criterion
    #: gets rounds of restarts, each of this many rows times starts.
    rugged: int = 0
    #: How many times as long as in closed form a refit takes. Fewer starts make up for it.
    cost: float = 1.0
    #: How the criteria of a subset's disjoint parts bound its own: by their sum, by their mean
    #: weighted by size, or by the largest.
    parts: Literal["sum", "mean", "max"] | None = None
    #: Whether its boxes sum up their kept rows as a Gram matrix, which can hold forced ones.
    gram: bool = False


def over_data(kernel: Callable[[Floats], _Kernel]) -> Callable[[Frame], _Kernel]:
    """A builder for a kernel that has no parameters."""
    return lambda frame: kernel(frame.z)
