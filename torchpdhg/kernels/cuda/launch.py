"""Running the Triton programs on tensors. Nothing here waits for the device."""

import math
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torchpdhg.kernels.cuda import programs
from torchpdhg.kernels.variant import describe, gains, summed_to

BLOCK = 256


def _planar(tensor: Tensor, channel_axis: int) -> Tensor:
    """A real contiguous copy, in which the parts of a complex channel are neighbouring planes."""
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj()).movedim(-1, channel_axis + 1)
    return tensor.clone(memory_format=torch.contiguous_format)


def _restored(planes: Tensor, like: Tensor, channel_axis: int) -> Tensor:
    return torch.view_as_complex(planes.movedim(channel_axis + 1, -1).contiguous()) if like.is_complex() else planes


class _Run:
    """The arguments that all launches of one call share, by the names that the programs give them."""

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
        schedule: list[float],
        model: str,
    ) -> None:
        variant, batch, space = describe(model, x, weight, mask, delta is not None), len(x), x.shape[2:]

        def per_sample(value: Tensor) -> Tensor:
            return value.reshape(-1).expand(batch).contiguous()

        def maps(value: Tensor) -> Tensor:
            return value.expand(batch, value.shape[1], *space).contiguous()

        self.variant = variant
        self.steps = [
            dict(zip(("tau_factor", "sigma_factor", "theta", "relaxation"), schedule[i : i + 4], strict=True))
            for i in range(0, len(schedule), 4)
        ]
        self.x, self.dual, taus = _planar(x, 1), _planar(y, 2), per_sample(tau)
        self.grid = (batch * math.ceil(math.prod(space) / BLOCK),)
        self.shared: dict[str, Any] = {
            "x": self.x,
            "dual": self.dual,
            "extrapolated": torch.empty_like(self.x),
            "data": _planar(data.expand_as(x), 1),
            "weights": maps(weight) if variant.weights else per_sample(weight),
            # A program is never given None: tensors that a variant does not read point at the steps.
            "deltas": taus if delta is None else per_sample(delta),
            "mask": taus if mask is None else maps(mask),
            "errors": taus,
            "arguments": taus,
            "taus": taus,
            "sigmas": per_sample(sigma),
            "pixels": math.prod(space),
            "height": space[-2] if len(space) > 1 else 1,
            "width": space[-1],
            **{"gain0": 1.0, "gain1": 1.0, "gain2": 1.0, **gains(model)},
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
            "TINY": 1.1e-19 if self.x.dtype == torch.float32 else 1e-37,
            "BLOCK": BLOCK,
        }

    def launch(self, program: Any, **own: Any) -> None:
        values = self.shared | own
        with torch.cuda.device(self.x.device) if self.x.is_cuda else nullcontext():
            program[self.grid](**{name: values[name] for name in program.arg_names})

    def iterate(self, step: dict[str, float], **tape: Any) -> None:
        self.launch(programs.update_primal, **step, **tape)
        self.launch(programs.update_dual, **step, **tape)


def tv_iterations(x: Tensor, y: Tensor, *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    *arguments_of_run, _, _, measure = arguments
    if measure:
        raise ValueError("the CUDA kernels take no measures; the stopping test runs in torch")
    run = _Run(x, y, *arguments_of_run)
    for step in run.steps:
        run.iterate(step)
    return _restored(run.x, x, 1), _restored(run.dual, y, 2), x.new_empty((4, 0), dtype=torch.float64)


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
        if run.variant.fidelity == "l1":
            tape["errors"] = torch.empty_like(run.x)
        run.iterate(step, TAPE=True, **tape)
    grads = {
        "grad_x": _planar(grad_x, 1),
        "grad_dual": _planar(grad_y, 2),
        "grad_data": torch.zeros_like(run.x),
        "grad_weights": run.x.new_zeros((len(x), max(run.variant.weights, 1), *x.shape[2:])),
        "grad_deltas": run.x.new_zeros((len(x), 1, *x.shape[2:])),
        # The forward state is no longer needed.
        "grad_arguments": run.dual,
        "grad_descent": run.x,
    }
    for step, tape in zip(run.steps[::-1], tapes[::-1], strict=True):
        for program in (
            programs.back_through_projection,
            programs.back_through_fit,
            programs.back_through_adjoint,
        ):
            run.launch(program, **step, **tape, **grads)
    results = [
        _restored(grads["grad_x"], x, 1),
        _restored(grads["grad_dual"], y, 2),
        summed_to(_restored(grads["grad_data"], x, 1), data),
        summed_to(grads["grad_weights"], weight),
    ]
    return results if delta is None else [*results, summed_to(grads["grad_deltas"], delta)]
