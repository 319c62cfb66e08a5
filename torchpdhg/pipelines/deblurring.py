"""Deblurring a picture, or deconvolving a stack, of any size."""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.io.files import FileError
from torchpdhg.io.formats import DICOM, format_named
from torchpdhg.io.images import read_image
from torchpdhg.io.output import FOR_SCREENS
from torchpdhg.io.picture import Picture
from torchpdhg.nn import Deblurrer
from torchpdhg.pipelines.images import MODEL_TILES, Restoration, by_solver, tiling_for
from torchpdhg.pipelines.tiles import Page, Restore, Tiling
from torchpdhg.problems import deblurring
from torchpdhg.problems.default_weight import dark_shift
from torchpdhg.problems.psf_files import PSF, find_channel_axis, read_psf
from torchpdhg.problems.stuck_pixels import mend_stuck_pixels
from torchpdhg.solvers.solution import Solution

# A tile's margin in a stack grows with the kernel up to this. What lies further out is solved for as its border.
WIDEST_MARGIN = 32


@dataclass(frozen=True, kw_only=True)
class Deblurring(Restoration):
    """`background` is in the file's own values. `output` is the file or folder that the result is meant for."""

    kernel: Path | None = None
    gaussian: float = 0.0
    padding: str = "free"
    fidelity: str = "l2"
    background: float = 0.0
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
        return read_psf(read_image(self.kernel), self.volume)

    def _make_kernel(self, page: Page) -> Tensor:
        """Make the page's kernel, with an axis for its colours if they differ."""
        picture, ndim = page.picture, page.samples[0].ndim - 1
        if self.kernel is None:
            return self._make_gaussian(ndim, page.spacing)
        axis = find_channel_axis(picture.geometry, self.volume) if picture.channels == 1 else None
        channels = picture.channels if axis is None else picture.geometry.shape[axis]
        kernels = self._psf.fit(picture.geometry.of_page(page.place), channels, ndim).to(self._device)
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
        side = len(self._make_gaussian(1, None)) if self.kernel is None else self._psf.measure_side(picture.geometry)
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

        def solve(y: Tensor, _: Any, **more: Any) -> Solution:
            level: Any = min(background, float(y.abs().max()))
            stack = self.fidelity == "kl" and more["ndim"] == 3
            if stack and self.tol is None and more["tol"]:
                more["tol"] = deblurring.STACK_TOLS[self.padding]
            if stack and more.get("weight") is not None:
                y = mend_stuck_pixels(y[None], blur, 3)[0]
                shift = float(dark_shift(y[None], y.new_tensor(level)))
                y, level = y + shift, level + shift
            return deblurring.deblur(y, blur, padding=self.padding, fidelity=self.fidelity, background=level, **more)

        return by_solver(solve, page, self)

    def _blank(self, picture: Picture) -> Picture:
        """A deconvolved stack is many times as bright as its data, which their integers may not hold."""
        named = self.output and format_named(self.output, "write")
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
