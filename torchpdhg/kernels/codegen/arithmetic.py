"""Triton expressions for torch's entrywise operations, on real and complex numbers."""

import math
from typing import Any

import torch

from torchpdhg.core.tree import REAL_DTYPES
from torchpdhg.kernels.codegen.tape import COMPARISONS, Node

# The names of the variables that hold a number's real part, and its imaginary part unless that is zero.
Value = tuple[str, ...]

TYPES = {
    torch.bool: "tl.int1",
    torch.int64: "tl.int64",
    torch.float32: "tl.float32",
    torch.float64: "tl.float64",
    torch.complex64: "tl.float32",
    torch.complex128: "tl.float64",
}
# Formulas of real arguments. Like torch, and unlike `tl.maximum`, they pass NaN on.
LARGER, SMALLER = "tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})", "tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})"
FORMULAS = {
    "maximum": LARGER,
    "clamp_min": LARGER,
    "minimum": SMALLER,
    "clamp_max": SMALLER,
    "fmin": "tl.where(({0} < {1}) | ({1} != {1}), {0}, {1})",
    "relu": "tl.where({0} < 0, 0, {0})",
    "bitwise_and": "{0} & {1}",
    "bitwise_or": "{0} | {1}",
    **{name: f"tl.{name}({{0}})" for name in ("log", "log2", "exp", "exp2", "ceil", "floor")},
}
COPIES = ("clone", "detach", "alias", "_to_copy")
# The place of the value among the arguments, or the value itself.
FILLS = {
    "scalar_tensor": 0,
    "full": 1,
    "new_full": 2,
    "new_zeros": 0.0,
    "new_ones": 1.0,
    "zeros_like": 0.0,
    "ones_like": 1.0,
}


class Unfusable(Exception):
    """The signal that a recorded call has no Triton program, so that torch must run it."""


