"""A problem of sparse matrices and separable functions as one `Programme`, and the way back from its solution."""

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
from torchpdhg.solvers.analysis.pieces import dual_of_g, flattened, matrix_of, unflattened
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.certificate.zero import is_rounding
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programme import Programme, Source
from torchpdhg.solvers.solution import Solution, Status

# A dense matrix counts if it has this many entries, and no term is curved or this share of them at most is not zero.
LEAST_ENTRIES, MOST_ENTRIES, SPARSE_SHARE = 2**14, 2**25, 0.1


class Flattening(NamedTuple):
    problem: Programme
    # Zeros shaped as the source's dual, and the bounds of its x.
    zeros: Tree
    bounds: tuple[Tensor, Tensor]

    def start(self, x: Tree, y: Tree, warm: bool) -> tuple[Tensor, Tensor]:
        source, _, rows, shift = self.problem.source
        flat = (flattened(tree.double(tree.detach(x))) - shift).clamp(self.problem.f.lower, self.problem.f.upper)
        if not warm:
            return flat, flat.new_zeros(len(flat), self.problem.entries.shape[0])
        with torch.no_grad():
            gradient = source.gradient(x, y)
            return flat, flattened(tree.double(tuple(piece.dual(x, y, gradient, 1.0) for piece in rows)))

    def undone(self, solution: Solution, goal: Goal) -> Solution:
        """The source's solution, with its objective and status amended by what rounding to its dtype does."""
        source, _, rows, shift = self.problem.source
        flat, images = solution.x + shift, tuple(piece.range_zeros(source.like) for piece in rows)
        flat = flat + (flat.clamp(*self.bounds) - flat).detach()
        x = _cast(unflattened(flat, source.like), source.like)
        y = dual_of_g(rows, _cast(unflattened(solution.y, images), images), self.zeros)
        if tree.eps(x) > tree.eps(flat):
            with torch.no_grad():
                solution = self._rounded(solution, x, goal)
        tau, sigma = solution.tau.expand_as(flat), solution.sigma.expand_as(solution.y)
        if any(piece.term == "h" for piece in rows):
            # This much less suits a gradient step on h.
            tau = tau / tree.ratio(1 / sigma, self.problem.g.smoothing).amax(1, keepdim=True).clamp_min(1)
        sigmas = [tree.spread(sigma.amin(1), leaf) for leaf in tree.leaves(self.zeros)]
        for piece, step in zip(rows, unflattened(sigma, images), strict=True):
            sigmas[piece.place] = step if piece.term == "g" and is_identity(piece.inside) else sigmas[piece.place]
        tau, sigma = _cast((unflattened(tau, x), tree.rebuild(y, sigmas)), (x, y))
        return replace(solution, x=x, y=y, tau=tau, sigma=sigma)

    def _rounded(self, solution: Solution, x: Tree, goal: Goal) -> Solution:
        problem = self.problem
        after, before = (
            problem.f.evaluate_clamped(each) + problem.g.evaluate_clamped(problem.K(each))
            for each in (flattened(tree.double(x)) - problem.source.shift, solution.x)
        )
        change, source = (after - before).nan_to_num(0.0, 0.0, 0.0), problem.source.problem
        objective, gap = solution.objective + change, (solution.gap + change).clamp_min(0)
        status = goal.status_once_rounded(objective, gap if goal.certify else change.abs())
        status, proven = torch.where(solution.converged, status, solution.status_code), goal.is_met(objective, gap)
        if source.structure.nonnegative and (solution.converged & ~proven).any():
            zero = solution.converged & is_rounding(source.pieces, x)
            status, proven = torch.where(zero, Status.OPTIMAL, status), proven | zero
        elif (lost := solution.converged & (status != Status.OPTIMAL)).any():
            # An objective that is zero by cancellation has no relative error.
            terms = tree.dot(problem.K.adjoint(solution.y).abs(), (solution.x + problem.source.shift).abs())
            status = torch.where(lost & (objective.abs() <= 4 * tree.eps(x) * terms), Status.OPTIMAL, status)
        changes = {"certified": solution.certified & proven, "status_code": status}
        return replace(solution, objective=objective, gap=gap, **changes)


def _cast(value: Tree, like: Tree) -> Tree:
    return tree.apply(lambda leaf, other: leaf.to(other.dtype), value, like)


