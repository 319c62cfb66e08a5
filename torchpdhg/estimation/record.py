"""The record that describes noise: its level, its spectrum, its growth with brightness, and how channels share it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.constants import get_constant
from torchpdhg.operators.fourier import filter_by_fft

# No pixel's variance is taken to be below this share of that at the typical brightness.
LEAST_VARIANCE = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Noise:
    """What `estimate_noise` found in each sample of a batch. `noise=` takes it, for images of any size.

    The noise is a sum of independent parts, one along each of C directions in the space of the channels, such as
    brightness and two differences of colour. Each part has its own spectrum over the last two axes.

    Attributes:
        level: (B,) the standard deviation of one entry, at the typical brightness.
        spectrum: (B, C, n, n) the power of each part over the square of `level`, with a mean of 1. Entry (i, j) is at
            i/2n cycles a pixel down, and j/2n across. White noise has ones, and may have n = 1.
        directions: (B, C, C) orthonormal rows, the direction of each part. A record with C = 1 suits any channels.
            Those of MRI coils are complex.
        gain: (B,) how much the variance grows for each unit of brightness; for photons, the value of one.
        brightness: (B,) the typical brightness.
    """

    level: Tensor
    spectrum: Tensor
    directions: Tensor
    gain: Tensor
    brightness: Tensor

    @classmethod
    def white(cls, level: Tensor, channels: int = 1) -> "Noise":
        """Make the record of white noise with a (B,) level."""
        rows = tuple(tuple(float(row == column) for column in range(channels)) for row in range(channels))
        count, zero, one = len(level), get_constant(0.0, level).expand(len(level)), get_constant(1.0, level)
        directions = get_constant(rows, level).expand(count, -1, -1)
        return cls(level, one.expand(count, channels, 1, 1), directions, zero, zero)

    @classmethod
    def join(cls, records: Sequence["Noise"]) -> "Noise":
        """Join records of the same channels into that of one batch."""
        side = max(record.spectrum.shape[-1] for record in records)
        alike = [replace(record, spectrum=record.spectrum.expand(-1, -1, side, side)) for record in records]
        return cls(*map(torch.cat, zip(*(record._list_tensors() for record in alike), strict=True)))

    @property
    def covariance(self) -> Tensor:
        """(B, C, C) the covariance between the channels of one pixel."""
        return self.build_matrix(self.level[:, None] ** 2 * self.spectrum.mean((-2, -1)))

    @property
    def is_white(self) -> Tensor:
        """(B,) whether the power is the same at every frequency, in every channel and at any brightness."""
        return (self.spectrum == 1).flatten(1).all(1) & (self.gain == 0)

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, index: Any) -> "Noise":
        """Select samples. One whole number gives a batch of one."""
        return Noise(*(part[[index] if isinstance(index, int) else index] for part in self._list_tensors()))

    def __float__(self) -> float:
        if len(self) != 1:
            raise ValueError(f"this record holds the noise of {len(self)} samples; read its level, or select one")
        return float(self.level.detach())

    def __repr__(self) -> str:
        return f"Noise(level={self.level!r}, gain={self.gain!r}, is_white={self.is_white!r})"

    def _list_tensors(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in fields(self)]

    def detach(self) -> "Noise":
        """Give the record without its gradient."""
        return Noise(*(part.detach() for part in self._list_tensors()))

    def to(self, *arguments: Any) -> "Noise":
        """Move or cast the record, as `Tensor.to` does. Complex directions stay complex."""
        moved = Noise(*(part.real.to(*arguments) for part in self._list_tensors()))
        if not self.directions.is_complex():
            return moved
        dtype = torch.promote_types(moved.level.dtype, torch.complex64)
        return replace(moved, directions=self.directions.to(moved.level.device, dtype))

    def build_matrix(self, values: Tensor) -> Tensor:
        """Build the (B, C, C) matrices that have `directions` as their eigenvectors, and these (B, C) eigenvalues."""
        return self.directions.mH @ (values[..., None].to(self.directions.dtype) * self.directions)

    def rescale(self, factor: Any, offset: Any = 0.0) -> "Noise":
        """Give the record of factor·y + offset, for a positive factor. Each is a number or (B,)."""
        brightness = factor * self.brightness + offset
        return replace(self, level=factor * self.level, gain=factor * self.gain, brightness=brightness)

    def read_spectrum(self, down: Tensor, across: Tensor) -> Tensor:
        """Interpolate `spectrum` on a grid of frequencies, given in cycles a pixel, as (B, C, len(down), len(across)).

        Times the square of `level`, it is the variance of an orthonormal transform's coefficient at that frequency.
        """
        side = self.spectrum.shape[-1]
        knots = torch.arange(side, device=self.spectrum.device)

        def interpolate(frequencies: Tensor) -> Tensor:
            places = (2 * side * frequencies.abs().to(self.spectrum)).clamp_max(side - 1)
            return (1 - (places[:, None] - knots).abs()).relu()

        return (interpolate(down) @ self.spectrum.clamp_min(1e-12).log() @ interpolate(across).T).exp()

    def compute_spectrum(self, like: Tensor) -> Tensor:
        """Interpolate `spectrum` at the FFT's frequencies for a (B, C, …, H, W) batch, to broadcast against it."""
        values = self.read_spectrum(*(torch.fft.fftfreq(n, device=like.device) for n in like.shape[-2:]))
        return values[(slice(None), slice(None), *[None] * (like.ndim - 4))].to(tree.real_dtype(like))

    def compute_variance(self, x: Tensor) -> Tensor:
        """Compute the variance at each entry of a clean (B, C, …) batch, over that at the typical brightness."""
        slope = tree.spread(tree.ratio(self.gain, self.level**2), x)
        return (1 + slope * (x.real - tree.spread(self.brightness, x))).clamp_min(LEAST_VARIANCE)

    def rotate(self, x: Tensor, inverse: bool = False) -> Tensor:
        """Express the channels of a (B, C, …) batch along `directions`, where their noise is independent, or back."""
        if self.directions.shape[-1] == 1:
            return x
        matrix = (self.directions.mH if inverse else self.directions).to(x.dtype)
        return (matrix @ x.flatten(2)).reshape(x.shape)

    def whiten(self, x: Tensor, floor: float = 0.0, inverse: bool = False) -> Tensor:
        """Filter a (B, C, …, H, W) batch so that its noise becomes white with the same `level`, or undo that.

        `floor` is added to the spectrum, which limits how far frequencies with next to no noise are raised. The borders
        are periodic, and the growth with brightness stays.
        """
        gains = (self.compute_spectrum(x) + floor) ** (0.5 if inverse else -0.5)
        return self.rotate(filter_by_fft(self.rotate(x), gains, x.shape[-2:], real=True), inverse=True)
