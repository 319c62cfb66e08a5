"""The steps of the MRI pipeline for a Cartesian scan."""

from collections.abc import Sequence
from contextlib import ExitStack

import torch
from torch import Tensor

from torchpdhg.files.geometry import SPATIAL
from torchpdhg.mri.checks import centre_and_check
from torchpdhg.mri.coils import mix_coils
from torchpdhg.mri.echo import (
    fill_partial_fourier,
    find_echo_offset,
    find_partial_axes,
    is_fully_sampled,
    make_phase_ramp,
    recentre,
)
from torchpdhg.mri.files.scans import Scan
from torchpdhg.mri.inputs import as_kspace, as_mask
from torchpdhg.mri.map_sources import MapSource, estimate_map_sets, open_maps, open_reference_lines
from torchpdhg.mri.maps import average_frames
from torchpdhg.mri.misfit import MOTION, fit_least_squares
from torchpdhg.mri.options import MRIOptions
from torchpdhg.mri.problem import CartesianMeasurement
from torchpdhg.mri.sampling import sampling_mask
from torchpdhg.mri.survey import Frames, Result, Survey, find_scales, solve_measurement
from torchpdhg.operators import Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad
from torchpdhg.storage.reading import FileError

# Calibration lines join the image's if those predict them this well, in all and in their gain.
LINE_ERROR, GAIN_ERROR = 0.25, 0.04


class CartesianSurvey(Survey):
    """A Cartesian MRI scan that has been centred and checked, with the steps that reconstruct its slices."""

    scan: Scan

    def __init__(self, scan: Scan, options: MRIOptions) -> None:
        if options.spokes_per_frame:
            raise FileError(scan.path, "is Cartesian, so spokes_per_frame= does not apply")
        super().__init__(centre_and_check(scan, options.fftshift, options.force), options)

    def _open_map_files(self, options: MRIOptions, files: ExitStack) -> None:
        self.source = MapSource(self.scan)
        if options.maps is not None:
            self.read_maps = open_maps(options.maps, self.scan, [self.scan.sample_shape[1:]], files)
        if options.calibration is not None:
            self.source.reference = open_reference_lines(options.calibration, self.scan, files)

    def correct(self, indices: Sequence[int], options: MRIOptions) -> Frames:
        kspace = torch.stack([self.scan.read(index) for index in indices]).to(options.torch_device)
        mask = kspace.any(1, keepdim=True) & (True if self.scan.mask is None else self.scan.mask.to(kspace.device))
        offset, full = find_echo_offset(average_frames(kspace, mask)), None
        if options.undersample is not None and mask.any():
            patterns = [_draw_pattern(own[0], offset, options, number) for number, own in enumerate(mask)]
            full, mask = kspace, mask & torch.stack(patterns)[:, None]
        mixing = self._find_mixing(average_frames(kspace, mask), options.coils)
        kspace, mask = recentre(mix_coils(mixing, kspace * mask), offset), recentre(mask, offset)
        notes = {"echo": f"echo {offset} samples off centre"} if any(offset) else {}
        full = None if full is None else mix_coils(mixing, full)
        return Frames(self, indices, kspace, mixing, notes, mask, offset=offset, full=full)

    def find_maps(self, frames: Frames, options: MRIOptions) -> Frames:
        kspace, mask, notes, first = frames.kspace, frames.mask, dict(frames.notes), frames.indices[0]
        if self.read_maps is not None:
            maps = mix_coils(frames.mixing, self.read_maps(first).to(kspace.device))
        else:
            average, has_coils = average_frames(kspace, mask), kspace.shape[1] > 1
            other, note = self.source.find_calibration(first, average) if has_coils else (None, None)
            maps = estimate_map_sets(average if other is None else mix_coils(frames.mixing, other), options.sets)
            if self.scan.embedded and has_coils and self.source.reference is None and frames.full is None:
                extra = torch.stack([self.scan.read(index, True) for index in frames.indices]).to(kspace.device)
                extra = recentre(mix_coils(frames.mixing, extra), frames.offset)
                kspace = torch.stack([_add_agreeing_lines(*pair, maps) for pair in zip(kspace, extra, strict=True)])
                mask = kspace.any(1, keepdim=True)
            if note or (other is None and has_coils and len(kspace) > 1):
                notes["maps"] = note or "maps from the time average"
        if len(maps) > 1:
            chosen = self.read_maps is None and not options.sets
            notes["sets"] = f"{len(maps)} sets of maps" + ", since the object folds over" * chosen
        return frames._replace(kspace=kspace, mask=mask, maps=maps, notes=notes)

    def solve(self, frames: Frames, options: MRIOptions) -> Result:
        scan, kspace, maps, notes = self.scan, frames.kspace, frames.maps, dict(frames.notes)
        reaches = find_partial_axes(frames.mask.any(0)[0].roll(frames.offset, (0, 1)), frames.offset)
        for axis, reach in reaches.items():
            lines = ("rows", "columns")[axis]
            counts = f"{sum(reach) + 1} of {2 * max(reach) + 1}"
            notes[lines] = f"partial Fourier ({counts} {lines}), filled in from the phase"
        reference = None if frames.full is None else scan.finished(_join_sets(Sense(maps[None]).adjoint(frames.full)))
        mask, shape = as_mask(frames.mask, as_kspace(kspace)), kspace.shape[2:]
        if mask.shape[-2] == 1 and scan.image_shape[0] < shape[0] == (scan.grid or shape)[0]:
            # Under a column mask the rows are independent, so those of the oversampled readout can go now.
            kept = (scan.image_shape[0], shape[1])
            kspace, maps = centred_fft(crop_or_pad(centred_ifft(kspace, (-2,)), kept), (-2,)), crop_or_pad(maps, kept)
        scales = find_scales(kspace, maps, options)
        unit_maps = (maps[0] if len(maps) == 1 else maps)[None] / scales.maps
        measurement = CartesianMeasurement(as_kspace(kspace / scales.kspace), mask, unit_maps)
        images, misfit = solve_measurement(measurement, scales, options, self._find_spacing(shape))
        if options.prior.network is None:
            # Outside the maps there are no data, only what the regularizer spreads there.
            images = images * maps.any(1)
        images = images * (scales.kspace / scales.maps)
        if reaches:
            images = torch.stack([fill_partial_fourier(frame, reaches) for frame in images]) * maps.any(1)
        images = _join_sets(crop_or_pad(images, shape)) * make_phase_ramp(shape, frames.offset, kspace)
        return Result(frames.indices, scan.finished(images), notes, misfit, reference)

    def order_axes(self) -> list[int]:
        order, axes = super().order_axes(), self.scan.geometry.axes
        if self.scan.keeps_order:
            order[-3:] = sorted(order[-3:], key=lambda position: SPATIAL.index(axes[position].name))
        return order

    def _list_causes(self, options: MRIOptions, poor_maps: list[str]) -> list[str]:
        may_fold = options.sets == 1 and not options.has_given_maps
        causes = ["the object may fold over, so drop sets=, or pass sets=2"] * may_fold
        # A header rules out misread axes, and the checks rule out EPI unless they were overruled.
        causes += ["its axes may be misread (coil_axis=, slice_axis=, volume=True)"] * bool(self.scan.guessed)
        causes += ["its odd and even lines may disagree, as in uncorrected EPI"] * options.force
        return [*causes, MOTION, *poor_maps]

    def _find_spacing(self, shape: Sequence[int]) -> tuple[float, ...] | None:
        """Find the relative height and width of the pixels that k-space of this shape gives; None if near square."""
        steps = [axis.step for axis in self.scan.geometry.axes[-2:] if axis.step is not None]
        if len(steps) < 2:
            return None
        # The header's voxels are those after interpolation.
        sizes = [step * new / old for step, new, old in zip(steps, self.scan.grid or shape, shape)]
        return tuple(size / min(sizes) for size in sizes) if max(sizes) > 1.1 * min(sizes) else None


