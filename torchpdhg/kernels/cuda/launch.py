"""Launching the Triton kernels of TV and TGV on torch tensors. Nothing here waits for the device."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.kernels.cuda import tgv, tv
from torchpdhg.kernels.cuda.programs import launch_program
from torchpdhg.kernels.variant import Schedule, find_variant, read_gains, sum_to_shape

BLOCK = 256


def _pack(tensor: Tensor) -> Tensor:
    """Make a tensor contiguous and aligned to 16 bytes, since Triton compiles another program for one that is not."""
    ready = tensor.is_contiguous() and tensor.data_ptr() % 16 == 0
    return tensor if ready else tensor.clone(memory_format=torch.contiguous_format)


def _view_planes(tensor: Tensor, channel_axis: int) -> Tensor:
    """View a complex tensor as real, with each channel's real and imaginary parts on a new axis after the channels."""
    return torch.view_as_real(tensor.resolve_conj()).movedim(-1, channel_axis + 1) if tensor.is_complex() else tensor


def _copy_planes(tensor: Tensor, channel_axis: int) -> Tensor:
    """Copy a tensor to a contiguous real one, with any real and imaginary parts on a new axis after the channels."""
    return _view_planes(tensor, channel_axis).clone(memory_format=torch.contiguous_format)


def _join_planes(planes: Tensor, like: Tensor, channel_axis: int) -> Tensor:
    return torch.view_as_complex(planes.movedim(channel_axis + 1, -1).contiguous()) if like.is_complex() else planes


def _list_steps(schedule: Schedule) -> list[dict[str, Any]]:
    """Convert a schedule of step sizes to one dict of kernel keyword arguments for each iteration.

    Learned ones are (B,) tensors, so that the host need not read them.
    """
    names = ("tau_factor", "sigma_factor", "theta", "relaxation")
    if not isinstance(schedule, Tensor):
        return [dict(zip(names, schedule[i : i + 4], strict=True)) for i in range(0, len(schedule), 4)]
    # Each is padded to 16 bytes, as `_pack` asks.
    columns = torch.nn.functional.pad(schedule.detach().permute(1, 2, 0), [0, -len(schedule) % 4]).contiguous()
    return [
        dict.fromkeys(names, 1.0) | {"taus": tau, "sigmas": sigma, "thetas": theta, "factors": factor}
        for tau, sigma, theta, _, factor in columns[..., : len(schedule)]
    ]


class _Run:
    """The buffers and keyword arguments that all Triton launches of one TV or TGV call share."""

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        data: Tensor,
        weight: Tensor,
        delta: Tensor | None,
        mask: Tensor | None,
        tau: Tensor,
        sigma: Tensor,
        schedule: Schedule,
        model: str,
    ) -> None:
        variant, batch, space = find_variant(model, x, weight, mask, delta is not None), len(x), x.shape[2:]

        def maps(value: Tensor) -> Tensor:
            return _pack(value.expand(batch, value.shape[1], *space))

        per_sample = self.per_sample = lambda value: _pack(value.reshape(-1).expand(batch))
        self.variant = variant
        self.learned, self.steps = isinstance(schedule, Tensor), _list_steps(schedule)
        self.x, self.dual, taus = _copy_planes(x, 1), _copy_planes(y, 2), per_sample(tau)
        self.blocks = math.ceil(math.prod(space) / BLOCK)
        self.shared: dict[str, Any] = {
            "x": self.x,
            "dual": self.dual,
            "extrapolated": torch.empty_like(self.x),
            "data": _pack(_view_planes(data.expand_as(x), 1).resolve_neg()),
            "weights": maps(weight) if variant.weights else per_sample(weight),
            # A program is never given None: tensors that a variant does not read point at the steps.
            "deltas": taus if delta is None else per_sample(delta),
            "mask": taus if mask is None else maps(mask),
            **dict.fromkeys(("errors", "arguments", "moves", "thetas", "sums"), taus),
            "taus": taus,
            "sigmas": per_sample(sigma),
            "pixels": math.prod(space),
            "height": space[-2] if len(space) > 1 else 1,
            "width": space[-1],
            **{"gain0": 1.0, "gain1": 1.0, "gain2": 1.0, **read_gains(model)},
            "CHANNELS": variant.channels,
            "PARTS": variant.parts,
            "NDIM": variant.ndim,
            "PERIODIC": variant.periodic,
            "L1": variant.fidelity == "l1",
            "SIZE": variant.parts if variant.regularizer == "aniso" else variant.ndim * variant.planes,
            "WEIGHTS": variant.weights,
            "MASKS": variant.masks,
            "HUBER": variant.huber,
            "TAPE": False,
            "LEARNED": self.learned,
            "TINY": 1.1e-19 if self.x.dtype == torch.float32 else 1e-37,
            "BLOCK": BLOCK,
        }

    def launch(self, program: Any, **own: Any) -> None:
        launch_program(program, len(self.x) * self.blocks, self.x, **(self.shared | own))

    def attach_weights(self, step: dict[str, Any]) -> dict[str, Any]:
        """Add the regularizer's weights, scaled by a learned factor, to one iteration's kernel arguments.

        Steps that are not learned are returned as they are.
        """
        weights = self.shared["weights"]
        return step | {"weights": weights * tree.spread(step["factors"], weights)} if self.learned else step

    def iterate(self, step: dict[str, Any], **tape: Any) -> None:
        self.launch(tv.update_primal, **step, **tape)
        self.launch(tv.update_dual, **self.attach_weights(step), **tape)


