"""The pipelines that denoise, inpaint and deblur a picture or a stack of any size."""

import copy
import hashlib
import math
import statistics
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.devices import wrap_solver_call
from torchpdhg.core.ranks import is_sharded
from torchpdhg.estimation import Noise, PoissonGaussian, estimate_noise, fit_noise_model
from torchpdhg.files.formats import Format
from torchpdhg.files.guard import find_inputs
from torchpdhg.files.images import read_image
from torchpdhg.files.picture import Picture
from torchpdhg.imaging.deblurring import DeblurringProblem
from torchpdhg.imaging.denoising import InpaintingProblem, solve_denoising
from torchpdhg.imaging.networks import Deblurrer, Denoiser
from torchpdhg.imaging.options import DeblurOptions, DenoiseOptions, InpaintOptions, PictureOptions
from torchpdhg.imaging.psf import PSF, find_channel_axis, read_psf
from torchpdhg.imaging.sharded import SHARDED_REGULARIZERS
from torchpdhg.imaging.stuck_pixels import LEAST_SIDE, fill_pixels, find_stuck_pixels, report_stuck_pixels
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.problems.inverse import Inverse
from torchpdhg.problems.regularizers import HUBER_SHARE, REGULARIZERS
from torchpdhg.problems.restoration import DenoisingProblem, restore
from torchpdhg.problems.settings import Settings
from torchpdhg.storage.reading import FileError, walk_files
from torchpdhg.workflow.parts import Parts
from torchpdhg.workflow.tiles import Page, Place, Region, Restore, Tile, Tiling, plan_layout, restore_picture
from torchpdhg.workflow.uncertainty import attach_map, make_blank_map

# Networks hold dozens of channels for each pixel, and iterations outside a kernel dozens of copies.
MODEL_TILES, KERNEL_TILES, TORCH_TILES = Tiling(0, 2**20, 64), Tiling(2**24, 2**23, 64), Tiling(2**22, 2**21, 64)
VOLUME_MARGIN, VOLUME_MODEL_TILES = 16, Tiling(0, 2**21, 16)
# The shipped model that takes over from each grey one on colour pictures.
COLOUR_MODELS = {"denoise-lpd": "denoise-colour"}

# A tile with less than this share of the noisiest tile's level is drawn or painted, and has no say.
CLEAN_SHARE = 0.2

# From a tile's pixels, where in their page they lie, and the settings, to the problem that they pose.
BuildProblem = Callable[[Tensor, Region, Settings], Inverse]
Found = TypeVar("Found")


