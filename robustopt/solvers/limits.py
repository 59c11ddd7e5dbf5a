"""What the least work on a large table takes, so that a limit it cannot meet is refused at once."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path

from robustopt._watch import OVERRUN
from robustopt.criteria.base import Criterion
from robustopt.errors import UnsupportedError

#: One fit and its check, in seconds for each value of the table and each product of two.
_VALUE, _PRODUCT = 4e-8, 6e-10
#: A search holds so many copies of the table, and so many matrices of the columns' products.
_COPIES, _MATRICES = 4, 12


def _width(criterion: Criterion) -> int:
    """The columns that a fit works on. Absorbed levels are not among them."""
    absorbed = criterion.design.absorbed
    return criterion.p - (absorbed.levels.count if absorbed else 0)


def _seconds(n: int, width: int, dense: bool) -> float:
    return n * width * (_VALUE + _PRODUCT * width * dense)


def _bytes(n: int, width: int, dense: bool) -> float:
    return 8.0 * width * (_COPIES * n + _MATRICES * width * dense)


def fit_seconds(criterion: Criterion) -> float:
    """About how long one fit takes on an ordinary machine, or 0 if that is not known."""
    if criterion.multiplies_columns is None:
        return 0.0
    return _seconds(criterion.n, _width(criterion), criterion.multiplies_columns)


def _memory() -> float:
    """The bytes of this machine or container, if they are known."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)


def _smaller(criterion: Criterion, cost: Callable[[int, int, bool], float], most: float) -> str:
    """The most rows, or else columns, whose cost is within `most`."""
    n, width, dense = criterion.n, _width(criterion), bool(criterion.multiplies_columns)
    rows = next((m for m in _falling(n) if m > width and cost(m, width, dense) <= most), None)
    columns = next((k for k in _falling(width) if cost(n, k, dense) <= most), None)
    sizes = [f"{size:,} {what}" for size, what in ((rows, "rows"), (columns, "columns")) if size]
    return " or ".join(sizes) or "a sample of the rows"


def _falling(size: int) -> list[int]:
    """Round numbers under the size, the largest first."""
    sizes = (m * 10**k for k in range(len(str(size)), -1, -1) for m in range(99, 0, -1))
    return sorted({m for m in sizes if m < size}, reverse=True)


def check(criterion: Criterion, time_limit: float | None, name: str) -> None:
    """Raise UnsupportedError if even one fit would pass the memory, or the time limit by far."""
    if (seconds := fit_seconds(criterion)) < 0.1:
        return
    needed = _bytes(criterion.n, _width(criterion), bool(criterion.multiplies_columns))
    if needed > (memory := _memory()):
        raise UnsupportedError(
            f"{name} needs about {needed / 1e9:.0f} GB of memory, and there are "
            f"{memory / 1e9:.0f}: use at most {_smaller(criterion, _bytes, memory)}"
        )
    if time_limit is not None and seconds > time_limit + OVERRUN:
        raise UnsupportedError(
            f"{name} cannot be solved in time_limit={time_limit:g}: even one fit takes about "
            f"{seconds:.0f} s. Allow several times that, or use at most "
            f"{_smaller(criterion, _seconds, time_limit + OVERRUN)}"
        )
