"""Writing and launching the Triton programs of a fused function.

Each level of sums ends a program. Its blocks write their shares of each sum, and every block of the next program adds
those up. So nothing is atomic, and a sample's result depends neither on the run nor on the rest of its batch.
"""

import hashlib
import linecache
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
import triton.language as tl
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.kernels.cuda import symbols
from torchpdhg.kernels.cuda.programs import launch_program
from torchpdhg.kernels.cuda.stencils import compile_once
from torchpdhg.kernels.cuda.symbols import Sum, Symbol

# A sample is shared by at most so many blocks, which is four for each multiprocessor of an H100.
BLOCK, MOST_SHARES, WARPS = 1024, 512, 8


class Stage(NamedTuple):
    program: Any
    # Whether it passes over the arrays. If not, one block serves each sample.
    has_arrays: bool


class Recording(NamedTuple):
    """The programs of a fused function, with its results as symbols and the number of its sums."""

    stages: list[Stage]
    results: Any
    sums: int


def _sort(roots: Iterable[Symbol], through_sums: bool) -> list[Symbol]:
    """List the symbols that `roots` depend on, each after its operands."""
    found: dict[Symbol, None] = {}

    def visit(symbol: Symbol) -> None:
        if symbol not in found:
            for operand in [symbol.terms] if through_sums and isinstance(symbol, Sum) else symbol.operands:
                visit(operand)
            found[symbol] = None

    for root in roots:
        visit(root)
    return list(found)


def _write_body(stage: int, results: Sequence[Symbol], sums: list[Sum]) -> tuple[list[str], bool]:
    """Write the lines of one stage's program, and tell whether they pass over the arrays."""
    stored = {index: each for index, each in enumerate(results) if each.stage == stage}
    summed = {index: each.terms for index, each in enumerate(sums) if each.stage == stage + 1}
    names = {each: f"v{n}" for n, each in enumerate(_sort([*stored.values(), *summed.values()], through_sums=False))}
    before, loop = ["lanes = tl.arange(0, MOST_SHARES)"], []

    def locate_shares(index: int) -> str:
        return f"sums + (sample * {len(sums)} + {index}) * shares"

    for symbol, name in names.items():
        if isinstance(symbol, Sum):
            value = f"tl.sum(tl.load({locate_shares(sums.index(symbol))} + lanes, lanes < shares, 0.0), 0)"
        else:
            value = symbol.template.format(*(names[each] for each in symbol.operands))
        (loop if symbol.is_array else before).append(f"{name} = {value}")
    for index, symbol in stored.items():
        if symbol.is_array:
            loop.append(f"tl.store(result{index} + sample * entries + index, {names[symbol]}, valid)")
        else:
            before.append(f"tl.store(result{index} + sample, {names[symbol]}, share == 0)")
    if not loop:
        return before, False
    return [
        *before,
        *(f"total{index} = tl.zeros((BLOCK,), tl.float64)" for index in summed),
        "start = share * BLOCK",
        "while start < entries:",
        "    index = start + tl.arange(0, BLOCK)",
        "    valid = index < entries",
        *(f"    {line}" for line in loop),
        *(f"    total{index} += tl.where(valid, {names[terms]}, 0.0)" for index, terms in summed.items()),
        "    start += blocks * BLOCK",
        *(f"tl.store({locate_shares(index)} + share, tl.sum(total{index}, 0))" for index in summed),
    ], True


def _define_program(name: str, parameters: Sequence[str], body: Sequence[str]) -> Any:
    lines = [
        f"def {name}({', '.join(parameters)}, BLOCK: tl.constexpr, MOST_SHARES: tl.constexpr):",
        "sample, share = tl.program_id(0).to(tl.int64) // blocks, tl.program_id(0).to(tl.int64) % blocks",
        *body,
    ]
    source = "\n    ".join(lines) + "\n"
    # Triton reads a program's source, as a traceback does.
    path = f"<{name} {hashlib.sha256(source.encode()).hexdigest()[:16]}>"
    linecache.cache[path] = len(source), None, source.splitlines(keepends=True), path
    scope: dict[str, Any] = {"__name__": __name__, "tl": tl}
    exec(compile(source, path, "exec"), scope)
    return compile_once(scope[name])


@cache
def record(function: Callable[..., Any], slots: tuple[Any, ...]) -> Recording:
    """Run a fused function on symbols, and write a Triton program for each level of its sums."""
    parameters, inputs = [], list[Symbol | None]()
    for n, slot in enumerate(slots):
        if slot is None:
            inputs.append(None)
        elif slot.dtype is None:
            parameters.append(f"number{n}: tl.float64")
            inputs.append(Symbol(f"tl.full((), number{n}, tl.float64)", None))
        else:
            parameters += [f"tensor{n}", f"stride{n}: tl.int64"]
            load = f"tl.load(tensor{n} + sample * stride{n}{' + index, valid, 0.5' * slot.is_array})"
            inputs.append(Symbol(load, slot.dtype.to_real(), is_array=slot.is_array))
    results = function(symbols, *inputs)
    flat = [each for each in tree.leaves(results) if each is not None]
    sums = [each for each in _sort(flat, through_sums=True) if isinstance(each, Sum)]
    parameters += [*(f"result{n}" for n in range(len(flat))), "sums", "entries: tl.int64", "shares", "blocks"]
    bodies = [_write_body(stage, flat, sums) for stage in range(1 + max(each.stage for each in flat))]
    name = function.__name__.lstrip("_")
    stages = [Stage(_define_program(f"{name}_{n}", parameters, body), wide) for n, (body, wide) in enumerate(bodies)]
    return Recording(stages, results, len(sums))


def _view_as_real(x: Tensor) -> Tensor:
    """Give a tensor as real numbers that are contiguous within each sample."""
    x = x.resolve_conj().resolve_neg()
    x = x if x.ndim == 1 or x.is_contiguous() or x[0].is_contiguous() else x.contiguous()
    return torch.view_as_real(x) if x.is_complex() else x


def run_fused(function: Callable[..., Any], slots: tuple[Any, ...], arguments: Sequence[Any]) -> Any:
    """Launch the programs of a fused function, whose `arguments` are of the kinds in `slots`."""
    stages, expected, sums = record(function, slots)
    lead, values = max((each for each in arguments if isinstance(each, Tensor)), key=Tensor.dim), list[Any]()
    for each in arguments:
        if isinstance(each, Tensor):
            values += [real := _view_as_real(each), real.stride(0)]
        elif each is not None:
            values.append(float(each))

    def allocate(symbol: Symbol) -> Tensor:
        dtype = lead.dtype if symbol.is_array and lead.is_complex() else symbol.dtype
        return lead.new_empty(lead.shape if symbol.is_array else len(lead), dtype=dtype)

    results = tree.apply(lambda symbol: None if symbol is None else allocate(symbol), expected)
    entries = lead.numel() // len(lead) * (1 + lead.is_complex())
    shares = min(-(-entries // BLOCK), MOST_SHARES)
    values += [_view_as_real(each) for each in tree.leaves(results) if each is not None]
    values += [lead.new_empty(len(lead) * max(sums, 1) * shares, dtype=torch.float64), entries, shares]
    for program, has_arrays in stages:
        blocks = shares if has_arrays else 1
        launch_program(program, len(lead) * blocks, lead, *values, blocks, BLOCK, MOST_SHARES, num_warps=WARPS)
    return results
