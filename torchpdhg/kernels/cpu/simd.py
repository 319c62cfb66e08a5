"""Explicit SIMD vectors for Numba, whose auto-vectoriser cannot prove that a dozen pointers do not alias.

Python arithmetic on `Lanes` emits LLVM vector instructions, so loops over channels and axes unroll while a kernel is
built. `Vector` is the same register as a Numba value, for kernels that are written as plain loops. Vectors take +, −
and ×, and those of integers & and >>, with one another or with a number on the right.
"""

import operator
from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, models, overload, register_model

# Fused multiply-add is allowed; reordering is not, so results do not depend on the thread count.
FLAGS = ("contract",)


@cache
def has_feature(name: str) -> bool:
    """Whether Numba's target CPU has an instruction set such as "avx2", respecting NUMBA_CPU_FEATURES."""
    chosen = vars(config)["CPU_FEATURES"]
    return f"+{name}" in (codegen.get_host_cpu_features() if chosen is None else chosen).split(",")


def get_vector_bytes() -> int:
    return 64 if has_feature("avx512f") else 32


class Lanes:
    """One SIMD register of floats, whose Python arithmetic emits LLVM vector instructions."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @staticmethod
    def splat(builder: ir.IRBuilder, scalar: ir.Value, count: int) -> "Lanes":
        kind, index = ir.VectorType(scalar.type, count), ir.IntType(32)
        first = builder.insert_element(kind(ir.Undefined), scalar, index(0))
        return Lanes(builder, builder.shuffle_vector(first, first, ir.VectorType(index, count)(None)))

    def _unwrap(self, other: Any) -> ir.Value:
        if isinstance(other, Lanes):
            return other.value
        return ir.Constant(self.value.type, [float(other)] * self.value.type.count)

    def _apply(self, name: str, left: Any, right: Any) -> "Lanes":
        return Lanes(self.builder, getattr(self.builder, name)(self._unwrap(left), self._unwrap(right), flags=FLAGS))

    def __add__(self, other: Any) -> "Lanes":
        return self._apply("fadd", self, other)

    def __radd__(self, other: float) -> "Lanes":
        return self if other == 0 else self + other

    def __sub__(self, other: Any) -> "Lanes":
        return self._apply("fsub", self, other)

    def __rsub__(self, other: float) -> "Lanes":
        return self._apply("fsub", other, self)

    def __mul__(self, other: Any) -> "Lanes":
        return self._apply("fmul", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Lanes":
        return self._apply("fdiv", self, other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._apply("fdiv", other, self)

    def __neg__(self) -> "Lanes":
        return Lanes(self.builder, self.builder.fneg(self.value))

    def _call(self, name: str) -> "Lanes":
        kind = self.value.type
        suffix = f"v{kind.count}f{32 if kind.element == ir.FloatType() else 64}"
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), f"llvm.{name}.{suffix}"
        )
        return Lanes(self.builder, self.builder.call(function, [self.value]))

    def __abs__(self) -> "Lanes":
        return self._call("fabs")

    def sqrt(self) -> "Lanes":
        return self._call("sqrt")

    @property
    def has_fast_root(self) -> bool:
        return self.value.type.element == ir.FloatType() and has_feature("avx2")

    def divide_by_root(self, square: "Lanes") -> "Lanes":
        """Compute self / √square in each SIMD lane. `square` must be finite and not subnormal.

        A root and a division take longer than all the rest of an iteration. The processor's estimate, of 14 bits
        with AVX-512 and 12 with AVX2, and one Newton step come within two rounding errors without either.
        """
        if not self.has_fast_root:
            return self / square.sqrt()
        wide = self.value.type.count == 16
        name = "llvm.x86.avx512.rsqrt14.ps.512" if wide else "llvm.x86.avx.rsqrt.ps.256"
        arguments = [square.value, square.value, ir.IntType(16)(-1)] if wide else [square.value]
        kind = ir.FunctionType(self.value.type, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        estimate = Lanes(self.builder, self.builder.call(function, arguments))
        return (0.5 * self * estimate) * (3 - square * estimate * estimate)

    def if_above(self, limit: Any, then: Any, otherwise: Any) -> "Lanes":
        above = self.builder.fcmp_ordered(">", self.value, self._unwrap(limit))
        return Lanes(self.builder, self.builder.select(above, self._unwrap(then), self._unwrap(otherwise)))

    def at_least(self, other: Any) -> "Lanes":
        return self.if_above(other, self, other)

    def at_most(self, other: Any) -> "Lanes":
        return Lanes(self.builder, self._unwrap(other)).if_above(self, self, other)

    def widen(self) -> "Lanes":
        wide = ir.VectorType(ir.DoubleType(), self.value.type.count)
        return self if wide == self.value.type else Lanes(self.builder, self.builder.fpext(self.value, wide))

    def sum(self) -> ir.Value:
        values = [self.builder.extract_element(self.value, ir.IntType(32)(i)) for i in range(self.value.type.count)]
        while len(values) > 1:
            values = [self.builder.fadd(a, b) for a, b in zip(values[::2], values[1::2], strict=True)]
        return values[0]


class Emitter:
    """A code generator for LLVM vector loads and stores on a Numba intrinsic's array arguments.

    `values` holds their pointers.
    """

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.index = builder, ir.IntType(64)
        self.values = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        self.size = signature.args[0].dtype.bitwidth // 8
        self.vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), get_vector_bytes() // self.size)

    def at(self, array: Any, *offsets: Any) -> Any:
        for offset in offsets:
            array = self.builder.gep(array, [self.index(offset) if isinstance(offset, int) else offset])
        return array

    def load_scalar(self, array: Any, *offsets: Any) -> Any:
        return self.builder.load(self.at(array, *offsets))

    def load(self, array: Any, *offsets: Any) -> Lanes:
        place = self.builder.bitcast(self.at(array, *offsets), self.vector.as_pointer())
        return Lanes(self.builder, self.builder.load(place, align=self.size))

    def store(self, value: Lanes, array: Any, *offsets: Any) -> None:
        place = self.builder.bitcast(self.at(array, *offsets), self.vector.as_pointer())
        self.builder.store(value.value, place, align=self.size)

    def make_cell(self, value: Lanes | None = None) -> Any:
        """Allocate a mutable SIMD accumulator, zero by default, which the compiler keeps in a register."""
        return cgutils.alloca_once_value(self.builder, self.vector(None) if value is None else value.value)

    def read_cell(self, cell: Any) -> Lanes:
        return Lanes(self.builder, self.builder.load(cell))

    def add(self, cell: Any, value: Lanes) -> None:
        self.builder.store((self.read_cell(cell) + value).value, cell)

    def mask_tail(self, value: Lanes, count: Any, vector: int) -> Lanes:
        """Zero the SIMD lanes of `value` that lie past the end of the data, which has `count` valid entries.

        `value` is vector number `vector` in a run of consecutive vectors, and `count` is from the run's start.
        """
        lanes, builder = self.vector.count, self.builder
        places = ir.Constant(self.vector, [float(vector * lanes + lane) for lane in range(lanes)])
        limit = Lanes.splat(builder, builder.sitofp(count, self.vector.element), lanes)
        return limit.if_above(Lanes(builder, places), value, 0.0)


_intrinsic: Any = intrinsic


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"Vector({dtype}, {count})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), kind.count))


def _locate(kind: Vector, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), context.get_value_type(kind).as_pointer())


@_intrinsic(prefer_literal=True)
def load(_: Any, array: Any, offset: Any, count: Any) -> Any:
    """Load `count` consecutive entries of a contiguous array, from the flat index `offset`, as one SIMD vector."""
    # `count` must be a compile-time constant. Bounds are not checked.
    kind = Vector(array.dtype, count.literal_value)
    return kind(array, types.intp, count), lambda *call: call[1].load(_locate(kind, *call), align=4)


@_intrinsic
def store(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _locate(value, context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, Vector(array.dtype, value.count)), emit


@_intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line at a flat index of an array, without waiting for it. It may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        place, word = _locate(Vector(array.dtype, 1), context, builder, signature, arguments), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into the second cache, as data.
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t), word(0), word(2), word(1)])

    return types.void(array, types.intp), emit


@_intrinsic(prefer_literal=True)
def fill(_: Any, value: Any, count: Any) -> Any:
    kind = Vector(types.unliteral(value), count.literal_value)
    return kind(kind.dtype, count), lambda _, builder, __, given: Lanes.splat(builder, given[0], kind.count).value


@_intrinsic
def to_float(_: Any, value: Any, like: Any) -> Any:
    """Convert a vector of integers below 2³¹ to the floating type of `like`."""
    return like(value, like), lambda context, builder, _, given: builder.sitofp(given[0], context.get_value_type(like))


@_intrinsic
def truncate(_: Any, value: Any) -> Any:
    kind = Vector(types.int32, value.count)
    return kind(value), lambda context, builder, _, given: builder.fptosi(given[0], context.get_value_type(kind))


@_intrinsic
def get_first_lane(_: Any, value: Any) -> Any:
    return value.dtype(value), lambda _, builder, __, given: builder.extract_element(given[0], ir.IntType(32)(0))


@_intrinsic
def minimum(_: Any, value: Any, other: Any) -> Any:
    return value(value, value), lambda _, builder, __, two: Lanes(builder, two[0]).at_most(Lanes(builder, two[1])).value


@_intrinsic
def relu(_: Any, value: Any) -> Any:
    return value(value), lambda _, builder, __, given: Lanes(builder, given[0]).at_least(0).value


def has_permutation() -> bool:
    return has_feature("avx2")


def _call_x86(builder: Any, name: str, result: Any, *values: Any) -> Any:
    typed = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, typed, f"llvm.x86.{name}"), values)


def _emit_permutation(builder: Any, window: Any, index: Any) -> Any:
    if window.type.element == ir.FloatType() and has_permutation():
        return _call_x86(builder, "avx2.permps", window.type, window, index)
    result, word = window, ir.IntType(32)
    for lane in map(word, range(8)):
        source = builder.and_(builder.extract_element(index, lane), word(7))
        result = builder.insert_element(result, builder.extract_element(window, source), lane)
    return result


@_intrinsic
def pick(_: Any, array: Any, offset: Any, index: Any) -> Any:
    """Load array[offset + index % 8] into each of the eight lanes of a SIMD vector."""
    kind = Vector(array.dtype, 8)

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        byte, place = ir.IntType(8), _locate(kind, context, builder, signature, given)
        if array.dtype != types.float32 or not has_permutation():
            return _emit_permutation(builder, builder.load(place, align=4), given[2])
        # A plain load would be folded into the permutation, which then takes AMD's processors twice as long.
        window = _call_x86(
            builder, "avx.ldu.dq.256", ir.VectorType(byte, 32), builder.bitcast(place, byte.as_pointer())
        )
        return _emit_permutation(builder, builder.bitcast(window, context.get_value_type(kind)), given[2])

    return kind(array, types.intp, index), emit


def _emit_window_lookup(builder: Any, window: Any, index: Any) -> Any:
    """Emit window[index % len(window)] from the widest permutations that there are, and selections among them."""
    word, element, span, count = ir.IntType(32), window.type.element, window.type.count, index.type.count
    single, wide = element == ir.FloatType(), has_feature("avx512f")
    lanes = 16 if single and wide else 8

    def take(first: Any, second: Any, places: range) -> Any:
        return builder.shuffle_vector(first, second, ir.VectorType(word, len(places))(list(places)))

    def halve(value: Any) -> list[Any]:
        half = value.type.count // 2
        return [take(value, value, range(start, start + half)) for start in (0, half)]

    if count > lanes:
        low, high = (_emit_window_lookup(builder, window, part) for part in halve(index))
        return take(low, high, range(count))
    if span > lanes * (1 + wide):
        low, high = (_emit_window_lookup(builder, part, index) for part in halve(window))
        upper = builder.icmp_signed("!=", builder.and_(index, index.type([span // 2] * count)), index.type(None))
        return builder.select(upper, high, low)
    if not wide:
        return _emit_permutation(builder, window, index)
    (low, high), name = halve(window), f"avx512.vpermi2var.{'ps' if single else 'pd'}.512"
    index = index if single else builder.sext(index, ir.VectorType(ir.IntType(64), count))
    return _call_x86(builder, name, low.type, low, index, high)


@_intrinsic
def look_up(_: Any, window: Any, index: Any) -> Any:
    """Give window[index % len(window)] in each SIMD lane, for a window that is twice as long as `index`.

    It is one instruction for sixteen lanes of float32 with AVX-512.
    """
    kind = Vector(window.dtype, index.count)
    return kind(window, index), lambda _, builder, __, given: _emit_window_lookup(builder, *given)


@_intrinsic
def round_down(_: Any, value: Any) -> Any:
    return value(value), lambda _, builder, __, given: Lanes(builder, given[0])._call("floor").value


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
