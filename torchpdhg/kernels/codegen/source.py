"""Writing Triton programs that compute the results of a recorded call.

A value is written as a function of its index, so nothing between the inputs and the results goes to memory. A sum or
maximum over each sample ends a stage: its blocks store partial results, and every block of a later stage joins them.
So there are no atomics, and the order of a sum is fixed. Indices are clamped into their tensors, so no load needs a
mask. Sizes, strides and numbers come from a table, so other values of them compile nothing.
"""

import math
import re
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch

from torchpdhg.kernels.codegen.arithmetic import FILLS, LARGER, TYPES, Arithmetic, Unfusable, Value
from torchpdhg.kernels.codegen.tape import Node

# Four entries for each thread. So many blocks for one sample fill an H100 by half, and are cheap to join.
BLOCK, WARPS, MOST_BLOCKS = 1024, 8, 512
# The most terms of a sum over some axes only, such as coils or directions, which is written out.
# With 32 coils a program took all 255 registers.
MOST_TERMS = 16
RESHAPES = ("view", "_unsafe_view", "unsqueeze", "squeeze")
REDUCTIONS = ("sum", "mean", "amax", "any", "linalg_vector_norm")

Index = tuple[str, ...]


class Stage(NamedTuple):
    """The source of one program, and its number of blocks. It takes the table, the partial sums and the tensors."""

    source: str
    blocks: int
    # The places of its tensors among the inputs followed by the outputs.
    places: list[int]


