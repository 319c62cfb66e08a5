"""Deblurring pictures and deconvolving stacks."""

import warnings
from collections.abc import Container, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, as_tensor, require_device, require_finite, require_nonnegative
from torchpdhg.core.devices import is_readable, wrap_solver_call
from torchpdhg.core.layout import Images, as_images
from torchpdhg.core.linalg import quantise
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import is_number, require_choice
from torchpdhg.estimation import (
    Noise,
    allow_for_blocks,
    allow_for_kernel_error,
    compute_dark_shift,
    compute_stack_weight,
)
from torchpdhg.files.picture import Picture
from torchpdhg.imaging.borders import find_cropped
from torchpdhg.imaging.psf import find_channel_axis, read_psf, tidy_kernel
from torchpdhg.imaging.stuck_pixels import mend_stuck_pixels
from torchpdhg.kernels.tv import fold_channels, to_real_tensor
from torchpdhg.operators import Convolution, Crop
from torchpdhg.operators.fourier import find_fast_length
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.problems.inverse import Context, DataTerm, Inverse, check_bounds, state_data_term
from torchpdhg.problems.keywords import parse_settings
from torchpdhg.problems.priors import has_network
from torchpdhg.problems.regularizers import lay_along_channels
from torchpdhg.problems.restoration import merge_solutions, restore
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.solvers.solution import Solution, WarmStart

# A closer solve moves a stack by far less than the uncertainty of its default weight does. A free border
# settles last, and is dropped.
STACK_TOL, FREE_STACK_TOL = 1e-3, 1e-2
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
    padding: str | None = None,
    background: Any = 0,
    as_given: bool = False,
    **options: Any,
) -> Solution:
    """Deblur the image y by minimising ½‖kernel ⊛ x + background − y‖² + weight·R(x), where R is the regularizer.

    ⊛ is a true convolution, centred at index `size // 2` of the kernel.
    `kernel` has `ndim` axes, or more for one per channel or sample, and may require a gradient. `padding` is
    `"circular"`, `"reflect"` (the edge is not repeated), or `"free"` for a crop of a larger scene: the border that
    was blurred into y is solved for too, and x keeps y's shape. None is `"free"` for each sample whose borders show
    that it is a crop, and otherwise `"circular"`. `background` is a number, one for each sample, or a map. With
    `fidelity="kl"`, x ≥ 0 unless `bounds` is given. The other arguments are those of `denoise`.

    A kernel that is a spot of light is centred if it lies in the corner or at n/2 − 1, and loses its hot pixels. One
    that is a `Picture` is also scaled to a sum of 1, and resampled on the voxels of y if that is a `Picture` too.
    Stacks lose their stuck pixels. All but the scaling come with a warning, and `as_given=True` turns them off. Pass
    it while you train a kernel, which would jump as it drifts to n/2 − 1. They are off too where no values can be
    read: under `vmap` and its kin, in a compiled graph, and with `tol=0` on a GPU. Where they are off, a `padding` of
    None is `"circular"`. Counts may be negative, as they are once an offset is taken off.

    A stack of counts, with `ndim=3` and no weight, is solved to `tol=1e-3`, or 1e-2 with a free border. Where it is
    darker than 5% of its usual brightness, the difference is added to y and the background, as read noise would be.

    >>> import torch
    >>> blurred = torch.rand(16, 16)
    >>> bool(deblur(blurred, torch.ones(3, 3) / 9, 0.05).converged)
    True
    """
    named = {"regularizer": regularizer, "fidelity": fidelity, "ndim": ndim, "boundary": boundary, "noise": noise}
    settings = parse_settings("deblur", options, KEYWORDS, **named)
    back = None
    if isinstance(kernel, Picture) or isinstance(y, Picture):
        # Maps, `init` and x have the shape of `y.array`, and the solver wants the axes of space last.
        y, kernel, order = _read_pictures(y, kernel, settings, as_given)
        back, callback = [order.index(axis) for axis in range(y.ndim)], settings.solver.callback
        y, weight, background, init = (_permute(each, order) for each in (y, weight, background, settings.solver.init))
        if settings.bounds is not None:
            lower, upper = check_bounds(settings.bounds)
            settings = settings._replace(bounds=(_permute(lower, order), _permute(upper, order)))
        settings = settings._replace(delta=_permute(settings.delta, order))
        settings = settings.with_solver(init=init, callback=callback and (lambda now: callback(_permute(now, back))))
    problem = DeblurringProblem(
        y,
        kernel,
        settings,
        padding="circular" if padding is None else padding,
        background=background,
        as_given=as_given,
        as_stack=weight is None and settings.name is not None,
        nonnegative="bounds" not in options,
    ).spread_noise()
    solution = _restore_each_border(problem, weight, as_given) if padding is None else restore(problem, weight)
    return solution if back is None else _permute(solution, back)


