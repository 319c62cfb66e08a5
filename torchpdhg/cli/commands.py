"""Each command makes a pipeline from its flags, runs it on each file, and prints what it found."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import torchpdhg
from torchpdhg.cli.batch import Job, jobs_of, run_jobs
from torchpdhg.cli.journal import Journal
from torchpdhg.core.ranks import Ranks
from torchpdhg.ct.pipeline import CTPipeline
from torchpdhg.ct.reading import list_images
from torchpdhg.files import dicom
from torchpdhg.files.cfl import find_data_file
from torchpdhg.files.formats import PROJECTIONS, find_format, has_content
from torchpdhg.files.guard import Guard, is_same_path, locate
from torchpdhg.files.images import is_image, read_image
from torchpdhg.files.output import SEVERAL_FILES, choose_format, name_outputs, require_faithful, write_picture
from torchpdhg.files.picture import Picture
from torchpdhg.imaging.deblur_pipeline import Deblurring
from torchpdhg.imaging.pipeline import Denoising, Inpainting
from torchpdhg.mri.files.reading import is_kspace_file
from torchpdhg.mri.pipeline import MRIPipeline
from torchpdhg.storage.reading import FileError, is_folder, list_files
from torchpdhg.storage.writing import written_at_the_end
from torchpdhg.workflow.parts import current_parts

RESTORATIONS = {kind.TASK: kind for kind in (Denoising, Deblurring, Inpainting)}


def _pipeline(kind: Any, options: Namespace, ranks: Ranks | None) -> Any:
    """Large results wait beside the output, since the system's temporary folder may be small, or lie in memory."""
    for path in (options.input, options.output):
        # A loop of links, a name that is too long, or a file in place of a folder.
        with suppress(FileNotFoundError):
            path.stat()
    given = {own.name: value for own in fields(kind) if (value := getattr(options, own.name, None)) is not None}
    given |= {"quiet": True} if ranks and ranks.rank else {}
    return kind(**given, scratch=next(filter(is_folder, (options.output, *options.output.absolute().parents))))


def _written(job: Job, picture: Picture) -> list[str]:
    """The line that says what was done, and any that is printed even by a quiet command."""
    if (parts := current_parts()).writes:
        write_picture(job.target, picture)
    notes = [*picture.notes.values(), *[f"{parts.reused} part(s) from an earlier run"] * bool(parts.reused)]
    scores = "{}: PSNR {psnr:.2f} dB, SSIM {ssim:.4f}"
    lines = [scores.format(job.source, **picture.figures)] if "psnr" in picture.figures else []
    return [f"{job.target}: {'; '.join(notes)}", *lines]


def restore(options: Namespace, ranks: Ranks | None) -> int:
    pipeline = _pipeline(RESTORATIONS[options.command], options, ranks)

    def process(job: Job, guard: Guard) -> list[str]:
        picture = read_image([job.source, *job.others])
        require_faithful(job.target, picture)
        guard.check(name_outputs(job.target, picture.geometry, picture))
        return _written(job, pipeline(picture))

    jobs = _image_jobs(options, pipeline.joins_slices)
    return run_jobs(options, jobs, pipeline.sources, process, ranks, is_same_path(options.input, options.output))


def _image_jobs(options: Namespace, volume: bool) -> list[Job]:
    """The files of a DICOM series go together if they are to be one volume, or one file."""
    named = find_format(options.output, "write")
    one_file = named is not None and named.name not in SEVERAL_FILES and not is_folder(options.output)

    def grouped(paths: list[Path]) -> list[list[Path]]:
        slices = dict.fromkeys(path for path in paths if (volume or one_file) and dicom.is_dicom(path))
        return [*([path] for path in paths if path not in slices), *dicom.group_series(list(slices))]

    jobs = jobs_of(options, is_image, grouped=grouped)
    if one_file and is_folder(options.input):
        if len(jobs) > 1:
            raise FileError(
                options.output, f"is one file, but the input holds {len(jobs)} images or series; name a folder"
            )
        return [jobs[0]._replace(target=options.output)]
    return jobs


def _reconstruct(pipeline: MRIPipeline | CTPipeline, options: Namespace, jobs: list[Job], ranks: Ranks | None) -> int:
    def process(job: Job, guard: Guard) -> list[str]:
        choose_format(job.target)
        return _written(job, pipeline(job.source, lambda geometry: guard.check(name_outputs(job.target, geometry))))

    # A raw scan is replaced only if it is named itself, and not by way of its folder.
    in_place = is_same_path(find_data_file(options.input), options.output) and not is_folder(options.input)
    return run_jobs(options, jobs, pipeline.sources, process, ranks, in_place)


def mri(options: Namespace, ranks: Ranks | None) -> int:
    pipeline = _pipeline(MRIPipeline, options, ranks)
    return _reconstruct(pipeline, options, jobs_of(options, is_kspace_file, f".{options.format}"), ranks)


def ct(options: Namespace, ranks: Ranks | None) -> int:
    pipeline = _pipeline(CTPipeline, options, ranks)
    if _is_one_scan(options):
        named = options.output / f"{options.input.resolve().name}.{options.format}"
        jobs = [Job(options.input, named if is_folder(options.output) else options.output)]
    else:
        jobs = jobs_of(options, partial(has_content, content=PROJECTIONS), f".{options.format}")
    return _reconstruct(pipeline, options, jobs, ranks)


def _is_one_scan(options: Namespace) -> bool:
    """Tell whether the input is a folder of projections, as opposed to a folder of scans with some results in it."""
    if not is_folder(options.input):
        return False
    scans = {path.stem for path in list_files(options.input) if has_content(path, PROJECTIONS)}
    images = {
        locate(path) for path in list_images(options.input) if Path(path.name.removesuffix(".gz")).stem not in scans
    }
    if options.input.resolve() in (output := options.output.resolve()).parents:
        images = {path for path in images if output not in path.parents}
    return bool(images - Journal(options).list_outputs())


def export(options: Namespace, ranks: Ranks | None) -> int:
    if options.output.suffix.lower() != ".onnx":
        raise ValueError(f"{options.output}: end the name in .onnx")
    if ranks is None or ranks.rank == 0:
        guard = Guard(filter(Path.exists, [Path(options.model)]), options.overwrite)
        guard.check([options.output])
        with written_at_the_end() as waiting:
            torchpdhg.export_onnx(torchpdhg.load(options.model), options.output, options.channels)
            guard.claim(waiting.values())
    return 0


COMMANDS = {**dict.fromkeys(RESTORATIONS, restore), "mri": mri, "ct": ct, "export": export}
