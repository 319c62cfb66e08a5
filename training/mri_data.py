"""MRI examples from images, for which scans are simulated, or from raw k-space."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.files.images import is_image
from torchpdhg.mri import sampling_mask
from torchpdhg.mri.files.reading import is_kspace_file
from torchpdhg.nn import MRIReconstructor
from torchpdhg.operators.fourier import centred_fft
from torchpdhg.training import mri_simulation as simulation
from torchpdhg.training.data import SCENES_IN_USE, Draw, Example, TaskData
from torchpdhg.training.mri_files import Scene, Slice, image_of, measured, slices_of
from torchpdhg.training.self_supervision import HELD_OUT

BUILT_IN_PHANTOMS = 200
# Of varied scans: the side of those that get masks of points, and the least width of the others.
POINT_SIDE, NARROWEST = 96, 96
# Of an undersampled scan's samples outside this many central ones, this share is kept for validation.
ALWAYS_KEPT, RESERVED = 8, 0.1


class MRIData(TaskData):
    """Undersampled multi-coil scans, as `(kspace, mask, maps)`; the target is the full scan, coil-combined.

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

    task = MRIReconstructor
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
        self._scenes: dict[Any, Scene] = {}

    def _built_in_files(self) -> list[int]:
        return list(range(BUILT_IN_PHANTOMS))

    def _reads(self, path: Path) -> bool:
        return is_kspace_file(path) or is_image(path)

    def _sources(self, files: list[Any], training: bool) -> list[Slice]:
        slices = [one for file in files for one in ([Slice(None, file)] if isinstance(file, int) else slices_of(file))]
        return slices if training else slices[:: self.val_every]

    def _validates_itself(self, source: Slice) -> bool:
        return source.raw and measured(source).undersampled

    def _make(self, draw: Draw) -> Example:
        source, generator = draw.source, draw.generator
        coil_images, maps, sampled, undersampled, by_points = measured(source) if source.raw else self._scene(draw)
        if draw.training and not by_points:
            rows = simulation.strip(coil_images, self.rows, generator)
            coil_images, maps = coil_images[:, rows], maps[:, rows]
        if draw.training and sampled is None:
            flips = [axis for axis in (1, 2) if generator.random() < 0.5]
            coil_images, maps = coil_images.flip(flips), maps.flip(flips)
        kspace, name = centred_fft(coil_images), "phantom" if source.path is None else source.path.name.split(".")[0]
        target, extra = (maps.conj() * coil_images).sum(0, keepdim=True), {}
        if sampled is None or not undersampled:
            mask = self._mask(coil_images.shape[1:], by_points, draw) & (True if sampled is None else sampled)
        elif draw.split == "predict":
            mask = sampled
        else:
            mask, held_out = _split(sampled, draw)
            target, extra = kspace * held_out, {"held_out": held_out[None]}
        inputs = (kspace * mask, mask[None], maps)
        return Example(
            inputs=inputs, target=target, weight=np.float32(1000), name=f"{name}_{source.number:04d}", **extra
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
            image = simulation.draw_ellipse_phantom(self.width, np.random.default_rng(source.number))
        else:
            image, photograph = image_of(source)
            image = simulation.cut_out(image, generator) if photograph else image
        noise = float(np.exp(generator.uniform(*np.log(np.maximum(self.noise, 1e-12)))))
        if not draw.training:
            return Scene(
                *simulation.simulate_scan(simulation.with_phase(image, generator), self.coils, noise, generator)
            )
        image = simulation.with_phase(simulation.turned(image, generator), generator)
        by_points = self.varied and generator.random() < self.point_share
        image = simulation.resampled(image, *self._framing(image.shape, by_points, generator))
        if by_points:
            # ESPIRiT takes the fields to be periodic, and its maps fail for tissue that touches the edge.
            image = image * (simulation.outline(image.shape, generator) < 1)
        fewest = 1 if generator.random() < 0.15 else (self.coils + 3) // 4 if self.varied else self.coils
        live = min(round(fewest * (self.coils / fewest) ** generator.random()), self.coils)
        scan = simulation.simulate_scan(image, live, noise, generator, self.ghost)
        # Dead coils let the examples stack.
        dead = [0, 0, 0, 0, 0, 0 if self.varied else self.coils - live]
        coil_images, maps = (torch.nn.functional.pad(part, dead) for part in scan)
        return Scene(coil_images, maps, by_points=by_points)

    def _framing(self, shape: torch.Size, by_points: bool, generator: np.random.Generator) -> tuple[float, Any]:
        """A zoom, and the size of the scan."""
        if not self.varied:
            return self.width * generator.uniform(0.75, 1.3) / max(shape), (self.width, self.width)
        if by_points:
            side = min(POINT_SIDE, self.width)
            return min(side * generator.uniform(0.8, 2.2) / min(shape), 1.0), (side, side)
        # Never much enlarged, which would leave the edge of k-space empty.
        zoom = min(generator.uniform(0.65, 1.15), 1.0, self.width * generator.uniform(0.8, 1.1) / shape[1])
        sides = (16 * round(zoom * length * generator.uniform(0.9, 1.15) / 16) for length in shape)
        return zoom, tuple(min(max(side, NARROWEST), self.width) for side in sides)

    def _mask(self, shape: torch.Size, by_points: bool, draw: Draw) -> Tensor:
        generator, width = draw.generator, shape[1]
        if not draw.training:
            centre, seed = round(0.32 * width / self.val_acceleration), int(generator.integers(2**31))
            return sampling_mask((1, width), self.val_acceleration, centre=centre, seed=seed)
        acceleration = int(generator.choice(self.accelerations))
        if by_points:
            return simulation.point_mask(shape, acceleration, generator)
        return simulation.line_mask(width, acceleration, generator)


def _split(sampled: Tensor, draw: Draw) -> tuple[Tensor, Tensor]:
    """The samples for the input, and those to predict. Validation predicts ones that training never sees."""
    rows, columns = ((torch.arange(length) - length // 2).abs() > ALWAYS_KEPT // 2 for length in sampled.shape)
    places = (sampled & (rows[:, None] | columns)).flatten().nonzero()[:, 0]
    if len(places) < 2:
        raise ValueError(f"{draw.source.path} has too few samples outside its centre to hold some out")
    places, reserved = places[np.random.default_rng(0).permutation(len(places))], max(round(RESERVED * len(places)), 1)

    def marked(chosen: Tensor) -> Tensor:
        return torch.zeros(sampled.numel(), dtype=torch.bool).index_fill(0, chosen, True).reshape(sampled.shape)

    seen, free = sampled & ~marked(places[:reserved]), places[reserved:]
    if not draw.training:
        return seen, sampled & ~seen
    held_out = marked(free[draw.generator.permutation(len(free))[: max(round(HELD_OUT * len(free)), 1)]])
    return seen & ~held_out, held_out
