"""The kernel for a sum of norms after a filter bank K, which applies K, the dual prox and Kᴴ in one pass."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.devices import is_on_host
from torchpdhg.core.iteration import Step, primal_dual_step
from torchpdhg.kernels.agreement import make_sampler, require_close
from torchpdhg.kernels.autograd import Differentiable
from torchpdhg.kernels.first_use import is_trusted
from torchpdhg.kernels.recomputation import pull_back
from torchpdhg.kernels.tv import to_real_tensor

CORRELATIONS = (functional.conv1d, functional.conv2d, functional.conv3d)
TRANSPOSES = (functional.conv_transpose1d, functional.conv_transpose2d, functional.conv_transpose3d)
# The images of the first-use check, which span two of a program's blocks.
TRIAL_SPACES = ((75,), (5, 15), (3, 5, 5))


class FilterKernel(NamedTuple):
    """The fused kernel for a regularizer g(Kx), where K is a filter bank and g a weighted sum of norms.

    K correlates x with the filters, and the norms may be Huber's functions. An x with a multiple of the filters'
    channels is taken group by group, as `FilterBank` takes it.
    """

    # (F, channels, size, …), and (B or 1, the channels of Kx or 1, …).
    filters: Tensor
    weight: Tensor
    # A scalar, or one for each sample.
    delta: Tensor | None
    # Whether all the filters share one norm at each pixel.
    joined: bool

    def ascend(
        self, y: Tensor, x: Tensor, sigma: Any, relaxation: float = 1.0, factor: Any = 1.0
    ) -> tuple[Tensor, Tensor]:
        """Take PDHG's over-relaxed dual update for the regularizer scaled by `factor`, and return the new y and Kᴴy.

        `sigma` and `factor` are numbers or (B,).
        """
        groups, smoothing = x.shape[1] // self.filters.shape[1], None
        sigma, factor = (to_real_tensor(each, x).reshape(-1).expand(len(x)) for each in (sigma, factor))
        if self.delta is not None:
            smoothing = sigma * self.delta
        inputs = [tree.scale(x, sigma), y, self.weight.expand(len(x), *self.weight.shape[1:]), factor, smoothing]
        step = make_dual_step(is_on_host(x), relaxation, self.joined)
        if groups == 1:
            return step(self.filters, *inputs)  # type: ignore[return-value]
        dual, adjoint = step(self.filters, *(None if each is None else _split_groups(each, groups) for each in inputs))
        return dual.reshape(y.shape), adjoint.reshape(x.shape)

    def iterate(
        self,
        x: Tensor,
        y: Tensor,
        descend: Callable[[Tensor, Tensor, Any], Tensor],
        tau: Any,
        sigma: Any,
        steps: Sequence[Step],
    ) -> tuple[Tensor, Tensor]:
        """Run one PDHG iteration per entry of `steps`, and return x, y. `descend(x, Kᴴy, τ)` is the primal update."""
        dual: Any = self.ascend(y, x, sigma, 0.0) if steps and steps[0].tau else (y, None)
        for step in steps:
            # The kernel relaxes the dual variable, which is far the larger.
            moved, dual = primal_dual_step(
                x,
                dual,
                lambda x, dual, step=step: descend(x, dual[1], tau * step.tau) if step.tau else x,  # type: ignore[misc]
                lambda dual, x, step=step: self.ascend(  # type: ignore[misc]
                    dual[0], x, sigma * step.sigma, step.relaxation if step.tau else 1.0
                ),
                step.theta,
            )
            x = moved if step.relaxation == 1 else tree.blend(x, moved, step.relaxation)
        return x, dual[0]


def _split_groups(value: Tensor, groups: int) -> Tensor:
    """Move each group of channels to the batch axis, as a sample of its own."""
    if value.ndim == 1 or value.shape[1] == 1:
        return value.repeat_interleave(groups, 0)
    return value.unflatten(1, (groups, -1)).flatten(0, 1)


def make_dual_step(host: bool, relaxation: float, joined: bool) -> Differentiable:
    """Make the differentiable kernel that updates a filter bank's dual variable and applies Kᴴ to it.

    It takes filters, x, y, weight, factor and smoothing, and returns y + relaxation·(y⁺ − y) and Kᴴ of that.

    With v = y + Kx and w = factor·weight, y⁺ is v·w / max(‖v‖, w + smoothing). The last two inputs are (N,).
    """
    # Imported on first use: Numba and Triton are slow to load.
    if host:
        from torchpdhg.kernels.cpu.filters import filter_step, filter_step_backward
    else:
        from torchpdhg.kernels.cuda.filters import filter_step

    calls: Any = (filter_step, filter_step_backward if host else _step_back_on_cuda, _step_in_torch)
    return Differentiable(*(partial(call, relaxation=relaxation, joined=joined) for call in calls))


def make_primal_step() -> Differentiable:
    """Make the differentiable CPU kernel for PDHG's primal update on ½‖x − data‖², and for its extrapolation.

    It takes real x, Kᴴy and data of one shape, a (B,) τ and a scalar θ, and returns x⁺ and x⁺ + θ·(x⁺ − x).
    """
    from torchpdhg.kernels.cpu.primal_step import primal_step, primal_step_backward

    def step_in_torch(x: Tensor, adjoint: Tensor, data: Tensor, tau: Tensor, theta: Tensor) -> tuple[Tensor, Tensor]:
        move = tree.scale(data - adjoint - x, tau / (1 + tau))
        return x + move, x + (1 + theta) * move

    return Differentiable(primal_step, primal_step_backward, step_in_torch)


def _step_back_on_cuda(grads: Any, needed: Sequence[bool], *tensors: Any, relaxation: float, joined: bool) -> Any:
    """Run the dual update's backward pass, whose kernel is compiled and checked only now that it is wanted."""
    from torchpdhg.kernels.cuda.filters import filter_step_backward

    if are_filters_trusted(tuple(tensors[0].shape), joined, tensors[1], backward=True):
        return filter_step_backward(grads, needed, *tensors, relaxation=relaxation, joined=joined)
    return pull_back(partial(_step_in_torch, relaxation=relaxation, joined=joined), grads, needed, *tensors)


