"""Denoising and deblurring examples from folders of images."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.checks import import_extra
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.estimation import Noise, PoissonGaussian, apply_anscombe, estimate_noise
from torchpdhg.evaluation.experiments import draw_test_noise
from torchpdhg.files.images import is_image
from torchpdhg.nn import Deblurrer, Denoiser
from torchpdhg.operators import Convolution
from torchpdhg.training.data import Draw, Example, TaskData, require_folder
from torchpdhg.training.pages import (
    Page,
    Units,
    cache_by_file,
    estimate_page_noise,
    find_partners,
    list_pages,
    measure_units,
)
from torchpdhg.training.self_supervision import RECORRUPTION, recorrupt

# Shipped inside scikit-image. Its camera.png is left out, for the demo to test on.
PHOTOGRAPHS = (
    "astronaut.png",
    "brick.png",
    "chelsea.png",
    "coins.png",
    "grass.png",
    "gravel.png",
    "motorcycle_left.png",
    "rocket.jpg",
    "coffee.png",
)
# Validation takes at most this much of the middle of a volume.
VALIDATION_VOLUME = (32, 256, 256)


class ImageData(TaskData):
    """The base class of the data modules whose examples are random crops of image files."""

    target_dir: str | None = None

    def __init__(
        self,
        patch_size: int,
        channels: int = 1,
        data_range: tuple[float, float] | None = None,
        ndim: int = 2,
        patch_depth: int = 16,
        **options: Any,
    ) -> None:
        """
        Args:
            patch_size: Side of the training crops.
            channels: Channels of an example. With 1, colour becomes grey, and a hyperstack's channels are pages.
            data_range: The values that count as black and white; by default each file's own.
            ndim: 2 for pictures, 3 for volumes or series, or 1 for the rows of a file as signals.
            patch_depth: The slices or frames in a crop, with `ndim` 3.
        """
        super().__init__(**options)
        require_count(patch_size, "patch_size")
        require_count(channels, "channels")
        require_count(patch_depth, "patch_depth")
        require_choice(ndim, (1, 2, 3), "ndim")
        self.ndim, self._patch_shape = ndim, (patch_depth, patch_size, patch_size)[-ndim:]
        if data_range is not None and not data_range[0] < data_range[1]:
            raise ValueError(f"data_range must be (black, white) with black the lower, not {data_range}")
        self.patch_size, self.channels, self.data_range = patch_size, channels, data_range

    def _list_built_in_files(self) -> list[Path]:
        if self.ndim == 3:
            raise ValueError("the built-in photographs are not volumes; name your files with train_dir")
        folder = Path(import_extra("skimage.data", "train").__path__[0])
        return [folder / name for name in PHOTOGRAPHS]

    def _can_read(self, path: Path) -> bool:
        return is_image(path)

    def _list_sources(self, files: list[Path], training: bool) -> list[Page]:
        pages = [list_pages(path, self.channels, self.ndim) for path in files]
        for first, *_ in pages if training else ():
            if min(first.shape[-2:]) < self.patch_size:
                raise ValueError(
                    f"{first.path} is smaller than patch_size={self.patch_size}; lower it or drop the file"
                )
            if first.shape[0] < self._patch_shape[0]:
                raise ValueError(f"{first.path} has only {first.shape[0]} slices or frames; lower patch_depth to that")
        return [page for each in pages for page in each]

    def _find_units(self, path: Path) -> Units:
        return measure_units(path, self.data_range and tuple(self.data_range))

    def _get_target_dir(self, option: str) -> str | None:
        """Return the folder of targets paired with the input folder option `train_dir`, `val_dir` or `test_dir`."""
        return self.target_dir

    @cached_property
    def _partners(self) -> dict[Path, Path]:
        """A mapping from each input image file to its paired target file."""
        inputs: dict[Path, list[Path]] = {}
        for option, name in self.list_folders():
            if (targets := self._get_target_dir(option)) is not None:
                inputs.setdefault(require_folder("target_dir", targets), []).append(require_folder(option, name))
        return dict(pair for targets, folders in inputs.items() for pair in find_partners(folders, targets).items())

    def _list_groups(self, split: str) -> list[list[Any]]:
        groups = super()._list_groups(split)
        if self.target_dir is not None and not self._partners:
            raise ValueError("target_dir holds the partners of train_dir, which is not set")
        return groups

    def _read_patches(self, draw: Draw, *pages: Page) -> list[Tensor]:
        """Read the same randomly placed, rotated and flipped crop from each image.

        Outside training, read the whole images, or for validation the middle of a volume.
        """
        generator, shape = draw.generator, pages[0].shape
        if not draw.training:
            sides = VALIDATION_VOLUME if self.ndim == 3 and draw.split == "val" else shape
            middle = tuple(slice(max(n - side, 0) // 2, (n + side) // 2) for n, side in zip(shape, sides, strict=True))
            return [page.read(self.channels, middle) for page in pages]
        corner = [int(generator.integers(n - side + 1)) for n, side in zip(shape, self._patch_shape, strict=True)]
        window = tuple(slice(start, start + side) for start, side in zip(corner, self._patch_shape, strict=True))
        patches = torch.stack([page.read(self.channels, window) for page in pages])
        patches = patches.flip(-1) if generator.toss() else patches
        patches = patches.rot90(int(generator.integers(4)), (-2, -1)) if self.ndim > 1 else patches
        return list(patches.flip(-3) if self.ndim == 3 and generator.toss() else patches)

    def _read_clean(self, draw: Draw) -> Tensor:
        return self._find_units(draw.source.path).normalise(self._read_patches(draw, draw.source)[0])


class DenoiseData(ImageData):
    """A Lightning data module for training denoisers, whose inputs are noisy patches and their noise parameters.

    The files are clean and get simulated noise, unless `target_dir` or `noisy` says that they are noisy already.
    The inputs are `(y, sigma)`, plus `gain, offset` for photon counts. For pairs with correlated noise, `sigma` is a
    `Noise`. The built-in data are scikit-image's photos.

    Args:
        patch_size: Side of the training crops.
        noise: Lowest and highest simulated Gaussian noise level, out of 255.
        val_noise: Its level for validation and testing, out of 255.
        photons: Lowest and highest count at white, to simulate Poisson noise too.
        target_dir: The partners of the files, by name: clean ones, or for Noise2Noise (Lehtinen et al. 2018) a second
            noisy take.
        val_target_dir: Those of `val_dir`, if they are not in `target_dir`.
        test_target_dir: Those of `test_dir`, likewise.
        noisy: There are no clean images. Training is then Recorrupted-to-Recorrupted (Pang et al. 2021), which
            needs noise that is independent from pixel to pixel, and the scores only rank models.
        sigma: The level of the files' own Gaussian noise, in their units; by default it is estimated.
    """

    _models = (Denoiser,)

    def __init__(
        self,
        patch_size: int = 48,
        noise: tuple[float, float] = (5, 50),
        val_noise: float = 25,
        photons: tuple[float, float] | None = None,
        target_dir: str | None = None,
        val_target_dir: str | None = None,
        test_target_dir: str | None = None,
        noisy: bool = False,
        sigma: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(patch_size, **options)
        self.noise, self.val_noise, self.photons, self.noisy, self.sigma = noise, val_noise, photons, noisy, sigma
        self.target_dir, self.val_target_dir, self.test_target_dir = target_dir, val_target_dir, test_target_dir
        if noisy and target_dir is not None:
            raise ValueError("noisy says that there are no clean images, but target_dir names some; drop one")
        if (noisy or target_dir) and not self.list_folders():
            raise ValueError("the built-in photographs are clean; name the noisy files with train_dir")
        if photons is not None and not 0 < photons[0] <= photons[1]:
            raise ValueError(f"photons must be a positive lowest and highest count, not {photons}")

    def _get_target_dir(self, option: str) -> str | None:
        return {"val_dir": self.val_target_dir, "test_dir": self.test_target_dir}.get(option) or self.target_dir

    def _can_validate_itself(self, source: Any) -> bool:
        return self.noisy

    def _make_example(self, draw: Draw) -> Example:
        if draw.source.path in self._partners:
            y, target, noise = self._read_pair(draw)
        else:
            y, target, noise = self._recorrupt(draw) if self.noisy else self._add_noise(draw)
        if isinstance(noise, Noise):
            return draw.build_example((y, noise), target, 100 / max(float(noise), 1e-3))
        levels = [torch.tensor(value, dtype=torch.float32) for value in (noise if noise.gain else noise[:1])]
        # The error grows about as the noise level does, so this gives every level a like say.
        return draw.build_example((y, *levels), target, 100 / max((noise.sigma**2 + noise.gain / 2) ** 0.5, 1e-3))

    def _read_pair(self, draw: Draw) -> tuple[Tensor, Tensor, PoissonGaussian | Noise]:
        """Return a patch of a noisy image, the same patch of its target image, and the noisy image's noise model."""
        page = draw.source
        partner = list_pages(self._partners[page.path], self.channels, self.ndim)[page.number]
        noisy, clean = self._read_patches(draw, page, partner)
        # The partner sets the units, unless the two are on different scales.
        alike = page.picture.full_scale == partner.picture.full_scale
        own, units = self._find_units(partner.path if alike else page.path), self._find_units(partner.path)
        record = _estimate_correlated_noise(page, own, self.channels) if self.sigma is None else None
        return own.normalise(noisy), units.normalise(clean), record or self._find_noise(page, own)

    def _add_noise(self, draw: Draw) -> tuple[Tensor, Tensor, PoissonGaussian]:
        """Simulate a noisy patch from a clean one, and return both and the noise's parameters."""
        image, generator = self._read_clean(draw), draw.generator
        sigma = (generator.uniform(*self.noise) if draw.training else self.val_noise) / 255
        counted, noise = image, PoissonGaussian(sigma)
        if self.photons is not None:
            count = draw.choose_level(self.photons)
            counted = torch.from_numpy(generator.poisson(count * image.clamp_min(0).numpy()) / count).float()
            noise = PoissonGaussian(sigma, 1 / count)
        if draw.split in ("test", "predict"):
            return counted + sigma * draw_test_noise(image, draw.source.path, draw.source.number), image, noise
        return counted + sigma * generator.draw_noise(image), image, noise

    def _recorrupt(self, draw: Draw) -> tuple[Tensor, Tensor, PoissonGaussian]:
        """Make a self-supervised Recorrupted-to-Recorrupted pair from a noisy patch: (input, target, noise model)."""
        y, noise = self._read_clean(draw), self._find_noise(draw.source, self._find_units(draw.source.path))
        if draw.split == "predict":
            return y, y, noise
        sigma = noise.sigma
        if noise.gain:
            sigma = 1 / float(apply_anscombe(torch.ones(()), *noise))
            y = sigma * apply_anscombe(y, *noise)
        noisier, target = recorrupt(y, sigma, draw.generator.draw_noise(y))
        return noisier, target, PoissonGaussian(sigma * (1 + RECORRUPTION**2) ** 0.5)

    def _find_noise(self, page: Page, units: Units) -> PoissonGaussian:
        if self.sigma is None:
            return estimate_page_noise(page, units, self.channels)
        return PoissonGaussian(self.sigma / page.picture.full_scale / (units.white - units.black))


