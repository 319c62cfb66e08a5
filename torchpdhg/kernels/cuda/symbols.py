"""Stand-ins for tensors, which record the arithmetic that is done on them as expressions in Triton's language.

The functions mirror those of `core.tree`, so that this module can be the `ops` of a fused function.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch

TYPES = {torch.float32: "tl.float32", torch.float64: "tl.float64", None: "tl.float64"}


def _make_operator(template: str, compares: bool = False) -> Callable[..., "Symbol"]:
    """Make a method that applies an expression to operands that are first promoted to one precision, as torch does."""

    def apply(*operands: Any) -> "Symbol":
        dtype = _promote(*operands)
        return Symbol(template, torch.bool if compares else dtype, *(_cast(each, dtype) for each in operands))

    return apply


class Symbol:
    """A value in a fused function: a Triton expression with places for its operands.

    A dtype of None marks a Python number, which takes the precision of what it meets.
    """

    def __init__(self, template: str, dtype: torch.dtype | None, *operands: "Symbol", is_array: bool = False) -> None:
        self.template, self.dtype, self.operands = template, dtype, operands
        self.is_array: bool = is_array or any(each.is_array for each in operands)
        # The number of the first program in which it can be known. A sum is known only in the one after its terms.
        self.stage: int = max((each.stage for each in operands), default=0)

    __add__, __radd__ = _make_operator("{0} + {1}"), _make_operator("{1} + {0}")
    __sub__, __rsub__ = _make_operator("{0} - {1}"), _make_operator("{1} - {0}")
    __mul__, __rmul__ = _make_operator("{0} * {1}"), _make_operator("{1} * {0}")
    __truediv__, __rtruediv__ = _make_operator("{0} / {1}"), _make_operator("{1} / {0}")
    __gt__, __lt__ = _make_operator("{0} > {1}", True), _make_operator("{0} < {1}", True)
    __ge__, __le__ = _make_operator("{0} >= {1}", True), _make_operator("{0} <= {1}", True)
    __neg__, square, abs = _make_operator("-{0}"), _make_operator("{0} * {0}"), _make_operator("tl.abs({0})")
    sqrt, exp, log = _make_operator("tl.sqrt({0})"), _make_operator("tl.exp({0})"), _make_operator("tl.log({0})")
    addcmul = _make_operator("{0} + {1} * {2}")
    logit = _make_operator("tl.log({0} / (1 - {0}))")
    # Unlike Triton's own, these keep a NaN.
    maximum = clamp_min = _make_operator("tl.where(({0} > {1}) | ({0} != {0}), {0}, {1})")
    minimum = clamp_max = _make_operator("tl.where(({0} < {1}) | ({0} != {0}), {0}, {1})")

    def clamp(self, low: Any, high: Any) -> "Symbol":
        return self.clamp_min(low).clamp_max(high)

    def where(self, first: Any, second: Any) -> "Symbol":
        """Choose by this mask, as `torch.where` does."""
        dtype = _promote(first, second)
        return Symbol("tl.where({0}, {1}, {2})", dtype, self, _cast(first, dtype), _cast(second, dtype))

    def __bool__(self) -> bool:
        raise TypeError("a fused function cannot branch on its arguments' values")

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, arguments: Any, options: Any = None) -> "Symbol":
        return getattr(cls, function.__name__)(*arguments, **options or {})


class Sum(Symbol):
    """The float64 sum of each sample's entries of an array."""

    def __init__(self, terms: Symbol) -> None:
        super().__init__("", torch.float64)
        self.terms, self.stage = _cast(terms, torch.float64), terms.stage + 1


def _promote(*values: Any) -> torch.dtype | None:
    dtypes = [each.dtype for each in values if isinstance(each, Symbol) and each.dtype is not None]
    return reduce(torch.promote_types, dtypes) if dtypes else None


def _cast(value: Any, dtype: torch.dtype | None) -> Symbol:
    if isinstance(value, Symbol):
        return value if value.dtype == dtype else Symbol(f"{{0}}.to({TYPES[dtype]})", dtype, value)
    # A bare number would be rounded to float32.
    number = repr(float(value)) if math.isfinite(value) else f"float('{value}')"
    return Symbol(f"tl.full((), {number}, {TYPES[dtype]})", dtype)


def spread(factor: Symbol, like: Symbol) -> Symbol:
    return _cast(factor, like.dtype)


def add_scaled(a: Symbol, factor: Symbol, b: Symbol, sign: int = 1) -> Symbol:
    return a + spread(factor, b) * b if sign > 0 else a - spread(factor, b) * b


add, sub = Symbol.__add__, Symbol.__sub__


def total(x: Symbol) -> Symbol:
    return Sum(x) if x.is_array else _cast(x, torch.float64)


def dot(a: Symbol, b: Symbol) -> Symbol:
    return total(a * b)


def ratio(a: Symbol, b: Symbol, fallback: Any = 0.0) -> Symbol:
    return (valid := b > 0).where(a / valid.where(b, 1.0), fallback)
