"""Batches of k-space with their operators, and what a rough fit tells of their noise and their flaws."""

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_readable
from torchpdhg.core.layout import Images, measure_mask_gain
from torchpdhg.core.linalg import round_norm
from torchpdhg.estimation import Noise
from torchpdhg.mri.coil_noise import check_coil_noise, estimate_coil_noise, find_coil_whitening
from torchpdhg.mri.finer_grid import choose_finer_sides, combine_coils, interpolate_maps
from torchpdhg.mri.inputs import Samples, as_maps, as_mask
from torchpdhg.mri.maps import estimate_maps, estimate_smooth_maps
from torchpdhg.mri.misfit import (
    DOUBTFUL,
    MOTION,
    TRAJECTORY,
    WIDER,
    Fit,
    describe_misfit,
    estimate_pure_noise,
    fit_least_squares,
)
from torchpdhg.mri.spokes import find_spokes, list_radial_causes
from torchpdhg.mri.weights import compute_default_weight
from torchpdhg.operators import Coils, LinearOperator, Sense
from torchpdhg.operators.fourier import crop_or_pad
from torchpdhg.operators.sense import move_to_hybrid_space
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.reports import find_caller_level

# The error that a learned regularizer is told of grows, up to this many times, as the misfit exceeds the noise. The
# maps' error is shaped like the image, and smoothing it away costs detail.
MOST_EXCESS = 1.6
# The most of a network prior's residual that is put back. On the validation scans, all of it comes nearest to the full
# scan, noise included. On simulations, less comes nearer to the truth.
RESTORED = 0.8


class Measurement(ABC):
    """A batch of k-space with the operator that measured it: (B, coils, …) `data` = `operator`(x) + noise."""

    operator: LinearOperator
    data: Tensor
    # The caller's axes before the coils, and whether there was none for the coils.
    leading: tuple[int, ...]
    bare: bool
    # The (B,) typical entry of the mask. The fit's gain holds it, and its level does not.
    factor: Any = 1.0
    # The fit's level is this share of the noise. That suits the named regularizers, but a network needs all of it.
    noise_share = 1.0
    # Whether the fit costs so little that a solve should start from it.
    has_cheap_fit = False

    @property
    @abstractmethod
    def fit(self) -> Fit:
        """A rough least-squares reconstruction, with the estimated noise level and operator norm, computed lazily.

        It has a gradient only if autograd records its first use.
        """

    def estimate_noise(self, for_network: bool) -> Tensor:
        """Estimate the (B,) error of a sample: its noise, and the error of the model."""
        return self.fit.level / self.noise_share if for_network else self.fit.level

    @property
    @abstractmethod
    def weighs_by_noise(self) -> Tensor:
        """(B,) whether the default weight follows the noise alone, as for volumes, and not the whole misfit."""

    def estimate_weight_level(self) -> Tensor:
        """Estimate the (B,) level that the default weight of a named regularizer follows."""
        if is_readable(chosen := self.weighs_by_noise) and not chosen.any():
            return self.fit.level
        return torch.where(chosen, estimate_pure_noise(self.fit, *self._fitted), self.fit.level)

    def compute_weight(self, level: Tensor, regularizer: str) -> Tensor:
        """Compute the (B,) default weight of a named regularizer for that level."""
        return compute_default_weight(self.fit, level, regularizer, self.weighs_by_noise)

    def measure_excess(self) -> Tensor:
        """Measure how many times the (B,) error of a sample exceeds its noise alone."""
        return tree.ratio(self.fit.level, estimate_pure_noise(self.fit, *self._fitted), 1.0).clamp(1, MOST_EXCESS)

    def estimate_coil_noise(self) -> Noise:
        """Estimate the error of a sample for a network: its level, and its covariance between the coils."""
        level = self.estimate_noise(for_network=True)
        return estimate_coil_noise(level, *self._fitted) if self.can_mix_coils else Noise.white(level)

    @property
    def can_mix_coils(self) -> bool:
        """Whether there are several coils, and all have the same samples."""
        return self.data.shape[1] > 1

    @abstractmethod
    def transform(self, mixing: Tensor | None, phase: Tensor | None = None) -> Self:
        """Mix the coils by (B, coils, coils) matrices, and move a phase, shaped as x, from the image into the maps."""

    def list_finer_grids(self) -> Iterator[tuple["Measurement", Tensor]]:
        """State the same samples for images on finer grids, each with the (B,) flags of the scans that it suits."""
        return iter(())

    def regrid(self, images: Tensor, solved: Any) -> Tensor:
        """Bring (B, sets, …) images from the grid of the measurement `solved` to this one."""
        return images

    def restore_samples(self, images: Tensor, solved: Any) -> Tensor:
        """Bring (B, sets, …) images from the grid of the measurement `solved` to this one, and put samples back."""
        return images

    @property
    @abstractmethod
    def _fitted(self) -> tuple[LinearOperator, Tensor, Tensor | None]:
        """The operator, the k-space and the areas of `fit_least_squares`."""

    @torch.no_grad()
    def is_explained(self, x: Tensor) -> bool:
        """Tell whether images in the caller's layout leave too little of the k-space to warn of."""
        images = x.reshape(len(self.data), -1, *x.shape[len(self.leading) + (not self.bare) :]).to(self.data.dtype)
        A, data = move_to_hybrid_space(self.operator, self.data)
        return bool((A(images) - data).norm() <= DOUBTFUL * data.norm())

    @torch.no_grad()
    def warn_of_misfit(self, use_fit: bool, estimated_maps: bool) -> None:
        """Warn, listing likely causes, if the k-space seems faulty or does not fit its coil maps."""
        share = self.fit.measure_unexplained() if use_fit else 0.0
        doubt = "its coil maps may be poor" if estimated_maps else "maps= may not belong to it"
        if message := self._describe_flaws(share, [doubt] * (self.data.shape[1] > 1), estimated_maps):
            warnings.warn(message, stacklevel=find_caller_level())

    @abstractmethod
    def measure_residual(self, images: Tensor) -> Tensor:
        """Compute the (B,) squared norm of the k-space residual of images, density-weighted if non-Cartesian."""

    @abstractmethod
    def call_model(self, model: Callable[..., Tensor]) -> Tensor:
        """Reconstruct images from this k-space by a network that is called as `model(kspace, mask, maps)`."""

    @abstractmethod
    def _describe_flaws(self, share: float, poor_maps: list[str], estimated_maps: bool) -> str | None:
        """Compose a warning of the likely faults of a scan whose relative residual is `share`; None if all is well."""