@cache_by_file(4096)
def _estimate_correlated_noise(page: Page, units: Units, channels: int) -> Noise | None:
    """Estimate the noise of a whole training image as a model later would, or give None if its spectrum is flat."""
    noise = estimate_noise(units.normalise(page.read(channels))[None], len(page.space))
    return noise if (noise.spectrum != 1).any() else None


class DeblurData(ImageData):
    """A data module for training deblurrers on `(y, kernel)`: noisy patches under a random Gaussian blur kernel.

    Args:
        patch_size: Side of the training crops.
        blur: Lowest and highest standard deviation of the blur along each of its axes, in pixels.
        noise: Noise level, out of 255.
    """

    _models = (Deblurrer,)

    def __init__(
        self,
        patch_size: int = 48,
        blur: tuple[float, float] = (0.7, 2.0),
        noise: float = 2.55,
        **options: Any,
    ) -> None:
        super().__init__(patch_size, **options)
        require_choice(self.ndim, (2,), "ndim of DeblurData", "any in OperatorData, with a Convolution")
        self.blur, self.noise = blur, noise

    def _make_example(self, draw: Draw) -> Example:
        image, generator, reach = self._read_clean(draw), draw.generator, int(np.ceil(3 * self.blur[1]))
        offsets = np.arange(-reach, reach + 1)
        turned = (offsets[:, None] + 1j * offsets) * np.exp(1j * generator.uniform(0, np.pi))
        along, across = generator.uniform(*self.blur, size=2)
        profile = np.exp(-0.5 * ((turned.real / along) ** 2 + (turned.imag / across) ** 2))
        kernel = torch.from_numpy(profile / profile.sum()).float()
        blurred = Convolution(kernel)(image) + self.noise / 255 * generator.draw_noise(image)
        return draw.build_example((blurred, kernel[None]), image)
