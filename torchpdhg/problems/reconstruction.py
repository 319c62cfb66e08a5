"""Reconstruction from any linear measurement, and its simplest case, denoising."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, require_finite, widen
from torchpdhg.core.devices import use_full_precision, wrap_solver_call
from torchpdhg.core.layout import Images, as_images
from torchpdhg.core.linalg import quantise
from torchpdhg.core.module import get_kind
from torchpdhg.core.ranks import get_sharding, is_sharded
from torchpdhg.core.scalars import require_choice
from torchpdhg.operators import Diagonal, Identity, LinearOperator, Mask
from torchpdhg.operators.block import Distributed, gather_shards
from torchpdhg.operators.custom import as_operator
from torchpdhg.operators.prepared import prepare_operator
from torchpdhg.problems.inverse import Inverse
from torchpdhg.problems.keywords import parse_settings
from torchpdhg.problems.restoration import restore
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.solution import Solution


class DenoisingProblem(Inverse):
    """The inverse problem in which the image itself is measured."""

    def __init__(self, y: Any, settings: Settings) -> None:
        images = as_images(y, settings.ndim)
        super().__init__(Identity(), images.data, images, settings)


@wrap_solver_call
def reconstruct(
    A: Any,
    y: Any,
    weight: Any = None,
    *,
    noise: Any = None,
    regularizer: Any = "tv",
    fidelity: Any = "l2",
    ndim: int = 2,
    **options: Any,
) -> Solution:
    """Minimise ½‖Ax − y‖² + weight·R(x), for any linear A.

    Gradients reach y, the weight and A's parameters. `solution.explain()` says how it was solved.

    Args:
        A: An operator, a matrix, a SciPy `LinearOperator` or a deepinv physics object. Wrap a function of your own
            in `Custom`.
        y: The measurements, batch first. x is shaped as `A.H(y)`, and is real if that is or if there are `bounds`.
            For a `DTensor` that is sharded along a later axis, A is the block that gives this rank's shard. Every
            rank then gets the same x, as a plain tensor.
        weight: A number, a (B,) tensor, or a map that broadcasts against x. None chooses one for each sample.
        ndim: How many trailing axes of x are spatial. Any between those and the batch are channels.
        noise, regularizer, fidelity, **options: As in `denoise`.

    >>> from torchpdhg.operators import Downsample
    >>> reconstruct(Downsample(2), torch.rand(1, 3, 8, 8), 0.01).x.shape
    torch.Size([1, 3, 16, 16])
    """
    if is_sharded(y):
        ranks, axis = get_sharding(y, "y")
        with ranks.fail_together():
            ranks.require_same_options(weight=weight, regularizer=regularizer, fidelity=fidelity, **options)
            whole, lengths = gather_shards(y, ranks, axis, "y", 1 - y.ndim)
            A = Distributed(as_operator(A, name="A"), ranks, axis, lengths)
            options |= {"regularizer": regularizer, "fidelity": fidelity, "ndim": ndim, "noise": noise}
            return reconstruct(A, whole, weight, **options)
    require_choice(ndim, (1, 2, 3), "ndim")
    given, A = as_data(y, "y"), as_operator(A, name="A")
    # The problems' short cuts for a `Mask` hold only where it keeps or drops each entry.
    A = Diagonal(A.mask) if isinstance(A, Mask) and get_kind(A) is Mask and A.mask.dtype != torch.bool else A
    if given.ndim < 2:
        raise ValueError(f"y has shape {tuple(given.shape)}, but its first axis must be the batch; pass y[None]")
    data = widen(given)
    require_finite(data, "y")
    settings = parse_settings(
        "reconstruct", options, regularizer=regularizer, fidelity=fidelity, ndim=ndim, noise=noise
    )
    with use_full_precision(data):
        A, start = compute_first_guess(A, data, real=settings.bounds is not None)
    if start.ndim <= ndim or len(start) != len(data):
        raise ValueError(
            f"A.H(y) has shape {tuple(start.shape)}, but must have y's batch axis and then ndim={ndim} axes of space; "
            "change ndim, or compose A with a Reshape"
        )
    dtype = given.dtype if given.is_complex() == start.is_complex() else start.dtype
    images = Images(start, tuple(start.shape), dtype, "x")
    return restore(Inverse(A, data, images, settings), weight)


def compute_first_guess(A: LinearOperator, y: Tensor, real: bool = False) -> tuple[LinearOperator, Tensor]:
    """Compute the start Aᴴy/‖A‖², and give A back with its norm kept, so that it is not estimated twice."""
    back = A.adjoint(y)
    if not isinstance(back, Tensor):
        raise ValueError(f"A.H(y) has shape {tree.shapes(back)}, but x must be one tensor; use solve for several")
    back = back.real if real and back.is_complex() else back
    A = A if A.traits.cheap_resolvent else prepare_operator(A, back)
    # Rounded like a step, so that the start's scale is constant under small changes of A.
    gain = quantise(tree.fill(back, 0.0) + A.norm(back), 64)
    return A, tree.scale(back, tree.ratio(torch.ones_like(gain), gain**2))
