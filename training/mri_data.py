"""MRI examples from images, for which scans are simulated, or from raw k-space."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchpdhg.training import mri_simulation as simulation
from torchpdhg.training.data import SCENES_IN_USE, Draw, Example, TaskData

from torchpdhg._checks import import_extra
from torchpdhg.io.files import decoding
from torchpdhg.io.images import read_image
from torchpdhg.io.kspace import open_scan
from torchpdhg.mri import estimate_maps, sampling_mask
from torchpdhg.operators.fourier import centred_fft, centred_ifft

BUILT_IN_PHANTOMS = 200
# Of varied scans: the share that are small and get masks of points, their side, and the least width of the others.
POINT_SHARE, POINT_SIDE, NARROWEST = 0.15, 96, 96


class Slice(NamedTuple):
    """A slice of a file, or with no file the phantom of that number."""

    path: Path | None
    number: int


class Scene(NamedTuple):
    coil_images: Tensor
    maps: Tensor
    # The samples that were measured, if not all.
    mask: Tensor | None = None
    by_points: bool = False


@lru_cache(maxsize=512)
def _volume(path: Path) -> Tensor:
    if path.suffix == ".npy":
        return torch.from_numpy(np.load(path))
    if path.suffix == ".jpg":
        return read_image(path).grey()[0]
    nibabel = import_extra("nibabel", "mri")
    with decoding(path, "a NIfTI volume"):
        voxels = torch.from_numpy(np.atleast_3d(nibabel.load(path).get_fdata(dtype=np.float32)))
    return voxels.flatten(2).movedim(-1, 0).clamp_min(0).contiguous()


def _is_raw(path: Path | None) -> bool:
    return path is not None and (path.suffix.lower() == ".h5" or "validation" in str(path))


@lru_cache(maxsize=32)
def _measured(source: Slice) -> Scene:
    assert source.path is not None
    with open_scan(source.path) as scan:
        kspace, mask = scan.read(source.number), scan.mask
    coil_images = centred_ifft(kspace)
    return Scene(coil_images / coil_images.abs().max().clamp_min(1e-30), estimate_maps(kspace, mask), mask)


class MRIData(TaskData):
    """Undersampled multi-coil scans, as `(kspace, mask, maps)`; the target is the full scan, coil-combined."""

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
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.width, self.rows, self.coils, self.noise, self.varied = width, rows, coils, noise, varied
        self.accelerations, self.val_acceleration, self.val_every = accelerations, val_acceleration, val_every
        self._scenes: dict[Any, Scene] = {}

    # Estimating maps costs as much as several training steps on a strip.
    _examples_per_scene = 16

    def _built_in_files(self) -> list[int]:
        return list(range(BUILT_IN_PHANTOMS))

    def _find_files(self, folder: Path) -> list[Path]:
        return sorted(
            p for p in folder.rglob("*") if p.name.lower().endswith((".nii", ".nii.gz", ".h5", ".npy", ".jpg"))
        )

    def _sources(self, files: list[Any], training: bool) -> list[Slice]:
        slices = [source for file in files for source in self._slices(file)]
        return slices if training else slices[:: self.val_every]

    @staticmethod
    def _slices(file: Path | int) -> list[Slice]:
        if isinstance(file, int):
            return [Slice(None, file)]
        if _is_raw(file):
            with open_scan(file) as scan:
                return [Slice(file, number) for number in range(scan.slices)]
        brightness = _volume(file).abs().mean((1, 2))
        return [Slice(file, int(number)) for number in torch.where(brightness > 0.3 * brightness.max())[0]]

    def _make(self, draw: Draw) -> Example:
        source, generator, training = draw.source, draw.generator, draw.training
        coil_images, maps, mask, by_points = _measured(source) if _is_raw(source.path) else self._scene(draw)
        if training and mask is not None:
            raise ValueError(f"{source.path} is undersampled, so it has no target; use it for predict only")
        if training and not by_points:
            rows = self._strip(coil_images, generator)
            coil_images, maps = coil_images[:, rows], maps[:, rows]
        if training:
            flips = [axis for axis in (1, 2) if generator.random() < 0.5]
            coil_images, maps = coil_images.flip(flips), maps.flip(flips)
        if mask is None:
            mask = self._mask(coil_images.shape[1:], by_points, draw)
        name = "phantom" if source.path is None else source.path.name.split(".")[0]
        return Example(
            inputs=(centred_fft(coil_images) * mask, mask[None], maps),
            target=(maps.conj() * coil_images).sum(0, keepdim=True),
            weight=np.float32(1000),
            name=f"{name}_{source.number:04d}",
        )

    def _scene(self, draw: Draw) -> Scene:
        scene = self._scenes.pop(draw.scene, None) or self._simulated(draw)
        if draw.training:
            self._scenes[draw.scene] = scene
            if len(self._scenes) > 2 * SCENES_IN_USE:
                del self._scenes[next(iter(self._scenes))]
        return scene

    def _simulated(self, draw: Draw) -> Scene:
        source, generator = draw.source, np.random.default_rng(draw.scene)
        if source.path is None:
            image = simulation.random_phantom(self.width, np.random.default_rng(source.number))
        else:
            image = _volume(source.path)[source.number]
            image = simulation.cut_out(image, generator) if source.path.suffix == ".jpg" else image
        noise = float(np.exp(generator.uniform(*np.log(np.maximum(self.noise, 1e-12)))))
        if not draw.training:
            return Scene(
                *simulation.simulate_scan(simulation.with_phase(image, generator), self.coils, noise, generator)
            )
        image = simulation.with_phase(simulation.turned(image, generator), generator)
        by_points = self.varied and generator.random() < POINT_SHARE
        image = simulation.resampled(image, *self._framing(image.shape, by_points, generator))
        fewest = 1 if generator.random() < 0.15 else (self.coils + 2) // 3 if self.varied else self.coils
        live = int(generator.integers(fewest, self.coils + 1))
        scan = simulation.simulate_scan(image, live, noise, generator)
        # Dead coils let the examples stack.
        dead = [0, 0, 0, 0, 0, 0 if self.varied else self.coils - live]
        coil_images, maps = (torch.nn.functional.pad(part, dead) for part in scan)
        return Scene(coil_images, maps, None, by_points)

    def _framing(self, shape: torch.Size, by_points: bool, generator: np.random.Generator) -> tuple[float, Any]:
        """A zoom, and the size of the scan."""
        if not self.varied:
            return self.width * generator.uniform(0.75, 1.3) / max(shape), (self.width, self.width)
        if by_points:
            side = min(POINT_SIDE, self.width)
            return min(side * generator.uniform(1, 2.2) / min(shape), 1.0), (side, side)
        # Never much enlarged, which would leave the edge of k-space empty.
        zoom = min(generator.uniform(0.65, 1.15), 1.0, self.width * generator.uniform(0.8, 1.1) / shape[1])
        sides = (16 * round(zoom * length * generator.uniform(0.9, 1.15) / 16) for length in shape)
        return zoom, tuple(min(max(side, NARROWEST), self.width) for side in sides)

    def _strip(self, coil_images: Tensor, generator: np.random.Generator) -> slice:
        energy = coil_images[:, :, ::4].abs().square().sum((0, 2))
        occupied = torch.where(energy >= 0.05 * energy.max())[0]
        middle = int(occupied[generator.integers(len(occupied))])
        top = max(min(middle - self.rows // 2, len(energy) - self.rows), 0)
        return slice(top, top + self.rows)

    def _mask(self, shape: torch.Size, by_points: bool, draw: Draw) -> Tensor:
        generator, width = draw.generator, shape[1]
        if not draw.training:
            centre, seed = round(0.32 * width / self.val_acceleration), int(generator.integers(2**31))
            return sampling_mask((1, width), self.val_acceleration, centre=centre, seed=seed)
        acceleration = int(generator.choice(self.accelerations))
        if by_points:
            return simulation.point_mask(shape, acceleration, generator)
        return simulation.line_mask(width, acceleration, generator)
