"""Estimates of an MRI scan's noise level, and of its least-squares residual beyond that noise."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_eager_cpu, is_transformed
from torchpdhg.kernels.codegen import fuse
from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.operators import LinearOperator, Sense
from torchpdhg.operators.sense import drop_unsampled, move_to_hybrid_space

FIT_STEPS, FIT_TOL = 8, 1e-4
# With a smaller share of spare equations the residual says little, and the weakest samples stand in. They hold
# signal too, so only part of their level counts.
LEAST_SPARE, WEAK_SHARE = 0.1, 0.45
CENTRAL_COLUMNS = 24
# Shares of the data, beyond their noise, that are left unexplained: the first is a warning, and the second an error.
DOUBTFUL, WRONG = 0.08, 0.25

TRAJECTORY = "its trajectory may be wrong in its angles, their order, or its unit"
MOTION = "the object may have moved, or changed its contrast, during the scan"
WIDER = "the object may be wider than the field of view"


class Fit(NamedTuple):
    """A rough least-squares MRI reconstruction of a batch, with each scan's residual, noise level and acceleration."""

    image: Tensor
    # ‖Ax − y‖², over this many samples of all coils, with this many pixels inside the maps.
    residual: Tensor
    samples: Tensor
    unknowns: Tensor
    # The error of one sample.
    level: Tensor
    # The level of the weakest samples, which the noise cannot exceed.
    weakest: Tensor
    acceleration: Tensor
    # The squared norm of the samples, each weighted as in the residual.
    energy: Tensor
    # The operator's norm away from the centre of k-space, which a `Measurement` fills in.
    gain: Any = 1.0

    def subtract_noise(self, energy: Tensor) -> float:
        """Sum the (B,) squared norms of a residual over the batch, and subtract the energy expected from noise."""
        return max(energy.sum().item() - (self.samples * self.weakest**2).sum().item(), 0)

    def measure_unexplained(self) -> float:
        """Compute the least-squares fit's ‖Ax − y‖ / ‖y‖, after subtracting the residual expected from noise."""
        return math.sqrt(self.subtract_noise(self.residual) / (self.energy.sum().item() or 1))


def fit_least_squares(A: LinearOperator, kspace: Tensor, areas: Tensor | None = None, steps: int = FIT_STEPS) -> Fit:
    """Fit an image to k-space by a few steps of conjugate gradients, and estimate the noise from the residual.

    Each sample counts by the area of k-space that it stands for, and A includes the roots of those `areas`. With None,
    k-space is Cartesian, and zero where A does not sample.
    """
    mapped = not isinstance(A, Sense) or A.maps is not None
    A, kspace = drop_unsampled(A, kspace)
    areas, weighed = _weigh(kspace, areas)
    A, weighed = move_to_hybrid_space(A, weighed)
    back_projection = A.adjoint(weighed)
    size, scaled = _normalise(back_projection)
    image = solve_cg(A.normal, scaled, None, steps, FIT_TOL)
    weakest = estimate_kspace_noise(kspace.reshape(*kspace.shape[:2], 1, -1))
    return _rate_fit(image, A(image), weighed, size, back_projection, areas, weakest, mapped)


