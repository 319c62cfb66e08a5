"""Denoising and inpainting."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import (
    as_data,
)
from torchpdhg.core.devices import wrap_solver_call
from torchpdhg.core.layout import Images, as_images, measure_mask_gain, parse_mask
from torchpdhg.core.module import match_precision
from torchpdhg.core.ranks import is_sharded
from torchpdhg.estimation.weights import noise_of
from torchpdhg.imaging.sharded import denoise_sharded
from torchpdhg.operators import Diagonal, Identity, Mask
from torchpdhg.problems.inverse import FIDELITIES, Context, DataTerm
from torchpdhg.problems.keywords import check_settings, parse_keywords
from torchpdhg.problems.priors import Settings, split_settings
from torchpdhg.problems.regularized import Inverse
from torchpdhg.problems.restoration import restored
from torchpdhg.solvers.solution import Solution


@wrap_solver_call
def denoise(
    y: Any,
    weight: Any = None,
    *,
    noise: Any = None,
    regularizer: Any = "tv",
    fidelity: Any = "l2",
    ndim: int = 2,
    boundary: str = "neumann",
    **options: Any,
) -> Solution:
    """Minimise ½‖x − y‖² + weight·R(x).

    Args:
        y: (H, W), (C, H, W) or (B, C, H, W), and likewise for `ndim` 1 and 3; real or complex. A `DTensor` that is
            sharded along an axis of space is solved by all its ranks together, and x is sharded alike.
        weight: A number, a (B,) tensor, or a map that broadcasts against y. It may require a gradient. None
            chooses one for each sample, which `Solution.weight` then holds. For a learned or plug-and-play prior, the
            weight is the noise level that it assumes.
        noise: The standard deviation of the noise in y, as a number or (B,), from which the weight is chosen. None
            estimates it.
        regularizer: `"tv"` (isotropic; channels share one norm), `"tv_aniso"`, `"huber"`, `"tgv"`,
            `"wavelet"`, `"ti_wavelet"` (translation-invariant) or `"tv_wavelet"`. It may also be a
            `Function` of x, or a pair `(g, K)` for g(Kx), where x is (B, C, …). `"learned"` is the shipped
            `LearnedRegularizer`; your own, its file, or a `PlugAndPlay` works too.
        fidelity: `"l2"`, `"l1"` for ‖x − y‖₁, `"kl"` for Poisson counts, or a `Function` of the residual x − y.
        ndim: How many trailing axes are spatial.
        boundary: `"neumann"` or `"periodic"`.
        **options: `spacing`, the voxel size along each axis, which divides its differences; `bounds=(lower, upper)`
            on x; Huber's width `delta` (by default 0.05 of the image's standard deviation); `tgv_ratio` (2), the
            second-order weight over the first; `wavelet` and `levels` (`"db4"` and 3, or `"db2"` and 2 for
            `"ti_wavelet"`); `wavelet_ratio` (0.5, for `"tv_wavelet"`); and any keyword of `solve`.

    >>> denoise(torch.tensor([0.0, 1.0]), 0.1, ndim=1, tol=1e-7).x.round(decimals=3)
    tensor([0.1000, 0.9000])
    """
    options |= {"regularizer": regularizer, "ndim": ndim, "boundary": boundary, "noise": noise}
    check_settings("denoise", options)
    return solve_denoising(y, weight, fidelity=fidelity, **options)


@wrap_solver_call
def solve_denoising(y: Any, weight: Any, *, fidelity: Any = "l2", ndim: int = 2, **options: Any) -> Solution:
    """`denoise`, for keywords that have been checked."""
    settings, options = split_settings(options, ndim=ndim)
    if is_sharded(y):
        return denoise_sharded(y, weight, fidelity, settings, options)
    images = as_images(y, ndim)
    return restored(Inverse(Identity(), images.data, images, fidelity), weight, settings, options)


@wrap_solver_call
def inpaint(
    y: Any,
    mask: Any,
    weight: Any = None,
    *,
    noise: Any = None,
    regularizer: Any = "tv",
    fidelity: Any = "l2",
    ndim: int = 2,
    boundary: str = "neumann",
    **options: Any,
) -> Solution:
    """Minimise ½‖mask·(x − y)‖² + weight·R(x).

    `mask` is true where y is known, and broadcasts against it; elsewhere y may hold anything, NaN included. As in
    `Mask`, entries between 0 and 1 multiply, and may require a gradient. The other arguments are those of `denoise`.

    >>> y, known = torch.tensor([1.0, float("nan"), 1.0]), torch.tensor([True, False, True])
    >>> inpaint(y, known, 0.1, ndim=1).x
    tensor([1., 1., 1.])
    """
    settings, options = parse_keywords(
        "inpaint", options, regularizer=regularizer, ndim=ndim, boundary=boundary, noise=noise
    )
    data, mask = as_data(y, "y"), parse_mask(mask)
    known = Images(data, tuple(data.shape), data.dtype, "y").align(mask != 0, "mask")
    images = as_images(torch.where(known, data, 0), ndim)
    known = images.align(known, "mask")
    filled = torch.where(known, images.data, _known_mean(images.data, known))
    data = filled if fidelity in ("l2", "l1") else filled * known
    problem = Inverse(Mask(known), data, images._replace(data=filled), fidelity)
    if mask.dtype != torch.bool:
        problem = _with_factors(problem, match_precision(images.align(mask, "mask"), data), settings)
    return restored(problem, weight, settings, options)


def _with_factors(plain: Inverse, mask: Tensor, settings: Settings) -> Inverse:
    """The inpainting problem in which the mask's entries multiply the errors."""
    y, fidelity = plain.y, plain.fidelity

    def term(context: Context) -> DataTerm:
        misfit = FIDELITIES[fidelity](y, mask.square() if fidelity == "l2" else mask.abs())
        return DataTerm(context.within_range(misfit, y))

    return plain._replace(
        A=Diagonal(mask),
        y=mask * y,
        term=term if fidelity in ("l2", "l1") else None,
        # The noise is white only before the mask has multiplied it.
        noise_rule=lambda: noise_of(plain, None, plain.measured(settings.ndim)),
        noise_factor=measure_mask_gain(mask, y),
    )


def _known_mean(y: Tensor, known: Tensor) -> Tensor:
    """Each channel's mean over its known pixels, exact if they are all equal."""
    axes, known = tuple(range(2, y.ndim)), known.expand_as(y)
    wide = tree.double(y)
    return (wide.sum(axes, keepdim=True) / known.sum(axes, keepdim=True).clamp_min(1)).to(y.dtype)
