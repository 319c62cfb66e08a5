"""The `torchpdhg ct` command, which plans a job for one scan (a file or a folder) or for each in a folder of scans."""

from pathlib import Path

from torchpdhg.ct.formats import list_images
from torchpdhg.ct.pipeline import CTPipeline
from torchpdhg.files.formats import PROJECTIONS, has_content
from torchpdhg.files.guard import locate
from torchpdhg.storage.reading import is_folder, list_files
from torchpdhg.workflow.jobs import Batch, Job, Request, find_jobs, plan_scans


def plan_batch(request: Request) -> Batch:
    """List the input and output paths of `torchpdhg ct`, with the function that reconstructs each input scan."""
    pipeline, source, target = CTPipeline(**request.options), request.input, request.output
    if is_folder(source) and _is_one_scan(request):
        jobs = [Job(source, target / f"{source.resolve().name}.{request.format}" if is_folder(target) else target)]
    else:
        jobs = find_jobs(request, lambda path: has_content(path, PROJECTIONS))
    return plan_scans(request, pipeline, jobs)


def _is_one_scan(request: Request) -> bool:
    """Whether the command's input folder holds the projection images of one scan, and not several scan files."""
    folder = request.input
    scans = {path.stem for path in list_files(folder) if has_content(path, PROJECTIONS)}
    found = request.drop_written(list_images(folder))
    images = {locate(path) for path in found if Path(path.name.removesuffix(".gz")).stem not in scans}
    return bool(images - request.earlier_outputs)
