"""The scratch buffer of the CPU TV kernels, and the copying of tensor rows into and out of it.

A workspace row holds every field of one image row, each `pitch` long with `PAD` spare entries in front and rounded up
to whole vectors, so that no loop needs a remainder. The workspace starts with the guides (masks, and a row of
zeros). In a flat variant, a row holds a whole small plane, line after line.

A table has one row per field: the address of its first entry, and its strides in bytes along the batch and three
spatial axes. Any view can be read in place, whether broadcast, transposed or half of a complex pair.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from torchpdhg.kernels.cpu.compiler import OPTIONS
from torchpdhg.kernels.cpu.simd import Lanes, get_vector_bytes
from torchpdhg.kernels.variant import Variant

PAD = 16
# The guides: 1 on the row's entries; 1 where an entry has a neighbour on its right, and in a flat row on its left,
# below and above; then zeros.
VALID, RIGHT, LEFT, BELOW, ABOVE, ZEROS = range(6)
# Per sample. The second of each pair serves TGV's vector field and its dual.
SCALARS = ("tau", "sigma", "weight", "delta", "lower", "upper", "tau2", "sigma2", "weight2", "gain0", "gain1", "gain2")
STEP = ("tau_factor", "sigma_factor", "theta", "relaxation", "weight_factor")
# Offsets of rows. For each of the two outer axes: the previous row, this row (or zeros where it has no
# difference), and the next row (or this one). `columns` is the length of one line of a flat row.
PLACES = ("here", "before0", "own0", "after0", "before1", "own1", "after1", "tape", "pitch", "width", "columns")


class Fields(NamedTuple):
    """The layout of the TV kernel's scratch buffer: the index ranges that hold x, y, data, weights and gradients.

    The inputs come first, in the order in which they are loaded.
    """

    primal: range
    dual: range
    data: range
    weight: range
    mask: range
    extrapolated: range
    grad_data: range
    grad_weight: range
    grad_delta: range
    grad_argument: range
    # In a row of the tape.
    taped_dual: range
    taped_primal: range
    # For learned steps: the primal update's move, and then the extrapolated point.
    taped_moves: range


@cache
def lay_out_fields(variant: Variant) -> Fields:
    planes, ndim, tgv = variant.planes, variant.ndim, variant.regularizer == "tgv"
    primal, dual = planes * (1 + tgv * ndim), planes * (ndim + tgv * ndim * (ndim + 1) // 2)
    counts = [primal, dual, planes, variant.weights, variant.masks, primal]
    counts += [planes, 2 if tgv else max(variant.weights, 1), variant.huber, dual]
    starts = [sum(counts[:index]) for index in range(len(counts) + 1)]
    spans = [range(starts[index], starts[index + 1]) for index in range(len(counts))]
    errors = range(dual, dual + planes * (variant.fidelity == "l1"))
    return Fields(*spans, range(dual), errors, range(errors.stop, errors.stop + 2 * planes * variant.learned))  # type: ignore[call-arg]


class Row:
    """A generator of LLVM loads, stores and finite differences on one image row in the kernel's scratch buffer.

    Inside `emit_loop`, reads and writes address one vector.
    """

    def __init__(self, variant: Variant, builder: ir.IRBuilder, work: Any, places: Any, values: Any) -> None:
        self.variant, self.fields, self.builder, self.work = variant, lay_out_fields(variant), builder, work
        self.places, self.trailing = (dict(zip(PLACES, part)) for part in (places, places[len(PLACES) :]))
        single = values[0].type == ir.FloatType()
        self.count = get_vector_bytes() // (4 if single else 8)
        self.kind = ir.VectorType(values[0].type, self.count)
        self.scalars = {
            name: Lanes.splat(builder, value, self.count) for name, value in zip(STEP + SCALARS, values, strict=True)
        }
        # The least number whose square is still normal.
        self.tiny = 1.1e-19 if single else 1.5e-154
        self.column: ir.Value = self.places["here"].type(0)
        self.sums: list[ir.Value] = []

    @contextmanager
    def behind(self) -> Iterator[None]:
        """Redirect loads and stores to the previous image row, for the duration of a `with` block."""
        # The previous row's dual update runs in this row's loop.
        self.places, self.trailing = self.trailing, self.places
        yield
        self.places, self.trailing = self.trailing, self.places

    def _locate(self, field: int, place: str | None, column: ir.Value) -> ir.Value:
        builder, integer = self.builder, column.type
        start = builder.add(builder.mul(self.places["pitch"], integer(field)), integer(PAD))
        start = start if place is None else builder.add(start, self.places[place])
        return builder.gep(builder.gep(self.work, [start], inbounds=True), [column], inbounds=True)

    def get(self, field: int, place: str | None = "here", shift: Any = 0) -> Lanes:
        shift = self.column.type(shift) if isinstance(shift, int) else shift
        address = self._locate(field, place, self.builder.add(self.column, shift))
        return Lanes(self.builder, self.builder.load(self.builder.bitcast(address, self.kind.as_pointer()), align=4))

    def set(self, field: int, value: Lanes, place: str = "here") -> None:
        address = self.builder.bitcast(self._locate(field, place, self.column), self.kind.as_pointer())
        self.builder.store(value.value, address, align=4)

    def get_all(self, fields: Sequence[int], place: str = "here") -> list[Lanes]:
        return [self.get(field, place) for field in fields]

    def set_all(self, fields: Sequence[int], values: Sequence[Lanes], place: str = "here") -> None:
        for field, value in zip(fields, values, strict=True):
            self.set(field, value, place)

    def _divide_by_spacing(self, value: Lanes, axis: int) -> Lanes:
        return value * self.scalars[f"gain{axis}"] if self.variant.spaced else value

    def _find_flat_neighbours(self, axis: int) -> tuple[Any, int, int] | None:
        """Give the distance between neighbours along an axis of a flat row, and the guides of the next and the last."""
        inner = [(self.places["columns"], BELOW, ABOVE), (self.column.type(1), RIGHT, LEFT)]
        return inner[axis - self.variant.ndim] if self.variant.flat and axis >= self.variant.ndim - 2 else None

    def _keep(self, value: Lanes, guide: int) -> Lanes:
        # Not a product, since a read beyond the row may find a NaN that another sample left.
        return self.get(guide, None).if_above(0.0, value, 0.0)

    def difference(self, field: int, axis: int) -> Lanes:
        if flat := self._find_flat_neighbours(axis):
            return self._divide_by_spacing(self._keep(self.get(field, shift=flat[0]) - self.get(field), flat[1]), axis)
        following = self.get(field, shift=1) if axis == self.variant.ndim - 1 else self.get(field, f"after{axis}")
        return self._divide_by_spacing(following - self.get(field), axis)

    def difference_adjoint(self, field: int, axis: int, scale: int | None = None) -> Lanes:
        """Emit the adjoint of the forward difference along `axis`, for component `field` of the scratch buffer.

        With `scale`, it is first multiplied by the component at that index.
        """

        def get(place: str = "here", shift: Any = 0) -> Lanes:
            value = self.get(field, place, shift)
            return value if scale is None else value * self.get(scale, place, shift)

        if flat := self._find_flat_neighbours(axis):
            before = self._keep(get(shift=self.builder.neg(flat[0])), flat[2])
            return self._divide_by_spacing(before - self._keep(get(), flat[1]), axis)
        if axis < self.variant.ndim - 1:
            return self._divide_by_spacing(get(f"before{axis}") - get(f"own{axis}"), axis)
        own = get() if self.variant.periodic else get() * self.get(RIGHT, None)
        return self._divide_by_spacing(get(shift=-1) - own, axis)

    def _copy_entry(self, fields: Sequence[int], source: ir.Value, target: ir.Value) -> None:
        for field in fields:
            value = self.builder.load(self._locate(field, "here", source))
            self.builder.store(value, self._locate(field, "here", target))

    def extend_right(self, fields: Sequence[int]) -> None:
        """Fill the ghost cell after the row's end from the boundary condition, ready for forward differences."""
        width = self.places["width"]
        source = width.type(0) if self.variant.periodic else self.builder.sub(width, width.type(1))
        self._copy_entry(() if self.variant.flat else fields, source, width)

    def extend_left(self, fields: Sequence[int]) -> None:
        """Fill the ghost cell before the row's start, ready for the adjoint differences. For Neumann it stays zero."""
        width = self.places["width"]
        if self.variant.periodic:
            fields = [*fields, *self.fields.weight[1:]] if self.variant.regularizer == "scaled" else fields
            self._copy_entry(fields, self.builder.sub(width, width.type(1)), width.type(-1))

    def emit_loop(self, body: Callable[[], Sequence[Lanes] | None], precise: Sequence[bool] = ()) -> None:
        """Emit a loop that runs `body` on each SIMD vector of the row, and sums the values that `body` returns.

        A sum is in float64 where `precise`.
        """
        builder, width = self.builder, self.places["width"]
        wide = ir.VectorType(ir.DoubleType(), self.count)
        cells = [cgutils.alloca_once_value(builder, (wide if exact else self.kind)(None)) for exact in precise]
        with cgutils.for_range_slice(builder, width.type(0), width, width.type(self.count)) as (column, _):
            self.column = column
            for cell, exact, term in zip(cells, precise, body() or (), strict=True):
                kept = self._keep(term, VALID)
                builder.store((Lanes(builder, builder.load(cell)) + (kept.widen() if exact else kept)).value, cell)
        self.sums = [Lanes(builder, builder.load(cell)).widen().sum() for cell in cells]


