"""Views of a kernel's arrays whose entries are Python's own numbers.

Python computes with those twice as fast as with NumPy's, and to the same last digit. But it raises
on a division by zero, and a view supports only indexing.
"""

from typing import Any

import numpy as np

_MOST_LINES = 300


class _Lines:
    """A matrix, of which a kernel takes a line, a slice of one, or an entry."""

    __slots__ = ("lines", "shape")

    def __init__(self, matrix: Any) -> None:
        self.lines, self.shape = [line.data for line in matrix], matrix.shape

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, key: Any) -> Any:
        if type(key) is tuple:
            line, place = key
            return self.lines[line.__index__()][place]
        return self.lines[key.__index__()]

    def __setitem__(self, key: Any, value: Any) -> None:
        line, place = key
        self.lines[line.__index__()][place] = value


def viewed(value: Any) -> Any:
    """An argument, on the same memory."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(viewed, value))
    if isinstance(value, np.ndarray) and value.dtype in (np.float64, np.int64):
        if value.ndim == 2 and len(value) <= _MOST_LINES:
            return _Lines(value)
        return value.data if value.ndim == 1 else value
    return float(value) if isinstance(value, np.float64) else value
