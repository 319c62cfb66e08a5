"""The memory that a MATLAB file up to version 7 asks for, found before SciPy reads all of its arrays."""

import math
import struct
from collections.abc import Iterator
from pathlib import Path

from torchpdhg.io.files import FileError, inflate, require_size

HEADER_BYTES, MATRIX, COMPRESSED, CELL, OBJECT = 128, 14, 15, 1, 3
# About what SciPy's array for one entry of a cell takes, however small it is.
ENTRY_BYTES = 256
# SciPy descends into cells and structs on the C stack.
DEEPEST = 100


class Stream:
    """Bytes that arrive in parts, of which only the latest is held."""

    def __init__(self, parts: Iterator[bytes]) -> None:
        self.parts, self.held, self.start = parts, b"", 0

    def read(self, position: int, count: int) -> bytes:
        """Read at a position that is not before the last one. The answer is short at the end."""
        while self.start + len(self.held) < position + count and (part := next(self.parts, None)) is not None:
            passed = min(position - self.start, len(self.held))
            self.held, self.start = self.held[passed:] + part, self.start + passed
        return self.held[position - self.start : position - self.start + count]


def require_matlab_size(path: Path) -> None:
    """Refuse a file of version 5 to 7 that declares too much, also inside its structs and cells."""
    size = checked = 0
    with open(path, "rb") as file:
        order = "<" if file.read(HEADER_BYTES)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(order + "II", tag)
            end = file.tell() + length
            parts = iter(lambda end=end: file.read(min(end - file.tell(), 2**20)), b"")  # type: ignore[misc]
            stream = Stream(inflate(parts) if kind == COMPRESSED else (own for each in ([tag], parts) for own in each))
            for own in _list_sizes(path, stream, order):
                size += own
                # Checking takes longer than a small element does.
                if size > checked + 2**20:
                    require_size(path, (checked := size,), 1)
            file.seek(end)


def _list_sizes(path: Path, stream: Stream, order: str) -> Iterator[int]:
    """Give the bytes of each run of numbers in a variable, and of the entries of each cell or struct, as they come."""
    position, ends = 0, list[int]()
    while len(tag := stream.read(position, 8)) == 8:
        kind, length = struct.unpack(order + "II", tag)
        ends = [end for end in ends if end > position]
        position += 8
        if kind == MATRIX and length:
            ends.append(position + length)
            if len(ends) > DEEPEST:
                raise FileError(path, f"its cells or structs are nested over {DEEPEST} deep")
            # Its flags and its dimensions are the first two elements, and any arrays in it follow in line.
            _, _, flags, _, _, count = struct.unpack(order + "6I", stream.read(position, 24))
            if CELL <= flags & 255 <= OBJECT:
                dims = stream.read(position + 24, min(count, 256))
                yield ENTRY_BYTES * math.prod(struct.unpack(f"{order}{len(dims) // 4}I", dims))
        elif kind < 2**16:
            # Otherwise the tag itself holds the few bytes of data.
            yield length
            position += -(-length // 8) * 8
