"""The interface of convex functions, and their multiples, translations, compositions and sums."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_nonnegative
from torchpdhg.core.devices import is_readable
from torchpdhg.core.linalg import restrict
from torchpdhg.core.module import Module, match_precision, reset_stale_abilities
from torchpdhg.core.placement import follow_inputs
from torchpdhg.core.scalars import is_number
from torchpdhg.core.tree import Tree
from torchpdhg.functions.scaling import Scales, make_scales, probe_scales, search_scaling
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.custom import refuse_nonlinear

# Each ability, with the methods whose override makes an inherited one stale.
ABILITIES = {
    **dict.fromkeys(
        ("traits", "specialised_for", "as_composition", "as_sum", "conjugate_argmax", "typical_scales", "usable_step"),
        ("forward", "prox", "prox_conjugate", "conjugate", "gradient"),
    ),
    "prox_conjugate": ("prox",),
    "conjugate": ("forward",),
    "dual_scaling": ("forward", "conjugate"),
}


class Traits(NamedTuple):
    """The properties that a convex function declares, such as being separable, from which solvers choose fast paths.

    Each default is safe for any function. Pass them by keyword.

    Attributes:
        self_contained: It holds every tensor that it uses, takes any precision and batch size, and has a prox that
            autograd can differentiate. A solve may then polish in float64, and let finished samples leave the batch.
        separable: Its prox acts on each entry alone, and takes a step for each.
        nonnegative: Its value is never below zero.
        zero: Its value is zero everywhere.
        norm: It is a norm or a smoothed one, and so is finite, even, and least at zero.
        curved: It has curvature somewhere, which a term of a linear program has not.
        quadratic: It is a weighted sum of squared differences from a target.
        constraint: It is infinite somewhere.
    """

    self_contained: bool = False
    separable: bool = False
    nonnegative: bool = False
    zero: bool = False
    norm: bool = False
    curved: bool = False
    quadratic: bool = False
    constraint: bool = False


class Function(Module):
    """The base class of closed convex functions, evaluated per sample of a batch: `f(x)` is a (B,) float64 tensor.

    A subclass needs only `prox`. With `forward` a solution reports its objective, and with `conjugate` too,
    its duality gap. `2 * f` scales, `f + g` adds, `f @ A` composes, and `f.translated(b)` is x ↦ f(x − b).

    A `step` is a number, a (B,) tensor, or a tensor that broadcasts against x and is constant over the
    entries that the function couples.

    `traits` and the other methods state abilities that make a solve faster, and each has a default that works. A
    subclass that overrides a parent's value or prox gets those defaults back, for all that it does not state again.
    """

    traits: Any = Traits()
    # The attributes that must not be negative, and that may hold one number for each sample.
    _weight_names: tuple[str, ...] = ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        follow_inputs(cls)
        reset_stale_abilities(cls, Function, ABILITIES)

    def forward(self, x: Tree) -> Tensor:
        """The value f(x) of each sample; NaN if it is unknown."""
        return tree.fill(x, math.nan)

    def prox(self, x: Tree, step: Any) -> Tree:
        """The proximal map: argmin_u f(u) + ‖u − x‖² / (2·step)."""
        raise NotImplementedError(f"{type(self).__name__} has no prox; if it is smooth, pass it as smooth=")

    def conjugate(self, y: Tree) -> Tensor:
        """The convex conjugate f*(y) = sup_x ⟨x, y⟩ − f(x); NaN if it is unknown."""
        return tree.fill(y, math.nan)

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        """The proximal map of the conjugate f*; by default from Moreau's identity."""
        point = tree.divide(y, step)
        # In this order, an entry that the prox leaves alone gets a dual of exactly zero.
        return tree.scale(tree.sub(point, self.prox(point, tree.reciprocal(step))), step)

    def gradient(self, x: Tree) -> Tree:
        """The gradient ∇f(x), for a smooth function."""
        raise NotImplementedError(f"{type(self).__name__} is not smooth; pass it as f or g, not as smooth=")

    def lipschitz(self, like: Tree) -> Tensor | float | None:
        """A Lipschitz constant of the gradient on inputs shaped as `like`; None if f is not smooth."""
        return None

    def strong_convexity(self, like: Tree) -> Tensor | float:
        """A modulus of strong convexity: a γ ≥ 0 for which f − (γ/2)‖·‖² is convex."""
        return 0.0

    def translated(self, shift: Any) -> "Function":
        return Translated(self, shift)

    def __mul__(self, factor: Any) -> "Function":
        return Scaled(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: "Function") -> "Function":
        return Summed(self, other) if isinstance(other, Function) else NotImplemented

    def __matmul__(self, operator: LinearOperator) -> "Function":
        refuse_nonlinear(operator, "the operator inside a convex function")
        return Composed(self, operator)

    def dual_scaling(self, y: Tree) -> Tensor:
        """Find each sample's largest s ≤ 1 for which the conjugate f*(s·y) is finite, or NaN if there is none."""
        return search_scaling(self.conjugate, y)

    def conjugate_argmax(self, y: Tree) -> Tree:
        """Compute the conjugate's gradient, argmax_x ⟨x, y⟩ − f(x).

        For a separable f, an entry is ±∞ if the objective grows without bound in that direction.
        """
        raise NotImplementedError(f"{type(self).__name__} does not give the gradient of its conjugate")

    def typical_scales(self, like: Tree) -> Scales:
        """Estimate the function's minimiser norm, subgradient norm and curvature, for choosing initial step sizes.

        Each is 0 if unknown. By default they are measured from two values and three proxes.
        """
        stated = type(self).forward is not Function.forward and type(self).prox is not Function.prox
        return probe_scales(self, like) if stated else make_scales(like)

    def usable_step(self, step: Tree) -> Tree:
        """Reduce per-element step sizes to their minimum over each group of elements that the prox couples."""
        if self.traits.separable:
            return step
        least = torch.stack([leaf.reshape(len(leaf), -1).amin(1) for leaf in tree.leaves(step)]).amin(0)
        return tree.apply(lambda leaf: tree.spread(least, leaf), step)

    def as_sum(self) -> list["Function"]:
        """Return the summands if the function is a separable sum f₁(x₁) + f₂(x₂) + …, and otherwise `[self]`.

        Each summand's variable gets its own step sizes.
        """
        return [self]

    def as_composition(self, like: Tree) -> tuple["Function", LinearOperator] | None:
        """Return the pair (φ, A) if the function is x ↦ φ(Ax), so that a solver can use the prox of φ, and else None.

        `like` is an example input.
        """
        return None

    def specialised_for(self, like: Tree) -> "Function":
        """Return an equivalent function with its constants precomputed for inputs of the shape and dtype of `like`."""
        return self

    def select_samples(self, index: Tensor, like: Tree) -> "Function":
        """Restrict the function to the samples at `index` of the batch, given an example `like` of the full input.

        It is called only on functions whose `traits.self_contained` is true.

        By default, a held tensor counts as one for each sample if it has as many axes as the input, and a held function
        takes the same input.
        """
        x, parts = tree.first(like), {}
        for name, value in self._get_own_tensors().items():
            if value.ndim >= x.ndim:
                parts[name] = tree.select(value, index, len(x))
            elif name in self._weight_names and value.shape[:1] == (value.numel(),) == x.shape[:1]:
                # A weight gets all its axes, or it could be taken for one per entry once the batch has that length.
                parts[name] = tree.spread(value.flatten(), x)[index]
        inner = {name: part for name, part in self._modules.items() if isinstance(part, Function)}
        return self._replace(**parts, **{name: part.select_samples(index, like) for name, part in inner.items()})

    def _keep_weight(self, name: str, value: Any) -> None:
        weight = value if is_number(value) else as_tensor(value, name)
        require_nonnegative(weight, name)
        self._keep(name, weight, value)
        self._weight_names = (*self._weight_names, name)

    def _align(self, name: str, x: Tensor) -> Any:
        """Return the attribute `name`, such as a weight, shaped to broadcast against x and in the precision of x."""
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        label = f"{name} of {type(self).__name__}"
        if name in self._weight_names and value.shape == x.shape[:1] and len(x) > 1:
            if x.shape == (len(x), len(x)):
                raise ValueError(
                    f"{label} could be one per sample or one per entry; give it shape ({len(x)}, 1) or (1, {len(x)})"
                )
            value = value.reshape((-1,) + (1,) * (x.ndim - 1))
        require_broadcast(value, label, x.shape, "its argument")
        if value.is_complex() and not x.is_complex():
            raise ValueError(f"{label} is complex but its argument is real; make x0 complex")
        return match_precision(value, x)

    def _align_samples(self, name: str, x: Tensor) -> Tensor:
        """Return the attribute `name`, a number or one per sample, as a (B,) tensor in the precision of x."""
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return tree.fill(x, value).to(tree.real_dtype(x))
        if value.numel() != 1 and not value.numel() == len(value) == len(x):
            raise ValueError(
                f"{name} of {type(self).__name__} has shape {tuple(value.shape)}; pass a number or one per sample"
            )
        return match_precision(value, x).to(x.device).reshape(-1).expand(len(x))

    def _require_real(self, x: Tensor) -> None:
        if x.is_complex():
            raise ValueError(f"{type(self).__name__} needs ordered values, but its argument is complex")


