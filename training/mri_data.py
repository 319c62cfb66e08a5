"""MRI examples from magnitude volumes or from fastMRI files."""

from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torchpdhg.training.data import Example, TaskData
from torchpdhg.training.mri_simulation import random_phantom, simulate_scan, vary

from torchpdhg._checks import import_extra
from torchpdhg.io.files import decoding
from torchpdhg.io.kspace import open_scan
from torchpdhg.mri import estimate_maps, sampling_mask
from torchpdhg.operators.fourier import centred_fft, centred_ifft

BUILT_IN_PHANTOMS = 200


class Slice(NamedTuple):
    """A slice of a file, or with no file the phantom of that number."""

    path: Path | None
    number: int


@lru_cache(maxsize=64)
def _volume(path: Path) -> Tensor:
    nibabel = import_extra("nibabel", "mri")
    with decoding(path, "a NIfTI volume"):
        voxels = torch.from_numpy(np.atleast_3d(nibabel.load(path).get_fdata(dtype=np.float32)))
    return voxels.flatten(2).movedim(-1, 0).clamp_min(0).contiguous()


@lru_cache(maxsize=32)
def _measured(source: Slice) -> tuple[Tensor, Tensor, Tensor | None]:
    """Coil images with peak near 1, their maps, and the file's mask if it is already undersampled."""
    assert source.path is not None
    with open_scan(source.path) as scan:
        kspace, mask = scan.read(source.number), scan.mask
    coil_images = centred_ifft(kspace)
    return coil_images / coil_images.abs().max().clamp_min(1e-30), estimate_maps(kspace, mask), mask


class MRIData(TaskData):
    """Undersampled multi-coil scans, as `(kspace, mask, maps)`; the target is the full scan, coil-combined.

    A folder holds NIfTI magnitude volumes (slices on the last axis), for which phase, coils and noise are
    simulated, or fastMRI `.h5` files, whose maps come from ESPIRiT; files of different sizes need
    `batch_size: 1`. The built-in data are random ellipse phantoms.

    Args:
        width: Side of the simulated training images.
        rows: Rows in a training example. Masks select columns, so a strip is an exact smaller problem.
        coils: Simulated coils.
        accelerations: Training accelerations, drawn uniformly.
        val_acceleration: Acceleration of the equispaced masks for validation and testing.
        noise: Lowest and highest simulated noise level, relative to the image's peak.
        val_every: Validate and test on every n-th slice.
    """

    def __init__(
        self,
        width: int = 256,
        rows: int = 32,
        coils: int = 8,
        accelerations: tuple[int, ...] = (4, 8),
        val_acceleration: int = 4,
        noise: tuple[float, float] = (0.002, 0.025),
        val_every: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.width, self.rows, self.coils, self.noise = width, rows, coils, noise
        self.accelerations, self.val_acceleration, self.val_every = accelerations, val_acceleration, val_every

    def _built_in_files(self) -> list[int]:
        return list(range(BUILT_IN_PHANTOMS))

    def _find_files(self, folder: Path) -> list[Path]:
        return sorted(p for p in folder.rglob("*") if p.name.lower().endswith((".nii", ".nii.gz", ".h5")))

    def _sources(self, files: list[Any], training: bool) -> list[Slice]:
        slices = [source for file in files for source in self._slices(file)]
        return slices if training else slices[:: self.val_every]

    @staticmethod
    def _slices(file: Path | int) -> list[Slice]:
        if isinstance(file, int):
            return [Slice(None, file)]
        if file.suffix.lower() == ".h5":
            with open_scan(file) as scan:
                return [Slice(file, number) for number in range(scan.slices)]
        brightness = _volume(file).mean((1, 2))
        return [Slice(file, int(number)) for number in torch.where(brightness > 0.3 * brightness.max())[0]]

    def _make(self, source: Slice, generator: np.random.Generator, training: bool) -> Example:
        mask = None
        if source.path is not None and source.path.suffix.lower() == ".h5":
            coil_images, maps, mask = _measured(source)
            if training and mask is not None:
                raise ValueError(f"{source.path} is undersampled, so it has no target; use it for predict only")
            rows = self._strip(coil_images.shape[1], generator) if training else slice(None)
            coil_images, maps = coil_images[:, rows], maps[:, rows]
        else:
            coil_images, maps = self._simulated(source, generator, training)
        if mask is None:
            mask = self._mask(coil_images.shape[-1], generator, training)
        name = "phantom" if source.path is None else source.path.name.split(".")[0]
        return Example(
            inputs=(centred_fft(coil_images) * mask, mask[None], maps),
            target=(maps.conj() * coil_images).sum(0, keepdim=True),
            weight=np.float32(1000),
            name=f"{name}_{source.number:04d}",
        )

    def _simulated(self, source: Slice, generator: np.random.Generator, training: bool) -> tuple[Tensor, Tensor]:
        if source.path is None:
            image = random_phantom(self.width, np.random.default_rng(source.number))
        else:
            image = _volume(source.path)[source.number]
        noise = float(np.exp(generator.uniform(*np.log(np.maximum(self.noise, 1e-12)))))
        if not training:
            return simulate_scan(image, self.coils, noise, slice(None), generator)
        # Now and then fewer coils, padded with dead ones so that examples still stack.
        live = self.coils if generator.random() < 0.85 else int(generator.integers(1, self.coils + 1))
        rows = self._strip(self.width, generator)
        scan = simulate_scan(vary(image, self.width, generator), live, noise, rows, generator)
        coil_images, maps = (torch.nn.functional.pad(part, [0, 0, 0, 0, 0, self.coils - live]) for part in scan)
        return coil_images, maps

    def _strip(self, height: int, generator: np.random.Generator) -> slice:
        spare = max(height - self.rows, 0)
        top = int(generator.integers(spare // 10, spare - spare // 10 + 1))
        return slice(top, top + self.rows)

    def _mask(self, width: int, generator: np.random.Generator, training: bool) -> Tensor:
        seed = int(generator.integers(2**31))
        if not training:
            centre = round(0.32 * width / self.val_acceleration)
            return sampling_mask((1, width), self.val_acceleration, centre=centre, seed=seed)
        acceleration = int(generator.choice(self.accelerations))
        kind = str(generator.choice(["equispaced", "random", "variable_density"], p=[0.6, 0.2, 0.2]))
        centre = round(generator.uniform(0.27, 0.58) * width / acceleration)
        return sampling_mask((1, width), acceleration, kind, centre=centre, seed=seed)
