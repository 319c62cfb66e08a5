"""The centred Fourier transform, the cosine transform, and filtering, padding and cropping around them."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import fft, tree
from torchpdhg.core.devices import is_eager_cpu, is_recorded, is_transformed
from torchpdhg.core.scalars import require_count
from torchpdhg.kernels.codegen import fuse
from torchpdhg.operators.base import LinearOperator, make_traits

# From this many entries in a sample on, a solve repays the seconds that it takes to compile an FFT for its slices.
LARGE_STACK = 2**18


def centred_fft(x: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    return torch.fft.fftshift(fft.fftn(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)


def centred_ifft(k: Tensor, axes: tuple[int, ...] = (-2, -1)) -> Tensor:
    return torch.fft.fftshift(fft.ifftn(torch.fft.ifftshift(k, axes), dim=axes, norm="ortho"), axes)


def crop_or_pad(x: Tensor, shape: Sequence[int], centred: bool = False) -> Tensor:
    """Crop or zero-pad the last axes to a shape, about their middle.

    `centred` keeps the origin at `size // 2`; otherwise an odd excess ends up at the end.
    """
    widths = []
    for old, new in zip(x.shape[::-1], shape[::-1]):
        before = new // 2 - old // 2 if centred else -((old - new) // 2)
        widths += [before, new - old - before]
    return functional.pad(x, widths) if any(widths) else x


def crop_corner(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Crop the last axes of x to `shape`, keeping the entries from index 0 on."""
    return x[(slice(None),) * (x.ndim - len(shape)) + tuple(slice(length) for length in shape)]


