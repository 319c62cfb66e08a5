"""The spectrum of AᴴA for an operator that does not state it, from its response to impulses."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.linalg import Map, restrict
from torchpdhg.operators.fourier import crop_or_pad, filter_by_fft

# Smaller images leave no room for a window round an impulse.
LEAST_SIDE = 8
# Responses are compared within this many pixels of the impulse, since the streaks of a projector turn further out.
NARROW = 6
# By this share, at most, the spectra at two places may differ, and a spectrum from its mirror image.
MISMATCH, ASYMMETRY = 0.45, 0.35
# A preconditioner pays if the mean gain is below this share of the peak. Complex images mostly come from undersampled
# Fourier transforms, whose low gains are zeros that no preconditioner can raise.
REAL_MEAN, COMPLEX_MEAN = 0.5, 0.15
# An operator is periodic if it responds to a corner as to the middle, within this share.
PERIODIC = 0.1


def make_flat_spectrum(like: Tensor) -> Tensor:
    """What `normal_spectrum` returns to ask for no preconditioner."""
    return like.new_ones((1,) * like.ndim, dtype=tree.real_dtype(like))


def find_circulant_spectrum(normal: Callable[[Tensor], Tensor], like: Tensor, ndim: int) -> Tensor | None:
    """The eigenvalues of `normal`, if a random input shows it to be a circular convolution of the last `ndim` axes."""
    impulse, noise = like.new_zeros(like.shape), tree.random_like(like)
    impulse.flatten(-ndim)[..., 0] = 1
    eigenvalues = fft.fftn(restrict(normal(impulse), like), dim=tuple(range(-ndim, 0))).real.relu()
    true = restrict(normal(noise), like)
    error = tree.norm(filter_by_fft(noise, eigenvalues, like.shape[-ndim:], real=True) - true)
    return eigenvalues if (error <= 100 * tree.eps(like) * tree.norm(true)).all() else None


def estimate_spectrum(normal: Callable[[Tensor], Tensor], like: Tensor, ndim: int) -> Tensor | None:
    """The Fourier transform of the windowed point spread function of `normal`, over the last `ndim` axes.

    It is None if that is nearly flat, or if it differs between two places, as under a mask or a random matrix. Where
    the operator is not periodic but has mirror symmetry, it is given on a grid of twice the sides, for the mirrored
    image (Ng, Chan and Tang 1999).
    """
    sides, axes = like.shape[-ndim:], tuple(range(-ndim, 0))
    if max(sides) < LEAST_SIDE:
        return None

    def response(place: Sequence[int]) -> Tensor:
        """To an impulse at `place`, moved to the middle."""
        impulse = like.new_zeros(like.shape)
        where: Any = (..., *place)
        impulse[where] = 1
        return restrict(normal(impulse), like).roll([n // 2 - at for n, at in zip(sides, place, strict=True)], axes)

    spread = response([side // 2 for side in sides])
    central, smooth = _transformed(spread, sides), _transformed(spread, sides, NARROW)
    mean, smooth_mean = (_relative(each).flatten(1).mean(1) for each in (central, smooth))
    useful = (mean < (COMPLEX_MEAN if like.is_complex() else REAL_MEAN)) & (smooth_mean < REAL_MEAN)
    if not useful.any():
        return None
    # An odd offset tells an operator that repeats with an even period, as downsampling does, from a convolution.
    other = response([(side // 2 + (side // 8 | 1)) % side for side in sides])
    if not (useful := useful & (_difference(smooth, _transformed(other, sides, NARROW)) < MISMATCH)).any():
        return None
    first, second = _relative(central), _relative(_transformed(other, sides))
    spectrum = torch.maximum(first, second)
    symmetric = all((_difference(spectrum, _mirrored(spectrum, axis)) < ASYMMETRY).all() for axis in axes)
    if symmetric and (_difference(response([0] * ndim), spread) > PERIODIC).any():
        spectrum = _relative(_transformed(spread, [2 * side for side in sides]))
        for axis in axes:
            spectrum = torch.maximum(spectrum, _mirrored(spectrum, axis))
    # What differs between the two places, such as the streaks of a fan beam, may lie at any frequency elsewhere.
    floor = tree.spread(tree.largest((first - second).abs()), first)
    return tree.where(useful, torch.maximum(spectrum, floor), torch.ones_like(spectrum))


def _relative(spectrum: Tensor) -> Tensor:
    """The real part, as a share of its peak."""
    return tree.divide(spectrum.real, tree.largest(spectrum.real))


def _transformed(spread: Tensor, grid: Sequence[int], radius: int | None = None) -> Tensor:
    """The spectrum on `grid` of a centred response under a triangular window, for the channel where it is largest."""
    axes = tuple(range(-len(grid), 0))
    for axis in axes:
        middle = spread.shape[axis] // 2
        distance = (torch.arange(spread.shape[axis], device=spread.device) - middle).abs().to(tree.real_dtype(spread))
        window = (1 - distance / max(min(middle, radius or middle), 1)).relu()
        spread = spread * window.reshape(-1, *[1] * (-axis - 1))
    spectrum = fft.fftn(torch.fft.ifftshift(crop_or_pad(spread, grid, centred=True), axes), dim=axes)
    for axis in range(1, spread.ndim - len(grid)):
        spectrum = spectrum.take_along_dim(spectrum.real.argmax(axis, keepdim=True), axis)
    return spectrum


def _mirrored(spectrum: Tensor, axis: int) -> Tensor:
    return spectrum.flip(axis).roll(1, axis)


def _difference(first: Tensor, second: Tensor) -> Tensor:
    return tree.norm(first - second) / torch.maximum(tree.norm(first), tree.norm(second))


# One probe's spectrum is noisy unless AᴴA is circulant, so it is averaged over this many frequencies to each side.
SMOOTHING = 2


class Approximation(NamedTuple):
    # Shaped as x: the diagonal, or else the eigenvalues in the order of a plain FFT over the last `ndim` axes.
    values: Tensor
    # (B,) which of the two each sample has.
    diagonal: Tensor
    ndim: int
    # (B,) the mean eigenvalue.
    mean: Tensor
    # Beside a spectrum: 1 where A measures x and 0 elsewhere, if there is such a place.
    seen: Tensor | None = None
    # Whether x is held at zero there. It is for a complex x, as outside the coil maps of a scan.
    held: bool = False

    def within(self, x: Tensor) -> Tensor:
        """x, with zeros where it is held."""
        return x * self.seen if self.held and self.seen is not None else x

    def inverse(self, spectrum: Callable[[], Tensor], diagonal: Callable[[], Tensor]) -> Map:
        """The inverse of its sum with a penalty, whose approximate spectrum or diagonal is asked for."""
        return choose_map(
            self.diagonal, lambda: self._by_entry(diagonal), lambda: self._by_frequency(spectrum, diagonal)
        )

    def _by_entry(self, diagonal: Callable[[], Tensor]) -> Map:
        gains = self._reciprocal(diagonal, self.values)
        return lambda r: gains * r

    def _by_frequency(self, spectrum: Callable[[], Tensor], diagonal: Callable[[], Tensor]) -> Map:
        gains, seen = self._reciprocal(spectrum, self.values), self.seen

        def filtered(r: Tensor) -> Tensor:
            return filter_by_fft(r, gains, r.shape[-self.ndim :], real=not r.is_complex())

        if seen is None:
            return filtered
        # The filter must not spread into the rest, where hardly anything would pull x back.
        rest = 0.0 if self.held else (1 - seen) * self._reciprocal(diagonal, torch.zeros_like(seen))
        return lambda r: seen * filtered(seen * r) + rest * r

    @torch.no_grad()
    def _reciprocal(self, penalty: Callable[[], Tensor], values: Tensor) -> Tensor:
        total = values + penalty()
        return 1 / torch.maximum(total, tree.spread(1e-6 * self.mean, total)).clamp_min(1e-30)


def choose_map(chosen: Tensor, build_first: Callable[[], Map], build_second: Callable[[], Map]) -> Map:
    """The map that is the first for the `chosen` samples, and the second for the others."""
    if all(flags := chosen.tolist()) or not any(flags):
        return build_first() if flags[0] else build_second()
    first, second = build_first(), build_second()
    return lambda r: tree.where(chosen, first(r), second(r))


def make_flat_probe(like: Tensor, ndim: int) -> Tensor:
    """Seeded noise of mean power 1 at every frequency, with which the trace of a circulant is exact."""
    axes = tuple(range(-ndim, 0))
    return restrict(
        fft.ifftn(fft.fftn(tree.random_like(like), dim=axes).sgn(), dim=axes, norm="ortho"), like
    ).contiguous()


@torch.no_grad()
def approximate_normal(normal: Map, probe: Tensor, ndim: int) -> Approximation:
    """`probe` is a `make_flat_probe` shaped as x."""
    axes, signs = tuple(range(-ndim, 0)), probe.flip(-1).sgn()
    first, second = (restrict(normal(each), probe) for each in (probe, signs))
    mean = tree.dot(probe, first) / probe[0].numel()

    def fits(guess: Tensor, true: Tensor) -> Tensor:
        return tree.norm(guess - true) <= 1e-3 * tree.norm(true)

    spectrum = smooth = fft.fftn(first, dim=axes, norm="ortho").abs()
    circulant = fits(filter_by_fft(signs, spectrum, probe.shape[-ndim:], real=not probe.is_complex()), second)
    diagonal = ~circulant & fits(second.abs() * probe, first)
    values, exact = tree.where(diagonal, second.abs(), spectrum), circulant | diagonal
    if exact.all():
        return Approximation(values, diagonal, ndim, mean)
    for axis in axes:
        shifts = range(-SMOOTHING, SMOOTHING + 1)
        smooth = sum(smooth.roll(shift, axis) for shift in shifts) / len(shifts)  # type: ignore[assignment]
    values, seen = (
        tree.where(exact, values, smooth),
        ((first != 0) | (second != 0) | tree.spread(exact, probe)).to(values.dtype),
    )
    if seen.all():
        return Approximation(values, diagonal, ndim, mean)
    share = (tree.total(seen) / probe[0].numel()).clamp_min(1e-6)
    return Approximation(tree.divide(values, share.sqrt()), diagonal, ndim, mean / share, seen, probe.is_complex())