class Wrapper(Function):
    """A base class for convex functions built from one inner function, whose properties they take by default."""

    def __init__(self, function: Function) -> None:
        super().__init__()
        if not isinstance(function, Function):
            raise TypeError(f"expected a Function, not {type(function).__name__}; wrap a prox in Prox")
        self.function = function

    @property
    def traits(self) -> Traits:
        return self.function.traits

    def typical_scales(self, like: Tree) -> Scales:
        return Scales(*self.function.typical_scales(like))

    def usable_step(self, step: Tree) -> Tree:
        return self.function.usable_step(step)

    def strong_convexity(self, like: Tree) -> Tensor | float:
        return self.function.strong_convexity(like)


class Scaled(Wrapper):
    """A function times a positive factor, which is a number or one per sample. Written `factor * f`."""

    factor: Any

    def __init__(self, function: Function, factor: Any) -> None:
        super().__init__(function)
        self._keep_weight("factor", factor)
        value = torch.as_tensor(self.factor)
        if is_readable(value) and not value.all():
            raise ValueError("factor must be positive; for no term at all, use Zero()")

    def _align_factor(self, x: Tree) -> Any:
        return self._align_samples("factor", tree.first(x)) if isinstance(self.factor, Tensor) else self.factor

    def _scale_step(self, step: Any, factor: Any, x: Tree) -> Tree:
        return tree.apply(lambda leaf, s: tree.spread(s, leaf) * tree.spread(factor, leaf), x, step)

    def forward(self, x: Tree) -> Tensor:
        return self._align_factor(x) * self.function(x)

    def prox(self, x: Tree, step: Any) -> Tree:
        return self.function.prox(x, self._scale_step(step, self._align_factor(x), x))

    def conjugate(self, y: Tree) -> Tensor:
        factor = self._align_factor(y)
        return factor * self.function.conjugate(tree.divide(y, factor))

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        factor = self._align_factor(y)
        inner = self.function.prox_conjugate(tree.divide(y, factor), self._scale_step(step, 1 / factor, y))
        return tree.scale(inner, factor)

    def gradient(self, x: Tree) -> Tree:
        return tree.scale(self.function.gradient(x), self._align_factor(x))

    def lipschitz(self, like: Tree) -> Tensor | float | None:
        inner = self.function.lipschitz(like)
        return None if inner is None else tree.detach(self._align_factor(like)) * inner

    def strong_convexity(self, like: Tree) -> Tensor | float:
        inner = self.function.strong_convexity(like)
        return 0.0 if is_zero(inner) else tree.detach(self._align_factor(like)) * inner

    def dual_scaling(self, y: Tree) -> Tensor:
        return self.function.dual_scaling(tree.divide(y, self._align_factor(y)))

    def conjugate_argmax(self, y: Tree) -> Tree:
        return self.function.conjugate_argmax(tree.divide(y, self._align_factor(y)))

    def typical_scales(self, like: Tree) -> Scales:
        size, slope, curvature = self.function.typical_scales(like)
        return Scales(size, self._align_factor(like) * slope, self._align_factor(like) * curvature)


