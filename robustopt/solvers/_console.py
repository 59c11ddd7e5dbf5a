"""The clock of a run, and what it shows on a terminal."""

import contextlib
import math
import os
import signal
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from numba.core import event

from robustopt.kernels.runtime.tiers import UNCOMPILED

#: Seconds before progress appears unasked, and between its updates.
_QUIET = 2.0
_REFRESH = 0.25


#: The consoles of the runs that this code works for. No other clock stands for its compiling.
_watching: ContextVar[tuple["Console", ...]] = ContextVar("watching", default=())
#: One thread compiles at a time, so a kernel may also have to wait for another thread's.
_COMPILE, _LOCK = "numba:compile", "numba:compiler_lock"


class _Relay(event.Listener):
    """One listener for good. numba may skip one if its list changes while a thread reads it."""

    def __init__(self) -> None:
        #: The thread that is compiling, once for each nested function.
        self.compilers: list[int] = []
        #: By thread, whether each open request for the compiler has stopped the clocks.
        self.requests: defaultdict[int, list[bool]] = defaultdict(list)

    def on_start(self, happening: Any) -> None:
        thread = threading.get_ident()
        if happening.kind == _COMPILE:
            self.compilers.append(thread)
        elif happening.kind == _LOCK:
            self.requests[thread].append(waits := self.compilers[:1] not in ([], [thread]))
            if not waits:
                return
        for console in _watching.get():
            console.pause(compiling=happening.kind != UNCOMPILED)

    def on_end(self, happening: Any) -> None:
        thread = threading.get_ident()
        if happening.kind == _COMPILE:
            del self.compilers[-1:]
        elif happening.kind == _LOCK and not (self.requests[thread] or [False]).pop():
            return
        for console in _watching.get():
            console.resume(compiling=happening.kind != UNCOMPILED)

    def after_fork(self) -> None:
        self.compilers.clear()
        _watching.set(())


_relay = _Relay()
for _kind in (_COMPILE, _LOCK, UNCOMPILED):
    event.register(_kind, _relay)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_relay.after_fork)


class Console:
    """Times a run, and keeps one line of progress on standard error.

    The clock stands still for compilation, and for kernels that run uncompiled in its place.
    """

    def __init__(self, progress: bool | None) -> None:
        self._terminal = sys.stderr is not None and sys.stderr.isatty()
        self._enabled = self._terminal if progress is None else progress
        self._next = _QUIET if progress is None else 0.0
        self._width = 0
        self._begun = time.perf_counter()
        self._depth = self._uncompiled_depth = 0
        self._paused_at = self._paused = self._uncompiled_at = self.uncompiled_seconds = 0.0
        self._announced, self._lock = False, threading.Lock()

    @property
    def compile_seconds(self) -> float:
        return max(self._paused - self.uncompiled_seconds, 0.0) if self._announced else 0.0

    def seconds(self) -> dict[str, float]:
        """For a solution's `info`."""
        return {name: getattr(self, name) for name in ("compile_seconds", "uncompiled_seconds")}

    def elapsed(self) -> float:
        with self._lock:
            now = self._paused_at if self._depth else time.perf_counter()
            return now - self._begun - self._paused

    def pause(self, compiling: bool = True) -> None:
        with self._lock:
            if self._depth == 0:
                self._paused_at = time.perf_counter()
            self._depth += 1
            if not compiling and self._uncompiled_depth == 0:
                self._uncompiled_at = time.perf_counter()
            self._uncompiled_depth += not compiling
            first, self._announced = compiling and not self._announced, self._announced or compiling
        if first and self._enabled:
            self.clear()
            print("robustopt: compiling for this machine (first use only)", file=sys.stderr)

    def resume(self, compiling: bool = True) -> None:
        with self._lock:
            if not compiling and self._uncompiled_depth == 1:
                self.uncompiled_seconds += time.perf_counter() - self._uncompiled_at
            self._uncompiled_depth -= not compiling
            if self._depth == 1:
                self._paused += time.perf_counter() - self._paused_at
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
        token = _watching.set((*_watching.get(), self))
        try:
            yield
        finally:
            _watching.reset(token)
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
