"""Subtracting a large constant offset from an image problem before the solve, and adding it back after.

The regularizer ignores a constant, so only the data move. Otherwise the offset would take the digits of x, and set
the first steps.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.module import get_kind
from torchpdhg.core.tree import Tree
from torchpdhg.functions import KL, Bounded, Box, Function, SeparableSum, SquaredL2
from torchpdhg.functions.base import Translated
from torchpdhg.functions.indicators import Localised
from torchpdhg.functions.simplify import recentre_function
from torchpdhg.kernels.codegen import fuse
from torchpdhg.solvers.analysis.pieces import Piece, evaluate_pieces, sum_adjoints
from torchpdhg.solvers.certificate.entrywise import is_rounding
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal, Solution, Status

# In standard deviations: the level from which a channel is moved, and the level that is left, as is usual in data.
FAR, LEFT = 8, 2


class Centring(NamedTuple):
    """A problem with a large constant offset subtracted from its data, with the original problem and the offset."""

    problem: Problem
    original: Problem
    # Shaped as x's first part, with one value for each sample and channel.
    level: Tensor
    mean: Tensor
    spread: Tensor
    # What rounding the moved data may have done to the optimum.
    noise: Tensor

    def start(self, x: Tree, warm: bool) -> Tree:
        """Subtract the offset from the starting point x.

        A cold start that lacks the offset is first replaced by the mean.
        """
        image, *others = tree.leaves(x)
        distance = tree.spread((image - self.mean).abs().flatten(1).mean(1), image)
        far = (self.level != 0) & (distance > FAR * self.spread)
        return tree.rebuild(x, [torch.where(far & (not warm), self.mean, image) - self.level, *others])

    def undo(self, solution: Solution, goal: Goal) -> Solution:
        """Add the offset back to a solution, and correct its objective, gap and status for the rounding error."""
        image, *others = tree.leaves(solution.x)
        restored = image + self.level
        with torch.no_grad():
            rounded = tree.rebuild(solution.x, [tree.double(restored) - self.level, *others])
            pieces = [piece.widen(solution.x) for piece in self.problem.pieces]
            before, after = (evaluate_pieces(pieces, tree.double(x)) for x in (solution.x, rounded))
        change = (after - before).nan_to_num(0.0, 0.0, 0.0)
        objective, gap = solution.objective + change, (solution.gap + change).clamp_min(0) + self.noise
        # A mere rounding of the data has no error to measure by.
        error = torch.where(solution.certified & ~goal.is_met(solution.objective, solution.gap), 0.0, change)
        judged = torch.where(goal.certify & (error > 0), gap, error)
        status = goal.judge_rounded(solution.status_code, objective, judged)
        x = tree.rebuild(solution.x, [restored, *others])
        if (stuck := status == Status.PRECISION_LIMIT).any():
            # What is left may be only the rounding of data that held the offset.
            with torch.no_grad():
                status = torch.where(stuck & is_rounding(self.original.pieces, x), Status.OPTIMAL, status)
        certified = solution.certified & (goal.is_met(objective, gap) | (error <= 0))
        return replace(solution, x=x, status_code=status, certified=certified, objective=objective, gap=gap)


def find_centring(problem: Problem) -> Centring | None:
    """Subtract a large constant offset from an image problem's data, or return None if no sample has one.

    It is also None if a term cannot be shifted exactly.
    """
    like, known = tree.first(problem.like), problem.structure
    if not (known.images and known.self_contained):
        return None
    if known.differences and _is_plainly_near(problem.f, like, problem.K.traits.spatial_axes):
        return None
    if (repair := problem.repair) is None or repair.inverse.coefficients == 0:
        return None
    others = [repair.pieces[i] for i in repair.others]
    data = [(piece, target) for piece in others if (target := _get_target(piece.function)) is not None]
    if len(data) != 1 or any(get_kind(_strip_bounds(p.function)) not in (SquaredL2, Translated, Box) for p in others):
        return None
    with torch.no_grad():
        (piece, target), ndim = data[0], repair.inverse.ndim
        response = piece(torch.ones_like(like))
        if math.prod(like.shape[1:-ndim]) == 1 and _is_unlike(piece.function, response, target):
            return None
        mean, spread = _fit_constant(piece, target, response, like, ndim)
        far = mean.abs() > FAR * spread
        if not far.any():
            return None
        # Few digits, so that it is exact in any dtype and constant under small changes of the data.
        grid = torch.exp2(torch.log2(torch.maximum(spread / 4, mean.abs() * 2.0**-20)).floor())
        level = (mean - LEFT * spread * mean.sgn()) / grid
        level = grid * (torch.complex(level.real.round(), level.imag.round()) if level.is_complex() else level.round())
        level = torch.where(far, level, 0.0)
    terms: dict[str, Any] = {"f": problem.f, "g": problem.g, "h": problem.h}
    for piece in others:
        shift = piece.widen(like)(tree.double(level).expand(like.shape).contiguous())
        term = terms[piece.term]
        parts = term.as_sum()
        parts[piece.place] = recentre_function(parts[piece.place], shift, level, piece(problem.like), problem.like)
        if parts[piece.place] is None:
            return None
        terms[piece.term] = SeparableSum(*parts) if len(parts) > 1 else parts[0]
    centred = Problem(terms["f"], terms["g"], problem.K, terms["h"], problem.like, problem.preconditioner)
    with torch.no_grad():
        piece = centred.pieces[next(i for i, each in enumerate(repair.pieces) if each is data[0][0])]
        size, slope, _ = _strip_bounds(piece.function).typical_scales(image := piece(problem.like))
    return Centring(centred, problem, level, mean, spread, tree.eps(like) * size * slope / math.sqrt(image[0].numel()))


def _is_plainly_near(function: Any, like: Tensor, ndim: int) -> bool:
    """Whether a cheap test shows that a denoising term's data have no large mean relative to their spread."""
    function = function.function if get_kind(function) is Localised else function
    target = _get_target(function)
    if target is None or target.shape != like.shape or isinstance(getattr(function, "weight", None), Tensor):
        return False
    flat = target.detach().flatten(-ndim)
    size = torch.linalg.vector_norm(flat, dim=-1)
    return bool((flat.sum(-1).abs() < size * math.sqrt(flat.shape[-1] / (1 + FAR**-2))).all())


