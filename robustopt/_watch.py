"""The clock of the solve in progress, for refits and set-up, which are not handed the run."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

_Result = TypeVar("_Result")

#: Work of under so many products is never cut short, so a small problem always gets an exact refit.
BRIEF = 2e6
#: The seconds that refits may take after a stop, from the first of them on.
GRACE = 0.4
#: Work that would pass a time limit by more than so many seconds is refused.
OVERRUN = 1.8
_POLL = 0.02


class _Watch:
    def __init__(self, stopped: Callable[[], bool], elapsed: Callable[[], float]) -> None:
        self.stopped, self.elapsed, self.thread = stopped, elapsed, threading.get_ident()
        self.end: float | None = None

    def overdue(self) -> bool:
        if not self.stopped():
            return False
        self.end = self.elapsed() + GRACE if self.end is None else self.end
        return self.elapsed() >= self.end


_current: contextvars.ContextVar[_Watch | None] = contextvars.ContextVar("watch", default=None)


@contextlib.contextmanager
def watching(stopped: Callable[[], bool], elapsed: Callable[[], float]) -> Iterator[None]:
    """Let long work on this thread read this clock."""
    token = _current.set(_Watch(stopped, elapsed))
    try:
        yield
    finally:
        _current.reset(token)


def _own(work: float) -> _Watch | None:
    watch = _current.get()
    return watch if watch and work >= BRIEF and watch.thread == threading.get_ident() else None


def stopped(work: float = BRIEF) -> bool:
    """Whether work of this size should be left out, if the answer can do without it."""
    return (watch := _own(work)) is not None and watch.stopped()


def overdue(work: float = BRIEF) -> bool:
    """Whether a refit of this size must end, as it is."""
    return (watch := _own(work)) is not None and watch.overdue()


def watched(
    work: float, call: Callable[[NDArray[np.int8]], _Result], until: Any = overdue
) -> _Result:
    """`call(halt)`, for a kernel that ends early once halt[0] is set: that is, `until(work)`.

    A long one gets a thread, since Python can read neither the clock nor Ctrl-C within a kernel.
    """
    halt = np.zeros(1, np.int8)
    if _own(work) is None:
        return call(halt)
    halt[0] = until(work)
    with ThreadPoolExecutor(1, "robustopt") as pool:
        try:
            future = pool.submit(contextvars.copy_context().run, call, halt)
            while not wait([future], _POLL).done:
                halt[0] = until(work)
        finally:
            halt[0] = 1
    return future.result()
