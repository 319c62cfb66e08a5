"""Matrix-free linear algebra on batches of variables."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_recorded, is_traced, is_transformed
from torchpdhg.core.tree import Tree

Map = Callable[[Tree], Tree]


def bound_nonnegative_norm(normal: Map, like: Tensor, steps: int) -> Tensor:
    """Bound each sample's norm of a non-negative matrix K by power iteration on `normal`, KᴴK (Collatz 1942)."""
    with torch.no_grad():
        image = torch.ones_like(like)
        for _ in range(steps):
            # The floor keeps rounding errors out of the ratio.
            vector = tree.divide(image, tree.largest(image).clamp_min(1e-30)).clamp_min(1e-3)
            image = normal(vector)
        return 1.001 * tree.largest(image / vector).sqrt()


def bound_largest_eigenvalue(matrix: Tensor) -> Tensor:
    """Compute a tight upper bound on the largest eigenvalue of positive semi-definite matrices, with no GPU sync."""
    wide = tree.fill(matrix, 0.0)
    # It starts above 1 to cover rounding.
    bound = torch.full(matrix.shape[:-2], 1 + max(1e-12, 100 * tree.eps(wide)), dtype=wide.dtype, device=matrix.device)
    for squarings in range(14):
        trace = matrix.diagonal(dim1=-2, dim2=-1).sum(-1).real
        bound = bound * tree.double(trace) ** (0.5**squarings)
        matrix = matrix / trace.clamp_min(torch.finfo(trace.dtype).tiny)[..., None, None]
        matrix = matrix @ matrix
    return bound


def restrict(value: Tree, like: Tree) -> Tree:
    """Take the real part of each complex tensor in `value` whose counterpart in `like` is real."""
    return tree.apply(lambda part, x: part.real if part.is_complex() and not x.is_complex() else part, value, like)


class _Inverse(torch.autograd.Function):
    """An autograd function for implicit differentiation of Mx = b, which returns the solution x unchanged.

    Its backward pass sends M⁻¹ times the gradient to the residual.
    """

    @staticmethod
    def forward(ctx: Any, residual: Tensor, x: Tensor, invert: Map) -> Tensor:
        ctx.invert = invert
        ctx.save_for_backward(residual)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return invert_once(ctx.invert, grad, ctx.saved_tensors), grad, None


def invert_once(invert: Map, cotangent: Tree, recorded: Sequence[Tensor]) -> Tree:
    """Solve the adjoint system of an implicit gradient, so that differentiating the result again raises.

    The system depends on whatever the `recorded` tensors do, even if the cotangent is constant, as under a linear loss.
    """
    with torch.no_grad():
        result = invert(cotangent)
    reason = (
        "an implicit gradient has no second derivative; unroll the iterations, with tol=0 and backend='torch' in a "
    )
    reason += "solve, or with tol=None in a network"
    return tree.apply(lambda leaf: refuse_gradient(leaf, [*tree.leaves(cotangent), *recorded], reason), result)


def attach_implicit_gradient(x: Tensor, residual: Map, invert: Map) -> Tensor:
    """Make a solution x of Mx = b differentiable in M and b by implicit differentiation.

    `residual` computes b − Mx, and `invert` applies M⁻¹. Any gradient that x already has is kept.
    """
    if not torch.is_grad_enabled() or not (recorded := residual(x)).requires_grad:
        return x
    return _Inverse.apply(recorded, x, invert)


def refuse_gradient(value: Tensor, sources: Sequence[Any], reason: str) -> Tensor:
    """Return a value that depends on `sources` in a way that autograd cannot follow, so that asking for that raises.

    Only a backward pass that reaches one of the sources through the value fails, with the `reason` as its message.
    """
    followed = [source for source in sources if isinstance(source, Tensor) and is_recorded(source)]
    if not followed:
        return value

    def refuse(_: Tensor) -> None:
        raise RuntimeError(reason)

    zero = torch.stack([source.flatten()[:0].real.sum().to(value.device, value.dtype) for source in followed]).sum()
    zero.register_hook(refuse)
    return value + zero


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, link: Tensor, reason: str) -> Tensor:
        ctx.reason = reason
        ctx.save_for_backward(link)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        return refuse_gradient(grad, ctx.saved_tensors, ctx.reason), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return tangent


