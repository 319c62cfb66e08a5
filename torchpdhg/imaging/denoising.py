"""Denoising and inpainting."""

from contextlib import nullcontext
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data
from torchpdhg.core.devices import wrap_solver_call
from torchpdhg.core.layout import Images, as_images, measure_mask_gain, parse_mask
from torchpdhg.core.module import match_precision
from torchpdhg.core.ranks import get_sharding, is_sharded
from torchpdhg.estimation import Noise
from torchpdhg.imaging.sharded import denoise_sharded
from torchpdhg.kernels.tv import fold_channels
from torchpdhg.operators import Diagonal, Mask
from torchpdhg.problems.inverse import FIDELITIES, Context, DataTerm, Inverse
from torchpdhg.problems.keywords import parse_settings
from torchpdhg.problems.restoration import DenoisingProblem, restore
from torchpdhg.problems.settings import Settings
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
        noise: The standard deviation of white noise in y, as a number or (B,), or a `Noise` from `estimate_noise`. The
            weight is chosen from it, and a `Noise` that is not white also weights the squared error. None estimates
            it, unless a weight is given.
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
            With `per_channel=True` each channel has a norm of its own. A list of weights is then one for each channel,
            and so is the default weight. With a learned regularizer, `samples=N` draws from the posterior, for
            `Solution.samples` and `Solution.std`, and `seed` makes that repeatable.

    >>> denoise(torch.tensor([0.0, 1.0]), 0.1, ndim=1, tol=1e-7).x.round(decimals=3)
    tensor([0.1000, 0.9000])
    """
    # Ranks that share y must fail together, or the others would wait for the one that has a bad keyword.
    with get_sharding(y, "y")[0].fail_together() if is_sharded(y) else nullcontext():
        options |= {"regularizer": regularizer, "boundary": boundary}
        settings = parse_settings("denoise", options, fidelity=fidelity, ndim=ndim, noise=noise)
    return solve_denoising(y, weight, settings)


def solve_denoising(y: Any, weight: Any, settings: Settings) -> Solution:
    """Denoise an image tensor or a sharded `DTensor` with the regularizer and solver options in `settings`."""
    if is_sharded(y):
        return denoise_sharded(y, weight, settings)
    return restore(DenoisingProblem(y, settings).spread_noise(), weight)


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
    settings = parse_settings(
        "inpaint", options, regularizer=regularizer, fidelity=fidelity, ndim=ndim, boundary=boundary, noise=noise
    )
    return restore(InpaintingProblem(y, mask, settings).spread_noise(), weight)


class InpaintingProblem(Inverse):
    """The inverse problem in which only some pixels are measured, or in which a mask multiplies each pixel's error."""

    def __init__(self, y: Any, mask: Any, settings: Settings) -> None:
        data, mask = as_data(y, "y"), parse_mask(mask)
        known = Images(data, tuple(data.shape), data.dtype, "y").align(mask != 0, "mask")
        images = as_images(torch.where(known, data, 0), settings.ndim)
        known = images.align(known, "mask")
        filled = torch.where(known, images.data, _average_known(images.data, known))
        self.pixels = filled if settings.fidelity in ("l2", "l1") else filled * known
        super().__init__(Mask(known), self.pixels, images._replace(data=filled), settings)
        self.known, self.factors, self.is_image = cast(Mask, self.A), None, mask.dtype == torch.bool
        if mask.dtype != torch.bool:
            self.factors = match_precision(images.align(mask, "mask"), self.pixels)
            self.A, self.y = Diagonal(self.factors), self.factors * self.pixels
            self.noise_factor = measure_mask_gain(self.factors, self.pixels)

    def noise(self) -> Noise | Tensor:
        if self.factors is None:
            return super().noise()
        # The noise is white only before the mask has multiplied it.
        return Inverse(self.known, self.pixels, self.images, self.settings).noise()

    def split_channels(self, settings: Settings) -> Inverse:
        mask = self.known.mask if self.factors is None else self.factors
        pixels, mask = (fold_channels(each, self.pixels) for each in (self.pixels, mask))
        return InpaintingProblem(pixels, mask, settings)

    def data_term(self, context: Context) -> DataTerm:
        fidelity = self.settings.fidelity
        if self.factors is None or fidelity not in ("l2", "l1"):
            return super().data_term(context)
        misfit = FIDELITIES[fidelity](self.pixels, self.factors.square() if fidelity == "l2" else self.factors.abs())
        return DataTerm(context.localise(misfit, self.pixels))


def _average_known(y: Tensor, known: Tensor) -> Tensor:
    """Compute each channel's mean over its known pixels, which is exact if they are all equal."""
    axes, known = tuple(range(2, y.ndim)), known.expand_as(y)
    wide = tree.double(y)
    return (wide.sum(axes, keepdim=True) / known.sum(axes, keepdim=True).clamp_min(1)).to(y.dtype)
