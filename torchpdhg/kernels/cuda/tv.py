"""Triton programs for the TV iteration, its stopping test and its backward pass."""

import triton
import triton.language as tl

from torchpdhg.kernels.cuda.stencils import (
    adjoint,
    compute_floor,
    compute_share,
    difference,
    load_map,
    load_step,
    locate,
)


@triton.jit
def update_primal(
    x, dual, data, mask, taus, thetas, extrapolated, errors, moves, pixels, height, width,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64,
    tau_factor: tl.float64, theta: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr, L1: tl.constexpr,
    MASKS: tl.constexpr, TAPE: tl.constexpr, LEARNED: tl.constexpr, TINY: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = x.dtype.element_ty
    tau = load_step(taus, sample, tau_factor)
    forward, overshoot = (
        tl.load(thetas + sample) if LEARNED else tl.full((), theta, tl.float64).to(real),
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
                gradient = adjoint(
                    duals, channel * PARTS + part, index, valid, pixels, height, width, gain0, gain1, gain2,
                    PLANES, NDIM, PERIODIC,
                )  # fmt: skip
                error = tl.load(data + at, valid, 0.0) - (old - tau * gradient)
                if finish == 0:
                    squared += error * error
                else:
                    share = compute_share(squared, tau, mask, sample, channel, index, valid, pixels, L1, MASKS, TINY)
                    new = old - tau * gradient + share * error
                    tl.store(extrapolated + at, new + forward * (new - old), valid)
                    tl.store(x + at, new + overshoot * (new - old), valid)
                    if TAPE and L1:
                        tl.store(errors + at, error, valid)
                    if TAPE and LEARNED:
                        tl.store(moves + at, new - old, valid)


@triton.jit
def update_dual(
    dual, extrapolated, weights, deltas, sigmas, arguments, pixels, height, width,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64,
    sigma_factor: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr, SIZE: tl.constexpr,
    WEIGHTS: tl.constexpr, HUBER: tl.constexpr, TAPE: tl.constexpr, TINY: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = dual.dtype.element_ty
    sigma = load_step(sigmas, sample, sigma_factor)
    overshoot = tl.full((), relaxation - 1, tl.float64).to(real)
    # A group is a run of SIZE consecutive (axis, plane) pairs that share one norm.
    for group in tl.static_range(NDIM * PLANES // SIZE):
        weight = load_map(weights, sample, group, index, valid, pixels, WEIGHTS)
        floor = compute_floor(weight, deltas, sample, sigma, HUBER, TINY)
        squared = tl.zeros((BLOCK,), real)
        for finish in tl.static_range(2):
            for member in tl.static_range(group * SIZE, (group + 1) * SIZE):
                at = (sample * NDIM * PLANES + member) * pixels + index
                plane = extrapolated + (sample * PLANES + member % PLANES) * pixels
                old = tl.load(dual + at, valid, 0.0)
                argument = old + sigma * difference(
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
def store_total(sums, TERM: tl.constexpr, values, valid):
    total = tl.sum(tl.where(valid, values, 0.0).to(tl.float64))
    tl.store(sums + TERM * tl.num_programs(0).to(tl.int64) + tl.program_id(0), total)


@triton.jit
def measure(
    x, dual, data, mask, weights, deltas, taus, sigmas, lowers, uppers, sums, pixels, height, width,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64, tau_factor: tl.float64, sigma_factor: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr, L1: tl.constexpr,
    SIZE: tl.constexpr, MASKS: tl.constexpr, WEIGHTS: tl.constexpr, HUBER: tl.constexpr, TINY: tl.constexpr,
    BLOCK: tl.constexpr,
):  # fmt: skip
    """Sum TV denoising's objective, duality gap and squared primal and dual residuals over each block of pixels."""
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = x.dtype.element_ty
    tau, sigma = load_step(taus, sample, tau_factor), load_step(sigmas, sample, sigma_factor)
    lower, upper, delta = tl.load(lowers + sample), tl.load(uppers + sample), tl.load(deltas + sample)
    objective, gap = tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real)
    primal, ascent = tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real)
    duals = dual + sample * NDIM * PLANES * pixels
    for plane in tl.static_range(PLANES):
        at = (sample * PLANES + plane) * pixels + index
        value, target = tl.load(x + at, valid, 0.0), tl.load(data + at, valid, 0.0)
        gradient = adjoint(
            duals, plane, index, valid, pixels, height, width, gain0, gain1, gain2, PLANES, NDIM, PERIODIC
        )
        misfit = value - target
        error = tau * gradient - misfit
        move = compute_share(error * error, tau, mask, sample, plane // PARTS, index, valid, pixels, L1, MASKS, TINY)
        move = move * error / tau - gradient
        primal += move * move
        if L1:  # For real data only.
            cost = tl.abs(misfit)
            least = tl.minimum((upper - target) * (1 + gradient), (target - lower) * (1 - gradient))
            gap += cost + gradient * misfit - tl.minimum(least, 0.0)
        elif MASKS > 0:
            pull = load_map(mask, sample, plane // PARTS, index, valid, pixels, MASKS)
            best = tl.maximum(tl.minimum(target - gradient / tl.maximum(pull, TINY), upper), lower)
            cost = 0.5 * pull * misfit * misfit
            gap += cost + gradient * (value - best) - 0.5 * pull * (best - target) * (best - target)
        else:
            cost = 0.5 * misfit * misfit
            gap += 0.5 * (misfit + gradient) * (misfit + gradient)
        objective += cost
    for group in tl.static_range(NDIM * PLANES // SIZE):
        weight = load_map(weights, sample, group, index, valid, pixels, WEIGHTS)
        slopes, pairing = tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real)
        olds, squared = tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real)
        for finish in tl.static_range(2):
            for member in tl.static_range(group * SIZE, (group + 1) * SIZE):
                old = tl.load(duals + member * tl.cast(pixels, tl.int64) + index, valid, 0.0)
                slope = difference(
                    x + (sample * PLANES + member % PLANES) * pixels, index, valid, pixels, height, width,
                    gain0, gain1, gain2, member // PLANES, NDIM, PERIODIC,
                )  # fmt: skip
                argument = old + sigma * slope
                if finish == 0:
                    slopes, pairing = slopes + slope * slope, pairing + slope * old
                    olds, squared = olds + old * old, squared + argument * argument
                else:
                    reach = tl.maximum(tl.sqrt(squared), compute_floor(weight, deltas, sample, sigma, HUBER, TINY))
                    change = (old - argument * (weight / reach)) / sigma
                    ascent += change * change
        size = tl.sqrt(slopes)
        if HUBER:
            size = tl.where(size < delta, 0.5 * slopes / tl.maximum(delta, TINY), size - 0.5 * delta)
            gap += 0.5 * delta * olds / tl.maximum(weight, TINY)
        objective += weight * size
        gap += weight * size - pairing
    store_total(sums, 0, objective, valid)
    store_total(sums, 1, gap, valid)
    store_total(sums, 2, primal, valid)
    store_total(sums, 3, ascent, valid)


@triton.jit
def back_through_projection(
    grad_dual, arguments, weights, deltas, sigmas, grad_arguments, grad_weights, grad_deltas, pixels,
    sigma_factor: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, SIZE: tl.constexpr, WEIGHTS: tl.constexpr,
    HUBER: tl.constexpr, TINY: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = locate(pixels, BLOCK)
    MEMBERS: tl.constexpr = NDIM * CHANNELS * PARTS
    MAPS: tl.constexpr = WEIGHTS if WEIGHTS > 0 else 1
    real = grad_dual.dtype.element_ty
    sigma = load_step(sigmas, sample, sigma_factor)
    share = tl.full((), relaxation, tl.float64).to(real)
    grad_delta = tl.zeros((BLOCK,), real)
    for map_index in tl.static_range(MAPS):
        weight = load_map(weights, sample, map_index, index, valid, pixels, WEIGHTS)
        floor = compute_floor(weight, deltas, sample, sigma, HUBER, TINY)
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
    grad_x, grad_arguments, errors, extrapolated, moves, mask, taus, sigmas, thetas, grad_descent, grad_data, sums,
    pixels, height, width,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64,
    tau_factor: tl.float64, sigma_factor: tl.float64, theta: tl.float64, relaxation: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr, L1: tl.constexpr,
    MASKS: tl.constexpr, LEARNED: tl.constexpr, TINY: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    """Run the backward pass of the primal update.

    With learned steps, `sums` gets each block's share of the gradients of log τ, log σ and θ.
    """
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    real = grad_x.dtype.element_ty
    tau, sigma = load_step(taus, sample, tau_factor), load_step(sigmas, sample, sigma_factor)
    forward = tl.load(thetas + sample) if LEARNED else tl.full((), theta, tl.float64).to(real)
    kept = tl.full((), relaxation, tl.float64).to(real)
    to_tau, to_sigma, to_theta = tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real)
    duals = grad_arguments + sample * NDIM * PLANES * pixels
    for channel in tl.static_range(CHANNELS):
        squared, along = tl.zeros((BLOCK,), real), tl.zeros((BLOCK,), real)
        for finish in tl.static_range(0 if L1 else 1, 2):
            for part in tl.static_range(PARTS):
                at = (sample * PLANES + channel * PARTS + part) * pixels + index
                old = tl.load(grad_x + at, valid, 0.0)
                ahead = sigma * adjoint(
                    duals, channel * PARTS + part, index, valid, pixels, height, width, gain0, gain1, gain2,
                    PLANES, NDIM, PERIODIC,
                )  # fmt: skip
                fitted = kept * old + (1 + forward) * ahead
                error = tl.load(errors + at, valid, 0.0) if L1 else tl.zeros((BLOCK,), real)
                if finish == 0:
                    squared += error * error
                    along += error * fitted
                else:
                    share = compute_share(squared, tau, mask, sample, channel, index, valid, pixels, L1, MASKS, TINY)
                    size = tl.maximum(tl.sqrt(squared), TINY)
                    to_data = share * (
                        fitted - tl.where(size > tl.maximum(tau, TINY), error * (along / size / size), 0.0)
                    )
                    tl.store(grad_data + at, tl.load(grad_data + at, valid, 0.0) + to_data, valid)
                    tl.store(grad_descent + at, fitted - to_data, valid)
                    tl.store(grad_x + at, fitted - to_data + (1 - kept) * old - forward * ahead, valid)
                    if LEARNED:
                        move = tl.load(moves + at, valid, 0.0)
                        to_tau, to_theta = to_tau + (fitted - to_data) * move, to_theta + ahead * move
                        to_sigma += ahead * tl.load(extrapolated + at, valid, 0.0)
    if LEARNED:
        store_total(sums, 0, to_tau, valid)
        store_total(sums, 1, to_sigma, valid)
        store_total(sums, 2, to_theta, valid)


@triton.jit
def back_through_adjoint(
    grad_dual, grad_descent, taus, pixels, height, width, tau_factor: tl.float64,
    gain0: tl.float64, gain1: tl.float64, gain2: tl.float64,
    CHANNELS: tl.constexpr, PARTS: tl.constexpr, NDIM: tl.constexpr, PERIODIC: tl.constexpr, BLOCK: tl.constexpr,
):  # fmt: skip
    sample, index, valid = locate(pixels, BLOCK)
    PLANES: tl.constexpr = CHANNELS * PARTS
    tau = load_step(taus, sample, tau_factor)
    for member in tl.static_range(NDIM * PLANES):
        target = grad_dual + (sample * NDIM * PLANES + member) * pixels + index
        plane = grad_descent + (sample * PLANES + member % PLANES) * pixels
        slope = difference(
            plane, index, valid, pixels, height, width, gain0, gain1, gain2, member // PLANES, NDIM, PERIODIC
        )
        tl.store(target, tl.load(target, valid, 0.0) - tau * slope, valid)
