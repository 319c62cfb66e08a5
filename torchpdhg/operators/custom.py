"""Operators from a user's own function or another library, and numerical checks of their adjoints and norms."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data
from torchpdhg.core.devices import is_transformed, use_full_precision
from torchpdhg.core.linalg import apply_linear
from torchpdhg.core.module import is_opaque, list_modules
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import LinearOperator, Traits, Wrapper
from torchpdhg.operators.block import Stack
from torchpdhg.operators.elementary import Identity
from torchpdhg.operators.matrix import Matrix
from torchpdhg.operators.simplify import compute_once_for

# A fast normal operator, such as a Toeplitz product, is often a close approximation.
NORMAL_TOL = 1e-3


class Custom(LinearOperator):
    """An operator from a linear `function` (or module) on batches.

    Without `adjoint_function`, autograd derives the adjoint; `like`, an input of any batch size, then says
    what shape and kind (real or complex) the function takes. `solve` wraps a bare function this way itself.

    Args:
        norm: An upper bound on the operator's norm, which spares the 64 calls that estimate it.
        normal: x ↦ KᴴKx, if that is faster than the two in turn.
        check: False lets a pair through that is not quite adjoint, as many projectors are. The solution then
            has no gap, since it minimises no known objective.

    >>> K = Custom(lambda x: x.cumsum(1), like=torch.zeros(1, 3))
    >>> K.H(torch.ones(1, 3))
    tensor([[3., 2., 1.]])
    """

    def __init__(
        self,
        function: Callable[[Tree], Tree],
        adjoint_function: Callable[[Tree], Tree] | None = None,
        *,
        like: Tree | None = None,
        norm: float | None = None,
        normal: Callable[[Tree], Tree] | None = None,
        check: bool = True,
    ) -> None:
        super().__init__()
        if adjoint_function is None and like is None:
            raise ValueError("Custom needs adjoint_function, or like=x to derive the adjoint by autograd")
        if norm is not None and not 0 < float(norm) < math.inf:
            raise ValueError(f"norm must be a positive number, not {norm!r}")
        self.function, self.adjoint_function, self.normal_function = function, adjoint_function, normal
        self.bound, self.check = None if norm is None else float(norm), check
        self._domain = None if like is None else tree.apply(lambda x: [x.shape[1:], x.is_complex()], like)

    @property
    def traits(self) -> Traits:
        return Traits(cheap_normal=self.normal_function is not None)

    def forward(self, x: Tree) -> Tree:
        return self.function(x)

    def adjoint(self, y: Tree) -> Tree:
        if self.adjoint_function is not None:
            return self.adjoint_function(y)
        lead = tree.first(y)

        def make_zeros(space: list[Any]) -> Tensor:
            shape, is_complex = space
            dtype = tree.real_dtype(lead).to_complex() if is_complex else tree.real_dtype(lead)
            return torch.zeros((lead.shape[0], *shape), dtype=dtype, device=lead.device)

        return pull_back(self.function, tree.apply(make_zeros, self._domain), y)

    def normal(self, x: Tree) -> Tree:
        return self.adjoint(self(x)) if self.normal_function is None else self.normal_function(x)

    def norm_bound(self, like: Tree | None) -> float | None:
        return self.bound

    def _get_argument(self, name: str) -> Any:
        return {"like": None, "norm": self.bound, "normal": self.normal_function}.get(name, getattr(self, name, None))


class _LeaveInference(TorchFunctionMode):
    """A torch function mode that copies tensors made in inference mode, which autograd refuses to store."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, lambda t: t.clone() if t.is_inference() else t, (args, kwargs))
        return func(*args, **(kwargs or {}))


