"""Circulant and diagonal approximations of a normal operator AᴴA, from its responses to impulses and noise."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.linalg import Map, restrict
from torchpdhg.core.preparation import compute_once, describe_form
from torchpdhg.operators.fourier import crop_or_pad, filter_by_fft, make_impulse, taper_psf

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
# The spectrum from noise is rough unless AᴴA is circulant, so it is averaged over this many frequencies to each side.
SMOOTHING = 2


class Approximation(NamedTuple):
    """A diagonal or circulant approximation of the normal operator AᴴA of each sample, for use in a preconditioner."""

    # Shaped as x: the diagonal, or else the eigenvalues in the order of a plain FFT over the last `ndim` axes.
    values: Tensor
    # (B,) which of the two each sample has.
    diagonal: Tensor
    ndim: int
    # (B,) the mean eigenvalue.
    mean: Tensor
    # Beside a spectrum: 1 where A measures x and 0 elsewhere, if there is such a place.
    seen: Tensor | None = None
    # Whether x is held at zero there. It is for a complex x, whose support is then known.
    held: bool = False

    def project(self, x: Tensor) -> Tensor:
        """Zero the unmeasured pixels of x if they lie outside the image's known support; else return x unchanged."""
        return x * self.seen if self.held and self.seen is not None else x

    def invert_with(self, spectrum: Callable[[], Tensor], diagonal: Callable[[], Tensor]) -> Map:
        """Return a function that approximately inverts AᴴA + R, given a regularizer R's spectrum and diagonal.

        The two callables give the penalty's approximate spectrum and diagonal.
        """

        @torch.no_grad()
        def invert(values: Tensor, penalty: Callable[[], Tensor]) -> Tensor:
            total = values + penalty()
            return 1 / torch.maximum(total, tree.spread(1e-6 * self.mean, total)).clamp_min(1e-30)

        def invert_circulant() -> Map:
            gains, seen = invert(self.values, spectrum), self.seen
            circulant = partial(filter_by_fft, response=gains, grid=gains.shape[-self.ndim :], real=True)
            if seen is None:
                return circulant
            # The filter must not spread into the rest, where hardly anything would pull x back.
            rest = 0.0 if self.held else (1 - seen) * invert(torch.zeros_like(seen), diagonal)
            return lambda r: seen * circulant(seen * r) + rest * r

        return choose_map(self.diagonal, lambda: self.project(invert(self.values, diagonal)).mul, invert_circulant)


def choose_map(chosen: Tensor, build_first: Callable[[], Map], build_second: Callable[[], Map]) -> Map:
    """Return a function that applies `build_first()` to the `chosen` samples and `build_second()` to the others.

    Each of the two is built only if some sample needs it.
    """
    if all(flags := chosen.tolist()) or not any(flags):
        return build_first() if flags[0] else build_second()
    first, second = build_first(), build_second()
    return lambda r: tree.where(chosen, first(r), second(r))