def _suits(problem: Problem) -> bool:
    terms, known = (problem.f, problem.g, problem.K, problem.h), problem.structure
    matrices = [part.matrix for term in terms for part in list_modules(term) if isinstance(part, Matrix)]
    if not (matrices and known.self_contained and not known.images and has_float64(tree.first(problem.like))):
        return False
    if any(matrix.is_sparse for matrix in matrices):
        return True
    if not LEAST_ENTRIES <= (entries := sum(matrix.numel() for matrix in matrices)) <= MOST_ENTRIES:
        return False
    curved = known.curved or (problem.h is not None and problem.h.traits.curved)
    return not curved or sum(int(matrix.count_nonzero()) for matrix in matrices) <= SPARSE_SHARE * entries


def _joined(tables: list[Any], likes: list[Tensor]) -> Table:
    """One table for all entries of the parts. A field has one row if no sample differs."""

    def flat(value: Any, like: Tensor) -> Tensor:
        value = value if isinstance(value, Tensor) else like.new_full((), value)
        return value.expand(len(value) if value.ndim == like.ndim else 1, *like.shape[1:]).flatten(1)

    def field(values: tuple[Any, ...]) -> Tensor:
        parts = [flat(value, like) for value, like in zip(values, likes, strict=True)]
        return torch.cat([part.expand(max(map(len, parts)), -1) for part in parts], 1) if parts[1:] else parts[0]

    return Table(*map(field, zip(*tables, strict=True)))


def _moved(f: Table, g: Table, matrix: Any, shift: Tensor, eps: float) -> tuple[Table, Table]:
    """The tables for x − shift. A row's bound that x misses only by the rounding of the data moves to where x ends."""

    def times(matrix: Any, x: Tensor) -> Tensor:
        return x.new_tensor((matrix @ x.cpu().numpy().T).T)

    f, g, noise = (
        shift_table(f, -shift),
        shift_table(g, -times(matrix, shift)),
        4 * eps * times(abs(matrix), shift.abs()),
    )
    up, down = matrix.maximum(0), matrix.minimum(0)
    least, most = times(up, f.lower) + times(down, f.upper), times(up, f.upper) + times(down, f.lower)
    lower = torch.where((most < g.lower) & (g.lower <= most + noise), most, g.lower)
    return f, g._replace(lower=lower, upper=torch.where((least > g.upper) & (g.upper >= least - noise), least, g.upper))


@torch.no_grad()
def flattening_of(problem: Problem, zeros: Tree) -> Flattening | None:
    """None unless it has a sparse or a large matrix, which all samples share, and each function has a `Table`."""
    if not _suits(problem) or any(leaf.is_complex() or leaf.ndim < 2 for leaf in tree.leaves((problem.like, zeros))):
        return None
    direct, rows = ([piece for piece in problem.pieces if piece.is_direct == kind] for kind in (True, False))
    parts = tree.leaves(wide := tree.double(tree.detach(problem.like)))
    images = [tree.double(piece.range_zeros(problem.like)) for piece in rows]
    if not rows or any(image.is_complex() or image.ndim < 2 for image in images):
        return None
    own = {piece.place: tabulate_function(piece.function, parts[piece.place]) for piece in direct}
    tables = [own.get(place, Table()) for place in range(len(parts))]
    of_rows = [tabulate_function(piece.function, image) for piece, image in zip(rows, images, strict=True)]
    if None in tables or None in of_rows or (entries := matrix_of(rows, problem.like)) is None:
        return None
    f, g = _joined(tables, parts), _joined(of_rows, images)
    # Measured from the bound nearest to zero, a fixed or far variable adds nothing to the size of its rows.
    bounds, shift = f[:2], f.upper.clamp_max(0).clamp_min(f.lower)
    if max(float(bound.max()) for bound in (f.lower, -f.upper, g.lower, -g.upper)) == math.inf:
        raise ValueError("a lower bound is +∞ or an upper bound is −∞, which no x can meet; pass finite ones")
    if shift.any():
        f, g = _moved(f, g, entries.tocsr(), shift, tree.eps(problem.like))
    source = Source(problem, direct, rows, shift)
    return Flattening(Programme(Piecewise(f), Piecewise(g), entries, flattened(wide), source), zeros, bounds)