def pull_back(function: Callable[[Tree], Tree], x: Tree, cotangent: Tree) -> Tree:
    """Compute the vector-Jacobian product of a function at x, in any grad mode, differentiably if autograd is on."""
    differentiable = torch.is_grad_enabled()
    with (
        _LeaveInference() if torch.is_inference_mode_enabled() else nullcontext(),
        torch.inference_mode(False),
        torch.enable_grad(),
        # This graph is used at once, so an enclosing checkpoint must not discard it.
        torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved),
    ):
        inputs = [v.clone() if differentiable and v.requires_grad else v.detach().clone() for v in tree.leaves(x)]
        outputs = tree.leaves(function(tree.rebuild(x, [value.requires_grad_() for value in inputs])))
        if not all(output.requires_grad for output in outputs):
            raise ValueError("autograd cannot follow this function; write it in torch operations")
        seeds = [
            (seed if output.is_complex() else seed.real).to(output.dtype).clone()
            for seed, output in zip(tree.leaves(cotangent), outputs, strict=True)
        ]
        if differentiable and not (is_transformed() or any(v.requires_grad for v in tree.leaves((x, cotangent)))):
            differentiable = _has_other_leaves(outputs, inputs)
        grads = torch.autograd.grad(outputs, inputs, seeds, create_graph=differentiable, materialize_grads=True)
    return tree.rebuild(x, grads)


def _has_other_leaves(outputs: list[Tensor], inputs: list[Tensor]) -> bool:
    """Whether the autograd graph of `outputs` has a leaf tensor other than `inputs`, such as a captured parameter."""
    return any(all(leaf is not value for value in inputs) for leaf in find_leaves(outputs))


def find_leaves(outputs: list[Tensor]) -> Iterator[Tensor]:
    """Yield the leaf tensors of the autograd graph of `outputs`, which are those that get a gradient from them."""
    waiting: list[Any] = [output.grad_fn for output in outputs]
    seen = set()
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        if hasattr(node, "variable"):
            yield node.variable
        seen.add(node)
        waiting += [following for following, _ in node.next_functions]


def check_adjoint(operator: LinearOperator, like: Tree, tol: float | None = None) -> float:
    """Test an operator's adjoint by ⟨Kx, y⟩ = ⟨x, Kᴴy⟩, on random x (shaped as `like`) and y.

    Returns the relative mismatch, and raises `ValueError` if it is above `tol`, which defaults to a
    thousand rounding errors.
    """
    with torch.no_grad(), use_full_precision(tree.first(like)):
        x = tree.random_like(like, seed=1)
        return _require_adjoint(operator, x, operator(x), 1000 * tree.eps(like) if tol is None else tol)


def _require_adjoint(operator: LinearOperator, x: Tree, image: Tree, tol: float) -> float:
    y = tree.random_like(image, seed=2)
    back = operator.adjoint(y)
    if tree.shapes(back) != tree.shapes(x):
        raise ValueError(f"the adjoint returns shape {tree.shapes(back)}, but the input has {tree.shapes(x)}")
    size = tree.count_entries(x) ** 0.5
    typical = (tree.norm(image) * tree.norm(y) + tree.norm(x) * tree.norm(back)) / size
    mismatch = float(tree.ratio((tree.dot(image, y) - tree.dot(x, back)).abs(), typical).max())
    if not mismatch <= tol:
        raise ValueError(
            f"⟨Kx, y⟩ and ⟨x, Kᴴy⟩ differ by {mismatch:.1e}, relative: K is not linear or its adjoint is "
            "wrong; look at offsets, borders and conjugates, or pass Custom(check=False) for an unmatched pair"
        )
    return mismatch


def is_unmatched(term: nn.Module | None) -> bool:
    """Whether a module contains a `Custom` operator with `check=False`, whose adjoint may be only approximate."""
    return any(isinstance(part, Custom) and not part.check for part in list_modules(term))


def check_operator(operator: LinearOperator, like: Tree) -> None:
    """Check a user's operator on a random input, and raise if its adjoint, normal operator or norm bound is wrong.

    An error in any of them could make a reported duality gap false.
    """
    if is_opaque(operator) and not is_unmatched(operator):
        compute_once_for(operator, like, lambda: _test_claims(operator, like))


