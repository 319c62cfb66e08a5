"""MRI examples of slices and of series, from raw k-space or from images for which scans are simulated."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.scalars import require_count
from torchpdhg.files.formats import IMAGE, as_container, read_content
from torchpdhg.files.images import is_image
from torchpdhg.mri import sampling_mask, simulate_coils
from torchpdhg.mri.checks import centre_and_check, find_image_like_axes
from torchpdhg.mri.echo import find_echo_offset, is_fully_sampled, recentre
from torchpdhg.mri.inputs import as_kspace, as_mask
from torchpdhg.mri.map_sources import MapSource, estimate_map_sets
from torchpdhg.mri.reading import is_kspace_file, read_cartesian
from torchpdhg.mri.retrospective import is_full_scan, open_full_scan
from torchpdhg.nn import DynamicMRIReconstructor, LearnedMask, LearnedTrajectory, MRIReconstructor
from torchpdhg.operators import NUFFT, Mask, Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad, resample_by_fft
from torchpdhg.storage.reading import FileError, join_names
from torchpdhg.training import mri_simulation as simulation
from torchpdhg.training.data import SCENES_IN_USE, Draw, Example, Random, Scoring, TaskData
from torchpdhg.training.learned_operators import require_registered
from torchpdhg.training.pages import MOST_CACHED, cache_by_file, list_pages, open_picture
from torchpdhg.training.self_supervision import split_samples

# Slices fainter than this share of a volume's brightest hold little but noise.
FAINT = 0.3
# So many pages of a NumPy file are read to tell images from k-space.
TELLING_PAGES = 16
# Of varied scans: the side of those that get masks of points, and the least width of the others.
POINT_SIDE, NARROWEST = 96, 96
# Validation takes at most so many frames of a series.
VALIDATION_FRAMES = 16
SAMPLERS: dict[str, Any] = {"mask": (LearnedMask, Mask), "trajectory": (LearnedTrajectory, NUFFT)}


class Slice(NamedTuple):
    """A reference to one MRI slice or series in a file, or to a numbered synthetic phantom if `path` is None."""

    path: Path | None
    number: int
    raw: bool = False

    def name_example(self, index: int) -> str:
        return f"{'phantom' if self.path is None else self.path.name.split('.')[0]}_{self.number:04d}"


class Scene(NamedTuple):
    """The coil images and sensitivity maps of one measured or simulated slice, from which many examples are cut."""

    coil_images: Tensor
    maps: Tensor
    # The samples that were measured, and whether they are too few to give a target.
    mask: Tensor | None = None
    undersampled: bool = False
    # Whether examples take masks of points, and so the whole image.
    by_points: bool = False


class _ScanData(TaskData):
    """The base class of the MRI data modules, which draw examples from scan files or from synthetic phantoms."""

    val_every: int
    _phantoms: int

    def _list_slices(self, path: Path) -> list[Slice]:
        raise NotImplementedError

    def _list_built_in_files(self) -> list[int]:
        return list(range(self._phantoms))

    def _list_sources(self, files: list[Any], training: bool) -> list[Slice]:
        each = ([Slice(None, file)] if isinstance(file, int) else self._list_slices(file) for file in files)
        return [one for listed in each for one in listed]

    def _list_groups(self, split: str) -> list[list[Any]]:
        # The scores of a test are those of whole volumes.
        whole = split == "train" or (split != "val" and self.test_dir is not None)
        return [group[:: 1 if whole else self.val_every] for group in super()._list_groups(split)]


class MRIData(_ScanData):
    """A data module of undersampled multi-coil scans, as `(kspace, mask, maps)`, whose target is the full image.

    A folder holds raw k-space, or images, from which scans are simulated: magnitude volumes, complex images or
    photographs. Scans that are already undersampled have no target, so they train by SSDU (Yaman et al. 2020):
    the model predicts some of their samples from the others. The built-in data are random ellipse phantoms.

    Full scans are validated and tested as `evaluate` does it, by fastMRI's rules. Accelerations count the central
    columns, and the maps come from those alone.

    Args:
        width: Side of the simulated training images.
        rows: Rows in a training example. Masks select columns, so a strip is an exact smaller problem.
        coils: Simulated coils.
        accelerations: Training accelerations, drawn uniformly.
        val_acceleration: Acceleration of the equispaced masks for validation and testing.
        noise: Lowest and highest simulated noise level, relative to the image's peak.
        val_every: Validate on every n-th slice. Those of `test_dir` are all tested.
        varied: `width` and `coils` are only the largest, and some scans get masks of points. Training then has a
            scanner's masks and calibration, with 14 to 30 central columns besides evenly spaced ones.
        point_share: The share of varied scans that do.
        ghost: The greatest strength of the simulated ghosts of motion and flow, relative to the image.
        mask: One mask for all examples, in place of the drawn ones: a `LearnedMask`, or anything that `Mask` takes. Its
            parameters train with the model. Simulated scans take its size, and raw ones must have that.
        trajectory: Likewise a `LearnedTrajectory` or a `NUFFT`. The model then gets `trajectory=` and `shape=`.
    """

    _models = (MRIReconstructor,)
    _phantoms = 200
    # Estimating maps costs as much as several training steps on a strip.
    _examples_per_scene = 16
    _not_for_workers = ("trainer", "_sampler")
    _model_masks = False

    def __init__(
        self,
        width: int = 256,
        rows: int = 32,
        coils: int = 8,
        accelerations: tuple[int, ...] = (4, 8),
        val_acceleration: int = 4,
        noise: tuple[float, float] = (0.002, 0.025),
        val_every: int = 1,
        varied: bool = False,
        point_share: float = 0.15,
        ghost: float = 0.01,
        mask: torch.nn.Module | Any = None,
        trajectory: torch.nn.Module | None = None,
        **options: Any,
    ) -> None:
        from cachetools import LRUCache

        super().__init__(**options)
        self.width, self.rows, self.coils, self.noise, self.varied = width, rows, coils, noise, varied
        self.accelerations, self.val_acceleration, self.val_every = accelerations, val_acceleration, val_every
        self.point_share, self.ghost = point_share, ghost
        self._scenes: LRUCache[Any, Scene] = LRUCache(2 * SCENES_IN_USE)
        self._sampler: Any = None
        # The shape of the sampler's mask, or of its images.
        self._sampled: tuple[int, ...] | None = None
        if mask is not None and trajectory is not None:
            raise ValueError("a scan is sampled by a mask or along a trajectory; drop one of them")
        if mask is not None:
            self._set_sampler(mask if isinstance(mask, torch.nn.Module) else Mask(mask), "mask")
        if trajectory is not None:
            self._set_sampler(trajectory, "trajectory")

    def _set_sampler(self, sampler: Any, option: str) -> None:
        if not isinstance(sampler, SAMPLERS[option]):
            kinds = " or a ".join(kind.__name__ for kind in SAMPLERS[option])
            raise TypeError(f"{option} must be a {kinds}, not a {type(sampler).__name__}")
        shape = tuple(sampler.mask.shape if isinstance(sampler, Mask) else sampler.shape)
        if not 1 <= len(shape) <= 2:
            raise ValueError(f"the {option} is for the shape {shape}, but a slice takes (1, W), (H, 1) or (H, W)")
        if isinstance(sampler, NUFFT) and sampler.weights is not None:
            raise ValueError("a scanner does not weight its samples; pass the trajectory as a NUFFT with no weights")
        require_registered([], sampler, sampler)
        self._sampler, self._sampled = sampler, (1, *shape)[-2:]

    def require_suited(self, model: torch.nn.Module) -> None:
        super().require_suited(model)
        self._model_masks = isinstance(model, MRIReconstructor)

    def get_operator(self) -> torch.nn.Module | None:
        return self._sampler

    def offer_operator(self, operator: torch.nn.Module) -> None:
        for option, kinds in SAMPLERS.items():
            if self._sampler is None and isinstance(operator, kinds):
                self._set_sampler(operator, option)

    def _can_read(self, path: Path) -> bool:
        return is_kspace_file(path) or is_image(path)

    def _list_slices(self, path: Path) -> list[Slice]:
        return list_slices(path)

    def _list_groups(self, split: str) -> list[list[Any]]:
        groups = super()._list_groups(split)
        if split not in ("val", "test"):
            return groups
        # An undersampled scan has only a PSNR of hidden samples, which no mean may mix with those of images.
        unscored = {own.path for group in groups for own in group if own.raw and not _is_full(own.path)}
        kept = [[own for own in group if own.path not in unscored] for group in groups]
        if unscored and (any(kept) or split == "test"):
            fate = (
                "they are left out of the scores" if any(kept) else "test_psnr is that of samples hidden from the model"
            )
            names = join_names(sorted(path.name for path in unscored))
            warnings.warn(f"these scans are already undersampled, so {fate}: {names}", stacklevel=1)
        return kept if any(kept) else groups

    def _can_validate_itself(self, source: Slice) -> bool:
        return source.raw and not _is_full(source.path)

    def _make_example(self, draw: Draw) -> Example:
        if not draw.training and self._sampled is None and draw.source.raw and _is_full(draw.source.path):
            inputs, target, scoring = _undersample_slice(draw.source, self.val_acceleration)
            return draw.build_example(inputs, target) | {"scoring": scoring}
        generator = draw.generator
        # The examples of a scene share its maps, and so the central columns that those came from.
        acceleration = Random([*draw.scene, 2]).choice(self.accelerations) if draw.training else self.val_acceleration
        calibrated = None if self._sampled or (self.varied and draw.training) else acceleration
        coil_images, maps, sampled, undersampled, by_points = self._find_scene(draw, calibrated)
        if self._sampled is not None:
            self._require_sampleable(draw.source, coil_images.shape[1:], undersampled)
            by_points = self._sampled[0] > 1
        if draw.training and not by_points:
            rows = simulation.draw_strip(coil_images, self.rows, generator)
            coil_images, maps = coil_images[:, rows], maps[:, rows]
        if draw.training and sampled is None:
            flips = [axis for axis in (1, 2) if generator.toss()]
            coil_images, maps = coil_images.flip(flips), maps.flip(flips)
        kspace, held_out = centred_fft(coil_images), None
        if self._sampled is not None:
            # The sampler is applied later, on the model's device.
            mask = torch.ones(1, kspace.shape[-1], dtype=torch.bool) if sampled is None else sampled
        elif sampled is None or not undersampled:
            mask = self._draw_mask(coil_images.shape[1:], by_points, draw, calibrated)
            mask = mask & (True if sampled is None else sampled)
        else:
            mask, held_out = (sampled, None) if draw.split == "predict" else split_samples(sampled, draw)
        inputs = (kspace * mask, mask[None], maps)
        if held_out is not None:
            return draw.build_example(inputs, kspace * held_out) | {"held_out": held_out[None]}
        example = draw.build_example(inputs, (maps.conj() * coil_images).sum(0, keepdim=True))
        example["magnitude"] = combined = torch.linalg.vector_norm(coil_images, dim=0, keepdim=True)
        if not draw.training:
            peak = combined.max()
            example["scoring"] = Scoring(combined / peak, 1 / peak, f"simulated {draw.scene}", [], maps[None])
        return example

    def _require_sampleable(self, source: Slice, shape: torch.Size, undersampled: bool) -> None:
        assert self._sampled is not None
        if undersampled:
            raise ValueError(f"{source.path} is undersampled, but a given mask or trajectory needs full scans")
        if any(own not in (1, side) for own, side in zip(self._sampled, shape, strict=True)):
            raise ValueError(f"{source.path} has shape {tuple(shape)}, but the sampling is for {self._sampled}")

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        """Sample a batch of full scans by the given mask or trajectory, with autograd, if there is one."""
        if self._sampler is None:
            return batch
        if isinstance(batch, list):
            return [self.on_after_batch_transfer(part, dataloader_idx) for part in batch]
        kspace, measured, maps = batch["inputs"]
        sampler = self._sampler.to(kspace.device)
        if isinstance(sampler, SAMPLERS["mask"]):
            mask = measured * (sampler.mask if isinstance(sampler, Mask) else sampler())
            # Our wrapper multiplies by the mask itself, which gives the missing samples a gradient. Any other model
            # must not see them.
            return batch | {"inputs": (kspace if self._model_masks else kspace * (mask != 0), mask, maps)}
        points = sampler.trajectory if isinstance(sampler, NUFFT) else sampler()
        samples = NUFFT(points, sampler.shape)(centred_ifft(kspace))
        return batch | {"inputs": (samples, None, maps), "options": {"trajectory": points, "shape": sampler.shape}}

    def _find_scene(self, draw: Draw, acceleration: float | None) -> Scene:
        """Return the coil images and sensitivity maps for an example, read from raw k-space or simulated.

        The maps come from the central columns of a mask of this `acceleration`, or with None from all of k-space. Those
        simulated for training are cached for the examples that follow.
        """
        if draw.source.raw:
            return read_raw_slice(draw.source, acceleration if _is_full(draw.source.path) else None)
        scene = self._scenes.get(draw.scene) or self._simulate_scene(draw, acceleration)
        if draw.training:
            self._scenes[draw.scene] = scene
        return scene

    def _simulate_scene(self, draw: Draw, acceleration: float | None) -> Scene:
        source, generator = draw.source, Random(draw.scene)
        if source.path is None:
            image = simulation.draw_ellipse_phantom(max(self._sampled or [self.width]), Random(source.number))
        else:
            page = list_pages(source.path)[source.number]
            image = page.read()[0]
            image = image.to(torch.complex64 if image.is_complex() else torch.float32)
            # A picture in colour is a photograph.
            image = simulation.cut_out_body(image, generator) if page.picture.channels == 3 else image
        noise = float(generator.draw_log_uniform(self.noise))
        if not draw.training:
            image = simulation.add_phase(image, generator)
            image = image if self._sampled is None else self._fit_to_sampler(image, 1.0)
            return Scene(*simulation.simulate_scan(image, self.coils, noise, generator, acceleration=acceleration))
        # The best sampling depends on how the anatomy lies, so it is not turned for a given sampler.
        image = simulation.turn_at_random(image, generator) if self._sampled is None else image
        image = simulation.add_phase(image, generator)
        by_points = self._sampled is None and self.varied and generator.toss(self.point_share)
        if self._sampled is None:
            image = simulation.zoom_by_fft(image, *self._draw_framing(image.shape, by_points, generator))
        else:
            image = self._fit_to_sampler(image, generator.uniform(0.9, 1.1))
        if by_points:
            # ESPIRiT takes the fields to be periodic, and its maps fail for tissue that touches the edge.
            image = image * (simulation.draw_outline(image.shape, generator) < 1)
        fewest = 1 if generator.toss(0.15) else (self.coils + 3) // 4 if self.varied else self.coils
        live = min(round(fewest * (self.coils / fewest) ** generator.random()), self.coils)
        scan = simulation.simulate_scan(image, live, noise, generator, self.ghost, acceleration)
        # Dead coils let the examples stack.
        dead = [0, 0, 0, 0, 0, 0 if self.varied else self.coils - live]
        coil_images, maps = (torch.nn.functional.pad(part, dead) for part in scan)
        return Scene(coil_images, maps, by_points=by_points)

    def _fit_to_sampler(self, image: Tensor, zoom: float) -> Tensor:
        """Resize an image to `zoom` times the largest size that fits the sampler's matrix; lines get a square one."""
        assert self._sampled is not None
        height, width = (side if side > 1 else max(self._sampled) for side in self._sampled)
        return simulation.zoom_by_fft(image, zoom * min(height / len(image), width / image.shape[1]), (height, width))

    def _draw_framing(self, shape: torch.Size, by_points: bool, generator: Random) -> tuple[float, Any]:
        """Draw a random zoom factor for an image, and the matrix size (rows, columns) of its simulated scan."""
        if not self.varied:
            return self.width * generator.uniform(0.75, 1.3) / max(shape), (self.width, self.width)
        if by_points:
            side = min(POINT_SIDE, self.width)
            return min(side * generator.uniform(0.8, 2.2) / min(shape), 1.0), (side, side)
        # Never much enlarged, which would leave the edge of k-space empty.
        zoom = min(generator.uniform(0.65, 1.15), 1.0, self.width * generator.uniform(0.8, 1.1) / shape[1])
        sides = (16 * round(zoom * length * generator.uniform(0.9, 1.15) / 16) for length in shape)
        return zoom, tuple(min(max(side, NARROWEST), self.width) for side in sides)

    def _draw_mask(self, shape: torch.Size, by_points: bool, draw: Draw, acceleration: float | None) -> Tensor:
        generator, width = draw.generator, shape[1]
        if not draw.training:
            return sampling_mask((1, width), self.val_acceleration, seed=generator.draw_seed())
        acceleration = acceleration or generator.choice(self.accelerations)
        if by_points:
            return simulation.draw_point_mask(shape, acceleration, generator)
        return simulation.draw_line_mask(width, acceleration, generator, self.varied)


