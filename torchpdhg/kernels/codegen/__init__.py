"""Running a function's many small tensor operations as one or a few Triton programs, on CUDA.

The function is written once, in torch. `fuse` records what it does to arguments of one kind, and writes the programs.
"""

import functools
import hashlib
import linecache
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import can_synchronise, is_forward_mode, is_recorded, is_traced
from torchpdhg.core.module import Module, get_kind
from torchpdhg.kernels.codegen.arithmetic import Unfusable
from torchpdhg.kernels.codegen.source import WARPS, Stage, Writer
from torchpdhg.kernels.codegen.tape import Node, Tape
from torchpdhg.kernels.cuda.programs import launch_program
from torchpdhg.kernels.first_use import is_fusion_paused, is_trusted, pause_fusion

Call = TypeVar("Call", bound=Callable[..., Any])

# Larger tensors stay in torch. That keeps offsets far inside int32, and bounds the memory of the first check.
MOST_ENTRIES = 2**26
# By our estimate, a launch from here costs the host about as much as so many of torch's operations.
FEWEST_OPERATIONS = 3
# The kinds of arguments that each function remembers.
MOST_PLANS = 256
PLAIN = (int, float, complex, bool, str, type(None), torch.dtype)
# Left to itself, the compiler spills at 128 registers. With no multiply-add, a product rounds as in torch.
OPTIONS = {"num_warps": WARPS, "maxnreg": 255, "enable_fp_fusion": False}


def fuse(function: Call) -> Call:
    """Decorate a pure function so that on CUDA its tensor operations run as a few generated Triton programs.

    Entrywise operations, shifts and short sums take one launch, and each round of sums over whole samples one more.
    The arguments are tensors, numbers, tuples, and modules whose class lists in `fused_state` all the attributes that
    matter. It runs as it is on other devices, where autograd records, and if it takes or does anything else.
    """
    plans: dict[Any, _Plan | None] = {}

    @functools.wraps(function)
    def run(*arguments: Any, **named: Any) -> Any:
        if torch.compiler.is_compiling() or named or not _is_on_cuda(arguments) or is_fusion_paused():
            return function(*arguments, **named)
        return _run(function, arguments, plans)

    return cast(Call, run)


def _run(function: Callable[..., Any], arguments: tuple[Any, ...], plans: dict[Any, Any]) -> Any:
    """Run a function by its plan for arguments of this kind, which is made now if need be, or else in torch."""
    found: dict[int, tuple[int, Tensor]] = {}
    try:
        key = _describe(arguments, found), torch.get_default_dtype()
    except Unfusable:
        found.clear()
    inputs = [tensor for _, tensor in found.values()]
    if not inputs or is_traced(inputs[0]) or is_forward_mode() or is_recorded(*inputs):
        return function(*arguments)
    if (plan := plans.get(key, False)) is False and can_synchronise(inputs[0]):
        if len(plans) >= MOST_PLANS:
            plans.clear()
        with pause_fusion(), Tape(inputs) as tape:
            result = function(*arguments)
        plan = plans[key] = _make_plan(tape, result, inputs)
        # The programs round otherwise than torch, and the first call is to give what later ones do.
        return plan.run(inputs) if plan else result
    return plan.run(inputs) if plan else function(*arguments)


def _is_on_cuda(arguments: tuple[Any, ...]) -> bool | None:
    """Whether the first tensor among nested arguments is on a CUDA device; None if there is no tensor."""
    for each in arguments:
        if isinstance(each, Tensor):
            return each.is_cuda
        if isinstance(each, tuple) and (found := _is_on_cuda(each)) is not None:
            return found
    return None


def _describe(value: Any, found: dict[int, tuple[int, Tensor]]) -> Any:
    """Return a key that holds all of an argument but its tensors' values, and add those tensors to `found`."""
    if type(value) in (Tensor, torch.nn.Parameter) and value.layout == torch.strided:
        if value.is_conj() or value.is_neg() or torch._C._functorch.is_legacy_batchedtensor(value):
            raise Unfusable("a tensor whose memory does not hold its values")
        place = found.setdefault(id(value), (len(found), value))[0]
        return place, value.shape, value.stride(), value.dtype, value.device
    if isinstance(value, PLAIN):
        return type(value), value
    if isinstance(value, tuple):
        return type(value), *[_describe(part, found) for part in value]
    # A subclass that behaves otherwise may read more. A hook would run only while the call is recorded.
    names = vars(get_kind(value)).get("fused_state") if isinstance(value, Module) else None
    if names is not None and not (value._forward_hooks or value._forward_pre_hooks):
        return type(value), *[_describe(getattr(value, name, None), found) for name in names]
    raise Unfusable(type(value).__name__)