class Translated(Wrapper):
    """A shifted function, x ↦ f(x − shift). Written `f.translated(shift)`."""

    shift: Any

    def __init__(self, function: Function, shift: Any) -> None:
        super().__init__(function)
        self._keep("shift", shift)

    @property
    def traits(self) -> Traits:
        return self.function.traits._replace(norm=False)

    def _align_shift(self, x: Tensor) -> Tensor:
        shift = self._align("shift", x)
        return shift.expand_as(x) if isinstance(shift, Tensor) else torch.full_like(x, shift)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x - self._align_shift(x))

    def prox(self, x: Tensor, step: Any) -> Tensor:
        shift = self._align_shift(x)
        return shift + self.function.prox(x - shift, step)

    def conjugate(self, y: Tensor) -> Tensor:
        return self.function.conjugate(y) + tree.dot(self._align_shift(y), y)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return self.function.prox_conjugate(tree.add_scaled(y, step, self._align_shift(y), -1), step)

    def gradient(self, x: Tensor) -> Tensor:
        return self.function.gradient(x - self._align_shift(x))

    def lipschitz(self, like: Tensor) -> Tensor | float | None:
        return self.function.lipschitz(like)

    def dual_scaling(self, y: Tensor) -> Tensor:
        return self.function.dual_scaling(y)

    def conjugate_argmax(self, y: Tensor) -> Tensor:
        return self._align_shift(y) + self.function.conjugate_argmax(y)

    def typical_scales(self, like: Tensor) -> Scales:
        inner = super().typical_scales(like)
        return inner._replace(size=torch.maximum(tree.norm(self._align_shift(like)), inner.size))