class NormalProbe:
    """An estimator of the spectrum or diagonal of a normal operator AᴴA, which applies it to test images.

    `like` is an example input, whose last `ndim` axes are spatial.
    """

    def __init__(self, normal: Map, like: Tensor, ndim: int) -> None:
        self.normal, self.like, self.ndim = normal, like.detach(), ndim
        self.sides, self.axes = like.shape[-ndim:], tuple(range(-ndim, 0))

    def apply(self, x: Tensor) -> Tensor:
        """Compute AᴴAx, keeping only the real part if x is real."""
        return restrict(self.normal(x), x)

    @cached_property
    def noise(self) -> Tensor:
        """A fixed noise image with unit power at every frequency, used as a probe to estimate a matrix's trace."""
        return compute_once(lambda: self._draw_noise(), describe_form(self.like), self.ndim)

    def _draw_noise(self) -> Tensor:
        # With this probe, the estimate is exact for a circulant matrix.
        phases = fft.fftn(tree.random_like(self.like), dim=self.axes).sgn()
        return restrict(fft.ifftn(phases, dim=self.axes, norm="ortho"), self.like).contiguous()

    @torch.no_grad()
    def find_circulant_spectrum(self) -> Tensor | None:
        """Return the eigenvalues of AᴴA if a random input shows it to be a circular convolution, and else None."""
        eigenvalues = fft.fftn(self.apply(make_impulse(self.like, self.ndim)), dim=self.axes).real.relu()
        guess = filter_by_fft(test := tree.random_like(self.like), eigenvalues, self.sides, real=True)
        return eigenvalues if _is_near(guess, self.apply(test), 100 * tree.eps(test)).all() else None

    @torch.no_grad()
    def approximate(self, has_support: bool = False) -> Approximation:
        """Fit a diagonal or a circulant matrix to AᴴA, for each sample, from its responses to two random inputs.

        `has_support` says that x is zero wherever A does not see it, even if AᴴA is diagonal like a mask.
        """
        noise, signs = self.noise, self.noise.flip(-1).sgn()
        first, second = self.apply(noise), self.apply(signs)
        mean = tree.dot(noise, first) / noise[0].numel()
        spectrum = fft.fftn(first, dim=self.axes, norm="ortho").abs()
        circulant = _is_near(filter_by_fft(signs, spectrum, self.sides, real=True), second, 1e-3)
        diagonal = ~circulant & _is_near(second.abs() * noise, first, 1e-3)
        values, exact = tree.where(diagonal, second.abs(), spectrum), circulant | diagonal
        if exact.all() and not has_support:
            return Approximation(values, diagonal, self.ndim, mean)
        for axis in self.axes:
            shifted = [spectrum.roll(shift, axis) for shift in range(-SMOOTHING, SMOOTHING + 1)]
            spectrum = reduce(torch.add, shifted) / len(shifted)
        values = tree.where(exact, values, spectrum)
        seen = ((first != 0) | (second != 0) | tree.spread(circulant if has_support else exact, noise)).to(values.dtype)
        if seen.all():
            return Approximation(values, diagonal, self.ndim, mean)
        share = (tree.total(seen) / noise[0].numel()).clamp_min(1e-6)
        values = tree.where(diagonal, values, tree.divide(values, share.sqrt()))
        return Approximation(values, diagonal, self.ndim, mean / share, seen, noise.is_complex())

    def estimate_spectrum(self) -> Tensor | None:
        """Estimate the spectrum of AᴴA as the Fourier transform of its windowed point spread function.

        It is None if that is nearly flat, or if it differs between two places, as under a mask or a random matrix.
        Where the operator is not periodic but has mirror symmetry, it is given on a grid of twice the sides, for the
        mirrored image (Ng, Chan and Tang 1999).
        """
        sides, axes = self.sides, self.axes
        if max(sides) < LEAST_SIDE:
            return None
        psf = self._measure_psf([side // 2 for side in sides])
        first, smooth = _normalise(_transform_psf(psf, sides)), _transform_psf(psf, sides, NARROW)
        mean, smooth_mean = (each.flatten(1).mean(1) for each in (first, _normalise(smooth)))
        useful = (mean < (COMPLEX_MEAN if self.like.is_complex() else REAL_MEAN)) & (smooth_mean < REAL_MEAN)
        if not useful.any():
            return None
        # An odd offset tells an operator that repeats with an even period, as downsampling does, from a convolution.
        other = self._measure_psf([(side // 2 + (side // 8 | 1)) % side for side in sides])
        if not (useful := useful & (_measure_distance(smooth, _transform_psf(other, sides, NARROW)) < MISMATCH)).any():
            return None
        spectrum = torch.maximum(first, second := _normalise(_transform_psf(other, sides)))
        symmetric = all((_measure_distance(spectrum, _mirror(spectrum, axis)) < ASYMMETRY).all() for axis in axes)
        if symmetric and (_measure_distance(self._measure_psf([0] * self.ndim), psf) > PERIODIC).any():
            spectrum = _normalise(_transform_psf(psf, [2 * side for side in sides]))
            for axis in axes:
                spectrum = torch.maximum(spectrum, _mirror(spectrum, axis))
        # What differs between the two places, such as the streaks of a fan beam, may lie at any frequency elsewhere.
        floor = tree.spread(tree.largest((first - second).abs()), first)
        return tree.where(useful, torch.maximum(spectrum, floor), torch.ones_like(spectrum))

    def _measure_psf(self, place: Sequence[int]) -> Tensor:
        """Apply AᴴA to an impulse at `place`, and move the response to the middle of the image."""
        response = self.apply(make_impulse(self.like, self.ndim).roll(list(place), self.axes))
        return response.roll([side // 2 - at for side, at in zip(self.sides, place, strict=True)], self.axes)


def make_flat_spectrum(like: Tensor) -> Tensor:
    """Return a constant spectrum of ones, which tells the solver that an operator needs no Fourier preconditioner."""
    return like.new_ones((1,) * like.ndim, dtype=tree.real_dtype(like))


def _normalise(spectrum: Tensor) -> Tensor:
    """Divide the real part of each sample's spectrum by its peak."""
    return tree.divide(spectrum.real, tree.largest(spectrum.real))


def _transform_psf(psf: Tensor, grid: Sequence[int], radius: int | None = None) -> Tensor:
    """Compute the FFT, at size `grid`, of a windowed point spread function; keep each frequency's largest channel."""
    axes = tuple(range(-len(grid), 0))
    psf = taper_psf(psf, [max(min(psf.shape[axis] // 2, radius or psf.shape[axis]), 1) for axis in axes])
    spectrum = fft.fftn(torch.fft.ifftshift(crop_or_pad(psf, grid, centred=True), axes), dim=axes)
    for axis in range(1, psf.ndim - len(grid)):
        spectrum = spectrum.take_along_dim(spectrum.real.argmax(axis, keepdim=True), axis)
    return spectrum


def _mirror(spectrum: Tensor, axis: int) -> Tensor:
    return spectrum.flip(axis).roll(1, axis)


def _measure_distance(first: Tensor, second: Tensor) -> Tensor:
    return tree.norm(first - second) / torch.maximum(tree.norm(first), tree.norm(second))


def _is_near(guess: Tensor, true: Tensor, tol: float) -> Tensor:
    return tree.norm(guess - true) <= tol * tree.norm(true)
