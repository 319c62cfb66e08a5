"""What the commands for pictures of any size share; and denoising and inpainting."""

import hashlib
import math
import statistics
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import torch
from torch import Tensor

from torchpdhg.estimation.noise_model import Noise, fit_noise_model
from torchpdhg.files.guard import find_inputs
from torchpdhg.files.images import read_image
from torchpdhg.files.picture import Picture
from torchpdhg.imaging import denoising, sharded
from torchpdhg.imaging.networks import Denoiser
from torchpdhg.operators.gradient import as_spacing
from torchpdhg.problems.priors import HUBER_SHARE, REGULARIZERS
from torchpdhg.solvers.solution import Solution
from torchpdhg.storage.reading import FileError, walk_files
from torchpdhg.workflow.options import SMALLEST, Options
from torchpdhg.workflow.parts import current_parts
from torchpdhg.workflow.tiles import Page, Restore, Tile, Tiling, plan_layout, restore_picture

# Networks hold dozens of channels for each pixel, and iterations outside a kernel dozens of copies.
MODEL_TILES, KERNEL_TILES, TORCH_TILES = Tiling(0, 2**20, 64), Tiling(2**24, 2**23, 64), Tiling(2**22, 2**21, 64)
VOLUME_MARGIN, VOLUME_MODEL_TILES = 16, Tiling(0, 2**21, 16)
# The shipped model that takes over from each grey one on colour pictures.
COLOUR_MODELS = {"denoise-lpd": "denoise-colour"}


@dataclass(frozen=True, kw_only=True)
class Restoration(Options):
    """What the three share. `sigma` is in the file's own values."""

    sigma: float | None = None
    volume: bool = False
    no_tiles: bool = False
    # The voxel's size along each axis, in place of the file's.
    spacing: tuple[float, ...] | None = None

    TASK: ClassVar[str]

    def __post_init__(self) -> None:
        self._require_numbers(0, "sigma")
        super().__post_init__()
        as_spacing(self.spacing, 2 + self.joins_slices)

    @property
    def joins_slices(self) -> bool:
        return self.volume or self._for_volumes

    @property
    def _for_volumes(self) -> bool:
        return isinstance(self._network, Denoiser) and self._network.ndim == 3

    @property
    def _shardable(self) -> bool:
        """Whether its problem takes a `DTensor`."""
        return False

    @torch.no_grad()
    def __call__(self, picture: Picture) -> Picture:
        if picture.labels:
            raise FileError(picture.path, "is a map of labels, not of intensities")
        depth = _depth(picture, self._for_volumes) if self.joins_slices else None
        tiling = self._tiling(picture, depth is not None)
        layout = plan_layout(
            picture, depth, tiling._replace(whole=math.inf) if self.no_tiles else tiling, self._shardable
        )
        picture.scan_together(current_parts())

        def plan(page: Page) -> Restore:
            given = self.spacing and self.spacing[1 - page.samples[0].ndim :]
            return self._plan(
                page if given is None else page._replace(spacing=tuple(size / min(given) for size in given))
            )

        result, how = restore_picture(layout, self._blank(picture), plan, self._device, self.quiet)
        scale = result.full_scale if result.dtype == picture.dtype else 1
        history, sources = " ".join([self._history(self.TASK), *self._file_digests]), (*picture.sources, *self.sources)
        return replace(result, full_scale=scale, history=history, sources=sources, notes={"method": how})

    @cached_property
    def _file_digests(self) -> list[str]:
        """Digests of the kernel, the mask or the model, which tell two DICOM series apart without naming a file."""
        files = (own for path in find_inputs(self.sources) for own in walk_files(path))
        return [hashlib.sha256(path.read_bytes()).hexdigest()[:12] for path in files if path.is_file()]

    def _blank(self, picture: Picture) -> Picture:
        return picture.blank(self._folder)

    def _plan(self, page: Page) -> Restore:
        raise NotImplementedError

    def _tiling(self, picture: Picture, volume: bool) -> Tiling:
        return tiling_for(self, True, volume)


def _depth(picture: Picture, for_model: bool) -> int | None:
    """The position of the axis that joins the rows and columns. For a 3-D model it may be that of time."""
    geometry = picture.geometry
    if geometry.irregular is not None:
        raise FileError(
            picture.path,
            f"is no volume: {geometry.irregular}; {'use a 2-D model' if for_model else 'drop volume=True'}",
        )
    axes = (geometry.depth(), geometry.time() if for_model else None)
    depth = next((axis for axis in axes if axis is not None and geometry.axes[axis].length > 1), None)
    if depth is None and for_model:
        raise FileError(picture.path, "has no slices or frames, but the model has ndim=3; use a 2-D model")
    if geometry.depth() is None and depth is None and picture.pages > 1:
        names = " and ".join(axis.name for axis in geometry.leading)
        warnings.warn(f"{picture.path}: has no Z axis, only {names}, so each page is restored alone", stacklevel=1)
    return depth