@fuse
def _weigh(kspace: Tensor, areas: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the area of each sample, and the samples times the roots of their areas."""
    areas = (kspace != 0 if areas is None else areas).to(tree.real_dtype(kspace)).expand(kspace.shape)
    return areas, kspace * areas.sqrt()


@fuse
def _normalise(image: Tensor) -> tuple[Tensor, Tensor]:
    # Scanner values can have squares outside float32's range.
    size = tree.largest(image.detach().abs()).clamp_min(torch.finfo(tree.real_dtype(image)).tiny)
    return size, tree.divide(image, size)


@fuse
def _rate_fit(
    image: Tensor,
    fitted: Tensor,
    data: Tensor,
    size: Tensor,
    back: Tensor,
    areas: Tensor,
    weakest: Tensor,
    mapped: bool,
) -> Fit:
    """Measure how well `fitted`, the k-space of `image`, explains `data` / `size`, whose back-projection is `back`."""
    error = fitted - tree.divide(data, size)
    residual, samples = tree.dot(error, error) * size**2, tree.total(areas).clamp_min(1)
    unknowns = tree.total(((back != 0) | (not mapped)).float())
    # Each unknown that the samples can determine takes up one of them, of a typical area.
    spare = 1 - torch.minimum(unknowns, samples) * tree.dot(areas, areas) / samples**2
    level = _read_level(residual / samples, spare, weakest)
    cells, energy = areas.shape[1] * math.prod(back.shape[2:]), tree.dot(data, data)
    return Fit(tree.scale(image, size), residual, samples, unknowns, level, weakest, cells / samples, energy)


def compute_residuals(
    A: LinearOperator, kspace: Tensor, areas: Tensor | None, steps: int = FIT_STEPS, image: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """Compute what a least-squares fit leaves of k-space, and of white noise of level 1, and return that noise too.

    The second shows how much of the noise a fit takes up, which no count of the unknowns tells if the sampling is
    uneven. All three are weighted as in `fit_least_squares`, and may lack what was not sampled. An `image` spares the
    first fit.
    """
    image = fit_least_squares(A, kspace, areas, steps).image if image is None else image
    # Drawing for every coil would take as long as the fit, so each takes a shifted copy of one draw. Random phases
    # along two axes make the copies independent.
    count = kspace[0, 0].numel()
    drawn = tree.random_like(kspace.new_empty((1, count + kspace.shape[1] - 1))).unfold(1, count, 1)
    rows = tree.random_like(kspace[..., :1], 1).sgn()
    columns = tree.random_like(kspace[..., :1, :] if kspace.ndim > 3 else kspace, 2).sgn()
    factors = torch.broadcast_tensors(drawn.reshape(kspace.shape[1:]), rows, columns)
    drawn, rows, columns = (drop_unsampled(A, factor)[1] for factor in factors)
    A, kspace = drop_unsampled(A, kspace)
    roots = kspace != 0 if areas is None else areas.sqrt()
    probe = drawn * rows * columns * roots
    fitted = solve_cg(A.normal, A.adjoint(probe), None, steps, FIT_TOL)
    return kspace * roots - A(image), probe - A(fitted), probe


def estimate_pure_noise(fit: Fit, A: LinearOperator, kspace: Tensor, areas: Tensor | None) -> Tensor:
    """Estimate the (B,) noise level of k-space without the error of the maps, from the residual of its `fit`.

    That error, and what the fit has not reached, lie where the signal is strong. So the weak samples are compared too.
    """
    own, white, probe = compute_residuals(A, kspace, areas, image=fit.image)
    spare = tree.ratio(tree.dot(white, white), tree.dot(probe, probe))
    weak = tree.ratio(*(estimate_kspace_noise(each.reshape(*each.shape[:2], 1, -1)) for each in (own, white)))
    level = _read_level(fit.residual / fit.samples, spare, fit.weakest).minimum(fit.weakest)
    return torch.where(spare > LEAST_SPARE, torch.minimum(level, weak), level)


def _read_level(variance: Tensor, spare: Tensor, weakest: Tensor) -> Tensor:
    """Compute the error of a sample from the variance of a residual that holds the share `spare` of it."""
    unseen = (WEAK_SHARE * weakest) ** 2 * (1 - spare / LEAST_SPARE).clamp_min(0)
    return tree.root(variance / spare.clamp_min(LEAST_SPARE) + unseen)


def measure_central_error(A: Sense, kspace: Tensor) -> Tensor:
    """Estimate each scan's RMS residual of a least-squares SENSE fit, over the central columns of k-space.

    Errors in the coil maps are largest there. The k-space must be of about unit size. All rows count, so a strip of the
    image has the level of the whole.
    """
    back_projection = A.adjoint(kspace)
    error = A(solve_cg(A.normal, back_projection, None, FIT_STEPS)) - kspace
    width = kspace.shape[-1]
    central = (2 * (torch.arange(width, device=kspace.device) - width // 2) + 1).abs() < CENTRAL_COLUMNS
    measured = tree.double((kspace.abs() > 0) & central)
    coils = measured.amax((2, 3)).sum(1)
    spare = 1 - back_projection.shape[1] / coils.clamp_min(1)
    variance = tree.total(error.abs().square() * measured) / tree.total(measured).clamp_min(1)
    fitted = tree.root(variance / spare.clamp_min(LEAST_SPARE))
    return torch.where(spare > 0, fitted, WEAK_SHARE * estimate_kspace_noise(kspace))


def estimate_kspace_noise(kspace: Tensor) -> Tensor:
    """Estimate the (B,) noise level of (B, coils, H, W) k-space from its weakest sampled points.

    The shipped MRI network was trained on these numbers, so a change to them needs new weights.
    """
    power = _measure_power(kspace.resolve_conj()).flatten(1)
    by_numpy = is_eager_cpu(power) and not (power.requires_grad or is_transformed())
    ordered = torch.from_numpy(np.sort(power.numpy())) if by_numpy else power.sort(1).values
    count = (power > 0).sum(1, keepdim=True)
    rank = (power.shape[1] - count + count // 4).clamp_max(power.shape[1] - 1)
    return _divide_by_quartile(ordered.gather(1, rank)[:, 0], torch.ones_like(kspace[0, :, 0, 0].real).sum())


@fuse
def _measure_power(kspace: Tensor) -> Tensor:
    parts = torch.view_as_real(kspace) if kspace.is_complex() else kspace[..., None]
    return tree.double(parts).square().mean(1).sum(-1)


@fuse
def _divide_by_quartile(power: Tensor, coils: Tensor) -> Tensor:
    # Most of k-space is mostly noise. The lower quartile of a noise-only mean over coils, by Wilson and Hilferty.
    coils = tree.double(coils)
    return tree.root(power / (1 - 1 / (9 * coils) - 0.6745 / (9 * coils).sqrt()) ** 3)


def describe_misfit(causes: list[str], share: float) -> str:
    """Compose a warning that a scan's relative residual `share` is too large, listing the likely causes in order."""
    finding = f"no image explains {share:.0%} of the data, beyond their noise"
    return f"{finding if share > DOUBTFUL else 'the data disagree'}: {'; or '.join(causes)}"
