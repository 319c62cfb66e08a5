"""The slices that MRI training reads: raw k-space, or images to simulate scans from."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.mri.cartesian_checks import centre_and_check
from torchpdhg.mri.checks import find_image_like_axes
from torchpdhg.mri.echo import find_echo_offset, is_fully_sampled, recentre
from torchpdhg.mri.files.reading import is_kspace_file, read_cartesian
from torchpdhg.mri.inputs import as_kspace, as_mask
from torchpdhg.mri.map_sources import MapSource, estimate_map_sets
from torchpdhg.operators.fourier import centred_ifft
from torchpdhg.training.pages import opened, pages_of, read_page

# Slices fainter than this share of a volume's brightest hold little but noise.
FAINT = 0.3
TELLING_PAGES = 16


class Slice(NamedTuple):
    """A slice of a file, or with no file the phantom of that number."""

    path: Path | None
    number: int
    raw: bool = False


class Scene(NamedTuple):
    coil_images: Tensor
    maps: Tensor
    # The samples that were measured, and whether they are too few to give a target.
    mask: Tensor | None = None
    undersampled: bool = False
    # Whether examples take masks of points, and so the whole image.
    by_points: bool = False


def slices_of(path: Path) -> list[Slice]:
    if _is_raw(path):
        with read_cartesian(path) as scan:
            return [Slice(path, number, True) for number in range(centre_and_check(scan).slices)]
    brightness = torch.stack([read_page(page).abs().mean() for page in pages_of(path)])
    return [Slice(path, int(number)) for number in torch.where(brightness > FAINT * brightness.max())[0]]


def _is_raw(path: Path) -> bool:
    """A NumPy file may hold either."""
    if path.suffix.lower() != ".npy":
        return is_kspace_file(path)
    picture = opened(path)
    if picture.dtype.kind != "c":
        return picture.channels == 2
    if picture.channels > 1 or picture.geometry.shape[-1] < picture.pages:
        return True
    # One page alone may be empty, or too smooth along an axis to tell.
    pages = pages_of(path)[:: max(picture.pages // TELLING_PAGES, 1)]
    return len(find_image_like_axes(torch.cat([read_page(page) for page in pages]))) < 2


def image_of(source: Slice) -> tuple[Tensor, bool]:
    """And whether it is a colour photograph."""
    assert source.path is not None
    image = read_page(pages_of(source.path)[source.number])[0]
    return image.to(torch.complex64 if image.is_complex() else torch.float32), opened(source.path).channels == 3


def measured(source: Slice) -> Scene:
    assert source.path is not None
    return _measured(source.path, source.number, source.path.stat().st_mtime_ns)


@lru_cache(maxsize=32)
def _measured(path: Path, number: int, _: int) -> Scene:
    """With a peak near 1, the echo in the middle, and any line mask along the columns."""
    with read_cartesian(path) as stored:
        scan = centre_and_check(stored) if stored.bare else stored
        kspace = scan.read(number) if scan.mask is None else scan.read(number) * scan.mask
        better = MapSource(scan).calibration(number, kspace)[0]
        maps = estimate_map_sets(kspace if better is None else better, 1)[0]
    full = is_fully_sampled(kspace.any(0))
    kspace = recentre(kspace, find_echo_offset(kspace))
    mask = as_mask(None, as_kspace(kspace))[0, 0]
    if mask.shape[1] == 1 and not mask.all():
        kspace, maps, mask = kspace.mT, maps.mT, mask.mT
    mask = mask if len(mask) == 1 or not full else mask.any(0, keepdim=True).expand(1, kspace.shape[2])
    coil_images = centred_ifft(kspace)
    return Scene(coil_images / coil_images.abs().max().clamp_min(1e-30), maps, mask, not full, len(mask) > 1)
