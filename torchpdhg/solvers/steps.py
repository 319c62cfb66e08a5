"""Step sizes that converge, from the blocks of K and the distances that the variables have to go.

With block norms Nᵢⱼ, any positive scales aⱼ for the primal blocks and bᵢ for the dual ones give

    τⱼ = aⱼ / Σᵢ Nᵢⱼ·bᵢ,    σᵢ = bᵢ / Σⱼ Nᵢⱼ·aⱼ,

for which ‖Σ^½ K T^½‖ ≤ 1 by Schur's test. The error bound of PDHG is least when each scale is its block's
distance from the solution, so one rule sets the primal/dual ratio and balances stacked blocks.
"""

import copy
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_readable
from torchpdhg.core.linalg import LANCZOS_MARGIN, quantise
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.functions.scaling import Scales as Sizes
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.block import tabulate_norms
from torchpdhg.solvers.equilibration import diagonal_steps, equilibrated_norm, scaled_norm
from torchpdhg.solvers.problem import Problem

SAFETY = 0.995
# τ·L may come this close to 2.
SMOOTH_LIMIT = 1.9
# A start that is not zero is taken to lie this near the solution, relative to its size.
NEAR = 0.15
# A block that has not moved counts as having gone this share of the way of the one that moved most.
RESTING = 0.1
# Distances in larger variables are estimated from a regular sample of their entries.
SKETCH_ENTRIES = 2**15
# In one gradient step, the pull of g may move x by this many times its size, and that of h by this many. Potts
# segmentations converge fastest near the first; beyond the second, the prox of f would lose x to rounding.
PULL_OF_G, PULL_OF_H = 10, 1e3
# A step 1/L that is this many times longer than those allow says nothing of how far x has to go.
FLAT = 1e6
# An affine h counts as having this Lipschitz constant.
LEAST_CURVATURE = 1e-30

Sketch = tuple[Tensor, ...]


class Scales(NamedTuple):
    """The (B, blocks) distances aⱼ and bᵢ that the primal and the dual blocks are taken to have to go."""

    primal: Tensor
    dual: Tensor


class Side(NamedTuple):
    """The primal or the dual variable: each block's function, an example, and its diagonal steps."""

    functions: list[Function]
    like: Tree
    diagonal: Tree | None

    @property
    def blocks(self) -> int:
        return len(self.functions)

    def split(self, variable: Tree) -> tuple[Tree, ...]:
        return variable if self.blocks > 1 else (variable,)

    def parts(self) -> list[tuple[Any, Tree]]:
        return list(zip(self.functions, self.split(self.like), strict=True))

    def sketch(self, variable: Tree) -> tuple[Tensor, ...]:
        """Each block as a vector whose distances are the block's, in the metric of the diagonal steps."""
        variable = tree.detach(variable)
        if self.diagonal is not None:
            variable = tree.apply(lambda v, d: v * d.rsqrt(), variable, self.diagonal)
        return tuple(torch.cat([_thinned(leaf) for leaf in tree.leaves(part)], 1) for part in self.split(variable))

    def unit(self) -> Tensor | float:
        """What a norm of 1 typically is in the metric of the diagonal steps."""
        if self.diagonal is None:
            return 1.0
        return torch.stack([largest_step(tree.reciprocal(part), part).sqrt() for part in self.split(self.diagonal)], 1)

    def steps(self, per_block: Tensor) -> Tree:
        parts = tuple(
            tree.apply(lambda leaf, index=index: tree.spread(per_block[:, index], leaf), like)
            for index, like in enumerate(self.split(self.like))
        )
        steps = parts if self.blocks > 1 else parts[0]
        return steps if self.diagonal is None else tree.apply(torch.mul, steps, self.diagonal)