def make_row_operation(emit: Callable[[Row], None]) -> Any:
    """Wrap a function that emits LLVM code for one image row as a Numba intrinsic.

    It is called as `f(variant key, workspace, places, scalars)`, and gives the variant's count of sums.
    """

    @intrinsic(prefer_literal=True)
    def operation(_: Any, key: Any, work: Any, places: Any, scalars: Any) -> Any:
        if not isinstance(key, types.StringLiteral):
            return None
        variant = Variant.from_key(key.literal_value)
        result = types.UniTuple(types.float64, variant.sums)

        def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
            memory = context.make_array(work)(context, builder, arguments[1]).data
            tuples = [cgutils.unpack_tuple(builder, argument) for argument in arguments[2:]]
            row = Row(variant, builder, memory, *tuples)
            emit(row)
            return context.make_tuple(builder, result, row.sums + [ir.DoubleType()(0)] * (variant.sums - len(row.sums)))

        return result(key, work, places, scalars), generate

    return operation


# Workspaces up to this size are kept, since fresh pages can cost more than the kernel that uses them.
KEPT_BYTES = 4 * 2**20
NUMPY_TYPES = {
    torch.float32: np.float32,
    torch.float64: np.float64,
    torch.complex64: np.complex64,
    torch.complex128: np.complex128,
}


