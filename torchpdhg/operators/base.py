"""The interface of linear operators, and their adjoints, multiples, products and sums."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import apply_linear, restrict
from torchpdhg.core.module import Module, match_precision, reset_stale_abilities
from torchpdhg.core.placement import follow_inputs
from torchpdhg.core.scalars import is_number
from torchpdhg.core.tree import Tree
from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.kernels.lanczos import estimate_norm

Resolvent = Callable[[Tree, Tensor], Tree]
ABILITIES = (
    *("traits", "normal", "norm_bound", "normal_spectrum", "normal_resolvent", "adjoint_pseudo_inverse"),
    *("entry_magnitudes", "specialised_for", "select_samples", "split_measurements", "data_preconditioner"),
    *("as_blocks", "_make_range_zeros", "_apply_normal_after"),
)


class Traits(NamedTuple):
    """The properties that a linear operator declares, such as being unitary, from which solvers choose fast paths.

    Each default is safe for any operator. Pass them by keyword.

    Attributes:
        self_contained: It holds every tensor that it uses, takes any precision and batch size, and has an exact
            adjoint. A solve then skips the dot test, and lets finished samples leave the batch.
        unitary: KᴴK = KKᴴ = I.
        cheap_normal: `normal` costs less than `forward` and `adjoint` together.
        direct_resolvent: `normal_resolvent` does not iterate.
        cheap_resolvent: `normal_resolvent` costs about as much as `forward`.
        spatial_axes: The number of image axes along which it takes differences or wavelet details.
        gradient_order: 1 for the gradient of an image, and 2 for TGV's operator on an image and a vector field.
        null_space: If `adjoint_pseudo_inverse` is given, what K maps to zero: 1 for constants, or 2 for straight lines.
        matrix: It is a matrix, whose rows and columns may each have a unit of their own.
        exact_entries: `entry_magnitudes` is exact and cheap, so that it can be equilibrated together with a matrix.
    """

    self_contained: bool = False
    unitary: bool = False
    cheap_normal: bool = False
    direct_resolvent: bool = False
    cheap_resolvent: bool = False
    spatial_axes: int = 0
    gradient_order: int = 0
    null_space: int = 0
    matrix: bool = False
    exact_entries: bool = False


def make_traits(*parts: Any, **stated: Any) -> Traits:
    """Build an operator's property flags from keywords; it is free of unregistered tensors only if all `parts` are."""
    return Traits(all(part.traits.self_contained for part in parts), **stated)


