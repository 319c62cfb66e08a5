"""`torchpdhg mri`."""

import tempfile
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from tqdm import trange

from torchpdhg._checks import import_extra
from torchpdhg._layout import as_kspace, as_mask
from torchpdhg.cli.batch import device_of, model_of, run_over_files, say
from torchpdhg.io.kspace import KSPACE_SUFFIXES, open_scan
from torchpdhg.io.reconstructions import require_format, write_reconstruction
from torchpdhg.io.scan import Choices, Scan
from torchpdhg.mri import compress_coils, estimate_maps, prewhiten, sampling_mask
from torchpdhg.nn import MRIReconstructor
from torchpdhg.operators import Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft
from torchpdhg.problems.mri import reconstruct_mri

# fastMRI pads its columns with zeros, so a full scan need not fill its grid.
FULL_SHARE = 0.95


def run(options: Namespace) -> int:
    model = model_of(options, MRIReconstructor)
    metrics = None if options.undersample is None else import_extra("skimage.metrics", "mri")

    def process(source: Path, target: Path) -> None:
        require_format(target)
        choices = Choices(options.key, options.coil_axis, options.slice_axis)
        # The results wait on disk, so memory holds one slice however many there are.
        with open_scan(source, choices) as scan, tempfile.TemporaryFile(dir=target.parent) as spool:
            images, scores = None, []
            for index in trange(scan.slices, unit="slice", leave=False, disable=options.quiet or None):
                image, reference, coils = _reconstruct(scan, index, model, options)
                if images is None:
                    images = np.memmap(spool, np.complex64, "w+", shape=(scan.slices, *image.shape))
                images[index] = image
                if metrics is not None and reference is not None and reference.any():
                    pair = (
                        np.abs(reference) / np.abs(reference).max(),
                        np.abs(image) / np.abs(reference).max(),
                    )
                    measures = (metrics.peak_signal_noise_ratio, metrics.structural_similarity)
                    scores.append([measure(*pair, data_range=1) for measure in measures])
            if images is None:
                raise ValueError("holds no slices")
            write_reconstruction(target, images, scan.voxel)
            say(
                options,
                f"{target}: {scan.slices} slice(s) of {images.shape[1]}×{images.shape[2]} from {coils} coil(s)",
            )
        if scores:
            print("{}: PSNR {:.2f} dB, SSIM {:.4f}".format(source, *np.mean(scores, 0)))

    def find(folder: Path) -> list[Path]:
        return sorted(path for path in folder.rglob("[!.]*") if path.suffix.lower() in KSPACE_SUFFIXES)

    return run_over_files(options, find, process, f".{options.format}")


def _reconstruct(
    scan: Scan, index: int, model: nn.Module | None, options: Namespace
) -> tuple[np.ndarray, np.ndarray | None, int]:
    """The image, the full scan's image when undersampling, and the number of coils in the file."""
    kspace = scan.read(index).to(device_of(options))
    _require_centred(kspace)
    coils, mask = len(kspace), (kspace != 0).any(0)
    mask = mask if scan.mask is None else mask & scan.mask.to(mask.device)
    # Stacked along the rows, the calibration lines pass through the same mixing of coils.
    both = kspace if scan.load_calibration is None else torch.cat([kspace, scan.read(index, True).to(kspace.device)], 1)
    kspace, *calibration = _mixed(both, scan, options).split(kspace.shape[1], 1)
    full = None if options.undersample is None else kspace
    if full is not None:
        if mask[mask.any(1)][:, _span(mask.any(0))].float().mean() < FULL_SHARE:
            raise ValueError("is already undersampled, so there is nothing to score against; drop --undersample")
        pattern = sampling_mask(
            (mask.shape[0], mask.shape[1]),
            options.undersample,
            options.pattern,
            centre=options.centre,
            seed=options.seed,
        )
        mask = mask & pattern.to(mask.device)
    kspace = kspace * mask
    maps = estimate_maps(calibration[0]) if calibration else estimate_maps(kspace, mask)
    reference = None if full is None else _cropped(Sense(maps).adjoint(full), scan.crop)

    mask = as_mask(mask, as_kspace(kspace))[0]
    if scan.crop is not None and mask.shape[-2] == 1 and scan.crop[0] < kspace.shape[-2]:
        # Under a column mask the rows are independent, so those of the oversampled readout can go now.
        rows = (scan.crop[0], kspace.shape[-1])
        kspace, maps = centred_fft(_cropped(centred_ifft(kspace, (-2,)), rows), (-2,)), _cropped(maps, rows)
    if model is not None:
        image = model(kspace, mask, maps)
    else:
        settings = {"regularizer": options.regularizer, "tol": options.tol, "max_iter": options.max_iter}
        # Outside the maps there are no data, only what the regularizer spreads there.
        image = reconstruct_mri(kspace, options.weight, mask=mask, maps=maps, **settings).x * maps.any(0)
    return (
        _cropped(image, scan.crop)[0].cpu().numpy(),
        None if reference is None else reference[0].cpu().numpy(),
        coils,
    )


def _mixed(kspace: Tensor, scan: Scan, options: Namespace) -> Tensor:
    if scan.noise is not None and len(kspace) > 1:
        try:
            kspace = prewhiten(kspace, scan.noise)
        except ValueError as error:
            warnings.warn(f"{scan.path}: coils were not whitened: {str(error).split(';')[0]}", stacklevel=2)
    return kspace if options.coils is None else compress_coils(kspace, options.coils)


def _require_centred(kspace: Tensor) -> None:
    strength = kspace.abs().sum(0)
    for profile in (strength.sum(0), strength.sum(1)):
        eighth = max(len(profile) // 8, 1)
        edges = profile.roll(eighth)[: 2 * eighth].sum()
        if edges > 2 * profile.roll(eighth - len(profile) // 2)[: 2 * eighth].sum():
            raise ValueError("k-space is strongest at its edges, so it is not centred; apply fftshift to it")


def _span(present: Tensor) -> slice:
    positions = present.nonzero()
    return slice(int(positions.min()), int(positions.max()) + 1) if len(positions) else slice(0)


def _cropped(image: Tensor, size: tuple[int, int] | None) -> Tensor:
    """As fastMRI crops: an odd excess leaves its extra line at the end."""
    for axis, wanted in zip((-2, -1), size or image.shape[-2:], strict=True):
        length = min(wanted, image.shape[axis])
        image = image.narrow(axis, (image.shape[axis] - length) // 2, length)
    return image
