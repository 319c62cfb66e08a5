"""The slices and series that MRI training reads: raw k-space, or images to simulate scans from."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.files.formats import IMAGE, as_container, read_content
from torchpdhg.files.images import is_image
from torchpdhg.mri.checks import centre_and_check, find_image_like_axes
from torchpdhg.mri.echo import find_echo_offset, is_fully_sampled, recentre
from torchpdhg.mri.files.reading import is_kspace_file, read_cartesian
from torchpdhg.mri.inputs import as_kspace, as_mask
from torchpdhg.mri.map_sources import MapSource, estimate_map_sets
from torchpdhg.operators.fourier import centred_ifft
from torchpdhg.storage.reading import FileError
from torchpdhg.training.pages import cache_by_file, list_pages, open_picture, read_page

# Slices fainter than this share of a volume's brightest hold little but noise.
FAINT = 0.3
# So many pages of a NumPy file are read to tell images from k-space.
TELLING_PAGES = 16


class Slice(NamedTuple):
    """A slice or series of a file, or with no file the phantom of that number."""

    path: Path | None
    number: int
    raw: bool = False

    def name_example(self, index: int) -> str:
        return f"{'phantom' if self.path is None else self.path.name.split('.')[0]}_{self.number:04d}"


class Scene(NamedTuple):
    """The coil images and coil maps of one measured or simulated slice, from which many examples are cut."""

    coil_images: Tensor
    maps: Tensor
    # The samples that were measured, and whether they are too few to give a target.
    mask: Tensor | None = None
    undersampled: bool = False
    # Whether examples take masks of points, and so the whole image.
    by_points: bool = False


def list_slices(path: Path) -> list[Slice]:
    """List the slices of a file of k-space, or those of a file of images that are not faint."""
    if _is_raw(path):
        with read_cartesian(path) as scan:
            return [Slice(path, number, True) for number in range(centre_and_check(scan).slices)]
    brightness = torch.stack([read_page(page).abs().mean() for page in list_pages(path)])
    return [Slice(path, int(number)) for number in torch.where(brightness > FAINT * brightness.max())[0]]


def _is_raw(path: Path) -> bool:
    """Tell whether a file holds k-space rather than images. A NumPy file may hold either."""
    if path.suffix.lower() != ".npy":
        return is_kspace_file(path)
    picture = open_picture(path)
    if picture.dtype.kind != "c":
        return picture.channels == 2
    if picture.channels > 1 or picture.geometry.shape[-1] < picture.pages:
        return True
    # One page alone may be empty, or too smooth along an axis to tell.
    pages = list_pages(path)[:: max(picture.pages // TELLING_PAGES, 1)]
    return len(find_image_like_axes(torch.cat([read_page(page) for page in pages]))) < 2


def read_slice_image(source: Slice) -> tuple[Tensor, bool]:
    """Read a slice of an image file, and tell whether it is from a colour photograph."""
    assert source.path is not None
    image = read_page(list_pages(source.path)[source.number])[0]
    return image.to(torch.complex64 if image.is_complex() else torch.float32), open_picture(source.path).channels == 3


@cache_by_file(32)
def read_raw_slice(source: Slice) -> Scene:
    """Read a slice of k-space as coil images with a peak of 1, with the echo centred and any lines as columns."""
    assert source.path is not None
    with read_cartesian(source.path) as stored:
        number = source.number
        scan = centre_and_check(stored) if stored.bare else stored
        kspace = scan.read(number) if scan.mask is None else scan.read(number) * scan.mask
        better = MapSource(scan).find_calibration(number, kspace)[0]
        maps = estimate_map_sets(kspace if better is None else better, 1)[0]
    full = is_fully_sampled(kspace.any(0))
    kspace = recentre(kspace, find_echo_offset(kspace))
    mask = as_mask(None, as_kspace(kspace))[0, 0]
    if mask.shape[1] == 1 and not mask.all():
        kspace, maps, mask = kspace.mT, maps.mT, mask.mT
    mask = mask if len(mask) == 1 or not full else mask.any(0, keepdim=True).expand(1, kspace.shape[2])
    coil_images = centred_ifft(kspace)
    return Scene(coil_images / coil_images.abs().max().clamp_min(1e-30), maps, mask, not full, len(mask) > 1)


def list_series(path: Path) -> list[Slice]:
    return [Slice(path, number) for number in range(len(list_pages(path, 1, 3, True)) if is_image(path) else 1)]


def read_series(path: Path, number: int = 0) -> Tensor:
    """Read a series of real or complex images as (frames, H, W)."""
    if is_image(path):
        return read_page(list_pages(path, 1, 3, True)[number])[0]
    return _read_mat(path)


@cache_by_file(16)
def _read_mat(path: Path) -> Tensor:
    with as_container(read_content(path, IMAGE)) as container:
        names = [name for name, array in container.arrays.items() if len(array.shape) == 3]
        if len(names) != 1:
            raise FileError(path, f"must hold one (H, W, frames) array, but holds {container.describe_arrays()}")
        values = np.moveaxis(container.read_array(names[0]), -1, 0)
    if not np.isfinite(values).all():
        raise FileError(path, "holds NaN or infinite pixels; replace them first")
    return torch.from_numpy(np.array(values, np.complex64 if values.dtype.kind == "c" else np.float32, order="C"))