def _restore_each_border(problem: "DeblurringProblem", weight: Any, as_given: bool) -> Solution:
    """Solve a circular problem, but give a free border to the samples that are plainly crops."""
    y, kernel, level, settings = problem.y, problem.kernel, problem.background, problem.settings
    if as_given or not (is_readable(y) and is_readable(kernel)):
        return restore(problem, weight)
    cropped = find_cropped(y if level is None else y - level, kernel, settings.ndim)
    if not cropped.any():
        return restore(problem, weight)
    if _may_fix_shape(settings):
        warnings.warn(
            "y looks like a crop of a larger scene, so a circular blur will ring; pass padding='free' if your own "
            "terms, steps and start suit an image with a border, or padding='circular'",
            stacklevel=find_caller_level(),
        )
        return restore(problem, weight)
    if cropped.all():
        return restore(problem.free_border(), weight)
    # A callback, a start and a fidelity of the caller's own know only the whole batch.
    warm = settings.solver.init is not None
    whole = warm or settings.solver.callback is not None or not isinstance(settings.fidelity, str)
    cropped, solutions = cropped.to(y.device), []
    for free, chosen in [(True, cropped), (False, ~cropped)]:
        chosen = chosen | whole
        part, own = problem.select(chosen, weight)
        part.settings = part.settings.for_part(free)
        solution = restore(part.free_border() if free else part, own)
        if weight is None and settings.per_channel and y.shape[1] > 1 and solution.weight.ndim == 1:
            # A part of one sample gives a list, which in the whole batch would mean the channels.
            solution = replace(solution, weight=tree.spread(solution.weight, part.y))
        # The two borders have variables of different shapes.
        solution = replace(solution, y=None, tau=None, sigma=None, uncropped=None, lifted_dual=None)
        solutions.append(_take_samples(solution, (chosen.cumsum(0) - 1).relu(), len(part.y)))
    merged = merge_solutions(cropped, *solutions)
    return merged if weight is None else replace(merged, weight=weight)


def _take_samples(value: Any, index: Tensor, count: int, ranks: Container[int] = range(1, 9)) -> Any:
    """Index a record, a solution, or an array with one of `ranks`, if it has an entry for each of `count` samples."""
    if isinstance(value, Noise):
        return value[index.to(value.level.device)] if len(value) == count else value
    if isinstance(value, Solution):
        return replace(value, **{name: _take_samples(own, index, count) for name, own in vars(value).items()})
    if isinstance(value, (Tensor, np.ndarray, list)) and (array := as_tensor(value, "a map")).ndim in ranks:
        return array[index.to(array.device)] if len(array) == count else value
    return value


def _may_fix_shape(settings: Settings) -> bool:
    """Whether the caller gave a part that may fit only y's shape, and not the larger image of a free border."""
    options = settings.solver
    own_prior = settings.name is None and not has_network(settings.regularizer)
    return own_prior or isinstance(options.init, WarmStart) or bool(options.changed & {"smooth", "tau", "sigma"})


