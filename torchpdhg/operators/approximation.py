"""A diagonal or circulant matrix near AᴴA, read from a random probe, to precondition AᴴA plus a penalty."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.linalg import Map, restrict
from torchpdhg.operators.fourier import filter_by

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
            return filter_by(r, gains, r.shape[-self.ndim :], real=not r.is_complex())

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


def flat_probe(like: Tensor, ndim: int) -> Tensor:
    """Seeded noise of mean power 1 at every frequency, with which the trace of a circulant is exact."""
    axes = tuple(range(-ndim, 0))
    return restrict(
        fft.ifftn(fft.fftn(tree.random_like(like), dim=axes).sgn(), dim=axes, norm="ortho"), like
    ).contiguous()


@torch.no_grad()
def approximation_of(normal: Map, probe: Tensor, ndim: int) -> Approximation:
    """`probe` is a `flat_probe` shaped as x."""
    axes, signs = tuple(range(-ndim, 0)), probe.flip(-1).sgn()
    first, second = (restrict(normal(each), probe) for each in (probe, signs))
    mean = tree.dot(probe, first) / probe[0].numel()

    def fits(guess: Tensor, true: Tensor) -> Tensor:
        return tree.norm(guess - true) <= 1e-3 * tree.norm(true)

    spectrum = smooth = fft.fftn(first, dim=axes, norm="ortho").abs()
    circulant = fits(filter_by(signs, spectrum, probe.shape[-ndim:], real=not probe.is_complex()), second)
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