class LinearOperator(Module):
    """A linear map on batches: `K(x)`, `K.H`, `K @ L`, `K + L`, `2 * K` and `K.norm()`.

    A subclass defines `forward` and `adjoint`. Given only a forward function, use `Custom`. `traits` and the other
    methods state abilities that make a solve faster, and each has a default that works. A subclass that overrides a
    parent's `forward` or `adjoint` gets those defaults back, for all that it does not state again.

    >>> from torchpdhg.operators import Gradient, Identity
    >>> K = Identity() + 2 * (Gradient(1).H @ Gradient(1))
    >>> K(torch.tensor([[0.0, 1.0, 0.0]]))
    tensor([[-2.,  5., -2.]])
    """

    traits: Any = Traits()
    # Whether composing with it changes little of another operator's norm, and of its spectrum.
    _keeps_length = _keeps_frequencies = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        follow_inputs(cls)
        reset_stale_abilities(cls, LinearOperator, dict.fromkeys(ABILITIES, ("forward", "adjoint")))

    def forward(self, x: Tree) -> Tree:
        raise NotImplementedError(f"{type(self).__name__} defines no forward method")

    def adjoint(self, y: Tree) -> Tree:
        """Apply the adjoint operator: Kᴴy."""
        raise NotImplementedError(
            f"{type(self).__name__} defines no adjoint; define one, or wrap it in Custom(K, like=x) to have "
            "autograd derive it"
        )

    def normal(self, x: Tree) -> Tree:
        """Apply the normal operator: KᴴKx."""
        return self.adjoint(self(x))

    def _apply_normal_after(self, inner: "LinearOperator", x: Tree) -> Tree:
        """Apply the normal operator of `self @ inner`, which a kernel may do in one pass."""
        return inner.adjoint(self.normal(inner(x)))

    def norm(self, like: Tree | None = None) -> Tensor:
        """Compute an upper bound on the operator norm, in float64: one for all samples or one for each.

        `like` is an input of the right shape. Operators with no closed-form bound need it. Nothing is
        cached, so the bound always describes the operator as it is now.
        """
        with torch.no_grad():
            bound = self.norm_bound(like)
        if bound is None:
            if like is None:
                raise ValueError(f"the norm of {type(self).__name__} depends on its input; call norm(like=x)")
            return estimate_norm(self.normal, like)
        if isinstance(bound, Tensor):
            return tree.double(bound)
        lead = torch.empty(()) if like is None else tree.first(like)
        return torch.full((), bound, dtype=tree.widest(lead), device=lead.device)

    def norm_bound(self, like: Tree | None) -> Tensor | float | None:
        """Return a closed-form upper bound on the operator norm, or None to have it estimated by the Lanczos method."""
        return 1.0 if self.traits.unitary else None

    def specialised_for(self, like: Tree) -> "LinearOperator":
        """Return an equivalent operator with its constants precomputed for inputs of the shape and dtype of `like`."""
        return self

    def select_samples(self, index: Tensor, like: Tree) -> "LinearOperator":
        """Restrict the operator to the samples at `index` of the batch, given an example `like` of the full input.

        It is called only on operators whose `traits.self_contained` is true.

        By default, a held tensor counts as one for each sample if it has as many axes as the input.
        """
        x = tree.first(like)
        batched = {name: value for name, value in self._get_own_tensors().items() if value.ndim >= x.ndim}
        return self._replace(**{name: tree.select(value, index, len(x)) for name, value in batched.items()})

    def as_blocks(self) -> list[list["LinearOperator | None"]]:
        """Return the operator as the rows of a block matrix, with None for a zero block.

        Each block gets its own step sizes.
        """
        return [[self]]

    def entry_magnitudes(self, power: int) -> "LinearOperator":
        """Return the operator whose matrix entries are |Kᵢⱼ|^power, or bounds on them, for diagonal preconditioning."""
        raise ValueError(
            f"diagonal steps need the entries of K, which {type(self).__name__} does not give; "
            "use method='auto', which balances blocks without them"
        )

    def normal_spectrum(self, like: Tree) -> Tensor | None:
        """Return the eigenvalues of a circulant approximation of KᴴK, up to scale, for use in a preconditioner.

        They broadcast against x, in the order of a plain FFT, and vary only along the batch and in space. One number
        for each sample asks for no preconditioner. With None, a solve to a tolerance estimates them from two impulses.
        """
        return None

    def data_preconditioner(self, y: Tensor) -> "LinearOperator | None":
        """Return a filter P on measurements such as y that roughly equalises the singular values of PK, or None.

        Networks learn faster on the filtered data.
        """
        return None

    def split_measurements(self, y: Tensor) -> list[tuple["LinearOperator", Any]]:
        """Split the operator into measurement subsets for stochastic PDHG, each paired with its index into y."""
        return [(self, ...)]

    def adjoint_pseudo_inverse(self, r: Tensor) -> Tensor:
        """Compute the least-norm q with Kᴴq = r, for an r orthogonal to the null space of K.

        It gives inverse problems a duality gap. It is asked only of a unitary operator, or one with a `null_space`.
        """
        return self(r)

    def normal_resolvent(self, like: Tree) -> Resolvent:
        """Return a function (v, t) ↦ (I + t·KᴴK)⁻¹v, where t holds one number per sample.

        By default it uses conjugate gradients, without autograd.
        """
        if self.traits.unitary:
            return lambda v, t: tree.divide(v, 1 + t)

        def solve(v: Tree, t: Tensor) -> Tree:
            def multiply(x: Tree) -> Tree:
                return tree.add_scaled(x, t, restrict(self.normal(x), x))

            return solve_cg(multiply, v, None, steps=500, tol=10 * tree.eps(v))

        return solve

    def _make_range_zeros(self, x: Tree) -> Tree:
        with torch.no_grad():
            image = self(x)
        if any(leaf.shape[:1] != tree.first(x).shape[:1] for leaf in tree.leaves(image)):
            raise ValueError(f"K maps shape {tree.shapes(x)} to {tree.shapes(image)}; it must keep the batch axis")
        return tree.apply(lambda leaf: leaf.new_zeros(()).expand(leaf.shape), image)

    @property
    def H(self) -> "LinearOperator":
        """The adjoint Kᴴ, as an operator."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if getattr(other, "is_nonlinear", False):
            return NotImplemented
        return Composition(self, other) if isinstance(other, LinearOperator) else self(other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + (-other)

    def __mul__(self, factor: Any) -> "LinearOperator":
        if not (is_number(factor) or (isinstance(factor, Tensor) and factor.ndim == 0)):
            raise TypeError("an operator is multiplied by a scalar; use @ to compose, or Diagonal for a map")
        return Multiple(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1.0


def make_range_zeros(operator: LinearOperator, x: Tree) -> Tree:
    """Return zeros with the shape and dtype of `operator(x)`, as an expanded view that takes no memory."""
    return operator._make_range_zeros(x)


class MatrixFree(LinearOperator):
    """A base for operators with no parameters that backpropagate by their adjoint, so autograd saves no activations.

    A subclass defines `_forward` and `_adjoint`.
    """

    _forward: Callable[[Tensor], Tensor]
    _adjoint: Callable[[Tensor], Tensor]

    def forward(self, x: Tensor) -> Tensor:
        return apply_linear(self._forward, self._adjoint, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return apply_linear(self._adjoint, self._forward, y)


class Wrapper(LinearOperator):
    """A base class for operators that wrap another operator K, and by default use its KᴴK, spectrum and norm."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator, self.traits = operator, make_traits(operator, cheap_normal=operator.traits.cheap_normal)

    def normal(self, x: Tree) -> Tree:
        return self.operator.normal(x)

    def norm_bound(self, like: Tree | None) -> Tensor | float | None:
        return self.operator.norm_bound(like)

    def normal_spectrum(self, like: Tree) -> Tensor | None:
        return self.operator.normal_spectrum(like)

    def specialised_for(self, like: Tree) -> LinearOperator:
        return self._replace(operator=self.operator.specialised_for(like))

    def select_samples(self, index: Tensor, like: Tree) -> LinearOperator:
        return self._replace(operator=self.operator.select_samples(index, like))


class Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator, self.traits = operator, make_traits(operator, unitary=operator.traits.unitary)

    def select_samples(self, index: Tensor, like: Tree) -> LinearOperator:
        return Adjoint(self.operator.select_samples(index, make_range_zeros(self, like)))

    def forward(self, x: Tree) -> Tree:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tree) -> Tree:
        return self.operator(y)

    def norm_bound(self, like: Tree | None) -> Tensor | float | None:
        return self.operator.norm_bound(None if like is None else self(like))

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self.operator.entry_magnitudes(power).H

    @property
    def H(self) -> LinearOperator:
        return self.operator


class Multiple(Wrapper):
    """An operator times a factor, which is a number or a (B,) tensor. Written `factor * K`."""

    factor: Any

    def __init__(self, operator: LinearOperator, factor: complex | Tensor) -> None:
        super().__init__(operator)
        self._keep("factor", factor)

    def select_samples(self, index: Tensor, like: Tree) -> LinearOperator:
        factor = tree.select(self.factor, index, len(tree.first(like)))
        return self._replace(operator=self.operator.select_samples(index, like), factor=factor)

    def forward(self, x: Tree) -> Tree:
        return _multiply(self.factor, self.operator(x))

    def adjoint(self, y: Tree) -> Tree:
        factor = self.factor.conj() if isinstance(self.factor, Tensor) else self.factor.conjugate()
        return self.operator.adjoint(_multiply(factor, y))

    def normal(self, x: Tree) -> Tree:
        return _multiply(abs(self.factor) ** 2, self.operator.normal(x))

    def specialised_for(self, like: Tree) -> LinearOperator:
        return Multiple(self.operator.specialised_for(like), self.factor)

    def norm_bound(self, like: Tree | None) -> Tensor | float | None:
        bound = self.operator.norm_bound(like)
        return None if bound is None else abs(self.factor) * bound

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return Multiple(self.operator.entry_magnitudes(power), abs(self.factor) ** power)

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        return [(Multiple(part, self.factor), index) for part, index in self.operator.split_measurements(y)]