class DynamicMRIData(_ScanData):
    """A data module of undersampled MRI series, as `(kspace, mask, maps)` with the frames first.

    Each frame has other columns. The files hold series of real or complex images: a `.mat` file one (H, W, frames)
    array, and any other its frames as pages. Coils, phase and noise are simulated. The built-in data are ellipses that
    move and brighten.

    Args:
        width: The most columns of a training example. Wider series are made smaller.
        rows, frames: The most rows and frames of a training example.
        coils: The most coils. A third of the training examples have one.
        accelerations: Training accelerations, drawn uniformly.
        val_acceleration: That for validation and testing.
        noise: Lowest and highest noise level, relative to the series' peak.
        val_every: Validate on every n-th series. Those of `test_dir` are all tested.
    """

    _models = (DynamicMRIReconstructor,)
    _phantoms = 40
    ndim = 3

    def __init__(
        self,
        width: int = 112,
        rows: int = 16,
        frames: int = 8,
        coils: int = 4,
        accelerations: tuple[int, ...] = (4, 5, 6, 8),
        val_acceleration: int = 6,
        noise: tuple[float, float] = (0.001, 0.03),
        val_every: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        for name, value in [("width", width), ("rows", rows), ("frames", frames), ("coils", coils)]:
            require_count(value, name)
        self.width, self.rows, self.frames, self.coils, self.noise = width, rows, frames, coils, noise
        self.accelerations, self.val_acceleration, self.val_every = accelerations, val_acceleration, val_every

    def _can_read(self, path: Path) -> bool:
        return is_image(path) or path.suffix.lower() == ".mat"

    def _list_slices(self, path: Path) -> list[Slice]:
        return [Slice(path, number) for number in range(len(list_pages(path, 1, 3, True)) if is_image(path) else 1)]

    def _make_example(self, draw: Draw) -> Example:
        source, generator = draw.source, draw.generator
        if source.path is None:
            series = simulation.draw_moving_phantom(self.width, self.frames, Random(source.number))
        else:
            series = read_series(source.path, source.number)
        if draw.training:
            series = self._augment(series, generator)
        series = series[:VALIDATION_FRAMES] if draw.split == "val" else series
        series = simulation.divide_by_peak(series) * simulation.draw_smooth_phase(series.shape[1:], generator)
        count = 1 if draw.training and generator.toss(1 / 3) else self.coils
        coils = simulate_coils(series.shape[1:], count, seed=generator.draw_seed())
        rows = simulation.draw_strip(series, self.rows, generator) if draw.training else slice(None)
        target, maps = series[:, None, rows], coils[:, rows]
        acceleration = int(generator.choice(self.accelerations)) if draw.training else self.val_acceleration
        width, kind = series.shape[-1], str(generator.choice(["random", "variable_density"]))
        centre = min(int(generator.integers(4, 13)), width // acceleration // 2)
        seeds = generator.integers(2**31, size=len(series)).tolist()
        mask = torch.stack([sampling_mask((1, width), acceleration, kind, centre=centre, seed=seed) for seed in seeds])
        noise, kspace = draw.choose_level(self.noise), Sense(maps)(target)
        noisy = kspace + noise * generator.draw_noise(kspace)
        return draw.build_example((noisy * mask[:, None], mask[:, None], maps), target)

    def _augment(self, series: Tensor, generator: Random) -> Tensor:
        """Augment a dynamic MRI series by a random frame stride, time reversal, rotation, size and contrast."""
        pace = int(generator.integers(1, max(min(len(series) // self.frames, 3), 1) + 1))
        first = int(generator.integers(max(len(series) - pace * (self.frames - 1), 1)))
        series = series[first::pace][: self.frames]
        series = simulation.turn_at_random(series.flip(0) if generator.toss() else series, generator)
        zoom = min(generator.uniform(0.7, 1.2), 1.0, self.width / series.shape[-1])
        shape = [max(8 * round(zoom * length / 8), 8) for length in series.shape[1:]]
        series = series.sgn() * simulation.divide_by_peak(series.abs()) ** generator.uniform(0.7, 1.3)
        series = resample_by_fft(series.to(torch.complex64), shape)
        return simulation.add_contrast_uptake(series, generator) if generator.toss() else series


def list_slices(path: Path) -> list[Slice]:
    """List a file's MRI slices: all of them for raw k-space, and all but the nearly empty ones for images."""
    if _is_raw(path):
        with read_cartesian(path) as scan:
            return [Slice(path, number, True) for number in range(centre_and_check(scan).slices)]
    brightness = torch.stack([page.read().abs().mean() for page in list_pages(path)])
    return [Slice(path, int(number)) for number in torch.where(brightness > FAINT * brightness.max())[0]]


def _is_raw(path: Path) -> bool:
    """Tell whether a file holds k-space rather than images. A NumPy file may hold either."""
    if path.suffix.lower() != ".npy":
        return is_kspace_file(path)
    picture = open_picture(path)
    if picture.dtype.kind != "c":
        return picture.channels == 2
    if picture.channels > 1 or picture.geometry.shape[-1] < picture.pages:
        return True
    # One page alone may be empty, or too smooth along an axis to tell.
    pages = list_pages(path)[:: max(picture.pages // TELLING_PAGES, 1)]
    return len(find_image_like_axes(torch.cat([page.read() for page in pages]))) < 2


@cache_by_file(MOST_CACHED)
def _is_full(path: Path) -> bool:
    with read_cartesian(path) as scan:
        return is_full_scan(centre_and_check(scan) if scan.bare else scan)


@cache_by_file(MOST_CACHED)
def _find_peak(path: Path) -> float:
    with open_full_scan(path, 1) as scan:
        return float(scan.read_targets().max())


@cache_by_file(32)
def _undersample_slice(source: Slice, acceleration: float) -> tuple[tuple[Tensor, ...], Tensor, Scoring]:
    """Give a full scan's slice the very inputs and reference that `evaluate` has for it, and a complex target."""
    assert source.path is not None
    with open_full_scan(source.path, acceleration, device="cpu") as scan:
        frames, kspace, mask, sets, scale = scan.undersample(source.number)
        reference, grid = scan.survey.read_target(source.number), list(scan.survey.scan.grid or ())
    full, peak = (
        kspace if frames.full is None else recentre(frames.full, frames.offset) / scale,
        _find_peak(source.path),
    )
    target = (sets[:, 0].conj() * crop_or_pad(centred_ifft(full), kspace.shape[2:])).sum(1)
    scoring = Scoring(reference[None] / peak, torch.tensor(scale / peak), str(source.path), grid, sets[0])
    return (kspace[0], mask[0], sets[0, 0]), target, scoring


@cache_by_file(32)
def read_raw_slice(source: Slice, acceleration: float | None = None) -> Scene:
    """Read one slice of raw k-space, and return its coil images, estimated sensitivity maps and sampling mask.

    The images peak at 1, the echo is centred, and any sampled lines become columns. With `acceleration`, the maps come
    from the central columns of such a mask alone.
    """
    assert source.path is not None
    with read_cartesian(source.path) as stored:
        number = source.number
        scan = centre_and_check(stored) if stored.bare else stored
        kspace = scan.read(number) if scan.mask is None else scan.read(number) * scan.mask
        if acceleration is None:
            better = MapSource(scan).find_calibration(number, kspace)[0]
        else:
            better = simulation.keep_centre(recentre(kspace, find_echo_offset(kspace)), acceleration)
        maps = estimate_map_sets(kspace if better is None else better, 1)[0]
    full = is_fully_sampled(kspace.any(0))
    kspace = recentre(kspace, find_echo_offset(kspace))
    mask = as_mask(None, as_kspace(kspace))[0, 0]
    if mask.shape[1] == 1 and not mask.all():
        kspace, maps, mask = kspace.mT, maps.mT, mask.mT
    mask = mask if len(mask) == 1 or not full else mask.any(0, keepdim=True).expand(1, kspace.shape[2])
    return Scene(simulation.divide_by_peak(centred_ifft(kspace)), maps, mask, not full, len(mask) > 1)


def read_series(path: Path, number: int = 0) -> Tensor:
    """Read a series of real or complex images as (frames, H, W)."""
    if is_image(path):
        return list_pages(path, 1, 3, True)[number].read()[0]
    return _read_mat(path)


@cache_by_file(16)
def _read_mat(path: Path) -> Tensor:
    with as_container(read_content(path, IMAGE)) as container:
        names = [name for name, array in container.arrays.items() if len(array.shape) == 3]
        if len(names) != 1:
            raise FileError(path, f"must hold one (H, W, frames) array, but holds {container.describe_arrays()}")
        values = np.moveaxis(container.read_array(names[0]), -1, 0)
    if not np.isfinite(values).all():
        raise FileError(path, "holds NaN or infinite pixels; replace them first")
    return torch.from_numpy(np.array(values, np.complex64 if values.dtype.kind == "c" else np.float32, order="C"))