class DeblurringProblem(Inverse):
    """The deblurring problem of recovering an image x from y = kernel ⊛ x + background + noise; see `deblur`.

    Args:
        as_stack: Give 3-D counts the tolerance, the shift of their dark parts and the default weight of a stack.
        nonnegative: Keep x ≥ 0 for counts, unless the settings have bounds.
    """

    is_image = True

    def __init__(
        self,
        y: Any,
        kernel: Any,
        settings: Settings,
        *,
        padding: str = "circular",
        background: Any = 0,
        as_given: bool = False,
        as_stack: bool = False,
        nonnegative: bool = True,
    ) -> None:
        ndim, counts = settings.ndim, settings.fidelity == "kl"
        images = as_images(y, ndim)
        require_choice(padding, ("circular", "reflect", "free"), "padding")
        kernel, level = _check_kernel(kernel, images.data), _align_background(background, images)
        kernel = kernel if as_given else tidy_kernel(kernel, ndim)
        self._padding = padding.replace("free", "circular")
        blur: Any = Convolution(kernel, ndim, self._padding)
        blur._require_fit(data := images.data)
        if ndim == 3 and settings.fidelity in ("l2", "kl") and not as_given:
            data = mend_stuck_pixels(data, kernel)
        if counts:
            data, level = _restore_offset(data, level)
            require_nonnegative(data, "y, with fidelity='kl',")
        elif level is not None:
            data, level = data - level, None
        if counts and nonnegative and settings.bounds is None:
            settings = settings._replace(bounds=(0.0, None))
        self.kernel, self.background, self.is_stack = kernel, level, as_stack and counts and ndim == 3
        self._sets_tol = self.is_stack and "tol" in settings.unset
        settings = settings.with_solver(tol=STACK_TOL) if self._sets_tol else settings
        self._wraps = padding == "circular"
        super().__init__(blur, data, images._replace(data=data), settings)
        if padding == "free":
            vars(self).update(vars(self.free_border()))

    def free_border(self) -> Self:
        """Turn a problem with a circular border into that of a crop, whose border is solved for too."""
        settings, ndim = self.settings, self.settings.ndim
        margins = _compute_margins(
            self.y.shape[-ndim:], self.kernel.shape[-ndim:], settings.fidelity == "kl" and ndim == 3
        )
        settings = settings.with_solver(tol=FREE_STACK_TOL) if self._sets_tol else settings
        images = self.images._replace(margins=margins)
        return self.replace(A=Crop(margins) @ self.A, images=images, settings=settings, _wraps=False)

    def select(self, chosen: Tensor, weight: Any) -> tuple[Self, Any]:
        """Give the circular problem of the samples that the (B,) mask `chosen` marks, and their weight."""
        settings, rank = self.settings, self.y.ndim
        take = partial(_take_samples, index=chosen.nonzero()[:, 0], count=len(self.y))
        y, kernel, weight = (
            take(self.y),
            take(self.kernel, ranks=[rank]),
            lay_along_channels(self.images, weight, settings),
        )
        delta = lay_along_channels(self.images, settings.delta, settings, "delta")
        settings = settings._replace(noise=take(settings.noise), delta=take(delta, ranks=[1, rank]))
        if settings.bounds is not None:
            lower, upper = (take(bound, ranks=[rank]) for bound in check_bounds(settings.bounds))
            settings = settings._replace(bounds=(lower, upper))
        images, blur = self.images._replace(data=y, shape=tuple(y.shape)), Convolution(kernel, settings.ndim)
        part = self.replace(
            A=blur, y=y, kernel=kernel, background=take(self.background), images=images, settings=settings
        )
        return part, take(weight, ranks=[1, rank, rank + 1])

    def split_channels(self, settings: Settings) -> Inverse:
        kernel = self.kernel[(None,) * (self.y.ndim - self.kernel.ndim)]
        y, kernel, level = (fold_channels(each, self.y) for each in (self.y, kernel, self.background))
        images = self.images._replace(data=y, shape=tuple(y.shape))
        blur = Convolution(kernel, settings.ndim, self._padding)
        A = Crop(images.margins) @ blur if images.margins else blur
        return self.replace(A=A, y=y, kernel=kernel, background=level, images=images, settings=settings)

    def compute_white_level(self, noise: Noise) -> Tensor:
        level, given = super().compute_white_level(noise), self.settings.noise
        # A level that the caller states is all the error that there is.
        if self.settings.ndim != 2 or not (given is None or isinstance(given, Noise)):
            return level
        # Only a simulation wraps round its borders, and its kernel is exact.
        level = level if self._wraps else allow_for_kernel_error(self.y, self.kernel, level)
        return allow_for_blocks(self.y, self.kernel, level)

    def weight(self, noise: Tensor) -> Tensor:
        if not self.is_stack or self.settings.name is None:
            return super().weight(noise)
        return compute_stack_weight(self.y, self.background, self.kernel, noise, self.compute_weight_multiple())

    def start(self) -> Tensor:
        if self.settings.fidelity != "kl":
            return super().start()
        light = self.y if self.background is None else (self.y - self.background).relu()
        return tree.ratio(light, self.kernel.sum(tuple(range(-self.settings.ndim, 0)), keepdim=True), light)

    def data_term(self, context: Context) -> DataTerm:
        y, level = self.y, self.background
        if self.is_stack:
            shift = compute_dark_shift(y, level)
            y, level = y + shift, (shift if level is None else level + shift).expand(y.shape)
        return state_data_term(self.A, y, self.settings.fidelity, context, split=True, background=level)


