"""Reconstructing one slice, and measuring how well the result explains it."""

import warnings
from argparse import Namespace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchpdhg.cli.batch import device_of
from torchpdhg.cli.mri_maps import MapSource, estimated_maps
from torchpdhg.core.layout import as_kspace, as_mask
from torchpdhg.io.scan import Scan
from torchpdhg.mri import sampling_mask
from torchpdhg.mri.coils import compressor, mix_coils, whitener
from torchpdhg.mri.echo import echo_offset, is_full, phase_ramp, recentred
from torchpdhg.mri.misfit import least_squares_fit
from torchpdhg.mri.partial_fourier import completed, one_sided
from torchpdhg.noise import kspace_noise
from torchpdhg.operators import Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft, cropped
from torchpdhg.problems.mri import default_weight, reconstruct_mri

# Calibration lines join the image's if those predict them this well, in all and in their gain.
LINE_ERROR, GAIN_ERROR = 0.25, 0.04


class Misfit(NamedTuple):
    """Energies beyond the noise: what no image explains, and what the result does not; and the slice's own."""

    least: float
    result: float
    energy: float


class Result(NamedTuple):
    image: Tensor
    # The full scan's image, when undersampling.
    reference: Tensor | None
    misfit: Misfit
    # What was noticed and done, by topic.
    notes: dict[str, str]


def reconstruct_slice(scan: Scan, index: int, source: MapSource, model: nn.Module | None, options: Namespace) -> Result:
    kspace = scan.read(index).to(device_of(options))
    mask = kspace.any(0) if scan.mask is None else kspace.any(0) & scan.mask.to(kspace.device)
    if not mask.any():
        return Result(scan.finished(torch.zeros_like(kspace[0])), None, Misfit(0.0, 0.0, 0.0), {})
    offset = echo_offset(kspace * mask)
    reaches, full = one_sided(mask, offset), None
    if options.undersample is not None:
        full, mask = kspace, mask & _pattern(mask, offset, options)
    kspace = kspace * mask
    mixing = _mixing(kspace, scan, options)
    notes = {"echo": f"echo {offset} samples off centre"} if any(offset) else {}
    if source.given is not None:
        maps = mix_coils(mixing, source.given(index).to(kspace.device))
    else:
        calibration, origin = source.calibration(index, kspace) if len(kspace) > 1 else (kspace, None)
        maps = estimated_maps(mix_coils(mixing, calibration), options.sets)
        notes |= {"maps": origin} if origin else {}
        if scan.embedded and origin and full is None:
            kspace = _with_agreeing_lines(kspace, calibration, maps, mixing)
            mask = kspace.any(0)
            reaches = one_sided(mask, offset)
    if len(maps) > 1:
        notes["sets"] = f"{len(maps)} sets of maps" + (
            ", since the object folds over" if source.given is None and not options.sets else ""
        )
    for axis, reach in reaches.items():
        lines = ("rows", "columns")[axis]
        notes[lines] = f"partial Fourier ({sum(reach) + 1} of {2 * max(reach) + 1} {lines}), filled in from the phase"
    ramp = phase_ramp(mask.shape, offset, kspace)
    reference = (
        None if full is None else scan.finished(_combined(Sense(maps[None]).adjoint(mix_coils(mixing, full)[None])[0]))
    )

    kspace = recentred(mix_coils(mixing, kspace), offset)
    mask = as_mask(recentred(mask, offset), as_kspace(kspace))[0]
    height, width = kspace.shape[1:]
    spacing = _spacing(scan, height, width)
    if mask.shape[-2] == 1 and scan.geometry.shape[-2] < height == (scan.grid or kspace.shape[1:])[0]:
        # Under a column mask the rows are independent, so those of the oversampled readout can go now.
        rows = (scan.geometry.shape[-2], width)
        kspace, maps = centred_fft(cropped(centred_ifft(kspace, (-2,)), rows), (-2,)), cropped(maps, rows)
    image, misfit = _solved(kspace, mask, maps, spacing, model, options)
    image = cropped(completed(image, reaches) * maps.any(1) if reaches else image, (height, width))
    return Result(scan.finished(_combined(image) * ramp), reference, misfit, notes)