class Writer(Arithmetic):
    """A writer of the `stages` that compute `outputs`, with the `table` of numbers and the count of `partials`."""

    def __init__(self, inputs: Sequence[Node], steps: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.inputs, self.outputs, self.table = list(inputs), list(outputs), list[float]()
        self.roles: dict[Any, int] = {}
        needed = set(outputs)
        for node in reversed(steps):
            needed.update(node.sources if node in needed and node.name not in FILLS else ())
        if any(node.dtype not in TYPES or 0 in node.shape for node in needed):
            raise Unfusable("an empty tensor, or an unknown dtype")
        steps, depths = [node for node in steps if node in needed], dict.fromkeys(inputs, 0)
        self.sums = [node for node in steps if _is_whole(node)]
        for node in steps:
            earlier = [] if node.name in FILLS else [depths[source] for source in node.sources]
            depths[node] = max(earlier, default=0) + (node in self.sums)
        last = max(depths[node] for node in outputs)
        # Each job is a node, with the shape that it loops over and its stage.
        jobs = [(node, _find_terms(node)[1], depths[node] - 1, True) for node in self.sums]
        jobs += [(node, node.shape or (1,), last if _is_scalar(node) else depths[node], False) for node in outputs]
        self.batch = max(shape[0] for _, shape, _, _ in jobs)
        if any(shape[0] not in (1, self.batch) for _, shape, _, _ in jobs):
            raise Unfusable("results with different batch axes")
        self.blocks = min(math.ceil(max(math.prod(shape[1:]) for _, shape, _, _ in jobs) / BLOCK), MOST_BLOCKS)
        self.partials = 2 * len(self.sums) * self.batch * self.blocks
        self.stages = [self._write_stage([job for job in jobs if job[2] == n]) for n in range(last + 1)]

    def let(self, expression: str) -> str:
        # Names that begin with v vary along a loop. The others are computed once, before the loops.
        if expression not in self.names:
            varies = re.search(r"\bv\w*\d", expression) is not None
            self.names[expression] = name = f"{'v' if varies else 's'}{len(self.names)}"
            (self.body if varies else self.head).append(f"{name} = {expression}")
        return self.names[expression]

    def number(self, value: float, role: Any, kind: str = "tl.int32") -> str:
        if role not in self.roles:
            self.roles[role] = len(self.table)
            self.table.append(float(value))
        return self.let(f"tl.load(table + {self.roles[role]}).to({kind})")

    def _point_to(self, place: int) -> str:
        self.places.add(place)
        return f"p{place}"

    def _write_stage(self, jobs: list[Any]) -> Stage:
        self.names: dict[str, str] = {}
        self.values: dict[tuple[Node, Index], Value] = {}
        self.head, self.body, self.places, tail = list[str](), list[str](), set[int](), list[str]()
        shapes = list(dict.fromkeys(shape[1:] for _, shape, _, _ in jobs if math.prod(shape[1:]) > 1))
        blocks = self.number(self.blocks, "blocks") if shapes else "1"
        self.head += [f"sample = tl.program_id(0) // {blocks}", f"block = tl.program_id(0) % {blocks}"]
        for shape in shapes:
            tail += self._write_loop(shape, [job for job in jobs if job[1][1:] == shape], blocks)
        for node, shape, _, _ in jobs:
            if math.prod(shape[1:]) == 1:
                tail += self._store(node, ("sample",) * len(node.shape), "sample", "(block == 0)")
        places = sorted(self.places)
        lines = [f"def fused(table, partials, {', '.join(f'p{place}' for place in places)}):", *self.head, *tail]
        return Stage("\n    ".join(lines) + "\n", self.batch * (self.blocks if shapes else 1), places)

    def _write_loop(self, shape: tuple[int, ...], jobs: list[Any], blocks: str) -> list[str]:
        """Write one pass over the entries of a sample, which stores results and gathers partial sums."""
        tag, self.body, before, after = len(self.names), [], [], []
        count = self.number(math.prod(shape), ("count", jobs[0][0], jobs[0][3]))
        lane = self.let(f"vstart{tag} + tl.arange(0, {BLOCK})")
        inside, flat = self.let(f"{lane} < {count}"), self.let(f"tl.minimum({lane}, {count} - 1)")
        axes, rest, index = [axis for axis, size in enumerate(shape) if size > 1], flat, ["0"] * len(shape)
        for axis in reversed(axes[1:]):
            size = self.number(shape[axis], ("size", jobs[0][0], jobs[0][3], axis))
            index[axis], rest = self.let(f"{rest} % {size}"), self.let(f"{rest} // {size}")
        index[axes[0]] = rest
        self.loop = [(index[axis], shape[axis]) for axis in axes], flat
        for node, _, _, is_sum in jobs:
            if not is_sum:
                self.body += self._store(node, ("sample", *index), f"sample * {count} + {lane}", inside)
                continue
            source, looped = _find_terms(node)
            ends = [()] if looped == source.shape else [("0",), ("1",)]
            values = [self.read(source, ("sample", *index, *end)) for end in ends]
            terms = [self.cast(value, source.dtype, _widen(source)) for value in values]
            if node.name == "linalg_vector_norm":
                terms = [(self.let(f"{part} * {part}"),) for term in terms for part in term]
            neutral = self.number(-math.inf if node.name == "amax" else 0, (node, "neutral"), "tl.float64")
            for part, term in enumerate(self.widen(self._join(node, terms), _widen(node))):
                total, term = f"total{self.sums.index(node)}_{part}", self.let(f"tl.where({inside}, {term}, {neutral})")
                before.append(f"{total} = tl.zeros([{BLOCK}], tl.float64) + {neutral}")
                self.body.append(f"{total} = {(LARGER if node.name == 'amax' else '{} + {}').format(total, term)}")
                after.append(f"tl.store({self._locate(node, part, 'sample')} + block, {_reduce(node, total)})")
        loop = [f"    {line}" for line in (*self.body, f"vstart{tag} += {blocks} * {BLOCK}")]
        return [*before, f"vstart{tag} = block * {BLOCK}", f"while vstart{tag} < {count}:", *loop, *after]

    def _store(self, node: Node, index: Index, offset: str, mask: str) -> list[str]:
        pointer = self._point_to(len(self.inputs) + self.outputs.index(node))
        parts, rows = self.widen(self.read(node, index), node.dtype), self.number((*node.shape, 1)[0], (node, "rows"))
        where = f"{pointer} + ({offset}) * {len(parts)}"
        return [f"tl.store({where} + {n}, {part}, mask={mask} & (sample < {rows}))" for n, part in enumerate(parts)]

    def _locate(self, node: Node, part: int, row: str) -> str:
        """Return the address of one sample's partial results of a sum."""
        batch, blocks = self.number(self.batch, "batch"), self.number(self.blocks, "blocks")
        return f"partials + ({2 * self.sums.index(node) + part} * {batch} + {row}) * {blocks}"

    def _join(self, node: Node, terms: list[Value]) -> Value:
        return reduce(lambda a, b: (self.let(LARGER.format(*a, *b)),) if node.name == "amax" else self.add(a, b), terms)

    def read(self, node: Node, index: Index) -> Value:
        """Write the value of a node at an index, to which it is broadcast."""
        # The batch axis keeps its index whatever its length, so that one program serves all batch sizes.
        pairs = enumerate(zip(index[len(index) - len(node.shape) :], node.shape, strict=True))
        index = tuple(own if size > 1 or (axis, own) == (0, "sample") else "0" for axis, (own, size) in pairs)
        if (node, index) not in self.values:
            self.values[node, index] = self._write(node, index)
        return self.values[node, index]

    def _write(self, node: Node, index: Index) -> Value:
        name, (source, *rest) = node.name, node.arguments or [None]
        if name == "input":
            return self._load(node, index)
        if name in REDUCTIONS:
            return self._finish_sum(node, index)
        if name in RESHAPES:
            kept = int(bool(index) and source.shape[:1] == node.shape[:1])
            long = [(own, size) for own, size in zip(index[kept:], node.shape[kept:]) if size > 1]
            if [size for _, size in long] != [size for size in source.shape[kept:] if size > 1]:
                raise Unfusable("axes that merge or split")
            inner = [long.pop(0)[0] if size > 1 else "0" for size in source.shape[kept:]]
            return self.read(source, (*index[:kept], *inner))
        if name == "expand" or (name == "slice" and source.shape == node.shape):
            return self.read(source, index)
        if name == "view_as_real":
            real, imaginary = self.widen(self.read(source, index[:-1]), source.dtype)
            known = {"0": real, "1": imaginary}
            return (known.get(index[-1]) or self.let(f"tl.where({index[-1]} == 0, {real}, {imaginary})"),)
        if name in ("select", "slice", "flip", "roll", "cat", "stack", "constant_pad_nd"):
            return self._move(node, list(index), source, rest)
        return self.compute(node, lambda argument: self.read(argument, index))

    def _load(self, node: Node, index: Index) -> Value:
        long = [axis for axis, own in enumerate(index) if own != "0" and (axis, own) != (0, "sample")]
        terms = [(own, axis) for axis, own in enumerate(index) if own != "0"]
        dense = all(node.strides[axis] == math.prod(node.shape[axis + 1 :]) for axis in long)
        whole = long and math.prod(node.shape[axis] for axis in long) == math.prod(node.shape[long[0] :])
        offset = ["0"]
        if dense and whole and self.body and [(index[axis], node.shape[axis]) for axis in long] == self.loop[0]:
            offset, terms = [self.loop[1]], [term for term in terms if term[1] not in long]
        for own, axis in terms:
            offset.append(f"{own} * {self.number(node.strides[axis] * (node.shape[axis] > 1), (node, axis))}")
        pointer, place = self._point_to(self.inputs.index(node)), self.let(" + ".join(offset) + " + 0 * sample")
        if node.dtype.is_complex:
            return tuple(self.let(f"tl.load({pointer} + 2 * {place} + {part})") for part in (0, 1))
        return (self.let(f"tl.load({pointer} + {place})" + " != 0" * (node.dtype == torch.bool)),)

    def _finish_sum(self, node: Node, index: Index) -> Value:
        source, axes = node.arguments[0], _list_axes(node)
        count = math.prod(source.shape[axis] for axis in axes)
        if node.name == "any" and source.dtype != torch.bool:
            raise Unfusable("any of numbers, whose sum may be zero")
        if node in self.sums:
            if index[0].startswith("v"):
                raise Unfusable("a sum of another sample")
            kind, lanes, parts = _widen(node), self.let(f"tl.arange(0, {MOST_BLOCKS})"), []
            inside = self.let(f"{lanes} < {self.number(self.blocks, 'blocks')}")
            neutral = self.number(-math.inf if node.name == "amax" else 0, (node, "neutral"), "tl.float64")
            for part in range(1 + kind.is_complex):
                loaded = f"tl.load({self._locate(node, part, index[0])} + {lanes}, mask={inside}, other=0)"
                parts.append(self.let(_reduce(node, self.let(f"tl.where({inside}, {loaded}, {neutral})"))))
            value = self.take_root(parts[0], kind) if node.name == "linalg_vector_norm" else tuple(parts)
        elif count <= MOST_TERMS and 0 not in axes and node.name != "linalg_vector_norm":
            own, kind = iter(index), torch.int64 if node.dtype == torch.bool else node.dtype
            places: list[Index] = [()]
            for axis, size in enumerate(source.shape):
                kept = next(own) if axis not in axes or len(index) == len(source.shape) else ""
                choices = list(map(str, range(size))) if axis in axes else [kept]
                places = [(*place, choice) for place in places for choice in choices]
            value = self._join(node, [self.cast(self.read(source, place), source.dtype, kind) for place in places])
        else:
            raise Unfusable("a long sum over some axes")
        if node.name == "mean":
            value = self.divide(value, (self.number(count, (node, "terms"), TYPES[kind]),), kind)
        return self.cast(value, kind, node.dtype)

    def _move(self, node: Node, index: list[str], source: Any, rest: list[Any]) -> Value:
        """Write an operation that only moves entries about, along axes other than the batch."""
        name, rank = node.name, len(node.shape) + (node.name == "select")

        def find_axis(axis: int) -> int:
            if axis % rank == 0:
                raise Unfusable("a move along the batch")
            return axis % rank

        def shift(axis: int, start: int, length: int, role: Any) -> tuple[str, str]:
            moved = self.let(f"{index[axis]} - {self.number(start, (node, role, 'start'))}")
            clamped = self.let(f"tl.minimum(tl.maximum({moved}, 0), {self.number(length - 1, (node, role, 'last'))})")
            return clamped, self.let(f"{clamped} == {moved}")

        if name == "select":
            axis = find_axis(rest[0])
            index.insert(axis, str(rest[1] % source.shape[axis]))
        elif name == "slice":
            start, _, step = slice(*rest[1:]).indices(source.shape[axis := find_axis(rest[0])])
            index[axis] = self.let(f"{index[axis]} * {step} + {self.number(start, (node, 'start'))}")
        elif name == "flip":
            for axis in map(find_axis, rest[0]):
                index[axis] = self.let(f"{self.number(node.shape[axis] - 1, (node, axis))} - {index[axis]}")
        elif name == "roll":
            for n, (count, axis) in enumerate(zip(rest[0], map(find_axis, rest[1] or [0]), strict=True)):
                ahead, size = self.number(-count % node.shape[axis], (node, n)), node.shape[axis]
                index[axis] = self.let(f"({index[axis]} + {ahead}) % {self.number(size, (node, n, 'size'))}")
        elif name == "constant_pad_nd":
            tests = []
            for n, widths in enumerate(zip(rest[0][::2], rest[0][1::2]), 1):
                if any(widths):
                    index[-n], inside = shift(find_axis(-n), widths[0], source.shape[-n], n)
                    tests.append(inside)
            value, fill = self.read(source, tuple(index)), self.number(rest[1], (node, "fill"), TYPES[node.dtype])
            return self.choose(" & ".join(tests), value, (fill,), node.dtype) if tests else value
        else:
            axis, start, value = find_axis(rest[0]), 0, ()
            for n, part in enumerate(source):
                own, inside = shift(axis, start, length := 1 if name == "stack" else part.shape[axis], n)
                place = (*index[:axis], *[own] * (name == "cat"), *index[axis + 1 :])
                here, start = self.cast(self.read(part, place), part.dtype, node.dtype), start + length
                value = self.choose(inside, here, value, node.dtype) if value else here
            return value
        return self.read(source, tuple(index))


def _is_scalar(node: Node) -> bool:
    return math.prod(node.shape[1:]) == 1


def _list_axes(node: Node) -> list[int]:
    """List the axes over which a reduction runs."""
    rank, axes = len(node.arguments[0].shape), (*node.arguments, None)[1]
    if node.name == "linalg_vector_norm":
        if axes != 2:
            raise Unfusable("a norm that is not Euclidean")
        axes = node.arguments[2]
    axes = [axes] if isinstance(axes, int) else axes if isinstance(axes, (list, tuple)) and axes else range(rank)
    return [axis % max(rank, 1) for axis in axes]


def _is_whole(node: Node) -> bool:
    """Whether a node reduces all the many entries of each sample."""
    return node.name in REDUCTIONS and 0 not in _list_axes(node) and _is_scalar(node) > _is_scalar(node.arguments[0])


def _find_terms(node: Node) -> tuple[Node, tuple[int, ...]]:
    """Find the tensor whose entries a whole reduction joins, behind any reshapes and sums, and the shape to loop over.

    A last axis of two, which holds the parts of complex numbers, is written out.
    """
    source = node.arguments[0]
    while source.name in RESHAPES or (source.name == node.name == "sum" and 0 not in _list_axes(source)):
        if source.arguments[0].shape[:1] != source.shape[:1]:
            break
        source = source.arguments[0]
    paired = source.shape[-1] == 2 and math.prod(source.shape[1:]) > 2
    return source, source.shape[:-1] if paired else source.shape


def _widen(node: Node) -> torch.dtype:
    return torch.complex128 if node.dtype.is_complex else torch.float64


def _reduce(node: Node, block: str) -> str:
    """Write the sum or the maximum of a block. A maximum is NaN if any entry is."""
    if node.name != "amax":
        return f"tl.sum({block}, 0)"
    return f"tl.max({block}, 0) + tl.sum(tl.where({block} != {block}, {block}, 0), 0)"
