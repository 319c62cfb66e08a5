"""From k-space in a file to images."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpdhg.core.checks import import_extra
from torchpdhg.files.geometry import SPATIAL, Geometry
from torchpdhg.files.picture import Picture
from torchpdhg.mri import cartesian, non_cartesian_steps
from torchpdhg.mri.cartesian_checks import centre_and_check
from torchpdhg.mri.doubts import DISAGREEING, DOUBTFUL, WRONG, in_order
from torchpdhg.mri.dynamic import MULTIPLES as IN_TIME
from torchpdhg.mri.files.non_cartesian import NonCartesianScan
from torchpdhg.mri.files.reading import read_kspace
from torchpdhg.mri.files.scans import Scan
from torchpdhg.mri.map_sources import map_source, rank_of
from torchpdhg.mri.networks import DynamicMRIReconstructor
from torchpdhg.mri.options import MRIOptions
from torchpdhg.mri.survey import Frames, Misfit, Result, Survey
from torchpdhg.problems.priors import REGULARIZERS
from torchpdhg.storage.reading import FileError, release, spool
from torchpdhg.workflow.options import ANYWAY
from torchpdhg.workflow.parts import current_parts

# Slices with less of the strongest one's energy are mostly noise, and are not judged alone.
FAINT = 0.1
# A longer series is cut into parts of about this many entries, of all coils.
MOST_TOGETHER = 2**25


def mri(scan: Any, **options: Any) -> Picture:
    """The complex images of a scan, as `torchpdhg mri` makes them. It is `MRIPipeline(**options)(scan)`.

    Args:
        scan: A file, what `io.read_kspace` gives, or a complex array.
        **options: Those of `MRIPipeline`, which are the command's flags.

    >>> from torchpdhg.mri import simulate_coils
    >>> from torchpdhg.operators import Sense
    >>> square = torch.nn.functional.pad(torch.ones(1, 1, 16, 16), [8] * 4)
    >>> mri(Sense(simulate_coils((32, 32), 4))(square)).notes["size"]
    '1 slice(s) of 32×32 from 4 coil(s)'
    """
    return MRIPipeline(**options)(scan)


class MRIPipeline(MRIOptions):
    """The options of an MRI reconstruction, and its steps. Calling it on a scan runs them all and gives a `Picture`.

    The picture's `notes` say what was found and done. Its `figures` hold `unexplained`, the share of the data beyond
    their noise that it does not explain, and with `undersample` the `psnr` and `ssim`. Doubts are warnings.

    Args:
        weight, time_weight: The regularizer's weights in space and between frames, in the data's units. None chooses.
        regularizer: Anything that `reconstruct_mri` takes; for frames also `"llr"` and `"tv_llr"`.
        model: A shipped name, a model file or a module, in place of the solver. A denoiser becomes a plug-and-play
            prior. A module of your own is called as `model(kspace, mask, maps)`.
        tol, max_iter: As in `solve`.
        device: None takes CUDA if there is one.
        quiet: Whether to show no progress bar on a terminal.
        scratch: The folder in which a large result waits. None is the system's.
        skip: The corrections of radial scans to leave out, of `"delays"`, `"width"` and `"streaks"`.
        key, coil_axis, slice_axis, frame_axis, volume, encoding, trajectory, matrix, trajectory_edge: As in
            `io.read_kspace`.
        fftshift: What has its centre in the corner: `"none"`, `"kspace"`, `"image"` or `"both"`. `"auto"` finds out.
        force: Whether to give a picture even of data that fail the checks.
        spokes_per_frame: Cuts one long non-Cartesian acquisition into frames.
        separately: Whether to reconstruct each frame alone.
        maps: A file or an array of coil maps, on the image's grid.
        calibration: A reference scan with the same coils and field of view, as a file, a record or an array.
        sets: The sets of maps to estimate. None lets the data choose.
        coils: Compresses to so many virtual coils.
        undersample: Undersamples a full scan by this factor, with a `sampling_mask` of kind `pattern`, `centre` and
            `seed`.
    """

    def __call__(self, scan: Any, check: Callable[[Geometry], Any] = lambda _: None) -> Picture:
        """`check` sees the images' geometry before any is solved for."""
        with ExitStack() as files:
            if (stored := self.read(scan)) is not scan:
                files.callback(stored.close)
            survey = self.survey(stored)
            files.callback(survey.source.files.close)
            check(survey.scan.geometry)

            def made(chosen: Sequence[int]) -> Iterator[Result]:
                for number in tqdm(chosen, unit="slice", leave=False, disable=self.quiet or None):
                    yield self.solve(self.find_maps(self.correct(survey, survey.groups[number])))

            results = current_parts().results("slice", len(survey.groups), made)
            return self.assemble(survey, (Result(*own)._replace(misfit=Misfit(*own[3])) for own in results))

    def read(self, scan: Any) -> Scan | NonCartesianScan:
        """`io.read_kspace` with these options. A record stays as it is."""
        given = {
            name: value for name in self.READING if (value := getattr(self, name)) is not getattr(MRIOptions, name)
        }
        if not isinstance(scan, (Scan, NonCartesianScan)):
            return read_kspace(scan, **given)
        if given:
            raise FileError(scan.path, f"has been read already; give {'=, '.join(given)}= to read_kspace")
        return scan

    @torch.no_grad()
    def survey(self, scan: Any) -> Survey:
        """Check that the scan is what it seems, correct its centre or its spokes, and group its images."""
        scan = scan if isinstance(scan, (Scan, NonCartesianScan)) else self.read(scan)
        if self.undersample is not None:
            import_extra("skimage.metrics", "mri")
        if isinstance(scan, NonCartesianScan):
            scan = non_cartesian_steps.surveyed(scan, self)
        elif self.spokes_per_frame:
            raise FileError(scan.path, "is Cartesian, so spokes_per_frame= does not apply")
        else:
            scan = centre_and_check(scan, self.fftshift, self.force)
        source = map_source(scan, self)
        disagreement = non_cartesian_steps.disagreement_of(scan) if isinstance(scan, NonCartesianScan) else 0.0
        return Survey(scan, self._groups(scan.geometry, rank_of(scan), source.coils), source, disagreement)

    @torch.no_grad()
    def correct(self, survey: Survey, indices: Sequence[int]) -> Frames:
        """Read one of `survey.groups` onto the device, whiten and compress its coils, and centre its echo."""
        return _kind(survey).corrected(survey, indices, self)

    @torch.no_grad()
    def find_maps(self, frames: Frames) -> Frames:
        """The same frames with their `maps`, from `maps`, `calibration`, the file's calibration lines, or the data."""
        if not frames.kspace.any():
            return frames
        return _kind(frames.survey).with_maps(frames, self)

    @torch.no_grad()
    def solve(self, frames: Frames) -> Result:
        """The images, interpolated and cropped as the header asks. Frames with no maps go through `find_maps`."""
        scan = frames.survey.scan
        if not frames.kspace.any():
            empty = frames.kspace.new_zeros((len(frames.indices), *scan.geometry.shape[-rank_of(scan) :]))
            return Result(frames.indices, empty, {})
        result = _kind(frames.survey).solved(self.find_maps(frames) if frames.maps is None else frames, self)
        if not result.images.isfinite().all():
            raise FileError(scan.path, "the result holds NaN or infinite values; check weight= and model=")
        return result

    def assemble(self, survey: Survey, results: Iterable[Result]) -> Picture:
        """Join results into one picture, and check that it explains the data. Images with no result are black."""
        scan, geometry = survey.scan, survey.scan.geometry
        # The results wait on disk, so memory holds one slice or series however many there are.
        stored, misfits, scores, notes = spool((*geometry.shape, 1), np.complex64, self._folder), [], [], scan.notes
        images = stored.reshape(-1, *geometry.shape[-rank_of(scan) :])
        written = current_parts().written(geometry.shape[:-2]).reshape(len(images), -1)
        for result in results:
            if written[list(result.indices)].any():
                images[list(result.indices)] = result.images.cpu().numpy()
                release(stored)
            misfits.append(result.misfit)
            notes = result.notes | notes
            if result.reference is not None:
                scores += [
                    _scores(*pair) for pair in zip(result.images, result.reference, strict=True) if pair[1].any()
                ]
        figures = {"unexplained": self._judged(survey, misfits)}
        figures |= dict(zip(("psnr", "ssim"), np.mean(scores, 0).tolist(), strict=True)) if scores else {}
        *pages, height, width = geometry.shape
        size = {"size": f"{math.prod(pages)} slice(s) of {height}×{width} from {survey.source.coils} coil(s)"}
        size |= {"frames": f"{len(survey.groups[0])} frames together"} if len(survey.groups[0]) > 1 else {}
        return Picture(
            scan.path,
            stored,
            geometry,
            array_axes=_array_axes(scan),
            sources=(*scan.sources, *self.sources),
            history=self._history("mri"),
            reconstructed=True,
            notes=size | notes,
            figures=figures,
        )

    def _groups(self, geometry: Geometry, rank: int, coils: int) -> list[list[int]]:
        numbers, time = np.arange(math.prod(geometry.shape[:-rank])).reshape(geometry.shape[:-rank]), geometry.time()
        for_series = isinstance(self._network, DynamicMRIReconstructor)
        if time is None or rank > 2 or self.separately or not (for_series or self._word in IN_TIME):
            if for_series or self._word not in (None, *REGULARIZERS) or self.time_weight is not None:
                raise ValueError(
                    "low rank, a model for series and time_weight= need 2-D frames that are reconstructed together, as "
                    f"by {', '.join(IN_TIME)}; name an array's frames with frame_axis=, or make them with "
                    "spokes_per_frame="
                )
            return numbers.reshape(-1, 1).tolist()
        count = geometry.shape[time]
        parts = min(math.ceil(count * coils * math.prod(geometry.shape[-rank:]) / MOST_TOGETHER), count // 2)
        series = np.moveaxis(numbers, time, -1).reshape(-1, count)
        return [part.tolist() for frames in series for part in np.array_split(frames, parts)]

    def _judged(self, survey: Survey, misfits: list[Misfit]) -> float:
        """The share of the data that the picture leaves unexplained. A large one is reported, with its likely cause."""
        scan, strongest = survey.scan, max((misfit.energy for misfit in misfits), default=0.0)
        strong = [misfit for misfit in misfits if misfit.energy >= FAINT * strongest > 0] or [Misfit(energy=1.0)]
        least, result = (math.sqrt(max(misfit[part] / misfit.energy for misfit in strong)) for part in (0, 1))
        if least > DOUBTFUL or survey.disagreement > DISAGREEING:
            message = in_order(self._likely_causes(survey), least)
            if least > WRONG and not self.force:
                raise FileError(scan.path, f"{message}; {ANYWAY}")
            warnings.warn(f"{scan.path}: {message}", stacklevel=1)
        elif result > 2 * DOUBTFUL:
            cause = "lower weight=, or raise max_iter=" if self.model is None else "drop model="
            message = f"the image leaves {result:.0%} of the data unexplained, beyond their noise: {cause}"
            if self.model is not None and result > 2 * WRONG and not self.force:
                raise FileError(scan.path, f"{message}; {ANYWAY}")
            warnings.warn(f"{scan.path}: {message}", stacklevel=1)
        return result

    def _likely_causes(self, survey: Survey) -> list[str]:
        causes = _kind(survey).likely_causes(survey, self)
        if self.maps is None and self.calibration is None:
            return causes
        given = f"check that {'calibration' if self.maps is None else 'maps'}= belongs to this scan"
        place = int(survey.disagreement > DISAGREEING)
        others = [cause for cause in causes if "maps" not in cause and "sets=" not in cause]
        return [*others[:place], f"{given}, with the same field of view", *others[place:]]


def _kind(survey: Survey) -> Any:
    return cartesian if isinstance(survey.scan, Scan) else non_cartesian_steps


def _array_axes(scan: Scan | NonCartesianScan) -> tuple[int, ...]:
    """Without those of length 1. A bare volume goes back to the order x, y, z."""
    axes, order = scan.geometry.axes, list(range(len(scan.geometry.axes)))
    if isinstance(scan, Scan) and scan.keeps_order:
        order[-3:] = sorted(order[-3:], key=lambda position: SPATIAL.index(axes[position].name))
    return (*(position for position in order[:-2] if axes[position].length > 1), *order[-2:])


def _scores(image: Tensor, reference: Tensor) -> list[float]:
    metrics = import_extra("skimage.metrics", "mri")
    pair = [(each.abs() / reference.abs().max()).cpu().numpy() for each in (reference, image)]
    return [
        measure(*pair, data_range=1) for measure in (metrics.peak_signal_noise_ratio, metrics.structural_similarity)
    ]
