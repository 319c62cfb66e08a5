"""Matching TV and TGV problems to fused kernels, for whole iterations, the dual update alone, or exact 1-D TV."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import is_eager_cpu, is_on_host
from torchpdhg.core.iteration import Step
from torchpdhg.core.module import get_kind
from torchpdhg.core.tree import Tree
from torchpdhg.functions import L1, SeparableSum, SquaredL2, Zero
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.functions.total_variation import flatten_directions, is_kernel_layout, match_tv_kernel, solve_tv_1d
from torchpdhg.kernels.tv import MOST_CHANNELS, Fidelity, TGVKernel, TVKernel, align_axes, fold_channels, is_per_sample
from torchpdhg.operators import Diagonal, Gradient
from torchpdhg.operators.base import Composition, make_range_zeros
from torchpdhg.operators.simplify import unwrap_prepared
from torchpdhg.solvers.fused.base import UNTRUSTED, Fused, are_constants, match_fidelity
from torchpdhg.solvers.fused.first_use import is_tv_trusted
from torchpdhg.solvers.methods.adaptive import Adaptive
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.problem import Problem, multiply_step
from torchpdhg.solvers.solution import Measures
from torchpdhg.solvers.steps import SAFETY, bound_operator_norm

# What a core's own cache holds of a kernel's working set.
CACHE_BYTES = 400_000
# From this many entries in a sample, the kernel takes the sums of TGV's stopping test. At 96², torch was as fast.
LEAST_SUMMED = 2**15


def match_tv(problem: Problem, method: Method, unrolled: bool) -> Problem | str:
    """Switch a problem whose g(Kx) is total variation to the fused TV kernel, or return why that does not fit."""
    x, whole = problem.like, cast(Any, unwrap_prepared(problem.K))
    K: Any = whole.inner if (scaled := get_kind(whole) is Composition) else whole
    if not is_kernel_layout(x, K.ndim):
        return "x must be (B, C, …) with up to 3 axes of space"
    kernel = match_tv_kernel(problem.g, K, x)
    if kernel is None:
        return (
            f"g must be L1, L21 or Huber, over each entry, its directions, or those and up to {MOST_CHANNELS} channels"
        )
    if scaled and (kernel := _attach_scales(kernel, whole.outer, x)) is None:
        return "only on the CPU does a kernel take a Diagonal after Gradient, and only a real one with no gradient"
    fidelity = match_fidelity(problem.f, x) if problem.h is None and method.is_fusable(problem) else None
    if fidelity is None and not method.uses_dual_update:
        return f"method {method.name!r} does not use the kernel's dual update"
    kernel = kernel if is_on_host(x) else kernel._replace(check=is_tv_trusted)
    fused = FusedRegularizer(problem, kernel) if fidelity is None else FusedTV(problem, kernel, fidelity)
    return fused if kernel.is_trusted(fused.make_idle_fidelity(x)) else UNTRUSTED


def match_first_block(problem: Problem, method: Method, unrolled: bool) -> Problem | str:
    """Switch the first summand of a stacked g(Kx) to the fused TV kernel, or return why that does not fit."""
    if get_kind(K := problem.K.as_blocks()[0][0]) is not Gradient:
        return "the regularizer's operator is not a Gradient"
    match = match_tv(Problem(Zero(), problem.g.as_sum()[0], cast(Any, K), None, problem.like), method, unrolled)
    return match if isinstance(match, str) else FusedBlock(problem, match)


class FusedBlock(Fused):
    """A problem with several dual blocks, of which the first is TV's and is updated in compiled code."""

    note = "only TV's dual update ran in a kernel"

    def __init__(self, problem: Problem, first: Problem) -> None:
        super().__init__(problem)
        self.first = first

    def ascend_block(self, index: int, y: Tensor, x: Tensor, sigma: Tensor) -> Tensor:
        return super().ascend_block(index, y, x, sigma) if index else self.first.ascend(y, x, sigma)


def _attach_scales(kernel: TVKernel, outer: Any, x: Tensor) -> TVKernel | None:
    """Return the isotropic TV kernel for ‖outer(∇x)‖ with a real diagonal `outer`, or None if that is not supported."""
    if get_kind(outer) is not Diagonal or kernel.kind != "iso" or not is_on_host(x):
        return None
    y = x.unsqueeze(1).expand(-1, kernel.ndim(x), *x.shape[1:])
    scales = align_axes(outer._align_factor(y), y)
    if scales.is_complex() or (scales.requires_grad and torch.is_grad_enabled()):
        return None
    if kernel.separate:
        scales, y = fold_channels(scales, x, 2), y[:, :, :1]
    scales = flatten_directions(scales, y, kernel.has_channels)
    weight = align_axes(kernel.weight, kernel.arrange(x, x))
    shape = torch.broadcast_shapes(weight.shape, scales[:, :1].shape)
    maps = torch.cat([weight.expand(shape), scales.expand(shape[0], -1, *shape[2:])], 1)
    return kernel._replace(kind="scaled", weight=maps)


