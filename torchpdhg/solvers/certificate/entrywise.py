"""Stopping tests that check the residual of each row and each column of K relative to its own scale.

One norm over all entries lets a single huge one hide the rest. Where an operator's entries are not known, the sizes of
the terms that it sums are measured with random signs.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import is_zero
from torchpdhg.operators import LinearOperator
from torchpdhg.solvers.analysis.pieces import VANISHING, Piece
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Outcome

# Random vectors that measure the terms of an operator, and the rounding errors that a sum is allowed.
PROBES, ROUNDING = 4, 16
# The entries of an image share a unit, so a constraint on one is met to this many tolerances of a typical entry.
IMAGE_SLACK = 10
# A row or a column whose terms all vanish is judged beside this share of a typical one.
FLOOR = 1e-3
# Rows are met to this share of the tolerance.
ROW_SHARE = 0.01
# In rounding errors: of each entry of x, and of the spread of a term's argument.
OF_X, OF_SPREAD = 2, 64


def check_entries(problem: Problem, outcome: Outcome, Kx: Tree, gradient: Tree, residual: Tree, tol: float) -> Outcome:
    """Mark converged samples as unfinished if the residual of any single constraint or unknown is too large.

    `gradient` is Kᴴy + ∇h(x), and `residual` is the primal residual.
    """
    known, units = problem.structure, _has_units(problem)
    if not ((known.constrained or units) and outcome.converged.any()):
        return outcome
    holds = torch.ones_like(outcome.certified)
    if known.constrained and known.self_contained:
        holds = _are_rows_met(problem, outcome.x, Kx, outcome.sigma, tol)
    if units and not (known.unmatched or outcome.certified.all()) and is_zero(problem.f.strong_convexity(outcome.x)):
        holds = holds & (outcome.certified | _are_columns_balanced(problem, outcome, residual, gradient, tol))
    return outcome.resume(outcome.converged & ~holds)


def _has_units(problem: Problem) -> bool:
    """Whether x is a vector of unknowns that may each have a different scale, as opposed to an image."""
    known = problem.structure
    return not known.images and (known.by_entries or all(leaf.ndim <= 2 for leaf in tree.leaves(problem.like)))


def find_typical(*values: Tensor) -> Tensor:
    """Find each sample's geometric mean of the magnitudes that are neither zero nor infinite; NaN if there are none."""
    logarithms = [value.abs().log().nan_to_num(math.nan, math.nan, math.nan) for value in values]
    return (sum(each.nansum(1) for each in logarithms) / sum((each == each).sum(1) for each in logarithms)).exp()  # type: ignore[union-attr]


def find_dual_tolerance(tol: float, curved: bool) -> float:
    """Compute the relative tolerance on each entry of the stationarity residual, for when there is no duality gap.

    A residual of r can hide an error in the objective of (r/s)², or with no curvature of r/s, behind a relative
    singular value s. So it is held far below the tolerance.
    """
    return max(tol * min(tol, 1.0) ** (1.0 if curved else 0.5), min(tol, 1e-11))


def sum_terms(problem: Problem, K: LinearOperator, value: Tree) -> Tree:
    """Compute Σⱼ|Kᵢⱼ·valueⱼ| for each row i of K if its entries are known, and otherwise estimate that from below."""
    if problem.structure.by_entries:
        return K.entry_magnitudes(1)(tree.apply(torch.abs, value))
    probes = [tree.apply(torch.mul, value, tree.random_like(value, seed)) for seed in range(PROBES)]
    return tree.apply(lambda *parts: torch.stack(parts).abs().amax(0), *map(K, probes))


def _are_rows_met(problem: Problem, x: Tree, image: Tree, sigma: Tree, tol: float) -> Tensor:
    """Whether each sample meets every constraint on Kx, to a tolerance relative to that constraint's own scale."""
    tiny = torch.finfo(tree.real_dtype(tree.first(x))).tiny ** 0.5
    excess = tree.sub(image, point := problem.g.prox(image, tiny))
    if not _has_units(problem):
        usual = tree.apply(lambda leaf: tree.spread(find_typical(leaf.flatten(1)).nan_to_num(math.inf), leaf), point)
        return is_negligible(excess, tree.add(tree.apply(torch.abs, point), usual), IMAGE_SLACK * tol, 0.0, 1.0)
    # Measured from the point of f's domain that is nearest to zero, a fixed variable adds nothing to its rows.
    free = tree.sub(x, problem.f.prox(tree.zeros_like(x), tiny)) if problem.f.traits.constraint else x
    sizes = sum_terms(problem, problem.K, free), sum_terms(problem, problem.K, x)
    return is_negligible(excess, sizes[0], ROW_SHARE * tol, sizes[1], *problem.get_units(1, sigma))


