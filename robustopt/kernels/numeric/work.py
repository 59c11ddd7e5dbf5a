"""Scratch memory for the kernels, which allocate nothing themselves.

Each module names the rows that it uses, so one row has several names. What a caller holds is
safe across a call only in rows that the callee leaves alone:

    callee                  may overwrite, besides `tile`, `block`, `square` and `slots`
    a fit in `fits/`        lines[:5], lists[:1], and all of `small` but FIT
    a loss                  lines[:5], lists[:1], and `small`
    a subset bound          anything

The last of `lines`, the last of `lists`, and `trial` thus belong to whoever calls the loss.
"""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Flags, Floats, Ints
from robustopt.kernels.numeric.linalg import BLOCK
from robustopt.kernels.runtime.records import by_address

#: The row of `lines` for use within one function, such as for a selection. Any call may spoil it.
SPARE = 0
#: The matrix of `square` in which a Gram matrix is summed and factored.
FACTOR = 0
#: The row of `small` for a fit that the caller has no vector for.
FIT = 0
#: The row of `tile` that serves as a short vector while no Gram matrix is being summed.
STRIP = 0
#: Values of `state`: outside a descent, before its first refit, and after it.
OFF, BEGUN, SUMMED = range(3)
#: A fit of fewer products than this is over in a moment.
_BRIEF = 1e6


@by_address
class Work(NamedTuple):
    """One thread's scratch. Pages that a loss never touches cost no memory."""

    tile: Floats  # variables by BLOCK cases
    block: Floats  # variables by cases
    lines: Floats  # vectors over cases
    lists: Ints  # index vectors over cases
    square: Floats  # small matrices
    small: Floats  # small vectors
    slots: Ints  # a small index vector
    trial: Floats  # a parameter
    #: For `running.py` alone: the cases of the last subset, their Gram matrix, and if it holds.
    marks: Flags
    running: Floats
    state: Flags
    #: Once this is set, an iterative fit ends as it is, with a bound that still holds.
    halt: Flags


def new_work(variables: int, cases: int, halt: Flags | None = None) -> Work:
    """Scratch for up to this many variables and cases. On few of them, no fit heeds `halt`."""
    q, m = variables + 2, max(cases, variables + 2)
    return Work(
        tile=np.empty((q, BLOCK)),
        block=np.empty((q, m)),
        lines=np.empty((6, m)),
        lists=np.empty((2, m), np.int64),
        square=np.zeros((3, q, q)),
        small=np.zeros((5, q)),
        slots=np.zeros(q, np.int64),
        trial=np.zeros(q * q),
        marks=np.zeros(m, np.int8),
        running=np.empty((q, q)),
        state=np.zeros(1, np.int8),
        halt=np.zeros(1, np.int8) if halt is None or q * q * m < _BRIEF else halt,
    )
