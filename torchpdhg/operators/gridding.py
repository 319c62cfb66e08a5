"""The non-uniform Fourier transform: by finufft on the CPU, by cufinufft on CUDA, and in torch anywhere.

Outside the operator, images are (L, *shape), samples are (L, S), and points are (S, ndim) in cycles per field of view.
"""

import importlib.util
import itertools
import math
import sys
import warnings
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import can_synchronise, is_eager_cpu, is_on_host, is_transformed
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad, find_fast_length

# The kernel is exp(SHARPNESS·width·(√(1 − z²) − 1)) on a grid twice as fine (Barnett, Magland and af Klinteberg 2019).
SHARPNESS, QUADRATURE = 2.3, 400
# The error that the libraries estimate is exceeded by up to this factor.
MARGIN = 4


def apply_nufft(value: Tensor, points: Tensor, shape: Sequence[int], tolerance: float, adjoint: bool) -> Tensor:
    """Apply the non-uniform FFT at these points, or its adjoint, differentiably in the value and in the points."""
    if torch.compiler.is_compiling() or is_transformed():
        return run_gridding(value, points, shape, tolerance, adjoint)
    return _Transform.apply(value, points, tuple(shape), tolerance, adjoint)


class _Transform(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, points: Tensor, *options: Any) -> Tensor:
        ctx.save_for_backward(value if points.requires_grad else None, points)
        ctx.options = options
        if is_on_host(value):
            by_library = is_eager_cpu(value) and has_finufft()
        else:
            by_library = can_synchronise(value) and is_cufinufft_working(value.device, len(options[0]))
        return (run_finufft if by_library else run_gridding)(value, points, *options)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        (value, points), (shape, tolerance, adjoint) = ctx.saved_tensors, ctx.options
        pulled = apply_nufft(seed, points, shape, tolerance, not adjoint) if ctx.needs_input_grad[0] else None
        if not ctx.needs_input_grad[1]:
            return pulled, None, None, None, None
        # A sample's derivative along an axis is the transform of the image times its position on that axis.
        (image, samples), slopes = (seed, value) if adjoint else (value, seed), []
        for axis, length in enumerate(shape):
            places = (torch.arange(length, device=image.device) - length // 2).to(tree.real_dtype(image))
            turned = image * (-2j * math.pi / length * places).reshape(-1, *[1] * (len(shape) - axis - 1))
            slopes.append(tree.real_product(samples, apply_nufft(turned, points, shape, tolerance, False)).sum(0))
        return pulled, torch.stack(slopes, 1).to(points.dtype), None, None, None


def has_finufft() -> bool:
    """Whether finufft is installed and safe. On macOS its second OpenMP runtime would end the process."""
    return sys.platform != "darwin" and importlib.util.find_spec("finufft") is not None


def has_cufinufft(device: torch.device) -> bool:
    return device.type == "cuda" and importlib.util.find_spec("cufinufft") is not None


@cache
def is_cufinufft_working(device: torch.device, ndim: int) -> bool:
    """Whether cufinufft is installed, and agrees with torch on a tiny problem in both directions."""
    if not has_cufinufft(device):
        return False
    shape, generator = (9, 10, 8)[:ndim], torch.Generator("cpu").manual_seed(0)
    points, image, samples = (
        torch.randn(size, dtype=dtype, generator=generator, device="cpu").to(device)
        for size, dtype in [((5, ndim), torch.float32), ((2, *shape), torch.cfloat), ((2, 5), torch.cfloat)]
    )
    try:
        for value, adjoint in [(image, False), (samples, True)]:
            both = (way(value, points, shape, 1e-4, adjoint) for way in (run_finufft, run_gridding))
            torch.testing.assert_close(*both, rtol=0, atol=2e-3)
    except Exception as error:  # A library that was built for another CUDA can raise anything.
        cause = " ".join(str(error).split())[:200]
        warnings.warn(f"cufinufft failed its check on {device}, so torch runs instead: {cause}", stacklevel=2)
        return False
    return True


def _get_cuda_options(device: torch.device) -> dict[str, int]:
    return {"gpu_device_id": device.index, "gpu_stream": torch.cuda.current_stream(device).cuda_stream}


def run_finufft(value: Tensor, points: Tensor, shape: Sequence[int], tolerance: float, adjoint: bool) -> Tensor:
    """Compute the non-uniform FFT or its adjoint by finufft on the CPU's arrays, or by cufinufft on CUDA tensors."""
    host, threads = is_on_host(value), torch.get_num_threads() if value.numel() > 2**14 else 1
    # In float32 the points alone would be off by the image's side times the rounding error.
    dtype = value.dtype if tolerance > 1e-6 * max(shape) else torch.complex128
    angles = points.detach().double() * 2 * math.pi / torch.tensor(shape, device=points.device)
    angles = angles.T.to(dtype.to_real()).contiguous()
    plan = importlib.import_module("finufft" if host else "cufinufft").Plan(
        1 if adjoint else 2,
        tuple(shape),
        len(value),
        max(tolerance / MARGIN, 1e-14),
        1 if adjoint else -1,
        str(dtype).removeprefix("torch."),
        upsampfac=2.0,
        **({"nthreads": threads} if host else _get_cuda_options(value.device)),
    )
    given = value.detach().to(dtype).resolve_conj().resolve_neg().contiguous()
    plan.setpts(*(angles.numpy() if host else angles))
    result = torch.from_numpy(plan.execute(given.numpy())) if host else plan.execute(given)
    return result.reshape(len(value), *(shape if adjoint else [-1])).to(value.dtype) / math.sqrt(math.prod(shape))


def run_gridding(value: Tensor, points: Tensor, shape: Sequence[int], tolerance: float, adjoint: bool) -> Tensor:
    """Compute the non-uniform FFT or its adjoint in torch, by interpolating on a grid that is twice as fine."""
    width, axes = min(math.ceil(math.log10(MARGIN / tolerance)) + 1, 16), tuple(range(-len(shape), 0))
    grid = [find_fast_length(2 * max(length, width)) for length in shape]
    taps = _list_taps(points, shape, grid, width, value)
    if adjoint:
        spectrum = value.new_zeros((len(value), math.prod(grid)))
        for index, weights in taps:
            spectrum = spectrum.index_add(1, index.flatten(), (value[..., None] * weights).flatten(1))
        image = crop_or_pad(centred_ifft(spectrum.unflatten(1, grid), axes), shape, centred=True)
        return _deapodise(image, grid, width)
    spectrum = centred_fft(crop_or_pad(_deapodise(value, grid, width), grid, centred=True), axes).flatten(1)
    samples = value.new_zeros((len(value), len(points)))
    for index, weights in taps:
        samples = samples + (spectrum[:, index] * weights).sum(-1)
    return samples


def _evaluate_kernel(distance: Tensor, width: int) -> Tensor:
    return torch.exp(SHARPNESS * width * ((1 - (2 * distance / width) ** 2).clamp_min(1e-12).sqrt() - 1))


def _list_taps(
    points: Tensor, shape: Sequence[int], grid: Sequence[int], width: int, like: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the indices and weights of the grid entries round each point, as (S, width), a line at a time."""
    indices, weights = [], []
    for axis, (length, fine) in enumerate(zip(shape, grid, strict=True)):
        place = tree.double(points[:, axis, None]) * (fine / length) + fine // 2
        near = (place.detach() - width / 2).ceil() + torch.arange(width, device=points.device)
        indices.append(near.long() % fine * math.prod(grid[axis + 1 :]))
        weights.append(_evaluate_kernel(near - place, width).to(tree.real_dtype(like)))
    for line in itertools.product(range(width), repeat=len(shape) - 1):
        index, weight = indices[-1], weights[-1]
        for axis, offset in enumerate(line):
            index, weight = index + indices[axis][:, offset, None], weight * weights[axis][:, offset, None]
        yield index, weight


def _deapodise(image: Tensor, grid: Sequence[int], width: int) -> Tensor:
    """Divide an image by the Fourier transform of the gridding kernel."""
    wide: dict[str, Any] = {"dtype": tree.widest(image), "device": image.device}
    nodes = ((torch.arange(QUADRATURE, **wide) + 0.5) / QUADRATURE - 0.5) * width
    for axis, fine in enumerate(grid, -len(grid)):
        length = image.shape[axis]
        places = (torch.arange(length, **wide) - length // 2) / fine
        response = (torch.cos(2 * math.pi * places[:, None] * nodes) * _evaluate_kernel(nodes, width)).mean(1) * width
        gain = (math.sqrt(fine / length) / response).to(tree.real_dtype(image))
        image = image * gain.reshape(-1, *[1] * (-axis - 1))
    return image