class FusedRegularizer(Fused):
    """A problem with any data term and a TV regularizer, whose dual update runs in compiled code."""

    note = "only TV ran in a kernel, because whole iterations need an ℓ₂ or ℓ₁ distance for f and no smooth term"
    kernel: TVKernel

    def make_idle_fidelity(self, x: Tensor) -> Fidelity:
        """Make a data term for a dual update alone. On CUDA it is of the kind that is compiled for other steps."""
        if is_on_host(x):
            return Fidelity("given", x)
        return Fidelity("l2", x, align_axes(get_constant(1.0, x, tree.real_dtype(x)), x))

    def ascend(self, y: Tensor, x: Tensor, sigma: Any) -> Tensor:
        if not (are_constants(sigma) and self.kernel.is_trusted(fidelity := self.make_idle_fidelity(x), x, y)):
            return super().ascend(y, x, sigma)
        return self.kernel.run(x, y, fidelity, sigma, sigma, [Step(tau=0.0)])[1]

    def step(self, x: Tensor, y: Tensor, tau: Any, sigma: Any, step: Step) -> tuple[Tensor, Tensor]:
        """Take one PDHG iteration.

        On the CPU, the kernel does the extrapolation and relaxation with the dual update.
        """
        if not is_on_host(x) or step.tau == 0 or isinstance(step.theta, Tensor) or not are_constants(sigma):
            return super().step(x, y, tau, sigma, step)
        update = Fidelity("given", self.descend(x, y, multiply_step(tau, step.tau)))
        return self.kernel.run(x, y, update, sigma, sigma, [step])[:2]


class FusedTV(FusedRegularizer):
    """A problem of TV plus an ℓ₂ or ℓ₁ data term, whose whole iterations run in a fused kernel."""

    note = "whole iterations ran in a kernel"
    whole = True

    def __init__(self, problem: Problem, kernel: TVKernel, fidelity: Fidelity) -> None:
        super().__init__(problem, kernel)
        self.fidelity, x = fidelity, problem.like
        plain = fidelity.kind == "l2" and fidelity.mask is None
        self.measures = plain or fidelity.lower is not None
        tracked = [fidelity.data, kernel.weight, kernel.delta, x]
        recorded = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tracked)
        # The backward pass tapes one run, and the forward one holds a slab of five fields per iteration.
        sample_bytes = 5 * x.element_size() * math.prod(x.shape[1 + kernel.separate :])
        small = sample_bytes <= CACHE_BYTES and kernel.boundary == "neumann"
        # The ring of a 20-step run has 32 slabs.
        narrow = 32 * sample_bytes // x.shape[-kernel.ndim(x)] <= 2 * CACHE_BYTES
        if not is_on_host(x):
            self.longest_run = 10 if recorded else 250
        else:
            self.longest_run = 250 if small and not recorded else 20 if narrow else 10

    def make_idle_fidelity(self, x: Tensor) -> Fidelity:
        return super().make_idle_fidelity(x) if is_on_host(x) else self.fidelity._replace(data=x)

    def iterate(
        self, x: Tensor, y: Tensor, tau: Any, sigma: Any, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tensor, Tensor, Measures | None]:
        if not (are_constants(tau, sigma) and self.kernel.is_trusted(self.fidelity, x, y)):
            return super().iterate(x, y, tau, sigma, steps)
        measure = measure and self.measures
        x, y, sums = self.kernel.run(x, y, self.fidelity, tau, sigma, steps, measure)
        return x, y, Measures(*sums.unbind()) if measure else None


def match_tgv(problem: Problem, method: Method, unrolled: bool) -> Problem | str:
    """Switch a problem whose g(Kx) is TGV to the fused TGV kernel, or return why that does not fit."""
    f, g, K, x = cast(Any, (problem.f, problem.g, problem.K, problem.like[0]))
    inner = isinstance(method, Adaptive) and method.has_inner_steps(problem)
    fits = x.ndim == K.ndim + 2 and K.ndim in ((2, 3) if is_on_host(x) else (2,))
    if not (fits and (inner or (problem.h is None and method.is_fusable(problem)))):
        return "the TGV kernel runs Chambolle-Pock steps on images, and on the CPU on volumes"
    if get_kind(f) is not SeparableSum or get_kind(g) is not SeparableSum or get_kind(f.functions[1]) is not Zero:
        return "f and g are not TGV's"
    fidelity = Fidelity("l2", x, align_axes(1.0, x)) if inner else match_fidelity(f.functions[0], x)
    matches = [match_tv_kernel(part, K, x) for part in g.functions]
    parts = [part for part in matches if part and part.kind == "iso" and part.delta is None]
    weights = [part.weight for part in parts if is_per_sample(part.weight) and part.separate == parts[0].separate]
    if fidelity is None or len(weights) != 2:
        return "the TGV kernel takes an ℓ₂ or ℓ₁ fidelity, few channels in one norm and no weight maps"
    kernel = TGVKernel(weights, K.boundary, K.spacing, parts[0].separate)
    if not is_on_host(x) and unrolled:
        return "on CUDA the TGV kernel has no backward pass, so it needs grad='implicit'"
    if not is_on_host(x):
        image, mask = (parts[0].arrange(each, x) for each in (x, fidelity.mask))
        if not is_tv_trusted(kernel.model(fidelity.kind), image, weights[0], None, mask):
            return UNTRUSTED
    return FusedTGV(problem, kernel, None if inner else fidelity)