def _check_kernel(given: Any, y: Tensor) -> Tensor:
    """Check that a blur kernel is finite, on y's device and real if y is real, and cast it to y's precision."""
    kernel = as_data(given, "kernel")
    require_finite(kernel, "kernel")
    require_device(kernel, "kernel", y, "y")
    if kernel.is_complex() and not y.is_complex():
        raise ValueError("kernel is complex but y is real; make y complex")
    return match_precision(kernel, y)


def _read_pictures(y: Any, kernel: Any, settings: Settings, as_given: bool) -> tuple[Tensor, Any, list[int]]:
    """Convert an image y and a blur kernel to arrays, resampling a kernel from an image file on y's voxel grid.

    Either may be a `Picture`. Also return the permutation that puts y's spatial axes last.
    """
    require_choice(ndim := settings.ndim, (1, 2, 3), "ndim")
    data, geometry = as_data(y, "y"), y.geometry if isinstance(y, Picture) else None
    order = list(range(data.ndim)) if geometry is None else _order_axes(y, ndim)
    if isinstance(kernel, Picture) and ndim > 1:
        channels = data.shape[order[-ndim - 1]] if data.ndim > ndim else 1
        spacing = None if settings.spacing is None else as_spacing(settings.spacing, ndim) or (1.0,) * ndim
        psf = read_psf(kernel, ndim == 3, as_given)
        kernel = psf.fit(None if as_given else geometry, spacing, channels, ndim).to(data.device)
    return data, kernel, order


def _permute(value: Any, axes: list[int]) -> Any:
    """Permute the axes of an array, or of a `Solution`'s image and weight; one without len(axes) axes is unchanged."""
    if isinstance(value, Solution):
        draws = _permute(value.draws, [*axes, len(axes)])
        return replace(value, x=_permute(value.x, axes), weight=_permute(value.weight, axes), draws=draws)
    return as_tensor(value, "a map").permute(axes) if getattr(value, "ndim", None) == len(axes) else value


def _order_axes(picture: Picture, ndim: int) -> list[int]:
    """Sort the axes of `picture.array` so that they end in the channels, any slices, the rows and the columns."""
    rank, geometry = picture.stored.ndim, picture.geometry
    own = list(picture.array_axes or range(rank - (picture.stored.shape[-1] == 1)))
    channel = rank - 1 if picture.stored.shape[-1] > 1 else find_channel_axis(geometry, ndim == 3)
    last = [axis for axis in (channel, geometry.depth() if ndim == 3 else None, rank - 3, rank - 2) if axis in own]
    return [own.index(axis) for axis in [*(axis for axis in own if axis not in last), *last]]


def _restore_offset(y: Tensor, level: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """Add one offset to the counts y and their background `level`, so that no count is negative (shifted Poisson
    model).
    """
    if y.is_complex() or not is_readable(y) or not (y < 0).any():
        return y, level
    flat = y.detach().flatten(1)
    if (flat.mean(1) < -flat.std(1)).any():
        raise ValueError("y, with fidelity='kl', is mostly below zero, so it holds no counts; take less off it")
    # Rounded up, so that it is a constant to the gradient.
    offset = tree.spread(quantise(1.1 * flat.amin(1).neg().relu(), 4), y)
    return y + offset, (offset if level is None else level + offset).expand(y.shape)


def _compute_margins(sides: Sequence[int], sizes: Sequence[int], fast: bool) -> tuple[tuple[int, int], ...]:
    """Compute the padding before and after each image axis that convolving with a kernel of shape `sizes` needs.

    With `fast`, the padded length is rounded up to a fast FFT length.
    """
    pairs = zip(sides, sizes, strict=True)
    spares = [find_fast_length(n + size - 1) - n if fast and size > 1 else size - 1 for n, size in pairs]
    return tuple((spare // 2, (spare + 1) // 2) for spare in spares)


def _align_background(given: Any, images: Images) -> Tensor | None:
    """Validate a blurred image's additive background level and expand it to the image's shape; 0 gives None."""
    if is_number(given) and given == 0:
        return None
    level = to_real_tensor(images.weight(given, "background"), images.data).expand(images.data.shape)
    if is_readable(level) and not images.data.is_complex() and ((level > images.data).flatten(1).all(1)).any():
        raise ValueError(
            f"background is above all of y, which reaches {images.data.detach().max():.3g}; give it in y's units, in "
            "which 8- and 16-bit images run from 0 to 1"
        )
    return level
