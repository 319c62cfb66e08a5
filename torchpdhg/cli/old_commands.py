from functools import partial
from pathlib import Path

from torchpdhg.storage.reading import is_folder
from torchpdhg.workflow.jobs import Job, find_jobs, plan_scans


def _old(pipeline):
    def call(path, check, parts):
        return pipeline(path, check)

    call.sources = pipeline.sources
    return call


def mri(request):
    import torchpdhg.mri.files.reading as reading

    pipeline = pipelines.MRIPipeline(**request.options)
    return plan_scans(request, _old(pipeline), find_jobs(request, reading.is_kspace_file))


def ct(request):
    import torchpdhg.ct.reading as reading
    from torchpdhg.files.formats import PROJECTIONS, has_content
    from torchpdhg.files.guard import locate
    from torchpdhg.storage.reading import list_files

    def _is_one_scan(options):
        if not is_folder(options.input):
            return False
        scans = {path.stem for path in list_files(options.input) if has_content(path, PROJECTIONS)}
        images = {
            locate(path)
            for path in reading.list_images(options.input)
            if Path(path.name.removesuffix(".gz")).stem not in scans
        }
        if options.input.resolve() in (output := options.output.resolve()).parents:
            images = {path for path in images if output not in path.parents}
        return bool(images - options.earlier_outputs)

    pipeline = pipelines.CTPipeline(**request.options)
    if _is_one_scan(request):
        named = request.output / f"{request.input.resolve().name}.{request.format}"
        jobs = [Job(request.input, named if is_folder(request.output) else request.output)]
    else:
        jobs = find_jobs(request, partial(has_content, content=PROJECTIONS))
    return plan_scans(request, _old(pipeline), jobs)


from torchpdhg import pipelines

COMMANDS = {"mri": (pipelines.MRIPipeline, mri), "ct": (pipelines.CTPipeline, ct)}
