"""The filter bank's dual update and its backward pass as Triton programs, in float32.

A program takes BLOCK pixels of one sample, and multiplies their patches by GROUP filters at a time. A second program
gathers the adjoint, so nothing is atomic and every run gives the same digits. A complex image is taken as real pairs.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchpdhg.kernels.cuda.programs import launch_program, view_as_real
from torchpdhg.kernels.cuda.stencils import compile_once

# The filters and the taps in one product. From 64 rows on, an H100 takes its asynchronous products, which need fences.
GROUP = 32
# With more pixels, with fewer warps, or with loads that run ahead of a loop, registers spill.
BLOCK, OPTIONS = 64, {"num_warps": 8, "num_stages": 1}
GRADIENT_BLOCK, ADJOINT_BLOCK = 16, 128
# The filters' gradient is summed in about so many parts, which is four for each multiprocessor of an H100.
GRADIENT_SHARES = 512


@triton.jit
def _locate(entries, BLOCK: tl.constexpr):
    """Give the number of this program's image, and the indices of its block of that image's entries."""
    blocks = tl.cdiv(entries, BLOCK)
    return (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)


@triton.jit
def _follow_tap(pixel, sides, tap, SIGN: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr):
    """Give the offset at which a tap reads, times SIGN, and whether a pixel and the one at that offset are inside."""
    offset = SIGN * (tap % SIZE - SIZE // 2)
    column = pixel % sides[2] + offset
    inside = (pixel < sides[0] * sides[1] * sides[2]) & (column >= 0) & (column < sides[2])
    if NDIM > 1:
        down = SIGN * (tap // SIZE % SIZE - SIZE // 2)
        row = pixel // sides[2] % sides[1] + down
        offset, inside = offset + down * sides[2], inside & (row >= 0) & (row < sides[1])
    if NDIM > 2:
        deeper = SIGN * (tap // (SIZE * SIZE) % SIZE - SIZE // 2)
        plane = pixel // sides[2] // sides[1] + deeper
        offset, inside = offset + deeper * sides[1] * sides[2], inside & (plane >= 0) & (plane < sides[0])
    return offset, inside


@triton.jit
def _load_patches(
    image, index, sides, tap, CHANNELS: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr, PARTS: tl.constexpr
):  # fmt: skip
    """Load what these taps read for these pixels of one sample, with zeros outside it."""
    offset, inside = _follow_tap(index, sides, tap, 1, SIZE, NDIM)
    channel, pixels = tap // SIZE**NDIM, sides[0] * sides[1] * sides[2]
    return tl.load(image + (channel * pixels + offset + index) * PARTS, inside & (channel < CHANNELS), 0.0)


@triton.jit
def _multiply(a, b):
    # Three products of the leading and trailing bits. One in plain TF32 would keep only ten bits.
    return tl.dot(a, b, input_precision="tf32x3")


@triton.jit
def _add_responses(
    filters, image, duals, held, f, index, sides,
    COUNT: tl.constexpr, CHANNELS: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr, PARTS: tl.constexpr,
):  # fmt: skip
    """Compute y + Kx for a column of filters and a row of pixels, as its real and imaginary parts."""
    TAPS: tl.constexpr = CHANNELS * SIZE**NDIM
    real = tl.load(duals, held, 0.0)
    imag = tl.load(duals + 1, held, 0.0) if PARTS == 2 else tl.zeros_like(real)
    for first in range(0, TAPS, f.shape[0]):
        tap = first + tl.arange(0, f.shape[0])
        matrix = tl.load(filters + f * TAPS + tap[None, :], (f < COUNT) & (tap[None, :] < TAPS), 0.0)
        real += _multiply(matrix, _load_patches(image, index, sides, tap[:, None], CHANNELS, SIZE, NDIM, PARTS))
        if PARTS == 2:
            patches = _load_patches(image + 1, index, sides, tap[:, None], CHANNELS, SIZE, NDIM, PARTS)
            imag += _multiply(matrix, patches)
    return real, imag


@triton.jit
def _relax(new, old, relaxation):
    return new + (relaxation - 1) * (new - old)


@compile_once
def filter_forward(
    filters, x, y, weights, factors, smoothings, dual, relaxation, smoothed, depth, height, width,
    weight_sample: tl.int64, weight_filter: tl.int64, weight_pixel: tl.int64,
    COUNT: tl.constexpr, CHANNELS: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr, PARTS: tl.constexpr,
    JOINED: tl.constexpr, GROUP: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index = _locate(depth * height * width, BLOCK)
    sides, pixels, index = (depth, height, width), (depth * height * width).to(tl.int64), index[None, :]
    x += sample * CHANNELS * pixels * PARTS
    factor, smoothing = tl.load(factors + sample), tl.load(smoothings + sample, smoothed != 0, 0.0)
    squares = tl.zeros((1, BLOCK), tl.float32)
    # One norm of all the filters takes a sweep of its own.
    for sweep in tl.static_range(0 if JOINED else 1, 2):
        for first in range(0, COUNT, GROUP):
            f = first + tl.arange(0, GROUP)[:, None]
            at, held = ((sample * COUNT + f) * pixels + index) * PARTS, (index < pixels) & (f < COUNT)
            v, v_imag = _add_responses(filters, x, y + at, held, f, index, sides, COUNT, CHANNELS, SIZE, NDIM, PARTS)
            if sweep == 0:
                squares += tl.sum(v * v + v_imag * v_imag, 0, keep_dims=True)
            else:
                weight = factor * tl.load(
                    weights + sample * weight_sample + f * weight_filter + index * weight_pixel, held, 0.0
                )
                size = tl.sqrt(squares if JOINED else v * v + v_imag * v_imag)
                scale = weight / tl.maximum(size, tl.maximum(weight + smoothing, 1.1e-19))
                for part in tl.static_range(PARTS):
                    new = _relax((v_imag if part else v) * scale, tl.load(y + at + part, held, 0.0), relaxation)
                    tl.store(dual + at + part, new, held)


@compile_once
def filter_backward(
    filters, x, y, weights, factors, smoothings, of_dual, of_adjoint, dual, to_responses, to_y, to_weights, to_terms,
    relaxation, smoothed, seeded, mapped, depth, height, width,
    weight_sample: tl.int64, weight_filter: tl.int64, weight_pixel: tl.int64,
    COUNT: tl.constexpr, CHANNELS: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr, PARTS: tl.constexpr,
    JOINED: tl.constexpr, GROUP: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Compute the dual update again, with the gradients of Kx, y and, if they are `mapped`, each pixel's weights.

    `to_terms` gets each program's share for the factor and the smoothing. A joined norm's go to its first filter.
    """
    sample, index = _locate(depth * height * width, BLOCK)
    sides, pixels, index = (depth, height, width), (depth * height * width).to(tl.int64), index[None, :]
    x += sample * CHANNELS * pixels * PARTS
    of_adjoint += sample * CHANNELS * pixels * PARTS
    factor, smoothing = tl.load(factors + sample), tl.load(smoothings + sample, smoothed != 0, 0.0)
    squares, products = tl.zeros((1, BLOCK), tl.float32), tl.zeros((1, BLOCK), tl.float32)
    to_factor, to_smoothing = tl.zeros((), tl.float32), tl.zeros((), tl.float32)
    for sweep in tl.static_range(0 if JOINED else 1, 2):
        for first in range(0, COUNT, GROUP):
            f = first + tl.arange(0, GROUP)[:, None]
            entry, held = (sample * COUNT + f) * pixels + index, (index < pixels) & (f < COUNT)
            at, given = entry * PARTS, held & (seeded != 0)
            v, v_imag = _add_responses(filters, x, y + at, held, f, index, sides, COUNT, CHANNELS, SIZE, NDIM, PARTS)
            t, t_imag = _add_responses(
                filters, of_adjoint, of_dual + at, given, f, index, sides, COUNT, CHANNELS, SIZE, NDIM, PARTS
            )
            if sweep == 0:
                squares += tl.sum(v * v + v_imag * v_imag, 0, keep_dims=True)
                products += tl.sum(v * t + v_imag * t_imag, 0, keep_dims=True)
            else:
                own = tl.load(weights + sample * weight_sample + f * weight_filter + index * weight_pixel, held, 0.0)
                size = tl.sqrt(squares if JOINED else v * v + v_imag * v_imag)
                floor = tl.maximum(factor * own + smoothing, 1.1e-19)
                reach = tl.maximum(size, floor)
                scale = factor * own / reach
                pull = relaxation * (products if JOINED else v * t + v_imag * t_imag) / reach
                radial, through = tl.where(size > floor, pull / reach, 0.0), tl.where(size > floor, 0.0, pull * scale)
                counted = held & (f == 0) if JOINED else held
                to_limit = tl.where(counted, pull - through, 0.0)
                tl.store(to_weights + entry, to_limit * factor, held & (mapped != 0))
                to_factor += tl.sum(to_limit * own)
                to_smoothing -= tl.sum(tl.where(counted, through, 0.0))
                for part in tl.static_range(PARTS):
                    value, seed = v_imag if part else v, t_imag if part else t
                    pulled = scale * (relaxation * seed - value * radial)
                    tl.store(
                        dual + at + part, _relax(value * scale, tl.load(y + at + part, held, 0.0), relaxation), held
                    )
                    tl.store(to_responses + at + part, pulled, held)
                    tl.store(to_y + at + part, pulled + (1 - relaxation) * seed, held)
    tl.store(to_terms + 2 * tl.program_id(0).to(tl.int64), to_factor)
    tl.store(to_terms + 2 * tl.program_id(0).to(tl.int64) + 1, to_smoothing)


