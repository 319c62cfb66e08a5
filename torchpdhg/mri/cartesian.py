"""The steps of the MRI pipeline for one Cartesian slice, or its frames together."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchpdhg.mri.coils import mix_coils
from torchpdhg.mri.doubts import MOTION
from torchpdhg.mri.echo import find_echo_offset, is_fully_sampled, phase_ramp, recentre
from torchpdhg.mri.files.scans import Scan
from torchpdhg.mri.inputs import as_kspace, as_mask
from torchpdhg.mri.map_sources import estimate_map_sets
from torchpdhg.mri.misfit import fit_least_squares
from torchpdhg.mri.options import MRIOptions
from torchpdhg.mri.partial_fourier import completed, one_sided
from torchpdhg.mri.sampling import sampling_mask
from torchpdhg.mri.survey import Frames, Misfit, Result, Survey, misfit_of, mixing_for, scales_of, solved_by_options
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.operators import Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad

# Calibration lines join the image's if those predict them this well, in all and in their gain.
LINE_ERROR, GAIN_ERROR = 0.25, 0.04


def corrected(survey: Survey, indices: Sequence[int], options: MRIOptions) -> Frames:
    scan = survey.scan
    assert isinstance(scan, Scan)
    kspace = torch.stack([scan.read(index) for index in indices]).to(options._device)
    mask = kspace.any(1, keepdim=True) & (True if scan.mask is None else scan.mask.to(kspace.device))
    offset, full = find_echo_offset(_average(kspace, mask)), None
    if options.undersample is not None and mask.any():
        patterns = [_pattern(own[0], offset, options, number) for number, own in enumerate(mask)]
        full, mask = kspace, mask & torch.stack(patterns)[:, None]
    mixing = mixing_for(_average(kspace, mask), scan.noise, scan.path, options.coils)
    kspace, mask = recentre(mix_coils(mixing, kspace * mask), offset), recentre(mask, offset)
    notes = {"echo": f"echo {offset} samples off centre"} if any(offset) else {}
    full = None if full is None else mix_coils(mixing, full)
    return Frames(survey, indices, kspace, mixing, notes, mask, offset=offset, full=full)


def with_maps(frames: Frames, options: MRIOptions) -> Frames:
    (scan, _, source, _), kspace, mask, notes = frames.survey, frames.kspace, frames.mask, dict(frames.notes)
    assert isinstance(scan, Scan) and mask is not None
    if source.given is not None:
        maps = mix_coils(frames.mixing, source.given(frames.indices[0]).to(kspace.device))
    else:
        average = _average(kspace, mask)
        other, origin = source.calibration(frames.indices[0], average) if len(average) > 1 else (None, None)
        maps = estimate_map_sets(average if other is None else mix_coils(frames.mixing, other), options.sets)
        if scan.embedded and origin and frames.full is None:
            extra = torch.stack([scan.read(index, True) for index in frames.indices]).to(kspace.device)
            extra = recentre(mix_coils(frames.mixing, extra), frames.offset)
            kspace = torch.stack([_with_agreeing_lines(*pair, maps) for pair in zip(kspace, extra, strict=True)])
            mask = kspace.any(1, keepdim=True)
        if origin or (other is None and min(kspace.shape[:2]) > 1):
            notes["maps"] = origin or "maps from the time average"
    if len(maps) > 1:
        chosen = source.given is None and not options.sets
        notes["sets"] = f"{len(maps)} sets of maps" + ", since the object folds over" * chosen
    return frames._replace(kspace=kspace, mask=mask, maps=maps, notes=notes)


def solved(frames: Frames, options: MRIOptions) -> Result:
    scan, kspace, maps, offset, notes = (
        frames.survey.scan,
        frames.kspace,
        frames.maps,
        frames.offset,
        dict(frames.notes),
    )
    assert isinstance(scan, Scan) and frames.mask is not None and maps is not None
    reaches = one_sided(frames.mask.any(0)[0].roll(offset, (0, 1)), offset)
    for axis, reach in reaches.items():
        lines = ("rows", "columns")[axis]
        notes[lines] = f"partial Fourier ({sum(reach) + 1} of {2 * max(reach) + 1} {lines}), filled in from the phase"
    reference = None if frames.full is None else scan.finished(_combined(Sense(maps[None]).adjoint(frames.full)))
    mask, (height, width) = as_mask(frames.mask, as_kspace(kspace)), kspace.shape[2:]
    if mask.shape[-2] == 1 and scan.geometry.shape[-2] < height == (scan.grid or kspace.shape[2:])[0]:
        # Under a column mask the rows are independent, so those of the oversampled readout can go now.
        rows = (scan.geometry.shape[-2], width)
        kspace, maps = centred_fft(crop_or_pad(centred_ifft(kspace, (-2,)), rows), (-2,)), crop_or_pad(maps, rows)
    image, misfit = _images(kspace, mask, maps, _spacing(scan, height, width), options)
    if reaches:
        image = torch.stack([completed(frame, reaches) for frame in image]) * maps.any(1)
    image = _combined(crop_or_pad(image, (height, width))) * phase_ramp((height, width), offset, kspace)
    return Result(frames.indices, scan.finished(image), notes, misfit, reference)


def likely_causes(survey: Survey, options: MRIOptions) -> list[str]:
    """The survey has ruled out EPI unless it was forced, and a header the axes."""
    scan = survey.scan
    assert isinstance(scan, Scan)
    causes = ["the object may fold over, so drop sets=, or pass sets=2"] * (options.sets == 1)
    causes += ["its axes may be misread (coil_axis=, slice_axis=, volume=True)"] * bool(scan.guessed)
    causes += ["its odd and even lines may disagree, as in uncorrected EPI"] * options.force
    return [*causes, MOTION, *["its coil maps may be poor (calibration=, maps=)"] * (survey.source.coils > 1)]


def _average(kspace: Tensor, mask: Tensor) -> Tensor:
    return (kspace * mask).sum(0) / mask.sum(0).clamp_min(1)


def _images(
    kspace: Tensor, mask: Tensor, maps: Tensor, spacing: tuple[float, ...] | None, options: MRIOptions
) -> tuple[Tensor, Misfit]:
    """(frames, sets, H, W)."""
    scale, gain = scales = scales_of(kspace, maps, options)
    kspace, maps, network = kspace / scale, (maps[0] if len(maps) == 1 else maps)[None] / gain, options._network
    A = Sense(maps, mask)
    fit = fit_least_squares(A, kspace)
    if network is not None:
        image = network(kspace, A) if isinstance(network, Reconstructor) else network(kspace, mask, maps)
    else:
        image = solved_by_options(kspace, (A.norm(fit.image), fit), scales, options, spacing, mask=mask, maps=maps)
        # Outside the maps there are no data, only what the regularizer spreads there.
        image = image * maps.any(-3)
    return image * (scale / gain), misfit_of(fit, A(image) - kspace, kspace, scale)


def _combined(images: Tensor) -> Tensor:
    """The sets' root sum of squares, with the first one's phase."""
    if images.shape[1] == 1:
        return images[:, 0]
    return torch.polar(images.abs().double().square().sum(1).sqrt().float(), images[:, 0].angle())


def _spacing(scan: Scan, height: int, width: int) -> tuple[float, ...] | None:
    """Of the pixels that k-space gives, which the header may have had interpolated."""
    steps = [axis.step for axis in scan.geometry.axes[-2:]]
    if steps[0] is None or steps[1] is None:
        return None
    grid = scan.grid or (height, width)
    sizes = steps[0] * grid[0] / height, steps[1] * grid[1] / width
    return tuple(size / min(sizes) for size in sizes) if max(sizes) > 1.1 * min(sizes) else None


def _pattern(mask: Tensor, offset: tuple[int, ...], options: MRIOptions, frame: int) -> Tensor:
    if not is_fully_sampled(mask):
        raise ValueError("is already undersampled, so there is nothing to score against; drop undersample=")
    shape = (mask.shape[0], mask.shape[1])
    pattern = sampling_mask(
        shape, options.undersample or 1, options.pattern, centre=options.centre, seed=options.seed + frame
    )
    return pattern.roll(offset, (0, 1)).to(mask.device)


def _with_agreeing_lines(kspace: Tensor, calibration: Tensor, maps: Tensor) -> Tensor:
    """Lines flagged for calibration alone may have another contrast or gain, even where the header embeds them."""
    extra = calibration.any(0) & ~kspace.any(0)
    scale = kspace.abs().max()
    fit = fit_least_squares(Sense(maps[None], kspace.any(0)), kspace[None] / scale, steps=30)
    predicted, measured = Sense(maps[None], extra)(fit.image)[0], calibration * extra / scale
    gain = (predicted.conj() * measured).sum() / predicted.norm().square()
    agree = (measured - predicted).norm() < LINE_ERROR * measured.norm() and (gain - 1).abs() < GAIN_ERROR
    return torch.where(extra, calibration, kspace) if agree else kspace
