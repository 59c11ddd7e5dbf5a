"""A kernel runs as plain Python on small data, until compiling it would have been the better buy.

Compiling takes seconds, and Python is some 300 times slower than the result. So a kernel with no
code in the cache gets an allowance of a few seconds. A call that outlasts it, or fails, is undone
and made again in compiled code.
"""

import contextlib
import functools
import inspect
import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numba
import numpy as np
from numba.core import event
from numba.extending import typeof_impl

from robustopt.kernels.runtime import cache
from robustopt.kernels.runtime.views import viewed

#: The kind of numba event that spans a call in Python.
UNCOMPILED = "robustopt:uncompiled"
#: The most values in a small table, and the most bytes that a call may have to restore.
SMALL, _RESTORED = 1200, 16_000_000
#: Seconds for a kernel in one process, and over all processes.
ALLOWANCE, _LIFETIME = 10.0, 30.0
#: Each call counts as at least this long, so that a light kernel too is compiled in a loop.
_TICK = 0.02


class Overdue(Exception):
    """A call in Python has outlasted its allowance."""


class WouldCompile(Exception):
    """A kernel is not compiled, within `refusing`."""


class _Thread(threading.local):
    deadline = 0.0
    refuses = False


_thread = _Thread()
_turn = threading.Lock()  # Python gains nothing from running two kernels at once
_insisting = ContextVar("insisting", default=False)


def _after_fork() -> None:
    global _turn
    _turn = threading.Lock()  # the thread that held it is not in the child


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Compile at once, in this context and the copies of it that tasks run in."""
    token = _insisting.set(True)
    try:
        yield
    finally:
        _insisting.reset(token)


@contextlib.contextmanager
def _own_turn() -> Iterator[None]:
    """The wait for another thread's uncompiled kernel counts as uncompiled time."""
    if not (turn := _turn).acquire(blocking=False):
        with event.trigger_event(UNCOMPILED):
            turn.acquire()
    try:
        yield
    finally:
        turn.release()


@contextlib.contextmanager
def refusing() -> Iterator[None]:
    """On this thread, raise WouldCompile for a kernel that has no code yet."""
    _thread.refuses = True
    try:
        yield
    finally:
        _thread.refuses = False


def _always_compiles() -> bool:
    return os.environ.get("ROBUSTOPT_COMPILE", "0") not in ("", "0")


def _arrays(names: Any, values: Any) -> Iterator[tuple[str, Any]]:
    for name, value in zip(names, values, strict=False):
        if isinstance(value, np.ndarray):
            yield name, value
        elif isinstance(value, tuple):
            yield from _arrays(getattr(value, "_fields", [name] * len(value)), value)