@compile_once
def filter_adjoint(
    filters, y, result, depth, height, width,
    COUNT: tl.constexpr, CHANNELS: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr, PARTS: tl.constexpr,
    GROUP: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Gather Kᴴy for a block of entries in one channel of one sample."""
    image, index = _locate(depth * height * width * PARTS, BLOCK)
    stride = (depth * height * width).to(tl.int64) * PARTS
    y += image // CHANNELS * COUNT * stride
    filters += image % CHANNELS * SIZE**NDIM
    total = tl.zeros((BLOCK,), tl.float32)
    for tap in range(SIZE**NDIM):
        offset, inside = _follow_tap(index // PARTS, (depth, height, width), tap, -1, SIZE, NDIM)
        duals, held = (y + offset * PARTS + index)[None, :], inside[None, :]
        for first in tl.static_range(0, COUNT, GROUP):
            f = first + tl.arange(0, GROUP)[:, None]
            taps = tl.load(filters + f * CHANNELS * SIZE**NDIM + tap, f < COUNT, 0.0)
            total += tl.sum(taps * tl.load(duals + f * stride, held & (f < COUNT), 0.0), 0)
    tl.store(result + image * stride + index, total, index < stride)


@compile_once
def filter_gradient(
    x, to_responses, of_adjoint, dual, to_filters, depth, height, width, shares,
    COUNT: tl.constexpr, CHANNELS: tl.constexpr, SIZE: tl.constexpr, NDIM: tl.constexpr, PARTS: tl.constexpr,
    GROUP: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Add up the gradient of a group of taps of a group of filters, over one of the `shares` of a sample's pixels."""
    TAPS: tl.constexpr = CHANNELS * SIZE**NDIM
    ACROSS: tl.constexpr = (TAPS + GROUP - 1) // GROUP
    TILES: tl.constexpr = (COUNT + GROUP - 1) // GROUP * ACROSS
    tile, share = tl.program_id(0) % TILES, (tl.program_id(0) // TILES).to(tl.int64)
    f, tap = tile // ACROSS * GROUP + tl.arange(0, GROUP)[:, None], tile % ACROSS * GROUP + tl.arange(0, GROUP)[None, :]
    sample, sides, pixels = share // shares, (depth, height, width), depth * height * width
    start, total = (share % shares * BLOCK).to(tl.int32), tl.zeros((GROUP, GROUP), tl.float32)
    while start < pixels:
        index, column = start + tl.arange(0, BLOCK)[None, :], start + tl.arange(0, BLOCK)[:, None]
        at, held = ((sample * COUNT + f) * pixels + index) * PARTS, (index < pixels) & (f < COUNT)
        for part in range(PARTS):
            for term in tl.static_range(2):
                image = (of_adjoint if term else x) + sample * CHANNELS * pixels * PARTS + part
                patches = _load_patches(image, column, sides, tap, CHANNELS, SIZE, NDIM, PARTS)
                total += _multiply(tl.load((dual if term else to_responses) + at + part, held, 0.0), patches)
        start += shares * BLOCK
    tl.store(to_filters + (share * COUNT + f) * TAPS + tap, total, (f < COUNT) & (tap < TAPS))


class _Run:
    """The keyword arguments that the filter bank's Triton programs share."""

    def __init__(
        self, filters: Tensor, x: Tensor, y: Tensor, terms: Sequence[Any], relaxation: float, joined: bool
    ) -> None:
        (weight, factor, smoothing), space = terms, x.shape[2:]
        self.like, self.pixels, factors = x, math.prod(space), view_as_real(factor)
        weight = weight.detach() if math.prod(weight.shape[2:]) == 1 else weight.detach().expand(-1, -1, *space)
        weight = weight.resolve_neg().flatten(2)
        strides = (stride * (length > 1) for length, stride in zip(weight.shape, weight.stride(), strict=True))
        self.shared: dict[str, Any] = {
            "filters": view_as_real(filters),
            "x": view_as_real(x),
            "y": view_as_real(y),
            "weights": weight,
            "factors": factors,
            "smoothings": factors if smoothing is None else view_as_real(smoothing),
            "smoothed": int(smoothing is not None),
            "relaxation": float(relaxation),
            **dict(zip(("depth", "height", "width"), (1, 1, *space)[-3:], strict=True)),
            **dict(zip(("weight_sample", "weight_filter", "weight_pixel"), strides, strict=True)),
            "COUNT": len(filters),
            "CHANNELS": x.shape[1],
            "SIZE": filters.shape[-1],
            "NDIM": len(space),
            "PARTS": 1 + x.is_complex(),
            "JOINED": joined,
            "GROUP": GROUP,
            "BLOCK": BLOCK,
        }

    def count_programs(self) -> int:
        return len(self.like) * -(-self.pixels // BLOCK)

    def launch(self, program: Any, count: int, **own: Any) -> None:
        real = {name: view_as_real(value) if isinstance(value, Tensor) else value for name, value in own.items()}
        launch_program(program, count, self.like, **(self.shared | real))

    def apply_adjoint(self, y: Tensor) -> Tensor:
        result = self.like.new_empty(self.like.shape)
        count = math.prod(result.shape[:2]) * -(-self.pixels * self.shared["PARTS"] // ADJOINT_BLOCK)
        self.launch(filter_adjoint, count, y=y, result=result, BLOCK=ADJOINT_BLOCK)
        return result


def filter_step(
    filters: Tensor, x: Tensor, y: Tensor, *terms: Any, relaxation: float, joined: bool
) -> tuple[Tensor, Tensor]:
    """Take PDHG's dual update for the filter bank K on CUDA, and return the new y and Kᴴy. See `make_dual_step`."""
    run, dual = _Run(filters, x, y, terms, relaxation, joined), y.new_empty(y.shape)
    run.launch(filter_forward, run.count_programs(), dual=dual, **OPTIONS)
    return dual, run.apply_adjoint(dual)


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
    run, (of_dual, of_adjoint), to_filters = _Run(filters, x, y, terms, relaxation, joined), grads, None
    to_y, to_weights = y.new_empty(y.shape), filters.new_empty(y.shape if needed[3] else 1)
    to_terms = filters.new_empty((len(x), run.count_programs() // len(x), 2))
    common = {name: y.new_empty(y.shape) for name in ("dual", "to_responses")}
    common["of_adjoint"] = torch.zeros_like(x) if of_adjoint is None else of_adjoint
    run.launch(
        filter_backward,
        run.count_programs(),
        of_dual=run.shared["y"] if of_dual is None else of_dual,
        seeded=int(of_dual is not None),
        mapped=int(needed[3]),
        to_y=to_y,
        to_weights=to_weights,
        to_terms=to_terms,
        **common,
        **OPTIONS,
    )
    if needed[0]:
        shares = min(-(-run.pixels // BLOCK), -(-GRADIENT_SHARES // len(x)))
        parts = filters.new_empty((len(x) * shares, *filters.shape))
        tiles = -(-len(filters) // GROUP) * -(-filters[0].numel() // GROUP)
        run.launch(
            filter_gradient,
            len(parts) * tiles,
            to_filters=parts,
            shares=shares,
            BLOCK=GRADIENT_BLOCK,
            **common,
            **OPTIONS,
        )
        to_filters = parts.sum(0)
    to_factor, to_smoothing = to_terms.sum(1).unbind(1) if any(needed[4:]) else (None, None)
    return [
        to_filters,
        run.apply_adjoint(common["to_responses"]) if needed[1] else None,
        to_y,
        to_weights.sum_to_size(terms[0].shape) if needed[3] else None,
        to_factor,
        to_smoothing if needed[5] else None,
    ]
