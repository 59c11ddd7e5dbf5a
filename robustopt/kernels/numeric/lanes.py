"""Two loops over 16 single-precision lanes, which the compiler does not vectorise by itself.

Each is written in NumPy, for uncompiled kernels, and in LLVM's vector type, which any processor has
or imitates. All arrays are contiguous.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

Singles = NDArray[np.float32]

#: A lane is a corner of so many dimensions. Bit j of its number is set at the j-th upper end.
BITS = 4
LANES = 1 << BITS
#: The second parts that `sum_minima` takes at a time, so that its sums stay in registers.
TOGETHER = 4

_SIGNS = 2.0 * (np.arange(LANES) >> np.arange(BITS)[:, None] & 1) - 1.0
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


def _lanes_at(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _VECTOR.as_pointer())


def _in_every_lane(builder: Any, pointer: Any) -> Any:
    index, empty = ir.IntType(32), ir.Constant(_VECTOR, ir.Undefined)
    first = builder.insert_element(empty, builder.load(pointer), index(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(index, LANES), None))


def _emitted(emit: Callable[..., None]) -> Callable[[Any], Any]:
    """In kernels, `emit(builder, at, start, m)` stands for a function of (a, b, start, m, out).

    `at(array, line, place)` points into the array a, b or out, which are numbered from 0.
    """

    @intrinsic
    def call(_: Any, a: Any, b: Any, start: Any, m: Any, out: Any) -> Any:
        def write(context: Any, builder: Any, signature: Any, values: Any) -> None:
            def at(array: int, *place: Any) -> Any:
                kind, value = signature.args[(0, 1, 4)[array]], values[(0, 1, 4)[array]]
                index = [cgutils.intp_t(i) if isinstance(i, int) else i for i in place]
                own = context.make_array(kind)(context, builder, value)
                return cgutils.get_item_pointer(context, builder, kind, own, index)

            emit(builder, at, *values[2:4])

        return types.void(a, b, types.intp, types.intp, out), write

    def compiled(a: Any, b: Any, start: Any, m: Any, out: Any) -> Any:
        def body(a: Any, b: Any, start: Any, m: Any, out: Any) -> None:
            call(a, b, start, m, out)

        return body

    def decorate(function: Any) -> Any:
        overload(function, jit_options={"_nrt": False}, strict=False)(compiled)
        return function

    return decorate


def _emit_corner_values(builder: Any, at: Any, start: Any, m: Any) -> None:
    with cgutils.for_range(builder, m) as loop:
        total = _in_every_lane(builder, at(0, loop.index))
        for j, signs in enumerate(_SIGNS.tolist()):
            slope = _in_every_lane(builder, at(1, builder.add(start, start.type(j)), loop.index))
            term = builder.fmul(slope, ir.Constant(_VECTOR, signs), flags=["contract"])
            total = builder.fadd(total, term, flags=["contract"])
        builder.store(total, _lanes_at(builder, at(2, loop.index, 0)), align=4)


@_emitted(_emit_corner_values)
def corner_values(centres: Singles, slopes: Singles, start: int, m: int, out: Singles) -> None:
    """out[i] is centres[i], plus or minus each of slopes[start : start + BITS, i]."""
    out[:m] = centres[:m, None] + slopes[start : start + BITS, :m].T @ _SIGNS


def _emit_sum_minima(builder: Any, at: Any, start: Any, m: Any) -> None:
    sums = [cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, None)) for _ in range(TOGETHER)]
    with cgutils.for_range(builder, m) as loop:
        first = builder.load(_lanes_at(builder, at(0, loop.index, 0)), align=4)
        for j, total in enumerate(sums):
            second = _in_every_lane(builder, at(1, loop.index, builder.add(start, start.type(j))))
            least = builder.select(builder.fcmp_ordered("<", first, second), first, second)
            builder.store(builder.fadd(builder.load(total), least), total)
    for j, total in enumerate(sums):
        builder.store(builder.load(total), _lanes_at(builder, at(2, LANES * j)), align=4)


@_emitted(_emit_sum_minima)
def sum_minima(firsts: Singles, seconds: Singles, start: int, m: int, out: Singles) -> None:
    """out[LANES j + l] is the sum over i < m of min(firsts[i, l], seconds[i, start + j])."""
    minima = np.minimum(firsts[:m, None], seconds[:m, start : start + TOGETHER, None])
    out[: LANES * TOGETHER] = minima.sum(axis=0).ravel()
