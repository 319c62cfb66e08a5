"""The map of standard deviations that a pipeline makes beside its picture: its name, its pixels and its file."""

import warnings
from dataclasses import replace
from pathlib import Path

from torchpdhg.files.formats import find_format
from torchpdhg.files.images import choose_format, write
from torchpdhg.files.picture import Picture, find_value_range, quantise
from torchpdhg.storage.reading import FileError, is_folder
from torchpdhg.workflow.jobs import Job, Request


def name_maps(request: Request, jobs: list[Job]) -> list[Job]:
    """Give each job the path of its map. In a folder it has its output's name, with .tif added to hold fractions."""
    if (given := request.uncertainty) is None:
        return jobs
    if not is_folder(given) and (find_format(given, "write") or not is_folder(request.input)):
        choose_format(given)
        if len(jobs) > 1:
            raise FileError(given, f"is one file, but there are {len(jobs)} inputs; name a folder for uncertainty=")
        return [jobs[0]._replace(uncertainty=given)]
    if given.exists() and not is_folder(given):
        raise FileError(given, "is a file, but the input is a folder; name a folder for uncertainty=")

    def name(target: Path) -> Path:
        own = target.name if target == request.output else target.relative_to(request.output)
        return given / (own if getattr(find_format(target, "write"), "floats", False) else f"{own}.tif")

    return [job._replace(uncertainty=name(job.target)) for job in jobs]


def attach_map(result: Picture, deviations: Picture | None) -> Picture:
    """Give a result its map, of which only the pixels, in the result's own values, are set so far."""
    if deviations is None:
        return result
    # The scale and the window in a DICOM header would clip the map.
    header = {"format": "", "header": None} if result.format == "DICOM" else {}
    history = f"{result.history} standard deviation"
    own = replace(deviations, full_scale=1, window=None, profile=None, history=history, sources=result.sources)
    return replace(result, uncertainty=replace(own, **header))  # type: ignore[arg-type]


def convert_map(path: Path, result: Picture) -> Picture:
    """Give a result's map as the format of `path` can hold it: in the result's values, or else scaled for viewing."""
    deviations = result.uncertainty
    assert deviations is not None
    entry = choose_format(path, deviations.geometry)
    if entry.floats or (entry.name == "DICOM" and deviations.channels == 1):
        return deviations
    if result.full_scale > 1:
        return replace(deviations, stored=quantise(deviations.stored, result.dtype, 1), full_scale=result.full_scale)
    top = find_value_range(deviations)[1] or 1.0
    warnings.warn(f"{path}: shows 0 as black and {top:.3g} as white; .tif or .npy would keep the units", stacklevel=1)
    return replace(deviations, window=(0.0, top))


def write_map(path: Path | None, result: Picture) -> Picture:
    """Write the map of a result that a call from Python has made, if it named a file, and hand on the result."""
    if path is not None:
        write(path, convert_map(path, result))
    return result
