"""Finding the files in which the data of an HDF5 file really lie."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.files.geometry import SPATIAL, Axis, Geometry, build_axis
from torchpdhg.files.picture import Picture
from torchpdhg.storage.reading import release
from torchpdhg.storage.writing import open_atomically


def find_linked_files(path: Path) -> list[Path]:
    """List the files that external links, virtual arrays and external storage lead to, through any number of files."""
    h5py = import_extra("h5py", "mri")
    found, seen = [path], {path.resolve()}
    for holder in found:
        if not h5py.is_hdf5(holder):
            continue
        with suppress(OSError), h5py.File(holder, "r") as file:
            for name in set(_list_targets(file)):
                # HDF5 looks in each of these places.
                for place in (holder.parent / name, holder.parent / Path(name).name, Path(name)):
                    if place.is_file() and place.resolve() not in seen:
                        seen.add(place.resolve())
                        found.append(place)
    return found[1:]


def _list_targets(file: Any) -> Iterator[str]:
    """Give the names of other files, as this one spells them."""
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


NAME = "reconstruction"


def write_hdf5(path: Path, picture: Picture) -> None:
    picture.geometry.require_one_size(path)
    images, geometry = picture.with_channels_first()
    images, axes = (images, geometry.axes) if images.ndim > 2 else (images[None], (Axis("z", 1), *geometry.axes))
    with open_atomically(path) as output, import_extra("h5py", "mri").File(output, "w") as file:
        dataset = file.create_dataset(NAME, images.shape, picture.exported_dtype)
        for index in np.ndindex(*images.shape[:-2]):
            dataset[index] = picture.exported(images[index])
            release(images)
        dataset.attrs["axes"] = [axis.name for axis in axes]
        dataset.attrs["spacing"] = [axis.step or np.nan for axis in axes]
        dataset.attrs["units"] = [axis.unit for axis in axes]
        if geometry.origin is not None:
            dataset.attrs["affine"] = geometry.affine(axes[-3:])


def geometry_in(dataset: Any) -> Geometry | None:
    """Of an array that `write_hdf5` wrote."""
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
