"""The rules of each kind of experiment: how a file is degraded, what it is scored against, and how results are kept."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core.checks import as_tensor, import_extra
from torchpdhg.core.scalars import derive_seed
from torchpdhg.evaluation.methods import Method, call_method, check_image
from torchpdhg.files.images import is_image, read_image, write_picture
from torchpdhg.imaging.deblurring import deblur
from torchpdhg.imaging.denoising import denoise
from torchpdhg.imaging.networks import Deblurrer, Denoiser
from torchpdhg.mri.networks import MRIReconstructor
from torchpdhg.mri.pipeline import MRIPipeline
from torchpdhg.mri.reading import is_kspace_file
from torchpdhg.mri.retrospective import Undersampled, choose_sets, combine_and_crop, open_full_scan
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.operators import Convolution, Identity, Sense
from torchpdhg.operators.fourier import centred_ifft
from torchpdhg.storage.reading import FileError
from torchpdhg.storage.writing import Transaction

BITMAPS = (".png", ".jpg", ".jpeg", ".bmp")


class Case(NamedTuple):
    """One file at one acceleration or noise level, ready for each method to try."""

    # (slices or pages, channels, H, W), on the CPU.
    target: Tensor
    data_range: float
    # For each slice or page, a function that runs a method on it and gives the image that is to be scored.
    trials: Iterator[Callable[[Method], Tensor]]
    write: Callable[[Path, Tensor, Transaction], None]


class Experiment(ABC):
    """A kind of experiment, which makes a `Case` of each file at each level."""

    # The method that does nothing, the wrappers that do the whole task, and what the level is called.
    baseline: str
    networks: tuple[type, ...]
    column: str
    # The files that all cases read.
    sources: tuple[Path, ...] = ()

    @abstractmethod
    def reads(self, path: Path) -> bool:
        """Tell whether a file is of a format that this experiment takes."""

    @abstractmethod
    def choose_suffix(self, path: Path) -> str:
        """Choose the suffix of the results for a file."""

    @abstractmethod
    def label(self, level: float) -> str:
        """Name a level, for a folder or a message."""

    @abstractmethod
    def open(self, path: Path, level: float) -> AbstractContextManager[Case]:
        """Read a file and degrade it."""


class MRIExperiment(Experiment):
    """Reconstruction of undersampled scans, by fastMRI's rules. The options are those of the MRI pipeline."""

    baseline, networks, column = "zero-filled", (MRIReconstructor, Reconstructor), "acceleration"

    def __init__(self, device: torch.device, **options: Any) -> None:
        self.device = device
        self.options: dict[str, Any] = options | {"device": device}
        # Wrong options are found before any work.
        MRIPipeline(**self.options)
        self.h5py = import_extra("h5py", "mri")

    def reads(self, path: Path) -> bool:
        return is_kspace_file(path)

    def choose_suffix(self, path: Path) -> str:
        return ".h5"

    def label(self, level: float) -> str:
        return f"{level:g}x"

    @contextmanager
    def open(self, path: Path, level: float) -> Iterator[Case]:
        with open_full_scan(path, level, **self.options) as scan:
            target = scan.read_targets()
            trials = (partial(self._reconstruct, scan.undersample(index)) for index in range(len(target)))
            yield Case(target, float(target.max()), trials, self._write)

    def _reconstruct(self, given: Undersampled, method: Method) -> Tensor:
        frames, kspace, mask, sets, scale = given
        if method.regularizer is not None:
            return MRIPipeline(regularizer=method.regularizer, device=self.device).solve(frames).images.abs()
        scan, maps = frames.survey.scan, choose_sets(method.call, sets)
        # One image, whole or cropped, or one for each set of maps.
        shapes = [kspace[:, :1].shape, (1, 1, *scan.image_shape), *[sets[:, :, 0].shape] * (maps.ndim == 5)]
        if method.call is None or not scale:
            images = centred_ifft(kspace)
        else:
            inputs = {"kspace": kspace, "mask": mask, "maps": maps}
            images = call_method(method, shapes, lambda: Sense(maps.clone(), mask.clone()), **inputs)
        return scale * combine_and_crop(images, scan.grid, scan.image_shape)[0]

    def _write(self, path: Path, result: Tensor, transaction: Transaction) -> None:
        with transaction.open_file(path) as file, self.h5py.File(file, "w") as output:
            output["reconstruction"] = result[:, 0].numpy()