def allocate(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    # NumPy asks for huge pages, which makes the first touch of a large image several times cheaper.
    memory = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    # But it aligns to 16 bytes only, and vectors that straddle cache lines make a filter bank half as slow again.
    return torch.from_numpy(np.ndarray(shape, NUMPY_TYPES[dtype], memory, -memory.ctypes.data % 64))


def _cast_pointer(_: Any, address: Any, like: Any) -> Any:
    kind = types.CPointer(like.dtype)
    return kind(address, like), lambda context, builder, _, args: builder.inttoptr(
        args[0], context.get_value_type(kind)
    )


pointer: Any = intrinsic(_cast_pointer)


def _type_pairs(_: Any, pairs: Any, real: Any, imaginary: Any, width: Any, store: Any) -> Any:
    """Split a row of complex numbers into its parts, or with `store` join them; return how many whole vectors held."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *rows, width, store = arguments
        lanes = 8 * get_vector_bytes() // pairs.dtype.bitwidth
        kind, order = ir.VectorType(context.get_value_type(pairs.dtype), lanes), ir.VectorType(ir.IntType(32), lanes)
        whole, joined = builder.and_(width, width.type(-lanes)), [n // 2 + n % 2 * lanes for n in range(2 * lanes)]
        for joins, indices in [(True, joined), (False, [*range(0, 2 * lanes, 2), *range(1, 2 * lanes, 2)])]:
            with (
                builder.if_then(builder.icmp_unsigned("==", store, store.type(joins))),
                cgutils.for_range_slice(builder, width.type(0), whole, width.type(lanes)) as (column, _),
            ):
                twice = builder.add(column, column)
                starts = twice, builder.add(twice, width.type(lanes)), column, column
                places = [
                    builder.bitcast(builder.gep(row, [start]), kind.as_pointer())
                    for row, start in zip([rows[0], *rows], starts, strict=True)
                ]
                sources, targets = (places[2:], places[:2]) if joins else (places[:2], places[2:])
                values = [builder.load(source, align=4) for source in sources]
                for target, part in zip(targets, (indices[:lanes], indices[lanes:]), strict=True):
                    builder.store(builder.shuffle_vector(*values, order(part)), target, align=4)
        return whole

    return types.intp(pairs, real, imaginary, types.intp, types.boolean), emit


_move_pairs: Any = intrinsic(_type_pairs)


@njit(**OPTIONS)
def _is_pair(table: Any, field: int, size: int) -> bool:
    """Whether a field of a table and the next are the real and imaginary parts of one tensor."""
    if not 0 <= field < table.shape[0] - 1 or table[field + 1, 0] - table[field, 0] != size:
        return False
    # The alignment keeps a field from being paired with both its neighbours.
    same = table[field, 0] % (2 * size) == 0
    for axis in range(1, table.shape[1]):
        same = same and table[field, axis] == table[field + 1, axis]
    return same


@njit(**OPTIONS)
def transfer(table: Any, work: Any, offset: int, pitch: int, width: int, where: Any, store: bool) -> None:
    """Copy one image row of each tensor into the scratch buffer `work`, or with `store` back out of it.

    `where` is (sample, slab, line), and the rows go to consecutive fields from `offset` on.
    """
    size = work.itemsize
    for field in range(table.shape[0]):
        outer = table[field, 0] + where[0] * table[field, 1] + where[1] * table[field, 2] + where[2] * table[field, 3]
        theirs, ours = (
            pointer(outer, work),
            pointer(np.int64(work.ctypes.data) + (offset + field * pitch + PAD) * size, work),
        )
        stride = table[field, 4] // size
        # Plain loops rather than memcpy, whose string instructions are slow on rows of this length.
        if stride == 1:
            source, target = (ours, theirs) if store else (theirs, ours)
            for column in range(width):
                target[column] = source[column]
        elif stride == 2 and _is_pair(table, field, size):
            other = pointer(np.int64(work.ctypes.data) + (offset + (field + 1) * pitch + PAD) * size, work)
            for column in range(_move_pairs(theirs, ours, other, width, store), width):
                if store:
                    theirs[2 * column], theirs[2 * column + 1] = ours[column], other[column]
                else:
                    ours[column], other[column] = theirs[2 * column], theirs[2 * column + 1]
        elif stride == 2 and _is_pair(table, field - 1, size):
            continue
        elif store:
            for column in range(width):
                theirs[column * stride] = ours[column]
        elif stride == 0:
            value = theirs[0]
            for column in range(width):
                ours[column] = value
        elif stride == 2:  # A constant, so that splitting complex numbers vectorises.
            for column in range(width):
                ours[column] = theirs[2 * column]
        else:
            for column in range(width):
                ours[column] = theirs[column * stride]


@contextmanager
def borrow_workspace(
    layout: Hashable, entries: int, pitch: int, width: int, columns: int, dtype: Any
) -> Iterator[np.ndarray]:
    """Lend a pooled scratch buffer to a TV kernel, with its boundary masks and padding set up.

    `columns` is the length of the lines of a flat row, or 0. The fields hold what the last use left.
    """
    spare = _get_spares((layout, entries, pitch, width, columns, dtype))
    try:
        work = spare.pop()
    except IndexError:
        memory = np.zeros(entries + columns + 2 * PAD, dtype)
        work = memory[-memory.ctypes.data % 64 // memory.itemsize :]
        guides = work[: ZEROS * pitch].reshape(ZEROS, pitch)[:, PAD : PAD + width].reshape(ZEROS, -1, columns or width)
        guides[VALID] = guides[RIGHT, :, :-1] = 1
        if columns:
            guides[LEFT, :, 1:] = guides[BELOW, :-1] = guides[ABOVE, 1:] = 1
    yield work
    if work.nbytes <= KEPT_BYTES:
        spare.append(work)


@lru_cache(maxsize=4)
def _get_spares(kind: Hashable) -> list[np.ndarray]:
    return []
