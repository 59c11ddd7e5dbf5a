"""The decorators that compile kernels, and the disk cache behind them."""

import contextlib
import functools
import hashlib
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import caching, types
from numba.extending import overload_method
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Flags = NDArray[np.int8]

EPS = float(np.finfo(np.float64).eps)

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)

_PACKAGE = __name__.rpartition(".")[0]
_IMPORT = re.compile(rf"^from ({re.escape(_PACKAGE)}[\w.]*) import", re.MULTILINE)
# Sums may be reordered, which lets them vectorise. Infinity and NaN retain their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
_COMMON: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


@functools.cache
def _fingerprint(module: str) -> str:
    """A hash of a kernel module's source and of every kernel module that it imports."""
    if not module.startswith(_PACKAGE + "."):
        return ""
    path = Path(__file__).parent.joinpath(*module.removeprefix(_PACKAGE + ".").split("."))
    source = path.with_suffix(".py").read_text(encoding="utf-8")
    parts = [source, *map(_fingerprint, _IMPORT.findall(source))]
    return hashlib.sha256("".join(parts).encode()).hexdigest()


class _Cache(caching.FunctionCache):
    """Numba's disk cache, with one index per signature and a stamp that covers callees.

    Numba stamps an entry with its own file alone, so an edited callee or loss would leave stale
    code in use. One index per signature stops two processes that compile different signatures at
    once from claiming the same data file.
    """

    def _choose_file(self, signature: Any) -> None:
        tuples = [t.instance_class for t in signature if isinstance(t, types.BaseNamedTuple)]
        modules = [self._py_func.__module__, *(cls.__module__ for cls in tuples)]
        suffix = hashlib.sha256(repr((signature, modules)).encode()).hexdigest()[:12]
        self._cache_file = caching.IndexDataCacheFile(
            cache_path=self._cache_path,
            filename_base=f"{self._impl.filename_base}.{suffix}",
            source_stamp=tuple(map(_fingerprint, modules)),
        )

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        self._choose_file(sig)
        return super().load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        self._choose_file(sig)
        with contextlib.suppress(OSError):  # a full disk costs a recompile, not the result
            super().save_overload(sig, data)


def _compiler(**options: Any) -> Callable[[_Function], _Function]:
    def decorate(function: _Function) -> _Function:
        dispatcher = numba.njit(nogil=True, **_COMMON, **options)(function)
        if dispatcher is function:  # NUMBA_DISABLE_JIT
            return function
        # Numba would compile a callee again for each integer constant that it is called with.
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: template(
            tuple(map(types.unliteral, args)), kws
        )
        with contextlib.suppress(RuntimeError):  # no directory is writable: run uncached
            dispatcher._cache = _Cache(function)
        return dispatcher

    return decorate


#: A kernel that allocates nothing. Without reference counts it compiles and runs faster.
kernel = _compiler(_nrt=False, fastmath=_REORDER)
#: The same, for a function that only other kernels call: no Python wrapper is compiled.
inner = _compiler(_nrt=False, fastmath=_REORDER, no_cpython_wrapper=True)
#: For a function of other kernels whose work dwarfs allocating its own arrays.
allocating = _compiler(_nrt=True, fastmath=_REORDER, no_cpython_wrapper=True)
#: A kernel whose floating-point operations run exactly as written.
strict_kernel = _compiler(_nrt=False, fastmath=False)


def c_function(function: Any, signature: Any, *, cache: bool) -> Any:
    """Compile a function for kernels to call by its `address`."""
    with contextlib.suppress(RuntimeError, OSError):  # as above
        return numba.cfunc(signature, cache=cache, error_model="numpy")(function)
    return numba.cfunc(signature, error_model="numpy")(function)


_exposed: dict[str, list[str]] = {}


def _expose_method(name: str, signature: inspect.Signature) -> None:
    arguments = list(signature.parameters)
    if name in _exposed:
        assert _exposed[name] == arguments, f"every {name} method must take {_exposed[name]}"
        return
    _exposed[name] = arguments

    def lookup(self: Any, *args: Any) -> Any:
        return getattr(self.instance_class, name, None)

    lookup.__signature__ = signature  # type: ignore[attr-defined]
    options = {**_COMMON, "_nrt": False, "fastmath": _REORDER}
    overload_method(types.BaseNamedTuple, name, strict=False, jit_options=options)(lookup)


def compiled_methods(cls: _Class) -> _Class:
    """Let kernels call the methods of a NamedTuple.

    A driver is then written once, and compiled and cached once for each class that it is given.
    Jitclasses and function arguments would do the same, but they miss the disk cache.
    """
    for name, member in vars(cls).items():
        if callable(member) and not name.startswith("_"):
            _expose_method(name, inspect.signature(member))
    return cls