def _are_columns_balanced(problem: Problem, outcome: Outcome, residual: Tree, gradient: Tree, tol: float) -> Tensor:
    """Whether each entry of the stationarity residual is small relative to the summands that make it up.

    No slow descent can then hide behind the residual's norm.
    """
    known, h, (x, y, tau, _) = problem.structure, problem.h, outcome.point
    sizes = tree.add(sum_terms(problem, problem.K.H, y), tree.apply(torch.abs, gradient))
    # The steps bound what a change of x does to the gradient.
    curvature = tree.divide(tree.apply(torch.abs, x), tau)
    if h is not None and known.fit is not None and isinstance(x, Tensor) and (parts := h.as_composition(x)):
        sizes = sizes + sum_terms(problem, parts[1].H, parts[0].gradient(parts[1](x)))
    elif h is not None:
        sizes = tree.add(sizes, curvature)
    # Only separable terms converge linearly, which makes the further digits cheap.
    linear = all(part.traits.separable for term in (problem.f, problem.g) for part in term.as_sum())
    tolerance = find_dual_tolerance(tol, known.curved or h is not None) if linear else tol
    return is_negligible(residual, sizes, tolerance, curvature, *problem.get_units(0, tau))


def is_negligible(
    residual: Tree, sizes: Tree, tolerance: float, rounded: Tree, step: Tree, usual: Tensor | None = None
) -> Tensor:
    """Whether every entry of a sample's residual is at most `tolerance`·`sizes`, allowing for rounding error.

    `rounded` holds magnitudes whose rounding is also allowed. `step` takes the units out, so that an entry whose terms
    all vanish is judged beside the others' geometric mean, or the `usual` size where the data give one.
    """
    roots = tree.apply(lambda size, each: tree.spread(each, size) ** 0.5, sizes, step)
    scaled = [leaf.reshape(len(leaf), -1) for leaf in tree.leaves(tree.scale(sizes, roots))]
    floor = FLOOR * (find_typical(*scaled) if usual is None else torch.minimum(usual, scaled[0].amax(1)))
    noise = ROUNDING * tree.eps(residual)

    def is_small(value: Tensor, size: Tensor, root: Tensor, other: Tensor) -> Tensor:
        limit = (tolerance + noise) * (size + tree.spread(floor.nan_to_num(0.0), size) / root) + noise * other
        return (value.abs() <= limit).reshape(len(value), -1).all(1)

    return torch.stack(tree.leaves(tree.apply(is_small, residual, sizes, roots, rounded))).all(0)


def is_rounding(pieces: Sequence[Piece], x: Tree) -> Tensor:
    """Whether an objective of nonnegative summands is zero at x, up to rounding error.

    Each is judged alone, or a heavy regularizer's sensitivity would excuse any misfit of the data.
    """
    eps, result = tree.eps(x), tree.fill(x, 0.0) == 0
    jitter = tree.apply(lambda leaf, noise: OF_X * eps * leaf.abs() * noise.sgn(), x, tree.random_like(x))
    for piece in pieces:
        function: Any = piece.function
        image, change = tree.double((piece(x), piece(jitter)))
        spread = tree.norm(image - tree.spread(tree.total(image.real) / image[0].numel(), image))
        noise = tree.random_like(image, seed=1)
        change = tree.add_scaled(change, OF_SPREAD * eps * spread / tree.norm(noise), noise)
        tiny = max(VANISHING, torch.finfo(image.dtype).tiny ** 0.5)
        here, *near = (function(function.prox(image + sign * change, tiny)) for sign in (0, 1, -1))
        result = result & (2 * here <= torch.maximum(*near))
    return result