class PicturePipeline(PictureOptions):
    """The base class of the pipelines that restore a picture file one page (2-D image or volume) and tile at a time.

    Each task's subclass overrides `_plan_page`.
    """

    TASK: ClassVar[str]
    # Whether the task's operator runs inside the solver's kernels.
    FUSED: ClassVar[bool] = True
    # For a task that lacks these options.
    volume: bool = False
    spacing: tuple[float, ...] | None = None
    fidelity: str = "l2"

    def __post_init__(self) -> None:
        super().__post_init__()
        # A wrong model or device is found before any work.
        _ = self.prior
        as_spacing(self.spacing, 2 + self.joins_slices)
        self.require_posterior(fidelity=self.fidelity)

    @property
    def joins_slices(self) -> bool:
        """Whether a stack of slices is restored as one 3-D volume, rather than as independent 2-D images."""
        return self.volume or self._has_volume_model

    @property
    def _has_volume_model(self) -> bool:
        return isinstance(self.prior.network, Denoiser) and self.prior.network.ndim == 3

    @property
    def _is_shardable(self) -> bool:
        """Whether several distributed processes can restore one image together, as a sharded `DTensor`."""
        return False

    @torch.no_grad()
    def __call__(self, picture: Picture, output: Format, parts: Parts) -> Picture:
        """Denoise, deblur or inpaint a picture tile by tile, to be written in the file format `output`."""
        if picture.labels:
            raise FileError(picture.path, "is a map of labels, not of intensities")
        depth = _find_depth(picture, self._has_volume_model) if self.joins_slices else None
        tiling = self._choose_tiling(picture, depth is not None)
        tiling = tiling._replace(whole=math.inf) if self.no_tiles else tiling
        layout = plan_layout(picture, depth, tiling, parts.ranks if self._is_shardable else None)
        picture.scan_together(parts.ranks)
        make_blank = picture.blank_floats if output.floats and self._needs_floats(picture) else picture.blank
        result = make_blank(self.scratch_folder)
        deviations = make_blank_map(picture, self.scratch_folder) if self.sample_count else None
        how = restore_picture(layout, result, deviations, self._plan_page, parts, self.torch_device, self.quiet)
        result = replace(
            result,
            full_scale=result.full_scale if result.dtype == picture.dtype else 1,
            history=" ".join([self.describe(self.TASK), *(self._file_digests if output.records_history else ())]),
            sources=(*picture.sources, *self.sources),
            notes={"method": how},
        )
        return attach_map(result, deviations)

    @cached_property
    def _file_digests(self) -> list[str]:
        """Short SHA-256 digests of the blur kernel, inpainting mask or pretrained model files that the pipeline reads.

        They tell two output DICOM series apart without naming a file.
        """
        files = (own for path in find_inputs(self.sources) for own in walk_files(path))
        return [hashlib.sha256(path.read_bytes()).hexdigest()[:12] for path in files if path.is_file()]

    def _needs_floats(self, picture: Picture) -> bool:
        """Whether the result should be stored as floats, because it may exceed the range of the picture's own dtype."""
        return False

    def _choose_tiling(self, picture: Picture, volume: bool) -> Tiling:
        """Choose the size and overlap of the tiles into which a large picture is split, to bound the memory used."""
        if self._has_volume_model:
            return VOLUME_MODEL_TILES
        if (word := self.prior.word) is None:
            tiling = MODEL_TILES
        elif self.FUSED and self.fidelity != "kl" and REGULARIZERS[word].first_order:
            tiling = KERNEL_TILES
        else:
            tiling = TORCH_TILES
        return tiling._replace(margin=VOLUME_MARGIN) if volume else tiling

    def _plan_page(self, page: Page) -> Restore:
        """Choose the parameters that all tiles of one image or volume share, and return a function that restores a
        tile.
        """
        raise NotImplementedError

    def _find_spacing(self, page: Page) -> tuple[float, ...] | None:
        """Return an image's voxel sizes relative to the smallest, from the `spacing` option or else from the file."""
        if self.spacing is None:
            return page.spacing
        sizes = self.spacing[-page.ndim :]
        return tuple(size / min(sizes) for size in sizes)

    def _plan_solver(self, page: Page, build: BuildProblem) -> Restore:
        """Return a function that restores one tile of an image by solving the inverse problem that `build` makes for
        it.

        All tiles share one regularization weight and one model of the noise.
        """
        settings, weight, shared = self._make_page_settings(page), self.weight, None
        if weight is None and page.is_tiled:
            weight, shared = _choose_shared_weight(page, build, settings)
            settings = settings._replace(noise=None if shared.is_white else shared)

        @wrap_solver_call
        def solve(pixels: Tensor, tile: Tile) -> tuple[Tensor, str]:
            if sharded := is_sharded(pixels):
                solution = solve_denoising(pixels, weight, settings)
            else:
                with warnings.catch_warnings():
                    if shared is not None:
                        # A nearly blank tile varies by far less than the page's noise.
                        warnings.filterwarnings("ignore", "noise is .* but the data vary")
                    solution = restore(build(pixels, tile.outer, settings.for_part((page.place, tile.core))), weight)
            noise = shared or solution.noise_model
            flat = "photon noise" if self.fidelity == "kl" else "noise taken for white," if sharded else "white noise"
            found = [] if noise is None else [_describe_noise(noise, page.picture.full_scale, flat)]
            effort = f"weight {float(solution.weight):.3g}, {int(solution.iterations)} iterations"
            values = solution.x if (std := solution.std) is None else torch.cat([solution.x, std])
            return values, ", ".join([self.prior.name, *found, effort])

        return solve

    def _make_page_settings(self, page: Page) -> Settings:
        """Build the regularizer, noise and solver settings that all tiles of one image or volume share."""
        noise, delta = None if self.sigma is None else self.sigma / page.picture.full_scale, None
        if page.is_tiled and self.prior.word == "huber":
            delta = HUBER_SHARE * float(torch.cat([sample.flatten() for sample in page.samples]).std())
        spacing = self._find_spacing(page)
        settings = self.make_settings(spacing, fidelity=self.fidelity, ndim=page.ndim, noise=noise, delta=delta)
        # Unless the user gave a tolerance, a problem may put its own in place of the pipeline's.
        return settings._replace(unset=(*settings.unset, "tol")) if self.tol is None else settings


