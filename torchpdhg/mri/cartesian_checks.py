"""Looking at a scan before the work starts: is it centred Cartesian k-space, with the axes that it seems to have?"""

import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchpdhg.mri import checks
from torchpdhg.mri.files.scans import Scan
from torchpdhg.operators.fourier import centred_fft, centred_ifft
from torchpdhg.storage.reading import FileError
from torchpdhg.workflow.options import ANYWAY

LOOKED_AT = 9
# One side of the question must have this many times the other's power to settle where the image's centre is.
CLEAR = 4.0


def centre_and_check(scan: Scan, shift: str = "auto", force: bool = False) -> Scan:
    """The scan with its centre in the middle, or an error that says what it looks like."""
    kspace = _strongest(scan)
    centred = _centred(scan, kspace, shift)
    if not force:
        _require_kspace(centred, kspace if centred is scan else _strongest(centred))
    return centred


def _energy(kspace: Tensor) -> float:
    return float(kspace.abs().double().square().sum())


def _strongest(scan: Scan) -> Tensor:
    """Of a few slices of the first image, or of any if those are empty."""
    depth = scan.geometry.shape[-3] if scan.volume else scan.slices
    kspace = max(
        (scan.read(int(index)) for index in np.unique(np.linspace(0, depth - 1, LOOKED_AT).round())), key=_energy
    )
    found = kspace if kspace.any() else next((k for k in map(scan.read, range(scan.slices)) if k.any()), None)
    if found is None:
        raise FileError(scan.path, "all its samples are zero")
    return found


def _require_kspace(scan: Scan, kspace: Tensor) -> None:
    def refuse(cause: str) -> FileError:
        return FileError(scan.path, f"{cause}; {ANYWAY}")

    axes = checks.find_image_like_axes(kspace)
    if len(axes) == 2:
        raise refuse("holds images, not k-space: Fourier transform them, or pass key= if the file has both")
    if axes:
        raise refuse(
            f"is not k-space along its {('rows', 'columns')[axes[0]]}' axis: it looks like radial spokes or other "
            "non-Cartesian data (trajectory=), or is already transformed along it, or needs coil_axis= "
            "or slice_axis="
        )
    if not checks.has_echo(kspace):
        raise refuse("has no echo, so it looks like noise, not k-space; check key=")
    # One coil's own phase can mimic a slight ghost.
    if checks.ghost_share(kspace) > 0.015 + 0.025 / len(kspace):
        raise refuse("its odd and even lines disagree, as in uncorrected EPI, which gives a ghost; correct it first")
    stacks = {
        "coil": lambda: kspace,
        "slice": lambda: torch.stack([scan.read(index)[0] for index in range(scan.slices)]),
    }
    for name in scan.guessed:
        count = len(kspace) if name == "coil" else scan.slices
        if count >= 4 and (name == "coil" or _peaks_in_the_middle(scan)) and _is_third_axis(stacks[name]()):
            raise refuse(
                f"what was taken for its {name}s looks like a third axis of k-space: "
                f"pass volume=True, or {name}_axis= if not"
            )


def _peaks_in_the_middle(scan: Scan) -> bool:
    """Tested on three slices, to spare reading all."""
    before, middle, after = (_energy(scan.read(scan.slices // 2 + step)) for step in (-1, 0, 1))
    return middle > 1.3 * max(before, after)


def _is_third_axis(stack: Tensor) -> bool:
    stack = stack / stack.abs().max().clamp_min(1e-37)
    own, transformed = (data.abs().square().sum((1, 2)).double() for data in (stack, centred_ifft(stack, (0,))))
    return int(own.argmax()) == len(own) // 2 and checks.peakedness(own) > max(2, 1.5 * checks.peakedness(transformed))


def _centred(scan: Scan, kspace: Tensor, choice: str) -> Scan:
    """A plain FFT leaves the origin in the corner: of k-space, of the image, or of both."""
    if choice != "auto":
        return _shifted(scan, [0, 1] * (choice in ("kspace", "both")), choice in ("image", "both"))
    if checks.find_image_like_axes(kspace) or not checks.has_echo(kspace):
        return scan
    axes = checks.uncentred_axes(kspace)
    contrasts = checks.split_contrast(torch.fft.fftshift(kspace, [axis + 1 for axis in axes]) if axes else kspace)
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
        warnings.warn(
            f"{scan.path}: moved the centre of {subject} from the edge to the middle, as fftshift={found!r} does",
            stacklevel=1,
        )
    return _shifted(scan, axes, split)


def _shifted(scan: Scan, axes: list[int], image: bool) -> Scan:
    if not axes and not image:
        return scan
    depth = scan.geometry.shape[-3] if scan.volume else 1

    def load(index: int) -> np.ndarray:
        # In a volume the third axis is already transformed, so its shifts are an order of slices and a phase.
        frame, position = divmod(index, depth)
        kspace = scan.read(frame * depth + (position + image * (depth // 2)) % depth)
        if axes:
            place = (position + image * (depth // 2)) % depth - depth // 2
            kspace = torch.fft.fftshift(kspace, [axis + 1 for axis in axes]) * np.exp(
                2j * np.pi * (depth // 2) * place / depth
            )
        if image:
            kspace = centred_fft(torch.fft.ifftshift(centred_ifft(kspace), (1, 2))) * kspace.any(0)
        return kspace.numpy()

    mask = scan.mask if scan.mask is None or not axes else torch.fft.fftshift(scan.mask, axes)
    return replace(scan, load=load, mask=mask)
