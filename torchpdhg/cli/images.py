"""`torchpdhg denoise`, `deblur` and `inpaint`."""

import math
import statistics
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.cli.batch import Job, device_of, jobs_of, model_of, run_jobs, say
from torchpdhg.cli.tiles import Plan, Restore, Tile, Tiling, restore_picture
from torchpdhg.io import dicom
from torchpdhg.io.files import FileError
from torchpdhg.io.images import format_named, is_image, read_image, require_storable, write_image
from torchpdhg.io.picture import Picture
from torchpdhg.nn import Deblurrer, Denoiser
from torchpdhg.noise import Noise, image_noise, noise_model
from torchpdhg.problems import imaging
from torchpdhg.problems.regularizers import HUBER_SHARE, REGULARIZERS

# Networks hold dozens of channels for each pixel, and iterations outside a kernel dozens of copies.
MODEL_TILES, KERNEL_TILES, TORCH_TILES = Tiling(0, 2**20, 64), Tiling(2**24, 2**23, 64), Tiling(2**22, 2**21, 64)
VOLUME_MARGIN = 16
# Default weights as multiples of the noise level of one channel.
DENOISE_WEIGHT, DEBLUR_WEIGHT, INPAINT_WEIGHT = 0.7, 0.05, 0.25
IMPULSE_WEIGHT = 0.6
# The shipped model that takes over from each grey one on colour pictures.
COLOUR_MODELS = {"denoise-lpd": "denoise-colour"}
# The options that a DICOM file records, and that tell one derived series from another.
RECORDED = ("weight", "model", "regularizer", "fidelity", "sigma", "gain", "volume", "gaussian", "padding")


def _run(options: Namespace, plan: Plan, tiling: Tiling) -> int:
    device, volume = device_of(options), getattr(options, "volume", False)
    settings = " ".join(f"{name}={getattr(options, name)}" for name in RECORDED if getattr(options, name, None))

    def process(job: Job) -> None:
        picture = read_image(job.source, job.others)
        kind, depth = require_storable(job.target, picture), _depth(picture) if volume else None
        tiles = tiling if depth is None else tiling._replace(margin=VOLUME_MARGIN)
        result, how = restore_picture(picture, depth, plan, tiles, device, job.target.parent, options.quiet)
        write_image(job.target, result, kind, f"{options.run.__name__} {settings}")
        say(options, f"{job.target}: {how}")

    return run_jobs(options, _jobs(options, volume), process)


def _jobs(options: Namespace, volume: bool) -> list[Job]:
    """The files of a DICOM series go together if they are to be one volume, or one file."""
    one_file = format_named(options.output) in ("NIfTI", "TIFF", "NumPy") and not options.output.is_dir()

    def grouped(paths: list[Path]) -> list[list[Path]]:
        slices = [path for path in paths if (volume or one_file) and dicom.is_dicom(path)]
        return [*([path] for path in paths if path not in slices), *dicom.series_of(slices)]

    jobs = jobs_of(options, is_image, grouped=grouped)
    if one_file and options.input.is_dir():
        if len(jobs) > 1:
            raise FileError(
                options.output, f"is one file, but the input holds {len(jobs)} images or series; name a folder"
            )
        return [jobs[0]._replace(target=options.output)]
    return jobs


def _depth(picture: Picture) -> int | None:
    geometry = picture.geometry
    if geometry.irregular is not None:
        raise FileError(picture.path, f"is no volume: {geometry.irregular}; drop --volume")
    depth = geometry.depth()
    if depth is None and picture.pages > 1:
        names = " and ".join(axis.name for axis in geometry.leading)
        warnings.warn(f"{picture.path}: has no Z axis, only {names}, so each page is restored alone", stacklevel=1)
    return depth if depth is not None and geometry.axes[depth].length > 1 else None


def _solver(
    problem: Callable[..., Any], weight: float, options: Namespace, samples: list[Tensor], **more: Any
) -> Callable[..., tuple[Tensor, str]]:
    settings = {"regularizer": options.regularizer, "tol": options.tol, "max_iter": options.max_iter, **more}
    if options.regularizer == "huber" and len(samples) > 1:
        settings["delta"] = HUBER_SHARE * float(torch.cat([sample.flatten() for sample in samples]).std())

    def solved(pixels: Tensor, *data: Any) -> tuple[Tensor, str]:
        solution = problem(pixels, *data, weight, ndim=pixels.ndim - 1, **settings)
        return solution.x, f"{options.regularizer}, weight {weight:.3g}, {int(solution.iterations)} iterations"

    return solved


def _noise(samples: list[Tensor]) -> float:
    return statistics.median(image_noise(sample.flatten(0, -3)) for sample in samples)


def _weight(options: Namespace, multiple: float, samples: list[Tensor], noise: float | None = None) -> float:
    if options.weight is not None:
        return options.weight
    if noise is None:
        # Even a clean file has rounding noise.
        noise = max(_noise(samples), 1e-3 * max(float((sample - sample.real.min()).abs().max()) for sample in samples))
    shared_norm = options.regularizer not in ("tv_aniso", "wavelet", "ti_wavelet")
    return multiple * noise * math.sqrt(len(samples[0]) if shared_norm else 1)