@wrap_solver_call
def _choose_shared_weight(page: Page, build: BuildProblem, settings: Settings) -> tuple[float, Noise]:
    """Choose one regularization weight and one model of the noise for a tiled image: those of a typical tile."""
    found = []
    for sample, tile in zip(page.samples, page.tiles, strict=True):
        problem = build(sample, tile.core, settings)
        noise = problem.choose_noise_model()
        found.append((float(problem.choose_weight(noise)[0]), noise))
    weights, records = zip(*_sort_noisy(found, lambda pair: float(pair[1])), strict=True)
    return statistics.median(weights), records[len(records) // 2]


def _sort_noisy(tiles: list[Found], measure: Callable[[Found], float]) -> list[Found]:
    """Sort what was found in each tile by its level of noise, and drop the tiles that are clean beside the noisiest."""
    least = CLEAN_SHARE * max(map(measure, tiles))
    return sorted((tile for tile in tiles if measure(tile) >= least), key=measure)


def _describe_noise(noise: Noise, full_scale: int, flat: str = "white noise") -> str:
    """Put the noise of one page in a few words, in the file's own values. `flat` names what has a level alone."""
    spectrum, gain = noise.spectrum, float(noise.gain) * full_scale
    in_space, in_channels = bool((spectrum != spectrum[..., :1, :1]).any()), bool((spectrum != 1).any())
    kind = "correlated noise" if in_space else "photon noise" if gain else flat
    details = [f" and gain {gain:.3g}"] * bool(gain) + [" in uneven channels"] * (in_channels and not in_space)
    return f"{kind} of level {float(noise) * full_scale:.3g}{''.join(details)}"


def _find_depth(picture: Picture, for_model: bool) -> int | None:
    """Find the axis along which a picture's 2-D slices stack into a volume, or None.

    With `for_model`, for a 3-D network, the time axis may serve.
    """
    geometry = picture.geometry
    if geometry.irregular is not None:
        advice = "use a 2-D model" if for_model else "drop volume=True"
        raise FileError(picture.path, f"is no volume: {geometry.irregular}; {advice}")
    axes = (geometry.depth(), geometry.time() if for_model else None)
    depth = next((axis for axis in axes if axis is not None and geometry.axes[axis].length > 1), None)
    if depth is None and for_model:
        raise FileError(picture.path, "has no slices or frames, but the model has ndim=3; use a 2-D model")
    if geometry.depth() is None and depth is None and picture.pages > 1:
        names = " and ".join(axis.name for axis in geometry.leading)
        warnings.warn(f"{picture.path}: has no Z axis, only {names}, so each page is restored alone", stacklevel=1)
    return depth


class DenoisePipeline(DenoiseOptions, PicturePipeline):
    """Denoises a picture of any size, with the solver or with a `Denoiser`."""

    TASK, NETWORKS = "denoise", (Denoiser,)

    def __post_init__(self) -> None:
        super().__post_init__()
        network, name = self.prior.network, self.prior.name
        if network is not None and self.fidelity == "l1":
            raise ValueError("the models remove Gaussian or Poisson noise; drop fidelity='l1'")
        if (ndim := getattr(network, "ndim", None)) == 1:
            raise FileError(name, "is a model for signals, with ndim=1; call it from Python")
        if ndim == 2 and self.volume:
            raise ValueError(f"{name} is a model for 2-D images; drop volume=True, or train one with ndim=3")
        if network is None and self.gain is not None:
            raise ValueError("gain= is for model=; without one, pass fidelity='kl'")

    @property
    def _is_shardable(self) -> bool:
        return self.prior.word in SHARDED_REGULARIZERS and self.fidelity == "l2"

    @cached_property
    def _colour_pipeline(self) -> "DenoisePipeline":
        """The denoising pipeline for RGB pictures: this one, or a copy with the pretrained model's colour version."""
        return replace(self, model=COLOUR_MODELS[self.prior.name]) if self.prior.name in COLOUR_MODELS else self

    def _plan_page(self, page: Page) -> Restore:
        if self.prior.network is None:
            return self._plan_solver(page, lambda y, _, settings: DenoisingProblem(y, settings))
        samples, scale = page.samples, page.picture.full_scale
        is_colour = page.picture.channels == 3 and any((sample != sample[:1]).any() for sample in samples)
        if self.sigma is None and self.gain is None and self.fidelity != "kl":
            records = _sort_noisy([estimate_noise(sample[None], page.ndim) for sample in samples], float)
            noise = records[len(records) // 2]
            arguments: tuple[Any, ...] = (noise,)
            found = _describe_noise(noise, scale)
        else:
            sigma, gain, offset = self._choose_counts(samples, scale)
            arguments = (sigma, gain or None, offset)
            found = f"photon noise of gain {gain * scale:.3g}" if gain else f"white noise of level {sigma * scale:.3g}"
        prior = (self._colour_pipeline if is_colour else self).prior
        return lambda pixels, _: (prior.network(pixels, *arguments), f"{prior.name}, {found}")

    def _choose_counts(self, samples: list[Tensor], full_scale: int) -> PoissonGaussian:
        """Return the noise that the options state, or else the photon noise of a typical sampled tile."""
        sigma, gain = ((value or 0.0) / full_scale for value in (self.sigma, self.gain))
        if gain or self.fidelity != "kl":
            return PoissonGaussian(sigma, gain)
        fits = _sort_noisy([fit_noise_model(sample, counts=True) for sample in samples], lambda fit: fit.gain)
        return fits[len(fits) // 2]


class InpaintPipeline(InpaintOptions, PicturePipeline):
    """Fills in the pixels that a mask marks as unknown, on every page of a picture of any size."""

    TASK = "inpaint"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._known.any():
            raise FileError(self.mask, "is black all over, so no pixel is known; white marks the known ones")

    @cached_property
    def _known(self) -> Tensor:
        """The (H, W) boolean mask that is true at the pixels that need no inpainting, read from the mask file."""
        shades = read_image(self.mask).grey().abs()
        if len(shades) > 1:
            raise FileError(self.mask, f"has {len(shades)} pages, but one serves for all the pages of the input")
        return (shades[0, 0] > shades.max() / 2).to(self.torch_device)

    def _plan_page(self, page: Page) -> Restore:
        if (shape := page.picture.geometry.shape[-2:]) != self._known.shape:
            raise ValueError(f"the image is {shape} but the mask is {tuple(self._known.shape)}")
        return self._plan_solver(page, lambda y, region, settings: InpaintingProblem(y, self._known[region], settings))


# A tile's margin in a stack grows with the kernel up to this. What lies further out is solved for as its border.
WIDEST_MARGIN = 32
# Stuck pixels are sought in bands of rows with about this many entries.
BAND = 2**24


class DeblurPipeline(DeblurOptions, PicturePipeline):
    """Undoes a blur in a picture or a stack of any size, with the solver or with a `Deblurrer`."""

    TASK, NETWORKS = "deblur", (Deblurrer,)
    FUSED = False
    # With `blind`, the (pages…, size, size) kernels of the picture that `find_kernels` has seen.
    found: Tensor | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior.network is not None and (self.volume or self.background or self.fidelity != "l2"):
            advice = "drop volume=True, background= and fidelity="
            raise ValueError(f"{self.prior.name} deblurs plain 2-D images; {advice}")
        _ = self._psf

    def __call__(self, picture: Picture, output: Format, parts: Parts) -> Picture:
        if self.blind is not None and self.found is None:
            return self.find_kernels(picture, parts)(picture, output, parts)
        return super().__call__(picture, output, parts)

    def find_kernels(self, picture: Picture, parts: Parts) -> Self:
        """Estimate the blur of each page of a picture, and give a copy of the pipeline that undoes those blurs."""
        # It loads much of SciPy, which would slow the start of every command.
        from torchpdhg.imaging.blind import find_kernel

        if picture.dtype.kind == "c":
            raise FileError(picture.path, "is complex, but blind= needs a real picture")

        def make(places: Sequence[Place]) -> Iterator[tuple[Tensor]]:
            for place in places:
                name = f"{picture.path}:" + (f" page {', '.join(map(str, place))}" if picture.pages > 1 else "")
                yield (find_kernel(picture.read(place), self.blind, name, "blind").float(),)

        pages, other = picture.geometry.shape[:-2], copy.copy(self)
        kernels = torch.stack([own for (own,) in parts.gather("kernel", list(np.ndindex(*pages)), make, self.quiet)])
        vars(other)["found"] = kernels.reshape(*pages, *kernels.shape[1:])
        return other

    @cached_property
    def _psf(self) -> PSF | None:
        """The point spread function read from the user's blur kernel file, or None if there is no such file."""
        return None if self.kernel is None else read_psf(read_image(self.kernel), self.volume, self.as_given)

    def _make_kernel(self, page: Page) -> Tensor:
        """Build the blur kernel on an image's voxel grid, with a channel axis if each colour has its own blur."""
        picture = page.picture
        if self.found is not None:
            return self.found[page.place].to(self.torch_device)
        if self._psf is None:
            return self._make_gaussian(page.ndim, self._find_spacing(page))
        axis = find_channel_axis(picture.geometry, self.volume) if picture.channels == 1 else None
        channels = picture.channels if axis is None else picture.geometry.shape[axis]
        geometry = None if self.as_given else picture.geometry.of_page(page.place)
        kernels = self._psf.fit(geometry, self.spacing, channels, page.ndim).to(self.torch_device)
        return kernels[0] if len(kernels) == 1 else kernels if axis is None else kernels[page.place[axis]]

    def _make_gaussian(self, ndim: int, spacing: tuple[float, ...] | None) -> Tensor:
        """Build a normalised Gaussian blur kernel whose standard deviation in pixels is the `gaussian` option.

        In a volume that is measured along a row, and the other axes get the same physical width.
        """
        assert self.gaussian is not None
        kernel, sizes = torch.ones((), device=self.torch_device), spacing if spacing and ndim == 3 else (1.0,) * ndim
        for width in (self.gaussian * sizes[-1] / size for size in sizes):
            places = torch.arange(-math.ceil(3 * width), math.ceil(3 * width) + 1, device=self.torch_device)
            kernel = kernel[..., None] * torch.exp(-0.5 * (places / width) ** 2)
        return kernel / kernel.sum()

    def _choose_tiling(self, picture: Picture, volume: bool) -> Tiling:
        if self.gaussian and 2 * self.gaussian > max(size := picture.geometry.shape[-2:]):
            raise FileError(picture.path, f"is {size[0]}×{size[1]}, so gaussian={self.gaussian:g} leaves nothing of it")
        if self._psf is None:
            side = self.blind or len(self._make_gaussian(1, None))
        else:
            side = self._psf.measure_side(None if self.as_given else picture.geometry, self.spacing)
        whole, entries, margin = super()._choose_tiling(picture, volume)
        margin += 8 * (side // 4)
        if volume and self.prior.word:
            entries, margin = int(whole), min(margin, WIDEST_MARGIN)
        # A circular blur joins the picture's far edges, which no tile holds together.
        return Tiling(math.inf if self.padding == "circular" else whole, entries, margin)

    def _plan_page(self, page: Page) -> Restore:
        kernel, background = self._make_kernel(page), self.background / page.picture.full_scale
        if self.prior.network is not None:
            return lambda pixels, _: (self._apply_network(pixels, kernel), self.prior.name)
        if background and not page.is_tiled and background >= float(page.samples[0].abs().max()):
            raise ValueError(f"background={self.background:g} is above all its values")
        mends = page.ndim == 3 and self.fidelity != "l1" and not self.as_given
        stuck = _find_stuck_in_page(page, kernel) if mends else None
        # As in `deblur`, dark counts are not shifted for a network that estimates their noise itself.
        shifts = self.prior.word is not None or self.weight is not None or page.is_tiled

        def build(y: Tensor, region: Region, settings: Settings) -> Inverse:
            y = y if stuck is None else fill_pixels(y, stuck[..., region[-2], region[-1]])
            level = min(background, float(y.abs().max()))
            # The kernel and the stuck pixels were seen to once, for all tiles.
            problem = DeblurringProblem(
                y, kernel, settings, padding=self.padding, background=level, as_given=True, as_stack=True
            )
            return problem if shifts else problem.replace(is_stack=False)

        return self._plan_solver(page, build)

    def _needs_floats(self, picture: Picture) -> bool:
        # A deconvolved stack is many times as bright as its data, which their integers may not hold.
        is_stack = self.volume or self.fidelity == "kl" or (picture.pages > 1 and picture.channels == 1)
        return is_stack and (picture.dtype.kind in "ui" or picture.rescaled)

    def _apply_network(self, pixels: Tensor, kernel: Tensor) -> Tensor:
        """Deblur (C, H, W) pixels with the network, one channel at a time if each has its own kernel."""
        if kernel.ndim == 3:
            return torch.cat([self._apply_network(*pair) for pair in zip(pixels.split(1), kernel, strict=True)])
        # The network's blur wraps round, so keep the seam away from the picture.
        margin, (height, width) = min(MODEL_TILES.margin, min(pixels.shape[1:]) - 1), pixels.shape[1:]
        padded = functional.pad(pixels, [margin] * 4, mode=self.padding.replace("free", "reflect"))
        return self.prior.network(padded, kernel)[:, margin : margin + height, margin : margin + width]


def _find_stuck_in_page(page: Page, kernel: Tensor) -> Tensor:
    """Find the camera's hot and dead pixels in a volume, warn of them, and return their (C, 1, H, W) mask."""
    picture, depth = page.picture, page.picture.geometry.depth()
    assert depth is not None
    slices, rows, columns = (picture.geometry.shape[axis] for axis in (depth, -2, -1))
    leading = [slice(0, slices) if axis == depth else place for axis, place in enumerate(page.place)]
    step, bands = max(BAND // (picture.channels * slices * columns), 2 * LEAST_SIDE), []
    for row in range(0, rows, step):
        start = max(row - LEAST_SIDE, 0)
        band = picture.read((*leading, slice(start, min(row + step + LEAST_SIDE, rows)), slice(0, columns)))
        bands.append(find_stuck_pixels(band, kernel)[..., row - start : row - start + step, :])
    return report_stuck_pixels(torch.cat(bands, -2), picture.path).to(kernel.device)
