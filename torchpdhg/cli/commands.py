"""Each command makes a pipeline from its flags, runs it on each file, and prints what it found."""

import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torchpdhg
from torchpdhg.cli.batch import Job, jobs_of, run_jobs
from torchpdhg.core.ranks import Ranks
from torchpdhg.io import dicom, nikon
from torchpdhg.io.files import FileError, is_folder
from torchpdhg.io.formats import PROJECTIONS, format_named, holds
from torchpdhg.io.images import is_image, read_image
from torchpdhg.io.kspace import is_kspace_file
from torchpdhg.io.output import format_for, require_faithful, write
from torchpdhg.io.parts import current_parts
from torchpdhg.io.picture import Picture
from torchpdhg.io.projection_files import images_in
from torchpdhg.pipelines import CTPipeline, MRIPipeline
from torchpdhg.pipelines.deblurring import Deblurring
from torchpdhg.pipelines.images import Denoising, Inpainting

RESTORATIONS = {kind.TASK: kind for kind in (Denoising, Deblurring, Inpainting)}


def _pipeline(kind: Any, options: Namespace, ranks: Ranks | None) -> Any:
    """Large results wait beside the output, since the system's temporary folder may be small, or lie in memory."""
    given = {own.name: value for own in fields(kind) if (value := getattr(options, own.name, None)) is not None}
    given |= {"quiet": True} if ranks and ranks.rank else {}
    return kind(**given, scratch=next(path for path in (options.output, *options.output.parents) if is_folder(path)))


def _written(job: Job, picture: Picture) -> list[str]:
    """The line that says what was done, and any that is printed even by a quiet command."""
    if (parts := current_parts()).writes:
        write(job.target, picture)
    notes = [*picture.notes.values(), *[f"{parts.reused} part(s) from an earlier run"] * bool(parts.reused)]
    scores = "{}: PSNR {psnr:.2f} dB, SSIM {ssim:.4f}"
    lines = [scores.format(job.source, **picture.figures)] if "psnr" in picture.figures else []
    return [f"{job.target}: {'; '.join(notes)}", *lines]


def restore(options: Namespace, ranks: Ranks | None) -> int:
    pipeline = _pipeline(RESTORATIONS[options.command], options, ranks)

    def process(job: Job) -> list[str]:
        picture = read_image([job.source, *job.others])
        require_faithful(job.target, picture)
        return _written(job, pipeline(picture))

    return run_jobs(options, _image_jobs(options, pipeline.joins_slices), process, ranks)


def _image_jobs(options: Namespace, volume: bool) -> list[Job]:
    """The files of a DICOM series go together if they are to be one volume, or one file."""
    named = format_named(options.output, "write")
    one_file = (
        named is not None and named.name in ("NIfTI", "TIFF", ".npy", "OME-Zarr") and not is_folder(options.output)
    )

    def grouped(paths: list[Path]) -> list[list[Path]]:
        slices = [path for path in paths if (volume or one_file) and dicom.is_dicom(path)]
        return [*([path] for path in paths if path not in slices), *dicom.series_of(slices)]

    jobs = jobs_of(options, is_image, grouped=grouped)
    if one_file and is_folder(options.input):
        if len(jobs) > 1:
            raise FileError(
                options.output, f"is one file, but the input holds {len(jobs)} images or series; name a folder"
            )
        return [jobs[0]._replace(target=options.output)]
    return jobs


def mri(options: Namespace, ranks: Ranks | None) -> int:
    pipeline = _pipeline(MRIPipeline, options, ranks)

    def process(job: Job) -> list[str]:
        format_for(job.target)
        return _written(job, pipeline(job.source, check=partial(format_for, job.target)))

    return run_jobs(options, jobs_of(options, is_kspace_file, f".{options.format}"), process, ranks)


def ct(options: Namespace, ranks: Ranks | None) -> int:
    pipeline = _pipeline(CTPipeline, options, ranks)

    def process(job: Job) -> list[str]:
        format_for(job.target)
        return _written(job, pipeline(job.source))

    if options.input.suffix.lower() == nikon.SUFFIX:
        (job,) = jobs_of(options, bool, f".{options.format}")
        # The output must not replace a projection. The reader reports a file that names none.
        with suppress(FileError, OSError), warnings.catch_warnings(action="ignore"):
            job = job._replace(others=tuple(nikon.read_xtekct(options.input).images))
        return run_jobs(options, [job], process, ranks)
    if is_folder(options.input) and (images := images_in(options.input)):
        named = options.output / f"{options.input.resolve().name}.{options.format}"
        return run_jobs(
            options,
            [Job(options.input, named if is_folder(options.output) else options.output, tuple(images))],
            process,
            ranks,
        )
    return run_jobs(
        options, jobs_of(options, partial(holds, content=PROJECTIONS), f".{options.format}"), process, ranks
    )


def export(options: Namespace, ranks: Ranks | None) -> int:
    if options.output.suffix.lower() != ".onnx":
        raise ValueError(f"{options.output}: end the name in .onnx")
    if ranks is None or ranks.rank == 0:
        torchpdhg.export_onnx(torchpdhg.load(options.model), options.output, options.channels)
    return 0


COMMANDS = {**dict.fromkeys(RESTORATIONS, restore), "mri": mri, "ct": ct, "export": export}