class _Plan(NamedTuple):
    """The programs of one fused function for one kind of arguments."""

    stages: list[Stage]
    table: tuple[float, ...]
    partials: int
    tape: Tape
    outputs: list[Node]
    # What the function returns, with a `Node` for each tensor.
    result: Any

    def launch(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        like = inputs[0]
        table = get_constant(self.table, like, torch.float64)
        partials = table.new_empty(self.partials) if self.partials else table
        outputs = [like.new_empty(node.shape, dtype=node.dtype) for node in self.outputs]
        tensors = [torch.view_as_real(each) if each.is_complex() else each for each in (*inputs, *outputs)]
        # Both sides of a choice are computed, and Triton's interpreter would warn of the one that is not taken.
        with np.errstate(all="ignore"):
            for source, blocks, places in self.stages:
                given = table, partials, *[tensors[place] for place in places]
                launch_program(_build(source), blocks, like, *given, **OPTIONS)
        return outputs

    def run(self, inputs: Sequence[Tensor]) -> Any:
        values = dict(zip((*self.tape.inputs, *self.outputs), (*inputs, *self.launch(inputs)), strict=True))
        return _replace(self.result, Node, values.__getitem__)


def _replace(value: Any, kind: type, change: Callable[[Any], Any]) -> Any:
    if isinstance(value, tuple):
        return tree.pack_like(value, [_replace(part, kind, change) for part in value])
    return change(value) if isinstance(value, kind) else value


def _count_span(shape: Sequence[int], strides: Sequence[int]) -> int:
    return 1 + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=True))


def _make_plan(tape: Tape, result: Any, inputs: list[Tensor]) -> _Plan | None:
    """Write the programs of a recorded call; return None if it has none, or if they fail their first check."""
    sizes = [max(each.numel(), _count_span(each.shape, each.stride())) for each in inputs]
    if max(sizes) > MOST_ENTRIES or len({each.device for each in inputs}) > 1:
        return None
    result = _replace(result, Tensor, tape.find)
    leaves = tree.leaves(result)
    outputs = list(dict.fromkeys(each for each in leaves if isinstance(each, Node) and each not in tape.inputs))
    if not (tape.is_pure and outputs and all(isinstance(each, (Node, *PLAIN)) for each in leaves)):
        return None
    if sum(not node.operation.is_view for node in tape.steps) < FEWEST_OPERATIONS:
        return None
    try:
        writer = Writer(tape.inputs, tape.steps, outputs)
    except Exception:  # Not only `Unfusable`: another release of torch may record an operation in another form.
        return None
    if max(writer.partials, *(math.prod(node.shape) for node in tape.steps)) > 4 * MOST_ENTRIES:
        return None
    plan = _Plan(writer.stages, tuple(writer.table), writer.partials, tape, outputs, result)
    kernel = "fused", *(stage.source for stage in plan.stages), *(each.dtype for each in inputs)
    return plan if is_trusted(kernel, inputs[0], lambda _, device: _compare(plan, device)) else None


def _compare(plan: _Plan, device: torch.device) -> None:
    """Raise unless the programs agree with torch on random inputs. The caller's own may be zero, or cancel."""
    generator, inputs = np.random.default_rng(0), []
    for node in plan.tape.inputs:
        count = _count_span(node.shape, node.strides)
        values = torch.from_numpy(generator.random((count, 1 + node.dtype.is_complex), np.float32)) + 0.5
        values = torch.view_as_complex(values) if node.dtype.is_complex else values[:, 0]
        values = values if node.dtype.is_floating_point or node.dtype.is_complex else values.floor()
        inputs.append(values.to(node.dtype).to(device).as_strided(node.shape, node.strides))
    for found, expected in zip(plan.launch(inputs), plan.tape.replay(inputs, plan.outputs), strict=True):
        # A difference of large sums keeps only their absolute error.
        slack = 1e-4 + 1e-8 * max(each.numel() for each in inputs) * (found[:1].numel() == 1 if found.ndim else 1)
        if not found.isclose(expected, 1e-3, slack, equal_nan=True).all():
            raise ValueError("a fused function disagrees with torch")


@functools.cache
def _build(source: str) -> Any:
    """Make a Triton program from its source. Triton reads that through `linecache`."""
    import triton
    import triton.language as tl

    name = f"<torchpdhg fused {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    scope: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(source, name, "exec"), scope)
    code = scope["fused"].__code__
    # With no hints of alignment, a view that starts anywhere runs the binary that was checked.
    return triton.jit(scope["fused"], do_not_specialize=code.co_varnames[: code.co_argcount])
