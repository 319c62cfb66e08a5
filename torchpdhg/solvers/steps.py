"""Choosing convergent PDHG step sizes, from the block norms of K and estimated distances to the solution.

With block norms Nᵢⱼ, any positive scales aⱼ for the primal blocks and bᵢ for the dual ones give

    τⱼ = aⱼ / Σᵢ Nᵢⱼ·bᵢ,    σᵢ = bᵢ / Σⱼ Nᵢⱼ·aⱼ,

for which ‖Σ^½ K T^½‖ ≤ 1 by Schur's test. The error bound of PDHG is least when each scale is its block's
distance from the solution, so one rule sets the primal/dual ratio and balances stacked blocks.

A matrix also gets a step for each row and column, by equilibration, so that no entry of x or y has a unit of its own.
"""

import copy
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_readable
from torchpdhg.core.linalg import quantise, restrict
from torchpdhg.core.preparation import compute_once
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.functions.scaling import Scales as Sizes
from torchpdhg.kernels.codegen import fuse
from torchpdhg.kernels.lanczos import LANCZOS_MARGIN, estimate_norm
from torchpdhg.operators import LinearOperator, Matrix, Stack
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.block import tabulate_norms
from torchpdhg.operators.simplify import compute_once_for, match_small_matrix
from torchpdhg.solvers.problem import Problem

# Steps are this share of the longest that converge, which leaves room for rounding.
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
DIAGONAL_RULES = ("pock-chambolle", "equilibrate")
# Rounds of scaling the columns and the rows in turn, where each row is a constraint with a unit of its own.
PASSES = 10
# Rounds for a sparse matrix: by geometric means, and then by sums.
GEOMETRIC_PASSES, SUM_PASSES = 8, 3

Map = Callable[[Tree], Tree]


class Scales(NamedTuple):
    """Estimated distances to the solution, which set step sizes: a (B, blocks) tensor each for the primal and dual."""

    primal: Tensor
    dual: Tensor


class Side(NamedTuple):
    """The primal or the dual half of a problem, for choosing step sizes: its functions, shapes and diagonal steps."""

    functions: list[Function]
    like: Tree
    diagonal: Tree | None

    @property
    def blocks(self) -> int:
        return len(self.functions)

    def split(self, variable: Tree) -> tuple[Tree, ...]:
        return variable if self.blocks > 1 else (variable,)

    def list_sizes(self) -> list[Sizes]:
        """List the typical norms of the minimiser and the subgradients of each block's function."""
        return [Sizes(*f.typical_scales(v)) for f, v in zip(self.functions, self.split(self.like), strict=True)]

    def sketch(self, variable: Tree) -> tuple[Tensor, ...]:
        """Subsample each block of a variable to a short vector that roughly preserves step-weighted distances."""
        variable = tree.detach(variable)
        if self.diagonal is not None:
            variable = tree.apply(lambda v, d: v * d.rsqrt(), variable, self.diagonal)
        return tuple(torch.cat([_thin(leaf) for leaf in tree.leaves(part)], 1) for part in self.split(variable))

    def find_unit(self) -> Tensor | float:
        """Estimate the ratio of the step-weighted norm to the Euclidean norm, for each primal or dual block."""
        if self.diagonal is None:
            return 1.0
        largest = [find_largest_step(tree.reciprocal(part), part) for part in self.split(self.diagonal)]
        return torch.stack(largest, 1).sqrt()

    def compute_steps(self, per_block: Tensor) -> Tree:
        steps = tree.join([shape_step(per_block[:, i], like) for i, like in enumerate(self.split(self.like))])
        return steps if self.diagonal is None else tree.apply(torch.mul, steps, self.diagonal)


