"""Raw pointers for Numba. Nothing checks an index.

Numba's arrays add reference counting and seven arguments to every call, which costs more than
the small functions of the search themselves. A pointer can be indexed and shifted by an integer.
"""

import operator
from typing import Annotated, Any

import numpy as np
from numba import extending, types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    lower_builtin,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    type_callable,
)

Pointer = Any  # for annotations
# The fields of an entry point's memory: a NumPy array in Python, and a pointer in compiled code.
Doubles = Annotated[Any, np.float64]
Integers = Annotated[Any, np.int64]
Bytes = Annotated[Any, np.int8]
intrinsic: Any = extending.intrinsic  # its result takes other arguments than the function has


def record_type(integers: str, floats: str) -> np.dtype:
    """Fields with these names, which compiled code reads through a pointer."""
    fields = [(name, "i8") for name in integers.split()]
    return np.dtype(fields + [(name, "f8") for name in floats.split()], align=True)


class PointerType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Pointer({dtype})")

    @property
    def key(self) -> Any:
        return self.dtype  # not the name, which two classes of memory may share


@register_model(PointerType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: Any) -> None:
        super().__init__(manager, pointer, manager[pointer.dtype].get_data_type().as_pointer())


def element_at(builder: Any, pointer: Any, index: Any) -> Any:
    # Stops LLVM from unrolling and re-vectorising the calling function's short loops, which
    # slows both them and the compilation.
    builder.function.attributes.add("optsize")
    return builder.gep(pointer, [index], inbounds=True)


@intrinsic
def viewed(_: Any, pointer: Any, dtype: Any) -> Any:
    """The same address, holding elements of another type."""
    result = PointerType(dtype.instance_type)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(pointer, dtype), generate


def _define_pointer_operators() -> None:
    def shift(pointer: Any, offset: Any) -> Any:
        return pointer if isinstance(pointer, PointerType) else None

    def get(pointer: Any, index: Any) -> Any:
        if not isinstance(pointer, PointerType):
            return None
        return pointer if isinstance(pointer.dtype, types.Record) else pointer.dtype

    def put(pointer: Any, index: Any, value: Any) -> Any:
        return types.none if isinstance(pointer, PointerType) else None

    type_callable(operator.add)(lambda _: shift)
    type_callable(operator.getitem)(lambda _: get)
    type_callable(operator.setitem)(lambda _: put)

    @lower_builtin(operator.add, PointerType, types.Integer)
    def place(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        index = context.cast(builder, values[1], signature.args[1], types.int64)
        return element_at(builder, values[0], index)

    @lower_builtin(operator.getitem, PointerType, types.Integer)
    def read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = place(context, builder, signature, values)
        return element if isinstance(signature.return_type, PointerType) else builder.load(element)

    @lower_builtin(operator.setitem, PointerType, types.Integer, types.Number)
    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = context.cast(builder, values[2], signature.args[2], signature.args[0].dtype)
        builder.store(value, place(context, builder, signature, values))


def _define_record_fields() -> None:
    """A pointer to a NumPy record has its fields. Numba's own records cannot sit in a tuple."""

    @infer_getattr
    class Fields(AttributeTemplate):
        key = PointerType

        def generic_resolve(self, pointer: Any, name: str) -> Any:  # type: ignore[override]
            return pointer.dtype.typeof(name)

    def field(context: Any, builder: Any, record: Any, pointer: Any, name: str) -> Any:
        kind = context.get_data_type(record.typeof(name))
        return cgutils.get_record_member(builder, pointer, record.offset(name), kind)

    @lower_getattr_generic(PointerType)
    def read(context: Any, builder: Any, pointer: Any, value: Any, name: str) -> Any:
        return builder.load(field(context, builder, pointer.dtype, value, name))

    @lower_setattr_generic(PointerType)
    def write(context: Any, builder: Any, signature: Any, values: Any, name: str) -> Any:
        record = signature.args[0].dtype
        value = context.cast(builder, values[1], signature.args[1], record.typeof(name))
        builder.store(value, field(context, builder, record, values[0], name))


_define_pointer_operators()
_define_record_fields()
