"""The steps of the MRI pipeline for one non-Cartesian image, or its frames together."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpdhg.mri.coils import mix_coils
from torchpdhg.mri.doubts import AGREEING, MOTION, TRAJECTORY, WIDER, WRONG, radial_causes
from torchpdhg.mri.files.non_cartesian import NonCartesianScan
from torchpdhg.mri.networks import DynamicMRIReconstructor
from torchpdhg.mri.non_cartesian import as_samples
from torchpdhg.mri.options import MRIOptions
from torchpdhg.mri.problem import non_cartesian_measurement
from torchpdhg.mri.spokes import Delays, Spokes, disagreement, fitted_delays, moved, needed_width, spokes_in
from torchpdhg.mri.streaks import streak_weights
from torchpdhg.mri.survey import Frames, Result, Survey, misfit_of, mixing_for, scales_of, solved_by_options
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.operators.fourier import crop_or_pad
from torchpdhg.storage.reading import FileError
from torchpdhg.workflow.options import ANYWAY

# This share of the samples, those nearest the centre, must be so many times as strong as the mean.
CENTRAL, ECHO = 0.02, 3.0
AMPLE_SPOKES = 20


def surveyed(scan: NonCartesianScan, options: MRIOptions) -> NonCartesianScan:
    """The scan in frames, if that was asked for; or an error that says why its samples and points do not agree."""
    needs = {
        "undersample=": options.undersample is not None,
        f"sets={options.sets}": options.sets not in (None, 1),
        f"fftshift={options.fftshift!r}": options.fftshift not in ("auto", "none"),
        "volume=True": options.volume,
        "a model for series": isinstance(options._network, DynamicMRIReconstructor),
    }
    if any(needs.values()):
        names = ", ".join(name for name, given in needs.items() if given)
        raise FileError(scan.path, f"is non-Cartesian, and {names} needs Cartesian k-space")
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
    scan = _with_true_spokes(scan, options)
    if options.spokes_per_frame is None:
        return scan
    scan, spare = scan.in_frames(options.spokes_per_frame)
    if spare:
        warnings.warn(f"{scan.path}: its last {spare} spokes do not fill a frame, and are left out", stacklevel=1)
    return scan


def _middle_series(scan: NonCartesianScan) -> np.ndarray:
    """The numbers of the middle slice's frames."""
    shape, time = scan.geometry.shape[: -len(scan.grid)], scan.geometry.time()
    place = tuple(slice(None) if axis == time else side // 2 for axis, side in enumerate(shape))
    return np.ravel(np.arange(scan.images).reshape(shape)[place])


def spokes_of(scan: NonCartesianScan) -> Spokes | None:
    """Those of the middle slice, from as many frames as make them enough."""
    parts: list[tuple[Tensor, Tensor]] = []
    for index in _middle_series(scan).tolist():
        parts.append(scan.read(index))
        if sum(len(points) for _, points in parts) >= AMPLE_SPOKES:
            break
    return spokes_in(torch.cat([kspace for kspace, _ in parts], 1), torch.cat([points for _, points in parts]))


def _with_true_spokes(scan: NonCartesianScan, options: MRIOptions) -> NonCartesianScan:
    """With the gradients' delays in its trajectory, on a grid that holds the whole object."""
    if (spokes := spokes_of(scan)) is None:
        return scan
    rank, notes = spokes.points.shape[-1], {}
    delays = fitted_delays(spokes) if options._corrects("delays") else None
    # Any delay would lower the disagreement of spokes at the wrong angles a little.
    if delays is not None and delays.matter and delays.after < WRONG:
        sizes, phase = " and ".join(f"{own:.2f}" for own in delays.matrix.diag()), float(delays.phases.norm())
        phases = f", and phases of up to {phase:.2f} rad," * bool(phase)
        notes["delays"] = f"gradient delays of {sizes} samples{phases} corrected"
    else:
        delays = Delays(torch.zeros(rank, rank), torch.zeros(rank))
    given_maps = options.maps is not None or options.calibration is not None
    width = needed_width(spokes) if options._corrects("width") and not given_maps else 1.0
    grid = (*(side + 2 * round(side * (width - 1) / 2) for side in scan.grid[:rank]), *scan.grid[rank:])
    if width > 1:
        notes["width"] = f"solved on {'×'.join(map(str, grid))} and cropped, since the object is wider"
    if not notes:
        return scan

    def load(index: int) -> tuple[np.ndarray, np.ndarray]:
        kspace, points = moved(*scan.read(index), delays)
        return kspace.numpy(), points.numpy() * np.divide(grid, scan.grid)

    return replace(scan, load=load, grid=grid, notes=scan.notes | notes)


def disagreement_of(scan: NonCartesianScan) -> float:
    """Frames may differ, so those of a series are not compared."""
    spokes = spokes_in(*scan.read(int(_middle_series(scan)[0])))
    return 0.0 if spokes is None else disagreement(spokes)


def likely_causes(survey: Survey, options: MRIOptions) -> list[str]:
    scan, maps = survey.scan, ["its coil maps may be poor (calibration=, maps=)"] * (survey.source.coils > 1)
    assert isinstance(scan, NonCartesianScan)
    if (spokes := spokes_of(scan)) is None:
        return [TRAJECTORY, f"{WIDER} (matrix=, trajectory_edge=)", MOTION, *maps]
    return radial_causes(spokes, misfit=True) or [*maps, MOTION]


def corrected(survey: Survey, indices: Sequence[int], options: MRIOptions) -> Frames:
    scan = survey.scan
    assert isinstance(scan, NonCartesianScan)
    kspace, points = (part.to(options._device) for part in _stacked([scan.read(index) for index in indices]))
    mixing = mixing_for(kspace.transpose(0, 1).flatten(1, 2), scan.noise, scan.path, options.coils)
    notes = {"lines": "{} non-Cartesian readouts of {} samples".format(*kspace.shape[2:])}
    points = points[0] if (points == points[:1]).all() else points
    return Frames(survey, indices, mix_coils(mixing, kspace), mixing, notes, trajectory=points)


def _stacked(frames: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """A frame with fewer lines than the others repeats some, which density compensation then weighs as one."""
    count = max(len(points) for _, points in frames)
    lines = [torch.arange(count) % len(points) for _, points in frames]
    pairs = [(kspace[:, chosen], points[chosen]) for (kspace, points), chosen in zip(frames, lines, strict=True)]
    return torch.stack([kspace for kspace, _ in pairs]), torch.stack([points for _, points in pairs])


def with_maps(frames: Frames, options: MRIOptions) -> Frames:
    (scan, _, source, _), kspace = frames.survey, frames.kspace
    assert isinstance(scan, NonCartesianScan)
    if source.given is None:
        samples = as_samples(kspace / kspace.abs().max(), frames.trajectory, scan.grid, framed=True)
        return frames._replace(maps=samples.estimated_maps(pooled=True))
    maps = source.given(frames.indices[0]).to(kspace.device)
    if maps[1:].any():
        warnings.warn(f"{scan.path}: is non-Cartesian, so only the first set of maps is used", stacklevel=1)
    return frames._replace(maps=mix_coils(frames.mixing, maps[:1].flatten(2, -2)).unflatten(2, maps.shape[2:-1]))


def solved(frames: Frames, options: MRIOptions) -> Result:
    scan, points, network = frames.survey.scan, frames.trajectory, options._network
    assert isinstance(scan, NonCartesianScan) and frames.maps is not None
    scale, gain = scales = scales_of(frames.kspace, frames.maps, options)
    kspace, maps = frames.kspace / scale, frames.maps / gain
    samples = as_samples(kspace, points, scan.grid, framed=True)
    measured, geometry = non_cartesian_measurement(samples, maps, True), {"trajectory": points, "shape": scan.grid}
    factor: Tensor | float = 1.0
    fitted, notes = measured.fitted(), dict(frames.notes)
    by_default = options.weight is None and options._word in ("tv", "tv_aniso", "huber", "tgv")
    if (
        (share := frames.survey.disagreement) > AGREEING
        and by_default
        and options._corrects("streaks")
        and len(kspace) == 1
        and len(scan.grid) == 2
    ):
        factor = streak_weights(fitted[1].image[0, 0], share)
        notes["streaks"] = f"smoothed more round the object, since the spokes disagree by {share:.0%}"
    if network is None:
        images = solved_by_options(
            kspace, fitted, scales, options, None, factor, maps=maps, compensate=True, **geometry
        )
    elif isinstance(network, Reconstructor):
        images = network(measured.data, measured.operator)
    else:
        images = network(kspace, None, maps, **geometry)
    roots = samples.areas().sqrt().reshape(-1, 1, *kspace.shape[2:])
    misfit = misfit_of(fitted[1], roots * (samples.transform(maps * images) - kspace), roots * kspace, scale)
    # The transform is orthonormal on the grid, which may be wider than the picture.
    sizes = scan.geometry.shape[-len(scan.grid) :]
    unit = scale / gain * math.sqrt(math.prod(sizes) / math.prod(scan.grid))
    images = crop_or_pad((images * maps.any(1, keepdim=True))[:, 0], sizes) * unit
    return Result(frames.indices, images, notes, misfit._replace(least=min(misfit[:2])))
