"""NamedTuples that kernels pass to each other as one address.

numba would pass each array of a tuple as seven or more numbers, at every call. With a dozen arrays
of scratch, that is most of the code to compile, and a fifth of the time to run it.
"""

from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.datamodel.models import PrimitiveModel
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    infer_getattr,
    lower_getattr_generic,
    register_model,
    typeof_impl,
    unbox,
)

_Class = TypeVar("_Class", bound=type)


class Record(types.Type):
    """numba's type for the address of a NamedTuple. A kernel can only read its fields by name."""

    def __init__(self, pointee: Any) -> None:
        self.pointee = pointee
        super().__init__(f"&{pointee.instance_class.__module__}.{pointee}")

    @property
    def key(self) -> Any:
        return self.pointee

    @property
    def mangling_args(self) -> Any:
        return f"{self.pointee.instance_class.__name__}_{self._code}", ()


class _Pointee(ir.LiteralStructType):
    """The memory of a record. It never changes once Python has handed it over."""


@register_model(Record)
class _Model(PrimitiveModel):
    def __init__(self, manager: Any, kind: Record) -> None:
        fields = _Pointee([manager.lookup(field).get_value_type() for field in kind.pointee])
        super().__init__(manager, kind, fields.as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key = Record

    def generic_resolve(self, kind: Record, name: str) -> Any:
        names = kind.pointee.fields
        return kind.pointee[names.index(name)] if name in names else None


@lower_getattr_generic(Record)
def _read(context: Any, builder: Any, kind: Record, address: Any, name: str) -> Any:
    place = kind.pointee.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, address, 0, place))
    return impl_ret_borrowed(context, builder, kind.pointee[place], value)


@unbox(Record)
def _from_python(kind: Record, value: Any, c: Any) -> NativeValue:
    whole, address = c.unbox(kind.pointee, value), c.context.get_value_type(kind)
    memory = cgutils.alloca_once(c.builder, address.pointee)
    for place in range(len(kind.pointee)):
        field = cgutils.gep_inbounds(c.builder, memory, 0, place)
        c.builder.store(c.builder.extract_value(whole.value, place), field)
    return NativeValue(memory, whole.is_error, whole.cleanup)


def by_address(cls: _Class) -> _Class:
    """Pass this NamedTuple by its address. It must be built in Python."""

    @typeof_impl.register(cls)
    def typeof(value: Any, context: Any) -> Record:
        return Record(types.NamedTuple([typeof_impl(field, context) for field in value], cls))

    return cls


class _Attributes(ir.values.ArgumentAttributes):
    _known = {**ir.values.ArgumentAttributes._known, "readonly": False}


def describe_arguments(module: Any, target_data: Any) -> None:
    """Tell LLVM that a record can be read at any time, so that no loop reads it again."""
    for function in module.functions:
        for argument in function.args:
            if isinstance(fields := getattr(argument.type, "pointee", None), _Pointee):
                argument.attributes = _Attributes(["noalias", "readonly"])
                argument.attributes.dereferenceable = fields.get_abi_size(target_data)
                argument.attributes.align = 8
