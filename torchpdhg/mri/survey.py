"""What the steps of the MRI pipeline hand on to each other."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.mri.coils import compressor, mix_coils, whitener
from torchpdhg.mri.doubts import beyond_noise
from torchpdhg.mri.dynamic import BLOCK, completed_weights, reconstruct_dynamic_mri
from torchpdhg.mri.files.non_cartesian import NonCartesianScan
from torchpdhg.mri.files.scans import Scan
from torchpdhg.mri.map_sources import MapSource
from torchpdhg.mri.misfit import Fit
from torchpdhg.mri.options import MRIOptions
from torchpdhg.mri.problem import compute_default_weight, reconstruct_mri
from torchpdhg.problems.priors import has_network


class Survey(NamedTuple):
    """A checked scan, the numbers of the images that are reconstructed together, and where their maps come from."""

    scan: Scan | NonCartesianScan
    groups: list[list[int]]
    source: MapSource
    # Of radial spokes where they cross, as a share.
    disagreement: float = 0.0


class Frames(NamedTuple):
    """One image, or the frames of a series, as (frames, coils, …) k-space with a mask or a trajectory."""

    survey: Survey
    indices: Sequence[int]
    kspace: Tensor
    # The matrix that has whitened and compressed the coils.
    mixing: Tensor
    # What was noticed and done, by topic.
    notes: dict[str, str]
    mask: Tensor | None = None
    trajectory: Tensor | None = None
    # How far the echo was moved to the middle.
    offset: tuple[int, ...] = (0, 0)
    # The k-space before it was undersampled on request.
    full: Tensor | None = None
    # (sets, coils, …).
    maps: Tensor | None = None


class Misfit(NamedTuple):
    """Energies beyond the noise: what no image explains, and what the result does not; and the data's own."""

    least: float = 0.0
    result: float = 0.0
    energy: float = 0.0


class Result(NamedTuple):
    """(frames, …) complex images, on the grid of the scan's geometry."""

    indices: Sequence[int]
    images: Tensor
    notes: dict[str, str]
    misfit: Misfit = Misfit()
    # The full scan's images, when undersampling.
    reference: Tensor | None = None


def mixing_for(kspace: Tensor, noise: Tensor | None, path: Path, coils: int | None) -> Tensor:
    """The matrix that whitens the coils and then compresses them."""
    mixing = torch.eye(len(kspace), dtype=torch.complex128, device="cpu")
    if noise is not None and len(kspace) > 1:
        try:
            mixing = whitener(noise, len(kspace))
        except ValueError as error:
            warnings.warn(f"{path}: coils were not whitened: {str(error).split(';')[0]}", stacklevel=1)
    if coils is not None and coils < len(kspace):
        mixing = compressor(mix_coils(mixing, kspace).cpu(), coils) @ mixing
    return mixing


def scales_of(kspace: Tensor, maps: Tensor, options: MRIOptions) -> tuple[float, float]:
    """At a scale of 1, the squares of any scanner's values fit float32. A user's own function needs its own units."""
    if options._network is None and options._word is None and not has_network(options._prior):
        return 1.0, 1.0
    return float(kspace.abs().max()) or 1.0, float(maps.abs().max()) or 1.0


def solved_by_options(
    kspace: Tensor,
    fitted: tuple[Tensor, Fit],
    scales: tuple[float, float],
    options: MRIOptions,
    spacing: Any = None,
    factor: Any = 1.0,
    **more: Any,
) -> Tensor:
    """One frame alone, or several together. The k-space and the maps have been divided by `scales`.

    The default weight of one frame is multiplied by `factor`.
    """
    # A network's weight is a noise level, which the maps' gain does not change.
    unit, word = scales[0] * (1 if has_network(options._prior) else scales[1]), options._word
    weight, time_weight = (None if own is None else own / unit for own in (options.weight, options.time_weight))
    more |= options._settings(spacing) | {"check": False}
    if word is None or len(kspace) == 1:
        weight = float(compute_default_weight(*fitted, word)) * factor if weight is None and word else weight
        return reconstruct_mri(kspace, weight, ndim=2, **more).x
    weight, time_weight = completed_weights(weight, time_weight, lambda: fitted, word, BLOCK)
    return reconstruct_dynamic_mri(kspace, weight, time_weight=time_weight, **more).x


def misfit_of(fit: Fit, error: Tensor, kspace: Tensor, scale: float) -> Misfit:
    left = [beyond_noise(fit, energy) for energy in (fit.residual, tree.dot(error, error))]
    return Misfit(*(energy * scale**2 for energy in (*left, float(tree.dot(kspace, kspace).sum()))))
