"""The decorators that compile kernels."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import types
from numba.core.datamodel.models import TupleModel
from numba.extending import overload_method, register_model, typeof_impl
from numpy.typing import NDArray

from robustopt.kernels.runtime import cache
from robustopt.kernels.runtime.linking import Linker
from robustopt.kernels.runtime.tiers import as_kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Flags = NDArray[np.int8]

EPS = float(np.finfo(np.float64).eps)

_Function = TypeVar("_Function", bound=Callable[..., Any])
_Class = TypeVar("_Class", bound=type)

# Sums may be reordered, which lets them vectorise. Infinity and NaN retain their meaning.
_REORDER = {"reassoc", "contract", "nsz"}
_COMMON: dict[str, Any] = {
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "pipeline_class": Linker,
}


def _dispatcher(function: Any, options: dict[str, Any], for_python: bool) -> Any:
    dispatcher = numba.njit(**options, no_cpython_wrapper=not for_python)(function)
    # Numba would compile a callee again for each integer constant that it is called with.
    if (template := getattr(dispatcher, "get_call_template", None)) is not None:
        dispatcher.get_call_template = lambda args, kws: template(
            tuple(map(types.unliteral, args)), kws
        )
    return dispatcher


def _compiler(inner: bool, **options: Any) -> Callable[[_Function], _Function]:
    def decorate(function: _Function) -> Any:
        if numba.config.DISABLE_JIT:
            return function
        return as_kernel(
            function, functools.partial(_dispatcher, function, options), inner, options
        )

    return decorate


#: A kernel that allocates nothing. Without reference counts it compiles and runs faster.
kernel = _compiler(False, **_COMMON, nogil=True, _nrt=False, fastmath=_REORDER)
#: The same, for a function that only other kernels call: no Python wrapper is compiled.
inner = _compiler(True, **_COMMON, nogil=True, _nrt=False, fastmath=_REORDER)
#: For a function of other kernels whose work dwarfs allocating its own arrays.
allocating = _compiler(True, **_COMMON, nogil=True, _nrt=True, fastmath=_REORDER)
#: A kernel whose floating-point operations run exactly as written.
strict_kernel = _compiler(False, **_COMMON, nogil=True, _nrt=False, fastmath=False)
#: A part of one kernel, which is compiled as if it were written there.
inlined = _compiler(True, inline="always", pipeline_class=Linker)


def c_function(function: Any, signature: Any, *modules: str) -> Any:
    """Compile a function for kernels to call by its `address`.

    It is cached if `modules` names all the source that it depends on.
    """
    compiler = None
    with cache.or_no_cache():
        from numba.core.ccallback import CFunc

        kinds = signature.args, signature.return_type
        compiler = CFunc(function, kinds, locals={}, options={"error_model": "numpy"})
    if not (modules and compiler and cache.attach(compiler, function.__qualname__, *modules)):
        return numba.cfunc(signature, error_model="numpy")(function)
    compiler.compile()
    return compiler


class WithMethods(types.NamedTuple):
    """numba's type for our NamedTuples. Methods are declared on it, and so on nobody else's."""


register_model(WithMethods)(TupleModel)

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
    overload_method(WithMethods, name, strict=False, jit_options=options)(lookup)


def compiled_methods(cls: _Class) -> _Class:
    """Let kernels call the methods of a NamedTuple.

    A driver is then written once, and compiled and cached once for each class that it is given.
    Jitclasses and function arguments would do the same, but they miss the disk cache.
    Only a tuple that was built in Python has its methods in a kernel.
    """

    @typeof_impl.register(cls)
    def typeof(value: Any, context: Any) -> WithMethods:
        return WithMethods([typeof_impl(field, context) for field in value], type(value))

    cache.note_source(cls.__module__)
    for name, member in vars(cls).items():
        if callable(member) and not name.startswith("_"):
            _expose_method(name, inspect.signature(member))
    return cls
