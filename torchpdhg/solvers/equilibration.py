"""Diagonal steps T and Σ that take the units out of each entry of x and of y."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import estimate_norm, quantise, restrict
from torchpdhg.core.tree import Tree
from torchpdhg.operators import LinearOperator, Matrix, Stack
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.simplify import match_small_matrix
from torchpdhg.solvers.problem import Problem

DIAGONAL_RULES = ("pock-chambolle", "equilibrate")
# Rounds of scaling the columns and the rows in turn, where each row is a constraint with a unit of its own.
PASSES = 10


def diagonal_steps(problem: Problem, y: Tree, rule: str) -> tuple[Tree, Tree]:
    """T and Σ from the entries of K, up to a common factor.

    `"columns"`, the automatic choice for matrices, equilibrates the columns and then the scaled rows.
    """
    power, known, h = 1 if rule == "pock-chambolle" else 2, problem.structure, problem.h
    operators = [problem.K] * (known.has_g or h is None)
    operators += [known.fit.operator] if known.fit is not None and rule == "columns" else []
    magnitude = Stack(*operators).entry_magnitudes(power)

    def ones(like: Tree) -> Tree:
        return tree.apply(lambda leaf: torch.ones_like(leaf.real), like)

    def inverse(sums: Tensor) -> Tensor:
        # An empty row or column takes any step; the smallest of the others is a safe one.
        largest = tree.spread(tree.largest(sums), sums)
        return 1 / torch.where(sums > 0, sums, torch.where(largest > 0, largest, 1.0))

    def usable(function: Any, step: Tree) -> Tree:
        return function.usable_step(tree.apply(lambda leaf: 1 / quantise(1 / leaf, 4), step))

    rows = ones(make_range_zeros(magnitude, ones(problem.like)))
    for _ in range(PASSES - 1 if rule == "columns" and known.constrained else 0):
        rows = tree.apply(inverse, magnitude(tree.apply(inverse, magnitude.adjoint(rows))))
        rows = tree.divide(rows, torch.stack([tree.largest(leaf) for leaf in tree.leaves(rows)]).amax(0))
    tau = usable(problem.f, tree.apply(inverse, magnitude.adjoint(rows)))
    if not known.has_g and h is not None:
        return tau, ones(y)
    sums = magnitude(tree.apply(torch.mul, ones(problem.like), tau) if rule == "columns" else ones(problem.like))
    return tau, usable(problem.g, tree.apply(inverse, sums[0] if len(operators) > 1 else sums))


def scaled_norm(operator: LinearOperator, like: Tree, tau: Tree, sigma: Tree) -> Tensor:
    """A bound on ‖Σ^½ K T^½‖."""
    root = tree.apply(lambda step: step**0.5, tau)

    def normal(v: Tree) -> Tree:
        back = operator.adjoint(tree.scale(operator(tree.scale(v, root)), sigma))
        return tree.scale(tree.apply(restrict, back, like), root)

    return estimate_norm(normal, like)


def equilibrated_norm(problem: Problem, operator: LinearOperator, like: Tree, tau: Tree, sigma: Tree) -> Tensor:
    """`scaled_norm`, or where all samples share their matrices, the norm of a small one scaled outright."""
    matrix = match_small_matrix(operator, problem.f, problem.g, problem.K, problem.h)
    if matrix is None or like.ndim != 2:
        return scaled_norm(operator, like, tau, sigma)
    rows = sigma[0, :, None].sqrt() if isinstance(sigma, Tensor) else 1.0
    return Matrix(matrix * (rows * tau[0].sqrt())).norm()