def _noise_for_model(samples: list[Tensor], picture: Picture, options: Namespace) -> Noise:
    sigma, gain = ((value or 0.0) / picture.full_scale for value in (options.sigma, options.gain))
    if gain or (options.sigma is not None and options.fidelity != "kl"):
        return Noise(sigma, gain)
    return sorted(noise_model(sample, options.fidelity == "kl") for sample in samples)[len(samples) // 2]


def _by_model(model: Any, name: str, noise: Noise, full_scale: int) -> Restore:
    if noise.gain:
        how = f"{name}, photon noise of gain {noise.gain * full_scale:.3g}"
    else:
        how = f"{name}, noise level {noise.sigma * full_scale:.3g}"
    return lambda pixels, _: (model(pixels, noise.sigma, noise.gain or None, noise.offset), how)


def denoise(options: Namespace) -> int:
    model = model_of(options, Denoiser)
    if model is not None and (options.volume or options.fidelity == "l1"):
        raise ValueError("the models remove Gaussian or Poisson noise from 2-D images; drop --volume and --fidelity l1")
    if model is None and options.gain is not None:
        raise ValueError("--gain is for --model; without one, pass --fidelity kl")
    if model is None and options.fidelity == "kl" and options.weight is None:
        raise ValueError("--fidelity kl needs --weight; try 0.1")
    in_colour = model_of(Namespace(**vars(options) | {"model": COLOUR_MODELS.get(options.model)}), Denoiser)

    def plan(samples: list[Tensor], picture: Picture, spacing: Any) -> Restore:
        sigma = None if options.sigma is None else options.sigma / picture.full_scale
        if model is not None:
            colour = in_colour is not None and picture.channels == 3
            colour = colour and any((sample != sample[:1]).any() for sample in samples)
            return _by_model(
                in_colour if colour else model,
                COLOUR_MODELS[options.model] if colour else options.model,
                _noise_for_model(samples, picture, options),
                picture.full_scale,
            )
        impulses = options.fidelity == "l1"
        weight = _weight(options, IMPULSE_WEIGHT if impulses else DENOISE_WEIGHT, samples, 1.0 if impulses else sigma)
        solved = _solver(imaging.denoise, weight, options, samples, fidelity=options.fidelity, spacing=spacing)
        return lambda pixels, _: solved(pixels)

    fused = REGULARIZERS[options.regularizer].first_order and options.fidelity != "kl"
    return _run(options, plan, MODEL_TILES if model is not None else KERNEL_TILES if fused else TORCH_TILES)


def _kernel(options: Namespace) -> Tensor:
    if options.kernel is None:
        reach = math.ceil(3 * options.gaussian)
        profile = torch.exp(-0.5 * (torch.arange(-reach, reach + 1) / options.gaussian) ** 2)
        return torch.outer(profile, profile) / profile.sum() ** 2
    kernel = _one_page(options.kernel)
    if kernel.is_complex() or not kernel.sum() > 0:
        raise FileError(options.kernel, "a blur kernel must be real with a positive sum")
    return kernel / kernel.sum()


def _one_page(path: Path) -> Tensor:
    pages = read_image(path).grey()
    if len(pages) > 1:
        raise FileError(path, f"has {len(pages)} pages, but one serves for all the pages of the input")
    return pages[0, 0]


def deblur(options: Namespace) -> int:
    model, kernel = model_of(options, Deblurrer), _kernel(options).to(device_of(options))

    def by_model(pixels: Tensor, _: Tile) -> tuple[Tensor, str]:
        assert model is not None
        # The network's blur wraps round, so keep the seam away from the picture.
        margin = min(MODEL_TILES.margin, min(pixels.shape[1:]) - 1)
        padded = functional.pad(pixels, [margin] * 4, mode=options.padding.replace("free", "reflect"))
        return model(padded, kernel)[
            :, margin : margin + pixels.shape[1], margin : margin + pixels.shape[2]
        ], options.model

    def plan(samples: list[Tensor], picture: Picture, spacing: Any) -> Restore:
        if model is not None:
            return by_model
        weight = _weight(options, DEBLUR_WEIGHT, samples)
        solved = _solver(imaging.deblur, weight, options, samples, padding=options.padding, spacing=spacing)
        return lambda pixels, _: solved(pixels, kernel)

    tiling = TORCH_TILES if model is None else MODEL_TILES
    tiling = tiling._replace(margin=tiling.margin + 8 * (max(kernel.shape) // 4))
    # A circular blur joins the picture's far edges, which no tile holds together.
    return _run(options, plan, tiling._replace(whole=math.inf) if options.padding == "circular" else tiling)


def inpaint(options: Namespace) -> int:
    shades = _one_page(options.mask).abs()
    known = (shades > shades.max() / 2).to(device_of(options))
    if not known.any():
        raise FileError(options.mask, "is black all over, so no pixel is known; white marks the known ones")

    def plan(samples: list[Tensor], picture: Picture, spacing: Any) -> Restore:
        if known.shape != picture.geometry.shape[-2:]:
            raise ValueError(f"the image is {picture.geometry.shape[-2:]} but the mask is {tuple(known.shape)}")
        # The holes would mislead a noise estimate, so the known pixels are taken as clean.
        brightest = max(float((sample * known if len(samples) == 1 else sample).abs().max()) for sample in samples)
        solved = _solver(
            imaging.inpaint,
            _weight(options, INPAINT_WEIGHT, samples, 0.01 * brightest),
            options,
            samples,
            spacing=spacing,
        )
        return lambda pixels, tile: solved(pixels, known[tile.outer])

    return _run(options, plan, KERNEL_TILES if REGULARIZERS[options.regularizer].first_order else TORCH_TILES)
