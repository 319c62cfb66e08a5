"""Helpers that the Triton kernels share: pixel indexing and finite-difference stencils.

Tensors are real and contiguous: x is (B, planes, D, H, W), where the planes run over channels and then real
and imaginary parts, and the dual is (B, NDIM, planes, D, H, W). One program takes BLOCK pixels of one sample,
with all their planes. Each program writes only its own pixels, and reads neighbours only from tensors that
the launch does not write.
"""

import triton
import triton.language as tl


@triton.jit
def locate(pixels, BLOCK: tl.constexpr):
    blocks = tl.cdiv(pixels, BLOCK)
    program = tl.program_id(0).to(tl.int64)
    index = (program % blocks) * BLOCK + tl.arange(0, BLOCK)
    return program // blocks, index, index < pixels


@triton.jit
def locate_on_axis(index, pixels, height, width, AXIS: tl.constexpr, NDIM: tl.constexpr):
    """Return the pixels' positions along an axis, the axis's length and its stride."""
    if AXIS == NDIM - 1:
        return index % width, width, 1
    elif AXIS == NDIM - 2:
        return index // width % height, height, width
    else:
        return index // (width * height), pixels // (width * height), width * height


@triton.jit
def divide_by_spacing(value, gain0, gain1, gain2, AXIS: tl.constexpr):
    return value * tl.full((), gain0 if AXIS == 0 else gain1 if AXIS == 1 else gain2, tl.float64).to(value.dtype)


@triton.jit
def difference(
    plane, index, valid, pixels, height, width, gain0, gain1, gain2,
    AXIS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr,
):  # fmt: skip
    position, length, stride = locate_on_axis(index, pixels, height, width, AXIS, NDIM)
    edge = index - position * stride if PERIODIC else index
    following = tl.where(position < length - 1, index + stride, edge)
    change = tl.load(plane + following, valid, 0.0) - tl.load(plane + index, valid, 0.0)
    return divide_by_spacing(change, gain0, gain1, gain2, AXIS)


@triton.jit
def difference_adjoint(
    field, index, valid, pixels, height, width, gain0, gain1, gain2,
    AXIS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr,
):  # fmt: skip
    position, length, stride = locate_on_axis(index, pixels, height, width, AXIS, NDIM)
    if PERIODIC:
        previous = tl.where(position > 0, index - stride, index + (length - 1) * stride)
        change = tl.load(field + previous, valid, 0.0) - tl.load(field + index, valid, 0.0)
    else:
        change = tl.load(field + index - stride, valid & (position > 0), 0.0)
        change -= tl.load(field + index, valid & (position < length - 1), 0.0)
    return divide_by_spacing(change, gain0, gain1, gain2, AXIS)


@triton.jit
def adjoint(
    dual, plane, index, valid, pixels, height, width, gain0, gain1, gain2,
    PLANES: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr,
):  # fmt: skip
    """Compute Kᴴy, the negative divergence of one sample's dual variable, for one real channel of the image."""
    total = tl.zeros(index.shape, dual.dtype.element_ty)
    for axis in tl.static_range(NDIM):
        field = dual + (axis * PLANES + plane) * tl.cast(pixels, tl.int64)
        total += difference_adjoint(
            field, index, valid, pixels, height, width, gain0, gain1, gain2, axis, NDIM, PERIODIC
        )
    return total


@triton.jit
def load_step(steps, sample, factor):
    return (tl.load(steps + sample).to(tl.float64) * factor).to(steps.dtype.element_ty)


@triton.jit
def load_map(maps, sample, channel, index, valid, pixels, COUNT: tl.constexpr):
    """Load one channel's per-pixel regularization weights or mask values, for a block of pixels."""
    # `COUNT` is the number of maps per sample, or 0 if each sample has a single scalar.
    if COUNT == 0:
        return tl.load(maps + sample) + tl.zeros(index.shape, maps.dtype.element_ty)
    else:
        return tl.load(maps + (sample * COUNT + channel % COUNT) * pixels + index, valid, 0.0)


@triton.jit
def compute_share(
    squared, tau, mask, sample, channel, index, valid, pixels, L1: tl.constexpr, MASKS: tl.constexpr, TINY: tl.constexpr
):
    """Compute the factor s in prox_τf(v) = v + s·(data − v), for an ℓ₁, masked ℓ₂ or ℓ₂ data term f."""
    if L1:
        return tau / tl.maximum(tl.maximum(tl.sqrt(squared), tau), TINY)
    elif MASKS > 0:
        pull = tau * load_map(mask, sample, channel, index, valid, pixels, MASKS)
        return pull / (1 + pull)
    else:
        return tau / (1 + tau) + tl.zeros_like(squared)


@triton.jit
def compute_floor(weight, deltas, sample, sigma, HUBER: tl.constexpr, TINY: tl.constexpr):
    if HUBER:
        weight += sigma * tl.load(deltas + sample)
    return tl.maximum(weight, TINY)
