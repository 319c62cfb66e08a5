"""One problem, min f(x) + g(Kx) + h(x), and the iterations on it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._linalg import restrict
from torchpdhg._tree import Tree
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator


class Step(NamedTuple):
    """One iteration: multiples of the base steps τ and σ, the extrapolation θ, and the relaxation.

    A zero `tau` leaves x as it is, which makes the step a dual update alone.
    """

    tau: float = 1.0
    sigma: float = 1.0
    theta: Any = 1.0
    relaxation: float = 1.0


class Measures(NamedTuple):
    """Per sample: the objective, the gap, and the norms of the two residuals."""

    objective: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor


def primal_dual_step(
    x: Tree,
    y: Tree,
    update_x: Callable[[Tree, Tree], Tree],
    update_y: Callable[[Tree, Tree], Tree],
    theta: Any = 1.0,
    relaxation: float = 1.0,
) -> tuple[Tree, Tree]:
    """The PDHG iteration. Solvers and unrolled networks differ only in the two updates they pass.

    The dual update comes second, so no extrapolated point is kept between steps. After one opening dual
    update, the primal iterates are those of Chambolle and Pock's dual-first form.
    """
    x_next = update_x(x, y)
    y_next = update_y(y, tree.add_scaled(x_next, theta, tree.sub(x_next, x)))
    if relaxation == 1:
        return x_next, y_next
    return tree.blend(x, x_next, relaxation), tree.blend(y, y_next, relaxation)


class Problem:
    """The terms, and the updates that methods are made of. `fused.py` overrides the updates with kernels."""

    backend = "torch"
    # Whether one kernel runs whole iterations.
    whole = False
    # The most iterations worth asking of `iterate` at once.
    longest_run = 10**9

    def __init__(self, f: Function, g: Function, K: LinearOperator, h: Function | None, like: Tree) -> None:
        self.f, self.g, self.K, self.h, self.like = f, g, K, h, like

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

    def approach_prox(
        self, x: Tensor, y: Tensor, point: Tensor, weight: Tensor, tau: Tensor, sigma: Tensor, steps: Sequence[Step]
    ) -> tuple[Tensor, Tensor]:
        """Take constant steps on (weight/2)·‖x − point‖² + g(Kx); f and h play no part."""
        share = tau * weight / (1 + tau * weight)
        for step in steps:
            x, y = primal_dual_step(
                x,
                y,
                lambda x, y: tree.blend(tree.add_scaled(x, tau, self.adjoint(y), -1), point, share),
                lambda y, x: self.ascend(y, x, sigma),
                step.theta,
                step.relaxation,
            )
        return x, y


def times(step: Tree, factor: float) -> Tree:
    return step if factor == 1 else tree.apply(lambda leaf: leaf * factor, step)
