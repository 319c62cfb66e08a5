"""`torchpdhg denoise`, `deblur` and `inpaint`."""

import itertools
import math
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg._noise import image_noise
from torchpdhg.cli.batch import device_of, model_of, run_over_files, say
from torchpdhg.io.files import FileError
from torchpdhg.io.images import Picture, full_scale, list_images, read_image, require_storable, write_image
from torchpdhg.nn import Deblurrer, Denoiser
from torchpdhg.problems import imaging

TILE, TILE_MARGIN = 512, 64
# Default weights as multiples of the noise level of one channel.
DENOISE_WEIGHT, DEBLUR_WEIGHT, INPAINT_WEIGHT = 0.7, 0.05, 0.25
IMPULSE_WEIGHT = 0.6

# One (C, H, W) page, or a (C, pages, H, W) volume, to its result and a few words on how it was made.
Restore = Callable[[Tensor, Picture], tuple[Tensor, str]]


def _run(options: Namespace, restore: Restore) -> int:
    device = device_of(options)

    def process(source: Path, target: Path) -> None:
        picture = read_image(source)
        require_storable(target, picture)
        volume = getattr(options, "volume", False)
        pages = picture.pixels.transpose(0, 1)[None] if volume else picture.pixels
        restored = torch.empty_like(pages)
        for index, page in enumerate(pages):
            restored[index], how = restore(page.to(device), picture)
        write_image(target, picture.with_pixels(restored[0].transpose(0, 1) if volume else restored))
        say(options, f"{target}: {how}")

    return run_over_files(options, list_images, process)


def _solved(
    problem: Callable[..., Any], weight: float, options: Namespace, *data: Any, **more: Any
) -> tuple[Tensor, str]:
    solution = problem(
        *data, weight, regularizer=options.regularizer, tol=options.tol, max_iter=options.max_iter, **more
    )
    return solution.x, f"{options.regularizer}, weight {weight:.3g}, {int(solution.iterations)} iterations"


def _weight(options: Namespace, multiple: float, page: Tensor, noise: float | None = None) -> float:
    if options.weight is not None:
        return options.weight
    if noise is None:
        # Even a clean file has rounding noise.
        noise = max(image_noise(page.flatten(0, -3)), 1e-3 * float(page.abs().max()))
    shared_norm = options.regularizer not in ("tv_aniso", "wavelet")
    return multiple * noise * math.sqrt(len(page) if shared_norm else 1)


def in_tiles(model: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    """Apply a local model in bounded memory; each tile's margin is computed and dropped."""
    result = torch.empty_like(image)
    spans = [range(0, length, TILE) if length > TILE + 2 * TILE_MARGIN else [0] for length in image.shape[-2:]]
    height, width = (TILE if len(span) > 1 else length for span, length in zip(spans, image.shape[-2:], strict=True))
    for top, left in itertools.product(*spans):
        above, before = min(top, TILE_MARGIN), min(left, TILE_MARGIN)
        tile = image[..., top - above : top + height + TILE_MARGIN, left - before : left + width + TILE_MARGIN]
        result[..., top : top + height, left : left + width] = model(tile)[..., above:, before:][..., :height, :width]
    return result


def denoise(options: Namespace) -> int:
    model = model_of(options, Denoiser)
    if model is not None and (options.volume or options.fidelity != "l2"):
        raise ValueError("the models remove Gaussian noise from 2-D images; drop --volume and --fidelity, or --model")
    if options.fidelity == "kl" and options.weight is None:
        raise ValueError("--fidelity kl needs --weight; try 0.1")

    def restore(page: Tensor, picture: Picture) -> tuple[Tensor, str]:
        sigma = None if options.sigma is None else options.sigma / full_scale(picture.dtype)
        if model is not None:
            level = image_noise(page) if sigma is None else sigma
            result = in_tiles(lambda tile: model(tile, level), page)
            return result, f"{options.model}, noise level {level * full_scale(picture.dtype):.3g}"
        weight = (
            _weight(options, IMPULSE_WEIGHT, page, 1.0)
            if options.fidelity == "l1"
            else _weight(options, DENOISE_WEIGHT, page, sigma)
        )
        return _solved(imaging.denoise, weight, options, page, fidelity=options.fidelity, ndim=page.ndim - 1)

    return _run(options, restore)


def _kernel(options: Namespace) -> Tensor:
    if options.kernel is None:
        reach = math.ceil(3 * options.gaussian)
        profile = torch.exp(-0.5 * (torch.arange(-reach, reach + 1) / options.gaussian) ** 2)
        return torch.outer(profile, profile) / profile.sum() ** 2
    kernel = read_image(options.kernel).grey()[0, 0]
    if kernel.is_complex() or not kernel.sum() > 0:
        raise FileError(options.kernel, "a blur kernel must be real with a positive sum")
    return kernel / kernel.sum()


def deblur(options: Namespace) -> int:
    model, kernel = model_of(options, Deblurrer), _kernel(options).to(device_of(options))

    def restore(page: Tensor, picture: Picture) -> tuple[Tensor, str]:
        if model is None:
            weight = _weight(options, DEBLUR_WEIGHT, page)
            return _solved(imaging.deblur, weight, options, page, kernel, padding=options.padding)
        # The network's blur wraps round, so keep the seam away from the picture.
        margin = min(TILE_MARGIN, min(page.shape[1:]) - 1)
        padded = functional.pad(page, [margin] * 4, mode=options.padding)
        result = in_tiles(lambda tile: model(tile, kernel), padded)
        return result[:, margin : margin + page.shape[1], margin : margin + page.shape[2]], options.model

    return _run(options, restore)


def inpaint(options: Namespace) -> int:
    shades = read_image(options.mask).grey()[0, 0].abs()
    known = (shades > shades.max() / 2).to(device_of(options))
    if not known.any():
        raise FileError(options.mask, "is black all over, so no pixel is known; white marks the known ones")

    def restore(page: Tensor, picture: Picture) -> tuple[Tensor, str]:
        if known.shape != page.shape[1:]:
            raise ValueError(f"the image is {tuple(page.shape[1:])} but the mask is {tuple(known.shape)}")
        # The holes would mislead a noise estimate, so the known pixels are taken as clean.
        weight = _weight(options, INPAINT_WEIGHT, page, 0.01 * float((page * known).abs().max()))
        return _solved(imaging.inpaint, weight, options, page, known)

    return _run(options, restore)