class PictureExperiment(Experiment):
    """Denoising, or with a kernel circular deblurring. The noise is not clipped, and results are clipped to [0, 1]."""

    baseline, column = "input", "sigma"

    def __init__(self, device: torch.device, seed: int, kernel: Any) -> None:
        self.device, self.seed = device, seed
        self.networks = (Denoiser if kernel is None else Deblurrer, Reconstructor)
        if isinstance(kernel, (str, os.PathLike)):
            self.sources, kernel = (Path(kernel),), read_image(kernel).grey().squeeze((0, 1))
        if kernel is not None:
            kernel = as_tensor(kernel, "kernel").detach()
            if kernel.ndim != 2 or kernel.is_complex() or not 0 < (total := float(kernel.sum())) < math.inf:
                raise ValueError("kernel= must be one real 2-D array with a positive, finite sum")
            kernel = (kernel / total).float().cpu()
        self.kernel: Tensor | None = kernel

    def reads(self, path: Path) -> bool:
        return is_image(path) and path.resolve() not in [own.resolve() for own in self.sources]

    def choose_suffix(self, path: Path) -> str:
        return ".png" if path.suffix.lower() in BITMAPS else ".npy"

    def label(self, level: float) -> str:
        return f"sigma{level:g}"

    @contextmanager
    def open(self, path: Path, level: float) -> Iterator[Case]:
        with read_image(path) as stored:
            picture = stored.without_ink()
            if (pixels := picture.pixels).is_complex():
                raise FileError(path, "is complex, and so no picture; for k-space, pass acceleration=")
            if not pixels.any():
                raise FileError(path, "is black all over, so it has no NMSE")
            black, white = (0.0, 1.0) if picture.full_scale > 1 and picture.dtype.itemsize == 1 else _find_units(pixels)
            target, sigma = ((pixels - black) / (white - black)).float(), level / 255

            def degrade(page: int) -> Callable[[Method], Tensor]:
                clean = target[page][None]
                blurred = clean if self.kernel is None else Convolution(self.kernel)(clean)
                y = blurred + sigma * draw_test_noise(clean, path, page, self.seed)
                return partial(self._restore, y.to(self.device), sigma)

            def write(name: Path, result: Tensor, transaction: Transaction) -> None:
                write_picture(name, picture.with_pixels(black + (white - black) * result.to(pixels)), transaction)

            yield Case(target, 1.0, map(degrade, range(len(target))), write)

    def _restore(self, y: Tensor, sigma: float, method: Method) -> Tensor:
        blur: dict[str, Any] = {} if self.kernel is None else {"kernel": self.kernel.to(y.device)}
        if method.regularizer is not None:
            solve: Any = partial(deblur, padding="circular", as_given=True, **blur) if blur else denoise
            image = check_image(solve(y, noise=sigma, regularizer=method.regularizer), [y.shape])
        else:
            operator = (lambda: Convolution(blur["kernel"].clone())) if blur else Identity
            image = y if method.call is None else call_method(method, [y.shape], operator, y=y, **blur, sigma=sigma)
        if image.is_complex():
            raise ValueError("the result is complex, but the picture is real")
        return image[0].clamp(0, 1)


def _find_units(pixels: Tensor) -> tuple[float, float]:
    """Find the values that count as black and white: 0 and 1 or 255 if the pixels fit those, or else their range."""
    low, high = map(float, pixels.aminmax())
    white = next((white for white in (1.0, 255.0) if low >= 0 and white / 4 <= high <= white), None)
    return (0.0, white) if white else (low, high) if high > low else (min(low, 0.0), max(high, 0.0))


def draw_test_noise(like: Tensor, path: Path, page: int, seed: int = 0) -> Tensor:
    """Draw the unit Gaussian noise for one page of a test picture, which depends only on its name and the seed."""
    generator = torch.Generator("cpu").manual_seed(derive_seed(f"{path.name} {page}", seed))
    return torch.randn(like.shape, dtype=torch.float32, generator=generator, device="cpu")
