"""Deblurring pictures and deconvolving stacks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, as_tensor, require_device, require_finite, require_nonnegative
from torchpdhg.core.devices import is_readable, wrap_solver_call
from torchpdhg.core.layout import Images, as_images
from torchpdhg.core.linalg import quantise
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import is_number, require_choice
from torchpdhg.estimation.weights import compute_dark_shift, stack_weight
from torchpdhg.files.picture import Picture
from torchpdhg.imaging.psf import find_channel_axis, read_psf, tidy_kernel
from torchpdhg.imaging.stuck_pixels import mend_stuck_pixels
from torchpdhg.kernels.tv import to_real_tensor
from torchpdhg.operators import Convolution, Crop
from torchpdhg.operators.fourier import find_fast_length
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.problems.inverse import state_data_term
from torchpdhg.problems.keywords import parse_keywords
from torchpdhg.problems.regularized import Inverse
from torchpdhg.problems.restoration import restored
from torchpdhg.solvers.solution import Solution

# A closer solve moves a stack by far less than the uncertainty of its default weight does. A free border
# settles last, and is dropped.
STACK_TOLS = {"circular": 1e-3, "reflect": 1e-3, "free": 1e-2}
KEYWORDS = ("padding", "background", "as_given")


@wrap_solver_call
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
    as_given: bool = False,
    **options: Any,
) -> Solution:
    """Minimise ½‖kernel ⊛ x + background − y‖² + weight·R(x), for a true convolution centred at `size // 2`.

    `kernel` has `ndim` axes, or more for one per channel or sample, and may require a gradient. `padding` is
    `"circular"`, `"reflect"` (the edge is not repeated), or `"free"` for a crop of a larger scene: the border that
    was blurred into y is solved for too, and x keeps y's shape. `background` is a number, one for each sample, or a
    map. With `fidelity="kl"`, x ≥ 0 unless `bounds` is given. The other arguments are those of `denoise`.

    A kernel that is a spot of light is centred if it lies in the corner or at n/2 − 1, and loses its hot pixels. One
    that is a `Picture` is also scaled to a sum of 1, and resampled on the voxels of y if that is a `Picture` too.
    Stacks lose their stuck pixels. All but the scaling come with a warning, and `as_given=True` turns them off. Pass
    it while you train a kernel, which would jump as it drifts to n/2 − 1. They are off too where no values can be
    read: under `vmap` and its kin, in a compiled graph, and with `tol=0` on a GPU. Counts may be negative, as they
    are once an offset is taken off.

    A stack of counts, with `ndim=3` and no weight, is solved to `tol=1e-3`, or 1e-2 with a free border. Where it is
    darker than 5% of its usual brightness, the difference is added to y and the background, as read noise would be.

    >>> import torch
    >>> blurred = torch.rand(16, 16)
    >>> bool(deblur(blurred, torch.ones(3, 3) / 9, 0.05).converged)
    True
    """
    if isinstance(kernel, Picture) or isinstance(y, Picture):
        named = {"noise": noise, "regularizer": regularizer, "fidelity": fidelity, "boundary": boundary}
        named |= {"weight": weight, "padding": padding, "background": background, "as_given": as_given}
        return _deblur_pictures(y, kernel, ndim, named | options)
    images, counts = as_images(y, ndim), fidelity == "kl"
    options = {"bounds": (0.0, None)} | options if counts else options
    settings, options = parse_keywords(
        "deblur", options, KEYWORDS, regularizer=regularizer, ndim=ndim, boundary=boundary, noise=noise
    )
    require_choice(padding, ("circular", "reflect", "free"), "padding")
    kernel = as_data(kernel, "kernel")
    require_finite(kernel, "kernel")
    require_device(kernel, "kernel", images.data, "y")
    if kernel.is_complex() and not images.data.is_complex():
        raise ValueError("kernel is complex but y is real; make y complex")
    kernel, level = match_precision(kernel, images.data), _background(background, images)
    kernel = kernel if as_given else tidy_kernel(kernel, ndim)
    blur: Any = Convolution(kernel, ndim, padding.replace("free", "circular"))
    blur._require_fit(images.data)
    if ndim == 3 and fidelity in ("l2", "kl") and not as_given:
        images = images._replace(data=mend_stuck_pixels(images.data, kernel))
    if counts:
        images, level = _restore_offset(images, level)
    if padding == "free":
        images = images._replace(
            margins=_margins(images.data.shape[-ndim:], kernel.shape[-ndim:], counts and ndim == 3)
        )
        blur = Crop(images.margins) @ blur
    if level is not None and not counts:
        images, level = images._replace(data=images.data - level), None
    term = partial(state_data_term, blur, images.data, fidelity, split=True, background=level)
    problem = Inverse(blur, images.data, images, fidelity, term, background=level)
    if counts:
        require_nonnegative(images.data, "y, with fidelity='kl',")
        light = images.data if level is None else (images.data - level).relu()
        problem = problem._replace(start=tree.ratio(light, kernel.sum(tuple(range(-ndim, 0)), keepdim=True), light))
    if counts and ndim == 3 and weight is None and isinstance(settings.regularizer, str):
        shift = compute_dark_shift(images.data, level)
        floor = (shift if level is None else level + shift).expand(images.data.shape)
        term = partial(state_data_term, blur, images.data + shift, fidelity, background=floor)
        problem = problem._replace(term=term, weight_rule=partial(stack_weight, problem, kernel, settings))
        options = {"tol": STACK_TOLS[padding]} | options
    return restored(problem, weight, settings, options)


def _deblur_pictures(y: Any, kernel: Any, ndim: int, options: dict[str, Any]) -> Solution:
    """Deblur with the axes and voxels that the files name. Maps, `init` and x have the shape of `y.array`."""
    require_choice(ndim, (1, 2, 3), "ndim")
    data, geometry = as_data(y, "y"), y.geometry if isinstance(y, Picture) else None
    order = list(range(data.ndim)) if geometry is None else _order_axes(y, ndim)
    if isinstance(kernel, Picture) and ndim > 1:
        channels = data.shape[order[-ndim - 1]] if data.ndim > ndim else 1
        as_given, spacing = options["as_given"], options.get("spacing")
        spacing = None if spacing is None else as_spacing(spacing, ndim) or (1.0,) * ndim
        psf = read_psf(kernel, ndim == 3, as_given)
        kernel = psf.fit(None if as_given else geometry, spacing, channels, ndim).to(data.device)

    def permute(value: Any, axes: list[int]) -> Any:
        if isinstance(value, Solution):
            return replace(value, x=permute(value.x, axes))
        return as_tensor(value, "a map").permute(axes) if getattr(value, "ndim", None) == len(axes) else value

    back = [order.index(axis) for axis in range(data.ndim)]
    moved: dict[str, Any] = {
        name: permute(options[name], order) for name in ("weight", "background", "init") if name in options
    }
    if (callback := options.get("callback")) is not None:
        moved["callback"] = lambda solution: callback(permute(solution, back))
    return permute(deblur(data.permute(order), as_data(kernel, "kernel"), ndim=ndim, **options | moved), back)


def _order_axes(picture: Picture, ndim: int) -> list[int]:
    """Sort the axes of `picture.array` so that they end in the channels, any slices, the rows and the columns."""
    rank, geometry = picture.stored.ndim, picture.geometry
    own = list(picture.array_axes or range(rank - (picture.stored.shape[-1] == 1)))
    channel = rank - 1 if picture.stored.shape[-1] > 1 else find_channel_axis(geometry, ndim == 3)
    last = [axis for axis in (channel, geometry.depth() if ndim == 3 else None, rank - 3, rank - 2) if axis in own]
    return [own.index(axis) for axis in [*(axis for axis in own if axis not in last), *last]]


def _restore_offset(images: Images, level: Tensor | None) -> tuple[Images, Tensor | None]:
    """Raise counts and their background alike until none is negative, which is the shifted Poisson model."""
    y = images.data
    if y.is_complex() or not is_readable(y) or not (y < 0).any():
        return images, level
    flat = y.detach().flatten(1)
    if (flat.mean(1) < -flat.std(1)).any():
        raise ValueError("y, with fidelity='kl', is mostly below zero, so it holds no counts; take less off it")
    # Rounded up, so that it is a constant to the gradient.
    offset = tree.spread(quantise(1.1 * flat.amin(1).neg().relu(), 4), y)
    return images._replace(data=y + offset), (offset if level is None else level + offset).expand(y.shape)


def _margins(sides: Sequence[int], sizes: Sequence[int], fast: bool) -> tuple[tuple[int, int], ...]:
    """What a kernel of these sizes reads beyond each side. With `fast`, they grow until the FFT has a fast length."""
    spares = [
        (find_fast_length(n + size - 1) - n if fast and size > 1 else size - 1)
        for n, size in zip(sides, sizes, strict=True)
    ]
    return tuple((spare // 2, (spare + 1) // 2) for spare in spares)


def _background(given: Any, images: Images) -> Tensor | None:
    """With the shape of the data, or None for the number 0."""
    if is_number(given) and given == 0:
        return None
    level = to_real_tensor(images.weight(given, "background"), images.data).expand(images.data.shape)
    if is_readable(level) and not images.data.is_complex() and ((level > images.data).flatten(1).all(1)).any():
        raise ValueError(
            f"background is above all of y, which reaches {images.data.detach().max():.3g}; give it in y's units, in "
            "which 8- and 16-bit images run from 0 to 1"
        )
    return level
