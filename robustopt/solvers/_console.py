"""The clock of a run, and what it shows on a terminal."""

import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core import event

#: Seconds before progress appears unasked, and between its updates.
_QUIET = 2.0
_REFRESH = 0.25


class Console(event.Listener):
    """Times a run, leaving out compilation, and keeps one line of progress on standard error."""

    def __init__(self, progress: bool | None) -> None:
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._enabled = self._terminal if progress is None else progress
        self._next = _QUIET if progress is None else 0.0
        self._width = 0
        self._begun = time.perf_counter()
        self._depth = 0
        self._paused_at = 0.0
        self.compile_seconds = 0.0

    def elapsed(self) -> float:
        now = self._paused_at if self._depth else time.perf_counter()
        return now - self._begun - self.compile_seconds

    def on_start(self, _: Any) -> None:
        if self._depth == 0:
            self._paused_at = time.perf_counter()
            if self._enabled and self.compile_seconds == 0:
                self.clear()
                print("robustopt: compiling for this machine (first use only)", file=sys.stderr)
        self._depth += 1

    def on_end(self, _: Any) -> None:
        if self._depth == 1:
            self.compile_seconds += time.perf_counter() - self._paused_at
        self._depth = max(self._depth - 1, 0)

    def show(self, describe: Callable[[], str]) -> None:
        if not self._enabled or (now := self.elapsed()) < self._next:
            return
        self._next = now + (_REFRESH if self._terminal else _QUIET)
        text = f"{now:.1f} s  {describe()}"
        if self._terminal:
            print("\r" + text.ljust(self._width), end="", file=sys.stderr, flush=True)
            self._width = len(text)
        else:
            print(text, file=sys.stderr, flush=True)

    def clear(self) -> None:
        if self._width:
            print("\r" + " " * self._width + "\r", end="", file=sys.stderr, flush=True)
            self._width = 0

    @contextlib.contextmanager
    def watching(self, on_interrupt: Callable[[], None]) -> Iterator[None]:
        """Listen for compilation, and turn the first Ctrl-C into a call. The second one raises."""

        def handle(*_: Any) -> None:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            on_interrupt()

        ours = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if ours:
            signal.signal(signal.SIGINT, handle)
        try:
            with event.install_listener("numba:compile", self):
                yield
        finally:
            if ours:
                signal.signal(signal.SIGINT, signal.default_int_handler)
            self.clear()


def duration(seconds: float) -> str:
    """A rough time in words."""
    if seconds > 100 * 365.25 * 86400:
        return "centuries"
    units = {"years": 365.25 * 86400, "days": 86400, "hours": 3600, "minutes": 60}
    name, unit = next(((n, u) for n, u in units.items() if seconds >= 2 * u), ("s", 1))
    value = max(seconds / unit, 1.0)
    return f"about {round(value, -int(math.log10(value))):.0f} {name}"
