"""Each command makes a pipeline from its flags, runs it on each file, and prints what it found."""

import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torchpdhg
from torchpdhg.cli.batch import Job, jobs_of, run_jobs, say
from torchpdhg.io import dicom, nikon
from torchpdhg.io.files import FileError
from torchpdhg.io.formats import PROJECTIONS, format_named, holds
from torchpdhg.io.images import is_image, read_image
from torchpdhg.io.kspace import is_kspace_file
from torchpdhg.io.output import format_for, require_faithful, write
from torchpdhg.io.picture import Picture
from torchpdhg.io.projection_files import images_in
from torchpdhg.pipelines import CTPipeline, MRIPipeline
from torchpdhg.pipelines.deblurring import Deblurring
from torchpdhg.pipelines.images import Denoising, Inpainting

RESTORATIONS = {kind.TASK: kind for kind in (Denoising, Deblurring, Inpainting)}


def _pipeline(kind: Any, options: Namespace) -> Any:
    """Large results wait beside the output, since the system's temporary folder may be small, or lie in memory."""
    given = {own.name: value for own in fields(kind) if (value := getattr(options, own.name, None)) is not None}
    return kind(**given, scratch=next(path for path in (options.output, *options.output.parents) if path.is_dir()))


def _finish(options: Namespace, job: Job, picture: Picture) -> None:
    write(job.target, picture)
    say(options, f"{job.target}: {'; '.join(picture.notes.values())}")


def restore(options: Namespace) -> int:
    pipeline = _pipeline(RESTORATIONS[options.command], options)

    def process(job: Job) -> None:
        picture = read_image([job.source, *job.others])
        require_faithful(job.target, picture)
        _finish(options, job, pipeline(picture))

    return run_jobs(options, _image_jobs(options, pipeline.joins_slices), process)


def _image_jobs(options: Namespace, volume: bool) -> list[Job]:
    """The files of a DICOM series go together if they are to be one volume, or one file."""
    named = format_named(options.output, "write")
    one_file = named is not None and named.name in ("NIfTI", "TIFF", ".npy") and not options.output.is_dir()

    def grouped(paths: list[Path]) -> list[list[Path]]:
        slices = [path for path in paths if (volume or one_file) and dicom.is_dicom(path)]
        return [*([path] for path in paths if path not in slices), *dicom.series_of(slices)]

    jobs = jobs_of(options, is_image, grouped=grouped)
    if one_file and options.input.is_dir():
        if len(jobs) > 1:
            raise FileError(
                options.output, f"is one file, but the input holds {len(jobs)} images or series; name a folder"
            )
        return [jobs[0]._replace(target=options.output)]
    return jobs


def mri(options: Namespace) -> int:
    pipeline = _pipeline(MRIPipeline, options)

    def process(job: Job) -> None:
        format_for(job.target)
        _finish(options, job, picture := pipeline(job.source, check=partial(format_for, job.target)))
        if "psnr" in picture.figures:
            print("{}: PSNR {psnr:.2f} dB, SSIM {ssim:.4f}".format(job.source, **picture.figures))

    return run_jobs(options, jobs_of(options, is_kspace_file, f".{options.format}"), process)


def ct(options: Namespace) -> int:
    pipeline = _pipeline(CTPipeline, options)

    def process(job: Job) -> None:
        format_for(job.target)
        _finish(options, job, pipeline(job.source))

    if options.input.suffix.lower() == nikon.SUFFIX:
        (job,) = jobs_of(options, bool, f".{options.format}")
        # The output must not replace a projection. The reader reports a file that names none.
        with suppress(FileError, OSError), warnings.catch_warnings(action="ignore"):
            job = job._replace(others=tuple(nikon.read_xtekct(options.input).images))
        return run_jobs(options, [job], process)
    if options.input.is_dir() and (images := images_in(options.input)):
        named = options.output / f"{options.input.resolve().name}.{options.format}"
        return run_jobs(
            options, [Job(options.input, named if options.output.is_dir() else options.output, tuple(images))], process
        )
    return run_jobs(options, jobs_of(options, partial(holds, content=PROJECTIONS), f".{options.format}"), process)


def export(options: Namespace) -> int:
    if options.output.suffix.lower() != ".onnx":
        raise ValueError(f"{options.output}: end the name in .onnx")
    torchpdhg.export_onnx(torchpdhg.load(options.model), options.output, options.channels)
    return 0


COMMANDS = {**dict.fromkeys(RESTORATIONS, restore), "mri": mri, "ct": ct, "export": export}
