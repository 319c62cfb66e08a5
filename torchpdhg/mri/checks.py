"""The checks and corrections of a whole MRI scan, before any of it is reconstructed.

Cartesian k-space must be centred, with the axes that it seems to have, and the argument `kspace` is one (coils, H, W)
slice of it with signal in it. Non-Cartesian samples must belong to their trajectory.
"""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import fft
from torchpdhg.mri.echo import find_echo_offset, find_sampled_box, get_sides, sum_power
from torchpdhg.mri.misfit import WRONG
from torchpdhg.mri.options import MRIOptions
from torchpdhg.mri.scans import NonCartesianScan, Scan
from torchpdhg.mri.spokes import Delays, Spokes, apply_delays, find_needed_width, find_spokes, fit_delays
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad
from torchpdhg.storage.reading import FileError
from torchpdhg.workflow.options import ANYWAY

# k-space is far more peaked than its image, so an axis that is this much less peaked is none of k-space.
FLATTER = 2.0
# Shorter axes say too little.
SHORTEST = 8
GHOST_GRID, GHOST_LINES, GHOST_PHASES = 64, 16, 32
# The checks look at the strongest of so many slices.
LOOKED_AT = 9
# One side of the question must have this many times the other's power to settle where the image's centre is.
CLEAR = 4.0
# This share of the samples, those nearest the centre, must be so many times as strong as the mean.
CENTRAL, ECHO = 0.02, 3.0
# Frames are pooled until they have so many spokes to estimate delays from.
AMPLE_SPOKES = 20


def centre_and_check(scan: Scan, shift: str = "auto", force: bool = False) -> Scan:
    """Apply any missing fftshift to a scan, and unless `force` is set, raise if it does not look like k-space."""
    kspace = _read_strongest(scan)
    centred = _centre_scan(scan, kspace, shift)
    if not force and (fault := _find_fault(centred, kspace if centred is scan else _read_strongest(centred))):
        raise FileError(scan.path, f"{fault}; {ANYWAY}")
    return centred


def _sum_energy(kspace: Tensor) -> float:
    return float(kspace.abs().double().square().sum())


def _read_strongest(scan: Scan) -> Tensor:
    """Read the strongest of a few evenly spaced slices of a scan, or any slice with signal if those are empty."""
    depth = scan.geometry.shape[-3] if scan.volume else scan.slices
    indices = np.unique(np.linspace(0, depth - 1, LOOKED_AT).round()).astype(int)
    kspace = max(map(scan.read, indices.tolist()), key=_sum_energy)
    found = kspace if kspace.any() else next((k for k in map(scan.read, range(scan.slices)) if k.any()), None)
    if found is None:
        raise FileError(scan.path, "all its samples are zero")
    return found


def _find_fault(scan: Scan, kspace: Tensor) -> str | None:
    """Say why a scan, of which `kspace` is a strong slice, is not plain Cartesian k-space; None if it seems to be."""
    axes = find_image_like_axes(kspace)
    if len(axes) == 2:
        return "holds images, not k-space: Fourier transform them, or pass key= if the file has both"
    if axes:
        return (
            f"is not k-space along its {('rows', 'columns')[axes[0]]}' axis: it looks like radial spokes or other "
            "non-Cartesian data (trajectory=), or is already transformed along it, or needs coil_axis= or slice_axis="
        )
    if not _has_echo(kspace):
        return "has no echo, so it looks like noise, not k-space; check key="
    # One coil's own phase can mimic a slight ghost.
    if _measure_ghost(kspace) > 0.015 + 0.025 / len(kspace):
        return "its odd and even lines disagree, as in uncorrected EPI, which gives a ghost; correct it first"
    misread = "what was taken for its {0}s looks like a third axis of k-space: pass volume=True, or {0}_axis= if not"
    if "coil" in scan.guessed and len(kspace) >= 4 and _is_third_axis(kspace):
        return misread.format("coil")
    if "slice" in scan.guessed and scan.slices >= 4 and _has_slices_of_kspace(scan):
        return misread.format("slice")
    return None


