"""Solving linear programmes and similar problems: a sparse matrix with piecewise linear or quadratic functions.

This module rewrites such a problem as one `Programme`, and its solution back. `Restarted` iterates on it in torch, or
the kernel of `halpern` and `slices` does, and `active_set` differentiates its solution.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64
from torchpdhg.core.module import list_modules
from torchpdhg.core.tree import Tree
from torchpdhg.functions.piecewise import Piecewise, Table, shift_table, tabulate_function
from torchpdhg.operators import Matrix
from torchpdhg.operators.simplify import is_identity
from torchpdhg.solvers.analysis.pieces import assemble_dual, assemble_matrix, cast_like, flatten, unflatten
from torchpdhg.solvers.certificate.entrywise import is_rounding
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programmes.programme import Programme, Source
from torchpdhg.solvers.solution import Goal, Solution, Status

# A dense matrix counts if it has this many entries, and no term is curved or this share of them at most is not zero.
LEAST_ENTRIES, MOST_ENTRIES, SPARSE_SHARE = 2**14, 2**25, 0.1


class Flattening(NamedTuple):
    """A problem rewritten as one linear or quadratic programme, with methods to convert its start and its solution."""

    problem: Programme
    # Zeros shaped as the source's dual, and the bounds of its x.
    zeros: Tree
    bounds: tuple[Tensor, Tensor]

    def start(self, x: Tree, y: Tree, warm: bool) -> tuple[Tensor, Tensor]:
        source, _, rows, shift = self.problem.source
        flat = (flatten(tree.double(tree.detach(x))) - shift).clamp(self.problem.f.lower, self.problem.f.upper)
        if not warm:
            return flat, flat.new_zeros(len(flat), self.problem.entries.shape[0])
        with torch.no_grad():
            gradient = source.gradient(x, y)
            return flat, flatten(tree.double(tuple(piece.find_dual(x, y, gradient, 1.0) for piece in rows)))

    def undo(self, solution: Solution, goal: Goal) -> Solution:
        """Map the programme's solution back to the original problem, correcting its gap for rounding to x's dtype."""
        source, _, rows, shift = self.problem.source
        flat, images = solution.x + shift, tuple(piece.make_zeros(source.like) for piece in rows)
        flat = flat + (flat.clamp(*self.bounds) - flat).detach()
        x = cast_like(unflatten(flat, source.like), source.like)
        y = assemble_dual(rows, cast_like(unflatten(solution.y, images), images), self.zeros)
        if tree.eps(x) > tree.eps(flat):
            with torch.no_grad():
                solution = self._judge_rounded(solution, x, goal)
        tau, sigma = solution.tau.expand_as(flat), solution.sigma.expand_as(solution.y)
        if any(piece.term == "h" for piece in rows):
            # This much less suits a gradient step on h.
            tau = tau / tree.ratio(1 / sigma, self.problem.g.smoothing).amax(1, keepdim=True).clamp_min(1)
        sigmas = [tree.spread(sigma.amin(1), leaf) for leaf in tree.leaves(self.zeros)]
        for piece, step in zip(rows, unflatten(sigma, images), strict=True):
            sigmas[piece.place] = step if piece.term == "g" and is_identity(piece.inside) else sigmas[piece.place]
        tau, sigma = cast_like((unflatten(tau, x), tree.rebuild(y, sigmas)), (x, y))
        return replace(solution, x=x, y=y, tau=tau, sigma=sigma)

    def _judge_rounded(self, solution: Solution, x: Tree, goal: Goal) -> Solution:
        problem = self.problem
        after, before = (
            problem.f.evaluate_clamped(each) + problem.g.evaluate_clamped(problem.K(each))
            for each in (flatten(tree.double(x)) - problem.source.shift, solution.x)
        )
        change, source = (after - before).nan_to_num(0.0, 0.0, 0.0), problem.source.problem
        objective, gap = solution.objective + change, (solution.gap + change).clamp_min(0)
        status = goal.judge_rounded(solution.status_code, objective, gap if goal.certify else change.abs())
        proven = goal.is_met(objective, gap)
        if source.structure.nonnegative and (solution.converged & ~proven).any():
            zero = solution.converged & is_rounding(source.pieces, x)
            status, proven = torch.where(zero, Status.OPTIMAL, status), proven | zero
        elif (lost := solution.converged & (status != Status.OPTIMAL)).any():
            # An objective that is zero by cancellation has no relative error.
            terms = tree.dot(problem.K.adjoint(solution.y).abs(), (solution.x + problem.source.shift).abs())
            status = torch.where(lost & (objective.abs() <= 4 * tree.eps(x) * terms), Status.OPTIMAL, status)
        certified = solution.certified & proven
        return replace(solution, status_code=status, certified=certified, objective=objective, gap=gap)


def _is_programme(problem: Problem) -> bool:
    terms, known = problem.terms, problem.structure
    matrices = [part.matrix for term in terms for part in list_modules(term) if isinstance(part, Matrix)]
    if not (matrices and known.self_contained and not known.images and has_float64(tree.first(problem.like))):
        return False
    if any(matrix.is_sparse for matrix in matrices):
        return True
    if not LEAST_ENTRIES <= (entries := sum(matrix.numel() for matrix in matrices)) <= MOST_ENTRIES:
        return False
    curved = known.curved or (problem.h is not None and problem.h.traits.curved)
    return not curved or sum(int(matrix.count_nonzero()) for matrix in matrices) <= SPARSE_SHARE * entries


def _join_tables(tables: list[Any], likes: list[Tensor]) -> Table:
    """Concatenate the per-entry parameters (bounds, slopes, kinks) of several piecewise functions into one `Table`.

    A field has one row if no sample differs.
    """

    def spread(value: Any, like: Tensor) -> Tensor:
        value = value if isinstance(value, Tensor) else like.new_full((), value)
        return value.expand(len(value) if value.ndim == like.ndim else 1, *like.shape[1:]).flatten(1)

    def join_field(values: tuple[Any, ...]) -> Tensor:
        parts = [spread(value, like) for value, like in zip(values, likes, strict=True)]
        return torch.cat([part.expand(max(map(len, parts)), -1) for part in parts], 1) if parts[1:] else parts[0]

    return Table(*map(join_field, zip(*tables, strict=True)))


def _shift_tables(f: Table, g: Table, matrix: Any, shift: Tensor, eps: float) -> tuple[Table, Table]:
    """Rewrite the bounds and kinks of the piecewise functions f and g for the shifted variable x − shift.

    A row's bound that x misses only by the rounding of the data moves to where x ends.
    """

    def multiply(matrix: Any, x: Tensor) -> Tensor:
        return x.new_tensor((matrix @ x.cpu().numpy().T).T)

    f, g = shift_table(f, -shift), shift_table(g, -multiply(matrix, shift))
    noise = 4 * eps * multiply(abs(matrix), shift.abs())
    up, down = matrix.maximum(0), matrix.minimum(0)
    least, most = multiply(up, f.lower) + multiply(down, f.upper), multiply(up, f.upper) + multiply(down, f.lower)
    lower = torch.where((most < g.lower) & (g.lower <= most + noise), most, g.lower)
    return f, g._replace(lower=lower, upper=torch.where((least > g.upper) & (g.upper >= least - noise), least, g.upper))


@torch.no_grad()
def find_flattening(problem: Problem, zeros: Tree) -> Flattening | None:
    """Rewrite a problem as a linear or quadratic programme with one matrix, or return None if it is not one.

    It needs a sparse or a large matrix, which all samples share, and a `Table` for each function.
    """
    variables = tree.leaves((problem.like, zeros))
    if not _is_programme(problem) or any(leaf.is_complex() or leaf.ndim < 2 for leaf in variables):
        return None
    direct, rows = ([piece for piece in problem.pieces if piece.is_direct == kind] for kind in (True, False))
    parts = tree.leaves(wide := tree.double(tree.detach(problem.like)))
    images = [tree.double(piece.make_zeros(problem.like)) for piece in rows]
    if not rows or any(image.is_complex() or image.ndim < 2 for image in images):
        return None
    own = {piece.place: tabulate_function(piece.function, parts[piece.place]) for piece in direct}
    tables = [own.get(place, Table()) for place in range(len(parts))]
    of_rows = [tabulate_function(piece.function, image) for piece, image in zip(rows, images, strict=True)]
    if None in tables or None in of_rows or (entries := assemble_matrix(rows, problem.like)) is None:
        return None
    f, g = _join_tables(tables, parts), _join_tables(of_rows, images)
    # Measured from the bound nearest to zero, a fixed or far variable adds nothing to the size of its rows.
    bounds, shift = f[:2], f.upper.clamp_max(0).clamp_min(f.lower)
    if max(float(bound.max()) for bound in (f.lower, -f.upper, g.lower, -g.upper)) == math.inf:
        raise ValueError("a lower bound is +∞ or an upper bound is −∞, which no x can meet; pass finite ones")
    if shift.any():
        f, g = _shift_tables(f, g, entries.tocsr(), shift, tree.eps(problem.like))
    source = Source(problem, direct, rows, shift)
    return Flattening(Programme(Piecewise(f), Piecewise(g), entries, flatten(wide), source), zeros, bounds)