class Composed(Function):
    """The composition x ↦ f(Ax), written `f @ A`, which is smooth if f is and has a prox if A is unitary."""

    def __init__(self, function: Function, operator: LinearOperator) -> None:
        super().__init__()
        if not isinstance(operator, LinearOperator):
            raise TypeError("f @ A takes an operator; wrap a tensor in Matrix and a function in Custom")
        self.function, self.operator = function, operator

    @property
    def traits(self) -> Traits:
        return self.function.traits._replace(separable=False, zero=False, norm=False, quadratic=False)

    def as_composition(self, like: Tree) -> tuple[Function, LinearOperator]:
        return self.function, self.operator

    def select_samples(self, index: Tensor, like: Tree) -> Function:
        function = self.function.select_samples(index, make_range_zeros(self.operator, like))
        return Composed(function, self.operator.select_samples(index, like))

    def forward(self, x: Tree) -> Tensor:
        return self.function(self.operator(x))

    def _rotate(self, x: Tree) -> Tree | None:
        image = self.operator(x) if self.operator.traits.unitary else None
        # A real variable does not reach all of a complex transform's range.
        return image if image is not None and tree.first(image).dtype == tree.first(x).dtype else None

    def prox(self, x: Tree, step: Any) -> Tree:
        image = self._rotate(x)
        if image is None:
            raise NotImplementedError(
                "f @ A has a prox only for a unitary A (with complex x, if A is complex); pass f as g and A "
                "as K, or use LeastSquares for a squared error"
            )
        return self.operator.adjoint(self.function.prox(image, step))

    def conjugate(self, y: Tree) -> Tensor:
        image = self._rotate(y)
        return super().conjugate(y) if image is None else self.function.conjugate(image)

    def dual_scaling(self, y: Tree) -> Tensor:
        image = self._rotate(y)
        return tree.fill(y, 1.0) if image is None else self.function.dual_scaling(image)

    def gradient(self, x: Tree) -> Tree:
        return restrict(self.operator.adjoint(self.function.gradient(self.operator(x))), x)

    def lipschitz(self, like: Tree) -> Tensor | None:
        inner = self.function.lipschitz(make_range_zeros(self.operator, like))
        return None if inner is None else inner * self.operator.norm(like) ** 2

    def typical_scales(self, like: Tree) -> Scales:
        size, slope, curvature = self.function.typical_scales(make_range_zeros(self.operator, like))
        norm = self.operator.norm(like)
        return Scales(tree.ratio(size, norm), norm * slope, norm**2 * curvature)