def _has_slices_of_kspace(scan: Scan) -> bool:
    """Whether a scan's supposed slice axis is really a third axis of k-space.

    All the slices are read only if the middle one is strong.
    """
    before, middle, after = (_sum_energy(scan.read(scan.slices // 2 + step)) for step in (-1, 0, 1))
    first_coils = (scan.read(index)[0] for index in range(scan.slices))
    return middle > 1.3 * max(before, after) and _is_third_axis(torch.stack(list(first_coils)))


def _is_third_axis(stack: Tensor) -> bool:
    """Whether the first axis of a stack of k-space planes peaks in its middle, as an axis of k-space does."""
    stack = stack / stack.abs().max().clamp_min(1e-37)
    own, transformed = (data.abs().square().sum((1, 2)).double() for data in (stack, centred_ifft(stack, (0,))))
    is_peaked = _measure_peakedness(own) > max(2, 1.5 * _measure_peakedness(transformed))
    return is_peaked and int(own.argmax()) == len(own) // 2


def _centre_scan(scan: Scan, kspace: Tensor, choice: str) -> Scan:
    """Apply a missing fftshift to a scan's k-space, its image or both, as detected or as `choice` says.

    `choice` is the option `fftshift`.
    """
    if choice != "auto":
        return _shift_scan(scan, [0, 1] * (choice in ("kspace", "both")), choice in ("image", "both"))
    if find_image_like_axes(kspace) or not _has_echo(kspace):
        return scan
    # A plain FFT leaves the echo at the edge of k-space.
    offsets = zip(find_echo_offset(kspace), kspace.shape[1:], strict=True)
    axes = [axis for axis, (shift, length) in enumerate(offsets) if abs(shift) >= 0.45 * length - 1]
    contrasts = _measure_edge_contrast(torch.fft.fftshift(kspace, [axis + 1 for axis in axes]) if axes else kspace)
    split, whole = min(contrasts) > 1 and max(contrasts) > CLEAR, max(contrasts) < 1 and min(contrasts) < 1 / CLEAR
    if axes and (scan.volume or not (split or whole)):
        raise FileError(
            scan.path,
            "k-space is strongest at its edges, so it is not centred: pass fftshift='both' if a plain FFT made it "
            "from an ordinary image, or fftshift='kspace' if that splits the picture",
        )
    split = split and (bool(axes) or (scan.bare and not scan.volume and min(contrasts) > CLEAR))
    if axes or split:
        found = "both" if axes and split else "kspace" if axes else "image"
        subject = {"both": "k-space and the image", "kspace": "k-space", "image": "the image"}[found]
        change = f"moved the centre of {subject} from the edge to the middle, as fftshift={found!r} does"
        warnings.warn(f"{scan.path}: {change}", stacklevel=1)
    return _shift_scan(scan, axes, split)


def _shift_scan(scan: Scan, axes: list[int], image: bool) -> Scan:
    """Wrap a scan so that reading it applies fftshift to k-space along `axes`, and if `image` is set, to the image."""
    if not axes and not image:
        return scan
    depth = scan.geometry.shape[-3] if scan.volume else 1

    def load(index: int) -> np.ndarray:
        # In a volume the third axis is already transformed, so its shifts are an order of slices and a phase.
        frame, position = divmod(index, depth)
        position = (position + image * (depth // 2)) % depth
        kspace = scan.read(frame * depth + position)
        if axes:
            phase = np.exp(2j * np.pi * (depth // 2) * (position - depth // 2) / depth)
            kspace = torch.fft.fftshift(kspace, [axis + 1 for axis in axes]) * phase
        if image:
            kspace = centred_fft(torch.fft.ifftshift(centred_ifft(kspace), (1, 2))) * kspace.any(0)
        return kspace.numpy()

    mask = scan.mask if scan.mask is None or not axes else torch.fft.fftshift(scan.mask, axes)
    return replace(scan, load=load, mask=mask)


def _measure_peakedness(profile: Tensor) -> float:
    """Measure how peaked the signal power along an axis is, from 1 (flat) up to the number of nonzero entries."""
    return float((profile > 0).sum() * profile.square().sum() / profile.sum() ** 2)


def find_image_like_axes(kspace: Tensor) -> list[int]:
    """List the in-plane axes (0, 1) along which supposed k-space looks like an image or repeated radial spokes."""
    found = []
    for axis in (0, 1):
        # The order of the entries does not matter, so no shifts are needed.
        both = kspace, fft.ifft(kspace, dim=axis + 1)
        own, transformed = (sum_power(data).double().sum(1 - axis) for data in both)
        sampled = int((own > 0).sum()) / len(own)
        if len(own) >= SHORTEST and _measure_peakedness(transformed) * sampled > FLATTER * _measure_peakedness(own):
            found.append(axis)
    return found


def _has_echo(kspace: Tensor) -> bool:
    """Whether k-space has a peak of neighbouring samples well above the mean power, which pure noise lacks."""
    power = sum_power(kspace).double()
    sums, counts = (functional.avg_pool2d(each[None], 3, 1, 1)[0] for each in (power, (power > 0).double()))
    nearby = sums / counts.clamp_min(1 / 3)
    return min(power.shape) < SHORTEST or bool(nearby.max() > (2 + 8 / len(kspace) ** 0.5) * power[power > 0].mean())


def _measure_edge_contrast(kspace: Tensor) -> list[float]:
    """Measure the ratio of the image's power at its edges to that in its middle, along each axis.

    A large ratio suggests a missing fftshift.
    """
    region = find_sampled_box(kspace.any(0), (0, 0), GHOST_GRID)
    if min(get_sides(region)) < SHORTEST:
        return [1.0, 1.0]
    power, contrasts = sum_power(centred_ifft(kspace[(..., *region)])).double(), []
    for profile in (power.sum(1), power.sum(0)):
        reach = max(len(profile) // 16, 1)
        edge, middle = (profile.roll(reach - centre)[: 2 * reach + 1].sum() for centre in (0, len(profile) // 2))
        contrasts.append(float(edge / middle.clamp_min(1e-30)))
    return contrasts


def _measure_ghost(kspace: Tensor) -> float:
    """Measure EPI ghosting, as the fraction by which correcting every other k-space line lowers the image's ℓ₁ norm.

    Uncorrected EPI has a ghost at half the field of view, which the right correction folds back into the object. Those
    that are tried shift, turn in phase or reverse every other line.
    """
    region = find_sampled_box(kspace.any(0), (0, 0), GHOST_GRID)
    if min(get_sides(region)) < GHOST_LINES:
        return 0.0
    block = crop_or_pad(kspace[(..., *region)], [length // 2 * 2 for length in get_sides(region)]) / kspace.abs().max()
    return max(_measure_column_ghost(block), _measure_column_ghost(block.mT))


def _measure_column_ghost(block: Tensor) -> float:
    rows, device = block.shape[1], block.device
    odd = torch.arange(block.shape[2], device=device) % 2 == 1
    turns = torch.exp(2j * math.pi * torch.arange(GHOST_PHASES, device=device) / GHOST_PHASES)
    places = torch.arange(rows, device=device) - rows // 2
    # The phase at each row, for each delay in samples and each constant phase.
    delays = torch.arange(-40, 41, device=device)[:, None, None] / 10
    slopes = (delays * places / rows * GHOST_PHASES).round().long()
    phases = (slopes + torch.arange(GHOST_PHASES, device=device)[:, None]) % GHOST_PHASES
    first, norms = centred_ifft(block * ~odd), []
    for lines in (block, block.flip(1)):
        second = centred_ifft(lines * odd)
        power, cross = (first.abs().square() + second.abs().square()).sum(0), 2 * (first.conj() * second).sum(0)
        table = (power + (turns[:, None, None] * cross).real).clamp_min(0).sqrt().sum(2)
        norms.append(table[phases, places + rows // 2].sum(2))
    return float(1 - torch.stack(norms).min() / norms[0][40, 0])


def require_matching_trajectory(scan: NonCartesianScan, force: bool) -> None:
    """Raise if non-Cartesian samples are all zero or, unless `force` is set, do not peak at the centre of k-space."""
    kspace, points = scan.read(0)
    if not kspace.any():
        raise FileError(scan.path, "all its samples are zero")
    power, radii = (kspace.abs() / kspace.abs().max()).square().sum(0).flatten(), points.norm(dim=-1).flatten()
    central = power[radii.argsort()[: max(round(CENTRAL * len(radii)), 1)]].mean()
    if not force and not central > ECHO * power.mean():
        raise FileError(
            scan.path,
            "its signal is not strongest where the trajectory crosses the centre of k-space, so the two do not belong "
            f"together in this order; {ANYWAY}",
        )


def read_spokes(scan: NonCartesianScan, least: int = AMPLE_SPOKES) -> Spokes | None:
    """Read the radial spokes of a scan's middle slice, or return None if the scan is not radial."""
    time = scan.geometry.time()
    middle = tuple(slice(None) if axis == time else side // 2 for axis, side in enumerate(scan.page_shape))
    parts: list[tuple[Tensor, Tensor]] = []
    for index in np.ravel(np.arange(scan.images).reshape(scan.page_shape)[middle]).tolist():
        parts.append(scan.read(index))
        if sum(len(points) for _, points in parts) >= least:
            break
    kspaces, trajectories = zip(*parts, strict=True)
    return find_spokes(torch.cat(kspaces, 1), torch.cat(trajectories))


def correct_spokes(scan: NonCartesianScan, options: MRIOptions) -> NonCartesianScan:
    """Correct a radial scan's gradient delays, and widen its grid to hold the whole object, as the options allow."""
    if (spokes := read_spokes(scan)) is None:
        return scan
    rank, notes = spokes.points.shape[-1], {}
    delays = fit_delays(spokes) if options.corrects("delays") else None
    # Any delay would lower the disagreement of spokes at the wrong angles a little.
    if delays is not None and delays.is_significant and delays.after < WRONG:
        sizes, phase = " and ".join(f"{own:.2f}" for own in delays.matrix.diag()), float(delays.phases.norm())
        phases = f", and phases of up to {phase:.2f} rad," * bool(phase)
        notes["delays"] = f"gradient delays of {sizes} samples{phases} corrected"
    else:
        delays = Delays(torch.zeros(rank, rank), torch.zeros(rank))
    width = find_needed_width(spokes) if options.corrects("width") and not options.has_given_maps else 1.0
    grid = (*(side + 2 * round(side * (width - 1) / 2) for side in scan.grid[:rank]), *scan.grid[rank:])
    if width > 1:
        notes["width"] = f"solved on {'×'.join(map(str, grid))} and cropped, since the object is wider"

    def load(index: int) -> tuple[np.ndarray, np.ndarray]:
        kspace, points = apply_delays(*scan.read(index), delays)
        return kspace.numpy(), points.numpy() * np.divide(grid, scan.grid)

    return replace(scan, load=load, grid=grid, notes=scan.notes | notes) if notes else scan
