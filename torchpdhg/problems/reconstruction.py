"""One door for any linear measurement."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, require_choice, require_finite, require_nonnegative, widen
from torchpdhg.core.devices import full_precision, solving
from torchpdhg.core.layout import Images
from torchpdhg.core.linalg import quantise
from torchpdhg.functions import KL, L1, Function, LeastSquares, SquaredL2
from torchpdhg.functions.indicators import Localised
from torchpdhg.operators import Identity, LinearOperator, Mask
from torchpdhg.operators.foreign import as_operator
from torchpdhg.operators.prepared import prepared
from torchpdhg.problems.regularized import FIRST_ORDER, DataTerm, Settings, solve_regularized, split_settings
from torchpdhg.solvers.methods.stochastic import SPDHG
from torchpdhg.solvers.solution import Solution


@solving
def reconstruct(
    A: Any, y: Any, weight: Any, *, regularizer: str = "tv", fidelity: str = "l2", ndim: int = 2, **options: Any
) -> Solution:
    """Minimise ½‖Ax − y‖² + weight·R(x), for any linear A.

    Gradients reach y, the weight and A's parameters. `solution.explain()` says how it was solved.

    Args:
        A: An operator, a matrix, a SciPy `LinearOperator` or a deepinv physics object. Wrap a function of your own
            in `Custom`.
        y: The measurements, batch first. x is shaped as `A.H(y)`, and is real if that is or if there are `bounds`.
        weight: A number, a (B,) tensor, or a map that broadcasts against x.
        ndim: How many trailing axes of x are spatial. Any between those and the batch are channels.
        regularizer, fidelity, **options: As in `denoise`.

    >>> from torchpdhg.operators import Downsample
    >>> reconstruct(Downsample(2), torch.rand(1, 3, 8, 8), 0.01).x.shape
    torch.Size([1, 3, 16, 16])
    """
    require_choice(ndim, (1, 2, 3), "ndim")
    given, A = as_data(y, "y"), as_operator(A, name="A")
    if given.ndim < 2:
        raise ValueError(f"y has shape {tuple(given.shape)}, but its first axis must be the batch; pass y[None]")
    data = widen(given)
    require_finite(data, "y")
    settings, options = split_settings(options, regularizer=regularizer, ndim=ndim)
    with full_precision(data):
        A, start = first_guess(A, data, real=settings.bounds is not None)
    if start.ndim <= ndim or len(start) != len(data):
        raise ValueError(
            f"A.H(y) has shape {tuple(start.shape)}, but must have y's batch axis and then ndim={ndim} axes of space; "
            "change ndim, or compose A with a Reshape"
        )
    dtype = given.dtype if given.is_complex() == start.is_complex() else start.dtype
    images = Images(start, tuple(start.shape), dtype, "x")
    return restored(A, data, images, weight, fidelity, settings, options)


def first_guess(A: LinearOperator, y: Tensor, real: bool = False) -> tuple[LinearOperator, Tensor]:
    """A, prepared if that spares estimating its norm twice, and Aᴴy/‖A‖²."""
    back = A.adjoint(y)
    if not isinstance(back, Tensor):
        raise ValueError(f"A.H(y) has shape {tree.shapes(back)}, but x must be one tensor; use solve for several")
    back = back.real if real and back.is_complex() else back
    A = A if A._cheap_inverse else prepared(A, back)
    # Rounded like a step, so that the start's scale is constant under small changes of A.
    gain = quantise(tree.filled(back, 0.0) + A.norm(back), 64)
    return A, tree.scale(back, tree.ratio(torch.ones_like(gain), gain**2))


def restored(
    A: LinearOperator,
    y: Tensor,
    images: Images,
    weight: Any,
    fidelity: str,
    settings: Settings,
    options: dict[str, Any],
    split: bool = False,
) -> Solution:
    """`images` holds the start. `split` keeps a data term with no cheap prox in g, so that every method fits."""
    require_choice(fidelity, ("l2", "l1", "kl"), "fidelity")
    free = is_free(options)
    smooth = A._cheap_normal or (free and (settings.regularizer in FIRST_ORDER or images.data.is_complex()))
    smooth = smooth and settings.bounds is None and not split and not _is_stochastic(options)
    if type(A) is Identity or (type(A) is Mask and fidelity != "kl" and y.dtype == images.data.dtype):
        known = (
            A.mask.to(tree.real_dtype(y)).reshape((1,) * (y.ndim - A.mask.ndim) + A.mask.shape)
            if type(A) is Mask
            else 1.0
        )
        f = _fidelity(fidelity, y, known)
        data = DataTerm(f if type(A) is Identity and fidelity == "l2" else _within_range(f, y, settings))
    elif fidelity == "l2" and settings.bounds is None and A._cheap_inverse:
        data = DataTerm(LeastSquares(A, y))
    elif fidelity == "l2" and (smooth or is_preconditioned(A, images.data, settings, options)):
        data = DataTerm(smooth=LeastSquares(A, y))
    else:
        data = composite(A, y, lambda index: _fidelity(fidelity, y[index]), options)
    return solve_regularized(images, data, weight, settings, options)


def is_free(options: dict[str, Any]) -> bool:
    """Whether the solver may choose its method and steps."""
    return options.get("method", "auto") == "auto" and all(options.get(name) is None for name in ("tau", "sigma"))


def _is_stochastic(options: dict[str, Any]) -> bool:
    return options.get("method") == "spdhg" or isinstance(options.get("method"), SPDHG)


def is_preconditioned(A: LinearOperator, x: Tensor, settings: Settings, options: dict[str, Any]) -> bool:
    """Whether nested steps would take a smooth data term in the operator's own metric."""
    nests = settings.regularizer in (*FIRST_ORDER, "tgv")
    return nests and is_free(options) and A._stiffness(x) is not None


def composite(A: LinearOperator, y: Tensor, misfit: Callable[[Any], Function], options: dict[str, Any]) -> DataTerm:
    """A data term in g, in blocks for a stochastic method. `misfit` gives the function for an index into y."""
    parts = A._subsets(y) if _is_stochastic(options) else [(A, ...)]
    return DataTerm(composite=[(misfit(index), part) for part, index in parts])


def _fidelity(name: str, y: Tensor, weight: Any = 1.0) -> Function:
    if name == "kl":
        require_nonnegative(y, "y, with fidelity='kl',")
        return KL(y)
    return SquaredL2(y, weight) if name == "l2" else L1(weight).translated(y)


def _within_range(f: Function, y: Tensor, settings: Settings) -> Function:
    """Tell the certificate that a minimiser lies within the range of y, where that holds."""
    if settings.regularizer not in FIRST_ORDER or settings.bounds is not None or y.is_complex():
        return f
    axes = tuple(range(1, y.ndim))
    return Localised(f, y.detach().amin(axes, keepdim=True), y.detach().amax(axes, keepdim=True))
