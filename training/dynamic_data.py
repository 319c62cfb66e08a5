"""Dynamic MRI examples from series of images."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.scalars import require_count
from torchpdhg.files.formats import IMAGE, as_container, read_content
from torchpdhg.files.images import is_image
from torchpdhg.mri import sampling_mask, simulate_coils
from torchpdhg.nn import DynamicMRIReconstructor
from torchpdhg.operators import Sense
from torchpdhg.operators.fourier import resample_by_fft
from torchpdhg.storage.reading import FileError
from torchpdhg.training import mri_simulation as simulation
from torchpdhg.training.data import Draw, Example, TaskData, gaussian_noise
from torchpdhg.training.pages import pages_of, read_page

BUILT_IN_SERIES, VALIDATION_FRAMES = 40, 16
# A file, or the number of a phantom, and the number of a series in it.
Source = tuple[Path | int, int]


class DynamicMRIData(TaskData):
    """Undersampled series, as `(kspace, mask, maps)` with the frames first, and with other columns in each frame.

    The files hold series of real or complex images: a `.mat` file one (H, W, frames) array, and any other its frames as
    pages. Coils, phase and noise are simulated. The built-in data are ellipses that move and brighten.

    Args:
        width: The most columns of a training example. Wider series are made smaller.
        rows, frames: The most rows and frames of a training example.
        coils: The most coils. A third of the training examples have one.
        accelerations: Training accelerations, drawn uniformly.
        val_acceleration: That for validation and testing.
        noise: Lowest and highest noise level, relative to the series' peak.
        val_every: Validate and test on every n-th series.
    """

    task = DynamicMRIReconstructor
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

    def _built_in_files(self) -> list[int]:
        return list(range(BUILT_IN_SERIES))

    def _reads(self, path: Path) -> bool:
        return is_image(path) or path.suffix.lower() == ".mat"

    def _sources(self, files: list[Any], training: bool) -> list[Source]:
        counts = (
            1 if isinstance(file, int) or not is_image(file) else len(pages_of(file, 1, 3, True)) for file in files
        )
        sources = [(file, number) for file, count in zip(files, counts, strict=True) for number in range(count)]
        return sources if training else sources[:: self.val_every]

    def _make(self, draw: Draw) -> Example:
        (file, number), generator = draw.source, draw.generator
        if isinstance(file, int):
            series = simulation.moving_phantom(self.width, self.frames, np.random.default_rng(file))
        else:
            series = read_series(file, number)
        if draw.training:
            series = self._varied(series, generator)
        series = series[:VALIDATION_FRAMES] if draw.split == "val" else series
        series = series / series.abs().max().clamp_min(1e-30) * simulation.smooth_phase(series.shape[1:], generator)
        count = 1 if draw.training and generator.random() < 1 / 3 else self.coils
        coils = simulate_coils(series.shape[1:], count, seed=int(generator.integers(2**31)))
        rows = simulation.strip(series, self.rows, generator) if draw.training else slice(None)
        target, maps = series[:, None, rows], coils[:, rows]
        acceleration = int(generator.choice(self.accelerations)) if draw.training else self.val_acceleration
        width, kind = series.shape[-1], str(generator.choice(["random", "variable_density"]))
        centre = min(int(generator.integers(4, 13)), width // acceleration // 2)
        seeds = generator.integers(2**31, size=len(series)).tolist()
        mask = torch.stack([sampling_mask((1, width), acceleration, kind, centre=centre, seed=seed) for seed in seeds])
        logarithms = np.log(np.maximum(self.noise, 1e-12))
        noise = float(np.exp(generator.uniform(*logarithms) if draw.training else logarithms.mean()))
        kspace = Sense(maps)(target)
        inputs = (kspace + noise * gaussian_noise(kspace, generator)) * mask[:, None], mask[:, None], maps
        name = f"phantom_{file:04d}" if isinstance(file, int) else f"{file.name.split('.')[0]}_{number:04d}"
        return Example(inputs=inputs, target=target, weight=np.float32(1000), name=name)

    def _varied(self, series: Tensor, generator: np.random.Generator) -> Tensor:
        """A few frames at a random pace, in either order, turned and resized, and with a new contrast."""
        pace = int(generator.integers(1, max(min(len(series) // self.frames, 3), 1) + 1))
        first = int(generator.integers(max(len(series) - pace * (self.frames - 1), 1)))
        series = series[first::pace][: self.frames]
        series = simulation.turned(series.flip(0) if generator.random() < 0.5 else series, generator)
        zoom = min(generator.uniform(0.7, 1.2), 1.0, self.width / series.shape[-1])
        shape = [max(8 * round(zoom * length / 8), 8) for length in series.shape[1:]]
        series = series.sgn() * (series.abs() / series.abs().max().clamp_min(1e-30)) ** generator.uniform(0.7, 1.3)
        series = resample_by_fft(series.to(torch.complex64), shape)
        return simulation.with_uptake(series, generator) if generator.random() < 0.5 else series


def read_series(path: Path, number: int = 0) -> Tensor:
    """(frames, H, W), real or complex."""
    if is_image(path):
        return read_page(pages_of(path, 1, 3, True)[number])[0]
    return _read_mat(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=16)
def _read_mat(path: Path, _: int) -> Tensor:
    with as_container(read_content(path, IMAGE)) as container:
        names = [name for name, array in container.arrays.items() if len(array.shape) == 3]
        if len(names) != 1:
            raise FileError(path, f"must hold one (H, W, frames) array, but holds {container.describe_arrays()}")
        values = np.moveaxis(container.whole(names[0]), -1, 0)
    if not np.isfinite(values).all():
        raise FileError(path, "holds NaN or infinite pixels; replace them first")
    return torch.from_numpy(np.array(values, np.complex64 if values.dtype.kind == "c" else np.float32, order="C"))