def refuse_second_derivative(value: Tensor, reason: str, source: Tensor | None = None) -> Tensor:
    """Return a value whose graph is right only to first order, so that differentiating its gradient raises.

    With a `source`, that raises only where it is differentiated in what the source depends on.
    """
    if not is_recorded(value) or is_traced(value) or is_transformed():
        return value
    return _FirstOrder.apply(value, (value if source is None else source).flatten()[:0].sum(), reason)


def iterate_chebyshev(residual: Callable[[Tensor], Tensor], x: Tensor, steps: int) -> Tensor:
    """Approach the solution of Mx = b, for 0 ≤ M ≤ I, by Chebyshev polynomials of the fourth kind (Lottes 2023).

    Unlike conjugate gradients it takes no inner products, so it is linear and cheap to differentiate.
    """
    move = residual(x) * (4 / 3)
    for k in range(1, steps):
        x = x + move
        move = torch.add(move * ((2 * k - 1) / (2 * k + 3)), residual(x), alpha=(8 * k + 4) / (2 * k + 3))
    return x + move


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, forward: Map, adjoint: Map, like: Tree, *values: Tensor) -> Any:
        result = forward(tree.rebuild(like, values))
        ctx.maps, ctx.like = (adjoint, forward), tree.apply(lambda _: None, result)
        ctx.complex_inputs = [value.is_complex() for value in values]
        return tuple(tree.leaves(result))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        pulled = _Linear.apply(*ctx.maps, ctx.like, *grads)
        restricted = [g if kept else g.real for g, kept in zip(pulled, ctx.complex_inputs, strict=True)]
        return None, None, None, *restricted


def attach_adjoint(forward: Map, adjoint: Map, x: Tree, result_like: Tree = None) -> Tree:
    """Apply the linear map `forward` to x, with `adjoint` as its custom backward pass, saving no activations."""
    if not is_recorded(*(values := tree.leaves(x))):
        return forward(x)
    return tree.rebuild(result_like, _Linear.apply(forward, adjoint, tree.apply(lambda _: None, x), *values))


def apply_linear(forward: Map, adjoint: Map, x: Tree, result_like: Tree = None) -> Tree:
    """Apply a constant linear map to x, with `adjoint` as its custom backward pass.

    Under torch.compile, `torch.func` or forward-mode autograd, `forward` is called plainly instead.
    """
    followed = torch.compiler.is_compiling() or is_transformed()
    return forward(x) if followed else attach_adjoint(forward, adjoint, x, result_like)


def as_divisor(value: Tensor) -> Tensor:
    """Raise a non-negative tensor to the least number that its precision can safely divide by."""
    limits = torch.finfo(value.dtype)
    return value.clamp_min(limits.tiny / limits.eps)


def round_norm(norm: Tensor) -> Tensor:
    """Round an operator's norm to the nearest of 64 values for each doubling, among which is 1.

    A norm is a maximum, so it has no derivative at a tie, as for coil maps of unit gain. Rounded, it is a constant.
    """
    return torch.exp2(torch.log2(norm.detach()).mul(64).round() / 64)


def quantise(value: Tensor, per_octave: int = 16) -> Tensor:
    """Round a positive step size up to a fixed geometric grid with `per_octave` values for each doubling.

    Steps chosen from the data then stay constant under small changes of it, so back-propagation, which
    treats them as constants, gives the exact derivative. The offset keeps round numbers off the jumps.
    """
    offset = 0.137
    return torch.exp2((torch.ceil(per_octave * torch.log2(value.detach()) - offset) + offset) / per_octave)