def by_solver(problem: Callable[..., Solution], page: Page, options: Restoration) -> Restore:
    """`problem` takes pixels, where in the page they lie, and keywords. All tiles share one weight."""
    samples, weight = page.samples, options.weight
    noise = None if options.sigma is None else options.sigma / page.picture.full_scale
    settings = options._settings(page.spacing) | {"ndim": samples[0].ndim - 1, "noise": noise}
    if len(samples) > 1 and options._word == "huber":
        settings["delta"] = HUBER_SHARE * float(torch.cat([sample.flatten() for sample in samples]).std())
    if len(samples) > 1 and weight is None:
        # One iteration of TV tells the noise level, which is a network's weight.
        brief = settings | {"tol": 0, "max_iter": 1} | ({} if options._word else {"regularizer": "tv"})
        firsts = (problem(sample, tile.core, **brief) for sample, tile in zip(samples, page.tiles, strict=True))
        weight = statistics.median(float(first.weight if options._word else first.noise) for first in firsts)

    def solved(pixels: Tensor, tile: Tile) -> tuple[Tensor, str]:
        solution = problem(pixels, tile.outer, weight=weight, **settings)
        return (
            solution.x,
            f"{options._name}, weight {float(solution.weight):.3g}, {int(solution.iterations)} iterations",
        )

    return solved


def tiling_for(options: Options, fused: bool, volume: bool) -> Tiling:
    word = options._word
    tiling = MODEL_TILES if word is None else KERNEL_TILES if fused and REGULARIZERS[word].first_order else TORCH_TILES
    return tiling._replace(margin=VOLUME_MARGIN) if volume else tiling


@dataclass(frozen=True, kw_only=True)
class Denoising(Restoration):
    fidelity: str = "l2"
    gain: float | None = None

    TASK, NETWORKS = "denoise", (Denoiser,)

    def __post_init__(self) -> None:
        self._require_numbers(SMALLEST, "gain")
        super().__post_init__()
        if self._network is not None and self.fidelity == "l1":
            raise ValueError("the models remove Gaussian or Poisson noise; drop fidelity='l1'")
        if (ndim := getattr(self._network, "ndim", None)) == 1:
            raise FileError(self._name, "is a model for signals, with ndim=1; call it from Python")
        if ndim == 2 and self.volume:
            raise ValueError(f"{self._name} is a model for 2-D images; drop volume=True, or train one with ndim=3")
        if self._network is None and self.gain is not None:
            raise ValueError("gain= is for model=; without one, pass fidelity='kl'")

    @property
    def _shardable(self) -> bool:
        return self._word in sharded.SHARDED_REGULARIZERS and self.fidelity == "l2"

    @cached_property
    def _in_colour(self) -> "Denoising":
        return replace(self, model=COLOUR_MODELS[self._name]) if self._name in COLOUR_MODELS else self

    def _tiling(self, picture: Picture, volume: bool) -> Tiling:
        return VOLUME_MODEL_TILES if self._for_volumes else tiling_for(self, self.fidelity != "kl", volume)

    def _plan(self, page: Page) -> Restore:
        if self._network is None:
            return by_solver(lambda y, _, **more: denoising.denoise(y, fidelity=self.fidelity, **more), page, self)
        samples, scale = page.samples, page.picture.full_scale
        colour = page.picture.channels == 3 and any((sample != sample[:1]).any() for sample in samples)
        chosen, noise = self._in_colour if colour else self, self._noise(samples, scale)
        kind = (
            f"photon noise of gain {noise.gain * scale:.3g}" if noise.gain else f"noise level {noise.sigma * scale:.3g}"
        )
        how = f"{chosen._name}, {kind}"
        return lambda pixels, _: (chosen._network(pixels, noise.sigma, noise.gain or None, noise.offset), how)

    def _noise(self, samples: list[Tensor], full_scale: int) -> Noise:
        sigma, gain = ((value or 0.0) / full_scale for value in (self.sigma, self.gain))
        if gain or (self.sigma is not None and self.fidelity != "kl"):
            return Noise(sigma, gain)
        return sorted(fit_noise_model(sample, self.fidelity == "kl") for sample in samples)[len(samples) // 2]


def one_page(path: Path) -> Tensor:
    pages = read_image(path).grey()
    if len(pages) > 1:
        raise FileError(path, f"has {len(pages)} pages, but one serves for all the pages of the input")
    return pages[0, 0]


@dataclass(frozen=True, kw_only=True)
class Inpainting(Restoration):
    mask: Path

    TASK = "inpaint"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self._known.any():
            raise FileError(self.mask, "is black all over, so no pixel is known; white marks the known ones")

    @cached_property
    def _known(self) -> Tensor:
        shades = one_page(self.mask).abs()
        return (shades > shades.max() / 2).to(self._device)

    def _plan(self, page: Page) -> Restore:
        if (shape := page.picture.geometry.shape[-2:]) != self._known.shape:
            raise ValueError(f"the image is {shape} but the mask is {tuple(self._known.shape)}")
        return by_solver(lambda y, place, **more: denoising.inpaint(y, self._known[place], **more), page, self)
