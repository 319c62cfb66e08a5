"""Triton programs that run several TV iterations on a tile, with the stopping test's sums or the backward pass.

A row of the table `steps` has an iteration's multiples of τ and σ, θ, the relaxation and a multiple of the weight.
`spacings` are the strides between samples of τ, σ, δ, the two bounds and the table, and then between the table's rows
and columns. `packed` are the strides of a contiguous image, and then the number of images in a page of the tape.
"""

# Triton builds a tuple by adding to an empty one.
# mypy: disable-error-code="assignment"

import triton
import triton.language as tl

from torchpdhg.kernels.cuda.stencils import compile_once
from torchpdhg.kernels.cuda.windows import (
    add_planes,
    decode,
    load_field,
    open_window,
    pair_groups,
    point_at,
    store_field,
    take_adjoint,
    take_gradient,
)


@triton.jit
def load_step(taus, sigmas, steps, spacings, sample, iteration):
    row, column = steps + sample * decode(spacings[5]) + iteration * decode(spacings[6]), decode(spacings[7])
    tau = tl.load(taus + sample * decode(spacings[0])) * tl.load(row)
    sigma = tl.load(sigmas + sample * decode(spacings[1])) * tl.load(row + column)
    return tau, sigma, tl.load(row + 2 * column), tl.load(row + 3 * column), tl.load(row + 4 * column)


@triton.jit
def load_constants(mask, mask_strides, weights, weights_strides, deltas, spacings, corner, inside, T: tl.constexpr):
    """Load the data term's mask, the regularizer's weight in each direction, and Huber's δ."""
    pull = tl.load(point_at(mask, mask_strides, corner, False, T), inside, 0.0) if T.masked else 1.0
    if T.weights > 0:
        maps = point_at(weights, weights_strides, corner, False, T)
        radii = load_field(maps, decode(weights_strides[T.ndim + 2]), inside, T.weights)
    else:
        radii = (tl.load(weights + corner[0] * decode(weights_strides[0])),)
    if T.weights < 2:
        for _ in tl.static_range(1, tl.constexpr(T.ndim)):
            radii += (radii[0],)
    return pull, radii, tl.load(deltas + corner[0] * decode(spacings[2])) if T.huber else 0.0


@triton.jit
def compute_share(error, tau, pull, T: tl.constexpr):
    """Compute the factor s in prox_τf(v) = v + s·error, with error = data − v, for an ℓ₁ or masked ℓ₂ data term f."""
    if T.l1:
        size = tl.sqrt(add_planes(error * error, 2, T)) if T.parts == 2 else tl.abs(error)
        share = tau / tl.maximum(size, tl.maximum(tau, T.tiny))
    else:
        share = tau * pull / (1 + tau * pull)
    return share


@triton.jit
def ascend(y, slopes, sigma, relaxation, radii, factor, delta, T: tl.constexpr):
    """Return y + σKx and the dual update, which goes `relaxation` times the way from y to the prox of that."""
    arguments, updated = (), ()
    for axis in tl.static_range(tl.constexpr(T.ndim)):
        arguments += (y[axis] + sigma * slopes[axis],)
    squares = pair_groups(arguments, arguments, T)
    for axis in tl.static_range(tl.constexpr(T.ndim)):
        radius = factor * radii[axis]
        most = relaxation * radius / tl.maximum(radius + sigma * delta, T.tiny) if T.huber else relaxation
        scale = tl.minimum(relaxation * radius * tl.rsqrt(squares[axis] + T.tiny * T.tiny), most)
        updated += (scale * arguments[axis] + (1 - relaxation) * y[axis],)
    return arguments, updated


@triton.jit
def store_total(target, values, counted):
    tl.store(target, tl.sum(tl.where(counted, values, 0.0)).to(tl.float64))


@triton.jit
def measure_data_term(x, target, gradient, pull, lower, upper, T: tl.constexpr):
    """Return each entry's share of the data term and of the gap. Those that need bounds hold for real data only."""
    misfit = x - target
    if T.l1:
        cost = tl.abs(misfit)
        least = tl.minimum((upper - target) * (1 + gradient), (target - lower) * (1 - gradient))
        gap = cost + gradient * misfit - tl.minimum(least, 0.0)
    elif T.masked:
        best = tl.maximum(tl.minimum(target - gradient / tl.maximum(pull, T.tiny), upper), lower)
        cost = 0.5 * pull * misfit * misfit
        gap = cost + gradient * (x - best) - 0.5 * pull * (best - target) * (best - target)
    else:
        cost, gap = 0.5 * misfit * misfit, 0.5 * (misfit + gradient) * (misfit + gradient)
    return cost, gap


