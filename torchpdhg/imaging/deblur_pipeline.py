"""Deblurring a picture, or deconvolving a stack, of any size."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.estimation.weights import compute_dark_shift
from torchpdhg.files.formats import DICOM, find_format
from torchpdhg.files.images import read_image
from torchpdhg.files.output import FOR_SCREENS
from torchpdhg.files.picture import Picture
from torchpdhg.imaging import deblurring
from torchpdhg.imaging.networks import Deblurrer
from torchpdhg.imaging.pipeline import MODEL_TILES, Restoration, by_solver, tiling_for
from torchpdhg.imaging.psf import PSF, find_channel_axis, read_psf
from torchpdhg.imaging.stuck_pixels import LEAST_SIDE, fill_pixels, find_stuck_pixels, report_stuck_pixels
from torchpdhg.solvers.solution import Solution
from torchpdhg.storage.reading import FileError
from torchpdhg.workflow.tiles import Page, Restore, Tiling

# A tile's margin in a stack grows with the kernel up to this. What lies further out is solved for as its border.
WIDEST_MARGIN = 32
# Stuck pixels are sought in bands of rows with about this many entries.
BAND = 2**24


@dataclass(frozen=True, kw_only=True)
class Deblurring(Restoration):
    """`background` is in the file's own values. `output` is the file or folder that the result is meant for.

    With `as_given` the kernel is only scaled to a sum of 1, and stuck pixels stay.
    """

    kernel: Path | None = None
    gaussian: float = 0.0
    padding: str = "free"
    fidelity: str = "l2"
    background: float = 0.0
    as_given: bool = False
    tol: float | None = None
    output: Path | None = None

    TASK, NETWORKS = "deblur", (Deblurrer,)

    def __post_init__(self) -> None:
        self._require_numbers(0, "background")
        super().__post_init__()
        if self._network is not None and (self.volume or self.background or self.fidelity != "l2"):
            raise ValueError(f"{self._name} deblurs plain 2-D images; drop volume=True, background= and fidelity=")
        _ = None if self.kernel is None else self._psf

    @cached_property
    def _psf(self) -> PSF:
        assert self.kernel is not None
        return read_psf(read_image(self.kernel), self.volume, self.as_given)

    def _make_kernel(self, page: Page) -> Tensor:
        """Make the page's kernel, with an axis for its colours if they differ."""
        picture, ndim = page.picture, page.samples[0].ndim - 1
        if self.kernel is None:
            return self._make_gaussian(ndim, page.spacing)
        axis = find_channel_axis(picture.geometry, self.volume) if picture.channels == 1 else None
        channels = picture.channels if axis is None else picture.geometry.shape[axis]
        geometry = None if self.as_given else picture.geometry.of_page(page.place)
        kernels = self._psf.fit(geometry, self.spacing, channels, ndim).to(self._device)
        return kernels[0] if len(kernels) == 1 else kernels if axis is None else kernels[page.place[axis]]

    def _make_gaussian(self, ndim: int, spacing: tuple[float, ...] | None) -> Tensor:
        """`gaussian` counts the columns. In a stack the blur is as wide along each axis, by their spacing."""
        kernel, sizes = torch.ones((), device=self._device), spacing if spacing and ndim == 3 else (1.0,) * ndim
        for width in (self.gaussian * sizes[-1] / size for size in sizes):
            places = torch.arange(-math.ceil(3 * width), math.ceil(3 * width) + 1, device=self._device)
            kernel = kernel[..., None] * torch.exp(-0.5 * (places / width) ** 2)
        return kernel / kernel.sum()

    def _tiling(self, picture: Picture, volume: bool) -> Tiling:
        if self.kernel is None and 2 * self.gaussian > max(size := picture.geometry.shape[-2:]):
            raise FileError(picture.path, f"is {size[0]}×{size[1]}, so gaussian={self.gaussian:g} leaves nothing of it")
        tiling = tiling_for(self, False, volume)
        voxels = None if self.as_given else picture.geometry
        side = (
            len(self._make_gaussian(1, None)) if self.kernel is None else self._psf.measure_side(voxels, self.spacing)
        )
        margin = tiling.margin + 8 * (side // 4)
        tiling = (
            tiling._replace(entries=int(tiling.whole), margin=min(margin, WIDEST_MARGIN))
            if volume and self._word
            else tiling._replace(margin=margin)
        )
        # A circular blur joins the picture's far edges, which no tile holds together.
        return tiling._replace(whole=math.inf) if self.padding == "circular" else tiling

    def _plan(self, page: Page) -> Restore:
        blur, background = self._make_kernel(page), self.background / page.picture.full_scale
        if self._network is not None:
            return lambda pixels, _: (self._by_network(pixels, blur), self._name)
        if (
            background
            and background >= max(float(sample.abs().max()) for sample in page.samples)
            and len(page.tiles) == 1
        ):
            raise ValueError(f"background={self.background:g} is above all its values")

        mends = page.samples[0].ndim == 4 and self.fidelity != "l1" and not self.as_given
        stuck = _find_stuck_in_page(page, blur) if mends else None

        def solve(y: Tensor, place: Any, **more: Any) -> Solution:
            y = y if stuck is None else fill_pixels(y, stuck[..., *place[-2:]])
            level: Any = min(background, float(y.abs().max()))
            stack = self.fidelity == "kl" and more["ndim"] == 3
            if stack and self.tol is None and more["tol"]:
                more["tol"] = deblurring.STACK_TOLS[self.padding]
            if stack and more.get("weight") is not None:
                shift = float(compute_dark_shift(y[None], y.new_tensor(level)))
                y, level = y + shift, level + shift
            # The kernel and the stuck pixels were seen to once, for all tiles.
            more |= {"padding": self.padding, "fidelity": self.fidelity, "as_given": True}
            return deblurring.deblur(y, blur, background=level, **more)

        return by_solver(solve, page, self)

    def _blank(self, picture: Picture) -> Picture:
        """A deconvolved stack is many times as bright as its data, which their integers may not hold."""
        named = self.output and find_format(self.output, "write")
        stack = self.volume or self.fidelity == "kl" or (picture.pages > 1 and picture.channels == 1)
        # NIfTI's integers are read as floats if they have a scale.
        whole = picture.dtype.kind in "ui" or (picture.format == "NIfTI" and picture.dtype == "float32")
        if stack and whole and (named.name if named else picture.format) not in (*FOR_SCREENS, DICOM.name):
            return picture.blank_floats(self._folder)
        return super()._blank(picture)

    def _by_network(self, pixels: Tensor, blur: Tensor) -> Tensor:
        if blur.ndim == 3:
            return torch.cat([self._by_network(*pair) for pair in zip(pixels.split(1), blur, strict=True)])
        # The network's blur wraps round, so keep the seam away from the picture.
        margin, (height, width) = min(MODEL_TILES.margin, min(pixels.shape[1:]) - 1), pixels.shape[1:]
        padded = functional.pad(pixels, [margin] * 4, mode=self.padding.replace("free", "reflect"))
        return self._network(padded, blur)[:, margin : margin + height, margin : margin + width]


def _find_stuck_in_page(page: Page, kernel: Tensor) -> Tensor:
    """Mark and report a volume's stuck pixels, as (C, 1, H, W), from all its slices."""
    picture, depth = page.picture, page.picture.geometry.depth()
    assert depth is not None
    slices, rows, columns = (picture.geometry.shape[axis] for axis in (depth, -2, -1))
    leading = [slice(0, slices) if axis == depth else place for axis, place in enumerate(page.place)]
    step, bands = max(BAND // (picture.channels * slices * columns), 2 * LEAST_SIDE), []
    for row in range(0, rows, step):
        start = max(row - LEAST_SIDE, 0)
        band = picture.read((*leading, slice(start, min(row + step + LEAST_SIDE, rows)), slice(0, columns)))
        bands.append(find_stuck_pixels(band, kernel)[..., row - start : row - start + step, :])
    return report_stuck_pixels(torch.cat(bands, -2), picture.path).to(kernel.device)