class StepRule:
    """A rule that computes convergent step sizes τ and σ from the norms of K's blocks. It carries no gradient."""

    def __init__(self, problem: Problem, y: Tree, diagonal: str | None = None) -> None:
        self.problem = problem
        x, y = tree.detach(problem.like), tree.detach(y)
        with torch.no_grad():
            primal, dual = (None, None) if diagonal is None else compute_diagonal_steps(problem, y, diagonal)
            fs, gs, entries = problem.structure.primal, problem.structure.dual, problem.structure.entries
            if diagonal not in (None, "columns"):
                fs, gs, entries = [problem.f], [problem.g], [(0, 0, problem.K)]
            self.primal, self.dual = Side(fs, x, primal), Side(gs, y, dual)
            norms = {(i, j): self._bound_norm(block, i, j) for i, j, block in entries}
            # A zero block allows any step, and must not be divided by.
            norms = {place: quantise(torch.where(n > 0, n, 1.0), 64) for place, n in norms.items()}
            self.norms = tabulate_norms(norms, len(gs), len(fs)).expand(len(tree.first(x)), len(gs), len(fs))
            self.lipschitz = compute_lipschitz(problem, primal)

    def _bound_norm(self, block: LinearOperator, row: int, column: int) -> Tensor:
        primal, dual = self.primal, self.dual
        like = primal.split(primal.like)[column]
        if primal.diagonal is None:
            return block.norm(like)
        steps = primal.split(primal.diagonal)[column], dual.split(dual.diagonal)[row]
        return bound_scaled_norm(self.problem, block, like, *steps)

    def samples(self, index: Tensor, batch: int) -> "StepRule":
        """Return a copy of this step-size rule that is restricted to the samples at `index` in the batch."""
        # The copy does not support `guess_scales`.
        part = copy.copy(self)
        vars(part).update({name: tree.select(value, index, batch) for name, value in vars(self).items()})
        return part

    def guess_scales(self) -> Scales:
        """Guess each block's distance from the solution, from the functions' typical minimisers and subgradients."""
        problem, x = self.problem, self.primal.like
        # Not a decorator, which torch.compile cannot follow on a method of an object made during the trace.
        with torch.no_grad():
            unit_x, unit_y = self.primal.find_unit(), self.dual.find_unit()
            starts = torch.stack([tree.norm(part) for part in self.primal.split(x)], 1)
            of_f, of_g = self.primal.list_sizes(), self.dual.list_sizes()
            of_h = None if problem.h is None else Sizes(*problem.h.typical_scales(x))
            sizes = torch.maximum(starts, torch.stack([each.size for each in of_f], 1))
            sizes = sizes if of_h is None else _replace_zero(sizes, of_h.size[:, None])
            targets = torch.stack([each.size for each in of_g], 1)
            a = _replace_zero(sizes * unit_x, self._carry_across(targets / unit_y, 1))
            # A block that still has no size is to add as much to Kx as all the others do.
            a = _replace_zero(_replace_zero(a, NEAR * self._carry_across(self._multiply_norms(a), 1)), 1.0)

            reach = self._multiply_norms(a) * unit_y
            slopes_g = [each.estimate_slope(reach[:, i]) for i, each in enumerate(of_g)]
            slopes_f = [each.estimate_slope((a / unit_x)[:, j]) for j, each in enumerate(of_f)]
            if of_h is not None:
                slopes_f = [torch.maximum(each, of_h.estimate_slope(sizes[:, 0])) for each in slopes_f]
            carried = self._carry_across(torch.stack(slopes_f, 1) / unit_x, 2)
            b = _replace_zero(torch.stack(slopes_g, 1) * unit_y, carried)
            b = _replace_zero(_replace_zero(b, b.amax(1, keepdim=True)), reach / unit_y)
            a = a * torch.where(starts.sum(1, keepdim=True) > 0.5 * sizes.sum(1, keepdim=True), NEAR, 1.0)
            return Scales(*(quantise(problem.join_norms(side), 4) for side in (a, b)))

    def _carry_across(self, values: Tensor, axis: int) -> Tensor:
        """Estimate the primal blocks' norms from the dual blocks' `values` (`axis` 1), or the reverse (`axis` 2)."""
        return tree.ratio(values.unsqueeze(3 - axis), self.norms).amax(axis)

    def _multiply_norms(self, a: Tensor) -> Tensor:
        """Bound the norm of each block of Kx by Σⱼ ‖Kᵢⱼ‖·aⱼ, where aⱼ is the norm of block j of x."""
        return (self.norms @ a[:, :, None])[:, :, 0]

    def compute_steps(self, scales: Scales, condat: bool = False) -> tuple[Tree, Tree]:
        """Compute τ and σ from each block's estimated distance to the solution.

        With a smooth term they suit PDFP, or with `condat` Condat-Vũ.
        """
        a, b = scales
        load = (b[:, None] @ self.norms)[:, 0]
        if self.lipschitz is not None and not condat:
            a = torch.minimum(a, load * (SMOOTH_LIMIT / self.lipschitz)[:, None])
        tau, sigma = SAFETY * a / load, SAFETY * b / self._multiply_norms(a)
        if self.lipschitz is not None and condat:
            tau = 1 / (1 / tau + self.lipschitz[:, None] / SMOOTH_LIMIT)
        return self.primal.compute_steps(tau), self.dual.compute_steps(sigma)

    def sketch(self, x: Tree, y: Tree) -> Sketch:
        return self.primal.sketch(x) + self.dual.sketch(y)

    def measure_distances(self, a: Sketch, b: Sketch) -> Tensor:
        """Estimate the distance between two subsampled iterates in each block, as (B, primal blocks + dual blocks)."""
        return self.problem.join_norms(torch.stack([tree.norm(difference) for difference in tree.sub(a, b)], 1))

    def rebalance(self, scales: Scales, moved: Tensor, trust: float) -> Scales:
        """Move each block's estimated distance to the solution towards the distance that the block has travelled."""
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


