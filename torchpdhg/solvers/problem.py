"""One problem, min f(x) + g(Kx) + h(x), and the updates that methods are made of."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step, primal_dual_step
from torchpdhg.core.linalg import restrict
from torchpdhg.core.module import is_opaque
from torchpdhg.core.slabs import Slab
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.functions.blur import match_blur, match_poisson_blur
from torchpdhg.kernels.filters import FilterKernel
from torchpdhg.kernels.tv import TGVKernel, TVKernel
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.solvers.analysis.pieces import Piece, pieces_of
from torchpdhg.solvers.analysis.preconditioner import Preconditioner
from torchpdhg.solvers.analysis.repair import Repair, repair_of
from torchpdhg.solvers.analysis.structure import structure_of


class Measures(NamedTuple):
    """Per sample: the objective, the gap, the norms of the two residuals, and any estimate of the objective's error."""

    objective: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    estimate: Tensor | None = None
    # From a kernel that also judges and stops each sample.
    status: Any = None
    certified: Any = None
    iterations: Tensor | None = None

    @property
    def error(self) -> Tensor:
        return self.gap if self.estimate is None else torch.fmin(self.gap, self.estimate)


class Problem:
    """min f(x) + g(Kx) + h(x), as `solve` hands it to a `Method`.

    A method may use the attributes below, and `adjoint`, `gradient`, `descend` and `ascend`, which runs in a kernel
    where one fits. Anything else may change.

    Attributes:
        f, g, K: The terms, simplified but not moved.
        h: The smooth term, or None.
        like: A variable with the shape, dtype and device of x.
    """

    backend = "torch"
    # A clause on how much of an iteration a kernel runs.
    account = ""
    # Whether one kernel runs whole iterations.
    whole = False
    # The most iterations worth asking of `iterate` at once.
    longest_run = 10**9
    # What runs g(K·), if a kernel does.
    kernel: TVKernel | TGVKernel | FilterKernel | None = None
    # Those of a large volume, if f, g and K act on each by itself. A method may then overwrite its iterates.
    slabs: Sequence[Slab] = ()
    # Whether other ranks hold the rest of x.
    sharded = False

    def __init__(
        self, f: Function, g: Function, K: LinearOperator, h: Function | None, like: Tree, preconditioner: Any = None
    ) -> None:
        self.f, self.g, self.K, self.h, self.like = f, g, K, h, like
        self.structure, self.blur = structure_of(f, g, K, h, like), match_blur(f, h, like)
        self.counted_blur = match_poisson_blur(f, g, K, h, like)
        self.preconditioner: Preconditioner | None = preconditioner

    @cached_property
    def pieces(self) -> list[Piece]:
        return pieces_of(self.f, self.g, self.K, self.h, self.like)

    @cached_property
    def rows(self) -> int:
        """How many real numbers the arguments of all the pieces hold, for one sample."""
        return sum(tree.count_reals(piece.range_zeros(self.like)) for piece in self.pieces)

    @cached_property
    def repair(self) -> Repair | None:
        return None if self.structure.unmatched else repair_of(self.pieces, self.like)

    @property
    def damping(self) -> Callable[[Tree], Tree] | None:
        """A filter that shrinks a residual at the frequencies where h curves most, since there x is near its goal."""
        if self.preconditioner is not None:
            return self.preconditioner.applied
        return None if self.h is None or self.blur is None else self._blur_damping

    @cached_property
    def _blur_damping(self) -> Callable[[Tree], Tree] | None:
        return self.blur and self.blur.damping(self.like)

    @property
    def is_divisible(self) -> bool:
        """Whether `for_samples` works. A term that is not self-contained may hold data for each sample out of sight."""
        return not any(is_opaque(term) for term in (self.f, self.g, self.K, self.h))

    def for_samples(self, index: Tensor) -> "Problem":
        """The problem of those samples alone. It runs in torch."""
        x, g = self.like, self.g.select_samples(index, make_range_zeros(self.K, self.like))
        f, K, h = (term and term.select_samples(index, x) for term in (self.f, self.K, self.h))
        return Problem(f, g, K, h, *tree.select((x, self.preconditioner), index, len(tree.first(x))))  # type: ignore[arg-type]

    @property
    def side(self) -> int:
        """The length of the longest axis of a sample."""
        return max(tree.first(self.like).shape[1:])

    def over_ranks(self, norms: Tensor) -> Tensor:
        """The norms of whole variables, from those of the parts that this process holds."""
        return norms

    def measured(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, goal: Any) -> Measures | None:
        """For a problem that the stopping test cannot measure by itself."""
        return None

    def adjoint(self, y: Tree) -> Tree:
        """Kᴴy, or its real part for a real x."""
        return tree.apply(restrict, self.K.adjoint(y), self.like)

    def gradient(self, x: Tree, y: Tree) -> Tree:
        """Kᴴy + ∇h(x), the gradient in x of the smooth part of the Lagrangian."""
        return self.adjoint(y) if self.h is None else tree.add(self.adjoint(y), self.h.gradient(x))

    def descend(self, x: Tree, y: Tree, tau: Tree) -> Tree:
        """The primal update prox_τf(x − τ(Kᴴy + ∇h(x)))."""
        return self.descend_along(x, self.adjoint(y), tau)

    def descend_along(self, x: Tree, adjoint: Tree, tau: Tree) -> Tree:
        """`descend`, given Kᴴy."""
        gradient = adjoint if self.h is None else tree.add(adjoint, self.h.gradient(x))
        return self.f.prox(tree.add_scaled(x, tau, gradient, -1), tau)

    def ascend(self, y: Tree, x: Tree, sigma: Tree) -> Tree:
        """The dual update prox_σg*(y + σKx)."""
        return self.g.prox_conjugate(tree.add_scaled(y, sigma, self.K(x)), sigma)

    def ascend_block(self, index: int, y: Tensor, x: Tensor, sigma: Tensor) -> Tensor:
        """`ascend` for one row of K, and its term of g."""
        row: Any = self.K.as_blocks()[index][0]
        return self.g.as_sum()[index].prox_conjugate(tree.add_scaled(y, sigma, row(x)), sigma)

    def step(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, step: Step) -> tuple[Tree, Tree]:
        sigma = times(sigma, step.sigma)
        if step.tau == 0:
            return x, self.ascend(y, x, sigma)
        tau = times(tau, step.tau)
        return primal_dual_step(
            x,
            y,
            lambda x, y: self.descend(x, y, tau),
            lambda y, x: self.ascend(y, x, sigma),
            step.theta,
            step.relaxation,
        )

    def iterate(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tree, Tree, Measures | None]:
        """Take the steps. With `measure`, a kernel also returns what it measured on its way out."""
        for step in steps:
            x, y = self.step(x, y, tau, sigma, step)
        return x, y, None

    def fixed_point_step(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> tuple[Tree, Tree]:
        """The PDFP iteration, which needs only τ < 2/L and τσ‖K‖² < 1."""
        forward = x if self.h is None else tree.add_scaled(x, tau, self.h.gradient(x), -1)
        y = self.ascend(y, self.f.prox(tree.add_scaled(forward, tau, self.adjoint(y), -1), tau), sigma)
        return self.f.prox(tree.add_scaled(forward, tau, self.adjoint(y), -1), tau), y


def times(step: Tree, factor: float) -> Tree:
    return step if factor == 1 else tree.apply(lambda leaf: leaf * factor, step)
