"""Triton programs for the TV iteration and its backward pass.

Tensors are real and contiguous: x is (B, planes, D, H, W), where the planes run over channels and then real
and imaginary parts, and the dual is (B, NDIM, planes, D, H, W). One program takes BLOCK pixels of one sample,
with all their planes. Each program writes only its own pixels, and reads neighbours only from tensors that
the launch does not write.
"""

import triton
import triton.language as tl


@triton.jit
def _locate(pixels, BLOCK: tl.constexpr):
    blocks = tl.cdiv(pixels, BLOCK)
    program = tl.program_id(0).to(tl.int64)
    index = (program % blocks) * BLOCK + tl.arange(0, BLOCK)
    return program // blocks, index, index < pixels


@triton.jit
def _axis(index, pixels, height, width, AXIS: tl.constexpr, NDIM: tl.constexpr):
    """The position along an axis, its length and its stride."""
    if AXIS == NDIM - 1:
        return index % width, width, 1
    elif AXIS == NDIM - 2:
        return index // width % height, height, width
    else:
        return index // (width * height), pixels // (width * height), width * height


@triton.jit
def _per_length(value, gain0, gain1, gain2, AXIS: tl.constexpr):
    return value * tl.full((), gain0 if AXIS == 0 else gain1 if AXIS == 1 else gain2, tl.float64).to(value.dtype)


@triton.jit
def _difference(
    plane, index, valid, pixels, height, width, gain0, gain1, gain2,
    AXIS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr,
):  # fmt: skip
    position, length, stride = _axis(index, pixels, height, width, AXIS, NDIM)
    edge = index - position * stride if PERIODIC else index
    following = tl.where(position < length - 1, index + stride, edge)
    change = tl.load(plane + following, valid, 0.0) - tl.load(plane + index, valid, 0.0)
    return _per_length(change, gain0, gain1, gain2, AXIS)


@triton.jit
def _adjoint(
    dual, plane, index, valid, pixels, height, width, gain0, gain1, gain2,
    PLANES: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr,
):  # fmt: skip
    """Kᴴy on one plane; `dual` points at the sample."""
    total = tl.zeros(index.shape, dual.dtype.element_ty)
    for axis in tl.static_range(NDIM):
        field = dual + (axis * PLANES + plane) * tl.cast(pixels, tl.int64)
        position, length, stride = _axis(index, pixels, height, width, axis, NDIM)
        if PERIODIC:
            previous = tl.where(position > 0, index - stride, index + (length - 1) * stride)
            change = tl.load(field + previous, valid, 0.0) - tl.load(field + index, valid, 0.0)
        else:
            change = tl.load(field + index - stride, valid & (position > 0), 0.0)
            change -= tl.load(field + index, valid & (position < length - 1), 0.0)
        total += _per_length(change, gain0, gain1, gain2, axis)
    return total


@triton.jit
def _step(steps, sample, factor):
    return (tl.load(steps + sample).to(tl.float64) * factor).to(steps.dtype.element_ty)


@triton.jit
def _map(maps, sample, channel, index, valid, pixels, COUNT: tl.constexpr):
    """One value for each sample if COUNT is 0, and otherwise COUNT maps."""
    if COUNT == 0:
        return tl.load(maps + sample) + tl.zeros(index.shape, maps.dtype.element_ty)
    else:
        return tl.load(maps + (sample * COUNT + channel % COUNT) * pixels + index, valid, 0.0)


@triton.jit
def _share(
    squared,
    tau,
    mask,
    sample,
    channel,
    index,
    valid,
    pixels,
    L1: tl.constexpr,
    MASKS: tl.constexpr,
    TINY: tl.constexpr,
):
    """How far the prox of f moves towards the data."""
    if L1:
        return tau / tl.maximum(tl.maximum(tl.sqrt(squared), tau), TINY)
    elif MASKS > 0:
        pull = tau * _map(mask, sample, channel, index, valid, pixels, MASKS)
        return pull / (1 + pull)
    else:
        return tau / (1 + tau) + tl.zeros_like(squared)