@triton.jit
def measure_regularizer(y, slopes, radii, delta, T: tl.constexpr):
    """Return each entry's share of the regularizer and of the gap. A group's first plane has all of it."""
    squares, pairings, olds = pair_groups(slopes, slopes, T), pair_groups(slopes, y, T), pair_groups(y, y, T)
    cost, gap = tl.zeros_like(y[0]), tl.zeros_like(y[0])
    for axis in tl.static_range(tl.constexpr(1 if T.isotropic else T.ndim)):
        size = tl.sqrt(squares[axis])
        if T.huber:
            size = tl.where(size < delta, 0.5 * squares[axis] / tl.maximum(delta, T.tiny), size - 0.5 * delta)
            gap += 0.5 * delta * olds[axis] / tl.maximum(radii[axis], T.tiny)
        cost += radii[axis] * size
        gap += radii[axis] * size - pairings[axis]
    leads = tl.arange(0, T.size) < T.pixels
    return tl.where(leads, cost, 0.0), tl.where(leads, gap, 0.0)


@triton.jit
def open_page(tape, packed, corner, iteration, TAPE: tl.constexpr, T: tl.constexpr):
    """Return the pointers to the first image that the tape has of an iteration."""
    # The absolute value stops the compiler from keeping a running pointer for each entry and image, which spills.
    page = tl.abs(iteration) * decode(packed[T.ndim + 2]) + corner[0] * (TAPE - 1)
    return point_at(tape + page * decode(packed[0]), packed, corner, True, T)


@compile_once
def iterate(
    x_in, x_strides, y_in, y_strides, data, data_strides, mask, mask_strides, weights, weights_strides,
    taus, sigmas, deltas, lowers, uppers, steps, spacings, gains, x_out, y_out, tape, packed, sums,
    sizes, tiles, halo, first, depth, measure, T: tl.constexpr, TAPE: tl.constexpr,
):  # fmt: skip
    """Run `depth` iterations, and with `measure` sum the objective, the gap and the squared residuals over the tile.

    With a nonzero TAPE it instead keeps that many images of each iteration: y + σKx, an ℓ₁ term's error, and for
    learned steps the move of x and its extrapolation. The tape is (iterations, B, TAPE, C, …).
    """
    corner, inside, owned, links = open_window(sizes, tiles, halo, T)
    sample, image = corner[0], decode(packed[0])
    x = tl.load(point_at(x_in, x_strides, corner, True, T), inside, 0.0)
    y = load_field(point_at(y_in, y_strides, corner, True, T), decode(y_strides[T.ndim + 2]), inside, T.ndim)
    target = tl.load(point_at(data, data_strides, corner, True, T), inside, 0.0)
    pull, radii, delta = load_constants(
        mask, mask_strides, weights, weights_strides, deltas, spacings, corner, inside, T
    )
    for iteration in range(first, first + depth):
        tau, sigma, theta, relaxation, factor = load_step(taus, sigmas, steps, spacings, sample, iteration)
        descended = x - tau * take_adjoint(y, links, gains, T)
        error = target - descended
        fitted = descended + compute_share(error, tau, pull, T) * error
        move = fitted - x
        x, ahead = fitted + (relaxation - 1) * move, fitted + theta * move
        arguments, y = ascend(y, take_gradient(ahead, links, gains, T), sigma, relaxation, radii, factor, delta, T)
        if TAPE > 0:
            kept = arguments + (error, move, ahead) if T.l1 else arguments + (move, ahead)
            store_field(open_page(tape, packed, corner, iteration, TAPE, T), image, kept, owned, TAPE)
    if depth > 0:
        tl.store(point_at(x_out, packed, corner, True, T), x, owned)
        store_field(point_at(y_out + sample * (T.ndim - 1) * image, packed, corner, True, T), image, y, owned, T.ndim)
    if T.measures:  # noqa: SIM102
        if measure > 0:
            last = load_step(taus, sigmas, steps, spacings, sample, first + depth - 1)
            bounds = tl.load(lowers + sample * decode(spacings[3])), tl.load(uppers + sample * decode(spacings[4]))
            totals = sums + 4 * tl.program_id(0).to(tl.int64)
            measure_tile(totals, x, y, target, pull, radii, delta, last[0], last[1], bounds, owned, links, gains, T)


