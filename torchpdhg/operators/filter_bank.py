"""Banks of filters: a learnable one, and one with a weight for each filter and pixel."""

import itertools
import math
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpdhg.core import fft
from torchpdhg.core.checks import widen
from torchpdhg.core.devices import is_eager_cpu, is_recorded, is_transformed, use_full_precision
from torchpdhg.core.layout import name_space_axes
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.kernels.filters import CORRELATIONS, TRANSPOSES
from torchpdhg.operators.base import LinearOperator, make_traits
from torchpdhg.operators.fourier import make_cosine_basis


class FilterBank(LinearOperator):
    """A learnable analysis operator: `filters` zero-mean filters of odd `size` along `ndim` axes, with zero padding.

    Maps (B, channels, …) to (B, filters, …). An image with a multiple of those channels is filtered group by
    group, so a one-channel bank takes each colour alone. The filters start as the lowest cosine patterns, scaled so
    that the operator's norm is 1.
    """

    traits = make_traits()

    def __init__(self, filters: int = 24, size: int = 5, channels: int = 1, ndim: int = 2) -> None:
        super().__init__()
        require_count(filters, "filters")
        require_count(channels, "channels")
        require_choice(ndim, (1, 2, 3), "ndim")
        if size < 3 or size % 2 == 0:
            raise ValueError(f"size must be odd and at least 3, not {size}")
        self.filters, self.size, self.channels, self.ndim = filters, size, channels, ndim
        self.weight = nn.Parameter(make_cosine_filters(filters, size, channels, ndim))
        with torch.no_grad():
            self.weight.div_(self.norm())

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return self

    def _centre_filters(self, like: Tensor) -> Tensor:
        weight = match_precision(self.weight, like)
        return (weight - weight.mean(tuple(range(2, weight.ndim)), keepdim=True)).to(like.dtype)

    def _split_groups(self, x: Tensor, channels: int) -> Tensor:
        """Reshape a batch so that each group of this many channels is a sample of its own."""
        if x.ndim != self.ndim + 2 or x.shape[1] % channels:
            raise ValueError(
                f"this FilterBank takes (B, C, {name_space_axes(self.ndim)}) with C a multiple of {channels}, "
                f"not shape {tuple(x.shape)}"
            )
        return x if x.shape[1] == channels else x.unflatten(1, (-1, channels)).flatten(0, 1)

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim == self.ndim + 1 and len(x) == self.channels:
            return self(x[None])[0]
        groups = self._split_groups(x, self.channels)
        result = CORRELATIONS[self.ndim - 1](groups, self._centre_filters(x), padding=self.size // 2)
        return result.reshape(x.shape[0], -1, *x.shape[2:])

    def adjoint(self, y: Tensor) -> Tensor:
        groups, kernels, padding = self._split_groups(y, self.filters), self._centre_filters(y), self.size // 2
        if self.ndim == 2 and is_eager_cpu(y):
            # On the CPU, a convolution with so few outputs is five times slower than a product and a sum of shifts.
            taps = kernels.flatten(1).T.expand(len(groups), -1, -1) @ groups.flatten(2)
            result = functional.fold(taps, y.shape[2:], self.size, padding=padding)
        else:
            result = TRANSPOSES[self.ndim - 1](groups, kernels, padding=padding)
        return result.reshape(y.shape[0], -1, *y.shape[2:])

    def norm_bound(self, like: Tensor | None) -> Tensor:
        grid, filters = 24 * self.size, self._centre_filters(widen(self.weight)).transpose(0, 1)
        with use_full_precision(filters):
            autocorrelation = CORRELATIONS[self.ndim - 1](filters, filters, padding=self.size - 1)
        gain = fft.rfftn(autocorrelation, s=(grid,) * self.ndim).abs().sum(0).max()
        # The gain is a trigonometric polynomial, so Bernstein's inequality bounds it between grid points.
        return (gain / math.cos(self.ndim * math.pi * (self.size - 1) / grid)).sqrt()


def make_cosine_filters(filters: int, size: int, channels: int, ndim: int = 2) -> Tensor:
    waves, bank = make_cosine_basis(size), torch.zeros(filters, channels, *[size] * ndim)
    orders = sorted(itertools.product(range(size), repeat=ndim), key=lambda order: math.hypot(*order))[1:]
    for index in range(filters):
        repeat, position = divmod(index // channels, len(orders))
        pattern = reduce(lambda a, b: a[..., None] * b, (waves[order] for order in orders[position]))
        # Past a full basis, shifted copies keep the filters distinct.
        bank[index, index % channels] = pattern.roll((repeat,) * ndim, tuple(range(ndim)))
    return bank


def as_planes(x: Tensor) -> Tensor:
    """Reshape images to (N, parts, H, W), with the real and imaginary parts of a complex x as two planes."""
    planes = x.reshape(-1, 1, *x.shape[-2:])
    return torch.cat([planes.real, planes.imag], 1) if x.is_complex() else planes


def _join_planes(planes: Tensor, shape: tuple[int, ...]) -> Tensor:
    return (torch.complex(*planes.unbind(1)) if planes.shape[1] == 2 else planes).reshape(shape)


class WeightedFilters(LinearOperator):
    """The operator x ↦ √weights·(Wx), where W correlates the last two axes with each filter, repeating the border.

    `filters` is (F, size, size), and `weights` has the shape of the result, (B, …, F, H, W).
    """

    traits = make_traits(cheap_normal=True)
    filters: Tensor
    weights: Tensor

    def __init__(self, filters: Tensor, weights: Tensor) -> None:
        super().__init__()
        self._keep("filters", filters)
        self._keep("weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        return match_precision(self.weights, x).sqrt() * self._analyse(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._synthesise(match_precision(self.weights, y).sqrt() * y)

    def normal(self, x: Tensor) -> Tensor:
        filters, weights = match_precision(self.filters, x), match_precision(self.weights, x)
        if is_recorded(x, filters, weights) or not is_eager_cpu(x) or is_transformed():
            return self._synthesise(weights * self._analyse(x))
        from torchpdhg.kernels.cpu.filters import apply_weighted_normal  # Numba is slow to load.

        return _join_planes(apply_weighted_normal(as_planes(x), filters, weights.flatten(0, -4)), x.shape)

    def _analyse(self, x: Tensor) -> Tensor:
        # As a product with the patches, whose backward pass is far faster than a one-channel convolution's.
        size, planes = self.filters.shape[-1], as_planes(x)
        padded = functional.pad(planes, [size // 2] * 4, mode="replicate")
        patches = functional.unfold(padded, size).unflatten(1, (planes.shape[1], -1))
        matrix = match_precision(self.filters, x).flatten(1).expand(*planes.shape[:2], -1, -1)
        return _join_planes(matrix @ patches, (*x.shape[:-2], len(self.filters), *x.shape[-2:]))

    def _synthesise(self, y: Tensor) -> Tensor:
        size, reach = self.filters.shape[-1], self.filters.shape[-1] // 2
        planes = as_planes(y.flatten(-2))
        patches = match_precision(self.filters, y).flatten(1).T.expand(*planes.shape[:2], -1, -1) @ planes
        x = functional.fold(patches.flatten(1, 2), tuple(side + 2 * reach for side in y.shape[-2:]), size)
        for axis in (-2, -1):
            before, x, after = x.split([reach, y.shape[axis], reach], axis)
            ends = torch.tensor([0, y.shape[axis] - 1], device=y.device)
            x = x.index_add(axis, ends, torch.cat([before.sum(axis, True), after.sum(axis, True)], axis))
        return _join_planes(x, (*y.shape[:-3], *y.shape[-2:]))

    def compute_normal_diagonal(self) -> Tensor:
        """Approximate the diagonal of KᴴK, as it is for weights that vary slowly."""
        return torch.einsum("...fhw,f->...hw", self.weights, self.filters.square().sum((1, 2)))

    def compute_mean_spectrum(self) -> Tensor:
        """Compute the eigenvalues that KᴴK has for each filter's mean weight and periodic borders."""
        size, (height, width) = self.filters.shape[-1], self.weights.shape[-2:]
        power = fft.fftn(self.filters, s=(2 * size - 1,) * 2, dim=(1, 2)).abs().square()
        stencil = fft.ifftn(torch.einsum("...f,fhw->...hw", self.weights.mean((-2, -1)), power), dim=(-2, -1))
        lags = torch.fft.fftfreq(2 * size - 1, 1 / (2 * size - 1), device=power.device, dtype=power.dtype)
        down, across = (
            torch.exp(-2j * torch.pi * torch.arange(n, device=lags.device)[:, None] * lags / n) for n in (height, width)
        )
        return (down @ stencil @ across.T).real.relu()
