"""The argument `fidelity=`, and where the data term that it gives is stated: in f, in g or in h."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import require_nonnegative
from torchpdhg.core.module import get_kind
from torchpdhg.core.scalars import require_choice
from torchpdhg.functions import KL, L1, Function, LeastSquares, SquaredL2
from torchpdhg.functions.indicators import Localised
from torchpdhg.functions.simplify import GROUP_NORMS, decompose_function
from torchpdhg.operators import Identity, LinearOperator, Mask
from torchpdhg.operators.prepared import find_spectrum
from torchpdhg.operators.simplify import compose, is_identity
from torchpdhg.problems.priors import Prior
from torchpdhg.solvers.methods.stochastic import SPDHG
from torchpdhg.solvers.options import is_free


class DataTerm(NamedTuple):
    """One of: a function of x with a prox; a smooth function of x; functions of operator(x).

    This fixes the shape of the dual, and lets every method fit. Under `method="auto"` the solver may still move it.
    """

    direct: Function | None = None
    smooth: Function | None = None
    composite: Sequence[tuple[Function, LinearOperator]] = ()


class Context(NamedTuple):
    """The rest of the problem."""

    x: Tensor
    prior: Prior
    bounded: bool
    options: dict[str, Any]

    @property
    def free(self) -> bool:
        """Whether the solver may choose its method and steps."""
        given = self.options.get
        return is_free(given("method", "auto"), given("tau"), given("sigma"))

    @property
    def stochastic(self) -> bool:
        return self.options.get("method") == "spdhg" or isinstance(self.options.get("method"), SPDHG)

    def preconditions(self, A: LinearOperator) -> bool:
        """Whether inexact FISTA would take a smooth data term with the preconditioner that A states."""
        nested = self.prior.first_order or self.prior.K.traits.gradient_order == 2
        return nested and self.free and find_spectrum(A, self.x)[0] is not None

    def composite(self, A: LinearOperator, y: Tensor, misfit: Callable[[Any], Function]) -> DataTerm:
        """A data term in g, in blocks for a stochastic method. `misfit` gives the function for an index into y."""
        parts = A.split_measurements(y) if self.stochastic else [(A, ...)]
        return DataTerm(composite=[(misfit(index), part) for part, index in parts])

    def within_range(self, f: Function, y: Tensor) -> Function:
        """f, with the fact that a minimiser lies within the range of y, where that holds. It tightens the gap."""
        if not self.prior.first_order or self.bounded or y.is_complex():
            return f
        axes = tuple(range(1, y.ndim))
        return Localised(f, y.detach().amin(axes, keepdim=True), y.detach().amax(axes, keepdim=True))


def _kl(y: Tensor, weight: Any = 1.0) -> Function:
    require_nonnegative(y, "y, with fidelity='kl',")
    return KL(y)


# Each gives the function of Ax, from the data and a weight for each of their entries.
FIDELITIES: dict[str, Callable[..., Function]] = {
    "l2": SquaredL2,
    "l1": lambda y, weight=1.0: L1(weight).translated(y),
    "kl": _kl,
}


def require_fidelity(fidelity: Any, words: Sequence[str]) -> None:
    if not isinstance(fidelity, Function):
        require_choice(fidelity, words, "fidelity", "a Function")


def state_data_term(
    A: Any, y: Tensor, fidelity: Any, context: Context, split: bool = False, background: Any = None
) -> DataTerm:
    """fidelity(Ax − y). `split` keeps a squared error that has no cheap prox in g, so that every method fits.

    A `background`, which has the shape of y, is added to Ax.
    """
    require_fidelity(fidelity, list(FIDELITIES))
    if isinstance(fidelity, Function):
        return _own_data_term(A, y, fidelity, context)
    x, prior, bounded, _ = context
    misfit, squares = FIDELITIES[fidelity], fidelity == "l2"
    if background is not None:
        return context.composite(A, y, lambda index: misfit(y[index]).translated(-background[index]))
    if is_identity(A):
        return DataTerm(misfit(y) if squares else context.within_range(misfit(y), y))
    if get_kind(A) is Mask and fidelity != "kl" and y.dtype == x.dtype:
        known = A.mask.to(tree.real_dtype(y)).reshape((1,) * (y.ndim - A.mask.ndim) + A.mask.shape)
        return DataTerm(context.within_range(misfit(y, known), y))
    if squares and not bounded and A.traits.cheap_resolvent:
        return DataTerm(LeastSquares(A, y))
    smooth = A.traits.cheap_normal or (context.free and (prior.first_order or x.is_complex()))
    if squares and ((smooth and not (bounded or split or context.stochastic)) or context.preconditions(A)):
        return DataTerm(smooth=LeastSquares(A, y))
    return context.composite(A, y, lambda index: misfit(y[index]))


def _own_data_term(A: LinearOperator, y: Tensor, fidelity: Function, context: Context) -> DataTerm:
    function, inside = decompose_function(fidelity, Identity(), y)
    A, y = compose(inside, A), inside(y)
    misfit = function.translated(y)
    if is_only_smooth(function, y):
        return DataTerm(smooth=misfit @ A)
    if context.bounded or not is_identity(A):
        return DataTerm(composite=[(misfit, A)])
    by_entry = get_kind(function) in GROUP_NORMS and function.traits.separable
    return DataTerm(context.within_range(misfit, y) if by_entry else misfit)


def is_only_smooth(function: Function, like: Any) -> bool:
    """Whether it has a gradient but no prox."""
    if function.traits.norm or function.lipschitz(like) is None:
        return False
    try:
        function.prox(tree.detach(like), 1.0)
    except NotImplementedError:
        return True
    return False
