"""Explicit SIMD for Numba: Python arithmetic on `Lanes` emits LLVM vector instructions.

Loops over channels and axes then unroll while a kernel is built, and vectorisation does not hang on the
compiler proving that a dozen pointers do not alias.
"""

from functools import cache
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config

# Fused multiply-add is allowed; reordering is not, so results do not depend on the thread count.
FLAGS = ("contract",)


@cache
def has_feature(name: str) -> bool:
    """Of the CPU that Numba compiles for, which NUMBA_CPU_NAME and NUMBA_CPU_FEATURES can make a lesser one."""
    chosen = vars(config)["CPU_FEATURES"]
    return f"+{name}" in (codegen.get_host_cpu_features() if chosen is None else chosen).split(",")


def vector_bytes() -> int:
    return 64 if has_feature("avx512f") else 32


class Lanes:
    """One SIMD register of floats."""

    def __init__(self, builder: ir.IRBuilder, value: ir.Value) -> None:
        self.builder, self.value = builder, value

    @staticmethod
    def splat(builder: ir.IRBuilder, scalar: ir.Value, count: int) -> "Lanes":
        kind, index = ir.VectorType(scalar.type, count), ir.IntType(32)
        first = builder.insert_element(kind(ir.Undefined), scalar, index(0))
        return Lanes(builder, builder.shuffle_vector(first, first, ir.VectorType(index, count)(None)))

    def _raw(self, other: Any) -> ir.Value:
        if isinstance(other, Lanes):
            return other.value
        return ir.Constant(self.value.type, [float(other)] * self.value.type.count)

    def _binary(self, name: str, left: Any, right: Any) -> "Lanes":
        return Lanes(self.builder, getattr(self.builder, name)(self._raw(left), self._raw(right), flags=FLAGS))

    def __add__(self, other: Any) -> "Lanes":
        return self._binary("fadd", self, other)

    def __radd__(self, other: float) -> "Lanes":
        return self if other == 0 else self + other

    def __sub__(self, other: Any) -> "Lanes":
        return self._binary("fsub", self, other)

    def __rsub__(self, other: float) -> "Lanes":
        return self._binary("fsub", other, self)

    def __mul__(self, other: Any) -> "Lanes":
        return self._binary("fmul", self, other)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Lanes":
        return self._binary("fdiv", self, other)

    def __rtruediv__(self, other: float) -> "Lanes":
        return self._binary("fdiv", other, self)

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

    def divided_by_root(self, square: "Lanes") -> "Lanes":
        """self / √square, for a normal, finite `square`.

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
        above = self.builder.fcmp_ordered(">", self.value, self._raw(limit))
        return Lanes(self.builder, self.builder.select(above, self._raw(then), self._raw(otherwise)))

    def at_least(self, other: Any) -> "Lanes":
        return self.if_above(other, self, other)

    def at_most(self, other: Any) -> "Lanes":
        return Lanes(self.builder, self._raw(other)).if_above(self, self, other)

    def widened(self) -> "Lanes":
        wide = ir.VectorType(ir.DoubleType(), self.value.type.count)
        return self if wide == self.value.type else Lanes(self.builder, self.builder.fpext(self.value, wide))

    def total(self) -> ir.Value:
        values = [self.builder.extract_element(self.value, ir.IntType(32)(i)) for i in range(self.value.type.count)]
        while len(values) > 1:
            values = [self.builder.fadd(a, b) for a, b in zip(values[::2], values[1::2], strict=True)]
        return values[0]


class Emitter:
    """Reads and writes the arrays among an intrinsic's arguments, which `values` holds as pointers."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder, self.index = builder, ir.IntType(64)
        self.values = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        self.size = signature.args[0].dtype.bitwidth // 8
        self.vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), vector_bytes() // self.size)

    def at(self, array: Any, *offsets: Any) -> Any:
        for offset in offsets:
            array = self.builder.gep(array, [self.index(offset) if isinstance(offset, int) else offset])
        return array

    def entry(self, array: Any, *offsets: Any) -> Any:
        return self.builder.load(self.at(array, *offsets))

    def load(self, array: Any, *offsets: Any) -> Lanes:
        place = self.builder.bitcast(self.at(array, *offsets), self.vector.as_pointer())
        return Lanes(self.builder, self.builder.load(place, align=self.size))

    def store(self, value: Lanes, array: Any, *offsets: Any) -> None:
        place = self.builder.bitcast(self.at(array, *offsets), self.vector.as_pointer())
        self.builder.store(value.value, place, align=self.size)

    def cell(self, value: Lanes | None = None) -> Any:
        """A variable, which the compiler keeps in a register."""
        return cgutils.alloca_once_value(self.builder, self.vector(None) if value is None else value.value)

    def held(self, cell: Any) -> Lanes:
        return Lanes(self.builder, self.builder.load(cell))

    def add(self, cell: Any, value: Lanes) -> None:
        self.builder.store((self.held(cell) + value).value, cell)

    def first(self, value: Lanes, count: Any, vector: int) -> Lanes:
        """That vector of a block, with zeros beyond the block's first `count` entries."""
        lanes, builder = self.vector.count, self.builder
        places = ir.Constant(self.vector, [float(vector * lanes + lane) for lane in range(lanes)])
        limit = Lanes.splat(builder, builder.sitofp(count, self.vector.element), lanes)
        return limit.if_above(Lanes(builder, places), value, 0.0)
