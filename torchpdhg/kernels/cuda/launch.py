"""Launching the Triton kernels of TV and TGV on torch tensors. Nothing here waits for the device."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.constants import get_constant
from torchpdhg.kernels.cuda import tgv, tv
from torchpdhg.kernels.cuda.programs import launch_program
from torchpdhg.kernels.cuda.tiling import Launch, choose_tile, plan_launches
from torchpdhg.kernels.cuda.windows import encode
from torchpdhg.kernels.variant import Schedule, find_variant, read_gains, sum_to_shape

BLOCK = 256


def _view_real(tensor: Tensor) -> Tensor:
    """View any real and imaginary parts as a last axis. Only a lazy conjugate or negation is copied."""
    tensor = tensor.resolve_conj().resolve_neg()
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def _tabulate_steps(schedule: Schedule, like: Tensor) -> Tensor:
    """Return a schedule on the device, as (1 or B, iterations, 5)."""
    if isinstance(schedule, Tensor):
        return schedule
    return get_constant((tuple((*schedule[i : i + 4], 1.0) for i in range(0, len(schedule), 4)),), like)


def _tabulate_gains(model: str, ndim: int, like: Tensor) -> Tensor:
    return get_constant(tuple(read_gains(model).values()) or (1.0,) * ndim, like)


class _Run:
    """The arguments that all Triton launches of one TV call share. Inputs are read in place, by their strides."""

    def __init__(
        self,
        x: Tensor,
        data: Tensor,
        weight: Tensor,
        delta: Tensor | None,
        mask: Tensor | None,
        tau: Tensor,
        sigma: Tensor,
        schedule: Schedule,
        model: str,
        lower: Tensor | None = None,
        upper: Tensor | None = None,
    ) -> None:
        variant = self.variant = find_variant(model, x, weight, mask, delta is not None)
        steps, self.like = _tabulate_steps(schedule, tau).expand(len(x), -1, 5), x
        self.iterations, self.learned = steps.shape[1], isinstance(schedule, Tensor)
        self.bounded = lower is not None
        # How many images the backward pass needs of each iteration.
        self.taped = variant.ndim + (variant.fidelity == "l1") + 2 * self.learned
        # A program is never given None: tensors that a variant does not read point at τ.
        taus = tau.reshape(-1).expand(len(x))
        given = {"sigmas": sigma, "deltas": delta, "lowers": lower, "uppers": upper}
        scalars = {name: taus if each is None else each.reshape(-1).expand(len(x)) for name, each in given.items()}
        packed = [variant.parts * math.prod(x.shape[axis:]) for axis in range(1, x.ndim + 1)]
        if variant.weights > variant.channels:
            weights = weight.unflatten(1, (variant.ndim, -1)).expand(len(x), variant.ndim, *x.shape[1:])
        else:
            weights = weight.expand_as(x) if variant.weights else weight.reshape(-1).expand(len(x))
        self.shared: dict[str, Any] = {
            "taus": taus,
            **scalars,
            **self.describe("data", data.to(x.dtype).expand_as(x)),
            **self.describe("mask", taus if mask is None else mask.to(tau.dtype).expand_as(x)),
            **self.describe("weights", weights),
            "steps": steps,
            "spacings": encode([*(each.stride(0) for each in (taus, *scalars.values())), *steps.stride()]),
            "gains": _tabulate_gains(model, variant.ndim, tau) if variant.spaced else tau,
            "packed": encode([*packed, len(x) * self.taped]),
            "sizes": encode(x.shape[1:]),
            "tape": tau,
            "sums": x.new_empty(4, dtype=torch.float64),
            "measure": 0,
            "TAPE": 0,
        }

    def describe(self, name: str, tensor: Tensor, argument: str | None = None) -> dict[str, Any]:
        """Return the two arguments by which a program reads an image, or a field with its directions on axis 1."""
        real, axes = _view_real(tensor), self.like.ndim
        strides = list(real.stride()[: tensor.ndim])
        strides += [strides.pop(1)] if tensor.ndim > axes else [0] * (axes + 1 - tensor.ndim)
        return {argument or name: real, f"{name}_strides": encode(strides)}

    def plan(self, backward: bool, measure: bool = False) -> tuple[Launch, ...]:
        """Choose the tile of the launches that follow, and list them."""
        self.tile = choose_tile(self.variant, self.shared["taus"].element_size(), self.bounded or measure, backward)
        self.groups = -(-self.variant.channels // self.tile.channels)
        return plan_launches(self.tile, tuple(self.like.shape), self.iterations, measure)

    def allocate_sums(self, launch: Launch, *shape: int) -> Tensor:
        """Allocate the sums of a launch, as (B, programs for each sample, *shape)."""
        return self.like.new_empty((len(self.like), self.groups * math.prod(launch.tiles), *shape), dtype=torch.float64)

    def advance(self, program: Any, launch: Launch, x: Tensor, y: Tensor, **own: Any) -> tuple[Tensor, Tensor]:
        """Launch a program that takes an image and a field to new ones."""
        results = (x.new_empty(x.shape), y.new_empty(y.shape)) if launch.depth else (x, y)
        own |= self.describe("x", x, "x_in") | self.describe("y", y, "y_in") | launch._asdict()
        own |= {"x_out": _view_real(results[0]), "y_out": _view_real(results[1]), "tiles": encode(launch.tiles)}
        count = len(x) * self.groups * math.prod(launch.tiles)
        launch_program(program, count, x, **self.shared | own, T=self.tile, num_warps=self.tile.warps)
        return results


def tv_iterations(x: Tensor, y: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Run PDHG iterations for TV denoising on CUDA. See `iterate_tv`."""
    *constants, measure = arguments
    run = _Run(x, *constants)
    *launches, last = run.plan(False, measure)
    for launch in launches:
        x, y = run.advance(tv.iterate, launch, x, y)
    totals = x.new_empty((4, len(x) * measure), dtype=torch.float64)
    if not measure:
        return *run.advance(tv.iterate, last, x, y), totals
    sums = run.allocate_sums(last, 4)
    x, y = run.advance(tv.iterate, last, x, y, sums=sums, measure=1)
    launch_program(tv.finish_sums, len(x), x, sums, totals, sums.shape[1], BLOCK=BLOCK)
    return x, y, totals


