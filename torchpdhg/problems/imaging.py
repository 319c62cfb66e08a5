"""Denoising, deblurring and inpainting."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import (
    as_data,
    as_tensor,
    is_number,
    require_choice,
    require_device,
    require_finite,
    require_nonnegative,
)
from torchpdhg.core.devices import readable, solving
from torchpdhg.core.layout import Images, as_images
from torchpdhg.core.module import in_precision
from torchpdhg.core.ranks import is_sharded
from torchpdhg.kernels.tv import real_tensor
from torchpdhg.operators import Convolution, Crop, Identity, Mask
from torchpdhg.operators.fourier import fast_length
from torchpdhg.problems.default_weight import dark_shift, stack_weight
from torchpdhg.problems.fidelities import data_term
from torchpdhg.problems.regularized import Inverse
from torchpdhg.problems.regularizers import split_settings
from torchpdhg.problems.restoration import restored
from torchpdhg.problems.sharded import denoise_sharded
from torchpdhg.solvers.solution import Solution

# A closer solve moves a stack by far less than the uncertainty of its default weight does. A free border
# settles last, and is dropped.
STACK_TOLS = {"circular": 1e-3, "reflect": 1e-3, "free": 1e-2}


@solving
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
    settings, options = split_settings(options, regularizer=regularizer, ndim=ndim, boundary=boundary, noise=noise)
    if is_sharded(y):
        return denoise_sharded(y, weight, fidelity, settings, options)
    images = as_images(y, ndim)
    return restored(Inverse(Identity(), images.data, images, fidelity), weight, settings, options)


@solving
def deblur(
    y: Any,
    kernel: Any,
    weight: Any = None,
    *,
    noise: Any = None,
    regularizer: Any = "tv",
    fidelity: Any = "l2",
    ndim: int = 2,
    boundary: str = "neumann",
    padding: str = "circular",
    background: Any = 0,
    **options: Any,
) -> Solution:
    """Minimise ½‖kernel ⊛ x + background − y‖² + weight·R(x), for a true convolution centred at `size // 2`.

    `kernel` has `ndim` axes, or more for one per channel or sample, and may require a gradient. `padding` is
    `"circular"`, `"reflect"` (the edge is not repeated), or `"free"` for a crop of a larger scene: the border that
    was blurred into y is solved for too, and x keeps y's shape. `background` is a number, one for each sample, or a
    map. With `fidelity="kl"`, x ≥ 0 unless `bounds` is given. The other arguments are those of `denoise`.

    A stack of counts, with `ndim=3` and no weight, is solved to `tol=1e-3`, or 1e-2 with a free border. Where it is
    darker than 5% of its usual brightness, the difference is added to y and the background, as read noise would be.

    >>> blurred = torch.rand(16, 16)
    >>> bool(deblur(blurred, torch.ones(3, 3) / 9, 0.05).converged)
    True
    """
    images, counts = as_images(y, ndim), fidelity == "kl"
    options = {"bounds": (0.0, None)} | options if counts else options
    settings, options = split_settings(options, regularizer=regularizer, ndim=ndim, boundary=boundary, noise=noise)
    require_choice(padding, ("circular", "reflect", "free"), "padding")
    kernel = as_data(kernel, "kernel")
    require_finite(kernel, "kernel")
    require_device(kernel, "kernel", images.data, "y")
    if kernel.is_complex() and not images.data.is_complex():
        raise ValueError("kernel is complex but y is real; make y complex")
    kernel, level = in_precision(kernel, images.data), _background(background, images)
    blur: Any = Convolution(kernel, ndim, padding.replace("free", "circular"))
    blur._require_fit(images.data)
    if padding == "free":
        images = images._replace(
            margins=_margins(images.data.shape[-ndim:], kernel.shape[-ndim:], counts and ndim == 3)
        )
        blur = Crop(images.margins) @ blur
    if level is not None and not counts:
        images, level = images._replace(data=images.data - level), None
    term = partial(data_term, blur, images.data, fidelity, split=True, background=level)
    problem = Inverse(blur, images.data, images, fidelity, term, background=level)
    if counts:
        require_nonnegative(images.data, "y, with fidelity='kl',")
        light = images.data if level is None else (images.data - level).relu()
        problem = problem._replace(start=tree.ratio(light, kernel.sum(tuple(range(-ndim, 0)), keepdim=True), light))
    if counts and ndim == 3 and weight is None and isinstance(settings.regularizer, str):
        shift = dark_shift(images.data, level)
        floor = (shift if level is None else level + shift).expand(images.data.shape)
        term = partial(data_term, blur, images.data + shift, fidelity, background=floor)
        problem = problem._replace(term=term, weight_rule=partial(stack_weight, problem, kernel, settings))
        options = {"tol": STACK_TOLS[padding]} | options
    return restored(problem, weight, settings, options)


def _margins(sides: Sequence[int], sizes: Sequence[int], fast: bool) -> tuple[tuple[int, int], ...]:
    """What a kernel of these sizes reads beyond each side. With `fast`, they grow until the FFT has a fast length."""
    spares = [
        (fast_length(n + size - 1) - n if fast and size > 1 else size - 1) for n, size in zip(sides, sizes, strict=True)
    ]
    return tuple((spare // 2, (spare + 1) // 2) for spare in spares)


def _background(given: Any, images: Images) -> Tensor | None:
    """With the shape of the data, or None for the number 0."""
    if is_number(given) and given == 0:
        return None
    level = real_tensor(images.weight(given, "background"), images.data).expand(images.data.shape)
    if readable(level) and not images.data.is_complex() and ((level > images.data).flatten(1).all(1)).any():
        raise ValueError(
            f"background is above all of y, which reaches {images.data.detach().max():.3g}; give it in y's units, in "
            "which 8- and 16-bit images run from 0 to 1"
        )
    return level


@solving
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

    `mask` is true where y is known, and broadcasts against it; elsewhere y may hold anything, NaN included.
    The other arguments are those of `denoise`.

    >>> y, known = torch.tensor([1.0, float("nan"), 1.0]), torch.tensor([True, False, True])
    >>> inpaint(y, known, 0.1, ndim=1).x
    tensor([1., 1., 1.])
    """
    data = as_data(y, "y")
    mask = as_tensor(mask, "mask")
    require_finite(mask, "mask")
    known = Images(data, tuple(data.shape), data.dtype, "y").companion(_binary(mask), "mask")
    images = as_images(torch.where(known, data, 0), ndim)
    settings, options = split_settings(options, regularizer=regularizer, ndim=ndim, boundary=boundary, noise=noise)
    known = images.companion(known, "mask")
    filled = torch.where(known, images.data, _known_mean(images.data, known))
    data = filled if fidelity in ("l2", "l1") else filled * known
    return restored(Inverse(Mask(known), data, images._replace(data=filled), fidelity), weight, settings, options)


def _binary(mask: Tensor) -> Tensor:
    if mask.is_floating_point() and readable(mask) and not ((mask == 0) | (mask == 1)).all():
        raise ValueError("mask holds values other than 0 and 1; threshold it, as in mask > 0.5")
    return mask != 0


def _known_mean(y: Tensor, known: Tensor) -> Tensor:
    """Each channel's mean over its known pixels, exact if they are all equal."""
    axes, known = tuple(range(2, y.ndim)), known.expand_as(y)
    wide = tree.double(y)
    return (wide.sum(axes, keepdim=True) / known.sum(axes, keepdim=True).clamp_min(1)).to(y.dtype)