def _test_claims(operator: LinearOperator, like: Tree) -> None:
    tol, x = max(1e4 * tree.eps(like), 1e-5), tree.random_like(like, seed=1)
    with torch.no_grad():
        image = operator(x)
        _require_adjoint(operator, x, image, tol)
        energy, gain = tree.dot(image, image), tree.norm(image) / tree.norm(x)
        # One inner product tells a wrong normal operator without another call of the adjoint.
        stated = any(isinstance(part, LinearOperator) and part.traits.cheap_normal for part in list_modules(operator))
        if stated and not ((tree.dot(x, operator.normal(x)) - energy).abs() <= max(tol, NORMAL_TOL) * energy).all():
            raise ValueError("normal(x) is not Kᴴ(K(x)); correct it, or leave normal= out")
        is_square = tree.count_entries(x) == tree.count_entries(image)
        if operator.traits.unitary and (((gain - 1).abs() > tol).any() or not is_square):
            raise ValueError("the operator states that it is unitary, but changes the norm or the size of its input")
        bound = operator.norm_bound(like) if any(map(_has_stated_norm, list_modules(operator))) else None
        if bound is not None and (gain > (1 + tol) * bound).any():
            raise ValueError("norm= is below the gain of the operator on a random input; raise it, or leave it out")


def _has_stated_norm(part: Any) -> bool:
    if isinstance(part, Custom):
        return part.bound is not None
    is_leaf = [each for each in list_modules(part) if isinstance(each, LinearOperator)] == [part]
    return is_leaf and is_opaque(part) and type(part).norm_bound is not LinearOperator.norm_bound


class Foreign(Custom):
    """An operator from a SciPy or PyLops `LinearOperator`, or from a linear deepinv physics object without its noise.

    SciPy's runs on the CPU, on each sample as a vector, and passes gradients to its input alone. `shape` is that of
    one sample of x, if it is not a vector. A stacked physics gives a tuple. `norm` and `check` are those of `Custom`.

    >>> import numpy, scipy.sparse.linalg
    >>> Foreign(scipy.sparse.linalg.aslinearoperator(numpy.ones((1, 4))), (2, 2))(torch.ones(1, 2, 2))
    tensor([[4.]])
    """

    def __init__(
        self, source: Any, shape: Sequence[int] | None = None, *, norm: float | None = None, check: bool = True
    ) -> None:
        if not is_foreign(source):
            raise TypeError(f"{type(source).__name__} has neither matvec and rmatvec, nor A and A_adjoint")
        if hasattr(source, "rmatvec"):
            super().__init__(self._apply_by_numpy, self._apply_adjoint_by_numpy, norm=norm, check=check)
        else:
            super().__init__(self._apply_physics, source.A_adjoint, norm=norm, check=check)
        self.source, self.shape = source, shape

    def _apply_physics(self, x: Tensor) -> Tree:
        return _as_tree(self.source.A(x))

    def _multiply(self, x: Tensor, adjoint: bool = False) -> Tensor:
        rows = x.detach().flatten(1).resolve_conj().cpu().numpy()
        if rows.shape[1] != self.source.shape[not adjoint]:
            raise ValueError(
                f"an operator of shape {self.source.shape} cannot take samples of shape {tuple(x.shape[1:])}"
            )
        multiply = self.source.rmatvec if adjoint else self.source.matvec
        result = torch.from_numpy(np.stack([multiply(row).ravel() for row in rows]))
        result = result.to(x.device, x.dtype.to_complex() if result.is_complex() else x.dtype)
        return result.reshape(len(x), *self.shape) if adjoint and self.shape is not None else result

    def _apply_by_numpy(self, x: Tensor) -> Tensor:
        return apply_linear(self._multiply, lambda y: self._multiply(y, True).reshape(x.shape), x)

    def _apply_adjoint_by_numpy(self, y: Tensor) -> Tensor:
        return apply_linear(lambda y: self._multiply(y, True), self._multiply, y)