class StepRule:
    """The rule above for one problem, with its block norms. All of it is constant, and carries no gradient."""

    def __init__(self, problem: Problem, y: Tree, diagonal: str | None = None) -> None:
        self.problem = problem
        x, y = tree.detach(problem.like), tree.detach(y)
        with torch.no_grad():
            primal, dual = (None, None) if diagonal is None else diagonal_steps(problem, y, diagonal)
            fs, gs, entries = problem.structure.primal, problem.structure.dual, problem.structure.entries
            if diagonal not in (None, "columns"):
                fs, gs, entries = [problem.f], [problem.g], [(0, 0, problem.K)]
            self.primal, self.dual = Side(fs, x, primal), Side(gs, y, dual)
            norms = {(i, j): self._norm(block, i, j) for i, j, block in entries}
            height, width = len(gs), len(fs)
            # A zero block allows any step, and must not be divided by.
            norms = {place: quantise(torch.where(n > 0, n, 1.0), 64) for place, n in norms.items()}
            self.norms = tabulate_norms(norms, height, width).expand(len(tree.first(x)), height, width)
            self.lipschitz = compute_lipschitz(problem, primal)

    def _norm(self, block: LinearOperator, row: int, column: int) -> Tensor:
        primal, dual = self.primal, self.dual
        like = primal.split(primal.like)[column]
        if primal.diagonal is None:
            return block.norm(like)
        steps = primal.split(primal.diagonal)[column], dual.split(dual.diagonal)[row]
        return equilibrated_norm(self.problem, block, like, *steps)

    def samples(self, index: Tensor, batch: int) -> "StepRule":
        """The rule for those samples alone. It can no longer give `first_scales`."""
        part = copy.copy(self)
        vars(part).update({name: tree.select(value, index, batch) for name, value in vars(self).items()})
        return part

    def first_scales(self) -> Scales:
        """A first guess of the distances, from the sizes of the functions' minimisers and subgradients."""
        problem, x = self.problem, self.primal.like
        with torch.no_grad():
            starts = torch.stack([tree.norm(v) for _, v in self.primal.parts()], 1)
            of_f, of_g = ([Sizes(*f.typical_scales(v)) for f, v in side.parts()] for side in (self.primal, self.dual))
            of_h = None if problem.h is None else Sizes(*problem.h.typical_scales(x))
            sizes = torch.maximum(starts, torch.stack([each.size for each in of_f], 1))
            sizes = sizes if of_h is None else _or_else(sizes, of_h.size[:, None])
            targets = torch.stack([each.size for each in of_g], 1)
            a = _or_else(sizes * self.primal.unit(), self._across(targets / self.dual.unit(), 1))
            a = _or_else(_or_else(a, NEAR * self._coupled(a)), 1.0)

            reach = (self.norms @ a[:, :, None])[:, :, 0] * self.dual.unit()
            slopes_g = [each.slope_at(reach[:, i]) for i, each in enumerate(of_g)]
            slopes_f = [each.slope_at((a / self.primal.unit())[:, j]) for j, each in enumerate(of_f)]
            slopes_f = (
                slopes_f if of_h is None else [torch.maximum(each, of_h.slope_at(sizes[:, 0])) for each in slopes_f]
            )
            b = torch.stack(slopes_g, 1) * self.dual.unit()
            b = _or_else(b, self._across(torch.stack(slopes_f, 1) / self.primal.unit(), 2))
            b = _or_else(_or_else(b, b.amax(1, keepdim=True)), reach / self.dual.unit())
            a = a * torch.where(starts.sum(1, keepdim=True) > 0.5 * sizes.sum(1, keepdim=True), NEAR, 1.0)
        return Scales(*(quantise(problem.over_ranks(side), 4) for side in (a, b)))

    def _across(self, values: Tensor, axis: int) -> Tensor:
        """For each block on the other side of K, the largest of `values` divided by the norm of the block between."""
        return tree.ratio(values.unsqueeze(3 - axis), self.norms).amax(axis)

    def _coupled(self, a: Tensor) -> Tensor:
        """The primal sizes at which each block adds as much to Kx as all of `a` does."""
        return self._across((self.norms @ a[:, :, None])[:, :, 0], 1)

    def steps(self, scales: Scales, condat: bool = False) -> tuple[Tree, Tree]:
        """τ and σ: for PDFP if there is a smooth term, or with `condat` for Condat-Vũ."""
        a, b = scales
        load = (b[:, None] @ self.norms)[:, 0]
        if self.lipschitz is not None and not condat:
            a = torch.minimum(a, load * (SMOOTH_LIMIT / self.lipschitz)[:, None])
        tau, sigma = SAFETY * a / load, SAFETY * b / (self.norms @ a[:, :, None])[:, :, 0]
        if self.lipschitz is not None and condat:
            tau = 1 / (1 / tau + self.lipschitz[:, None] / SMOOTH_LIMIT)
        return self.primal.steps(tau), self.dual.steps(sigma)

    def sketch(self, x: Tree, y: Tree) -> Sketch:
        return self.primal.sketch(x) + self.dual.sketch(y)

    def distances(self, a: Sketch, b: Sketch) -> Tensor:
        """The distance between two sketches in each block, as (B, primal blocks + dual blocks)."""
        return self.problem.over_ranks(torch.stack([tree.norm(difference) for difference in tree.sub(a, b)], 1))

    def rebalanced(self, scales: Scales, moved: Tensor, trust: float) -> Scales:
        """Move the scales towards the distances that the blocks have travelled."""
        with torch.no_grad():
            old = torch.cat(scales, 1)
            if not self.problem.structure.curved:
                # One side may rest at a vertex while the other has far to go.
                moved = torch.maximum(moved, old * (moved / old).amax(1, keepdim=True) * RESTING * (moved == 0))
            active = (moved > 0) & moved.isfinite()
            change = torch.where(active, (moved / old).log(), 0.0)
            change = active * (change - change.sum(1, keepdim=True) / active.sum(1, keepdim=True).clamp_min(1))
            new = old * quantise((trust * change).clamp(-1.5, 1.5).exp(), 8)
        return Scales(new[:, : self.primal.blocks], new[:, self.primal.blocks :])


