"""Turning a `denoise`, `deblur` or `inpaint` command into a batch of jobs, one for each input picture."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpdhg.files import dicom
from torchpdhg.files.formats import find_format
from torchpdhg.files.guard import Guard, is_same_path, locate
from torchpdhg.files.images import choose_format, is_image, read_image
from torchpdhg.files.picture import Picture, build_picture
from torchpdhg.imaging.pipeline import DeblurPipeline, DenoisePipeline, InpaintPipeline
from torchpdhg.storage.reading import FileError, is_folder
from torchpdhg.storage.writing import require_writable
from torchpdhg.workflow.jobs import Batch, Job, Request, find_jobs
from torchpdhg.workflow.parts import Parts
from torchpdhg.workflow.uncertainty import require_channels

PIPELINES = {kind.TASK: kind for kind in (DenoisePipeline, DeblurPipeline, InpaintPipeline)}


def plan_batch(request: Request) -> Batch:
    """List the image files that a command must restore, with a function that reads and restores one of them."""
    pipeline = PIPELINES[request.command](**request.options)

    def process(job: Job, guard: Guard, parts: Parts) -> Picture:
        picture = read_image([job.source, *job.others])
        if picture.partial and is_same_path(picture.sources[0], job.target):
            cause = "holds more than this picture, which replacing it would lose; name another output"
            raise FileError(job.target, cause)
        output = choose_format(job.target, picture.geometry, picture)
        output.check_copy(job.target, picture)
        guard.check(names := job.list_names(picture.geometry, picture))
        if job.uncertainty is not None:
            require_channels(job.uncertainty, picture)
        if not isinstance(pipeline, DeblurPipeline) or pipeline.save_kernel is None:
            return pipeline(picture, output, parts)
        path = _name_kernel(pipeline.save_kernel, request, job)
        if locate(path) in map(locate, names):
            raise FileError(path, "is also the output; name another file for save_kernel=")
        guard.check([path])
        floats, knowing = choose_format(path).floats, pipeline.find_kernels(picture, parts)
        assert knowing.found is not None
        kernels = knowing.found.numpy()[..., None]
        # A format for pictures shows the peak as white, and `kernel=` scales it back.
        stored = kernels if floats else (255 * kernels / kernels.max((-3, -2), keepdims=True)).round().astype(np.uint8)
        result = knowing(picture, output, parts)
        path.parent.mkdir(parents=True, exist_ok=True)
        return replace(result, extras={path: build_picture(path, stored)})

    jobs = _find_picture_jobs(request, pipeline.joins_slices)
    return Batch(jobs, process, pipeline.sources, is_same_path(request.input, request.output))


def _name_kernel(given: Path, request: Request, job: Job) -> Path:
    """Name the file for a job's kernel. In a folder, it is the input's name with .npy added."""
    if is_folder(request.input):
        if given.exists() and not is_folder(given):
            raise FileError(given, "is a file, but the input is a folder; name a folder")
        return given / f"{job.source.relative_to(request.input)}.npy"
    path = given / f"{job.source.name}.npy" if is_folder(given) else given
    require_writable(path)
    return path


def _find_picture_jobs(request: Request, volume: bool) -> list[Job]:
    """List the input and output paths of each picture that a command is to restore.

    The files of a DICOM series form one job if they are to be one volume or one file.
    """
    named = find_format(request.output, "write")
    one_file = named is not None and not named.paged and not is_folder(request.output)

    def group_series(paths: list[Path]) -> list[list[Path]]:
        slices = dict.fromkeys(filter(dicom.is_dicom, paths))
        return [*([path] for path in paths if path not in slices), *dicom.group_series(list(slices))]

    jobs = find_jobs(request, is_image, group_series if volume or one_file else None)
    if not (one_file and is_folder(request.input)):
        return jobs
    if len(jobs) > 1:
        raise FileError(request.output, f"is one file, but the input holds {len(jobs)} images or series; name a folder")
    return [jobs[0]._replace(target=request.output)]
