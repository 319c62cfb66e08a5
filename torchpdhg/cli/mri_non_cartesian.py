"""Reconstructing one non-Cartesian image, or its frames together."""

import math
import warnings
from argparse import Namespace

import torch
from torch import Tensor

from torchpdhg.cli.batch import device_of
from torchpdhg.cli.mri_slices import Misfit, Result, misfit_of, mixing_for, solved_by_options
from torchpdhg.cli.mri_survey import ANYWAY
from torchpdhg.io.files import FileError
from torchpdhg.io.non_cartesian import NonCartesianScan
from torchpdhg.mri.coils import mix_coils
from torchpdhg.mri.non_cartesian import as_samples
from torchpdhg.operators.fourier import cropped
from torchpdhg.problems.mri import non_cartesian_measurement

CARTESIAN_FLAGS = ("model", "undersample", "maps", "calibration", "sets", "volume")
# This share of the samples, those nearest the centre, must be so many times as strong as the mean.
CENTRAL, ECHO = 0.02, 3.0


def non_cartesian_surveyed(scan: NonCartesianScan, options: Namespace) -> NonCartesianScan:
    """The scan in frames, if that was asked for; or an error that says why its samples and points do not agree."""
    if flags := [f"--{name}" for name in CARTESIAN_FLAGS if getattr(options, name)]:
        raise FileError(scan.path, f"is non-Cartesian, and {', '.join(flags)} needs Cartesian k-space")
    kspace, points = scan.read(0)
    power, radii = (kspace.abs() / kspace.abs().max()).square().sum(0).flatten(), points.norm(dim=-1).flatten()
    central = power[radii.argsort()[: max(round(CENTRAL * len(radii)), 1)]].mean()
    if not kspace.any():
        raise FileError(scan.path, "all its samples are zero")
    if not options.force and not central > ECHO * power.mean():
        raise FileError(
            scan.path,
            "its signal is not strongest where the trajectory crosses the centre of k-space, so the two do not belong "
            f"together in this order; {ANYWAY}",
        )
    if options.spokes_per_frame is None:
        return scan
    scan, spare = scan.in_frames(options.spokes_per_frame)
    if spare:
        warnings.warn(f"{scan.path}: its last {spare} spokes do not fill a frame, and are left out", stacklevel=1)
    return scan


def reconstruct_non_cartesian(scan: NonCartesianScan, indices: list[int], options: Namespace) -> Result:
    frames = [scan.read(index) for index in indices]
    kspace, points = (part.to(device_of(options)) for part in _stacked(frames))
    sizes, scale = scan.geometry.shape[-len(scan.grid) :], float(kspace.abs().max())
    if not scale:
        return Result(kspace.new_zeros((len(indices), *sizes)), None, Misfit(0.0, 0.0, 0.0), {})
    kspace = mix_coils(mixing_for(kspace.transpose(0, 1).flatten(1, 2), scan.noise, scan.path, options), kspace) / scale
    points = points[0] if (points == points[:1]).all() else points
    samples = as_samples(kspace, points, scan.grid, framed=True)
    maps = samples.estimated_maps(pooled=True)
    measured = non_cartesian_measurement(samples, maps, True)
    gain, fit = measured.fitted()
    images = solved_by_options(
        kspace, (gain, fit), scale, options, maps=maps, trajectory=points, shape=scan.grid, compensate=True
    )
    roots = samples.areas().sqrt().reshape(-1, 1, *kspace.shape[2:])
    error = roots * (samples.transform(maps * images) - kspace)
    misfit = misfit_of(fit, error, roots * kspace, scale)
    notes = {"lines": "{} non-Cartesian readouts of {} samples".format(*kspace.shape[2:])}
    # The transform is orthonormal on the grid, which may be wider than the picture.
    scale *= math.sqrt(math.prod(sizes) / math.prod(scan.grid))
    return Result(cropped(images[:, 0], sizes) * scale, None, misfit._replace(least=min(misfit[:2])), notes)


def _stacked(frames: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """A frame with fewer lines than the others repeats some, which density compensation then weighs as one."""
    count = max(len(points) for _, points in frames)
    lines = [torch.arange(count) % len(points) for _, points in frames]
    pairs = [(kspace[:, chosen], points[chosen]) for (kspace, points), chosen in zip(frames, lines, strict=True)]
    return torch.stack([kspace for kspace, _ in pairs]), torch.stack([points for _, points in pairs])
