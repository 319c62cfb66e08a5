"""MRI examples of slices and of series, from raw k-space or from images for which scans are simulated."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from cachetools import LRUCache
from torch import Tensor

from torchpdhg.core.scalars import require_count
from torchpdhg.files.images import is_image
from torchpdhg.mri import sampling_mask, simulate_coils
from torchpdhg.mri.files.reading import is_kspace_file
from torchpdhg.nn import DynamicMRIReconstructor, MRIReconstructor
from torchpdhg.operators import Sense
from torchpdhg.operators.fourier import centred_fft, resample_by_fft
from torchpdhg.training import mri_simulation as simulation
from torchpdhg.training.data import SCENES_IN_USE, Draw, Example, Random, TaskData
from torchpdhg.training.mri_files import (
    Scene,
    Slice,
    list_series,
    list_slices,
    read_raw_slice,
    read_series,
    read_slice_image,
)
from torchpdhg.training.self_supervision import split_samples

# Of varied scans: the side of those that get masks of points, and the least width of the others.
POINT_SIDE, NARROWEST = 96, 96
# Validation takes at most so many frames of a series.
VALIDATION_FRAMES = 16


class _ScanData(TaskData):
    """The base of the MRI data modules, whose sources are the slices or series of files, or numbered phantoms."""

    val_every: int
    _phantoms: int
    _list_slices: Callable[[Path], list[Slice]]

    def _list_built_in_files(self) -> list[int]:
        return list(range(self._phantoms))

    def _list_sources(self, files: list[Any], training: bool) -> list[Slice]:
        each = ([Slice(None, file)] if isinstance(file, int) else self._list_slices(file) for file in files)
        slices = [one for listed in each for one in listed]
        return slices if training else slices[:: self.val_every]


class MRIData(_ScanData):
    """A data module of undersampled multi-coil scans, as `(kspace, mask, maps)`, whose target is the full image.

    A folder holds raw k-space, or images, from which scans are simulated: magnitude volumes, complex images or
    photographs. Scans that are already undersampled have no target, so they train by SSDU (Yaman et al. 2020):
    the model predicts some of their samples from the others. The built-in data are random ellipse phantoms.

    Args:
        width: Side of the simulated training images.
        rows: Rows in a training example. Masks select columns, so a strip is an exact smaller problem.
        coils: Simulated coils.
        accelerations: Training accelerations, drawn uniformly.
        val_acceleration: Acceleration of the equispaced masks for validation and testing.
        noise: Lowest and highest simulated noise level, relative to the image's peak.
        val_every: Validate and test on every n-th slice.
        varied: `width` and `coils` are only the largest, and some scans get masks of points.
        point_share: The share of varied scans that do.
        ghost: The greatest strength of the simulated ghosts of motion and flow, relative to the image.
    """

    _models = (MRIReconstructor,)
    _phantoms = 200
    _list_slices = staticmethod(list_slices)
    # Estimating maps costs as much as several training steps on a strip.
    _examples_per_scene = 16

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
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.width, self.rows, self.coils, self.noise, self.varied = width, rows, coils, noise, varied
        self.accelerations, self.val_acceleration, self.val_every = accelerations, val_acceleration, val_every
        self.point_share, self.ghost = point_share, ghost
        self._scenes: LRUCache[Any, Scene] = LRUCache(2 * SCENES_IN_USE)

    def _can_read(self, path: Path) -> bool:
        return is_kspace_file(path) or is_image(path)

    def _can_validate_itself(self, source: Slice) -> bool:
        return source.raw and read_raw_slice(source).undersampled

    def _make_example(self, draw: Draw) -> Example:
        generator = draw.generator
        coil_images, maps, sampled, undersampled, by_points = self._find_scene(draw)
        if draw.training and not by_points:
            rows = simulation.draw_strip(coil_images, self.rows, generator)
            coil_images, maps = coil_images[:, rows], maps[:, rows]
        if draw.training and sampled is None:
            flips = [axis for axis in (1, 2) if generator.toss()]
            coil_images, maps = coil_images.flip(flips), maps.flip(flips)
        kspace, held_out = centred_fft(coil_images), None
        if sampled is None or not undersampled:
            mask = self._draw_mask(coil_images.shape[1:], by_points, draw) & (True if sampled is None else sampled)
        else:
            mask, held_out = (sampled, None) if draw.split == "predict" else split_samples(sampled, draw)
        inputs = (kspace * mask, mask[None], maps)
        if held_out is None:
            return draw.build_example(inputs, (maps.conj() * coil_images).sum(0, keepdim=True))
        return draw.build_example(inputs, kspace * held_out) | {"held_out": held_out[None]}

    def _find_scene(self, draw: Draw) -> Scene:
        """Read a raw slice or simulate a scan. Those simulated for training are kept for the examples that follow."""
        if draw.source.raw:
            return read_raw_slice(draw.source)
        scene = self._scenes.get(draw.scene) or self._simulate_scene(draw)
        if draw.training:
            self._scenes[draw.scene] = scene
        return scene

    def _simulate_scene(self, draw: Draw) -> Scene:
        source, generator = draw.source, Random(draw.scene)
        if source.path is None:
            image = simulation.draw_ellipse_phantom(self.width, Random(source.number))
        else:
            image, photograph = read_slice_image(source)
            image = simulation.cut_out_body(image, generator) if photograph else image
        noise = float(generator.draw_log_uniform(self.noise))
        if not draw.training:
            image = simulation.add_phase(image, generator)
            return Scene(*simulation.simulate_scan(image, self.coils, noise, generator))
        image = simulation.add_phase(simulation.turn_at_random(image, generator), generator)
        by_points = self.varied and generator.toss(self.point_share)
        image = simulation.zoom_by_fft(image, *self._draw_framing(image.shape, by_points, generator))
        if by_points:
            # ESPIRiT takes the fields to be periodic, and its maps fail for tissue that touches the edge.
            image = image * (simulation.draw_outline(image.shape, generator) < 1)
        fewest = 1 if generator.toss(0.15) else (self.coils + 3) // 4 if self.varied else self.coils
        live = min(round(fewest * (self.coils / fewest) ** generator.random()), self.coils)
        scan = simulation.simulate_scan(image, live, noise, generator, self.ghost)
        # Dead coils let the examples stack.
        dead = [0, 0, 0, 0, 0, 0 if self.varied else self.coils - live]
        coil_images, maps = (torch.nn.functional.pad(part, dead) for part in scan)
        return Scene(coil_images, maps, by_points=by_points)

    def _draw_framing(self, shape: torch.Size, by_points: bool, generator: Random) -> tuple[float, Any]:
        """Draw the zoom of an image, and the rows and columns of its simulated scan."""
        if not self.varied:
            return self.width * generator.uniform(0.75, 1.3) / max(shape), (self.width, self.width)
        if by_points:
            side = min(POINT_SIDE, self.width)
            return min(side * generator.uniform(0.8, 2.2) / min(shape), 1.0), (side, side)
        # Never much enlarged, which would leave the edge of k-space empty.
        zoom = min(generator.uniform(0.65, 1.15), 1.0, self.width * generator.uniform(0.8, 1.1) / shape[1])
        sides = (16 * round(zoom * length * generator.uniform(0.9, 1.15) / 16) for length in shape)
        return zoom, tuple(min(max(side, NARROWEST), self.width) for side in sides)

    def _draw_mask(self, shape: torch.Size, by_points: bool, draw: Draw) -> Tensor:
        generator, width = draw.generator, shape[1]
        if not draw.training:
            centre, seed = round(0.32 * width / self.val_acceleration), generator.draw_seed()
            return sampling_mask((1, width), self.val_acceleration, centre=centre, seed=seed)
        acceleration = int(generator.choice(self.accelerations))
        if by_points:
            return simulation.draw_point_mask(shape, acceleration, generator)
        return simulation.draw_line_mask(width, acceleration, generator)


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
        val_every: Validate and test on every n-th series.
    """

    _models = (DynamicMRIReconstructor,)
    _phantoms = 40
    _list_slices = staticmethod(list_series)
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

    def _make_example(self, draw: Draw) -> Example:
        source, generator = draw.source, draw.generator
        if source.path is None:
            series = simulation.draw_moving_phantom(self.width, self.frames, Random(source.number))
        else:
            series = read_series(source.path, source.number)
        if draw.training:
            series = self._augment(series, generator)
        series = series[:VALIDATION_FRAMES] if draw.split == "val" else series
        series = (
            series / series.abs().max().clamp_min(1e-30) * simulation.draw_smooth_phase(series.shape[1:], generator)
        )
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
        """Cut a few frames from a series at a random pace, in either order, turned, resized and with a new contrast."""
        pace = int(generator.integers(1, max(min(len(series) // self.frames, 3), 1) + 1))
        first = int(generator.integers(max(len(series) - pace * (self.frames - 1), 1)))
        series = series[first::pace][: self.frames]
        series = simulation.turn_at_random(series.flip(0) if generator.toss() else series, generator)
        zoom = min(generator.uniform(0.7, 1.2), 1.0, self.width / series.shape[-1])
        shape = [max(8 * round(zoom * length / 8), 8) for length in series.shape[1:]]
        series = series.sgn() * (series.abs() / series.abs().max().clamp_min(1e-30)) ** generator.uniform(0.7, 1.3)
        series = resample_by_fft(series.to(torch.complex64), shape)
        return simulation.add_contrast_uptake(series, generator) if generator.toss() else series