def _as_tree(value: Any) -> Any:
    """Convert deepinv's list of tensors to a tuple, and return anything else as it is."""
    return tuple(value.x) if type(value).__name__ == "TensorList" else value


class _Joined(Wrapper):
    """An operator with several outputs, which are laid end to end in one vector for each sample."""

    def __init__(self, operator: LinearOperator, parts: Sequence[Tensor]) -> None:
        super().__init__(operator)
        self.spaces = [(part.shape[1:], part.is_complex()) for part in parts]

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([part.flatten(1) for part in tree.leaves(self.operator(x))], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        pieces = zip(y.split([shape.numel() for shape, _ in self.spaces], 1), self.spaces, strict=True)
        parts = tuple((own if is_complex else own.real).reshape(-1, *shape) for own, (shape, is_complex) in pieces)
        return self.operator.adjoint(parts)


def join_measurements(A: Any, y: Any) -> tuple[Any, Any]:
    """Turn a stack of operators and its several measurements into one operator and one (B, n) tensor.

    Any other A and y are returned as they are.
    """
    stacked = A.source if isinstance(A, Foreign) else A
    stacked = stacked.operators if isinstance(stacked, Stack) else getattr(stacked, "physics_list", stacked)
    if not isinstance(stacked, (tuple, list)) or len(stacked) < 2:
        return A, y
    if not isinstance(y := _as_tree(y), (tuple, list)) or len(y) != len(stacked):
        raise ValueError(f"A is a stack of {len(stacked)} operators, so y must be a tuple of their measurements")
    parts = [as_data(part, "y") for part in y]
    if any(part.ndim < 2 or len(part) != len(parts[0]) for part in parts):
        raise ValueError(f"y has shapes {tree.shapes(tuple(parts))}, but each must start with the same batch axis")
    return _Joined(as_operator(A, name="A"), parts), torch.cat([part.flatten(1) for part in parts], 1)


def is_foreign(value: Any) -> bool:
    return hasattr(value, "rmatvec") or (isinstance(value, nn.Module) and hasattr(value, "A_adjoint"))


def refuse_nonlinear(value: Any, name: str) -> None:
    """Raise an error if a `Nonlinear` operator was given where a linear one is needed."""
    if getattr(value, "is_nonlinear", False):
        raise TypeError(
            f"{name} must be linear, but is a Nonlinear operator; put the whole model in its function, and pass it "
            "to reconstruct(Nonlinear(forward), y, start=x0)"
        )


def as_operator(value: Any, like: Tree | None = None, name: str = "K") -> LinearOperator:
    """Convert a matrix, a function, a tuple of operators or None (the identity) to a `LinearOperator`.

    A function needs an example input `like`, from which autograd derives its adjoint.
    """
    if value is None:
        return Identity()
    if isinstance(value, LinearOperator) and type(value).adjoint is not LinearOperator.adjoint:
        return value
    refuse_nonlinear(value, name)
    if isinstance(value, (tuple, list)):
        return Stack(*[as_operator(part, like, name) for part in value])
    if is_foreign(value):
        return Foreign(value, like.shape[1:] if isinstance(like, Tensor) else None)
    if isinstance(value, type) or hasattr(value, "prox"):
        raise TypeError(f"{name} must be an operator, not {value!r:.60}; the order is solve(f, g, K, x0)")
    if hasattr(value, "A") and hasattr(value, "A_dagger"):
        raise TypeError(f"{name} is a physics object with no A_adjoint, so it is not linear")
    if callable(value) and like is None:
        raise TypeError(f"{name} is a bare function, whose input is unknown; pass Custom({name}, like=x)")
    return Custom(value, like=like) if callable(value) else Matrix(value)
