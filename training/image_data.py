"""Denoising and deblurring examples from folders of images."""

from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchpdhg.training.data import Draw, Example, TaskData, gaussian_noise
from torchvision.transforms.v2 import functional as transforms

from torchpdhg._checks import import_extra
from torchpdhg.io.images import list_images, read_image
from torchpdhg.operators import Convolution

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


@lru_cache(maxsize=1024)
def _grey(path: Path) -> Tensor:
    return read_image(path).grey()[0].float()


class _ImageData(TaskData):
    patch_size: int

    def _built_in_files(self) -> list[Path]:
        folder = Path(import_extra("skimage.data", "train").__path__[0])
        return [folder / name for name in PHOTOGRAPHS]

    def _find_files(self, folder: Path) -> list[Path]:
        return list_images(folder)

    def _sources(self, files: list[Path], training: bool) -> list[tuple[int, Path]]:
        return list(enumerate(files))

    def _make(self, draw: Draw) -> Example:
        (index, path), _, generator, training = draw
        image = _grey(path)
        if training:
            if min(image.shape[1:]) < self.patch_size:
                raise ValueError(f"{path} is smaller than patch_size={self.patch_size}; lower it or drop the file")
            top, left = (int(generator.integers(length - self.patch_size + 1)) for length in image.shape[1:])
            image = transforms.crop(image, top, left, self.patch_size, self.patch_size)
            image = transforms.horizontal_flip(image) if generator.random() < 0.5 else image
            image = image.rot90(int(generator.integers(4)), (1, 2))
        inputs, weight = self._degrade(image, generator, training)
        return Example(inputs=inputs, target=image, weight=np.float32(weight), name=f"{index:05d}_{path.stem}")

    def _degrade(self, image: Tensor, generator: np.random.Generator, training: bool) -> tuple[Any, float]:
        raise NotImplementedError


class DenoiseData(_ImageData):
    """Grey images with Gaussian noise, as `(y, sigma)`. The built-in data are scikit-image's photographs.

    Args:
        patch_size: Side of the training crops.
        noise: Lowest and highest training noise level, out of 255.
        val_noise: Noise level for validation and testing, out of 255.
    """

    def __init__(
        self,
        patch_size: int = 48,
        noise: tuple[float, float] = (5, 50),
        val_noise: float = 25,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.patch_size, self.noise, self.val_noise = patch_size, noise, val_noise

    def _degrade(self, image: Tensor, generator: np.random.Generator, training: bool) -> tuple[Any, float]:
        sigma = (generator.uniform(*self.noise) if training else self.val_noise) / 255
        noisy = image + sigma * gaussian_noise(image, generator)
        # The error grows about as sigma does, so this gives every level a like say.
        return (noisy, torch.tensor(sigma, dtype=torch.float32)), 100 / max(sigma, 1e-3)


class DeblurData(_ImageData):
    """Grey images under a random Gaussian blur plus noise, as `(y, kernel)`.

    Args:
        patch_size: Side of the training crops.
        blur: Lowest and highest standard deviation of the blur along each of its axes, in pixels.
        noise: Noise level, out of 255.
    """

    def __init__(
        self,
        patch_size: int = 48,
        blur: tuple[float, float] = (0.7, 2.0),
        noise: float = 2.55,
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self.patch_size, self.blur, self.noise = patch_size, blur, noise

    def _degrade(self, image: Tensor, generator: np.random.Generator, training: bool) -> tuple[Any, float]:
        reach = int(np.ceil(3 * self.blur[1]))
        offsets = np.arange(-reach, reach + 1)
        turned = (offsets[:, None] + 1j * offsets) * np.exp(1j * generator.uniform(0, np.pi))
        along, across = generator.uniform(*self.blur, size=2)
        profile = np.exp(-0.5 * ((turned.real / along) ** 2 + (turned.imag / across) ** 2))
        kernel = torch.from_numpy(profile / profile.sum()).float()
        blurred = Convolution(kernel)(image) + self.noise / 255 * gaussian_noise(image, generator)
        return (blurred, kernel[None]), 1000.0
