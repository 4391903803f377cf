"""SIMD vectors for Numba: four doubles, or eight singles.

The search works on rows of 10 to 40 numbers, and LLVM's own vectoriser leaves most of such a row
to a scalar remainder loop. These types compile to portable LLVM vector instructions. Arithmetic
and comparisons use the usual operators, where a number stands for itself in every lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from pyomo_mersp.numerics.jit.pointers import element_at, intrinsic

LANES, SINGLE_LANES = 4, 8
TAG_BITS = 13  # room for the index of any variable
Vector = Any  # for annotations

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_WORDS = ir.VectorType(_INT64, LANES)
_LANE_NUMBERS = ir.Constant(_WORDS, list(range(LANES)))


class LanesType(types.Type):
    def __init__(self, scalar: Any, count: int) -> None:
        self.scalar, self.count = scalar, count
        super().__init__(f"Lanes({scalar}, {count})")


_doubles, _mask = LanesType(types.float64, LANES), LanesType(types.boolean, LANES)
_vector_of = {types.float64: _doubles, types.float32: LanesType(types.float32, SINGLE_LANES)}


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        scalar = manager[lanes.scalar].get_value_type()
        super().__init__(manager, lanes, ir.VectorType(scalar, lanes.count))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    indices = ir.Constant(ir.VectorType(_INT32, len(order)), order)
    return builder.shuffle_vector(vector, vector, indices)


def _broadcast(builder: Any, scalar: Any, count: int = LANES) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INT32(0)), [0] * count)


def _lanes_of(*kinds: Any) -> Any:
    """The vector type among the arguments. Numbers alone make doubles."""
    vectors = (k for k in kinds if isinstance(k, LanesType) and k.scalar != types.boolean)
    return next(vectors, _doubles)


def _mask_of(*kinds: Any) -> Any:
    return LanesType(types.boolean, _lanes_of(*kinds).count)


def _lanewise(build: Callable[..., Any]) -> Callable[..., Any]:
    """Code for `build(builder, *arguments)`, with each number broadcast."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _lanes_of(*signature.args)
        vectors = [
            _broadcast(builder, context.cast(builder, value, kind, lanes.scalar), lanes.count)
            if isinstance(kind, types.Number)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return build(builder, *vectors)

    return generate


def _define_operator(symbol: Any, result: Callable[..., Any], build: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        applies = isinstance(left, LanesType) or isinstance(right, LanesType)
        return result(left, right) if applies else None

    type_callable(symbol)(lambda _: typer)
    for kinds in ((LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType)):
        lower_builtin(symbol, *kinds)(_lanewise(build))


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _comparison(relation: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(relation, a, b)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_operator(getattr(operator, _name), _lanes_of, _arithmetic(_instruction))
    _define_operator(getattr(operator, f"i{_name}"), _lanes_of, _arithmetic(_instruction))
for _name, _relation in (("gt", ">"), ("lt", "<"), ("ge", ">="), ("le", "<=")):
    _define_operator(getattr(operator, _name), _mask_of, _comparison(_relation))
_define_operator(operator.and_, _mask_of, lambda builder, a, b: builder.and_(a, b))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _reduction(combine: Callable[..., Any]) -> Any:
    def build(builder: Any, vector: Any) -> Any:
        for order in ([2, 3, 0, 1], [1, 0, 3, 2]):
            vector = combine(builder, vector, _shuffle(builder, vector, order))
        return builder.extract_element(vector, _INT32(0))

    return intrinsic(lambda _, vector: (types.float64(_doubles), _lanewise(build)))


def _square_root(builder: Any, vector: Any) -> Any:
    kind = ir.FunctionType(vector.type, [vector.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
    return builder.call(function, [vector])


def _lane_bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(mask.type.count)), _INT64)


def _select(builder: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(mask, chosen, otherwise)


sqrt = intrinsic(lambda _, a: (_doubles(_doubles), _lanewise(_square_root)))
bits = intrinsic(lambda _, mask: (types.int64(mask), _lanewise(_lane_bits)))
where = intrinsic(lambda _, mask, a, b: (_lanes_of(a, b)(mask, a, b), _lanewise(_select)))
# These two give their second argument where either is NaN.
larger = intrinsic(lambda _, a, b: (_lanes_of(a, b)(a, b), _lanewise(_larger)))
smaller = intrinsic(lambda _, a, b: (_lanes_of(a, b)(a, b), _lanewise(_smaller)))
total = _reduction(lambda builder, a, b: builder.fadd(a, b))
largest = _reduction(_larger)
smallest = _reduction(_smaller)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _broadcast(builder, values[0], signature.return_type.count)

    return _vector_of[number](number), generate


@intrinsic
def trailing_zeros(_: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.int64(types.int64), generate


@intrinsic
def within(_: Any, start: Any, count: Any) -> Any:
    """The lanes whose index, counted from `start`, is below `count`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        room = _broadcast(builder, builder.sub(values[1], values[0]))
        return builder.icmp_signed("<", _LANE_NUMBERS, room)

    return _mask(types.int64, types.int64), generate


@intrinsic
def tagged(_: Any, scores: Any, start: Any) -> Any:
    """Finite scores with their index in the lowest bits, so that a maximum carries its place."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        high = ir.Constant(_WORDS, [-1 << TAG_BITS] * LANES)
        cleared = builder.and_(builder.bitcast(values[0], _WORDS), high)
        indices = builder.add(_broadcast(builder, values[1]), _LANE_NUMBERS)
        return builder.bitcast(builder.or_(cleared, indices), values[0].type)

    return _doubles(_doubles, types.int64), generate


@intrinsic
def tag(_: Any, score: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.and_(builder.bitcast(values[0], _INT64), _INT64((1 << TAG_BITS) - 1))

    return types.int64(types.float64), generate


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_value_type(signature.return_type)
        return builder.load(
            builder.bitcast(element_at(builder, *values), kind.as_pointer()), align=4
        )

    return _vector_of[pointer.dtype](pointer, types.int64), generate


@intrinsic
def store(_: Any, pointer: Any, index: Any, doubles: Any) -> Any:
    """Store four numbers, rounded to the pointer's type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(context.get_value_type(pointer.dtype), LANES)
        target = builder.bitcast(element_at(builder, *values[:2]), kind.as_pointer())
        builder.store(builder.fptrunc(values[2], kind), target, align=4)

    return types.none(pointer, types.int64, _doubles), generate
