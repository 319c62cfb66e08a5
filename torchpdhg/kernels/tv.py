"""The fused TV and TGV kernels as `torch.library` operators, and the descriptions of the problems they take.

A `schedule` is a flat list of (τ multiple, σ multiple, θ, relaxation), one quadruple per iteration. `tau`,
`sigma`, `delta` and the bounds are scalars or one per sample, and all tensors share the precision of x.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_on_host, is_recorded, is_traced
from torchpdhg.core.iteration import Step
from torchpdhg.kernels import threads  # noqa: F401
from torchpdhg.kernels.variant import encode_model


def import_launcher(x: Tensor) -> Any:
    # Imported on first use: Numba and Triton each take longer to load than the rest of the package.
    if not is_on_host(x):
        from torchpdhg.kernels.cuda import launch as cuda

        return cuda
    from torchpdhg.kernels.cpu import launch as cpu

    return cpu


_TV_ARGUMENTS = (
    "Tensor x, Tensor y, Tensor data, Tensor weight, Tensor? delta, Tensor? mask, Tensor tau, Tensor sigma, "
    "float[] schedule, str model"
)
# The low-level interface, since `custom_op` imports the whole compiler at the first call.
_LIBRARY = torch.library.Library("torchpdhg", "DEF")
_LIBRARY.define(
    f"tv_iterations({_TV_ARGUMENTS}, Tensor? lower, Tensor? upper, bool measure) -> (Tensor, Tensor, Tensor)"
)
_LIBRARY.define(f"tv_iterations_backward(Tensor grad_x, Tensor grad_y, {_TV_ARGUMENTS}) -> Tensor[]")
# `state` and `steps` are for the image, its vector field, and their two duals.
_TGV_ARGUMENTS = (
    "Tensor[] state, Tensor data, Tensor? mask, Tensor[] weights, Tensor[] steps, float[] schedule, str model"
)
_LIBRARY.define(f"tgv_iterations({_TGV_ARGUMENTS}) -> Tensor[]")
_LIBRARY.define(f"tgv_iterations_backward(Tensor[] seeds, {_TGV_ARGUMENTS}) -> Tensor[]")


def _dispatch(name: str, first: Any, *rest: Any) -> Any:
    return getattr(import_launcher(first[0] if isinstance(first, list) else first), name)(first, *rest)


for _name in ("tv_iterations", "tv_iterations_backward", "tgv_iterations", "tgv_iterations_backward"):
    _LIBRARY.impl(_name, partial(_dispatch, _name), "CompositeExplicitAutograd")


def _allocate_like(*tensors: Tensor) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in tensors]


def _fake_tv(x: Tensor, y: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return *_allocate_like(x, y), x.new_empty((4, x.shape[0] if rest[-1] else 0), dtype=torch.float64)


def _fake_tv_backward(_: Tensor, __: Tensor, x: Tensor, y: Tensor, data: Tensor, *rest: Any) -> list[Tensor]:
    weight, delta = rest[:2]
    return _allocate_like(x, y, data, weight, *([] if delta is None else [delta]))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:8])
    ctx.options = inputs[8:10]
    ctx.mark_non_differentiable(output[2])


def _backward(ctx: Any, grad_x: Tensor, grad_y: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    grads = torch.ops.torchpdhg.tv_iterations_backward(grad_x, grad_y, *ctx.saved_tensors, *ctx.options)
    return *grads, *[None] * (len(ctx.needs_input_grad) - len(grads))


def _remember_tgv(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    state, data, mask, weights, steps, *ctx.options = inputs
    ctx.save_for_backward(*state, data, mask, *weights, *steps)


def _backward_tgv(ctx: Any, seeds: list[Tensor]) -> tuple[Any, ...]:
    saved = list(ctx.saved_tensors)
    inputs = saved[:4], saved[4], saved[5], saved[6:8], saved[8:]
    grads = torch.ops.torchpdhg.tgv_iterations_backward(seeds, *inputs, *ctx.options)
    return grads[:4], grads[4], None, grads[5:], [None] * 4, None, None


def _refuse_second_derivative(ctx: Any, *grads: Any) -> None:
    raise RuntimeError("the fused kernels have no second derivative; pass backend='torch' and grad='unroll'")


torch.library.register_fake("torchpdhg::tv_iterations", _fake_tv, lib=_LIBRARY)
torch.library.register_fake("torchpdhg::tv_iterations_backward", _fake_tv_backward, lib=_LIBRARY)
torch.library.register_fake("torchpdhg::tgv_iterations", lambda state, *_: _allocate_like(*state), lib=_LIBRARY)
torch.library.register_fake(
    "torchpdhg::tgv_iterations_backward",
    lambda _, state, data, mask, weights, *__: _allocate_like(*state, data, *weights),
    lib=_LIBRARY,
)
torch.library.register_autograd("torchpdhg::tgv_iterations", _backward_tgv, setup_context=_remember_tgv, lib=_LIBRARY)
torch.library.register_autograd("torchpdhg::tgv_iterations_backward", _refuse_second_derivative, lib=_LIBRARY)
torch.library.register_autograd("torchpdhg::tv_iterations", _backward, setup_context=_remember, lib=_LIBRARY)
torch.library.register_autograd("torchpdhg::tv_iterations_backward", _refuse_second_derivative, lib=_LIBRARY)


def iterate_tv(x: Tensor, *arguments: Any, **how: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Run compiled PDHG iterations for TV denoising with a masked ℓ₂ or ℓ₁ data term; return x, y and any diagnostics.

    x is (B, C, …) and y (B, ndim, C, …). With `measure`, the diagnostics are (4, B): the objective, the gap and the two
    residual norms. An ℓ₁ or masked gap uses `lower` and `upper`, which must enclose a minimiser. The backward pass
    recomputes the iterations from the inputs, and stores nothing else.
    """
    recorded = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in (x, *arguments[:4]))
    if recorded or is_traced(x):
        return torch.ops.torchpdhg.tv_iterations(x, *arguments, **how)
    # The dispatcher costs as much as ten iterations on a small image.
    return import_launcher(x).tv_iterations(x, *arguments, **how)