@triton.jit
def measure_tile(totals, x, y, target, pull, radii, delta, tau, sigma, bounds, owned, links, gains, T: tl.constexpr):
    gradient = take_adjoint(y, links, gains, T)
    error = tau * gradient - (x - target)
    move = compute_share(error, tau, pull, T) * error / tau - gradient
    store_total(totals + 2, move * move, owned)
    cost, gap = measure_data_term(x, target, gradient, pull, bounds[0], bounds[1], T)
    slopes = take_gradient(x, links, gains, T)
    more_cost, more_gap = measure_regularizer(y, slopes, radii, delta, T)
    store_total(totals, cost + more_cost, owned)
    store_total(totals + 1, gap + more_gap, owned)
    projected, squares = ascend(y, slopes, sigma, 1.0, radii, 1.0, delta, T)[1], tl.zeros_like(x)
    for axis in tl.static_range(tl.constexpr(T.ndim)):
        change = (y[axis] - projected[axis]) / sigma
        squares += change * change
    store_total(totals + 3, squares, owned)


@compile_once
def finish_sums(sums, totals, count, BLOCK: tl.constexpr):
    """Add up a sample's `count` tiles in a fixed order, to the (4, B) objective, gap and norms of the residuals."""
    sample, term = tl.program_id(0).to(tl.int64), tl.arange(0, 4)
    total = tl.zeros((BLOCK, 4), tl.float64)
    for start in range(0, count, BLOCK):
        index = start + tl.arange(0, BLOCK)[:, None]
        total += tl.load(sums + (sample * count + index) * 4 + term[None, :], index < count, 0.0)
    result = tl.sum(total, 0)
    tl.store(totals + term * tl.num_programs(0) + sample, tl.where(term < 2, result, tl.sqrt(tl.abs(result))))


@triton.jit
def pull_through_prox(grad_y, arguments, relaxation, sigma, radii, factor, delta, T: tl.constexpr):
    """Return the gradients of the dual update's argument, of each direction's weight, and of σδ."""
    squares, pairings = pair_groups(arguments, arguments, T), pair_groups(arguments, grad_y, T)
    to_arguments, to_radii, to_floor = (), (), tl.zeros_like(grad_y[0])
    for axis in tl.static_range(tl.constexpr(T.ndim)):
        radius, size = factor * radii[axis], tl.sqrt(squares[axis])
        floor = tl.maximum(radius + sigma * delta, T.tiny)
        outside, inverse = size > floor, 1 / tl.maximum(size, floor)
        along = relaxation * pairings[axis] * inverse
        through_floor = tl.where(outside, 0.0, along * radius * inverse)
        radial = tl.where(outside, arguments[axis] * along * inverse, 0.0)
        to_arguments += (radius * inverse * (relaxation * grad_y[axis] - radial),)
        to_radii += (along - through_floor,)
        if axis == 0 or not T.isotropic:
            to_floor -= through_floor
    return to_arguments, to_radii, to_floor


@triton.jit
def add_to(pointers, values, owned, fresh):
    tl.store(pointers, values + tl.load(pointers, owned & (fresh == 0), 0.0), owned)


