"""Equilibration: scaling the rows and columns of a matrix so that no entry of x or y has a unit of its own."""

from collections.abc import Callable
from typing import Any

import numpy as np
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
# Rounds for a sparse matrix: by geometric means, and then by sums.
GEOMETRIC_PASSES, SUM_PASSES = 8, 3

Map = Callable[[Tree], Tree]


def equilibrate(forward: Map, adjoint: Map, rows: Tree, invert: Callable[[Tensor], Tensor], passes: int) -> Tree:
    """Find factors for the rows of a nonnegative matrix by Sinkhorn's iteration, starting from `rows`.

    `invert` takes the sums of the rows or columns to their reciprocals, and decides what an empty one gets.
    """
    for _ in range(passes):
        rows = tree.apply(invert, forward(tree.apply(invert, adjoint(rows))))
        rows = tree.divide(rows, torch.stack([tree.largest(leaf) for leaf in tree.leaves(rows)]).amax(0))
    return rows


def equilibrate_sparse(entries: Any) -> tuple[np.ndarray, np.ndarray]:
    """Find factors for the columns and rows of a SciPy COO array, after which each line's magnitudes sum to about 1.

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
    """Compute diagonal steps T and Σ from the entries of K, up to a common factor.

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
        return estimate_scaled_norm(operator, like, tau, sigma)
    rows = sigma[0, :, None].sqrt() if isinstance(sigma, Tensor) else 1.0
    return Matrix(matrix * (rows * tau[0].sqrt())).norm()