# Channels are unrolled on the CPU, so compile time grows with them, and on CUDA they share a tile. Channels
# that share no norm have no limit, since they can run as samples.
MOST_CHANNELS = 16


class Fidelity(NamedTuple):
    """A data term for the compiled TV kernels: its type (such as "l2" or "l1"), target data, mask and bounds on x.

    The tensors are shaped as x is.
    """

    kind: str
    data: Tensor
    mask: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None


def fold_channels(value: Any, like: Tensor, axis: int = 1) -> Any:
    """Make each channel a sample, as from (B, C, …) to (B·C, 1, …), of a tensor that broadcasts against `like`.

    The value's channels are on `axis`, or it has one entry for each sample. What all of them share stays as it is.
    """
    if not isinstance(value, Tensor) or value.ndim == 0:
        return value
    if value.ndim <= axis:
        return value if len(value) == 1 else value[:, None].expand(like.shape[:2]).flatten()
    if len(value) == value.shape[axis] == 1:
        return value
    moved = value.movedim(axis, 1)
    return moved.expand(*like.shape[:2], *moved.shape[2:]).flatten(0, 1).unsqueeze(axis)


def _unfold_channels(value: Tensor, like: Tensor, axis: int = 1) -> Tensor:
    return value.squeeze(axis).unflatten(0, like.shape[:2]).movedim(1, axis)


def _name_boundary(boundary: str, separate: bool, weight: Tensor) -> str:
    # Channels that are samples are most often a network's small feature maps.
    return "flat" if separate and boundary == "neumann" and is_on_host(weight) else boundary


