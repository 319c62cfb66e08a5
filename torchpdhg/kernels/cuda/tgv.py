"""Triton programs for what TGV adds to the TV iteration on 2-D images.

The vector field is laid out as TV's dual. Its own dual, `bends`, has three parts: the two stretches, then the shear.
"""

import triton
import triton.language as tl

from torchpdhg.kernels.cuda.stencils import (
    difference,
    difference_adjoint,
    load_step,
    locate,
)


@triton.jit
def update_field(
    field, field_ahead, dual, bends, field_taus, pixels, height, width,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64,
    tau_factor: tl.float64, theta: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, PERIODIC: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = field.dtype.element_ty
    tau, root_half = load_step(field_taus, sample, tau_factor), tl.full((), 0.5**0.5, tl.float64).to(real)
    forward, kept = tl.full((), 1 + theta, tl.float64).to(real), tl.full((), relaxation, tl.float64).to(real)
    for axis in tl.static_range(2):
        for plane in tl.static_range(PLANES):
            at = ((sample * 2 + axis) * PLANES + plane) * pixels + index
            stretch = bends + ((sample * 3 + axis) * PLANES + plane) * pixels
            shear = bends + ((sample * 3 + 2) * PLANES + plane) * pixels
            gradient = root_half * difference_adjoint(
                shear, index, valid, pixels, height, width, gain0, gain1, gain2, 1 - axis, 2, PERIODIC
            )
            gradient += difference_adjoint(
                stretch, index, valid, pixels, height, width, gain0, gain1, gain2, axis, 2, PERIODIC
            )
            old, move = tl.load(field + at, valid, 0.0), tau * (tl.load(dual + at, valid, 0.0) - gradient)
            tl.store(field_ahead + at, old + forward * move, valid)
            tl.store(field + at, old + kept * move, valid)


@triton.jit
def update_order(
    target, extrapolated, field_ahead, radii, steps, pixels, height, width,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64, sigma_factor: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, PERIODIC: tl.constexpr, ORDER: tl.constexpr, TINY: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """Update the dual variable of TGV's first-order or second-order term, as `ORDER` selects."""
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = target.dtype.element_ty
    sigma, weight = load_step(steps, sample, sigma_factor), tl.load(radii + sample)
    overshoot, root_half = tl.full((), relaxation - 1, tl.float64).to(real), tl.full((), 0.5**0.5, tl.float64).to(real)
    squared = tl.zeros((BLOCK,), real)
    for finish in tl.static_range(2):
        for part in tl.static_range(ORDER + 1):
            for plane in tl.static_range(PLANES):
                at = ((sample * (ORDER + 1) + part) * PLANES + plane) * pixels + index
                own = field_ahead + ((sample * 2 + part % 2) * PLANES + plane) * pixels
                source = extrapolated + (sample * PLANES + plane) * pixels if ORDER == 1 else own
                slope = difference(
                    source, index, valid, pixels, height, width, gain0, gain1, gain2, 1 if part else 0, 2, PERIODIC
                )
                if ORDER == 1:
                    slope -= tl.load(own + index, valid, 0.0)
                elif part == 2:
                    across = own + PLANES * tl.cast(pixels, tl.int64)
                    slope += difference(
                        across, index, valid, pixels, height, width, gain0, gain1, gain2, 0, 2, PERIODIC
                    )
                    slope *= root_half
                old = tl.load(target + at, valid, 0.0)
                argument = old + sigma * slope
                if finish == 0:
                    squared += argument * argument
                else:
                    new = argument * (weight / tl.maximum(tl.sqrt(squared), tl.maximum(weight, TINY)))
                    tl.store(target + at, new + overshoot * (new - old), valid)