def _solved(
    kspace: Tensor,
    mask: Tensor,
    maps: Tensor,
    spacing: tuple[float, ...] | None,
    model: nn.Module | None,
    options: Namespace,
) -> tuple[Tensor, Misfit]:
    """(sets, H, W) images."""
    # At a scale of 1, the squares of any scanner's values fit float32.
    scale, gain = float(kspace.abs().max()), float(maps.abs().max()) or 1.0
    kspace, maps = kspace / scale, (maps[0] if len(maps) == 1 else maps) / gain
    A = Sense(maps[None], mask)
    fit = least_squares_fit(A, kspace[None])
    if model is not None:
        image = model(kspace, mask, maps)
    else:
        weight = (
            float(default_weight(A, fit, options.regularizer))
            if options.weight is None
            else options.weight / scale / gain
        )
        settings = {
            "regularizer": options.regularizer,
            "tol": options.tol,
            "max_iter": options.max_iter,
            "spacing": spacing,
        }
        # Outside the maps there are no data, only what the regularizer spreads there.
        image = reconstruct_mri(kspace, weight, mask=mask, maps=maps, **settings).x * maps.any(-3)
    noise, left = float(fit.samples * kspace_noise(kspace[None]) ** 2), float((A(image[None]) - kspace).norm()) ** 2
    energies = max(float(fit.residual) - noise, 0), max(left - noise, 0), float(kspace.norm()) ** 2
    return image * (scale / gain), Misfit(*(energy * scale**2 for energy in energies))


def _combined(images: Tensor) -> Tensor:
    """The sets' root sum of squares, with the first one's phase."""
    if len(images) == 1:
        return images[0]
    return torch.polar(images.abs().double().square().sum(0).sqrt().float(), images[0].angle())


def _spacing(scan: Scan, height: int, width: int) -> tuple[float, ...] | None:
    """Of the pixels that k-space gives, which the header may have had interpolated."""
    steps = [axis.step for axis in scan.geometry.axes[-2:]]
    if steps[0] is None or steps[1] is None:
        return None
    grid = scan.grid or (height, width)
    sizes = steps[0] * grid[0] / height, steps[1] * grid[1] / width
    return tuple(size / min(sizes) for size in sizes) if max(sizes) > 1.1 * min(sizes) else None


def _pattern(mask: Tensor, offset: tuple[int, int], options: Namespace) -> Tensor:
    if not is_full(mask):
        raise ValueError("is already undersampled, so there is nothing to score against; drop --undersample")
    shape = (mask.shape[0], mask.shape[1])
    pattern = sampling_mask(shape, options.undersample, options.pattern, centre=options.centre, seed=options.seed)
    return pattern.roll(offset, (0, 1)).to(mask.device)


def _mixing(kspace: Tensor, scan: Scan, options: Namespace) -> Tensor:
    """The matrix that whitens the coils and then compresses them."""
    mixing = torch.eye(len(kspace), dtype=torch.complex128)
    if scan.noise is not None and len(kspace) > 1:
        try:
            mixing = whitener(scan.noise, len(kspace))
        except ValueError as error:
            warnings.warn(f"{scan.path}: coils were not whitened: {str(error).split(';')[0]}", stacklevel=1)
    if options.coils is not None and options.coils < len(kspace):
        mixing = compressor(mix_coils(mixing, kspace), options.coils).cpu() @ mixing
    return mixing


def _with_agreeing_lines(kspace: Tensor, calibration: Tensor, maps: Tensor, mixing: Tensor) -> Tensor:
    """Lines flagged for calibration alone may have another contrast or gain, even where the header embeds them."""
    extra = calibration.any(0) & ~kspace.any(0)
    scale = kspace.abs().max()
    fit = least_squares_fit(Sense(maps[None], kspace.any(0)), mix_coils(mixing, kspace / scale)[None], steps=30)
    predicted, measured = Sense(maps[None], extra)(fit.image)[0], mix_coils(mixing, calibration * extra / scale)
    gain = (predicted.conj() * measured).sum() / predicted.norm().square()
    agree = (measured - predicted).norm() < LINE_ERROR * measured.norm() and (gain - 1).abs() < GAIN_ERROR
    return torch.where(extra, calibration, kspace) if agree else kspace
