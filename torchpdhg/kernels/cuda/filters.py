"""The filter bank's dual update and its backward pass, as one Triton program each, in float32.

A program takes BLOCK pixels of one sample with all their filters, as matrix products with the pixels' patches. Images
are laid out as in `padding.py`. The adjoint is added up by atomic additions, whose order, and so whose rounding, varies
from run to run.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpdhg.kernels.cuda.programs import launch_program
from torchpdhg.kernels.cuda.stencils import locate
from torchpdhg.kernels.padding import Padding

BLOCK = 64


@triton.jit
def _locate_patches(
    filters, weights, pixels, height, width, pitch, slab, plane, weight_sample, weight_filter, weight_pixel,
    COUNT: tl.constexpr, CHANNELS: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr, PARTS: tl.constexpr,
    FILTERS: tl.constexpr, TAPS: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Load the filter taps and regularization weights for one block of pixels, and compute its indices into x and y.

    It returns the sample, the (TAPS, FILTERS) matrix, the weights, and the indices and masks of x and y.
    """
    sample, index, valid = locate(pixels, BLOCK)
    tap, f = tl.arange(0, TAPS), tl.arange(0, FILTERS)
    EACH: tl.constexpr = SIZE**NDIM
    real_tap, real_filter = tap < CHANNELS * EACH, f < COUNT
    matrix = tl.load(
        filters + f[None, :] * CHANNELS * EACH + tap[:, None], real_tap[:, None] & real_filter[None, :], 0.0
    )
    within = tap % EACH
    shift = (tap // EACH).to(tl.int64) * plane + within // (SIZE * SIZE) * slab
    shift += within // SIZE % SIZE * pitch + within % SIZE * PARTS
    corner = sample * CHANNELS * plane + index // width // height * slab + index // width % height * pitch
    patches, inside = (corner + index % width * PARTS)[:, None] + shift[None, :], valid[:, None] & real_tap[None, :]
    duals, held = (sample * COUNT + f[None, :]) * pixels + index[:, None], valid[:, None] & real_filter[None, :]
    own = sample * weight_sample + f[None, :].to(tl.int64) * weight_filter + index[:, None] * weight_pixel
    return sample, matrix, tl.load(weights + own, held, 0.0), patches, inside, duals, held


@triton.jit
def _multiply(a, b):
    return tl.dot(a, b, input_precision="ieee")


@triton.jit
def _load_parts(array, at, mask, PARTS: tl.constexpr):
    """Load an array's entries as (real part, imaginary part). For a real array the second is a placeholder of zeros."""
    real = tl.load(array + at, mask, 0.0)
    return real, tl.load(array + at + 1, mask, 0.0) if PARTS == 2 else tl.zeros_like(real)


@triton.jit
def _sum_group(values, JOINED: tl.constexpr):
    return tl.sum(values, 1)[:, None] + tl.zeros_like(values) if JOINED else values


@triton.jit
def filter_forward(
    filters, x, y, weights, factors, smoothings, dual, sums, relaxation,
    pixels, height, width, pitch, slab, plane, weight_sample, weight_filter, weight_pixel,
    COUNT: tl.constexpr, CHANNELS: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr, PARTS: tl.constexpr,
    FILTERS: tl.constexpr, TAPS: tl.constexpr, JOINED: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, matrix, weight, patches, inside, duals, held = _locate_patches(
        filters, weights, pixels, height, width, pitch, slab, plane, weight_sample, weight_filter, weight_pixel,
        COUNT, CHANNELS, SIZE, NDIM, PARTS, FILTERS, TAPS, BLOCK,
    )  # fmt: skip
    near, near_imag = _load_parts(x, patches, inside, PARTS)
    old, old_imag = _load_parts(y, duals * PARTS, held, PARTS)
    v = old + _multiply(near, matrix)
    v_imag = old_imag + _multiply(near_imag, matrix) if PARTS == 2 else old_imag
    weight *= tl.load(factors + sample)
    floor = tl.maximum(weight + tl.load(smoothings + sample), 1.1e-19)
    scale = weight / tl.maximum(tl.sqrt(_sum_group(v * v + v_imag * v_imag, JOINED)), floor)
    for part in tl.static_range(PARTS):
        new = (v_imag if part else v) * scale
        new += (relaxation - 1) * (new - (old_imag if part else old))
        tl.store(dual + duals * PARTS + part, new, held)
        tl.atomic_add(sums + patches + part, _multiply(new, tl.trans(matrix)), inside, sem="relaxed")


@triton.jit
def filter_backward(
    filters, x, y, weights, factors, smoothings, of_dual, of_adjoint, sums, to_y, to_limits, to_floors, to_filters,
    relaxation, pixels, height, width, pitch, slab, plane, weight_sample, weight_filter, weight_pixel,
    COUNT: tl.constexpr, CHANNELS: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr, PARTS: tl.constexpr,
    FILTERS: tl.constexpr, TAPS: tl.constexpr, JOINED: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Compute the gradients of a filter bank's dual update.

    `to_floors` and `to_filters` get each program's share. A joined group's gradients go to its first filter.
    """
    sample, matrix, weight, patches, inside, duals, held = _locate_patches(
        filters, weights, pixels, height, width, pitch, slab, plane, weight_sample, weight_filter, weight_pixel,
        COUNT, CHANNELS, SIZE, NDIM, PARTS, FILTERS, TAPS, BLOCK,
    )  # fmt: skip
    near, near_imag = _load_parts(x, patches, inside, PARTS)
    seeds, seeds_imag = _load_parts(of_adjoint, patches, inside, PARTS)
    old, old_imag = _load_parts(y, duals * PARTS, held, PARTS)
    t, t_imag = _load_parts(of_dual, duals * PARTS, held, PARTS)
    v, t = old + _multiply(near, matrix), t + _multiply(seeds, matrix)
    v_imag = old_imag + _multiply(near_imag, matrix) if PARTS == 2 else old_imag
    t_imag = t_imag + _multiply(seeds_imag, matrix) if PARTS == 2 else t_imag
    weight *= tl.load(factors + sample)
    floor = tl.maximum(weight + tl.load(smoothings + sample), 1.1e-19)
    size = tl.sqrt(_sum_group(v * v + v_imag * v_imag, JOINED))
    reach = tl.maximum(size, floor)
    scale, pull = weight / reach, relaxation * _sum_group(v * t + v_imag * t_imag, JOINED) / reach
    radial, through = tl.where(size > floor, pull / reach, 0.0), tl.where(size > floor, 0.0, pull * scale)
    counted = held & (tl.arange(0, FILTERS)[None, :] == 0) if JOINED else held
    program = tl.program_id(0).to(tl.int64)
    tl.store(to_limits + duals, tl.where(counted, pull - through, 0.0), held)
    tl.store(to_floors + program, -tl.sum(tl.where(counted, through, 0.0)))
    products = tl.zeros((TAPS, FILTERS), tl.float32)
    for part in tl.static_range(PARTS):
        value, seed = v_imag if part else v, t_imag if part else t
        new, pulled = value * scale, scale * (relaxation * seed - value * radial)
        new += (relaxation - 1) * (new - (old_imag if part else old))
        tl.store(to_y + duals * PARTS + part, pulled + (1 - relaxation) * seed, held)
        tl.atomic_add(sums + patches + part, _multiply(pulled, tl.trans(matrix)), inside, sem="relaxed")
        products += _multiply(tl.trans(near_imag if part else near), pulled)
        products += _multiply(tl.trans(seeds_imag if part else seeds), new)
    entries = tl.arange(0, TAPS)[:, None] * FILTERS + tl.arange(0, FILTERS)[None, :]
    tl.store(to_filters + program * TAPS * FILTERS + entries, products)


def _view_as_real(x: Tensor) -> Tensor:
    """Make a tensor contiguous and real, with the two parts of a complex entry side by side."""
    x = x.detach().resolve_conj().resolve_neg().contiguous()
    return torch.view_as_real(x).flatten(-2) if x.is_complex() else x


class _Run:
    """The padded inputs and keyword arguments that the filter bank's forward and backward Triton kernels share."""

    def __init__(
        self, filters: Tensor, x: Tensor, y: Tensor, terms: Sequence[Any], relaxation: float, joined: bool
    ) -> None:
        (weight, factor, smoothing), padding = terms, Padding.of(x, filters)
        self.padding, space, self.blocks = padding, padding.space, -(-math.prod(padding.space) // BLOCK)
        weight = weight.detach() if math.prod(weight.shape[2:]) == 1 else weight.detach().expand(-1, -1, *space)
        weight, images = weight.flatten(2), self.pad(x)
        strides = (stride * (length > 1) for length, stride in zip(weight.shape, weight.stride(), strict=True))
        self.shared: dict[str, Any] = {
            "filters": filters.detach().contiguous(),
            "x": images,
            "y": _view_as_real(y),
            "weights": weight,
            "factors": factor.detach().contiguous(),
            "smoothings": torch.zeros_like(factor) if smoothing is None else smoothing.detach().contiguous(),
            "sums": torch.zeros_like(images),
            "relaxation": float(relaxation),
            "pixels": math.prod(space),
            "height": space[-2] if len(space) > 1 else 1,
            "width": space[-1],
            "pitch": padding.shape[-1],
            "slab": math.prod(padding.shape[-2:]),
            "plane": math.prod(padding.shape[1:]),
            **dict(zip(("weight_sample", "weight_filter", "weight_pixel"), strides, strict=True)),
            "COUNT": len(filters),
            "CHANNELS": padding.channels,
            "SIZE": padding.size,
            "NDIM": len(space),
            "PARTS": padding.parts,
            # A matrix product takes powers of two, from 16 on.
            "FILTERS": max(triton.next_power_of_2(len(filters)), 16),
            "TAPS": max(triton.next_power_of_2(filters[0].numel()), 16),
            "JOINED": joined,
            "BLOCK": BLOCK,
        }

    def pad(self, x: Tensor) -> Tensor:
        images = x.real.new_zeros((len(x), *self.padding.shape))
        images[self.padding.inside] = _view_as_real(x)
        return images

    def crop_sums(self) -> Tensor:
        x = self.shared["sums"][self.padding.inside].clone(memory_format=torch.contiguous_format)
        return x if self.padding.parts == 1 else torch.view_as_complex(x.unflatten(-1, (-1, 2)))

    def launch(self, program: Any, **own: Tensor) -> None:
        x = self.shared["x"]
        launch_program(program, len(x) * self.blocks, x, **(self.shared | own))


def filter_step(
    filters: Tensor, x: Tensor, y: Tensor, *terms: Any, relaxation: float, joined: bool
) -> tuple[Tensor, Tensor]:
    """Take PDHG's dual update for the filter bank K on CUDA, and return the new y and Kᴴy. See `make_dual_step`."""
    run, dual = _Run(filters, x, y, terms, relaxation, joined), y.new_empty(y.shape)
    run.launch(filter_forward, dual=_view_as_real(dual))
    return dual, run.crop_sums()


def filter_step_backward(
    grads: Sequence[Tensor | None],
    needed: Sequence[bool],
    filters: Tensor,
    x: Tensor,
    y: Tensor,
    *terms: Any,
    relaxation: float,
    joined: bool,
) -> list[Tensor | None]:
    run, (weight, factor, smoothing) = _Run(filters, x, y, terms, relaxation, joined), terms
    of_dual, of_adjoint = (torch.zeros_like(like) if grad is None else grad for grad, like in zip(grads, (y, x)))
    to_y, to_limits = y.new_empty(y.shape), filters.new_empty(y.shape)
    to_floors = filters.new_empty((len(x), run.blocks))
    to_filters = filters.new_empty((len(x) * run.blocks, run.shared["TAPS"], run.shared["FILTERS"]))
    seeds = {"of_dual": _view_as_real(of_dual), "of_adjoint": run.pad(of_adjoint)}
    run.launch(
        filter_backward,
        **seeds,
        to_y=_view_as_real(to_y),
        to_limits=to_limits,
        to_floors=to_floors,
        to_filters=to_filters,
    )
    to_limits = to_limits.sum_to_size(weight.shape)
    return [
        to_filters.sum(0).T[: len(filters), : filters[0].numel()].reshape(filters.shape),
        run.crop_sums(),
        to_y,
        to_limits * factor.reshape(-1, *[1] * (y.ndim - 1)) if needed[3] else None,
        (to_limits * weight).flatten(1).sum(1),
        None if smoothing is None else to_floors.sum(1),
    ]