class CartesianMeasurement(Measurement):
    """Cartesian k-space with its SENSE operator, whose sampling mask and coil maps are estimated if not given."""

    operator: Sense
    has_cheap_fit = True

    def __init__(self, kspace: Images, mask: Any, maps: Any) -> None:
        self.kspace, self.mask, ndim = kspace.data, as_mask(mask, kspace), kspace.data.ndim - 2
        if maps is not None:
            maps = as_maps(maps, kspace)
        elif self.kspace.shape[1] > 1:
            maps = estimate_maps(self.kspace, self.mask != 0, ndim=ndim)
        self.leading, self.bare = kspace.shape[: -ndim - 1], len(kspace.shape) == ndim
        self.data = self.kspace * self.mask
        self.operator = Sense(maps, ndim=ndim)._set_mask(self.mask).specialised_for(self.data)
        self.factor = measure_mask_gain(self.mask, self.data)

    def measure_residual(self, images: Tensor) -> Tensor:
        A, data = move_to_hybrid_space(self.operator, self.data)
        error = A(images) - data
        return tree.dot(error, error)

    def call_model(self, model: Callable[..., Tensor]) -> Tensor:
        return model(self.data, self.mask, self.operator.maps)

    @property
    def can_mix_coils(self) -> bool:
        return super().can_mix_coils and self.mask.shape[1] == 1

    def transform(self, mixing: Tensor | None, phase: Tensor | None = None) -> Self:
        other, maps, ndim = _copy_unfitted(self), self.operator.maps, self.operator.ndim
        if maps is None and phase is None:
            return self
        other.kspace = _mix_coils(mixing, self.kspace, ndim)
        maps = _mix_coils(mixing, torch.ones_like(self.data) if maps is None else maps, ndim)
        maps = maps if phase is None else maps * (phase if maps.ndim == phase.ndim else phase[:, :, None])
        other.data = other.kspace * self.mask
        other.operator = Sense(maps, ndim=ndim)._set_mask(self.mask).specialised_for(self.data)
        return other

    @cached_property
    def _undersampled(self) -> Tensor:
        """(B, ndim) whether each scan's mask varies along each axis."""
        mask = self.mask.detach()
        varies = [(mask != mask.narrow(axis, 0, 1)).flatten(1).any(1) for axis in range(2, mask.ndim)]
        return torch.stack(varies, 1).expand(len(self.data), -1)

    @property
    def weighs_by_noise(self) -> Tensor:
        # A mask of points comes from the two phase-encoding axes of a volume.
        return self._undersampled.all(1) | (self.operator.ndim == 3)

    def list_finer_grids(self) -> Iterator[tuple[Measurement, Tensor]]:
        maps, ndim, patterns = self.operator.maps, self.operator.ndim, self._undersampled.tolist()
        if maps is None or maps.ndim != self.data.ndim or maps.shape[1] == 1:
            return
        for first, axes in enumerate(patterns):
            if any(axes) and patterns.index(axes) == first:
                other, sides = _copy_unfitted(self), choose_finer_sides(axes, self.data.shape[2:])
                lengths = [side if own else n for side, own, n in zip(sides, axes, self.mask.shape[2:], strict=True)]
                other.kspace = crop_or_pad(self.kspace, sides, centred=True)
                other.mask = crop_or_pad(self.mask, lengths, centred=True)
                other.data = other.kspace * other.mask
                finer = Sense(interpolate_maps(maps, sides), ndim=ndim)._set_mask(other.mask)
                other.operator = finer.specialised_for(other.data)
                yield other, (self._undersampled == self._undersampled[first]).all(1)

    def regrid(self, images: Tensor, solved: Any) -> Tensor:
        if solved is self:
            return images
        kspace = Sense(solved.operator.maps, ndim=images.ndim - 2)(images)
        return combine_coils(kspace, cast(Tensor, self.operator.maps))

    def restore_samples(self, images: Tensor, solved: Any) -> Tensor:
        A, data, _ = self._fitted
        # Of a full scan nothing is put back, since all that a prior can do there is to denoise.
        missing = 1 - tree.total((self.mask != 0).to(tree.real_dtype(data))) / self.mask[0].numel()
        share = (2 * missing).clamp_max(RESTORED) + tree.fill(images, 0.0)
        if solved is not self:
            kspace = crop_or_pad(
                Sense(solved.operator.maps, ndim=images.ndim - 2)(images), data.shape[2:], centred=True
            )
            return combine_coils(
                tree.add_scaled(kspace, share, data - kspace * (self.mask != 0)), cast(Tensor, self.operator.maps)
            )
        step = tree.ratio(share, (tree.fill(images, 0.0) + round_norm(A.norm(images))) ** 2)
        return tree.add_scaled(images, step, A.adjoint(data - A(images)))

    @property
    def _fitted(self) -> tuple[LinearOperator, Tensor, None]:
        A, data = self.operator, self.data
        if self.mask.dtype != torch.bool:
            # The noise is white only before the mask has multiplied it.
            A, data = Sense(A.maps, self.mask != 0, A.ndim).specialised_for(data), self.kspace * (self.mask != 0)
        return A, data, None

    @cached_property
    def fit(self) -> Fit:
        A, data, _ = self._fitted
        fit = fit_least_squares(A, data)
        return fit._replace(gain=round_norm(A.norm(fit.image)) * self.factor)

    def _describe_flaws(self, share: float, poor_maps: list[str], estimated_maps: bool) -> str | None:
        folded = ["the object may fold over, which needs the maps of mri.choose_maps"] * estimated_maps
        return describe_misfit([*folded, *poor_maps, MOTION], share) if share > DOUBTFUL else None


