"""Total variation as a convex function, with the algorithms that compute its proximal map."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.devices import (
    can_synchronise,
    is_eager_cpu,
    is_recorded,
    is_traced,
    is_transformed,
    skip_device_checks,
)
from torchpdhg.core.iteration import Step, accelerate_steps, make_relaxed_steps, primal_dual_step
from torchpdhg.core.linalg import restrict
from torchpdhg.core.module import get_kind
from torchpdhg.core.scalars import require_choice
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import Function, Traits
from torchpdhg.functions.calculus import SeparableSum
from torchpdhg.functions.norms import L1, L21, GroupNorm, Huber
from torchpdhg.functions.quadratic import SquaredL2, Zero, flatten_step
from torchpdhg.functions.scaling import Scales, keep_scale, make_scales
from torchpdhg.kernels.filters import FilterKernel
from torchpdhg.kernels.tv import (
    MOST_CHANNELS,
    Fidelity,
    TGVKernel,
    TVKernel,
    align_axes,
    fold_channels,
    is_per_sample,
    to_real_tensor,
)
from torchpdhg.operators import Gradient, LinearOperator
from torchpdhg.operators.base import make_range_zeros

RELAXATION = 1.9
# The prox on its own takes rounds of this many steps. They are accelerated until this count, and aim at a gap of
# this many rounding errors. Where values cannot be read, it takes a fixed count.
ROUND, ACCELERATED, ROUNDING, MOST_STEPS, BLIND_STEPS = 20, 100, 100, 20_000, 200
LOOSE_GAP = 1e-4


class TotalVariation(Function):
    """Total variation, weight·Σ‖∇x‖₂ over the last `ndim` axes; each pixel's norm spans all directions and channels.

    Under `method="auto"`, `solve` treats it as `L21` after `Gradient`, in whichever term it stands. Its own `prox` is
    exact for one real channel in 1-D, and otherwise iterates to near the precision of x.

    Args:
        weight: A number, one per sample, or a map that broadcasts against x.
        ndim, boundary, spacing: As in `Gradient`.
        isotropic: False takes Σ|∇x|, each direction and channel alone.

    >>> TotalVariation(0.5, ndim=1).prox(torch.tensor([[1.0, 3.0]]), 1.0)
    tensor([[1.5000, 2.5000]])
    """

    traits = Traits(self_contained=True, nonnegative=True)
    dual_scaling = keep_scale
    _argument_paths: ClassVar = {name: f"differences.{name}" for name in ("ndim", "boundary", "spacing")}
    weight: Any

    def __init__(
        self,
        weight: Any = 1.0,
        ndim: int = 2,
        *,
        isotropic: bool = True,
        boundary: str = "neumann",
        spacing: Sequence[float] | None = None,
    ) -> None:
        super().__init__()
        require_choice(isotropic, (True, False), "isotropic")
        self._keep_weight("weight", weight)
        self.differences, self.isotropic = Gradient(ndim, boundary, spacing), isotropic

    def _make_norm(self, like: Tensor) -> GroupNorm:
        """Return the weighted ℓ₂,₁ norm (ℓ₁ if anisotropic) that gives this total variation when applied to ∇x."""
        weight = self._align("weight", like)
        weight = align_axes(weight, like)[:, None] if isinstance(weight, Tensor) else weight
        return L21(weight, range(1, like.ndim - self.differences.ndim + 1)) if self.isotropic else L1(weight)

    def as_composition(self, like: Tensor) -> tuple[Function, LinearOperator]:
        return self._make_norm(like), self.differences

    def forward(self, x: Tensor) -> Tensor:
        return self._make_norm(x)(self.differences(x))

    def prox(self, x: Tensor, step: Any) -> Tensor:
        norm, K = self._make_norm(x), self.differences
        step = tree.spread(tree.fill(x, 1.0) * flatten_step(step), x)
        alone = not self.isotropic or math.prod(x.shape[1:-1]) == 1
        if K.ndim == 1 and K.boundary == "neumann" and alone and not (x.is_complex() or is_traced(x)):
            weights = step[:, None] * norm.weight / (K.spacing or (1.0,))[0]
            return solve_tv_1d(x, weights[:, 0])[0]
        # TV is homogeneous, so the step moves into the data, where the kernels differentiate it.
        return step * _iterate_prox(norm, K, x / step)

    def typical_scales(self, like: Tensor) -> Scales:
        inner = self._make_norm(like).typical_scales(make_range_zeros(self.differences, like))
        return make_scales(like, slope=inner.slope)


def solve_tv_1d(data: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Denoise `data` exactly by 1-D total variation, and return (solution, dual variable, convergence statistics).

    The statistics are the objective, gap and dual misfit. Between jumps x is a mean, which autograd differentiates.
    """
    from torchpdhg.kernels.cpu.chains import solve_chains

    rows = data.reshape(-1, data.shape[-1])
    weights = weights.expand(*data.shape[:-1], weights.shape[-1]).reshape(len(rows), -1)
    x, dual, signs, sums = solve_chains(rows, weights)
    sums = sums.to(tree.widest(data)).view(3, len(data), -1).sum(2)
    x, dual, signs, sums = (part.to(data.device) for part in (x, dual, signs, sums))
    if is_transformed() or is_recorded(data, weights):
        dual_at_jumps = tree.double(weights * signs)
        runs = functional.pad(((signs != 0) | (weights == 0))[:, :-1], [1, 0], value=True).flatten().cumsum(0) - 1
        totals = (rows + dual_at_jumps - functional.pad(dual_at_jumps[:, :-1], [1, 0])).flatten()
        counts = torch.bincount(runs)
        means = (totals.new_zeros(len(counts)).index_add(0, runs, totals) / counts)[runs].view_as(rows)
        x, dual = (a + (b - b.detach()).to(a.dtype) for a, b in [(x, means), (dual, (means - rows).cumsum(1))])
    return x.view(data.shape), dual.view(data.shape), sums


