"""The MRI pipeline, from k-space in a file to a picture."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch

from torchpdhg import metrics
from torchpdhg.core.checks import as_tensor
from torchpdhg.files.geometry import SPATIAL, Geometry
from torchpdhg.files.picture import Picture
from torchpdhg.mri.networks import DynamicMRIReconstructor, MRIReconstructor
from torchpdhg.mri.options import MRIOptions, ReadOptions
from torchpdhg.mri.reading import read_kspace
from torchpdhg.mri.scans import AnyScan, Scan
from torchpdhg.mri.survey import CartesianSurvey, Frames, Misfit, NonCartesianSurvey, Result, Survey
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.storage.reading import FileError, release, spool
from torchpdhg.workflow.options import document_options
from torchpdhg.workflow.parts import Parts
from torchpdhg.workflow.uncertainty import attach_map, write_map


def mri(scan: Any, **options: Any) -> Picture:
    """Reconstruct the complex images of an MRI scan, as `torchpdhg mri` does. It is `MRIPipeline(**options)(scan)`.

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


@document_options
class MRIPipeline(MRIOptions):
    """A configurable MRI pipeline, which is called on a scan and returns the reconstructed images with metadata.

    The result's `notes` say what was found and done. Its `figures` hold `unexplained`, the share of the data beyond
    their noise that it does not explain, and with `undersample` the `psnr`, `ssim` and `nmse` by fastMRI's rules.
    Doubts are warnings.

    A module of your own in `model` is called as `model(kspace, mask, maps)`. The regularizers `"llr"` and `"tv_llr"`
    are for frames that are reconstructed together.
    """

    NETWORKS = (MRIReconstructor, DynamicMRIReconstructor, Reconstructor)

    def __post_init__(self) -> None:
        super().__post_init__()
        # A wrong model or device is found before any work.
        _ = self.prior
        self.require_posterior(**({} if self.prior.word is None else {"regularizer": "tv"}))

    def __call__(
        self, scan: Any, check: Callable[[Geometry], Any] = lambda _: None, parts: Parts | None = None
    ) -> Picture:
        """Reconstruct an MRI scan from start to finish: read it, check it, estimate coil maps, solve and assemble.

        `check` sees the images' geometry before any is solved for. A command's `parts` share out and keep the slices.
        """
        with ExitStack() as files:
            if (stored := self.read(scan)) is not scan:
                files.callback(stored.close)
            survey = self.survey(stored)
            files.callback(survey.source.files.close)
            check(survey.scan.geometry)

            def reconstruct(groups: Sequence[list[int]]) -> Iterator[Result]:
                return (self.solve(self.find_maps(self.correct(survey, group))) for group in groups)

            results = (parts or Parts()).gather("slice", survey.groups, reconstruct, self.quiet)
            # Results that were kept on disk come back as lists.
            results = (Result(*own)._replace(misfit=Misfit(*own[3])) for own in results)
            return write_map(self.map_path, self.assemble(survey, results, parts))

    def read(self, scan: Any) -> AnyScan:
        """Read k-space from a file or an array with the pipeline's options; an open scan is returned as it is."""
        names = [own.name for own in fields(ReadOptions) if getattr(self, own.name) is not own.default]
        if not isinstance(scan, AnyScan):
            return read_kspace(scan, **{name: getattr(self, name) for name in names})
        if names:
            raise FileError(scan.path, f"has been read already; give {'=, '.join(names)}= to read_kspace")
        return scan

    @torch.no_grad()
    def survey(self, scan: Any) -> Survey:
        """Validate a scan, correct a missing fftshift or gradient delays, and group the images to solve together."""
        scan = scan if isinstance(scan, AnyScan) else self.read(scan)
        return CartesianSurvey(scan, self) if isinstance(scan, Scan) else NonCartesianSurvey(scan, self)

    @torch.no_grad()
    def correct(self, survey: Survey, indices: Sequence[int]) -> Frames:
        """Load some images' k-space onto the device, whiten and compress the coils, and centre the echo.

        `indices` is one of `survey.groups`.
        """
        return survey.correct(indices, self)

    @torch.no_grad()
    def find_maps(self, frames: Frames) -> Frames:
        """Return `frames` of k-space with their coil sensitivity maps attached, which are loaded or estimated.

        They come from `maps`, `calibration`, the file's calibration lines, or the data.
        """
        return frames.survey.find_maps(frames, self) if frames.kspace.any() else frames

    @torch.no_grad()
    def solve(self, frames: Frames) -> Result:
        """Reconstruct images from frames of k-space, and interpolate and crop them to the matrix in the scan's header.

        The coil maps are (coils, H, W) or (sets, coils, H, W). Missing ones are estimated first, by `find_maps`.
        """
        scan = frames.survey.scan
        if not frames.kspace.any():
            return Result(frames.indices, frames.kspace.new_zeros((len(frames.indices), *scan.image_shape)), {})
        if frames.maps is None:
            frames = self.find_maps(frames)
        maps = as_tensor(frames.maps, "maps").to(frames.kspace)
        if maps.ndim == 1 + len(scan.image_shape):
            maps = maps[None]
        result = frames.survey.solve(frames._replace(maps=maps), self).split_samples()
        if not result.images.isfinite().all():
            raise FileError(scan.path, "the result holds NaN or infinite values; check weight= and model=")
        return result

    def assemble(self, survey: Survey, results: Iterable[Result], parts: Parts | None = None) -> Picture:
        """Stack the reconstructed images into one array with metadata, and check their fit. Missing images are zero."""
        scan, geometry = survey.scan, survey.scan.geometry
        # The results wait on disk, so memory holds one slice or series however many there are.
        stored = spool((*geometry.shape, 1), np.complex64, self.scratch_folder)
        deviations = spool(stored.shape, np.float32, self.scratch_folder) if self.sample_count else None
        images, misfits, notes = stored.reshape(-1, *scan.image_shape), [], scan.notes
        scored = None if self.undersample is None else torch.zeros(images.shape, dtype=torch.float32, device="cpu")
        written = (parts or Parts()).mark_written(geometry.shape[:-2]).reshape(len(images), -1)
        for result in results:
            if written[list(result.indices)].any():
                images[list(result.indices)] = result.images.cpu().numpy()
                release(stored)
            if deviations is not None and result.std is not None and (parts or Parts()).leads:
                deviations.reshape(images.shape)[list(result.indices)] = result.std.cpu().numpy()
                release(deviations)
            misfits.append(result.misfit)
            notes = result.notes | notes
            if scored is not None:
                scored[list(result.indices)] = (result.images.abs() * (1 if result.gain is None else result.gain)).cpu()
        figures = {"unexplained": survey.judge(misfits, self)}
        if scored is not None and isinstance(survey, CartesianSurvey):
            target = torch.stack([survey.read_target(index) for index in range(len(scored))])
            figures |= {name: float(getattr(metrics, name)(scored, target)) for name in metrics.__all__}
        *pages, height, width = geometry.shape
        size = {"size": f"{math.prod(pages)} slice(s) of {height}×{width} from {survey.coils} coil(s)"}
        size |= {"frames": f"{len(survey.groups[0])} frames together"} if len(survey.groups[0]) > 1 else {}
        picture = Picture(
            scan.path,
            stored,
            geometry,
            array_axes=_list_array_axes(scan),
            sources=(*scan.sources, *self.sources),
            history=self.describe("mri"),
            reconstructed=True,
            notes=size | notes,
            figures=figures,
        )
        return attach_map(picture, None if deviations is None else replace(picture, stored=deviations))


def _list_array_axes(scan: AnyScan) -> tuple[int, ...]:
    """List which axes of a scan's reconstruction are written to a plain array file, in the order they are written.

    A volume that came from a plain array goes back to x, y, z.
    """
    axes, order = scan.geometry.axes, list(range(len(scan.geometry.axes)))
    if isinstance(scan, Scan) and scan.keeps_order:
        order[-3:] = sorted(order[-3:], key=lambda position: SPATIAL.index(axes[position].name))
    return (*(position for position in order[:-2] if axes[position].length > 1), *order[-2:])
