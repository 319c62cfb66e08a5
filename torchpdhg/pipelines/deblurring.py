"""Deblurring a picture, or deconvolving a stack, of any size."""

import math
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.io.files import FileError, spool
from torchpdhg.io.images import read_image
from torchpdhg.io.picture import Picture
from torchpdhg.nn import Deblurrer
from torchpdhg.pipelines.images import MODEL_TILES, Restoration, by_solver, tiling_for
from torchpdhg.pipelines.tiles import Page, Restore, Tiling
from torchpdhg.problems import deblurring
from torchpdhg.problems.default_weight import dark_shift
from torchpdhg.solvers.solution import Solution

# A tile's margin in a stack grows with the kernel up to this. What lies further out is solved for as its border.
WIDEST_MARGIN = 32
# A stack's kernel is suspect if its darkest level holds this share of its light, or its voxels differ by this share.
PEDESTAL, MISMATCH = 0.3, 0.05
# The formats whose stacks of integers come out as floats, in the same units.
WITH_FLOATS = ("OME-Zarr", "TIFF", ".npy")


@dataclass(frozen=True, kw_only=True)
class Deblurring(Restoration):
    """`background` is in the file's own values."""

    kernel: Path | None = None
    gaussian: float = 0.0
    padding: str = "free"
    fidelity: str = "l2"
    background: float = 0.0
    tol: float | None = None

    TASK, NETWORKS = "deblur", (Deblurrer,)

    def __post_init__(self) -> None:
        self._require_numbers(0, "background")
        super().__post_init__()
        if self._network is not None and (self.volume or self.background or self.fidelity != "l2"):
            raise ValueError(f"{self._name} deblurs plain 2-D images; drop volume=True, background= and fidelity=")
        _ = None if self.kernel is None else self._measured

    @cached_property
    def _measured(self) -> tuple[Tensor, tuple[float, ...] | None]:
        """The file's (Z, H, W) kernel with a sum of 1, and its voxel's size in mm."""
        assert self.kernel is not None
        picture = read_image(self.kernel)
        kernel = picture.grey()[:, 0]
        if len(kernel) > 1 and not self.volume:
            raise FileError(
                self.kernel, f"has {len(kernel)} pages, but one serves for all; for a stack pass volume=True"
            )
        if kernel.is_complex() or not kernel.sum() > 0:
            raise FileError(self.kernel, "a blur kernel must be real with a positive sum")
        if len(kernel) > 1:
            if min(kernel.shape) > 4 and (share := float(kernel.min() / kernel.mean())) > PEDESTAL:
                message = f"{share:.0%} of its light is an even level; take the camera's offset off it"
                warnings.warn(f"{self.kernel}: {message}", stacklevel=1)
            kernel = _centred(kernel)
        return (kernel / kernel.sum()).to(self._device), _millimetres(picture)

    def _blur(self, ndim: int, spacing: tuple[float, ...] | None) -> Tensor:
        """`gaussian` counts the columns. In a stack the blur is as wide along each axis, by their spacing."""
        if self.kernel is not None:
            if ndim == 2 and len(kernel := self._measured[0]) > 1:
                raise ValueError(f"it has no slices, but the kernel has {len(kernel)}")
            return self._measured[0] if ndim == 3 else self._measured[0][0]
        kernel, sizes = torch.ones((), device=self._device), spacing if spacing and ndim == 3 else (1.0,) * ndim
        for width in (self.gaussian * sizes[-1] / size for size in sizes):
            places = torch.arange(-math.ceil(3 * width), math.ceil(3 * width) + 1, device=self._device)
            kernel = kernel[..., None] * torch.exp(-0.5 * (places / width) ** 2)
        return kernel / kernel.sum()

    def _tiling(self, picture: Picture, volume: bool) -> Tiling:
        if self.kernel is None and 2 * self.gaussian > max(size := picture.geometry.shape[-2:]):
            raise FileError(picture.path, f"is {size[0]}×{size[1]}, so gaussian={self.gaussian:g} leaves nothing of it")
        tiling, side = tiling_for(self, False, volume), max(self._blur(2 + volume, None).shape)
        margin = tiling.margin + 8 * (side // 4)
        tiling = (
            tiling._replace(entries=int(tiling.whole), margin=min(margin, WIDEST_MARGIN))
            if volume and self._word
            else tiling._replace(margin=margin)
        )
        # A circular blur joins the picture's far edges, which no tile holds together.
        return tiling._replace(whole=math.inf) if self.padding == "circular" else tiling

    def _plan(self, page: Page) -> Restore:
        blur, background = self._blur(page.samples[0].ndim - 1, page.spacing), self.background / page.picture.full_scale
        if self._network is not None:
            return lambda pixels, _: (self._by_network(pixels, blur), self._name)
        if blur.ndim == 3 and self.kernel is not None:
            self._warn_of_other_voxels(page.picture)
        if (
            background
            and background >= max(float(sample.abs().max()) for sample in page.samples)
            and len(page.tiles) == 1
        ):
            raise ValueError(f"background={self.background:g} is above all its values")

        def solve(y: Tensor, _: Any, **more: Any) -> Solution:
            level: Any = min(background, float(y.abs().max()))
            stack = self.fidelity == "kl" and blur.ndim == 3
            if stack and self.tol is None and more["tol"]:
                more["tol"] = deblurring.STACK_TOLS[self.padding]
            if stack and more.get("weight") is not None:
                shift = float(dark_shift(y[None], y.new_tensor(level)))
                y, level = y + shift, level + shift
            return deblurring.deblur(y, blur, padding=self.padding, fidelity=self.fidelity, background=level, **more)

        return by_solver(solve, page, self)

    def _blank(self, picture: Picture) -> Picture:
        """A deconvolved stack is many times as bright as its data, which their integers may not hold."""
        if not (self.volume and picture.dtype.kind in "ui" and picture.format in WITH_FLOATS):
            return super()._blank(picture)
        return replace(
            picture, stored=spool(picture.stored.shape, np.float32, self._folder), padding=picture.missing_value
        )

    def _warn_of_other_voxels(self, picture: Picture) -> None:
        own, stack = self._measured[1], _millimetres(picture)
        if own and stack and any(abs(a / b - 1) > MISMATCH for a, b in zip(own, stack, strict=True)):
            sizes = ["×".join(f"{1000 * size:.3g}" for size in each) for each in (stack, own)]
            message = (
                f"its voxels are {sizes[0]} µm, but the kernel's {sizes[1]}; measure or resample the kernel on them"
            )
            warnings.warn(f"{picture.path}: {message}", stacklevel=1)

    def _by_network(self, pixels: Tensor, blur: Tensor) -> Tensor:
        # The network's blur wraps round, so keep the seam away from the picture.
        margin, (height, width) = min(MODEL_TILES.margin, min(pixels.shape[1:]) - 1), pixels.shape[1:]
        padded = functional.pad(pixels, [margin] * 4, mode=self.padding.replace("free", "reflect"))
        return self._network(padded, blur)[:, margin : margin + height, margin : margin + width]


def _centred(kernel: Tensor) -> Tensor:
    """Padded round the middle of its brightest half, so that a bead off the middle does not shift the result."""
    places = (kernel >= kernel.max() / 2).nonzero().float().mean(0)
    shifts = [
        2 * round(offset) * (abs(offset) > 1) for offset in (places - places.new_tensor(kernel.shape) // 2).tolist()
    ]
    return functional.pad(kernel, [width for shift in reversed(shifts) for width in (max(-shift, 0), max(shift, 0))])


def _millimetres(picture: Picture) -> tuple[float, ...] | None:
    geometry = picture.geometry
    axes = [] if (depth := geometry.depth()) is None else [geometry.axes[depth], *geometry.axes[-2:]]
    steps = tuple(axis.step for axis in axes if axis.step and axis.unit == "mm")
    return steps if len(steps) == 3 else None