def _iterate_prox(norm: GroupNorm, K: Gradient, point: Tensor) -> Tensor:
    """Compute the prox of total variation with step size 1, by PDHG until the duality gap is near rounding error."""
    kernel = match_tv_kernel(norm, K, point) if is_eager_cpu(point) and not is_transformed() else None
    x, y, squared = point, make_range_zeros(K, point), 1.01 * K.norm_bound(None) ** 2
    one = tree.spread(tree.fill(point, 1.0), point)
    done = torch.zeros(len(point), dtype=torch.bool, device=point.device)
    for count in range(0, MOST_STEPS if can_synchronise(point) else BLIND_STEPS, ROUND):
        now, steps = min(count, ACCELERATED) + 2, make_relaxed_steps(0, ROUND, RELAXATION)
        steps = accelerate_steps(steps, now) if count < ACCELERATED else steps
        moved = approach_prox(norm, K, kernel, (x, y), point, one, 2 * one / now, one * now / (2 * squared), steps)
        x, y = tree.where(done, (x, y), moved)
        with torch.no_grad():
            slopes, misfit = K(x), x - point + K.adjoint(y)
            variation = norm(slopes)
            gap = variation - tree.dot(slopes, y) + tree.dot(misfit, misfit) / 2
            size = variation + tree.dot(x - point, x - point)
            done = gap <= ROUNDING * tree.eps(x) * size
        if can_synchronise(done) and done.all():
            break
    if can_synchronise(gap) and (gap > LOOSE_GAP * size).any():
        warnings.warn(f"TotalVariation.prox did not converge in {MOST_STEPS} steps; use `denoise`", stacklevel=3)
    return x


