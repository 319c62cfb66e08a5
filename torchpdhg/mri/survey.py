"""The MRI pipeline's steps for Cartesian and non-Cartesian scans, and the named tuples passed between the steps."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.scalars import derive_seed
from torchpdhg.mri import echo, spokes
from torchpdhg.mri.checks import centre_and_check, correct_spokes, read_spokes, require_matching_trajectory
from torchpdhg.mri.coils import find_compression, find_whitening, mix_coils
from torchpdhg.mri.dynamic import DynamicMRIProblem
from torchpdhg.mri.inputs import as_kspace, as_mask, as_samples
from torchpdhg.mri.map_sources import MapSource, estimate_map_sets
from torchpdhg.mri.maps import average_frames, estimate_smooth_maps
from torchpdhg.mri.measurements import CartesianMeasurement, Measurement, NonCartesianMeasurement
from torchpdhg.mri.misfit import DOUBTFUL, MOTION, TRAJECTORY, WIDER, WRONG, describe_misfit, fit_least_squares
from torchpdhg.mri.networks import DynamicMRIReconstructor
from torchpdhg.mri.options import SERIES_REGULARIZERS, MRIOptions
from torchpdhg.mri.problem import restore_scan
from torchpdhg.mri.sampling import sampling_mask
from torchpdhg.mri.scans import AnyScan, NonCartesianScan, Scan
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.operators import Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad
from torchpdhg.problems.priors import has_network
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.solvers.solution import measure_deviation
from torchpdhg.storage.reading import FileError, translate_errors
from torchpdhg.workflow.options import ANYWAY

# Slices with less of the strongest one's energy are mostly noise, and are not judged alone.
FAINT = 0.1
# A longer series is cut into parts of about this many entries, of all coils.
MOST_TOGETHER = 2**25
# Calibration lines join the image's if those predict them this well, in all and in their gain.
LINE_ERROR, GAIN_ERROR = 0.25, 0.04
# A file's target is doubted if it is this far from the image of its k-space, which is more than noise explains.
OTHER_TARGET = 0.3
# The default weight of these regularizers is raised round the object, against streaks.
SMOOTHING_STREAKS = ("tv", "tv_aniso", "huber", "tgv")


class Frames(NamedTuple):
    """The (frames, coils, …) k-space of one image or one time series, with its sampling mask or trajectory."""

    survey: "Survey"
    indices: Sequence[int]
    kspace: Tensor
    # The matrix that has whitened and compressed the coils.
    mixing: Tensor
    # What was noticed and done, by topic.
    notes: dict[str, str]
    mask: Any = None
    trajectory: Any = None
    # How far the echo was moved to the middle.
    offset: tuple[int, ...] = (0, 0)
    # The k-space before it was undersampled on request.
    full: Tensor | None = None
    # (sets, coils, …), once they have been found.
    maps: Any = None


class Misfit(NamedTuple):
    """The squared norms of a least-squares fit's k-space residual, the final image's residual, and the k-space data.

    The noise is subtracted from both residuals.
    """

    least: float = 0.0
    result: float = 0.0
    energy: float = 0.0


class Result(NamedTuple):
    """The reconstructed (frames, …) complex images of one slice or series, with their indices and residual norms."""

    indices: Sequence[int]
    images: Tensor
    notes: dict[str, str]
    misfit: Misfit = Misfit()
    # The root sum of squares of maps that the user gave, by which the images are multiplied to be scored.
    gain: Tensor | None = None
    # The standard deviation of each pixel's magnitude, if samples were drawn.
    std: Tensor | None = None

    def split_samples(self) -> "Result":
        """Replace any samples of the posterior, which follow the one frame in `images`, by their deviation from it."""
        if len(self.images) == len(self.indices):
            return self
        image = self.images[:1].clone()
        return self._replace(images=image, std=measure_deviation(self.images[1:, None].abs(), image.abs()))


class Scales(NamedTuple):
    """The divisors that normalise k-space and its coil maps before a solve, so that their squares fit float32."""

    kspace: float = 1.0
    maps: float = 1.0


class Survey(ABC):
    """A validated MRI scan, with the methods that load its k-space, find its coil maps and reconstruct its images.

    Cartesian and non-Cartesian scans each have a subclass.

    `groups` lists the numbers of the images that are reconstructed together. Each goes through `correct`, `find_maps`
    and `solve`. Closing `source.files` releases any maps or reference scan.
    """

    # The share by which radial spokes disagree where they cross.
    disagreement = 0.0

    def __init__(self, scan: AnyScan, options: MRIOptions) -> None:
        self.scan: Any = scan
        self.coils = scan.sample_shape[0]
        self.groups = self._group_images(options)
        self.source = MapSource(scan)
        self.source.open_files(options)

    @abstractmethod
    def correct(self, indices: Sequence[int], options: MRIOptions) -> Frames:
        """Read a group of images' k-space onto the device, with its coils whitened and compressed."""

    @abstractmethod
    def find_maps(self, frames: Frames, options: MRIOptions) -> Frames:
        """Attach coil sensitivity maps, given or estimated, to frames of k-space that are not all zero."""

    @abstractmethod
    def solve(self, frames: Frames, options: MRIOptions) -> Result:
        """Reconstruct images from frames of k-space and their coil maps, at the scan's output size."""

    @abstractmethod
    def _list_causes(self, options: MRIOptions, poor_maps: list[str]) -> list[str]:
        """List the likely causes of a large residual as phrases, likeliest first, including any `poor_maps` phrases."""

    def judge(self, misfits: list[Misfit], options: MRIOptions) -> float:
        """Warn or raise if the reconstruction fits its k-space poorly, and return the worst slice's ‖Ax − y‖ / ‖y‖.

        The part of the residual that is expected from noise does not count.
        """
        strongest = max((misfit.energy for misfit in misfits), default=0.0)
        strong = [misfit for misfit in misfits if misfit.energy >= FAINT * strongest > 0] or [Misfit(energy=1.0)]
        least = math.sqrt(max(misfit.least / misfit.energy for misfit in strong))
        result = math.sqrt(max(misfit.result / misfit.energy for misfit in strong))
        if least > DOUBTFUL or self.disagreement > spokes.DISAGREEING:
            message, is_wrong = describe_misfit(self._explain_misfit(options), least), least > WRONG
        elif result > 2 * DOUBTFUL:
            advice = "lower weight=, or raise max_iter=" if options.model is None else "drop model="
            message = f"the image leaves {result:.0%} of the data unexplained, beyond their noise: {advice}"
            is_wrong = options.model is not None and result > 2 * WRONG
        else:
            return result
        if is_wrong and not options.force:
            raise FileError(self.scan.path, f"{message}; {ANYWAY}")
        warnings.warn(f"{self.scan.path}: {message}", stacklevel=1)
        return result

    def _explain_misfit(self, options: MRIOptions) -> list[str]:
        """List the likely causes of a large residual, as phrases for a warning.

        Coil maps that the user gave come first, unless the spokes disagree.
        """
        if not options.has_given_maps:
            return self._list_causes(options, ["its coil maps may be poor (calibration=, maps=)"] * (self.coils > 1))
        causes, given = self._list_causes(options, []), "calibration" if options.maps is None else "maps"
        advice = f"check that {given}= belongs to this scan, with the same field of view"
        causes.insert(int(self.disagreement > spokes.DISAGREEING), advice)
        return causes

    def _group_images(self, options: MRIOptions) -> list[list[int]]:
        """Group the indices of images to solve jointly: time series for a temporal regularizer, or else one each."""
        scan, word = self.scan, options.prior.word
        numbers, time = np.arange(math.prod(scan.page_shape)).reshape(scan.page_shape), scan.geometry.time()
        for_series = isinstance(options.prior.network, DynamicMRIReconstructor)
        if time is None or scan.ndim > 2 or options.separately or not (for_series or word in SERIES_REGULARIZERS):
            if for_series or word not in (None, *REGULARIZERS) or options.time_weight is not None:
                raise ValueError(
                    "low rank, a model for series and time_weight= need 2-D frames that are reconstructed together, as "
                    f"by {', '.join(SERIES_REGULARIZERS)}; name an array's frames with frame_axis=, or make them with "
                    "spokes_per_frame="
                )
            return numbers.reshape(-1, 1).tolist()
        if word in SERIES_REGULARIZERS and options.time_weight is not None and not SERIES_REGULARIZERS[word].variation:
            raise ValueError(f"regularizer={word!r} has only one weight; drop time_weight=")
        count = scan.page_shape[time]
        parts = min(math.ceil(count * self.coils * math.prod(scan.image_shape) / MOST_TOGETHER), count // 2)
        series = np.moveaxis(numbers, time, -1).reshape(-1, count)
        return [part.tolist() for frames in series for part in np.array_split(frames, parts)]

    def _find_mixing(self, kspace: Tensor, coils: int | None) -> Tensor:
        """Compute the coil-mixing matrix that prewhitens the noise and compresses k-space to `coils` virtual coils."""
        mixing = torch.eye(len(kspace), dtype=torch.complex128, device="cpu")
        if self.scan.noise is not None and len(kspace) > 1:
            try:
                mixing = find_whitening(self.scan.noise, len(kspace))
            except ValueError as error:
                warnings.warn(f"{self.scan.path}: coils were not whitened: {error}", stacklevel=1)
        if coils is not None and coils < len(kspace):
            mixing = find_compression(mix_coils(mixing, kspace).cpu(), coils) @ mixing
        return mixing


def _find_scales(kspace: Tensor, maps: Tensor, options: MRIOptions) -> Scales:
    """Find the peak magnitudes of k-space and its coil maps, by which they are normalised before a solve.

    A user's own regularizer needs the data's units, so it gets ones.
    """
    prior = options.prior
    if prior.network is None and prior.word is None and not has_network(prior.regularizer):
        return Scales()
    return Scales(float(kspace.abs().max()) or 1.0, float(maps.abs().max()) or 1.0)


def _solve_measurement(
    measurement: Measurement, scales: Scales, options: MRIOptions, index: int, spacing: Any = None, factor: Any = 1.0
) -> tuple[Tensor, Misfit]:
    """Reconstruct one frame or a series with the chosen regularizer or network, and measure the residual.

    The measurement has been divided by `scales`, and so are the images. `factor` multiplies a frame's default weight.
    Any samples of the posterior follow the image as further frames, so that all later steps treat them alike.
    """
    prior, fit, samples = options.prior, measurement.fit, None
    # A network's weight is a noise level, which the maps' gain does not change.
    unit = scales.kspace * (1 if has_network(prior.regularizer) else scales.maps)
    weight, time_weight = (None if own is None else own / unit for own in (options.weight, options.time_weight))
    if isinstance(prior.network, Reconstructor):
        images = prior.network(measurement.data, measurement.operator)
    elif prior.network is not None:
        images = measurement.call_model(prior.network)
        if not images.is_complex():
            # A magnitude cannot be held against the data. The plain fit is, and lends it its phase.
            least = fit.subtract_noise(fit.residual) * scales.kspace**2
            return _lend_phase(images, fit.image), Misfit(least, least, float(fit.energy.sum()) * scales.kspace**2)
    elif prior.word is not None and len(measurement.data) > 1:
        # The parser of settings knows only the regularizers of single images.
        settings = options.make_settings(regularizer="tv")._replace(regularizer=prior.word, spacing=spacing)
        images = DynamicMRIProblem(measurement, settings).reconstruct(weight, time_weight).x
    else:
        if weight is None and prior.word is not None:
            weight = float(measurement.compute_weight(measurement.estimate_weight_level(), prior.word)) * factor
        solution = restore_scan(measurement, options.make_settings(spacing).for_part(index), weight)
        images, samples = solution.x, solution.samples
    least, result = (fit.subtract_noise(energy) for energy in (fit.residual, measurement.measure_residual(images)))
    images = images if samples is None else torch.cat([images, *samples])
    return images, Misfit(*(energy * scales.kspace**2 for energy in (least, result, float(fit.energy.sum()))))


def _lend_phase(magnitude: Tensor, images: Tensor) -> Tensor:
    """Give a (B, 1, H, W) magnitude the phase of (B, sets, H, W) images, and share it among the sets as they do."""
    size = torch.linalg.vector_norm(images, dim=1, keepdim=True)
    return magnitude * torch.where(size > 0, images / size, images.shape[1] ** -0.5)


class CartesianSurvey(Survey):
    """A Cartesian MRI scan that has been centred and checked, with the steps that reconstruct its slices."""

    scan: Scan

    def __init__(self, scan: Scan, options: MRIOptions) -> None:
        if options.spokes_per_frame:
            raise FileError(scan.path, "is Cartesian, so spokes_per_frame= does not apply")
        super().__init__(centre_and_check(scan, options.fftshift, options.force), options)

    def correct(self, indices: Sequence[int], options: MRIOptions) -> Frames:
        kspace = torch.stack([self.scan.read(index) for index in indices]).to(options.torch_device)
        mask = kspace.any(1, keepdim=True) & (True if self.scan.mask is None else self.scan.mask.to(kspace.device))
        offset, full = echo.find_echo_offset(average_frames(kspace, mask)), None
        if options.undersample is not None and mask.any():
            # A scanner's pattern is the same for every scan.
            seed = options.seed if options.pattern == "grappa" else derive_seed(self.scan.path.name, options.seed)
            patterns = [_draw_pattern(own[0], offset, options, seed + number) for number, own in enumerate(mask)]
            full, mask = kspace, mask & torch.stack(patterns)[:, None]
        mixing = self._find_mixing(average_frames(kspace, mask), options.coils)
        kspace, mask = echo.recentre(mix_coils(mixing, kspace * mask), offset), echo.recentre(mask, offset)
        notes = {"echo": f"echo {offset} samples off centre"} if any(offset) else {}
        full = None if full is None else mix_coils(mixing, full)
        return Frames(self, indices, kspace, mixing, notes, mask, offset=offset, full=full)

    def find_maps(self, frames: Frames, options: MRIOptions) -> Frames:
        kspace, mask, notes, first = frames.kspace, frames.mask, dict(frames.notes), frames.indices[0]
        if self.source.read_maps is not None:
            maps = mix_coils(frames.mixing, self.source.read_maps(first).to(kspace.device))
        else:
            average, has_coils = average_frames(kspace, mask), kspace.shape[1] > 1
            # The rest of the file holds lines that undersample= has left out.
            may_look = has_coils and (frames.full is None or self.source.read_reference is not None)
            other, note = self.source.find_calibration(first, average) if may_look else (None, None)
            maps = estimate_map_sets(average if other is None else mix_coils(frames.mixing, other), options.sets)
            if self.scan.embedded and has_coils and self.source.read_reference is None and frames.full is None:
                extra = torch.stack([self.scan.read(index, True) for index in frames.indices]).to(kspace.device)
                extra = echo.recentre(mix_coils(frames.mixing, extra), frames.offset)
                kspace = torch.stack([_add_agreeing_lines(*pair, maps) for pair in zip(kspace, extra, strict=True)])
                mask = kspace.any(1, keepdim=True)
            if note or (other is None and has_coils and len(kspace) > 1):
                notes["maps"] = note or "maps from the time average"
        if len(maps) > 1:
            chosen = self.source.read_maps is None and not options.sets
            notes["sets"] = f"{len(maps)} sets of maps" + ", since the object folds over" * chosen
        return frames._replace(kspace=kspace, mask=mask, maps=maps, notes=notes)

    def solve(self, frames: Frames, options: MRIOptions) -> Result:
        scan, kspace, maps, notes = self.scan, frames.kspace, frames.maps, dict(frames.notes)
        reaches = echo.find_partial_axes(frames.mask.any(0)[0].roll(frames.offset, (0, 1)), frames.offset)
        for axis, reach in reaches.items():
            lines = ("rows", "columns")[axis]
            counts = f"{sum(reach) + 1} of {2 * max(reach) + 1}"
            notes[lines] = f"partial Fourier ({counts} {lines}), filled in from the phase"
        is_scored = frames.full is not None and options.maps is not None
        gain = scan.finished(torch.linalg.vector_norm(maps[0], dim=0)).abs() if is_scored else None
        mask, shape = as_mask(frames.mask, as_kspace(kspace)), kspace.shape[2:]
        kspace, maps = self.crop_readout(kspace, mask, maps)
        scales = _find_scales(kspace, maps, options)
        unit_maps = (maps[0] if len(maps) == 1 else maps)[None] / scales.maps
        measurement = CartesianMeasurement(as_kspace(kspace / scales.kspace), mask, unit_maps)
        images, misfit = _solve_measurement(measurement, scales, options, frames.indices[0], self._find_spacing(shape))
        if options.prior.network is None:
            # Outside the maps there are no data, only what the regularizer spreads there.
            images = images * maps.any(1)
        images = images * (scales.kspace / scales.maps)
        if reaches:
            images = torch.stack([echo.fill_partial_fourier(frame, reaches) for frame in images]) * maps.any(1)
        images = _join_sets(crop_or_pad(images, shape), len(kspace))
        images = images * echo.make_phase_ramp(shape, frames.offset, kspace)
        return Result(frames.indices, scan.finished(images), notes, misfit, gain)

    def crop_readout(self, kspace: Tensor, mask: Tensor, maps: Tensor) -> tuple[Tensor, Tensor]:
        """Remove the oversampled readout from k-space and its maps, if a mask of columns keeps the rows independent."""
        scan, (height, width) = self.scan, kspace.shape[-2:]
        if mask.shape[-2] > 1 or not scan.image_shape[0] < height == (scan.grid or (height,))[0]:
            return kspace, maps
        kept = (scan.image_shape[0], width)
        return centred_fft(crop_or_pad(centred_ifft(kspace, (-2,)), kept), (-2,)), crop_or_pad(maps, kept)

    def read_target(self, index: int) -> Tensor:
        """Read the (H, W) image against which a slice of a full scan is scored, by fastMRI's rules.

        It is the one that the file holds, or else the root sum of squares of the whitened coils' images.
        """
        scan, kspace = self.scan, self.scan.read(index)
        coils = scan.finished(centred_ifft(mix_coils(self._find_mixing(kspace, None), kspace)))
        combined = torch.linalg.vector_norm(coils.abs(), dim=0, dtype=torch.float64).float()
        if scan.load_target is None:
            return combined
        with translate_errors(scan.path, "k-space"):
            stored = crop_or_pad(torch.from_numpy(np.array(scan.load_target(index), np.float32)), scan.image_shape)
        if not stored.isfinite().all():
            raise FileError(scan.path, f"the target of slice {index} holds NaN or infinite pixels")
        if (stored - combined).double().norm() > OTHER_TARGET * combined.double().norm():
            doubt = "its stored target is not the image of its k-space, so the scores may mean little"
            warnings.warn(f"{scan.path}: {doubt}; check its scale and orientation", stacklevel=1)
        return stored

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


def _join_sets(images: Tensor, frames: int) -> Tensor:
    """Combine the (frames, sets, H, W) images of several ESPIRiT map sets by root sum of squares.

    The result has the phase of the first set. Any samples after the `frames` images are projected onto the image's
    own mixture of the sets, since their first set has a random phase wherever the object lies in the others.
    """
    if images.shape[1] == 1:
        return images[:, 0]
    images, samples = images[:frames], images[frames:]
    joined = torch.polar(images.abs().double().square().sum(1).sqrt().float(), images[:, 0].angle())
    if len(samples) == 0:
        return joined
    mixture = torch.where(joined != 0, images / joined, 0)
    return torch.cat([joined, (mixture.conj() * samples).sum(1)])


def _draw_pattern(mask: Tensor, offset: tuple[int, ...], options: MRIOptions, seed: int) -> Tensor:
    """Draw a mask for retrospectively undersampling one fully sampled frame, centred on the peak of its k-space."""
    if not echo.is_fully_sampled(mask):
        raise ValueError("is already undersampled, so there is nothing to score against; drop undersample=")
    height, width = mask.shape
    drawn = sampling_mask((height, width), options.undersample or 1, options.pattern, centre=options.centre, seed=seed)
    return drawn.roll(offset, (0, 1)).to(mask.device)


def _add_agreeing_lines(kspace: Tensor, calibration: Tensor, maps: Tensor) -> Tensor:
    """Merge calibration lines into a slice's k-space, if they agree with a SENSE reconstruction of its imaging lines.

    They may have another contrast or gain, even where the header embeds them.
    """
    extra = calibration.any(0) & ~kspace.any(0)
    scale = kspace.abs().max()
    fit = fit_least_squares(Sense(maps[None], kspace.any(0)), kspace[None] / scale, steps=30)
    predicted, measured = Sense(maps[None], extra)(fit.image)[0], calibration * extra / scale
    gain = (predicted.conj() * measured).sum() / predicted.norm().square()
    agree = (measured - predicted).norm() < LINE_ERROR * measured.norm() and (gain - 1).abs() < GAIN_ERROR
    return torch.where(extra, calibration, kspace) if agree else kspace


class NonCartesianSurvey(Survey):
    """A non-Cartesian MRI scan that has been checked and corrected, with the steps that reconstruct its images."""

    scan: NonCartesianScan

    def __init__(self, scan: NonCartesianScan, options: MRIOptions) -> None:
        cartesian = {
            "undersample=": options.undersample is not None,
            f"sets={options.sets}": options.sets not in (None, 1),
            f"fftshift={options.fftshift!r}": options.fftshift not in ("auto", "none"),
            "volume=True": options.volume,
            "a model for series": isinstance(options.prior.network, DynamicMRIReconstructor),
        }
        if names := ", ".join(name for name, given in cartesian.items() if given):
            raise FileError(scan.path, f"is non-Cartesian, and {names} needs Cartesian k-space")
        require_matching_trajectory(scan, options.force)
        scan = correct_spokes(scan, options)
        if options.spokes_per_frame is not None:
            scan, spare = scan.in_frames(options.spokes_per_frame)
            if spare:
                loss = f"its last {spare} spokes do not fill a frame, and are left out"
                warnings.warn(f"{scan.path}: {loss}", stacklevel=1)
        # Frames may differ, so only the spokes of one are compared.
        if (radial := read_spokes(scan, least=1)) is not None:
            self.disagreement = spokes.measure_disagreement(radial)
        super().__init__(scan, options)

    def correct(self, indices: Sequence[int], options: MRIOptions) -> Frames:
        kspace, points = (part.to(options.torch_device) for part in _stack_frames(list(map(self.scan.read, indices))))
        mixing = self._find_mixing(kspace.transpose(0, 1).flatten(1, 2), options.coils)
        notes = {"lines": "{} non-Cartesian readouts of {} samples".format(*kspace.shape[2:])}
        points = points[0] if (points == points[:1]).all() else points
        return Frames(self, indices, mix_coils(mixing, kspace), mixing, notes, trajectory=points)

    def find_maps(self, frames: Frames, options: MRIOptions) -> Frames:
        scan, kspace = self.scan, frames.kspace
        if self.source.read_maps is None:
            samples = as_samples(kspace / kspace.abs().max(), frames.trajectory, scan.grid, framed=True)
            return frames._replace(maps=estimate_smooth_maps(samples, pooled=True))
        maps = self.source.read_maps(frames.indices[0])
        # Maps of the picture go on by their edges into the margins of a wider grid.
        margins = [new - old for old, new in zip(maps.shape[2:], scan.grid, strict=True)]
        padding = [n for margin in margins[::-1] for n in (margin // 2, (margin + 1) // 2)]
        maps = functional.pad(maps, padding, "replicate").to(kspace.device)
        if maps[1:].any():
            warnings.warn(f"{scan.path}: is non-Cartesian, so only the first set of maps is used", stacklevel=1)
        return frames._replace(maps=mix_coils(frames.mixing, maps[:1].flatten(2, -2)).unflatten(2, maps.shape[2:-1]))

    def solve(self, frames: Frames, options: MRIOptions) -> Result:
        scan, notes, scales = self.scan, dict(frames.notes), _find_scales(frames.kspace, frames.maps, options)
        samples = as_samples(frames.kspace / scales.kspace, frames.trajectory, scan.grid, framed=True)
        measurement = NonCartesianMeasurement(samples, frames.maps / scales.maps, compensate=True)
        factor: Tensor | float = 1.0
        may_smooth = options.weight is None and options.prior.word in SMOOTHING_STREAKS and options.corrects("streaks")
        if may_smooth and self.disagreement > spokes.AGREEING and len(frames.kspace) == 1 and scan.ndim == 2:
            factor = spokes.streak_weights(measurement.fit.image[0, 0], self.disagreement)
            notes["streaks"] = f"smoothed more round the object, since the spokes disagree by {self.disagreement:.0%}"
        images, misfit = _solve_measurement(measurement, scales, options, frames.indices[0], factor=factor)
        # The transform is orthonormal on the grid, which may be wider than the picture.
        unit = scales.kspace / scales.maps * math.sqrt(math.prod(scan.image_shape) / math.prod(scan.grid))
        images = crop_or_pad((images * frames.maps.any(1, keepdim=True))[:, 0], scan.image_shape) * unit
        return Result(frames.indices, images, notes, misfit._replace(least=min(misfit.least, misfit.result)))

    def _list_causes(self, options: MRIOptions, poor_maps: list[str]) -> list[str]:
        if (radial := read_spokes(self.scan)) is None:
            return [TRAJECTORY, f"{WIDER} (matrix=, trajectory_edge=)", MOTION, *poor_maps]
        return spokes.list_radial_causes(radial, misfit=True) or [*poor_maps, MOTION]


def _stack_frames(frames: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Stack the k-space and the trajectories of frames that may differ in their number of lines.

    A frame with fewer lines than the others repeats some, which density compensation then weighs as one.
    """
    count = max(len(points) for _, points in frames)
    kspace = torch.stack([own[:, torch.arange(count) % len(points)] for own, points in frames])
    return kspace, torch.stack([points[torch.arange(count) % len(points)] for _, points in frames])
