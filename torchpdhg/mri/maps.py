"""Estimating coil sensitivity maps: by ESPIRiT for Cartesian k-space, and by NLINV for non-Cartesian.

The methods are those of Uecker et al. (2014) and Uecker et al. (2008).

NLINV needs no fully sampled centre, which an undersampled spiral does not have.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import fall_back_to_cpu
from torchpdhg.core.linalg import refuse_gradient
from torchpdhg.core.scalars import require_count
from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.mri.echo import (
    LEAST_CALIBRATION,
    apply_window,
    find_calibration_region,
    find_echo_offset,
    get_sides,
    is_large_enough,
    make_phase_ramp,
)
from torchpdhg.mri.inputs import Samples, as_cartesian, as_mask, as_samples, is_non_cartesian
from torchpdhg.mri.sampling import density_compensation
from torchpdhg.operators import NUFFT, LinearOperator
from torchpdhg.operators.fourier import centred_ifft

NO_GRADIENT = (
    "coil maps that are estimated have no gradient in the k-space that they come from; to hold them fixed, pass "
    "maps=estimate_maps(kspace.detach())"
)
# A pixel with this share of the brightest one's signal is tissue, whatever its eigenvalue.
TISSUE_SHARE = 0.03
# So is one with this smaller share in a sharper image, if it is so many times the median outside the object. The noise
# of two coils passes that in one pixel of 10⁵. On the validation scans, it adds maps to under 1% of the pixels.
FAINTEST_SHARE, ABOVE_BACKGROUND = 0.004, 3.0
POWER_STEPS, CALIBRATION = 12, 24
# A threshold that the data choose is this multiple of the median singular value, within these limits.
ABOVE_MEDIAN, THRESHOLDS = 8.0, (0.005, 0.02)
# A second set of maps is used if it explains this much more of the calibration.
SECOND_SET_SHARE = 0.015
# Eigenvalues above this survive all the steps in float32 with no rescaling.
UNDERFLOW_FREE = 0.6
# The pixel-wise matrices are built this many entries at a time, which bounds memory and stays in cache.
CHUNK_ENTRIES = 2**19
# The kernels of a volume shrink to keep the calibration matrix about this narrow.
MOST_KERNEL_ENTRIES = 1100
# With more coils than this, eigenvectors are sought among so many principal mixtures of them. With 16, a simulation
# of 48 small coils lost 0.1 dB. A pixel of which they show less than the second share has no map.
SEARCHED_COILS, LEAST_SEEN = 24, 0.01

# For NLINV: the side of the coarse image, and the cosines that make up a map along each axis, by the number of axes.
COARSE, WAVES = {1: 64, 2: 64, 3: 24}, {1: 28, 2: 28, 3: 12}
# A cosine of n half-periods costs (1 + (n/SMOOTHNESS)²)^STEEPNESS times as much as a constant.
SMOOTHNESS, STEEPNESS = 16.0, 16.0
# Each Gauss-Newton step lowers the penalty on the image and the maps by a factor.
NEWTON_STEPS, FALL, INNER_STEPS, INNER_TOL = 12, 2.5, 30, 0.03


@fall_back_to_cpu
def estimate_maps(
    kspace: Any,
    mask: Any = None,
    *,
    calibration: int = CALIBRATION,
    kernel_size: int = 6,
    threshold: float | None = 0.02,
    crop: float = 0.95,
    sets: int = 1,
    trajectory: Any = None,
    shape: Sequence[int] | None = None,
    ndim: int | None = None,
) -> Tensor:
    """Estimate (…, coils, H, W) coil sensitivity maps, by ESPIRiT on the fully sampled part of k-space round its echo.

    The maps have unit norm over the coils, are zero outside the object, and carry no gradient. Their phase is relative
    to the coils' principal component, which is smooth wherever there is signal, and takes up the ramp of an echo that
    is off centre.

    Args:
        kspace: Complex and centred.
        mask: True where sampled. None reads it from the zeros.
        calibration: The largest side of the centre to use.
        kernel_size: Side of the k-space kernels; it shrinks for a small centre.
        threshold: Kernels count if their singular value is above this share of the largest. None takes 0.005 to
            0.02, by the level of the weaker half.
        crop: Pixels whose eigenvalue is below this are outside the object, unless they show signal.
        sets: Above 1 the result is (…, sets, coils, H, W). A second set describes tissue that has folded over,
            where the object is wider than the field of view.
        trajectory, shape: As in `reconstruct_mri`. The maps are then (…, coils, *shape), are found together with a
            coarse image, and are zero nowhere. The other options do not apply.
        ndim: As in `reconstruct_mri`.
    """
    if is_non_cartesian(trajectory, shape, mask):
        if sets != 1:
            raise ValueError("several sets of maps need Cartesian k-space; with a trajectory, enlarge shape instead")
        samples = as_samples(kspace, trajectory, shape)
        return estimate_smooth_maps(samples).reshape(*samples.leading, -1, *samples.transform.shape)
    scan = as_cartesian(kspace, ndim)
    require_count(calibration, "calibration", LEAST_CALIBRATION)
    require_count(kernel_size, "kernel_size", 2)
    require_count(sets, "sets")
    data, axes = scan.data.detach(), tuple(range(2 - scan.data.ndim, 0))
    if sets > data.shape[1]:
        raise ValueError(f"sets={sets} needs at least as many coils, but kspace has {data.shape[1]}")
    if data.shape[1] == 1:
        return torch.ones_like(data).reshape(scan.shape)
    maps, sides = data.new_zeros((len(data), sets, *data.shape[1:])), data.shape[2:]
    for index, sampled in enumerate((as_mask(mask, scan) != 0).expand_as(data)):
        measured = data[index] * sampled
        if not measured.any():
            continue
        offset = find_echo_offset(measured)
        region = find_calibration_region(sampled.all(0), offset, calibration)
        if not is_large_enough(region, sides):
            found, needed = ("×".join(map(str, own)) for own in (get_sides(region), [LEAST_CALIBRATION] * len(axes)))
            raise ValueError(
                f"no calibration region: the fully sampled centre of k-space is {found}, and estimating coil maps "
                f"needs {needed}; pass maps from a reference scan or a time average"
            )
        sizes = _choose_kernel_sides(get_sides(region), kernel_size, len(measured))
        maps[index], principal = _run_espirit(measured[(..., *region)], sides, sizes, threshold, crop, sets)
        blurred = centred_ifft(apply_window(measured, region, offset), axes)
        maps[index, 0] = _fill_maps(maps[index, 0], blurred, principal, _mark_tissue)
        widest = find_calibration_region(sampled.all(0), offset, max(sides))
        if get_sides(widest) != get_sides(region):
            sharp = centred_ifft(apply_window(measured, widest, offset), axes)
            maps[index, 0] = _fill_maps(maps[index, 0], sharp, principal, _mark_small_objects)
        if any(offset):
            maps[index] *= make_phase_ramp(sides, offset, data)
    maps = refuse_gradient(maps, [scan.data], NO_GRADIENT)
    return maps.reshape(scan.shape if sets == 1 else (*scan.shape[: -len(axes) - 1], *maps.shape[1:]))


@fall_back_to_cpu
def choose_maps(kspace: Any) -> Tensor:
    """Estimate a slice's (sets, coils, H, W) ESPIRiT coil maps, with an automatic threshold and number of sets.

    There is a second set wherever tissue folds over, even in a narrow strip. Pass the result to `reconstruct_mri`, and
    take the root sum of squares of its channels.
    """
    scan = as_cartesian(kspace, 2)
    if len(scan.shape) != 3:
        raise ValueError(f"kspace has shape {scan.shape}, but maps are chosen for one (coils, H, W) slice at a time")
    data = scan.data[0].detach()
    maps = estimate_maps(data, threshold=None, sets=min(len(data), 2), ndim=2).reshape(-1, *data.shape)
    offset = find_echo_offset(data)
    blurred = centred_ifft(apply_window(data, find_calibration_region(data.any(0), offset, CALIBRATION), offset))
    blurred = blurred / blurred.abs().max().clamp_min(1e-37)
    projections = maps * (maps.conj() * blurred).sum(1, keepdim=True)
    left = blurred - projections[0], blurred - projections.sum(0), blurred
    one, both, whole = (float(tree.norm(own[None])) for own in left)
    return maps if one**2 - both**2 > (SECOND_SET_SHARE * whole) ** 2 else maps[:1]


def average_frames(kspace: Tensor, sampled: Tensor) -> Tensor:
    """Average (frames, coils, H, W) k-space over time, counting at each point only the frames that sampled it."""
    return (kspace * sampled).sum(0) / sampled.sum(0).clamp_min(1)


def _choose_kernel_sides(region: list[int], largest: int, coils: int) -> list[int]:
    if len(region) == 2:
        return [min(largest, max(min(region) // 2, 2))] * 2
    largest = min(largest, max(int((MOST_KERNEL_ENTRIES / coils) ** (1 / 3)), 4))
    return [min(largest, max(side // 2, 2), side) for side in region]


def _fill_maps(maps: Tensor, images: Tensor, principal: Tensor, mark: Callable[[Tensor, Tensor], np.ndarray]) -> Tensor:
    """Fill pixels where ESPIRiT's coil maps are zero with the coil `images` divided by their root sum of squares.

    `mark` chooses the pixels, from that root sum of squares and the mask of those with no maps.
    """
    if not (outside := ~maps.any(0)).any():
        return maps
    images = images / images.abs().max().clamp_min(1e-37)
    strength = images.abs().square().sum(0).sqrt()
    missed = torch.from_numpy(mark(strength, outside)).to(maps.device) & outside
    reference = torch.tensordot(principal.conj(), images, 1).sgn().conj()
    return torch.where(missed, images * reference / strength.clamp_min(1e-18), maps)


def _mark_tissue(strength: Tensor, outside: Tensor) -> np.ndarray:
    """Mark the pixels that need coil sensitivities: bright tissue, and any holes that it encloses, such as a lung.

    Pixels that already have maps count as tissue.
    """
    from scipy.ndimage import binary_fill_holes

    return binary_fill_holes(((strength > TISSUE_SHARE * strength.max()) | ~outside).cpu().numpy())


def _mark_small_objects(strength: Tensor, outside: Tensor) -> np.ndarray:
    """Mark the pixels of small, bright objects that lie outside the region where the coil maps are nonzero.

    The low resolution of the calibration region blurs them away.
    """
    from scipy.ndimage import binary_dilation

    least = torch.maximum(ABOVE_BACKGROUND * strength[outside].median(), FAINTEST_SHARE * strength.max())
    # Ghosts, as of motion or of a mean over frames, run along whole lines, and so raise the median of their own.
    background = torch.where(outside, strength, math.nan)
    for axis in range(strength.ndim):
        least = torch.fmax(least, ABOVE_BACKGROUND * background.nanmedian(axis, keepdim=True).values)
    return binary_dilation((outside & (strength > least)).cpu().numpy(), iterations=2)


def _run_espirit(
    centre: Tensor, shape: torch.Size, sizes: list[int], threshold: float | None, crop: float, sets: int
) -> tuple[Tensor, Tensor]:
    """Compute (sets, coils, *shape) ESPIRiT maps from the centre of k-space, and the coils' principal component."""
    coils, dtype, ndim = len(centre), centre.dtype, len(shape)
    patches = centre = centre.to(torch.complex128) / centre.abs().max().double().clamp_min(1e-300)
    for axis, size in enumerate(sizes, 1):
        patches = patches.unfold(axis, size, 1)
    kernels = _find_signal_space(patches.flatten(1, ndim).movedim(1, -1).flatten(0, ndim), threshold)
    flat = centre.flatten(1)
    components = torch.linalg.eigh(flat @ flat.mH).eigenvectors.flip(1)
    principal = components[:, :sets].T
    # An eigenvector's phase is arbitrary, so fix it.
    principal = principal * principal.gather(1, principal.abs().argmax(1, keepdim=True)).sgn().conj()
    basis = components[:, : max(SEARCHED_COILS, sets)] if coils > SEARCHED_COILS else None
    given = kernels if basis is None else (basis.mH @ kernels.reshape(coils, -1)).reshape(-1, kernels.shape[1])

    # The operator at a pixel is the Fourier series of the projector's sums along its diagonals. That series
    # is short, so small matrix products evaluate it, where the kernels would each need an FFT.
    projector = (kernels @ given.mH).reshape(coils, *sizes, -1, math.prod(sizes)).movedim((ndim + 1, 0), (-2, -1))
    series = projector.new_zeros((*(2 * size - 1 for size in sizes), *projector.shape[-2:]))
    for number, shift in enumerate(itertools.product(*map(range, sizes))):
        place = tuple(slice(size - 1 - n, 2 * size - 1 - n) for size, n in zip(sizes, shift))
        series[place] += projector[..., number, :, :]
    series = series if basis is None else torch.cat([series @ basis.conj(), series], -1)
    waves = [_make_fourier_basis(length, size, centre.device) for length, size in zip(shape, sizes, strict=True)]
    by_row = torch.tensordot(waves[0], series / math.prod(sizes), 1).to(dtype)

    def evaluate(part: Tensor) -> Tensor:
        for along in waves[1:]:
            part = (along.to(dtype) @ part.flatten(2)).reshape(-1, *part.shape[2:])
        return part

    starts = (principal if basis is None else principal @ basis.conj()).to(dtype)
    rows = max(CHUNK_ENTRIES // (math.prod(shape[1:]) * math.prod(series.shape[-2:])), 1)
    parts = [_find_eigenvectors(evaluate(part), starts, crop) for part in by_row.split(rows)]
    return torch.cat(parts).reshape(*shape, sets, coils).movedim((-2, -1), (0, 1)), principal[0].to(dtype)


def _find_signal_space(patches: Tensor, threshold: float | None) -> Tensor:
    """Find the leading left singular vectors of the calibration matrix, from the smaller of its Gram matrices."""
    tall = patches.shape[0] > patches.shape[1]
    power, vectors = torch.linalg.eigh(patches.mH @ patches if tall else patches @ patches.mH)
    if threshold is None:
        threshold = float(np.clip(ABOVE_MEDIAN * float((power.median().abs() / power[-1]).sqrt()), *THRESHOLDS))
    kept = power > threshold**2 * power[-1]
    return patches @ vectors[:, kept] / power[kept].sqrt() if tall else vectors[:, kept]


def _make_fourier_basis(length: int, size: int, device: torch.device) -> Tensor:
    positions = (torch.arange(length, dtype=torch.float64, device=device) - length // 2) / length
    return torch.exp(2j * math.pi * positions[:, None] * torch.arange(1 - size, size, device=device))


def _find_eigenvectors(transposed: Tensor, starts: Tensor, crop: float) -> Tensor:
    """Find the leading eigenvectors of ESPIRiT's matrix at each pixel, by power iteration on its fourth power.

    All pixels start alike, so the result stays smooth where two eigenvalues meet and any mixture would do.

    With many coils the matrix is that of their strongest mixtures, and further columns take those to all the coils. As
    the whole is nearly a projector, one step with these restores what the mixtures lack.
    """
    sets, coils = starts.shape
    transposed, found = transposed.reshape(-1, *transposed.shape[-2:]), list[Tensor]()
    matrices, to_all = transposed[..., :coils].contiguous(), transposed[..., coils:]
    for index, start in enumerate(starts, 1):
        # Folded tissue is a narrow strip, where the calibration resolves eigenvalues less sharply.
        least = crop if index == 1 else crop**4
        fourth = matrices @ matrices
        fourth = fourth @ fourth
        vectors = start.expand(len(matrices), 1, coils)
        for _ in range(POWER_STEPS):
            vectors = vectors @ fourth
            if least < UNDERFLOW_FREE:
                vectors = vectors * _invert_length(vectors)
        vectors = vectors * _invert_length(vectors)
        eigenvalues = ((vectors @ matrices) * vectors.conj()).real.sum(-1, keepdim=True)
        whole = vectors
        if to_all.numel():
            whole = vectors @ to_all
            for earlier in found:
                whole = whole - (whole * earlier.conj()).sum(-1, keepdim=True) * earlier
            inverse = _invert_length(whole)
            whole, eigenvalues = whole * inverse, tree.ratio(inverse**-2, eigenvalues * (eigenvalues > LEAST_SEEN))
        found.append(whole * (eigenvalues > least))
        if index < sets:
            matrices = matrices - (matrices @ vectors.mH) * vectors
            matrices = matrices - vectors.mH * (vectors @ matrices)
    return torch.cat(found, 1)


def _invert_length(vectors: Tensor) -> Tensor:
    return torch.view_as_real(vectors).square().sum((-1, -2)).clamp_min(1e-37).rsqrt()[..., None]


def estimate_smooth_maps(samples: Samples, pooled: bool = False) -> Tensor:
    """Estimate (B, coils, *shape) coil maps from non-Cartesian samples; if `pooled`, one set from the whole batch."""
    data, shape = samples.data.detach().flatten(2), samples.transform.shape
    points = samples.points.detach().expand(len(data), -1, -1)
    if pooled:
        data, points = data.transpose(0, 1).flatten(1)[None], points.flatten(0, 1)[None]
    if data.shape[1] == 1:
        return data.new_ones((len(data), 1, *shape))
    with torch.no_grad():
        maps = torch.stack([_run_nlinv(*pair, shape) for pair in zip(data, points, strict=True)])
    reason = "coil maps that are estimated have no gradient in the trajectory; pass maps=, for example "
    reason += "estimate_maps(kspace.detach(), trajectory=trajectory.detach(), shape=shape)"
    return refuse_gradient(refuse_gradient(maps, [samples.data], NO_GRADIENT), [samples.transform.trajectory], reason)


def _run_nlinv(kspace: Tensor, trajectory: Tensor, shape: Sequence[int]) -> Tensor:
    """Estimate unit-norm coil sensitivity maps from non-Cartesian k-space by nonlinear inversion (NLINV).

    The (coils, *shape) maps are fitted jointly with a coarse image, to (coils, S) samples at (S, ndim) points.
    """
    coarse = [min(length, COARSE[len(shape)]) for length in shape]
    near = (trajectory.abs() <= get_constant(tuple(coarse), trajectory) / 2).all(1)
    samples, points = kspace[:, near], trajectory[near]
    if not samples.any():
        if kspace.any():
            raise ValueError("the trajectory has no sample near the centre of k-space, so pass maps")
        return kspace.new_zeros((len(kspace), *shape))
    areas = density_compensation(points, coarse).to(tree.real_dtype(kspace))
    transform = NUFFT(points, coarse, weights=areas)
    gridded = transform.adjoint(samples / samples.abs().max() * areas.sqrt())[None]
    gridded = gridded * math.sqrt(math.prod(coarse)) / gridded.norm()
    image, waves = _run_gauss_newton(transform.specialised_for(gridded), gridded)
    maps = _sum_cosines(waves, _make_cosines(shape, coarse, gridded))[0]
    # Any smooth phase may lie in the maps or in the image. That of the coils' principal component is left to the image.
    coils = (image * _sum_cosines(waves, _make_cosines(coarse, coarse, gridded)))[0].flatten(1)
    principal = torch.linalg.eigh(coils @ coils.mH).eigenvectors[:, -1]
    phase = torch.tensordot(principal.conj(), maps, 1).sgn() * principal[principal.abs().argmax()].sgn()
    return maps * tree.ratio(torch.ones_like(phase.real), maps.abs().square().sum(0).sqrt()) * phase.conj()


def _make_cosines(shape: Sequence[int], coarse: Sequence[int], like: Tensor) -> list[Tensor]:
    """Make a (frequencies, length) cosine basis for each image axis, in which smooth coil maps are expanded.

    Unlike a Fourier series, a sum of these cosines need not be periodic.
    """
    bases = []
    for length, least in zip(shape, coarse, strict=True):
        order = torch.arange(min(WAVES[len(shape)], least), device=like.device)[:, None]
        places = (torch.arange(length, device=like.device) - length // 2) / length + 0.5
        bases.append((torch.cos(math.pi * order * places) * (1 + (order > 0)).sqrt() / least**0.5).to(like.dtype))
    return bases


def _sum_cosines(waves: Tensor, bases: list[Tensor]) -> Tensor:
    for basis in bases:
        waves = waves.movedim(2, -1) @ basis
    return waves


def _run_gauss_newton(transform: LinearOperator, gridded: Tensor) -> tuple[Tensor, Tensor]:
    """Fit an image and the cosine coefficients of its coil maps to gridded coil images, by Gauss-Newton steps."""
    bases = _make_cosines(gridded.shape[2:], gridded.shape[2:], gridded)
    transposed = [basis.T for basis in bases]
    orders = torch.meshgrid([torch.arange(len(basis), device=gridded.device) for basis in bases], indexing="ij")
    ease = (1 + torch.stack(orders).square().sum(0) / SMOOTHNESS**2) ** (-STEEPNESS / 2)
    prior = torch.ones_like(gridded[:, :1]), gridded.new_zeros((*gridded.shape[:2], *ease.shape))
    unknowns = prior

    def apply_adjoint(coils: Tensor) -> tuple[Tensor, Tensor]:
        return (maps.conj() * coils).sum(1, keepdim=True), _sum_cosines(image.conj() * coils, transposed) * ease

    def apply_normal(change: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
        coils = change[0] * maps + image * _sum_cosines(change[1] * ease, bases)
        return tree.add_scaled(apply_adjoint(transform.normal(coils)), penalty, change)

    for step in range(NEWTON_STEPS):
        image, maps, penalty = unknowns[0], _sum_cosines(unknowns[1] * ease, bases), FALL**-step
        rhs = apply_adjoint(gridded - transform.normal(image * maps))
        rhs = tree.add_scaled(rhs, penalty, tree.sub(prior, unknowns))
        unknowns = tree.add(unknowns, solve_cg(apply_normal, rhs, None, INNER_STEPS, INNER_TOL))
    return unknowns[0], unknowns[1] * ease