@triton.jit
def update_primal(
    x, dual, data, mask, taus, extrapolated, errors, pixels, height, width,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64,
    tau_factor: tl.float64, theta: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr, L1: tl.constexpr,
    MASKS: tl.constexpr, TAPE: tl.constexpr, TINY: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = _locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = x.dtype.element_ty
    tau = _step(taus, sample, tau_factor)
    forward, overshoot = (
        tl.full((), theta, tl.float64).to(real),
        tl.full((), relaxation - 1, tl.float64).to(real),
    )
    duals = dual + sample * NDIM * PLANES * pixels
    for channel in tl.static_range(CHANNELS):
        squared = tl.zeros((BLOCK,), real)
        # The first round finds the modulus that the parts share, which only ℓ₁ needs.
        for finish in tl.static_range(0 if L1 else 1, 2):
            for part in tl.static_range(PARTS):
                at = (sample * PLANES + channel * PARTS + part) * pixels + index
                old = tl.load(x + at, valid, 0.0)
                force = _adjoint(
                    duals, channel * PARTS + part, index, valid, pixels, height, width, gain0, gain1, gain2,
                    PLANES, NDIM, PERIODIC,
                )  # fmt: skip
                error = tl.load(data + at, valid, 0.0) - (old - tau * force)
                if finish == 0:
                    squared += error * error
                else:
                    share = _share(squared, tau, mask, sample, channel, index, valid, pixels, L1, MASKS, TINY)
                    new = old - tau * force + share * error
                    tl.store(extrapolated + at, new + forward * (new - old), valid)
                    tl.store(x + at, new + overshoot * (new - old), valid)
                    if TAPE and L1:
                        tl.store(errors + at, error, valid)


@triton.jit
def _floor(weight, deltas, sample, sigma, HUBER: tl.constexpr, TINY: tl.constexpr):
    if HUBER:
        weight += sigma * tl.load(deltas + sample)
    return tl.maximum(weight, TINY)


@triton.jit
def update_dual(
    dual, extrapolated, weights, deltas, sigmas, arguments, pixels, height, width,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64,
    sigma_factor: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr, SIZE: tl.constexpr,
    WEIGHTS: tl.constexpr, HUBER: tl.constexpr, TAPE: tl.constexpr, TINY: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = _locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = dual.dtype.element_ty
    sigma = _step(sigmas, sample, sigma_factor)
    overshoot = tl.full((), relaxation - 1, tl.float64).to(real)
    # A group is a run of SIZE consecutive (axis, plane) pairs that share one norm.
    for group in tl.static_range(NDIM * PLANES // SIZE):
        weight = _map(weights, sample, group % CHANNELS, index, valid, pixels, WEIGHTS)
        floor = _floor(weight, deltas, sample, sigma, HUBER, TINY)
        squared = tl.zeros((BLOCK,), real)
        for finish in tl.static_range(2):
            for member in tl.static_range(group * SIZE, (group + 1) * SIZE):
                at = (sample * NDIM * PLANES + member) * pixels + index
                plane = extrapolated + (sample * PLANES + member % PLANES) * pixels
                old = tl.load(dual + at, valid, 0.0)
                argument = old + sigma * _difference(
                    plane, index, valid, pixels, height, width, gain0, gain1, gain2, member // PLANES, NDIM, PERIODIC
                )
                if finish == 0:
                    squared += argument * argument
                else:
                    new = argument * (weight / tl.maximum(tl.sqrt(squared), floor))
                    tl.store(dual + at, new + overshoot * (new - old), valid)
                    if TAPE:
                        tl.store(arguments + at, argument, valid)


@triton.jit
def back_through_projection(
    grad_dual, arguments, weights, deltas, sigmas, grad_arguments, grad_weights, grad_deltas, pixels,
    sigma_factor: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, SIZE: tl.constexpr, WEIGHTS: tl.constexpr,
    HUBER: tl.constexpr, TINY: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = _locate(pixels, BLOCK)
    MEMBERS: tl.constexpr = NDIM * CHANNELS * PARTS
    MAPS: tl.constexpr = WEIGHTS if WEIGHTS > 0 else 1
    real = grad_dual.dtype.element_ty
    sigma = _step(sigmas, sample, sigma_factor)
    share = tl.full((), relaxation, tl.float64).to(real)
    grad_delta = tl.zeros((BLOCK,), real)
    for map_index in tl.static_range(MAPS):
        weight = _map(weights, sample, map_index, index, valid, pixels, WEIGHTS)
        floor = _floor(weight, deltas, sample, sigma, HUBER, TINY)
        grad_weight = tl.zeros((BLOCK,), real)
        for group in tl.static_range(map_index, MEMBERS // SIZE, MAPS):
            squared, along = tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real)
            for member in tl.static_range(group * SIZE, (group + 1) * SIZE):
                at = (sample * MEMBERS + member) * pixels + index
                argument = tl.load(arguments + at, valid, 0.0)
                squared += argument * argument
                along += argument * share * tl.load(grad_dual + at, valid, 0.0)
            outside = tl.sqrt(squared) > floor
            inverse = 1 / tl.maximum(tl.sqrt(squared), floor)
            along *= inverse
            through_floor = tl.where(outside, 0.0, along * weight * inverse)
            grad_weight += along - through_floor
            grad_delta -= sigma * through_floor
            for member in tl.static_range(group * SIZE, (group + 1) * SIZE):
                at = (sample * MEMBERS + member) * pixels + index
                grad = tl.load(grad_dual + at, valid, 0.0)
                radial = tl.where(outside, tl.load(arguments + at, valid, 0.0) * along * inverse, 0.0)
                pulled = weight * inverse * (share * grad - radial)
                tl.store(grad_arguments + at, pulled, valid)
                tl.store(grad_dual + at, pulled + (1 - share) * grad, valid)
        target = grad_weights + (sample * MAPS + map_index) * pixels + index
        tl.store(target, tl.load(target, valid, 0.0) + grad_weight, valid)
    if HUBER:
        target = grad_deltas + sample * pixels + index
        tl.store(target, tl.load(target, valid, 0.0) + grad_delta, valid)


@triton.jit
def back_through_fit(
    grad_x, grad_arguments, errors, mask, taus, sigmas, grad_descent, grad_data, pixels, height, width,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64,
    tau_factor: tl.float64, sigma_factor: tl.float64, theta: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr, L1: tl.constexpr,
    MASKS: tl.constexpr, TINY: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = _locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = grad_x.dtype.element_ty
    tau, sigma = _step(taus, sample, tau_factor), _step(sigmas, sample, sigma_factor)
    forward, kept = tl.full((), theta, tl.float64).to(real), tl.full((), relaxation, tl.float64).to(real)
    duals = grad_arguments + sample * NDIM * PLANES * pixels
    for channel in tl.static_range(CHANNELS):
        squared, along = tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real)
        for finish in tl.static_range(0 if L1 else 1, 2):
            for part in tl.static_range(PARTS):
                at = (sample * PLANES + channel * PARTS + part) * pixels + index
                old = tl.load(grad_x + at, valid, 0.0)
                ahead = sigma * _adjoint(
                    duals, channel * PARTS + part, index, valid, pixels, height, width, gain0, gain1, gain2,
                    PLANES, NDIM, PERIODIC,
                )  # fmt: skip
                fitted = kept * old + (1 + forward) * ahead
                error = tl.load(errors + at, valid, 0.0) if L1 else tl.zeros((BLOCK,), real)
                if finish == 0:
                    squared += error * error
                    along += error * fitted
                else:
                    share = _share(squared, tau, mask, sample, channel, index, valid, pixels, L1, MASKS, TINY)
                    size = tl.maximum(tl.sqrt(squared), TINY)
                    to_data = share * (
                        fitted - tl.where(size > tl.maximum(tau, TINY), error * (along / size / size), 0.0)
                    )
                    tl.store(grad_data + at, tl.load(grad_data + at, valid, 0.0) + to_data, valid)
                    tl.store(grad_descent + at, fitted - to_data, valid)
                    tl.store(grad_x + at, fitted - to_data + (1 - kept) * old - forward * ahead, valid)


@triton.jit
def back_through_adjoint(
    grad_dual, grad_descent, taus, pixels, height, width, tau_factor: tl.float64,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = _locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    tau = _step(taus, sample, tau_factor)
    for member in tl.static_range(NDIM * PLANES):
        target = grad_dual + (sample * NDIM * PLANES + member) * pixels + index
        plane = grad_descent + (sample * PLANES + member % PLANES) * pixels
        slope = _difference(
            plane, index, valid, pixels, height, width, gain0, gain1, gain2, member // PLANES, NDIM, PERIODIC
        )
        tl.store(target, tl.load(target, valid, 0.0) - tau * slope, valid)
