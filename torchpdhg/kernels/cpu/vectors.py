"""A SIMD register as a Numba value, for kernels that are written as plain loops.

Vectors take +, − and ×, and those of integers & and >>, with one another or with a number on the right.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from torchpdhg.kernels.cpu.lanes import FLAGS, Lanes, has_feature

_intrinsic: Any = intrinsic


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _place(kind: Vector, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), context.get_value_type(kind).as_pointer())


@_intrinsic(prefer_literal=True)
def load(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """A constant `count` of entries of a contiguous array, from a flat offset on. Bounds are not checked."""
    kind = Vector(array.dtype, count.literal_value)
    return kind(array, types.intp, count), lambda *call: call[1].load(_place(kind, *call), align=4)


@_intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _place(value, context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, Vector(array.dtype, value.count)), emit


@_intrinsic(prefer_literal=True)
def filled(_: Any, value: Any, count: Any) -> Any:
    kind = Vector(types.unliteral(value), count.literal_value)
    return kind(kind.dtype, count), lambda _, builder, __, given: Lanes.splat(builder, given[0], kind.count).value


@_intrinsic
def as_float(_: Any, value: Any, like: Any) -> Any:
    """Integers below 2³¹, as a vector of the kind of `like`."""
    return like(value, like), lambda context, builder, _, given: builder.sitofp(given[0], context.get_value_type(like))


@_intrinsic
def truncated(_: Any, value: Any) -> Any:
    kind = Vector(types.int32, value.count)
    return kind(value), lambda context, builder, _, given: builder.fptosi(given[0], context.get_value_type(kind))


@_intrinsic
def first_lane(_: Any, value: Any) -> Any:
    return value.dtype(value), lambda _, builder, __, given: builder.extract_element(given[0], ir.IntType(32)(0))


@_intrinsic
def lesser(_: Any, value: Any, other: Any) -> Any:
    return value(value, value), lambda _, builder, __, two: Lanes(builder, two[0]).at_most(Lanes(builder, two[1])).value


@_intrinsic
def positive_part(_: Any, value: Any) -> Any:
    return value(value), lambda _, builder, __, given: Lanes(builder, given[0]).at_least(0).value


def has_permutation() -> bool:
    return has_feature("avx2")


def _x86(builder: Any, name: str, result: Any, *values: Any) -> Any:
    typed = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, typed, f"llvm.x86.{name}"), values)


def _permuted(builder: Any, window: Any, index: Any) -> Any:
    if window.type.element == ir.FloatType() and has_permutation():
        return _x86(builder, "avx2.permps", window.type, window, index)
    result, word = window, ir.IntType(32)
    for lane in map(word, range(8)):
        source = builder.and_(builder.extract_element(index, lane), word(7))
        result = builder.insert_element(result, builder.extract_element(window, source), lane)
    return result


@_intrinsic
def permuted(_: Any, window: Any, index: Any) -> Any:
    """window[index % 8], for eight lanes. It is one instruction for float32 where `has_permutation`."""
    return window(window, index), lambda _, builder, __, given: _permuted(builder, *given)


@_intrinsic
def picked(_: Any, array: Any, offset: Any, index: Any) -> Any:
    """array[offset + index % 8], for eight lanes."""
    kind = Vector(array.dtype, 8)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        byte, place = ir.IntType(8), _place(kind, context, builder, signature, given)
        if array.dtype != types.float32 or not has_permutation():
            return _permuted(builder, builder.load(place, align=4), given[2])
        # A plain load would be folded into the permutation, which then takes AMD's processors twice as long.
        window = _x86(builder, "avx.ldu.dq.256", ir.VectorType(byte, 32), builder.bitcast(place, byte.as_pointer()))
        return _permuted(builder, builder.bitcast(window, context.get_value_type(kind)), given[2])

    return kind(array, types.intp, index), emit


def _define(symbol: Any, name: str) -> None:
    @_intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(_: Any, builder: Any, __: Any, given: Any) -> Any:
            other = given[1] if right == left else Lanes.splat(builder, given[1], left.count).value
            if isinstance(left.dtype, types.Float):
                return getattr(builder, f"f{name}")(given[0], other, flags=FLAGS)
            return getattr(builder, name)(given[0], other)

        return left(left, left if isinstance(right, Vector) else left.dtype), emit

    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    def typed(left: Any, right: Any) -> Any:
        return implementation if isinstance(left, Vector) else None

    overload(symbol)(typed)


for _symbol, _name in [
    (operator.add, "add"),
    (operator.sub, "sub"),
    (operator.mul, "mul"),
    (operator.and_, "and_"),
    (operator.rshift, "lshr"),
]:
    _define(_symbol, _name)
