"""The convex problem of one round of a learned regularizer."""

import math
from functools import cached_property

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.colours import mix_colours
from torchpdhg.core.devices import has_float64
from torchpdhg.core.linalg import Map, conjugate_gradients
from torchpdhg.functions import Function
from torchpdhg.functions.base import Traits
from torchpdhg.operators import Gradient
from torchpdhg.operators.approximation import choose_map
from torchpdhg.operators.simplify import is_identity
from torchpdhg.operators.weighted_filters import WeightedFilters
from torchpdhg.priors.wiener import Measured
from torchpdhg.solvers.analysis.repair import MOST_NULL_STEPS
from torchpdhg.solvers.methods.conjugate import Quadratic

ROUNDING = 8


def is_colour(x: Tensor) -> bool:
    return x.ndim == 4 and x.shape[1] == 3 and not x.is_complex()


def in_planes(x: Tensor, inverse: bool = False) -> Tensor:
    """A colour image as brightness and two colour differences, and any other as it is."""
    return mix_colours(x, inverse) if is_colour(x) else x


def _means(x: Tensor) -> Tensor:
    return x.mean((-2, -1), keepdim=True)


class Penalty(Function):
    """½‖K·in_planes(x)‖², where the first two of K's filters are multiples of the differences down and across."""

    traits = Traits(nonnegative=True, curved=True)

    def __init__(self, K: WeightedFilters) -> None:
        super().__init__()
        self.K = K

    def forward(self, x: Tensor) -> Tensor:
        return tree.dot(x - _means(x), self.gradient(x)) / 2

    def gradient(self, x: Tensor) -> Tensor:
        # The filters ignore a constant, but their rounding would not.
        return in_planes(self.K.normal(in_planes(x - _means(x))), inverse=True)

    def lipschitz(self, like: Tensor) -> Tensor:
        return self._norm**2

    @cached_property
    def _norm(self) -> Tensor:
        return self.K.norm(self.K.weights.detach()[..., 0, :, :])

    def preconditioner(self, data: Measured) -> Map:
        """Near the inverse of AᴴA plus its own Hessian."""
        near, K = data.approximation, self.K
        if not is_colour(data.like):
            return near.inverse(K.mean_spectrum, K.normal_diagonal)

        def in_colours() -> Map:
            return near.inverse(
                *(lambda part=part: part().mean(1, keepdim=True) for part in (K.mean_spectrum, K.normal_diagonal))
            )

        def by_plane() -> Map:
            mean = near._replace(values=near.values.mean(1, keepdim=True))
            inverse = mean.inverse(K.mean_spectrum, K.normal_diagonal)
            return lambda r: in_planes(inverse(in_planes(r)), inverse=True)

        local = near.diagonal if near.seen is None else near.diagonal | (near.seen == 0).flatten(1).any(1)
        return choose_map(local, in_colours, by_plane)

    def conjugate_bound(self, r: Tensor) -> Tensor:
        """An upper bound on its conjugate at an r of mean zero, from a dual that uses the two differences alone."""
        flow = Gradient().adjoint_pseudo_inverse(in_planes(r)).movedim(1, -3)
        curvature = self.K.weights[..., :2, :, :] * self.K.filters[0].square().amax()
        return tree.total(tree.real_product(flow, flow) / curvature) / 2


class Round(Quadratic):
    """½‖Ax − y‖² + penalty(x), over the x that are zero where the data's approximation holds them."""

    traits = Traits(nonnegative=True, curved=True)

    def __init__(self, data: Measured, penalty: Penalty) -> None:
        super().__init__()
        # A is held as a part, so that the solver tests its adjoint.
        self.data, self.A, self.penalty = data, data.A, penalty
        self._preconditioner, self._within = penalty.preconditioner(data), data.approximation.within
        self.has_tight_gap = is_identity(data.A)

    def forward(self, x: Tensor) -> Tensor:
        return self.value_and_gradient(x)[0]

    def gradient(self, x: Tensor) -> Tensor:
        return self._within(self.penalty.gradient(x) - self.data.descent(x))

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        error, slope = self.A(x) - self.data.y, self.penalty.gradient(x)
        value = (tree.dot(error, error) + tree.dot(x - _means(x), slope)) / 2
        return value, self._within(slope + self.data.adjoint(error))

    def hessian(self, v: Tensor) -> Tensor:
        return self._within(self.data.normal(v) + self.penalty.gradient(v))

    def preconditioned(self, residual: Tensor) -> Tensor:
        return self._preconditioner(residual)

    def lipschitz(self, like: Tensor) -> Tensor:
        return self.A.norm(like) ** 2 + self.penalty.lipschitz(like)

    def gap(self, x: Tensor, residual: Tensor) -> Tensor:
        """The duality gap once the data's dual has taken up the means of the residual, and the penalty's the rest."""
        if self.has_tight_gap:
            return tree.dot(residual, residual) / 2
        if not has_float64(x):
            return tree.filled(x, math.inf)
        wanted = _means(residual)

        def normal(constant: Tensor) -> Tensor:
            return self.data.normal(constant.expand_as(x).contiguous())

        steps = min(wanted[0].numel(), MOST_NULL_STEPS)
        level = conjugate_gradients(lambda v: _means(normal(v)), wanted, None, steps, 1e-6).expand_as(x)
        left = residual - (taken := normal(level))
        unmet = tree.norm(_means(left).expand_as(x)) * tree.norm(x)
        return tree.dot(level, taken) / 2 + self.penalty.conjugate_bound(left - _means(left)) + unmet

    def is_rounding(self, value: Tensor) -> Tensor:
        return value <= (ROUNDING * tree.eps(self.data.y) * tree.norm(self.data.y)) ** 2
