"""Proofs that min φ(Ax) has no solution, from the direction in which the iterates run off (Applegate et al. 2024).

All of it is in float64. `accuracy` is how nearly the direction must meet its conditions.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.analysis.pieces import VANISHING
from torchpdhg.solvers.programmes.constants import REACH
from torchpdhg.solvers.solution import Status


class Rays(NamedTuple):
    # Anything with `prox` and `prox_conjugate`.
    function: Any
    image: Callable[[Tree], Tree]
    adjoint: Callable[[Tree], Tree]
    # Steps that give lengths their units, with ‖Σ^½ A T^½‖ near 1.
    tau: Tree
    sigma: Tree
    accuracy: float

    def status(self, x: Tree, duals: Tree, moved: Tree, duals_moved: Tree) -> Tensor:
        """INFEASIBLE or UNBOUNDED where the last move of the iterates proves it, and UNFINISHED elsewhere."""
        # Where the duals run off too, the problem may be infeasible, which comes first.
        quiet = _length(duals_moved, self.sigma) <= 100 * self.accuracy * _length(moved, self.tau)
        unbounded = torch.where(quiet & self._descends(duals, moved), Status.UNBOUNDED, Status.UNFINISHED)
        return torch.where(self._separates(x, duals_moved), Status.INFEASIBLE, unbounded)

    def _separates(self, x: Tree, direction: Tree) -> Tensor:
        """Whether some w with Aᴴw = 0 separates the range of A from the domain of φ."""
        image, tiny = self.image(x), tree.apply(lambda step: VANISHING / step, self.sigma)
        beyond = tree.add(self.function.prox(image, tiny), tree.divide(direction, self.sigma))
        point = self.function.prox(beyond, tiny)
        normal = tree.scale(tree.sub(beyond, point), self.sigma)
        miss, margin = self.adjoint(normal), tree.dot(normal, tree.sub(image, point))
        doubt = _paired(miss, x) + 1e-3 * self.accuracy * _paired(normal, image)
        sizes = _length(normal, self.sigma), _length(direction, self.sigma), _length(x, self.tau)
        return self._proves(margin - REACH * doubt, _length(miss, tree.reciprocal(self.tau)), *sizes)

    def _descends(self, duals: Tree, direction: Tree) -> Tensor:
        """Whether φ(Ax) falls for ever along the direction."""
        image, tiny = self.image(direction), tree.apply(lambda step: VANISHING * step, self.sigma)
        beyond = tree.add_scaled(self.function.prox_conjugate(duals, tiny), self.sigma, image)
        slope = self.function.prox_conjugate(beyond, tiny)
        miss = tree.sub(image, ray := tree.divide(tree.sub(beyond, slope), self.sigma))
        doubt = _paired(miss, slope) + 1e-3 * self.accuracy * _paired(ray, slope)
        size, margin = _length(direction, self.tau), -tree.dot(slope, ray) - REACH * doubt
        return self._proves(margin, _length(miss, tree.reciprocal(self.sigma)), size, size, _length(slope, self.sigma))

    def _proves(self, margin: Tensor, miss: Tensor, size: Tensor, whole: Tensor, other: Tensor) -> Tensor:
        """The last three are the lengths of the ray, of the direction that it is part of, and of the other side."""
        # What the projection leaves of a direction that is no ray is only rounding, and so is a tiny margin.
        real = (size > self.accuracy * whole) & (margin > 1e-4 * self.accuracy * size * other)
        return real & (miss <= self.accuracy * size)


def _length(value: Tree, step: Tree) -> Tensor:
    return tree.dot(tree.divide(value, step), value).sqrt()


def _paired(a: Tree, b: Tree) -> Tensor:
    """Σ|aᵢ||bᵢ|, in which a huge entry of one counts only beside the same entry of the other."""
    return tree.dot(*tree.apply(torch.abs, (a, b)))
