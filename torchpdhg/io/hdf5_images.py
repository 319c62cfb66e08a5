"""Pictures in HDF5, under the name that fastMRI gives a reconstruction."""

from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.io.files import release
from torchpdhg.io.geometry import SPATIAL, Axis, Geometry, measured
from torchpdhg.io.picture import Picture
from torchpdhg.io.writing import atomic_file

NAME = "reconstruction"


def write_hdf5(path: Path, picture: Picture) -> None:
    picture.geometry.require_one_size(path)
    images, geometry = picture.with_channels_first()
    images, axes = (images, geometry.axes) if images.ndim > 2 else (images[None], (Axis("z", 1), *geometry.axes))
    with atomic_file(path) as output, import_extra("h5py", "mri").File(output, "w") as file:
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
    axes = list(map(measured, names, dataset.shape, attributes["spacing"], units))
    if "affine" not in attributes:
        return Geometry(tuple(axes))
    *columns, origin = attributes["affine"][:3].T
    axes[-3:] = [axis._replace(direction=tuple(own / np.linalg.norm(own))) for axis, own in zip(axes[-3:], columns)]
    return Geometry(tuple(axes), tuple(origin))
