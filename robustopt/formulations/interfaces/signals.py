"""Exceptions of signal handlers, kept from being lost inside a solver."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

#: Listing them takes as long as a small solve.
_SIGNALS = tuple(signal.valid_signals())


class _Recorded:
    """A signal handler that notes what `handler` raises."""

    def __init__(
        self, handler: Callable[..., Any], raised: list[BaseException], defer: bool
    ) -> None:
        self.handler, self.raised, self.defer = handler, raised, defer

    def __call__(self, number: int, frame: Any) -> None:
        try:
            self.handler(number, frame)
        except BaseException as error:
            self.raised.append(error)
            if not self.defer:
                raise
        finally:
            _record(number, self.raised, self.defer)  # a handler may install its successor


def _record(number: int, raised: list[BaseException], defer: bool) -> None:
    handler = signal.getsignal(number)
    if callable(handler) and not isinstance(handler, _Recorded):
        signal.signal(number, _Recorded(handler, raised, defer))


@contextlib.contextmanager
def handler_errors(*, defer: bool) -> Iterator[list[BaseException]]:
    """Yield a list of what signal handlers raise, and raise its first entry on leaving.

    A handler runs wherever Python next does, which during a solve is a callback that discards
    exceptions. With `defer`, the exception is only listed there, and the caller ends the solve.
    """
    raised: list[BaseException] = []
    numbers = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
    try:
        for number in numbers:
            _record(number, raised, defer)
        yield raised
    finally:
        for number in numbers:
            if isinstance(handler := signal.getsignal(number), _Recorded):
                signal.signal(number, handler.handler)
        if raised:
            raise raised[0]