def _thinned(leaf: Tensor) -> Tensor:
    """A regular sample of the entries, scaled to have about their norm."""
    flat = leaf.reshape(len(leaf), -1)
    # Primes, so that the sample does not fall into the same columns of every row.
    stride = next((prime for prime in (1009, 251, 61, 13) if flat.shape[1] >= prime * SKETCH_ENTRIES // 4), 1)
    return flat if stride == 1 else flat[:, ::stride] * stride**0.5


def _or_else(values: Tensor, fallback: Any) -> Tensor:
    return torch.where(values > 0, values, fallback)


def compute_lipschitz(problem: Problem, diagonal: Tree | None = None) -> Tensor | None:
    """The (B,) Lipschitz constant of ∇h, in the metric of any diagonal steps; positive even if h is affine."""
    h, x = problem.h, problem.like
    if h is None:
        return None
    with torch.no_grad():
        if diagonal is not None and (fit := problem.structure.fit) is not None:
            constant: Any = fit.curvature * equilibrated_norm(problem, fit.operator, x, diagonal, 1.0) ** 2
        elif (constant := h.lipschitz(x)) is None:
            raise ValueError(f"smooth= is {type(h).__name__}, which is not smooth; pass it as f or g")
        elif diagonal is not None:
            constant = constant * largest_step(diagonal, x)
    return quantise((tree.fill(problem.like, 0.0) + constant).clamp_min(LEAST_CURVATURE), 64)


@torch.no_grad()
def longest_gradient_step(problem: Problem, start: tuple[Tree, Tree], gradient: Tree, step: Tensor) -> Tensor:
    """The (B,) `step` from h's Lipschitz constant, or less where h is so flat that it would fling x far away.

    `gradient` is that of h at the start.
    """
    (x, y), norm = start, bound_operator_norm(problem)
    size = torch.maximum(tree.norm(x), problem.f.typical_scales(x)[0])
    slope = norm * Sizes(*problem.g.typical_scales(y)).slope_at(norm * size)
    pull = torch.maximum(slope / PULL_OF_G, (steepness := tree.norm(gradient)) / PULL_OF_H)
    # A start at zero tells no size, but one trial step does, unless only its cut-off has stopped it.
    trial = torch.minimum(step, tree.ratio(FLAT * _or_else(size, 1.0), pull, step))
    reach = tree.norm(tree.sub(problem.f.prox(tree.add_scaled(x, trial, gradient, -1), shaped(trial, x)), x))
    told = reach.isfinite() & ((trial == step) | (reach < trial * steepness / PULL_OF_H))
    size = _or_else(torch.maximum(size, torch.where(told, reach, 0.0)), 1.0)
    return torch.minimum(
        step, quantise(tree.ratio(size, pull, torch.where(step < 1 / LEAST_CURVATURE / 2, step, 1.0)), 2)
    )


def bound_operator_norm(problem: Problem) -> Tensor | float:
    """A positive bound on ‖K‖; a plain number when it does not depend on any tensor."""
    with torch.no_grad():
        bound = problem.K.norm_bound(problem.like)
        if bound is not None and not isinstance(bound, Tensor):
            return bound or 1.0
        norm = tree.fill(problem.like, 0.0) + (problem.K.norm(problem.like) if bound is None else bound)
    return quantise(_or_else(norm, 1.0), 64)


def complete_steps(problem: Problem, y: Tree, tau: Tree, sigma: Tree, condat: bool = False) -> tuple[Tree, Tree]:
    """Fill in the step that the caller left out, and refuse a pair that cannot converge."""
    lipschitz, given_both = compute_lipschitz(problem), tau is not None and sigma is not None
    tau, sigma = shaped(tau, problem.like), shaped(sigma, y)
    numbers = all(not isinstance(step, (Tensor, tuple)) for step in (tau, sigma))
    if given_both and not is_readable(tree.first(y)):
        return tau, sigma
    if tau is not None and lipschitz is not None:
        _require_below(largest_step(tau, y).detach() * lipschitz, 2.03, "tau·L", "2")
    # Condat-Vũ's condition is PDHG's for 1/τ' = 1/τ − L/2.
    slack = 0.0 if lipschitz is None or not condat else lipschitz / 2
    if given_both:
        product = (largest_step(tau, y) * largest_step(sigma, y)).detach() * bound_operator_norm(problem) ** 2
        room = 1 - largest_step(tau, y).detach() * slack / 1.02
        if (product > room * (1 + 1e-6)).any():
            # The bound may be loose, so only a lower estimate of the norm condemns the steps.
            product = (scaled_norm(problem.K, problem.like, *tree.detach((tau, sigma))) / LANCZOS_MARGIN) ** 2
            name = "tau·sigma·‖K‖²" if not condat or lipschitz is None else "tau·(sigma·‖K‖² + L/2)"
            _require_below(product + 1 - room, 1 + 1e-4, name, "1")
        return tau, sigma
    squared = bound_operator_norm(problem) ** 2 / SAFETY**2
    if numbers and lipschitz is None and not isinstance(squared, Tensor):
        return (1 / (sigma * squared), sigma) if tau is None else (tau, 1 / (tau * squared))
    if sigma is None:
        return tau, shaped((1 / largest_step(tau, y) - slack).clamp_min(1e-3 / largest_step(tau, y)) / squared, y)
    load = largest_step(sigma, y) * squared
    if lipschitz is not None:
        load = load + lipschitz / SMOOTH_LIMIT if condat else torch.maximum(load, lipschitz / SMOOTH_LIMIT)
    return shaped(1 / load, problem.like), sigma


def shaped(step: Any, like: Tree) -> Tree:
    """A step with tensors shaped and cast once, so that each iteration need not."""
    if not isinstance(step, (Tensor, tuple)):
        return step
    return tree.apply(lambda leaf, s: tree.spread(s, leaf), like, step)


def largest_step(step: Tree, like: Tree) -> Tensor:
    """The (B,) largest entry of a step."""
    zero = tree.fill(like, 0.0)
    values = [tree.largest(s) if isinstance(s, Tensor) and s.ndim else s for s in tree.leaves(step)]
    return reduce(torch.maximum, [zero + value for value in values])


def _require_below(value: Tensor, limit: float, name: str, shown: str) -> None:
    if is_readable(value) and value.max() > limit:
        raise ValueError(
            f"{name} is {value.max():.4g} but must be below {shown} to converge; lower the steps, or leave "
            "them out to have them chosen"
        )
