"""The steps of the MRI pipeline for a radial, spiral or other non-Cartesian scan."""

import math
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpdhg.mri import spokes as radial
from torchpdhg.mri.coils import mix_coils
from torchpdhg.mri.files.scans import NonCartesianScan
from torchpdhg.mri.inputs import as_samples
from torchpdhg.mri.map_sources import extend_to_grid, open_maps, open_reference_maps
from torchpdhg.mri.maps import estimate_smooth_maps
from torchpdhg.mri.misfit import MOTION, TRAJECTORY, WIDER, WRONG
from torchpdhg.mri.networks import DynamicMRIReconstructor
from torchpdhg.mri.options import MRIOptions
from torchpdhg.mri.problem import NonCartesianMeasurement
from torchpdhg.mri.survey import Frames, Result, Survey, find_scales, solve_measurement
from torchpdhg.operators.fourier import crop_or_pad
from torchpdhg.storage.reading import FileError
from torchpdhg.workflow.options import ANYWAY

# This share of the samples, those nearest the centre, must be so many times as strong as the mean.
CENTRAL, ECHO = 0.02, 3.0
# Frames are pooled until they have so many spokes to estimate delays from.
AMPLE_SPOKES = 20
# The default weight of these regularizers is raised round the object, against streaks.
SMOOTHING_STREAKS = ("tv", "tv_aniso", "huber", "tgv")


class NonCartesianSurvey(Survey):
    """A non-Cartesian MRI scan that has been checked and corrected, with the steps that reconstruct its images."""

    scan: NonCartesianScan

    def __init__(self, scan: NonCartesianScan, options: MRIOptions) -> None:
        _check_scan(scan, options)
        scan = _correct_spokes(scan, options)
        if options.spokes_per_frame is not None:
            scan, spare = scan.in_frames(options.spokes_per_frame)
            if spare:
                loss = f"its last {spare} spokes do not fill a frame, and are left out"
                warnings.warn(f"{scan.path}: {loss}", stacklevel=1)
        # Frames may differ, so only the spokes of one are compared.
        if (spokes := _read_spokes(scan, least=1)) is not None:
            self.disagreement = radial.measure_disagreement(spokes)
        super().__init__(scan, options)

    def _open_map_files(self, options: MRIOptions, files: ExitStack) -> None:
        scan = self.scan
        if options.maps is not None:
            self.read_maps = open_maps(options.maps, scan, [scan.grid[-2:], scan.image_shape[-2:]], files)
        if options.calibration is not None:
            self.read_maps = open_reference_maps(options.calibration, scan, options, files)

    def correct(self, indices: Sequence[int], options: MRIOptions) -> Frames:
        kspace, points = (part.to(options.torch_device) for part in _stack_frames(list(map(self.scan.read, indices))))
        mixing = self._find_mixing(kspace.transpose(0, 1).flatten(1, 2), options.coils)
        notes = {"lines": "{} non-Cartesian readouts of {} samples".format(*kspace.shape[2:])}
        points = points[0] if (points == points[:1]).all() else points
        return Frames(self, indices, mix_coils(mixing, kspace), mixing, notes, trajectory=points)

    def find_maps(self, frames: Frames, options: MRIOptions) -> Frames:
        scan, kspace = self.scan, frames.kspace
        if self.read_maps is None:
            samples = as_samples(kspace / kspace.abs().max(), frames.trajectory, scan.grid, framed=True)
            return frames._replace(maps=estimate_smooth_maps(samples, pooled=True))
        maps = extend_to_grid(self.read_maps(frames.indices[0]), scan.grid).to(kspace.device)
        if maps[1:].any():
            warnings.warn(f"{scan.path}: is non-Cartesian, so only the first set of maps is used", stacklevel=1)
        return frames._replace(maps=mix_coils(frames.mixing, maps[:1].flatten(2, -2)).unflatten(2, maps.shape[2:-1]))

    def solve(self, frames: Frames, options: MRIOptions) -> Result:
        scan, notes, scales = self.scan, dict(frames.notes), find_scales(frames.kspace, frames.maps, options)
        samples = as_samples(frames.kspace / scales.kspace, frames.trajectory, scan.grid, framed=True)
        measurement = NonCartesianMeasurement(samples, frames.maps / scales.maps, compensate=True)
        factor: Tensor | float = 1.0
        may_smooth = options.weight is None and options.prior.word in SMOOTHING_STREAKS and options.corrects("streaks")
        if may_smooth and self.disagreement > radial.AGREEING and len(frames.kspace) == 1 and scan.ndim == 2:
            factor = radial.streak_weights(measurement.fit().image[0, 0], self.disagreement)
            notes["streaks"] = f"smoothed more round the object, since the spokes disagree by {self.disagreement:.0%}"
        images, misfit = solve_measurement(measurement, scales, options, factor=factor)
        # The transform is orthonormal on the grid, which may be wider than the picture.
        unit = scales.kspace / scales.maps * math.sqrt(math.prod(scan.image_shape) / math.prod(scan.grid))
        images = crop_or_pad((images * frames.maps.any(1, keepdim=True))[:, 0], scan.image_shape) * unit
        return Result(frames.indices, images, notes, misfit._replace(least=min(misfit.least, misfit.result)))

    def _list_causes(self, options: MRIOptions, poor_maps: list[str]) -> list[str]:
        if (spokes := _read_spokes(self.scan)) is None:
            return [TRAJECTORY, f"{WIDER} (matrix=, trajectory_edge=)", MOTION, *poor_maps]
        return radial.list_radial_causes(spokes, misfit=True) or [*poor_maps, MOTION]