@skip_device_checks
def approach_prox(
    g: Function,
    K: LinearOperator,
    kernel: TVKernel | TGVKernel | FilterKernel | None,
    start: tuple[Tree, Tree],
    point: Tensor,
    weight: Tensor,
    tau: Tree,
    sigma: Tree,
    steps: Sequence[Step],
) -> tuple[Tree, Tree]:
    """Approximate the minimiser of (weight/2)·‖x − point‖² + g(Kx) by PDHG from the primal-dual pair `start`.

    Where x is TGV's pair, only its image is drawn towards the point.
    """
    x, y = start
    # TV's kernels pass no gradient to the weight.
    if isinstance(kernel, (TVKernel, TGVKernel)) and not weight.requires_grad:
        fidelity = Fidelity("l2", point, weight)
        if isinstance(kernel, TGVKernel) or kernel.is_trusted(fidelity, x, y):
            return kernel.run(x, y, fidelity, tau, sigma, steps)[:2]
    f = SeparableSum(SquaredL2(point, weight), Zero()) if isinstance(x, tuple) else SquaredL2(point, weight)

    def descend(x: Tree, adjoint: Tree, tau: Tree) -> Tree:
        return f.prox(tree.add_scaled(x, tau, adjoint, -1), tau)

    if isinstance(kernel, FilterKernel):
        return kernel.iterate(x, y, descend, tau, sigma, steps)
    for step in steps:
        down, up = tree.scale(tau, step.tau), tree.scale(sigma, step.sigma)
        x, y = primal_dual_step(
            x,
            y,
            lambda x, y, down=down: descend(x, restrict(K.adjoint(y), x), down),  # type: ignore[misc]
            lambda y, x, up=up: g.prox_conjugate(tree.add_scaled(y, up, K(x)), up),  # type: ignore[misc]
            step.theta,
            step.relaxation,
        )
    return x, y


def match_tv_kernel(g: Function, K: Any, x: Tensor) -> TVKernel | None:
    """Return the compiled PDHG kernel for the total variation regularizer g(Kx), or None if none supports g and x.

    K is a `Gradient` or the operator of total generalised variation, and gives the boundary and the spacing.
    """
    if get_kind(g) not in (L1, Huber, GroupNorm) or not isinstance(g, GroupNorm) or not is_kernel_layout(x, K.ndim):
        return None
    y = x.unsqueeze(1).expand(-1, K.ndim, *x.shape[1:])
    axes, spatial = set(g._get_axes(y)), range(y.ndim - K.ndim, y.ndim)
    shared = {axis for axis in range(1, spatial.start) if y.shape[axis] > 1}
    has_channels = spatial.start == 3
    many = has_channels and x.shape[1] > MOST_CHANNELS
    separate = 2 in shared - axes and (1 in shared & axes or many)
    shared -= {2} if separate else set()
    if axes.intersection(spatial) or not (shared <= axes or shared.isdisjoint(axes)) or (many and not separate):
        return None
    weight = to_real_tensor(g._align_groups("weight", y), y)
    weight = align_axes(weight, y) if weight.ndim else weight
    delta = align_axes(g._align_groups("delta", y), y) if g._smoothed else None
    if separate:
        weight, delta, y = fold_channels(weight, x, 2), fold_channels(delta, x, 2), y[:, :, :1]
    if weight.ndim:
        if weight.shape[1] > 1:
            weight = flatten_directions(weight, y, has_channels)
        elif has_channels:
            weight = weight[:, 0]
    if delta is not None and not is_per_sample(delta):
        return None
    delta = None if delta is None else delta.flatten()
    kind = "iso" if shared <= axes else "aniso"
    return TVKernel(kind, weight, delta, K.boundary, K.spacing, has_channels, separate=separate)


def flatten_directions(maps: Tensor, y: Tensor, has_channels: bool) -> Tensor:
    """Merge the gradient direction and channel axes of the per-pixel total variation weights `maps` into one axis.

    The weights have the axes of the dual variable y.
    """
    leading = y.shape[1 : 2 + has_channels]
    return maps.expand(-1, *leading, *maps.shape[2 + has_channels :]).flatten(1, 1 + has_channels)


def is_kernel_layout(x: Tensor, ndim: int) -> bool:
    """Whether the compiled total variation kernels support the axes of x, with `ndim` spatial axes."""
    return ndim <= 3 and x.ndim in (ndim + 1, ndim + 2)
