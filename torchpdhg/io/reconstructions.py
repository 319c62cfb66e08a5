"""Writing reconstructed slices."""

from pathlib import Path

import numpy as np
import torch

from torchpdhg._checks import import_extra
from torchpdhg.io.files import FileError, atomic_path, write_npy
from torchpdhg.io.images import Picture, write_image
from torchpdhg.io.kspace import header_path

SUFFIXES = (".png", ".npy", ".cfl", ".nii", ".nii.gz", ".h5")
# A few bright pixels should not darken a picture.
WHITE_PERCENTILE = 99.9


def require_format(path: Path) -> str:
    """The suffix; a missing library is found here, before the work starts."""
    suffix = next((suffix for suffix in SUFFIXES if path.name.lower().endswith(suffix)), None)
    if suffix is None:
        raise FileError(path, f"unknown output format; end the name in one of {' '.join(SUFFIXES)}")
    if suffix.startswith((".nii", ".h5")):
        import_extra("h5py" if suffix == ".h5" else "nibabel", "mri")
    return suffix


def write_reconstruction(path: Path, images: np.ndarray, voxel: tuple[float, float, float] | None) -> None:
    """`images` is complex (slices, H, W). Only .npy and .cfl keep the phase."""
    suffix = require_format(path)
    if suffix == ".npy":
        write_npy(path, images[0] if len(images) == 1 else images)
    elif suffix == ".png":
        _write_pictures(path, images)
    elif suffix == ".cfl":
        with (
            atomic_path(header_path(path)) as header,
            atomic_path(path) as temporary,
            open(temporary, "wb") as file,
        ):
            header.write_text(f"# Dimensions\n{images.shape[1]} {images.shape[2]} {len(images)} 1 1\n")
            for image in images:
                file.write(image.tobytes("F"))
    elif suffix == ".h5":
        with atomic_path(path) as temporary, import_extra("h5py", "mri").File(temporary, "w") as file:
            dataset = file.create_dataset("reconstruction", images.shape, np.float32)
            for index, image in enumerate(images):
                dataset[index] = np.abs(image)
    else:
        nibabel = import_extra("nibabel", "mri")
        volume = nibabel.Nifti1Image(np.abs(images).transpose(1, 2, 0), np.diag([*(voxel or (1, 1, 1)), 1.0]))
        with atomic_path(path) as temporary:
            nibabel.save(volume, temporary)


def _write_pictures(path: Path, images: np.ndarray) -> None:
    """One file for each slice, all on one grey scale."""
    white = max(float(np.percentile(np.abs(image), WHITE_PERCENTILE)) for image in images) or 1.0
    for index, image in enumerate(images):
        name = path if len(images) == 1 else path.with_stem(f"{path.stem}_{index:03d}")
        write_image(name, Picture(torch.from_numpy(np.abs(image) / white)[None, None], np.dtype(np.uint8)))
