"""The map of standard deviations that a pipeline makes beside its picture: its name, its pixels and its file."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.files.bitmaps import holds_16_bits
from torchpdhg.files.formats import ZARR, find_format
from torchpdhg.files.images import choose_format, write
from torchpdhg.files.picture import Picture, find_value_range, quantise
from torchpdhg.storage.reading import FileError, is_folder, spool
from torchpdhg.workflow.jobs import Job, Request

# ImageJ's fields for the range that it shows, and for the function that turns stored values into units.
IMAGEJ_SCALES = ("min", "max", "Ranges", "cf", "c0", "c1", "c2", "c3", "c4", "vunit")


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


def make_blank_map(picture: Picture, folder: Path | None) -> Picture:
    """Allocate a picture's map, with its geometry but nothing that says how its values are to be read or shown."""
    is_double = picture.dtype in (np.float64, np.complex128)
    stored = spool((*picture.geometry.shape, picture.channels), np.float64 if is_double else np.float32, folder)
    header = _strip_header(picture)
    plain = replace(picture, alpha=False, cmyk=False, palette=None, profile=None, window=None, header=header)
    kind = "" if header is None else picture.format
    return replace(plain, stored=stored, format=kind, padding=picture.missing_value, widened=True)


def _strip_header(picture: Picture) -> Any:
    """Copy a header without its scales and windows, or give None if `Geometry` holds all that a map needs of it."""
    header = picture.header
    if picture.format == "TIFF":
        return header._replace(metadata={key: own for key, own in header.metadata.items() if key not in IMAGEJ_SCALES})
    if picture.format == ZARR.name and header is not None:
        return {key: own for key, own in header[0].items() if key != "omero"}, header[1]
    if picture.format == "NIfTI":
        (image := type(header)(header.dataobj, None, header.header)).header.set_intent("none")
        return image
    return None if picture.format in ("DICOM", "PNG") else header


def attach_map(result: Picture, deviations: Picture | None) -> Picture:
    """Give a result its map, of which only the pixels, in the result's own values, are set so far."""
    if deviations is None:
        return result
    history = f"{result.history} standard deviation"
    return replace(result, uncertainty=replace(deviations, full_scale=1, history=history, sources=result.sources))


def require_channels(path: Path, picture: Picture) -> None:
    """Refuse, before any work, a format for the map that cannot hold a value for each of the picture's channels."""
    if picture.channels not in (1, 3) and not choose_format(path).floats:
        raise FileError(path, f"{path.suffix.lower()} cannot hold {picture.channels} channels; write .tif or .npy")


def convert_map(path: Path, result: Picture) -> Picture:
    """Give a result's map as the format of `path` can hold it: in the result's values, or else scaled for viewing."""
    deviations = result.uncertainty
    assert deviations is not None
    entry = choose_format(path, deviations.geometry)
    if entry.floats or (entry.name == "DICOM" and deviations.channels == 1):
        return deviations
    if result.full_scale == 255 or (result.full_scale == 65535 and holds_16_bits(entry.name, deviations)):
        return replace(deviations, stored=quantise(deviations.stored, result.dtype, 1), full_scale=result.full_scale)
    top = find_value_range(deviations)[1] or 1.0
    warnings.warn(f"{path}: shows 0 as black and {top:.3g} as white; .tif or .npy would keep the units", stacklevel=1)
    return replace(deviations, window=(0.0, top))


def write_map(path: Path | None, result: Picture) -> Picture:
    """Write the map of a result that a call from Python has made, if it named a file, and hand on the result."""
    if path is not None:
        write(path, convert_map(path, result))
    return result
