"""Norms and their Huber smoothing, with the projections and shrinkages that their proxes need."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_eager_cpu, is_recorded, is_traced, is_transformed
from torchpdhg.functions.base import Function, Traits
from torchpdhg.functions.scaling import Scales, find_shrinkage, indicate, make_scales, mark_unbounded, reduce_per_sample
from torchpdhg.functions.singular_values import compute_singular_values, threshold_singular_values
from torchpdhg.kernels.codegen import fuse


def project_simplex(x: Tensor, total: Tensor) -> Tensor:
    """Project each sample of x onto the simplex {u ≥ 0, Σu = total}."""
    # Measured from the top, the kept entries are small and lose no digits to the subtraction below.
    flat = x.reshape(len(x), -1)
    flat = flat - flat.detach().amax(1, keepdim=True)
    counts = torch.arange(1, flat.shape[1] + 1, device=x.device)
    levels = (flat.sort(1, descending=True).values.cumsum(1, dtype=tree.widest(flat)) - total[:, None]) / counts
    kept = (flat - levels.max(1, keepdim=True).values).relu()
    return kept.to(x.dtype).reshape(x.shape)


def project_l1_ball(x: Tensor, radius: Tensor) -> Tensor:
    size = x.abs()
    on_sphere = x * tree.ratio(project_simplex(size, radius), size)
    return tree.where(tree.total(size) <= radius, x, on_sphere)


class _Clip(torch.autograd.Function):
    """An autograd function that clamps to ±limit, whose backward pass takes a third of torch's time and memory."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, limit: Tensor) -> Tensor:
        clipped = torch.minimum(torch.maximum(x, -limit), limit)
        ctx.save_for_backward((x - clipped).sign_(), limit)
        return clipped

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        side, limit = ctx.saved_tensors
        outward = grad * side
        return torch.addcmul(grad, outward, side, value=-1), outward.sum_to_size(limit.shape)


def _clip(x: Tensor, limit: Any) -> Tensor:
    if not isinstance(limit, Tensor):
        return x.clamp(-limit, limit) if limit > 0 else x * 0
    plain = is_traced(x) or is_transformed() or not is_recorded(x, limit)
    return x.clamp(-limit, limit) if plain else _Clip.apply(x, limit)


class GroupNorm(Function):
    """A weighted sum of Euclidean norms taken over the axes `dim`, each Huber-smoothed if a width `delta` is given."""

    fused_state = "weight", "dim", "delta"
    weight: Any
    delta: Any

    def __init__(self, weight: Any, dim: int | Sequence[int] | None, delta: Any = None) -> None:
        super().__init__()
        self._keep_weight("weight", weight)
        self.dim = dim if dim is None or isinstance(dim, int) else tuple(dim)
        self._smoothed = delta is not None
        if self._smoothed:
            self._keep_weight("delta", delta)

    @property
    def traits(self) -> Traits:
        return Traits(self_contained=True, separable=self.dim == (), nonnegative=True, norm=True, curved=self._smoothed)

    def usable_step(self, step: Tensor) -> Tensor:
        return step.amin(axes, keepdim=True) if (axes := self._get_axes(step)) else step

    def _get_axes(self, x: Tensor) -> tuple[int, ...]:
        if self.dim is None:
            return tuple(range(1, x.ndim))
        axes = (self.dim,) if isinstance(self.dim, int) else self.dim
        if not all(-x.ndim < axis < x.ndim and axis != 0 for axis in axes):
            raise ValueError(f"dim={self.dim} must name axes after the batch of an input shaped {tuple(x.shape)}")
        return tuple(axis % x.ndim for axis in axes)

    def _align_groups(self, name: str, x: Tensor) -> Any:
        value = self._align(name, x)
        if isinstance(value, Tensor):
            shape = (1,) * (x.ndim - value.ndim) + tuple(value.shape)
            if any(shape[axis] > 1 for axis in self._get_axes(x)):
                raise ValueError(
                    f"{name} of shape {tuple(value.shape)} varies inside a group of {type(self).__name__}; "
                    f"give it length 1 on axes {self._get_axes(x)} of {tuple(x.shape)}"
                )
        return value

    def _compute_norms(self, x: Tensor) -> Tensor:
        """Compute each group's Euclidean norm, with a zero gradient at zero."""
        axes = self._get_axes(x)
        if not axes:
            return x.abs()
        if x.is_complex() and is_eager_cpu(x):
            # This is several times faster than a complex product.
            squares = torch.add(*torch.view_as_real(x.resolve_conj()).square().sum(axes, keepdim=True).unbind(-1))
        else:
            squares = tree.real_product(x, x).sum(axes, keepdim=True)
        if squares.requires_grad:
            return torch.where(squares > 0, squares.clamp_min(torch.finfo(squares.dtype).tiny).sqrt(), 0.0)
        return squares.sqrt()

    def _bound_below(self, lengths: Tensor, floor: Any) -> Tensor:
        """Clamp `lengths` to at least `floor` and at least a tiny positive number, so that dividing by them is safe."""
        larger = torch.maximum(lengths, floor) if isinstance(floor, Tensor) else lengths.clamp_min(floor)
        return larger.clamp_min(torch.finfo(lengths.dtype).tiny ** 0.5)

    @fuse
    def forward(self, x: Tensor) -> Tensor:
        lengths = self._compute_norms(x)
        if self._smoothed:
            delta = self._align_groups("delta", x)
            inner = lengths.square() / (2 * self._bound_below(lengths, delta))
            lengths = torch.where(lengths < delta, inner, lengths - delta / 2)
        return tree.total(self._align_groups("weight", x) * lengths)

    @fuse
    def prox(self, x: Tensor, step: Any) -> Tensor:
        threshold = tree.spread(step, x) * self._align_groups("weight", x)
        floor = threshold + self._align_groups("delta", x) if self._smoothed else threshold
        return x * (1 - threshold / self._bound_below(self._compute_norms(x), floor))

    @fuse
    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        weight = self._align_groups("weight", y)
        if self.dim == () and not (self._smoothed or y.is_complex()):
            return _clip(y, weight)
        floor = weight + tree.spread(step, y) * self._align_groups("delta", y) if self._smoothed else weight
        return y * (weight / self._bound_below(self._compute_norms(y), floor))

    @fuse
    def conjugate(self, y: Tensor) -> Tensor:
        weight, lengths = self._align_groups("weight", y), self._compute_norms(y)
        value = indicate(lengths - weight, weight, y)
        if not self._smoothed:
            return value
        squares = self._align_groups("delta", y) * lengths.square()
        return value + tree.total(squares / self._bound_below(lengths, weight)) / 2

    @fuse
    def dual_scaling(self, y: Tensor) -> Tensor:
        return find_shrinkage(self._compute_norms(y), self._align_groups("weight", y))

    @fuse
    def typical_scales(self, like: Tensor) -> Scales:
        axes = self._get_axes(like)
        groups = [1 if axis in axes else length for axis, length in enumerate(like.shape)]
        return make_scales(like, slope=tree.norm(like.real.new_ones(groups) * self._align_groups("weight", like)))


