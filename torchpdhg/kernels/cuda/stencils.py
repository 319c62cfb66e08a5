"""Helpers for Triton programs that take BLOCK consecutive pixels of one sample: indexing and 2-D stencils.

Tensors are real and contiguous: x is (B, planes, H, W), where the planes run over channels and then real and imaginary
parts. Each program writes only its own pixels, and reads neighbours only from tensors that the launch does not write.
"""

import inspect

import triton
import triton.language as tl


def compile_once(function):
    """Make a Triton program that is compiled again only for other constants, never for other sizes or alignments."""
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(
        function, do_not_specialize=[each.name for each in parameters if each.annotation is not tl.constexpr]
    )


@triton.jit
def locate(pixels, BLOCK: tl.constexpr):
    blocks = tl.cdiv(pixels, BLOCK)
    program = tl.program_id(0).to(tl.int64)
    index = (program % blocks) * BLOCK + tl.arange(0, BLOCK)
    return program // blocks, index, index < pixels


@triton.jit
def locate_on_axis(index, height, width, AXIS: tl.constexpr):
    """Return the pixels' positions along an axis, the axis's length and its stride."""
    if AXIS == 1:
        return index % width, width, 1
    else:
        return index // width, height, width


@triton.jit
def difference(plane, index, valid, height, width, gains, AXIS: tl.constexpr, PERIODIC: tl.constexpr):
    position, length, stride = locate_on_axis(index, height, width, AXIS)
    edge = index - position * stride if PERIODIC else index
    following = tl.where(position < length - 1, index + stride, edge)
    return (tl.load(plane + following, valid, 0.0) - tl.load(plane + index, valid, 0.0)) * tl.load(gains + AXIS)


@triton.jit
def difference_adjoint(field, index, valid, height, width, gains, AXIS: tl.constexpr, PERIODIC: tl.constexpr):
    position, length, stride = locate_on_axis(index, height, width, AXIS)
    if PERIODIC:
        previous = index + tl.where(position > 0, -1, length - 1).to(tl.int64) * stride
        change = tl.load(field + previous, valid, 0.0) - tl.load(field + index, valid, 0.0)
    else:
        change = tl.load(field + index - stride, valid & (position > 0), 0.0)
        change -= tl.load(field + index, valid & (position < length - 1), 0.0)
    return change * tl.load(gains + AXIS)
