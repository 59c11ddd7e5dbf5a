"""Scratch memory for the losses, which allocate nothing themselves."""

from typing import NamedTuple

import numpy as np

from robustopt.kernels.jit import Floats, Ints
from robustopt.kernels.numeric.linalg import BLOCK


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


def new_work(variables: int, cases: int) -> Work:
    """Scratch for up to this many variables and cases."""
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
    )