def _check_scan(scan: NonCartesianScan, options: MRIOptions) -> None:
    """Refuse options that need Cartesian k-space, and samples that are zero or do not belong to their trajectory."""
    cartesian = {
        "undersample=": options.undersample is not None,
        f"sets={options.sets}": options.sets not in (None, 1),
        f"fftshift={options.fftshift!r}": options.fftshift not in ("auto", "none"),
        "volume=True": options.volume,
        "a model for series": isinstance(options.prior.network, DynamicMRIReconstructor),
    }
    if names := ", ".join(name for name, given in cartesian.items() if given):
        raise FileError(scan.path, f"is non-Cartesian, and {names} needs Cartesian k-space")
    kspace, points = scan.read(0)
    if not kspace.any():
        raise FileError(scan.path, "all its samples are zero")
    power, radii = (kspace.abs() / kspace.abs().max()).square().sum(0).flatten(), points.norm(dim=-1).flatten()
    central = power[radii.argsort()[: max(round(CENTRAL * len(radii)), 1)]].mean()
    if not options.force and not central > ECHO * power.mean():
        raise FileError(
            scan.path,
            "its signal is not strongest where the trajectory crosses the centre of k-space, so the two do not belong "
            f"together in this order; {ANYWAY}",
        )


def _read_spokes(scan: NonCartesianScan, least: int = AMPLE_SPOKES) -> radial.Spokes | None:
    """Read the radial spokes of a scan's middle slice, from enough frames to have `least`; None if it is not radial."""
    time = scan.geometry.time()
    middle = tuple(slice(None) if axis == time else side // 2 for axis, side in enumerate(scan.page_shape))
    parts: list[tuple[Tensor, Tensor]] = []
    for index in np.ravel(np.arange(scan.images).reshape(scan.page_shape)[middle]).tolist():
        parts.append(scan.read(index))
        if sum(len(points) for _, points in parts) >= least:
            break
    kspaces, trajectories = zip(*parts, strict=True)
    return radial.find_spokes(torch.cat(kspaces, 1), torch.cat(trajectories))


def _correct_spokes(scan: NonCartesianScan, options: MRIOptions) -> NonCartesianScan:
    """Correct a radial scan's gradient delays, and widen its grid to hold the whole object, as the options allow."""
    if (spokes := _read_spokes(scan)) is None:
        return scan
    rank, notes = spokes.points.shape[-1], {}
    delays = radial.fit_delays(spokes) if options.corrects("delays") else None
    # Any delay would lower the disagreement of spokes at the wrong angles a little.
    if delays is not None and delays.are_significant and delays.after < WRONG:
        sizes, phase = " and ".join(f"{own:.2f}" for own in delays.matrix.diag()), float(delays.phases.norm())
        phases = f", and phases of up to {phase:.2f} rad," * bool(phase)
        notes["delays"] = f"gradient delays of {sizes} samples{phases} corrected"
    else:
        delays = radial.Delays(torch.zeros(rank, rank), torch.zeros(rank))
    width = radial.find_needed_width(spokes) if options.corrects("width") and not options.has_given_maps else 1.0
    grid = (*(side + 2 * round(side * (width - 1) / 2) for side in scan.grid[:rank]), *scan.grid[rank:])
    if width > 1:
        notes["width"] = f"solved on {'×'.join(map(str, grid))} and cropped, since the object is wider"

    def load(index: int) -> tuple[np.ndarray, np.ndarray]:
        kspace, points = radial.apply_delays(*scan.read(index), delays)
        return kspace.numpy(), points.numpy() * np.divide(grid, scan.grid)

    return replace(scan, load=load, grid=grid, notes=scan.notes | notes) if notes else scan


def _stack_frames(frames: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Stack the k-space and the trajectories of frames that may differ in their number of lines.

    A frame with fewer lines than the others repeats some, which density compensation then weighs as one.
    """
    count = max(len(points) for _, points in frames)
    kspace = torch.stack([own[:, torch.arange(count) % len(points)] for own, points in frames])
    return kspace, torch.stack([points[torch.arange(count) % len(points)] for _, points in frames])