class Kernel:
    """A function that Python and compiled code can both call. `py_func` is its one source."""

    def __init__(
        self, function: Callable[..., Any], build: Callable[[bool], Any], inner: bool, options: Any
    ) -> None:
        """`build(for_python)` makes one of numba's dispatchers."""
        functools.update_wrapper(self, function)
        self.py_func, self._build, self._inner = function, build, inner
        self.targetoptions = options  # numba reads these to inline it
        self._name = f"{function.__module__.partition('.kernels.')[2]}.{function.__name__}"
        cache.note_source(function.__module__)
        self._cache: cache.Cache | None = None
        #: The variants that run compiled, and the seconds that the others have had.
        self._ready: set[tuple[type, ...]] = set()
        self._spent: defaultdict[Any, float] = defaultdict(float)
        #: The variants that have failed on views, and get the arrays themselves.
        self._plain: set[tuple[type, ...]] = set()

    @functools.cached_property
    def dispatcher(self) -> Any:
        """What Python calls. Its code is cached."""
        dispatcher = self._build(True)
        self._cache = cache.attach(dispatcher, self._name, self.py_func.__module__)
        return dispatcher

    @functools.cached_property
    def part(self) -> Any:
        """What kernels call. It is compiled into each of them."""
        return self._build(False)

    def __reduce__(self) -> str:
        return self.py_func.__qualname__

    def __call__(self, *args: Any) -> Any:
        if deadline := _thread.deadline:
            if time.perf_counter() > deadline:
                raise Overdue
            return self.py_func(*args)
        if self._inner:
            return self.py_func(*args)
        variant = tuple([type(value) for value in args if isinstance(value, tuple)])
        if variant not in self._ready:
            if _thread.refuses and not self._is_cached(args):
                raise WouldCompile
            with _own_turn():
                if self._stays_uncompiled(variant, args):
                    with event.trigger_event(UNCOMPILED), contextlib.suppress(Overdue):
                        return self._in_python(variant, args)
                self._spent[variant] = np.inf
            result = self.dispatcher(*args)
            self._ready.add(variant)
            return result
        return self.dispatcher(*args)

    def _is_cached(self, args: tuple[Any, ...]) -> bool:
        dispatcher = self.dispatcher
        if self._cache is not None:
            with cache.or_no_cache():
                kinds = tuple(map(dispatcher.typeof_pyval, args))
                return self._cache.read(kinds, dispatcher.targetctx) is not None
        return False

    def _stays_uncompiled(self, variant: tuple[type, ...], args: tuple[Any, ...]) -> bool:
        if _insisting.get() or _always_compiles():
            return False
        arrays = list(_arrays(inspect.signature(self.py_func).parameters, args))
        tables = [array for name, array in arrays if name in ("z", "points")] or [arrays[0][1]]
        if tables[0].size > SMALL or sum(array.nbytes for _, array in arrays) > _RESTORED:
            return False
        if variant not in self._spent:
            return not self._is_cached(args) and self._tally(variant, 0.0) < _LIFETIME
        return self._spent[variant] < ALLOWANCE

    def _tally(self, variant: tuple[type, ...], seconds: float) -> float:
        """Add to the seconds of all processes, which are the size of a file, and return them."""
        name = f"{self._name}.{cache.digest(variant, self._cache and self._cache.stamp)}.spent"
        for folder in cache.folders():
            with contextlib.suppress(OSError):
                folder.mkdir(parents=True, exist_ok=True)
                with (folder / name).open("ab") as file:
                    file.write(b"." * round(seconds / _TICK))
                    return file.tell() * _TICK
        return 0.0

    def _in_python(self, variant: tuple[type, ...], args: tuple[Any, ...]) -> Any:
        """Raises Overdue, with the arguments as they were, if the call must be made again."""
        arrays = _arrays(inspect.signature(self.py_func).parameters, args)
        # `halt` is the caller's to change.
        saved = [(a, a.copy()) for name, a in arrays if a.flags.writeable and name != "halt"]
        began = time.perf_counter()
        try:
            _thread.deadline = began + ALLOWANCE - self._spent[variant]
            for plain in (True,) if variant in self._plain else (False, True):
                try:
                    with np.errstate(all="ignore"):
                        return self.py_func(*(args if plain else viewed(args)))
                except Exception:  # Python raises where machine code would go on with an infinity
                    for array, before in saved:
                        array[...] = before
                    self._plain.add(variant)
            raise Overdue
        finally:
            _thread.deadline, seconds = 0.0, time.perf_counter() - began
            self._spent[variant] += max(seconds, _TICK)
            self._tally(variant, seconds)


def can_wait(kernel: Any, *args: Any) -> bool:
    """Whether to leave a brief call to NumPy, since this kernel of one variant has no code yet."""
    if not isinstance(kernel, Kernel) or kernel._ready or _always_compiles():
        return False
    if () not in kernel._spent and kernel._is_cached(args):
        return False
    kernel._spent[()] += _TICK / 4
    return kernel._spent[()] < ALLOWANCE


def as_kernel(function: Any, build: Any, inner: bool, options: Any) -> Kernel:
    """Most calls in Python go to small functions that call no kernel. Those skip the clock."""
    callees = (function.__globals__.get(name) for name in function.__code__.co_names)
    if not inner or any(isinstance(callee, Kernel) for callee in callees):
        return Kernel(function, build, inner, options)
    leaf = type(Kernel.__name__, (Kernel,), {"__call__": staticmethod(function)})
    return leaf(function, build, inner, options)


@typeof_impl.register(Kernel)
def _as_dispatcher(kernel: Kernel, _: Any) -> Any:
    return numba.typeof(kernel.part)
