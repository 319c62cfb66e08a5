"""The steps of the MRI pipeline that Cartesian and non-Cartesian scans share, and what the steps hand on."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.mri.coils import find_compression, find_whitening, mix_coils
from torchpdhg.mri.dynamic import SERIES_REGULARIZERS, DynamicMRIProblem
from torchpdhg.mri.files.scans import AnyScan
from torchpdhg.mri.map_sources import ReadImage
from torchpdhg.mri.misfit import DOUBTFUL, WRONG, describe_misfit
from torchpdhg.mri.networks import DynamicMRIReconstructor
from torchpdhg.mri.options import MRIOptions
from torchpdhg.mri.problem import Measurement, MRIProblem, compute_default_weight
from torchpdhg.mri.spokes import DISAGREEING
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.problems.priors import has_network
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.problems.restoration import restore
from torchpdhg.storage.reading import FileError
from torchpdhg.workflow.options import ANYWAY

# Slices with less of the strongest one's energy are mostly noise, and are not judged alone.
FAINT = 0.1
# A longer series is cut into parts of about this many entries, of all coils.
MOST_TOGETHER = 2**25


class Frames(NamedTuple):
    """One image, or the frames of a series, as (frames, coils, …) k-space with a mask or a trajectory."""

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
    """The energies, beyond the noise, of what no image explains and of what the result does not; and the data's own."""

    least: float = 0.0
    result: float = 0.0
    energy: float = 0.0


class Result(NamedTuple):
    """The (frames, …) complex images of one slice or series, on the grid of the scan's geometry."""

    indices: Sequence[int]
    images: Tensor
    notes: dict[str, str]
    misfit: Misfit = Misfit()
    # The full scan's images, when undersampling.
    reference: Tensor | None = None


class Scales(NamedTuple):
    """What k-space and its coil maps are divided by before a solve, so that their squares fit float32."""

    kspace: float = 1.0
    maps: float = 1.0