class NonCartesianMeasurement(Measurement):
    """Non-Cartesian k-space with its NUFFT and coil operator.

    With `compensate`, both are weighted by density compensation.
    """

    noise_share = 0.5**0.5

    def __init__(self, samples: Samples, maps: Any, compensate: bool) -> None:
        self.samples, self.leading, self.bare = samples, samples.leading, samples.bare
        self.coils = Coils(estimate_smooth_maps(samples) if maps is None else samples.check_maps(maps))
        transform = samples.transform
        if compensate:
            transform = samples.build_transform((self.areas / self.typical_area).clamp_max(1))
        self._weighted = transform
        self.operator, self.data = transform @ self.coils, transform._weigh(samples.data)

    @property
    def weighs_by_noise(self) -> Tensor:
        return self.data.new_full((len(self.data),), len(self.samples.transform.shape) == 3, dtype=torch.bool)

    @cached_property
    def areas(self) -> Tensor:
        return self.samples.compute_areas()

    @property
    def typical_area(self) -> Tensor:
        """The typical density compensation weight: the area-weighted mean of the k-space area per sample."""
        return self.areas.square().sum() / self.areas.sum()

    def measure_residual(self, images: Tensor) -> Tensor:
        data, transform = self.samples.data, self.samples.transform
        error = self.areas.sqrt().reshape(-1, 1, *transform.samples) * (transform(self.coils(images)) - data)
        return tree.dot(error, error)

    def call_model(self, model: Callable[..., Tensor]) -> Tensor:
        transform = self.samples.transform
        return model(self.samples.data, None, self.coils.maps, trajectory=transform.trajectory, shape=transform.shape)

    def transform(self, mixing: Tensor | None, phase: Tensor | None = None) -> Self:
        other, maps = _copy_unfitted(self), _mix_coils(mixing, self.coils.maps, self.coils.maps.ndim - 2)
        other.samples = self.samples._replace(data=_mix_coils(mixing, self.samples.data, self.data.ndim - 2))
        other.coils = Coils(maps if phase is None else maps * phase)
        other.operator, other.data = self._weighted @ other.coils, self._weighted._weigh(other.samples.data)
        return other

    @cached_property
    def _fitted(self) -> tuple[LinearOperator, Tensor, Tensor]:
        data, transform = self.samples.data, self.samples.build_transform(self.areas)
        A = transform.specialised_for(data.new_zeros((len(data), *transform.shape))) @ self.coils
        return A, data, self.areas.reshape(-1, 1, *transform.samples)

    @cached_property
    def fit(self) -> Fit:
        fit = fit_least_squares(*self._fitted)
        # Readouts disagree most at the centre, so the residual may far exceed the noise.
        level = tree.root(torch.minimum(fit.level, fit.weakest) * fit.weakest / 2)
        return fit._replace(level=level, gain=round_norm(self.coils.norm(fit.image)) / self.typical_area.sqrt())

    def _describe_flaws(self, share: float, poor_maps: list[str], estimated_maps: bool) -> str | None:
        data, transform, misfit = self.samples.data, self.samples.transform, share > DOUBTFUL
        points = transform.trajectory[0] if transform.batched else transform.trajectory
        spokes = find_spokes(data[0], points) if has_float64(data) else None
        causes = [TRAJECTORY, WIDER] * misfit if spokes is None else list_radial_causes(spokes, misfit)
        if misfit and not (estimated_maps and causes):
            causes = causes + poor_maps or [MOTION]
        advice = "" if spokes is None else "; pipelines.mri corrects delays and widens the grid"
        return describe_misfit(causes, share) + advice if causes else None


def _copy_unfitted(measurement: Measurement) -> Any:
    other = copy.copy(measurement)
    for name in ("fit", "_fitted"):
        vars(other).pop(name, None)
    return other


def _mix_coils(mixing: Tensor | None, values: Tensor, ndim: int) -> Tensor:
    """Multiply the coil axis of a batch, which lies before its last `ndim` axes, by each sample's matrix."""
    if mixing is None:
        return values
    matrices = mixing.to(values.dtype)[(slice(None), *[None] * (values.ndim - ndim - 2))]
    return (matrices @ values.flatten(-ndim)).unflatten(-1, values.shape[-ndim:])


def whiten_coils(measurement: Measurement, settings: Settings) -> tuple[Measurement, Settings, Noise | None]:
    """Whiten the coils by a record in `settings.noise`, and put its level in its place. The record is returned too."""
    if not isinstance(settings.noise, Noise):
        return measurement, settings, None
    noise = check_coil_noise(settings.noise, measurement.data)
    if (mixing := find_coil_whitening(noise)) is not None:
        if not measurement.can_mix_coils:
            raise ValueError("noise is shared between the coils, so mask must be the same for all; or pass its level")
        measurement = measurement.transform(mixing)
    return measurement, settings._replace(noise=noise.level), noise
