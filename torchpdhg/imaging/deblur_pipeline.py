"""The pipeline that deblurs a picture, or deconvolves a stack, of any size."""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.files.images import read_image
from torchpdhg.files.picture import Picture
from torchpdhg.imaging.deblurring import DeblurringProblem
from torchpdhg.imaging.networks import Deblurrer
from torchpdhg.imaging.options import DeblurOptions
from torchpdhg.imaging.pipeline import MODEL_TILES, PicturePipeline
from torchpdhg.imaging.psf import PSF, find_channel_axis, read_psf
from torchpdhg.imaging.stuck_pixels import LEAST_SIDE, fill_pixels, find_stuck_pixels, report_stuck_pixels
from torchpdhg.problems.inverse import Inverse
from torchpdhg.problems.settings import Settings
from torchpdhg.storage.reading import FileError
from torchpdhg.workflow.tiles import Page, Region, Restore, Tiling

# A tile's margin in a stack grows with the kernel up to this. What lies further out is solved for as its border.
WIDEST_MARGIN = 32
# Stuck pixels are sought in bands of rows with about this many entries.
BAND = 2**24


class DeblurPipeline(DeblurOptions, PicturePipeline):
    """Undoes a known blur in a picture or a stack of any size, with the solver or with a `Deblurrer`."""

    TASK, NETWORKS = "deblur", (Deblurrer,)
    FUSED = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prior.network is not None and (self.volume or self.background or self.fidelity != "l2"):
            advice = "drop volume=True, background= and fidelity="
            raise ValueError(f"{self.prior.name} deblurs plain 2-D images; {advice}")
        _ = self._psf

    @cached_property
    def _psf(self) -> PSF | None:
        """The point-spread function in the file `kernel`, or None for a Gaussian blur."""
        return None if self.kernel is None else read_psf(read_image(self.kernel), self.volume, self.as_given)

    def _make_kernel(self, page: Page) -> Tensor:
        """Make a page's blur kernel on its voxels, with an axis for the colours if they are blurred differently."""
        picture = page.picture
        if self._psf is None:
            return self._make_gaussian(page.ndim, self._find_spacing(page))
        axis = find_channel_axis(picture.geometry, self.volume) if picture.channels == 1 else None
        channels = picture.channels if axis is None else picture.geometry.shape[axis]
        geometry = None if self.as_given else picture.geometry.of_page(page.place)
        kernels = self._psf.fit(geometry, self.spacing, channels, page.ndim).to(self.torch_device)
        return kernels[0] if len(kernels) == 1 else kernels if axis is None else kernels[page.place[axis]]

    def _make_gaussian(self, ndim: int, spacing: tuple[float, ...] | None) -> Tensor:
        """Make a Gaussian kernel of `gaussian` columns, which in a stack is physically as wide along each axis."""
        assert self.gaussian is not None
        kernel, sizes = torch.ones((), device=self.torch_device), spacing if spacing and ndim == 3 else (1.0,) * ndim
        for width in (self.gaussian * sizes[-1] / size for size in sizes):
            places = torch.arange(-math.ceil(3 * width), math.ceil(3 * width) + 1, device=self.torch_device)
            kernel = kernel[..., None] * torch.exp(-0.5 * (places / width) ** 2)
        return kernel / kernel.sum()

    def _choose_tiling(self, picture: Picture, volume: bool) -> Tiling:
        if self.gaussian and 2 * self.gaussian > max(size := picture.geometry.shape[-2:]):
            raise FileError(picture.path, f"is {size[0]}×{size[1]}, so gaussian={self.gaussian:g} leaves nothing of it")
        if self._psf is None:
            side = len(self._make_gaussian(1, None))
        else:
            side = self._psf.measure_side(None if self.as_given else picture.geometry, self.spacing)
        whole, entries, margin = super()._choose_tiling(picture, volume)
        margin += 8 * (side // 4)
        if volume and self.prior.word:
            entries, margin = int(whole), min(margin, WIDEST_MARGIN)
        # A circular blur joins the picture's far edges, which no tile holds together.
        return Tiling(math.inf if self.padding == "circular" else whole, entries, margin)

    def _plan_page(self, page: Page) -> Restore:
        kernel, background = self._make_kernel(page), self.background / page.picture.full_scale
        if self.prior.network is not None:
            return lambda pixels, _: (self._apply_network(pixels, kernel), self.prior.name)
        if background and len(page.samples) == 1 and background >= float(page.samples[0].abs().max()):
            raise ValueError(f"background={self.background:g} is above all its values")
        mends = page.ndim == 3 and self.fidelity != "l1" and not self.as_given
        stuck = _find_stuck_in_page(page, kernel) if mends else None
        # As in `deblur`, dark counts are not shifted for a network that estimates their noise itself.
        shifts = self.prior.word is not None or self.weight is not None or len(page.samples) > 1

        def build(y: Tensor, region: Region, settings: Settings) -> Inverse:
            y = y if stuck is None else fill_pixels(y, stuck[..., region[-2], region[-1]])
            level = min(background, float(y.abs().max()))
            # The kernel and the stuck pixels were seen to once, for all tiles.
            problem = DeblurringProblem(
                y, kernel, settings, padding=self.padding, background=level, as_given=True, as_stack=True
            )
            return problem if shifts else problem.replace(is_stack=False)

        return self._plan_solver(page, build)

    def _needs_floats(self, picture: Picture) -> bool:
        # A deconvolved stack is many times as bright as its data, which their integers may not hold.
        is_stack = self.volume or self.fidelity == "kl" or (picture.pages > 1 and picture.channels == 1)
        return is_stack and (picture.dtype.kind in "ui" or picture.rescaled)

    def _apply_network(self, pixels: Tensor, kernel: Tensor) -> Tensor:
        """Deblur (C, H, W) pixels with the network, one channel at a time if each has its own kernel."""
        if kernel.ndim == 3:
            return torch.cat([self._apply_network(*pair) for pair in zip(pixels.split(1), kernel, strict=True)])
        # The network's blur wraps round, so keep the seam away from the picture.
        margin, (height, width) = min(MODEL_TILES.margin, min(pixels.shape[1:]) - 1), pixels.shape[1:]
        padded = functional.pad(pixels, [margin] * 4, mode=self.padding.replace("free", "reflect"))
        return self.prior.network(padded, kernel)[:, margin : margin + height, margin : margin + width]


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
