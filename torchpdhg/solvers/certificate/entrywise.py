"""The test of each row and each column at its own scale.

One norm over all entries lets a single huge one hide the rest. Where an operator's entries are not known, the sizes of
the terms that it sums are measured with random signs.
"""

import math

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import is_zero
from torchpdhg.operators import LinearOperator
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programme import Programme, typical
from torchpdhg.solvers.programmes.constants import FLOOR, ROW_SHARE, dual_tolerance

PROBES, ROUNDING = 4, 16
# The entries of an image share a unit, so a constraint on one is met to this many tolerances of a typical entry.
IMAGE_SLACK = 10


def applies(problem: Problem) -> bool:
    return problem.structure.constrained or _has_units(problem)


def _has_units(problem: Problem) -> bool:
    """Whether x is a list of unknowns, each of which may have its own unit, and not an image."""
    known = problem.structure
    return not known.images and (known.by_entries or all(leaf.ndim <= 2 for leaf in tree.leaves(problem.like)))


def _units(problem: Problem, side: int, step: Tree) -> tuple[Tree, Tensor | None]:
    """The last arguments of `is_negligible`, for the columns (0) or the rows (1)."""
    return (problem.scales[side] ** 2, problem.guess[1 - side]) if isinstance(problem, Programme) else (step, None)


def terms_of(problem: Problem, K: LinearOperator, value: Tree) -> Tree:
    """Σⱼ|Kᵢⱼ·valueⱼ| for each i where the entries are known, and otherwise a smaller estimate."""
    if problem.structure.by_entries:
        return K.entry_magnitudes(1)(tree.apply(torch.abs, value))
    probes = [tree.apply(torch.mul, value, tree.random_like(value, seed)) for seed in range(PROBES)]
    return tree.apply(lambda *parts: torch.stack(parts).abs().amax(0), *map(K, probes))


def rows_hold(problem: Problem, x: Tree, image: Tree, sigma: Tree, tol: float) -> Tensor:
    """Whether each constraint in g is met at its own scale."""
    if not (problem.structure.constrained and problem.structure.self_contained):
        return tree.fill(x, 0.0) == 0
    tiny = torch.finfo(tree.real_dtype(tree.first(x))).tiny ** 0.5
    excess = tree.sub(image, point := problem.g.prox(image, tiny))
    if not _has_units(problem):
        usual = tree.apply(lambda leaf: tree.spread(typical(leaf.flatten(1)).nan_to_num(math.inf), leaf), point)
        return is_negligible(excess, tree.add(tree.apply(torch.abs, point), usual), IMAGE_SLACK * tol, 0.0, 1.0)
    # Measured from the point of f's domain that is nearest to zero, a fixed variable adds nothing to its rows.
    free = tree.sub(x, problem.f.prox(tree.zeros_like(x), tiny)) if problem.f.traits.constraint else x
    sizes = terms_of(problem, problem.K, free), terms_of(problem, problem.K, x)
    return is_negligible(excess, sizes[0], ROW_SHARE * tol, sizes[1], *_units(problem, 1, sigma))


def columns_hold(problem: Problem, x: Tree, y: Tree, residual: Tree, gradient: Tree, tau: Tree, tol: float) -> Tensor:
    """Whether the terms of each entry of the gradient cancel, so that no slow descent can hide behind the residual."""
    known, h = problem.structure, problem.h
    if not _has_units(problem) or known.unmatched or not is_zero(problem.f.strong_convexity(x)):
        return tree.fill(x, 0.0) == 0
    sizes = tree.add(terms_of(problem, problem.K.H, y), tree.apply(torch.abs, gradient))
    # The steps bound what a change of x does to the gradient.
    curvature = tree.divide(tree.apply(torch.abs, x), tau)
    if h is not None and known.fit is not None and isinstance(x, Tensor) and (parts := h.as_composition(x)):
        sizes = sizes + terms_of(problem, parts[1].H, parts[0].gradient(parts[1](x)))
    elif h is not None:
        sizes = tree.add(sizes, curvature)
    # Only separable terms converge linearly, which makes the further digits cheap.
    linear = all(part.traits.separable for term in (problem.f, problem.g) for part in term.as_sum())
    tolerance = dual_tolerance(tol, known.curved or h is not None) if linear else tol
    return is_negligible(residual, sizes, tolerance, curvature, *_units(problem, 0, tau))


def is_negligible(
    residual: Tree, sizes: Tree, tolerance: float, rounded: Tree, step: Tree, usual: Tensor | None = None
) -> Tensor:
    """Whether each entry of the residual is within the tolerance of its size, or within the rounding of `rounded`.

    `step` takes the units out, so that an entry whose terms all vanish can be judged beside the others: beside
    their geometric mean, or the `usual` size where the data give one.
    """
    roots = tree.apply(lambda size, each: tree.spread(each, size) ** 0.5, sizes, step)
    scaled = [leaf.reshape(len(leaf), -1) for leaf in tree.leaves(tree.scale(sizes, roots))]
    floor = FLOOR * (typical(*scaled) if usual is None else torch.minimum(usual, scaled[0].amax(1)))
    noise = ROUNDING * tree.eps(residual)

    def met(value: Tensor, size: Tensor, root: Tensor, other: Tensor) -> Tensor:
        limit = (tolerance + noise) * (size + tree.spread(floor.nan_to_num(0.0), size) / root) + noise * other
        return (value.abs() <= limit).reshape(len(value), -1).all(1)

    return torch.stack(tree.leaves(tree.apply(met, residual, sizes, roots, rounded))).all(0)