def _multiply(factor: Any, x: Tree) -> Tree:
    return tree.apply(lambda leaf: tree.spread(match_precision(factor, leaf), leaf) * leaf, x)


class Composition(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        unitary = outer.traits.unitary and inner.traits.unitary
        self.traits = make_traits(outer, inner, unitary=unitary, cheap_normal=outer.traits.cheap_normal)

    def select_samples(self, index: Tensor, like: Tree) -> LinearOperator:
        outer = self.outer.select_samples(index, make_range_zeros(self.inner, like))
        return Composition(outer, self.inner.select_samples(index, like))

    def forward(self, x: Tree) -> Tree:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tree) -> Tree:
        return self.inner.adjoint(self.outer.adjoint(y))

    def normal(self, x: Tree) -> Tree:
        return self.outer._apply_normal_after(self.inner, x)

    def _make_range_zeros(self, x: Tree) -> Tree:
        if not self.inner._keeps_length:
            return super()._make_range_zeros(x)
        with torch.no_grad():
            return self.outer._make_range_zeros(self.inner(x))

    def specialised_for(self, like: Tree) -> LinearOperator:
        inner = self.inner.specialised_for(like)
        if type(self.outer).specialised_for is LinearOperator.specialised_for:
            return Composition(self.outer, inner)
        with torch.no_grad():
            between = inner(like)
        return Composition(self.outer.specialised_for(between), inner)

    def norm_bound(self, like: Tree | None) -> Tensor | float | None:
        if like is not None and not any(part._keeps_length or part.traits.unitary for part in (self.outer, self.inner)):
            return None  # The product of the norms can be far too large.
        outer = self.outer.norm_bound(None if like is None else self.inner(like))
        inner = self.inner.norm_bound(like)
        return None if outer is None or inner is None else outer * inner

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self.outer.entry_magnitudes(power) @ self.inner.entry_magnitudes(power)

    def normal_spectrum(self, like: Tree) -> Tensor | None:
        return self.outer.normal_spectrum(like) if self.inner._keeps_frequencies else None

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        return [(part @ self.inner, index) for part, index in self.outer.split_measurements(y)]


class Sum(LinearOperator):
    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        super().__init__()
        self.left, self.right, self.traits = left, right, make_traits(left, right)

    def select_samples(self, index: Tensor, like: Tree) -> LinearOperator:
        return Sum(self.left.select_samples(index, like), self.right.select_samples(index, like))

    def forward(self, x: Tree) -> Tree:
        return tree.add(self.left(x), self.right(x))

    def adjoint(self, y: Tree) -> Tree:
        return tree.add(self.left.adjoint(y), self.right.adjoint(y))

    def specialised_for(self, like: Tree) -> LinearOperator:
        return Sum(self.left.specialised_for(like), self.right.specialised_for(like))

    def norm_bound(self, like: Tree | None) -> Tensor | float | None:
        if like is not None:
            return None  # The sum of the norms can be far too large.
        left, right = self.left.norm_bound(None), self.right.norm_bound(None)
        return None if left is None or right is None else left + right

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self.left.entry_magnitudes(power) + self.right.entry_magnitudes(power)
