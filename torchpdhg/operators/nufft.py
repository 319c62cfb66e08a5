"""The non-uniform Fourier transform as an operator, with its Toeplitz normal operator."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_device, require_finite, require_nonnegative
from torchpdhg.core.devices import is_on_host, is_readable
from torchpdhg.core.linalg import estimate_norm
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import is_number, require_count
from torchpdhg.operators.base import LinearOperator, make_traits
from torchpdhg.operators.fourier import crop_or_pad, find_fast_length, taper_psf
from torchpdhg.operators.gridding import apply_nufft
from torchpdhg.operators.probing import make_flat_spectrum

TOLERANCES = {torch.complex64: 1e-6, torch.complex128: 1e-12}
# Points may lie this many cycles beyond the edge of k-space, as measured ones do.
OVERSHOOT = 1.0
# On the CPU, padded images are transformed this many entries at a time, which bounds memory and stays in cache.
CHUNK_ENTRIES = 2**19


class NUFFT(LinearOperator):
    """The non-uniform FFT of (…, *shape) images: y(t) = Σₙ x[n]·exp(−2πi·Σₖ tₖ(nₖ − Nₖ//2)/Nₖ) / √ΠN, as (…, *samples).

    On whole numbers it equals `FFT`. It runs by finufft or cufinufft where they are installed, and otherwise in torch.
    `normal` is a Toeplitz product, which takes FFTs only (Wajer and Pruessmann 2001). Gradients reach the trajectory.

    Args:
        trajectory: (*samples, ndim), in cycles per field of view. Entry k of its last axis goes with image axis k.
        shape: The images' last one to three axes.
        weights: One for each sample, such as `mri.density_compensation`. The samples are multiplied by their roots, so
            that ‖Ax − √weights·y‖² is the weighted error.
        tolerance: The relative error; by default 1e-6 in single precision and 1e-12 in double.
        batched: Whether the trajectory's first axis is the batch, so that each image has its own points.

    >>> NUFFT(torch.tensor([[0.0, 0.0], [0.5, 1.0]]), (4, 4))(torch.ones(1, 4, 4)).abs().round()
    tensor([[4., 0.]])
    """

    traits = make_traits(cheap_normal=True)
    trajectory: Tensor
    weights: Tensor | None
    # In a specialised copy, the eigenvalues of the circulant that holds the normal operator.
    _eigenvalues: Tensor | None

    def __init__(
        self,
        trajectory: Any,
        shape: Sequence[int],
        *,
        weights: Any = None,
        tolerance: float | None = None,
        batched: bool = False,
    ) -> None:
        super().__init__()
        if tolerance is not None and not (is_number(tolerance) and 0 < tolerance < 1):
            raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance!r}")
        self.shape, self.tolerance, self.batched = as_image_shape(shape), tolerance, batched
        self._keep("trajectory", as_trajectory(trajectory, self.shape, batched))
        if weights is not None:
            require_nonnegative(weights := as_tensor(weights, "weights"), "weights")
            require_broadcast(weights, "weights", self.trajectory.shape[:-1], "the samples")
            if weights.shape != self.trajectory.shape[:-1]:
                weights = weights.expand(self.trajectory.shape[:-1]).clone()
        self._keep("weights", weights)
        self.register_buffer("_eigenvalues", None, persistent=False)

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return self._replace(**{name: value[index] for name, value in self._get_own_tensors().items() if self.batched})

    @property
    def samples(self) -> tuple[int, ...]:
        return tuple(self.trajectory.shape[self.batched : -1])

    def forward(self, x: Tensor) -> Tensor:
        return self._weigh(self._transform(self._check(x, self.shape, "images"), self.shape, False))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(self._weigh(self._check(y, self.samples, "samples")), self.shape, True)

    def normal(self, x: Tensor) -> Tensor:
        x = self._check(x, self.shape, "images")
        response = self._embed_in_circulant(x) if self._eigenvalues is None else self._eigenvalues
        groups = x.reshape(len(response), -1, *self.shape)
        if not is_on_host(x):
            return _multiply_toeplitz(groups, response[:, None], self.shape).reshape(x.shape)
        count = max(CHUNK_ENTRIES // response[0].numel(), 1)
        pairs = zip(groups, response, strict=True)
        parts = [_multiply_toeplitz(part, gains, self.shape) for group, gains in pairs for part in group.split(count)]
        return torch.cat(parts).reshape(x.shape)

    def _weigh(self, samples: Tensor) -> Tensor:
        if self.weights is None:
            return samples
        shape = *self.weights.shape[: self.batched], *[1] * (samples.ndim - self.weights.ndim), *self.samples
        return samples * match_precision(self.weights, samples).sqrt().reshape(shape)

    def _check(self, value: Tensor, trailing: tuple[int, ...], name: str) -> Tensor:
        require_device(self.trajectory, "trajectory", value, f"the {name}")
        leading = value.shape[: value.ndim - len(trailing)]
        if value.shape[len(leading) :] != trailing or (self.batched and leading[:1] != self.trajectory.shape[:1]):
            wanted = ", ".join(map(str, [*self.trajectory.shape[: self.batched], "…", *trailing]))
            raise ValueError(
                f"a trajectory of shape {tuple(self.trajectory.shape)} for shape={self.shape} needs {name} of "
                f"shape ({wanted}), not {tuple(value.shape)}"
            )
        return value.to(torch.promote_types(value.dtype, torch.complex64))

    def _transform(self, value: Tensor, grid: Sequence[int], adjoint: bool) -> Tensor:
        """Apply the unweighted transform or its adjoint, on a grid of any size with the pixels of `shape`."""
        inner, outer = (self.samples, grid) if adjoint else (grid, self.samples)
        points = self.trajectory.reshape(-1, math.prod(self.samples), len(grid))
        if tuple(grid) != self.shape:
            points = torch.stack([tree.double(points[..., k]) * (n / self.shape[k]) for k, n in enumerate(grid)], -1)
        groups = value.reshape(len(points), -1, *([points.shape[1]] if adjoint else grid))
        tolerance = self.tolerance or TOLERANCES[value.dtype]
        results = [apply_nufft(*pair, grid, tolerance, adjoint) for pair in zip(groups, points, strict=True)]
        return torch.stack(results).reshape(*value.shape[: value.ndim - len(inner)], *outer)

    def _compute_psf(self, weights: Tensor, grid: Sequence[int]) -> Tensor:
        """Compute the point spread function of weighted samples on a centred grid, for each trajectory."""
        gain = math.sqrt(math.prod(grid)) / math.prod(self.shape)
        return self._transform(weights.reshape(-1, *self.samples), grid, True) * gain

    def _make_ones(self, like: Tensor) -> Tensor:
        return like.new_ones(self.trajectory.shape[:-1], dtype=torch.promote_types(like.dtype, torch.complex64))

    def _embed_in_circulant(self, like: Tensor) -> Tensor:
        axes, weights = tuple(range(-len(self.shape), 0)), self._make_ones(like)
        weights = weights if self.weights is None else weights * match_precision(self.weights, like)
        spread = self._compute_psf(weights, [find_fast_length(2 * length) for length in self.shape])
        return fft.fftn(torch.fft.ifftshift(spread, axes), dim=axes).real.contiguous()

    def specialised_for(self, like: Tensor) -> LinearOperator:
        if self._eigenvalues is not None:
            return self
        return self._replace(_eigenvalues=self._embed_in_circulant(self._check(like, self.shape, "images")))

    def norm_bound(self, like: Tensor | None) -> Tensor:
        lead, count = self.trajectory if like is None else like, len(self.trajectory) if self.batched else 1
        image = lead.new_zeros((count, *self.shape), dtype=torch.promote_types(lead.dtype, torch.complex64))
        bound = estimate_norm(self.specialised_for(image).normal, image)
        return bound if self.batched else bound[0]

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        """The diagonal of the normal operator in the Fourier basis (Chan 1988), raised to its nearby peaks."""
        if self.weights is not None:
            return make_flat_spectrum(like)
        axes, response = tuple(range(-len(self.shape), 0)), self.specialised_for(like)._eigenvalues
        spread = crop_or_pad(torch.fft.fftshift(fft.ifftn(response, dim=axes), axes), self._doubled, centred=True)
        spread = torch.fft.ifftshift(taper_psf(spread, self.shape), axes)
        density = fft.fftn(spread, dim=axes).real
        for axis in axes:
            peaks = torch.stack([density.roll(shift, axis) for shift in range(-2, 3)]).amax(0)
            density = peaks.index_select(axis, torch.arange(0, peaks.shape[axis], 2, device=peaks.device))
        # The edges of the image spread some of every frequency into the parts that were not sampled.
        density = density + tree.spread(density.flatten(1).mean(1), density)
        return density.reshape(len(density), *[1] * (like.ndim - density.ndim), *self.shape)

    @property
    def _doubled(self) -> list[int]:
        return [2 * length for length in self.shape]


def _multiply_toeplitz(x: Tensor, response: Tensor, shape: Sequence[int]) -> Tensor:
    """Multiply x by a Toeplitz matrix through its circulant embedding, one axis at a time so no FFT runs on zeros."""
    axes = range(-len(shape), 0)
    for axis in axes:
        x = fft.fft(x, response.shape[axis], axis)
    x = x * response
    for axis in reversed(axes):
        x = fft.ifft(x, dim=axis).narrow(axis, 0, shape[axis])
    return x


def as_image_shape(shape: Any) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or not 1 <= len(shape) <= 3:
        raise ValueError(f"shape must give the image's one to three sides, such as (256, 256), not {shape!r}")
    for length in shape:
        require_count(length, "each side in shape")
    return tuple(map(int, shape))


def as_trajectory(value: Any, shape: tuple[int, ...], batched: bool = False) -> Tensor:
    trajectory = as_tensor(value, "trajectory")
    if trajectory.is_complex():
        raise ValueError("trajectory is complex; pass its two coordinates on a last axis, as torch.view_as_real does")
    if trajectory.ndim < 2 + batched or trajectory.shape[-1] != len(shape) or trajectory.numel() == 0:
        raise ValueError(
            f"trajectory has shape {tuple(trajectory.shape)}, but for shape={shape} it must be "
            f"({'batch, ' * batched}*samples, {len(shape)}), with the coordinates on its last axis"
        )
    require_finite(trajectory, "trajectory")
    if is_readable(trajectory):
        for axis, reach in enumerate(trajectory.detach().abs().flatten(0, -2).amax(0).tolist()):
            if reach > shape[axis] / 2 + OVERSHOOT:
                raise ValueError(
                    f"trajectory is out of range: it reaches {reach:.6g} on axis {axis}, where {shape[axis]} pixels "
                    f"allow ±{shape[axis] / 2:g} cycles per field of view; scale it, or enlarge shape"
                )
    return trajectory if trajectory.is_floating_point() else trajectory.float()