def _is_unlike(function: Any, response: Tensor, target: Tensor) -> bool:
    """Whether the data are far from any multiple of `response`, the forward operator applied to a constant image."""
    if get_kind(function) is not SquaredL2 or isinstance(function.weight, Tensor) or target.shape != response.shape:
        return False
    return bool(_are_apart(response, target).all())


@fuse
def _are_apart(response: Tensor, target: Tensor) -> Tensor:
    along = (response.conj() * target).flatten(1).sum(1).abs()
    return along * (1 + FAR**-2) < tree.norm(response) * tree.norm(target)


def _strip_bounds(function: Any) -> Function:
    return function.function if get_kind(function) is Bounded else function


def _get_target(function: Any) -> Tensor | None:
    function = _strip_bounds(function)
    # The shift of counts is their background, and no data.
    shifted = get_kind(function) is Translated and get_kind(function.function) is not KL
    target = function.target if get_kind(function) is SquaredL2 else function.shift if shifted else None
    return target if isinstance(target, Tensor) else None


def _fit_constant(piece: Piece, target: Tensor, response: Tensor, like: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Fit an image that is constant in each channel to the data, and return the constants and the residual's size.

    Both are in the units of x.
    """
    axes = tuple(range(-ndim, 0))
    function: Any = _strip_bounds(piece.function)
    function = function.function if get_kind(function) is Translated else function
    weight = getattr(function, "weight", None)

    def mask(value: Tensor) -> Tensor:
        return value * (function._align("weight", response) > 0) if isinstance(weight, Tensor) else value

    target = target.to(response.dtype).expand_as(response)
    projection, gain = (
        sum_adjoints([piece], [mask(value)], like).mean(axes, keepdim=True) for value in (target, response)
    )
    mean = (projection / gain).nan_to_num(0.0, 0.0, 0.0)
    misfit = tree.norm(mask(target - piece(mean.expand_as(like))))
    return mean, tree.spread(tree.ratio(misfit, tree.norm(mask(response))), like)