def pad_axis(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    """Pad one axis, counted from the end, with zeros."""
    return functional.pad(x, [0, 0] * (-1 - axis) + [before, after])


def resample_by_fft(x: Tensor, shape: Sequence[int]) -> Tensor:
    """Interpolate the last axes to a shape by cropping or padding the spectrum, keeping the scale of the values."""
    old, axes = x.shape[-len(shape) :], tuple(range(-len(shape), 0))
    if tuple(old) == tuple(shape):
        return x
    gain = math.sqrt(math.prod(shape) / math.prod(old))
    return centred_ifft(crop_or_pad(centred_fft(x, axes), shape, True), axes) * gain


def make_cosine_basis(size: int) -> Tensor:
    """Make the matrix of the orthonormal discrete cosine transform, with one basis vector in each row."""
    order = torch.arange(size, dtype=torch.float64)
    waves = torch.cos(torch.outer(order, order + 0.5) * torch.pi / size)
    return waves / waves.norm(dim=1, keepdim=True)


def _make_twiddles(length: int, like: Tensor) -> Tensor:
    angles = torch.arange(length, dtype=like.dtype, device=like.device) * (-math.pi / (2 * length))
    return torch.polar(torch.ones_like(angles), angles)


def apply_dct(x: Tensor) -> Tensor:
    """Compute the DCT Σₙ x[n]·cos(πk(n + ½)/N) along the last axis of a real x, by one FFT (Makhoul 1980)."""
    folded = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
    return (fft.fft(folded) * _make_twiddles(x.shape[-1], x)).real


def invert_dct(y: Tensor) -> Tensor:
    length, half = y.shape[-1], y.shape[-1] // 2 + 1
    spectrum = torch.complex(y[..., :half], -functional.pad(y[..., length - half + 1 :].flip(-1), [1, 0]))
    folded, x = fft.irfft(spectrum * _make_twiddles(length, y)[:half].conj(), length), y.new_empty(y.shape)
    x[..., ::2], x[..., 1::2] = folded[..., : (length + 1) // 2], folded[..., (length + 1) // 2 :].flip(-1)
    return x


def find_fast_length(least: int) -> int:
    """Find a fast FFT length of at least `least`: an even one with no prime factor above 7, as others are far slower.

    Long transforms are faster still if 8 divides their length.
    """
    unit = 8 if least > 128 else 2
    length = least + -least % unit
    while 210**16 % length:
        length += unit
    return length


def filter_by_fft(x: Tensor, response: Tensor, grid: Sequence[int], real: bool) -> Tensor:
    """Filter the last axes of x by FFT with a frequency response, after zero-padding them to the size `grid`.

    `real` says that the response is Hermitian.
    """
    return _filter_axes(x, response, grid, tuple(range(-len(grid), 0)), real)


@fuse
def mirror(x: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Append to x its mirror image, along each of the axes in turn."""
    for axis in axes:
        x = torch.cat([x, x.flip(axis)], axis)
    return x


def filter_mirrored(x: Tensor, gains: Tensor) -> Tensor:
    """Filter x by FFT with the frequency response `gains`, mirror-padding x on each axis where `gains` is longer.

    Only the axes on which `gains` varies are filtered. Mirroring doubles the length of x, so that nothing wraps round.
    """
    axes, shape = tuple(axis for axis in range(1, x.ndim) if gains.shape[axis] > 1) or (x.ndim - 1,), x.shape
    if _is_large_stack(x, gains):
        from torchpdhg.kernels.cpu.slice_filter import can_filter_slices, filter_slices

        if can_filter_slices(x):
            return filter_slices(x, gains.reshape(len(gains), *shape[-2:]))
    x = mirror(x, tuple(axis for axis in axes if gains.shape[axis] > shape[axis]))
    x = _filter_axes(x, gains, [x.shape[axis] for axis in axes], axes, real=True)
    return x if x.shape == shape else crop_corner(x, shape)


def _is_large_stack(x: Tensor, gains: Tensor) -> bool:
    """Whether each sample of x is a large stack of real slices on the CPU, which share `gains` and take no gradient."""
    if x.ndim < 4 or not is_eager_cpu(x) or is_transformed() or is_recorded(x, gains):
        return False
    shared = gains.shape[1:] == (*[1] * (x.ndim - 3), *x.shape[-2:]) and len(gains) in (1, len(x))
    real = x.dtype == gains.dtype and x.dtype in (torch.float32, torch.float64)
    return shared and real and x.shape[-3] > 1 and math.prod(x.shape[1:]) >= LARGE_STACK


def _filter_axes(x: Tensor, response: Tensor, grid: Sequence[int], axes: tuple[int, ...], real: bool) -> Tensor:
    if real and not x.is_complex():
        half = response.narrow(axes[-1], 0, min(grid[-1] // 2 + 1, response.shape[axes[-1]]))
        return fft.irfftn(fft.rfftn(x, s=grid, dim=axes) * half, s=grid, dim=axes)
    return fft.ifftn(fft.fftn(x, s=grid, dim=axes) * response, dim=axes)


def taper_psf(psf: Tensor, radii: Sequence[int]) -> Tensor:
    """Multiply a centred point spread function by a triangular window, which has these radii on the last axes."""
    for axis, radius in enumerate(radii, -len(radii)):
        distances = (torch.arange(psf.shape[axis], device=psf.device) - psf.shape[axis] // 2).abs()
        psf = psf * (1 - distances.to(tree.real_dtype(psf)) / radius).relu().reshape(-1, *[1] * (-axis - 1))
    return psf


def make_impulse(like: Tensor, ndim: int) -> Tensor:
    """Make a tensor shaped as `like` that is 1 at the origin of the last `ndim` axes, and 0 elsewhere."""
    impulse = like.new_zeros(like.shape)
    impulse.flatten(-ndim)[..., 0] = 1
    return impulse


def apply_periodic_pseudo_inverse(operator: LinearOperator, ndim: int, r: Tensor) -> Tensor:
    """Compute K(KᴴK)⁺r by FFT, where K is `operator`, a bank of circular filters that pass all frequencies but zero."""
    grid = r.shape[-ndim:]
    impulse = make_impulse(r.new_empty((1, *grid), dtype=torch.float64), ndim)
    gain = fft.fftn(operator(impulse)[0], dim=tuple(range(-len(grid), 0))).abs().square().sum(0)
    gain.flatten()[:1].fill_(math.inf)
    # In float64, since the operator takes differences of a potential that is far larger than they are.
    return operator(filter_by_fft(tree.double(r), 1 / gain, grid, real=True)).to(r.dtype)


class FourierResolvent:
    """A callable that computes (I + t·KᴴK)⁻¹v by FFT, given the eigenvalues of a circulant KᴴK."""

    def __init__(self, eigenvalues: Tensor, ndim: int) -> None:
        self.whole, self.axes = eigenvalues, tuple(range(-ndim, 0))
        self.half = eigenvalues[..., : eigenvalues.shape[-1] // 2 + 1].contiguous()
        # The last step with its gain, and the last offset with its spectrum.
        self.gain: tuple[Any, Any] = (None, None)
        self.offset: tuple[Any, Any] = (None, None)

    def __call__(self, v: Tensor, t: Tensor, offset: Tensor | None = None) -> Tensor:
        """Compute (I + t·KᴴK)⁻¹(v + t·offset).

        The sum is taken in the Fourier domain, since in the image domain a large t would round v away.
        """
        there, back = (fft.fftn, fft.ifftn) if v.is_complex() else (fft.rfftn, fft.irfftn)
        spectrum, eigenvalues = there(v, dim=self.axes), self.whole if v.is_complex() else self.half
        if offset is not None:
            self.offset = self.offset if self.offset[0] is offset else (offset, there(offset, dim=self.axes))
        # Steps seldom change. On a GPU, comparing them would cost more than the gain does.
        if is_eager_cpu(t) and (key := (v.is_complex(), t.tolist())) != self.gain[0]:
            self.gain = key, torch.complex(gain := _compute_gain(eigenvalues, t, v), torch.zeros_like(gain))
        known = self.gain[1] if is_eager_cpu(t) else None
        spectrum = _resolve(spectrum, t, None if offset is None else self.offset[1], eigenvalues, known)
        return back(spectrum, s=v.shape[self.axes[0] :], dim=self.axes)


def _compute_gain(eigenvalues: Tensor, t: Tensor, like: Tensor) -> Tensor:
    return (tree.spread(t, like) * eigenvalues + 1).reciprocal()


@fuse
def _resolve(spectrum: Tensor, t: Tensor, offset: Tensor | None, eigenvalues: Tensor, gain: Tensor | None) -> Tensor:
    spectrum = spectrum if offset is None else tree.add_scaled(spectrum, t, offset)
    return spectrum * (_compute_gain(eigenvalues, t, spectrum) if gain is None else gain)


class FFT(LinearOperator):
    """The orthonormal Fourier transform of the last `ndim` axes, with both origins at `size // 2`."""

    traits = make_traits(unitary=True)

    def __init__(self, ndim: int = 2) -> None:
        super().__init__()
        require_count(ndim, "ndim")
        self.ndim = ndim

    def forward(self, x: Tensor) -> Tensor:
        return centred_fft(x, tuple(range(-self.ndim, 0)))

    def adjoint(self, y: Tensor) -> Tensor:
        return centred_ifft(y, tuple(range(-self.ndim, 0)))
