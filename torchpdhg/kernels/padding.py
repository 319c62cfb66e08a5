"""A zero-padded, flat image layout, in which each tap of a filter is one fixed memory offset.

A complex image counts as a real one of twice the width, whose taps lie two entries apart.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

# Lines are rounded up to a multiple of this many entries, so that a block of a kernel never reaches into the next.
ALIGNMENT = 32


class Padding(NamedTuple):
    """The memory layout of (N, channels, *space) images that are zero-padded for convolution with a filter bank."""

    space: tuple[int, ...]
    channels: int
    size: int  # The filters' side length.
    parts: int  # 2 for complex images, and 1 for real ones.

    @staticmethod
    def of(x: Tensor, filters: Tensor) -> "Padding":
        return Padding(tuple(x.shape[2:]), x.shape[1], filters.shape[-1], 1 + x.is_complex())

    @property
    def width(self) -> int:
        """The number of real values in one image row, in which a complex pixel counts twice."""
        return self.space[-1] * self.parts

    @property
    def shape(self) -> tuple[int, ...]:
        pitch = -(-self.width // ALIGNMENT) * ALIGNMENT + (self.size - 1) * self.parts
        return self.channels, *(length + self.size - 1 for length in self.space[:-1]), pitch

    @property
    def inside(self) -> tuple[Any, ...]:
        """The index that selects the unpadded images from the zero-padded (N, *shape) array."""
        reach, before = self.size // 2, self.size // 2 * self.parts
        return ..., *(slice(reach, reach + length) for length in self.space[:-1]), slice(before, before + self.width)


@lru_cache(maxsize=32)
def compute_offsets(padding: Padding) -> tuple[np.ndarray, np.ndarray]:
    """Compute the flat offset of each row in a padded image, and of each filter tap relative to the first tap."""
    shape, ndim = padding.shape, len(padding.space)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(ndim)] + [padding.parts])
    lines = strides @ np.indices((1, *padding.space[:-1], 1)).reshape(ndim + 1, -1)
    return lines, strides @ np.indices((padding.channels, *[padding.size] * ndim)).reshape(ndim + 1, -1)
