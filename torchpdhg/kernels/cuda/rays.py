"""The 2-D CT projector and its transpose in Triton. Each lane follows one ray through the lines of one image."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from torchpdhg.kernels.cuda.programs import launch_program

BLOCK = 128


@triton.jit(do_not_specialize=["count"])
def trace(images, rays, sums, count, SIZE: tl.constexpr, TRANSPOSED: tl.constexpr, BLOCK: tl.constexpr):
    blocks = (count + BLOCK - 1) // BLOCK
    sample = (tl.program_id(0) // blocks).to(tl.int64)
    ray = (tl.program_id(0) % blocks).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    real = ray < count
    start = tl.load(rays + 4 * ray, real, -2.0)
    slope = tl.load(rays + 4 * ray + 1, real, 0.0)
    length = tl.load(rays + 4 * ray + 2, real, 0.0)
    sideways = tl.load(rays + 4 * ray + 3, real, 0.0) > 0
    along, across = tl.where(sideways, 1, SIZE), tl.where(sideways, SIZE, 1)
    value = tl.load(sums + sample * count + ray, real, 0.0) * length if TRANSPOSED else length * 0
    for line in range(SIZE):
        place = tl.minimum(tl.maximum(start + slope * line, -2.0), SIZE + 1.0)
        floor = tl.floor(place)
        share, left = place - floor, floor.to(tl.int32)
        at = images + sample * SIZE * SIZE + line * along + left * across
        has_left, has_right = (left >= 0) & (left < SIZE), (left >= -1) & (left < SIZE - 1)
        if TRANSPOSED:
            tl.atomic_add(at, value * (1 - share), has_left)
            tl.atomic_add(at + across, value * share, has_right)
        else:
            value += tl.load(at, has_left, 0.0) * (1 - share) + tl.load(at + across, has_right, 0.0) * share
    if not TRANSPOSED:
        tl.store(sums + sample * count + ray, value * length, real)


def _launch(images: Tensor, rays: Tensor, sums: Tensor, transposed: bool) -> None:
    count, rays = len(sums) * triton.cdiv(len(rays), BLOCK), rays.to(sums.dtype).contiguous()
    launch_program(trace, count, sums, images, rays, sums, len(rays), images.shape[-1], transposed, BLOCK)


def project(images: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    sums = images.new_empty((len(images), *shape))
    _launch(images.resolve_neg().contiguous(), rays, sums, False)
    return sums


def back_project(sums: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    images = sums.new_zeros((len(sums), *shape))
    _launch(images, rays, sums.resolve_neg().contiguous(), True)
    return images