def are_filters_trusted(shape: tuple[int, ...], joined: bool, x: Tensor, backward: bool = False) -> bool:
    """Whether the CUDA kernel for filters of this shape, or its backward pass, agrees with torch on a tiny problem."""
    return is_trusted((shape, joined, backward), x, partial(compare_filters, shape, joined, backward))


def compare_filters(shape: tuple[int, ...], joined: bool, backward: bool, dtype: torch.dtype, device: Any) -> None:
    """Raise if the Triton filter-bank kernel and torch differ in values, or in gradients, on a random problem."""
    from torchpdhg.kernels.cuda.filters import filter_step, filter_step_backward

    draw, real, (count, channels) = make_sampler(dtype, device), dtype.to_real(), shape[:2]
    space, options = TRIAL_SPACES[len(shape) - 3], dict[str, Any](relaxation=1.5, joined=joined)
    with torch.no_grad():
        filters, weight = draw(*shape, dtype=real) - 0.55, draw(2, 1 if joined else count, *space, dtype=real)
        # About half of the groups lie inside their ball.
        x, y = ((draw(2, each, *space) - 0.55) / (count**0.5 if joined else 1) for each in (channels, count))
        tensors: Any = filters, x, y, weight, draw(2, dtype=real), draw(2, dtype=real) / 4
        if backward:
            arguments: Any = (draw(*y.shape), draw(*x.shape)), [True] * len(tensors), *tensors
            pair: Any = (
                filter_step_backward(*arguments, **options),
                pull_back(partial(_step_in_torch, **options), *arguments),
            )
        else:
            pair = filter_step(*tensors, **options), _step_in_torch(*tensors, **options)
    for ours, theirs in zip(*pair, strict=True):
        require_close(ours, theirs)


def _step_in_torch(
    filters: Tensor,
    x: Tensor,
    y: Tensor,
    weight: Tensor,
    factor: Tensor,
    smoothing: Tensor | None,
    relaxation: float,
    joined: bool,
) -> tuple[Tensor, Tensor]:
    filters, reach, weight = filters.to(x.dtype), filters.shape[-1] // 2, tree.scale(weight, factor)
    v = y + CORRELATIONS[x.ndim - 3](x, filters, padding=reach)
    squares = tree.real_product(v, v)
    lengths = (squares.sum(1, keepdim=True) if joined else squares).clamp_min(torch.finfo(weight.dtype).tiny).sqrt()
    floor = weight if smoothing is None else weight + tree.spread(smoothing, weight)
    dual = y + relaxation * (v * (weight / torch.maximum(lengths, floor)) - y)
    return dual, TRANSPOSES[x.ndim - 3](dual, filters, padding=reach)