def _thin(leaf: Tensor) -> Tensor:
    """Subsample a tensor's entries at a regular stride, scaled so that the norm is about that of the whole tensor."""
    flat = leaf.reshape(len(leaf), -1)
    # Primes, so that the sample does not fall into the same columns of every row.
    stride = next((prime for prime in (1009, 251, 61, 13) if flat.shape[1] >= prime * SKETCH_ENTRIES // 4), 1)
    return flat if stride == 1 else flat[:, ::stride] * stride**0.5


def _replace_zero(values: Tensor, fallback: Any) -> Tensor:
    return torch.where(values > 0, values, fallback)


def compute_lipschitz(problem: Problem, diagonal: Tree | None = None) -> Tensor | None:
    """Compute each sample's Lipschitz constant of the smooth term's gradient, or None if there is no smooth term.

    With `diagonal` step sizes it is the constant in their metric. It is never zero.
    """
    h, x = problem.h, problem.like
    if h is None:
        return None
    with torch.no_grad():
        if diagonal is not None and (fit := problem.structure.fit) is not None:
            constant: Any = fit.curvature * bound_scaled_norm(problem, fit.operator, x, diagonal, 1.0) ** 2
        elif (constant := h.lipschitz(x)) is None:
            raise ValueError(f"smooth= is {type(h).__name__}, which is not smooth; pass it as f or g")
        elif diagonal is not None:
            constant = constant * find_largest_step(diagonal, x)
    return _round_curvature(tree.detach(x), constant)


@fuse
def _round_curvature(like: Tree, constant: Any) -> Tensor:
    return quantise((tree.fill(like, 0.0) + constant).clamp_min(LEAST_CURVATURE), 64)


@torch.no_grad()
def limit_gradient_step(problem: Problem, start: tuple[Tree, Tree], gradient: Tree, step: Tensor) -> Tensor:
    """Cap each sample's gradient step size where the smooth term is so flat that one step would move x too far.

    `gradient` is that of h at the start.
    """
    (x, y), norm = start, bound_operator_norm(problem)
    of_g = Sizes(*problem.g.typical_scales(y))
    *pulls, trial, shaped, point = _try_step(x, gradient, step, problem.f.typical_scales(x)[0], of_g, norm)
    return _cap_step(x, problem.f.prox(point, shaped), step, trial, *pulls)


@fuse
def _try_step(x: Tree, gradient: Tree, step: Tensor, of_f: Tensor, of_g: Sizes, norm: Any) -> tuple[Any, ...]:
    """Return x's typical size, the pull on it and the gradient's norm; then a trial step, shaped too, and its point."""
    size = torch.maximum(tree.norm(x), of_f)
    slope = norm * of_g.estimate_slope(norm * size)
    pull = torch.maximum(slope / PULL_OF_G, (steepness := tree.norm(gradient)) / PULL_OF_H)
    # A start at zero tells no size, but one trial step does, unless only its cut-off has stopped it.
    trial = torch.minimum(step, tree.ratio(FLAT * _replace_zero(size, 1.0), pull, step))
    return size, pull, steepness, trial, shape_step(trial, x), tree.add_scaled(x, trial, gradient, -1)


@fuse
def _cap_step(
    x: Tree, moved: Tree, step: Tensor, trial: Tensor, size: Tensor, pull: Tensor, steepness: Tensor
) -> Tensor:
    reach = tree.norm(tree.sub(moved, x))
    told = reach.isfinite() & ((trial == step) | (reach < trial * steepness / PULL_OF_H))
    size = _replace_zero(torch.maximum(size, torch.where(told, reach, 0.0)), 1.0)
    fallback = torch.where(step < 1 / LEAST_CURVATURE / 2, step, 1.0)
    return torch.minimum(step, quantise(tree.ratio(size, pull, fallback), 2))


def bound_operator_norm(problem: Problem) -> Tensor | float:
    """Return a positive upper bound on the operator norm ‖K‖: a Python number if possible, or one for each sample."""
    with torch.no_grad():
        bound = problem.K.norm_bound(problem.like)
        if bound is not None and not isinstance(bound, Tensor):
            return bound or 1.0
        norm = tree.fill(problem.like, 0.0) + (problem.K.norm(problem.like) if bound is None else bound)
    return quantise(_replace_zero(norm, 1.0), 64)


def complete_steps(problem: Problem, y: Tree, tau: Tree, sigma: Tree, condat: bool = False) -> tuple[Tree, Tree]:
    """Choose whichever of τ and σ the caller left out, and raise if the given step sizes cannot converge."""
    lipschitz, given_both = compute_lipschitz(problem), tau is not None and sigma is not None
    tau, sigma = shape_step(tau, problem.like), shape_step(sigma, y)
    numbers = all(not isinstance(step, (Tensor, tuple)) for step in (tau, sigma))
    if given_both and not is_readable(tree.first(y)):
        return tau, sigma
    if tau is not None and lipschitz is not None:
        _require_below(find_largest_step(tau, y).detach() * lipschitz, 2.03, "tau·L", "2")
    # Condat-Vũ's condition is PDHG's for 1/τ' = 1/τ − L/2.
    slack = 0.0 if lipschitz is None or not condat else lipschitz / 2
    if given_both:
        product = (find_largest_step(tau, y) * find_largest_step(sigma, y)).detach() * bound_operator_norm(problem) ** 2
        room = 1 - find_largest_step(tau, y).detach() * slack / 1.02
        if (product > room * (1 + 1e-6)).any():
            # The bound may be loose, so only a lower estimate of the norm condemns the steps.
            product = (estimate_scaled_norm(problem.K, problem.like, *tree.detach((tau, sigma))) / LANCZOS_MARGIN) ** 2
            name = "tau·sigma·‖K‖²" if not condat or lipschitz is None else "tau·(sigma·‖K‖² + L/2)"
            _require_below(product + 1 - room, 1 + 1e-4, name, "1")
        return tau, sigma
    squared = bound_operator_norm(problem) ** 2 / SAFETY**2
    if numbers and lipschitz is None and not isinstance(squared, Tensor):
        return (1 / (sigma * squared), sigma) if tau is None else (tau, 1 / (tau * squared))
    if sigma is None:
        longest = find_largest_step(tau, y)
        return tau, shape_step((1 / longest - slack).clamp_min(1e-3 / longest) / squared, y)
    load = find_largest_step(sigma, y) * squared
    if lipschitz is not None:
        load = load + lipschitz / SMOOTH_LIMIT if condat else torch.maximum(load, lipschitz / SMOOTH_LIMIT)
    return shape_step(1 / load, problem.like), sigma


def shape_step(step: Any, like: Tree) -> Tree:
    """Reshape and cast step-size tensors to broadcast against the variable `like`, so that iterations need not."""
    if not isinstance(step, (Tensor, tuple)):
        return step
    return tree.apply(lambda leaf, s: tree.spread(s, leaf), like, step)


def scale_step(step: Tree, factors: Tensor, like: Tree) -> Tree:
    """Multiply a step size by one factor for each sample, broadcasting against the variable `like`."""
    return tree.apply(lambda leaf, s: s * tree.spread(factors, leaf), like, step)


@fuse
def measure_length(value: Tree, step: Tree) -> Tensor:
    """Compute each sample's norm weighted by the inverse step sizes, √Σ|valueᵢ|²/stepᵢ."""
    return tree.dot(tree.divide(value, step), value).sqrt()


@fuse
def find_largest_step(step: Tree, like: Tree) -> Tensor:
    """Find each sample's largest step size, over all blocks and entries."""
    zero = tree.fill(like, 0.0)
    values = [tree.largest(s) if isinstance(s, Tensor) and s.ndim else s for s in tree.leaves(step)]
    return reduce(torch.maximum, [zero + value for value in values])


def _require_below(value: Tensor, limit: float, name: str, shown: str) -> None:
    if is_readable(value) and value.max() > limit:
        advice = "lower the steps, or leave them out to have them chosen"
        raise ValueError(f"{name} is {value.max():.4g} but must be below {shown} to converge; {advice}")


def equilibrate(forward: Map, adjoint: Map, rows: Tree, invert: Callable[[Tensor], Tensor], passes: int) -> Tree:
    """Compute row scalings that equilibrate a nonnegative matrix, by Sinkhorn's iteration starting from `rows`.

    `invert` takes the sums of the rows or columns to their reciprocals, and decides what an empty one gets.
    """
    for _ in range(passes):
        rows = tree.apply(invert, forward(tree.apply(invert, adjoint(rows))))
        rows = tree.divide(rows, torch.stack([tree.largest(leaf) for leaf in tree.leaves(rows)]).amax(0))
    return rows


def equilibrate_sparse(entries: Any) -> tuple[np.ndarray, np.ndarray]:
    """Compute column and row scalings of a SciPy COO array, so that each row and column has an ℓ₁ norm near 1.

    Geometric means come first, since they remove the units of rows and columns in a few passes, where sums take many.
    """
    lines, logarithms, lengths = (entries.col, entries.row), np.log(abs(entries.data)), entries.shape[::-1]
    counts = [np.bincount(line, minlength=length).clip(1) for line, length in zip(lines, lengths, strict=True)]
    factors = [np.zeros(length) for length in lengths]
    for side in (1, 0) * GEOMETRIC_PASSES:
        sums = np.bincount(lines[side], logarithms + factors[1 - side][lines[1 - side]], lengths[side])
        factors[side] = -sums / counts[side]
    columns, rows = np.exp(factors[0]), np.exp(factors[1])
    for _ in range(SUM_PASSES):
        scaled = abs(entries.data) * columns[lines[0]] * rows[lines[1]]
        for factor, line in zip((columns, rows), lines, strict=True):
            sums = np.bincount(line, scaled, len(factor))
            factor /= np.sqrt(np.where(sums > 0, sums, 1))
    return columns, rows


def compute_diagonal_steps(problem: Problem, y: Tree, rule: str) -> tuple[Tree, Tree]:
    """Compute per-entry primal and dual step sizes (T, Σ) from the magnitudes of K's entries, up to a common factor.

    The rule `"columns"`, the automatic choice for matrices, equilibrates the columns and then the scaled rows.
    """
    power, known, h = 1 if rule == "pock-chambolle" else 2, problem.structure, problem.h
    operators = [problem.K] * (known.has_g or h is None)
    operators += [known.fit.operator] if known.fit is not None and rule == "columns" else []
    magnitude, columns = Stack(*operators).entry_magnitudes(power), _make_ones(problem.like)

    def find_steps(function: Any, sums: Tree) -> Tree:
        return function.usable_step(tree.apply(lambda leaf: 1 / quantise(1 / _invert(leaf), 4), sums))

    passes = PASSES - 1 if rule == "columns" and known.constrained else 0
    rows = equilibrate(magnitude, magnitude.adjoint, _make_ones(make_range_zeros(magnitude, columns)), _invert, passes)
    tau = find_steps(problem.f, magnitude.adjoint(rows))
    if not known.has_g and h is not None:
        return tau, _make_ones(y)
    sums = magnitude(tree.apply(torch.mul, columns, tau) if rule == "columns" else columns)
    return tau, find_steps(problem.g, sums[0] if len(operators) > 1 else sums)


def _make_ones(like: Tree) -> Tree:
    return tree.apply(lambda leaf: torch.ones_like(leaf.real), like)


def _invert(sums: Tensor) -> Tensor:
    # An empty row or column takes any step; the smallest of the others is a safe one.
    largest = tree.spread(tree.largest(sums), sums)
    return 1 / torch.where(sums > 0, sums, torch.where(largest > 0, largest, 1.0))


def estimate_scaled_norm(operator: LinearOperator, like: Tree, tau: Tree, sigma: Tree) -> Tensor:
    """Estimate ‖Σ^½ K T^½‖ from above by Lanczos steps, for an operator K and diagonal steps T and Σ."""
    root = tree.apply(lambda step: step**0.5, tau)

    def apply_normal(v: Tree) -> Tree:
        back = operator.adjoint(tree.scale(operator(tree.scale(v, root)), sigma))
        return tree.scale(restrict(back, like), root)

    return estimate_norm(apply_normal, like)


def bound_scaled_norm(problem: Problem, operator: LinearOperator, like: Tree, tau: Tree, sigma: Tree) -> Tensor:
    """Bound ‖Σ^½ K T^½‖ directly if K is a small matrix that all samples share, and otherwise by Lanczos steps."""
    matrix = match_small_matrix(operator, *problem.terms)
    if matrix is None or like.ndim != 2:
        return compute_once_for(operator, like, lambda: estimate_scaled_norm(operator, like, tau, sigma), tau, sigma)
    rows = sigma[0, :, None].sqrt() if isinstance(sigma, Tensor) else 1.0
    return compute_once(lambda: Matrix(matrix * (rows * tau[0].sqrt())).norm(), matrix, rows, tau)