class Survey(ABC):
    """A checked MRI scan, with the steps that reconstruct it. There is one subclass for each kind of sampling.

    `groups` lists the numbers of the images that are reconstructed together. Each goes through `correct`, `find_maps`
    and `solve`. Closing `files` releases any maps or reference scan.
    """

    # The share by which radial spokes disagree where they cross.
    disagreement = 0.0
    # From the number of an image to its (sets, coils, …) maps, if the user gave their source.
    read_maps: ReadImage | None = None

    def __init__(self, scan: AnyScan, options: MRIOptions) -> None:
        self.scan: Any = scan
        self.coils = scan.sample_shape[0]
        self.groups = self._group_images(options)
        with ExitStack() as files:
            self._open_map_files(options, files)
            self.files = files.pop_all()

    @abstractmethod
    def correct(self, indices: Sequence[int], options: MRIOptions) -> Frames:
        """Read a group of images' k-space onto the device, with its coils whitened and compressed."""

    @abstractmethod
    def find_maps(self, frames: Frames, options: MRIOptions) -> Frames:
        """Add coil maps to frames that have some signal."""

    @abstractmethod
    def solve(self, frames: Frames, options: MRIOptions) -> Result:
        """Reconstruct frames that have coil maps, on the grid of the scan's geometry."""

    @abstractmethod
    def _open_map_files(self, options: MRIOptions, files: ExitStack) -> None:
        """Open any coil maps or reference scan that the options name, and leave their closing to `files`."""

    @abstractmethod
    def _list_causes(self, options: MRIOptions, poor_maps: list[str]) -> list[str]:
        """List the likely reasons that no image explains the scan, in order, with `poor_maps` in their place."""

    def order_axes(self) -> list[int]:
        """Order the axes of the scan's geometry as an array of the result has them."""
        return list(range(len(self.scan.geometry.axes)))

    def judge(self, misfits: list[Misfit], options: MRIOptions) -> float:
        """Compute the share of the data that the results leave unexplained, and warn of or refuse a large one."""
        strongest = max((misfit.energy for misfit in misfits), default=0.0)
        strong = [misfit for misfit in misfits if misfit.energy >= FAINT * strongest > 0] or [Misfit(energy=1.0)]
        least = math.sqrt(max(misfit.least / misfit.energy for misfit in strong))
        result = math.sqrt(max(misfit.result / misfit.energy for misfit in strong))
        if least > DOUBTFUL or self.disagreement > DISAGREEING:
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
        """List the likely causes of a misfit. Maps that the user gave come first, unless the spokes disagree."""
        if not options.has_given_maps:
            return self._list_causes(options, ["its coil maps may be poor (calibration=, maps=)"] * (self.coils > 1))
        causes, given = self._list_causes(options, []), "calibration" if options.maps is None else "maps"
        advice = f"check that {given}= belongs to this scan, with the same field of view"
        causes.insert(int(self.disagreement > DISAGREEING), advice)
        return causes

    def _group_images(self, options: MRIOptions) -> list[list[int]]:
        """Group the numbers of the scan's images into series, if the prior joins frames, and else one by one."""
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
        if word == "llr" and options.time_weight is not None:
            raise ValueError("regularizer='llr' has only one weight; drop time_weight=")
        count = scan.page_shape[time]
        parts = min(math.ceil(count * self.coils * math.prod(scan.image_shape) / MOST_TOGETHER), count // 2)
        series = np.moveaxis(numbers, time, -1).reshape(-1, count)
        return [part.tolist() for frames in series for part in np.array_split(frames, parts)]

    def _find_mixing(self, kspace: Tensor, coils: int | None) -> Tensor:
        """Find the matrix that whitens the coils by the scan's noise, and compresses those of `kspace` to `coils`."""
        mixing = torch.eye(len(kspace), dtype=torch.complex128, device="cpu")
        if self.scan.noise is not None and len(kspace) > 1:
            try:
                mixing = find_whitening(self.scan.noise, len(kspace))
            except ValueError as error:
                warnings.warn(f"{self.scan.path}: coils were not whitened: {error}", stacklevel=1)
        if coils is not None and coils < len(kspace):
            mixing = find_compression(mix_coils(mixing, kspace).cpu(), coils) @ mixing
        return mixing


def find_scales(kspace: Tensor, maps: Tensor, options: MRIOptions) -> Scales:
    """Find the peaks of k-space and its maps. A user's own regularizer needs the data's units, so it gets ones."""
    prior = options.prior
    if prior.network is None and prior.word is None and not has_network(prior.regularizer):
        return Scales()
    return Scales(float(kspace.abs().max()) or 1.0, float(maps.abs().max()) or 1.0)


def solve_measurement(
    measurement: Measurement, scales: Scales, options: MRIOptions, spacing: Any = None, factor: Any = 1.0
) -> tuple[Tensor, Misfit]:
    """Reconstruct one frame or a series with the options' prior, and measure how well the images explain the data.

    The measurement has been divided by `scales`, and so are the images. `factor` multiplies a frame's default weight.
    """
    prior, fit = options.prior, measurement.fit()
    # A network's weight is a noise level, which the maps' gain does not change.
    unit = scales.kspace * (1 if has_network(prior.regularizer) else scales.maps)
    weight, time_weight = (None if own is None else own / unit for own in (options.weight, options.time_weight))
    if isinstance(prior.network, Reconstructor):
        images = prior.network(measurement.data, measurement.operator)
    elif prior.network is not None:
        images = measurement.call_model(prior.network)
    elif prior.word is not None and len(measurement.data) > 1:
        settings = options.make_settings(regularizer="tv")._replace(regularizer=prior.word, spacing=spacing)
        images = DynamicMRIProblem(measurement, settings).reconstruct(weight, time_weight).x
    else:
        if weight is None and prior.word is not None:
            weight = float(compute_default_weight(fit, prior.word)) * factor
        images = restore(MRIProblem(measurement, options.make_settings(spacing)), weight).x
    least, result = (fit.subtract_noise(energy) for energy in (fit.residual, measurement.measure_residual(images)))
    return images, Misfit(*(energy * scales.kspace**2 for energy in (least, result, float(fit.energy.sum()))))
