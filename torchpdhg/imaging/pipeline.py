"""The pipelines that denoise and inpaint a picture of any size, and what they share with deblurring."""

import hashlib
import math
import statistics
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchpdhg.core.devices import wrap_solver_call
from torchpdhg.core.ranks import is_sharded
from torchpdhg.estimation import Noise, fit_noise_model
from torchpdhg.files.formats import Format
from torchpdhg.files.guard import find_inputs
from torchpdhg.files.images import read_image
from torchpdhg.files.picture import Picture
from torchpdhg.imaging.denoising import InpaintingProblem, solve_denoising
from torchpdhg.imaging.networks import Denoiser
from torchpdhg.imaging.options import DenoiseOptions, InpaintOptions, PictureOptions
from torchpdhg.imaging.sharded import SHARDED_REGULARIZERS
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.problems.inverse import Inverse
from torchpdhg.problems.reconstruction import DenoisingProblem
from torchpdhg.problems.regularizers import HUBER_SHARE, REGULARIZERS
from torchpdhg.problems.restoration import restore
from torchpdhg.problems.settings import Settings
from torchpdhg.storage.reading import FileError, walk_files
from torchpdhg.workflow.parts import Parts
from torchpdhg.workflow.tiles import Page, Region, Restore, Tile, Tiling, plan_layout, restore_picture

# Networks hold dozens of channels for each pixel, and iterations outside a kernel dozens of copies.
MODEL_TILES, KERNEL_TILES, TORCH_TILES = Tiling(0, 2**20, 64), Tiling(2**24, 2**23, 64), Tiling(2**22, 2**21, 64)
VOLUME_MARGIN, VOLUME_MODEL_TILES = 16, Tiling(0, 2**21, 16)
# The shipped model that takes over from each grey one on colour pictures.
COLOUR_MODELS = {"denoise-lpd": "denoise-colour"}

# From a tile's pixels, where in their page they lie, and the settings, to the problem that they pose.
BuildProblem = Callable[[Tensor, Region, Settings], Inverse]


class PicturePipeline(PictureOptions):
    """Restores a picture page by page and tile by tile. Each task's subclass says how, in `_plan_page`."""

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

    @property
    def joins_slices(self) -> bool:
        """Whether a stack is restored as a volume, as opposed to page by page."""
        return self.volume or self._has_volume_model

    @property
    def _has_volume_model(self) -> bool:
        return isinstance(self.prior.network, Denoiser) and self.prior.network.ndim == 3

    @property
    def _is_shardable(self) -> bool:
        """Whether several ranks can solve one page together, as a `DTensor`."""
        return False

    @torch.no_grad()
    def __call__(self, picture: Picture, output: Format, parts: Parts) -> Picture:
        """Restore a picture that is to be written in the format `output`."""
        if picture.labels:
            raise FileError(picture.path, "is a map of labels, not of intensities")
        depth = _find_depth(picture, self._has_volume_model) if self.joins_slices else None
        tiling = self._choose_tiling(picture, depth is not None)
        tiling = tiling._replace(whole=math.inf) if self.no_tiles else tiling
        layout = plan_layout(picture, depth, tiling, parts.ranks if self._is_shardable else None)
        picture.scan_together(parts.ranks)
        make_blank = picture.blank_floats if output.floats and self._needs_floats(picture) else picture.blank
        result = make_blank(self.scratch_folder)
        how = restore_picture(layout, result, self._plan_page, parts, self.torch_device, self.quiet)
        return replace(
            result,
            full_scale=result.full_scale if result.dtype == picture.dtype else 1,
            history=" ".join([self.describe(self.TASK), *(self._file_digests if output.records_history else ())]),
            sources=(*picture.sources, *self.sources),
            notes={"method": how},
        )

    @cached_property
    def _file_digests(self) -> list[str]:
        """Digests of the kernel, the mask or the model, which tell two DICOM series apart without naming a file."""
        files = (own for path in find_inputs(self.sources) for own in walk_files(path))
        return [hashlib.sha256(path.read_bytes()).hexdigest()[:12] for path in files if path.is_file()]

    def _needs_floats(self, picture: Picture) -> bool:
        """Tell whether the result may leave the range that the picture's own type holds."""
        return False

    def _choose_tiling(self, picture: Picture, volume: bool) -> Tiling:
        """Choose the size of the tiles, by the memory that the network or the solver needs for each pixel."""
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
        """Settle what all the tiles of a page share, and give the function that restores one of them."""
        raise NotImplementedError

    def _find_spacing(self, page: Page) -> tuple[float, ...] | None:
        """Give the sides of a page's voxel relative to the smallest, from `spacing` or else from the file."""
        if self.spacing is None:
            return page.spacing
        sizes = self.spacing[-page.ndim :]
        return tuple(size / min(sizes) for size in sizes)

    def _plan_solver(self, page: Page, build: BuildProblem) -> Restore:
        """Give the function that solves the problem that `build` states for a tile. All tiles share one weight."""
        settings, weight = self._make_page_settings(page), self.weight
        if weight is None and len(page.samples) > 1:
            weight = _choose_shared_weight(page, build, settings)

        @wrap_solver_call
        def solve(pixels: Tensor, tile: Tile) -> tuple[Tensor, str]:
            if is_sharded(pixels):
                solution = solve_denoising(pixels, weight, settings)
            else:
                solution = restore(build(pixels, tile.outer, settings), weight)
            how = f"{self.prior.name}, weight {float(solution.weight):.3g}, {int(solution.iterations)} iterations"
            return solution.x, how

        return solve

    def _make_page_settings(self, page: Page) -> Settings:
        """Make the settings that the problems of all of a page's tiles share."""
        noise, delta = None if self.sigma is None else self.sigma / page.picture.full_scale, None
        if len(page.samples) > 1 and self.prior.word == "huber":
            delta = HUBER_SHARE * float(torch.cat([sample.flatten() for sample in page.samples]).std())
        spacing = self._find_spacing(page)
        settings = self.make_settings(spacing, fidelity=self.fidelity, ndim=page.ndim, noise=noise, delta=delta)
        # Unless the user gave a tolerance, a problem may put its own in place of the pipeline's.
        return settings._replace(unset=(*settings.unset, "tol")) if self.tol is None else settings


