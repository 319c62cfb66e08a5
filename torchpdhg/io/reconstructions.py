"""Writing reconstructed scans."""

from pathlib import Path

import numpy as np
from PIL import Image

from torchpdhg.core.checks import import_extra
from torchpdhg.io.bitmaps import write_bitmap
from torchpdhg.io.cfl import write_cfl
from torchpdhg.io.files import FileError, release
from torchpdhg.io.geometry import SPATIAL, Axis, Geometry
from torchpdhg.io.nifti import require_even, write_volume
from torchpdhg.io.picture import Picture, quantised
from torchpdhg.io.writing import atomic_file, write_npy

SUFFIXES = (".png", ".npy", ".cfl", ".nii", ".nii.gz", ".h5", ".gif")
# A few bright pixels should not darken a picture.
WHITE_PERCENTILE = 99.9
FRAME_MILLISECONDS = 100


def require_format(path: Path, geometry: Geometry | None = None) -> str:
    """The suffix; a missing library, or a geometry that the format cannot hold, is found before the work starts."""
    suffix = next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)
    if suffix is None:
        raise FileError(path, f"unknown output format; end the name in one of {' '.join(SUFFIXES)}")
    if suffix.startswith((".nii", ".h5")):
        import_extra("h5py" if suffix == ".h5" else "nibabel", "mri")
    if suffix.startswith(".nii") and geometry is not None:
        require_even(path, geometry)
    return suffix


def write_reconstruction(path: Path, images: np.ndarray, geometry: Geometry, keeps_order: bool = False) -> None:
    """`images` is complex, and shaped as the geometry. Only .npy and .cfl keep the phase."""
    suffix = require_format(path)
    if suffix == ".npy":
        if keeps_order:
            images = np.moveaxis(images, -3, SPATIAL.index(geometry.axes[-3].name) - 3)
        write_npy(path, images.squeeze(tuple(axis for axis in range(images.ndim - 2) if images.shape[axis] == 1)))
    elif suffix == ".png":
        _write_pictures(path, images, geometry)
    elif suffix == ".gif":
        _write_animations(path, images, geometry)
    elif suffix == ".cfl":
        write_cfl(path, images, geometry)
    elif suffix == ".h5":
        _write_hdf5(path, images, geometry)
    else:
        write_volume(path, images, geometry, np.dtype(np.float32), np.abs)


def _magnitude(images: np.ndarray, index: tuple[int, ...]) -> np.ndarray:
    magnitude = np.abs(images[index])
    release(images)
    return magnitude


def _write_hdf5(path: Path, images: np.ndarray, geometry: Geometry) -> None:
    images, axes = (images, geometry.axes) if images.ndim > 2 else (images[None], (Axis("z", 1), *geometry.axes))
    with atomic_file(path) as output, import_extra("h5py", "mri").File(output, "w") as file:
        dataset = file.create_dataset("reconstruction", images.shape, np.float32)
        for index in np.ndindex(*images.shape[:-2]):
            dataset[index] = _magnitude(images, index)
        dataset.attrs["axes"] = [axis.name for axis in axes]
        dataset.attrs["spacing"] = [axis.step or np.nan for axis in axes]
        if geometry.origin is not None:
            dataset.attrs["affine"] = geometry.affine(axes[-3:])


def _white(images: np.ndarray) -> float:
    levels = (np.percentile(_magnitude(images, index), WHITE_PERCENTILE) for index in np.ndindex(*images.shape[:-2]))
    return float(max(levels)) or 1.0


def _numbered(path: Path, index: tuple[int, ...], geometry: Geometry) -> Path:
    counted = [position for position, axis in enumerate(geometry.leading) if axis.length > 1]
    labels = [
        f"_{geometry.axes[p].name * (p != counted[-1] or geometry.depth() not in (p, None))}{index[p]:03d}"
        for p in counted
    ]
    return path.with_stem(path.stem + "".join(labels))


def _write_pictures(path: Path, images: np.ndarray, geometry: Geometry) -> None:
    """One file for each slice, all on one grey scale."""
    white = _white(images)
    for index in np.ndindex(*images.shape[:-2]):
        picture = Picture(path, _magnitude(images, index)[..., None], Geometry(geometry.axes[-2:]), window=(0.0, white))
        write_bitmap(_numbered(path, index, geometry), picture, "PNG")


def _write_animations(path: Path, images: np.ndarray, geometry: Geometry) -> None:
    """Through the frames, or else through the slices, with one file for each place on any other axis."""
    played = next((axis for axis in (geometry.time(), geometry.depth()) if axis is not None), None)
    others = Geometry(tuple(axis for position, axis in enumerate(geometry.axes) if position != played))
    white, series = _white(images), images[..., None, :, :] if played is None else np.moveaxis(images, played, -3)
    for index in np.ndindex(*series.shape[:-3]):
        first, *rest = map(Image.fromarray, quantised(_magnitude(series, index) / white, np.dtype("u1"), 255))
        with atomic_file(_numbered(path, index, others)) as file:
            first.save(file, "GIF", save_all=True, append_images=rest, duration=FRAME_MILLISECONDS, loop=0)
