"""The non-uniform Fourier transform: by finufft on the CPU, by cufinufft on CUDA, and in torch anywhere.

Outside the operator, images are (L, *shape), samples are (L, S), and points are (S, ndim) in cycles per field of view.
"""

import importlib.util
import itertools
import math
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, Self, cast
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchpdhg.core import fft, tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_device, require_finite, require_nonnegative
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import can_synchronise, is_eager_cpu, is_on_host, is_readable, is_transformed
from torchpdhg.core.linalg import apply_linear
from torchpdhg.core.module import get_kind, match_precision
from torchpdhg.core.preparation import compute_once
from torchpdhg.core.scalars import is_number, require_count
from torchpdhg.kernels.lanczos import estimate_norm
from torchpdhg.operators.base import LinearOperator, make_traits
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad, find_fast_length, taper_psf
from torchpdhg.operators.probing import make_flat_spectrum
from torchpdhg.operators.sense import Coils

# The kernel is exp(SHARPNESS·width·(√(1 − z²) − 1)) on a grid twice as fine (Barnett, Magland and af Klinteberg 2019).
SHARPNESS, QUADRATURE = 2.3, 400
# The error that the libraries estimate is exceeded by up to this factor.
MARGIN = 4
# Both directions and the doubled grid of `normal`, and one to spare. Each holds a fine grid outside torch's allocator.
KEPT_PLANS = 4
# finufft's coarser grid needs a wider kernel. Rounding lets it reach these accuracies, and it is faster up to so many
# points for each pixel, by the number of axes.
COARSE_ACCURACY, COARSE_DENSITY = {torch.complex64: 2e-4, torch.complex128: 1e-7}, {1: 0.0, 2: 2.0, 3: 0.2}


def apply_nufft(
    value: Tensor, points: Tensor, shape: Sequence[int], tolerance: float, adjoint: bool, plans: "Plans"
) -> Tensor:
    """Apply the non-uniform FFT at these points, or its adjoint, differentiably in the value and in the points."""
    if torch.compiler.is_compiling() or is_transformed():
        return run_gridding(value, points, shape, tolerance, adjoint)
    return _Transform.apply(value, points, plans, tuple(shape), tolerance, adjoint)