class Summed(Function):
    """A sum of functions of the same argument, `f + g`: smooth if all are, with a prox if all but one are affine.

    As the f of `solve`, it may also hold a `Box` beside a separable function, and any smooth functions.
    """

    def __init__(self, *functions: Function) -> None:
        super().__init__()
        terms = [part for each in functions for part in (each.functions if isinstance(each, Summed) else [each])]
        self.functions: Any = nn.ModuleList(terms)

    @property
    def traits(self) -> Traits:
        return combine_traits(self.functions)

    def split_affine(self, like: Tree) -> tuple[Function, list[Function]] | None:
        """Split the sum into one summand and a list of affine ones, or return None if two or more are not affine."""
        main, *others = sorted(self.functions, key=lambda function: is_affine(function, like))
        return (main, others) if all(is_affine(function, like) for function in others) else None

    def _split_slope(self, like: Tree) -> tuple[Function, Tree]:
        if (parts := self.split_affine(like)) is None:
            raise NotImplementedError(
                f"the sum of {' and '.join(type(function).__name__ for function in self.functions)} has no prox; pass "
                "its terms apart, as g=(g1, g2) with K=(K, K), and Identity() as the K of a function of x itself"
            )
        return parts[0], reduce(tree.add, [function.gradient(tree.zeros_like(like)) for function in parts[1]])

    def forward(self, x: Tree) -> Tensor:
        return reduce(torch.add, [function(x) for function in self.functions])

    def prox(self, x: Tree, step: Any) -> Tree:
        main, slope = self._split_slope(x)
        return main.prox(tree.add_scaled(x, step, slope, -1), step)

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        main, slope = self._split_slope(y)
        return tree.add(slope, main.prox_conjugate(tree.sub(y, slope), step))

    def conjugate(self, y: Tree) -> Tensor:
        if (parts := self.split_affine(y)) is None:
            return super().conjugate(y)
        main, slope = self._split_slope(y)
        return main.conjugate(tree.sub(y, slope)) - sum(function(tree.zeros_like(y)) for function in parts[1])

    def conjugate_argmax(self, y: Tree) -> Tree:
        main, slope = self._split_slope(y)
        return main.conjugate_argmax(tree.sub(y, slope))

    def gradient(self, x: Tree) -> Tree:
        return reduce(tree.add, [function.gradient(x) for function in self.functions])

    def lipschitz(self, like: Tree) -> Tensor | float | None:
        constants = [function.lipschitz(like) for function in self.functions]
        return None if any(constant is None for constant in constants) else sum(constants)

    def strong_convexity(self, like: Tree) -> Tensor | float:
        return sum(function.strong_convexity(like) for function in self.functions)

    def typical_scales(self, like: Tree) -> Scales:
        parts = zip(*(function.typical_scales(like) for function in self.functions), strict=True)
        return Scales(*[reduce(torch.maximum, part) for part in parts])

    def usable_step(self, step: Tree) -> Tree:
        return reduce(lambda step, function: function.usable_step(step), self.functions, step)

    def specialised_for(self, like: Tree) -> Function:
        return Summed(*[function.specialised_for(like) for function in self.functions])

    def select_samples(self, index: Tensor, like: Tree) -> Function:
        return Summed(*[function.select_samples(index, like) for function in self.functions])


def combine_traits(functions: Sequence[Function]) -> Traits:
    """Derive the properties of a sum of convex functions, such as separability, from those of its summands."""
    every, some = (Traits(*map(combine, zip(*[f.traits for f in functions]))) for combine in (all, any))
    return every._replace(quadratic=False, norm=False, curved=some.curved, constraint=some.constraint)


def is_affine(function: Function, like: Tree) -> bool:
    """Whether a convex function is known to be affine, that is, linear plus a constant."""
    return not function.traits.curved and (constant := function.lipschitz(like)) is not None and is_zero(constant)


def is_zero(value: Tensor | float) -> bool:
    """Whether the value is the Python number zero. A tensor gives False, and its values are never read."""
    return not isinstance(value, Tensor) and value == 0