class L1(GroupNorm):
    """The ℓ₁ norm Σ weight·|x|, with the modulus for complex x.

    >>> L1().prox(torch.tensor([[3 + 4j, 0]]), 1.0)
    tensor([[2.4000+3.2000j, 0.0000+0.0000j]])
    """

    fused_state = GroupNorm.fused_state

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight, ())

    def conjugate_argmax(self, y: Tensor) -> Tensor:
        return mark_unbounded(y, self._align("weight", y))


class L2(GroupNorm):
    """The Euclidean norm weight·‖x‖₂ of each whole sample."""

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight, None)


class L21(GroupNorm):
    """The mixed norm Σ weight·‖x‖₂, with the Euclidean norm taken over the axes `dim` and the sum over the rest.

    After `Gradient`, `dim=1` is isotropic total variation, and `dim=(1, 2)` couples the channels as well.
    """

    def __init__(self, weight: Any = 1.0, dim: int | Sequence[int] = 1) -> None:
        super().__init__(weight, dim)


class Huber(GroupNorm):
    """The Huber function Σ weight·H(r), where H(r) is r²/(2·delta) up to `delta` and r − delta/2 beyond.

    r is |x|, or the Euclidean norm over the axes `dim`.
    """

    fused_state = GroupNorm.fused_state

    def __init__(self, weight: Any = 1.0, delta: Any = 1.0, dim: int | Sequence[int] = ()) -> None:
        super().__init__(weight, dim, delta)

    def gradient(self, x: Tensor) -> Tensor:
        weight, delta = self._align_groups("weight", x), self._align_groups("delta", x)
        return x * (weight / self._bound_below(self._compute_norms(x), delta))

    def lipschitz(self, like: Tensor) -> Tensor | float | None:
        delta = self._align_groups("delta", like)
        if not isinstance(delta, Tensor) and delta == 0:
            return None
        return reduce_per_sample(self._align_groups("weight", like) / delta, like, torch.amax)


class _WholeNorm(Function):
    """A weighted norm of each whole sample, whose conjugate is the indicator of the dual norm's ball."""

    traits = Traits(self_contained=True, nonnegative=True, norm=True)
    weight: Any
    _compute_dual_norm: Callable[[Tensor], Tensor]

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__()
        self._keep_weight("weight", weight)

    def conjugate(self, y: Tensor) -> Tensor:
        weight = self._align_samples("weight", y)
        return indicate(self._compute_dual_norm(y) - weight, weight, y)

    def dual_scaling(self, y: Tensor) -> Tensor:
        return find_shrinkage(self._compute_dual_norm(y), self._align_samples("weight", y))

    def _compute_threshold(self, x: Tensor, step: Any) -> Tensor:
        return (tree.spread(self._align_samples("weight", x), x) * tree.spread(step, x)).reshape(len(x))

    def typical_scales(self, like: Tensor) -> Scales:
        return make_scales(like, slope=self._align_samples("weight", like))


class Linf(_WholeNorm):
    """The maximum norm weight·max|x| of each sample."""

    def forward(self, x: Tensor) -> Tensor:
        return self._align_samples("weight", x) * tree.largest(x.abs())

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return x - project_l1_ball(x, self._compute_threshold(x, step))

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return project_l1_ball(y, self._align_samples("weight", y))

    def _compute_dual_norm(self, y: Tensor) -> Tensor:
        return tree.total(y.abs())


class Nuclear(_WholeNorm):
    """The nuclear norm: weight times the sum of the singular values of the matrices on the last two axes."""

    def forward(self, x: Tensor) -> Tensor:
        return self._align_samples("weight", x) * tree.total(compute_singular_values(self._as_matrices(x)))

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return threshold_singular_values(self._as_matrices(x), self._compute_threshold(x, step))

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return threshold_singular_values(self._as_matrices(y), self._align_samples("weight", y), clip=True)

    def _compute_dual_norm(self, y: Tensor) -> Tensor:
        return tree.largest(compute_singular_values(self._as_matrices(y)))

    @staticmethod
    def _as_matrices(x: Tensor) -> Tensor:
        if x.ndim < 3:
            raise ValueError(f"Nuclear takes (batch, …, m, n) matrices, not shape {tuple(x.shape)}")
        return x
