"""The problem min f(x) + g(Kx) + h(x) as the methods see it, with its primal and dual updates."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step, primal_dual_step
from torchpdhg.core.linalg import restrict
from torchpdhg.core.module import is_opaque
from torchpdhg.core.slabs import Slab
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.functions.blur import match_blur, match_poisson_blur
from torchpdhg.functions.simplify import is_one
from torchpdhg.kernels.filters import FilterKernel
from torchpdhg.kernels.tv import TGVKernel, TVKernel
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.solvers.analysis import Preconditioner, analyse
from torchpdhg.solvers.analysis.pieces import Piece, list_pieces
from torchpdhg.solvers.analysis.repair import Repair, match_repair
from torchpdhg.solvers.solution import Goal, Measures


class Problem:
    """The problem min f(x) + g(Kx) + h(x), as `solve` hands it to a `Method`.

    A method may use the attributes below, and `adjoint`, `gradient`, `descend` and `ascend`, which runs in a kernel
    where one fits. Anything else may change.

    Attributes:
        f, g, K: The terms, simplified but not moved.
        h: The smooth term, or None.
        like: A variable with the shape, dtype and device of x.
    """

    backend = "torch"
    # The clause of `Solution.explain` on how much of an iteration a kernel runs.
    note = ""
    # Whether one kernel runs whole iterations.
    whole = False
    # Whether it has a `sum_trial`, which makes the stopping test as cheap as a few iterations.
    sums_trials = False
    # The most iterations worth asking of `iterate` at once.
    longest_run = 10**9
    # What runs g(K·), if a kernel does.
    kernel: TVKernel | TGVKernel | FilterKernel | None = None
    # The slabs of a large volume, if f, g and K act on each by itself. A method may then overwrite its iterates.
    slabs: Sequence[Slab] = ()
    # Whether other ranks hold the rest of x.
    sharded = False
    # Whether it is a `Programme`, with one sparse matrix.
    is_programme = False

    def __init__(
        self, f: Function, g: Function, K: LinearOperator, h: Function | None, like: Tree, preconditioner: Any = None
    ) -> None:
        self.f, self.g, self.K, self.h, self.like = f, g, K, h, like
        self.structure = analyse(f, g, K, h, like)
        # The data term, if it is least squares or a Poisson loss of a convolution, which FFTs can invert.
        self.convolution_fit, self.poisson_fit = match_blur(f, h, like), match_poisson_blur(f, g, K, h, like)
        self.preconditioner: Preconditioner | None = preconditioner

    @property
    def terms(self) -> tuple[Function, Function, LinearOperator, Function | None]:
        return self.f, self.g, self.K, self.h

    @cached_property
    def pieces(self) -> list[Piece]:
        return list_pieces(*self.terms, self.like)

    @cached_property
    def rows(self) -> int:
        """The number of real rows, for one sample, in the stacked matrix A of the objective written as Σ φᵢ(Aᵢx)."""
        return sum(tree.count_reals(piece.make_zeros(self.like)) for piece in self.pieces)

    @cached_property
    def repair(self) -> Repair | None:
        return None if self.structure.unmatched else match_repair(self.pieces, self.like)

    @property
    def damping(self) -> Callable[[Tree], Tree] | None:
        """A function that preconditions the stopping test's primal residual by a Fourier filter, or None.

        It shrinks the frequencies at which the smooth term's Hessian is largest, since there x is near the solution.
        """
        if self.preconditioner is not None:
            return self.preconditioner.apply
        return None if self.h is None or self.convolution_fit is None else self._convolution_damping

    @cached_property
    def _convolution_damping(self) -> Callable[[Tree], Tree] | None:
        return self.convolution_fit and self.convolution_fit.make_damping(self.like)

    @property
    def is_divisible(self) -> bool:
        """Whether single samples can be selected from the problem's batch."""
        # User-defined code may hold hidden per-sample data.
        return not any(is_opaque(term) for term in self.terms)

    def select_samples(self, index: Tensor) -> "Problem":
        """Return the problem restricted to the samples at `index` in the batch. It runs in torch."""
        x, g = self.like, self.g.select_samples(index, make_range_zeros(self.K, self.like))
        f, K, h = (term and term.select_samples(index, x) for term in (self.f, self.K, self.h))
        return Problem(f, g, K, h, *tree.select((x, self.preconditioner), index, len(tree.first(x))))  # type: ignore[arg-type]

    @property
    def side(self) -> int:
        """The length of the longest axis of a sample."""
        return max(tree.first(self.like).shape[1:])

    def join_norms(self, norms: Tensor) -> Tensor:
        """Combine the partial norms of distributed ranks into global ones; on one process return them unchanged."""
        return norms

    def find_duals(self, x: Tree, y: Tree, tau: Tree, gradient: Tree = None) -> list[Tensor]:
        """Recover the dual variable of each summand φᵢ(Aᵢx) of the objective from the iterates (x, y).

        `gradient` is Kᴴy + ∇h(x), if that is known.
        """
        if gradient is None and self.structure.has_f:
            gradient = self.gradient(x, y)
        return [piece.find_dual(x, y, gradient, tau) for piece in self.pieces]

    def get_units(self, side: int, step: Tree) -> tuple[Tree, Tensor | None]:
        """Return the scales by which the stopping test judges each entry of x (`side` 0) or of y (`side` 1).

        They are each entry's squared scale, by default its step size, and a typical residual's magnitude or None.
        """
        return step, None

    def estimate_iteration_seconds(self) -> float:
        """Estimate from the problem's size how many seconds one iteration takes for one sample."""
        # A clock would make answers depend on the machine's load.
        return 1e-9 * self.rows if self.whole else 2e-4 + 1e-8 * self.rows

    def measure(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, goal: Goal) -> Measures | None:
        """Let a subclass compute the objective, duality gap and residuals at (x, y); this base version returns None."""
        return None

    def sum_trial(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> Tensor | None:
        """Let a kernel take the sums of `Certifier.sum_part` over all of a nonnegative problem that has no gap."""
        return None

    def adjoint(self, y: Tree) -> Tree:
        """Compute Kᴴy, or its real part for a real x."""
        return restrict(self.K.adjoint(y), self.like)

    def gradient(self, x: Tree, y: Tree) -> Tree:
        """Compute Kᴴy + ∇h(x), the gradient in x of the smooth part of the Lagrangian."""
        return self.adjoint(y) if self.h is None else tree.add(self.adjoint(y), self.h.gradient(x))

    def descend(self, x: Tree, y: Tree, tau: Tree) -> Tree:
        """Take the primal update prox_τf(x − τ(Kᴴy + ∇h(x)))."""
        return self.descend_along(x, self.adjoint(y), tau)

    def descend_along(self, x: Tree, adjoint: Tree, tau: Tree) -> Tree:
        """Take the primal update prox_τf(x − τ(Kᴴy + ∇h(x))), given Kᴴy as `adjoint`."""
        gradient = adjoint if self.h is None else tree.add(adjoint, self.h.gradient(x))
        return self.f.prox(tree.add_scaled(x, tau, gradient, -1), tau)

    def ascend(self, y: Tree, x: Tree, sigma: Tree) -> Tree:
        """Take the dual update prox_σg*(y + σKx)."""
        return self.g.prox_conjugate(tree.add_scaled(y, sigma, self.K(x)), sigma)

    def ascend_block(self, index: int, y: Tensor, x: Tensor, sigma: Tensor) -> Tensor:
        """Take the dual update of block `index`, where the term g(Kx) is a sum over stacked operators."""
        row: Any = self.K.as_blocks()[index][0]
        return self.g.as_sum()[index].prox_conjugate(tree.add_scaled(y, sigma, row(x)), sigma)

    def step(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, step: Step) -> tuple[Tree, Tree]:
        sigma = multiply_step(sigma, step.sigma)
        if step.tau == 0:
            return x, self.ascend(y, x, sigma)
        tau = multiply_step(tau, step.tau)
        updates = (lambda x, y: self.descend(x, y, tau)), (lambda y, x: self.ascend(y, x, sigma))
        return primal_dual_step(x, y, *updates, step.theta, step.relaxation)

    def iterate(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tree, Tree, Measures | None]:
        """Take one PDHG iteration per entry of `steps`, and return (x, y, convergence statistics or None).

        Only a compiled kernel gives the statistics (objective, gap and residuals), and only with `measure`.
        """
        for step in steps:
            x, y = self.step(x, y, tau, sigma, step)
        return x, y, None

    def step_pdfp(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> tuple[Tree, Tree]:
        """Take one PDFP iteration, which needs only τ < 2/L and τσ‖K‖² < 1."""
        forward = x if self.h is None else tree.add_scaled(x, tau, self.h.gradient(x), -1)
        y = self.ascend(y, self.f.prox(tree.add_scaled(forward, tau, self.adjoint(y), -1), tau), sigma)
        return self.f.prox(tree.add_scaled(forward, tau, self.adjoint(y), -1), tau), y


def multiply_step(step: Tree, factor: float) -> Tree:
    return step if is_one(factor) else tree.apply(lambda leaf: leaf * factor, step)