class Arithmetic:
    """The part of a program's writer that knows entrywise operations. Its subclass stores lines and numbers."""

    def let(self, expression: str) -> str:
        """Return the name of a variable that holds `expression`."""
        raise NotImplementedError

    def number(self, value: float, role: Any, kind: str = "tl.int32") -> str:
        """Return the name of a variable that holds `value` at run time. Equal roles share one."""
        raise NotImplementedError

    def cast(self, value: Value, old: torch.dtype, new: torch.dtype) -> Value:
        if new == torch.bool and old != new:
            return (self.let(" | ".join(f"({part} != 0)" for part in value)),)
        value = value if new.is_complex else value[:1]
        if old == torch.bool and old != new:
            return (self.let(f"tl.where({value[0]}, 1, 0).to({TYPES[new]})"),)
        return value if TYPES[old] == TYPES[new] else tuple(self.let(f"{part}.to({TYPES[new]})") for part in value)

    def widen(self, value: Value, dtype: torch.dtype) -> Value:
        """Give a complex value both its parts."""
        return (*value, self.number(0, ("zero", dtype), TYPES[dtype]))[: 1 + dtype.is_complex]

    def add(self, a: Value, b: Value, sign: str = "+") -> Value:
        both = [self.let(f"{u} {sign} {v}") for u, v in zip(a, b)]
        return (*both, *a[len(b) :], *(self.let(f"0 {sign} {v}") for v in b[len(a) :]))

    def multiply(self, a: Value, b: Value) -> Value:
        if len(a) == len(b) == 2:
            return self.let(f"{a[0]} * {b[0]} - {a[1]} * {b[1]}"), self.let(f"{a[0]} * {b[1]} + {a[1]} * {b[0]}")
        return tuple(self.let(f"{u} * {v}") for u in a for v in b)

    def divide(self, a: Value, b: Value, dtype: torch.dtype) -> Value:
        if len(b) > 1:
            raise Unfusable("a complex divisor")
        # In float32, Triton's plain division and root are approximate.
        return tuple(self.let(("tl.div_rn({}, {})" if _is_single(dtype) else "{} / {}").format(u, *b)) for u in a)

    def take_root(self, a: str, dtype: torch.dtype) -> Value:
        return (self.let(f"tl.sqrt_rn({a})" if _is_single(dtype) else f"tl.sqrt({a})"),)

    def choose(self, condition: str, a: Value, b: Value, dtype: torch.dtype) -> Value:
        pairs = zip(a, b) if len(a) == len(b) else zip(self.widen(a, dtype), self.widen(b, dtype))
        return tuple(self.let(f"tl.where({condition}, {u}, {v})") for u, v in pairs)

    def measure_length(self, parts: Value, dtype: torch.dtype) -> Value:
        """Compute √Σ partᵢ² in float64, where the squares of float32 cannot overflow."""
        wide = [self.cast((part,), dtype, torch.float64)[0] for part in parts]
        root = self.take_root(self.let(" + ".join(f"{part} * {part}" for part in wide)), torch.float64)
        return self.cast(root, torch.float64, dtype)

    def compute(self, node: Node, read: Any) -> Value:
        """Write an entrywise operation. `read(node)` gives the value of one of its arguments."""
        name, dtype, given = node.name, node.dtype, node.arguments

        def constant(value: Any, role: Any, kind: torch.dtype = dtype) -> Value:
            parts = (value.real, value.imag) if isinstance(value, complex) else (value,)
            if kind == torch.bool:
                return (self.let(f"{self.number(parts[0], (node, role))} != 0"),)
            return tuple(self.number(part, (node, role, n), TYPES[kind]) for n, part in enumerate(parts))

        def take(place: int, kind: torch.dtype = dtype) -> Value:
            each = given[place]
            return self.cast(read(each), each.dtype, kind) if isinstance(each, Node) else constant(each, place, kind)

        def scale(value: Value, place: int) -> Value:
            return value if given[place] == 1 else self.multiply(take(place), value)

        if name in FILLS:
            return take(fill) if isinstance(fill := FILLS[name], int) else constant(fill, "fill")
        if name in COPIES:
            return take(0)
        if name == "where":
            return self.choose(take(0, torch.bool)[0], take(1), take(2), dtype)
        if name == "masked_fill":
            return self.choose(take(1, torch.bool)[0], take(2), take(0), dtype)
        if name in COMPARISONS and node.common != torch.bool:
            pairs = zip(*(self.widen(take(place, node.common), node.common) for place in (0, 1)))
            tests = [f"({u} {COMPARISONS[name]} {v})" for u, v in pairs]
            return (self.let((" | " if name == "ne" else " & ").join(tests)),)
        if name == "isnan":
            return (self.let(" | ".join(f"({part} != {part})" for part in read(given[0]))),)
        if name == "isinf" and given[0].dtype.is_floating_point:
            return (self.let(f"tl.abs({read(given[0])[0]}) == {constant(math.inf, 0, given[0].dtype)[0]}"),)
        if dtype == torch.bool:
            if name == "bitwise_not":
                return (self.let(f"{take(0)[0]} == 0"),)
            if (name := "bitwise_and" if name == "mul" else name) not in ("bitwise_and", "bitwise_or"):
                raise Unfusable(f"{name} of booleans")
        match name:
            case "add" | "sub":
                return self.add(take(0), scale(take(1), 2), "+" if name == "add" else "-")
            case "rsub":
                return self.add(take(1), scale(take(0), 2), "-")
            case "mul":
                return self.multiply(take(0), take(1))
            case "div" if len(given) == 2:
                return self.divide(take(0), take(1), dtype)
            case "addcmul":
                return self.add(take(0), scale(self.multiply(take(1), take(2)), 3))
            case "addcdiv":
                return self.add(take(0), scale(self.divide(take(1), take(2), dtype), 3))
            case "lerp":
                # From the nearer end, as in torch, so that a weight of 1 gives that end exactly.
                step, weight = self.add(take(1), take(0), "-"), take(2)
                rest, near = self.add(constant(1, "one"), weight, "-"), self.let(f"tl.abs({weight[0]}) < 0.5")
                onward = self.add(take(0), self.multiply(weight, step))
                return self.choose(near, onward, self.add(take(1), self.multiply(rest, step), "-"), dtype)
            case "neg":
                return self.add((), take(0), "-")
            case "_conj":
                return *take(0)[:1], *self.add((), take(0)[1:], "-")
            case "reciprocal":
                return self.divide(constant(1, "one"), take(0), dtype)
            case "abs":
                parts = read(given[0])
                return self.measure_length(parts, dtype) if parts[1:] else (self.let(f"tl.abs({parts[0]})"),)
            case "hypot":
                return self.measure_length(take(0) + take(1), dtype)
            case "complex":
                return take(0) + take(1)
            case "pow" if not isinstance(given[1], Node) and given[1] in (2, 3):
                return self.multiply(take(0), take(0) if given[1] == 2 else self.multiply(take(0), take(0)))
            case _ if dtype.is_complex:
                pass
            case "sqrt" | "rsqrt" | "pow" if name != "pow" or given[1] in (0.5, -0.5):
                root, inverse = self.take_root(take(0)[0], dtype), name == "rsqrt" or given[1:] == [-0.5]
                return self.divide(constant(1, "one"), root, dtype) if inverse else root
            case "pow" if isinstance(given[1], float) and given[1] % 1:
                return (self.let(f"tl.exp2({take(1)[0]} * tl.log2({take(0)[0]}))"),)
            case "clamp":
                value = take(0)[0]
                for place, formula in [(1, LARGER), (2, SMALLER)]:
                    value = value if given[place] is None else self.let(formula.format(value, *take(place)))
                return (value,)
            case "nan_to_num":
                result, top = take(0), torch.finfo(dtype).max
                (first,), (infinity,) = result, constant(math.inf, "infinity")
                cases = [(f"!= {first}", 0), (f"== {infinity}", top), (f"== -{infinity}", -top)]
                for place, (test, default) in enumerate(cases, 1):
                    stand_in = constant(default if given[place] is None else given[place], place)
                    result = self.choose(f"{first} {test}", stand_in, result, dtype)
                return result
            case _ if name in FORMULAS:
                return (self.let(FORMULAS[name].format(*(take(place)[0] for place in range(len(given))))),)
        raise Unfusable(name)


def _is_single(dtype: torch.dtype) -> bool:
    return REAL_DTYPES.get(dtype, dtype) == torch.float32
