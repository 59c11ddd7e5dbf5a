"""A case loss that kernels call by address, so that they are compiled once for all losses."""

import ctypes
import functools
import numbers
import types as python_types
import warnings
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.errors import NumbaError
from numba.extending import intrinsic, overload

from robustopt.kernels.jit import Floats, c_function, inner, kernel

_VECTOR = types.CPointer(types.float64)
_SIGNATURE = types.void(types.intp, types.voidptr, _VECTOR, _VECTOR, _VECTOR, _VECTOR)
_CALLBACK = ctypes.CFUNCTYPE(None, ctypes.c_ssize_t, *[ctypes.c_void_p] * 5)

#: For each address, the code that must stay alive, and a loss from which it can be made again.
_linked: dict[int, tuple[Any, Any, bool]] = {}


class Curve(NamedTuple):
    """Code that tabulates a loss and its slope in eta, and the loss's numeric attributes."""

    address: int
    parameters: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        return _relinked, (*_linked[self.address][1:], self.parameters)


def _relinked(loss: Any, of_residual: bool, parameters: Floats) -> Curve:
    return Curve(link(loss, of_residual).address, parameters)


@intrinsic
def _call(
    context: Any, address: Any, m: Any, parameters: Any, y: Any, eta: Any, values: Any, slopes: Any
) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[2:], arguments[2:], strict=True)
        passed = [
            arguments[1],
            *(context.make_array(t)(context, builder, a).data for t, a in arrays),
        ]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(arguments[0], function.as_pointer()), passed)
        return context.get_dummy_value()

    return types.none(types.intp, types.intp, parameters, y, eta, values, slopes), generate


def _enter(
    address: int, m: int, parameters: Any, y: Any, eta: Any, values: Any, slopes: Any
) -> None:
    _CALLBACK(address)(m, *(array.ctypes.data for array in (parameters, y, eta, values, slopes)))


@overload(_enter, inline="always", strict=False)
def _compiled_enter(
    address: Any, m: Any, parameters: Any, y: Any, eta: Any, values: Any, slopes: Any
) -> Any:
    return lambda address, m, parameters, y, eta, values, slopes: _call(
        address, m, parameters, y, eta, values, slopes
    )


@inner
def tabulate(curve: Curve, m: int, y: Floats, eta: Floats, values: Floats, slopes: Floats) -> None:
    """The loss and its slope for the first m entries of contiguous vectors."""
    _enter(curve.address, m, curve.parameters, y, eta, values, slopes)


@kernel
def _tabulate(curve: Curve, block: Floats) -> None:
    tabulate(curve, block.shape[1], block[0], block[1], block[2], block[3])


def evaluate(curve: Curve, y: Any, eta: Any) -> tuple[Floats, Floats]:
    """The loss and its slope in eta, in the shape to which y and eta broadcast."""
    shape = np.broadcast_shapes(np.shape(y), np.shape(eta))
    block = np.empty((4, *shape))
    block[0], block[1] = y, eta
    _tabulate(curve, block.reshape(4, -1))
    return block[2], block[3]


# `_compiled` gives each class of loss its own copies of these names, and of the two loops.
_VALUE: Any = None
_SLOPE: Any = None
_RECORD: Any = None


def _of_residual(m: int, parameters: Any, y: Any, eta: Any, values: Any, slopes: Any) -> None:
    loss = numba.carray(parameters, 1, _RECORD)[0]
    for i in range(m):
        r = y[i] - eta[i]
        values[i], slopes[i] = _VALUE(loss, r), -_SLOPE(loss, r)


def _of_predictor(m: int, parameters: Any, y: Any, eta: Any, values: Any, slopes: Any) -> None:
    loss = numba.carray(parameters, 1, _RECORD)[0]
    for i in range(m):
        values[i], slopes[i] = _VALUE(loss, y[i], eta[i]), _SLOPE(loss, y[i], eta[i])


def _is_ours(*methods: Any) -> bool:
    """By where they were written, since `functools.wraps` copies their names."""
    homes = (getattr(method, "__globals__", {}).get("__name__", "") for method in methods)
    return all(home.startswith("robustopt.") for home in homes)


@functools.cache
def _compiled(value: Any, slope: Any, names: tuple[str, ...], of_residual: bool) -> Any:
    """Machine code for these methods, or the reason why numba cannot make it.

    Only ours are cached on disk: a user's may depend on globals that the cache cannot see.
    """
    loop = (_of_residual if of_residual else _of_predictor).__code__
    record = np.dtype([(name, float) for name in (*names, "_")])
    try:
        methods = (numba.njit(method, error_model="numpy") for method in (value, slope))
        scope = globals() | dict(zip(("_VALUE", "_SLOPE"), methods, strict=True), _RECORD=record)
        function = python_types.FunctionType(loop, scope)
        function.__qualname__ = f"{value.__qualname__}.{slope.__qualname__}.{'.'.join(names)}"
        function.__qualname__ += loop.co_name
        modules = (__name__, value.__module__, slope.__module__) if _is_ours(value, slope) else ()
        return c_function(function, _SIGNATURE, *modules)
    except (NumbaError, TypeError, KeyError) as error:  # KeyError: an attribute is no number
        return next(line for line in str(error).splitlines()[1:] + [str(error)] if line.strip())


def _interpreted(loss: Any, of_residual: bool) -> Any:
    """The same through Python, for methods that numba cannot compile."""

    def loop(m: int, _: Any, *addresses: int) -> None:
        y, eta, values, slopes = (
            np.ctypeslib.as_array((ctypes.c_double * m).from_address(a)) for a in addresses
        )
        for i in range(m):
            at = (y[i] - eta[i],) if of_residual else (y[i], eta[i])
            try:
                with np.errstate(all="ignore"):
                    values[i], slopes[i] = loss.value(*at), loss.slope(*at) * (1 - 2 * of_residual)
            except OverflowError:
                values[i], slopes[i] = np.inf, np.nan
            except Exception:  # it cannot pass through a kernel, and NaN fails every check
                values[i] = slopes[i] = np.nan

    return _CALLBACK(loop)


def _as_built_in(loss: Any, known: dict[str, Any]) -> Any:
    """Losses share the code that they take from ours, so it must not travel as one of them."""
    value, slope = type(loss).value, type(loss).slope
    if not _is_ours(value, slope):
        return loss
    owner = value.__globals__[value.__qualname__.partition(".")[0]]
    if owner.slope is not slope:
        return loss
    plain = object.__new__(owner)
    vars(plain).update(known)
    return plain


def link(loss: Any, of_residual: bool) -> Curve:
    """The curve of an object whose methods `value` and `slope` will never change their meaning."""
    attributes = {name: getattr(loss, name) for name in dir(loss) if not name.startswith("__")}
    known = {name: a for name, a in attributes.items() if isinstance(a, numbers.Real)}
    code = None
    if not numba.config.DISABLE_JIT and not {"value", "slope"} & set(getattr(loss, "__dict__", ())):
        code = _compiled(type(loss).value, type(loss).slope, tuple(known), of_residual)
    if isinstance(code, str):
        message = f"{type(loss).__name__} runs slowly, because numba cannot compile it: {code}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if code is None or isinstance(code, str):
        code = _interpreted(loss, of_residual)
        address = ctypes.cast(code, ctypes.c_void_p).value
    else:
        address, loss = code.address, _as_built_in(loss, known)
    assert address is not None
    _linked.setdefault(address, (code, loss, of_residual))
    return Curve(address, np.array([*known.values(), 0.0], float))
