"""One problem, min f(x) + g(Kx) + h(x), and the iterations on it."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step, primal_dual_step
from torchpdhg.core.linalg import restrict
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.kernels.tv import TGVKernel, TVKernel
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.prepared import range_zeros
from torchpdhg.solvers.certificate.repair import Repair, repair_of
from torchpdhg.solvers.normal_form.blur import blur_of
from torchpdhg.solvers.normal_form.metric import metric_of
from torchpdhg.solvers.normal_form.pieces import Piece, pieces_of
from torchpdhg.solvers.normal_form.samples import is_divisible, taken, term_for
from torchpdhg.solvers.normal_form.structure import structure_of


class Measures(NamedTuple):
    """Per sample: the objective, the gap, and the norms of the two residuals."""

    objective: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor


class Problem:
    """The terms, and the updates that methods are made of. `fused/` overrides the updates with kernels."""

    backend = "torch"
    # A clause on how much of an iteration a kernel runs.
    account = ""
    # Whether one kernel runs whole iterations.
    whole = False
    # The most iterations worth asking of `iterate` at once.
    longest_run = 10**9
    # What runs g(K·), if a kernel does.
    kernel: TVKernel | TGVKernel | None = None

    def __init__(self, f: Function, g: Function, K: LinearOperator, h: Function | None, like: Tree) -> None:
        self.f, self.g, self.K, self.h, self.like = f, g, K, h, like
        self.structure, self.metric, self.blur = structure_of(f, g, K, h), metric_of(h, like), blur_of(f, h, like)

    @cached_property
    def pieces(self) -> list[Piece]:
        return pieces_of(self.f, self.g, self.K, self.h, self.like)

    @cached_property
    def rows(self) -> int:
        """Real numbers in the arguments of all the pieces, for one sample."""
        firsts = [next(iter(piece.blocks.items())) for piece in self.pieces]
        return sum(tree.length_of(range_zeros(block, tree.pick(self.like, column))) for column, block in firsts)

    @property
    def damping(self) -> Callable[[Tree], Tree] | None:
        """A force in a direction in which h is stiff means only a short way to go."""
        if self.metric is not None:
            return self.metric.damped
        return None if self.h is None or self.blur is None else self._blur_damping

    @cached_property
    def _blur_damping(self) -> Callable[[Tree], Tree] | None:
        return self.blur and self.blur.damping(self.like)

    @cached_property
    def repair(self) -> Repair | None:
        return None if self.structure.unmatched else repair_of(self.pieces)

    @property
    def is_divisible(self) -> bool:
        return is_divisible(self.f, self.g, self.K, self.h)

    def for_samples(self, index: Tensor) -> "Problem":
        """The problem of those samples alone, if it `is_divisible`. It runs in torch."""
        x, image = self.like, range_zeros(self.K, self.like)
        f, g, K = term_for(self.f, x, index), term_for(self.g, image, index), term_for(self.K, x, index)
        return Problem(f, g, K, self.h and term_for(self.h, x, index), taken(x, index, len(tree.first(x))))

    def adjoint(self, y: Tree) -> Tree:
        return tree.apply(restrict, self.K.adjoint(y), self.like)

    def force(self, x: Tree, y: Tree) -> Tree:
        """Kᴴy + ∇h(x)."""
        return self.adjoint(y) if self.h is None else tree.add(self.adjoint(y), self.h.gradient(x))

    def descend(self, x: Tree, y: Tree, tau: Tree) -> Tree:
        return self.f.prox(tree.add_scaled(x, tau, self.force(x, y), -1), tau)

    def ascend(self, y: Tree, x: Tree, sigma: Tree) -> Tree:
        return self.g.prox_conjugate(tree.add_scaled(y, sigma, self.K(x)), sigma)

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