@wrap_solver_call
def _choose_shared_weight(page: Page, build: BuildProblem, settings: Settings) -> float:
    """Choose one weight for a page, as the median of its sampled tiles' own. A network's is the noise level."""
    named = settings._replace(regularizer=settings.name or "tv")
    problems = (build(sample, tile.core, named) for sample, tile in zip(page.samples, page.tiles, strict=True))
    weights, noises = zip(*(problem.choose_weight() for problem in problems), strict=True)
    return statistics.median(map(float, weights if settings.name else noises))


def _find_depth(picture: Picture, for_model: bool) -> int | None:
    """Find the axis along which a picture's pages stack into a volume. For a 3-D model it may be that of time."""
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
    def _for_colour(self) -> "DenoisePipeline":
        """The pipeline for colour pictures, which may use another shipped model."""
        return replace(self, model=COLOUR_MODELS[self.prior.name]) if self.prior.name in COLOUR_MODELS else self

    def _plan_page(self, page: Page) -> Restore:
        if self.prior.network is None:
            return self._plan_solver(page, lambda y, _, settings: DenoisingProblem(y, settings))
        samples, scale = page.samples, page.picture.full_scale
        is_colour = page.picture.channels == 3 and any((sample != sample[:1]).any() for sample in samples)
        prior, noise = (self._for_colour if is_colour else self).prior, self._choose_noise(samples, scale)
        if noise.gain:
            how = f"{prior.name}, photon noise of gain {noise.gain * scale:.3g}"
        else:
            how = f"{prior.name}, noise level {noise.sigma * scale:.3g}"
        return lambda pixels, _: (prior.network(pixels, noise.sigma, noise.gain or None, noise.offset), how)

    def _choose_noise(self, samples: list[Tensor], full_scale: int) -> Noise:
        """Give the noise that the options state, or else the median of the models fitted to the sampled tiles."""
        sigma, gain = ((value or 0.0) / full_scale for value in (self.sigma, self.gain))
        if gain or (self.sigma is not None and self.fidelity != "kl"):
            return Noise(sigma, gain)
        return sorted(fit_noise_model(sample, self.fidelity == "kl") for sample in samples)[len(samples) // 2]


class InpaintPipeline(InpaintOptions, PicturePipeline):
    """Fills in the pixels that a mask marks as unknown, on every page of a picture of any size."""

    TASK = "inpaint"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._known.any():
            raise FileError(self.mask, "is black all over, so no pixel is known; white marks the known ones")

    @cached_property
    def _known(self) -> Tensor:
        """The (H, W) mask of the known pixels."""
        shades = read_image(self.mask).grey().abs()
        if len(shades) > 1:
            raise FileError(self.mask, f"has {len(shades)} pages, but one serves for all the pages of the input")
        return (shades[0, 0] > shades.max() / 2).to(self.torch_device)

    def _plan_page(self, page: Page) -> Restore:
        if (shape := page.picture.geometry.shape[-2:]) != self._known.shape:
            raise ValueError(f"the image is {shape} but the mask is {tuple(self._known.shape)}")
        return self._plan_solver(page, lambda y, region, settings: InpaintingProblem(y, self._known[region], settings))
