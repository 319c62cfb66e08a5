"""The kernels as `torch.library` operators, with their backward passes.

A `schedule` is a flat list of (τ multiple, σ multiple, θ, relaxation), one quadruple per iteration. `tau`,
`sigma`, `delta` and the bounds are scalars or one per sample, and all tensors share the precision of x.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.devices import is_traced, on_host

# Loaded with the package, to notice a fork that comes before the first kernel.
from torchpdhg.kernels import threads  # noqa: F401


def implementation(x: Tensor) -> Any:
    # Imported on first use: Numba and Triton each take longer to load than the rest of the package.
    if not on_host(x):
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
    "Tensor[] state, Tensor data, Tensor[] weights, Tensor[] steps, float[] schedule, str model, Tensor? mask=None"
)
_LIBRARY.define(f"tgv_iterations({_TGV_ARGUMENTS}) -> Tensor[]")
_LIBRARY.define(f"tgv_iterations_backward(Tensor[] seeds, {_TGV_ARGUMENTS}) -> Tensor[]")


def _dispatch(name: str, first: Any, *rest: Any) -> Any:
    return getattr(implementation(first[0] if isinstance(first, list) else first), name)(first, *rest)


for _name in ("tv_iterations", "tv_iterations_backward", "tgv_iterations", "tgv_iterations_backward"):
    _LIBRARY.impl(_name, partial(_dispatch, _name), "CompositeExplicitAutograd")


def _fresh(*tensors: Tensor) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in tensors]


def _fake_tv(x: Tensor, y: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    return *_fresh(x, y), x.new_empty((4, x.shape[0] if rest[-1] else 0), dtype=torch.float64)


def _fake_tv_backward(_: Tensor, __: Tensor, x: Tensor, y: Tensor, data: Tensor, *rest: Any) -> list[Tensor]:
    weight, delta = rest[:2]
    return _fresh(x, y, data, weight, *([] if delta is None else [delta]))


def _remember(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    ctx.save_for_backward(*inputs[:8])
    ctx.options = inputs[8:10]
    ctx.mark_non_differentiable(output[2])


def _backward(ctx: Any, grad_x: Tensor, grad_y: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    grads = torch.ops.torchpdhg.tv_iterations_backward(grad_x, grad_y, *ctx.saved_tensors, *ctx.options)
    return *grads, *[None] * (len(ctx.needs_input_grad) - len(grads))


def _remember_tgv(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    state, data, weights, steps, *ctx.options, mask = inputs
    ctx.save_for_backward(*state, data, *weights, mask, *steps)


def _backward_tgv(ctx: Any, seeds: list[Tensor]) -> tuple[Any, ...]:
    saved = list(ctx.saved_tensors)
    inputs = saved[:4], saved[4], saved[5:7], saved[8:]
    grads = torch.ops.torchpdhg.tgv_iterations_backward(seeds, *inputs, *ctx.options, saved[7])
    return grads[:4], grads[4], grads[5:], [None] * 4, *[None] * (len(ctx.needs_input_grad) - 4)


def _no_second_derivative(ctx: Any, *grads: Any) -> None:
    raise RuntimeError("the fused kernels have no second derivative; pass backend='torch' and grad='unroll'")


torch.library.register_fake("torchpdhg::tv_iterations", _fake_tv, lib=_LIBRARY)
torch.library.register_fake("torchpdhg::tv_iterations_backward", _fake_tv_backward, lib=_LIBRARY)
torch.library.register_fake("torchpdhg::tgv_iterations", lambda state, *_: _fresh(*state), lib=_LIBRARY)
torch.library.register_fake(
    "torchpdhg::tgv_iterations_backward",
    lambda _, state, data, weights, *__: _fresh(*state, data, *weights),
    lib=_LIBRARY,
)
torch.library.register_autograd("torchpdhg::tgv_iterations", _backward_tgv, setup_context=_remember_tgv, lib=_LIBRARY)
torch.library.register_autograd("torchpdhg::tgv_iterations_backward", _no_second_derivative, lib=_LIBRARY)
torch.library.register_autograd("torchpdhg::tv_iterations", _backward, setup_context=_remember, lib=_LIBRARY)
torch.library.register_autograd("torchpdhg::tv_iterations_backward", _no_second_derivative, lib=_LIBRARY)


def tv_iterations(x: Tensor, *arguments: Any, **how: Any) -> tuple[Tensor, Tensor, Tensor]:
    """PDHG on ½·mask·|x − data|² or |x − data|, plus TV; x is (B, C, …) and the dual y (B, ndim, C, …).

    With `measure`, the third result is (4, B): the objective, the gap and the two residual norms. An ℓ₁ or
    masked gap uses `lower` and `upper`, which must enclose a minimiser. The backward pass recomputes the
    iterations from the inputs, and stores nothing else.
    """
    recorded = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in (x, *arguments[:4]))
    if recorded or is_traced(x):
        return torch.ops.torchpdhg.tv_iterations(x, *arguments, **how)
    # The dispatcher costs as much as ten iterations on a small image.
    return implementation(x).tv_iterations(x, *arguments, **how)
