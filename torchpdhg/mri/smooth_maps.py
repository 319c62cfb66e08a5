"""Coil sensitivities from non-Cartesian samples, found together with a coarse image (Uecker et al. 2008).

Unlike ESPIRiT, this needs no fully sampled centre, which an undersampled spiral does not have.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import solve_cg
from torchpdhg.mri.sampling import density_compensation
from torchpdhg.operators import NUFFT, LinearOperator

# The side of the coarse image, and the cosines that make up a map along each axis, by the number of axes.
COARSE, WAVES = {1: 64, 2: 64, 3: 24}, {1: 28, 2: 28, 3: 12}
# A cosine of n half-periods costs (1 + (n/SMOOTHNESS)²)^STEEPNESS times as much as a constant.
SMOOTHNESS, STEEPNESS = 16.0, 16.0
# Each Gauss-Newton step lowers the penalty on the image and the maps by a factor.
NEWTON_STEPS, FALL, INNER_STEPS, INNER_TOL = 12, 2.5, 30, 0.03


def smooth_maps(kspace: Tensor, trajectory: Tensor, shape: Sequence[int]) -> Tensor:
    """(coils, *shape) maps of unit norm, from (coils, S) samples at (S, ndim) points."""
    coarse = [min(length, COARSE[len(shape)]) for length in shape]
    near = (trajectory.abs() <= trajectory.new_tensor(coarse) / 2).all(1)
    samples, points = kspace[:, near], trajectory[near]
    if not samples.any():
        if kspace.any():
            raise ValueError("the trajectory has no sample near the centre of k-space, so pass maps")
        return kspace.new_zeros((len(kspace), *shape))
    areas = density_compensation(points, coarse).to(tree.real_dtype(kspace))
    transform = NUFFT(points, coarse, weights=areas)
    gridded = transform.adjoint(samples / samples.abs().max() * areas.sqrt())[None]
    gridded = gridded * math.sqrt(math.prod(coarse)) / gridded.norm()
    image, waves = _newton(transform.specialised_for(gridded), gridded)
    maps = _summed(waves, _bases(shape, coarse, gridded))[0]
    # Any smooth phase may lie in the maps or in the image. That of the coils' principal component is left to the image.
    coils = (image * _summed(waves, _bases(coarse, coarse, gridded)))[0].flatten(1)
    principal = torch.linalg.eigh(coils @ coils.mH).eigenvectors[:, -1]
    phase = torch.tensordot(principal.conj(), maps, 1).sgn() * principal[principal.abs().argmax()].sgn()
    return maps * tree.ratio(torch.ones_like(phase.real), maps.abs().square().sum(0).sqrt()) * phase.conj()


def _bases(shape: Sequence[int], coarse: Sequence[int], like: Tensor) -> list[Tensor]:
    """For each axis, (waves, length) cosines over the field of view. Unlike a Fourier series they need not wrap."""
    bases = []
    for length, least in zip(shape, coarse, strict=True):
        order = torch.arange(min(WAVES[len(shape)], least), device=like.device)[:, None]
        places = (torch.arange(length, device=like.device) - length // 2) / length + 0.5
        bases.append((torch.cos(math.pi * order * places) * (1 + (order > 0)).sqrt() / least**0.5).to(like.dtype))
    return bases


def _summed(waves: Tensor, bases: list[Tensor]) -> Tensor:
    for basis in bases:
        waves = waves.movedim(2, -1) @ basis
    return waves


def _newton(transform: LinearOperator, gridded: Tensor) -> tuple[Tensor, Tensor]:
    """The image, and the coefficients of the maps."""
    bases = _bases(gridded.shape[2:], gridded.shape[2:], gridded)
    transposed = [basis.T for basis in bases]
    orders = torch.meshgrid([torch.arange(len(basis), device=gridded.device) for basis in bases], indexing="ij")
    ease = (1 + torch.stack(orders).square().sum(0) / SMOOTHNESS**2) ** (-STEEPNESS / 2)
    prior = torch.ones_like(gridded[:, :1]), gridded.new_zeros((*gridded.shape[:2], *ease.shape))
    unknowns = prior

    def pulled(coils: Tensor) -> tuple[Tensor, Tensor]:
        return (maps.conj() * coils).sum(1, keepdim=True), _summed(image.conj() * coils, transposed) * ease

    def matrix(change: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        coils = change[0] * maps + image * _summed(change[1] * ease, bases)
        return tree.add_scaled(pulled(transform.normal(coils)), penalty, change)

    for step in range(NEWTON_STEPS):
        image, maps, penalty = unknowns[0], _summed(unknowns[1] * ease, bases), FALL**-step
        rhs = pulled(gridded - transform.normal(image * maps))
        rhs = tree.add_scaled(rhs, penalty, tree.sub(prior, unknowns))
        unknowns = tree.add(unknowns, solve_cg(matrix, rhs, None, INNER_STEPS, INNER_TOL))
    return unknowns[0], unknowns[1] * ease