def _join_sets(images: Tensor) -> Tensor:
    """Join the (frames, sets, H, W) images of several sets of maps: their root sum of squares, in the first's phase."""
    if images.shape[1] == 1:
        return images[:, 0]
    return torch.polar(images.abs().double().square().sum(1).sqrt().float(), images[:, 0].angle())


def _draw_pattern(mask: Tensor, offset: tuple[int, ...], options: MRIOptions, frame: int) -> Tensor:
    """Draw the mask with which `undersample=` thins one fully sampled frame, centred on its echo."""
    if not is_fully_sampled(mask):
        raise ValueError("is already undersampled, so there is nothing to score against; drop undersample=")
    (height, width), seed = mask.shape, options.seed + frame
    drawn = sampling_mask((height, width), options.undersample or 1, options.pattern, centre=options.centre, seed=seed)
    return drawn.roll(offset, (0, 1)).to(mask.device)


def _add_agreeing_lines(kspace: Tensor, calibration: Tensor, maps: Tensor) -> Tensor:
    """Add calibration lines to a slice's k-space, if the image of its own lines predicts them.

    They may have another contrast or gain, even where the header embeds them.
    """
    extra = calibration.any(0) & ~kspace.any(0)
    scale = kspace.abs().max()
    fit = fit_least_squares(Sense(maps[None], kspace.any(0)), kspace[None] / scale, steps=30)
    predicted, measured = Sense(maps[None], extra)(fit.image)[0], calibration * extra / scale
    gain = (predicted.conj() * measured).sum() / predicted.norm().square()
    agree = (measured - predicted).norm() < LINE_ERROR * measured.norm() and (gain - 1).abs() < GAIN_ERROR
    return torch.where(extra, calibration, kspace) if agree else kspace
