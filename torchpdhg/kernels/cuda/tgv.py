"""Triton programs for the TGV iteration on 2-D images, which update their own copies of the variables in place.

The vector field and the first dual are (B, 2, planes, H, W). The field's own dual, `bends`, has three parts: the two
stretches, then the shear. `step` points at an iteration's multiples of τ and σ, θ and the relaxation.
"""

import triton.language as tl

from torchpdhg.kernels.cuda.stencils import compile_once, difference, difference_adjoint, locate


@compile_once
def update_image(
    x, extrapolated, dual, data, mask, taus, step, gains, pixels, height, width,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, PERIODIC: tl.constexpr, L1: tl.constexpr, MASKED: tl.constexpr,
    TINY: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    tau, theta, overshoot = tl.load(taus + sample) * tl.load(step), tl.load(step + 2), tl.load(step + 3) - 1
    for channel in tl.static_range(CHANNELS):
        squared = tl.zeros((BLOCK,), x.dtype.element_ty)
        # The first round finds the modulus that the parts share, which only ℓ₁ needs.
        for finish in tl.static_range(0 if L1 else 1, 2):
            for plane in tl.static_range(channel * PARTS, (channel + 1) * PARTS):
                at = (sample * PLANES + plane) * pixels + index
                old = tl.load(x + at, valid, 0.0)
                descended = old
                for axis in tl.static_range(2):
                    flow = dual + ((sample * 2 + axis) * PLANES + plane) * pixels
                    descended -= tau * difference_adjoint(flow, index, valid, height, width, gains, axis, PERIODIC)
                error = tl.load(data + at, valid, 0.0) - descended
                if finish == 0:
                    squared += error * error
                else:
                    pull = tau
                    if MASKED:
                        pull = tau * tl.load(mask + (sample * CHANNELS + channel) * pixels + index, valid, 0.0)
                    share = tau / tl.maximum(tl.maximum(tl.sqrt(squared), tau), TINY) if L1 else pull / (1 + pull)
                    new = descended + share * error
                    tl.store(extrapolated + at, new + theta * (new - old), valid)
                    tl.store(x + at, new + overshoot * (new - old), valid)


@compile_once
def update_field(
    field, field_ahead, dual, bends, field_taus, step, gains, pixels, height, width,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, PERIODIC: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    tau, forward, kept = tl.load(field_taus + sample) * tl.load(step), 1 + tl.load(step + 2), tl.load(step + 3)
    root_half = tl.full((), 0.5**0.5, tl.float64).to(field.dtype.element_ty)
    for axis in tl.static_range(2):
        for plane in tl.static_range(PLANES):
            at = ((sample * 2 + axis) * PLANES + plane) * pixels + index
            stretch = bends + ((sample * 3 + axis) * PLANES + plane) * pixels
            shear = bends + ((sample * 3 + 2) * PLANES + plane) * pixels
            gradient = root_half * difference_adjoint(shear, index, valid, height, width, gains, 1 - axis, PERIODIC)
            gradient += difference_adjoint(stretch, index, valid, height, width, gains, axis, PERIODIC)
            old, move = tl.load(field + at, valid, 0.0), tau * (tl.load(dual + at, valid, 0.0) - gradient)
            tl.store(field_ahead + at, old + forward * move, valid)
            tl.store(field + at, old + kept * move, valid)


@compile_once
def update_order(
    target, extrapolated, field_ahead, radii, sigmas, step, gains, pixels, height, width,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, PERIODIC: tl.constexpr, ORDER: tl.constexpr, TINY: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """Update the dual variable of TGV's first-order or second-order term, as `ORDER` selects."""
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = target.dtype.element_ty
    sigma, weight = tl.load(sigmas + sample) * tl.load(step + 1), tl.load(radii + sample)
    overshoot, root_half = tl.load(step + 3) - 1, tl.full((), 0.5**0.5, tl.float64).to(real)
    squared = tl.zeros((BLOCK,), real)
    for finish in tl.static_range(2):
        for part in tl.static_range(ORDER + 1):
            # Unrolled, the planes of both rounds would be held in registers at once.
            for plane in range(PLANES):
                at = ((sample * (ORDER + 1) + part) * PLANES + plane) * pixels + index
                own = field_ahead + ((sample * 2 + part % 2) * PLANES + plane) * pixels
                source = extrapolated + (sample * PLANES + plane) * pixels if ORDER == 1 else own
                slope = difference(source, index, valid, height, width, gains, 1 if part else 0, PERIODIC)
                if ORDER == 1:
                    slope -= tl.load(own + index, valid, 0.0)
                elif part == 2:
                    across = own + PLANES * tl.cast(pixels, tl.int64)
                    slope = root_half * (slope + difference(across, index, valid, height, width, gains, 0, PERIODIC))
                old = tl.load(target + at, valid, 0.0)
                argument = old + sigma * slope
                if finish == 0:
                    squared += argument * argument
                else:
                    new = argument * (weight / tl.maximum(tl.sqrt(squared), tl.maximum(weight, TINY)))
                    tl.store(target + at, new + overshoot * (new - old), valid)