class FusedTGV(Fused):
    """A problem with a TGV regularizer, whose PDHG updates run in a compiled kernel.

    With an ℓ₂ or ℓ₁ data term the kernel runs whole iterations, and otherwise only those that approximate TGV's prox.
    """

    longest_run = 10
    kernel: TGVKernel

    def __init__(self, problem: Problem, kernel: TGVKernel, fidelity: Fidelity | None) -> None:
        super().__init__(problem, kernel)
        self.fidelity, self.whole = fidelity, fidelity is not None and is_on_host(fidelity.data)
        self.note = "only TGV ran in a kernel" if fidelity is None else "whole iterations ran in a kernel"

    def iterate(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tree, Tree, Measures | None]:
        if self.fidelity is None or not are_constants(tau, sigma) or (torch.is_grad_enabled() and not is_on_host(x[0])):
            return super().iterate(x, y, tau, sigma, steps)
        return *self.kernel.run(x, y, self.fidelity, tau, sigma, steps), None

    @property
    def sums_trials(self) -> bool:  # type: ignore[override]
        return self.whole and is_eager_cpu(x := self.like[0]) and math.prod(x.shape[1:]) >= LEAST_SUMMED

    def sum_trial(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> Tensor | None:
        if self.fidelity is None or not (self.sums_trials and are_constants(tau, sigma)):
            return None
        values, squares = self.kernel.measure(x, y, self.fidelity, tau, sigma).split([4, 12])
        steps = tree.leaves(tree.apply(lambda _, step: tree.fill(x, 0.0) + _flatten(step), (x, y), (tau, sigma)))
        primal, dual = torch.stack(steps).split(2)
        squares = squares * torch.cat([1 / primal, 1 / dual, dual, primal, primal, dual])
        return torch.cat([values, squares[6:8].sum(0).expand(2, -1), squares])


def _flatten(step: Any) -> Any:
    return step.flatten() if isinstance(step, Tensor) else step


def match_chains(problem: Problem) -> Problem | None:
    """Mark a problem for the exact direct solver if it is TV denoising of real 1-D signals, or else return None."""
    known, x, (f, g, K, h) = problem.structure, problem.like, cast(Any, problem.terms)
    if not (known.differences and known.distance_weight == 1 and h is None) or g.traits.curved:
        return None
    if (get_kind(f), get_kind(K)) != (SquaredL2, Gradient) or get_kind(g) not in (L1, GroupNorm):
        return None
    dual = make_range_zeros(K, x)
    alone = K.ndim == 1 and all(dual.shape[axis] == 1 for axis in g._get_axes(dual))
    return Fused(problem) if alone and K.boundary == "neumann" and not x.is_complex() else None


@dataclass(frozen=True)
class Exact(Method):
    """A direct, non-iterative solver for 1-D TV denoising."""

    name = "adaptive"  # It reports the name of the default method.

    def describe(self, problem: Problem, start: State) -> str:
        return "the signal was solved exactly"

    def schedule_check(self, problem: Problem, iteration: int) -> int:
        return super().schedule_check(problem, iteration) if iteration else 1

    def init(self, problem: Any, start: State) -> State:
        x, size = problem.like, (problem.K.spacing or (1.0,))[0]
        weight = problem.g._align_groups("weight", make_range_zeros(problem.K, x))
        weight = weight if isinstance(weight, Tensor) else x.new_full((), weight)
        weight = weight.reshape((1,) * (x.ndim + 1 - weight.ndim) + weight.shape)[:, 0] / size
        data = problem.f._align("target", x)
        data = data.expand_as(x) if isinstance(data, Tensor) else torch.full_like(x, data)
        x, dual, (objective, gap, squares) = solve_tv_1d(data, weight)
        step = SAFETY / bound_operator_norm(problem)
        measures = Measures(objective, gap, squares.sqrt() / (1 + step), tree.fill(x, 0.0))
        return State(x, (dual if size == 1 else dual * size)[:, None], step, step, measures=measures)

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        return state._replace(iteration=state.iteration + count)