def tv_iterations(x: Tensor, y: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    *arguments_of_run, lower, upper, measure = arguments
    run = _Run(x, y, *arguments_of_run)
    for step in run.steps:
        run.iterate(step)
    sums = x.new_empty((4, len(x), run.blocks) if measure else (4, 0), dtype=torch.float64)
    if measure:
        lowers, uppers = (run.shared["taus"] if bound is None else run.per_sample(bound) for bound in (lower, upper))
        run.launch(tv.measure, **run.steps[-1], lowers=lowers, uppers=uppers, sums=sums)
        sums = sums.sum(2)
        sums[2:].sqrt_()
    return _join_planes(run.x, x, 1), _join_planes(run.dual, y, 2), sums


def tgv_iterations(
    state: list[Tensor],
    data: Tensor,
    mask: Tensor | None,
    weights: list[Tensor],
    steps: list[Tensor],
    schedule: list[float],
    model: str,
) -> list[Tensor]:
    run = _Run(state[0], state[2], data, weights[0], None, mask, steps[0], steps[2], schedule, model)
    field, bends = _copy_planes(state[1], 2), _copy_planes(state[3], 2)
    run.shared |= {"field": field, "field_ahead": torch.empty_like(field), "bends": bends}
    run.shared["field_taus"] = run.per_sample(steps[1])
    orders = [
        {"ORDER": 1, "target": run.dual, "radii": run.shared["weights"], "steps": run.shared["sigmas"]},
        {"ORDER": 2, "target": bends, "radii": run.per_sample(weights[1]), "steps": run.per_sample(steps[3])},
    ]
    for step in run.steps:
        run.launch(tv.update_primal, **step)
        run.launch(tgv.update_field, **step)
        for order in orders:
            run.launch(tgv.update_order, **step, **order)
    return list(map(_join_planes, (run.x, field, run.dual, bends), state, (1, 2, 2, 2)))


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
    run = _Run(x, y, data, weight, delta, *rest)
    tapes = [{"arguments": torch.empty_like(run.dual)} for _ in run.steps]
    for step, tape in zip(run.steps, tapes, strict=True):
        for name in ["errors"] * (run.variant.fidelity == "l1") + ["moves", "extrapolated"] * run.learned:
            tape[name] = torch.empty_like(run.x)
        run.iterate(step, TAPE=True, **tape)
    grads = {
        "grad_x": _copy_planes(grad_x, 1),
        "grad_dual": _copy_planes(grad_y, 2),
        "grad_data": torch.zeros_like(run.x),
        "grad_weights": run.x.new_zeros((len(x), max(run.variant.weights, 1), *x.shape[2:])),
        "grad_deltas": run.x.new_zeros((len(x), 1, *x.shape[2:])),
        # The forward state is no longer needed.
        "grad_arguments": run.dual,
        "grad_descent": run.x,
    }
    to_steps = []
    for step, tape in zip(run.steps[::-1], tapes[::-1], strict=True):
        own, step = grads, run.attach_weights(step)
        if run.learned:
            own = grads | {name: torch.zeros_like(grads[name]) for name in ("grad_weights", "grad_deltas")}
            own["sums"] = x.new_empty((3, len(x), run.blocks), dtype=torch.float64)
        for program in (tv.back_through_projection, tv.back_through_fit, tv.back_through_adjoint):
            run.launch(program, **step, **tape, **own)
        if run.learned:
            to_weights, to_deltas, (tau, sigma, theta) = own["grad_weights"], own["grad_deltas"], own["sums"].sum(2)
            grads["grad_weights"].addcmul_(to_weights, tree.spread(step["factors"], to_weights))
            grads["grad_deltas"].add_(to_deltas)
            sigma = sigma + tree.total(to_deltas) * run.shared["deltas"] * (delta is not None)
            factor = tree.total(to_weights * tree.spread(step["weights"], to_weights))
            to_steps.append(torch.stack([tau, sigma, theta, factor], 1))
    results = [
        _join_planes(grads["grad_x"], x, 1),
        _join_planes(grads["grad_dual"], y, 2),
        sum_to_shape(_join_planes(grads["grad_data"], x, 1), data),
        sum_to_shape(grads["grad_weights"], weight),
    ]
    results += [] if delta is None else [sum_to_shape(grads["grad_deltas"], delta)]
    return [*results, torch.stack(to_steps[::-1], 1)] if run.learned else results