class _Transform(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, points: Tensor, plans: "Plans", *options: Any) -> Tensor:
        ctx.save_for_backward(value if points.requires_grad else None, points)
        ctx.plans, ctx.options = plans, options
        if is_on_host(value):
            by_library = is_eager_cpu(value) and has_finufft()
        else:
            # Setting a plan's points waits for the device, so a CUDA graph records the torch path.
            by_library = can_synchronise(value) and is_cufinufft_working(value.device, len(options[0]))
        return (partial(run_finufft, plans=plans) if by_library else run_gridding)(value, points, *options)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        (value, points), (shape, tolerance, adjoint) = ctx.saved_tensors, ctx.options
        pulled = (
            apply_nufft(seed, points, shape, tolerance, not adjoint, ctx.plans) if ctx.needs_input_grad[0] else None
        )
        if not ctx.needs_input_grad[1]:
            return pulled, None, None, None, None, None
        # A sample's derivative along an axis is the transform of the image times its position on that axis.
        (image, samples), slopes = (seed, value) if adjoint else (value, seed), []
        for axis, length in enumerate(shape):
            places = (torch.arange(length, device=image.device) - length // 2).to(tree.real_dtype(image))
            turned = image * (-2j * math.pi / length * places).reshape(-1, *[1] * (len(shape) - axis - 1))
            moved = apply_nufft(turned, points, shape, tolerance, False, ctx.plans)
            slopes.append(tree.real_product(samples, moved).sum(0))
        return pulled, torch.stack(slopes, 1).to(points.dtype), None, None, None, None


def has_finufft() -> bool:
    """Whether finufft is installed and usable, which excludes macOS, where its second OpenMP runtime would crash."""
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


class Plans:
    """The plans of cufinufft that an operator keeps between calls, each with a copy of the points that it was given.

    Shallow copies of the operator share them. They lie beside this object, so that a deep copy or a pickle starts with
    none, and operators that differ only in their plans count as equal.
    """

    def execute(self, settings: tuple[Any, ...], angles: Tensor, value: Tensor) -> Tensor:
        """Transform `value` at the points `angles` on torch's current stream, by a plan with these settings."""
        options = _get_cuda_options(value.device)
        key = *settings, angles.shape, *options.values()
        with _PLANNING:
            kept: Any = _PLANS.setdefault(self, {})
            # A plan that raises is not put back.
            plan, known = kept.pop(key, None) or _make_plan(settings, options, angles)
            # Values are compared, since points can change with no trace, as through `.data`. The wait also tells a
            # prepared call not to capture this.
            if not torch.equal(known, angles):
                # A plan keeps alive every array that it was ever given, so it always gets the same memory.
                plan.setpts(*known.copy_(angles))
            result = plan.execute(value)
            _PLANS[self] = dict([*kept.items(), (key, (plan, known))][-KEPT_PLANS:])
        return result


# Each operator's plans, from the least to the most recently used. A plan has working memory, so threads take turns.
_PLANS, _PLANNING = WeakKeyDictionary[Plans, dict[Any, tuple[Any, Tensor]]](), threading.Lock()


def _make_plan(settings: tuple[Any, ...], options: dict[str, int], angles: Tensor) -> tuple[Any, Tensor]:
    """Make a plan of cufinufft, and the memory for its points, which as yet equals no points."""
    with torch.inference_mode(False):
        known = torch.full(angles.shape, math.nan, dtype=angles.dtype, device=angles.device)
    return importlib.import_module("cufinufft").Plan(*settings, upsampfac=2.0, **options), known


def run_finufft(
    value: Tensor, points: Tensor, shape: Sequence[int], tolerance: float, adjoint: bool, plans: Plans | None = None
) -> Tensor:
    """Compute the non-uniform FFT or its adjoint by finufft on the CPU's arrays, or by cufinufft on CUDA tensors."""
    # In float32 the points alone would be off by the image's side times the rounding error.
    dtype = value.dtype if tolerance > 1e-6 * max(shape) else torch.complex128
    angles = points.detach().double() * 2 * math.pi / get_constant(tuple(shape), points, torch.int64)
    angles = angles.T.to(dtype.to_real()).contiguous()
    kind, sign, accuracy = 1 if adjoint else 2, 1 if adjoint else -1, max(tolerance / MARGIN, 1e-14)
    settings = kind, tuple(shape), len(value), accuracy, sign, str(dtype).removeprefix("torch.")
    given = value.detach().to(dtype).resolve_conj().resolve_neg().contiguous()
    if is_on_host(value):
        threads = torch.get_num_threads() if value.numel() > 2**14 else 1
        sparse = accuracy >= COARSE_ACCURACY[dtype] and len(points) <= COARSE_DENSITY[len(shape)] * math.prod(shape)
        plan = importlib.import_module("finufft").Plan(*settings, upsampfac=1.25 if sparse else 2.0, nthreads=threads)
        plan.setpts(*angles.numpy())
        result = torch.from_numpy(plan.execute(given.numpy()))
    else:
        result = (plans or Plans()).execute(settings, angles, given)
    return result.reshape(len(value), *(shape if adjoint else [-1])).to(value.dtype) / math.sqrt(math.prod(shape))


def run_gridding(value: Tensor, points: Tensor, shape: Sequence[int], tolerance: float, adjoint: bool) -> Tensor:
    """Compute the non-uniform FFT or its adjoint in plain torch, by gridding with twofold oversampling."""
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
    """Yield the flat grid indices and gridding weights around each k-space point, one row of the stencil at a time."""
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


TOLERANCES = {torch.complex64: 1e-6, torch.complex128: 1e-12}
# Points may lie this many cycles beyond the edge of k-space, as measured ones do.
OVERSHOOT = 1.0
# On the CPU, padded images are transformed this many entries at a time, which bounds memory and stays in cache.
CHUNK_ENTRIES = 2**19


class NUFFT(LinearOperator):
    """The non-uniform FFT of (…, *shape) images: y(t) = Σₙ x[n]·exp(−2πi·Σₖ tₖ(nₖ − Nₖ//2)/Nₖ) / √ΠN, as (…, *samples).

    On whole numbers it equals `FFT`. It runs by finufft or cufinufft where they are installed, and otherwise in torch.
    `normal` is a Toeplitz product, which takes FFTs only (Wajer and Pruessmann 2001). Gradients reach the trajectory.

    Args:
        trajectory: (*samples, ndim), in cycles per field of view. Entry k of its last axis goes with image axis k.
        shape: The images' last one to three axes.
        weights: One for each sample, such as `mri.density_compensation`. The samples are multiplied by their roots, so
            that ‖Ax − √weights·y‖² is the weighted error.
        tolerance: The relative error; by default 1e-6 in single precision and 1e-12 in double.
        batched: Whether the trajectory's first axis is the batch, so that each image has its own points.

    >>> NUFFT(torch.tensor([[0.0, 0.0], [0.5, 1.0]]), (4, 4))(torch.ones(1, 4, 4)).abs().round()
    tensor([[4., 0.]])
    """

    traits = make_traits(cheap_normal=True)
    trajectory: Tensor
    weights: Tensor | None
    # In a specialised copy, the eigenvalues of the circulant that holds the normal operator.
    _eigenvalues: Tensor | None

    def __init__(
        self,
        trajectory: Any,
        shape: Sequence[int],
        *,
        weights: Any = None,
        tolerance: float | None = None,
        batched: bool = False,
    ) -> None:
        super().__init__()
        if tolerance is not None and not (is_number(tolerance) and 0 < tolerance < 1):
            raise ValueError(f"tolerance must lie between 0 and 1, not {tolerance!r}")
        self.shape, self.tolerance, self.batched = as_image_shape(shape), tolerance, batched
        self._keep("trajectory", as_trajectory(trajectory, self.shape, batched), trajectory)
        if (given := weights) is not None:
            require_nonnegative(weights := as_tensor(weights, "weights"), "weights")
            require_broadcast(weights, "weights", self.trajectory.shape[:-1], "the samples")
            if not (weights.requires_grad or isinstance(weights, nn.Parameter)):
                weights = weights.expand(self.trajectory.shape[:-1]).contiguous()
        self._keep("weights", weights, given)
        self.register_buffer("_eigenvalues", None, persistent=False)
        self._plans = Plans()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # The plans hold memory on the device that the operator may be leaving.
        self._plans = Plans()
        return super()._apply(fn, recurse)

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        held = self._get_own_tensors() | ({} if self.weights is None else {"weights": self._expand_weights()})
        return self._replace(**{name: value[index] for name, value in held.items() if self.batched})

    @property
    def samples(self) -> tuple[int, ...]:
        return tuple(self.trajectory.shape[self.batched : -1])

    def forward(self, x: Tensor) -> Tensor:
        return self._weigh(self._transform(self._check(x, self.shape, "images"), self.shape, False))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(self._weigh(self._check(y, self.samples, "samples")), self.shape, True)

    def normal(self, x: Tensor) -> Tensor:
        x = self._check(x, self.shape, "images")
        if self._find_grid(x) is not None:
            images = x.reshape(-1, 1, *self.shape)
            return self._filter_coils(images, images.new_ones((1, 1, *self.shape))).reshape(x.shape)
        response = self._embed_in_circulant(x) if self._eigenvalues is None else self._eigenvalues
        groups = x.reshape(len(response), -1, *self.shape)
        if not is_on_host(x):
            return _multiply_toeplitz(groups, response[:, None], self.shape).reshape(x.shape)
        count = max(CHUNK_ENTRIES // response[0].numel(), 1)
        pairs = zip(groups, response, strict=True)
        parts = [_multiply_toeplitz(part, gains, self.shape) for group, gains in pairs for part in group.split(count)]
        return torch.cat(parts).reshape(x.shape)

    def _make_range_zeros(self, x: Tensor) -> Tensor:
        x = self._check(x, self.shape, "images")
        return x.new_zeros(()).expand(*x.shape[: -len(self.shape)], *self.samples)

    def _apply_normal_after(self, inner: LinearOperator, x: Any) -> Any:
        if get_kind(inner) is Coils and x.ndim == 4 and self._find_grid(x) is not None:
            maps = cast(Coils, inner)._align_maps(x, 1)
            if not maps.requires_grad:
                return self._filter_coils(x := self._check(x, self.shape, "images"), maps.to(x.dtype))
        return super()._apply_normal_after(inner, x)

    def _find_grid(self, x: Tensor) -> Any:
        """Plan the FFT of the CPU's kernel for `normal` if that applies, as to planes with constant eigenvalues."""
        response = self._eigenvalues
        if response is None or response.ndim != 3 or response.requires_grad or not is_eager_cpu(x) or is_transformed():
            return None
        from torchpdhg.kernels.cpu.sense import Grid

        return (
            Grid.build(response.shape[1:], response.dtype)
            if tree.real_dtype(x) == response.dtype and x.numel()
            else None
        )

    def _filter_coils(self, x: Tensor, maps: Tensor) -> Tensor:
        """Apply the normal operator to (B, 1, H, W) images as (B or 1, coils, H, W) maps see them, by the kernel."""
        from torchpdhg.kernels.cpu.sense import Strips

        grid, response = self._find_grid(x), cast(Tensor, self._eigenvalues)
        # The table lies beside the operator, so that it is neither copied nor saved with it.
        if (kept := _GAINS.get(self)) is None or kept[0] is not response:
            kept = _GAINS[self] = response, grid.arrange_gains(response[:, None] / response[0].numel())
        apply = partial(Strips(maps[:, None], grid).normal, gains=kept[1])
        return apply_linear(apply, apply, x)

    def _weigh(self, samples: Tensor) -> Tensor:
        if self.weights is None:
            return samples
        weights = self._expand_weights()
        shape = *weights.shape[: self.batched], *[1] * (samples.ndim - weights.ndim), *self.samples
        return samples * match_precision(weights, samples).sqrt().reshape(shape)

    def _expand_weights(self) -> Tensor:
        weights, shape = cast(Tensor, self.weights), self.trajectory.shape[:-1]
        return weights if weights.shape == shape else weights.expand(shape)

    def _check(self, value: Tensor, trailing: tuple[int, ...], name: str) -> Tensor:
        require_device(self.trajectory, "trajectory", value, f"the {name}")
        leading = value.shape[: value.ndim - len(trailing)]
        if value.shape[len(leading) :] != trailing or (self.batched and leading[:1] != self.trajectory.shape[:1]):
            wanted = ", ".join(map(str, [*self.trajectory.shape[: self.batched], "…", *trailing]))
            raise ValueError(
                f"a trajectory of shape {tuple(self.trajectory.shape)} for shape={self.shape} needs {name} of "
                f"shape ({wanted}), not {tuple(value.shape)}"
            )
        return value.to(torch.promote_types(value.dtype, torch.complex64))

    def _transform(self, value: Tensor, grid: Sequence[int], adjoint: bool) -> Tensor:
        """Apply the unweighted NUFFT or its adjoint for an image of size `grid`, keeping the size of a pixel."""
        inner, outer = (self.samples, grid) if adjoint else (grid, self.samples)
        points = self.trajectory.reshape(-1, math.prod(self.samples), len(grid))
        if tuple(grid) != self.shape:
            points = torch.stack([tree.double(points[..., k]) * (n / self.shape[k]) for k, n in enumerate(grid)], -1)
        groups = value.reshape(len(points), -1, *([points.shape[1]] if adjoint else grid))
        tolerance = self.tolerance or TOLERANCES[value.dtype]
        results = [
            apply_nufft(*pair, grid, tolerance, adjoint, self._plans) for pair in zip(groups, points, strict=True)
        ]
        return torch.stack(results).reshape(*value.shape[: value.ndim - len(inner)], *outer)

    def _compute_psf(self, weights: Tensor, grid: Sequence[int]) -> Tensor:
        """Compute each trajectory's centred point spread function (adjoint NUFFT of `weights`) at the size `grid`."""
        gain = math.sqrt(math.prod(grid)) / math.prod(self.shape)
        return self._transform(weights.reshape(-1, *self.samples), grid, True) * gain

    def _make_ones(self, like: Tensor) -> Tensor:
        return like.new_ones(self.trajectory.shape[:-1], dtype=torch.promote_types(like.dtype, torch.complex64))

    def _embed_in_circulant(self, like: Tensor) -> Tensor:
        axes, weights = tuple(range(-len(self.shape), 0)), self._make_ones(like)
        weights = weights if self.weights is None else weights * match_precision(self.weights, like)
        spread = self._compute_psf(weights, [find_fast_length(2 * length) for length in self.shape])
        return fft.fftn(torch.fft.ifftshift(spread, axes), dim=axes).real.contiguous()

    def specialised_for(self, like: Tensor) -> LinearOperator:
        if self._eigenvalues is not None:
            return self
        like = self._check(like, self.shape, "images")
        return self._replace(_eigenvalues=compute_once(lambda: self._embed_in_circulant(like), self, like.dtype))

    def norm_bound(self, like: Tensor | None) -> Tensor:
        lead, count = self.trajectory if like is None else like, len(self.trajectory) if self.batched else 1
        image = lead.new_zeros((count, *self.shape), dtype=torch.promote_types(lead.dtype, torch.complex64))
        bound = compute_once(lambda: estimate_norm(self.specialised_for(image).normal, image), self, image.dtype)
        return bound if self.batched else bound[0]

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        """Compute the spectrum of Chan's (1988) circulant approximation of AᴴA, smoothed by a local maximum filter."""
        if self.weights is not None:
            return make_flat_spectrum(like)
        axes, response = tuple(range(-len(self.shape), 0)), self.specialised_for(like)._eigenvalues
        spread = crop_or_pad(torch.fft.fftshift(fft.ifftn(response, dim=axes), axes), self._doubled, centred=True)
        spread = torch.fft.ifftshift(taper_psf(spread, self.shape), axes)
        density = fft.fftn(spread, dim=axes).real
        for axis in axes:
            peaks = torch.stack([density.roll(shift, axis) for shift in range(-2, 3)]).amax(0)
            density = peaks.index_select(axis, torch.arange(0, peaks.shape[axis], 2, device=peaks.device))
        # The edges of the image spread some of every frequency into the parts that were not sampled.
        density = density + tree.spread(density.flatten(1).mean(1), density)
        return density.reshape(len(density), *[1] * (like.ndim - density.ndim), *self.shape)

    @property
    def _doubled(self) -> list[int]:
        return [2 * length for length in self.shape]


# For each specialised operator, its eigenvalues and the kernel's table of them.
_GAINS = WeakKeyDictionary[NUFFT, tuple[Tensor, Any]]()


def _multiply_toeplitz(x: Tensor, response: Tensor, shape: Sequence[int]) -> Tensor:
    """Multiply x by a Toeplitz matrix by FFT, given the eigenvalues `response` of its circulant embedding."""
    # Padding one axis at a time spares the FFTs of rows that are all zeros.
    axes = range(-len(shape), 0)
    for axis in axes:
        x = fft.fft(x, response.shape[axis], axis)
    x = x * response
    for axis in reversed(axes):
        x = fft.ifft(x, dim=axis).narrow(axis, 0, shape[axis])
    return x


def as_image_shape(shape: Any) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or not 1 <= len(shape) <= 3:
        raise ValueError(f"shape must give the image's one to three sides, such as (256, 256), not {shape!r}")
    for length in shape:
        require_count(length, "each side in shape")
    return tuple(map(int, shape))


def as_trajectory(value: Any, shape: tuple[int, ...], batched: bool = False) -> Tensor:
    if isinstance(value, torch.nn.Module):
        raise TypeError(f"trajectory is a {type(value).__name__}; call it, and pass what it returns")
    trajectory = as_tensor(value, "trajectory")
    if trajectory.is_complex():
        raise ValueError("trajectory is complex; pass its two coordinates on a last axis, as torch.view_as_real does")
    if trajectory.ndim < 2 + batched or trajectory.shape[-1] != len(shape) or trajectory.numel() == 0:
        raise ValueError(
            f"trajectory has shape {tuple(trajectory.shape)}, but for shape={shape} it must be "
            f"({'batch, ' * batched}*samples, {len(shape)}), with the coordinates on its last axis"
        )
    require_finite(trajectory, "trajectory")
    if is_readable(trajectory):
        # Training may move points past the edge, and must neither stop there nor leave a file that cannot be opened.
        share = 1.0 if trajectory.requires_grad or isinstance(trajectory, torch.nn.Parameter) else 0.5
        for axis, reach in enumerate(trajectory.detach().abs().flatten(0, -2).amax(0).tolist()):
            if reach > share * shape[axis] + OVERSHOOT:
                raise ValueError(
                    f"trajectory is out of range: it reaches {reach:.6g} on axis {axis}, where {shape[axis]} pixels "
                    f"allow ±{shape[axis] / 2:g} cycles per field of view; scale it, or enlarge shape"
                )
    return trajectory if trajectory.is_floating_point() else trajectory.float()