@compile_once
def iterate_backward(
    x_in, x_strides, y_in, y_strides, mask, mask_strides, weights, weights_strides,
    taus, sigmas, deltas, steps, spacings, gains, x_out, y_out, tape, packed,
    grad_data, grad_maps, grad_maps_strides, sums,
    sizes, tiles, halo, first, depth, fresh, T: tl.constexpr, TAPE: tl.constexpr, LEARNED: tl.constexpr,
):  # fmt: skip
    """Carry the gradients of x and y back through `depth` iterations, and add to those of the data and the maps.

    The maps are each weight's and then δ's. `fresh` says that nothing has been added yet. For learned steps, `sums`
    gets the tile's share of each iteration's gradients of log τ, log σ, θ and the logarithm of the weight.
    """
    corner, inside, owned, links = open_window(sizes, tiles, halo, T)
    sample, image, leads = corner[0], decode(packed[0]), tl.arange(0, T.size) < T.pixels
    MAPS: tl.constexpr = T.weights if T.weights > 1 else 1
    grad_x = tl.load(point_at(x_in, x_strides, corner, True, T), inside, 0.0)
    grad_y = load_field(point_at(y_in, y_strides, corner, True, T), decode(y_strides[T.ndim + 2]), inside, T.ndim)
    pull, radii, delta = load_constants(
        mask, mask_strides, weights, weights_strides, deltas, spacings, corner, inside, T
    )
    to_data, to_delta, to_weights = tl.zeros_like(grad_x), tl.zeros_like(grad_x), ()
    for _ in tl.static_range(MAPS):
        to_weights += (tl.zeros_like(grad_x),)
    for done in range(depth):
        iteration = first + depth - 1 - done
        tau, sigma, theta, relaxation, factor = load_step(taus, sigmas, steps, spacings, sample, iteration)
        kept = open_page(tape, packed, corner, iteration, TAPE, T)
        to_arguments, to_radii, to_floor = pull_through_prox(
            grad_y, load_field(kept, image, inside, T.ndim), relaxation, sigma, radii, factor, delta, T
        )
        to_factor, added = tl.zeros_like(grad_x), ()
        for index in tl.static_range(MAPS):
            change = to_radii[index]
            if MAPS == 1 and not T.isotropic:
                for axis in tl.static_range(1, tl.constexpr(T.ndim)):
                    change += to_radii[axis]
            added += (to_weights[index] + factor * change,)
            to_factor += factor * radii[index] * change
        to_weights = added
        to_delta += sigma * to_floor
        to_ahead = sigma * take_adjoint(to_arguments, links, gains, T)
        to_fitted = relaxation * grad_x + (1 + theta) * to_ahead
        if T.l1:
            error = tl.load(kept + T.ndim * image, inside, 0.0)
            size = tl.maximum(tl.sqrt(add_planes(error * error, T.parts, T)), T.tiny)
            radial = error * (add_planes(error * to_fitted, T.parts, T) / size / size)
            to_error = compute_share(error, tau, pull, T) * (
                to_fitted - tl.where(size > tl.maximum(tau, T.tiny), radial, 0.0)
            )
        else:
            to_error = compute_share(to_fitted, tau, pull, T) * to_fitted
        to_data += to_error
        to_descended = to_fitted - to_error
        grad_x = to_descended + (1 - relaxation) * grad_x - theta * to_ahead
        if LEARNED:
            move, ahead = tl.load(kept + (TAPE - 2) * image, owned, 0.0), tl.load(kept + (TAPE - 1) * image, owned, 0.0)
            totals = sums + 4 * (tl.program_id(0).to(tl.int64) * depth + iteration - first)
            store_total(totals, to_descended * move, owned)
            store_total(totals + 1, to_ahead * ahead + tl.where(leads, sigma * delta * to_floor, 0.0), owned)
            store_total(totals + 2, to_ahead * move, owned)
            store_total(totals + 3, to_factor, owned & leads)
        slopes, pulled = take_gradient(to_descended, links, gains, T), ()
        for axis in tl.static_range(tl.constexpr(T.ndim)):
            pulled += (to_arguments[axis] + (1 - relaxation) * grad_y[axis] - tau * slopes[axis],)
        grad_y = pulled
    tl.store(point_at(x_out, packed, corner, True, T), grad_x, owned)
    store_field(point_at(y_out + sample * (T.ndim - 1) * image, packed, corner, True, T), image, grad_y, owned, T.ndim)
    add_to(point_at(grad_data, packed, corner, True, T), to_data, owned, fresh)
    maps, to_maps = point_at(grad_maps, grad_maps_strides, corner, False, T), to_weights + (to_delta,)
    for index in tl.static_range(MAPS + T.huber):
        add_to(maps + index * decode(grad_maps_strides[T.ndim + 2]), to_maps[index], owned & leads, fresh)
