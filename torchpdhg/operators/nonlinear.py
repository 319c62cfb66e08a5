"""Nonlinear forward models, their Jacobians, and numerical checks of what they must satisfy."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, ClassVar, NoReturn

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.linalg import Map, attach_adjoint
from torchpdhg.core.module import Module, match_precision
from torchpdhg.operators.base import LinearOperator
from torchpdhg.operators.custom import _LeaveInference, refuse_nonlinear

# Autograd's derivative must come this near to a finite difference, at one of these relative steps.
MISMATCH, STEPS = 0.05, (1e-3, 1e-5, 1e-1, 1e-2, 1e-4, 1e-7)
# A change of fewer rounding errors than this is no change.
ROUNDING = 100


class Nonlinear(Module):
    """A nonlinear forward model for `reconstruct`, from a function or a module that autograd can differentiate.

    `forward` maps a batch x to its measurements, each sample by itself. Either may be complex. `A @ F` and `F @ A`
    compose it with a linear operator. It has no adjoint, so whatever needs a linear operator refuses it.

    >>> from torchpdhg.operators import Gradient
    >>> (Gradient(1) @ Nonlinear(torch.square))(torch.tensor([[1.0, 2.0, 3.0]]))
    tensor([[[3., 5., 0.]]])
    """

    is_nonlinear = True
    _argument_paths: ClassVar[dict[str, str]] = {"forward": "function"}

    def __init__(self, forward: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(forward) or isinstance(forward, type):
            raise TypeError(f"Nonlinear takes a function or a module, not {forward!r:.60}")
        self.function = forward

    def forward(self, x: Tensor) -> Tensor:
        if not isinstance(value := self.function(x), Tensor):
            raise TypeError(f"forward returned a {type(value).__name__}, but must return one tensor, made by torch")
        return value

    def __matmul__(self, other: Any) -> Any:
        return Nonlinear(nn.Sequential(other, self)) if isinstance(other, (LinearOperator, Nonlinear)) else self(other)

    def __rmatmul__(self, other: Any) -> Any:
        return Nonlinear(nn.Sequential(self, other)) if isinstance(other, LinearOperator) else self._refuse()

    def _refuse(self, *_: Any) -> NoReturn:
        refuse_nonlinear(self, "a term of operator algebra other than @")
        raise AssertionError

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = adjoint = normal = norm = _refuse
    H = property(_refuse)


@contextmanager
def _record() -> Iterator[None]:
    """Record a graph in any grad mode, and keep it from an enclosing checkpoint."""
    with (
        _LeaveInference() if torch.is_inference_mode_enabled() else nullcontext(),
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved),
    ):
        yield


def _differentiate(output: Tensor, point: Tensor, seed: Tensor, recorded: bool = False) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(point)
    seed = seed if output.is_complex() else seed.real
    options = {"retain_graph": True, "create_graph": recorded, "materialize_grads": True}
    return torch.autograd.grad(output, point, seed.to(output.dtype), **options)[0]


class Jacobian(LinearOperator):
    """The derivative of a function at x, from one recorded call. For a complex x it is linear over the reals only.

    The backward pass is linear in its seed, so its own backward pass applies the Jacobian. The operator is a constant
    to autograd unless it is `attached`, and then gradients also reach x and the function's parameters.
    """

    def __init__(self, function: Map, x: Tensor, attached: bool = False) -> None:
        super().__init__()
        with _record():
            self._point = (x if attached else x.detach()).clone().requires_grad_()
            self._value = match_precision(function(self._point), x)
            self._seed = torch.zeros_like(self._value, requires_grad=True)
            self._pulled = _differentiate(self._value, self._point, self._seed, True)
        self.attached, self.value = attached, self._value if attached else self._value.detach()
        # (B,) whether the value and the derivative are finite.
        self.is_finite = (tree.norm(self.value) + tree.norm(self._pulled)).detach().isfinite()

    def find_singular(self) -> Tensor:
        """Mark the entries of x at which the slope is not finite. It makes NaN of the seed's zeros."""
        return ~self._pulled.isfinite()

    def _push(self, v: Tensor) -> Tensor:
        return _differentiate(self._pulled, self._seed, v, self.attached and torch.is_grad_enabled())

    def _pull(self, u: Tensor) -> Tensor:
        return _differentiate(self._value, self._point, u, self.attached and torch.is_grad_enabled())

    def forward(self, x: Tensor) -> Tensor:
        return self._push(x) if self.attached else attach_adjoint(self._push, self._pull, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._pull(y) if self.attached else attach_adjoint(self._pull, self._push, y)

    def make_hessian(self, dual: Tensor) -> Map:
        """Return the product with the Hessian of x ↦ ⟨dual, function(x)⟩."""
        with _record():
            slope = _differentiate(self._value, self._point, dual.detach(), True)

        def multiply(v: Tensor) -> Tensor:
            return _differentiate(slope, self._point, v)

        return lambda v: attach_adjoint(multiply, multiply, v)


@torch.no_grad()
def check_forward(forward: Map, x: Tensor, project: Map) -> None:
    """Raise an error if a forward model is random, mixes samples, or has derivatives that autograd gets wrong near x.

    `project` keeps the points that are tried within the bounds.
    """
    unknown = "autograd cannot follow forward twice; write it in torch operations, with no detach or NumPy"
    try:
        first, size = Jacobian(forward, x), x.abs()
        first(x)
    except RuntimeError as cause:
        raise ValueError(f"{unknown} ({cause})") from cause
    value, eps = first.value, ROUNDING * tree.eps(x)
    if not first.is_finite.all():
        part = "the derivative of forward" if value.isfinite().all() else "forward"
        sample = int(first.is_finite.int().argmin())
        raise ValueError(f"{part} is NaN or infinite at the start of sample {sample}; start where it is defined")
    if not first._value.requires_grad:
        raise ValueError(unknown)
    direction = tree.random_like(x) * torch.where(size > 0, size, tree.spread(tree.largest(size), x))
    direction = tree.where(tree.norm(x) > 0, direction, tree.random_like(x))

    def find_changed(moved: Tensor) -> Tensor:
        return ~(
            tree.norm(forward(tree.where(moved, project(x + 0.1 * direction), x)) - value) <= eps * tree.norm(value)
        )

    index = torch.arange(len(x), device=x.device)
    if find_changed(index < 0).any():
        raise ValueError("forward gave two results for one x; leave the noise out of it, and call eval() on a module")
    for moved in (index % 2 == 0, index % 2 == 1, index == 0) if len(x) > 1 else ():
        if (find_changed(moved) & ~moved).any():
            raise ValueError("forward mixes the samples of a batch; keep each sum, mean or FFT off the first axis")
    agrees, differs = index < 0, index < 0
    for step in STEPS:
        # Both ends lie to one side, since a start is often at a kink.
        near, far = project(x + step * direction), project(x + 2 * step * direction)
        middle, change = Jacobian(forward, (near + far) / 2), forward(far) - forward(near)
        pairing = tree.dot(middle.adjoint(change), far - near) - tree.dot(change, image := middle(far - near))
        scale = torch.maximum(tree.norm(change), tree.norm(image))
        error = torch.maximum(tree.norm(change - image), tree.ratio(pairing.abs(), scale))
        clear = scale > eps * tree.norm(value)
        agrees, differs = agrees | (clear & (error <= MISMATCH * scale)), differs | (clear & (error > MISMATCH * scale))
        if agrees.all():
            return
    if (differs & ~agrees).any():
        raise ValueError(
            "autograd's derivative of forward differs from finite differences; look for detach, item, rounding, or a "
            "custom backward pass that is wrong or cannot be differentiated again"
        )
