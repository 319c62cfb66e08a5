"""Undersampling a full scan in order to score reconstructions of it, in the same way for every way of scoring."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.mri.coils import root_sum_of_squares
from torchpdhg.mri.echo import LEAST_CALIBRATION, is_fully_sampled
from torchpdhg.mri.inputs import as_kspace, as_mask
from torchpdhg.mri.networks import MRIReconstructor
from torchpdhg.mri.pipeline import MRIPipeline
from torchpdhg.mri.sampling import count_central_lines
from torchpdhg.mri.scans import Scan
from torchpdhg.mri.survey import CartesianSurvey, Frames
from torchpdhg.networks.foreign import takes_physics
from torchpdhg.operators.fourier import crop_or_pad, resample_by_fft
from torchpdhg.storage.reading import FileError

UNDERSAMPLED = "is already undersampled, so there is nothing to score against"


class Undersampled(NamedTuple):
    """One undersampled slice, as the pipeline's solvers take it and as the inputs of a network."""

    frames: Frames
    # (1, coils, H, W), divided by `scale` so that its zero-filled image peaks at 1. An empty slice has a scale of 0.
    kspace: Tensor
    mask: Tensor
    # (1, sets, coils, H, W), estimated from the lines in the mask.
    sets: Tensor
    scale: float


class FullScan(NamedTuple):
    """An open, fully sampled scan, with the pipeline whose options say how to undersample it."""

    pipeline: MRIPipeline
    survey: CartesianSurvey

    def undersample(self, index: int) -> Undersampled:
        """Undersample one slice as the pipeline does, and estimate its coil maps."""
        if not is_full_scan(self.survey.scan, [index]):
            raise FileError(self.survey.scan.path, f"slice {index} {UNDERSAMPLED}")
        frames = self.pipeline.find_maps(self.pipeline.correct(self.survey, [index]))
        if frames.maps is None:
            return Undersampled(frames, frames.kspace, frames.mask, torch.zeros_like(frames.kspace)[None], 0.0)
        mask = as_mask(frames.mask, as_kspace(frames.kspace))
        kspace, maps = self.survey.crop_readout(frames.kspace, mask, frames.maps)
        scale = float(root_sum_of_squares(kspace).max())
        return Undersampled(frames, kspace / scale, mask.expand(1, 1, -1, kspace.shape[-1]), maps[None], scale)

    def read_targets(self) -> Tensor:
        """Read the (slices, 1, H, W) magnitude images against which results are scored."""
        return torch.stack([self.survey.read_target(index) for index in range(self.survey.scan.slices)])[:, None]


@contextmanager
def open_full_scan(path: Path, acceleration: float, **options: Any) -> Iterator[FullScan]:
    """Open a file that is to be undersampled, and refuse it unless it is Cartesian and fully sampled."""
    pipeline = MRIPipeline(undersample=acceleration, separately=True, **options)
    with pipeline.read(path) as scan:
        if not isinstance(scan, Scan):
            raise FileError(path, "is non-Cartesian, and only Cartesian k-space can be undersampled")
        if not is_full_scan(scan):
            raise FileError(path, UNDERSAMPLED)
        coils, _, width = scan.sample_shape
        centre = count_central_lines(width, acceleration) if pipeline.centre is None else pipeline.centre
        if coils > 1 and centre < LEAST_CALIBRATION:
            cause = f"would keep {centre} central lines, and coil maps need {LEAST_CALIBRATION}"
            raise FileError(path, f"{cause}; lower the acceleration, or widen the centre")
        yield FullScan(pipeline, CartesianSurvey(scan, pipeline))


def is_full_scan(scan: Scan, slices: Sequence[int] = ()) -> bool:
    """Tell whether a scan is fully sampled, by the first of all or of some `slices` that is not empty."""
    slices = slices or range(scan.slices)
    masks = (scan.read(index).any(0) & (True if scan.mask is None else scan.mask) for index in slices)
    return next((is_fully_sampled(mask) for mask in masks if mask.any()), True)


def choose_sets(model: Any, sets: Tensor) -> Tensor:
    """Give a model all of the (B, sets, coils, H, W) maps if it takes several sets, and otherwise the first."""
    takes_sets = isinstance(model, MRIReconstructor) and not takes_physics(model.network)
    return sets if takes_sets and sets.shape[1] > 1 else sets[:, 0]


def combine_and_crop(images: Tensor, grid: Sequence[int] | None, shape: Sequence[int]) -> Tensor:
    """Turn (B, coils or sets, H, W) images into the (B, 1, *shape) root sum of squares that is scored.

    They are first interpolated to any `grid` that the scan's header asks for, unless they have that shape already.
    """
    if grid and images.shape[2:] != tuple(shape):
        images = resample_by_fft(images + 0j, grid)
    return torch.linalg.vector_norm(crop_or_pad(images, shape), dim=1, keepdim=True)
