"""Moving rows between tensors and the workspace.

A table has one row per field: the address of its first entry, and its strides in bytes along the batch and
three spatial axes. Any view can be read in place, whether broadcast, transposed or half of a complex pair.
"""

from typing import Any

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from torchpdhg.kernels.cpu.workspace import INNER, PAD, VALID


@intrinsic
def pointer(_: Any, address: Any, like: Any) -> Any:
    kind = types.CPointer(like.dtype)
    return kind(address, like), lambda context, builder, _, args: builder.inttoptr(args[0], context.get_value_type(kind))


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        ends = [builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2]]
        cgutils.raw_memcpy(builder, *ends, arguments[2], 1)

    return types.void(types.int64, types.int64, types.int64), generate


@njit(nogil=True, _nrt=False)
def transfer(table: Any, work: Any, offset: int, pitch: int, width: int, where: Any, store: bool) -> None:
    """Copy row `where` = (sample, slab, line) of each tensor to or from consecutive fields at `offset`."""
    size = work.itemsize
    for field in range(table.shape[0]):
        outer = table[field, 0] + where[0] * table[field, 1] + where[1] * table[field, 2] + where[2] * table[field, 3]
        start, stride = offset + field * pitch + PAD, table[field, 4]
        inner = np.int64(work.ctypes.data) + start * size
        if stride == size:
            copy_bytes(outer if store else inner, inner if store else outer, width * size)
            continue
        theirs, ours = pointer(outer, work), pointer(inner, work)
        stride //= size
        if store:
            for column in range(width):
                theirs[column * stride] = ours[column]
        else:
            for column in range(width):
                ours[column] = theirs[column * stride]


def new_workspace(entries: int, pitch: int, width: int, dtype: Any) -> np.ndarray:
    """Zeroed, aligned to a cache line, and with the guides filled in."""
    memory = np.zeros(entries + 2 * PAD, dtype)
    work = memory[-memory.ctypes.data % 64 // memory.itemsize :]
    work[VALID * pitch + PAD :][:width] = 1
    work[INNER * pitch + PAD :][: width - 1] = 1
    return work