def tv_iterations_backward(
    grad_x: Tensor,
    grad_y: Tensor,
    x: Tensor,
    y: Tensor,
    data: Tensor,
    weight: Tensor,
    delta: Tensor | None,
    *rest: Any,
) -> list[Tensor]:
    """Run the iterations again on a tape, and return the gradients of x, y, the data, the weight and any δ.

    Those of learned steps follow.
    """
    run = _Run(x, data, weight, delta, *rest)
    run.shared |= {
        "tape": _view_real(x.new_empty((run.iterations, len(x), run.taped, *x.shape[1:]))),
        "TAPE": run.taped,
    }
    launches = run.plan(True)
    for launch in launches:
        x, y = run.advance(tv.iterate, launch, x, y)
    count, grad_data = max(run.tile.weights, 1), x.new_empty(x.shape)
    maps = weight.new_empty((len(x), count + run.tile.huber, run.groups, *x.shape[2:]))
    run.shared |= {"grad_data": _view_real(grad_data), **run.describe("grad_maps", maps), "LEARNED": run.learned}
    to_steps = x.new_empty((len(x), run.iterations, 4), dtype=torch.float64)
    for launch in reversed(launches):
        own = {"sums": run.allocate_sums(launch, launch.depth, 4)} if run.learned else {}
        fresh = int(launch is launches[-1])
        grad_x, grad_y = run.advance(tv.iterate_backward, launch, grad_x, grad_y, fresh=fresh, **own)
        if run.learned:
            torch.sum(own["sums"], 1, out=to_steps.narrow(1, launch.first, launch.depth))
    grads = [sum_to_shape(grad_data, data), sum_to_shape(maps[:, :count].flatten(1, 2), weight).contiguous()]
    grads += [] if delta is None else [sum_to_shape(maps[:, count], delta).contiguous()]
    return [grad_x, grad_y, *grads, *[to_steps] * run.learned]


def _copy_planes(tensor: Tensor, channel_axis: int) -> Tensor:
    """Copy a tensor to a contiguous real one, with any real and imaginary parts on a new axis after the channels."""
    planes = _view_real(tensor).movedim(-1, channel_axis + 1) if tensor.is_complex() else tensor
    return planes.clone(memory_format=torch.contiguous_format)


def _join_planes(planes: Tensor, like: Tensor, channel_axis: int) -> Tensor:
    return torch.view_as_complex(planes.movedim(channel_axis + 1, -1).contiguous()) if like.is_complex() else planes


def tgv_iterations(
    state: list[Tensor],
    data: Tensor,
    mask: Tensor | None,
    weights: list[Tensor],
    steps: list[Tensor],
    schedule: list[float],
    model: str,
) -> list[Tensor]:
    """Run PDHG iterations for TGV denoising on CUDA, and return the image, its vector field and their two duals."""
    like, axes = state[0], (1, 2, 2, 2)
    variant, pixels = find_variant(model, like, weights[0], mask, False), math.prod(like.shape[2:])
    x, field, dual, bends = planes = list(map(_copy_planes, state, axes))
    taus, field_taus, *sigmas = (each.reshape(-1).expand(len(x)).contiguous() for each in steps)
    radii = [each.reshape(-1).expand(len(x)).contiguous() for each in weights]
    shared = {
        **{"x": x, "field": field, "dual": dual, "bends": bends, "taus": taus, "field_taus": field_taus},
        "extrapolated": torch.empty_like(x),
        "field_ahead": torch.empty_like(field),
        "data": _copy_planes(data.expand_as(like), 1),
        "mask": taus if mask is None else mask.expand(like.shape).contiguous(),
        "gains": _tabulate_gains(model, 2, x),
        **{"pixels": pixels, "height": like.shape[2], "width": like.shape[3]},
        **{"CHANNELS": variant.channels, "PARTS": variant.parts, "PERIODIC": variant.periodic},
        **{"L1": variant.fidelity == "l1", "MASKED": mask is not None, "BLOCK": BLOCK},
        "TINY": 1.1e-19 if x.dtype == torch.float32 else 1e-37,
    }
    count = len(x) * math.ceil(pixels / BLOCK)
    for step in _tabulate_steps(schedule, x)[0]:
        launch_program(tgv.update_image, count, x, **shared, step=step)
        launch_program(tgv.update_field, count, x, **shared, step=step)
        for order, target in enumerate((dual, bends)):
            own = {"target": target, "radii": radii[order], "sigmas": sigmas[order], "ORDER": order + 1}
            launch_program(tgv.update_order, count, x, **shared, **own, step=step)
    return list(map(_join_planes, planes, state, axes))