class TVKernel(NamedTuple):
    """The parameters of a TV regularizer, with a method that runs fused PDHG iterations on it.

    x is (B, C, …) or, without `has_channels`, (B, …). `check` is the first-use check of a device that has one. With
    `separate`, the kernel takes each channel as a sample, for which `weight` and `delta` are laid out already.
    """

    kind: str
    weight: Tensor
    delta: Tensor | None
    boundary: str
    spacing: tuple[float, ...] | None
    has_channels: bool
    check: Callable[..., bool] | None = None
    separate: bool = False

    def model(self, fidelity: str) -> str:
        return encode_model(
            self.kind, fidelity, _name_boundary(self.boundary, self.separate, self.weight), self.spacing
        )

    def ndim(self, x: Tensor) -> int:
        return x.ndim - 1 - self.has_channels

    def arrange(self, value: Any, x: Tensor) -> Any:
        """Give a tensor that broadcasts against x the kernel's axes of samples and channels."""
        if self.separate:
            return fold_channels(value, x)
        return value if self.has_channels or value is None else value[:, None]

    def is_trusted(self, fidelity: Fidelity, *state: Tensor) -> bool:
        """Whether the kernel for this data term has passed its first-use check.

        If autograd would record a run from the iterates `state`, the backward pass must pass a check of its own.
        """
        if self.check is None:
            return True
        data, mask = self.arrange(fidelity.data, fidelity.data), self.arrange(fidelity.mask, fidelity.data)
        tracked = *state, data, self.weight, *([] if self.delta is None else [self.delta])
        backward, bounded = bool(state) and is_recorded(*tracked), fidelity.lower is not None
        return self.check(self.model(fidelity.kind), data, self.weight, self.delta, mask, backward, bounded)

    def run(
        self,
        x: Tensor,
        y: Tensor,
        fidelity: Fidelity,
        tau: Any,
        sigma: Any,
        steps: Sequence[Step],
        measure: bool = False,
        **how: Any,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Run one compiled PDHG iteration per entry of `steps`; return (x, y, convergence statistics if `measure`).

        See `iterate_tv`. `how` holds the CPU kernel's `in_place` or `band`, which take no gradient and no
        separate channels.
        """
        (kind, data, mask, lower, upper), like = fidelity, x
        if self.separate:
            y = fold_channels(y, x, 2)
            tau, sigma, lower, upper = (fold_channels(each, x) for each in (tau, sigma, lower, upper))
        x, y, sums = iterate_tv(
            self.arrange(x, x),
            y if self.has_channels else y[:, :, None],
            self.arrange(data, x),
            self.weight,
            self.delta,
            self.arrange(mask, x),
            to_real_tensor(tau, x),
            to_real_tensor(sigma, x),
            flatten_steps(steps),
            self.model(kind),
            lower,
            upper,
            measure,
            **how,
        )
        if self.separate and measure:
            values, residuals = sums.unflatten(1, like.shape[:2]).split(2)
            sums = torch.cat([values.sum(2), torch.linalg.vector_norm(residuals, dim=2)])
        if self.separate:
            return _unfold_channels(x, like), _unfold_channels(y, like, 2), sums
        return (x, y, sums) if self.has_channels else (x[:, 0], y[:, :, 0], sums)


# Where the image, its vector field and their two duals have their channels.
_CHANNEL_AXES = (1, 2, 2, 2)


class TGVKernel(NamedTuple):
    """The parameters of TGV, with a method that runs fused PDHG iterations on it.

    A sample has one weight of each order, and variables and steps are pairs. `separate` is as in `TVKernel`.
    """

    weights: list[Tensor]
    boundary: str
    spacing: tuple[float, ...] | None
    separate: bool = False

    def model(self, fidelity: str) -> str:
        return encode_model(
            "tgv", fidelity, _name_boundary(self.boundary, self.separate, self.weights[0]), self.spacing
        )

    def _list_arguments(self, x: Any, y: Any, fidelity: Fidelity, tau: Any, sigma: Any, steps: Sequence[Step]) -> Any:
        sizes = tree.leaves(tree.apply(lambda leaf, step: to_real_tensor(step, leaf), (x, y), (tau, sigma)))
        state, data, mask = [*x, *y], fidelity.data, fidelity.mask
        if self.separate:
            state = [fold_channels(each, x[0], axis) for each, axis in zip(state, _CHANNEL_AXES, strict=True)]
            data, mask, *sizes = (fold_channels(each, x[0]) for each in (data, mask, *sizes))
        return state, data, mask, self.weights, sizes, flatten_steps(steps), self.model(fidelity.kind)

    def run(self, x: Any, y: Any, fidelity: Fidelity, tau: Any, sigma: Any, steps: Sequence[Step]) -> tuple[Any, Any]:
        state = torch.ops.torchpdhg.tgv_iterations(*self._list_arguments(x, y, fidelity, tau, sigma, steps))
        if self.separate:
            state = [_unfold_channels(each, x[0], axis) for each, axis in zip(state, _CHANNEL_AXES, strict=True)]
        return tuple(state[:2]), tuple(state[2:])

    def measure(self, x: Any, y: Any, fidelity: Fidelity, tau: Any, sigma: Any) -> Tensor:
        """Take the (16, B) sums of a stopping test in one pass on the CPU, with no temporary image.

        They are f(x), g(Kx), g at the trial update's point, and the pairing there. The squared norms of both parts of
        x, y, Kx, Kᴴy, the primal residual and the excess follow.
        """
        arguments = self._list_arguments(x, y, fidelity, tau, sigma, [Step(relaxation=0.0)])
        (sums,) = import_launcher(x[0]).tgv_iterations(*arguments, measure=True)
        return sums.unflatten(1, (len(x[0]), -1)).sum(2)


def flatten_steps(steps: Sequence[Step]) -> list[float]:
    return [value for step in steps for value in step]


def is_per_sample(value: Tensor) -> bool:
    return value.ndim == 0 or value.numel() == len(value)


def to_real_tensor(value: Any, like: Tensor) -> Tensor:
    dtype = tree.real_dtype(like)
    if isinstance(value, Tensor):
        return value if value.dtype == dtype and value.device == like.device else value.to(like.device, dtype)
    return torch.full((), value, dtype=dtype, device=like.device)


def align_axes(value: Any, like: Tensor) -> Tensor:
    """Convert a value to a tensor with as many axes as `like`, by prepending axes of length 1."""
    tensor = value if isinstance(value, Tensor) and value.is_complex() else to_real_tensor(value, like)
    return tensor if tensor.ndim == like.ndim else tensor.reshape((1,) * (like.ndim - tensor.ndim) + tensor.shape)
