"""HDF5: finding linked files, checking that a dataset's data exist, and storing a picture with its geometry."""

import importlib
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.files.geometry import SPATIAL, Axis, Geometry, build_axis
from torchpdhg.files.picture import Picture
from torchpdhg.storage.reading import FileError, release, require_memory, require_stored
from torchpdhg.storage.writing import Transaction

# The array that a picture is written to, as fastMRI names a reconstruction.
NAME = "reconstruction"
# About what a chunk takes in HDF5's index, beside its data.
INDEX_BYTES = 32


def _find_targets(holder: Path, name: str) -> list[Path]:
    """List the existing files that an external link `name` in the file `holder` may mean, in HDF5's search order."""
    return [place for place in (holder.parent / name, holder.parent / Path(name).name, Path(name)) if place.is_file()]


def find_linked_files(path: Path) -> list[Path]:
    """List the other files that an HDF5 file's external links, virtual arrays and external storage lead to."""
    h5py = import_extra("h5py", "mri")
    found, seen = [path], {path.resolve()}
    for holder in found:
        if not h5py.is_hdf5(holder):
            continue
        with suppress(OSError), h5py.File(holder, "r") as file:
            for name in set(_list_targets(file)):
                for place in _find_targets(holder, name):
                    if place.resolve() not in seen:
                        seen.add(place.resolve())
                        found.append(place)
    return found[1:]


def _list_targets(file: Any) -> Iterator[str]:
    """Yield the file names in an open HDF5 file's external links, virtual datasets and external storage."""
    h5py, links = import_extra("h5py", "mri"), []
    file.visititems_links(lambda name, link: links.append((name, link)))
    for name, link in links:
        if isinstance(link, h5py.ExternalLink):
            yield link.filename
            # The environment can send HDF5 to further folders.
            with suppress(KeyError, RuntimeError):
                yield file[name].file.filename
        elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            yield from (part.file_name for part in (item.virtual_sources() if item.is_virtual else ()))
            yield from (own for own, *_ in item.external or ())


def measure_storage(path: Path, dataset: Any, seen: dict[Any, int | None]) -> int:
    """Count the bytes that an HDF5 dataset occupies on disk, and raise if they are far too few for its shape.

    HDF5 fills in zeros, in silence, for what was never written and for the parts of a virtual array that it cannot
    find. `seen` holds the arrays met so far, with None for those that lead to this one.
    """
    h5py, holder = import_extra("h5py", "mri"), Path(dataset.file.filename)
    if (identity := (holder.resolve(), dataset.name)) in seen:
        if seen[identity] is None:
            raise FileError(path, f"its virtual array {dataset.name} leads back to itself")
        return seen[identity] or 0

    def find(name: str) -> Path:
        if not (found := [holder] if name == "." else _find_targets(holder, name)):
            raise FileError(path, f"its array {dataset.name} lies in the file {name}, which is missing")
        return found[0]

    seen[identity], chunks = None, 1
    if dataset.external:
        stored = sum(find(name).stat().st_size for name in {name for name, *_ in dataset.external})
    else:
        stored = dataset.id.get_storage_size()
    if dataset.chunks:
        chunks = math.prod(-(-length // side) for length, side in zip(dataset.shape, dataset.chunks, strict=True))
        stored += INDEX_BYTES * dataset.id.get_num_chunks()
        require_memory(path, dataset.chunks, dataset.dtype.itemsize, "one chunk")
    parts = dataset.virtual_sources() if dataset.is_virtual else ()
    for name, key in {(part.file_name, part.dset_name) for part in parts}:
        with h5py.File(find(name), "r") as source:
            if (part := source.get(key)) is None:
                raise FileError(path, f"its array {dataset.name} lies at {key} in {name}, which is missing")
            stored += measure_storage(path, part, seen)
    require_stored(path, dataset.shape, dataset.dtype.itemsize, stored, chunks)
    _require_filters(path, dataset)
    seen[identity] = stored
    return stored


def _require_filters(path: Path, dataset: Any) -> None:
    h5py = import_extra("h5py", "mri")
    settings = dataset.id.get_create_plist()
    for number, *_, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            with suppress(ModuleNotFoundError):
                importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(number):
            packing = label.decode(errors="replace").split(";")[0] or f"filter {number}"
            raise FileError(path, f"is compressed by {packing}; run pip install hdf5plugin to read it")


def write_hdf5(path: Path, picture: Picture, transaction: Transaction) -> None:
    picture.geometry.require_one_size(path)
    images, geometry = picture.with_channels_first()
    images, axes = (images, geometry.axes) if images.ndim > 2 else (images[None], (Axis("z", 1), *geometry.axes))
    with transaction.open_file(path) as output, import_extra("h5py", "mri").File(output, "w") as file:
        dataset = file.create_dataset(NAME, images.shape, picture.exported_dtype)
        for index in np.ndindex(*images.shape[:-2]):
            dataset[index] = picture.exported(images[index])
            release(images)
        dataset.attrs["axes"] = [axis.name for axis in axes]
        dataset.attrs["spacing"] = [axis.step or np.nan for axis in axes]
        dataset.attrs["units"] = [axis.unit for axis in axes]
        if geometry.origin is not None:
            dataset.attrs["affine"] = geometry.affine(axes[-3:])


def read_geometry(dataset: Any) -> Geometry | None:
    """Read the geometry that `write_hdf5` keeps in an array's attributes, or give None if it has none."""
    attributes: Any = getattr(dataset, "attrs", {})
    if any(np.shape(attributes.get(name)) != (dataset.ndim,) for name in ("axes", "spacing")):
        return None
    names = [str(name) for name in attributes["axes"]]
    units = attributes.get("units", ["mm" if name in SPATIAL else "" for name in names])
    axes = list(map(build_axis, names, dataset.shape, attributes["spacing"], units))
    if "affine" not in attributes:
        return Geometry(tuple(axes))
    *columns, origin = attributes["affine"][:3].T
    axes[-3:] = [axis._replace(direction=tuple(own / np.linalg.norm(own))) for axis, own in zip(axes[-3:], columns)]
    return Geometry(tuple(axes), tuple(origin))
